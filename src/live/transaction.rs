//! The shapes of a transaction. Nothing else in a live net begins or ends one.

use std::time::{Duration, Instant};

use super::Session;
use super::fit::PAUSED;
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Database, Effort, Intent, Pause, Since};

/// A writer that finds much to catch up with does that without the lock, at most so many times in a row.
const MOST_DETOURS: u32 = 3;
/// Each conflict means that another worker has got on, so this is only a last resort.
pub(super) const MOST_TRIES: u32 = 1000;

const MOST_DEADLOCKS: u32 = 10;

const PATIENCE_AT_EXIT: Duration = Duration::from_millis(250);

/// How work under the write lock ended, unless it failed.
#[must_use]
#[derive(PartialEq)]
pub(crate) enum Outcome<T> {
    Done(T),
    /// It needs another transaction. What has been written so far is whole, and is to be committed.
    TryAgain,
}

/// Whether a writer waits for a migration's pause to end, as it would for a lock.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Waiting {
    OutPauses,
    Never,
}

impl<T> Outcome<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Outcome<U> {
        if let Self::Done(result) = self { Outcome::Done(change(result)) } else { Outcome::TryAgain }
    }
}

/// Runs `work` under the write lock, and commits unless it fails. For work on the net itself, which fires nothing.
pub(crate) fn atomically<T>(db: &mut dyn Database, mut work: impl FnMut(&mut dyn Database) -> Result<T>) -> Result<T> {
    let mut tries = 1;
    loop {
        db.begin(Intent::Write)?;
        match work(db).inspect_err(|_| db.rollback()) {
            // A change of the schema locks one table after another, and so may deadlock with any reader.
            Err(error) if error.kind() == ErrorKind::Busy && db.may_try_again() && tries < MOST_DEADLOCKS => tries += 1,
            result => return result.and_then(|result| db.commit().map(|()| result)),
        }
    }
}

/// The same for work that firings need not wait for, where the database lets them go on.
pub(super) fn beside_firings<T>(db: &mut dyn Database, work: impl FnOnce(&mut dyn Database) -> Result<T>) -> Result<T> {
    db.begin(Intent::Share)?;
    let result = work(db).inspect_err(|_| db.rollback())?;
    db.commit().map(|()| result)
}

/// Like [`atomically`], but nothing is kept.
pub(super) fn dry_run<T>(db: &mut dyn Database, work: impl FnOnce(&mut dyn Database) -> Result<T>) -> Result<T> {
    db.begin(Intent::Write)?;
    let result = work(db);
    db.rollback();
    result
}

impl Session {
    /// Runs `work` on one consistent snapshot, in which the tokens that are due count as available. It writes nothing.
    pub fn read<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.look(|session| session.machine.store.look_ahead(session.machine.world.now).and_then(|()| work(session)))
    }

    /// The same, with the tokens as they are stored.
    pub(super) fn look<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = self.begin(Intent::Read).and_then(|()| self.catch_up()).and_then(|()| {
            self.machine.set_time((self.clock)());
            work(self)
        });
        self.machine.store.rollback();
        result
    }

    /// Runs `work` under the write lock, with every token available that is due, and commits unless it fails.
    pub fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.write_once(Intent::Write, Waiting::OutPauses, work)
    }

    /// The same beside other workers, where the database lets them fire at once. Each binding must then be
    /// [secured](Self::secure), and after a conflict `work` starts over.
    pub(super) fn write_shared<T>(
        &mut self,
        waiting: Waiting,
        mut work: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.persistently(|session| session.write_once(Intent::Share, waiting, &mut work))
    }

    /// Runs a transaction again for as long as it fails through no fault of its own.
    pub(super) fn persistently<T>(&mut self, mut transaction: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        for tries in 0..MOST_TRIES {
            match transaction(self) {
                Err(error) if self.db().may_try_again() => tracing::debug!(%error, "trying again"),
                ended => return ended,
            }
            // At random, or two workers would meet again at once.
            std::thread::sleep(Duration::from_micros(rand::random_range(0..200 << tries.min(8))));
        }
        transaction(self)
    }

    fn write_once<T>(
        &mut self,
        intent: Intent,
        waiting: Waiting,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.writes += 1;
        self.company.begin(false);
        let mut result = self.begin_writing(intent, waiting).and_then(|()| {
            self.company.begin(intent == Intent::Share && self.db().is_concurrent());
            work(self)
        });
        // Even a commit of pages that were put back would wake the other workers.
        if result.is_ok() && self.machine.store.has_writes() {
            result = self.machine.store.commit().and(result);
        } else {
            self.machine.store.rollback();
        }
        if result.is_err() {
            self.take_back();
        }
        self.company.is_present = false;
        result
    }

    pub fn write_until_done<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<Outcome<T>>) -> Result<T> {
        loop {
            if let Outcome::Done(result) = self.write(&mut work)? {
                return Ok(result);
            }
            self.machine.store.give_way();
        }
    }

    /// Runs a search that is cut short if it is too long for the write lock.
    pub(super) fn briefly<T>(&mut self, search: impl FnOnce(&mut Self) -> T) -> T {
        self.machine.store.allow(Effort::Brief);
        let result = search(self);
        self.machine.store.allow(Effort::Unlimited);
        result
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

    /// Takes the lock with little left to catch up with.
    fn lock(&mut self, intent: Intent) -> Result<()> {
        self.begin(intent)?;
        for _ in 0..MOST_DETOURS {
            if !self.is_far_behind()? {
                break;
            }
            self.machine.store.rollback();
            self.look(|_| Ok(()))?;
            self.begin(intent)?;
        }
        self.catch_up()
    }

    /// Under the lock, which it lets go of.
    fn leave_pause(&mut self, waiting: Waiting) -> Result<()> {
        let db = &mut *self.machine.store;
        db.exclude_others()?;
        if db.pause_state()? == Pause::Abandoned {
            self.is_behind = true;
            return db.end_pause().and_then(|()| db.commit());
        }
        db.rollback();
        let start = Instant::now();
        while db.pause_state()? == Pause::Others {
            if waiting == Waiting::Never || start.elapsed() >= db.patience() {
                return Err(Error::new(ErrorKind::Busy, PAUSED));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    fn begin_writing(&mut self, intent: Intent, waiting: Waiting) -> Result<()> {
        let mut now = None;
        loop {
            self.lock(intent)?;
            if self.fit.is_paused {
                self.leave_pause(waiting)?;
                continue;
            }
            self.fit.check()?;
            self.machine.set_time(*now.get_or_insert_with(&*self.clock));
            if self.arm()? {
                self.machine.store.commit().inspect_err(|_| self.is_armed = false)?;
                continue;
            }
            self.keep_subscription()?;
            if self.release_due_tokens()? == Outcome::TryAgain {
                self.machine.store.commit()?;
                self.machine.store.give_way();
                now = None;
            } else if self.machine.store.has_writes() && (self.fragile.contains(&true) || self.db().is_concurrent()) {
                // An action or a conflict might take these writes along. The time stays, so that no further token comes due.
                self.machine.store.commit()?;
            } else {
                return Ok(());
            }
        }
    }
}

impl Drop for Session {
    /// Writers need report no more. If this fails, they stop by themselves once the feed is full.
    fn drop(&mut self) {
        self.machine.store.set_patience(PATIENCE_AT_EXIT);
        if self.db().may_be_listed()
            && !self.db().is_open()
            && let Err(error) = atomically(&mut *self.machine.store, |db| db.unsubscribe())
        {
            tracing::debug!(%error, "still listed as a listener");
        }
    }
}
