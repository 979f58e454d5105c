//! Events that wait: on a flow, behind an event-based gateway, on a boundary, or to start an event subprocess.

use super::Builder;
use super::data::Test;
use super::places::Cell;
use crate::formats::bpmn::diagram::{Delay, Event, FlowId, Kind, NodeId, ScopeId, Timer};
use crate::formats::bpmn::sketch::{Access, Role, Step};
use crate::time;
use crate::value::Val;

/// A cycle on a flow puts a token for each of its times.
const MOST_TIMES_ON_A_FLOW: u32 = 100;

/// How one of a node's triggers is waited for.
#[derive(Default)]
struct Trigger {
    /// Done when the wait begins.
    arm: Step,
    fire: Step,
}

#[derive(Clone, Copy, PartialEq)]
enum Recurrence {
    Once,
    /// It does not interrupt, so it may fire again.
    Repeated,
}

impl Builder<'_, '_> {
    pub(super) fn is_link_target(&self, id: NodeId) -> bool {
        self.diagram.nodes[id].triggers.iter().any(|trigger| matches!(trigger, Event::Link(_)))
    }

    pub(super) fn is_wait(&self, id: NodeId) -> bool {
        let node = &self.diagram.nodes[id];
        node.kind == Kind::EventBased || !(node.triggers.is_empty() || self.is_link_target(id))
    }

    /// The event subprocess that this event starts.
    pub(super) fn handler_of(&self, id: NodeId) -> Option<NodeId> {
        let (nodes, node) = (&self.diagram.nodes, &self.diagram.nodes[id]);
        self.diagram.scopes[node.scope]
            .owner
            .filter(|&owner| node.kind == Kind::Start && matches!(nodes[owner].kind, Kind::EventSubprocess(_)))
    }

    /// Whether the flow leads from an event-based gateway to an event that the gateway waits for in its place.
    fn is_raced(&self, flow: FlowId) -> bool {
        let (nodes, flow) = (&self.diagram.nodes, &self.diagram.flows[flow]);
        let target = &nodes[flow.target];
        let is_simple = target.kind != Kind::EventBased && target.boundaries.is_empty() && target.repeat.is_none();
        nodes[flow.source].kind == Kind::EventBased && is_simple && self.is_wait(flow.target)
    }

    /// Whether no token ever waits at the node itself.
    pub(super) fn is_absorbed(&self, id: NodeId) -> bool {
        let incoming = &self.diagram.nodes[id].incoming;
        !incoming.is_empty() && incoming.iter().all(|&flow| self.is_raced(flow))
    }

    /// The nodes whose triggers a token at this one waits for.
    fn catchers(&self, id: NodeId) -> Vec<NodeId> {
        let node = &self.diagram.nodes[id];
        match node.kind {
            Kind::EventBased => node
                .outgoing
                .iter()
                .filter(|&&flow| self.is_raced(flow))
                .map(|&flow| self.diagram.flows[flow].target)
                .collect(),
            _ => vec![id],
        }
    }

    /// The timer of an event that waits for nothing else. Its token is simply delayed.
    fn only_timer(&self, id: NodeId) -> Option<&Timer> {
        match &self.diagram.nodes[id].triggers[..] {
            [Event::Timer(timer)] if timer.first.variable().is_none() => Some(timer),
            _ => None,
        }
    }

    pub(super) fn races_a_timer(&self, id: NodeId) -> bool {
        let has_timer = |catcher: NodeId| {
            self.diagram.nodes[catcher].triggers.iter().any(|trigger| matches!(trigger, Event::Timer(_)))
        };
        self.only_timer(id).is_none() && self.catchers(id).into_iter().any(has_timer)
    }

    /// The token for the node's inlet.
    pub(super) fn put_delayed(&mut self, id: NodeId) -> Step {
        let token = self.put(self.inlet(id), &[]);
        let Some(timer) = self.only_timer(id).cloned() else { return token };
        let (label, times) =
            (&self.diagram.nodes[id].label, timer.times.filter(|&times| times <= MOST_TIMES_ON_A_FLOW));
        let delays = match (&timer.first, times) {
            (&Delay::Seconds(period), Some(times)) => {
                self.faults.warn(label, format!("is a cycle on a flow, so it passes a token on {times} times"));
                Vec::from_iter((1..=times).map(|number| Delay::Seconds(period * f64::from(number))))
            }
            (first, _) => {
                timer
                    .again
                    .iter()
                    .for_each(|_| self.faults.warn(label, "is a cycle on a flow, and only waits for its first time"));
                vec![first.clone()]
            }
        };
        let each = delays
            .iter()
            .map(|delay| if self.is_run() { token.clone().delayed(&self.delay(delay)) } else { token.clone() });
        each.take(if self.is_run() { delays.len() } else { 2 }).sum()
    }

    pub(super) fn delay(&self, delay: &Delay) -> String {
        match delay {
            &Delay::Seconds(seconds) => {
                let units = [("d", 86_400.0), ("h", 3600.0), ("m", 60.0)];
                let (unit, size) =
                    units.into_iter().find(|(_, size)| seconds >= *size && seconds % size == 0.0).unwrap_or(("s", 1.0));
                format!("after {}{unit}", time::to_seconds(time::from_seconds(seconds / size)))
            }
            Delay::Instant(time) => format!("at {}", Val::text(time)),
            Delay::Cron(pattern) => format!("at next({})", Val::text(pattern)),
            Delay::SecondsIn(name) => format!("after max({}, 0)", self.variables.current(name)),
            Delay::InstantIn(name) => format!("at {}", self.variables.current(name)),
        }
    }

    /// A signal only reaches those who wait for it when it is thrown.
    pub(super) fn forget_signals(&mut self, id: NodeId) -> Step {
        let heard = Vec::from_iter(self.catchers(id).into_iter().flat_map(|catcher| self.heard_by(catcher)));
        heard.into_iter().map(|role| self.reset(role, &[])).sum()
    }

    /// A signal that has come interrupts, though the activity could end as well.
    pub(super) fn unless_interrupted(&mut self, boundary: NodeId) -> Step {
        let node = &self.diagram.nodes[boundary];
        let heard = self.heard_by(boundary).into_iter().filter(|_| node.interrupts && !node.needs_all);
        heard.map(|role| self.inhibit(role, &[])).sum()
    }

    /// Adds a step for each way in which the wait can end. Returns what has to be armed.
    pub(super) fn wait(&mut self, id: NodeId, around: &Step, then: fn(&mut Self, NodeId) -> Step) -> Step {
        let (node, mut arms, mut armed) = (&self.diagram.nodes[id], Step::default(), 0);
        for catcher in self.catchers(id) {
            let mut slot = || {
                armed += 1;
                Role::Armed(id, armed)
            };
            let triggers = if self.only_timer(id).is_some() {
                vec![Trigger::default()]
            } else {
                self.triggers(catcher, Recurrence::Once, &mut slot)
            };
            for Trigger { arm, fire } in triggers {
                let onward = if catcher == id {
                    self.performed(id) + then(self, id)
                } else {
                    self.performed(id) + self.pass(catcher)
                };
                self.emit(catcher, "", around.clone() + fire + onward);
                arms = arms + arm;
            }
        }
        // What is no event is a caller's choice.
        for &flow in node.outgoing.iter().filter(|_| node.kind == Kind::EventBased) {
            let target = self.diagram.flows[flow].target;
            if !self.is_raced(flow) {
                let has_mail = self.diagram.nodes[target].triggers == [Event::Mail];
                let cause = if has_mail { self.read(Role::Mailbox(target), &[]) } else { Step::by_caller() };
                let step = around.clone() + cause + self.travel(flow);
                self.emit(id, &self.stems[target].clone(), step);
            }
        }
        arms
    }

    /// Adds the steps of a boundary event, or of an event subprocess's start. Returns what arms them.
    pub(super) fn listen(&mut self, catcher: NodeId, guard: &Step) -> Step {
        let recurrence = if self.diagram.nodes[catcher].interrupts { Recurrence::Once } else { Recurrence::Repeated };
        let (mut arms, mut armed) = (self.forget_signals(catcher), 0);
        let mut slot = || {
            armed += 1;
            Role::Armed(catcher, armed)
        };
        for Trigger { arm, fire } in self.triggers(catcher, recurrence, &mut slot) {
            let step = self.catch(guard.clone() + fire, catcher);
            self.emit(catcher, "", step);
            arms = arms + arm;
        }
        arms
    }

    /// Lets the scope's event subprocesses start.
    pub(super) fn open(&mut self, scope: ScopeId) -> Step {
        let handlers = self.diagram.handlers(scope);
        if handlers.is_empty() {
            return Step::default();
        }
        let guard = self.read(Role::Listening(scope), &[]);
        self.put(Role::Listening(scope), &[]) + handlers.into_iter().map(|start| self.listen(start, &guard)).sum()
    }

    fn triggers(&mut self, id: NodeId, recurrence: Recurrence, slot: &mut dyn FnMut() -> Role) -> Vec<Trigger> {
        let node = &self.diagram.nodes[id];
        let each =
            (0..node.triggers.len().max(1)).filter_map(|position| self.trigger(id, position, recurrence, slot()));
        let all = Vec::from_iter(each);
        if !node.needs_all || all.is_empty() {
            return all;
        }
        vec![
            all.into_iter()
                .fold(Trigger::default(), |all, one| Trigger { arm: all.arm + one.arm, fire: all.fire + one.fire }),
        ]
    }

    /// `None` if those who throw it do the catching themselves.
    fn trigger(&mut self, id: NodeId, position: usize, recurrence: Recurrence, slot: Role) -> Option<Trigger> {
        let unarmed = |fire| Some(Trigger { arm: Step::default(), fire });
        let event = self.diagram.nodes[id].triggers.get(position).unwrap_or(&Event::Unspecified);
        let fire = match event {
            Event::Mail => return unarmed(self.receive(id)),
            Event::Signal(_) if self.heard_by(id).contains(&Role::Heard(id, position)) => {
                let heard = Role::Heard(id, position);
                return unarmed(if recurrence == Recurrence::Once {
                    self.read(heard, &[])
                } else {
                    self.take(heard, &[])
                });
            }
            _ if self.thrown_to.contains(&(id, position)) => return None,
            Event::Timer(timer) if self.is_run() => return Some(self.timer(timer, recurrence, slot)),
            Event::Timer(_) => {
                self.assume("a timer may fire at any time");
                Step::default()
            }
            Event::Condition(condition)
                if self.is_run()
                    && let Test::Known(expr) = self.test(condition) =>
            {
                self.check(expr, true)
            }
            Event::Condition(_) => {
                self.assume("a conditional event may fire at any time");
                Step::by_caller()
            }
            Event::Message { key, .. } => Step { correlation: key.clone(), access: Access::Asks, ..Step::by_caller() },
            Event::Signal(_) => Step { access: Access::Asks, ..Step::by_caller() },
            _ => Step::by_caller(),
        };
        // A caller may come again and again, but a condition that stays true, and a search, would never stop.
        if recurrence == Recurrence::Once || (self.is_run() && !matches!(event, Event::Condition(_))) {
            return unarmed(fire);
        }
        self.assume("a timer, or an event from outside, that does not interrupt fires at most once in each wait");
        Some(Trigger { arm: self.put(slot, &[]), fire: fire + self.take(slot, &[]) })
    }

    fn timer(&mut self, timer: &Timer, recurrence: Recurrence, slot: Role) -> Trigger {
        let cycle =
            Timer { again: timer.again.clone().filter(|_| recurrence == Recurrence::Repeated), ..timer.clone() };
        let (first, fire) = self.ticks(&cycle, slot);
        let (Some(name), Role::Armed(node, position)) = (timer.first.variable(), slot) else {
            return Trigger { arm: first, fire };
        };
        // A step of its own sets it, so that nothing else has to wait for the variable.
        let is_set = Step::guard(format!("{} != null", self.variables.current(name))) + Step::access(Access::Reads);
        let step = self.take(Role::Unset(node, position), &[]) + is_set + first;
        self.emit(node, "set", step);
        Trigger { arm: self.put(Role::Unset(node, position), &[]), fire }
    }

    /// What puts a timer's first token, and what takes one and puts the next.
    pub(super) fn ticks(&mut self, timer: &Timer, role: Role) -> (Step, Step) {
        let times = timer.times.filter(|_| timer.again.is_some());
        let left =
            |term: &dyn Fn(u32) -> String| Vec::from_iter(times.map(|times| Cell::int("times_left", term(times))));
        let first = self.put(role, &left(&|times| times.to_string())).delayed(&self.delay(&timer.first));
        let mut tick = self.take(role, &left(&|_| "times_left".to_owned()));
        tick.guards.extend(times.map(|_| "times_left > 0".to_owned()));
        let next = timer
            .again
            .as_ref()
            .map(|again| self.put(role, &left(&|_| "times_left - 1".to_owned())).delayed(&self.delay(again)));
        (first, tick + next.unwrap_or_default())
    }
}
