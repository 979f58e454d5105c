//! Deletes old rows of the journal.

use super::transaction::atomically;
use crate::error::Result;
use crate::store::Database;
use crate::time::Micros;

/// Rows deleted in one transaction, so that other writers get their turn.
const STEP: i64 = 5000;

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
        Keep::Last(count) => Some(last - i64::from(count) + 1),
        Keep::From(seq) => Some(seq),
        Keep::Since(time) => db.first_seq_since(time)?,
    };
    let through = first_kept.map_or(last, |seq| seq.saturating_sub(1).min(last));
    let (mut seq, mut pruned) = (db.first_seq_since(0)?.unwrap_or(through), 0);
    loop {
        seq = through.min(seq.saturating_add(STEP));
        pruned += atomically(db, |db| {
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
