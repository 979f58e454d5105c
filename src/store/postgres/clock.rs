//! The server's time, so that workers whose own clocks differ agree on what is due.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use crate::time::{self, Clock, Micros};

/// As a column of a query.
pub(super) const SERVER_TIME: &str = "(extract(epoch FROM clock_timestamp()) * 1e6)::bigint";

/// The last time that the server has told, and when that arrived. So it is never ahead of the server's.
#[derive(Clone, Default)]
pub(super) struct ServerClock(Arc<Mutex<Option<(Micros, Instant)>>>);

impl ServerClock {
    pub fn hear(&self, time: Micros) {
        // Each reading is late by its own way here. That must not turn the time back, though the server's clock may be.
        let before = self.told().filter(|before| before - time < time::SECOND / 10);
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((time.max(before.unwrap_or(time)), Instant::now()));
    }

    fn told(&self) -> Option<Micros> {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .map(|(time, heard)| time + heard.elapsed().as_micros() as Micros)
    }

    pub fn now(&self) -> Micros {
        self.told().unwrap_or_else(|| time::wall_clock()())
    }

    pub fn as_clock(&self) -> Clock {
        let clock = self.clone();
        Arc::new(move || clock.now())
    }
}
