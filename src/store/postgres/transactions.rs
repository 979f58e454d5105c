//! Transactions, and what becomes of one whose connection is lost during its commit.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::Postgres;
use super::call::Call;
use super::link::{Failure, Link};
use super::polling::Mood;
use crate::error::{Error, Result};
use crate::store::{Access, Effort, Intent, Sharing, Since, Transactions};
use crate::time::Micros;
use crate::value::stable_hash;

/// A busy worker asks for news this often, along with a commit.
const NEWS_EVERY: Duration = Duration::from_millis(20);

/// And with a round trip of its own, if that has not happened for so long.
const STALE_AFTER: Duration = Duration::from_millis(50);

/// An idle one looks this often, for the commits whose trigger ran just before it fell asleep.
const IDLE_POLL: Duration = Duration::from_millis(50);

/// It reads or computes at its own pace.
const UNHURRIED: &str = "SELECT set_config('idle_in_transaction_session_timeout', '10min', true)";

#[derive(Default)]
pub(super) struct State {
    pub intent: Cell<Option<Intent>>,
    pub has_writes: Cell<bool>,
    /// Set while a reader treats the tokens that are due as available.
    pub looks_ahead: bool,
    /// The edition is as the poll before it has found it.
    pub is_as_polled: Cell<bool>,
    pub has_skipped_news: bool,
    /// The next transaction goes on with a run.
    pub is_steady: bool,
    /// A reader sees no firing beyond this.
    pub horizon: Option<i64>,
    woke_others_at: Option<Instant>,
}

impl Postgres {
    fn opening(&self, intent: Intent) -> Vec<Call> {
        let (net, revision) = (self.lock_key(0), self.watch.borrow().edition.and_then(|edition| edition.net));
        match intent {
            _ if !self.is_concurrent() => vec![Call::new("SAVEPOINT dbnet_all")],
            Intent::Read => ["BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", UNHURRIED].map(Call::new).into(),
            Intent::Write => {
                vec![Call::new("BEGIN"), Call::new(UNHURRIED), Call::new("SELECT pg_advisory_xact_lock($1)").with(net)]
            }
            Intent::Share => {
                vec![Call::new("BEGIN"), Call::new("SELECT dbnet_enter($1, $2)").with(net).with(revision.unwrap_or(0))]
            }
        }
    }

    pub(super) fn open_as(&self, intent: Intent) {
        self.transaction.intent.set(Some(intent));
        let calls = self.opening(intent);
        self.link().begin(calls);
    }

    /// Ends a transaction that has written nothing, and begins another like it afterwards.
    pub(super) fn between_transactions<T>(&self, work: impl FnOnce(&mut Link) -> Result<T>) -> Result<T> {
        debug_assert!(!self.has_writes());
        self.link().rollback();
        let done = work(&mut self.link());
        self.transaction.intent.get().inspect(|&intent| self.open_as(intent));
        done
    }

    fn take_news(&mut self, intent: Intent) -> Result<Since> {
        let (is_steady, watch) = (std::mem::take(&mut self.transaction.is_steady), self.watch.get_mut());
        let is_fresh = !watch.is_older_than(STALE_AFTER) && watch.listener.has_place() && watch.hashed_at.is_some();
        self.transaction.has_skipped_news = is_steady && is_fresh && intent == Intent::Share;
        if !self.is_concurrent() {
            self.watch.get_mut().next_due = None;
            self.link.get_mut().ask_all(Vec::new())?;
            return Ok(if self.is_stirred.take() { Since::Unknown } else { Since::Nothing });
        } else if !self.transaction.has_skipped_news {
            self.poll(Mood::Busy)?;
        }
        let watch = self.watch.get_mut();
        watch.is_asleep &= intent == Intent::Read;
        Ok(if std::mem::take(&mut watch.has_news) { Since::OthersCommitted } else { Since::Nothing })
    }

    /// What goes out with a commit: the word to sleeping workers, and a busy one's questions.
    fn after_commit(&mut self) -> (Option<Call>, Vec<(super::polling::Question, Call)>) {
        let watch = self.watch.get_mut();
        if !watch.has_net || self.transaction.intent.get() != Some(Intent::Share) || self.link.get_mut().is_scratch {
            return (None, Vec::new());
        }
        let asks = watch.listener.has_place() && watch.is_older_than(NEWS_EVERY);
        let wakes = !self.transaction.has_skipped_news
            || self.transaction.woke_others_at.is_none_or(|woke| woke.elapsed() >= NEWS_EVERY);
        if wakes {
            self.transaction.woke_others_at = Some(Instant::now());
        }
        (wakes.then(|| Call::new("SELECT dbnet_wake()")), if asks { self.questions(Mood::Busy) } else { Vec::new() })
    }

    fn close_transaction(&mut self) -> Result<()> {
        let (lines, (wake, questions)) = (self.journal_lines(), self.after_commit());
        let (has_lines, wakes) = (lines.is_some(), usize::from(wake.is_some()));
        let (questions, calls): (Vec<_>, Vec<_>) = questions.into_iter().unzip();
        let was_whole = self.link.get_mut().failure().is_none();
        match self.link.get_mut().commit(Vec::from_iter(lines), wake.into_iter().chain(calls).collect()) {
            Ok([before, after]) => {
                self.journal.numbers.extend(
                    before.iter().take(usize::from(has_lines)).flat_map(|reply| &reply.rows).map(|row| row.int(0)),
                );
                if !questions.is_empty() {
                    self.take_answers(questions.into_iter(), after.into_iter().skip(wakes).collect());
                }
                Ok(())
            }
            Err(error) if was_whole && matches!(self.link.get_mut().failure(), Some(Failure::Lost)) => {
                self.look_up_commit(error)
            }
            Err(error) => Err(error),
        }
    }

    /// The `COMMIT` may have arrived. Once the old connection has ended, the journal tells.
    fn look_up_commit(&mut self, lost: Error) -> Result<()> {
        let unknown = |cause: &dyn std::fmt::Display| {
            Error::storage(format!("it is not known whether the transaction was committed: {cause}"))
        };
        self.link.get_mut().rollback();
        if self.journal.is_untouched() && self.transaction.intent.get() != Some(Intent::Share) {
            return Err(unknown(&lost));
        }
        let find = Call::once("SELECT seq FROM dbnet_journal WHERE seq > $1 AND _commit = $2 ORDER BY seq");
        let find = find.with(self.watch.get_mut().some_seq).with(self.journal.tag);
        let (start, mut found) = (Instant::now(), self.rows(find.clone()));
        while found.is_err() && start.elapsed() < self.patience() {
            std::thread::sleep(Duration::from_millis(20));
            found = self.rows(find.clone());
        }
        self.journal.numbers = found.map_err(|error| unknown(&error))?.iter().map(|row| row.int(0)).collect();
        if self.journal.numbers.is_empty() {
            self.contention.note_failure(&Failure::Lost, 0);
            return Err(lost);
        }
        Ok(())
    }
}

impl Transactions for Postgres {
    fn begin(&mut self, intent: Intent) -> Result<Since> {
        debug_assert!(!self.is_open(), "transactions do not nest");
        self.contention.begin();
        let intent = if self.access == Access::Read { Intent::Read } else { intent };
        let since = self.take_news(intent)?;
        // Before the snapshot is taken, so that this holds all up to there.
        let has_horizon = self.access == Access::Read && self.watch.get_mut().has_net;
        self.transaction.horizon = has_horizon.then(|| self.settled_seq()).transpose()?;
        self.transaction.looks_ahead = false;
        self.transaction.is_as_polled.set(intent != Intent::Write && self.is_concurrent());
        self.link.get_mut().minds_outdated =
            intent == Intent::Share && self.is_concurrent() && self.contention.is_first_try();
        self.journal.begin();
        self.open_as(intent);
        // Waiting for the lock comes first, as what is read without it may be out of date.
        if intent == Intent::Write
            && let Err(error) = self.link.get_mut().ask_all(Vec::new())
        {
            self.rollback();
            return Err(error);
        }
        Ok(since)
    }

    fn commit(&mut self) -> Result<()> {
        self.close_transaction().inspect_err(|_| self.rollback())?;
        self.contention.note_success(self.journal.numbers.len());
        if self.transaction.intent.take() == Some(Intent::Write) {
            self.watch.get_mut().hashed_at = None;
        }
        self.transaction.has_writes.set(false);
        self.transaction.is_as_polled.set(false);
        Ok(())
    }

    fn rollback(&mut self) {
        let (failure, intent) = (self.link.get_mut().failure(), self.transaction.intent.take());
        self.link.get_mut().rollback();
        self.transaction.is_as_polled.set(false);
        let had_writes = self.transaction.has_writes.take();
        match &failure {
            Some(failure) => self.contention.note_failure(failure, self.journal.appended),
            None if intent == Some(Intent::Share) && !had_writes => self.contention.note_success(0),
            None => {}
        }
        if had_writes || failure.is_some() {
            self.doubt_all_tokens();
            self.is_stirred.set(true);
            let watch = self.watch.get_mut();
            (watch.next_due, watch.polled_at) = (None, None);
            watch.hashed_at.take_if(|_| matches!(failure, Some(Failure::Surprise)));
            // The caller of a shared one knows what it has lost.
            if had_writes && intent != Some(Intent::Share) {
                watch.listener.lose_place();
                watch.has_news = true;
            }
        }
    }

    fn is_open(&self) -> bool {
        self.link().is_in_transaction()
    }

    fn has_writes(&self) -> bool {
        self.transaction.has_writes.get()
    }

    fn others_committed(&self) -> Result<bool> {
        let is_notified = self.link().listen(Duration::ZERO);
        let mut watch = self.watch.borrow_mut();
        let is_due =
            std::mem::take(&mut watch.is_notified) || is_notified || !watch.is_asleep || watch.is_older_than(IDLE_POLL);
        if is_due && !watch.has_news {
            watch.is_asleep = true;
            drop(watch);
            self.poll(Mood::Idle)?;
            return Ok(self.watch.borrow().has_news);
        }
        watch.is_asleep &= !is_due;
        Ok(watch.has_news)
    }

    /// It moves once more a little later, since a commit shows just before its firings count as settled.
    fn outside_version(&self) -> Result<i64> {
        if self.watch.borrow().is_older_than(STALE_AFTER) {
            self.poll(Mood::Busy)?;
        }
        Ok(stable_hash(self.watch.borrow().snapshots.concat().as_bytes()) as i64)
    }

    fn look_ahead(&mut self, now: Micros) -> Result<()> {
        self.transaction.looks_ahead = now > Micros::MIN && self.first_due()?.is_some_and(|due| due <= now);
        Ok(())
    }

    fn expect_batches(&mut self) -> Result<()> {
        Ok(())
    }

    fn expect_streaming(&self) -> Result<()> {
        Ok(())
    }

    fn patience(&self) -> Duration {
        self.link().settings.busy_timeout
    }

    fn set_patience(&mut self, patience: Duration) {
        self.link.get_mut().settings.busy_timeout = patience;
    }

    /// A long search keeps nobody waiting here.
    fn allow(&mut self, _: Effort) {}

    fn should_yield(&mut self) -> bool {
        self.is_concurrent() && self.contention.is_full(self.journal.appended)
    }

    fn give_way(&mut self) {
        self.transaction.is_steady = true;
    }
}
