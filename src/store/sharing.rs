//! What a database must offer for several workers to fire in it at once. The defaults are those of one that has a
//! single write lock.

use std::time::Duration;

use super::Entry;
use crate::error::Result;
use crate::model::RelId;
use crate::plan::locks::Reservation;
use crate::value::Val;

/// Whether a question about tokens may be answered from what the store has seen and heard.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Recall {
    /// That is enough to choose by. A token that is gone is found out when it is taken.
    Allowed,
    Never,
}

/// This worker's part of the bindings: those whose hash leaves this remainder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Share {
    pub rank: u64,
    pub workers: u64,
}

impl Share {
    pub const ALL: Self = Self { rank: 0, workers: 1 };
}

pub(crate) trait Sharing {
    fn is_concurrent(&self) -> bool {
        false
    }

    /// Turns a [shared](super::Intent::Share) transaction that has written nothing into one that keeps all others out.
    fn exclude_others(&self) -> Result<()> {
        Ok(())
    }

    /// It holds them from the next statement on, until the transaction ends.
    fn reserve(&mut self, _reservation: &Reservation) -> Result<()> {
        Ok(())
    }

    /// Whether the last transaction has surely left nothing behind, and is worth another try.
    fn may_try_again(&self) -> bool {
        false
    }

    /// After conflicts, a transaction takes one firing, and nothing for granted.
    fn is_careful(&self) -> bool {
        false
    }

    /// Whether the connection is lost, and could not be made again yet.
    fn is_cut_off(&self) -> bool {
        false
    }

    fn recall(&mut self, _recall: Recall) {}

    /// What it knows of such tokens may be out of date.
    fn doubt_token(&mut self, _place: RelId, _token: &[Val]) {}

    /// Whether this transaction began without asking what others have done. The next one then asks.
    fn skipped_news(&mut self) -> bool {
        false
    }

    /// Asking makes it one of those among whom the bindings are shared.
    fn share(&mut self) -> Share {
        Share::ALL
    }

    /// Between transactions. It may end early, if others have committed.
    fn sleep(&mut self, time: Duration) {
        std::thread::sleep(time);
    }

    /// How often it has waited for a server.
    fn round_trips(&self) -> u64 {
        0
    }
}

/// Takes over what another database remembers of a net. All is done inside the caller's transaction.
pub(crate) trait Intake {
    /// They keep their numbers.
    fn take_firings(&self, entries: &[Entry]) -> Result<()>;

    /// The next firing comes after `last`, and those up to `pruned` are gone.
    fn number_from(&self, last: i64, pruned: i64) -> Result<()>;

    fn take_key(&self, key: &str, request: &str, entry: &Entry) -> Result<()>;

    /// No fresh value of the type is made from this number, or a lower one.
    fn count_from(&self, type_name: &str, last: i64) -> Result<()>;
}
