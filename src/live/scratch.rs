//! A net in a database of our own, for a simulation, a search or the sandbox.

use std::path::Path;
use std::sync::Arc;

use super::transaction::atomically;
use super::{install, migrate, repair};
use crate::definition::{self, Definition};
use crate::engine::Machine;
use crate::error::Result;
use crate::model::Model;
use crate::model::eval::World;
use crate::store::sqlite::Sqlite;
use crate::store::{Access, Changes, Database, Installation, Journal, Queries, Settings};
use crate::syntax::vendor::Vendor;
use crate::time::{self, Micros};

pub(crate) struct Scratch {
    pub db: Sqlite,
    is_copy: bool,
}

impl Scratch {
    /// In this file or in memory. It is empty, or a copy of the file `from`.
    pub fn new(path: Option<&Path>, from: Option<&Path>) -> Result<Self> {
        let Some(from) = from else { return Ok(Self { db: Sqlite::scratch(path, None)?, is_copy: false }) };
        let original = Sqlite::open(from, Access::Read, Settings::default())?;
        let db = Sqlite::scratch(path, Some(&original)).map_err(|error| error.context(from.display()))?;
        Ok(Self { db, is_copy: true })
    }

    /// Sets the virtual clock, by default to the copy's last firing, and gives that time.
    pub fn start_at(&mut self, given: Option<Micros>) -> Result<Micros> {
        let last = self.db.stored()?.map(|_| self.db.last_entry()).transpose()?.flatten();
        let start = given.or(last.and_then(|entry| time::typed::instant(&entry.at).ok()));
        let start = start.unwrap_or_else(|| if self.is_copy { time::wall_clock()() } else { time::VIRTUAL_START });
        self.db.set_clock(start);
        Ok(start)
    }

    /// Installs the net. A copy that holds another one is migrated to it.
    pub fn with_net(mut self, definition: &Definition, mut options: install::Options) -> Result<Sqlite> {
        match self.db.stored()? {
            Some(stored)
                if !definition
                    .inheriting(&stored)?
                    .differences(&Definition::stored(&stored)?, Vendor::Sqlite)
                    .is_empty() =>
            {
                migrate::migrate(
                    Some(definition),
                    &mut self.db,
                    &migrate::Options { allow_violations: true, ..Default::default() },
                )?;
            }
            _ => {
                options.allow_violations |= self.is_copy;
                install::install(definition, &mut self.db, options)?;
            }
        }
        Ok(self.db)
    }
}

/// A machine on a scratch database, outside any transaction. The tokens that are due have been released.
pub(crate) fn machine(mut db: Sqlite, world: World) -> Result<Machine<Sqlite>> {
    let model: Arc<Model> = atomically(&mut db, |db: &mut dyn Database| {
        let (held, tables) = definition::contents(db)?;
        let model = held.ok_or_else(definition::no_net)?.definition.model(db, tables)?;
        db.attach(&model)?;
        repair::repair(db, &model)?;
        db.arm()?;
        db.release(world.now, usize::MAX, &mut Changes::default())?;
        Ok(model)
    })?;
    Ok(Machine::new(model, Box::new(db), world))
}
