//! A search that goes to the marking nearest the condition first, and fires only a stubborn set of rules in each.
//!
//! [`dependence`](crate::verify::space::dependence) explains why that loses no witness.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::RngExt;

use super::distance::Distance;
use super::net::{Condition, Net, Users};
use crate::model::Rng;
use crate::verify::budget::Budget;
use crate::verify::space::state::{self, Delta, State, States};

pub(super) enum Searched {
    Path(Vec<u32>),
    Unreachable,
    /// It can go on.
    Paused,
    Full,
}

/// It is kept from one turn to the next.
pub(super) struct Search {
    states: States,
    /// The state and the rule by which each was reached.
    parents: Vec<(u32, u32)>,
    /// Among equally near ones, the oldest and the newest come first by turns.
    queue: BinaryHeap<Reverse<(i64, u32)>>,
    newest_first: bool,
    has_overflowed: bool,
}

struct Stubborn<'a> {
    net: &'a Net,
    users: &'a Users,
    /// The number of the last set that has had each rule, each counter's adders, and each counter's rivals.
    rules: Vec<u32>,
    feeders: Vec<u32>,
    rivals: Vec<u32>,
    set: u32,
    open: Vec<u32>,
}

impl Stubborn<'_> {
    #[inline]
    fn add(&mut self, rules: impl Iterator<Item = u32>) {
        self.open.extend(rules.filter(|&rule| std::mem::replace(&mut self.rules[rule as usize], self.set) != self.set));
    }

    fn add_feeders(&mut self, counter: u32) {
        if std::mem::replace(&mut self.feeders[counter as usize], self.set) != self.set {
            self.add(self.users.adding[counter as usize].iter().copied());
        }
    }

    /// The enabled members. One may go first if it takes nothing that a rule outside needs.
    fn enabled(&mut self, marking: &[i64], distance: &Distance<'_>, rng: &mut Rng, enabled: &mut Vec<u32>) {
        let (net, users) = (self.net, self.users);
        self.set += 1;
        distance.obstacles(
            &mut |count| if count > 1 && rng.random_bool(0.02) { rng.random_range(0..count) } else { 0 },
            &mut |test| {
                for &(counter, weight) in &test.terms {
                    if weight < 0 {
                        self.add_feeders(counter)
                    } else {
                        self.add(users.removing[counter as usize].iter().copied())
                    }
                }
            },
        );
        while let Some(id) = self.open.pop() {
            let rule = &net.rules[id as usize];
            let lacking = rule.needs.iter().filter(|need| marking[need.0 as usize] < need.1).map(|need| need.0);
            match lacking.min_by_key(|&counter| {
                if self.feeders[counter as usize] == self.set { 0 } else { 1 + users.adding[counter as usize].len() }
            }) {
                Some(counter) => self.add_feeders(counter),
                None => {
                    enabled.push(id);
                    for &(counter, _) in rule.gains.iter().filter(|gain| gain.1 < 0) {
                        if std::mem::replace(&mut self.rivals[counter as usize], self.set) != self.set {
                            self.add(users.needing[counter as usize].iter().map(|user| user.0));
                        }
                    }
                }
            }
        }
    }
}

impl Search {
    pub fn new(net: &Net) -> Self {
        let (mut states, mut bytes) = (States::default(), Vec::new());
        let first: Delta = (0..).zip(net.first.iter().copied()).filter(|entry| entry.1 > 0).collect();
        state::encode(&state::of_delta(first), &mut bytes);
        states.push(state::hash(&bytes), &bytes);
        Self {
            states,
            parents: vec![(0, 0)],
            queue: [Reverse((0, 0))].into(),
            newest_first: false,
            has_overflowed: false,
        }
    }

    pub fn len(&self) -> usize {
        self.states.len()
    }

    fn path_to(&self, state: u32) -> Vec<u32> {
        let steps = std::iter::successors(Some(state), |&state| Some(self.parents[state as usize].0))
            .take_while(|&state| state > 0);
        let mut path = Vec::from_iter(steps.map(|state| self.parents[state as usize].1));
        path.reverse();
        path
    }

    /// The condition must be false at first.
    pub fn go_on(
        &mut self,
        net: &Net,
        users: &Users,
        condition: &Condition,
        most: usize,
        rng: &mut Rng,
        budget: &Budget,
    ) -> Searched {
        let [rules, feeders, rivals] = [net.rules.len(), net.first.len(), net.first.len()].map(|count| vec![0; count]);
        let mut stubborn = Stubborn { net, users, rules, feeders, rivals, set: 0, open: Vec::new() };
        let mut marking = vec![0; net.first.len()];
        let (mut distance, mut loaded) = (Distance::new(condition, &marking), State::new());
        let (mut state, mut next, mut bytes, mut enabled, mut moved) =
            (State::new(), State::new(), Vec::new(), Vec::new(), Delta::new());
        self.newest_first = !self.newest_first;
        self.queue = self.queue.drain().map(|Reverse((nearness, key))| Reverse((nearness, !key))).collect();
        // The same mapping leads from a state to its key and back.
        let flip = if self.newest_first { u32::MAX } else { 0 };
        while budget.stop().is_none() {
            let Some(Reverse((_, key))) = self.queue.pop() else {
                return if self.has_overflowed { Searched::Full } else { Searched::Unreachable };
            };
            self.states.load((key ^ flip) as usize, &mut state);
            moved.clear();
            state::compare(&loaded, &state, |counter, was, is| moved.push((counter, i64::from(is) - i64::from(was))));
            moved.iter().for_each(|&(counter, gain)| marking[counter as usize] += gain);
            distance.apply(&moved, 1);
            loaded.clone_from(&state);
            stubborn.enabled(&marking, &distance, rng, &mut enabled);
            for rule in enabled.drain(..) {
                let gains = &net.rules[rule as usize].gains;
                debug_assert!(net.rules[rule as usize].is_enabled(&marking));
                state::apply(&state, gains, &mut next);
                self.has_overflowed |=
                    gains.iter().any(|&(counter, gain)| marking[counter as usize] + gain >= i64::from(u32::MAX));
                bytes.clear();
                state::encode(&next, &mut bytes);
                let hash = state::hash(&bytes);
                if self.states.find(hash, &bytes).is_some() {
                    continue;
                } else if self.states.len() >= most || self.has_overflowed {
                    return Searched::Full;
                }
                let id = self.states.push(hash, &bytes);
                self.parents.push((key ^ flip, rule));
                distance.apply(gains, 1);
                if distance.get() == 0 {
                    return Searched::Path(self.path_to(id));
                }
                self.queue.push(Reverse((distance.get(), id ^ flip)));
                distance.apply(gains, -1);
            }
        }
        Searched::Paused
    }
}
