//! A binding and a firing, in the engine's own terms.

use super::{Changes, Entry, Violation, outcome};
use crate::model::{Model, TransitionId};
use crate::time::{self, Micros};
use crate::value::{Named, Row, Val, nulls};

/// A transition, with a value for each of its variables: the inputs first, then the fresh and the external ones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Binding {
    pub transition: TransitionId,
    pub values: Row,
}

impl Binding {
    /// The variables after the given ones are `null`.
    #[inline(always)]
    pub fn new(model: &Model, transition: TransitionId, given: &[Val]) -> Self {
        let mut values = nulls(model.transitions[transition].vars.len());
        values[..given.len()].clone_from_slice(given);
        Self { transition, values }
    }

    /// The values that the input arcs bind.
    pub fn inputs(&self, model: &Model) -> &[Val] {
        &self.values[..model.transitions[self.transition].input_count()]
    }

    pub fn named_inputs(&self, model: &Model) -> Named {
        Named::new(model.transitions[self.transition].names(), self.inputs(model))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Firing {
    pub binding: Binding,
    pub at: Micros,
    /// The caller, if it has a name. The firing rule knows none.
    pub user: Option<String>,
    /// Why its action was rolled back.
    pub violation: Option<Violation>,
    /// One for each inscription of the flow that it took. Empty if no token waits.
    pub delays: Vec<Micros>,
    /// Rows first, then tokens. A token that is not yet due is no change here.
    pub changes: Changes,
    /// The delayed tokens that it has reset, and those that it has put where some reset arc may want them.
    pub delayed: Changes,
}

impl Firing {
    pub fn committed(&self) -> bool {
        self.violation.is_none()
    }

    /// Whether it left the snapshot as it was.
    #[inline]
    pub fn changed_nothing(&self) -> bool {
        self.delays.is_empty() && self.delayed.is_empty() && self.changes.cancel_out()
    }

    pub fn entry(&self, model: &Model, seq: i64) -> Entry {
        let transition = &model.transitions[self.binding.transition];
        Entry {
            seq,
            at: time::iso(self.at),
            transition: transition.name.clone(),
            binding: Named::new(transition.names(), &self.binding.values),
            outcome: outcome(self.committed()),
            violation: self.violation.clone(),
            delays: self.delays.iter().copied().map(time::to_seconds).collect(),
            user: self.user.clone(),
        }
    }
}
