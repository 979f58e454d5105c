//! Translates a diagram into a net. Each file adds the rules for one kind of element to the [`Builder`].
//!
//! A token on a flow is a token `(i)` in a place, for the instance `i`. A scope counts its tokens in its place of
//! threads, and has ended when that is empty. A node that can be interrupted has a frame: a place that is marked while
//! it runs, and inner places that a reset arc empties.

mod activities;
mod closing;
mod data;
mod flows;
mod gateways;
mod places;
mod pools;
mod repeats;
mod throws;
mod waits;

use std::collections::{BTreeMap, BTreeSet};

pub(super) use gateways::check_limits;

use super::diagram::{Diagram, Kind, NodeId, ScopeId, Work};
use super::faults::Faults;
use super::quantities::{self, Quantity};
use super::sketch::{Module, ModuleId, PlaceId, ROOT, Role, Sketch, Step};
use super::variables::Variables;
use crate::formats::UniqueNames;
use crate::formats::expression::all_of;
use crate::formats::import::{Conditions, Purpose};
use crate::formats::spelling::{self, identifier};
use crate::model::{IdVec, Position};

/// In bytes. Other words are added to it, and PostgreSQL cuts a name at 63.
const LONGEST_STEM: usize = 32;
/// A net has more and larger nodes than its diagram.
const ZOOM: Position = Position { x: 2.8, y: 2.8 };

/// What a verdict on a search's net has to know.
#[derive(Default)]
pub(super) struct Findings {
    /// Formulas of the states in which the net does less than the diagram.
    pub escapes: Vec<String>,
    /// Why some values may be missing.
    pub omission: Option<String>,
    pub assumptions: BTreeSet<&'static str>,
    /// For each quantity, its examples in words.
    pub examples: Vec<Vec<String>>,
}

struct Builder<'a, 'f> {
    diagram: &'a Diagram,
    variables: &'a Variables,
    purpose: Purpose,
    faults: &'a mut Faults<'f>,
    quantities: Vec<Quantity<'a>>,
    /// The catchers that some node of the diagram throws to.
    thrown_to: BTreeSet<(NodeId, usize)>,
    names: UniqueNames,
    /// What the names of a node's places and transitions are made from.
    stems: IdVec<NodeId, String>,
    /// The stems that no transition has taken as its name yet.
    spare_stems: BTreeSet<String>,
    modules: IdVec<ScopeId, ModuleId>,
    by_role: BTreeMap<Role, PlaceId>,
    sketch: Sketch,
    findings: Findings,
}

/// "Check the customer's credit" gives `check_the_customer_s_credit`.
fn stem(label: &str) -> String {
    let whole = identifier(&label.to_lowercase());
    if whole.len() <= LONGEST_STEM {
        return whole;
    }
    let start = &whole[..whole.floor_char_boundary(LONGEST_STEM + 1)];
    start.rsplit_once('_').map_or(start, |(words, _)| words).to_owned()
}

pub(super) fn translate(
    diagram: &Diagram,
    variables: &Variables,
    purpose: Purpose,
    faults: &mut Faults<'_>,
) -> (Sketch, Findings) {
    let mut names = spelling::names();
    ["variables", "inserted", "count", "deadlock", "enabled", "finish", "running", "at"]
        .iter()
        .for_each(|name| _ = names.take(name));
    let mut stems = diagram.nodes.map(|_| String::new());
    // Workers and people use the activities' names, so those get the first choice, and then the outer events.
    let mut nodes = Vec::from_iter(diagram.nodes.entries());
    nodes.sort_by_key(|&(id, node)| (!node.is_activity(), diagram.lineage(id).count()));
    for (id, node) in nodes {
        let unnamed = match node.kind {
            Kind::Start => "start",
            Kind::End => "end",
            _ => &node.label.id,
        };
        let name = node.label.name.as_deref().filter(|name| identifier(name) != "n");
        stems[id] = names.take(&stem(name.unwrap_or(unnamed)));
    }
    let mut sketch = Sketch { name: diagram.name.clone(), ..Sketch::default() };
    sketch.modules.push(Module { name: String::new(), parent: None, description: "Imported from BPMN.".to_owned() });
    let mut modules = IdVec::<ScopeId, ModuleId>::default();
    for scope in &diagram.scopes {
        let module = scope.owner.filter(|_| purpose == Purpose::Run && !scope.nodes.is_empty()).map(|owner| Module {
            name: stems[owner].clone(),
            parent: Some(modules[diagram.nodes[owner].scope]),
            description: scope.label.plain(),
        });
        modules.push(module.map_or(ROOT, |module| sketch.modules.push(module)));
    }
    let follows_data = purpose == Purpose::Check(Conditions::Obey);
    let mut builder = Builder {
        diagram,
        variables,
        purpose,
        faults,
        quantities: if follows_data { quantities::of(diagram, variables) } else { Vec::new() },
        thrown_to: throws::thrown_to(diagram),
        names,
        spare_stems: diagram
            .nodes
            .entries()
            .filter(|(_, node)| node.inside().is_none())
            .map(|(id, _)| stems[id].clone())
            .collect(),
        stems,
        modules,
        by_role: BTreeMap::new(),
        sketch,
        findings: Findings::default(),
    };
    builder.start_pools();
    diagram.nodes.ids().for_each(|node| builder.node(node));
    diagram.nodes.ids().for_each(|node| builder.merges(node));
    builder.close();
    (builder.sketch, builder.findings)
}

impl Builder<'_, '_> {
    fn is_run(&self) -> bool {
        self.purpose == Purpose::Run
    }

    fn node(&mut self, id: NodeId) {
        match self.diagram.nodes[id].kind {
            Kind::Exclusive | Kind::Inclusive | Kind::Parallel => return self.gateway(id),
            // Its activity, or the scope that it starts, has the rules for it.
            Kind::Boundary(_) => {}
            Kind::Start if !self.waits_in_place(id) => {}
            _ if self.is_absorbed(id) => {}
            _ => self.activity(id),
        }
        self.implicit_decision(id);
    }

    /// Adds a transition that is named after the node, and after `part` if that is not empty.
    fn emit(&mut self, id: NodeId, part: &str, step: Step) {
        let node = &self.diagram.nodes[id];
        let mut description = node.label.plain();
        description.extend(node.lane.iter().map(|lane| format!(", in the lane {lane}")));
        match &node.work {
            Work::Worker { implementation: Some(text), .. } if part.is_empty() => description += &format!(": {text}"),
            _ if !step.description.is_empty() => description += &format!(": {}", step.description),
            _ => {}
        }
        let name = if part.is_empty() { self.stems[id].clone() } else { format!("{}_{part}", self.stems[id]) };
        // Only a node's main transition stands in its place. A drawing fits the others in between.
        let position = step.position.or(node.position.filter(|_| part.is_empty())).filter(|_| self.is_run());
        let position = position.map(|centre| Position { x: centre.x * ZOOM.x, y: centre.y * ZOOM.y });
        self.add(&name, Step { description, position, node: Some(id), module: self.modules[node.scope], ..step });
    }

    fn add(&mut self, name: &str, step: Step) {
        if all_of(step.guards.iter().cloned()) != "false" {
            let name = self.spare_stems.take(name).unwrap_or_else(|| self.names.take(name));
            self.sketch.steps.push(Step { name, ..step });
        }
    }

    fn assume(&mut self, assumption: &'static str) {
        self.findings.assumptions.insert(assumption);
    }
}
