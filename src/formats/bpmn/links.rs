//! Joins what sequence flows do not: messages and links. Then checks the diagram as a whole.

use std::collections::BTreeSet;

use super::diagram::{Condition, Diagram, Event, Flow, Kind, NodeId, Work};
use super::faults::Faults;
use super::work;
use crate::formats::walk::finishing_order;
use crate::model::{Id, IdVec};

/// A message flow.
pub(super) struct Letter {
    /// `None` if it comes from outside.
    pub sender: Option<NodeId>,
    pub receiver: NodeId,
}

pub(super) fn connect(diagram: &mut Diagram, letters: &[Letter], faults: &mut Faults<'_>) {
    diagram.nodes.ids().for_each(|node| check(diagram, node, faults));
    for node in diagram.nodes.ids() {
        join_link(diagram, node, faults);
        deliver(diagram, node, letters);
    }
    let cycles = cycles(diagram);
    let deciders = diagram
        .nodes
        .ids()
        .filter(|&node| diagram.conditions_of(node).any(|condition| !condition.variables().is_empty()));
    let deciders = BTreeSet::from_iter(deciders);
    let deciding_cycles = BTreeSet::from_iter(deciders.iter().filter_map(|&node| cycles[node]));
    for id in diagram.nodes.ids() {
        let decides_again = diagram.lineage(id).any(|outer| {
            cycles[outer].is_some_and(|cycle| deciding_cycles.contains(&cycle))
                || (diagram.nodes[outer].repeat.is_some() && deciders.contains(&outer))
        });
        let node = &mut diagram.nodes[id];
        node.is_on_cycle = cycles[id].is_some();
        let is_idle = node.kind == Kind::Task && node.work == Work::None && node.triggers.is_empty();
        if is_idle && node.receivers.is_empty() && !node.results.is_empty() {
            node.work = work::UNNAMED_WORKER;
        } else if is_idle && (decides_again || !node.boundaries.is_empty()) {
            // If it passed at once, no variable could change to end its loop, and no event could interrupt it.
            node.work = Work::Person;
        }
    }
}

fn check(diagram: &Diagram, id: NodeId, faults: &mut Faults<'_>) {
    let node = &diagram.nodes[id];
    let is_handler = matches!(node.kind, Kind::EventSubprocess(_));
    if (is_handler || matches!(node.kind, Kind::Start | Kind::Boundary(_))) && !node.incoming.is_empty() {
        faults.error(&node.label, "has an incoming sequence flow, and may have none");
    }
    if (is_handler || node.kind == Kind::End) && !node.outgoing.is_empty() {
        faults.error(&node.label, "has an outgoing sequence flow, and may have none");
    }
    if let Some(inside) = node.inside().filter(|&inside| is_handler && !diagram.scopes[inside].nodes.is_empty()) {
        let starts = diagram.starts(inside).len();
        if starts != 1 {
            faults
                .error(&node.label, format!("is triggered by an event, so it needs one start event, and has {starts}"));
        }
    }
}

/// A pair of link events is a flow.
fn join_link(diagram: &mut Diagram, source: NodeId, faults: &mut Faults<'_>) {
    let node = &diagram.nodes[source];
    let Some(link @ Event::Link(name)) = node.results.iter().find(|event| matches!(event, Event::Link(_))) else {
        return;
    };
    let catchers =
        diagram.scopes[node.scope].nodes.iter().filter(|&&other| diagram.nodes[other].triggers.contains(link));
    let targets = Vec::from_iter(catchers.copied());
    let (label, condition) = (node.label.clone(), Condition::Absent);
    let [target] = targets[..] else {
        return faults
            .error(&label, format!("throws the link `{name}`, which {} events of its process catch", targets.len()));
    };
    let flow = diagram.flows.push(Flow { label, source, target, condition, is_default: false });
    diagram.nodes[source].outgoing.push(flow);
    diagram.nodes[target].incoming.push(flow);
}

/// Finds who sends what this node waits for: by message flows, or else by the message's name in another pool.
fn deliver(diagram: &mut Diagram, receiver: NodeId, letters: &[Letter]) {
    let node = &diagram.nodes[receiver];
    let mut senders =
        Vec::from_iter(letters.iter().filter(|letter| letter.receiver == receiver).map(|letter| letter.sender));
    let named =
        node.triggers.iter().find_map(|event| if let Event::Message { name, .. } = event { Some(name) } else { None });
    let is_blank_event =
        node.triggers == [Event::Unspecified] || (node.kind == Kind::Start && node.triggers.is_empty());
    if let Some(name) = named.filter(|name| name.is_some() && senders.is_empty()) {
        let sends = |other: &NodeId| {
            diagram.nodes[*other]
                .results
                .iter()
                .any(|event| matches!(event, Event::Message { name: sent, .. } if sent == name))
                && diagram.pool_of(*other) != diagram.pool_of(receiver)
        };
        senders.extend(diagram.nodes.ids().filter(sends).map(Some));
    }
    if senders.is_empty() || (named.is_none() && !is_blank_event) {
        return;
    }
    senders.iter().flatten().for_each(|&sender| diagram.nodes[sender].receivers.push(receiver));
    let triggers = &mut diagram.nodes[receiver].triggers;
    if is_blank_event {
        *triggers = vec![Event::Message { name: None, key: None }];
    }
    if !senders.contains(&None) {
        triggers.retain(|event| !matches!(event, Event::Message { .. }));
    }
    triggers.extend(senders.iter().any(Option::is_some).then_some(Event::Mail));
}

/// For each node on a cycle: one node that stands for all which share a cycle with it (Kosaraju's algorithm).
fn cycles(diagram: &Diagram) -> IdVec<NodeId, Option<NodeId>> {
    let successors = |node: NodeId| {
        let node = &diagram.nodes[node];
        node.outgoing.iter().map(|&flow| diagram.flows[flow].target).chain(node.boundaries.iter().copied())
    };
    let count = diagram.nodes.len();
    let finished = finishing_order(count, 0..count, |node| successors(NodeId::new(node)).map(NodeId::index));
    let mut leaders: IdVec<NodeId, Option<NodeId>> = diagram.nodes.map(|_| None);
    for leader in finished.into_iter().rev().map(NodeId::new) {
        let mut open = vec![leader];
        while let Some(node) = open.pop() {
            if leaders[node].is_none() {
                leaders[node] = Some(leader);
                open.extend(diagram.predecessors(node));
            }
        }
    }
    let on_cycle = |node: NodeId| leaders[node].filter(|_| successors(node).any(|next| leaders[next] == leaders[node]));
    diagram.nodes.ids().map(on_cycle).collect()
}
