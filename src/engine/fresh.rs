//! Fresh values: in neither the database nor the marking, and, if the engine makes them, never made twice.

use super::Machine;
use crate::error::{Error, Result};
use crate::model::{Model, Type};
use crate::plan::{self, conditions};
use crate::store::{PlanId, Store};
use crate::value::{Base, Val};

/// Above this, counting on from a number might overflow. Such a number is a sentinel, not a key.
const HIGHEST: i64 = 1 << 52;

/// For each type: the plan that finds a value in the snapshot, and whether its counter is past the tables' keys.
#[derive(Default)]
pub(super) struct Probes(Vec<(Option<PlanId>, bool)>);

impl Probes {
    pub fn new(model: &Model) -> Self {
        Self(vec![(None, false); model.types.len()])
    }

    pub fn forget(&mut self) {
        self.0.iter_mut().for_each(|probe| probe.1 = false);
    }
}

impl<S: Store> Machine<S> {
    pub fn in_snapshot(&mut self, ty: Type, value: &Val) -> Result<bool> {
        let plan = match self.fresh.0[ty.id].0 {
            Some(plan) => plan,
            None => {
                let plan = plan::plan(&self.model.relations, &conditions::in_snapshot(&self.model, ty), &[0], None)?;
                *self.fresh.0[ty.id].0.insert(self.store.prepare(plan)?)
            }
        };
        Ok(self.store.select(plan, std::slice::from_ref(value), 1, &mut Vec::new())? > 0)
    }

    /// Gives a value to each fresh variable of `record` that has none.
    pub fn make_fresh(&mut self, model: &Model) -> Result<()> {
        let transition = &model.transitions[self.record.transition];
        for var in transition.fresh.clone() {
            while self.record.binding[var].is_null() {
                let value = self.next_fresh(model, transition.vars[var].ty)?;
                let taken = |other: usize| {
                    transition.vars[other].ty == transition.vars[var].ty && self.record.binding[other] == value
                };
                if !transition.fresh.clone().any(taken) {
                    self.record.binding[var] = value;
                }
            }
        }
        Ok(())
    }

    /// Keeps the engine from making a value that a replayed firing once got from it.
    pub fn note_fresh(&mut self, ty: Type, value: &Val) -> Result<()> {
        let last = self.store.last_fresh(ty)?;
        if let Some(number) =
            self.model.types[ty.id].number_of(value).filter(|&number| number > last && number < HIGHEST)
        {
            self.store.set_last_fresh(ty, number);
        }
        Ok(())
    }

    fn next_fresh(&mut self, model: &Model, ty: Type) -> Result<Val> {
        let mut taken = self.store.last_fresh(ty)?;
        // A gap among the keys may be a deleted row's, which others still remember.
        if ty.base == Base::Int && !std::mem::replace(&mut self.fresh.0[ty.id].1, true) {
            for (rel, table) in
                model.tables().filter(|(_, table)| matches!(table.primary_key[..], [at] if table.columns[at].ty == ty))
            {
                taken = taken
                    .max(self.store.greatest(rel, table.primary_key[0])?.filter(|&key| key < HIGHEST).unwrap_or(0));
            }
        }
        // Past a run of taken numbers in doubling steps, and back to its end in halving ones.
        let own = &model.types[ty.id];
        let mut step = 1;
        let mut free = loop {
            let next = taken.checked_add(step).filter(|&next| next < 2 * HIGHEST);
            let next =
                next.ok_or_else(|| Error::binding(format!("no fresh value of the type {} is left", own.name)))?;
            if !self.in_snapshot(ty, &own.made(next))? {
                break next;
            }
            (taken, step) = (next, step * 2);
        };
        while free - taken > 1 {
            let middle = taken + (free - taken) / 2;
            if self.in_snapshot(ty, &own.made(middle))? { taken = middle } else { free = middle }
        }
        self.store.set_last_fresh(ty, free);
        Ok(own.made(free))
    }
}
