//! Cron patterns: minute, hour, day of the month, month, and day of the week.

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};

use super::{Micros, timestamp};

const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"];
/// The 29th of February may take 40 years to fall on a given weekday.
const MOST_DAYS: usize = 41 * 366;

/// The numbers that a field allows, as bits.
#[derive(Clone, Copy)]
struct Field(u64);

pub(crate) struct Cron {
    minutes: Field,
    hours: Field,
    days: Field,
    months: Field,
    weekdays: Field,
    /// Where a pattern limits both kinds of day, cron takes either.
    takes_either_day: bool,
}

impl Field {
    /// The `names` count from `low`.
    fn parse(text: &str, what: &str, (low, high): (u8, u8), names: &[&str]) -> Result<Self, String> {
        let number = |word: &str| {
            let named =
                names.iter().position(|name| name.eq_ignore_ascii_case(word)).map(|position| low + position as u8);
            let number = named.or(word.parse().ok()).filter(|number| (low..=high).contains(number));
            number.ok_or_else(|| format!("`{word}` is no {what}: those go from {low} to {high}"))
        };
        let mut bits = 0;
        for part in text.split(',') {
            let (range, step) = part.split_once('/').map_or((part, None), |(range, step)| (range, Some(step)));
            let (first, last) = match range.split_once('-') {
                _ if range == "*" => (low, high),
                // `sat-sun`
                Some((first, last)) => (
                    number(first)?,
                    Some(number(last)?).filter(|&last| last > 0 || high != 7 || first == "0").unwrap_or(high),
                ),
                None => (number(range)?, if step.is_some() { high } else { number(range)? }),
            };
            let step = step.map_or(Some(1), |step| step.parse().ok().filter(|&step| step > 0));
            let step = step
                .filter(|_| first <= last)
                .ok_or_else(|| format!("`{part}` is no rising range with a step above 0"))?;
            (first..=last).step_by(step).for_each(|number| bits |= 1 << number);
        }
        Ok(Self(bits))
    }

    fn has(self, number: i8) -> bool {
        self.0 >> number & 1 == 1
    }

    fn all(self) -> impl Iterator<Item = i8> {
        (0..60).filter(move |&number| self.has(number))
    }
}

impl Cron {
    pub fn parse(pattern: &str) -> Result<Self, String> {
        let spelt_out = match pattern.trim() {
            "@hourly" => "0 * * * *",
            "@daily" | "@midnight" => "0 0 * * *",
            "@weekly" => "0 0 * * 0",
            "@monthly" => "0 0 1 * *",
            "@yearly" | "@annually" => "0 0 1 1 *",
            other => other,
        };
        let [minutes, hours, days, months, weekdays] = Vec::from_iter(spelt_out.split_whitespace())[..] else {
            return Err("a cron pattern has five fields: minute, hour, day, month and weekday".to_owned());
        };
        let Field(week) = Field::parse(weekdays, "weekday", (0, 7), &WEEKDAYS)?;
        Ok(Self {
            minutes: Field::parse(minutes, "minute", (0, 59), &[])?,
            hours: Field::parse(hours, "hour", (0, 23), &[])?,
            days: Field::parse(days, "day", (1, 31), &[])?,
            months: Field::parse(months, "month", (1, 12), &MONTHS)?,
            weekdays: Field(week | week >> 7),
            takes_either_day: !days.starts_with('*') && !weekdays.starts_with('*'),
        })
    }

    fn fits(&self, date: Date) -> bool {
        let (by_month, by_week) =
            (self.days.has(date.day()), self.weekdays.has(date.weekday().to_sunday_zero_offset()));
        self.months.has(date.month()) && if self.takes_either_day { by_month || by_week } else { by_month && by_week }
    }

    /// The first time after `now` that fits.
    pub fn next(&self, now: Micros, zone: &TimeZone) -> Option<Micros> {
        let local = zone.to_datetime(timestamp(now));
        let days = std::iter::successors(Some(local.date()), |day| day.tomorrow().ok()).take(MOST_DAYS);
        let times = days.filter(|&day| self.fits(day)).flat_map(|day| {
            self.hours.all().flat_map(move |hour| self.minutes.all().map(move |minute| day.at(hour, minute, 0, 0)))
        });
        times.filter(|&time| time > local).map_while(|time| instant(time, zone)).find(|&time| time > now)
    }
}

/// A time that a clock change skips falls at the change, and one that it repeats at its first turn.
fn instant(local: DateTime, zone: &TimeZone) -> Option<Micros> {
    let ambiguous = zone.to_ambiguous_timestamp(local);
    let earlier = ambiguous.earlier().ok()?;
    let is_skipped = matches!(ambiguous.offset(), AmbiguousOffset::Gap { .. });
    Some(if is_skipped { zone.following(earlier).next()?.timestamp() } else { earlier }.as_microsecond())
}

#[cfg(test)]
mod tests {
    use super::{Cron, TimeZone};
    use crate::time::calendar::{parse_time, time_text};

    #[test]
    fn the_next_time_follows_the_calendar_and_the_clock_changes() {
        let berlin = TimeZone::get("Europe/Berlin").unwrap();
        for (pattern, now, next) in [
            ("30 2 * * *", "2026-03-28T01:30:00Z", Some("2026-03-29T01:00:00Z")),
            ("30 2 * * *", "2026-03-29T01:00:00Z", Some("2026-03-30T00:30:00Z")),
            ("30 2 * * *", "2026-10-24T12:00:00Z", Some("2026-10-25T00:30:00Z")),
            ("30 2 * * *", "2026-10-25T01:10:00Z", Some("2026-10-26T01:30:00Z")),
            ("*/20 9-17 * * MON-fri", "2026-01-02T16:40:00Z", Some("2026-01-05T08:00:00Z")),
            ("0 0 13 * sat-sun", "2026-01-11T00:00:00Z", Some("2026-01-12T23:00:00Z")),
            ("0 12 * * 7", "2026-01-01T00:00:00Z", Some("2026-01-04T11:00:00Z")),
            ("0 0 29 feb *", "2026-01-01T00:00:00Z", Some("2028-02-28T23:00:00Z")),
            ("0 0 30 2 *", "2026-01-01T00:00:00Z", None),
        ] {
            let found = Cron::parse(pattern).unwrap().next(parse_time(now).unwrap(), &berlin);
            assert_eq!(found.map(time_text).as_deref(), next, "{pattern} after {now}");
        }
        for pattern in ["", "* * * *", "60 * * * *", "* * 0 * *", "*/0 * * * *", "5-1 * * * *", "* * * * * *"] {
            assert!(Cron::parse(pattern).is_err(), "{pattern}");
        }
    }
}
