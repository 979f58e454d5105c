//! Decides `EF F` and `AG F` without the whole state space.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use super::counting::portfolio::{self, Answer, Limits};
use super::counting::unfold::Unfolding;
use super::data::Data;
use super::explore::{DEFAULT_MAX_STATES, Enough, Patience, Plan, explore};
use super::job::{Draft, Job};
use super::leaf::{Goal, Meaning};
use super::origin::Origin;
use super::rehearsal::{Script, rehearse};
use super::report::{Method, Verdict};
use super::space::dependence::{Seeds, Stubborn};
use super::space::setting::{Setting, Symmetry};
use super::space::worker::Worker;
use super::walks::walk;
use crate::error::Result;
use crate::model::normal::Normalizer;
use crate::model::{Formula, Model, Probe, Term};
use crate::syntax::ast::Cmp;
use crate::value::Val;
use crate::verify::budget::Budget;

/// The states of each goal's first search. Each round allows eight times as many.
const FIRST_STATES: usize = 5000;
const MOST_STEPS: usize = 2_000_000;

/// A witness counts only once the real net has played it.
fn settle(origin: &mut Origin, draft: Draft<'_>, script: &Script<'_>, method: Method, budget: &Budget) -> Result<()> {
    let Some(goal) = script.goal.filter(|goal| draft.is_open(goal.property)) else { return Ok(()) };
    let verdict = |run: super::rehearsal::Run| Verdict {
        trace: run.steps,
        waits_until: run.waits_until,
        ..Verdict::new(goal.meaning == Meaning::Holds, method)
    };
    draft.settle(goal.property, rehearse(origin, script, budget).map(|run| run.map(verdict)))
}

/// `None` if any firing may change the goal's truth.
fn seeds(model: &Model, goal: &Goal) -> Option<Seeds> {
    let body = Normalizer::over_snapshot(model, model.properties[goal.property].vars.clone()).formula(&goal.formula);
    let (mut rels, mut enabled) = (body.relations(), BTreeSet::new());
    for (var, probe) in goal.probes(model) {
        match probe {
            Probe::Enabled(id) => _ = enabled.insert(id),
            Probe::Count(place) => match model.places[place].query {
                Some(query) => {
                    rels.extend(crate::model::normal::answers(model, &model.queries[query].query).body.relations())
                }
                None => _ = rels.insert(model.places[place].rel),
            },
            Probe::Deadlock => {
                return body
                    .conjuncts()
                    .contains(&Formula::Cmp(Cmp::Eq, Term::Var(var), Term::Const(Val::True)))
                    .then_some(Seeds::AnyEnabled);
            }
        }
    }
    Some(Seeds::Readers(
        rels.into_iter().flat_map(|rel| model.relations[rel].reads.iter().copied().chain([rel])).collect(),
        enabled,
    ))
}

impl Job<'_> {
    /// Says whether the open goals have had all that can be done for them.
    pub fn count_tokens(&mut self, plain: &Data) -> Result<bool> {
        let (goals, budget, draft) = (self.goals(plain), self.budget.for_search(0.97), self.draft);
        let setting = Setting::new(&mut self.origin, plain.clone(), &self.scope, Symmetry::Off)?;
        let mut worker = Worker::new(&setting, &mut self.origin, &budget.for_search(0.6))?;
        let unfolding = Unfolding::exact(&mut worker)?.unwrap_or_else(|| Unfolding::skeleton(&setting));
        drop(worker);
        let share = if unfolding.is_exact { budget } else { budget.for_search(0.3) };
        let limits = Limits {
            threads: self.options.threads,
            max_states: self.options.max_states.unwrap_or(DEFAULT_MAX_STATES),
            budget: &share,
        };
        let shared = Mutex::new((&mut self.origin, Ok(())));
        let unsearched = portfolio::decide(&unfolding, &setting, &goals, &limits, &|position, answer, method| {
            let (goal, (origin, outcome)) =
                (&goals[position], &mut *shared.lock().unwrap_or_else(PoisonError::into_inner));
            let settled = match answer {
                Answer::Witness(cues) => {
                    settle(origin, draft, &Script { data: plain, cues: &cues, goal: Some(goal) }, method, self.budget)
                }
                Answer::Unreachable => {
                    draft.settle(goal.property, Ok(Some(Verdict::new(goal.meaning == Meaning::Fails, method))))
                }
            };
            *outcome = std::mem::replace(outcome, Ok(())).and(settled);
        });
        shared.into_inner().unwrap_or_else(PoisonError::into_inner).1?;
        Ok(unsearched.into_iter().all(|position| !draft.is_open(goals[position].property)))
    }

    /// Reduced searches and walks take turns, each round with more room.
    pub fn walk_and_search(&mut self, data: &Data, share: f64) -> Result<()> {
        let (budget, draft, most) =
            (self.budget.for_search(share), self.draft, self.options.max_states.unwrap_or(DEFAULT_MAX_STATES));
        let (renaming, lasting) =
            (self.setting(data)?, Setting::new(&mut self.origin, data.clone(), &self.scope, Symmetry::Off)?);
        let (mut searchers, mut walkers) = (self.workers(&renaming)?, self.workers(&lasting)?);
        walkers.iter_mut().for_each(|walker| walker.budget = budget.clone());
        let (mut room, mut exhausted) = (FIRST_STATES.min(most), BTreeSet::new());
        while let goals =
            Vec::from_iter(self.goals(data).into_iter().filter(|goal| !exhausted.contains(&goal.property)))
            && !goals.is_empty()
            && budget.stop().is_none()
        {
            for goal in goals.chunks(1) {
                let stubborn = seeds(&data.model, &goal[0]).and_then(|seeds| Stubborn::new(&renaming, &seeds));
                let progress = &|states, expanded| draft.show(states, expanded);
                let plan = Plan {
                    max_states: Some(room),
                    patience: Patience::Whole,
                    enough: Enough::AllGoals,
                    goals: goal,
                    peaks: &[],
                    finds_conflicts: false,
                    measures_views: false,
                    stubborn: stubborn.as_ref(),
                    progress,
                };
                let search = explore(&mut searchers, plan, &budget)?;
                searchers[0].facts.catch_up();
                self.judge_goals(&mut searchers[0], &search, goal, Method::ReducedSpace)?;
                exhausted.extend((!search.is_full || room == most).then_some(goal[0].property));
            }
            let goals = self.goals(data);
            let seeded = Vec::from_iter(walkers.iter_mut().zip(room as u64..));
            for found in crate::threads::map(seeded, |(walker, seed)| walk(walker, &goals, room.min(MOST_STEPS), seed))
            {
                for (position, cues) in found? {
                    settle(
                        &mut self.origin,
                        draft,
                        &Script { data, cues: &cues, goal: Some(&goals[position]) },
                        Method::Walk,
                        self.budget,
                    )?;
                }
            }
            room = room.saturating_mul(8).min(most);
        }
        Ok(())
    }
}
