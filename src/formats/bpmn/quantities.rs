//! The data of a search. Variables that tests link form a quantity, and a few examples stand for all its values.
//!
//! A search picks an example only when a decision needs it, and forgets it when a task may have written the variables.

use std::collections::BTreeSet;

use super::diagram::{Diagram, NodeId};
use super::variables::{Variables, counter};
use crate::formats::expression::{Cases, Expr, any_of, cases};
use crate::value::join;

pub(super) struct Quantity<'a> {
    pub variables: BTreeSet<&'a str>,
    pub cases: Cases<'a>,
    /// One decision reads it, once. So it need not be kept.
    pub is_read_once: bool,
}

struct Group<'a> {
    variables: BTreeSet<&'a str>,
    atoms: Vec<&'a Expr>,
    readers: BTreeSet<NodeId>,
}

/// Whether a search can tell how the condition goes. It does not count rounds.
pub(super) fn is_followed(condition: &Expr) -> bool {
    condition.variables().iter().all(|name| counter(name).is_none())
}

pub(super) fn of<'a>(diagram: &'a Diagram, variables: &Variables) -> Vec<Quantity<'a>> {
    let mut groups: Vec<Group<'a>> = Vec::new();
    for node in diagram.nodes.ids() {
        let atoms = diagram.conditions_of(node).filter(|condition| is_followed(condition)).flat_map(Expr::atoms);
        for atom in atoms.filter(|atom| !atom.variables().is_empty()) {
            let mut joined = Group { variables: atom.variables(), atoms: vec![atom], readers: BTreeSet::from([node]) };
            for other in Vec::from_iter(groups.extract_if(.., |other| !other.variables.is_disjoint(&joined.variables)))
            {
                joined.variables.extend(other.variables);
                joined.atoms.extend(other.atoms.into_iter().filter(|other| *other != atom));
                joined.readers.extend(other.readers);
            }
            groups.push(joined);
        }
    }
    let each = groups.into_iter().map(|group| Quantity {
        cases: cases(&group.atoms, &variables.types),
        variables: group.variables,
        is_read_once: group.readers.len() == 1 && group.readers.iter().all(|&node| !diagram.may_recur(node)),
    });
    each.collect()
}

impl Quantity<'_> {
    pub fn is_in(&self, expr: &Expr) -> bool {
        !self.variables.is_disjoint(&expr.variables())
    }

    /// That the example whose number is in `variable` gives the atom this truth value.
    pub fn formula(&self, variable: &str, atom: &Expr, truth: bool) -> String {
        let fitting = self.cases.examples.iter().enumerate().filter(|(_, example)| atom.holds(example) == truth);
        any_of(fitting.map(|(number, _)| format!("{variable} = {number}")))
    }

    /// "amount = 100", for each example.
    pub fn words(&self) -> Vec<String> {
        let each = self.cases.examples.iter();
        each.map(|example| join(example.iter().map(|(name, value)| format!("{name} = {value}")), " and ")).collect()
    }
}
