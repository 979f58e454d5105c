//! Fires one binding inside the session's transaction.

use super::Session;
use super::transaction::Outcome;
use crate::engine::{Attempt, Delays};
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Binding, Firing};

/// Whether the transaction is of no more use after it.
pub(super) fn is_fatal(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Storage | ErrorKind::Busy)
}

/// When a firing's `seq` is needed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Numbering {
    AtOnce,
    /// Until then it is a [stand-in](crate::store::Journal::append_later).
    AfterCommit,
}

impl Session {
    /// An action that may end the transaction gets one with nothing to lose. If it does end it, the lock is free for a
    /// moment, and the outcome stands only if nobody wrote in that time.
    pub(super) fn attempt(&mut self, binding: &Binding, delays: Delays<'_>) -> Result<Outcome<Attempt>> {
        if self.fragile[binding.transition] && self.db().has_writes() {
            return Ok(Outcome::TryAgain);
        }
        let attempt = self.machine.attempt(binding, delays);
        if self.db().is_open() || attempt.as_ref().is_err_and(is_fatal) || self.resume()? {
            return attempt.map(Outcome::Done);
        }
        attempt.map_or(Ok(()), |attempt| self.machine.withdraw(attempt).map(drop))?;
        Ok(Outcome::TryAgain)
    }

    /// The firing is still to be recorded.
    pub(super) fn fire_binding(&mut self, binding: &Binding) -> Result<Outcome<Box<Firing>>> {
        if !self.fragile[binding.transition] {
            return self.machine.fire(binding).map(Outcome::Done);
        }
        let Outcome::Done(attempt) = self.attempt(binding, Delays::Drawn)? else { return Ok(Outcome::TryAgain) };
        self.machine.keep(attempt).map(Outcome::Done)
    }

    /// Journals a firing, and gives its `seq`.
    pub(super) fn record(&mut self, firing: &Firing, numbering: Numbering) -> Result<i64> {
        self.company.note_fired(firing);
        let store = &mut self.machine.store;
        let seq = if numbering == Numbering::AtOnce { store.append(firing) } else { store.append_later(firing) }
            .map_err(Error::half_done)?;
        self.end_hold(firing).map_err(Error::half_done)?;
        let Binding { transition, values } = &firing.binding;
        tracing::debug!(seq, transition = self.machine.model.transitions[*transition].name, binding = ?values, violation = ?firing.violation, "fired");
        self.worker.scheduler.observe(firing);
        self.worker.disturb();
        if self.has_place_triggers {
            // They may have used values that a fresh variable would get next.
            self.machine.forget();
        }
        Ok(seq)
    }
}
