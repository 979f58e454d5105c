//! Enablement (Definition "Transition enablement"): a transition's bindings, with and without priorities.

use super::Machine;
use super::misfits::Asker;
use super::rule::bad_value;
use crate::model::TransitionId;
use crate::store::{Halt, Store};
use crate::value::{Row, Val};

impl<S: Store + ?Sized> Machine<S> {
    /// The values of its input variables, priorities aside. `given` has a slot for each variable, or is empty.
    pub fn bindings(&mut self, id: TransitionId, given: &[Option<Val>], limit: usize) -> Result<Vec<Row>, Halt> {
        let (model, transition, store) = (&*self.model, &self.model.transitions[id], &mut *self.store);
        let search = self.searches.of(model, id);
        // An empty factor ends the search before the product is tried.
        for factor in &mut search.factors {
            if factor.search(model, transition, store, given, 1)?.is_empty() {
                return Ok(Vec::new());
            }
        }
        search.whole.search(model, transition, store, given, limit)
    }

    /// Whether these values of all its input variables enable it, priorities aside.
    pub fn admits(&mut self, id: TransitionId, inputs: &[Val]) -> Result<bool, Halt> {
        let model = &*self.model;
        self.searches.of(model, id).whole.admits(model, &model.transitions[id], &mut *self.store, inputs)
    }

    pub fn has_preemptors(&self, floor: i64) -> bool {
        self.searches.by_priority.first().is_some_and(|&id| self.model.transitions[id].priority > floor)
    }

    /// An enabled transition of the highest priority above `floor`.
    pub fn preemptor(&mut self, floor: i64) -> Result<Option<TransitionId>, Halt> {
        for position in 0..self.searches.by_priority.len() {
            let id = self.searches.by_priority[position];
            if self.model.transitions[id].priority <= floor {
                break;
            } else if !self.bindings(id, &[], 1)?.is_empty() {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// The bindings that may fire now.
    pub fn enabled(&mut self, id: TransitionId, given: &[Option<Val>], limit: usize) -> Result<Vec<Row>, Halt> {
        let found = self.bindings(id, given, limit)?;
        let is_preempted = !found.is_empty() && self.preemptor(self.model.transitions[id].priority)?.is_some();
        Ok(if is_preempted { Vec::new() } else { found })
    }

    /// It is an error if one of a transition's bindings has a cell of the wrong type, or rests on one.
    pub fn check_types(&mut self, id: TransitionId, bindings: &[Row]) -> crate::error::Result<()> {
        let mut cells = bindings.iter().flat_map(|row| self.model.transitions[id].vars.iter().zip(row));
        let misfit = cells.find(|(variable, value)| !value.fits(variable.ty.base));
        if let Some((variable, value)) = misfit {
            return Err(bad_value(&mut *self.store, &variable.name, variable.ty, value));
        }
        let Some(suspects) = self.misfits.suspects(&mut *self.store)? else { return Ok(()) };
        let asker = &mut Asker { model: &self.model, store: &mut *self.store, suspects };
        bindings.iter().try_for_each(|inputs| self.misfits.check_condition(asker, id, inputs))
    }
}
