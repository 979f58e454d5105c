//! Shows other processes that a migration is alive: it holds a lock on a file beside the database.
//!
//! The system lets go of that lock however the process ends. The file is made and deleted under the write lock only.

use std::fs::{File, TryLockError};
use std::path::PathBuf;
use std::time::Duration;

use super::Sqlite;
use super::connection::sidecar;
use crate::error::{Error, ErrorKind, Result, io_error};
use crate::store::{Installation, Pause, Pauses};

/// Someone who asks holds the lock for a moment.
const TRIES: u32 = 20;

impl Sqlite {
    fn lock_file(&self) -> Option<PathBuf> {
        let path = self.connection.path.as_ref()?;
        Some(sidecar(&path.canonicalize().unwrap_or_else(|_| path.clone()), "-migrating"))
    }
}

impl Pauses for Sqlite {
    fn pause(&mut self) -> Result<()> {
        if let Some(path) = self.lock_file() {
            let file = File::create(&path).map_err(io_error(&path))?;
            let is_locked = |_| file.try_lock().inspect_err(|_| std::thread::sleep(Duration::from_millis(5))).is_ok();
            if !(0..TRIES).any(is_locked) {
                return Err(Error::new(ErrorKind::Busy, "another `dbnet migrate` is running its command"));
            }
            self.pause_lock = Some(file);
        }
        self.connection.execute_batch("UPDATE dbnet_net SET paused = 1, whole_at = NULL")?;
        Ok(())
    }

    fn end_pause(&mut self) -> Result<()> {
        self.connection.execute_batch("UPDATE dbnet_net SET paused = 0")?;
        // If it stays, it does no harm.
        let _ = self.lock_file().map(std::fs::remove_file);
        Ok(())
    }

    fn pause_state(&self) -> Result<Pause> {
        let is_held = || {
            let file = self.lock_file().and_then(|path| File::open(path).ok());
            file.is_some_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
        };
        Ok(match self.edition()?.is_paused {
            false => Pause::None,
            true if self.pause_lock.is_some() => Pause::Ours,
            true if is_held() => Pause::Others,
            true => Pause::Abandoned,
        })
    }
}
