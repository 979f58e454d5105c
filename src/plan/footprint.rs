//! Which rows a binding depends on. A binding that changed nothing need not be tried again until one of them changes.
//!
//! For `in = ["todo(j)"]` and an action that adds `Done(j, 1)` to a table with the key `job`, those are the tokens
//! `todo(j)` and the rows `Done(j, _)`. A footprint may name too many rows, but never too few.

use super::conditions;
use super::deadlines::Deadlines;
use crate::model::{
    Action, Constraint, DefaultValue, Fact, Formula, Inscription, Kind, Model, Query, RelId, Relation, Term,
    Transition, UserSql, Var, normal,
};
use crate::value::Base;

/// The rows of a table or a place with certain values in some columns.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub rel: RelId,
    /// Each column with its value, as a term over the known variables.
    pub known: Vec<(usize, Term)>,
    pub minded: Minded,
}

/// What it matters to, in such a row.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Minded {
    Columns(Vec<usize>),
    WholeRow,
    /// The net does not name the table. The column is part of an active domain.
    DomainColumn(usize),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Footprint {
    pub patterns: Vec<Pattern>,
    /// It may turn out otherwise though no row has changed: by the clock, or by chance.
    pub is_volatile: bool,
}

impl Footprint {
    /// Of a normal query whose head is known.
    pub fn of_query(model: &Model, query: &Query) -> Self {
        let is_known = |var: Var| query.head.contains(&var);
        let mut footprint = Self { patterns: Vec::new(), is_volatile: Deadlines::of(model, query).is_volatile };
        query.body.walk(&mut |part| match part {
            Formula::Atom(atom) if model.relations[atom.rel].is_opaque() => footprint.add_whole(model, atom.rel),
            Formula::Atom(atom) => {
                let cells = || atom.args.iter().enumerate().filter_map(|(column, term)| Some((column, term.as_ref()?)));
                let known = cells().filter(|(_, term)| term.vars().into_iter().all(is_known));
                footprint.add(model, atom.rel, known, Minded::Columns(cells().map(|(column, _)| column).collect()));
            }
            Formula::Domain(_, columns) => {
                columns.iter().for_each(|found| {
                    footprint.add(model, found.rel, [].into_iter(), Minded::DomainColumn(found.column))
                });
            }
            _ => {}
        });
        footprint
    }

    /// What decides whether a binding is enabled.
    pub fn of_enablement(model: &Model, transition: &Transition) -> Self {
        Self::of_query(model, &conditions::whole(model, transition).query)
    }

    /// What decides whether a witness violates the constraint.
    pub fn of_violation(model: &Model, constraint: &Constraint) -> Self {
        Self::of_query(model, &normal::answers(model, &constraint.violations))
    }

    /// What decides what an enabled binding does, the constraints aside.
    pub fn of_effect(model: &Model, transition: &Transition) -> Self {
        let outputs = transition.outputs().flat_map(|arc| arc.terms.iter().chain(&arc.after));
        let mut footprint =
            Self { patterns: Vec::new(), is_volatile: outputs.chain(&transition.delay).any(Term::is_volatile) };
        for reset in &transition.resets {
            let known =
                reset.columns.iter().copied().zip(&reset.terms).filter(|(_, term)| follows_inputs(transition, term));
            footprint.add(model, reset.rel, known, Minded::WholeRow);
        }
        let Some((id, arguments)) = &transition.action else { return footprint };
        let action = &model.actions[*id];
        footprint.is_volatile |= arguments.iter().chain(&action.terms).any(Term::is_volatile)
            || model.sql_of(action).any(|sql| sql.is_volatile() || reads_unwatched(sql))
            || action.writes.iter().any(|&rel| has_volatile_rule(&model.relations[rel]));
        action.unseen.iter().chain(&action.reads).for_each(|&rel| footprint.add_whole(model, rel));

        let (del, add) = action.facts();
        let mut add_rows = |fact: &Fact, columns: &[usize]| {
            let cells = fact.columns.iter().copied().zip(&fact.terms).filter(|(column, _)| columns.contains(column));
            let known = cells.filter_map(|(column, term)| Some((column, over_inputs(transition, arguments, term)?)));
            footprint.add(model, fact.rel, known, Minded::WholeRow);
        };
        del.iter().chain(add).for_each(|fact| add_rows(fact, &fact.columns));
        for fact in add {
            // The rows that it may collide with.
            for index in model.relations[fact.rel].indexes.iter().filter(|index| index.unique) {
                add_rows(fact, if index.plain { &index.columns } else { &[] });
            }
        }
        footprint
    }

    /// Whether it reads the relation for more than an active domain.
    pub fn names(&self, rel: RelId) -> bool {
        self.patterns.iter().any(|pattern| pattern.rel == rel && !matches!(pattern.minded, Minded::DomainColumn(_)))
    }

    fn add<'a>(&mut self, model: &Model, rel: RelId, known: impl Iterator<Item = (usize, &'a Term)>, minded: Minded) {
        // Where the database converts values, two that differ here may be the same there.
        let is_exact = |column: usize| {
            let column = &model.relations[rel].columns[column];
            column.ty.base != Base::Raw && !column.keeps_numbers()
        };
        let known = known.filter(|&(column, _)| is_exact(column)).map(|(column, term)| (column, term.clone()));
        self.patterns.push(Pattern { rel, known: known.collect(), minded });
    }

    /// Any row of a table, or of the tables behind a view.
    fn add_whole(&mut self, model: &Model, rel: RelId) {
        self.is_volatile |= model.is_volatile(rel);
        for &source in model.relations[rel].reads.iter().chain([&rel]) {
            let relation = &model.relations[source];
            self.is_volatile |= reads_unwatched(&relation.sql);
            if relation.kind == Kind::Table || relation.is_virtual {
                self.patterns.push(Pattern { rel: source, known: Vec::new(), minded: Minded::WholeRow });
            }
        }
    }
}

/// No change leads from the engine's or the database's own tables to the user's SQL, so that is looked at anew.
fn reads_unwatched(sql: &UserSql) -> bool {
    sql.reads.iter().any(|name| ["place_", "dbnet_", "sqlite_"].iter().any(|prefix| name.starts_with(prefix)))
}

fn has_volatile_rule(table: &Relation) -> bool {
    let defaults = table.columns.iter().filter_map(|column| match &column.default {
        DefaultValue::Sql(sql) => Some(&**sql),
        DefaultValue::Constant(_) => None,
    });
    defaults.chain(table.checks.iter().map(|check| &check.sql)).any(|sql| sql.is_volatile())
}

/// Whether the term's value follows from the input variables, as it would in a formula.
fn follows_inputs(transition: &Transition, term: &Term) -> bool {
    let mut follows = true;
    term.walk(&mut |part| {
        follows &= matches!(part, Term::Const(_) | Term::Op(..) | Term::Call(..))
            || part.as_var().is_some_and(|var| var < transition.fresh.start);
    });
    follows
}

/// An action's term as one over the transition's input variables, if it is a constant or such an argument.
fn over_inputs<'a>(transition: &Transition, arguments: &'a [Term], term: &'a Term) -> Option<&'a Term> {
    let in_transition = term.as_var().map(|param| &arguments[param]).or(term.is_constant().then_some(term));
    in_transition.filter(|term| follows_inputs(transition, term))
}

/// Whether each try of a binding writes the very same rows, so that a violation keeps its witness.
pub(crate) fn writes_the_same_rows(model: &Model, transition: &Transition) -> bool {
    let Some((id, arguments)) = &transition.action else { return true };
    let action = &model.actions[*id];
    let is_fixed = |fact: &Fact| {
        let table = &model.relations[fact.rel];
        (fact.has_primary_key(table) || fact.columns.len() == table.columns.len()) && !has_volatile_rule(table)
    };
    action.unseen.is_empty()
        && action.facts().1.iter().all(is_fixed)
        && !action.terms.iter().any(Term::is_volatile)
        && arguments.iter().all(|term| follows_inputs(transition, term))
}

/// Whether a constraint with this footprint can be broken by the action.
pub(crate) fn is_at_stake(violation: &Footprint, action: &Action) -> bool {
    violation.patterns.iter().any(|pattern| action.writes.contains(&pattern.rel))
}

/// Whether the rows that the action or the reset arcs meet may decide if a firing changes nothing, or raises an error.
pub(crate) fn may_stall_on_rows(model: &Model, transition: &Transition) -> bool {
    let places = |arcs: &mut dyn Iterator<Item = &Inscription>| {
        arcs.map(|arc| arc.rel).collect::<std::collections::BTreeSet<_>>()
    };
    let gives_back = |flow: &[Inscription]| places(&mut flow.iter()) == places(&mut transition.consumed());
    let computes = |arc: &Inscription| {
        transition.delays(arc) || arc.terms.iter().any(|term| !matches!(term, Term::Var(_) | Term::Const(_)))
    };
    let runs_sql = |constraint: &Constraint| {
        constraint.span.is_some()
            && constraint.violations.body.relations().into_iter().any(|rel| model.relations[rel].is_opaque())
    };
    let Some((id, _)) = &transition.action else { return !transition.resets.is_empty() && gives_back(&transition.out) };
    gives_back(&transition.out)
        || gives_back(&transition.rollback)
        || transition.outputs().any(computes)
        || !model.actions[*id].unseen.is_empty()
        || model.constraints.iter().any(runs_sql)
}
