//! The plans from which an agenda gets its candidates.

use crate::error::Result;
use crate::model::Model;
use crate::plan::conditions::Condition;
use crate::plan::delta::{self, Seed, Trigger};
use crate::plan::footprint::Footprint;
use crate::plan::{self, Order, Plan};

/// Which of a condition's bindings is taken.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pick {
    Oldest,
    Random,
}

/// Who may change the snapshot.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Writers {
    NetAlone,
    Anyone,
}

pub(crate) struct Sources {
    /// Finds every binding.
    pub whole: Plan,
    /// Each finds those that one kind of changed row may have enabled.
    pub seeds: Vec<(Trigger, Plan)>,
}

impl Sources {
    pub fn plan(model: &Model, condition: &Condition, pick: Pick, writers: Writers) -> Result<Self> {
        let anchor = condition.anchor.as_ref().filter(|_| pick == Pick::Oldest);
        let whole = plan::plan(&model.relations, &condition.query, &[], anchor)?;
        let plan_seed = |seed: &Seed| {
            let quick = plan::plan(&model.relations, &seed.query, &seed.inputs, anchor)?;
            // A seed that has a rest must run dry once its own row is gone.
            if quick.is_single() {
                Ok(quick)
            } else {
                plan::plan(&model.relations, &seed.exact(), &seed.inputs, anchor)
            }
        };
        // Those of an active domain alone may be hundreds, and others' changes to them are not heard row by row.
        let footprint = Footprint::of_query(model, &condition.query);
        let mut seeds = Vec::new();
        for seed in delta::gains(&model.relations, &condition.query) {
            if model.may_change(seed.trigger.rel, seed.trigger.added) {
                seeds.push((seed.trigger.clone(), plan_seed(&seed)?));
            } else if writers == Writers::Anyone && footprint.names(seed.trigger.rel) {
                // If only others set it off, a seed that is too large to plan is no reason to refuse the net.
                let coarse = |_| (Trigger { columns: Vec::new(), ..seed.trigger.clone() }, whole.clone());
                seeds.push(plan_seed(&seed).map_or_else(coarse, |plan| (seed.trigger.clone(), plan)));
            }
        }
        // Old tokens that nothing can take would otherwise be gone through again for each window.
        Ok(Self { whole: Plan { resumes: whole.order == Order::ByStep(0), ..whole }, seeds })
    }
}
