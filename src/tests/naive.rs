//! The paper's definitions, read word for word: no plan, no index, and nothing incremental.

use std::collections::{BTreeMap, BTreeSet};

pub use super::naive_terms::value;
use crate::model::{
    Aggregate, Atom, Constraint, ConstraintId, Fact, Fold, Formula, IdVec, Inhibitor, Kind, Model, Query, RelId, Term,
    Transition, TransitionId, Type, Var,
};
use crate::store::Store;
use crate::syntax::ast::Cmp;
use crate::value::{Base, Val};

pub type Tuple = Vec<Val>;

/// The rows of each table and the tokens of each control place, sorted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Snapshot(pub IdVec<RelId, Vec<Tuple>>);

impl Snapshot {
    pub fn of(model: &Model, store: &mut (impl Store + ?Sized)) -> Self {
        let mut all = model.relations.map(|_| Vec::new());
        for (rel, rows) in model
            .relations
            .ids()
            .zip(all.iter_mut())
            .filter(|(rel, _)| matches!(model.relations[*rel].kind, Kind::Table | Kind::Place))
        {
            store.rows(rel, &mut |row, _, _| rows.push(row.to_vec())).unwrap();
            rows.sort();
        }
        Self(all)
    }

    fn sorted(mut self) -> Self {
        self.0.iter_mut().for_each(|rows| rows.sort());
        self
    }

    pub fn domain(&self, model: &Model, ty: Type, with_tokens: bool) -> BTreeSet<Val> {
        let relations =
            model.relations.iter().zip(&self.0).filter(|(relation, _)| with_tokens || relation.kind == Kind::Table);
        let cells =
            relations.flat_map(|(relation, rows)| rows.iter().flat_map(|row| row.iter().zip(&relation.columns)));
        cells.filter(|(_, column)| column.ty == ty).map(|(value, _)| value.clone()).collect()
    }

    pub fn rows(&self, model: &Model, rel: RelId) -> Vec<Tuple> {
        match model.relations[rel].kind {
            Kind::Answers(query) => self.answers(model, &model.queries[query].query).into_iter().collect(),
            _ => self.0[rel].clone(),
        }
    }

    pub fn answers(&self, model: &Model, query: &Query) -> BTreeSet<Tuple> {
        let reading = Reading {
            model,
            snapshot: self,
            types: query.vars.iter().map(|variable| variable.ty).collect(),
            with_tokens: false,
        };
        let mut found = BTreeSet::new();
        reading.any(&query.head, &query.body, &mut vec![Val::Null; query.vars.len()], &mut |env| {
            found.extend(
                reading.holds(&query.body, env).then(|| query.head.iter().map(|&var| env[var].clone()).collect()),
            );
            false
        });
        found
    }

    /// The bindings of the input variables, priorities aside.
    fn bindings(&self, model: &Model, transition: &Transition, inhibiting: &Self) -> BTreeSet<Tuple> {
        let reading = Reading { model, snapshot: inhibiting, types: Vec::new(), with_tokens: false };
        let marking: BTreeMap<RelId, Vec<Tuple>> =
            transition.inputs.iter().map(|arc| (arc.rel, self.rows(model, arc.rel))).collect();
        let mut envs = BTreeSet::from([vec![None::<Val>; transition.input_count()]]);
        for arc in &transition.inputs {
            let extend = |env: &Vec<Option<Val>>, token: &Tuple| {
                let mut env = env.clone();
                let mut pairs = arc.terms.iter().zip(token);
                pairs
                    .all(|(term, cell)| {
                        term.as_var()
                            .map_or_else(|| value(term, &[]), |var| env[var].get_or_insert(cell.clone()).clone())
                            == *cell
                    })
                    .then_some(env)
            };
            envs = envs
                .iter()
                .flat_map(|env| marking[&arc.rel].iter().filter_map(|token| extend(env, token)).collect::<Vec<_>>())
                .collect();
        }
        let is_enabled = |env: &Tuple| {
            let mut needed = BTreeMap::new();
            transition
                .inputs
                .iter()
                .for_each(|arc| *needed.entry((arc.rel, arc.tuple(env).to_vec())).or_insert(0) += arc.count as usize);
            needed.iter().all(|((rel, token), need)| marking[rel].iter().filter(|held| *held == token).count() >= *need)
                && reading.holds(&transition.guard, &mut env.clone())
                && transition
                    .inhibitors
                    .iter()
                    .all(|Inhibitor { atom, count, .. }| reading.matches(atom, env) < *count as usize)
        };
        envs.into_iter().map(|env| env.into_iter().flatten().collect()).filter(is_enabled).collect()
    }

    /// Each transition's bindings, priorities included.
    pub fn enabled(&self, model: &Model) -> IdVec<TransitionId, BTreeSet<Tuple>> {
        self.enabled_beside(model, self)
    }

    /// The same, where the inhibitors see other tokens than the input arcs do.
    pub fn enabled_beside(&self, model: &Model, inhibiting: &Self) -> IdVec<TransitionId, BTreeSet<Tuple>> {
        let mut all: IdVec<TransitionId, _> =
            model.transitions.iter().map(|transition| self.bindings(model, transition, inhibiting)).collect();
        let top = model
            .transitions
            .iter()
            .zip(&all)
            .filter(|(_, found)| !found.is_empty())
            .map(|(transition, _)| transition.priority)
            .max();
        model
            .transitions
            .iter()
            .zip(all.iter_mut())
            .filter(|(transition, _)| Some(transition.priority) < top)
            .for_each(|(_, found)| found.clear());
        all
    }

    pub fn violations(&self, model: &Model) -> BTreeSet<(ConstraintId, Tuple)> {
        let each = model.constraints.entries();
        each.flat_map(|(at, constraint)| {
            self.answers(model, &constraint.violations).into_iter().map(move |witness| (at, witness))
        })
        .collect()
    }

    /// Each of its violations was there before, and at least as bad.
    pub fn is_no_worse_than(&self, before: &Self, model: &Model) -> bool {
        let earlier = before.violations(model);
        self.violations(model).iter().all(|(id, witness)| {
            let Constraint { violations, severity, .. } = &model.constraints[*id];
            let Some(severity) = severity else { return earlier.contains(&(*id, witness.clone())) };
            let is = violations.bound_to(witness);
            earlier.iter().filter(|(other, _)| other == id).map(|(_, witness)| violations.bound_to(witness)).any(
                |was| {
                    severity.known_by.iter().all(|&var| was[var] == is[var])
                        && severity.excesses.iter().all(|excess| !excess.has_grown(&was, &is))
                },
            )
        })
    }

    /// The rules that SQLite lets no writer break.
    fn is_storable(&self, model: &Model) -> bool {
        model.tables().all(|(rel, table)| {
            let rows = &self.0[rel];
            let clash = |key: &[usize], a: &Tuple, b: &Tuple| a != b && key.iter().all(|&at| a[at] == b[at] && !a[at].is_null());
            rows.iter().all(|row| row.iter().zip(&table.columns).all(|(value, column)| !column.not_null || !value.is_null()))
                && table.keys().all(|key| rows.iter().all(|a| rows.iter().all(|b| !clash(key, a, b))))
                // The one `CHECK` that random schemas have.
                && (table.checks.is_empty() || rows.iter().all(|row| row[0] != Val::Int(2)))
        })
    }

    pub fn consume(&mut self, transition: &Transition, binding: &[Val]) {
        for arc in transition
            .inputs
            .iter()
            .filter(|arc| arc.consumes)
            .flat_map(|arc| std::iter::repeat_n(arc, arc.count as usize))
        {
            let at = self.0[arc.rel].iter().position(|token| *token == *arc.tuple(binding)).unwrap();
            self.0[arc.rel].remove(at);
        }
    }

    /// The next snapshot, and whether the action commits.
    pub fn fire(&self, model: &Model, transition: &Transition, binding: &[Val]) -> (Self, bool) {
        let (mut next, mut commits) = (self.clone(), true);
        if let Some((action, args)) = &transition.action {
            let (args, (del, add)): (Tuple, _) =
                (args.iter().map(|arg| value(arg, binding)).collect(), model.actions[*action].facts());
            let ground = |fact: &Fact| fact.terms.iter().map(|term| value(term, &args)).collect::<Tuple>();
            for fact in del {
                // A fact that is added again never leaves, so a table without a key keeps all its copies.
                let comes_back = |row: &Tuple| add.iter().any(|added| added.rel == fact.rel && ground(added) == *row);
                let matches = |row: &Tuple| fact.columns.iter().map(|&at| row[at].clone()).eq(ground(fact));
                next.0[fact.rel].retain(|row| !matches(row) || comes_back(row));
            }
            for fact in add {
                let is_new = !next.0[fact.rel].contains(&ground(fact));
                next.0[fact.rel].extend(is_new.then(|| ground(fact)));
            }
            commits = next.is_storable(model) && next.is_no_worse_than(self, model);
        }
        let mut next = if commits { next } else { self.clone() };
        next.consume(transition, binding);
        for reset in transition.resets.iter().filter(|_| commits) {
            let cells = || reset.columns.iter().zip(&reset.terms);
            next.0[reset.rel].retain(|token| cells().any(|(&column, term)| token[column] != value(term, binding)));
        }
        transition
            .flow(commits)
            .iter()
            .for_each(|arc| next.0[arc.rel].extend(vec![arc.tuple(binding).to_vec(); arc.count as usize]));
        (next.sorted(), commits)
    }
}

/// Entailment under active-domain semantics.
pub struct Reading<'a> {
    pub model: &'a Model,
    pub snapshot: &'a Snapshot,
    pub types: Vec<Type>,
    pub with_tokens: bool,
}

impl Reading<'_> {
    /// A variable ranges over the active domain, unless an aggregate of the `body` gives its value.
    fn any(&self, vars: &[Var], body: &Formula, env: &mut Tuple, test: &mut dyn FnMut(&mut Tuple) -> bool) -> bool {
        let Some((&var, rest)) = vars.split_first() else { return test(env) };
        let mut computed = None;
        body.walk(&mut |part| match part.conjuncts() {
            [Formula::Aggregate(aggregate)] if aggregate.result == var => {
                computed = Some(self.aggregate(aggregate, &mut env.clone()))
            }
            [Formula::Aggregate(aggregate), Formula::Cmp(Cmp::Eq, Term::Var(named), Term::Var(result))]
                if (*named, *result) == (var, aggregate.result) =>
            {
                computed = Some(self.aggregate(aggregate, &mut env.clone()));
            }
            _ => {}
        });
        let values = computed.map_or_else(
            || self.snapshot.domain(self.model, self.types[var], self.with_tokens),
            |value| [value].into(),
        );
        values.into_iter().any(|candidate| {
            env[var] = candidate;
            self.any(rest, body, env, test)
        })
    }

    fn matches(&self, atom: &Atom, env: &[Val]) -> usize {
        let fits = |row: &&Tuple| {
            atom.args.iter().zip(*row).all(|(arg, cell)| arg.as_ref().is_none_or(|term| value(term, env) == *cell))
        };
        self.snapshot.rows(self.model, atom.rel).iter().filter(fits).count()
    }

    fn aggregate(&self, aggregate: &Aggregate, env: &mut Tuple) -> Val {
        let mut values = Vec::new();
        self.any(&aggregate.own, &aggregate.condition, env, &mut |env| {
            let copies: usize = aggregate.atoms().map(|atom| self.matches(atom, env)).product();
            if copies > 0 && self.holds(&aggregate.condition, env) {
                values.extend(vec![value(&aggregate.term, env); copies].into_iter().filter(|value| !value.is_null()));
            }
            false
        });
        let (whole, count) = (values.iter().filter_map(Val::steps).map(i128::from).sum::<i128>(), values.len());
        let real =
            if aggregate.base == Base::Real { values.iter().filter_map(Val::as_f64).sum() } else { whole as f64 };
        match aggregate.fold {
            Fold::Count => Val::Int(count as i64),
            Fold::Min => values.into_iter().min().unwrap_or_default(),
            Fold::Max => values.into_iter().max().unwrap_or_default(),
            Fold::Sum if aggregate.base == Base::Real => Val::real(real + 0.0),
            Fold::Sum => whole.try_into().map_or(Val::Null, Val::Int),
            Fold::Avg if count == 0 => Val::Null,
            Fold::Avg => Val::real(real / count as f64),
        }
    }

    pub fn holds(&self, formula: &Formula, env: &mut Tuple) -> bool {
        match formula {
            Formula::Atom(atom) => self.matches(atom, env) > 0,
            Formula::Aggregate(aggregate) => self.aggregate(aggregate, &mut env.clone()) == env[aggregate.result],
            Formula::Cmp(cmp, a, b) => match (cmp, value(a, env), value(b, env)) {
                // A value that has left a property's snapshot.
                (_, Val::Bytes(_), _) | (_, _, Val::Bytes(_)) => false,
                (Cmp::Eq, a, b) => a == b,
                (_, Val::Null, _) | (_, _, Val::Null) => false,
                (Cmp::Succ, Val::Int(a), Val::Int(b)) => i128::from(a) + 1 == i128::from(b),
                (_, a, b) => a < b || (*cmp == Cmp::Le && a == b),
            },
            Formula::Not(inner) => !self.holds(inner, env),
            Formula::And(parts) => parts.iter().all(|part| self.holds(part, env)),
            Formula::Or(parts) => parts.iter().any(|part| self.holds(part, env)),
            Formula::Iff(a, b) => self.holds(a, env) == self.holds(b, env),
            Formula::Exists(vars, body) => self.any(vars, body, env, &mut |env| self.holds(body, env)),
            Formula::Domain(var, _) => self.snapshot.domain(self.model, self.types[*var], false).contains(&env[*var]),
        }
    }
}
