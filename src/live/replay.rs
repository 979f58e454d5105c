//! Fires a recorded trace again, at its own times.

use std::sync::Arc;

use super::Session;
use super::run::Summary;
use crate::engine::request::{Given, Request};
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Entry, outcome};
use crate::time::{self, Micros};

const BATCH: usize = 1000;

impl Session {
    /// Stops at the first line that cannot be fired or has another outcome. The lines before it stay.
    pub fn replay(&mut self, mut lines: impl Iterator<Item = Result<(usize, Entry)>>) -> Result<Summary> {
        let mut summary = Summary::default();
        // No token is released but at a line's own time.
        let wall = std::mem::replace(&mut self.clock, Arc::new(|| Micros::MIN));
        let mut result = Ok(None);
        let mut more = true;
        while more && matches!(result, Ok(None)) {
            result = self.write(|session| {
                more = false;
                for (count, line) in lines.by_ref().take(BATCH).enumerate() {
                    more = count + 1 == BATCH;
                    match line.and_then(|(number, entry)| {
                        session.replay_one(&entry, wall()).map_err(|error| error.context(format!("line {number}")))
                    }) {
                        Ok(committed) => summary.count(committed),
                        Err(error) if error.kind() == ErrorKind::Storage => return Err(error),
                        Err(error) => return Ok(Some(error)),
                    }
                }
                Ok(None)
            });
        }
        self.clock = wall;
        match result? {
            Some(error) => {
                Err(error.context(format!("stopped after {}", crate::value::counted(summary.firings, "firing"))))
            }
            None => Ok(summary),
        }
    }

    fn replay_one(&mut self, entry: &Entry, wall: Micros) -> Result<bool> {
        let model = self.model();
        let recorded = (!entry.at.is_empty())
            .then(|| time::parse_instant(&entry.at).ok_or_else(|| Error::usage("`at` is not a time")))
            .transpose()?;
        // A counterexample has no times, and takes every token for available.
        self.machine.world.now = recorded.unwrap_or(time::LATEST);
        self.machine.release()?;
        self.dirty |= self.machine.changes.len() > 0;
        self.machine.world.now = recorded.unwrap_or(wall);
        let request = Request::new(&model, &entry.transition, &Given::values(&entry.binding))?;
        self.machine.resolve(&request, false)?;
        self.machine.attempt(&model, Some(&[]))?;
        self.machine.withdraw()?;
        let record = self.machine.record.clone();
        if record.violation.is_none() != entry.committed() {
            let cause =
                record.violation.as_ref().map(|violation| format!(", violating {violation}")).unwrap_or_default();
            let now = outcome(!entry.committed());
            return Err(Error::refused(format!(
                "the outcome differs: `{}` was a {}, and is now a {now}{cause}",
                entry.transition, entry.outcome
            )));
        }
        let transition = &model.transitions[record.transition];
        transition
            .fresh
            .iter()
            .try_for_each(|var| self.machine.note_fresh(transition.vars[var].ty, &record.binding[var]))?;
        let delays: Vec<Micros> = entry.delays.iter().copied().map(time::from_seconds).collect();
        let changed = self.machine.fire(&model, Some(&delays), false)?;
        self.record(&model, changed).map_err(Error::half_done)?;
        Ok(entry.committed())
    }
}
