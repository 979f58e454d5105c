//! Locks, and how a worker behaves once it has met others.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Postgres;
use super::call::{Call, Param};
use super::clock::SERVER_TIME;
use super::link::Failure;
use crate::error::Result;
use crate::model::RelId;
use crate::plan::locks::{Mode, Reservation};
use crate::sql::name_of;
use crate::store::{Intent, Recall, Share, Sharing, Transactions};
use crate::value::{Base, Val};

/// The server's table of locks has room for some 6,400, which the application needs too.
const MOST_LOCKS: usize = 200;

/// With more than 64 subtransactions that write, every other session's snapshots get slow.
const MOST_GUARDS: usize = 60;

/// After a statement was refused that had no guard, so many firings take nothing for granted.
const WARY_FOR: usize = 1000;

const WAIT: &str = "SELECT CASE WHEN is_exclusive THEN pg_advisory_xact_lock(key) ELSE pg_advisory_xact_lock_shared(key) END \
                    FROM unnest($1, $2) AS wanted (key, is_exclusive)";

const TRY: &str = "SELECT dbnet_expect(bool_and(CASE WHEN is_exclusive THEN pg_try_advisory_xact_lock(key) \
                   ELSE pg_try_advisory_xact_lock_shared(key) END), 'another firing holds a lock') \
                   FROM unnest($1, $2) AS wanted (key, is_exclusive)";

pub(super) struct Contention {
    /// Those of this transaction.
    held: BTreeMap<u64, Mode>,
    pub guards: usize,
    is_alone: bool,
    pub recall: Recall,
    /// The transactions that have failed in a row.
    failures: u32,
    may_try_again: bool,
    /// The most firings in a transaction. A conflict loses them all, so that halves it.
    stride: usize,
    wary_for: usize,
}

impl Default for Contention {
    fn default() -> Self {
        Self {
            held: BTreeMap::new(),
            guards: 0,
            is_alone: false,
            recall: Recall::Never,
            failures: 0,
            may_try_again: false,
            stride: usize::MAX,
            wary_for: 0,
        }
    }
}

impl Contention {
    pub fn begin(&mut self) {
        self.held.clear();
        (self.guards, self.is_alone, self.may_try_again) = (0, false, false);
    }

    pub fn is_first_try(&self) -> bool {
        self.failures == 0
    }

    pub fn is_wary(&self) -> bool {
        self.wary_for > 0
    }

    fn is_careful(&self) -> bool {
        self.failures >= 2
    }

    pub fn is_full(&self, firings: usize) -> bool {
        firings >= self.stride
            || self.is_careful()
            || self.is_alone
            || self.guards >= MOST_GUARDS
            || self.held.len() >= MOST_LOCKS
    }

    pub fn note_success(&mut self, firings: usize) {
        if firings >= self.stride {
            self.stride = self.stride.saturating_add(self.stride / 4 + 1);
        }
        (self.failures, self.wary_for) = (0, self.wary_for.saturating_sub(firings));
    }

    pub fn note_failure(&mut self, failure: &Failure, firings: usize) {
        self.may_try_again = match failure {
            Failure::Conflict => {
                self.stride = self.stride.min(firings / 2).max(1);
                true
            }
            // If it happens again with all guards up, it is an error.
            Failure::Surprise => std::mem::replace(&mut self.wary_for, WARY_FOR) == 0 || self.is_first_try(),
            Failure::Lost => true,
            Failure::Final => false,
        };
        self.failures = if self.may_try_again { self.failures + 1 } else { 0 };
    }
}

impl Postgres {
    /// Whether a failure would be followed by another try, which takes nothing for granted.
    pub(super) fn may_venture(&self) -> bool {
        self.is_concurrent() && self.transaction.intent.get() == Some(Intent::Share) && !self.contention.is_wary()
    }
}

impl Sharing for Postgres {
    fn is_concurrent(&self) -> bool {
        !self.link().is_scratch
    }

    fn exclude_others(&self) -> Result<()> {
        if self.is_concurrent() && self.transaction.intent.get() == Some(Intent::Share) {
            self.transaction.intent.set(Some(Intent::Write));
            self.transaction.is_as_polled.set(false);
            self.link().minds_outdated = false;
            self.between_transactions(|_| Ok(()))?;
        }
        Ok(())
    }

    /// The server takes a second to notice a deadlock. So only a transaction that holds nothing waits for a lock.
    fn reserve(&mut self, Reservation { locks, rows, is_alone }: &Reservation) -> Result<()> {
        // The race test shows by this that it can fail.
        if cfg!(test) && std::env::var_os("DBNET_TEST_WITHOUT_LOCKS").is_some() {
            return Ok(());
        }
        let may_wait = self.is_careful() || (self.contention.held.is_empty() && !self.has_writes());
        let new: Vec<(u64, Mode)> = locks
            .0
            .iter()
            .filter(|(key, mode)| self.contention.held.get(key) < Some(mode))
            .map(|(key, mode)| (*key, *mode))
            .collect();
        let mut calls = Vec::new();
        if !new.is_empty() {
            let (keys, modes): (Vec<Val>, Vec<Val>) = new
                .iter()
                .map(|&(key, mode)| (Val::Int(self.lock_key(key)), Val::bool(mode == Mode::Exclusive)))
                .unzip();
            calls.push(
                Call::new(if may_wait { WAIT } else { TRY })
                    .with(Param::list(Base::Int, &keys))
                    .with(Param::list(Base::Bool, &modes)),
            );
        }
        for (rel, columns, values) in rows {
            let table = &self.model.relations[*rel];
            let sql = format!(
                "SELECT FROM {} WHERE {} FOR NO KEY UPDATE",
                name_of(table),
                self.writes(table).matching(columns)
            );
            calls.push(Call::new(sql).with_all(
                columns.iter().zip(values).map(|(&column, value)| Param::new(table.columns[column].ty.base, value)),
            ));
        }
        self.contention.held.extend(new);
        calls.into_iter().try_for_each(|call| self.link().outbox().map(|outbox| outbox.push(call)))?;
        if *is_alone {
            self.clock.hear(self.row(Call::new(format!("SELECT {SERVER_TIME}")))?.int(0));
            (self.contention.is_alone, self.watch.get_mut().next_due) = (true, None);
        }
        Ok(())
    }

    fn may_try_again(&self) -> bool {
        self.is_concurrent() && self.contention.may_try_again
    }

    fn is_careful(&self) -> bool {
        self.contention.is_careful()
    }

    fn is_cut_off(&self) -> bool {
        !self.link().is_connected()
    }

    fn recall(&mut self, recall: Recall) {
        self.contention.recall = recall;
    }

    fn doubt_token(&mut self, place: RelId, token: &[Val]) {
        self.places[place].iter_mut().for_each(|place| place.doubt(token));
    }

    fn skipped_news(&mut self) -> bool {
        self.watch.get_mut().polled_at = None;
        self.transaction.has_skipped_news
    }

    fn share(&mut self) -> Share {
        let listener = &mut self.watch.get_mut().listener;
        listener.fires = true;
        listener.share
    }

    fn sleep(&mut self, time: Duration) {
        if self.is_cut_off() {
            std::thread::sleep(time);
        } else if self.watch.get_mut().is_asleep {
            self.watch.get_mut().is_notified |= self.link.get_mut().listen(time);
        }
    }

    fn round_trips(&self) -> u64 {
        self.link().round_trips()
    }
}
