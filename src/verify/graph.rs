//! The state graph, in compressed rows.

use std::ops::Range;

/// Edges by their source. A node that has no row yet has not been expanded.
#[derive(Default)]
pub(super) struct Edges {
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

    pub fn reversed(&self, nodes: usize) -> Self {
        let mut ends = vec![0u32; nodes];
        self.targets.iter().for_each(|&target| ends[target as usize] += 1);
        let mut total = 0;
        // Each entry starts as its row's beginning, and moves to its end as the row fills.
        ends.iter_mut().for_each(|end| total += std::mem::replace(end, total));
        let mut targets = vec![0; self.targets.len()];
        for source in 0..self.rows() {
            for &target in self.of(source) {
                targets[ends[target as usize] as usize] = source as u32;
                ends[target as usize] += 1;
            }
        }
        Self { ends, targets }
    }

    /// Visits each strongly connected component that no edge leaves. This is Tarjan's search, without recursion.
    pub fn terminal_components(&self, mut visit: impl FnMut(&[u32])) {
        const DONE: u32 = u32::MAX;
        // 0 for an unseen node. Otherwise the lowest number that it is known to reach.
        let mut low = vec![0u32; self.rows()];
        let mut members: Vec<u32> = Vec::new();
        // Each with its next edge, its own number, and whether its part of the component has a way out.
        let mut path: Vec<(u32, u32, u32, bool)> = Vec::new();
        let mut enter = Some(0);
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
            if !leaves {
                visit(&members[first..]);
            }
            members.drain(first..).for_each(|member| low[member as usize] = DONE);
        }
    }
}

#[derive(Default)]
pub(super) struct Graph {
    pub edges: Edges,
    pub transitions: Vec<u16>,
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

    /// The states from the first one to this one, by a shortest path.
    pub fn path_to(&self, state: usize) -> Vec<usize> {
        let mut path: Vec<usize> =
            std::iter::successors(Some(state), |&state| (state > 0).then(|| self.parents[state] as usize)).collect();
        path.reverse();
        path
    }

    /// The same path, as the position of each edge among its source's.
    pub fn edges_to(&self, state: usize) -> Vec<usize> {
        let path = self.path_to(state);
        path.windows(2)
            .filter_map(|step| self.edges.of(step[0]).iter().position(|&target| target as usize == step[1]))
            .collect()
    }

    pub fn memory(&self) -> usize {
        6 * self.edges.targets.len() + 4 * self.renamings.len() + 9 * self.parents.len()
    }
}
