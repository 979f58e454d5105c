//! Writes a simulation into a file. The file appears, or replaces the old one, only when it is whole.

use std::path::{Path, PathBuf};

use super::Options;
use super::run::Sink;
use crate::engine::Machine;
use crate::error::{Error, Result, io_error};
use crate::model::{Model, find_relation};
use crate::sql::objects::Object;
use crate::store::Store;
use crate::store::memory::Memory;
use crate::store::sqlite::{Access, Database, Durability, Settings, Sqlite, journal, sidecar};

/// Firings to a transaction.
const BATCH: u64 = 20_000;

pub(super) struct Draft {
    out: PathBuf,
    folder: tempfile::TempDir,
}

impl Draft {
    pub fn new(out: &Path, options: &Options) -> Result<Self> {
        let same =
            |from: &PathBuf| from.canonicalize().is_ok_and(|from| out.canonicalize().is_ok_and(|out| out == from));
        if options.from.as_ref().is_some_and(same) {
            return Err(Error::usage(
                "--db and --from name the same file; a simulation never writes to the file that it starts from",
            ));
        }
        if out.exists() && !options.overwrite {
            return Err(Error::refused(format!("{} exists: add --overwrite to replace it", out.display())));
        }
        Ok(Self { out: out.to_owned(), folder: crate::files::folder_beside(out)? })
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("draft.sqlite")
    }

    pub fn open(&self) -> Result<Database> {
        Database::open(&self.path(), Access::Create, Settings { durability: Durability::Off, ..Settings::default() })
    }

    pub fn publish(self, db: Database) -> Result<()> {
        db.set_journal_mode("wal")?;
        drop(db);
        // SQLite would take the old file's WAL for the new one's.
        for suffix in ["-wal", "-shm", "-journal"] {
            let _ = std::fs::remove_file(sidecar(&self.out, suffix));
        }
        std::fs::rename(self.path(), &self.out).map_err(io_error(&self.out))
    }
}

/// For a net that runs on SQLite itself: only the journal is still to be written.
#[derive(Default)]
pub(super) struct Journal(journal::Writer);

impl Sink<Sqlite> for Journal {
    fn fired(&mut self, machine: &mut Machine<Sqlite>, model: &Model) -> Result<()> {
        if (self.0.append(&machine.store.db, model, &machine.record)? as u64).is_multiple_of(BATCH) {
            machine.store.commit()?;
            machine.store.begin(true)?;
        }
        Ok(())
    }
}

/// For a net that runs in memory: writes the journal, and each batch's net changes.
pub(super) struct Mirror {
    file: Sqlite,
    journal: journal::Writer,
    statements: Vec<Option<[String; 2]>>,
    /// Indexes that are cheaper to build at the end than to keep up.
    postponed: Vec<Object>,
}

impl Mirror {
    pub fn new(file: Sqlite, memory: &mut Memory, model: &Model, is_new: bool) -> Result<Self> {
        memory.mark_saved();
        // A table without a key needs its index to find the rows to delete.
        let keyless = |table: &str| {
            find_relation(&model.relations, table).is_some_and(|rel| model.relations[rel].primary_key.is_empty())
        };
        let mut postponed = file.db.engine_objects()?;
        postponed.retain(|object| is_new && object.on.as_deref().is_some_and(|table| !keyless(table)));
        postponed.iter().try_for_each(|index| file.db.drop_object(index))?;
        Ok(Self { file, journal: journal::Writer::default(), statements: Vec::new(), postponed })
    }

    fn save(&mut self, machine: &mut Machine<Memory>) -> Result<()> {
        machine.store.unsaved(|change, due| self.file.mirror(change, due, &mut self.statements))?;
        machine.store.mark_saved();
        for own in &machine.model.types {
            if let last @ 1.. = machine.store.last_fresh(own.ty)? {
                self.file.set_last_fresh(own.ty, last);
            }
        }
        self.file.commit()
    }

    pub fn finish(mut self, machine: &mut Machine<Memory>) -> Result<Database> {
        self.save(machine)?;
        self.postponed.iter().try_for_each(|index| self.file.db.create(index))?;
        Ok(self.file.db)
    }
}

impl Sink<Memory> for Mirror {
    fn fired(&mut self, machine: &mut Machine<Memory>, model: &Model) -> Result<()> {
        if (self.journal.append(&self.file.db, model, &machine.record)? as u64).is_multiple_of(BATCH) {
            self.save(machine)?;
            self.file.begin(true)?;
        }
        Ok(())
    }
}
