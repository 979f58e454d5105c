//! What a search has found: the states, the edges, and what the workers saw on the way.

use std::collections::{BTreeMap, BTreeSet};

use super::conflicts::Witnesses;
use super::graph::Graph;
use super::state::States;
use super::symmetry::Renaming;
use crate::model::{IdVec, Model, RelId, TransitionId};
use crate::value::Row;

/// A firing from a state.
pub(super) type Occurrence = (usize, TransitionId, Row);

/// What the workers see, each thing with the first state in which they saw it.
#[derive(Default)]
pub(super) struct Findings {
    pub commits: IdVec<TransitionId, u64>,
    /// By transition and constraint: how many, and the first.
    pub rollbacks: BTreeMap<(TransitionId, String), (u64, Occurrence)>,
    pub errors: BTreeMap<TransitionId, (Occurrence, String)>,
    pub conflicts: Witnesses,
    /// For each relation: its most rows.
    pub bounds: IdVec<RelId, (u64, usize)>,
    pub gaps: BTreeSet<TransitionId>,
    /// The facts in all successors so far.
    pub work: usize,
}

impl Findings {
    pub fn new(model: &Model) -> Self {
        Self { commits: model.transitions.map(|_| 0), bounds: model.relations.map(|_| (0, 0)), ..Self::default() }
    }

    pub fn absorb(&mut self, other: &Self) {
        self.commits.iter_mut().zip(&other.commits).for_each(|(own, more)| *own += more);
        for (key, (count, first)) in &other.rollbacks {
            let own = self.rollbacks.entry(key.clone()).or_insert((0, first.clone()));
            *own = (own.0 + count, if first.0 < own.1.0 { first } else { &own.1 }.clone());
        }
        for (id, error) in other
            .errors
            .iter()
            .filter(|(id, error)| self.errors.get(id).is_none_or(|own| error.0.0 < own.0.0))
            .collect::<Vec<_>>()
        {
            self.errors.insert(*id, error.clone());
        }
        for (pair, witness) in other
            .conflicts
            .iter()
            .filter(|(pair, witness)| self.conflicts.get(pair).is_none_or(|own| witness.state < own.state))
            .collect::<Vec<_>>()
        {
            self.conflicts.insert(*pair, witness.clone());
        }
        for (own, bound) in self.bounds.iter_mut().zip(&other.bounds) {
            *own = std::cmp::max_by_key(*own, *bound, |(rows, state)| (*rows, std::cmp::Reverse(*state)));
        }
        self.gaps.extend(&other.gaps);
        self.work += other.work;
    }
}

#[derive(Default)]
pub(super) struct Search {
    pub states: States,
    pub graph: Graph,
    pub renamings: Vec<Renaming>,
    pub findings: Findings,
    /// Why the search is partial. Empty if it is not.
    pub reasons: Vec<String>,
    /// The relations that kept growing.
    pub growing: Vec<RelId>,
}
