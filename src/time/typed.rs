//! Instants and durations as people type them. An error says why the text is none.

use super::{LATEST, Micros, calendar, from_seconds};

/// Each unit's seconds, and its names. The longer ones may take an `s`.
const UNITS: [(f64, &[&str]); 6] = [
    (0.001, &["ms", "msec", "millisecond"]),
    (1.0, &["s", "sec", "second"]),
    (60.0, &["m", "min", "minute"]),
    (3600.0, &["h", "hr", "hour"]),
    (86_400.0, &["d", "day"]),
    (604_800.0, &["w", "wk", "week"]),
];
const UNEVEN: &str = "months and years differ in length: write days, as in 30d";

/// A reading of a clock: ISO 8601, or seconds since 1970.
pub(crate) fn instant(text: &str) -> Result<Micros, String> {
    let text = text.trim();
    let starts_with_year =
        text.bytes().all(|byte| byte.is_ascii_digit()) && ["19", "20"].contains(&text.get(..2).unwrap_or(""));
    let time = match (text.parse::<f64>(), text.len()) {
        (_, 4 | 6) if starts_with_year => return Err("it lacks the day: write it as in 2026-03-01".to_owned()),
        (_, 8) if starts_with_year => calendar::parse_time(text)?,
        (_, 12 | 14) if starts_with_year => calendar::parse_time(&format!("{}T{}", &text[..8], &text[8..]))?,
        (Ok(seconds), _) if seconds.is_finite() => from_seconds(seconds),
        _ => calendar::parse_time(text)?,
    };
    match time {
        0..=LATEST => Ok(time),
        _ if text.parse::<f64>().is_ok() => {
            Err("as seconds since 1970, it is not in the years 1970 to 9998".to_owned())
        }
        _ => Err("it is not in the years 1970 to 9998".to_owned()),
    }
}

/// The seconds in one of these. `M` might be a month.
fn unit(name: &str) -> Option<f64> {
    let lower = name.to_ascii_lowercase();
    let is_named =
        |known: &&str| *known == lower || (known.len() > 1 && *known != "ms" && lower.strip_suffix('s') == Some(known));
    UNITS.iter().find(|(_, names)| name != "M" && names.iter().any(is_named)).map(|(seconds, _)| *seconds)
}

/// `90`, `1h30m`, `2 days` or `PT5M`, in seconds. A day has 24 hours.
pub(crate) fn duration(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let seconds = match text.parse::<f64>() {
        _ if text.starts_with('-') => return Err("a duration is not negative".to_owned()),
        Ok(seconds) => seconds,
        Err(_) if text.starts_with(['P', 'p']) => iso_duration(text)?,
        Err(_) => with_units(text)?,
    };
    if seconds.is_finite() { Ok(seconds) } else { Err("it is out of range".to_owned()) }
}

fn iso_duration(text: &str) -> Result<f64, String> {
    let span: jiff::Span = text.parse().map_err(|_| "in ISO 8601 a duration reads PT5M or P2DT12H")?;
    let total = span.to_duration(jiff::SpanRelativeTo::days_are_24_hours());
    Ok(total.map_err(|_| UNEVEN)?.as_secs_f64())
}

fn with_units(mut rest: &str) -> Result<f64, String> {
    const SHAPE: &str = "write numbers with units, as in 30s, 1h30m or 2 days";
    let mut total = 0.0;
    loop {
        let (number, tail) = rest.split_at(rest.find(char::is_alphabetic).ok_or(SHAPE)?);
        let (name, tail) = tail.split_at(tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len()));
        let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0).ok_or(SHAPE)?;
        total += number * unit(name).ok_or_else(|| unknown_unit(name))?;
        rest = tail.trim_start_matches(", ").trim_start().trim_start_matches("and ");
        if rest.is_empty() {
            return Ok(total);
        }
    }
}

fn unknown_unit(name: &str) -> String {
    match name.to_lowercase().trim_end_matches('s') {
        _ if name == "M" => "`M` could be minutes or months: write `m` for minutes".to_owned(),
        "mo" | "month" | "y" | "yr" | "year" => UNEVEN.to_owned(),
        _ => format!("`{name}` is no unit: there are ms, s, m, h, d and w"),
    }
}

#[cfg(test)]
mod tests {
    use super::{duration, instant};
    use crate::time::iso_seconds;

    #[test]
    fn an_instant_is_read_rightly_or_refused_by_cause() {
        for (text, expected) in [
            ("20260304", Ok("2026-03-04T00:00:00Z")),
            ("202603041230", Ok("2026-03-04T12:30:00Z")),
            ("1772600767", Ok("2026-03-04T05:06:07Z")),
            ("2026-03-04 05:06:07 UTC", Ok("2026-03-04T05:06:07Z")),
            ("2026-03-04T05:06+02:00", Ok("2026-03-04T03:06:00Z")),
            ("2026-06-01T12:00[Europe/Rome]", Ok("2026-06-01T10:00:00Z")),
            ("2026-10-25T02:30[Europe/Rome]", Err("ambiguous")),
            ("2026-06-01T12:00+05:00[Europe/Rome]", Err("offset")),
            ("2026-06-01T12:00[Europe/Atlantis]", Err("Europe/Atlantis")),
            ("20260230", Err("day")),
            ("2026", Err("lacks the day")),
            ("03/04/2026", Err("year first")),
            ("1772600767000", Err("as seconds")),
            ("1969-12-31", Err("1970 to 9998")),
        ] {
            match (instant(text), expected) {
                (Err(cause), Err(part)) => assert!(cause.contains(part), "{text}: {cause}"),
                (found, _) => assert_eq!(found.map(iso_seconds).as_deref().ok(), expected.ok(), "{text}"),
            }
        }
    }

    #[test]
    fn so_is_a_duration() {
        for (text, seconds) in [
            ("90", 90.0),
            ("1h30m", 5400.0),
            ("2 days", 172_800.0),
            ("1.5 Hours", 5400.0),
            ("1 min and 5 s", 65.0),
            ("PT5M", 300.0),
            ("P1DT0.5S", 86_400.5),
        ] {
            assert_eq!(duration(text), Ok(seconds), "{text}");
        }
        for (text, part) in [
            ("P1M", "differ"),
            ("2 months", "differ"),
            ("5M", "minutes or"),
            ("1h30", "units"),
            ("-5s", "negative"),
            ("3 mss", "no unit"),
            ("inf", "range"),
            ("", "units"),
        ] {
            assert!(duration(text).is_err_and(|cause| cause.contains(part)), "{text}");
        }
    }
}
