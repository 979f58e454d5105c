//! Finds the violations that an action's changes may have brought about.

use crate::error::Result;
use crate::model::{
    Constraint, ConstraintId, Excess, Fold, Formula, Id, IdVec, Inscription, Model, PlanId, Query, RelId, Severity,
    Term, TransitionId, Var, normal,
};
use crate::plan::delta::{self, Seed, Trigger};
use crate::plan::{self, Plan};
use crate::store::{Changes, Store, Violation};
use crate::value::{Named, Row, Val, rows_of, to_row};

/// A constraint's check for one kind of changed row.
struct Check {
    constraint: ConstraintId,
    seed: Seed,
    quick: PlanId,
    /// Tests what `quick` takes for granted, which a trigger may have undone.
    exact: Option<PlanId>,
}

struct Group {
    checks: Vec<Check>,
    /// For a removed and for an added row: whether any of its checks finds anything. Nearly always none does.
    screens: [Option<PlanId>; 2],
}

#[derive(Default)]
pub(super) struct Checks {
    /// By relation, made when it first changes.
    by_relation: IdVec<RelId, Option<Group>>,
    holds: IdVec<ConstraintId, Option<PlanId>>,
    /// Constraints without a witness that are known to hold. Finding that out again would take a scan.
    clean: IdVec<ConstraintId, bool>,
    /// By transition, once it is known.
    sure: IdVec<TransitionId, Option<bool>>,
    inputs: Vec<Val>,
    rows: Vec<Val>,
}

/// The checks that the net's own firings can need.
pub(crate) fn seeds(model: &Model, constraint: &Constraint) -> Vec<Seed> {
    let mut seeds = delta::gains(&model.relations, &normal::answers(model, &constraint.violations));
    seeds.retain(|seed| {
        model.may_change(seed.trigger.rel, seed.trigger.added) && !only_helps(constraint, &seed.trigger)
    });
    seeds
}

/// Whether the constraint limits a count, and such a row can only bring that down.
fn only_helps(constraint: &Constraint, trigger: &Trigger) -> bool {
    let Some([Excess { value: Term::Var(count), bound }]) =
        constraint.severity.as_ref().map(|severity| &severity.excesses[..])
    else {
        return false;
    };
    let reads = |part: &Formula| part.relations().contains(&trigger.rel);
    let is_helped = |part: &Formula| match part {
        Formula::Aggregate(aggregate) => {
            aggregate.result == *count && aggregate.fold == Fold::Count && !reads(&aggregate.condition)
        }
        Formula::Atom(_) => !part.free().contains(count),
        _ => !reads(part),
    };
    let parts = constraint.violations.body.conjuncts();
    !trigger.added
        && !bound.vars().contains(count)
        && parts.iter().all(is_helped)
        && parts.iter().filter(|part| part.free().contains(count)).count() == 2
}

/// Whether given values are a violation. With a severity, it takes those that it is known by, and gives the witnesses.
pub(crate) fn holds_plan(model: &Model, constraint: &Constraint) -> Result<Plan> {
    let query = normal::answers(model, &constraint.violations);
    match &constraint.severity {
        Some(severity) => plan::plan(&model.relations, &query, &severity.known_by, None),
        None => plan::plan(&model.relations, &Query { head: Vec::new(), ..query }, &constraint.violations.head, None),
    }
}

/// Whether the store has no such violation that is at least as bad.
fn is_new_or_worse(
    store: &mut (impl Store + ?Sized),
    plan: PlanId,
    violations: &Query,
    severity: &Severity,
    witness: &[Val],
) -> Result<bool> {
    let (after, mut rows) = (violations.bound_to(witness), Vec::new());
    let key: Row = severity.known_by.iter().map(|&var| after[var].clone()).collect();
    let count = store.select(plan, &key, usize::MAX, &mut rows)?;
    let mut earlier = rows_of(&rows, witness.len(), count).map(|row| violations.bound_to(row));
    Ok(earlier.all(|before| severity.excesses.iter().any(|excess| excess.has_grown(&before, &after))))
}

impl Checks {
    pub fn new(model: &Model) -> Self {
        Self {
            by_relation: model.relations.iter().map(|_| None).collect(),
            holds: model.constraints.map(|_| None),
            clean: model.constraints.map(|_| false),
            sure: model.transitions.map(|_| None),
            ..Self::default()
        }
    }

    pub fn forget(&mut self) {
        self.clean.fill(false);
    }

    /// Whether the transition's action is one delete that no constraint minds, and nothing is computed after it.
    #[inline]
    pub fn cannot_fail(&mut self, model: &Model, id: TransitionId) -> bool {
        *self.sure[id].get_or_insert_with(|| {
            let transition = &model.transitions[id];
            let Some(action) = transition.action.as_ref().map(|(action, _)| &model.actions[*action]) else {
                return false;
            };
            let ([fact], []) = action.facts() else { return false };
            let minds = |constraint| {
                seeds(model, constraint).iter().any(|seed| seed.trigger.rel == fact.rel && !seed.trigger.added)
            };
            let is_plain =
                |arc: &Inscription| !transition.delays(arc) && arc.terms.iter().all(|term| term.as_var().is_some());
            action.unseen.is_empty()
                && transition.resets.is_empty()
                && transition.out.iter().all(is_plain)
                && !model.constraints.iter().any(minds)
        })
    }

    fn prepare(model: &Model, store: &mut (impl Store + ?Sized), rel: RelId) -> Result<Group> {
        let mut checks = Vec::new();
        let is_ours =
            |(_, constraint): &(ConstraintId, &Constraint)| constraint.span.is_some() || !store.keeps_foreign_keys();
        for constraint in Vec::from_iter(model.constraints.entries().filter(is_ours).map(|(id, _)| id)) {
            for seed in seeds(model, &model.constraints[constraint]).into_iter().filter(|seed| seed.trigger.rel == rel)
            {
                let quick = store.prepare(plan::plan(&model.relations, &seed.query, &seed.inputs, None)?);
                checks.push(Check { constraint, exact: seed.assumed.is_true().then_some(quick), seed, quick });
            }
        }
        let mut screens = [None; 2];
        for (screen, added) in screens.iter_mut().zip([false, true]) {
            let seeds: Vec<&Seed> =
                checks.iter().map(|check| &check.seed).filter(|seed| seed.trigger.added == added).collect();
            // A seed without columns is run once for all rows, and a very long statement might not fit.
            if (1..=16).contains(&seeds.len()) && seeds.iter().all(|seed| !seed.trigger.columns.is_empty()) {
                let arity = model.relations[rel].columns.len();
                *screen = Some(store.prepare(plan::plan(
                    &model.relations,
                    &delta::any_of(&seeds, &model.relations[rel]),
                    &Vec::from_iter(Var::range(0..arity)),
                    None,
                )?));
            }
        }
        Ok(Group { checks, screens })
    }

    /// The present violations that involve a changed row, each a constraint and a witness.
    pub fn violations(
        &mut self,
        model: &Model,
        store: &mut (impl Store + ?Sized),
        changes: &Changes,
    ) -> Result<Vec<(ConstraintId, Row)>> {
        let mut found = Vec::new();
        let mut done_once: Vec<PlanId> = Vec::new();
        for change in changes.iter() {
            let Group { checks, screens } = match &mut self.by_relation[change.rel] {
                Some(group) => group,
                empty => empty.insert(Self::prepare(model, store, change.rel)?),
            };
            if checks.is_empty() {
                continue;
            }
            if let Some(screen) = screens[usize::from(change.added)].filter(|_| !changes.has_opposite(change))
                && store.select(screen, change.row, 1, &mut self.rows)? == 0
            {
                continue;
            }
            for check in checks.iter_mut().filter(|check| check.seed.trigger.added == change.added) {
                let columns = &check.seed.trigger.columns;
                if changes.is_offset(change, columns) || done_once.contains(&check.quick) {
                    continue;
                }
                done_once.extend(columns.is_empty().then_some(check.quick));
                self.inputs.clear();
                self.inputs.extend(columns.iter().map(|&column| change.row[column].clone()));
                if store.select(check.quick, &self.inputs, 1, &mut self.rows)? == 0 {
                    continue;
                }
                let exact = match check.exact {
                    Some(exact) => exact,
                    None => *check.exact.insert(store.prepare(plan::plan(
                        &model.relations,
                        &check.seed.exact(),
                        &check.seed.inputs,
                        None,
                    )?)),
                };
                let width = check.seed.query.head.len();
                self.rows.clear();
                let count =
                    store.select(exact, &self.inputs, if width == 0 { 1 } else { usize::MAX }, &mut self.rows)?;
                found.extend(rows_of(&self.rows, width, count).map(|row| (check.constraint, to_row(row))));
                self.rows.clear();
            }
        }
        Ok(found)
    }

    /// The first of them that the store, which is as before the action, does not have, or has less badly.
    pub fn first_new(
        &mut self,
        model: &Model,
        store: &mut (impl Store + ?Sized),
        mut found: Vec<(ConstraintId, Row)>,
    ) -> Result<Option<Violation>> {
        found.sort_unstable();
        found.dedup();
        for (id, witness) in found {
            let constraint = &model.constraints[id];
            let holds = match self.holds[id] {
                Some(holds) => holds,
                None => *self.holds[id].insert(store.prepare(holds_plan(model, constraint)?)),
            };
            let is_new = match &constraint.severity {
                Some(severity) => is_new_or_worse(store, holds, &constraint.violations, severity, &witness)?,
                None => self.clean[id] || store.select(holds, &witness, 1, &mut self.rows)? == 0,
            };
            if is_new {
                self.clean[id] = witness.is_empty();
                return Ok(Some(Violation {
                    constraint: constraint.name.clone(),
                    witness: Named::new(constraint.violations.head_names(), &witness),
                }));
            }
        }
        Ok(None)
    }
}
