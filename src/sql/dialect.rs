//! Where one database's SQL differs from another's. The rest of `sql/` writes only what they all share.

use crate::error::Result;
use crate::model::{Column, Fold, Function, Relation};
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

    /// The arithmetic's result, or `null` where it is undefined.
    fn defined(&self, base: Base, arithmetic: &str) -> String;

    /// The function's result, or `null` where it is undefined.
    fn call(&self, function: &Function, base: Base, args: &[String]) -> String;

    /// A query for the aggregate of the column `v` of `rows`, whose values are of this base.
    fn aggregate(&self, fold: Fold, base: Base, rows: &str) -> String;

    /// The time in microseconds since 1970.
    fn clock(&self, clock: Clock) -> &'static str;

    /// The text in a form that `<` orders by code point. `None` if it is one already.
    fn in_code_point_order(&self, text: &str) -> Option<String>;

    /// The operand as a real, even if it is kept as a whole number.
    fn real(&self, operand: &str) -> String;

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
