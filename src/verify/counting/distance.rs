//! How far a marking is from a condition, kept up to date as counters change.
//!
//! A test is as far as its sum is above its bound. A conjunction adds up its parts, and a disjunction takes the nearest.

use std::ops::Range;

use super::net::{AtMost, Condition};

struct Node<'a> {
    condition: &'a Condition,
    parent: u32,
    children: Range<u32>,
    /// For a test: its sum less its bound.
    excess: i64,
    distance: i64,
}

pub(super) struct Distance<'a> {
    /// The root comes first, and each node before its children.
    nodes: Vec<Node<'a>>,
    /// For each counter, the tests that have it, with its weight.
    tests: Vec<Vec<(u32, i64)>>,
}

impl<'a> Distance<'a> {
    pub fn new(condition: &'a Condition, marking: &[i64]) -> Self {
        let node = |condition, parent| Node { condition, parent, children: 0..0, excess: 0, distance: 0 };
        let (mut nodes, mut tests, mut next) = (vec![node(condition, 0)], vec![Vec::new(); marking.len()], 0);
        while let Some(condition) = nodes.get(next as usize).map(|node| node.condition) {
            match condition {
                Condition::AtMost(test) => {
                    test.terms.iter().for_each(|&(counter, weight)| tests[counter as usize].push((next, weight)))
                }
                Condition::All(parts) | Condition::Any(parts) => {
                    nodes[next as usize].children = nodes.len() as u32..(nodes.len() + parts.len()) as u32;
                    nodes.extend(parts.iter().map(|part| node(part, next)));
                }
            }
            next += 1;
        }
        let mut distance = Self { nodes, tests };
        distance.reset(marking);
        distance
    }

    pub fn reset(&mut self, marking: &[i64]) {
        for id in (0..self.nodes.len()).rev() {
            let children = self.nodes[id].children.clone().map(|child| self.nodes[child as usize].distance);
            (self.nodes[id].excess, self.nodes[id].distance) = match self.nodes[id].condition {
                Condition::AtMost(test) => (test.sum(marking) - test.bound, (test.sum(marking) - test.bound).max(0)),
                Condition::All(_) => (0, children.sum()),
                Condition::Any(_) => (0, children.min().unwrap_or(1)),
            };
        }
    }

    #[inline]
    pub fn get(&self) -> i64 {
        self.nodes[0].distance
    }

    /// With a sign of -1 it takes the gains back.
    #[inline]
    pub fn apply(&mut self, gains: &[(u32, i64)], sign: i64) {
        for &(counter, gain) in gains {
            for position in 0..self.tests[counter as usize].len() {
                let (test, weight) = self.tests[counter as usize][position];
                let node = &mut self.nodes[test as usize];
                node.excess += sign * weight * gain;
                let distance = node.excess.max(0);
                self.set(test as usize, distance);
            }
        }
    }

    #[inline]
    fn set(&mut self, mut id: usize, mut distance: i64) {
        loop {
            let was = std::mem::replace(&mut self.nodes[id].distance, distance);
            if was == distance || id == 0 {
                return;
            }
            id = self.nodes[id].parent as usize;
            let parent = &self.nodes[id];
            distance = match parent.condition {
                Condition::All(_) => parent.distance + distance - was,
                _ if distance < was || was > parent.distance => distance.min(parent.distance),
                _ => {
                    let mut children = self.nodes[parent.children.start as usize..parent.children.end as usize]
                        .iter()
                        .map(|child| child.distance);
                    // None can be nearer than the nearest was.
                    children.try_fold(distance, |least, other| (other > was).then_some(least.min(other))).unwrap_or(was)
                }
            };
        }
    }

    /// Visits failed tests of which one must come true before the condition can. `pick` chooses among so many.
    pub fn obstacles(&self, pick: &mut impl FnMut(usize) -> usize, visit: &mut impl FnMut(&'a AtMost)) {
        let mut open = vec![0];
        while let Some(id) = open.pop() {
            let node = &self.nodes[id as usize];
            let mut failed = node.children.clone().filter(|&child| self.nodes[child as usize].distance > 0);
            match node.condition {
                Condition::AtMost(test) => visit(test),
                Condition::Any(_) => open.extend(failed),
                Condition::All(_) => open.extend(failed.nth(pick(failed.clone().count().max(1)))),
            }
        }
    }
}
