//! Where one database's SQL differs from another's. The rest of `sql/` writes only what they all share.

use super::object::Object;
use crate::error::Result;
use crate::model::{Column, Fold, Relation, Term, Variable};
use crate::value::{Base, Val};

/// Whose rule decides when a written row breaks a key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Conflicts {
    /// The statement fails, whatever the table declares.
    Fail,
    AsDeclared,
}

/// Whose time a statement reads.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Clock {
    Engine,
    /// What any client has, which may be coarser.
    Database,
}

/// Which of a place's tokens a statement goes through.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tokens {
    All,
    /// Those with certain values.
    Matching,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Indexed {
    /// Rows or tokens by their values.
    Values,
    /// The tokens of a place in which the net delays some.
    Timers,
    /// Those of a place in which only an application might.
    RareTimers,
}

/// What the variables of a term stand for.
#[derive(Clone, Copy)]
pub(crate) struct Operands<'a> {
    pub env: &'a [Operand],
    pub vars: &'a [Variable],
}

/// Every `&str` here is an expression, and so is every result unless it says otherwise.
pub(crate) trait Dialect: Sync {
    /// A statement's input, counted from 0.
    fn parameter(&self, position: usize) -> String;

    /// A constant of the net. A view can have no parameters.
    fn literal(&self, value: &Val) -> String;

    /// The cell as the net sees it: in its [working form](crate::model::Form).
    fn read(&self, column: &Column, cell: &str) -> String;

    /// The cell that keeps the value.
    fn write(&self, column: &Column, value: &str) -> String;

    /// The condition that the cell is not of its column's type. `None` if it always is.
    fn misfit(&self, column: &Column, cell: &str) -> Option<String>;

    /// The cell is exactly the value, in a form that an index can serve.
    fn cell_equals(&self, column: &Column, cell: &str, value: &Operand) -> String;

    /// The operator for equality, where `null` equals itself.
    fn same(&self) -> &'static str;

    /// The operator for its opposite.
    fn distinct(&self) -> &'static str;

    /// A `null` that can stand where a value of the base does.
    fn null(&self, base: Base) -> String;

    /// The value of an operation or a function, or `null` where it is undefined.
    fn computed(&self, term: &Term, scope: Operands<'_>) -> String;

    /// A query for the aggregate of the column `v` of `rows`, whose values are of this base.
    fn aggregate(&self, fold: Fold, base: Base, rows: &str) -> String;

    /// The time, or in a number the seconds since 1970.
    fn clock(&self, clock: Clock, base: Base) -> String;

    /// The text in a form that `<` orders by code point. `None` if it is one already.
    fn in_code_point_order(&self, text: &str) -> Option<String>;

    /// Whether the value, which may be `null`, is in the one column of a named query. Never `null` itself.
    fn is_among(&self, value: &str, query: &str) -> String;

    /// The same value, in a form that the database does not plan its loops around.
    fn only_tested(&self, expression: &str) -> String;

    /// The keyword of a join whose tables are gone through in the written order.
    fn ordered_join(&self) -> &'static str;

    /// The engine's time, in the unit of a token's `_due`.
    fn now(&self) -> &'static str;

    /// What follows `INSERT` or `UPDATE`.
    fn conflict_rule(&self, table: &Relation, conflicts: Conflicts) -> &'static str;

    /// The `CREATE TABLE` statement of a control place.
    fn token_table(&self, place: &Relation) -> String;

    /// The column as an index must list it to serve [`Self::cell_equals`].
    fn index_part(&self, column: &Column) -> String;

    /// What follows `ORDER BY` for a place's available tokens to come oldest first.
    fn by_age(&self, alias: &str, tokens: Tokens) -> String;

    /// The index on these parts of a relation. The label tells it from the relation's other ones.
    fn index(&self, relation: &Relation, label: &str, parts: &[String], purpose: Indexed) -> Object;

    /// Refuses a place whose name, or one of whose columns, the database cannot keep.
    fn check_names(&self, _place: &Relation) -> Result<()> {
        Ok(())
    }

    /// Refuses a `CREATE VIEW` that some supported client could not read.
    fn check_view(&self, statement: &str) -> Result<()>;
}

/// An expression, and whether it may be `null`.
#[derive(Clone, Default)]
pub(crate) struct Operand {
    pub text: String,
    pub nullable: bool,
}

impl Operand {
    pub fn nullable(text: String) -> Self {
        Self { text, nullable: true }
    }
}
