//! What a live net needs of a database, beyond a snapshot. A second database implements these traits, and a dialect.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Binding, Changes, Entry, Firing, Intake, Location, Paging, Parked, SetAside, Sharing, Store, Violation};
use crate::diagnostic::Diagnostic;
use crate::error::{Error, Result};
use crate::model::check::SqlJudge;
use crate::model::{Model, Query, RelId, Relation, Relations, Type, UserSql};
use crate::plan::interest::Interest;
use crate::sql::Dialect;
use crate::sql::objects::{Object, ObjectKind};
use crate::syntax::document::Text;
use crate::time::{self, Clock, Micros};
use crate::value::{Named, Row, Val};

pub(crate) trait Database:
    Store + Sharing + Transactions + Feed + Catalog + Installation + Pauses + Journal + Cases + Holds + Inspection + Send
{
    /// `None` in memory.
    fn location(&self) -> Option<Location>;

    /// Whether it was opened as a file that cannot change, and the file has changed. It must then be opened again.
    fn is_outdated(&self) -> bool;

    fn dialect(&self) -> &dyn Dialect;

    /// The one that all its workers go by.
    fn clock(&self) -> Clock {
        time::wall_clock()
    }

    /// An empty database of the same kind, of which nothing outlives the value.
    fn scratch(&self) -> Result<Box<dyn Database>>;

    /// Such a one with tables like this one's.
    fn scratch_like(&self, _rows: FirstRows) -> Result<Box<dyn Database>> {
        Err(Error::usage("only a PostgreSQL database has scratch schemas"))
    }

    fn intake(&self) -> Option<&dyn Intake> {
        None
    }

    /// Makes it the store of this net, for reading. Earlier plans are void.
    fn attach(&mut self, model: &Arc<Model>) -> Result<()>;

    /// Makes it ready for the net's actions too. The caller holds the write lock, and commits next.
    fn arm(&mut self) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Durability {
    /// A commit survives a power loss.
    Full,
    /// A commit survives the process.
    Normal,
    /// For files that can be made again.
    Off,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub durability: Durability,
    pub busy_timeout: Duration,
}

impl Settings {
    pub fn scratch() -> Self {
        Self { durability: Durability::Off, ..Self::default() }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self { durability: Durability::Full, busy_timeout: Duration::from_secs(10) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Intent {
    Read,
    /// No other of the engine's writers runs meanwhile.
    Write,
    /// Others may, in a [concurrent](Sharing::is_concurrent) database. It reserves what it depends on.
    Share,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Effort {
    /// A few milliseconds in all. It is counted in steps, so that a seed gives the same run on any machine.
    Brief,
    Unlimited,
}

/// What has happened to the database since this connection's last transaction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Since {
    Nothing,
    OthersCommitted,
    /// There was none, or what it wrote was taken back.
    Unknown,
}

/// Only the owner of a transaction calls these. No other method of a store begins or commits one.
pub(crate) trait Transactions {
    fn begin(&mut self, intent: Intent) -> Result<Since>;

    /// Ends the transaction even if it fails.
    fn commit(&mut self) -> Result<()>;

    fn rollback(&mut self);

    /// An action that [may end the transaction](crate::model::Habit::EndTransaction) does so when it is refused.
    fn is_open(&self) -> bool;

    /// Whether the transaction has kept an action, moved a token, or written the journal or a hold.
    fn has_writes(&self) -> bool;

    /// Whether another connection has committed since our last transaction. Takes no lock.
    fn others_committed(&self) -> Result<bool>;

    /// A number that moves whenever another connection commits. Takes no lock.
    fn outside_version(&self) -> Result<i64>;

    /// For the rest of a reading transaction, the tokens due by `now` count as available.
    fn look_ahead(&mut self, now: Micros) -> Result<()>;

    /// Says that many firings will share each commit.
    fn expect_batches(&mut self) -> Result<()>;

    /// Says that it reads many rows once each, so that keeping them is of no use.
    fn expect_streaming(&self) -> Result<()>;

    fn patience(&self) -> Duration;

    /// How long to wait for a lock from now on.
    fn set_patience(&mut self, patience: Duration);

    /// For the searches from now on.
    fn allow(&mut self, effort: Effort);

    /// Whether a steady writer has had the lock for long enough, and should commit.
    fn should_yield(&mut self) -> bool;

    /// Between a steady writer's transactions: lets others in if it is time, and does the upkeep that it owes.
    fn give_way(&mut self);
}

pub(crate) enum News {
    /// Each row of a heard relation that others have added or removed, and perhaps some that they have not. The columns
    /// that were not wanted are `null`.
    Rows(Changes),
    /// Anything may have changed.
    Lost,
}

/// What did others change? A connection hears of that from when it renews its subscription, until it loses its place.
pub(crate) trait Feed {
    /// The objects that report these changes.
    fn triggers(&self, model: &Model, interest: &Interest) -> Vec<Object>;

    /// The objects that tell a firing what its triggers, its cascades and its SQL have changed, if they are stored.
    fn capturing_triggers(&self, _model: &Model) -> Vec<Object> {
        Vec::new()
    }

    /// Once they are in place. Gives the relations that it will hear of.
    fn subscribe(&mut self, interest: &Interest) -> Result<Vec<RelId>>;

    fn is_renewal_due(&self) -> bool;

    /// Under the write lock, with all news taken in.
    fn renew(&mut self) -> Result<()>;

    /// About how many rows the next news has.
    fn backlog(&self) -> Result<u64>;

    /// Since the last call. It must be called first in each transaction that follows another's commit.
    fn news(&mut self) -> Result<News>;

    /// Whether writers may be reporting for this connection's sake.
    fn may_be_listed(&self) -> bool;

    /// Under the write lock.
    fn unsubscribe(&mut self) -> Result<()>;
}

/// Whether a script's statements that write rows are run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FirstRows {
    Insert,
    Skip,
}

pub(crate) enum ScriptError {
    /// The script is at fault.
    Script(Diagnostic),
    /// The database is.
    Database(Error),
}

impl From<Diagnostic> for ScriptError {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Script(diagnostic)
    }
}

/// The user's schema.
pub(crate) trait Catalog: SqlJudge {
    /// From now on the tables and views of these places, like every `dbnet_*`, are the engine's and not the user's.
    fn reserve_places(&self, names: &[String]);

    fn is_engines(&self, name: &str) -> bool;

    fn tables(&self) -> Result<Relations>;

    /// Runs the user's script inside the caller's transaction.
    fn run_script(&self, script: &Text, params: &Named, rows: FirstRows) -> Result<(), ScriptError>;

    /// On a scratch database. It may put tokens too.
    fn run_as_application(&self, script: &Text, params: &Named) -> Result<(), ScriptError>;

    fn rehearsal(&self) -> Result<Box<dyn Rehearsal>>;
}

/// Tries generated statements on empty stand-ins of the tables, to find those that are past the database's limits.
pub(crate) trait Rehearsal {
    /// The next statements may name these relations.
    fn stage(&mut self, relations: &Relations, named: &mut dyn Iterator<Item = RelId>) -> Result<()>;

    fn check_limits(&mut self, statement: &str) -> Result<()>;
}

/// The net as a database holds it.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub revision: i64,
    pub net: String,
    pub schema: Option<String>,
    /// Their texts, by their paths from the net's folder.
    pub modules: std::collections::BTreeMap<String, String>,
    pub params: Vec<(String, String)>,
    pub additions: Additions,
    pub layouts: Layouts,
    pub journal_mode: String,
}

/// What the engine may add to a database, beside its own tables.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Additions {
    /// And triggers, on the user's tables.
    pub table_indexes: bool,
    pub views: bool,
}

impl Default for Additions {
    fn default() -> Self {
        Self { table_indexes: true, views: true }
    }
}

/// Each table's [layouts](Relation::layouts), by its name in lower case.
pub(crate) type Layouts = BTreeMap<String, Vec<Vec<String>>>;

/// Moves when the schema or the stored net does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Edition {
    pub schema: i64,
    pub net: Option<i64>,
    pub is_paused: bool,
}

/// A trigger or an index of the user's on one of the engine's tables.
pub(crate) struct Attachment {
    pub kind: ObjectKind,
    pub name: String,
    pub on: String,
    /// What a trigger does.
    pub trigger: Option<UserSql>,
}

/// The engine's own objects. What writes, does so inside the caller's transaction.
pub(crate) trait Installation {
    fn stored(&self) -> Result<Option<Stored>>;

    fn store(&self, stored: &Stored) -> Result<()>;

    /// Before the net's schema is run.
    fn prepare_for_install(&self) -> Result<()> {
        Ok(())
    }

    /// Creates the engine's tables, or brings them to the present format. Says whether it had to.
    fn upgrade(&self) -> Result<bool>;

    fn edition(&self) -> Result<Edition>;

    fn objects(&self) -> Result<Vec<Object>>;

    /// Whether the schema is as it was at the last [`Self::note_whole`].
    fn is_known_whole(&self) -> Result<bool>;

    /// Notes that the engine's objects are all there, as the net needs them.
    fn note_whole(&self) -> Result<()>;

    /// Leaves a view with the same columns and no row, for the user's views that name it.
    fn hollow_out(&self, view: &Object) -> Result<()>;

    fn create(&self, object: &Object) -> Result<()>;

    fn drop_object(&self, object: &Object) -> Result<()>;

    fn attachments(&self) -> Result<Vec<Attachment>>;

    /// The user's triggers and views that name one of these objects.
    fn dependents(&self, on: &[&Object]) -> Result<Vec<String>>;

    /// The control places as their tables have them, whatever the stored net says.
    fn stored_places(&self) -> Result<Relations>;

    /// A place's tokens, oldest first, each with its time if it is delayed.
    fn stored_tokens(&self, place: &Relation) -> Result<Vec<(Row, Option<Micros>)>>;

    fn store_tokens(&self, place: &Relation, tokens: &mut dyn Iterator<Item = (&[Val], Option<Micros>)>) -> Result<()>;

    /// A type that has no counter yet goes on from the highest, so that a renamed one does not make its values again.
    fn carry_fresh_counter(&self, type_name: &str) -> Result<()>;

    /// Makes what it takes to count the net's fresh values.
    fn prepare_counters(&self, _model: &Model) -> Result<()> {
        Ok(())
    }

    /// The last number of each type, by its name.
    fn fresh_counters(&self) -> Result<Vec<(String, i64)>>;

    fn journal_mode(&self) -> Result<String>;

    /// Outside a transaction.
    fn set_journal_mode(&self, mode: &str) -> Result<()>;
}

/// Whether a migration has stopped all firing, while the application changes its schema.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pause {
    None,
    Ours,
    Others,
    /// Its process has died.
    Abandoned,
}

/// What writes, does so inside the caller's transaction.
pub(crate) trait Pauses {
    /// It is an error if another's pause is on.
    fn pause(&mut self) -> Result<()>;

    fn end_pause(&mut self) -> Result<()>;

    fn pause_state(&self) -> Result<Pause>;
}

/// Which firings to read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    pub after: i64,
    pub before: Option<i64>,
    pub transition: Option<String>,
    /// A value that the binding must hold, as text.
    pub value: Option<String>,
    /// Only the last so many.
    pub last: Option<u32>,
}

pub(crate) struct Tally {
    pub transition: String,
    pub outcome: String,
    pub firings: i64,
}

/// The firings so far, and the idempotency keys. A firing can be read once it is committed.
pub(crate) trait Journal {
    /// Gives the firing's `seq`.
    fn append(&mut self, firing: &Firing) -> Result<i64>;

    /// The same, but the number may be a stand-in until the commit, which saves a server's round trip.
    fn append_later(&mut self, firing: &Firing) -> Result<i64> {
        self.append(firing)
    }

    /// The `seq` for such a stand-in, after the commit.
    fn settled(&self, seq: i64) -> i64 {
        seq
    }

    /// No firing up to this one is still to be committed.
    fn last_seq(&self) -> Result<i64>;

    /// A number up to this one that the journal lacks was deleted. A higher one was never used.
    fn last_deleted(&self) -> Result<i64> {
        Ok(i64::MAX)
    }

    /// How many firings are still there.
    fn journal_length(&self) -> Result<i64>;

    fn has_users(&self) -> Result<bool>;
    /// How often each transition had each outcome, after this firing.
    fn tally(&self, after: i64) -> Result<Vec<Tally>>;
    /// The first firing that is still there, and not before this time.
    fn first_seq_since(&self, since: Micros) -> Result<Option<i64>>;

    /// Visits them in order, until `visit` says to stop.
    fn entries(&self, filter: &Filter, visit: &mut dyn FnMut(Entry) -> Result<bool>) -> Result<()>;

    fn last_entry(&self) -> Result<Option<Entry>> {
        let mut last = None;
        self.entries(&Filter { last: Some(1), ..Filter::default() }, &mut |entry| Ok(last.replace(entry).is_none()))?;
        Ok(last)
    }

    /// Deletes the firings up to and with `seq`, and says how many. Later ones still count on from the last.
    fn prune(&mut self, seq: i64) -> Result<usize>;

    /// Forgets the keys of the firings up to and with `seq`.
    fn prune_keys(&mut self, seq: i64) -> Result<()>;

    /// The request that the key first came with, and what it got.
    fn keyed(&self, key: &str) -> Result<Option<(String, Entry)>>;

    /// Visits each key with those two.
    fn keys(&self, visit: &mut dyn FnMut(&str, &str, Entry) -> Result<()>) -> Result<()>;

    fn remember_key(&mut self, key: &str, request: &str, entry: &Entry) -> Result<()>;
}

/// The journal by the values of named types. The index follows the journal by itself, a little behind.
pub(crate) trait Cases {
    /// Says which variables are indexed from now on. Under the write lock.
    fn index_variables_of(&self, model: &Model) -> Result<()>;
    /// How many firings the index lacks. Each of those is read for each history.
    fn unindexed(&self) -> Result<i64>;
    /// Under the write lock. Gives what [`Self::unindexed`] is then.
    fn index_some(&mut self) -> Result<i64>;
    /// The last firings in which a variable of the type has the value, in order.
    fn history(&mut self, ty: Type, value: &Val, last: usize) -> Result<Vec<Entry>>;
}

/// The bindings that `run` passes over, for `status` and for other workers to see.
pub(crate) trait Holds {
    /// False if the binding has no row of either kind. It is asked for each firing.
    fn may_hold(&mut self, binding: &Binding) -> Result<bool>;

    /// In the order of their firings.
    fn all_parked(&self) -> Result<Vec<Parked>>;

    fn parked(&self, transition: &str, binding: &Named) -> Result<Option<Parked>>;

    fn park(&mut self, parked: &Parked) -> Result<()>;

    fn set_asides(&self) -> Result<Vec<SetAside>>;

    /// Writes nothing if it is there already: that would wake the other workers, and they would wake us.
    fn set_aside(&mut self, aside: &SetAside) -> Result<()>;

    /// Deletes the row of either kind.
    fn end_hold(&mut self, transition: &str, binding: &Named) -> Result<()>;

    fn clear_holds(&self) -> Result<()>;
}

/// Questions that a person asks, and that may take their time.
pub(crate) trait Inspection {
    /// Visits a query's distinct answers, until `visit` says to stop.
    fn answers(&self, model: &Model, query: &Query, visit: &mut dyn FnMut(Row) -> bool) -> Result<()>;

    /// The rows of a table, a view or a place, counted no further than `most`.
    fn size(&self, relation: &Relation, most: Option<i64>) -> Result<i64>;

    /// How many of a place's tokens come due after `now`.
    fn delayed_count(&self, place: &Relation, now: Micros) -> Result<i64>;

    /// The first of them, each with its time.
    fn timers(&self, place: &Relation, now: Micros, limit: usize) -> Result<Vec<(Row, Micros)>>;

    /// A control place's rows come oldest first, and end with the token's time as text.
    fn page(&self, relation: &Relation, paging: &Paging) -> Result<Vec<Vec<Val>>>;

    /// The first rows of a table that have the value in one of these columns.
    fn rows_holding(&self, table: &Relation, columns: &[usize], value: &Val, limit: usize) -> Result<Vec<Row>>;
    fn distinct_values(&self, relation: &Relation, column: usize) -> Result<Vec<Val>>;

    /// A message for each of the first cells of a column that are not of its type.
    fn bad_cells(&self, table: &Relation, column: usize, limit: usize) -> Result<Vec<String>>;

    /// Some of a column's cells as they are stored, with no `null`.
    fn sample(&self, table: &Relation, column: usize) -> Result<Vec<Val>>;

    /// The first rows that break each `CHECK`. A writer can switch those off; keys and `NOT NULL` it cannot.
    fn broken_checks(&self, table: &Relation, limit: usize) -> Result<Vec<Violation>>;
}
