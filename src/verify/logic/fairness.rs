//! What `fair = true` asks of a run: a binding that is enabled again and again fires again and again.
//!
//! A cycle that passes a state with such a *request* must also have an edge that *excuses* it. Firing the binding does. So
//! does the leaving of one of its values, since that name stands for another value when it comes back.

use super::layers::Along;
use crate::error::Result;
use crate::model::task::{ATTEMPT, CLAIM, USER, WORKER};
use crate::model::{Model, SortId, Temporal, TransitionId};
use crate::syntax::ast::Paths;
use crate::value::{Row, Val};
use crate::verify::data::Treatment;
use crate::verify::search::Search;
use crate::verify::space::graph::Edges;
use crate::verify::space::moves::{Certainty, Exit, Move};
use crate::verify::space::state::{FactId, State};
use crate::verify::space::worker::Worker;

/// Something that an edge does.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Event {
    Fires(TransitionId, Row),
    Leaves(SortId, Val),
    /// A token that may be delayed goes, though this transition could not have had it.
    Withdraws(TransitionId, FactId),
    SetsDeadline,
}

#[derive(Default)]
pub(crate) struct Fairness {
    events: foldhash::HashMap<Event, u32>,
    /// By [`Along`], a row for each state. A request has the number of its binding's [`Event::Fires`].
    requests: [Edges; 2],
    /// By [`Along`] and by request.
    excuses: [foldhash::HashMap<u32, Vec<u32>>; 2],
    /// A row for each edge.
    happenings: Edges,
}

/// Whether some property speaks of what must happen in the end.
pub(crate) fn matters(model: &Model) -> bool {
    let is_liveness = |part: &Temporal| matches!(part, Temporal::SomeRun(_) | Temporal::Until(Paths::All, ..));
    model.transitions.iter().any(|transition| transition.is_fair)
        && model.properties.iter().any(|property| property.formula.any(is_liveness))
}

/// The values by which a binding is known. A job stays the same from one try to the next.
fn identity(worker: &Worker<'_>, found: &Move) -> Row {
    let (data, transition) = (&worker.setting.data, &worker.setting.model().transitions[found.transition]);
    let cells = found
        .binding
        .iter()
        .zip(&transition.vars)
        .zip(data.sorts.of_vars(found.transition))
        .take(transition.input_count());
    let is_passing = |name: &str| transition.part.is_some() && [ATTEMPT, CLAIM, WORKER, USER].contains(&name);
    cells
        .map(|((value, variable), &sort)| {
            if is_passing(&variable.name) || data.sorts[sort].stand_in().is_some() { Val::Null } else { value.clone() }
        })
        .collect()
}

/// The tokens that the move needs of the places that get delayed ones.
fn delayed_tokens(worker: &mut Worker<'_>, found: &Move) -> Vec<FactId> {
    let setting = worker.setting;
    let arcs =
        setting.model().transitions[found.transition].inputs.iter().filter(|arc| setting.delayed.contains(&arc.rel));
    arcs.map(|arc| worker.facts.id(arc.rel, &arc.tuple(&found.binding))).collect()
}

/// If a binding waits for just one token, it is enabled once that is due, or whenever another takes that.
fn waits_for_one_token(model: &Model, worker: &Worker<'_>, id: TransitionId) -> bool {
    let transition = &model.transitions[id];
    let arcs = Vec::from_iter(transition.inputs.iter().filter(|arc| worker.setting.delayed.contains(&arc.rel)));
    matches!(arcs[..], [arc] if arc.count == 1 && arc.atom().binds().collect::<crate::model::Vars>().len() == transition.input_count())
}

impl Fairness {
    pub fn new(worker: &mut Worker<'_>, search: &Search) -> Result<Self> {
        let (mut fairness, model) = (Self::default(), worker.setting.model());
        let waiting = Vec::from_iter(
            model
                .transitions
                .ids()
                .filter(|&id| model.transitions[id].is_fair && waits_for_one_token(model, worker, id)),
        );
        for id in 0..search.graph.edges.rows() {
            worker.budget.check()?;
            let state = search.states.get(id);
            let edges = search.edges(worker, id, &state)?;
            let outside = worker.exits.cut.iter().map(|exit| Exit { certainty: Certainty::Perhaps, ..exit.clone() });
            let all = Vec::from_iter(edges.iter().cloned().chain(outside));
            let mut offered = Vec::new();
            for exit in all.iter().filter(|exit| model.transitions[exit.found.transition].is_fair) {
                let transition = exit.found.transition;
                let is_sure = exit.certainty > Certainty::Perhaps
                    && (!worker.setting.timings[transition].may_wait || waiting.contains(&transition));
                offered.extend(
                    delayed_tokens(worker, &exit.found)
                        .into_iter()
                        .filter(|_| is_sure)
                        .map(|token| (transition, token)),
                );
                fairness.request(worker, &exit.found, is_sure);
            }
            fairness.requests.iter_mut().for_each(Edges::close_row);
            for (exit, &target) in edges.iter().zip(search.graph.edges.of(id)) {
                let mut events = events(worker, &exit.found, &search.states.get(target as usize));
                for (token, is_taken) in withdrawn(worker, &exit.found, &state) {
                    let missing = waiting.iter().filter(|&&other| !is_taken || !offered.contains(&(other, token)));
                    events.extend(missing.map(|&other| Event::Withdraws(other, token)));
                }
                let numbers = Vec::from_iter(events.into_iter().map(|event| fairness.number(event)));
                fairness.happenings.targets.extend(numbers);
                fairness.happenings.close_row();
            }
        }
        Ok(fairness)
    }

    fn number(&mut self, event: Event) -> u32 {
        let next = self.events.len() as u32;
        *self.events.entry(event).or_insert(next)
    }

    /// A run that is sure to be fair has met every request. One that may be has met the sure ones, or had any excuse.
    fn request(&mut self, worker: &mut Worker<'_>, found: &Move, is_sure: bool) {
        let (id, identity, sorts) = (found.transition, identity(worker, found), &worker.setting.data.sorts);
        let request = self.number(Event::Fires(id, identity.clone()));
        self.requests[Along::Sure as usize].targets.push(request);
        self.requests[Along::Any as usize].targets.extend(is_sure.then_some(request));
        let mortal = identity
            .iter()
            .zip(sorts.of_vars(id))
            .filter(|(value, sort)| sorts[**sort].is_recycled() && !sorts[**sort].is_named(value));
        let mut excuses = Vec::from_iter(
            mortal.map(|(value, &sort)| self.number(Event::Leaves(sort, value.clone()))).chain([request]),
        );
        self.excuses[Along::Sure as usize].insert(request, excuses.clone());
        excuses.extend(delayed_tokens(worker, found).into_iter().map(|token| self.number(Event::Withdraws(id, token))));
        excuses.extend(worker.setting.timings[id].is_clocked.then(|| self.number(Event::SetsDeadline)));
        let known = self.excuses[Along::Any as usize].entry(request).or_default();
        excuses.retain(|excuse| !known.contains(excuse));
        known.extend(excuses);
    }

    pub(super) fn requests(&self, state: usize, along: Along) -> &[u32] {
        self.requests[along as usize].of(state)
    }

    pub(super) fn excuses(&self, request: u32, along: Along) -> &[u32] {
        &self.excuses[along as usize][&request]
    }

    pub(super) fn happenings(&self, edge: usize) -> &[u32] {
        self.happenings.of(edge)
    }
}

fn events(worker: &Worker<'_>, found: &Move, after: &State) -> Vec<Event> {
    let (sorts, is_fair) = (&worker.setting.data.sorts, worker.setting.model().transitions[found.transition].is_fair);
    let mut events = Vec::from_iter(is_fair.then(|| Event::Fires(found.transition, identity(worker, found))));
    // A row of a log may go with the last token that has its key, so the delta's own values are all that can leave.
    for &(fact, change) in &found.delta {
        let (rel, row) = worker.facts.get(fact);
        for (value, &sort) in row.iter().zip(sorts.of_columns(rel)) {
            if change < 0 && sorts[sort].is_recycled() && !worker.values_in(after, sort).contains(value) {
                events.push(Event::Leaves(sort, value.clone()));
            }
        }
    }
    let transition = &worker.setting.model().transitions[found.transition];
    let tables =
        transition.action.iter().flat_map(|(action, _)| worker.setting.model().actions[*action].writes.iter().copied());
    let has_deadline =
        |rel| sorts.of_columns(rel).iter().any(|&sort| matches!(sorts[sort].treatment, Treatment::Deadline(_)));
    events.extend(tables.into_iter().any(has_deadline).then_some(Event::SetsDeadline));
    events
}

/// The tokens of delayed places that the move may remove, each with whether it had to be due for that.
fn withdrawn(worker: &mut Worker<'_>, found: &Move, before: &State) -> Vec<(FactId, bool)> {
    let transition = &worker.setting.model().transitions[found.transition];
    let is_reset = |fact: FactId| {
        let (rel, row) = worker.facts.get(fact);
        let matches = |reset: &crate::model::Reset| {
            reset
                .columns
                .iter()
                .zip(&reset.terms)
                .all(|(&column, term)| !term.is_plain() || term.value(&found.binding) == row[column])
        };
        worker.setting.delayed.contains(&rel)
            && transition.resets.iter().any(|reset| reset.rel == rel && matches(reset))
    };
    let reset = Vec::from_iter(before.iter().filter(|entry| is_reset(entry.0)).map(|entry| (entry.0, false)));
    delayed_tokens(worker, found).into_iter().map(|token| (token, true)).chain(reset).collect()
}
