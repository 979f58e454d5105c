//! Tasks and subprocesses, with their boundary events. An event on a flow is a task that waits, or does nothing.

use super::Builder;
use super::places::Cell;
use super::throws::error_catchers;
use crate::formats::bpmn::diagram::{Kind, NodeId, Repeat, ScopeId, Work};
use crate::formats::bpmn::sketch::{Access, Actor, External, Region, Role, Step};
use crate::formats::expression::all_of;
use crate::formats::spelling::string;
use crate::value::{Val, list};

impl Builder<'_, '_> {
    /// A frame takes one token at a time. A second one waits before it.
    pub(super) fn is_framed(&self, id: NodeId) -> bool {
        let (diagram, node) = (self.diagram, &self.diagram.nodes[id]);
        // A job is in no place, and an inclusive join has to see it.
        let is_inclusive_join =
            |&other: &NodeId| diagram.nodes[other].kind == Kind::Inclusive && diagram.nodes[other].is_join();
        let is_awaited = || node.has_worker() && diagram.scopes[node.scope].nodes.iter().any(is_inclusive_join);
        node.inside().is_some()
            || node.tokens_taken > 1
            || !node.boundaries.is_empty()
            || node.repeat.is_some()
            || (self.is_run() && (self.races_a_timer(id) || is_awaited()))
    }

    pub(super) fn activity(&mut self, id: NodeId) {
        let node = &self.diagram.nodes[id];
        let entry: Step = (0..node.tokens_taken).map(|_| self.take(self.inlet(id), &[])).sum();
        if !self.is_framed(id) {
            self.perform(id, entry, Step::default(), Self::leave);
            return;
        }
        let mut enter = entry + self.inhibit(Role::Active(id), &[]) + self.put(Role::Active(id), &[]);
        let mut exit = self.take(Role::Active(id), &[]) + Step::tidy(Region::Frame(id));
        for &boundary in &node.boundaries {
            let guard = if self.diagram.nodes[boundary].interrupts {
                Step::default()
            } else {
                self.read(Role::Active(id), &[])
            };
            enter = enter + self.listen(boundary, &guard);
            exit = exit + self.unless_interrupted(boundary);
        }
        let begin = match &node.repeat {
            Some(repeat) if self.is_run() || matches!(repeat, Repeat::Loop { .. }) => {
                let exit = exit + self.leave(id);
                self.repeat(id, repeat, exit)
            }
            repeat => {
                repeat.iter().for_each(|_| self.assume("a multi-instance activity runs once"));
                self.body(id, exit, Self::leave)
            }
        };
        self.emit(id, "begin", enter + begin);
    }

    /// Adds the steps of one round within a frame, which end in `exit` and `then`. Returns what begins a round.
    pub(super) fn body(&mut self, id: NodeId, exit: Step, then: fn(&mut Self, NodeId) -> Step) -> Step {
        let node = &self.diagram.nodes[id];
        // Without rounds, the frame's own token says enough.
        let marker = match node.inside() {
            Some(scope) => node.repeat.as_ref().map(|_| Role::Open(scope)),
            None => (node.repeat.is_some() || node.has_worker()).then_some(Role::Ready(id)),
        };
        let [begin, entry] = marker.map(|role| [self.put(role, &[]), self.take(role, &[])]).unwrap_or_default();
        let Some(scope) = node.inside() else { return begin + self.perform(id, entry, exit, then) };
        let end = entry + self.inhibit(Role::Threads(scope), &[]) + Step::tidy(Region::Scope(scope)) + exit;
        let end = end + self.performed(id) + then(self, id);
        self.emit(id, "end", end);
        begin + Step::visit(id) + self.open(scope) + self.first_tokens(scope)
    }

    /// What a subprocess starts with, or a pool that has no start event.
    pub(super) fn first_tokens(&mut self, scope: ScopeId) -> Step {
        let (diagram, starts) = (self.diagram, self.diagram.starts(scope));
        let is_source = |&id: &NodeId| {
            let node = &diagram.nodes[id];
            let is_entered_otherwise =
                matches!(node.kind, Kind::Boundary(_) | Kind::EventSubprocess(_)) || self.is_link_target(id);
            if starts.is_empty() { node.incoming.is_empty() && !is_entered_otherwise } else { self.waits_in_place(id) }
        };
        let sources = Vec::from_iter(diagram.scopes[scope].nodes.iter().copied().filter(is_source));
        let at_once = Vec::from_iter(
            starts
                .iter()
                .copied()
                .filter(|&start| diagram.nodes[start].triggers.is_empty() || self.handler_of(start).is_some()),
        );
        at_once.into_iter().map(|start| self.pass(start)).sum::<Step>()
            + sources.into_iter().map(|node| self.arrive(node)).sum()
    }

    /// Whether it is the start event of a subprocess that has only triggered ones. It then waits like any event.
    pub(super) fn waits_in_place(&self, id: NodeId) -> bool {
        let (diagram, node) = (self.diagram, &self.diagram.nodes[id]);
        let is_embedded = node.kind == Kind::Start && !diagram.starts_pool(id) && self.handler_of(id).is_none();
        is_embedded && diagram.starts(node.scope).iter().all(|&start| !diagram.nodes[start].triggers.is_empty())
    }

    /// Adds the steps from `entry` to `exit`. Returns what has to be armed for them.
    fn perform(&mut self, id: NodeId, entry: Step, exit: Step, then: fn(&mut Self, NodeId) -> Step) -> Step {
        if self.is_wait(id) {
            return self.wait(id, &(entry + exit), then);
        }
        let exit = exit + self.performed(id) + then(self, id);
        match &self.diagram.nodes[id].work {
            Work::None => self.emit(id, "", entry + exit),
            Work::Person => self.emit(id, "", entry + Step::by_caller() + Step::access(Access::Asks) + exit),
            Work::Worker { topic, tries, .. } if self.is_run() => {
                let keys = topic
                    .iter()
                    .map(|topic| format!("topic = {}", string(topic)))
                    .chain(tries.map(|tries| format!("tries = {tries}")));
                let job = Step {
                    actor: Actor::Worker(keys.collect()),
                    takes: Some("service_time"),
                    access: Access::Reads,
                    ..entry
                };
                self.job(id, job, exit);
            }
            Work::Worker { .. } => {
                let entry = entry + Step::access(Access::Asks);
                for (_, catcher) in error_catchers(self.diagram, id) {
                    let step = self.catch(entry.clone() + Step::visit(id), catcher);
                    self.emit(id, "error", step);
                }
                self.emit(id, "", entry + exit);
            }
        }
        Step::default()
    }

    /// A task reads at its claim. So where its answer needs the present state, a second step applies it.
    fn job(&mut self, id: NodeId, mut job: Step, exit: Step) {
        let catchers = error_catchers(self.diagram, id);
        let keeps_thread = exit.outputs.iter().any(|arc| self.sketch.places[arc.place].site.is_some());
        if self.variables.all.is_empty()
            && catchers.is_empty()
            && exit.is_unconditional()
            && exit.inputs.is_empty()
            && keeps_thread
        {
            return self.emit(id, "", job + exit);
        }
        let mut cells = self.answer_cells();
        job.externals = self.inputs(self.diagram.may_recur(id));
        let codes = Vec::from_iter(catchers.iter().filter_map(|(code, _)| code.as_deref()));
        if !catchers.is_empty() {
            let mut error = External::optional("error", "string");
            if codes.len() == catchers.len() {
                error = error.with("values", &format!("[{}]", list(codes.iter().map(|code| string(code)))));
            }
            let drawn =
                catchers.iter().map(|(code, _)| format!("{}: 1", Val::text(code.as_deref().unwrap_or("error"))));
            job.externals.push(error.drawn_from(&format!("choice(null: 20, {})", list(drawn))));
            cells.push(Cell { column: "error: string".to_owned(), term: "error".to_owned() });
        }
        let job = job + self.put(Role::Answered(id), &cells);
        self.emit(id, "", job);
        let answer = self.take(Role::Answered(id), &cells) + Step::access(Access::Stores);
        let is_plain = Step::guard(if catchers.is_empty() { "true" } else { "error = null" }.to_owned());
        self.emit(id, "done", answer.clone() + is_plain + exit);
        for (code, catcher) in &catchers {
            let others =
                codes.iter().map(|code| format!("error != {}", Val::text(code))).chain(["error != null".to_owned()]);
            let guard = code.as_ref().map_or_else(|| all_of(others), |code| format!("error = {}", Val::text(code)));
            let step = self.catch(answer.clone() + Step::guard(guard), *catcher);
            self.emit(id, "error", step);
        }
    }
}
