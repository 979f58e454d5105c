//! The data logic layer: queries and actions.

use super::{Query, RelId, Term, Variable};
use crate::diagnostic::Span;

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
    /// The tables that it may change.
    pub writes: Vec<RelId>,
    /// Those of them that a trigger, a cascade or its own SQL may change.
    pub unseen: Vec<RelId>,
    pub span: Span,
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
    pub sql: String,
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

    /// The terms whose values make up an action instance, in order.
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        let (del, add) = self.facts();
        let facts = del.iter().chain(add).flat_map(|fact| &fact.terms);
        facts.chain(self.statements().iter().flat_map(|statement| &statement.values))
    }
}

impl Fact {
    pub fn values<'a, T>(&self, instance: &'a [T]) -> &'a [T] {
        &instance[self.offset..self.offset + self.columns.len()]
    }
}
