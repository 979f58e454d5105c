//! Walks through a net in search of a condition. Each walk has a temper of its own, since no one suits all nets.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::distance::Distance;
use super::net::{Condition, Net, Users};
use crate::model::Rng;
use crate::verify::budget::Budget;

/// No witness is longer, since each is played on the real net and printed.
const LONGEST: usize = 1 << 17;
const ABSENT: u32 = u32::MAX;

/// How a walk chooses among the enabled rules.
struct Temper {
    /// It takes the best of so many that it draws.
    draws: usize,
    /// How likely it is to fire the last rule again.
    stickiness: f64,
    /// The best is the one that leaves it nearest. Else, and among equals, it is the one that it likes most.
    is_greedy: bool,
    likings: Vec<f32>,
    /// By how much a rule's liking falls when it fires.
    boredom: f32,
}

pub(super) struct Walker<'a> {
    net: &'a Net,
    users: &'a Users,
    condition: &'a Condition,
    distance: Distance<'a>,
    marking: Vec<i64>,
    /// For each rule: how many of its needs are not met, and its position among the enabled.
    lacking: Vec<u32>,
    positions: Vec<u32>,
    enabled: Vec<u32>,
    path: Vec<u32>,
}

impl<'a> Walker<'a> {
    pub fn new(net: &'a Net, users: &'a Users, condition: &'a Condition) -> Self {
        let (lacking, positions, enabled, path) = Default::default();
        Self {
            net,
            users,
            condition,
            distance: Distance::new(condition, &net.first),
            marking: Vec::new(),
            lacking,
            positions,
            enabled,
            path,
        }
    }

    fn restart(&mut self) {
        self.marking.clone_from(&self.net.first);
        self.distance.reset(&self.marking);
        self.lacking = self
            .net
            .rules
            .iter()
            .map(|rule| rule.needs.iter().filter(|need| self.marking[need.0 as usize] < need.1).count() as u32)
            .collect();
        self.enabled = (0..self.lacking.len() as u32).filter(|&rule| self.lacking[rule as usize] == 0).collect();
        self.positions = vec![ABSENT; self.lacking.len()];
        self.enabled.iter().zip(0..).for_each(|(&rule, position)| self.positions[rule as usize] = position);
        self.path.clear();
    }

    #[inline]
    fn fire(&mut self, rule: u32) {
        let gains = &self.net.rules[rule as usize].gains;
        for &(counter, gain) in gains {
            let was = self.marking[counter as usize];
            self.marking[counter as usize] = was + gain;
            for &(other, _) in
                self.users.needing[counter as usize].iter().filter(|user| (was >= user.1) != (was + gain >= user.1))
            {
                let lacking = &mut self.lacking[other as usize];
                *lacking = if gain > 0 { *lacking - 1 } else { *lacking + 1 };
                if *lacking == 0 {
                    self.positions[other as usize] = self.enabled.len() as u32;
                    self.enabled.push(other);
                } else if let position = std::mem::replace(&mut self.positions[other as usize], ABSENT)
                    && position != ABSENT
                {
                    self.enabled.swap_remove(position as usize);
                    self.enabled.get(position as usize).inspect(|&&moved| self.positions[moved as usize] = position);
                }
            }
        }
        self.distance.apply(gains, 1);
        self.path.push(rule);
    }

    /// For each rule, how many firings lie between it and the tests of one way to meet the condition.
    fn remoteness(&self, rng: &mut Rng) -> Vec<f32> {
        let (mut open, mut queue) = (vec![self.condition], std::collections::VecDeque::new());
        while let Some(condition) = open.pop() {
            match condition {
                Condition::All(parts) => open.extend(parts),
                Condition::Any(parts) => open.extend(parts.choose(rng)),
                Condition::AtMost(test) => {
                    let helpers = |&(counter, weight): &(u32, i64)| {
                        &(if weight < 0 { &self.users.adding } else { &self.users.removing })[counter as usize]
                    };
                    queue.extend(test.terms.iter().flat_map(helpers).map(|&rule| (rule, 0.0)));
                }
            }
        }
        let (mut steps, mut is_seen) = (vec![f32::MAX; self.net.rules.len()], vec![false; self.marking.len()]);
        while let Some((rule, depth)) = queue.pop_front() {
            if steps[rule as usize] == f32::MAX {
                steps[rule as usize] = depth;
                let needed = self.net.rules[rule as usize]
                    .needs
                    .iter()
                    .filter(|need| !std::mem::replace(&mut is_seen[need.0 as usize], true));
                queue.extend(
                    needed.flat_map(|need| &self.users.adding[need.0 as usize]).map(|&feeder| (feeder, depth + 1.0)),
                );
            }
        }
        steps.into_iter().map(|depth| depth.min(1000.0)).collect()
    }

    fn temper(&self, rng: &mut Rng) -> Temper {
        let mut likings = Vec::from_iter(self.net.rules.iter().map(|_| rng.random::<f32>()));
        if rng.random_bool(0.4) {
            likings.iter_mut().zip(self.remoteness(rng)).for_each(|(liking, depth)| *liking -= depth);
        }
        let pick = |rng: &mut Rng, all: &[f64]| all.choose(rng).copied().unwrap_or_default();
        Temper {
            draws: pick(rng, &[1.0, 2.0, 3.0, 6.0, 16.0, 48.0]) as usize,
            stickiness: pick(rng, &[0.0, 0.0, 0.7, 0.98]),
            is_greedy: rng.random_bool(0.5),
            boredom: pick(rng, &[0.0, 0.0, 0.01, 0.5]) as f32,
            likings,
        }
    }

    /// Goes on from where it is. `allowed` says how often each rule may still fire.
    fn walk(&mut self, length: usize, mut allowed: Option<&mut [i64]>, rng: &mut Rng, budget: &Budget) -> bool {
        let (mut temper, mut choices) = (self.temper(rng), Vec::new());
        while self.distance.get() > 0
            && self.path.len() < length
            && (self.path.len() % 256 != 255 || budget.stop().is_none())
        {
            let is_allowed = |rule: &u32| allowed.as_ref().is_none_or(|allowed| allowed[*rule as usize] > 0);
            if allowed.is_some() {
                choices.clear();
                choices.extend(self.enabled.iter().copied().filter(is_allowed));
            }
            let choices = if allowed.is_some() { &choices } else { &self.enabled };
            let again = self.path.last().copied().filter(|last| {
                self.lacking[*last as usize] == 0 && is_allowed(last) && rng.random_bool(temper.stickiness)
            });
            let drawn = (0..temper.draws.min(2 * choices.len())).map(|_| choices[rng.random_range(0..choices.len())]);
            let (is_greedy, before) = (temper.is_greedy && allowed.is_none(), self.distance.get());
            let mut score = |rule: u32| {
                let gains = if is_greedy { &self.net.rules[rule as usize].gains[..] } else { &[] };
                self.distance.apply(gains, 1);
                let distance = self.distance.get();
                self.distance.apply(gains, -1);
                (distance, -temper.likings[rule as usize])
            };
            let again = again.filter(|&rule| score(rule).0 <= before);
            let best = || {
                drawn
                    .map(|rule| (score(rule), rule))
                    .min_by(|a, b| a.0.0.cmp(&b.0.0).then(a.0.1.total_cmp(&b.0.1)))
                    .map(|best| best.1)
            };
            let Some(rule) = again.or_else(best) else { break };
            temper.likings[rule as usize] -= temper.boredom;
            allowed.iter_mut().for_each(|allowed| allowed[rule as usize] -= 1);
            self.fire(rule);
        }
        self.distance.get() == 0
    }

    /// The rules that lead to the condition. Short walks come first, for short witnesses.
    pub fn roam(&mut self, rng: &mut Rng, budget: &Budget) -> Option<Vec<u32>> {
        let shortest = (self.net.rules.len() / 4).next_power_of_two().clamp(64, 4096);
        for walk in 1usize.. {
            self.restart();
            // Each length gets about as many steps in all as each other.
            if self.walk((shortest << (2 * (walk.trailing_zeros() / 2)).min(16)).min(LONGEST), None, rng, budget) {
                return Some(std::mem::take(&mut self.path));
            } else if budget.stop().is_some() {
                break;
            }
        }
        None
    }

    /// Tries to fire each rule as often as a solution of the state equation says.
    pub fn follow(&mut self, counts: &[i64], rng: &mut Rng, budget: &Budget) -> Option<Vec<u32>> {
        for attempt in 0..24 {
            self.restart();
            let mut allowed = Vec::from_iter(counts.iter().map(|&count| count * (1 + attempt / 16)));
            // Where it is stuck, a few free steps may bring what the solution only borrows.
            for _ in 0..=attempt / 4 * 4 {
                if self.walk(LONGEST, Some(&mut allowed), rng, budget)
                    || self.walk((self.path.len() + (4 << (attempt % 6))).min(LONGEST), None, rng, budget)
                {
                    return Some(std::mem::take(&mut self.path));
                } else if budget.stop().is_some() {
                    return None;
                }
            }
        }
        None
    }
}
