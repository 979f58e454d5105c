//! Snapshots as multisets of numbered facts, and their exact, compact storage.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::HashTable;

use crate::model::{Id, RelId};
use crate::value::{Row, Val, hash_values, spread, to_row};

/// Of one fact in a state that is expanded, and in one move. So their sum never overflows.
pub(crate) const MOST_COPIES: u32 = u32::MAX / 2;

/// A row of a table, or a token of a place.
pub(crate) type FactId = u32;
/// Each fact with its multiplicity, in the order of their ids.
pub(crate) type State = Vec<(FactId, u32)>;
/// What a firing does to a state, in the order of the ids.
pub(crate) type Delta = Vec<(FactId, i64)>;

#[derive(Default)]
struct Numbering {
    facts: Vec<(RelId, Row)>,
    ids: HashTable<(u32, FactId)>,
}

fn hash_fact(rel: RelId, row: &[Val]) -> u32 {
    hash_values(row.iter()) ^ (rel.index() as u32).wrapping_mul(0x85eb_ca6b)
}

impl Numbering {
    #[inline]
    fn find(&self, rel: RelId, row: &[Val]) -> Option<FactId> {
        let hash = hash_fact(rel, row);
        let same = |&(stored, id): &(u32, FactId)| {
            stored == hash && self.facts[id as usize].0 == rel && *self.facts[id as usize].1 == *row
        };
        self.ids.find(spread(hash), same).map(|entry| entry.1)
    }

    fn push(&mut self, rel: RelId, row: &[Val]) -> FactId {
        let (hash, id) = (hash_fact(rel, row), self.facts.len() as FactId);
        self.facts.push((rel, to_row(row)));
        self.ids.insert_unique(spread(hash), (hash, id), |entry| spread(entry.0));
        id
    }
}

/// One numbering for all threads. Each has a copy, and takes the lock only for a fact that is new to it.
#[derive(Default)]
pub(crate) struct Facts {
    shared: Arc<Mutex<Numbering>>,
    own: Numbering,
}

impl Facts {
    pub fn share(&self) -> Self {
        let mut copy = Self { shared: self.shared.clone(), own: Numbering::default() };
        copy.catch_up();
        copy
    }

    pub fn catch_up(&mut self) {
        let shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        for (rel, row) in &shared.facts[self.own.facts.len()..] {
            self.own.push(*rel, row);
        }
    }

    #[inline]
    pub fn id(&mut self, rel: RelId, row: &[Val]) -> FactId {
        self.own.find(rel, row).unwrap_or_else(|| {
            let mut shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
            let id = shared.find(rel, row).unwrap_or_else(|| shared.push(rel, row));
            drop(shared);
            self.catch_up();
            id
        })
    }

    #[inline]
    pub fn get(&self, id: FactId) -> (RelId, &[Val]) {
        let (rel, row) = &self.own.facts[id as usize];
        (*rel, row)
    }

    pub fn len(&self) -> usize {
        self.own.facts.len()
    }
}

/// Sorts, adds up the entries of each fact, and drops those that cancel.
pub(crate) fn tidy(delta: &mut Delta) {
    delta.sort_unstable();
    delta.dedup_by(|next, kept| {
        kept.1 += if next.0 == kept.0 { next.1 } else { 0 };
        next.0 == kept.0
    });
    delta.retain(|entry| entry.1 != 0);
}

/// The state that has just these facts.
pub(crate) fn of_delta(mut delta: Delta) -> State {
    let mut state = State::new();
    tidy(&mut delta);
    apply(&[], &delta, &mut state);
    state
}

pub(crate) fn count(state: &[(FactId, u32)], fact: FactId) -> u32 {
    state.binary_search_by_key(&fact, |entry| entry.0).map_or(0, |position| state[position].1)
}

/// A count stops at `u32::MAX`. Callers stay below that, by [`MOST_COPIES`].
#[inline]
pub(crate) fn apply(state: &[(FactId, u32)], delta: &[(FactId, i64)], out: &mut State) {
    out.clear();
    let mut rest = state;
    for &(fact, change) in delta {
        let before = rest.iter().position(|entry| entry.0 >= fact).unwrap_or(rest.len());
        out.extend_from_slice(&rest[..before]);
        rest = &rest[before..];
        let mut count = change;
        if let Some(((_, had), later)) = rest.split_first().filter(|(first, _)| first.0 == fact) {
            (count, rest) = (count + i64::from(*had), later);
        }
        if count > 0 {
            out.push((fact, count.min(i64::from(u32::MAX)) as u32));
        }
    }
    out.extend_from_slice(rest);
}

/// Visits each fact whose multiplicity differs, with the old one and the new.
#[inline]
pub(crate) fn compare(old: &[(FactId, u32)], new: &[(FactId, u32)], mut visit: impl FnMut(FactId, u32, u32)) {
    let (mut old, mut new) = (old, new);
    while let ([(a, was), older @ ..], [(b, is), newer @ ..]) = (old, new) {
        if a == b {
            (old, new) = (older, newer);
            if was != is {
                visit(*a, *was, *is);
            }
        } else if a < b {
            old = older;
            visit(*a, *was, 0);
        } else {
            new = newer;
            visit(*b, 0, *is);
        }
    }
    old.iter().for_each(|&(fact, was)| visit(fact, was, 0));
    new.iter().for_each(|&(fact, is)| visit(fact, 0, is));
}

/// Variable-length numbers: the gap to the fact before with a flag, then the multiplicity if the flag says it is not 1.
#[inline]
pub(crate) fn encode(state: &[(FactId, u32)], bytes: &mut Vec<u8>) {
    let mut put = |mut number: u64| {
        while number >= 0x80 {
            bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        bytes.push(number as u8);
    };
    let mut last = 0;
    for &(fact, count) in state {
        put(u64::from(fact - last) << 1 | u64::from(count != 1));
        if count != 1 {
            put(u64::from(count));
        }
        last = fact;
    }
}

fn decode(bytes: &[u8], state: &mut State) {
    let mut bytes = bytes.iter();
    let mut take = || {
        let mut number = 0;
        for (at, byte) in bytes.by_ref().enumerate() {
            number |= u64::from(byte & 0x7f) << (7 * at);
            if byte & 0x80 == 0 {
                return Some(number);
            }
        }
        None
    };
    state.clear();
    let mut fact = 0;
    while let Some(head) = take() {
        fact += (head >> 1) as FactId;
        state.push((fact, if head & 1 == 1 { take().unwrap_or(0) as u32 } else { 1 }));
    }
}

/// The states found so far, numbered in that order. Two are the same only if all their bytes are.
#[derive(Default)]
pub(crate) struct States {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    ids: HashTable<(u32, u32)>,
}

#[inline]
pub(crate) fn hash(bytes: &[u8]) -> u32 {
    (foldhash::quality::FixedState::default().hash_one(bytes) >> 32) as u32
}

impl States {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    fn bytes(&self, id: usize) -> &[u8] {
        &self.bytes[id.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[id]]
    }

    pub fn load(&self, id: usize, state: &mut State) {
        decode(self.bytes(id), state);
    }

    pub fn get(&self, id: usize) -> State {
        let mut state = State::new();
        self.load(id, &mut state);
        state
    }

    #[inline]
    pub fn find(&self, hash: u32, bytes: &[u8]) -> Option<u32> {
        self.ids
            .find(spread(hash), |&(stored, id)| stored == hash && self.bytes(id as usize) == bytes)
            .map(|entry| entry.1)
    }

    /// The state must be new.
    pub fn push(&mut self, hash: u32, bytes: &[u8]) -> u32 {
        let id = self.ends.len() as u32;
        self.bytes.extend_from_slice(bytes);
        self.ends.push(self.bytes.len());
        self.ids.insert_unique(spread(hash), (hash, id), |entry| spread(entry.0));
        id
    }
}
