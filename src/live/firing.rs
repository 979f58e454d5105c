//! Fires one binding inside the session's transaction, and fires what callers ask for.

use super::Session;
use super::transaction::Outcome;
use crate::engine::request::{Ambiguity, Given, Request};
use crate::engine::{Attempt, Delays};
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Binding, Entry, Firing};

/// A request to fire, as a caller words it.
#[derive(Clone, Debug, Default)]
pub(crate) struct FireRequest {
    pub transition: String,
    pub values: Vec<(String, Given)>,
    pub ambiguity: Ambiguity,
    pub key: Option<String>,
}

/// Whether the transaction is of no more use after it.
pub(super) fn is_fatal(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Storage | ErrorKind::Busy)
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
    pub(super) fn record(&mut self, firing: &Firing) -> Result<i64> {
        let (model, db) = (&self.machine.model, &mut self.machine.store);
        let (seq, name) =
            (db.append(firing).map_err(Error::half_done)?, &model.transitions[firing.binding.transition].name);
        if self.has_errors.map_or_else(|| db.set_asides().map(|all| *self.has_errors.insert(!all.is_empty())), Ok)? {
            db.clear_set_aside(name, &firing.binding.named_inputs(model)).map_err(Error::half_done)?;
        }
        tracing::debug!(seq, transition = name, binding = ?firing.binding.values, violation = ?firing.violation, "fired");
        self.observe(&firing.changes, !firing.changed_nothing());
        Ok(seq)
    }

    pub fn fire(&mut self, request: &FireRequest) -> Result<Entry> {
        self.write_until_done(|session| session.try_fire(request))
    }

    /// They share commits where they can. No result is known before its commit, not even a refusal, which may rest on
    /// an earlier one's firing.
    pub fn fire_all(&mut self, requests: &[FireRequest]) -> Vec<Result<Entry>> {
        let mut results = Vec::new();
        while let rest @ [_, ..] = &requests[results.len()..] {
            match self.write(|session| session.fire_some(rest)) {
                Ok(some) => results.extend(some),
                Err(error) => results.extend(rest.iter().map(|_| Err(Error::new(error.kind(), error.to_string())))),
            }
        }
        results
    }

    fn fire_some(&mut self, requests: &[FireRequest]) -> Result<Vec<Result<Entry>>> {
        let mut results = Vec::new();
        for request in requests {
            results.push(match self.try_fire(request) {
                Ok(Outcome::TryAgain) => break,
                Ok(Outcome::Done(entry)) => Ok(entry),
                Err(error) if is_fatal(&error) => return Err(error),
                Err(refusal) => Err(refusal),
            });
        }
        Ok(results)
    }

    /// Inside the caller's transaction.
    pub fn try_fire(&mut self, words: &FireRequest) -> Result<Outcome<Entry>> {
        let model = self.model();
        let request = Request::new(&model, &words.transition, &words.values)?;
        let keyed = words.key.as_ref().map(|key| (key, request.canonical(&model, words.ambiguity)));
        if let Some((key, this_request)) = &keyed
            && let Some((first_request, entry)) = self.db().keyed(key)?
        {
            let misused = || Error::usage(format!("the key `{key}` was used for another request: {first_request}"));
            return if first_request == *this_request {
                Ok(Outcome::Done(entry))
            } else {
                Err(misused().at_field("key"))
            };
        }
        let mut binding = self.machine.resolve(&request, words.ambiguity)?;
        self.machine.make_fresh(&mut binding)?;
        let fired = self.fire_binding(&binding).map_err(|error| error.context(&words.transition))?;
        let Outcome::Done(firing) = fired else { return Ok(Outcome::TryAgain) };
        let entry = firing.entry(&model, self.record(&firing)?);
        if let Some((key, request)) = keyed {
            self.machine.store.remember_key(key, &request, &entry).map_err(Error::half_done)?;
        }
        Ok(Outcome::Done(entry))
    }
}
