//! The variables and guards of a data Petri net, in ProM's dialect.
//!
//! Each variable is a place with one token. A transition reads it, or takes it and puts the written value `x'`.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use roxmltree::Node;

use super::structure::Net;
use super::{fault, label};
use crate::error::Result;
use crate::formats::UniqueNames;
use crate::formats::expression::{Comparison, Expr, Sort, Spelling, Types, all_of, cases, parse};
use crate::formats::import::{Conditions, Purpose};
use crate::formats::spelling::{self, identifier, key, literal, string};
use crate::formats::xml::{boolean, child, elements, tag, text_of};
use crate::value::{Val, list};

/// A search tries each int of a range up to this size.
const WIDEST_RANGE: i64 = 1000;

struct Variable {
    /// What a transition calls its value, and the written one.
    old: String,
    new: String,
    place: String,
    /// From `minValue` and `maxValue`, about the written value.
    bounds: Vec<Expr>,
}

/// What a transition does with the variables.
#[derive(Default)]
struct Access {
    /// With the bounds of what it writes.
    conjuncts: Vec<Expr>,
    /// Each with the term that the guard equates it with, if there is one.
    written: BTreeMap<String, Option<Expr>>,
}

/// A transition's further arcs and keys.
#[derive(Default)]
pub(super) struct Additions {
    pub takes: Vec<String>,
    pub reads: Vec<String>,
    pub puts: Vec<String>,
    pub guards: Vec<String>,
    /// Its `external` and `action` lines.
    pub keys: String,
    /// A constraint judges the written values, so its tokens have to come back after a rollback.
    pub may_roll_back: bool,
    /// The variables that it writes freely: their names in the transition, and in the file.
    pub chosen: Vec<(String, String)>,
    /// Those of which a search only tries some values.
    pub sampled: Vec<String>,
}

#[derive(Default)]
pub(super) struct Data {
    variables: BTreeMap<String, Variable>,
    by_transition: HashMap<roxmltree::NodeId, Additions>,
    types: Types,
    /// It has variables, guards, or a final marking within its places.
    pub is_present: bool,
}

fn primed(name: &str) -> String {
    format!("{name}'")
}

fn unprimed(name: &str) -> String {
    name.trim_end_matches('\'').to_owned()
}

fn guard_text<'a>(transition: Node<'a, '_>) -> Option<&'a str> {
    transition.attribute("guard").map(str::trim).filter(|text| !text.is_empty() && boolean(text).is_none())
}

impl Data {
    pub fn read(net: &Net<'_, '_>, purpose: Purpose) -> Result<Self> {
        let mut data = Self::default();
        let mut names = spelling::names();
        let declared = net.node.descendants().filter(|element| {
            tag(*element) == "variables" && element.ancestors().all(|outer| tag(outer) != "toolspecific")
        });
        for node in declared.flat_map(elements) {
            data.declare(node, &mut names)?;
        }
        let accesses: Vec<Access> =
            net.transitions.iter().map(|(node, _)| data.access(*node)).collect::<Result<_>>()?;
        let has_dialect = child(net.node, "variables").is_some()
            || net.places.iter().any(|&place| child(place, "finalMarking").is_some());
        data.is_present =
            has_dialect || !data.variables.is_empty() || accesses.iter().any(|access| !access.conjuncts.is_empty());
        if purpose == Purpose::Check(Conditions::Ignore) {
            data.variables.clear();
            return Ok(data);
        }
        for ((node, _), access) in net.transitions.iter().zip(&accesses) {
            let additions = data.additions_for(access, &accesses, purpose);
            data.by_transition.insert(node.id(), additions);
        }
        Ok(data)
    }

    fn declare(&mut self, node: Node<'_, '_>, names: &mut UniqueNames) -> Result<()> {
        let name = label(node, "name").ok_or_else(|| fault(node, "a variable has no <name>"))?;
        let declared = node.attribute("type").unwrap_or_default();
        // ProM compares a date as its milliseconds.
        let sort = Sort::named(declared).or((declared == "java.util.Date").then_some(Sort::Int));
        let sort = sort.ok_or_else(|| fault(node, format!("the type `{declared}` of `{name}` is not supported")))?;
        let mut bounds = Vec::new();
        for (attribute, comparison) in [("minValue", Comparison::AtLeast), ("maxValue", Comparison::AtMost)] {
            let Some(text) = node.attribute(attribute).filter(|text| sort.is_number() && !text.trim().is_empty())
            else {
                continue;
            };
            let end = parse(text).filter(|end| matches!(end, Expr::Value(Val::Int(_) | Val::Real(_))));
            let end = end.ok_or_else(|| fault(node, format!("the {attribute} `{text}` is no number")))?;
            bounds.push(Expr::Compare(comparison, Box::new(Expr::Variable(primed(&name))), Box::new(end)));
        }
        let old = names.take(&identifier(&name));
        let variable =
            Variable { new: names.take(&format!("new_{old}")), place: format!("value_of_{old}"), old, bounds };
        self.types.0.extend([(name.clone(), sort), (primed(&name), sort)]);
        match self.variables.insert(name.clone(), variable) {
            Some(_) => Err(fault(node, format!("two variables are named `{name}`"))),
            None => Ok(()),
        }
    }

    fn access(&mut self, transition: Node<'_, '_>) -> Result<Access> {
        let mut access = Access::default();
        if let Some(text) = guard_text(transition) {
            let guard = parse(text).ok_or_else(|| fault(transition, format!("the guard `{text}` cannot be read")))?;
            if let Some(name) = guard.variables().iter().find(|name| !self.types.0.contains_key(**name)) {
                return Err(fault(
                    transition,
                    format!("the guard `{text}` uses `{name}`, which is no variable of the net"),
                ));
            } else if !self.types.admit(&guard, Sort::Bool) {
                return Err(fault(transition, format!("the guard `{text}` does not fit the variables' types")));
            }
            access.written.extend(
                guard.variables().iter().filter(|name| name.ends_with('\'')).map(|name| (unprimed(name), None)),
            );
            access.conjuncts.extend(guard.conjuncts().into_iter().cloned());
        }
        for node in elements(transition).filter(|element| tag(*element) == "writeVariable") {
            let name = child(node, "text").map_or_else(|| text_of(node), text_of);
            if !self.variables.contains_key(&name) {
                return Err(fault(node, format!("`{name}` is written, and is no variable of the net")));
            }
            access.written.insert(name, None);
        }
        for (name, term) in &mut access.written {
            let equation = access
                .conjuncts
                .iter()
                .enumerate()
                .find_map(|(position, conjunct)| Some((position, self.equated(name, conjunct)?.clone())));
            if let Some((position, value)) = equation {
                access.conjuncts.remove(position);
                *term = Some(value);
            }
            access.conjuncts.extend(self.variables[name].bounds.iter().cloned());
        }
        Ok(access)
    }

    /// The term of `x' == term`, if it can be computed from the old values.
    fn equated<'e>(&self, name: &str, conjunct: &'e Expr) -> Option<&'e Expr> {
        let Expr::Compare(Comparison::Equal, left, right) = conjunct else { return None };
        let target = Expr::Variable(primed(name));
        let term = [(left, right), (right, left)].into_iter().find(|(side, _)| ***side == target)?.1;
        let fits = self.types.of(name) != Sort::Int || !self.types.is_real(term);
        (fits && term.variables().iter().all(|variable| !variable.ends_with('\''))).then_some(term)
    }

    /// Values for a variable that a transition writes freely, and whether they stand for all.
    fn choices(&self, name: &str, access: &Access, all: &[Access]) -> (Vec<Val>, bool) {
        let mentions = |expr: &Expr| expr.variables().iter().any(|variable| unprimed(variable) == name);
        let atoms = Vec::from_iter(
            all.iter().flat_map(|other| &other.conjuncts).flat_map(Expr::atoms).filter(|atom| mentions(atom)),
        );
        let is_copied = all.iter().flat_map(|other| other.written.values().flatten()).any(mentions);
        let is_only_compared = !is_copied && atoms.iter().all(|atom| atom.variables().len() == 1);
        let name_alone = Expr::Variable(name.to_owned());
        let is_any = Expr::Compare(Comparison::Equal, Box::new(name_alone.clone()), Box::new(name_alone));
        let tests = Vec::from_iter(atoms.iter().map(|atom| atom.renamed(&unprimed)));
        let found = cases(&Vec::from_iter(tests.iter().chain(tests.is_empty().then_some(&is_any))), &self.types);
        let examples = found.examples.iter().filter_map(|example| example.get(name).cloned());
        let examples = Vec::from_iter(BTreeSet::from_iter(examples.filter(|value| !value.is_null())));
        match self.range(name, access) {
            _ if self.types.of(name) == Sort::Bool => (vec![Val::False, Val::True], true),
            _ if is_only_compared && found.is_complete => (examples, true),
            Some(range) => (range.map(Val::Int).collect(), true),
            None => (examples, false),
        }
    }

    /// The few ints that the guard's own bounds leave for `x'`.
    fn range(&self, name: &str, access: &Access) -> Option<std::ops::RangeInclusive<i64>> {
        let (target, mut low, mut high) = (Expr::Variable(primed(name)), i64::MIN, i64::MAX);
        for conjunct in &access.conjuncts {
            let Expr::Compare(comparison, left, right) = conjunct else { continue };
            let is_lower = matches!(comparison, Comparison::Greater | Comparison::AtLeast);
            let (end, is_lower) = match (&**left, &**right) {
                (side, Expr::Value(end)) if *side == target && comparison.is_order() => (end, is_lower),
                (Expr::Value(end), side) if *side == target && comparison.is_order() => (end, !is_lower),
                _ => continue,
            };
            let end = end.as_f64().filter(|end| end.abs() < 1e15).map(|end| end as i64);
            (low, high) = if is_lower {
                (end.map_or(low, |end| low.max(end)), high)
            } else {
                (low, end.map_or(high, |end| high.min(end)))
            };
        }
        (self.types.of(name) == Sort::Int && high.checked_sub(low)? <= WIDEST_RANGE).then_some(low..=high.max(low))
    }

    fn additions_for(&self, access: &Access, all: &[Access], purpose: Purpose) -> Additions {
        let (mut additions, awaited) = (Additions::default(), BTreeSet::new());
        let old = |name: &str| self.variables.get(name).map(|variable| variable.old.clone()).unwrap_or_default();
        let computed = |name: &str, term| {
            Spelling { types: &self.types, name: &old, awaited: &awaited }.term(term, self.types.of(name))
        };
        let value = |name: &str| match name.strip_suffix('\'').and_then(|written| access.written.get_key_value(written))
        {
            Some((written, Some(term))) => computed(written, term),
            Some((written, None)) => self.variables[written].new.clone(),
            None => old(name),
        };
        let used = access.conjuncts.iter().chain(access.written.values().flatten()).flat_map(Expr::variables);
        for name in
            BTreeSet::from_iter(used.filter(|name| !name.ends_with('\'') && !access.written.contains_key(*name)))
        {
            additions.reads.push(string(&format!("{}({})", self.variables[name].place, old(name))));
        }
        // A guard can only try finitely many values. What it says of others, a constraint judges.
        let mut unbounded = BTreeSet::new();
        for (name, term) in &access.written {
            let (variable, sort) = (&self.variables[name], self.types.of(name));
            additions.takes.push(string(&format!("{}({})", variable.place, variable.old)));
            additions.puts.push(string(&format!("{}({})", variable.place, value(&primed(name)))));
            if term.is_some() {
                continue;
            }
            let (values, is_exact) = self.choices(name, access, all);
            let domain = match self.range(name, access) {
                _ if purpose != Purpose::Run || sort == Sort::Bool => {
                    format!("values = [{}]", list(values.iter().map(literal)))
                }
                Some(range) if access.written.len() <= 2 => format!("range = [{}, {}]", range.start(), range.end()),
                _ => {
                    unbounded.insert(primed(name));
                    format!("sample = {}", string(&format!("choice({})", list(&values))))
                }
            };
            additions.keys +=
                &format!("external.{} = {{ type = \"{}\", {domain} }}\n", key(&variable.new), sort.name());
            additions.chosen.push((variable.new.clone(), name.clone()));
            additions.sampled.extend((!is_exact).then(|| name.clone()));
        }
        let spelling = Spelling { types: &self.types, name: &value, awaited: &awaited };
        let (judged, guarded): (Vec<_>, Vec<_>) = access
            .conjuncts
            .iter()
            .partition(|conjunct| conjunct.variables().iter().any(|name| unbounded.contains(*name)));
        additions.guards =
            guarded.iter().map(|guard| spelling.formula(guard, true)).filter(|guard| guard != "true").collect();
        additions.may_roll_back = !judged.is_empty();
        if additions.may_roll_back {
            let formula = all_of(judged.iter().map(|conjunct| spelling.formula(conjunct, true)));
            additions.keys += &format!("action = {}\n", string(&format!("require(if {formula} then 1 else 0)")));
        }
        additions
    }

    pub fn additions(&self, transition: Node<'_, '_>) -> Option<&Additions> {
        self.by_transition.get(&transition.id())
    }

    pub fn place_names(&self) -> impl Iterator<Item = &str> {
        self.variables.values().map(|variable| variable.place.as_str())
    }

    /// The lines for the top of the file.
    pub fn header(&self) -> &'static str {
        if self.by_transition.values().all(|additions| !additions.may_roll_back) {
            return "";
        }
        "# A firing rolls back, and changes nothing, if the values that it is given do not meet its guard.\n\
         sql = \"CREATE TABLE Guard (holds INTEGER NOT NULL PRIMARY KEY CHECK (holds = 1))\"\n\
         actions.require = { params = [\"holds\"], add = [\"Guard(holds)\"] }\n"
    }

    /// The lines for `[places]`. A variable starts as 0, false or the empty text.
    pub fn places(&self) -> String {
        let each = self.variables.iter().map(|(name, variable)| {
            let sort = self.types.of(name);
            let first = match sort {
                Sort::Bool => "false",
                Sort::Int => "0",
                Sort::Real => "0.0",
                _ => "\"\"",
            };
            format!("{} = {{ color = [\"value: {}\"], tokens = [[{first}]] }}\n", key(&variable.place), sort.name())
        });
        each.collect()
    }
}
