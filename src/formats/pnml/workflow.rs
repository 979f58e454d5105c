//! Says what soundness means for a net with a final marking, or with the shape of a workflow net.

use std::collections::BTreeSet;

use roxmltree::Node;

use super::data::Data;
use super::structure::{Net, Role, count};
use super::{child, elements, label};
use crate::formats::expression::{all_of, any_of};
use crate::formats::import::Import;
use crate::value::list;
use crate::verify::report::Criterion;
use crate::verify::soundness::{Move, Spot, Workflow};

/// A number of tokens for each place.
type Marking = Vec<i64>;

/// Those that the file states. Some tools write an empty one where there is none.
pub(super) fn final_markings(net: &Net<'_, '_>) -> Vec<Marking> {
    let listed = child(net.node, "finalmarkings").into_iter().flat_map(elements).map(|marking| {
        let tokens = |place: &Node<'_, '_>| {
            let entry = elements(marking).find(|place_entry| place_entry.attribute("idref") == place.attribute("id"));
            entry.and_then(|place_entry| label(place_entry, "text")?.parse().ok()).unwrap_or(0)
        };
        net.places.iter().map(tokens).collect()
    });
    let in_places = net.places.iter().map(|&place| count(place, "finalMarking", 0).unwrap_or(0)).collect();
    let all = listed.chain([in_places]).filter(|marking: &Marking| marking.iter().any(|&tokens| tokens > 0));
    BTreeSet::from_iter(all).into_iter().collect()
}

/// WoPeD states none. A workflow net has one place that nothing fills, with the only token, and one that nothing empties.
fn implied_marking(net: &Net<'_, '_>, first: &Marking) -> Option<Marking> {
    let lacking = |role: Role| {
        let touched = BTreeSet::from_iter(
            net.transitions
                .iter()
                .flat_map(|transition| &transition.1)
                .filter(|arc| arc.role == role)
                .map(|arc| arc.place),
        );
        let marking: Marking = (0..net.places.len()).map(|place| i64::from(!touched.contains(&place))).collect();
        (marking.iter().sum::<i64>() == 1).then_some(marking)
    };
    lacking(Role::In).filter(|last| lacking(Role::Out).as_ref() == Some(first) && last != first)
}

fn words(node: Node<'_, '_>) -> String {
    let name = label(node, "name").map(|name| format!("*{name}*"));
    name.unwrap_or_else(|| format!("`{}`", node.attribute("id").unwrap_or_default()))
}

pub(super) fn of(net: &Net<'_, '_>, data: &Data, import: &Import) -> Option<Workflow> {
    let first: Marking = net
        .places
        .iter()
        .map(|&place| count(place, "initialMarking", 0).ok().filter(|_| child(place, "type").is_none()))
        .collect::<Option<_>>()?;
    let finals = Some(final_markings(net))
        .filter(|all| !all.is_empty())
        .or_else(|| Some(vec![implied_marking(net, &first)?]))?;
    let names: Vec<&String> =
        net.places.iter().map(|place| import.places.get(place.attribute("id")?)).collect::<Option<_>>()?;
    let formula = |marking: &Marking, symbol: &str| {
        let places = names.iter().zip(marking).filter(|&(_, &tokens)| tokens > 0 || symbol == "=");
        all_of(places.map(|(name, tokens)| format!("count(@{name}) {symbol} {tokens}")))
    };
    let [finished, covered] = ["=", ">="].map(|symbol| any_of(finals.iter().map(|marking| formula(marking, symbol))));
    let mut workflow = Workflow {
        criteria: vec![
            Criterion::NoDeadlock,
            Criterion::CanFinish,
            Criterion::ProperCompletion,
            Criterion::NoDeadActivities,
        ],
        overshot: Some(format!("{covered} and not ({finished})")),
        finished,
        ..Workflow::default()
    };
    for ((&place, name), &first_tokens) in net.places.iter().zip(&names).zip(&first) {
        workflow.places.insert(
            (*name).clone(),
            Spot { first_tokens, position: Some(format!("at {}", words(place))), ..Spot::default() },
        );
    }
    let (mut escapes, mut sampled) = (Vec::new(), BTreeSet::new());
    for (node, arcs) in &net.transitions {
        let additions = data.additions(*node);
        let told = Move {
            words: vec![words(*node)],
            shown: additions.map(|more| more.chosen.clone()).unwrap_or_default(),
            performs: vec![workflow.activities.len()],
            choices: None,
        };
        workflow.transitions.insert(import.transitions.get(node.attribute("id")?)?.clone(), told);
        workflow.activities.push(format!("the transition {}", words(*node)));
        // Once it has its tokens, the real net may write a value that the search does not.
        if let Some(additions) = additions.filter(|more| !more.sampled.is_empty()) {
            let inputs = arcs
                .iter()
                .filter(|arc| arc.role == Role::In && count(arc.node, "inscription", 1).is_ok_and(|weight| weight > 0));
            escapes.push(all_of(inputs.map(|arc| format!("count(@{}) > 0", names[arc.place]))));
            sampled.extend(additions.sampled.iter().map(|name| format!("`{name}`")));
        }
    }
    let why =
        format!("only some values of {} were tried, since guards do more than compare with constants", list(sampled));
    workflow.escape = (!escapes.is_empty()).then(|| (any_of(escapes), why));
    Some(workflow)
}
