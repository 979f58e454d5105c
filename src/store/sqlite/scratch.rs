//! A database that is ours alone, for a simulation, a search or the sandbox.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use rand::{RngExt, SeedableRng};
use rusqlite::functions::FunctionFlags;

use super::connection::Connection;
use super::prepared::Prepared;
use super::values::due_cell;
use super::{Sqlite, writes};
use crate::error::Result;
use crate::model::{IdVec, Kind, RelId, Relation, Rng};
use crate::sql::Conflicts;
use crate::store::{Access, Change, Intent, Settings, Transactions};
use crate::time::Micros;
use crate::value::Val;

impl Sqlite {
    /// In this file or in memory; empty, or a consistent copy of another.
    pub fn scratch(path: Option<&Path>, original: Option<&Self>) -> Result<Self> {
        let original = original.map(|original| &original.connection);
        let connection = match path {
            Some(path) => Connection::open(path, Access::Create, Settings::scratch(), original),
            None => Connection::memory(original),
        };
        let scratch = Self::without_net(connection?);
        // The original's workers are not listening here.
        if scratch.connection.table_exists(Some("main"), "dbnet_listeners")? {
            scratch.connection.execute_batch(
                "DELETE FROM dbnet_listeners; DELETE FROM dbnet_feed; UPDATE dbnet_net SET paused = 0",
            )?;
        }
        Ok(scratch)
    }

    /// `random()` follows the seed from now on.
    pub fn use_seed(&self, seed: u64) -> Result<()> {
        let rng = Mutex::new(Rng::seed_from_u64(!seed));
        // Like SQLite's own, it never gives the one number whose `abs` overflows.
        let draw = move || rng.lock().unwrap_or_else(PoisonError::into_inner).random::<i64>().max(-i64::MAX);
        // Defaults and triggers may call it.
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
        Ok(self.connection.create_scalar_function("random", 0, flags, move |_| Ok(draw()))?)
    }

    /// Lets the next firings share a transaction, unless one of them might end it and take the others along.
    pub fn begin_stretch(&mut self) -> Result<()> {
        if !self.model.actions.iter().any(|action| self.model.may_end_transaction(action)) {
            self.begin(Intent::Write)?;
        }
        Ok(())
    }

    pub fn end_stretch(&mut self) -> Result<()> {
        if self.is_open() { self.commit() } else { self.flush().and_then(|()| self.keep_cases_indexed()) }
    }
}

struct MirrorSql {
    insert: Prepared,
    delete: Prepared,
}

/// Writes the changes of another store into a scratch database, where no trigger or cascade follows them.
pub(crate) struct Mirror {
    pub file: Sqlite,
    statements: IdVec<RelId, MirrorSql>,
}

// SAFETY: as for `Sqlite`. The statements are of its connection, and move with it.
#[allow(unsafe_code)]
unsafe impl Send for Mirror {}

impl Mirror {
    pub fn new(file: Sqlite) -> Self {
        let statements = file.model.relations.map(|relation: &Relation| {
            let (sql, all) = (writes(relation), relation.every_column());
            let (insert, delete) = if relation.kind == Kind::Place {
                (sql.copy_token(), sql.take_token())
            } else {
                (sql.insert(&all, Conflicts::Fail), sql.delete(&all))
            };
            MirrorSql { insert: Prepared::new(insert), delete: Prepared::new(delete) }
        });
        Self { file, statements }
    }

    /// A token keeps its id.
    pub fn write(&mut self, change: Change<'_>, due: Option<Micros>) -> Result<()> {
        let (connection, sql) = (&self.file.connection, &self.statements[change.rel]);
        match (change.token, change.added) {
            (None, true) => sql.insert.run(connection, change.row),
            (None, false) => sql.delete.run(connection, change.row),
            (Some(id), false) => sql.delete.run(connection, &[Val::Int(id.0)]),
            (Some(id), true) => sql.insert.with(connection, change.row, |insert| {
                insert.raw_bind_parameter(change.row.len() + 1, id.0)?;
                insert.raw_bind_parameter(change.row.len() + 2, due_cell(due))?;
                insert.raw_execute()
            }),
        }?;
        Ok(())
    }
}
