//! Random walks on any net, in search of witnesses that lie too deep for a search by breadth.

use rand::{RngExt, SeedableRng};

use super::leaf::{Enabled, Goal, Leaf};
use super::rehearsal::Cue;
use super::space::moves::{Certainty, Exit};
use super::space::state::State;
use super::space::worker::Worker;
use crate::error::Result;
use crate::model::Rng;

const LONGEST: usize = 20_000;

/// Gives paths to goals, each goal by its position. The worker must not rename values.
///
/// Each walk has its own liking for each transition. It also comes to like those that have led to a new record in some
/// place, and tires of the others, which guides it away from where walks have been.
pub(super) fn walk(worker: &mut Worker<'_>, goals: &[Goal], steps: usize, seed: u64) -> Result<Vec<(usize, Vec<Cue>)>> {
    let (model, mut rng, mut found) = (worker.setting.model(), Rng::seed_from_u64(seed), Vec::new());
    let leaves =
        goals.iter().map(|goal| Leaf::in_search(worker, goal.property, &goal.formula)).collect::<Result<Vec<_>>>()?;
    let (mut open, mut enabled, mut next) =
        (Vec::from_iter(leaves.into_iter().enumerate()), Enabled::new(model), State::new());
    let (mut left, mut records) = (steps, worker.sizes().map(|_| 0));
    for walk in 1usize.. {
        let (mut state, mut path, draws) = (worker.setting.first.clone(), Vec::<Exit>::new(), rng.random_range(1..6));
        let mut likings = model.transitions.map(|_| rng.random::<f32>());
        while path.len() < (32 << walk.trailing_zeros()).min(LONGEST) {
            if left == 0 || open.is_empty() || worker.budget.stop().is_some() {
                return Ok(found);
            }
            worker.expand(&state)?;
            left = left.saturating_sub(1 + worker.exits.taken.len() / 16);
            enabled.read_exits(worker);
            for position in (0..open.len()).rev() {
                if open[position].1.truth_in(worker, &state, &enabled)? == Some(true) {
                    found.push((open.swap_remove(position).0, path.iter().map(cue).collect()));
                }
            }
            for rel in state
                .iter()
                .map(|entry| worker.facts.get(entry.0).0)
                .filter(|&rel| worker.sizes()[rel] > records[rel])
                .collect::<Vec<_>>()
            {
                records[rel] = worker.sizes()[rel];
                path.last().inspect(|last| likings[last.found.transition] += 0.02);
            }
            let exits = Vec::from_iter(worker.exits.taken.iter().filter(|exit| exit.found.result.is_ok()));
            let drawn = (0..draws.min(exits.len())).map(|_| exits[rng.random_range(0..exits.len())]);
            let Some(exit) =
                drawn.max_by(|a, b| likings[a.found.transition].total_cmp(&likings[b.found.transition])).cloned()
            else {
                break;
            };
            likings[exit.found.transition] -= 0.01;
            worker.successor(&state, &exit.found.delta, &mut next);
            std::mem::swap(&mut state, &mut next);
            path.push(exit);
        }
    }
    Ok(found)
}

fn cue(Exit { found, certainty }: &Exit) -> Cue {
    Cue {
        transition: found.transition,
        values: found.binding.clone(),
        commits: matches!(found.result, Ok(None)),
        is_sure: *certainty == Certainty::Sure,
    }
}
