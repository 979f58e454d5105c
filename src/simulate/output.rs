//! Writes a simulation into a file. The file appears, or replaces the old one, only when it is whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Options;
use super::run::Sink;
use crate::error::{Error, Result, io_error};
use crate::model::{Model, find_relation};
use crate::sql::objects::Object;
use crate::store::memory::Memory;
use crate::store::sqlite::{Sqlite, scratch, sidecar};
use crate::store::{Contents, Firing, Installation, Intent, Journal as _, Transactions};

/// Firings to a transaction.
const BATCH: i64 = 20_000;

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

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("draft.sqlite")
    }

    pub fn publish(self, db: Sqlite) -> Result<()> {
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
pub(super) struct Journal;

impl Sink<Sqlite> for Journal {
    fn fired(&mut self, file: &mut Sqlite, firing: &Firing) -> Result<()> {
        if file.append(firing)? % BATCH == 0 {
            file.end_stretch()?;
            file.begin_stretch()?;
        }
        Ok(())
    }
}

/// For a net that runs in memory: writes the journal, and each batch's net changes.
pub(super) struct Mirror {
    model: Arc<Model>,
    copy: scratch::Mirror,
    /// Indexes that are cheaper to build at the end than to keep up.
    postponed: Vec<Object>,
}

impl Mirror {
    pub fn new(mut file: Sqlite, memory: &mut Memory, model: &Arc<Model>, is_new: bool) -> Result<Self> {
        memory.mark_saved();
        // A table without a key needs its index to find the rows to delete.
        let keyless = |table: &str| {
            find_relation(&model.relations, table).is_some_and(|rel| model.relations[rel].primary_key.is_empty())
        };
        let mut postponed = file.objects()?;
        postponed.retain(|object| is_new && object.on.as_deref().is_some_and(|table| !keyless(table)));
        file.begin(Intent::Write)?;
        postponed.iter().try_for_each(|index| file.drop_object(index))?;
        Ok(Self { model: model.clone(), copy: scratch::Mirror::new(file), postponed })
    }

    fn save(&mut self, memory: &mut Memory) -> Result<()> {
        memory.unsaved(|change, due| self.copy.write(change, due))?;
        memory.mark_saved();
        for ty in self.model.types.iter().map(|definition| definition.ty) {
            if let last @ 1.. = memory.last_fresh(ty)? {
                self.copy.file.set_last_fresh(ty, last);
            }
        }
        self.copy.file.commit()
    }

    pub fn finish(mut self, memory: &mut Memory) -> Result<Sqlite> {
        self.save(memory)?;
        self.postponed.iter().try_for_each(|index| self.copy.file.create(index))?;
        Ok(self.copy.file)
    }
}

impl Sink<Memory> for Mirror {
    fn fired(&mut self, memory: &mut Memory, firing: &Firing) -> Result<()> {
        if self.copy.file.append(firing)? % BATCH == 0 {
            self.save(memory)?;
            self.copy.file.begin(Intent::Write)?;
        }
        Ok(())
    }
}
