//! Writes down what a search has found about the whole net, with a trace for each finding.

use std::collections::{BTreeMap, BTreeSet};

use super::origin::Origin;
use super::rehearsal::{Script, rehearse};
use super::report::{Bounds, Conflict, Failure, Node, Rollback, Space, Step};
use super::search::Search;
use super::space::conflicts::Effect;
use super::space::worker::Worker;
use super::traces::Walk;
use crate::error::{Error, ErrorKind, Result};
use crate::live::inspect::Enabled;
use crate::model::{Id, Model, TransitionId};
use crate::value::Named;

/// A graph with more states than this is no picture.
const MOST_DRAWN: usize = 200;

struct Writer<'w, 'a> {
    origin: &'w mut Origin,
    worker: &'w mut Worker<'a>,
    search: &'w Search,
    space: Space,
    /// The transitions that a real run is known to roll back.
    rolled_back: BTreeSet<TransitionId>,
}

pub(super) fn write(origin: &mut Origin, worker: &mut Worker<'_>, search: &Search) -> Result<Space> {
    let (setting, graph) = (worker.setting, &search.graph);
    let notes = [
        (!setting.delayed.is_empty()).then_some("time is abstracted: a delayed token counts as available, and a transition that may wait for one pre-empts nothing"),
        setting.symmetric.then_some("states that differ only in the names of values are merged"),
        setting.data.is_refined.then_some("the data is refined: what nothing reads is left out, and one value stands for all that behave alike"),
        (!graph.certainties.is_empty()).then_some("the real net may lack some edges, so the deadlocks and bounds may be too high"),
    ];
    let space = Space {
        growing: search.growing.iter().map(|&rel| setting.model().relations[rel].name.clone()).collect(),
        notes: notes.into_iter().flatten().map(str::to_owned).collect(),
        states: search.states.len(),
        edges: graph.edges.targets.len(),
        exact: graph.certainties.is_empty(),
        deadlocks: (0..graph.edges.rows()).filter(|&state| graph.is_deadlock(state)).count(),
        bounds: bounds(worker, search)?,
        conflicts: Some(Vec::new()),
        ..Space::default()
    };
    let mut writer = Writer { origin, worker, search, space, rolled_back: BTreeSet::new() };
    // Once the time is up, the counts stand without their traces.
    match writer.traces() {
        Err(error) if error.kind() == ErrorKind::Refused => {
            writer.space.notes.push(format!("some traces are missing: {error}"))
        }
        written => written?,
    }
    writer.transitions();
    Ok(writer.space)
}

fn bounds(worker: &mut Worker<'_>, search: &Search) -> Result<Bounds> {
    let (model, miscounted, mut tables) = (worker.setting.model(), &worker.setting.data.miscounted, Vec::new());
    for (rel, table) in model.tables().filter(|(rel, _)| !miscounted.contains(rel)) {
        tables.push((
            table.name.clone(),
            if model.is_written(rel) { search.findings.bounds[rel].0 } else { worker.machine.store.count(rel)? },
        ));
    }
    let places = model.written_places().filter(|(_, place)| !miscounted.contains(&place.rel));
    Ok(Bounds {
        places: places.map(|(_, place)| (place.name.clone(), search.findings.bounds[place.rel].0)).collect(),
        tables,
    })
}

/// The transitions as their author has them. The parts of one that an import has split are one again.
fn wholes(model: &Model) -> Vec<(&str, Vec<TransitionId>)> {
    let (mut wholes, mut positions) = (Vec::<(&str, Vec<_>)>::new(), BTreeMap::new());
    for (id, transition) in model.written_transitions() {
        let name = transition.part_of.as_deref().unwrap_or(&transition.name);
        let position = *positions.entry(name).or_insert(wholes.len());
        wholes.extend((position == wholes.len()).then(|| (name, Vec::new())));
        wholes[position].1.push(id);
    }
    wholes
}

impl Writer<'_, '_> {
    /// The real steps to the state, and on through `last`. If none are found, the search's own, and `name` is unconfirmed.
    fn trace<T>(
        &mut self,
        name: &str,
        state: usize,
        last: impl FnOnce(&mut Walk<'_, '_>) -> Result<T>,
    ) -> Result<(Vec<Step>, T)> {
        let (data, budget) = (&self.worker.setting.data, self.worker.budget.clone());
        let mut walk = Walk::to(self.worker, self.search, state)?;
        let more = last(&mut walk)?;
        if !data.is_refined && walk.cues.iter().all(|cue| cue.is_sure) {
            return Ok((walk.steps, more));
        }
        let run = rehearse(self.origin, &Script { data, cues: &walk.cues, goal: None }, &budget)?;
        self.space.unconfirmed.extend(run.is_none().then(|| name.to_owned()));
        Ok((run.map_or(walk.steps, |run| run.steps), more))
    }

    fn traces(&mut self) -> Result<()> {
        let (model, graph, found) = (self.worker.setting.model(), &self.search.graph, &self.search.findings);
        let name = |id: TransitionId| model.transitions[id].name.clone();
        let firing = |walk: &mut Walk<'_, '_>, id: TransitionId, binding: &[_]| Enabled {
            transition: name(id),
            binding: Named::new(model.transitions[id].names(), &walk.binding(id, binding)),
        };
        if let Some(state) = (0..graph.edges.rows()).find(|&state| graph.is_deadlock(state)) {
            self.space.deadlock_trace = Some(self.trace("deadlock", state, |_| Ok(()))?.0);
        }
        for ((id, constraint), (edges, (state, _, binding))) in &found.rollbacks {
            let unconfirmed = self.space.unconfirmed.len();
            let (trace, ()) = self.trace(&name(*id), *state, |walk| walk.end_with_rollback(*id, binding))?;
            self.rolled_back.extend((self.space.unconfirmed.len() == unconfirmed).then_some(*id));
            // Where the search has left a column out, it could only guess which rule refuses the row.
            let real = trace.last().and_then(|step| step.violation.as_ref()).map(|violation| &violation.constraint);
            let (transition, constraint) = (name(*id), real.unwrap_or(constraint).clone());
            let witnesses = &mut self.space.rollback_witnesses;
            match witnesses.iter_mut().find(|known| known.transition == transition && known.constraint == constraint) {
                Some(known) => known.edges += edges,
                None => witnesses.push(Rollback { transition, constraint, edges: *edges, trace }),
            }
        }
        for ((state, id, binding), message) in found.errors.values() {
            let (trace, firing) = self.trace(&name(*id), *state, |walk| Ok(firing(walk, *id, binding)))?;
            self.space.errors.push(Failure { firing, trace, message: message.clone() });
        }
        let mut conflicts = BTreeMap::new();
        for (pair, witness) in &found.conflicts {
            let both =
                |walk: &mut Walk<'_, '_>| Ok(witness.pair.each_ref().map(|(id, binding)| firing(walk, *id, binding)));
            let (trace, [first, second]) = self.trace(&name(pair.0), witness.state, both)?;
            let (effect, constraint) = match &witness.effect {
                Effect::Disables => ("disables", None),
                Effect::RollsBack(constraint) => ("rolls back", Some(constraint.clone())),
                Effect::Differs => ("order matters", None),
            };
            let mut names = [pair.0, pair.1].map(|id| model.written_name(id).to_owned());
            names.sort();
            conflicts.insert(names, Conflict { trace, first, second, effect, constraint });
        }
        self.space.conflicts = Some(conflicts.keys().cloned().collect());
        self.space.conflict_witnesses = conflicts.into_values().collect();
        Ok(())
    }

    fn transitions(&mut self) {
        let (search, found, wholes) = (self.search, &self.search.findings, wholes(self.worker.setting.model()));
        let (is_reached, is_complete) = (search.graph.surely_reached(), search.reasons.is_empty());
        let may_roll_back: BTreeSet<TransitionId> = found.rollbacks.keys().map(|key| key.0).collect();
        for (name, parts) in &wholes {
            let known = |surely: &dyn Fn(&TransitionId) -> bool, perhaps: &dyn Fn(&TransitionId) -> bool| match parts
                .iter()
                .any(surely)
            {
                true => Some(true),
                false => (is_complete && !parts.iter().any(perhaps)).then_some(false),
            };
            let commits = known(&|&id| found.commits[id].sure.is_some_and(|state| is_reached[state]), &|&id| {
                found.commits[id].possible.is_some()
            });
            let rolls_back = known(&|id| self.rolled_back.contains(id), &|id| may_roll_back.contains(id));
            let kind = commits.zip(rolls_back).map_or("unknown", |(commits, rolls_back)| {
                [["dead", "always"], ["never", "sometimes"]][usize::from(commits)][usize::from(rolls_back)]
            });
            self.space.fired.extend((commits == Some(true)).then(|| (*name).to_owned()));
            self.space.dead_transitions.extend((kind == "dead").then(|| (*name).to_owned()));
            self.space.rollbacks.push(((*name).to_owned(), kind));
        }
        if is_complete && self.space.exact && self.space.deadlocks == 0 {
            self.space.live_transitions = live(search, wholes, self.worker.setting.model().transitions.len());
        }
    }
}

/// The transitions that can always fire again: those that fire in every terminal component.
fn live(search: &Search, mut wholes: Vec<(&str, Vec<TransitionId>)>, transitions: usize) -> Vec<String> {
    let (graph, mut fired_in, mut component) = (&search.graph, vec![0; transitions], 0);
    graph.edges.components(0, &mut vec![0; graph.edges.rows()], |members, leaves| {
        if leaves {
            return;
        }
        component += 1;
        let mut missing = transitions;
        for &state in members {
            graph.firings(state as usize).for_each(|(id, _)| {
                missing -= usize::from(std::mem::replace(&mut fired_in[id.index()], component) != component)
            });
            if missing == 0 {
                break;
            }
        }
        wholes.retain(|(_, parts)| parts.iter().any(|id| fired_in[id.index()] == component));
    });
    wholes.into_iter().map(|(name, _)| name.to_owned()).collect()
}

pub(super) fn graph(worker: &mut Worker<'_>, search: &Search) -> Result<Vec<Node>> {
    if search.states.len() > MOST_DRAWN {
        return Err(Error::usage(format!(
            "{} states are too many to draw: add --max-states {MOST_DRAWN} for the first ones",
            search.states.len()
        )));
    }
    let node = |state: usize| {
        let mut walk = Walk::to(worker, search, state)?;
        Ok(Node {
            facts: walk.snapshot(),
            edges: if state < search.graph.edges.rows() { walk.exits()? } else { Vec::new() },
        })
    };
    (0..search.states.len()).map(node).collect()
}
