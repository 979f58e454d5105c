//! Writes the net as TOML that a person can read and edit.

use std::collections::BTreeMap;

use roxmltree::Node;

use super::data::Data;
use super::sorts::{Declarations, Kind, SortId};
use super::structure::{Arc, Net, Role, count};
use super::terms::{Atom, Multiset, Stop, Terms};
use super::workflow::final_markings;
use super::{fault, label};
use crate::error::{Error, Result};
use crate::formats::UniqueNames;
use crate::formats::import::Import;
use crate::formats::spelling::{self, array, identifier, inscription, key, literal, string};
use crate::formats::xml::{boolean, child, tag};
use crate::value::list;

/// The most copies of one transition.
const MOST_COPIES: usize = 20_000;

fn name_of(node: Node<'_, '_>, names: &mut UniqueNames) -> String {
    names.take(&identifier(label(node, "name").as_deref().or(node.attribute("id")).unwrap_or_default()))
}

/// The `position` key, from the node's graphics.
fn position(node: Node<'_, '_>) -> Option<String> {
    let point = child(child(node, "graphics")?, "position")?;
    let [x, y] = ["x", "y"].map(|axis| point.attribute(axis)?.trim().parse::<f64>().ok().filter(|at| at.abs() <= 1e7));
    Some(format!("position = [{:.0}, {:.0}]", x?, y?))
}

/// What a transition does to a place's number of tokens.
#[derive(Default)]
struct Gain {
    taken: i64,
    put: i64,
    is_reset: bool,
}

struct Writer<'n, 'a, 'i> {
    net: &'n Net<'a, 'i>,
    /// Each place's name and color.
    places: Vec<(String, Vec<SortId>)>,
    has_priorities: bool,
    data: &'n Data,
}

pub(super) fn write(net: &Net<'_, '_>, data: &Data, file_name: &str) -> Result<Import> {
    let (mut declarations, mut names, mut places) =
        (Declarations::new(&net.declarations)?, spelling::names(), Vec::new());
    data.place_names().for_each(|name| _ = names.take(name));
    for &place in &net.places {
        let color = child(place, "type")
            .map(|ty| declarations.sort_in(Terms::root(ty)?.parent_element().unwrap_or(ty)))
            .transpose()?;
        places.push((name_of(place, &mut names), color.unwrap_or_default()));
    }
    let priorities: std::collections::HashSet<_> =
        net.transitions.iter().map(|transition| label(transition.0, "priority")).collect();
    let writer = Writer { net, places, has_priorities: priorities.len() > 1, data };
    // The first time round finds out which enumerations must be numbers.
    writer.body(&mut declarations)?;
    let (body, transitions) = writer.body(&mut declarations)?;
    let mut text = format!("name = {}\n", string(label(net.node, "name").as_deref().unwrap_or(file_name)));
    text += data.header();
    for marking in final_markings(net) {
        let counts = marking.iter().zip(&writer.places).map(|(tokens, (name, _))| format!("count(@{name}) = {tokens}"));
        text += &format!(
            "# The file's final marking. With this line, `verify` allows no other deadlock.\n# ends = {}\n",
            string(&crate::value::join(counts, " and "))
        );
    }
    let mut heading = "\n[types]\n";
    for sort in &declarations.sorts {
        let Kind::Enumeration(labels) = &sort.kind else { continue };
        let values = list((sort.low..=sort.high).map(|value| literal(&sort.value(value))));
        let (base, legend) = if sort.counted.get() {
            ("int", format!(", description = {}", string(&format!("From 0 on: {}", list(labels)))))
        } else {
            ("string", String::new())
        };
        text += &format!(
            "{}{} = {{ base = \"{base}\", values = [{values}]{legend} }}\n",
            std::mem::take(&mut heading),
            key(&sort.name)
        );
    }
    let places = net
        .places
        .iter()
        .zip(&writer.places)
        .filter_map(|(node, (name, _))| Some((node.attribute("id")?.to_owned(), name.clone())));
    Ok(Import {
        text: text + &body,
        places: places.collect(),
        transitions,
        is_process: data.is_present,
        ..Import::default()
    })
}

impl<'a, 'i> Writer<'_, 'a, 'i> {
    /// With the transitions' names by their ids.
    fn body(&self, declarations: &mut Declarations<'a, 'i>) -> Result<(String, BTreeMap<String, String>)> {
        let mut text = format!("\n[places]\n{}", self.data.places());
        for (&node, (name, color)) in self.net.places.iter().zip(&self.places) {
            let mut terms = Terms::new(declarations);
            let marking = tokens(&mut terms, node, ["hlinitialMarking", "initialMarking"], color, 0)
                .map_err(Stop::into_error(node))?;
            if !terms.variables.is_empty() {
                return Err(fault(node, "a first marking has a variable"));
            }
            let held = marking.iter().fold(0i64, |sum, (count, _)| sum.saturating_add(*count));
            if (1..held).contains(&count(node, "capacity", 0)?) {
                return Err(fault(node, "the first marking is above the place's capacity"));
            }
            let token = |(count, tuple): &(i64, Vec<Atom>)| match count {
                1 => format!(
                    "[{}]",
                    list(tuple.iter().filter_map(|&atom| if let Atom::Const(sort, value) = atom {
                        Some(literal(&terms.declarations.sorts[sort].value(value)))
                    } else {
                        None
                    }))
                ),
                _ => inscription(name, *count, &tuple.iter().map(|&atom| terms.text(atom)).collect::<Vec<_>>()),
            };
            let first = match marking.as_slice() {
                [] => String::new(),
                [(count, _)] if color.is_empty() => format!(", tokens = {count}"),
                _ => format!(", tokens = {}", array(&marking.iter().map(token).collect::<Vec<_>>())),
            };
            let mut columns = spelling::names();
            let color = color
                .iter()
                .map(|&sort| &declarations.sorts[sort].name)
                .map(|ty| string(&format!("{}: {ty}", columns.take(&ty.to_lowercase()))));
            let position = position(node).map(|key| format!(", {key}")).unwrap_or_default();
            text += &format!("{} = {{ color = [{}]{first}{position} }}\n", key(name), list(color));
        }
        let (mut names, mut by_id) = (spelling::names(), BTreeMap::new());
        for (node, arcs) in &self.net.transitions {
            let (name, mut copies) = (name_of(*node, &mut names), Vec::new());
            self.unfold(&mut Terms::new(declarations), *node, arcs, &mut copies)?;
            by_id.extend(node.attribute("id").map(|id| (id.to_owned(), name.clone())));
            for (suffix, mut keys) in copies {
                keys.extend(position(*node).map(|key| key + "\n"));
                keys.extend((!suffix.is_empty()).then(|| format!("part_of = {}\n", string(&name))));
                let name =
                    if suffix.is_empty() { name.clone() } else { names.take(&identifier(&format!("{name}{suffix}"))) };
                text += &format!("\n[transitions.{}]\n{keys}", key(&name));
            }
        }
        Ok((text, by_id))
    }

    /// Adds each copy of the transition: the values that it is unfolded on, and its keys.
    fn unfold(
        &self,
        terms: &mut Terms<'_, 'a, 'i>,
        node: Node<'a, 'i>,
        arcs: &[Arc<'a, 'i>],
        copies: &mut Vec<(String, String)>,
    ) -> Result<()> {
        match self.transition(terms, node, arcs) {
            Err(Stop::Error(error)) => Err(error),
            _ if copies.len() >= MOST_COPIES => {
                Err(fault(node, format!("this transition unfolds into more copies than the limit of {MOST_COPIES}")))
            }
            Ok(keys) => {
                let fixed = terms.variables.iter().filter_map(|variable| {
                    Some(terms.declarations.sorts[variable.sort].value(variable.value?).plain())
                });
                copies.push((fixed.map(|value| format!("_{value}")).collect(), keys));
                Ok(())
            }
            Err(Stop::Unfold(var)) => {
                let sort = &terms.declarations.sorts[terms.variables[var].sort];
                for value in sort.low..=sort.high {
                    terms.variables[var].value = Some(value);
                    self.unfold(terms, node, arcs, copies)?;
                }
                terms.variables[var].value = None;
                Ok(())
            }
        }
    }

    fn transition(
        &self,
        terms: &mut Terms<'_, 'a, 'i>,
        node: Node<'a, 'i>,
        arcs: &[Arc<'a, 'i>],
    ) -> Result<String, Stop> {
        let mut guards =
            Vec::from_iter(child(node, "condition").map(|label| terms.guard(Terms::root(label)?)).transpose()?);
        guards.extend((node.attribute("guard").and_then(boolean) == Some(false)).then(|| "false".to_owned()));
        let mut flows: [Vec<String>; 5] = Default::default();
        // The variables that an input arc binds. A successor there gets a variable of its own, which the guard ties.
        let mut bound: Vec<(Atom, String)> = Vec::new();
        let mut gains = BTreeMap::<usize, Gain>::new();
        for arc in arcs {
            let (place, color) = &self.places[arc.place];
            let gain = gains.entry(arc.place).or_default();
            if arc.role == Role::Reset {
                gain.is_reset = true;
                flows[arc.role as usize].push(string(place));
                continue;
            }
            for (count, tuple) in tokens(terms, arc.node, ["hlinscription", "inscription"], color, 1)? {
                gain.taken = gain.taken.saturating_add(if arc.role == Role::In { count } else { 0 });
                gain.put = gain.put.saturating_add(if arc.role == Role::Out { count } else { 0 });
                let mut cells = Vec::new();
                for atom in tuple {
                    let (Atom::Var(var, offset), Role::In | Role::Read) = (atom, arc.role) else {
                        cells.push(terms.text(atom));
                        continue;
                    };
                    if bound.iter().all(|known| known.0 != atom) {
                        let plain = terms.variables[var].name.clone();
                        let name = if offset == 0 {
                            plain
                        } else {
                            terms.names.take(&format!("{plain}_{}", if offset == 1 { "next" } else { "other" }))
                        };
                        guards.extend((offset != 0).then(|| format!("{name} = {}", terms.text(atom))));
                        bound.push((atom, name));
                    }
                    cells.extend(bound.iter().find(|known| known.0 == atom).map(|known| known.1.clone()));
                }
                flows[arc.role as usize].push(inscription(place, count, &cells));
            }
        }
        for (place, Gain { taken, put, is_reset }) in gains {
            let ((name, color), capacity) = (&self.places[place], count(self.net.places[place], "capacity", 0)?);
            // The place must not hold more than its capacity afterwards. 0 stands for none.
            if capacity > 0 && put > capacity {
                guards.push("false".to_owned());
            } else if capacity > 0 && put > taken && !is_reset {
                flows[Role::Inhibit as usize].push(inscription(
                    name,
                    capacity - (put - taken) + 1,
                    &vec!["_".to_owned(); color.len()],
                ));
            }
        }
        let additions = self.data.additions(node);
        if let Some(additions) = additions {
            for (role, more) in
                [(Role::In, &additions.takes), (Role::Read, &additions.reads), (Role::Out, &additions.puts)]
            {
                flows[role as usize].extend(more.iter().cloned());
            }
            guards.extend(additions.guards.iter().cloned());
        }
        let timing =
            label(node, "rate").filter(|_| label(node, "timed").is_some_and(|flag| boolean(&flag) == Some(true)));
        let mut keys = timing
            .map(|rate| format!("description = {}\n", string(&format!("Timed in PIPE, at the rate {rate}"))))
            .unwrap_or_default();
        for (name, arcs) in
            ["in", "read", "inhibit", "reset", "out"].iter().zip(&flows).filter(|(_, arcs)| !arcs.is_empty())
        {
            keys += &format!("{name} = {}\n", array(arcs));
        }
        keys.extend((!guards.is_empty()).then(|| format!("guard = {}\n", string(&guards.join(" and ")))));
        for (_, variable) in terms.variables.iter().enumerate().filter(|(var, candidate)| {
            candidate.value.is_none() && bound.iter().all(|known| known.0 != Atom::Var(*var, 0))
        }) {
            let sort = &terms.declarations.sorts[variable.sort];
            let range = if matches!(sort.kind, Kind::Range) {
                format!(", range = [{}, {}]", sort.low, sort.high)
            } else {
                String::new()
            };
            keys += &format!("external.{} = {{ type = {}{range} }}\n", key(&variable.name), string(&sort.name));
        }
        keys.extend(additions.map(|more| more.keys.as_str()));
        if additions.is_some_and(|more| more.may_roll_back) {
            keys += &format!("rollback = {}\n", array(&flows[Role::In as usize]));
        }
        if self.has_priorities {
            keys += &format!("priority = {}\n", count(node, "priority", 0)?);
        }
        Ok(keys)
    }
}

/// A marking or an inscription: the high-level label if there is one, else the plain number.
fn tokens<'a, 'i>(
    terms: &mut Terms<'_, 'a, 'i>,
    node: Node<'a, 'i>,
    labels: [&str; 2],
    color: &[SortId],
    default: i64,
) -> Result<Multiset, Stop> {
    match (child(node, labels[0]), count(node, labels[1], default)?) {
        (Some(label), _) => terms.tokens(label, color),
        (None, 0) => Ok(Vec::new()),
        (None, count) if color.is_empty() => Ok(vec![(count, Vec::new())]),
        (None, _) => {
            Err(fault(node, format!("this <{}> of a coloured place needs a <{}>", tag(node), labels[0])).into())
        }
    }
}

impl Stop {
    fn into_error(node: Node<'_, '_>) -> impl Fn(Self) -> Error {
        move |stop| if let Self::Error(error) = stop { error } else { fault(node, "a first marking has a variable") }
    }
}
