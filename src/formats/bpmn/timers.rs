//! Reads a timer's duration, date or cycle.

use super::diagram::{Delay, Timer};
use crate::formats::expression::{Expr, parse_wrapped};
use crate::time::cron::Cron;
use crate::time::{self};

const DAY: f64 = 86_400.0;
const LONGEST: f64 = 1000.0 * 365.0 * DAY;

/// `kind` is the name of the element that holds the text.
pub(super) fn read(kind: &str, text: &str) -> Option<Timer> {
    match parse_wrapped(text).filter(|_| text.starts_with(['$', '#', '='])) {
        Some(Expr::Value(value)) => literal(value.as_str()?),
        Some(Expr::Variable(name)) if kind == "timeDuration" => Some(once(Delay::SecondsIn(name))),
        Some(Expr::Variable(name)) if kind == "timeDate" => Some(once(Delay::InstantIn(name))),
        // FEEL writes `duration("PT1H")` and `@"PT1H"`.
        _ if let [start, inside, ")" | ""] = Vec::from_iter(text.split('"'))[..] => {
            let function = start.trim_matches(['=', ' ', '(']);
            literal(inside).filter(|_| ["@", "duration", "date and time", "date"].contains(&function))
        }
        _ => literal(text),
    }
}

fn once(first: Delay) -> Timer {
    Timer { first, again: None, times: None }
}

/// Tools differ in which element they use, and the text alone tells what it is.
fn literal(text: &str) -> Option<Timer> {
    let single = duration(text).map(Delay::Seconds).or_else(|| instant(text));
    single.map(once).or_else(|| cycle(text)).or_else(|| cron(text))
}

/// Whether it counts in months or years, which a delay cannot.
pub(super) fn is_approximate(text: &str) -> bool {
    let period = text.rsplit_once('P').map(|(_, period)| period).filter(|rest| rest.starts_with(char::is_numeric));
    period.and_then(|period| period.split('T').next()).is_some_and(|days| days.contains(['Y', 'M']))
}

fn duration(text: &str) -> Option<f64> {
    let body = text.strip_prefix('P').filter(|body| body.ends_with(['Y', 'M', 'W', 'D', 'H', 'S']))?;
    let (days, hours) = body.split_once('T').unwrap_or((body, ""));
    let sum = |text: &str, units: &[(char, f64)]| {
        let part = |part: &str| {
            let (unit, seconds) = units.iter().find(|(unit, _)| part.ends_with(*unit))?;
            Some(
                part.strip_suffix(*unit)?.replace(',', ".").parse::<f64>().ok().filter(|number| *number >= 0.0)?
                    * seconds,
            )
        };
        text.split_inclusive(char::is_alphabetic).map(part).sum::<Option<f64>>()
    };
    let days = sum(days, &[('Y', 365.0 * DAY), ('M', 30.0 * DAY), ('W', 7.0 * DAY), ('D', DAY)])?;
    Some((days + sum(hours, &[('H', 3600.0), ('M', 60.0), ('S', 1.0)])?).abs()).filter(|&seconds| seconds <= LONGEST)
}

fn instant(text: &str) -> Option<Delay> {
    // Java adds the zone's name in brackets.
    let text = text.split('[').next().filter(|text| text.contains('-'))?;
    time::typed::instant(text).ok().map(|at| Delay::Instant(time::iso(at)))
}

/// `R3/PT10M`, or with a start `R/2030-01-01T08:00:00Z/P1D`.
fn cycle(text: &str) -> Option<Timer> {
    let (times, rest) = text.strip_prefix('R')?.split_once('/')?;
    let times = if times.is_empty() { None } else { Some(times.parse().ok().filter(|&times| times > 0)?) };
    let (start, period) = rest.rsplit_once('/').map_or((None, rest), |(start, period)| (Some(start), period));
    let period = Delay::Seconds(duration(period).filter(|&seconds| seconds >= 0.001)?);
    let first = start.map_or(Some(period.clone()), instant)?;
    Some(if times == Some(1) { once(first) } else { Timer { first, again: Some(period), times } })
}

/// Quartz and Spring put the seconds first. Quartz, known by its `?`, also counts weekdays from 1.
fn cron(text: &str) -> Option<Timer> {
    let fields =
        Vec::from_iter(text.split_whitespace().map(|field| if matches!(field, "?" | "1/1") { "*" } else { field }));
    let pattern = match fields.as_slice() {
        [_] | [_, _, _, _, _] => fields.join(" "),
        ["0", rest @ ..] if rest.len() == 5 || (rest.len() == 6 && rest[5] == "*") => {
            let is_shifted = text.contains('?') && rest[4].contains(|c: char| c.is_ascii_digit());
            Some(rest[..5].join(" ")).filter(|_| !is_shifted)?
        }
        _ => return None,
    };
    let delay = Cron::parse(&pattern).is_ok().then_some(Delay::Cron(pattern))?;
    Some(Timer { first: delay.clone(), again: Some(delay), times: None })
}
