//! Looks for fair runs that meet an LTL formula, in the product of a layer and the formula's automaton.
//!
//! Such a run ends in a strongly connected part that postpones no `U` on all its edges, and excuses each of its requests.
//! Where a request has no excuse, its states are taken out, and what is left of the part is searched again.

use std::collections::VecDeque;
use std::rc::Rc;

use super::automaton::{Automaton, Bits, Part};
use super::fairness::Fairness;
use super::layers::{Along, Layer};
use crate::error::{Error, Result};
use crate::verify::budget::Budget;
use crate::verify::space::graph::{DONE, Edges, Graph};

/// In place of an edge's position: a deadlock repeats for ever.
const STAY: u32 = u32::MAX;
const NONE: u32 = u32::MAX;

pub(super) struct Question<'a, 's> {
    pub layer: &'a Layer<'s>,
    pub graph: &'a Graph,
    pub fairness: Option<&'a Fairness>,
    pub along: Along,
    /// For each test, where it is true.
    pub tests: Vec<Rc<Vec<bool>>>,
    /// The first so many nodes of the layer are asked about.
    pub starts: usize,
}

pub(super) struct Runs<'a, 's> {
    question: Question<'a, 's>,
    /// Each node's node of the layer, and state of the automaton.
    nodes: Vec<(u32, u32)>,
    edges: Edges,
    positions: Vec<u32>,
    postponed: Vec<Bits>,
    /// Whatever follows these nodes will do.
    is_enough: Vec<bool>,
    /// For a node on a fair cycle, the number of its part.
    part_of: Vec<u32>,
}

/// Edges, by their positions among those of their sources.
pub(super) struct Lasso {
    pub stem: Vec<usize>,
    pub cycle: Vec<usize>,
}

impl<'a, 's> Runs<'a, 's> {
    pub fn new(question: Question<'a, 's>, mut automaton: Automaton, formula: Part, budget: &Budget) -> Result<Self> {
        let (layer, along, first) = (question.layer, question.along, automaton.state([formula].into()));
        let nodes = Vec::from_iter((0..question.starts as u32).map(|node| (node, first)));
        // By the automaton's state, and the layer's node.
        let mut numbers =
            vec![Vec::from_iter((0..layer.len()).map(|node| if node < question.starts { node as u32 } else { NONE }))];
        let mut runs = Self {
            question,
            nodes,
            edges: Edges::default(),
            positions: Vec::new(),
            postponed: Vec::new(),
            is_enough: Vec::new(),
            part_of: Vec::new(),
        };
        while let Some(&(node, state)) = runs.nodes.get(runs.edges.rows()) {
            budget.check()?;
            let (node, tests) = (node as usize, &runs.question.tests);
            let ways =
                automaton.ways(state, tests.iter().enumerate().map(|(bit, set)| Bits::from(set[node]) << bit).sum());
            let is_enough =
                ways.iter().any(|way| automaton.owes_nothing(way.next) || (along == Along::Any && layer.is_open(node)));
            let stays = if along == Along::Any { !layer.surely_moves(node) } else { layer.is_deadlock(node) };
            for way in ways.iter().filter(|_| !is_enough) {
                numbers.resize_with(numbers.len().max(way.next as usize + 1), || vec![NONE; layer.len()]);
                for (position, next) in layer.successors(node, along).chain(stays.then_some((STAY as usize, node))) {
                    let number = &mut numbers[way.next as usize][next];
                    if *number == NONE {
                        *number = runs.nodes.len() as u32;
                        runs.nodes.push((next as u32, way.next));
                    }
                    runs.edges.targets.push(*number);
                    runs.positions.push(position as u32);
                    runs.postponed.push(way.postponed);
                }
            }
            if runs.edges.targets.len() > NONE as usize / 2 {
                return Err(Error::refused("its automaton makes the state space too large"));
            }
            runs.edges.close_row();
            runs.is_enough.push(is_enough);
        }
        runs.find_fair_parts(budget).map(|()| runs)
    }

    fn state(&self, node: u32) -> usize {
        self.question.layer.state(self.nodes[node as usize].0 as usize)
    }

    fn requests(&self, node: u32) -> &[u32] {
        self.question.fairness.map_or(&[], |fairness| fairness.requests(self.state(node), self.question.along))
    }

    fn happenings(&self, node: u32, edge: usize) -> &[u32] {
        let fairness = self.question.fairness.filter(|_| self.positions[edge] != STAY);
        fairness.map_or(&[], |fairness| {
            fairness.happenings(self.question.graph.edges.range(self.state(node)).start + self.positions[edge] as usize)
        })
    }

    fn excuses(&self, request: u32) -> &[u32] {
        self.question.fairness.map_or(&[], |fairness| fairness.excuses(request, self.question.along))
    }

    /// What all these edges postpone, and the requests of these nodes that none of them excuses.
    fn unmet(&self, nodes: &[u32], edges: impl Iterator<Item = (u32, usize)>) -> (Bits, foldhash::HashSet<u32>) {
        let (mut postponed, mut happened) = (Bits::MAX, foldhash::HashSet::<u32>::default());
        for (node, edge) in edges {
            postponed &= self.postponed[edge];
            happened.extend(self.happenings(node, edge));
        }
        let requests = nodes.iter().flat_map(|&node| self.requests(node)).copied();
        (
            postponed,
            requests
                .filter(|&request| !self.excuses(request).iter().any(|excuse: &u32| happened.contains(excuse)))
                .collect(),
        )
    }

    fn find_fair_parts(&mut self, budget: &Budget) -> Result<()> {
        // An open state may have requests that nobody knows of.
        let is_doubtful = |node: u32| {
            self.question.fairness.is_some() && self.question.layer.is_open(self.nodes[node as usize].0 as usize)
        };
        let mut open = vec![Vec::from_iter((0..self.nodes.len() as u32).filter(|&node| !is_doubtful(node)))];
        let (mut marks, mut seen_in, mut part_of, mut parts) =
            (vec![DONE; self.nodes.len()], vec![NONE; self.nodes.len()], vec![NONE; self.nodes.len()], 0);
        while let Some(nodes) = open.pop() {
            budget.check()?;
            nodes.iter().for_each(|&node| marks[node as usize] = 0);
            for &root in &nodes {
                self.edges.components(root, &mut marks, |members, _| {
                    parts += 1;
                    members.iter().for_each(|&member| seen_in[member as usize] = parts);
                    let edges = members
                        .iter()
                        .flat_map(|&member| self.edges.range(member as usize).map(move |edge| (member, edge)));
                    // Without an edge inside, everything counts as postponed.
                    match self
                        .unmet(members, edges.filter(|&(_, edge)| seen_in[self.edges.targets[edge] as usize] == parts))
                    {
                        (1.., _) => {}
                        (0, unmet) if unmet.is_empty() => {
                            members.iter().for_each(|&member| part_of[member as usize] = parts)
                        }
                        (0, unmet) => open.push(
                            members
                                .iter()
                                .copied()
                                .filter(|&member| !self.requests(member).iter().any(|request| unmet.contains(request)))
                                .collect(),
                        ),
                    }
                });
            }
        }
        self.part_of = part_of;
        Ok(())
    }

    fn is_end(&self, node: usize) -> bool {
        self.is_enough[node] || self.part_of[node] != NONE
    }

    /// For each node of the layer, whether such a run starts there. False for those that were not asked about.
    pub fn starts(&self) -> Vec<bool> {
        let (reversed, mut has_run) = (
            self.edges.reversed(self.nodes.len(), |_, _| true),
            Vec::from_iter((0..self.nodes.len()).map(|node| self.is_end(node))),
        );
        let mut open = Vec::from_iter((0..self.nodes.len() as u32).filter(|&node| has_run[node as usize]));
        while let Some(node) = open.pop() {
            open.extend(
                reversed
                    .of(node as usize)
                    .iter()
                    .filter(|&&before| !std::mem::replace(&mut has_run[before as usize], true)),
            );
        }
        has_run.truncate(self.question.starts);
        has_run.resize(self.question.layer.len(), false);
        has_run
    }

    /// A shortest path that ends with an edge which is wanted. Each edge comes with its source.
    fn path(
        &self,
        from: u32,
        is_inside: impl Fn(u32) -> bool,
        is_wanted: impl Fn(u32, usize) -> bool,
    ) -> Option<Vec<(u32, usize)>> {
        let (mut came, mut queue) = (foldhash::HashMap::<u32, (u32, usize)>::default(), VecDeque::from([from]));
        while let Some(node) = queue.pop_front() {
            for edge in self.edges.range(node as usize).filter(|&edge| is_inside(self.edges.targets[edge])) {
                if is_wanted(node, edge) {
                    let mut path =
                        Vec::from_iter(std::iter::successors(Some((node, edge)), |step| came.get(&step.0).copied()));
                    path.reverse();
                    return Some(path);
                }
                let next = self.edges.targets[edge];
                if next != from && !came.contains_key(&next) {
                    came.insert(next, (node, edge));
                    queue.push_back(next);
                }
            }
        }
        None
    }

    pub fn lasso(&self, start: usize) -> Option<Lasso> {
        let (target, start) = (|edge: usize| self.edges.targets[edge], start as u32);
        let end_of = |path: &[(u32, usize)], from: u32| path.last().map_or(from, |step| target(step.1));
        let stem = if self.is_end(start as usize) {
            Vec::new()
        } else {
            self.path(start, |_| true, |_, edge| self.is_end(target(edge) as usize))?
        };
        let (knot, mut cycle) = (end_of(&stem, start), Vec::<(u32, usize)>::new());
        let is_inside = |node: u32| self.part_of[node as usize] == self.part_of[knot as usize];
        // Each round adds a loop through an edge that meets something which is still unmet.
        loop {
            let (postponed, requests) =
                self.unmet(&Vec::from_iter(cycle.iter().map(|step| step.0).chain([knot])), cycle.iter().copied());
            if self.is_enough[knot as usize] || (postponed == 0 && requests.is_empty()) {
                break;
            }
            let excuses = |node, edge| {
                requests.iter().any(|&request| {
                    self.excuses(request).iter().any(|excuse| self.happenings(node, edge).contains(excuse))
                })
            };
            let helps = |node, edge: usize| {
                if requests.is_empty() { postponed & !self.postponed[edge] != 0 } else { excuses(node, edge) }
            };
            cycle.extend(self.path(knot, is_inside, helps)?);
            if end_of(&cycle, knot) != knot {
                cycle.extend(self.path(end_of(&cycle, knot), is_inside, |_, edge| target(edge) == knot)?);
            }
        }
        let [stem, cycle] = [stem, cycle].map(|path| {
            path.iter()
                .map(|step| self.positions[step.1])
                .filter(|&position| position != STAY)
                .map(|position| position as usize)
                .collect()
        });
        Some(Lasso { stem, cycle })
    }
}
