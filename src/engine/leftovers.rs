//! Keeps workers that fire at the same time from all choosing the same oldest binding.
//!
//! Each takes the bindings whose hash falls in its share, and leaves the others. It remembers those, and once it has
//! nothing of its own it takes them over: their owner may be slow, or gone. So the shares are only a courtesy, and nothing
//! rests on the workers' agreeing about them.

use std::collections::VecDeque;

use crate::model::TransitionId;
use crate::store::Share;
use crate::value::{Row, Val, list, stable_hash, to_row};

/// With more, the oldest are forgotten, and all conditions are read again in the end.
const MOST_LEFT: usize = if cfg!(test) { 20 } else { 1 << 16 };

pub(super) struct Leftovers {
    pub share: Share,
    /// It takes every binding for now.
    pub is_taking_over: bool,
    pub left: VecDeque<(TransitionId, Row)>,
    pub has_forgotten: bool,
}

impl Default for Leftovers {
    fn default() -> Self {
        Self { share: Share::ALL, is_taking_over: false, left: VecDeque::new(), has_forgotten: false }
    }
}

impl Leftovers {
    /// Whether the binding is another worker's.
    #[inline]
    pub fn leaves(&mut self, id: TransitionId, inputs: &[Val]) -> bool {
        self.share.workers > 1 && !self.is_taking_over && self.note_if_others(id, inputs)
    }

    fn note_if_others(&mut self, id: TransitionId, inputs: &[Val]) -> bool {
        let is_others = stable_hash(list(inputs).as_bytes()) % self.share.workers != self.share.rank;
        if is_others {
            self.has_forgotten |= self.left.len() >= MOST_LEFT && self.left.pop_front().is_some();
            self.left.push_back((id, to_row(inputs)));
        }
        is_others
    }

    pub fn is_empty(&self) -> bool {
        self.left.is_empty() && !self.has_forgotten
    }
}
