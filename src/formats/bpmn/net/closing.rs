//! Fills in what needs all places to be there: resets, the waits of inclusive joins, and the count of threads.

use std::collections::BTreeMap;

use super::Builder;
use crate::formats::bpmn::diagram::ScopeId;
use crate::formats::bpmn::fusion;
use crate::formats::bpmn::sketch::{Actor, Arc, Place, Region, Role, Step, StepId};
use crate::formats::expression::any_of;

impl Builder<'_, '_> {
    pub(super) fn close(&mut self) {
        self.diagram.scopes.ids().for_each(|scope| _ = self.place(Role::Threads(scope)));
        if self.is_run() {
            self.start_on_insert();
            self.finish();
            self.sketch.table = Some(self.table());
        } else {
            self.connect_to_quantities();
            self.note_escapes();
        }
        for id in self.sketch.steps.ids() {
            let mut step = self.sketch.steps[id].clone();
            if self.is_run() {
                self.connect_to_table(&mut step);
            }
            let is_awaited = |place: &Place| place.site.is_some_and(|site| step.awaits.contains(&site));
            let awaited = self.patterns(usize::MAX, is_awaited);
            step.inhibitors.extend(awaited);
            self.sketch.steps[id] = self.with_resets(step);
        }
        if !self.is_run() {
            fusion::fuse(&mut self.sketch);
        }
        self.sketch.steps.ids().for_each(|id| self.count_threads(id));
    }

    fn patterns(&self, depth: usize, is_wanted: impl Fn(&Place) -> bool) -> Vec<Arc> {
        let places = self.sketch.places.entries().filter(|(_, place)| is_wanted(place));
        places.map(|(place, wanted)| Arc { place, terms: wanted.pattern(depth), delay: None }).collect()
    }

    fn with_resets(&mut self, mut step: Step) -> Step {
        let mut pools = self.diagram.pools();
        if let (Some(pool), None) = (pools.next(), pools.next())
            && self.is_run()
            && step.cancels.contains(&Region::Scope(pool))
        {
            // All of the instance goes, but for the tokens that say that it has yet to end.
            let kept = Vec::from_iter(
                [Role::Running, Role::Open(pool)].into_iter().filter(|role| self.by_role.contains_key(role)),
            );
            return Step { resets_case: true, ..step } + kept.into_iter().map(|role| self.put(role, &[])).sum();
        }
        let mut resets = Vec::new();
        for &region in &step.cancels {
            let depth = self.region_depth(region);
            resets.extend(self.patterns(depth, |place| self.is_inside(place.home, region)));
            let is_job_inside = |other: &Step| {
                matches!(other.actor, Actor::Worker(_)) && self.is_inside(other.node.map(Region::Frame), region)
            };
            step.cancelled_jobs.extend(
                self.sketch.steps.entries().filter(|(_, other)| is_job_inside(other)).map(|(task, _)| (task, depth)),
            );
        }
        for &region in &step.tidies {
            resets.extend(
                self.patterns(self.region_depth(region), |place| place.home == Some(region) && place.lingers()),
            );
        }
        resets.into_iter().for_each(|arc| step.resets.extend((!step.resets.contains(&arc)).then_some(arc)));
        step.tidies.clear();
        step
    }

    /// A scope's threads change by what the step puts on its flows, less what it takes.
    fn count_threads(&mut self, id: StepId) {
        let (step, mut gains) = (&self.sketch.steps[id], BTreeMap::<ScopeId, i64>::new());
        for (arcs, gain) in [(&step.inputs, -1), (&step.outputs, 1)] {
            for place in arcs.iter().map(|arc| &self.sketch.places[arc.place]).filter(|place| place.site.is_some()) {
                let is_void = gain < 0 && step.cancels.iter().any(|&region| self.is_inside(place.home, region));
                if let Some(Region::Scope(scope)) = place.home.filter(|_| !is_void) {
                    *gains.entry(scope).or_default() += gain;
                }
            }
        }
        for (scope, gain) in gains {
            let (arc, step) = (self.arc(Role::Threads(scope), &[]), &mut self.sketch.steps[id]);
            let arcs = if gain < 0 { &mut step.inputs } else { &mut step.outputs };
            arcs.extend(std::iter::repeat_n(arc, gain.unsigned_abs() as usize));
        }
    }

    /// A mailbox that keeps one message is wrong if its node waits for a second.
    fn note_escapes(&mut self) {
        let places = &self.sketch.places;
        let is_marked = |place: &Place| format!("count(@{}) > 0", place.name);
        for (served, place) in places.entries().filter(|(_, place)| matches!(place.role, Role::Served(_))) {
            let receipts = self.sketch.steps.iter().filter(|step| step.outputs.iter().any(|arc| arc.place == served));
            let waits = receipts.flat_map(|step| step.inputs.iter().chain(&step.reads)).map(|arc| &places[arc.place]);
            let waits = any_of(waits.filter(|other| !matches!(other.role, Role::Mailbox(_))).map(is_marked));
            self.findings.escapes.push(format!("({} and {waits})", is_marked(place)));
        }
    }
}
