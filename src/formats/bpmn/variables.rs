//! An instance's variables: those that the diagram declares or reads. Each is a column of one table.

use std::collections::BTreeSet;

use super::diagram::{Condition, Delay, Diagram, Event, Label, Repeat, Timer};
use super::faults::Faults;
use crate::formats::expression::{Expr, Sort, Spelling, Types, cases};
use crate::formats::spelling::{self, identifier};
use crate::value::{Val, list};

/// A transition has two variables for each.
const MOST_VARIABLES: usize = 200;

/// Where all items run at once.
const ACTIVE: &str = "(item_total - item_done)";
/// What the conditions of a repeated activity may use, and how the net computes it.
const COUNTERS: [(&str, &str); 7] = [
    ("loopCounter", "rounds_done"),
    ("nrOfInstances", "item_total"),
    ("numberOfInstances", "item_total"),
    ("nrOfCompletedInstances", "item_done"),
    ("numberOfCompletedInstances", "item_done"),
    ("nrOfActiveInstances", ACTIVE),
    ("numberOfActiveInstances", ACTIVE),
];
/// The net's own columns, variables and parameters.
const TAKEN: &str = "i id instance state error business_key item item_total item_done rounds_done times_left \
    arrival_time handling_time service_time at";

pub(super) struct Variable {
    /// In the diagram.
    pub name: String,
    pub column: String,
    pub sort: Sort,
    /// What a simulation draws.
    pub sample: String,
}

pub(super) struct Variables {
    pub all: Vec<Variable>,
    pub types: Types,
    /// All but those that some condition compares with `null`.
    pub awaited: BTreeSet<String>,
}

pub(super) fn counter(name: &str) -> Option<&'static str> {
    COUNTERS.iter().find(|(known, _)| *known == name).map(|(_, term)| *term)
}

/// Calls `visit` on each condition, with its element and the terms of the counters that it may use.
fn each_condition(diagram: &mut Diagram, mut visit: impl FnMut(&mut Condition, &Label, &[&str])) {
    diagram.flows.iter_mut().for_each(|flow| visit(&mut flow.condition, &flow.label, &[]));
    for node in diagram.nodes.iter_mut() {
        match &mut node.repeat {
            Some(Repeat::Loop { condition, .. }) => visit(condition, &node.label, &["rounds_done"]),
            Some(Repeat::Instances { completion, is_sequential, .. }) => {
                let all = ["item_total", "item_done", ACTIVE];
                visit(completion, &node.label, if *is_sequential { &all[..2] } else { &all });
            }
            None => {}
        }
        for trigger in &mut node.triggers {
            if let Event::Condition(condition) = trigger {
                visit(condition, &node.label, &[]);
            }
        }
    }
}

impl Variables {
    /// A condition whose types do not fit those found before is left to a caller.
    pub fn infer(diagram: &mut Diagram, faults: &mut Faults<'_>) -> Self {
        let counters = COUNTERS.iter().map(|(name, _)| ((*name).to_owned(), Sort::Int));
        let mut types = Types(diagram.declared.iter().cloned().chain(counters).collect());
        learn_from_nodes(diagram, &mut types, faults);
        let mut conditions = Vec::new();
        // What one condition tells of a variable, the next round tells of those that it is compared with.
        loop {
            let before = types.clone();
            conditions.clear();
            each_condition(diagram, |condition, label, counters| {
                let Condition::Known(expr, text) = &*condition else { return };
                let is_at_hand =
                    |name: &&str| !name.ends_with('\'') && counter(name).is_none_or(|term| counters.contains(&term));
                if expr.variables().iter().all(is_at_hand) && types.admit(expr, Sort::Bool) {
                    return conditions.push(expr.clone());
                }
                faults.warn(
                    label,
                    format!("has the condition `{text}`, which does not fit the variables' types, so a caller decides"),
                );
                *condition = Condition::Open;
            });
            if types == before {
                break;
            }
        }
        let atoms = Vec::from_iter(conditions.iter().flat_map(Expr::atoms));
        let nullable = BTreeSet::from_iter(atoms.iter().filter_map(|atom| atom.null_tested()));
        let declared = Vec::from_iter(types.0.keys().filter(|name| counter(name).is_none()));
        let (mut names, pool) =
            (spelling::names(), diagram.scopes.first().map(|pool| pool.label.clone()).unwrap_or_default());
        TAKEN.split(' ').for_each(|name| _ = names.take(name));
        if declared.len() > MOST_VARIABLES {
            faults.error(&pool, format!("has more variables than the limit of {MOST_VARIABLES}"));
        }
        let all = declared.iter().take(MOST_VARIABLES).map(|&name| {
            let plain = identifier(name);
            let is_confusable = plain.starts_with("current_")
                || plain.strip_prefix("item").is_some_and(|rest| rest.parse::<u8>().is_ok());
            let column = names.take(&if is_confusable { format!("the_{plain}") } else { plain });
            if column != *name {
                faults.warn_at(pool.span, format!("the variable `{name}` is `{column}` in the net"));
            }
            Variable { name: name.clone(), column, sort: types.of(name), sample: sample(name, &atoms, &types) }
        });
        let all = Vec::from_iter(all);
        let awaited = types.0.keys().filter(|name| !nullable.contains(name.as_str())).cloned().collect();
        Self { all, awaited, types }
    }

    /// What a transition calls the value that it has read.
    pub fn current(&self, name: &str) -> String {
        let column = self
            .all
            .iter()
            .find(|variable| variable.name == name)
            .map(|variable| format!("current_{}", variable.column));
        column.or(counter(name).map(str::to_owned)).unwrap_or_default()
    }

    pub fn spell<T>(&self, with: impl FnOnce(&Spelling<'_>) -> T) -> T {
        with(&Spelling { types: &self.types, name: &|name| self.current(name), awaited: &self.awaited })
    }
}

/// Timers, numbers of instances and correlation keys read variables too.
fn learn_from_nodes(diagram: &mut Diagram, types: &mut Types, faults: &mut Faults<'_>) {
    for node in diagram.nodes.iter_mut() {
        if let Some(Repeat::Instances { count, .. }) = &mut node.repeat
            && let Some(expr) = count
            && (*expr == Expr::Value(Val::Null)
                || expr.variables().iter().any(|name| counter(name).is_some())
                || !types.admit(expr, Sort::Int))
        {
            faults.warn(&node.label, "has a number of instances that is no int, so a caller gives it");
            *count = None;
        }
        for trigger in &mut node.triggers {
            let (name, sort) = match &*trigger {
                Event::Message { key: Some(key), .. } => (key, Sort::Any),
                Event::Timer(Timer { first: Delay::SecondsIn(name), .. }) => (name, Sort::Number),
                Event::Timer(Timer { first: Delay::InstantIn(name), .. }) => (name, Sort::Time),
                _ => continue,
            };
            if counter(name).is_some() || !types.admit(&Expr::Variable(name.clone()), sort) {
                faults.warn(&node.label, format!("uses `{name}`, which has another type, so a caller fires it"));
                *trigger = Event::Unspecified;
            }
        }
    }
}

/// One value for each way that its tests can go.
fn sample(name: &str, atoms: &[&Expr], types: &Types) -> String {
    let tests = Vec::from_iter(atoms.iter().copied().filter(|atom| atom.variables().contains(name)));
    let examples = if tests.is_empty() { Vec::new() } else { cases(&tests, types).examples };
    let values =
        BTreeSet::from_iter(examples.iter().filter_map(|example| example.get(name)).filter(|value| !value.is_null()));
    // A value that no flow expects would only leave instances stuck.
    let literals = Vec::from_iter(tests.iter().flat_map(|atom| atom.literals()));
    let is_named = |value: &&Val| {
        literals
            .iter()
            .any(|literal| literal == value || (value.as_f64().is_some() && literal.as_f64() == value.as_f64()))
    };
    let named = Vec::from_iter(values.iter().copied().filter(is_named));
    let is_listed = named.len() > 1
        && tests.iter().all(|atom| matches!(atom, Expr::Compare(comparison, ..) if !comparison.is_order()));
    let values = if is_listed { named } else { Vec::from_iter(values) };
    match types.of(name) {
        Sort::Bool => "bernoulli(0.5)".to_owned(),
        Sort::Time => "now() + 1d".to_owned(),
        _ if values.len() > 1 => format!("choice({})", list(values)),
        Sort::Int => "uniform(1, 3)".to_owned(),
        Sort::Number | Sort::Real => "uniform(0.0, 100.0)".to_owned(),
        Sort::Any | Sort::Text => "word()".to_owned(),
    }
}
