//! The two shapes of a transaction. Nothing else in a live net begins or ends one.

use super::Session;
use crate::error::Result;
use crate::store::{Database, Intent, Since};

/// How work under the write lock ended, unless it failed.
#[must_use]
pub(crate) enum Outcome<T> {
    Done(T),
    /// It has changed nothing, and can be done in a transaction of its own. What came before it is to be committed.
    TryAgain,
}

/// Runs `work` under the write lock, and commits unless it fails. For work on the net itself, which fires nothing.
pub(crate) fn atomically<T>(db: &mut dyn Database, work: impl FnOnce(&mut dyn Database) -> Result<T>) -> Result<T> {
    db.begin(Intent::Write)?;
    let result = work(db).inspect_err(|_| db.rollback())?;
    db.commit().map(|()| result)
}

/// The same, but nothing is kept.
pub(super) fn dry_run<T>(db: &mut dyn Database, work: impl FnOnce(&mut dyn Database) -> Result<T>) -> Result<T> {
    db.begin(Intent::Write)?;
    let result = work(db);
    db.rollback();
    result
}

impl Session {
    /// Runs `work` on one consistent snapshot, and writes nothing.
    pub fn read<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = self.begin_reading().and_then(|()| work(self));
        self.machine.store.rollback();
        result
    }

    /// Runs `work` under the write lock, with every token available that is due, and commits unless it fails.
    pub fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = self.begin_writing().and_then(|()| work(self));
        // Even a commit of pages that were put back would wake the other workers.
        if result.is_ok() && self.machine.store.has_writes() {
            self.machine.store.commit()?;
        } else {
            self.machine.store.rollback();
        }
        result
    }

    pub fn write_until_done<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<Outcome<T>>) -> Result<T> {
        loop {
            if let Outcome::Done(result) = self.write(&mut work)? {
                return Ok(result);
            }
        }
    }

    /// After a refused action has taken the transaction along: takes the lock again. Says whether all is as it was.
    pub(super) fn resume(&mut self) -> Result<bool> {
        self.begin(Intent::Write)?;
        Ok(!self.is_behind)
    }

    fn begin(&mut self, intent: Intent) -> Result<()> {
        self.is_behind |= self.machine.store.begin(intent)? != Since::Nothing;
        Ok(())
    }

    fn begin_reading(&mut self) -> Result<()> {
        self.begin(Intent::Read)?;
        self.catch_up()?;
        self.machine.set_time((self.clock)());
        self.machine.store.look_ahead(self.machine.world.now)
    }

    /// What it writes itself is committed first if an action might take it along.
    fn begin_writing(&mut self) -> Result<()> {
        let mut now = None;
        loop {
            self.begin(Intent::Write)?;
            self.catch_up()?;
            self.machine.set_time(*now.get_or_insert_with(&*self.clock));
            if self.arm()? || (self.release_due_tokens()? && self.fragile.contains(&true)) {
                self.machine.store.commit().inspect_err(|_| self.is_armed = false)?;
            } else {
                return Ok(());
            }
        }
    }
}
