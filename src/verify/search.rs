//! What a search has found: the states, the edges, and what the workers saw on the way.

use std::collections::{BTreeMap, BTreeSet};

use super::budget::Stop;
use super::space::conflicts::Witnesses;
use super::space::graph::Graph;
use super::space::moves::{Exit, Gap};
use super::space::state::{self, State, States};
use super::space::symmetry::Renaming;
use super::space::worker::Worker;
use crate::error::{Error, Result};
use crate::model::{Id, IdVec, Model, RelId, TransitionId};
use crate::value::Row;

/// A firing from a state.
pub(super) type Occurrence = (usize, TransitionId, Row);

/// The first state in which something was seen for sure, and the first in which it may have been.
#[derive(Clone, Copy, Default)]
pub(super) struct Sighting {
    pub sure: Option<usize>,
    pub possible: Option<usize>,
}

impl Sighting {
    pub fn note(&mut self, state: usize, is_sure: bool) {
        self.absorb(Self { sure: is_sure.then_some(state), possible: Some(state) });
    }

    fn absorb(&mut self, other: Self) {
        let first = |a: Option<usize>, b: Option<usize>| a.zip(b).map(|(a, b)| a.min(b)).or(a).or(b);
        *self = Self { sure: first(self.sure, other.sure), possible: first(self.possible, other.possible) };
    }
}

/// What the workers see, each thing with the first state in which they saw it.
#[derive(Default)]
pub(super) struct Findings {
    pub commits: IdVec<TransitionId, Sighting>,
    pub goals: Vec<Sighting>,
    /// For each bound that is asked for: the most tokens.
    pub peaks: Vec<u64>,
    /// By transition and constraint: how many, and the first.
    pub rollbacks: BTreeMap<(TransitionId, String), (u64, Occurrence)>,
    pub errors: BTreeMap<TransitionId, (Occurrence, String)>,
    pub conflicts: Witnesses,
    /// For each relation: its most rows.
    pub bounds: IdVec<RelId, (u64, usize)>,
    pub gaps: BTreeSet<Gap>,
    /// The facts in all successors so far.
    pub work: usize,
}

impl Findings {
    pub fn new(model: &Model, goals: usize, peaks: usize) -> Self {
        let (commits, bounds) = (model.transitions.map(|_| Sighting::default()), model.relations.map(|_| (0, 0)));
        Self { commits, bounds, goals: vec![Sighting::default(); goals], peaks: vec![0; peaks], ..Self::default() }
    }

    pub fn absorb(&mut self, other: &Self) {
        let sightings = self.commits.iter_mut().chain(&mut self.goals);
        sightings.zip(other.commits.iter().chain(&other.goals)).for_each(|(sighting, more)| sighting.absorb(*more));
        self.peaks.iter_mut().zip(&other.peaks).for_each(|(peak, more)| *peak = (*peak).max(*more));
        for (key, (count, first)) in &other.rollbacks {
            let known = self.rollbacks.entry(key.clone()).or_insert((0, first.clone()));
            *known = (known.0 + count, if first.0 < known.1.0 { first } else { &known.1 }.clone());
        }
        for (id, error) in other
            .errors
            .iter()
            .filter(|(id, error)| self.errors.get(id).is_none_or(|known| error.0.0 < known.0.0))
            .collect::<Vec<_>>()
        {
            self.errors.insert(*id, error.clone());
        }
        for (pair, witness) in other
            .conflicts
            .iter()
            .filter(|(pair, witness)| self.conflicts.get(pair).is_none_or(|known| witness.state < known.state))
            .collect::<Vec<_>>()
        {
            self.conflicts.insert(*pair, witness.clone());
        }
        for (most, bound) in self.bounds.iter_mut().zip(&other.bounds) {
            *most = std::cmp::max_by_key(*most, *bound, |(rows, state)| (*rows, std::cmp::Reverse(*state)));
        }
        self.gaps.extend(&other.gaps);
        self.work += other.work;
    }
}

/// Why a search has left states unexpanded.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Budget(Stop),
    /// It has found what it was to look for.
    Found,
    /// It was only to take a first look.
    Glance,
    Endless,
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
    pub ending: Option<Ending>,
    /// A state has found no room.
    pub is_full: bool,
}

impl Search {
    /// Expands the state again, and gives the firings behind its edges, in their order.
    pub fn edges(&self, worker: &mut Worker<'_>, id: usize, state: &State) -> Result<Vec<Exit>> {
        worker.expand(state)?;
        let (mut exits, edges) = (std::mem::take(&mut worker.exits.taken), self.graph.edges.range(id));
        // A firing has no edge if it is an error, if its state found no room, or if a reduction left it out.
        exits.retain(|exit| exit.found.result.is_ok());
        if exits.len() > edges.len() {
            let (mut next, mut bytes, mut left) = (State::new(), Vec::new(), edges.clone().peekable());
            exits.retain(|exit| {
                worker.successor(state, &exit.found.delta, &mut next);
                bytes.clear();
                state::encode(&next, &mut bytes);
                let target = self.states.find(state::hash(&bytes), &bytes);
                let is_it = |&edge: &usize| {
                    target == Some(self.graph.edges.targets[edge])
                        && usize::from(self.graph.transitions[edge]) == exit.found.transition.index()
                };
                left.next_if(is_it).is_some()
            });
        }
        if exits.len() != edges.len() {
            worker.budget.check()?;
            return Err(Error::refused("a trace cannot be repeated: the net's SQL depends on the clock or on chance"));
        }
        Ok(exits)
    }
}
