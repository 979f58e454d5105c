//! Transactions, and what the caches may assume across them.

use std::time::{Duration, Instant};

use super::Sqlite;
use super::connection::{WAL_LIMIT, sidecar};
use super::courtesy::Courtesy;
use super::prepared::Prepared;
use crate::error::{ErrorKind, Result};
use crate::store::{Access, Effort, Intent, Marking, Since, Transactions};
use crate::time::Micros;

/// Of SQLite's virtual machine, which takes some 30,000 in a millisecond.
const BRIEF_STEPS: i64 = if cfg!(test) { 5000 } else { 150_000 };
const CHECK_WAL_EVERY: Duration = Duration::from_millis(200);

pub(super) struct State {
    /// `data_version` as of the last transaction. It moves whenever another connection commits.
    version: Option<i64>,
    /// Others have committed since this connection last had the lock.
    has_new_company: bool,
    has_lock: bool,
    pub has_writes: bool,
    /// Set while a reader treats the tokens that are due as available.
    pub looks_ahead: bool,
    wal_checked_at: Instant,
    begin_reading: Prepared,
    /// Takes the lock at once: a reader that upgrades would fail without waiting.
    begin_writing: Prepared,
    data_version: Prepared,
    commit: Prepared,
    rollback: Prepared,
}

impl Default for State {
    fn default() -> Self {
        Self {
            version: None,
            has_new_company: true,
            has_lock: false,
            has_writes: false,
            wal_checked_at: Instant::now(),
            looks_ahead: false,
            begin_reading: Prepared::new("BEGIN"),
            begin_writing: Prepared::new("BEGIN IMMEDIATE"),
            data_version: Prepared::new("PRAGMA data_version"),
            commit: Prepared::new("COMMIT"),
            rollback: Prepared::new("ROLLBACK"),
        }
    }
}

impl Sqlite {
    /// Drops all that was known of the file's rows.
    pub(super) fn forget(&mut self) {
        self.places.iter_mut().flatten().for_each(|place| place.forget());
        match self.listener.unheard_places() {
            Some(places) => self.timers.doubted.extend(places),
            None => self.timers.forget(&self.model),
        }
        self.fresh.forget(&self.model);
        self.bad_cells.forget();
        self.journal.forget();
        self.held.clear();
    }

    fn open_transaction(&mut self, intent: Intent) -> Result<Since> {
        let writes = intent != Intent::Read && self.connection.access != Access::Read;
        let begin = if writes { &self.transaction.begin_writing } else { &self.transaction.begin_reading };
        self.transaction.has_lock = writes;
        self.courtesy.iter_mut().filter(|_| writes).for_each(Courtesy::note_begin);
        begin.run(&self.connection, &[])?;
        let version = self.outside_version()?;
        let since = match self.transaction.version.replace(version) {
            Some(last) if last == version => Since::Nothing,
            Some(_) => Since::OthersCommitted,
            None => Since::Unknown,
        };
        if since != Since::Nothing {
            self.forget();
        }
        self.courtesy.iter_mut().filter(|_| since == Since::OthersCommitted).for_each(Courtesy::note_commit_of_others);
        self.transaction.has_new_company |= since != Since::Nothing;
        if writes {
            if std::mem::take(&mut self.transaction.has_new_company) {
                // If the net has been removed, the caller finds out next, and says so.
                self.transaction.has_new_company = self.listener.choose_voice(&self.connection).is_err();
            }
            self.actions.defer_foreign_keys(&self.connection)?;
        }
        (self.transaction.has_writes, self.transaction.looks_ahead) = (false, false);
        Ok(since)
    }

    /// Writes what was kept back to be written together.
    pub(super) fn flush(&mut self) -> Result<()> {
        self.fresh.save(&self.connection, &self.model)?;
        self.journal.write(&self.connection, &self.model)
    }

    fn close_transaction(&mut self) -> Result<()> {
        self.flush()?;
        self.keep_cases_indexed()?;
        self.listener.before_commit(&self.connection)?;
        self.actions.waive_foreign_keys(&self.connection)?;
        self.connection.committing(|| self.transaction.commit.run(&self.connection, &[]))?;
        self.transaction.has_writes = false;
        self.note_end();
        Ok(())
    }

    fn note_end(&mut self) {
        let had_lock = std::mem::take(&mut self.transaction.has_lock);
        self.courtesy.iter_mut().filter(|_| had_lock).for_each(Courtesy::note_end);
    }

    /// Overlapping readers keep SQLite's own checkpoints from ever restarting the WAL. This one waits for them a little.
    fn bound_wal(&self) {
        let connection = &self.connection;
        let wal = connection.path.as_ref().and_then(|path| sidecar(path, "-wal").metadata().ok());
        if let Some(size) = wal.map(|wal| wal.len()).filter(|&size| size > WAL_LIMIT) {
            // The first does the copying, and keeps no writer out.
            let checkpoint = |mode| connection.value::<i64>(&format!("PRAGMA wal_checkpoint({mode})"), []);
            let done = checkpoint("PASSIVE")
                .and_then(|_| connection.hurried(Duration::from_millis(20), || checkpoint("TRUNCATE")));
            tracing::debug!(size, ?done, "checkpoint");
        }
    }
}

impl Transactions for Sqlite {
    fn begin(&mut self, intent: Intent) -> Result<Since> {
        debug_assert!(!self.is_open(), "transactions do not nest");
        self.open_transaction(intent).map_err(|error| {
            self.rollback();
            match error.kind() {
                ErrorKind::Busy => {
                    error.context(format!("waited {:?} (--busy-timeout)", self.connection.settings.busy_timeout))
                }
                _ => error,
            }
        })
    }

    fn commit(&mut self) -> Result<()> {
        // A failed `COMMIT` may leave the transaction open.
        self.close_transaction().inspect_err(|_| self.rollback())
    }

    fn rollback(&mut self) {
        if self.is_open() {
            // If even this fails, closing the connection rolls back.
            let _ = self.transaction.rollback.run(&self.connection, &[]);
        }
        self.note_end();
        if std::mem::take(&mut self.transaction.has_writes) {
            self.transaction.version = None;
            self.listener.lose_place();
            self.forget();
        }
    }

    fn is_open(&self) -> bool {
        !self.connection.is_autocommit()
    }

    fn has_writes(&self) -> bool {
        self.transaction.has_writes
    }

    fn others_committed(&self) -> Result<bool> {
        Ok(self.transaction.version != Some(self.outside_version()?))
    }

    fn outside_version(&self) -> Result<i64> {
        let read = |statement: &mut rusqlite::Statement<'_>| statement.query_row([], |row| row.get(0));
        Ok(self.transaction.data_version.with(&self.connection, &[], read)?)
    }

    fn look_ahead(&mut self, now: Micros) -> Result<()> {
        self.transaction.looks_ahead = self.next_due()?.is_some_and(|due| due <= now);
        Ok(())
    }

    /// Batches on a large file dirty pages all over it. A longer WAL lets one checkpoint write each of them only once.
    fn expect_batches(&mut self) -> Result<()> {
        let pragma = |sql: &str| self.connection.value::<i64>(sql, []);
        let most = (WAL_LIMIT as i64 * 2 / 3 / pragma("PRAGMA page_size")?.unwrap_or(4096)).max(1000);
        let pages = (2 * pragma("PRAGMA page_count")?.unwrap_or(0)).clamp(1000, most);
        pragma(&format!("PRAGMA wal_autocheckpoint = {pages}")).map(drop)
    }

    fn expect_streaming(&self) -> Result<()> {
        Ok(self.connection.execute_batch("PRAGMA cache_size = -2048")?)
    }

    fn patience(&self) -> Duration {
        self.connection.settings.busy_timeout
    }

    fn set_patience(&mut self, patience: Duration) {
        self.connection.set_patience(patience);
    }

    fn allow(&mut self, effort: Effort) {
        // What a firing writes to a virtual table is lost if a statement is interrupted.
        let is_safe = !self.actions.writes_virtual_table;
        self.effort_left =
            (effort == Effort::Brief && is_safe && self.connection.path.is_some()).then_some(BRIEF_STEPS);
    }

    fn should_yield(&mut self) -> bool {
        self.courtesy.as_mut().is_some_and(|courtesy| courtesy.gap_owed().is_some())
    }

    fn give_way(&mut self) {
        debug_assert!(!self.is_open(), "a gap is left between transactions");
        if self.transaction.wal_checked_at.elapsed() > CHECK_WAL_EVERY {
            self.bound_wal();
            self.transaction.wal_checked_at = Instant::now();
        }
        if let Some(gap) = self.courtesy.as_mut().and_then(Courtesy::gap_owed) {
            std::thread::sleep(gap);
        }
    }
}
