//! Lets the methods take turns on each goal, on all cores. A goal's turns grow longer until it is decided.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use rand::SeedableRng;

use super::equation::{Equation, Solved};
use super::net::{Condition, Net, Users};
use super::reduce::reduce;
use super::search::{Search, Searched};
use super::target::{Target, target};
use super::unfold::Unfolding;
use super::walk::Walker;
use crate::model::Rng;
use crate::verify::budget::{Budget, Stop};
use crate::verify::leaf::Goal;
use crate::verify::rehearsal::Cue;
use crate::verify::report::Method;
use crate::verify::space::setting::Setting;

const FIRST_TURN: Duration = Duration::from_millis(4);
/// Without a time limit, a goal gets about a minute.
const MOST_TURNS: u32 = 12;
/// For a goal that can only be proved out of reach here, and may well be within it.
const MOST_TURNS_FOR_A_PROOF: u32 = 8;

pub(crate) enum Answer {
    Witness(Vec<Cue>),
    Unreachable,
}

pub(crate) struct Limits<'a> {
    pub threads: usize,
    pub max_states: usize,
    pub budget: &'a Budget,
}

struct Task {
    goal: usize,
    target: Target,
    /// Reduced for this goal, from the first turn on.
    net: Option<(Net, Users)>,
    turns: u32,
    rng: Rng,
    equation: Equation,
    /// How often the equation has had a solution that led nowhere.
    dead_ends: u32,
    /// `None` once it is full.
    search: Option<Search>,
}

/// Tells `decided` of each goal by its position, as soon as it can. Gives the positions of the goals that it could not search for.
pub(crate) fn decide(
    unfolding: &Unfolding,
    setting: &Setting,
    goals: &[Goal],
    limits: &Limits<'_>,
    decided: &(dyn Fn(usize, Answer, Method) + Sync),
) -> Vec<usize> {
    let (mut net, targets) =
        (unfolding.net.clone(), Vec::from_iter(goals.iter().map(|goal| target(unfolding, setting, goal))));
    let inexact = Vec::from_iter((0..goals.len()).filter(|&goal| !targets[goal].is_exact));
    let mut conditions = Vec::from_iter(targets.into_iter().map(|target| target.condition));
    reduce(&mut net, &mut conditions, limits.budget);
    tracing::debug!(counters = net.first.len(), rules = net.rules.len(), "reduced for all goals");
    let task = |(goal, condition): (usize, Condition)| Task {
        goal,
        target: Target { condition, is_exact: !inexact.contains(&goal) },
        net: None,
        turns: 0,
        rng: Rng::seed_from_u64(goal as u64),
        equation: Equation::default(),
        dead_ends: 0,
        search: None,
    };
    let tasks = Mutex::new(VecDeque::from_iter(conditions.into_iter().enumerate().map(task)));
    let queue = || tasks.lock().unwrap_or_else(PoisonError::into_inner);
    crate::threads::map(vec![(); limits.threads.min(goals.len())], |()| {
        while let Some(mut task) = { queue().pop_front() } {
            match task.take_turn(&net, limits) {
                Some((Some(path), method)) if task.target.is_exact => decided(
                    task.goal,
                    Answer::Witness(path.into_iter().map(|firing| unfolding.cue(firing)).collect()),
                    method,
                ),
                Some((None, method)) => decided(task.goal, Answer::Unreachable, method),
                None if task.goes_on(limits.budget) => queue().push_back(task),
                _ => {}
            }
        }
    });
    inexact
}

impl Task {
    fn goes_on(&mut self, budget: &Budget) -> bool {
        let stop = budget.stop();
        let has_freed_memory = matches!(stop, Some(Stop::Memory(_))) && self.search.take().is_some();
        let has_turns = match self.target.is_exact {
            true => budget.time_left().is_some() || self.turns < MOST_TURNS,
            false => self.dead_ends == 0 && self.turns < MOST_TURNS_FOR_A_PROOF,
        };
        has_turns && (stop.is_none() || has_freed_memory)
    }

    /// The firings of a witness, or `None` for those if there is none.
    fn take_turn(&mut self, whole: &Net, limits: &Limits<'_>) -> Option<(Option<Vec<u32>>, Method)> {
        let (net, users) = &*self.net.get_or_insert_with(|| {
            let mut net = whole.clone();
            reduce(&mut net, std::slice::from_mut(&mut self.target.condition), limits.budget);
            self.search = Some(Search::new(&net));
            let users = net.users();
            (net, users)
        });
        let (condition, rng, time) =
            (&self.target.condition, &mut self.rng, FIRST_TURN * (1 << self.turns.min(MOST_TURNS)));
        let witness = |path: Vec<u32>, method| {
            Some((
                Some(path.into_iter().flat_map(|rule| net.rules[rule as usize].firings.iter().copied()).collect()),
                method,
            ))
        };
        self.turns += 1;
        if condition.holds(&|test| test.sum(&net.first) <= test.bound) {
            return witness(Vec::new(), Method::Walk);
        } else if net.rules.is_empty() {
            return Some((None, Method::Structure));
        }
        let mut walker = Walker::new(net, users, condition);
        if let Some(path) = self.target.is_exact.then(|| walker.roam(rng, &limits.budget.at_most(time))).flatten() {
            return witness(path, Method::Walk);
        }
        let share = limits.budget.at_most(if self.dead_ends > 1 { time } else { 3 * time });
        while share.stop().is_none() {
            let refines = !self.target.is_exact || self.dead_ends % 2 == 1;
            match self.equation.solve(net, users, condition, refines, rng, &share) {
                Solved::Unreachable => return Some((None, Method::StateEquation)),
                Solved::Candidate(counts)
                    if self.target.is_exact
                        && let Some(path) = walker.follow(&counts, rng, &limits.budget.at_most(time / 2)) =>
                {
                    return witness(path, Method::GuidedWalk);
                }
                Solved::Candidate(_) => self.dead_ends += 1,
                Solved::Unfinished => break,
            }
            if !self.target.is_exact {
                return None;
            }
        }
        let search = self.search.as_mut().filter(|_| self.target.is_exact)?;
        let searched = search.go_on(net, users, condition, limits.max_states, rng, &limits.budget.at_most(time));
        tracing::trace!(
            self.goal,
            self.turns,
            self.dead_ends,
            counters = net.first.len(),
            rules = net.rules.len(),
            states = search.len()
        );
        match searched {
            Searched::Path(path) => return witness(path, Method::ReducedSpace),
            Searched::Unreachable => return Some((None, Method::ReducedSpace)),
            Searched::Full => self.search = None,
            Searched::Paused => {}
        }
        None
    }
}
