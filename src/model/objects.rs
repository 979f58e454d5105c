//! Which variables hold the objects of an event log.
//!
//! Values flow between variables, parameters and columns. Where a fresh value or a column from `[objects]` is part of
//! such a flow, all of it holds objects of one type.

use std::collections::HashMap;

use super::{ActionId, ColumnId, Formula, Id, Kind, Model, QueryId, RelId, Term, TransitionId, Var};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Holder {
    Column(RelId, usize),
    Variable(TransitionId, Var),
    Param(ActionId, Var),
    QueryVariable(QueryId, Var),
}

#[derive(Default)]
struct Flows(HashMap<Holder, Holder>);

impl Flows {
    fn root(&self, mut holder: Holder) -> Holder {
        while let Some(&parent) = self.0.get(&holder) {
            holder = parent;
        }
        holder
    }

    fn join(&mut self, a: Holder, b: Holder) {
        let (a, b) = (self.root(a), self.root(b));
        if a != b {
            self.0.insert(a, b);
        }
    }

    fn term(&mut self, term: &Term, owner: &dyn Fn(Var) -> Holder, into: Holder) {
        match term {
            Term::Var(var) => self.join(owner(*var), into),
            Term::If(_, a, b) => [a, b].iter().for_each(|branch| self.term(branch, owner, into)),
            _ => {}
        }
    }

    fn of(model: &Model) -> Self {
        let mut flows = Self::default();
        for (rel, relation) in model.relations.entries() {
            for key in &relation.foreign_keys {
                let Some((parent, columns)) = key.target(&model.relations) else { continue };
                for (&child, other) in key.columns.iter().zip(columns) {
                    flows.join(Holder::Column(rel, child), Holder::Column(parent, other));
                }
            }
            if let Kind::Answers(id) = relation.kind {
                let query = &model.queries[id].query;
                let owner = |var| Holder::QueryVariable(id, var);
                query.head.iter().enumerate().for_each(|(at, &var)| flows.join(owner(var), Holder::Column(rel, at)));
                query.body.walk(&mut |part| {
                    let Formula::Atom(atom) = part else { return };
                    for (at, term) in atom.args.iter().enumerate().filter_map(|(at, arg)| Some((at, arg.as_ref()?))) {
                        flows.term(term, &owner, Holder::Column(atom.rel, at));
                    }
                });
            }
        }
        for (id, action) in model.actions.entries() {
            let (del, add) = action.facts();
            for fact in del.iter().chain(add) {
                for (&at, term) in fact.columns.iter().zip(&fact.terms) {
                    flows.term(term, &|var| Holder::Param(id, var), Holder::Column(fact.rel, at));
                }
            }
        }
        for (id, transition) in model.transitions.entries() {
            let owner = |var| Holder::Variable(id, var);
            for arc in transition.inputs.iter().chain(transition.outputs()) {
                arc.terms
                    .iter()
                    .enumerate()
                    .for_each(|(at, term)| flows.term(term, &owner, Holder::Column(arc.rel, at)));
            }
            if let Some((action, args)) = &transition.action {
                args.iter()
                    .enumerate()
                    .for_each(|(at, term)| flows.term(term, &owner, Holder::Param(*action, Var::new(at))));
            }
        }
        flows
    }
}

/// For each transition and variable, its object type. A variable without one is an attribute.
pub(crate) fn object_types(model: &Model) -> Vec<Vec<Option<String>>> {
    let flows = Flows::of(model);
    let mut names: HashMap<Holder, String> = HashMap::new();
    for (name, columns) in &model.objects {
        names.extend(
            columns.iter().map(|&ColumnId { rel, column }| (flows.root(Holder::Column(rel, column)), name.clone())),
        );
    }
    for (id, transition) in model.transitions.entries() {
        for var in transition.fresh.iter().filter(|&var| !transition.vars[var].ty.is_named()) {
            let root = flows.root(Holder::Variable(id, var));
            let keyed = model.tables().filter(
                |(rel, table)| matches!(table.primary_key[..], [at] if flows.root(Holder::Column(*rel, at)) == root),
            );
            // Of the tables that the value is the key of, the one where it first appears names it.
            let added = transition.action.as_ref().map_or(&[][..], |(action, _)| model.actions[*action].facts().1);
            let keyed =
                keyed.min_by_key(|(rel, _)| added.iter().position(|fact| fact.rel == *rel).unwrap_or(usize::MAX));
            let name = keyed.map_or(&transition.vars[var].name, |(_, table)| &table.name);
            let taken = names.values().any(|other| other == name);
            names
                .entry(root)
                .or_insert_with(|| if taken { format!("{}.{name}", transition.name) } else { name.clone() });
        }
    }
    let of = |id: TransitionId, var: Var| {
        let ty = model.transitions[id].vars[var].ty;
        let by_type = model.is_thing(ty).then(|| model.type_name(ty).to_owned());
        names.get(&flows.root(Holder::Variable(id, var))).cloned().or(by_type)
    };
    let transitions = model.transitions.entries();
    transitions.map(|(id, transition)| Var::range(0..transition.vars.len()).map(|var| of(id, var)).collect()).collect()
}
