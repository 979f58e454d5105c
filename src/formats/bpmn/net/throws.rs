//! Messages, signals, errors, escalations, and the ends that cancel.
//!
//! What a node throws to an activity around it is caught in the same transition, so that nothing comes between.

use std::collections::BTreeSet;

use super::Builder;
use crate::formats::bpmn::diagram::{Diagram, Event, Kind, NodeId};
use crate::formats::bpmn::sketch::{Region, Role, Step};
use crate::value::Val;

/// A node, and the position of one of its triggers.
type Catcher = (NodeId, usize);

/// The triggers that listen around a node, from the inside out: on a boundary, or to start an event subprocess.
fn listeners(diagram: &Diagram, thrower: NodeId) -> Vec<Vec<(Catcher, &Event)>> {
    let triggers = |nodes: Vec<NodeId>| {
        let each = nodes.into_iter().flat_map(|node| {
            diagram.nodes[node].triggers.iter().enumerate().map(move |(position, event)| ((node, position), event))
        });
        Vec::from_iter(each)
    };
    let levels = diagram.lineage(thrower).flat_map(|id| {
        let node = &diagram.nodes[id];
        let mut handlers = diagram.handlers(node.scope);
        // An event subprocess does not start itself, and one that has interrupted is the last.
        if let Some(itself) = handlers.iter().position(|&start| Some(diagram.nodes[start].scope) == node.inside())
            && diagram.nodes[handlers.remove(itself)].interrupts
        {
            handlers.clear();
        }
        [triggers(node.boundaries.clone()), triggers(handlers)]
    });
    levels.collect()
}

/// The nearest one for an error, an escalation or a cancellation. Among equals, the one that names the code wins.
fn nearest(diagram: &Diagram, thrower: NodeId, thrown: &Event) -> Option<Catcher> {
    let any = match thrown {
        Event::Error(_) => Event::Error(None),
        Event::Escalation(_) => Event::Escalation(None),
        Event::Cancel => Event::Cancel,
        _ => return None,
    };
    listeners(diagram, thrower).iter().find_map(|level| {
        [thrown, &any]
            .iter()
            .find_map(|&wanted| level.iter().find(|(_, event)| *event == wanted).map(|(catcher, _)| *catcher))
    })
}

fn worker_errors(diagram: &Diagram, worker: NodeId) -> Vec<(Option<String>, Catcher)> {
    let mut found: Vec<(Option<String>, Catcher)> = Vec::new();
    for (catcher, event) in listeners(diagram, worker).into_iter().flatten() {
        if let Event::Error(code) = event
            && nearest(diagram, worker, event) == Some(catcher)
        {
            found.push((code.clone(), catcher));
        }
    }
    found
}

/// The codes that a worker may answer with, and who catches each. `None` stands for all others.
pub(super) fn error_catchers(diagram: &Diagram, worker: NodeId) -> Vec<(Option<String>, NodeId)> {
    worker_errors(diagram, worker).into_iter().map(|(code, (catcher, _))| (code, catcher)).collect()
}

fn awaiting<'a>(diagram: &'a Diagram, signal: &'a Event) -> impl Iterator<Item = Catcher> {
    let each = diagram.nodes.entries().filter(move |_| matches!(signal, Event::Signal(_)));
    each.filter_map(move |(id, node)| Some((id, node.triggers.iter().position(|trigger| trigger == signal)?)))
}

pub(super) fn thrown_to(diagram: &Diagram) -> BTreeSet<Catcher> {
    let mut found = BTreeSet::new();
    for (id, node) in diagram.nodes.entries() {
        found.extend(
            node.results
                .iter()
                .flat_map(|thrown| nearest(diagram, id, thrown).into_iter().chain(awaiting(diagram, thrown))),
        );
        if node.has_worker() {
            found.extend(worker_errors(diagram, id).into_iter().map(|(_, catcher)| catcher));
        }
    }
    found
}

impl Builder<'_, '_> {
    fn encloses(&self, catcher: Catcher, thrower: NodeId) -> bool {
        !self.diagram.nodes[catcher.0].needs_all
            && listeners(self.diagram, thrower).iter().flatten().any(|(listener, _)| *listener == catcher)
    }

    /// The places in which the node hears signals from elsewhere in the diagram.
    pub(super) fn heard_by(&self, id: NodeId) -> Vec<Role> {
        let diagram = self.diagram;
        let signals =
            diagram.nodes[id].triggers.iter().enumerate().filter(|(_, event)| matches!(event, Event::Signal(_)));
        let heard = signals.filter(|&(position, signal)| {
            diagram
                .nodes
                .entries()
                .any(|(thrower, node)| node.results.contains(signal) && !self.encloses((id, position), thrower))
        });
        heard.map(|(position, _)| Role::Heard(id, position)).collect()
    }

    /// The nodes that hear what this one sends or signals.
    pub(super) fn audience(&self, id: NodeId) -> Vec<NodeId> {
        let node = &self.diagram.nodes[id];
        let hearers = node.results.iter().flat_map(|signal| awaiting(self.diagram, signal));
        node.receivers.iter().copied().chain(hearers.map(|(catcher, _)| catcher)).collect()
    }

    pub(super) fn broadcast(&mut self, id: NodeId) -> Step {
        let (diagram, mut step) = (self.diagram, Step::default());
        for catcher @ (node, position) in diagram.nodes[id].results.iter().flat_map(|signal| awaiting(diagram, signal))
        {
            if diagram.starts_pool(node) {
                step = step + self.put(Role::Mailbox(node), &[]);
            } else if !self.encloses(catcher, id) {
                // One that does not interrupt fires for each signal. In a search, those of a loop would pile up.
                let is_counted = !diagram.nodes[node].interrupts && (self.is_run() || !diagram.may_recur(id));
                let heard = Role::Heard(node, position);
                step = step + if is_counted { self.put(heard, &[]) } else { self.mark(heard) };
            }
        }
        step
    }

    /// A search would never end if messages piled up. Where only one can be taken, one is kept.
    fn keeps_one_message(&self, receiver: NodeId) -> bool {
        let diagram = self.diagram;
        let is_sent_often = diagram
            .nodes
            .entries()
            .any(|(sender, node)| node.receivers.contains(&receiver) && diagram.may_recur(sender));
        !self.is_run()
            && !diagram.may_recur(receiver)
            && !diagram.starts_pool(receiver)
            && diagram.nodes[receiver].interrupts
            && is_sent_often
    }

    pub(super) fn send(&mut self, receiver: NodeId) -> Step {
        if self.keeps_one_message(receiver) {
            self.mark(Role::Mailbox(receiver))
        } else {
            self.put(Role::Mailbox(receiver), &[])
        }
    }

    pub(super) fn receive(&mut self, id: NodeId) -> Step {
        let step = self.take(Role::Mailbox(id), &[]);
        if self.keeps_one_message(id) { step + self.mark(Role::Served(id)) } else { step }
    }

    /// Adds to the step what the node throws to those around it.
    pub(super) fn throw(&mut self, id: NodeId, mut step: Step) -> Step {
        let (diagram, node) = (self.diagram, &self.diagram.nodes[id]);
        for thrown in &node.results {
            let is_hearer = |&(catcher, event): &(Catcher, &Event)| {
                event == thrown && matches!(event, Event::Signal(_)) && self.encloses(catcher, id)
            };
            let hearers =
                listeners(diagram, id).into_iter().flatten().rev().filter(is_hearer).map(|(catcher, _)| catcher);
            let catchers = Vec::from_iter(nearest(diagram, id, thrown).into_iter().chain(hearers));
            for &(catcher, _) in &catchers {
                step = if step.cancels.is_empty() { self.catch(step, catcher) } else { step };
            }
            match thrown {
                _ if !catchers.is_empty() || !step.cancels.is_empty() => {}
                Event::Error(code) => {
                    self.faults.warn(&node.label, "throws an error that nothing catches, which ends its process");
                    let code = Val::text(code.as_ref().or(node.label.name.as_ref()).unwrap_or(&node.label.id));
                    let action = self.is_run().then(|| format!("fail(i, {code})"));
                    step = self.cancel(Step { action, ..step }, Region::Scope(diagram.pool_of(id)));
                }
                Event::Terminate | Event::Cancel => step = self.cancel(step, Region::Scope(node.scope)),
                _ => {}
            }
        }
        step
    }

    /// Adds to the step that this boundary event fires, or that this event subprocess starts.
    pub(super) fn catch(&mut self, step: Step, catcher: NodeId) -> Step {
        let node = &self.diagram.nodes[catcher];
        match (node.kind, self.handler_of(catcher)) {
            (Kind::Boundary(host), _) if node.interrupts => {
                self.take(Role::Active(host), &[]) + self.cancel(step, Region::Frame(host)) + self.pass(catcher)
            }
            (_, Some(handler)) if node.interrupts => {
                self.cancel(step, Region::Scope(self.diagram.nodes[handler].scope))
                    + self.put(Role::Inlet(handler), &[])
            }
            (_, Some(handler)) => step + self.put(Role::Inlet(handler), &[]),
            _ => step + self.pass(catcher),
        }
    }
}
