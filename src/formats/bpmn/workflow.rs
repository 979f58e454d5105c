//! Says what soundness means in a diagram's net, and what its places and transitions are in the diagram's words.

use super::diagram::{Diagram, FlowId, Kind, NodeId};
use super::net::Findings;
use super::sketch::{Place, Role, Site, Sketch};
use crate::formats::expression::{all_of, any_of};
use crate::verify::report::Criterion;
use crate::verify::soundness::{Move, Spot, Workflow};

pub(super) fn of(diagram: &Diagram, sketch: &Sketch, findings: Findings) -> Workflow {
    let is_empty_handler =
        |node: NodeId| diagram.nodes[node].inside().is_some_and(|inside| diagram.scopes[inside].nodes.is_empty());
    let activities = Vec::from_iter(
        diagram.nodes.ids().filter(|&node| diagram.nodes[node].is_activity() && !is_empty_handler(node)),
    );
    let moves = sketch.steps.iter().map(|step| {
        let is_told = |node: &&NodeId| {
            let node = &diagram.nodes[**node];
            let is_gateway = matches!(node.kind, Kind::Exclusive | Kind::Inclusive | Kind::Parallel | Kind::EventBased);
            !is_gateway && (node.label.name.is_some() || node.is_activity() || !node.triggers.is_empty())
        };
        let picked = step.outputs.iter().find_map(|arc| match sketch.places[arc.place].role {
            Role::Value(quantity) => Some((step.externals.first()?.name.clone(), findings.examples[quantity].clone())),
            _ => None,
        });
        let told = Move {
            words: step.visits.iter().filter(is_told).map(|&node| diagram.nodes[node].label.short()).collect(),
            choices: picked,
            performs: step.visits.iter().filter_map(|node| activities.binary_search(node).ok()).collect(),
            ..Move::default()
        };
        (step.name.clone(), told)
    });
    let moves = moves.collect();
    let unfinished = sketch.places.iter().filter(|place| match place.role {
        Role::Threads(scope) | Role::Starting(scope) => diagram.scopes[scope].owner.is_none(),
        Role::Mailbox(node) => diagram.starts_pool(node),
        _ => false,
    });
    let escape = "an event waits a second time for a message that is sent in a loop";
    Workflow {
        criteria: vec![
            Criterion::Safe,
            Criterion::NoDeadlock,
            Criterion::CanFinish,
            Criterion::ProperCompletion,
            Criterion::NoDeadActivities,
        ],
        finished: all_of(unfinished.map(|place| format!("count(@{}) = 0", place.name))),
        overshot: None,
        escape: (!findings.escapes.is_empty()).then(|| (any_of(findings.escapes), escape.to_owned())),
        omission: findings.omission,
        places: sketch.places.iter().map(|place| (place.name.clone(), spot(diagram, sketch, place))).collect(),
        transitions: moves,
        activities: activities.iter().map(|&node| diagram.nodes[node].label.to_string()).collect(),
        assumptions: findings.assumptions.into_iter().map(str::to_owned).collect(),
    }
}

fn flow_words(diagram: &Diagram, flow: FlowId) -> String {
    let [source, target] =
        [diagram.flows[flow].source, diagram.flows[flow].target].map(|node| &diagram.nodes[node].label);
    format!("the flow from {source} to {target}")
}

fn spot(diagram: &Diagram, sketch: &Sketch, place: &Place) -> Spot {
    let node = place.site.map(|site| match site {
        Site::Flow(flow) => diagram.flows[flow].target,
        Site::Node(node) => node,
    });
    let owner = node.and_then(|node| diagram.scopes[diagram.nodes[node].scope].owner);
    let frame = owner.and_then(|owner| sketch.places.iter().find(|other| other.role == Role::Active(owner)));
    let limit = match place.role {
        Role::Flow(flow) => Some((Criterion::Safe, format!("two tokens are on {}", flow_words(diagram, flow)))),
        Role::Ended(end) => {
            Some((Criterion::ProperCompletion, format!("{} is reached twice", diagram.nodes[end].label)))
        }
        _ => None,
    };
    Spot {
        first_tokens: i64::from(place.role == Role::Unstarted),
        position: node.map(|node| format!("at {}", diagram.nodes[node].label)),
        within: frame.map(|frame| frame.name.clone()),
        limit,
    }
}
