//! The time and the memory that a verification may use.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::memory::Resident;
use crate::error::{Error, ErrorKind, Result};

/// After a signal, what has been found is still judged for so long.
pub(crate) const GRACE: Duration = Duration::from_millis(500);

/// The process's memory is looked up this often.
const MEMORY_EVERY: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stop {
    Interrupted,
    Time,
    /// With the limit in bytes.
    Memory(usize),
}

#[derive(Clone)]
pub(crate) struct Budget {
    whole: Arc<Whole>,
    deadline: Option<Instant>,
    /// A search leaves room for judging what it has found, and has no grace.
    is_search: bool,
}

struct Whole {
    interrupt: Arc<AtomicBool>,
    interrupted_at: OnceLock<Instant>,
    start: Instant,
    stated_memory: usize,
    resident_at_start: Resident,
    /// The bits of the share of memory that was used at the last look.
    share_used: AtomicU64,
    /// In microseconds from the start.
    next_look: AtomicU64,
}

impl std::fmt::Display for Stop {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Interrupted => f.write_str("the search was interrupted"),
            Self::Time => f.write_str("the time is up (--time-limit)"),
            Self::Memory(bytes) => write!(f, "the limit of {} MiB is reached (--max-memory)", bytes >> 20),
        }
    }
}

impl Budget {
    pub fn new(interrupt: Arc<AtomicBool>, time: Option<Duration>, memory: usize) -> Self {
        let start = Instant::now();
        let whole = Whole {
            interrupt,
            interrupted_at: OnceLock::new(),
            start,
            stated_memory: memory,
            resident_at_start: Resident::now(),
            share_used: AtomicU64::new(0),
            next_look: AtomicU64::new(0),
        };
        Self { whole: Arc::new(whole), deadline: time.and_then(|time| start.checked_add(time)), is_search: false }
    }

    /// For a search that may use this share of the time that is left.
    pub fn for_search(&self, share: f64) -> Self {
        let now = Instant::now();
        let deadline = self.deadline.map(|deadline| now + deadline.saturating_duration_since(now).mul_f64(share));
        Self { whole: self.whole.clone(), deadline, is_search: true }
    }

    pub fn at_most(&self, time: Duration) -> Self {
        let end = Instant::now() + time;
        Self { deadline: Some(self.deadline.map_or(end, |deadline| deadline.min(end))), ..self.clone() }
    }

    pub fn time_left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// It costs a reading of the clock.
    pub fn stop(&self) -> Option<Stop> {
        if self.is_search {
            self.beyond(Duration::ZERO, Duration::ZERO, 0.7)
        } else {
            self.beyond(Duration::ZERO, GRACE, 1.0)
        }
    }

    /// Set once work that should have stopped by itself has gone on too far.
    pub fn overrun(&self) -> Option<Stop> {
        self.beyond(GRACE, GRACE + GRACE / 2, 1.08)
    }

    pub fn check(&self) -> Result<()> {
        self.stop().map_or(Ok(()), |stop| Err(Error::new(ErrorKind::Refused, stop.to_string())))
    }

    fn beyond(&self, lateness: Duration, grace: Duration, memory_share: f64) -> Option<Stop> {
        let (whole, now) = (&*self.whole, Instant::now());
        let since_start = now.duration_since(whole.start);
        if since_start.as_micros() as u64 >= whole.next_look.load(Ordering::Relaxed) {
            whole.next_look.store((since_start + MEMORY_EVERY).as_micros() as u64, Ordering::Relaxed);
            let share_used = Resident::now().share_used(whole.resident_at_start, whole.stated_memory);
            whole.share_used.store(share_used.to_bits(), Ordering::Relaxed);
        }
        if whole.interrupt.load(Ordering::Relaxed) && now >= *whole.interrupted_at.get_or_init(|| now) + grace {
            Some(Stop::Interrupted)
        } else if self.deadline.is_some_and(|deadline| now >= deadline + lateness) {
            Some(Stop::Time)
        } else {
            let is_full = f64::from_bits(whole.share_used.load(Ordering::Relaxed)) > memory_share;
            is_full.then_some(Stop::Memory(whole.stated_memory))
        }
    }
}
