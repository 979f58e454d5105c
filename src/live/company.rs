//! Firing while other workers do, in a database that lets them.
//!
//! A binding is chosen without any lock, from what may be a little out of date. It is then *secured*: its locks are taken,
//! and what they protect is tested again. If the transaction still meets a conflict, the scheduler is told that its
//! changes are undone, and the work starts over.

use std::time::{Duration, Instant};

use super::Session;
use super::worker::{Company, Hold};
use crate::error::{Error, Result};
use crate::plan::locks::{Locking, Locks, Reservation};
use crate::store::{Binding, Recall};
use crate::syntax::vendor::Vendor;
use crate::time::Micros;
use crate::value::{Base, Val};

/// How long a watcher with nothing to do leaves the others' bindings to them.
const GRACE: Duration = Duration::from_millis(50);

impl Session {
    /// Lets a choice rest on what the store remembers.
    #[inline]
    pub(super) fn recalling<T>(&mut self, choose: impl FnOnce(&mut Self) -> T) -> T {
        self.machine.store.recall(Recall::Allowed);
        let chosen = choose(self);
        self.machine.store.recall(Recall::Never);
        chosen
    }

    /// Whether the binding is enabled, and stays so until the commit. If not, the caller ends the transaction.
    #[inline]
    pub(super) fn secure(&mut self, binding: &Binding) -> Result<bool> {
        if !self.company.is_present {
            return Ok(true);
        }
        let (model, id) = (self.model(), binding.transition);
        let locking = self.company.locking.get_or_insert_with(|| Locking::new(&model));
        self.machine.store.reserve(&locking.reservation(&model, id, &binding.values))?;
        self.machine.forget();
        self.machine.set_time((self.clock)());
        let is_enabled = self.still_admits(binding)? && self.is_still_fresh(binding)? && !self.is_preempted(binding)?;
        if !is_enabled {
            self.machine.store.skipped_news();
        }
        Ok(is_enabled)
    }

    /// A token that is consumed needs no test: taking it fails if it is gone.
    fn still_admits(&mut self, binding: &Binding) -> Result<bool> {
        let (model, is_careful) = (self.model(), self.db().is_careful());
        let transition = &model.transitions[binding.transition];
        if !is_careful && transition.inhibitors.is_empty() && transition.inputs.iter().all(|arc| arc.consumes) {
            return Ok(true);
        }
        for arc in transition.inputs.iter().filter(|arc| model.is_control(arc.rel) && (is_careful || !arc.consumes)) {
            self.machine.store.doubt_token(arc.rel, &arc.tuple(&binding.values));
        }
        let admits = self.recalling(|session| session.machine.admits(binding.transition, binding.inputs(&model)))?;
        // A token that has just been seen may have come due just now. A view was judged at the time that was set.
        if transition.inputs.iter().all(|arc| !model.reads_clock(arc.place))
            && transition.inhibitors.iter().all(|arc| !model.reads_clock(arc.place))
        {
            self.machine.set_time((self.clock)());
        }
        Ok(admits)
    }

    fn is_still_fresh(&mut self, binding: &Binding) -> Result<bool> {
        let model = self.model();
        let transition = &model.transitions[binding.transition];
        for var in transition.fresh.iter().filter(|&var| !matches!(transition.vars[var].ty.base, Base::Uuid(_))) {
            if self.machine.in_snapshot(transition.vars[var].ty, &binding.values[var])? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A token counts from when it is due, whether or not a worker has released it.
    fn is_preempted(&mut self, binding: &Binding) -> Result<bool> {
        let priority = self.machine.model.transitions[binding.transition].priority;
        if !self.machine.has_preemptors(priority) {
            return Ok(false);
        }
        self.machine.store.look_ahead(self.machine.world.now)?;
        let preemptor = self.machine.preemptor(priority);
        self.machine.store.look_ahead(Micros::MIN)?;
        Ok(preemptor?.is_some())
    }

    /// So that of two requests with one key, the second sees what the first has got.
    pub(super) fn reserve_key(&mut self, key: &str) -> Result<()> {
        let reservation = Reservation { locks: Locks::on_value("key", &Val::text(key)), ..Reservation::default() };
        if self.company.is_present { self.machine.store.reserve(&reservation) } else { Ok(()) }
    }

    /// Else it would fail only at the commit, and take other callers' firings along.
    pub(super) fn check_storable<'a>(&self, mut texts: impl Iterator<Item = (String, &'a str)>) -> Result<()> {
        match texts.find(|(_, text)| self.db().vendor() == Vendor::Postgres && text.contains('\0')) {
            Some((field, _)) => {
                Err(Error::usage(format!("`{field}` has a NUL character, which PostgreSQL cannot keep"))
                    .at_field(field))
            }
            None => Ok(()),
        }
    }

    /// After a shared transaction has failed.
    pub(super) fn take_back(&mut self) {
        let Company { undoing, passed_over, has_touched_holds, is_present: true, .. } = &self.company else { return };
        self.worker.hear(undoing);
        for binding in passed_over {
            self.worker.scheduler.wake(&self.machine.model, binding);
            self.worker.reported.remove(&Hold::of(&self.machine.model, binding));
        }
        if *has_touched_holds {
            self.worker.doubt_all();
        }
        self.worker.scheduler.give_way();
    }

    /// With nothing of its own left. Says whether it now has the others' bindings to look at.
    pub(super) fn take_over(&mut self, is_watching: bool) -> bool {
        if !self.worker.scheduler.has_leftovers() {
            self.worker.scheduler.give_way();
            self.company.take_over_at = None;
            return false;
        }
        let is_due =
            !is_watching || *self.company.take_over_at.get_or_insert_with(|| Instant::now() + GRACE) <= Instant::now();
        if is_due {
            self.worker.scheduler.take_over(&mut self.machine);
        }
        is_due
    }

    pub(super) fn is_take_over_due(&self) -> bool {
        self.company.take_over_at.is_some_and(|due| due <= Instant::now())
    }
}
