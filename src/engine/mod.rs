//! Enablement and firing, written once over a store.

mod agenda;
mod bindings;
pub(crate) mod constraints;
mod fresh;
mod pool;
pub(crate) mod request;
mod rule;
pub(crate) mod scheduler;
pub(crate) mod why;

use std::sync::Arc;

pub(crate) use agenda::plans as agenda_plans;
pub(crate) use bindings::{Matcher, each_choice};
pub(crate) use rule::bad_value;

use crate::model::Model;
use crate::model::eval::World;
use crate::store::{Changes, Record, Store};
use crate::value::Val;

/// A net and a snapshot of it.
pub(crate) struct Machine<S> {
    pub model: Arc<Model>,
    pub store: S,
    pub world: World,
    /// The firing that is about to happen, or has just happened.
    pub record: Record,
    /// What it changed: rows first, then tokens. A token that is not yet due is no change here.
    pub changes: Changes,
    /// The values of its output inscriptions, one after another.
    pub produced: Vec<Val>,
    checks: constraints::Checks,
    searches: bindings::Searches,
    fresh: fresh::Probes,
    arguments: Vec<Val>,
    instance: Vec<Val>,
}

impl<S: Store> Machine<S> {
    pub fn new(model: Arc<Model>, store: S, world: World) -> Self {
        let mut machine = Self {
            model: model.clone(),
            store,
            world,
            record: Record::default(),
            changes: Changes::default(),
            produced: Vec::new(),
            checks: constraints::Checks::default(),
            searches: bindings::Searches::default(),
            fresh: fresh::Probes::default(),
            arguments: Vec::new(),
            instance: Vec::new(),
        };
        machine.replace_model(model);
        machine
    }

    /// Drops every plan. The store must have dropped them too.
    pub fn replace_model(&mut self, model: Arc<Model>) {
        self.checks = constraints::Checks::new(&model);
        self.searches = bindings::Searches::new(&model);
        self.fresh = fresh::Probes::new(&model);
        self.model = model;
    }

    /// To be called when someone else has changed the snapshot.
    pub fn forget(&mut self) {
        self.checks.forget();
        self.fresh.forget();
    }
}
