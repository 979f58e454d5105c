//! The state graph, in compressed rows.

use std::ops::Range;

use super::moves::Certainty;
use crate::model::{Id, TransitionId};

/// In the marks of [`Edges::components`].
pub(crate) const DONE: u32 = u32::MAX;

/// Edges by their source. A node that has no row yet has not been expanded.
#[derive(Default)]
pub(crate) struct Edges {
    ends: Vec<u32>,
    pub targets: Vec<u32>,
}

impl Edges {
    /// Ends the row of the next node.
    pub fn close_row(&mut self) {
        self.ends.push(self.targets.len() as u32);
    }

    pub fn rows(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn range(&self, node: usize) -> Range<usize> {
        let Some(&end) = self.ends.get(node) else { return 0..0 };
        node.checked_sub(1).map_or(0, |before| self.ends[before]) as usize..end as usize
    }

    #[inline]
    pub fn of(&self, node: usize) -> &[u32] {
        &self.targets[self.range(node)]
    }

    /// Of the edges that are kept, given their source and their position there.
    pub fn reversed(&self, nodes: usize, is_kept: impl Fn(usize, usize) -> bool) -> Self {
        let row =
            |source: usize| self.of(source).iter().enumerate().map(|(position, &target)| (position, target as usize));
        let mut ends = vec![0u32; nodes];
        for source in 0..self.rows() {
            row(source).filter(|edge| is_kept(source, edge.0)).for_each(|(_, target)| ends[target] += 1);
        }
        let mut total = 0;
        // Each entry starts as its row's beginning, and moves to its end as the row fills.
        ends.iter_mut().for_each(|end| total += std::mem::replace(end, total));
        let mut targets = vec![0; total as usize];
        for source in 0..self.rows() {
            for (_, target) in row(source).filter(|edge| is_kept(source, edge.0)) {
                targets[ends[target] as usize] = source as u32;
                ends[target] += 1;
            }
        }
        Self { ends, targets }
    }

    /// Visits each strongly connected component that the root reaches, and says whether an edge leaves it. This is
    /// Tarjan's search, without recursion.
    ///
    /// It keeps to the nodes whose mark in `low` is 0, and marks them [`DONE`]. In between, a mark is the lowest number
    /// that the node is known to reach.
    pub fn components(&self, root: u32, low: &mut [u32], mut visit: impl FnMut(&[u32], bool)) {
        let mut members: Vec<u32> = Vec::new();
        // Each with its next edge, its own number, and whether its part of the component has a way out.
        let mut path: Vec<(u32, u32, u32, bool)> = Vec::new();
        let mut enter = Some(root).filter(|&root| low[root as usize] == 0);
        loop {
            if let Some(node) = enter.take() {
                members.push(node);
                low[node as usize] = members.len() as u32;
                path.push((node, self.range(node as usize).start as u32, members.len() as u32, false));
            }
            let Some((node, edge, number, leaves)) = path.last_mut() else { return };
            let end = self.ends[*node as usize];
            while *edge < end && enter.is_none() {
                let target = self.targets[*edge as usize];
                match low[target as usize] {
                    // The edge is looked at again on the way back.
                    0 => enter = Some(target),
                    seen => {
                        *leaves |= seen == DONE;
                        low[*node as usize] = low[*node as usize].min(seen);
                        *edge += 1;
                    }
                }
            }
            if enter.is_some() {
                continue;
            }
            let (is_root, first, leaves) = (low[*node as usize] == *number, *number as usize - 1, *leaves);
            path.pop();
            if !is_root {
                path.last_mut().into_iter().for_each(|parent| parent.3 |= leaves);
                continue;
            }
            visit(&members[first..], leaves);
            members.drain(first..).for_each(|member| low[member as usize] = DONE);
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Cut {
    pub state: u32,
    pub transition: u16,
    pub certainty: Certainty,
}

#[derive(Default)]
pub(crate) struct Graph {
    pub edges: Edges,
    pub transitions: Vec<u16>,
    /// Empty if every edge is sure.
    pub certainties: Vec<Certainty>,
    /// The firings that would leave the scope, in the order of their states.
    pub cuts: Vec<Cut>,
    /// Each edge's renaming, by its number. Empty unless a property follows values through renamings.
    pub renamings: Vec<u32>,
    /// The state from which each was first reached.
    pub parents: Vec<u32>,
    /// For each expanded state, whether some of its firings were not followed.
    pub partial: Vec<bool>,
}

impl Graph {
    /// Whether the state may have more edges than the graph shows.
    pub fn is_open(&self, state: usize) -> bool {
        self.partial.get(state).copied().unwrap_or(true)
    }

    pub fn certainty(&self, edge: usize) -> Certainty {
        self.certainties.get(edge).copied().unwrap_or(Certainty::Sure)
    }

    pub fn cuts_of(&self, state: usize) -> &[Cut] {
        let [start, end] =
            [state, state + 1].map(|state| self.cuts.partition_point(|cut| (cut.state as usize) < state));
        &self.cuts[start..end]
    }

    /// The transition of each firing, within the scope or not.
    pub fn firings(&self, state: usize) -> impl Iterator<Item = (TransitionId, Certainty)> {
        let taken = self.edges.range(state).map(|edge| (self.transitions[edge], self.certainty(edge)));
        let all = taken.chain(self.cuts_of(state).iter().map(|cut| (cut.transition, cut.certainty)));
        all.map(|(transition, certainty)| (TransitionId::new(transition.into()), certainty))
    }

    pub fn is_deadlock(&self, state: usize) -> bool {
        !self.is_open(state) && self.edges.of(state).is_empty() && self.cuts_of(state).is_empty()
    }

    /// Whether every run through the state goes on along one of its edges, or along one that it is open for.
    pub fn surely_moves(&self, state: usize) -> bool {
        self.edges.range(state).any(|edge| self.certainty(edge) >= Certainty::OneOutcome)
    }

    /// The states from the first one to this one, by a shortest path.
    pub fn path_to(&self, state: usize) -> Vec<usize> {
        let mut path: Vec<usize> =
            std::iter::successors(Some(state), |&state| (state > 0).then(|| self.parents[state] as usize)).collect();
        path.reverse();
        path
    }

    /// The same path, as the position of each edge among its source's. Of several edges it takes the surest.
    pub fn edges_to(&self, state: usize) -> Vec<usize> {
        let best = |step: &[usize]| {
            let leading =
                self.edges.range(step[0]).enumerate().filter(|&(_, edge)| self.edges.targets[edge] as usize == step[1]);
            leading.min_by_key(|&(_, edge)| std::cmp::Reverse(self.certainty(edge))).map(|(position, _)| position)
        };
        self.path_to(state).windows(2).filter_map(best).collect()
    }

    /// For each state, whether sure edges lead to it.
    pub fn surely_reached(&self) -> Vec<bool> {
        let (mut reached, mut open) = (vec![self.certainties.is_empty(); self.parents.len()], vec![0]);
        reached[0] = true;
        while let Some(state) = open.pop() {
            let sure = self.edges.range(state).filter(|&edge| self.certainty(edge) == Certainty::Sure);
            open.extend(
                sure.map(|edge| self.edges.targets[edge] as usize)
                    .filter(|&next| !std::mem::replace(&mut reached[next], true)),
            );
        }
        reached
    }
}
