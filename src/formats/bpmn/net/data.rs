//! Guards and variables. A run keeps variables in a table, and a search keeps an example for each quantity.

use std::collections::{BTreeMap, BTreeSet};

use super::Builder;
use super::places::Cell;
use crate::formats::bpmn::diagram::Condition;
use crate::formats::bpmn::quantities::is_followed;
use crate::formats::bpmn::sketch::{Access, Actor, PlaceId, Role, Step, Table};
use crate::formats::bpmn::variables::{Variable, counter};
use crate::formats::expression::{Expr, Sort};
use crate::formats::import::{Conditions, Purpose};
use crate::formats::spelling::string;
use crate::value::{join, list};

/// A condition, as this net treats it.
pub(super) enum Test<'a> {
    Absent,
    Known(&'a Expr),
    Open,
}

fn type_name(variable: &Variable) -> &'static str {
    if variable.sort == Sort::Time { "moment" } else { variable.sort.name() }
}

fn example(quantity: usize) -> String {
    format!("example_{quantity}")
}

impl Builder<'_, '_> {
    pub(super) fn test<'c>(&self, condition: &'c Condition) -> Test<'c> {
        match (condition, self.purpose) {
            (Condition::Absent, _) => Test::Absent,
            (Condition::Known(expr, _), Purpose::Run) => Test::Known(expr),
            (Condition::Known(expr, _), Purpose::Check(Conditions::Obey)) if is_followed(expr) => Test::Known(expr),
            _ => Test::Open,
        }
    }

    /// The guard that the expression has this truth value.
    pub(super) fn check(&self, expr: &Expr, truth: bool) -> Step {
        if self.is_run() {
            let reads_row = expr.variables().iter().any(|name| counter(name).is_none());
            let access = if reads_row { Access::Reads } else { Access::None };
            return Step::guard(self.variables.spell(|own| own.formula(expr, truth))) + Step::access(access);
        }
        let within = |expr: &Expr| {
            BTreeSet::from_iter((0..self.quantities.len()).filter(|&own| self.quantities[own].is_in(expr)))
        };
        let formula = expr.formula(truth, &|atom, truth| {
            within(atom)
                .first()
                .map(|&own| self.quantities[own].formula(&example(own), atom, truth))
                .unwrap_or_default()
        });
        Step { quantities: within(expr), ..Step::guard(formula) }
    }

    /// An optional input for each variable. Where a simulation draws none, the values stay.
    pub(super) fn inputs(&self, are_drawn: bool) -> Vec<(String, Vec<String>)> {
        let each = self.variables.all.iter().map(|variable| {
            let sample = are_drawn.then(|| format!("sample = {}", string(&variable.sample)));
            let keys = [format!("type = \"{}\"", type_name(variable)), "optional = true".to_owned()];
            (variable.column.clone(), keys.into_iter().chain(sample).collect())
        });
        each.collect()
    }

    pub(super) fn answer_cells(&self) -> Vec<Cell> {
        let each = self.variables.all.iter();
        each.map(|own| Cell { column: format!("{}: {}", own.column, type_name(own)), term: own.column.clone() })
            .collect()
    }

    pub(super) fn table(&self) -> Table {
        let all = &self.variables.all;
        let create = |[id, real, time]: [&str; 3]| {
            let own = all.iter().map(|variable| {
                let declared = match variable.sort {
                    Sort::Bool => "BOOLEAN",
                    Sort::Int => "BIGINT",
                    Sort::Number | Sort::Real => real,
                    Sort::Time => time,
                    Sort::Any | Sort::Text => "TEXT",
                };
                format!(",\n  \"{}\" {declared}", variable.column)
            });
            format!(
                "CREATE TABLE Instance (\n  id {id} PRIMARY KEY,\n  business_key TEXT,\n  state TEXT,\n  error TEXT{}\n)",
                join(own, "")
            )
        };
        let (names, cells) = (
            join(all.iter().map(|own| format!(", {}", own.column)), ""),
            join(all.iter().map(|own| format!(", {0}: {0}", own.column)), ""),
        );
        let action = |params: &str, del: &str, cells: &str| {
            let params = list(params.split(", ").map(string));
            format!("{{ params = [{params}], {del}add = [{}] }}", string(&format!("Instance(id: i{cells})")))
        };
        let update = "del = [\"Instance(id: i)\"], ";
        Table {
            sqlite: create(["INTEGER", "REAL", "TEXT"]),
            postgres: create(["BIGINT", "DOUBLE PRECISION", "TIMESTAMPTZ"]),
            times: all
                .iter()
                .filter(|own| own.sort == Sort::Time)
                .map(|own| format!("Instance.{}", own.column))
                .collect(),
            query: format!("(id, business_key{names}) :- Instance(id: id, business_key: business_key{cells})"),
            actions: vec![
                (
                    "create",
                    action(
                        &format!("i, business_key{names}"),
                        "",
                        &format!(", business_key: business_key, state: 'running'{cells}"),
                    ),
                ),
                ("store", action(&format!("i{names}"), update, &cells)),
                ("fail", action("i, error", update, ", error: error")),
                ("finish", action("i", update, ", state: 'ended'")),
            ],
        }
    }

    /// Gives a step of a run its arc from the view, its inputs and its action.
    pub(super) fn connect_to_table(&self, step: &mut Step) {
        let (all, is_called) = (&self.variables.all, step.actor == Actor::Caller);
        let is_key = |own: &Variable| step.correlation.as_ref() == Some(&own.name);
        let current = |own: &Variable| if is_key(own) { own.column.clone() } else { self.variables.current(&own.name) };
        if step.access == Access::Creates {
            let key = ("business_key".to_owned(), vec!["type = \"string\"".to_owned(), "optional = true".to_owned()]);
            let inputs = Vec::from_iter([key].into_iter().chain(self.inputs(true)));
            let values = list(inputs.iter().map(|(name, _)| if is_called { name } else { "null" }));
            step.action = Some(format!("create(i, {values})"));
            step.externals.extend(inputs.into_iter().filter(|_| is_called));
            return;
        }
        let writes = step.access >= Access::Stores && !all.iter().all(is_key);
        // A caller may name the instance by its business key.
        if is_called || writes || step.access == Access::Reads {
            step.view =
                ["i".to_owned(), "business_key".to_owned()].into_iter().chain(all.iter().map(current)).collect();
        }
        if writes {
            let value = |own: &Variable| {
                if is_key(own) { current(own) } else { format!("coalesce({}, {})", own.column, current(own)) }
            };
            step.action = Some(format!("store(i, {})", list(all.iter().map(value))));
        }
        if step.access == Access::Asks {
            let inputs = self.inputs(step.node.is_some_and(|node| self.diagram.may_recur(node)));
            let given =
                Vec::from_iter(inputs.into_iter().zip(all).filter(|(_, own)| !is_key(own)).map(|(input, _)| input));
            step.externals.extend(given);
        }
    }

    /// Gives the steps of a search the examples that they decide by, and adds the steps that pick those.
    pub(super) fn connect_to_quantities(&mut self) {
        let mut needed = BTreeMap::<PlaceId, BTreeSet<usize>>::new();
        for step in self.sketch.steps.iter().filter(|step| !step.quantities.is_empty()) {
            needed.entry(step.inputs[0].place).or_default().extend(&step.quantities);
        }
        let any = [Cell::int("example", "_")];
        let kept = Vec::from_iter((0..self.quantities.len()).filter(|&own| !self.quantities[own].is_read_once));
        let forget: Step = kept.iter().map(|&own| self.reset(Role::Value(own), &any)).sum();
        for id in self.sketch.steps.ids() {
            let mut step = std::mem::take(&mut self.sketch.steps[id]);
            for &own in step.inputs.first().and_then(|arc| needed.get(&arc.place)).into_iter().flatten() {
                let (role, cells) = (Role::Value(own), [Cell::int("example", example(own))]);
                step = step + if kept.contains(&own) { self.read(role, &cells) } else { self.take(role, &cells) };
            }
            self.sketch.steps[id] = if step.access == Access::Asks { step + forget.clone() } else { step };
        }
        for (place, own) in needed.iter().flat_map(|(&place, all)| all.iter().map(move |&own| (place, own))) {
            let range = format!("range = [0, {}]", self.quantities[own].cases.examples.len() - 1);
            let is_needed = self.read(self.sketch.places[place].role, &[]) + self.inhibit(Role::Value(own), &any);
            let step = is_needed + self.put(Role::Value(own), &[Cell::int("example", example(own))]);
            self.add(
                "pick",
                Step { externals: vec![(example(own), vec!["type = \"int\"".to_owned(), range])], ..step },
            );
        }
        self.findings.examples = self.quantities.iter().map(|quantity| quantity.words()).collect();
        let partial = self.quantities.iter().filter(|own| !own.cases.is_complete).flat_map(|own| &own.variables);
        let partial = list(partial.map(|name| format!("`{name}`")));
        self.findings.omission = (!partial.is_empty()).then(|| format!("only some values of {partial} were tried"));
    }
}
