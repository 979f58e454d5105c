//! How a token comes to a node, and how it leaves.

use super::Builder;
use crate::formats::bpmn::diagram::{Condition, FlowId, Kind, NodeId};
use crate::formats::bpmn::sketch::{Role, Step};

impl Builder<'_, '_> {
    /// Where the node takes its token from. A search keeps flows apart, since each may hold only one.
    pub(super) fn inlet(&self, node: NodeId) -> Role {
        match self.diagram.nodes[node].incoming[..] {
            [flow] if !self.is_run() => Role::Flow(flow),
            _ => Role::Inlet(node),
        }
    }

    pub(super) fn arrive(&mut self, node: NodeId) -> Step {
        self.forget_signals(node) + self.put_delayed(node)
    }

    pub(super) fn travel(&mut self, flow: FlowId) -> Step {
        let id = self.diagram.flows[flow].target;
        let target = &self.diagram.nodes[id];
        if target.is_join() || (!self.is_run() && target.incoming.len() > 1) {
            self.put(Role::Flow(flow), &[])
        } else {
            self.arrive(id)
        }
    }

    /// In a search, the steps from each of several flows to the node's inlet.
    pub(super) fn merges(&mut self, id: NodeId) {
        let node = &self.diagram.nodes[id];
        if !self.is_run() && !node.is_join() && node.incoming.len() > 1 && !self.is_absorbed(id) {
            for &flow in &node.incoming {
                let step = self.take(Role::Flow(flow), &[]) + self.arrive(id);
                self.emit(id, "merge", step);
            }
        }
    }

    /// Whether it is no gateway, and has conditions on its flows all the same.
    pub(super) fn decides_implicitly(&self, id: NodeId) -> bool {
        let node = &self.diagram.nodes[id];
        node.kind != Kind::EventBased
            && node.outgoing.iter().any(|&flow| self.diagram.flows[flow].condition != Condition::Absent)
    }

    /// One round of the node's work is over.
    pub(super) fn performed(&mut self, id: NodeId) -> Step {
        let node = &self.diagram.nodes[id];
        let visit = if node.inside().is_some() { Step::default() } else { Step::visit(id) };
        visit + node.receivers.iter().map(|&receiver| self.send(receiver)).sum()
    }

    /// Its token goes on, and it throws what it throws.
    pub(super) fn leave(&mut self, id: NodeId) -> Step {
        let node = &self.diagram.nodes[id];
        let mut step = self.broadcast(id);
        let onward = if self.decides_implicitly(id) {
            self.put(Role::Outlet(id), &[])
        } else {
            node.outgoing.iter().map(|&flow| self.travel(flow)).sum()
        };
        step = step + std::iter::repeat_n(onward, node.tokens_put).sum();
        step = self.throw(id, step);
        if node.kind == Kind::End && !self.is_run() && step.cancels.is_empty() {
            step + self.put(Role::Ended(id), &[])
        } else {
            step
        }
    }

    /// For a node that happens at once.
    pub(super) fn pass(&mut self, id: NodeId) -> Step {
        self.performed(id) + self.leave(id)
    }
}
