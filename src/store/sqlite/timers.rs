//! When each place's first delayed token comes due, so that asking for the next timer costs no query.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Model, RelId};
use crate::time::Micros;

#[derive(Default)]
pub(super) struct Timers {
    by_time: BTreeSet<(Micros, RelId)>,
    by_place: BTreeMap<RelId, Micros>,
    /// The places whose entries above may be wrong.
    pub doubted: BTreeSet<RelId>,
}

impl Timers {
    pub fn forget(&mut self, model: &Model) {
        self.doubted.extend(model.control_places().map(|place| place.rel));
    }

    pub fn set(&mut self, place: RelId, first: Option<Micros>) {
        if let Some(old) = self.by_place.remove(&place) {
            self.by_time.remove(&(old, place));
        }
        self.by_place.extend(first.map(|due| (place, due)));
        self.by_time.extend(first.map(|due| (due, place)));
    }

    /// Takes note of a token that was delayed.
    pub fn add(&mut self, place: RelId, due: Micros) {
        if self.by_place.get(&place).is_none_or(|&first| due < first) {
            self.set(place, Some(due));
        }
    }

    /// The places with delayed tokens, the earliest first.
    pub fn in_order(&self) -> impl Iterator<Item = (Micros, RelId)> {
        debug_assert!(self.doubted.is_empty());
        self.by_time.iter().copied()
    }
}
