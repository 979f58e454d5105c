//! A diagram, with all that affects its flow and nothing of XML.

use std::collections::BTreeSet;

use crate::diagnostic::Span;
use crate::formats::expression::{Expr, Sort};
use crate::model::{IdVec, Position, ids};

ids! {
    ScopeId,
    NodeId,
    FlowId,
}

#[derive(Default)]
pub(super) struct Diagram {
    pub name: String,
    /// A scope comes after the one around it.
    pub scopes: IdVec<ScopeId, Scope>,
    pub nodes: IdVec<NodeId, Node>,
    pub flows: IdVec<FlowId, Flow>,
    /// The variables that properties and forms give a type.
    pub declared: Vec<(String, Sort)>,
}

/// How messages and descriptions speak of an element.
#[derive(Clone, Debug, Default)]
pub(super) struct Label {
    /// "parallel gateway"
    pub what: String,
    pub id: String,
    pub name: Option<String>,
    pub span: Span,
}

/// A pool's process, or the inside of a subprocess.
pub(super) struct Scope {
    pub label: Label,
    /// `None` for a pool.
    pub owner: Option<NodeId>,
    pub nodes: Vec<NodeId>,
}

pub(super) struct Node {
    pub label: Label,
    pub kind: Kind,
    pub scope: ScopeId,
    pub lane: Option<String>,
    /// The centre of its shape.
    pub position: Option<Position>,
    pub incoming: Vec<FlowId>,
    pub outgoing: Vec<FlowId>,
    pub boundaries: Vec<NodeId>,
    /// What it waits for.
    pub triggers: Vec<Event>,
    /// It waits for all its triggers, and not for one.
    pub needs_all: bool,
    /// What it throws.
    pub results: Vec<Event>,
    /// The nodes that wait for a message from it.
    pub receivers: Vec<NodeId>,
    pub work: Work,
    pub repeat: Option<Repeat>,
    /// An activity's `startQuantity` and `completionQuantity`.
    pub tokens_taken: usize,
    pub tokens_put: usize,
    /// Of a boundary event, or of the start of an event subprocess.
    pub interrupts: bool,
    pub is_on_cycle: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Start,
    Intermediate,
    End,
    /// With its activity.
    Boundary(NodeId),
    Task,
    Subprocess(ScopeId),
    EventSubprocess(ScopeId),
    Exclusive,
    Inclusive,
    Parallel,
    EventBased,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Event {
    /// A message that a node of the diagram sends.
    Mail,
    /// One that a caller brings. The key is a variable by which it finds its instance.
    Message {
        name: Option<String>,
        key: Option<String>,
    },
    Timer(Timer),
    Signal(String),
    Condition(Condition),
    /// With its code. A catcher without one takes all.
    Error(Option<String>),
    Escalation(Option<String>),
    Cancel,
    Terminate,
    Link(String),
    /// Nothing says what it is, so a caller says when it happens.
    Unspecified,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Timer {
    pub first: Delay,
    /// For a cycle: the wait between two times.
    pub again: Option<Delay>,
    /// How often a cycle fires, unless for ever.
    pub times: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Delay {
    Seconds(f64),
    /// ISO 8601
    Instant(String),
    Cron(String),
    SecondsIn(String),
    InstantIn(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Condition {
    Absent,
    /// With its text.
    Known(Expr, String),
    /// It cannot be read, so a caller decides.
    Open,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Work {
    None,
    Person,
    Worker {
        topic: Option<String>,
        tries: Option<u32>,
        /// The script, class or expression, for the worker's author to read.
        implementation: Option<String>,
    },
}

#[derive(Clone, Debug)]
pub(super) enum Repeat {
    Loop { condition: Condition, tests_first: bool, most: Option<u32> },
    Instances { count: Option<Expr>, is_sequential: bool, completion: Condition },
}

pub(super) struct Flow {
    pub label: Label,
    pub source: NodeId,
    pub target: NodeId,
    pub condition: Condition,
    pub is_default: bool,
}

impl Label {
    /// `*Both done?*`, or the id if there is no name.
    pub fn short(&self) -> String {
        self.name.as_ref().map_or_else(|| format!("`{}`", self.id), |name| format!("*{name}*"))
    }

    /// For a description: "The user task “Approve” (Task_1)".
    pub fn plain(&self) -> String {
        let name = self.name.as_ref().map_or_else(|| self.id.clone(), |name| format!("“{name}” ({})", self.id));
        format!("The {} {name}", self.what)
    }

    pub fn with_id(&self) -> String {
        if self.name.is_some() { format!("{self} (`{}`)", self.id) } else { self.to_string() }
    }
}

impl std::fmt::Display for Label {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} {}", self.what, self.short())
    }
}

impl Condition {
    pub fn expr(&self) -> Option<&Expr> {
        if let Self::Known(expr, _) = self { Some(expr) } else { None }
    }
}

impl Delay {
    pub fn variable(&self) -> Option<&str> {
        if let Self::SecondsIn(name) | Self::InstantIn(name) = self { Some(name) } else { None }
    }
}

impl Node {
    pub fn is_activity(&self) -> bool {
        matches!(self.kind, Kind::Task | Kind::Subprocess(_) | Kind::EventSubprocess(_))
    }

    pub fn is_join(&self) -> bool {
        matches!(self.kind, Kind::Parallel | Kind::Inclusive) && self.incoming.len() > 1
    }

    pub fn has_worker(&self) -> bool {
        matches!(self.work, Work::Worker { .. })
    }

    pub fn inside(&self) -> Option<ScopeId> {
        if let Kind::Subprocess(scope) | Kind::EventSubprocess(scope) = self.kind { Some(scope) } else { None }
    }
}

impl Diagram {
    pub fn pools(&self) -> impl Iterator<Item = ScopeId> {
        self.scopes.ids().filter(|&scope| self.scopes[scope].owner.is_none())
    }

    /// The node itself, then the subprocesses around it.
    pub fn lineage(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(node), |&inner| self.scopes[self.nodes[inner].scope].owner)
    }

    pub fn pool_of(&self, node: NodeId) -> ScopeId {
        self.nodes[self.lineage(node).last().unwrap_or(node)].scope
    }

    pub fn starts_pool(&self, node: NodeId) -> bool {
        self.nodes[node].kind == Kind::Start && self.scopes[self.nodes[node].scope].owner.is_none()
    }

    pub fn starts(&self, scope: ScopeId) -> Vec<NodeId> {
        self.scopes[scope].nodes.iter().copied().filter(|&node| self.nodes[node].kind == Kind::Start).collect()
    }

    /// The start events of the scope's event subprocesses.
    pub fn handlers(&self, scope: ScopeId) -> Vec<NodeId> {
        let each = self.scopes[scope].nodes.iter().filter_map(|&node| match self.nodes[node].kind {
            Kind::EventSubprocess(inside) => self.starts(inside).first().copied(),
            _ => None,
        });
        each.collect()
    }

    pub fn predecessors(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let host = if let Kind::Boundary(host) = self.nodes[node].kind { Some(host) } else { None };
        self.nodes[node].incoming.iter().map(|&flow| self.flows[flow].source).chain(host)
    }

    /// The nodes from which a token can get to this one without passing `barrier`, and the node itself.
    pub fn upstream(&self, node: NodeId, barrier: NodeId) -> BTreeSet<NodeId> {
        let (mut found, mut open) = (BTreeSet::new(), vec![node]);
        while let Some(next) = open.pop() {
            if next != barrier && found.insert(next) {
                open.extend(self.predecessors(next));
            }
        }
        found
    }

    /// Whether one instance may come by here more than once, by a cycle or by a loop marker.
    pub fn may_recur(&self, node: NodeId) -> bool {
        self.lineage(node).any(|outer| self.nodes[outer].is_on_cycle || self.nodes[outer].repeat.is_some())
    }

    /// The conditions that the node decides by.
    pub fn conditions_of(&self, node: NodeId) -> impl Iterator<Item = &Expr> {
        let of_loop = match &self.nodes[node].repeat {
            Some(Repeat::Loop { condition, .. }) => condition.expr(),
            _ => None,
        };
        self.nodes[node].outgoing.iter().filter_map(|&flow| self.flows[flow].condition.expr()).chain(of_loop)
    }
}
