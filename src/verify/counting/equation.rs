//! The state equation: a reachable marking is the first one, plus each rule's gains times how often it has fired.
//!
//! If no solution meets the condition, no run does. The condition's tests are added only as a solution breaks them, and a
//! disjunction is split into cases. A solution that meets it all is held against the [refinements](super::refinements), and
//! split further where it is not whole. Each case ends in a [certificate], or in a solution that a walk may try to follow.

use std::collections::BTreeSet;

use microlp::{ComparisonOp, OptimizationDirection, Problem, Solution, Variable};
use rand::seq::SliceRandom;

use super::net::{AtMost, Condition, Net, Users};
use super::{certificate, refinements};
use crate::model::Rng;
use crate::verify::budget::Budget;

const TOLERANCE: f64 = 1e-6;
/// Cases within cases, beyond those of the condition.
const MOST_SPLITS: usize = 40;
const MOST_LEVELS: usize = 400;

pub(super) enum Solved {
    Unreachable,
    /// How often each rule fires.
    Candidate(Vec<i64>),
    Unfinished,
}

/// What is kept from one turn to the next.
#[derive(Default)]
pub(super) struct Equation {
    /// What every run meets.
    lemmas: Vec<AtMost>,
    /// Sets of tests that no solution meets together.
    refuted: Vec<Vec<AtMost>>,
}

/// The levels of the cases that a refutation rests on.
type Blame = BTreeSet<usize>;

/// What must hold in a case, each part with the level at which it was assumed.
#[derive(Clone, Default)]
struct Case<'c> {
    tests: Vec<(&'c AtMost, usize)>,
    choices: Vec<(&'c [Condition], usize)>,
    /// Those that the solver has.
    added: Vec<(AtMost, usize)>,
    splits: usize,
}

struct Turn<'a> {
    equation: &'a mut Equation,
    variables: Vec<Variable>,
    net: &'a Net,
    users: &'a Users,
    rng: &'a mut Rng,
    budget: &'a Budget,
    /// It goes on from a solution that meets the condition.
    refines: bool,
}

impl<'c> Case<'c> {
    fn assume(&mut self, condition: &'c Condition, level: usize) {
        match condition {
            Condition::AtMost(test) => self.tests.push((test, level)),
            Condition::All(parts) => parts.iter().for_each(|part| self.assume(part, level)),
            Condition::Any(parts) => self.choices.push((parts, level)),
        }
    }

    /// Of an assumption that says as much or more.
    fn level_of(&self, test: &AtMost) -> Option<usize> {
        self.tests
            .iter()
            .find(|(known, _)| known.bound <= test.bound && known.terms == test.terms)
            .map(|(_, level)| *level)
    }
}

/// With its variables: the counters, and then the rules.
fn root(net: &Net, budget: &Budget) -> Option<(Solution, Vec<Variable>)> {
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    // Few firings are the likeliest to be a run.
    let costs = net.first.iter().map(|_| 0.0).chain(net.rules.iter().map(|_| 1.0));
    let variables = Vec::from_iter(costs.map(|cost| problem.add_var(cost, (0.0, f64::INFINITY))));
    let mut rows = Vec::from_iter(variables[..net.first.len()].iter().map(|&counter| vec![(counter, 1.0)]));
    for (rule, &firings) in net.rules.iter().zip(&variables[net.first.len()..]) {
        rule.gains.iter().for_each(|&(counter, gain)| rows[counter as usize].push((firings, -gain as f64)));
    }
    rows.into_iter()
        .zip(&net.first)
        .for_each(|(row, &count)| problem.add_constraint(row, ComparisonOp::Eq, count as f64));
    Some((certificate::solve(&mut problem, Some(budget)).ok()?, variables))
}

impl Equation {
    pub fn solve(
        &mut self,
        net: &Net,
        users: &Users,
        condition: &Condition,
        refines: bool,
        rng: &mut Rng,
        budget: &Budget,
    ) -> Solved {
        if self.lemmas.is_empty() {
            let floors = (0..).zip(net.floors()).filter(|floor| floor.1 > 0);
            self.lemmas = floors.map(|(counter, floor)| AtMost::at_least([(counter, 1)], floor)).collect();
        }
        // The solver keeps its time limit, so each turn starts anew.
        let Some((solution, variables)) = root(net, budget) else { return Solved::Unfinished };
        let mut case = Case::default();
        case.assume(condition, 0);
        let mut turn = Turn { equation: self, variables, net, users, rng, budget, refines };
        turn.refute(solution, case, 0).map_or_else(|solved| solved, |_| Solved::Unreachable)
    }
}

impl Turn<'_> {
    fn known_refutation(&self, case: &Case<'_>) -> Option<Blame> {
        self.equation.refuted.iter().find_map(|tests| tests.iter().map(|test| case.level_of(test)).collect())
    }

    fn certify(&mut self, case: &Case<'_>) -> Result<Blame, Solved> {
        let constraints = Vec::from_iter(case.added.iter().map(|(test, _)| test));
        let core = certificate::refute(self.net, &constraints, self.budget).ok_or(Solved::Unfinished)?;
        let assumed =
            core.iter().map(|&position| constraints[position]).filter(|test| !self.equation.lemmas.contains(test));
        self.equation.refuted.push(assumed.cloned().collect());
        Ok(core.into_iter().map(|position| case.added[position].1).collect())
    }

    fn refute(&mut self, mut solution: Solution, mut case: Case<'_>, level: usize) -> Result<Blame, Solved> {
        let counters = self.net.first.len();
        loop {
            if self.budget.stop().is_some() || level > MOST_LEVELS {
                return Err(Solved::Unfinished);
            }
            let values = Vec::from_iter(self.variables.iter().map(|&variable| solution.var_value(variable)));
            let excess = |test: &AtMost| {
                test.terms.iter().map(|&(variable, weight)| weight as f64 * values[variable as usize]).sum::<f64>()
                    - test.bound as f64
            };
            let is_met = |test: &AtMost| excess(test) <= TOLERANCE;
            let assumed = case.tests.iter().copied().chain(self.equation.lemmas.iter().map(|lemma| (lemma, 0)));
            if let Some((test, since)) = assumed.into_iter().find(|(test, _)| !is_met(test)) {
                if case.added.iter().any(|(known, _)| known == test) {
                    return Err(Solved::Unfinished);
                }
                let row = Vec::from_iter(
                    test.terms.iter().map(|&(variable, weight)| (self.variables[variable as usize], weight as f64)),
                );
                case.added.push((test.clone(), since));
                solution = match solution.add_constraint(row, ComparisonOp::Le, test.bound as f64) {
                    Err(microlp::Error::Infeasible) => return self.certify(&case),
                    outcome => {
                        outcome.ok().and_then(|outcome| outcome.into_solution().ok()).ok_or(Solved::Unfinished)?
                    }
                };
                continue;
            }
            let broken =
                case.choices.iter().enumerate().filter(|(_, (parts, _))| !parts.iter().any(|part| part.holds(&is_met)));
            if let Some((position, _)) = broken.min_by_key(|(_, (parts, _))| parts.len()) {
                let (parts, since) = case.choices.swap_remove(position);
                return self.split(&solution, &case, parts, since, level);
            }
            if let Some(trap) = refinements::emptied_trap(
                self.net,
                self.users,
                values[..counters].iter().map(|&count| count < TOLERANCE).collect(),
            ) {
                self.equation.lemmas.push(trap);
                continue;
            }
            let fired = Vec::from_iter(
                (0..).zip(&values[counters..]).filter(|(_, count)| **count > TOLERANCE).map(|(rule, _)| rule),
            );
            let halves = |(variable, &value): (u32, &f64)| {
                let below = AtMost { terms: vec![(variable, 1)], bound: value.floor() as i64 };
                Condition::Any(vec![Condition::AtMost(below.negated()), Condition::AtMost(below)])
            };
            let fractional =
                || (0..).zip(&values).find(|(_, value)| (*value - value.round()).abs() > 100.0 * TOLERANCE).map(halves);
            let further = (self.refines && case.splits < MOST_SPLITS)
                .then(|| refinements::unfed_rules(self.net, self.users, &fired).or_else(fractional))
                .flatten();
            let Some(further) = further else {
                return Err(Solved::Candidate(
                    values[counters..].iter().map(|count| (count - 100.0 * TOLERANCE).ceil() as i64).collect(),
                ));
            };
            case.splits += 1;
            let parts = if let Condition::Any(parts) = &further { &parts[..] } else { std::slice::from_ref(&further) };
            return self.split(&solution, &case, parts, 0, level);
        }
    }

    /// One of the parts must hold, as assumed at the level `since`.
    fn split<'c>(
        &mut self,
        solution: &Solution,
        case: &Case<'c>,
        parts: &'c [Condition],
        since: usize,
        level: usize,
    ) -> Result<Blame, Solved> {
        let (mut blame, mut order) = (Blame::from([since]), Vec::from_iter(parts));
        order.shuffle(self.rng);
        for part in order {
            let mut inner = case.clone();
            inner.assume(part, level + 1);
            let mut blamed =
                self.known_refutation(&inner).map_or_else(|| self.refute(solution.clone(), inner, level + 1), Ok)?;
            // If it does not rest on this part, it serves for the others too.
            if !blamed.remove(&(level + 1)) {
                return Ok(blamed);
            } else if self.budget.stop().is_some() {
                return Err(Solved::Unfinished);
            }
            blame.extend(blamed);
        }
        Ok(blame)
    }
}
