//! Makes each place when it is first needed, and the parts of steps that take and put its tokens.

use super::{Builder, stem};
use crate::formats::bpmn::diagram::{Kind, NodeId, Repeat, ScopeId};
use crate::formats::bpmn::sketch::{Arc, ModuleId, Place, PlaceId, ROOT, Region, Role, Site, Step};

/// A further column of a place, and its term on one arc.
pub(super) struct Cell {
    pub column: String,
    pub term: String,
}

impl Cell {
    pub fn int(column: &str, term: impl ToString) -> Self {
        Self { column: format!("{column}: int"), term: term.to_string() }
    }

    /// On an input arc, it binds the variable of the column's name.
    pub fn bound(column: &str) -> Self {
        Self::int(column, column)
    }
}

/// Where a place belongs.
struct Belonging {
    key: Vec<String>,
    module: ModuleId,
    home: Option<Region>,
    site: Option<Site>,
}

impl Builder<'_, '_> {
    fn root_key(&self) -> Vec<String> {
        Vec::from_iter(self.is_run().then(|| "i".to_owned()))
    }

    pub(super) fn scope_key(&self, scope: ScopeId) -> Vec<String> {
        self.diagram.scopes[scope].owner.map_or_else(|| self.root_key(), |owner| self.body_key(owner))
    }

    /// Of one instance of the node's work.
    pub(super) fn body_key(&self, id: NodeId) -> Vec<String> {
        let node = &self.diagram.nodes[id];
        let mut key = self.scope_key(node.scope);
        if self.is_run() && matches!(node.repeat, Some(Repeat::Instances { .. })) {
            key.push(if key.len() == 1 { "item".to_owned() } else { format!("item{}", key.len()) });
        }
        key
    }

    pub(super) fn region_depth(&self, region: Region) -> usize {
        match region {
            Region::Scope(scope) => self.scope_key(scope).len(),
            Region::Frame(node) => self.scope_key(self.diagram.nodes[node].scope).len(),
        }
    }

    pub(super) fn is_inside(&self, home: Option<Region>, region: Region) -> bool {
        let outer = |inner: &Region| match *inner {
            Region::Scope(scope) => self.diagram.scopes[scope].owner.map(Region::Frame),
            Region::Frame(node) => Some(Region::Scope(self.diagram.nodes[node].scope)),
        };
        std::iter::successors(home, outer).any(|around| around == region)
    }

    fn pool_stem(&self, scope: ScopeId) -> String {
        match self.diagram.scopes[scope].owner {
            Some(owner) => format!("{}_", self.stems[owner]),
            None if self.diagram.pools().count() == 1 => String::new(),
            None => {
                let label = &self.diagram.scopes[scope].label;
                format!("{}_", stem(label.name.as_ref().unwrap_or(&label.id)))
            }
        }
    }

    pub(super) fn scope_name(&self, scope: ScopeId, word: &str) -> String {
        format!("{}{word}", self.pool_stem(scope))
    }

    fn name_of(&self, role: Role) -> String {
        let after = |node: NodeId, word: &str| format!("{}_{word}", self.stems[node]);
        match role {
            Role::Flow(flow) => {
                let flow = &self.diagram.flows[flow];
                format!(
                    "{}_to_{}",
                    stem(&self.stems[flow.source]),
                    self.stems[flow.target].split('_').next().unwrap_or_default()
                )
            }
            Role::Inlet(node) => format!("before_{}", self.stems[node]),
            Role::Outlet(node) => format!("after_{}", self.stems[node]),
            Role::Active(node) => format!("in_{}", self.stems[node]),
            Role::Ready(node) => after(node, "ready"),
            Role::Answered(node) => after(node, "answer"),
            Role::Testing(node) => after(node, "test"),
            Role::Rounds(node) => after(node, "rounds"),
            Role::Next(node) => after(node, "next"),
            Role::Progress(node) => after(node, "progress"),
            Role::Armed(node, _) => after(node, "armed"),
            Role::Unset(node, _) => after(node, "unset"),
            Role::Heard(node, _) => after(node, "heard"),
            Role::Mailbox(node) => after(node, "mailbox"),
            Role::Served(node) => after(node, "served"),
            Role::Ended(node) => after(node, "reached"),
            Role::Due(node, _) => after(node, "due"),
            Role::Threads(scope) => self.scope_name(scope, "threads"),
            Role::Open(scope) => self.scope_name(scope, "open"),
            Role::Listening(scope) => self.scope_name(scope, "listening"),
            Role::Starting(scope) => self.scope_name(scope, "starting"),
            Role::Running => "instances".to_owned(),
            Role::Unstarted => "unstarted".to_owned(),
            Role::Value(quantity) => format!("quantity_{quantity}"),
        }
    }

    fn belonging_of(&self, role: Role) -> Belonging {
        let nodes = &self.diagram.nodes;
        let in_scope = |scope: ScopeId| Belonging {
            key: self.scope_key(scope),
            module: self.modules[scope],
            home: Some(Region::Scope(scope)),
            site: None,
        };
        let at = |node: NodeId, site| Belonging { site: Some(site), ..in_scope(nodes[node].scope) };
        let in_frame = |node: NodeId| Belonging { home: Some(Region::Frame(node)), ..in_scope(nodes[node].scope) };
        let in_body = |node: NodeId| Belonging { key: self.body_key(node), ..in_frame(node) };
        let shared = Belonging { key: self.root_key(), module: ROOT, home: None, site: None };
        match role {
            Role::Flow(flow) => at(self.diagram.flows[flow].target, Site::Flow(flow)),
            Role::Answered(node) if self.is_framed(node) => in_body(node),
            Role::Inlet(node) | Role::Outlet(node) | Role::Active(node) | Role::Answered(node) => {
                at(node, Site::Node(node))
            }
            Role::Ready(node) => in_body(node),
            Role::Testing(node) | Role::Rounds(node) | Role::Next(node) | Role::Progress(node) => in_frame(node),
            Role::Armed(node, _) | Role::Unset(node, _) => match (nodes[node].kind, self.handler_of(node)) {
                (Kind::Boundary(host), _) => in_frame(host),
                (_, Some(handler)) => in_scope(nodes[handler].scope),
                _ => in_frame(node),
            },
            Role::Threads(scope) | Role::Listening(scope) => in_scope(scope),
            Role::Open(scope) => self.diagram.scopes[scope].owner.map_or(shared, in_body),
            // A pool's ends are counted over the whole run, and a subprocess's anew each time.
            Role::Ended(node) if self.diagram.scopes[nodes[node].scope].owner.is_some() => in_scope(nodes[node].scope),
            Role::Due(..) => Belonging { key: Vec::new(), ..shared },
            _ => shared,
        }
    }

    pub(super) fn place(&mut self, role: Role) -> PlaceId {
        if let Some(&place) = self.by_role.get(&role) {
            return place;
        }
        let (Belonging { key, module, home, site }, name) = (self.belonging_of(role), self.name_of(role));
        let first_tokens = (role == Role::Unstarted).then(|| "1".to_owned());
        let place =
            Place { name: self.names.take(&name), role, module, key, data: Vec::new(), first_tokens, home, site };
        *self.by_role.entry(role).or_insert(self.sketch.places.push(place))
    }

    pub(super) fn arc(&mut self, role: Role, cells: &[Cell]) -> Arc {
        let id = self.place(role);
        let place = &mut self.sketch.places[id];
        place.data = cells.iter().map(|cell| cell.column.clone()).collect();
        let terms = place.key.iter().chain(cells.iter().map(|cell| &cell.term));
        Arc { place: id, terms: terms.cloned().collect(), delay: None }
    }

    pub(super) fn take(&mut self, role: Role, cells: &[Cell]) -> Step {
        Step { inputs: vec![self.arc(role, cells)], ..Step::default() }
    }

    pub(super) fn read(&mut self, role: Role, cells: &[Cell]) -> Step {
        Step { reads: vec![self.arc(role, cells)], ..Step::default() }
    }

    pub(super) fn put(&mut self, role: Role, cells: &[Cell]) -> Step {
        Step { outputs: vec![self.arc(role, cells)], ..Step::default() }
    }

    pub(super) fn inhibit(&mut self, role: Role, cells: &[Cell]) -> Step {
        Step { inhibitors: vec![self.arc(role, cells)], ..Step::default() }
    }

    pub(super) fn reset(&mut self, role: Role, cells: &[Cell]) -> Step {
        Step { resets: vec![self.arc(role, cells)], ..Step::default() }
    }

    /// Puts a token, unless one is there.
    pub(super) fn mark(&mut self, role: Role) -> Step {
        self.reset(role, &[]) + self.put(role, &[])
    }

    /// The step also empties the region, so what it has put there is void.
    pub(super) fn cancel(&self, mut step: Step, region: Region) -> Step {
        step.outputs.retain(|arc| !self.is_inside(self.sketch.places[arc.place].home, region));
        step.cancels.push(region);
        step
    }
}
