//! A snapshot that can be matched and changed: in a SQLite file, or in memory.

mod changes;
mod edit;
pub(crate) mod memory;
mod record;
pub(crate) mod sqlite;

pub(crate) use changes::{Change, Changes};
pub(crate) use record::{Entry, Record, outcome};
use serde::Serialize;

use crate::error::Result;
use crate::model::{ActionId, Fact, PlanId, RelId, Relation, Type};
use crate::plan::Plan;
use crate::time::Micros;
use crate::value::{Named, Val};

/// Among a place's tokens, the lower id became available first.
pub(crate) type TokenId = i64;

/// A constraint, and the values that violate it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Violation {
    pub constraint: String,
    pub witness: Named,
}

impl Violation {
    fn by_fact(constraint: String, relation: &Relation, fact: &Fact, values: &[Val]) -> Self {
        // Where a cascade or a trigger broke another table's rule, the values are those of the fact that set it off.
        let subject = constraint.strip_prefix("NOT NULL ").or(constraint.strip_prefix("UNIQUE "));
        let elsewhere =
            subject.is_some_and(|own| own.contains('.') && !own.starts_with(&format!("{}.", relation.name)));
        let prefix = if elsewhere { format!("{}.", relation.name) } else { String::new() };
        let names: Vec<String> =
            fact.columns.iter().map(|&at| format!("{prefix}{}", relation.columns[at].name)).collect();
        Self { constraint, witness: Named::new(names.iter().map(String::as_str), values) }
    }
}

impl std::fmt::Display for Violation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.witness.0.is_empty() {
            f.write_str(&self.constraint)
        } else {
            write!(f, "{} ({})", self.constraint, self.witness)
        }
    }
}

/// Takes a row, its id if it is a token, and its time if it is a delayed one.
pub(crate) type RowVisitor<'a> = &'a mut dyn FnMut(&[Val], TokenId, Option<Micros>);

pub(crate) trait Store {
    fn prepare(&mut self, plan: Plan) -> Result<PlanId>;

    /// The time for SQL that asks for it.
    fn set_clock(&mut self, _now: Micros) {}

    /// Says that the next action will not be undone, so that nothing need be saved for that.
    fn expect_to_keep(&mut self, _sure: bool) {}

    fn next_plan(&self) -> PlanId;

    fn drop_plans_from(&mut self, first: PlanId);

    /// Appends at most `limit` rows to `out`, and says how many.
    fn select(&mut self, plan: PlanId, inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> Result<usize>;

    /// The oldest of the available tokens with these values, if there are at least `need`.
    fn oldest(&mut self, place: RelId, token: &[Val], need: u32) -> Result<Option<TokenId>>;

    /// Removes the oldest of the available tokens with these values.
    fn take(&mut self, place: RelId, token: &[Val]) -> Result<TokenId>;

    fn put(&mut self, place: RelId, token: &[Val], due: Option<Micros>) -> Result<TokenId>;

    fn next_due(&mut self) -> Result<Option<Micros>>;

    /// Makes the tokens that are due available, behind those that already are.
    fn release(&mut self, now: Micros, changes: &mut Changes) -> Result<()>;

    /// Applies an action instance, up to the first violation of a key, `NOT NULL`, `CHECK` or trigger.
    /// Whatever it returns, `keep` or `undo` comes next.
    fn apply(&mut self, action: ActionId, instance: &[Val], changes: &mut Changes) -> Result<Option<Violation>>;

    fn keep(&mut self) -> Result<()>;

    /// Takes back the last `apply`, whose changes these are.
    fn undo(&mut self, changes: &Changes) -> Result<()>;

    /// Adds and removes single rows and tokens as they are: no trigger runs, and no constraint judges.
    fn patch(&mut self, changes: &Changes) -> Result<()>;

    /// Visits a table's rows, or a control place's tokens with the available ones first and oldest first.
    fn rows(&mut self, rel: RelId, visit: RowVisitor<'_>) -> Result<()>;

    fn count(&mut self, table: RelId) -> Result<u64>;

    /// The int in a column that comes next above `from`, or next below it. Delayed tokens count.
    fn nearest(&mut self, rel: RelId, column: usize, from: i64, above: bool) -> Result<Option<i64>>;

    /// The number of the last fresh value that the engine made of the type.
    fn last_fresh(&mut self, ty: Type) -> Result<i64>;

    fn set_last_fresh(&mut self, ty: Type, number: i64);

    /// Names a cell that holds this value though the column is of this type.
    fn locate(&mut self, ty: Type, value: &Val) -> Option<String>;
}

fn bad_cell(relation: &Relation, column: usize, row: &str, value: &Val) -> String {
    let column = &relation.columns[column];
    format!(
        "table `{}`, column `{}`, row {row}: {value} is not of type {}",
        relation.name,
        column.name,
        column.ty.base.name()
    )
}
