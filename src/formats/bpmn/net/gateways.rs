//! Splits and joins.

use std::collections::BTreeSet;

use super::{Builder, stem};
use crate::formats::bpmn::diagram::{Condition, Diagram, FlowId, Kind, NodeId};
use crate::formats::bpmn::faults::Faults;
use crate::formats::bpmn::sketch::{Role, Site, Step};
use crate::formats::import::{Conditions, Purpose};
use crate::model::Position;
use crate::value::join;

/// An inclusive split or join has a transition for each set of its flows.
const MOST_INCLUSIVE_FLOWS: usize = 10;

/// One way through a decision.
struct Choice {
    flows: Vec<FlowId>,
    /// Its guard, and who fires it.
    test: Step,
}

pub(in crate::formats::bpmn) fn check_limits(diagram: &Diagram, faults: &mut Faults<'_>) {
    for node in
        diagram.nodes.iter().filter(|node| !matches!(node.kind, Kind::Exclusive | Kind::Parallel | Kind::EventBased))
    {
        let conditional =
            node.outgoing.iter().filter(|&&flow| diagram.flows[flow].condition != Condition::Absent).count();
        let flows =
            if node.kind == Kind::Inclusive { node.incoming.len().max(node.outgoing.len()) } else { conditional };
        if flows > MOST_INCLUSIVE_FLOWS {
            faults.error(
                &node.label,
                format!("joins or chooses among more flows than the limit of {MOST_INCLUSIVE_FLOWS}"),
            );
        }
    }
}

/// Each subset, with the rest. The empty one is last.
fn subsets<T: Copy>(all: &[T]) -> impl Iterator<Item = (Vec<T>, Vec<T>)> {
    (0..1usize << all.len()).rev().map(move |bits| {
        let side = |wanted| {
            all.iter().enumerate().filter(|(bit, _)| bits >> bit & 1 == wanted).map(|(_, &item)| item).collect()
        };
        (side(1), side(0))
    })
}

impl Builder<'_, '_> {
    pub(super) fn gateway(&mut self, id: NodeId) {
        let node = &self.diagram.nodes[id];
        let choices = match node.kind {
            Kind::Exclusive => self.exclusive_choices(id),
            Kind::Inclusive => self.inclusive_choices(id),
            _ => vec![Choice { flows: node.outgoing.clone(), test: Step::default() }],
        };
        let entry = match node.kind {
            Kind::Parallel if node.is_join() => {
                node.incoming.iter().map(|&flow| self.take(Role::Flow(flow), &[])).sum()
            }
            Kind::Inclusive if node.is_join() => {
                for (filled, empty) in subsets(&node.incoming).filter(|(filled, _)| !filled.is_empty()) {
                    let step = self.inclusive_join(id, &filled, &empty) + self.put(Role::Outlet(id), &[]);
                    let numbers = filled.iter().filter_map(|flow| node.incoming.iter().position(|other| other == flow));
                    self.emit(id, &format!("join_{}", join(numbers.map(|number| number + 1), "_")), step);
                }
                self.take(Role::Outlet(id), &[])
            }
            _ => self.take(self.inlet(id), &[]),
        };
        let entry = entry + self.performed(id);
        self.decide(id, &entry, choices);
    }

    /// Conditions on the flows out of an activity or an event work like an inclusive gateway.
    pub(super) fn implicit_decision(&mut self, id: NodeId) {
        if self.decides_implicitly(id) {
            let (entry, choices) = (self.take(Role::Outlet(id), &[]), self.inclusive_choices(id));
            self.decide(id, &entry, choices);
        }
    }

    fn decide(&mut self, id: NodeId, entry: &Step, choices: Vec<Choice>) {
        let (flows, is_only) = (&self.diagram.flows, choices.len() == 1 && !self.diagram.nodes[id].is_activity());
        for Choice { flows: taken, test } in choices {
            let word = |&flow: &FlowId| {
                flows[flow].label.name.clone().unwrap_or_else(|| self.stems[flows[flow].target].clone())
            };
            let words = if is_only { String::new() } else { join(taken.iter().map(word), " and ") };
            let part = if words.is_empty() {
                String::new()
            } else {
                stem(&format!("x {words}")).split_off(1).trim_start_matches('_').to_owned()
            };
            let step = entry.clone() + test + taken.iter().map(|&flow| self.travel(flow)).sum();
            // A choice stands a little way along its flow.
            let ends = [Some(id), taken.first().map(|&flow| flows[flow].target)]
                .map(|node| self.diagram.nodes[node?].position);
            let position = ends[0]
                .zip(ends[1])
                .filter(|_| !is_only)
                .map(|(from, to)| Position { x: from.x + 0.15 * (to.x - from.x), y: from.y + 0.6 * (to.y - from.y) });
            self.emit(id, &part, Step { description: words, position, ..step });
        }
    }

    /// It waits for every token that could still reach an empty flow, unless that token could reach a filled one too.
    fn inclusive_join(&mut self, id: NodeId, filled: &[FlowId], empty: &[FlowId]) -> Step {
        let diagram = self.diagram;
        let upstream = |flows: &[FlowId]| {
            BTreeSet::from_iter(flows.iter().flat_map(|&flow| diagram.upstream(diagram.flows[flow].source, id)))
        };
        let awaited = &upstream(empty) - &upstream(filled);
        let flows =
            awaited.iter().flat_map(|&node| &diagram.nodes[node].incoming).chain(empty).copied().map(Site::Flow);
        let awaits = awaited.iter().copied().map(Site::Node).chain(flows).collect();
        Step { awaits, ..filled.iter().map(|&flow| self.take(Role::Flow(flow), &[])).sum() }
    }

    fn left_to_caller(&mut self, id: NodeId) {
        let label = &self.diagram.nodes[id].label;
        if self.purpose != Purpose::Check(Conditions::Ignore) {
            self.faults.warn(label, "has flows without a condition, so a caller decides");
        }
    }

    /// The first flow whose condition holds. Where a caller decides on one, that goes for all that follow.
    fn exclusive_choices(&mut self, id: NodeId) -> Vec<Choice> {
        let (flows, outgoing) = (&self.diagram.flows, &self.diagram.nodes[id].outgoing);
        let is_blank = |&flow: &FlowId| flows[flow].condition == Condition::Absent;
        let blanks = Vec::from_iter(outgoing.iter().copied().filter(is_blank));
        let default = outgoing
            .iter()
            .copied()
            .find(|&flow| flows[flow].is_default)
            .or(blanks.first().copied().filter(|_| blanks.len() == 1));
        if blanks.len() > 1 {
            self.left_to_caller(id);
        }
        let (mut choices, mut none_before) = (Vec::new(), Step::default());
        for &flow in outgoing.iter().filter(|&&flow| Some(flow) != default) {
            let [holds, opposite] = [true, false].map(|truth| self.comes_out(&flows[flow].condition, truth));
            choices.push(Choice { flows: vec![flow], test: none_before.clone() + holds });
            none_before = none_before + opposite;
        }
        // Without any flow, the token ends here.
        choices.extend(
            (default.is_some() || outgoing.is_empty())
                .then(|| Choice { flows: Vec::from_iter(default), test: none_before }),
        );
        choices
    }

    /// All flows whose conditions hold, and at least one.
    fn inclusive_choices(&mut self, id: NodeId) -> Vec<Choice> {
        let (flows, node) = (&self.diagram.flows, &self.diagram.nodes[id]);
        let (default, others): (Vec<FlowId>, Vec<FlowId>) =
            node.outgoing.iter().partition(|&&flow| flows[flow].is_default);
        let (mut always, mut optional): (Vec<FlowId>, Vec<FlowId>) =
            others.iter().partition(|&&flow| flows[flow].condition == Condition::Absent);
        if optional.is_empty() && node.outgoing.len() > 1 {
            self.left_to_caller(id);
            std::mem::swap(&mut always, &mut optional);
        }
        let mut choices = Vec::new();
        for (taken, skipped) in subsets(&optional) {
            let each = taken.iter().map(|&flow| (flow, true)).chain(skipped.iter().map(|&flow| (flow, false)));
            let test = each.map(|(flow, truth)| self.comes_out(&flows[flow].condition, truth)).sum();
            // An activity's default flow only stands in for its conditional ones.
            let takes_default = taken.is_empty() && (always.is_empty() || node.kind != Kind::Inclusive);
            let all =
                Vec::from_iter(taken.iter().chain(&always).chain(default.iter().filter(|_| takes_default)).copied());
            choices.extend((!all.is_empty() || node.outgoing.is_empty()).then_some(Choice { flows: all, test }));
        }
        choices
    }
}
