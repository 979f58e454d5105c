//! Writes a simulation into a file. The file appears, or replaces the old one, only when it is whole.

use std::path::{Path, PathBuf};

use super::Options;
use super::run::Sink;
use crate::error::{Error, Result, io_error};
use crate::store::sqlite::{Sqlite, sidecar};
use crate::store::{Firing, Installation, Journal as _, Location};

/// Firings to a transaction.
const BATCH: i64 = 20_000;

pub(super) struct Draft {
    out: PathBuf,
    folder: tempfile::TempDir,
}

impl Draft {
    pub fn new(out: &Path, options: &Options) -> Result<Self> {
        let same = |from: &Path| from.canonicalize().is_ok_and(|from| out.canonicalize().is_ok_and(|out| out == from));
        if options.from.as_ref().and_then(Location::file).is_some_and(same) {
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
