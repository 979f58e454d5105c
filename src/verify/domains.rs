//! How the net uses each type, which decides how few of its values a sound search needs.

use std::collections::BTreeSet;

use crate::model::{
    Action, Choices, DefaultValue, Fold, Formula, Habit, IdVec, Inhibitor, Model, RelId, Temporal, Term, Transition,
    TransitionId, Type, TypeId, UserSql, Variable, reached,
};
use crate::syntax::ast::Cmp;
use crate::value::{Base, Val};

/// A finite input with more values than this is sampled, like an infinite one.
pub(super) const MOST_CHOICES: u64 = 100_000;

#[derive(Clone, Default)]
pub(super) struct Domain {
    /// Order, arithmetic or SQL tells its values apart, so none may be renamed.
    pub rigid: bool,
    /// It gets fresh values or unlimited input.
    pub open: bool,
    /// It is written to a date column, where SQLite treats numeric text apart.
    dated: bool,
    /// The values that the net names.
    pub constants: BTreeSet<Val>,
    /// The values in the tables that are left out of the states, because they never change.
    pub fixed: BTreeSet<Val>,
}

pub(super) struct Domains {
    pub types: IdVec<TypeId, Domain>,
    /// For each transition: why the search cannot follow all its firings, if it cannot.
    pub gaps: IdVec<TransitionId, Option<String>>,
}

impl Domain {
    /// Whether a renaming may move the value.
    pub fn moves(&self, value: &Val) -> bool {
        let numeric = || value.as_str().is_some_and(|text| text.trim().parse::<f64>().is_ok());
        let is_named = || self.constants.contains(value) || self.fixed.contains(value);
        !(self.rigid || value.is_null() || (self.dated && numeric()) || is_named())
    }
}

struct Survey<'a> {
    model: &'a Model,
    types: IdVec<TypeId, Domain>,
    reads_clock: bool,
}

pub(super) fn survey(model: &Model) -> Domains {
    let domain = |own: &crate::model::TypeDef| Domain {
        rigid: matches!(own.ty.base, Base::Bool | Base::Raw) || own.values.is_some(),
        ..Domain::default()
    };
    let mut survey = Survey { model, types: model.types.iter().map(domain).collect(), reads_clock: false };
    for query in model.places.iter().filter_map(|place| place.query).map(|query| &model.queries[query].query) {
        survey.formula(&query.body, &query.vars);
    }
    for constraint in &model.constraints {
        survey.formula(&constraint.violations.body, &constraint.violations.vars);
    }
    for property in &model.properties {
        property.formula.walk(&mut |part| {
            if let Temporal::State(formula) = part {
                // A probe is an int or a bool of its own, which says nothing about the net's.
                let mut vars = property.vars.clone();
                property.probes.iter().for_each(|&(var, _)| vars[var].ty = Type::RAW);
                survey.formula(formula, &vars);
            }
        });
    }
    let own_gaps: Vec<Option<String>> =
        model.transitions.iter().map(|transition| survey.transition(transition)).collect();
    let gaps = model
        .transitions
        .iter()
        .zip(own_gaps)
        .map(|(transition, gap)| gap.or_else(|| input_gap(model, &survey.types, transition)));
    Domains { gaps: gaps.collect(), types: survey.types }
}

fn input_gap(model: &Model, types: &IdVec<TypeId, Domain>, transition: &Transition) -> Option<String> {
    let unlimited =
        transition.externals.iter().filter(|external| external.size().is_none_or(|size| size > MOST_CHOICES));
    let mut vars =
        transition.fresh.iter().chain(unlimited.map(|external| external.var)).map(|var| &transition.vars[var]);
    vars.find(|variable| types[variable.ty.id].rigid).map(|variable| {
        format!(
            "`{}` of `{}` has too many values to try, and the type {} is used with order, arithmetic or SQL: \
             limit it with `values` or a small `range`, or give it a type of its own",
            variable.name,
            transition.name,
            model.type_name(variable.ty)
        )
    })
}

impl Survey<'_> {
    fn rigid(&mut self, ty: Option<Type>) {
        ty.inspect(|ty| self.types[ty.id].rigid = true);
    }

    fn all_columns(&mut self, rel: RelId) {
        self.model.relations[rel].columns.iter().for_each(|column| self.rigid(Some(column.ty)));
    }

    /// A term whose value goes to a position of this type.
    fn term(&mut self, term: &Term, ty: Option<Type>, vars: &[Variable]) {
        match term {
            Term::Var(_) | Term::Const(Val::Null) => {}
            Term::Const(value) => drop(ty.map(|ty| self.types[ty.id].constants.insert(value.clone()))),
            Term::If(test, yes, no) => {
                self.formula(test, vars);
                [yes, no].iter().for_each(|branch| self.term(branch, ty, vars));
            }
            _ => {
                self.rigid(ty);
                term.walk(&mut |inner| {
                    self.reads_clock |= matches!(inner, Term::Now(_) | Term::Timestamp);
                    self.rigid(inner.as_var().map(|var| vars[var].ty));
                });
            }
        }
    }

    fn formula(&mut self, formula: &Formula, vars: &[Variable]) {
        // An aggregate's result is no value of the net's, like a probe.
        let mut vars = vars.to_vec();
        formula.walk(&mut |part| {
            if let Formula::Aggregate(aggregate) = part {
                vars[aggregate.result].ty = Type::RAW;
            }
        });
        let vars = &vars;
        formula.walk(&mut |part| match part {
            Formula::Aggregate(aggregate) if aggregate.fold != Fold::Count || !aggregate.term.is_plain() => {
                aggregate.term.vars().into_iter().for_each(|var| self.rigid(Some(vars[var].ty)));
            }
            Formula::Atom(atom) => {
                let relation = &self.model.relations[atom.rel];
                if relation.is_opaque() {
                    relation.reads.iter().chain([&atom.rel]).for_each(|&rel| self.all_columns(rel));
                }
                for (arg, column) in atom.args.iter().zip(&relation.columns) {
                    arg.iter().for_each(|term| self.term(term, Some(column.ty), vars));
                    let is_computed = arg.as_ref().and_then(Term::as_var).is_some_and(|var| vars[var].ty == Type::RAW);
                    self.rigid(is_computed.then_some(column.ty));
                }
            }
            Formula::Cmp(cmp, a, b) => {
                let mut sides = BTreeSet::new();
                [a, b].iter().for_each(|side| sides.extend(side.vars()));
                let types: Vec<Option<Type>> = sides.into_iter().map(|var| Some(vars[var].ty)).chain([None]).collect();
                // A count is compared like any int, but is no value of the net's.
                let with_probe = types.contains(&Some(Type::RAW));
                for ty in types {
                    [a, b].iter().for_each(|side| self.term(side, ty, vars));
                    if *cmp != Cmp::Eq || with_probe {
                        self.rigid(ty);
                    }
                }
            }
            _ => {}
        });
    }

    fn transition(&mut self, transition: &Transition) -> Option<String> {
        let (model, vars) = (self.model, &transition.vars);
        self.reads_clock = false;
        for arc in transition.inputs.iter().chain(transition.outputs()) {
            self.formula(&Formula::Atom(arc.atom()), vars);
        }
        transition
            .inhibitors
            .iter()
            .for_each(|Inhibitor { atom, .. }| self.formula(&Formula::Atom(atom.clone()), vars));
        for reset in &transition.resets {
            let columns = &model.relations[reset.rel].columns;
            reset
                .columns
                .iter()
                .zip(&reset.terms)
                .for_each(|(&column, term)| self.term(term, Some(columns[column].ty), vars));
        }
        [&transition.guard, &transition.external_guard].iter().for_each(|guard| self.formula(guard, vars));
        // How long a delay is does not matter, but whether it can be computed does.
        let delays = transition.outputs().filter_map(|arc| arc.after.as_ref()).chain(&transition.delay);
        delays.flat_map(Term::vars).for_each(|var| self.rigid(Some(vars[var].ty)));
        transition.fresh.iter().for_each(|var| self.types[vars[var].ty.id].open = true);
        for external in &transition.externals {
            let domain = &mut self.types[vars[external.var].ty.id];
            match (&external.choices, external.size()) {
                (Choices::Any, _) => domain.open = true,
                (_, Some(size @ ..=MOST_CHOICES)) => {
                    domain.constants.extend((0..size).map(|n| external.nth(n)).filter(|value| !value.is_null()))
                }
                _ => domain.rigid = true,
            }
        }
        let mut gap = None;
        if let Some((id, args)) = &transition.action {
            let action = &model.actions[*id];
            for (arg, param) in args.iter().zip(&action.params) {
                self.term(arg, Some(param.ty), vars);
                for var in arg.vars().into_iter().filter(|_| !action.statements().is_empty()) {
                    self.rigid(Some(vars[var].ty));
                }
            }
            gap = self.action(action);
        }
        let gap = gap.or(self.reads_clock.then_some("reads the clock, which the search holds still"));
        gap.map(|gap| format!("`{}` {gap}", transition.name))
    }

    fn action(&mut self, action: &Action) -> Option<&'static str> {
        let (model, (del, add)) = (self.model, action.facts());
        let mut texts: Vec<&UserSql> = action.statements().iter().map(|statement| &statement.sql).collect();
        let mut gap = None;
        action.fragile.iter().for_each(|cell| self.types[model.relations[cell.column].ty.id].dated = true);
        for fact in del.iter().chain(add) {
            for (&at, term) in fact.columns.iter().zip(&fact.terms) {
                self.term(term, Some(model.relations[fact.rel].columns[at].ty), &action.params);
            }
        }
        for &rel in &action.writes {
            let table = &model.relations[rel];
            let vars: Vec<Variable> =
                table.columns.iter().map(|column| Variable { name: String::new(), ty: column.ty }).collect();
            texts.extend(table.triggers.iter().map(|trigger| &trigger.sql));
            for check in &table.checks {
                match &check.broken {
                    Some(broken) => self.formula(broken, &vars),
                    None => check
                        .sql
                        .columns
                        .iter()
                        .filter_map(|name| table.column_named(name))
                        .for_each(|at| self.rigid(Some(vars[at].ty))),
                }
            }
            if table.indexes.iter().any(|index| index.unique && !index.plain)
                || table.columns.iter().any(|column| column.generated)
                || !table.triggers.is_empty()
            {
                self.all_columns(rel);
            }
            let left_out = |at: usize| {
                action.unseen.contains(&rel) || add.iter().any(|fact| fact.rel == rel && !fact.columns.contains(&at))
            };
            for (at, column) in table.columns.iter().enumerate().filter(|(at, _)| left_out(*at)) {
                match &column.default {
                    _ if table.rowid_alias == Some(at)
                        && add.iter().any(|fact| fact.rel == rel && !fact.columns.contains(&at)) =>
                    {
                        self.rigid(Some(column.ty))
                    }
                    DefaultValue::Constant(value) => match column.constant(value) {
                        Some(value) => self.term(&Term::Const(value), Some(column.ty), &[]),
                        None => self.rigid(Some(column.ty)),
                    },
                    DefaultValue::Sql(sql) => {
                        self.rigid(Some(column.ty));
                        gap = gap.or(is_unsteady(model, sql)
                            .then_some("writes a default that depends on the clock or on chance"));
                    }
                }
            }
            if table.rowid_alias.is_some_and(left_out) && table.autoincrement && model.may_change(rel, false) {
                gap = gap.or(Some("draws on an AUTOINCREMENT counter, which is no part of a state"));
            }
        }
        action.reads.iter().for_each(|&rel| self.all_columns(rel));
        for sql in texts.into_iter().chain(action.reads.iter().map(|&rel| &model.relations[rel].sql)) {
            gap = gap.or(is_unsteady(model, sql)
                .then_some("runs SQL that depends on the clock, on chance or on the order of rows"));
        }
        gap
    }
}

/// Whether the SQL may give different results on one snapshot.
pub(super) fn is_unsteady(model: &Model, sql: &UserSql) -> bool {
    // A state is a set of rows, and does not keep the order in which they came.
    let tables = reached(&model.relations, sql.tables());
    let is_column = |name: &String| {
        !tables.is_empty() && tables.iter().all(|&rel| model.relations[rel].column_named(name).is_some())
    };
    sql.is_volatile() || sql.may(Habit::DependOnRowOrder) || !sql.row_positions.iter().all(is_column)
}
