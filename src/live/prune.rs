//! Deletes old rows of the journal.

use super::Session;
use super::transaction::{Waiting, beside_firings};
use crate::error::Result;
use crate::store::{Database, Filter};
use crate::time::{Micros, SECOND};

/// Rows deleted in one transaction, so that other writers get their turn.
const STEP: i64 = 5000;
/// The same for a worker, which has firings to see to as well.
const WORKERS_STEP: usize = 1000;

/// Which firings stay.
pub(crate) enum Keep {
    Last(u32),
    From(i64),
    Since(Micros),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keys {
    Keep,
    Forget,
}

/// Says how many firings went.
pub(crate) fn prune(db: &mut dyn Database, keep: &Keep, keys: Keys) -> Result<usize> {
    db.stored()?.ok_or_else(crate::definition::no_net)?;
    let last = db.last_seq()?;
    let first_kept = match *keep {
        Keep::Last(count) => {
            // The numbers may have gaps.
            let mut first = None;
            db.entries(&Filter { last: Some(count), ..Filter::default() }, &mut |entry| {
                Ok(first.replace(entry.seq).is_some())
            })?;
            first
        }
        Keep::From(seq) => Some(seq),
        Keep::Since(time) => db.first_seq_since(time)?,
    };
    let through = first_kept.map_or(last, |seq| seq.saturating_sub(1).min(last));
    let (mut seq, mut pruned) = (db.first_seq_since(0)?.unwrap_or(through), 0);
    loop {
        seq = through.min(seq.saturating_add(STEP));
        pruned += beside_firings(db, |db| {
            if keys == Keys::Forget {
                db.prune_keys(seq)?;
            }
            db.prune(seq)
        })?;
        if seq == through {
            return Ok(pruned);
        }
        db.give_way();
    }
}

impl Session {
    pub(super) fn is_pruning_due(&self, now: Micros) -> bool {
        self.prune_at.is_some_and(|due| due <= now)
    }

    /// Deletes some of the firings that are older than `retain`, with their keys. It looks again after a tenth of that
    /// time or a minute, and at once if more are left.
    pub(super) fn prune_if_due(&mut self, retain: Micros, waiting: Waiting) -> Result<()> {
        let now = (self.clock)();
        if self.prune_at.is_some_and(|due| due > now) {
            return Ok(());
        }
        self.prune_at = Some(now + (retain / 10).clamp(SECOND / 10, 60 * SECOND));
        let (cutoff, mut old) = (crate::time::iso(now.saturating_sub(retain).max(0)), Vec::new());
        self.look(|session| {
            session.db().entries(&Filter::default(), &mut |entry| {
                old.extend((entry.at < cutoff).then_some(entry.seq));
                Ok(entry.at < cutoff && old.len() < WORKERS_STEP)
            })
        })?;
        let Some(&seq) = old.last() else { return Ok(()) };
        self.write_shared(waiting, |session| {
            session.machine.store.prune_keys(seq).and_then(|()| session.machine.store.prune(seq))
        })?;
        if old.len() == WORKERS_STEP {
            self.prune_at = Some(now);
        }
        Ok(())
    }
}
