//! What other tools write as attributes of a place, a transition or an arc, where the standard has labels.

use std::collections::BTreeSet;

use roxmltree::Node;

use super::{fault, tag};
use crate::error::Result;

pub(super) const MARKINGS: [&str; 3] = ["initialMarking", "marking", "tokens"];
pub(super) const WEIGHTS: [&str; 3] = ["weight", "inscription", "multiplicity"];

/// These change how a net behaves, unless they have one of the given values.
const UNSUPPORTED: [(&str, &[&str]); 5] = [
    ("invariant", &["<inf"]),
    ("priority", &["0"]),
    ("urgent", &["false", "0"]),
    ("condition", &["true"]),
    ("inhibitor", &["false", "0"]),
];
const HARMLESS: [&str; 12] = [
    "id",
    "name",
    "label",
    "source",
    "target",
    "type",
    "x",
    "y",
    "angle",
    "displayName",
    "invisible",
    "infiniteServer",
];

/// TAPAAL's interval, on an arc that takes tokens of any age.
pub(super) fn is_any_age(text: &str) -> bool {
    text.replace(' ', "") == "[0,inf)"
}

/// Refuses what would change the net and cannot be read, and warns once of each attribute that is not known at all.
pub(super) fn check<'a>(nodes: impl Iterator<Item = Node<'a, 'a>>) -> Result<()> {
    let mut unknown = BTreeSet::new();
    for node in nodes {
        let read: &[&str] = match tag(node) {
            "place" => &MARKINGS,
            "arc" => &WEIGHTS,
            "transition" => &["guard"],
            _ => &[],
        };
        for attribute in node.attributes() {
            let (name, value) = (attribute.name(), attribute.value().replace(' ', ""));
            let is_harmless = HARMLESS.contains(&name) || name.starts_with("position") || name.contains("Offset");
            match UNSUPPORTED.iter().find(|(unsupported, _)| *unsupported == name) {
                Some((_, neutral)) if !value.is_empty() && !neutral.contains(&value.as_str()) => {
                    return Err(fault(
                        node,
                        format!("{name}=\"{}\" on a <{}> is not supported", attribute.value(), tag(node)),
                    ));
                }
                None if !is_harmless && !read.contains(&name) && (tag(node), name) != ("place", "capacity") => {
                    unknown.insert((tag(node), name));
                }
                _ => {}
            }
        }
    }
    unknown
        .iter()
        .for_each(|(tag, name)| tracing::warn!("the attribute `{name}` of <{tag}> is unknown, and is passed over"));
    Ok(())
}
