//! Ties SQL's own time to the engine's: `CURRENT_TIMESTAMP`, `datetime('now')` and their kin.
//!
//! So a view that reads the clock holds still between finding a binding and testing it, and a replay or a simulation
//! repeats what SQL wrote.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use crate::time::{self, Micros};

const FOLLOWS_THE_WALL: Micros = Micros::MIN;

#[derive(Clone)]
pub(super) struct Clock(Arc<AtomicI64>);

impl Clock {
    pub fn following_the_wall() -> Self {
        Self(Arc::new(AtomicI64::new(FOLLOWS_THE_WALL)))
    }

    #[inline]
    pub fn set(&self, now: Micros) {
        self.0.store(now.clamp(-time::LATEST, time::LATEST), Ordering::Relaxed);
    }

    pub fn now(&self) -> Micros {
        match self.0.load(Ordering::Relaxed) {
            FOLLOWS_THE_WALL => time::wall_clock()(),
            now => now,
        }
    }
}
