//! Finds the generated statements that are past a limit of SQLite's, before anything is installed.

use std::collections::BTreeSet;

use super::errors::message;
use crate::error::{Error, Result};
use crate::model::{Kind, RelId, Relations};
use crate::sql::{column_list, name_of};
use crate::store::Rehearsal;
use crate::value::join;

/// SQLite goes through all its tables to create one more, so past this many the stand-ins start again.
const MOST_TABLES: usize = 64;

/// SQLite has one code for all that it cannot compile, so its limits are known only by these words in its message.
const LIMITS: [&str; 6] = ["at most", "too many", "too large", "too big", "stack overflow", "Recursion limit"];

pub(super) struct StandIns {
    sqlite: rusqlite::Connection,
    present: BTreeSet<RelId>,
}

impl StandIns {
    pub fn new() -> Result<Self> {
        let sqlite = rusqlite::Connection::open_in_memory()?;
        sqlite.execute_batch("BEGIN")?;
        Ok(Self { sqlite, present: BTreeSet::new() })
    }
}

impl Rehearsal for StandIns {
    fn stage(&mut self, relations: &Relations, named: &mut dyn Iterator<Item = RelId>) -> Result<()> {
        let with_sources = named.flat_map(|rel| relations[rel].reads.iter().copied().chain([rel]));
        // A SQL query and a view place are written out where they are used.
        let needed: BTreeSet<RelId> =
            with_sources.filter(|&rel| matches!(relations[rel].kind, Kind::Table | Kind::View | Kind::Place)).collect();
        // A statement on so many is a union of lookups. Its limits are met as it is parsed, before a table is missed.
        if needed.len() > 4 * MOST_TABLES {
            return Ok(());
        }
        if self.present.len() > MOST_TABLES + needed.len() && !needed.is_subset(&self.present) {
            *self = Self::new()?;
        }
        for relation in needed.into_iter().filter(|&rel| self.present.insert(rel)).map(|rel| &relations[rel]) {
            let parts = [
                column_list(relation, relation.every_column()),
                "_id, _due".repeat(usize::from(relation.kind == Kind::Place)),
            ];
            let columns = join(parts.iter().filter(|part| !part.is_empty()), ", ");
            self.sqlite.execute_batch(&format!("CREATE TABLE {} ({columns})", name_of(relation)))?;
        }
        Ok(())
    }

    /// The stand-ins lack collations and virtual tables, so any other failure means nothing.
    fn check_limits(&mut self, statement: &str) -> Result<()> {
        match self.sqlite.prepare(statement) {
            Err(error) if LIMITS.iter().any(|limit| message(&error).contains(limit)) => {
                Err(Error::from(error).context("it is past a limit of SQLite's"))
            }
            _ => Ok(()),
        }
    }
}
