//! The data logic layer: queries and actions.

use super::{ColumnId, Query, RelId, Relation, Term, UserSql, Variable};
use crate::diagnostic::Span;
use crate::value::Val;

#[derive(Clone, Debug)]
pub(crate) struct NamedQuery {
    pub name: String,
    /// A SQL query is one atom over a relation of kind `Sql`.
    pub query: Query,
    pub text: String,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) struct Action {
    pub name: String,
    /// A parameter of the raw type takes any value: nothing in a SQL action says what it is.
    pub params: Vec<Variable>,
    pub effect: Effect,
    /// The terms whose values make up an instance of it: those of its facts or statements, in order.
    pub terms: Vec<Term>,
    pub fragile: Vec<FragileCell>,
    /// The tables that it may change.
    pub writes: Vec<RelId>,
    /// Those of them that a trigger, a cascade or its own SQL may change.
    pub unseen: Vec<RelId>,
    /// The tables and views that its SQL, and the triggers that it sets off, may read.
    pub reads: Vec<RelId>,
    pub span: Span,
}

/// A value that an action adds in a [fragile](super::Column::is_fragile) column.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FragileCell {
    pub column: ColumnId,
    /// Its position among the action's terms.
    pub term: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Facts { del: Vec<Fact>, add: Vec<Fact> },
    Sql(Vec<Statement>),
}

/// A fact over an action's parameters.
#[derive(Clone, Debug)]
pub(crate) struct Fact {
    pub rel: RelId,
    /// The columns that it names, in the table's order.
    pub columns: Vec<usize>,
    pub terms: Vec<Term>,
    /// Where its values start among those of all the action's facts.
    pub offset: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub sql: UserSql,
    /// What each of its placeholders stands for.
    pub values: Vec<Term>,
}

impl Action {
    /// The facts to delete, and to add.
    pub fn facts(&self) -> (&[Fact], &[Fact]) {
        match &self.effect {
            Effect::Facts { del, add } => (del, add),
            Effect::Sql(_) => (&[], &[]),
        }
    }

    pub fn statements(&self) -> &[Statement] {
        match &self.effect {
            Effect::Sql(statements) => statements,
            Effect::Facts { .. } => &[],
        }
    }
}

impl Fact {
    pub fn has_primary_key(&self, table: &Relation) -> bool {
        !table.primary_key.is_empty() && table.primary_key.iter().all(|column| self.columns.contains(column))
    }

    /// Of the fact's values, the one for a column of its table.
    pub fn value_in<'a, T>(&self, column: usize, values: &'a [T]) -> Option<&'a T> {
        self.columns.iter().position(|&named| named == column).map(|position| &values[position])
    }

    /// Whether the fact's values give each column of a key, and none of them `null`.
    pub fn fills(&self, key: &[usize], values: &[Val]) -> bool {
        !key.is_empty() && key.iter().all(|&column| self.value_in(column, values).is_some_and(|value| !value.is_null()))
    }

    pub fn values<'a, T>(&self, instance: &'a [T]) -> &'a [T] {
        &instance[self.offset..self.offset + self.columns.len()]
    }
}
