//! How an instance starts and ends. Pools that exchange messages or signals run in one instance.

use super::Builder;
use crate::formats::bpmn::diagram::{Event, NodeId, ScopeId};
use crate::formats::bpmn::sketch::{Access, Actor, Region, Role, Step};
use crate::formats::spelling::string;
use crate::value::list;

impl Builder<'_, '_> {
    pub(super) fn start_pools(&mut self) {
        for group in self.groups() {
            let starters = Vec::from_iter(
                group
                    .into_iter()
                    .filter(|&pool| self.diagram.starts(pool).is_empty() || !self.own_starts(pool).is_empty()),
            );
            match starters[..] {
                [] => {}
                [pool] if !self.own_starts(pool).is_empty() => {
                    self.own_starts(pool).into_iter().for_each(|start| self.start_alone(start))
                }
                _ => {
                    let step = self.create(Step::by_caller())
                        + starters.iter().map(|&pool| self.start_with_others(pool)).sum();
                    let names = list(starters.iter().map(|&pool| self.diagram.scopes[pool].label.short()));
                    self.add("start_instance", Step { description: format!("Starts an instance of {names}"), ..step });
                }
            }
        }
        for pool in self.diagram.pools() {
            self.open_and_close(pool);
        }
    }

    /// Where there is only one way for a caller to start an instance, inserting its row does the same.
    pub(super) fn start_on_insert(&mut self) {
        let mut starts =
            self.sketch.steps.iter().filter(|step| step.access == Access::Creates && step.actor == Actor::Caller);
        if let (Some(start), None) = (starts.next().cloned(), starts.next()) {
            let description = "Starts an instance for a row that the application has inserted".to_owned();
            let step = Step {
                description,
                access: Access::Adopts,
                actor: Actor::Engine,
                takes: None,
                position: None,
                ..start
            };
            self.add("start_inserted", step);
        }
    }

    fn groups(&self) -> Vec<Vec<ScopeId>> {
        let mut groups = Vec::from_iter(self.diagram.pools().map(|pool| vec![pool]));
        for sender in self.diagram.nodes.ids() {
            for hearer in self.audience(sender) {
                let ends = [sender, hearer].map(|node| self.diagram.pool_of(node));
                let joined = Vec::from_iter(
                    groups.extract_if(.., |group| ends.iter().any(|pool| group.contains(pool))).flatten(),
                );
                groups.push(joined);
            }
        }
        groups.iter_mut().for_each(|group| group.sort());
        groups.sort();
        groups
    }

    fn comes_from_inside(&self, start: NodeId, position: usize) -> bool {
        self.diagram.nodes[start].triggers[position] == Event::Mail || self.thrown_to.contains(&(start, position))
    }

    /// The start events that need no other pool.
    fn own_starts(&self, pool: ScopeId) -> Vec<NodeId> {
        let is_own = |&start: &NodeId| {
            let triggers = self.diagram.nodes[start].triggers.len();
            triggers == 0 || (0..triggers).any(|position| !self.comes_from_inside(start, position))
        };
        self.diagram.starts(pool).into_iter().filter(is_own).collect()
    }

    /// A pool that others start, or that has event subprocesses, needs to know when it begins and ends.
    fn is_opened(&self, pool: ScopeId) -> bool {
        let is_started_inside = |start: NodeId| {
            (0..self.diagram.nodes[start].triggers.len()).any(|position| self.comes_from_inside(start, position))
        };
        !self.diagram.handlers(pool).is_empty() || self.diagram.starts(pool).into_iter().any(is_started_inside)
    }

    fn create(&mut self, cause: Step) -> Step {
        if !self.is_run() {
            return self.take(Role::Unstarted, &[]);
        }
        Step { access: Access::Creates, takes: cause.takes.map(|_| "arrival_time"), ..cause }
            + self.put(Role::Running, &[])
    }

    fn launch(&mut self, start: NodeId) -> Step {
        if self.is_opened(self.diagram.nodes[start].scope) {
            self.put(Role::Mailbox(start), &[])
        } else {
            self.pass(start)
        }
    }

    fn start_alone(&mut self, start: NodeId) {
        let (triggers, mut causes) = (&self.diagram.nodes[start].triggers, Vec::new());
        for (position, trigger) in triggers.iter().enumerate() {
            if let Event::Timer(timer) = trigger
                && timer.first.variable().is_none()
                && self.is_run()
            {
                let (first, tick) = self.ticks(timer, Role::Due(start, position));
                for arc in first.outputs {
                    let place = &mut self.sketch.places[arc.place];
                    let token = format!("{}({}) {}", place.name, list(&arc.terms), arc.delay.unwrap_or_default());
                    place.first_tokens = Some(format!("[{}]", string(&token)));
                }
                if !self.variables.all.is_empty() {
                    self.faults.warn(&self.diagram.nodes[start].label, "starts instances without any variable set");
                }
                causes.push(tick);
            }
        }
        causes.extend((causes.len() < triggers.len().max(1)).then(Step::by_caller));
        for cause in causes {
            let step = self.create(cause) + self.launch(start);
            self.emit(start, "", step);
        }
    }

    fn start_with_others(&mut self, pool: ScopeId) -> Step {
        let starts = self.own_starts(pool);
        for node in starts.iter().map(|&start| &self.diagram.nodes[start]) {
            if self.is_run() && node.triggers.iter().any(|trigger| matches!(trigger, Event::Timer(_))) {
                self.faults.warn(
                    &node.label,
                    "starts one of several pools, which a caller starts together, so its time is not used",
                );
            }
        }
        match starts[..] {
            [] if !self.is_opened(pool) => return self.first_tokens(pool),
            [start] => return self.launch(start),
            _ => {}
        }
        for start in starts {
            let step = self.take(Role::Starting(pool), &[]) + Step::by_caller() + self.launch(start);
            self.emit(start, "", step);
        }
        self.put(Role::Starting(pool), &[])
    }

    fn open_and_close(&mut self, pool: ScopeId) {
        if !self.is_opened(pool) {
            return;
        }
        let opening = self.inhibit(Role::Open(pool), &[]) + self.put(Role::Open(pool), &[]) + self.open(pool);
        let (starts, label) = (self.diagram.starts(pool), &self.diagram.scopes[pool].label);
        if starts.is_empty() {
            let step = self.take(Role::Starting(pool), &[]) + opening.clone() + self.first_tokens(pool);
            self.add(&self.scope_name(pool, "begin"), Step { description: format!("Begins {label}"), ..step });
        }
        for start in starts {
            let step = self.take(Role::Mailbox(start), &[]) + opening.clone() + self.pass(start);
            self.emit(start, "begin", step);
        }
        let close =
            self.take(Role::Open(pool), &[]) + self.inhibit(Role::Threads(pool), &[]) + Step::tidy(Region::Scope(pool));
        self.add(
            &self.scope_name(pool, "close"),
            Step { description: format!("Nothing is left to do in {label}"), ..close },
        );
    }

    /// Records the end of an instance, and drops the messages and signals that nobody has taken.
    pub(super) fn finish(&mut self) {
        let mut step = self.take(Role::Running, &[]);
        for role in Vec::from_iter(self.by_role.keys().copied()) {
            let part = match role {
                Role::Threads(scope) | Role::Open(scope) | Role::Starting(scope)
                    if self.diagram.scopes[scope].owner.is_none() =>
                {
                    self.inhibit(role, &[])
                }
                Role::Mailbox(node) if self.diagram.starts_pool(node) => self.inhibit(role, &[]),
                Role::Mailbox(_) | Role::Heard(..) => self.reset(role, &[]),
                _ => continue,
            };
            step = step + part;
        }
        self.spare_stems.insert("finish".to_owned());
        self.add(
            "finish",
            Step {
                description: "No token is left, so the instance has ended".to_owned(),
                action: Some("finish(i)".to_owned()),
                ..step
            },
        );
    }
}
