//! Finds the bindings of the loaded state, and tests again only the transitions that a change can have affected.
//!
//! A transition with an empty input place *sleeps* on that place, and is not looked at before it has a token. Any other
//! keeps its bindings until a relation that it reads has changed.

use crate::engine::Matcher;
use crate::error::Result;
use crate::model::{IdVec, Model, RelId, TransitionId};
use crate::plan::conditions;
use crate::store::Store;
use crate::value::Val;

struct Entry {
    id: TransitionId,
    /// Each is made when it is first needed.
    matcher: Option<Box<Matcher>>,
    reads: Vec<RelId>,
    /// The control places among its inputs, each with the tokens of one inscription.
    inputs: Vec<(RelId, u64)>,
    /// It has no variables, and asks for nothing but those tokens.
    only_counts: bool,
    tested_at: u64,
    count: usize,
    rows: Vec<Val>,
}

pub(super) struct Enabling {
    /// In the order in which they are tried.
    entries: Vec<Entry>,
    /// A bit for each entry.
    awake: Vec<u64>,
    sleepers: IdVec<RelId, Vec<u32>>,
    changed_at: IdVec<RelId, u64>,
    clock: u64,
    /// The rows and tokens of the loaded state.
    pub sizes: IdVec<RelId, u64>,
}

impl Enabling {
    pub fn new(model: &Model, order: &[TransitionId]) -> Self {
        let entry = |&id: &TransitionId| {
            let transition = &model.transitions[id];
            let counted = transition.inputs.iter().filter(|arc| model.is_control(arc.rel) && arc.count > 0);
            let is_bare = |arc: &crate::model::Inscription| {
                arc.terms.is_empty() && arc.rivals.is_empty() && model.is_control(arc.rel)
            };
            let is_free =
                transition.inhibitors.is_empty() && transition.guard.is_true() && transition.external_guard.is_true();
            let only_counts = is_free && transition.inputs.iter().all(is_bare);
            Entry {
                id,
                matcher: None,
                reads: Vec::new(),
                inputs: counted.map(|arc| (arc.rel, arc.count.into())).collect(),
                only_counts,
                tested_at: 0,
                count: 0,
                rows: Vec::new(),
            }
        };
        let mut awake = vec![0; order.len().div_ceil(64)];
        (0..order.len()).for_each(|position| awake[position / 64] |= 1 << (position % 64));
        // One more for the counters of a scope.
        let zeros: IdVec<RelId, u64> = (0..=model.relations.len()).map(|_| 0).collect();
        Self {
            entries: order.iter().map(entry).collect(),
            awake,
            sleepers: zeros.map(|_| Vec::new()),
            changed_at: zeros.clone(),
            clock: 1,
            sizes: zeros,
        }
    }

    #[inline]
    pub fn note(&mut self, rel: RelId, was: u32, is: u32) {
        self.clock += 1;
        self.changed_at[rel] = self.clock;
        self.sizes[rel] = self.sizes[rel] + u64::from(is) - u64::from(was);
        if is > was {
            self.sleepers[rel]
                .drain(..)
                .for_each(|position| self.awake[position as usize / 64] |= 1 << (position % 64));
        }
    }

    /// The first transition from this position of the order on that has tokens in all its input places.
    #[inline]
    pub fn next_awake(&mut self, mut from: usize) -> Option<usize> {
        loop {
            let word = self.awake.get(from / 64)? >> (from % 64);
            if word == 0 {
                from = (from / 64 + 1) * 64;
                continue;
            }
            let position = from + word.trailing_zeros() as usize;
            let Some(&(lacking, _)) = self.entries[position].inputs.iter().find(|(rel, need)| self.sizes[*rel] < *need)
            else {
                return Some(position);
            };
            self.awake[position / 64] &= !(1 << (position % 64));
            self.sleepers[lacking].push(position as u32);
            from = position + 1;
        }
    }

    /// How many bindings a transition that is awake has. Their values are then in [`Self::rows`].
    #[inline]
    pub fn test(&mut self, position: usize, model: &Model, store: &mut dyn Store) -> Result<usize> {
        let entry = &mut self.entries[position];
        if entry.only_counts {
            return Ok(1);
        }
        let transition = &model.transitions[entry.id];
        let matcher = entry.matcher.get_or_insert_with(|| {
            let condition = conditions::whole(model, transition);
            let sources = |rel: RelId| model.relations[rel].reads.iter().copied().chain([rel]);
            let arcs = transition.inputs.iter().map(|arc| arc.rel);
            entry.reads = condition.query.body.relations().into_iter().chain(arcs).flat_map(sources).collect();
            Box::new(Matcher::new(transition, condition))
        });
        if entry.tested_at == 0 || entry.reads.iter().any(|&rel| self.changed_at[rel] > entry.tested_at) {
            entry.count = matcher.all(model, transition, store, &mut entry.rows)?;
            entry.tested_at = self.clock;
        }
        Ok(entry.count)
    }

    #[inline]
    pub fn rows(&mut self, position: usize) -> &mut Vec<Val> {
        &mut self.entries[position].rows
    }
}
