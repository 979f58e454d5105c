//! Times and dates as values: the years 0 to 9999, written as ISO 8601.

use std::ops::RangeInclusive;

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime};
use jiff::fmt::temporal::{DateTimeParser, Pieces};
use jiff::tz::{Disambiguation, TimeZone};

use super::{Micros, SECOND};

/// Applications keep both ends as "never" and "for ever", so this is wider than what a clock can show.
pub(crate) const TIMES: RangeInclusive<Micros> = -62_167_219_200 * SECOND..=253_402_300_800 * SECOND - 1;

/// Days since 1970.
pub(crate) type Days = i64;

const DAY: Micros = 86_400 * SECOND;
const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

fn from_civil(civil: DateTime) -> Micros {
    civil.duration_since(EPOCH).as_nanos().div_euclid(1000) as Micros
}

/// It is in UTC unless it has an offset or a zone. An error says why not.
pub(crate) fn parse_time(text: &str) -> Result<Micros, String> {
    let text = text.trim();
    let text = text.strip_suffix(" UTC").unwrap_or(text);
    let pieces = Pieces::parse(text).map_err(|error| misspelt(text, &error))?;
    let time = if pieces.time_zone_annotation().is_some() {
        // A clock change skips some local times, and repeats others.
        let strict = DateTimeParser::new().disambiguation(Disambiguation::Reject);
        strict.parse_zoned_datetime(text).map_err(|error| error.to_string())?.timestamp().as_microsecond()
    } else {
        let offset = pieces.to_numeric_offset().map_or(0, |offset| offset.seconds());
        from_civil(Date::to_datetime(pieces.date(), pieces.time().unwrap_or_default())) - i64::from(offset) * SECOND
    };
    if TIMES.contains(&time) { Ok(time) } else { Err("it is not in the years 0 to 9999".to_owned()) }
}

/// jiff's own message helps only where the shape was right.
fn misspelt(text: &str, error: &jiff::Error) -> String {
    let digits: String = text.chars().take(10).map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
    if digits == "0000-00-00" || digits.starts_with("00000000") {
        error.to_string()
    } else {
        "write the year first, and two digits each for the month and the day, as in 2026-03-04 or 2026-03-04T09:30:00Z"
            .to_owned()
    }
}

/// In UTC.
pub(crate) fn civil(time: Micros) -> DateTime {
    EPOCH.saturating_add(SignedDuration::from_micros(time))
}

/// With six digits of a second, or none if they are all zero.
pub(crate) fn time_text(time: Micros) -> String {
    format!("{:.*}Z", if time % SECOND == 0 { 0 } else { 6 }, civil(time))
}

/// The day on which a time falls in UTC.
pub(crate) fn day_of(time: Micros) -> Days {
    time.div_euclid(DAY)
}

/// The same in a zone.
pub(crate) fn day_in(time: Micros, zone: &TimeZone) -> Days {
    let offset = zone.to_offset(super::timestamp(time));
    day_of(time + i64::from(offset.seconds()) * SECOND)
}

pub(crate) fn date(day: Days) -> Date {
    civil(day.saturating_mul(DAY)).date()
}

/// A time of day is refused, not cut off.
pub(crate) fn parse_date(text: &str) -> Result<Days, String> {
    let time = parse_time(text)?;
    if text.trim().len() <= "2026-03-04".len() { Ok(day_of(time)) } else { Err("a date has no time of day".to_owned()) }
}
