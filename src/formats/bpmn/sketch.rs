//! A net while it is being put together.
//!
//! A [`Step`] is a transition or a part of one. Parts are added up: taking a token, plus leaving an activity, plus
//! throwing an error, is one transition. What can only be known in the end, such as the places that a cancellation
//! empties, is filled in by `net::closing`.

use std::collections::BTreeSet;

use super::diagram::{FlowId, NodeId, ScopeId};
use crate::formats::spelling::string;
use crate::model::{IdVec, Position, ids};

ids! {
    PlaceId,
    StepId,
    ModuleId,
}

/// The first module is the net itself.
pub(super) const ROOT: ModuleId = ModuleId(0);

#[derive(Default)]
pub(super) struct Sketch {
    pub name: String,
    /// A net for a search has none.
    pub table: Option<Table>,
    pub modules: IdVec<ModuleId, Module>,
    pub places: IdVec<PlaceId, Place>,
    pub steps: IdVec<StepId, Step>,
}

/// The table of instances, and what works on it.
pub(super) struct Table {
    pub sqlite: String,
    pub postgres: String,
    /// The columns that hold times, as `Instance.due`.
    pub times: Vec<String>,
    /// The query behind the view place.
    pub query: String,
    /// Each with its name.
    pub actions: Vec<(&'static str, String)>,
}

pub(super) struct Module {
    pub name: String,
    pub parent: Option<ModuleId>,
    pub description: String,
}

/// What a cancellation empties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Region {
    Scope(ScopeId),
    /// All that belongs to one run of a node: its work, its timers and its subprocess.
    Frame(NodeId),
}

/// Where in the diagram a token is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Site {
    Flow(FlowId),
    Node(NodeId),
}

/// What a place is for. There is at most one for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    /// One flow, where it has to be told from the others into the same node.
    Flow(FlowId),
    /// The tokens that have come to a node.
    Inlet(NodeId),
    /// The tokens that have left it, and have yet to choose their flows.
    Outlet(NodeId),
    /// Marked while its frame is in use.
    Active(NodeId),
    /// Within the frame: work that is to be done.
    Ready(NodeId),
    /// A worker's answer.
    Answered(NodeId),
    /// Between two rounds of a loop.
    Testing(NodeId),
    Rounds(NodeId),
    /// The number of the next instance of a multi-instance activity.
    Next(NodeId),
    Progress(NodeId),
    /// By the position of the node's trigger: a timer, or leave to fire once.
    Armed(NodeId, usize),
    /// The same timer, while the variable with its time is not set.
    Unset(NodeId, usize),
    /// A signal has come since the node began to wait.
    Heard(NodeId, usize),
    Mailbox(NodeId),
    /// The node has had its message.
    Served(NodeId),
    /// Counts how often an end event has fired.
    Ended(NodeId),
    /// A timer that starts instances.
    Due(NodeId, usize),
    /// A token for each one that is under way in the scope.
    Threads(ScopeId),
    /// Marked from a scope's start to its end.
    Open(ScopeId),
    /// Marked while the scope's event subprocesses may start.
    Listening(ScopeId),
    /// A pool that is yet to start.
    Starting(ScopeId),
    Running,
    /// The one token with which a search starts.
    Unstarted,
    /// The example that a search has picked for a quantity.
    Value(usize),
}

pub(super) struct Place {
    pub name: String,
    pub role: Role,
    pub module: ModuleId,
    /// The variables that say whose a token is: the instance, and an item for each multi-instance activity around.
    pub key: Vec<String>,
    /// Further columns, as `name: type`.
    pub data: Vec<String>,
    /// The value of its `tokens`.
    pub first_tokens: Option<String>,
    pub home: Option<Region>,
    /// Set if its tokens are threads of their scope.
    pub site: Option<Site>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Arc {
    pub place: PlaceId,
    pub terms: Vec<String>,
    /// `after …` or `at …`
    pub delay: Option<String>,
}

#[derive(Clone, Debug)]
pub(super) struct External {
    pub name: String,
    /// Each as `key = value`.
    pub keys: Vec<String>,
}

impl External {
    pub fn new(name: impl ToString, type_name: &str) -> Self {
        Self { name: name.to_string(), keys: vec![format!("type = {}", string(type_name))] }
    }

    pub fn optional(name: impl ToString, type_name: &str) -> Self {
        Self::new(name, type_name).with("optional", "true")
    }

    pub fn with(mut self, key: &str, value: &str) -> Self {
        self.keys.push(format!("{key} = {value}"));
        self
    }

    pub fn drawn_from(self, sample: &str) -> Self {
        self.with("sample", &string(sample))
    }
}

/// Who fires a transition.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Actor {
    #[default]
    Engine,
    Caller,
    /// With the keys of its `task`.
    Worker(Vec<String>),
}

/// What a step does with the instance's variables.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Eq, Ord)]
pub(super) enum Access {
    #[default]
    None,
    Reads,
    /// It stores the values that a worker's answer holds.
    Stores,
    /// It takes values from its caller, and stores them.
    Asks,
    /// It makes an instance.
    Creates,
    /// It starts an instance for a row that the application has inserted.
    Adopts,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Step {
    pub name: String,
    pub description: String,
    /// The node that it is written for.
    pub node: Option<NodeId>,
    pub module: ModuleId,
    pub position: Option<Position>,
    pub actor: Actor,
    pub inputs: Vec<Arc>,
    pub reads: Vec<Arc>,
    pub inhibitors: Vec<Arc>,
    pub resets: Vec<Arc>,
    pub outputs: Vec<Arc>,
    pub guards: Vec<String>,
    pub access: Access,
    /// The variable by which a caller may name the instance.
    pub correlation: Option<String>,
    /// The terms of its arc from the view of variables.
    pub view: Vec<String>,
    pub externals: Vec<External>,
    pub action: Option<String>,
    /// The mean time that a simulated caller takes.
    pub takes: Option<&'static str>,
    /// The regions that it empties, and those of which it only clears what lingers.
    pub cancels: Vec<Region>,
    pub tidies: Vec<Region>,
    /// The tasks whose jobs it cancels, with the length of the key that they must match.
    pub cancelled_jobs: Vec<(StepId, usize)>,
    /// It resets the whole instance.
    pub resets_case: bool,
    /// For an inclusive join: no token may be at these sites.
    pub awaits: BTreeSet<Site>,
    /// The nodes that it passes, for a search.
    pub visits: Vec<NodeId>,
    /// The quantities that its guard is about.
    pub quantities: BTreeSet<usize>,
}

impl std::ops::Add for Step {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        // What the later part resets, the earlier one need not put.
        self.outputs.retain(|output| other.resets.iter().all(|reset| reset.place != output.place));
        self.inputs.extend(other.inputs);
        self.outputs.extend(other.outputs);
        for (arcs, more) in
            [(&mut self.reads, other.reads), (&mut self.inhibitors, other.inhibitors), (&mut self.resets, other.resets)]
        {
            more.into_iter().for_each(|arc| arcs.extend((!arcs.contains(&arc)).then_some(arc)));
        }
        self.guards.extend(other.guards);
        self.externals.extend(other.externals);
        self.cancels.extend(other.cancels);
        self.tidies.extend(other.tidies);
        self.awaits.extend(other.awaits);
        self.visits.extend(other.visits);
        self.quantities.extend(other.quantities);
        Self {
            actor: if self.actor == Actor::Engine { other.actor } else { self.actor },
            access: self.access.max(other.access),
            correlation: self.correlation.or(other.correlation),
            action: self.action.or(other.action),
            takes: self.takes.or(other.takes),
            ..self
        }
    }
}

impl std::iter::Sum for Step {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |all, part| all + part)
    }
}

impl Step {
    pub fn by_caller() -> Self {
        Self { actor: Actor::Caller, takes: Some("handling_time"), ..Self::default() }
    }

    pub fn guard(formula: String) -> Self {
        Self { guards: Vec::from_iter((formula != "true").then_some(formula)), ..Self::default() }
    }

    pub fn visit(node: NodeId) -> Self {
        Self { visits: vec![node], ..Self::default() }
    }

    pub fn access(access: Access) -> Self {
        Self { access, ..Self::default() }
    }

    pub fn tidy(region: Region) -> Self {
        Self { tidies: vec![region], ..Self::default() }
    }

    /// The same, with a delay on what it puts.
    pub fn delayed(mut self, delay: &str) -> Self {
        self.outputs.iter_mut().for_each(|output| output.delay = Some(delay.to_owned()));
        self
    }

    /// Whether it can fire whenever its tokens are there, and empties nothing.
    pub fn is_unconditional(&self) -> bool {
        let has_no_test =
            self.reads.is_empty() && self.inhibitors.is_empty() && self.awaits.is_empty() && self.guards.is_empty();
        has_no_test && self.cancels.is_empty() && self.tidies.is_empty()
    }

    pub fn arcs(&self) -> impl Iterator<Item = &Arc> {
        [&self.inputs, &self.reads, &self.inhibitors, &self.resets, &self.outputs].into_iter().flatten()
    }
}

impl Place {
    /// Whether a token may be left here when its region ends.
    pub fn lingers(&self) -> bool {
        matches!(self.role, Role::Armed(..) | Role::Unset(..) | Role::Listening(_) | Role::Ended(_) | Role::Next(_))
    }

    /// Matches the tokens whose key starts with so many of the transition's variables.
    pub fn pattern(&self, depth: usize) -> Vec<String> {
        let rest = std::iter::repeat("_".to_owned());
        self.key.iter().take(depth).cloned().chain(rest).take(self.key.len() + self.data.len()).collect()
    }
}

impl Sketch {
    /// The module itself, then those around it.
    pub fn ancestry(&self, module: ModuleId) -> impl Iterator<Item = ModuleId> {
        std::iter::successors(Some(module), |&inner| self.modules[inner].parent)
    }

    pub fn is_within(&self, inner: ModuleId, outer: ModuleId) -> bool {
        self.ancestry(inner).any(|module| module == outer)
    }
}
