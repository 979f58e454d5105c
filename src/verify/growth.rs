//! Notices a net that keeps growing, and finds the transition that drives it.

use super::search::Search;
use super::space::moves::Exit;
use super::space::state::{self, Delta, State};
use super::space::worker::Worker;
use crate::error::Result;
use crate::model::{Id, RelId, Transition, TransitionId};
use crate::value::list;

/// In work, as a search counts it. At the first mark a net that provably grows is stopped, at the second one that seems to.
pub(super) const PROOF_MARK: usize = 2_000_000;
const HINT_MARK: usize = 25_000_000;
/// A search for what a scope should limit looks between these.
pub(super) const FIRST_LOOK: usize = 40_000;
pub(super) const LAST_LOOK: usize = 3_000_000;
/// What can happen so often is taken to go on for ever.
const REPEATS: usize = 16;
const MOST_NAMED: usize = 8;

/// The relations whose bound rose in the last third of the search's depth.
fn still_growing(search: &Search) -> Vec<RelId> {
    let depth = |state: usize| search.graph.path_to(state).len();
    let (deepest, bounds) = (depth(search.graph.edges.rows().saturating_sub(1)), &search.findings.bounds);
    let is_rising = |&(rows, state): &(u64, usize)| rows > 1 && state > 0 && 3 * depth(state) > 2 * deepest;
    bounds.ids().filter(|&rel| is_rising(&bounds[rel])).collect()
}

/// Whether more tokens never disable a firing.
fn is_monotone(worker: &Worker<'_>) -> bool {
    let model = worker.setting.model();
    let is_plain = |transition: &Transition| {
        transition.action.is_none()
            && transition.inhibitors.is_empty()
            && transition.fresh.is_empty()
            && transition.priority == model.transitions[TransitionId::new(0)].priority
    };
    !worker.setting.symmetric && worker.setting.scope.sizes.is_empty() && model.transitions.iter().all(is_plain)
}

/// A path to a state that has set a record, from one of which it has all and more.
///
/// In a monotone net, that proves it unbounded. Elsewhere only the sizes are compared, and it is a hint.
struct Pump {
    fired: Vec<TransitionId>,
    end: usize,
}

/// For each record, the shortest few.
fn pumps(search: &Search, worker: &Worker<'_>) -> Vec<Pump> {
    let (is_monotone, scope) = (is_monotone(worker), &worker.setting.scope);
    let measure = |id: usize| {
        let key = |fact| if is_monotone { fact } else { worker.facts.get(fact).0.index() as u32 };
        let mut sizes: Delta =
            search.states.get(id).into_iter().map(|(fact, count)| (key(fact), i64::from(count))).collect();
        state::tidy(&mut sizes);
        sizes
    };
    let of_record = |rel: RelId| {
        let end = search.findings.bounds[rel].1;
        let (last, fired) = (measure(end), transitions_to(search, end));
        let is_below = |&(key, count): &(u32, i64)| {
            last.binary_search_by_key(&key, |entry| entry.0).is_ok_and(|found| last[found].1 >= count)
        };
        let is_covered = |(_, state): &(usize, usize)| {
            Some(measure(*state)).is_some_and(|earlier| earlier != last && earlier.iter().all(is_below))
        };
        let starts = search.graph.path_to(end).into_iter().enumerate().rev().filter(is_covered).take(12);
        let all = starts.map(|(start, _)| Pump { fired: fired[start..].to_vec(), end });
        Vec::from_iter(all.filter(|pump| pump.fired.iter().all(|id| !scope.firings.contains_key(id))))
    };
    still_growing(search).into_iter().filter(|rel| !scope.sizes.contains_key(rel)).flat_map(of_record).collect()
}

/// Whether its transitions can fire many times more, and the state grows meanwhile. Some only work through a table.
fn repeats(search: &Search, worker: &mut Worker<'_>, pump: &Pump) -> Result<bool> {
    let (mut state, mut next) = (search.states.get(pump.end), State::new());
    let size = |state: &State| state.iter().map(|entry| entry.1 as usize).sum::<usize>();
    let wanted = size(&state) + REPEATS;
    for &id in pump.fired.iter().cycle().take(REPEATS * pump.fired.len()) {
        worker.expand(&state)?;
        let gain = |exit: &&Exit| exit.found.delta.iter().map(|step| step.1).sum::<i64>();
        let firings = worker.exits.taken.iter().filter(|exit| exit.found.transition == id && exit.found.result.is_ok());
        let Some(exit) = firings.rev().max_by_key(gain).cloned() else { return Ok(false) };
        worker.successor(&state, &exit.found.delta, &mut next);
        std::mem::swap(&mut state, &mut next);
    }
    Ok(size(&state) >= wanted)
}

fn transitions_to(search: &Search, state: usize) -> Vec<TransitionId> {
    let steps = search.graph.path_to(state).into_iter().zip(search.graph.edges_to(state));
    steps
        .map(|(source, position)| {
            TransitionId::new(search.graph.transitions[search.graph.edges.range(source).start + position].into())
        })
        .collect()
}

pub(super) fn seems_endless(search: &Search, worker: &Worker<'_>) -> bool {
    let has_new_values =
        search.findings.work > HINT_MARK && worker.setting.data.sorts.all.iter().any(|sort| sort.is_open);
    (has_new_values || is_monotone(worker)) && !pumps(search, worker).is_empty()
}

/// A counter grows in its values, not in its size. Gives the relation, and its distinct rows so far.
fn counter(search: &Search, worker: &Worker<'_>) -> Option<(RelId, usize)> {
    let mut distinct = worker.setting.model().relations.map(|_| 0);
    for fact in 0..worker.facts.len() {
        distinct.get_mut(worker.facts.get(fact as u32).0.index()).into_iter().for_each(|count| *count += 1);
    }
    distinct
        .ids()
        .zip(distinct)
        .max_by_key(|entry| entry.1)
        .filter(|entry| entry.1 * 10 > search.states.len() && entry.1 > 10)
}

/// The transition whose firings a scope should limit.
pub(super) fn source(search: &Search, worker: &mut Worker<'_>) -> Result<Option<TransitionId>> {
    let (model, scope) = (worker.setting.model(), &worker.setting.scope);
    let is_written = |id: &TransitionId| {
        model.transitions[*id].step().is_none()
            || model.start_of(model.by_name.transitions[model.written_name(*id)]) == *id
    };
    for pump in pumps(search, worker) {
        if !repeats(search, worker, &pump)? {
            continue;
        }
        // New cases come from a fresh value, or else from a transition that gives more than it takes.
        let tokens = |arcs: &mut dyn Iterator<Item = &crate::model::Inscription>| {
            arcs.map(|arc| i64::from(arc.count)).sum::<i64>()
        };
        let rank = |id: &TransitionId| {
            let transition = &model.transitions[*id];
            let gain = tokens(&mut transition.out.iter()) - tokens(&mut transition.consumed());
            (transition.step().is_some(), transition.fresh.is_empty(), -gain, transition.action.is_none())
        };
        return Ok(pump.fired.into_iter().filter(is_written).min_by_key(rank));
    }
    // Ever new values need ever longer paths, on which the transition that computes them fires again and again.
    let fired = transitions_to(search, search.states.len() - 1);
    let computes = |id: &TransitionId| {
        let transition = &model.transitions[*id];
        let arguments = transition
            .action
            .iter()
            .flat_map(|(action, arguments)| arguments.iter().chain(&model.actions[*action].terms));
        let has_sql = transition.action.as_ref().is_some_and(|(action, _)| !model.actions[*action].unseen.is_empty());
        has_sql || transition.outputs().flat_map(|arc| &arc.terms).chain(arguments).any(|term| !term.is_plain())
    };
    let times = |id: &TransitionId| fired.iter().filter(|other| *other == id).count();
    let distinct: std::collections::BTreeSet<TransitionId> = fired.iter().copied().collect();
    Ok(distinct
        .into_iter()
        .filter(|id| is_written(id) && computes(id) && !scope.firings.contains_key(id) && times(id) >= REPEATS)
        .max_by_key(times))
}

/// Adds what grows to the search's reasons.
pub(super) fn name(search: &mut Search, worker: &Worker<'_>) {
    let relations = &worker.setting.model().relations;
    search.growing = still_growing(search);
    if !search.growing.is_empty() {
        let names = search
            .growing
            .iter()
            .take(MOST_NAMED)
            .map(|&rel| format!("`{}` ({} so far)", relations[rel].name, search.findings.bounds[rel].0));
        let more = (search.growing.len() > MOST_NAMED).then(|| format!("{} more", search.growing.len() - MOST_NAMED));
        search.reasons.push(format!("still growing: {}", list(names.chain(more))));
    } else if let Some((rel, count)) = counter(search, worker) {
        search.growing.push(rel);
        search.reasons.push(format!("`{}` keeps getting new values ({count} so far)", relations[rel].name));
    }
}
