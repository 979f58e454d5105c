//! What the firing rule needs of a snapshot (Definition "Snapshot"): its queries, its marking, and its actions.

use super::{Changes, TokenId, Violation};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{ActionId, ColumnId, PlanId, RelId, Type};
use crate::plan::Plan;
use crate::time::Micros;
use crate::value::{Row, Val};

pub(crate) trait Store: Queries + Marking + Actions + Contents {}

impl<S: Queries + Marking + Actions + Contents> Store for S {}

/// Why a search stopped before its end.
#[derive(Debug)]
pub(crate) enum Halt {
    /// It would take too long for the write lock. Nothing is wrong: it can go on once the lock is let go.
    OutOfEffort,
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// For the callers that set no limit on the effort.
impl From<Halt> for Error {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::OutOfEffort => Self::new(ErrorKind::Busy, "a search was cut short"),
            Halt::Failed(error) => error,
        }
    }
}

pub(crate) trait Queries {
    fn prepare(&mut self, plan: Plan) -> PlanId;

    /// The id that the next plan gets.
    fn next_plan(&self) -> PlanId;

    fn drop_plans_from(&mut self, first: PlanId);

    /// Appends at most `limit` rows to `out`, and says how many.
    fn select(&mut self, plan: PlanId, inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> Result<usize, Halt>;

    /// Counts work of a search that runs no plan, in tests of a candidate.
    #[inline]
    fn spend_effort(&mut self, _tests: u32) -> Result<(), Halt> {
        Ok(())
    }

    /// The time for the queries, and the SQL, that ask for it.
    fn set_clock(&mut self, now: Micros);

    /// The time that was set. A database for which none was follows the wall clock.
    fn now(&self) -> Micros;
}

/// Where a store keeps a token.
#[derive(Clone, Copy)]
pub(crate) struct TokenAt {
    pub id: TokenId,
    pub due: Option<Micros>,
    /// For the memory store.
    pub(super) slot: u32,
}

/// The tokens of the control places.
pub(crate) trait Marking {
    /// The oldest of the available tokens with these values, if there are at least `need`.
    fn oldest(&mut self, place: RelId, token: &[Val], need: u32) -> Result<Option<TokenId>>;

    /// Says that it will be asked about these tokens, where one question for all costs less than one for each.
    #[inline]
    fn expect(&mut self, _place: RelId, _tokens: &mut dyn Iterator<Item = Row>) {}

    /// Removes the oldest of the available tokens with these values.
    fn take(&mut self, place: RelId, token: &[Val]) -> Result<TokenId>;

    fn put(&mut self, place: RelId, token: &[Val], due: Option<Micros>) -> Result<TokenId>;

    /// Visits the tokens with these values in these columns, delayed ones too.
    fn matching(
        &mut self,
        place: RelId,
        columns: &[usize],
        values: &[Val],
        visit: &mut dyn FnMut(&[Val], TokenAt),
    ) -> Result<()>;

    /// Removes one of those.
    fn discard(&mut self, place: RelId, token: &[Val], at: TokenAt) -> Result<()>;

    fn next_due(&mut self) -> Result<Option<Micros>>;

    /// Makes the first `limit` of the tokens that are due available, behind those that already are.
    fn release(&mut self, now: Micros, limit: usize, changes: &mut Changes) -> Result<()>;
}

/// Whether the caller may want an action undone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keeping {
    Surely,
    Perhaps,
}

/// How an open action is taken back.
#[derive(Debug, PartialEq)]
pub(crate) enum Undo {
    /// It was applied with [`Keeping::Surely`].
    Never,
    Savepoint,
    /// Row by row, from its changes.
    Invert,
}

/// An action whose rows are written, but may still be taken back. Only one is open at a time.
#[must_use = "an open action is kept or undone"]
#[derive(Debug)]
pub(crate) struct OpenAction(pub(super) Undo);

pub(crate) enum Applied {
    Open(OpenAction),
    /// By a key, a `NOT NULL`, a `CHECK` or a trigger.
    Refused(Violation),
}

/// Definition "Action instance application".
pub(crate) trait Actions {
    /// `changes` must be empty. Unless the action is open afterwards, it and the tables are as they were.
    fn apply(&mut self, action: ActionId, instance: &[Val], keeping: Keeping, changes: &mut Changes)
    -> Result<Applied>;

    /// Whether it refuses an action that breaks a foreign key by itself.
    fn keeps_foreign_keys(&self) -> bool {
        false
    }

    fn keep(&mut self, action: OpenAction, changes: &Changes) -> Result<()>;

    fn undo(&mut self, action: OpenAction, changes: &Changes) -> Result<()>;
}

/// Takes a row, its id if it is a token, and its time if it is a delayed one.
pub(crate) type RowVisitor<'a> = &'a mut dyn FnMut(&[Val], Option<TokenId>, Option<Micros>);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Below,
    Above,
}

/// The rows as they are, and the counters of fresh values.
pub(crate) trait Contents {
    /// Visits a table's rows, or a control place's tokens with the available ones first and oldest first.
    fn rows(&mut self, rel: RelId, visit: RowVisitor<'_>) -> Result<()>;

    fn count(&mut self, table: RelId) -> Result<u64>;

    /// Adds and removes single rows and tokens as they are: no trigger runs, and no constraint judges.
    fn patch(&mut self, changes: &Changes) -> Result<()>;

    /// The int in a column that comes next on one side of `from`. Delayed tokens count.
    fn nearest(&mut self, column: ColumnId, from: i64, side: Side) -> Result<Option<i64>>;

    /// Visits the column's values that lie strictly between two others.
    fn between(&mut self, column: ColumnId, low: &Val, high: &Val, visit: &mut dyn FnMut(&Val)) -> Result<()>;

    /// Visits a table's rows whose cell in a column is above a value, in the order of those cells, until `visit` says no.
    fn rising(&mut self, column: ColumnId, above: &Val, visit: &mut dyn FnMut(&[Val]) -> bool) -> Result<()>;

    /// The highest id that the table's counter has given, even to a row that is gone.
    fn highest_id(&mut self, table: RelId) -> Result<i64>;

    /// Whether a cell that a firing reads may be of the wrong type. It is asked for each firing.
    fn has_bad_cells(&mut self) -> Result<bool>;

    /// Names a cell that holds this value though the column is of this type.
    fn locate(&mut self, ty: Type, value: &Val) -> Option<String>;

    /// The number of the last fresh value that the engine made of the type.
    fn last_fresh(&mut self, ty: Type) -> Result<i64>;

    fn set_last_fresh(&mut self, ty: Type, number: i64);

    /// Where others count at the same time: a number above `floor` that nobody else gets. Else `None`.
    #[inline]
    fn draw_fresh(&mut self, _ty: Type, _floor: i64) -> Result<Option<i64>> {
        Ok(None)
    }
}
