//! The time and the memory that a verification may use.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};

/// After a signal, what has been found is still judged for so long.
pub(crate) const GRACE: Duration = Duration::from_millis(500);

/// The process's memory is looked up this often.
const MEMORY_EVERY: Duration = Duration::from_millis(2);

/// Reading a net takes some, however low the limit is.
const LEAST_ROOM: usize = 24 << 20;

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
    /// What the program takes before it has begun, and what it may take on top.
    base: usize,
    room: usize,
    resident: AtomicU64,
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

fn resident() -> usize {
    memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem)
}

impl Budget {
    pub fn new(interrupt: Arc<AtomicBool>, time: Option<Duration>, memory: usize) -> Self {
        let (start, interrupted_at, [resident_now, next_look]) =
            (Instant::now(), OnceLock::new(), [0, 0].map(AtomicU64::new));
        let base = resident();
        let whole = Whole {
            interrupt,
            interrupted_at,
            start,
            stated_memory: memory,
            base,
            room: memory.saturating_sub(base).max(LEAST_ROOM),
            resident: resident_now,
            next_look,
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
            whole.resident.store(resident() as u64, Ordering::Relaxed);
        }
        if whole.interrupt.load(Ordering::Relaxed) && now >= *whole.interrupted_at.get_or_init(|| now) + grace {
            Some(Stop::Interrupted)
        } else if self.deadline.is_some_and(|deadline| now >= deadline + lateness) {
            Some(Stop::Time)
        } else {
            let is_full =
                whole.resident.load(Ordering::Relaxed) as f64 > whole.base as f64 + whole.room as f64 * memory_share;
            is_full.then_some(Stop::Memory(whole.stated_memory))
        }
    }
}
