//! From a net to counters and rules.

use std::collections::BTreeMap;

use super::net::{Net, Rule, summed};
use crate::error::Result;
use crate::model::{Id, IdVec, Model, RelId, Transition, TransitionId};
use crate::value::Row;
use crate::verify::rehearsal::Cue;
use crate::verify::space::setting::Setting;
use crate::verify::space::state::{self, State};
use crate::verify::space::worker::Worker;

const MOST_RULES: usize = 1_000_000;
/// Of each token, while bindings are collected. It is more than any arcs take.
const PLENTY: u32 = 1 << 30;

pub(crate) struct Unfolding {
    pub(super) net: Net,
    /// It does just what the net does.
    pub is_exact: bool,
    /// For each place, its counters with their tokens. A skeleton has one, for tokens of any colour.
    pub(super) counters: IdVec<RelId, Vec<(u32, Option<Row>)>>,
    pub(super) rules_of: IdVec<TransitionId, Vec<u32>>,
    firings: Vec<(TransitionId, Row)>,
}

/// Whether firings only take and put tokens, of finitely many colours if any.
fn can_unfold(setting: &Setting) -> bool {
    let model = setting.model();
    let is_plain = |(id, transition): (TransitionId, &Transition)| {
        let lists_inputs =
            transition.fresh.is_empty() && transition.externals.iter().all(|external| setting.data.lists(id, external));
        let only_moves_tokens =
            transition.action.is_none() && transition.inhibitors.is_empty() && transition.resets.is_empty();
        lists_inputs
            && only_moves_tokens
            && transition.priority == model.transitions[TransitionId::new(0)].priority
            && setting.data.doubts[id].gap.is_none()
    };
    setting.is_exact
        && setting.data.gap.is_none()
        && setting.scope.is_empty()
        && model.transitions.entries().all(is_plain)
}

impl Unfolding {
    fn blank(model: &Model, is_exact: bool) -> Self {
        Self {
            net: Net::default(),
            is_exact,
            counters: model.relations.map(|_| Vec::new()),
            rules_of: model.transitions.map(|_| Vec::new()),
            firings: Vec::new(),
        }
    }

    /// Gives the net plenty of each token that it can get, until no firing brings a new one. `None` if that does not end soon.
    pub fn exact(worker: &mut Worker<'_>) -> Result<Option<Self>> {
        let (setting, model) = (worker.setting, worker.setting.model());
        if !can_unfold(setting) {
            return Ok(None);
        }
        let (mut plenty, mut work): (State, usize) =
            (setting.first.iter().map(|&(fact, _)| (fact, PLENTY)).collect(), 0);
        loop {
            worker.expand(&plenty)?;
            let put = worker.exits.taken.iter().flat_map(|exit| &exit.found.delta).filter(|step| step.1 > 0);
            let new =
                Vec::from_iter(put.filter(|step| state::count(&plenty, step.0) == 0).map(|step| (step.0, PLENTY)));
            work += worker.exits.taken.len() + plenty.len();
            if worker.exits.gap.is_some()
                || worker.exits.taken.len() > MOST_RULES
                || work > 20 * MOST_RULES
                || worker.budget.stop().is_some()
            {
                return Ok(None);
            } else if new.is_empty() {
                break;
            }
            plenty.extend(new);
            plenty.sort_unstable();
            plenty.dedup();
        }
        let mut unfolding = Self::blank(model, true);
        for exit in std::mem::take(&mut worker.exits.taken).into_iter().filter(|exit| exit.found.result.is_ok()) {
            let (id, binding) = (exit.found.transition, &exit.found.binding);
            let arcs = model.transitions[id].inputs.iter().filter(|arc| model.is_control(arc.rel));
            let needs = summed(arcs.map(|arc| (worker.facts.id(arc.rel, &arc.tuple(binding)), arc.count.into())));
            unfolding.add(
                id,
                Rule { needs, gains: exit.found.delta.clone(), firings: vec![unfolding.firings.len() as u32] },
            );
            unfolding.firings.push((id, binding.clone()));
        }
        for fact in 0..worker.facts.len() as u32 {
            let (rel, row) = worker.facts.get(fact);
            unfolding.net.first.push(state::count(&setting.first, fact).into());
            unfolding.counters[rel].push((fact, Some(crate::value::to_row(row))));
        }
        Ok(Some(unfolding))
    }

    /// It counts each place's tokens, and knows no guard, table, inhibitor or priority.
    pub fn skeleton(setting: &Setting) -> Self {
        let (model, counter) = (setting.model(), |rel: RelId| rel.index() as u32);
        let mut unfolding = Self::blank(model, false);
        unfolding.net.first = vec![0; model.relations.len()];
        setting
            .stored
            .iter()
            .for_each(|&(fact, count)| unfolding.net.first[setting.facts.get(fact).0.index()] += i64::from(count));
        model.control_places().for_each(|place| unfolding.counters[place.rel].push((counter(place.rel), None)));
        let mut drains = BTreeMap::new();
        for (id, transition) in model.transitions.entries() {
            let needs = summed(
                transition
                    .inputs
                    .iter()
                    .filter(|arc| model.is_control(arc.rel))
                    .map(|arc| (counter(arc.rel), arc.count.into())),
            );
            let taken = transition.consumed().map(|arc| (counter(arc.rel), -i64::from(arc.count)));
            for flow in [&transition.out].into_iter().chain(transition.action.as_ref().map(|_| &transition.rollback)) {
                let gains = summed(taken.clone().chain(flow.iter().map(|arc| (counter(arc.rel), arc.count.into()))));
                unfolding.add(id, Rule { needs: needs.clone(), gains, firings: Vec::new() });
            }
            drains.extend(
                transition.resets.iter().map(|reset| counter(reset.rel)).map(|place| {
                    (place, Rule { needs: vec![(place, 1)], gains: vec![(place, -1)], firings: Vec::new() })
                }),
            );
        }
        unfolding.net.rules.extend(drains.into_values());
        unfolding
    }

    fn add(&mut self, id: TransitionId, rule: Rule) {
        self.rules_of[id].push(self.net.rules.len() as u32);
        self.net.rules.push(rule);
    }

    pub(super) fn cue(&self, firing: u32) -> Cue {
        let (transition, values) = self.firings[firing as usize].clone();
        Cue { transition, values, commits: true, is_sure: true }
    }
}
