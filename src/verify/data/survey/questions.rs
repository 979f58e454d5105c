//! What view places, constraints and properties read.

use super::Survey;
use super::formulas::Env;
use crate::model::normal::{self, Normalizer};
use crate::model::{Kind, Model, Probe, Property, Query, RelId, Temporal, Var};
use crate::verify::data::usage::{FirstSnapshot, Link, Reader, Slot};

/// Whether the formula, where it has this truth, says that a table or a place holds the variable's value now.
fn is_guarded(model: &Model, property: &Property, formula: &Temporal, var: Var, truth: bool) -> bool {
    let inner = |part: &Temporal, truth| is_guarded(model, property, part, var, truth);
    match formula {
        Temporal::State(leaf) => {
            let leaf = Normalizer::over_snapshot(model, property.vars.clone()).formula(leaf);
            normal::covered(&if truth { leaf } else { normal::not(leaf) }).contains(&var)
        }
        Temporal::Not(part) => inner(part, !truth),
        Temporal::Exists(_, body) => truth && inner(body, true),
        Temporal::And(parts) | Temporal::Or(parts) if matches!(formula, Temporal::And(_)) == truth => {
            parts.iter().any(|part| inner(part, truth))
        }
        Temporal::And(parts) | Temporal::Or(parts) => parts.iter().all(|part| inner(part, truth)),
        _ => false,
    }
}

impl Survey<'_> {
    pub(super) fn queries(&mut self, first: &FirstSnapshot) {
        let model = self.model;
        for (place, id) in model.places.iter().filter_map(|place| Some((place, place.query?))) {
            self.reader = Reader::View(id);
            let (query, slots) = self.query(&model.queries[id].query);
            query
                .head
                .iter()
                .enumerate()
                .for_each(|(column, &var)| self.link(slots[var], self.column(place.rel, column), Link::Copy));
            self.found.queried.extend(query.body.relations());
            self.found.views.push((id, query, slots));
        }
        for (id, constraint) in model.constraints.entries() {
            self.reader = Reader::Constraint(id);
            let (query, slots) = self.query(&constraint.violations);
            self.found.queried.extend(query.body.relations().into_iter().filter(|_| constraint.span.is_some()));
            // Only a new violation counts, so it must not look like an old one.
            if first.violated.contains(&id) {
                self.found.queried.extend(query.body.relations());
                query.head.iter().for_each(|&var| self.read(slots[var]));
            }
        }
    }

    fn query(&mut self, query: &Query) -> (Query, Vec<Slot>) {
        let query = normal::answers(self.model, query);
        let slots = Vec::from_iter(self.found.add_slots(query.vars.iter().map(|variable| variable.ty)));
        self.formula(&query.body, &Env::of(&query.body, &slots, Some(&query)));
        (query, slots)
    }

    pub(super) fn property(&mut self, position: usize, property: &Property) {
        let (model, followed) = (self.model, property.formula.followed());
        self.reader = Reader::Property(position);
        let declared = self.found.add_slots(property.vars.iter().map(|variable| variable.ty));
        self.found.layout.properties.push(declared.clone());
        let mut slots = Vec::from_iter(declared.clone());
        for &(var, probe) in &property.probes {
            self.found.usages[slots[var]].is_apart = true;
            if let Probe::Count(place) = probe {
                self.count_answers(model.places[place].rel);
            }
        }
        let mut normalizer = Normalizer::over_snapshot(model, property.vars.clone());
        for leaf in property.formula.leaves() {
            let body = normalizer.formula(leaf);
            slots.extend(self.found.add_slots(normalizer.vars[slots.len()..].iter().map(|variable| variable.ty)));
            let query = Query {
                vars: if body.reads_clock() { normalizer.vars.clone() } else { Vec::new() },
                head: Vec::new(),
                body,
            };
            let mut env = Env::of(&query.body, &slots, Some(&query));
            env.uses.extend(query.body.free().into_iter().map(|var| (var, 2)));
            self.formula(&query.body, &env);
            self.found.queried.extend(query.body.relations());
        }
        for &var in &followed {
            self.read(slots[var]);
            self.found.usages[slots[var]].is_followed = true;
        }
        property.formula.walk(&mut |part| match part {
            Temporal::Exists(var, body) if !is_guarded(model, property, body, *var, true) => {
                self.found.meet_whole_type(model, slots[*var])
            }
            _ => {}
        });
    }

    /// Two answers of a view place that differ only in what is left out would be one.
    pub(super) fn count_answers(&mut self, rel: RelId) {
        if let Kind::Answers(query) = self.model.relations[rel].kind {
            self.found.layout.relations[rel].clone().for_each(|slot| self.pin(slot));
            let read = Vec::from_iter(
                self.found.reads.range((Reader::View(query), 0)..=(Reader::View(query), Slot::MAX)).map(|read| read.1),
            );
            self.found.reads.extend(read.into_iter().map(|slot| (self.reader, slot)));
        }
    }
}
