//! Instants and durations, in whole microseconds so that a journal replays exactly.

pub(crate) mod calendar;
pub(crate) mod cron;
pub(crate) mod typed;

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use jiff::Timestamp;

/// Microseconds since 1970, or a duration in microseconds.
pub(crate) type Micros = i64;

pub(crate) const SECOND: Micros = 1_000_000;
/// The start of the year 9999: ISO 8601 has no later year.
pub(crate) const LATEST: Micros = 253_370_764_800 * SECOND;

/// 2026-01-01: where a virtual clock starts, so that a seed repeats a run exactly.
pub(crate) const VIRTUAL_START: Micros = 1_767_225_600 * SECOND;

/// Where a live engine reads the time. Tests and `replay` bring their own.
pub(crate) type Clock = Arc<dyn Fn() -> Micros + Send + Sync>;

pub(crate) fn wall_clock() -> Clock {
    Arc::new(|| SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as Micros))
}

pub(crate) fn from_seconds(seconds: f64) -> Micros {
    (seconds * SECOND as f64).round() as Micros
}

pub(crate) fn to_seconds(micros: Micros) -> f64 {
    micros as f64 / SECOND as f64
}

fn timestamp(at: Micros) -> Timestamp {
    Timestamp::from_microsecond(at.clamp(-LATEST, LATEST)).unwrap_or_default()
}

/// Fixed width, so that text order is time order.
pub(crate) fn iso(at: Micros) -> String {
    format!("{:.6}", timestamp(at))
}

pub(crate) fn iso_seconds(at: Micros) -> String {
    format!("{:.0}", timestamp(at))
}

/// Formats like [`iso`], and does the calendar's arithmetic once a second.
#[derive(Default)]
pub(crate) struct Stamper {
    second: Option<Micros>,
    text: Vec<u8>,
}

impl Stamper {
    pub fn stamp(&mut self, at: Micros) -> &[u8] {
        if self.second.replace(at.div_euclid(SECOND)) != self.second {
            self.text = iso(at).into_bytes();
        }
        let mut fraction = at.rem_euclid(SECOND);
        for digit in self.text.iter_mut().rev().skip(1).take(6) {
            *digit = b'0' + (fraction % 10) as u8;
            fraction /= 10;
        }
        &self.text
    }
}

/// A duration for a person to read.
pub(crate) fn human(seconds: f64) -> String {
    let (size, unit) = match seconds {
        172_800.0.. => (86_400.0, "d"),
        7200.0.. => (3600.0, "h"),
        120.0.. => (60.0, "m"),
        _ => (1.0, "s"),
    };
    format!("{}{unit}", (seconds / size * 100.0).round() / 100.0)
}
