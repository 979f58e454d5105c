//! `takes`: how long each binding has to stay enabled before its caller fires it.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::model::Term;
use crate::model::eval::World;
use crate::store::Binding;
use crate::time::{self, Micros};

/// When a caller is done, and a number that keeps equal times in the order in which they were drawn.
type Appointment = (Micros, u64);

/// The bindings here have only their inputs.
#[derive(Default)]
pub(super) struct Callers {
    appointments: foldhash::HashMap<Binding, Appointment>,
    /// Those that are not yet done.
    busy: BTreeMap<Appointment, Binding>,
    drawn: u64,
}

impl Callers {
    /// Whether the binding may fire now. Asking for the first time starts its clock.
    pub fn is_done(&mut self, binding: &Binding, takes: &Term, world: &mut World) -> Result<bool> {
        let (time, _) = match self.appointments.get(binding) {
            Some(&appointment) => appointment,
            None => {
                self.drawn += 1;
                let appointment = ((world.now + takes.delay(&binding.values, world)?).min(time::LATEST), self.drawn);
                self.appointments.insert(binding.clone(), appointment);
                self.busy.insert(appointment, binding.clone());
                appointment
            }
        };
        if time <= world.now {
            self.forget(binding);
        }
        Ok(time <= world.now)
    }

    /// It has fired, or is enabled no more.
    pub fn forget(&mut self, binding: &Binding) {
        self.appointments.remove(binding).map(|appointment| self.busy.remove(&appointment));
    }

    #[inline]
    pub fn next(&self) -> Option<Micros> {
        self.busy.keys().next().map(|&(time, _)| time)
    }

    /// Those that are done by now, each once.
    pub fn take_done(&mut self, now: Micros) -> impl Iterator<Item = Binding> {
        self.busy.extract_if(..=(now, u64::MAX), |_, _| true).map(|(_, binding)| binding)
    }
}
