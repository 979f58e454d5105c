//! Shortens a net for a search: a step that only passes a token on is joined to the steps before it.
//!
//! Seventeen parallel tasks have 131,072 states, and their order does not matter. Such a step can fire as soon as its
//! token is there, and nothing can tell that it has not, so no verdict changes. If its flow could hold two tokens, so
//! can the next one.

use super::sketch::{PlaceId, Role, Sketch, Step, StepId};
use crate::model::IdVec;

/// A joined step takes on all the outputs of the other, which must not grow without bound.
const MOST_OUTPUTS: usize = 200;

pub(super) fn fuse(sketch: &mut Sketch) {
    let (mut consumers, mut producers) = (sketch.places.map(|_| 0), sketch.places.map(|_| Vec::new()));
    let mut is_watched = sketch.places.map(|_| false);
    for (id, step) in sketch.steps.entries() {
        step.inputs.iter().for_each(|arc| consumers[arc.place] += 1);
        step.outputs.iter().for_each(|arc| producers[arc.place].push(id));
        step.reads.iter().chain(&step.inhibitors).for_each(|arc| is_watched[arc.place] = true);
    }
    let mut is_fused = sketch.steps.map(|_| false);
    for id in sketch.steps.ids() {
        let Some(place) = only_input(sketch, id, &is_watched).filter(|&place| consumers[place] == 1) else { continue };
        let earlier = Vec::from_iter(producers[place].iter().copied().filter(|&other| !is_fused[other]));
        let step = Step { inputs: Vec::new(), ..sketch.steps[id].clone() };
        let has_room = |other: &StepId| sketch.steps[*other].outputs.len() + step.outputs.len() <= MOST_OUTPUTS;
        if earlier.contains(&id) || !(step.outputs.len() <= 1 || earlier.iter().all(has_room)) {
            continue;
        }
        for other in earlier {
            let joined = &mut sketch.steps[other];
            let Some(position) = joined.outputs.iter().position(|arc| arc.place == place) else { continue };
            joined.outputs.splice(position..=position, step.outputs.iter().cloned());
            joined.visits.extend(&step.visits);
            step.outputs.iter().for_each(|arc| producers[arc.place].push(other));
        }
        is_fused[id] = true;
    }
    let kept = std::mem::take(&mut sketch.steps).into_iter().zip(is_fused).filter(|(_, is_fused)| !is_fused);
    sketch.steps = kept.map(|(step, _)| step).collect();
}

/// The place that the step empties, if it does nothing but pass that token on.
fn only_input(sketch: &Sketch, id: StepId, is_watched: &IdVec<PlaceId, bool>) -> Option<PlaceId> {
    let step = &sketch.steps[id];
    let [input] = step.inputs.as_slice() else { return None };
    let role = |place: PlaceId| sketch.places[place].role;
    let is_flow = |place: PlaceId| matches!(role(place), Role::Flow(_));
    let is_passage =
        |place: PlaceId| !is_watched[place] && matches!(role(place), Role::Flow(_) | Role::Inlet(_) | Role::Outlet(_));
    let is_plain =
        step.is_unconditional() && step.resets.is_empty() && step.externals.is_empty() && is_passage(input.place);
    let passes_on = step.outputs.iter().all(|arc| is_passage(arc.place) || matches!(role(arc.place), Role::Ended(_)));
    let keeps_unsafety = !is_flow(input.place) || step.outputs.iter().any(|arc| is_flow(arc.place));
    (is_plain && passes_on && keeps_unsafety).then_some(input.place)
}
