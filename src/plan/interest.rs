//! What a worker must hear of, when others write.

use std::collections::{BTreeMap, BTreeSet};

use super::conditions;
use super::footprint::{self, Footprint, Minded};
use crate::model::task::Step;
use crate::model::{Model, RelId, Transition};

/// What it needs of one table's or place's changes.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Wanted {
    /// It needs their values, and an update of any of them is a change.
    pub columns: BTreeSet<usize>,
    /// An update of any other column is a change too.
    pub minds_whole_row: bool,
    /// Some condition reads the table only as part of an active domain, and has no seed for its rows.
    pub is_in_domain: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Interest(pub BTreeMap<RelId, Wanted>);

impl Interest {
    /// Of the automatic transitions and the claims, and of those that can keep one from firing.
    pub fn of_worker(model: &Model) -> Self {
        let mut interest = Self::default();
        let is_served =
            |transition: &Transition| transition.is_automatic() || transition.step().is_some_and(Step::is_claim);
        let served = model.transitions.iter().filter(|transition| is_served(transition));
        let Some(lowest) = served.map(|transition| transition.priority).min() else { return interest };
        let mut stalling_actions = BTreeSet::new();
        for transition in model
            .transitions
            .iter()
            .filter(|transition| is_served(transition) || (transition.preempts() && transition.priority > lowest))
        {
            interest.add(&Footprint::of_enablement(model, transition));
            conditions::parts(model, transition)
                .iter()
                .for_each(|part| interest.add(&Footprint::of_query(model, &part.query)));
            if transition.is_automatic() && footprint::may_stall_on_rows(model, transition) {
                interest.add(&Footprint::of_effect(model, transition));
                stalling_actions.extend(transition.action.as_ref().map(|(id, _)| *id));
            }
        }
        for violation in model
            .constraints
            .iter()
            .filter(|_| !stalling_actions.is_empty())
            .map(|constraint| Footprint::of_violation(model, constraint))
        {
            if stalling_actions.iter().any(|&id| footprint::is_at_stake(&violation, &model.actions[id])) {
                interest.add(&violation);
            }
        }
        interest
    }

    fn add(&mut self, footprint: &Footprint) {
        for pattern in &footprint.patterns {
            let wanted = self.0.entry(pattern.rel).or_default();
            wanted.columns.extend(pattern.known.iter().map(|(column, _)| column));
            match &pattern.minded {
                Minded::Columns(columns) => wanted.columns.extend(columns),
                Minded::DomainColumn(column) => wanted.columns.extend([column]),
                Minded::WholeRow => wanted.minds_whole_row = true,
            }
            wanted.is_in_domain |= !footprint.names(pattern.rel);
        }
    }
}
