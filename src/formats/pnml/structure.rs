//! The places, transitions and arcs of a PNML file, with its pages flattened.

use std::collections::{HashMap, HashSet};

use roxmltree::Node;

use super::attributes::{self, MARKINGS, WEIGHTS};
use super::{attribute, child, elements, fault, label, tag, unsupported};
use crate::error::Result;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    In,
    Read,
    Inhibit,
    Reset,
    Out,
}

pub(super) struct Arc<'a, 'i> {
    pub node: Node<'a, 'i>,
    pub place: usize,
    pub role: Role,
}

pub(super) struct Net<'a, 'i> {
    pub node: Node<'a, 'i>,
    pub places: Vec<Node<'a, 'i>>,
    pub transitions: Vec<(Node<'a, 'i>, Vec<Arc<'a, 'i>>)>,
    pub declarations: Vec<Node<'a, 'i>>,
}

/// What only says how a net is shown, or who saved it.
const COSMETIC: [&str; 10] =
    ["name", "graphics", "toolspecific", "text", "arcpath", "orientation", "tagged", "labels", "note", "stategroup"];

#[derive(Default)]
struct Parts<'a, 'i> {
    places: Vec<Node<'a, 'i>>,
    transitions: Vec<Node<'a, 'i>>,
    arcs: Vec<Node<'a, 'i>>,
    declarations: Vec<Node<'a, 'i>>,
    references: HashMap<&'a str, &'a str>,
    /// WoPeD refines a transition by a page of the same id, which repeats the places around it.
    subprocesses: HashSet<&'a str>,
}

fn only(node: Node<'_, '_>, known: &[&str]) -> Result<()> {
    let mut seen = HashSet::new();
    for inner in elements(node).filter(|&inner| !COSMETIC.contains(&tag(inner))) {
        if !known.contains(&tag(inner)) {
            return Err(unsupported(inner));
        } else if !seen.insert(tag(inner)) && !tag(inner).ends_with("Variable") {
            return Err(fault(inner, format!("this <{}> has a second <{}>", tag(node), tag(inner))));
        }
    }
    Ok(())
}

impl<'a, 'i> Parts<'a, 'i> {
    fn collect(&mut self, parent: Node<'a, 'i>) -> Result<()> {
        for node in elements(parent) {
            match tag(node) {
                "place" => {
                    only(node, &["initialMarking", "type", "hlinitialMarking", "capacity", "finalMarking"])?;
                    self.places.push(node);
                }
                "transition" => {
                    only(
                        node,
                        &["condition", "rate", "timed", "infiniteServer", "priority", "readVariable", "writeVariable"],
                    )?;
                    self.transitions.push(node);
                }
                "arc" => {
                    only(node, &["inscription", "hlinscription", "type", "arctype"])?;
                    self.arcs.push(node);
                }
                "referencePlace" | "referenceTransition" => {
                    self.references.extend([(attribute(node, "id")?, attribute(node, "ref")?)])
                }
                "declaration" => self.declarations.extend(
                    child(node, "structure")
                        .and_then(|structure| child(structure, "declarations"))
                        .into_iter()
                        .flat_map(elements),
                ),
                "page" | "net" => {
                    self.subprocesses.extend(node.attribute("id").filter(|_| child(node, "net").is_some()));
                    self.collect(node)?;
                }
                // Final markings and variables have readers of their own. PIPE's colours are judged where they are used.
                "finalmarkings" | "variables" | "token" | "tokenclass" | "definition" => {}
                name if COSMETIC.contains(&name) => {}
                _ => return Err(unsupported(node)),
            }
        }
        Ok(())
    }

    fn resolve(&self, id: &'a str) -> &'a str {
        std::iter::successors(Some(id), |id| self.references.get(id).copied())
            .take(self.references.len() + 1)
            .last()
            .unwrap_or(id)
    }
}

pub(super) fn read<'a, 'i>(root: Node<'a, 'i>) -> Result<Net<'a, 'i>> {
    let nets: Vec<Node<'_, '_>> = elements(root).filter(|node| tag(root) == "pnml" && tag(*node) == "net").collect();
    let &[node] = nets.as_slice() else {
        return Err(fault(root, format!("expected one <net> inside <pnml>, found {}", nets.len())));
    };
    let mut parts = Parts::default();
    parts.collect(node)?;
    attributes::check(parts.places.iter().chain(&parts.transitions).chain(&parts.arcs).copied())?;
    let mut net = Net {
        node,
        places: Vec::new(),
        transitions: Vec::new(),
        declarations: std::mem::take(&mut parts.declarations),
    };
    let (mut places, mut transitions) = (HashMap::new(), HashMap::new());
    for &place in &parts.places {
        let id = attribute(place, "id")?;
        if !places.contains_key(id) {
            places.insert(id, net.places.len());
            net.places.push(place);
        } else if parts.subprocesses.is_empty() {
            return Err(fault(place, format!("two places have the id `{id}`")));
        }
    }
    for &transition in &parts.transitions {
        let id = attribute(transition, "id")?;
        if parts.subprocesses.contains(id) {
            continue;
        } else if places.contains_key(id) || transitions.insert(id, net.transitions.len()).is_some() {
            return Err(fault(transition, format!("two nodes have the id `{id}`")));
        }
        net.transitions.push((transition, Vec::new()));
    }
    let is_data_net = child(node, "variables").is_some();
    // It touches no transition, so no firing can depend on it.
    let is_loose = |source: &str, target: &str| {
        [source, target].iter().all(|end| !transitions.contains_key(end))
            && places.contains_key(source) != places.contains_key(target)
    };
    for &node in &parts.arcs {
        let (source, target) = (parts.resolve(attribute(node, "source")?), parts.resolve(attribute(node, "target")?));
        if parts.subprocesses.contains(source) || parts.subprocesses.contains(target) {
            continue;
        }
        let kind = label(node, "arctype").or(label(node, "type"));
        let kind = kind.as_deref().or(node.attribute("type")).unwrap_or("normal");
        let ends = |place: &str, transition: &str| Some((*places.get(place)?, *transitions.get(transition)?));
        let ((place, transition), role) =
            match (ends(source, target), ends(target, source), kind.to_ascii_lowercase().as_str()) {
                // Editors of data nets leave such arcs behind. In a plain net it is more likely a slip.
                (None, None, _) if is_data_net && is_loose(source, target) => {
                    tracing::warn!(
                        "{}",
                        fault(
                            node,
                            format!(
                                "the arc from `{source}` to `{target}` has an end that is not there, and is passed over"
                            )
                        )
                    );
                    continue;
                }
                (None, None, _) => {
                    return Err(fault(
                        node,
                        format!("the arc from `{source}` to `{target}` does not join a place and a transition"),
                    ));
                }
                (Some(ends), _, "normal") => (ends, Role::In),
                (_, Some(ends), "normal") => (ends, Role::Out),
                (Some(ends), _, "inhibitor" | "inhibition") => (ends, Role::Inhibit),
                (Some(ends), _, "reset") | (_, Some(ends), "reset") => (ends, Role::Reset),
                (Some(ends), _, "read" | "test") | (_, Some(ends), "read" | "test") => (ends, Role::Read),
                _ => return Err(fault(node, format!("an arc of type `{kind}` is not supported here"))),
            };
        net.transitions[transition].1.push(Arc { node, place, role });
    }
    Ok(net)
}

/// A marking or a weight. PIPE writes `Default,2`, a count for each of its colours.
pub(super) fn count(node: Node<'_, '_>, name: &str, default: i64) -> Result<i64> {
    let spellings: &[&str] = match name {
        "initialMarking" => &MARKINGS,
        "inscription" => &WEIGHTS,
        "capacity" => &["capacity"],
        _ => &[],
    };
    child(node, name).map_or(Ok(()), |label| only(label, &["value"]))?;
    let by_attributes =
        spellings.iter().filter_map(|&name| node.attribute(name)).filter(|text| !attributes::is_any_age(text));
    let texts = label(node, name).into_iter().chain(by_attributes.map(|text| text.trim().to_owned()));
    let counts: Vec<i64> = texts.map(|text| whole_number(node, name, &text)).collect::<Result<_>>()?;
    match counts.as_slice() {
        [first, rest @ ..] if let Some(other) = rest.iter().find(|other| *other != first) => {
            Err(fault(node, format!("the {name} is given as both {first} and {other}")))
        }
        _ => Ok(counts.first().copied().unwrap_or(default)),
    }
}

fn whole_number(node: Node<'_, '_>, name: &str, text: &str) -> Result<i64> {
    let parts: Vec<&str> = text.split(',').map(str::trim).collect();
    if parts.len() > 2 && parts.chunks(2).skip(1).any(|colour| colour.last() != Some(&"0")) {
        return Err(fault(node, format!("PIPE's token colours are not supported: `{text}`")));
    }
    let is_named = parts.len() > 1 && parts[0].parse::<i64>().is_err();
    let number = if is_named { parts[1] } else { text };
    number
        .parse()
        .ok()
        .filter(|&count| count >= 0)
        .ok_or_else(|| fault(node, format!("the <{name}> `{text}` is not a whole number")))
}
