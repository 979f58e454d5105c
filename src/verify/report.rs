//! What a search has shown, with a trace for each finding.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::Serialize;

use super::Options;
use super::checker::Checker;
use super::conflicts::Effect;
use super::evidence::Evidence;
use super::layers::Layer;
use super::search::Search;
pub(crate) use super::traces::Step;
use super::traces::Walk;
use super::worker::Worker;
use crate::error::{Error, ErrorKind, Result};
use crate::live::inspect::{Enabled, by_name};
use crate::model::{Id, Property, TransitionId};
use crate::store::Store;
use crate::value::Named;

/// A graph with more states than this is no picture.
const MOST_DRAWN: usize = 200;

#[derive(Debug, Serialize)]
pub(crate) struct Verification {
    pub net: String,
    pub complete: bool,
    /// Why it is not complete.
    pub reasons: Vec<String>,
    pub growing: Vec<String>,
    pub notes: Vec<String>,
    pub states: usize,
    pub edges: usize,
    pub deadlocks: usize,
    pub deadlock_trace: Option<Vec<Step>>,
    /// Both are empty unless the search is complete.
    pub dead_transitions: Vec<String>,
    pub live_transitions: Vec<String>,
    pub bounds: Bounds,
    #[serde(serialize_with = "by_name")]
    pub rollbacks: Vec<(String, &'static str)>,
    pub rollback_witnesses: Vec<Rollback>,
    pub conflicts: Option<Vec<[String; 2]>>,
    pub conflict_witnesses: Vec<Conflict>,
    /// Enabled bindings that raise an error. They have no edge.
    pub errors: Vec<Failure>,
    #[serde(serialize_with = "by_name")]
    pub properties: Vec<(String, Verdict)>,
    /// A trace as a scenario test, if the caller has written one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test: Option<String>,
    #[serde(skip)]
    pub graph: Vec<Node>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Bounds {
    #[serde(serialize_with = "by_name")]
    pub places: Vec<(String, u64)>,
    #[serde(serialize_with = "by_name")]
    pub tables: Vec<(String, u64)>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Rollback {
    pub transition: String,
    pub constraint: String,
    pub edges: u64,
    pub trace: Vec<Step>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Conflict {
    /// To the state in which both commit.
    pub trace: Vec<Step>,
    pub first: Enabled,
    pub second: Enabled,
    /// `disables`, `rolls back` or `order matters`
    pub effect: &'static str,
    pub constraint: Option<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Failure {
    pub trace: Vec<Step>,
    pub firing: Enabled,
    pub message: String,
}

#[derive(Debug, Serialize)]
pub(crate) struct Verdict {
    pub formula: String,
    /// `holds`, `fails` or `unknown`
    pub verdict: &'static str,
    pub trace: Vec<Step>,
    /// For a lasso: the position in the trace from which on it repeats, up to renaming.
    pub loop_from: Option<usize>,
    /// The values of its quantifiers for which it fails.
    pub values: Named,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// A state of a drawing: its facts, and its edges with their targets.
#[derive(Debug)]
pub(crate) struct Node {
    pub facts: Vec<String>,
    pub edges: Vec<(usize, Step)>,
}

impl Verification {
    pub fn has(&self, verdict: &str) -> bool {
        self.properties.iter().any(|(_, own)| own.verdict == verdict)
    }
}

pub(super) fn write<S: Store>(worker: &mut Worker<'_, S>, search: &Search, options: &Options) -> Result<Verification> {
    let (shared, found) = (worker.shared, &search.findings);
    let (model, complete) = (&*shared.model, search.reasons.is_empty());
    worker.facts.catch_up();
    let name = |id: TransitionId| model.transitions[id].name.clone();
    let mut deadlocks = (0..search.states.len())
        .filter(|&state| !search.graph.is_open(state) && search.graph.edges.of(state).is_empty());
    let deadlock_trace =
        deadlocks.clone().next().map(|state| Walk::to(worker, search, state).map(|walk| walk.steps)).transpose()?;
    let kind = |id: TransitionId| match (found.commits[id] > 0, found.rollbacks.keys().any(|key| key.0 == id), complete)
    {
        (true, true, _) => "sometimes",
        (_, _, false) => "unknown",
        (true, false, _) => "never",
        (false, true, _) => "always",
        (false, false, _) => "dead",
    };
    let rollbacks: Vec<_> = model.written_transitions().map(|(id, _)| (name(id), kind(id))).collect();
    let (mut rollback_witnesses, mut errors, mut conflicts) = (Vec::new(), Vec::new(), BTreeMap::new());
    for ((id, constraint), (edges, (state, _, binding))) in &found.rollbacks {
        let trace = Walk::to(worker, search, *state)?.end_with(*id, binding)?;
        rollback_witnesses.push(Rollback {
            transition: name(*id),
            constraint: constraint.clone(),
            edges: *edges,
            trace,
        });
    }
    for ((state, id, binding), message) in found.errors.values() {
        let mut walk = Walk::to(worker, search, *state)?;
        errors.push(Failure {
            firing: Enabled { transition: name(*id), binding: walk.binding(*id, binding) },
            trace: walk.steps,
            message: message.clone(),
        });
    }
    for (pair, witness) in &found.conflicts {
        let mut walk = Walk::to(worker, search, witness.state)?;
        let [first, second] = witness
            .pair
            .each_ref()
            .map(|(id, binding)| Enabled { transition: name(*id), binding: walk.binding(*id, binding) });
        let (effect, constraint) = match &witness.effect {
            Effect::Disables => ("disables", None),
            Effect::RollsBack(constraint) => ("rolls back", Some(constraint.clone())),
            Effect::Differs => ("order matters", None),
        };
        let mut names = [pair.0, pair.1].map(|id| model.written_name(id).to_owned());
        names.sort();
        conflicts.insert(names, Conflict { trace: walk.steps, first, second, effect, constraint });
    }
    let mut tables = Vec::new();
    for (rel, table) in model.tables() {
        tables.push((
            table.name.clone(),
            if model.is_written(rel) { found.bounds[rel].0 } else { worker.machine.store.count(rel)? },
        ));
    }
    let base = Rc::new(Layer::base(search));
    let verdicts =
        model.properties.iter().map(|property| Ok((property.name.clone(), verdict(worker, search, &base, property)?)));
    Ok(Verification {
 test: None,
        properties: verdicts.collect::<Result<_>>()?,
        net: model.name.clone(),
        complete,
        reasons: search.reasons.clone(),
        growing: search.growing.iter().map(|&rel| model.relations[rel].name.clone()).collect(),
        notes: [
            shared.timed.then_some("time is abstracted: a delayed token counts as available, and a transition that may wait for one pre-empts nothing"),
            shared.symmetric.then_some("states that differ only in the names of values are merged"),
        ]
        .into_iter()
        .flatten()
        .map(str::to_owned)
        .collect(),
        states: search.states.len(),
        edges: search.graph.edges.targets.len(),
        dead_transitions: rollbacks.iter().filter(|own| own.1 == "dead").map(|own| own.0.clone()).collect(),
        live_transitions: if complete && deadlock_trace.is_none() { live(search, model.transitions.len()).into_iter().filter(|id| id.index() < rollbacks.len()).map(name).collect() } else { Vec::new() },
        deadlocks: deadlocks.by_ref().count(),
        deadlock_trace,
        bounds: Bounds { places: model.written_places().map(|(_, place)| (place.name.clone(), found.bounds[place.rel].0)).collect(), tables },
        rollbacks,
        rollback_witnesses,
        conflicts: options.conflicts.then(|| conflicts.keys().cloned().collect()),
        conflict_witnesses: conflicts.into_values().collect(),
        errors,
        graph: if options.graph { graph(worker, search)? } else { Vec::new() },
    })
}

/// The transitions that can always fire again: those that fire in every terminal component.
fn live(search: &Search, transitions: usize) -> Vec<TransitionId> {
    let mut live: Vec<TransitionId> = TransitionId::range(0..transitions).collect();
    search.graph.edges.terminal_components(|members| {
        let (mut fires, mut missing) = (vec![false; transitions], transitions);
        for &state in members {
            for &id in &search.graph.transitions[search.graph.edges.range(state as usize)] {
                missing -= usize::from(!std::mem::replace(&mut fires[usize::from(id)], true));
            }
            if missing == 0 {
                break;
            }
        }
        live.retain(|&id| fires[id.index()]);
    });
    live
}

fn verdict<'s, S: Store>(
    worker: &mut Worker<'_, S>,
    search: &'s Search,
    base: &Rc<Layer<'s>>,
    property: &'s Property,
) -> Result<Verdict> {
    let mut verdict = Verdict {
        formula: property.text.clone(),
        verdict: "unknown",
        trace: Vec::new(),
        loop_from: None,
        values: Named::default(),
        reason: None,
    };
    let mut checker = Checker::new(worker, search, property);
    let may_hold = match checker.eval(&property.formula, base, true) {
        Err(error) if error.kind() == ErrorKind::Refused => {
            return Ok(Verdict { reason: Some(error.to_string()), ..verdict });
        }
        set => set?[0],
    };
    if may_hold {
        return Ok(Verdict { verdict: if search.reasons.is_empty() { "holds" } else { "unknown" }, ..verdict });
    }
    let mut evidence = Evidence::default();
    checker.explain(&property.formula, base, 0, false, &mut evidence)?;
    let mut walk = Walk::new(worker, search);
    for step in 0..=evidence.edges.len() {
        for (_, var, ty, value) in evidence.values.iter().filter(|own| own.0 == step) {
            verdict.values.0.push((property.vars[*var].name.clone(), walk.value(*ty, value)));
        }
        evidence.edges.get(step).map(|&edge| walk.follow(edge)).transpose()?;
    }
    Ok(Verdict { verdict: "fails", trace: walk.steps, loop_from: evidence.loop_from, ..verdict })
}

fn graph<S: Store>(worker: &mut Worker<'_, S>, search: &Search) -> Result<Vec<Node>> {
    if search.states.len() > MOST_DRAWN {
        return Err(Error::usage(format!(
            "{} states are too many to draw: add --max-states {MOST_DRAWN} for the first ones",
            search.states.len()
        )));
    }
    let node = |state: usize| {
        let mut walk = Walk::to(worker, search, state)?;
        Ok(Node { facts: walk.snapshot(), edges: walk.exits()? })
    };
    (0..search.states.len()).map(node).collect()
}
