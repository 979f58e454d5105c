//! Opens an action so that it can be taken back, and gathers all that it changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use rusqlite::config::DbConfig;

use super::Sqlite;
use super::application::{ActionSql, Application, Stop, delete_row};
use super::capture::{Capture, Watch};
use super::connection::Connection;
use super::prepared::Prepared;
use crate::error::{Error, Result};
use crate::model::{Action, ActionId, IdVec, Model, RelId};
use crate::store::{Actions, Applied, Change, Changes, Contents, Keeping, OpenAction, Transactions, Undo};
use crate::value::{Row, Val, to_row};

/// What the store needs for a net's actions.
pub(super) struct Armed {
    by_action: IdVec<ActionId, ArmedAction>,
    capture: Capture,
    /// Whether SQLite's foreign keys are on, which only a cascade needs.
    pub cascades: bool,
    pub writes_virtual_table: bool,
    /// Outside a transaction, an action's savepoint is one.
    savepoint_is_transaction: bool,
    savepoint: Prepared,
    rollback_to: Prepared,
    release: Prepared,
}

struct ArmedAction {
    sql: ActionSql,
    /// Its facts are all that it changes.
    is_direct: bool,
    /// It only adds rows that it knows, so deleting them undoes it, and it needs no savepoint.
    only_adds: bool,
}

impl Default for Armed {
    fn default() -> Self {
        Self {
            by_action: IdVec::default(),
            capture: Capture::default(),
            cascades: false,
            writes_virtual_table: false,
            savepoint_is_transaction: false,
            savepoint: Prepared::new("SAVEPOINT dbnet_action"),
            rollback_to: Prepared::new("ROLLBACK TO dbnet_action"),
            release: Prepared::new("RELEASE dbnet_action"),
        }
    }
}

impl Armed {
    pub fn new(connection: &Connection, model: &Arc<Model>) -> Result<Self> {
        let capture = Capture::install(connection, model)?;
        let by_action = model.actions.map(|action| {
            let is_direct =
                action.unseen.is_empty() && action.writes.iter().all(|&rel| capture.watch[rel] == Watch::Direct);
            let counts_ids = action.writes.iter().any(|&rel| model.relations[rel].autoincrement);
            let only_adds = is_direct && action.facts().0.is_empty() && !counts_ids;
            ArmedAction { sql: ActionSql::new(model, action), is_direct, only_adds }
        });
        let mut rules =
            model.relations.iter().flat_map(|child| &child.foreign_keys).filter(|key| key.on_delete || key.on_update);
        let cascades =
            rules.any(|key| key.target(&model.relations).is_some_and(|(parent, _)| model.is_written(parent)));
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, cascades)?;
        let writes_virtual_table =
            model.actions.iter().flat_map(|action| &action.writes).any(|&rel| model.relations[rel].is_virtual);
        Ok(Self { by_action, capture, cascades, writes_virtual_table, ..Self::default() })
    }

    /// At the start of a transaction. Our own checks judge the foreign keys, so SQLite is only to run their rules.
    pub fn defer_foreign_keys(&self, connection: &Connection) -> rusqlite::Result<()> {
        if self.cascades { connection.execute_batch("PRAGMA defer_foreign_keys = ON") } else { Ok(()) }
    }

    /// At its end. This resets SQLite's count of violations, which an old orphan can upset.
    pub fn waive_foreign_keys(&self, connection: &Connection) -> rusqlite::Result<()> {
        if self.cascades { connection.execute_batch("PRAGMA defer_foreign_keys = OFF") } else { Ok(()) }
    }

    fn open(&mut self, connection: &Connection, id: ActionId, keeping: Keeping) -> rusqlite::Result<OpenAction> {
        self.savepoint_is_transaction = connection.is_autocommit();
        if !self.savepoint_is_transaction && self.by_action[id].only_adds {
            return Ok(OpenAction(Undo::Invert));
        } else if !self.savepoint_is_transaction && keeping == Keeping::Surely {
            return Ok(OpenAction(Undo::Never));
        }
        self.savepoint.run(connection, &[])?;
        if self.savepoint_is_transaction {
            self.defer_foreign_keys(connection)?;
        }
        Ok(OpenAction(Undo::Savepoint))
    }

    fn release_savepoint(&self, connection: &Connection) -> rusqlite::Result<()> {
        if self.savepoint_is_transaction {
            self.waive_foreign_keys(connection)?;
        }
        self.release.run(connection, &[]).map(drop)
    }
}

/// For each row of the tables that are watched by comparison, how many copies it has gained.
type Balance = BTreeMap<(RelId, Row), i64>;

impl Sqlite {
    fn tally(&mut self, action: &Action, sign: i64, balance: &mut Balance) -> Result<()> {
        for &rel in &action.writes {
            if self.actions.capture.watch[rel] == Watch::Comparison {
                self.rows(rel, &mut |row, _, _| *balance.entry((rel, to_row(row))).or_default() += sign)?;
            }
        }
        Ok(())
    }

    fn run_statements(&self, id: ActionId, instance: &[Val], changes: &mut Changes) -> Result<(), Stop> {
        Application {
            connection: &self.connection,
            capture: &self.actions.capture,
            model: &self.model,
            action: &self.model.actions[id],
            sql: &self.actions.by_action[id].sql,
            instance,
            changes,
        }
        .run()
    }

    /// For an action that changes more than its facts say.
    fn run_and_watch(&mut self, id: ActionId, instance: &[Val], changes: &mut Changes) -> Result<(), Stop> {
        let (model, mut balance) = (self.model.clone(), Balance::new());
        let (action, rows_written) = (&model.actions[id], self.connection.total_changes());
        self.tally(action, -1, &mut balance)?;
        self.actions.capture.inbox().changes.clear();
        self.run_statements(id, instance, changes)?;
        self.tally(action, 1, &mut balance)?;
        self.actions.capture.inbox().changes.iter().for_each(|change| changes.push(change));
        for ((rel, row), &gained) in &balance {
            (0..gained.abs()).for_each(|_| changes.push(Change { rel: *rel, added: gained > 0, row, token: None }));
        }
        self.bad_cells.observe(&model, changes);
        // A virtual table takes no trigger. All that is known is that it may have changed.
        for &rel in action.writes.iter().filter(|&&rel| model.relations[rel].is_virtual) {
            if self.connection.total_changes() != rows_written {
                changes.push(Change::added(rel, &vec![Val::Null; model.relations[rel].columns.len()]));
            }
        }
        Ok(())
    }
}

impl Actions for Sqlite {
    fn apply(&mut self, id: ActionId, instance: &[Val], keeping: Keeping, changes: &mut Changes) -> Result<Applied> {
        debug_assert!(changes.is_empty());
        let open = self.actions.open(&self.connection, id, keeping)?;
        let ran = match self.actions.by_action[id].is_direct {
            true => self.run_statements(id, instance, changes),
            false => self.run_and_watch(id, instance, changes),
        };
        let Err(stop) = ran else { return Ok(Applied::Open(open)) };
        let lost_writes = !self.is_open() && self.has_writes() && !self.actions.savepoint_is_transaction;
        // A statement that fails takes itself back, and one that is never to be undone is alone in its action.
        if self.is_open() && open.0 != Undo::Never {
            self.undo(open, changes)?;
        }
        changes.clear();
        match stop {
            Stop::Violation(violation) if lost_writes => {
                Err(Error::storage(format!("{violation} ended the transaction")))
            }
            Stop::Violation(violation) => Ok(Applied::Refused(violation)),
            Stop::Error(error) if lost_writes => Err(Error::storage(error.to_string())),
            Stop::Error(error) => Err(error),
        }
    }

    fn keep(&mut self, action: OpenAction, _: &Changes) -> Result<()> {
        self.transaction.has_writes = true;
        if action.0 == Undo::Savepoint {
            self.actions.release_savepoint(&self.connection)?;
        }
        Ok(())
    }

    fn undo(&mut self, action: OpenAction, changes: &Changes) -> Result<()> {
        let connection = &self.connection;
        let undone = match action.0 {
            Undo::Never => return Err(Error::storage("an action that was sure to be kept cannot be undone")),
            Undo::Savepoint => {
                self.actions.rollback_to.run(connection, &[]).and_then(|_| self.actions.release_savepoint(connection))
            }
            Undo::Invert => {
                changes.iter().try_for_each(|added| delete_row(connection, &self.model.relations[added.rel], added.row))
            }
        };
        // With the action half there, the transaction is of no more use, whatever the cause.
        undone.map_err(|error| Error::storage(Error::from(error).to_string()))
    }
}
