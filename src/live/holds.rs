//! The stored record of the bindings that `run` passes over: those that are parked, and those that are set aside.
//!
//! A row counts only while its binding is enabled. Readers test that, so a row may be deleted late.

use super::Session;
use super::worker::Hold;
use crate::error::{Error, Result};
use crate::model::Variable;
use crate::store::{Binding, Firing, Parked, SetAside, outcome};
use crate::time;
use crate::value::{Named, Val};

/// The lapsed holds that one transaction deletes.
const MOST_DELETED: usize = 256;

impl Session {
    /// The bindings that are set aside, and still enabled.
    pub(super) fn set_asides(&mut self) -> Result<Vec<SetAside>> {
        let mut all = self.db().set_asides()?;
        all.retain(|aside| self.stands(&aside.transition, &aside.binding));
        Ok(all)
    }

    /// The first of the wanted bindings that are parked, and still enabled.
    pub(super) fn parked(&mut self, is_wanted: impl Fn(&Parked) -> bool, limit: usize) -> Result<Vec<Parked>> {
        let wanted = self.db().all_parked()?.into_iter().filter(is_wanted);
        Ok(wanted.filter(|parked| self.stands(&parked.transition, &parked.binding)).take(limit).collect())
    }

    fn stands(&mut self, transition: &str, binding: &Named) -> bool {
        let model = self.model();
        let Ok(id) = model.transition_named(transition) else { return false };
        // JSON has no BLOB, so one matches any value.
        let is_blob = |value: &Val| value.as_str().is_some_and(|text| text.starts_with("x'"));
        let typed = |Variable { name, ty }: &Variable| {
            let value = binding.get(name).filter(|value| !is_blob(value))?;
            Some(value.to_base(ty.base).unwrap_or_else(|_| value.clone()))
        };
        let given: Vec<_> = model.transitions[id].vars.iter().map(typed).collect();
        // One without values stands for the search itself, which must be run to its end.
        if binding.0.len() < model.transitions[id].input_count() {
            return self.machine.bindings(id, &given, usize::MAX).is_err();
        }
        self.machine.bindings(id, &given, 1).map_or(true, |found| !found.is_empty())
    }

    /// What the database says of the binding's last firing, if that changed nothing.
    #[inline]
    pub(super) fn parking_of(&mut self, binding: &Binding) -> Result<Option<Parked>> {
        let (model, db) = (&self.machine.model, &mut self.machine.store);
        if !db.may_hold(binding)? {
            return Ok(None);
        }
        db.parked(&model.transitions[binding.transition].name, &binding.named_inputs(model))
    }

    /// For each journalled firing.
    #[inline]
    pub(super) fn end_hold(&mut self, firing: &Firing) -> Result<()> {
        if self.machine.store.may_hold(&firing.binding)? {
            self.delete_hold(&Hold::of(&self.model(), &firing.binding))
        } else {
            Ok(())
        }
    }

    fn delete_hold(&mut self, hold: &Hold) -> Result<()> {
        self.worker.reported.remove(hold);
        self.machine.store.end_hold(&hold.transition, &hold.binding)
    }

    /// Records that a journalled firing changed nothing, unless `run` never fires its transition.
    pub(super) fn park(&mut self, firing: &Firing, seq: i64) -> Result<()> {
        let (model, db) = (&self.machine.model, &mut self.machine.store);
        let transition = &model.transitions[firing.binding.transition];
        if !transition.is_automatic() {
            return Ok(());
        }
        db.park(&Parked {
            transition: transition.name.clone(),
            binding: firing.binding.named_inputs(model),
            seq,
            at: time::iso(firing.at),
            outcome: outcome(firing.committed()),
            violation: firing.violation.clone(),
        })
        .map_err(Error::half_done)
    }

    /// Gives the record, unless the caller has had the same before.
    pub(super) fn set_aside(&mut self, hold: Hold, error: &Error) -> Result<Option<SetAside>> {
        let Hold { transition, binding } = hold.clone();
        let aside = SetAside { transition, binding, message: error.to_string(), at: time::iso(self.machine.world.now) };
        self.machine.store.set_aside(&aside)?;
        Ok((self.worker.reported.insert(hold, aside.message.clone()).as_ref() != Some(&aside.message)).then_some(aside))
    }

    /// Finds the stored holds that count no more. It may search, so it is done without the lock.
    pub(super) fn audit_holds(&mut self) -> Result<()> {
        let parked =
            self.db().all_parked()?.into_iter().map(|Parked { transition, binding, .. }| Hold { transition, binding });
        let asides = self
            .db()
            .set_asides()?
            .into_iter()
            .map(|SetAside { transition, binding, .. }| Hold { transition, binding });
        let (standing, lapsed): (Vec<Hold>, _) =
            parked.chain(asides).partition(|hold| self.stands(&hold.transition, &hold.binding));
        // Nothing else tells when a failed search is cured.
        self.worker.is_audit_due = standing.iter().any(|hold| hold.is_search(&self.machine.model));
        self.worker.lapsed = lapsed;
        Ok(())
    }

    pub(super) fn has_lapsed_holds(&self) -> bool {
        !self.worker.lapsed.is_empty() || !self.worker.scheduler.lapsed.is_empty()
    }

    pub(super) fn delete_lapsed_holds(&mut self) -> Result<()> {
        for _ in 0..MOST_DELETED {
            let named = |binding: Binding| Hold::of(&self.machine.model, &binding);
            let Some(hold) = self.worker.lapsed.pop().or_else(|| self.worker.scheduler.lapsed.pop().map(named)) else {
                break;
            };
            if hold.is_search(&self.machine.model) || !self.stands(&hold.transition, &hold.binding) {
                self.delete_hold(&hold)?;
            }
        }
        Ok(())
    }
}
