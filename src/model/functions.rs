//! The functions of terms, and their values. Each dialect writes the same in SQL, step for step.

use jiff::tz::TimeZone;

use super::Form;
use crate::time::cron::Cron;
use crate::time::{Micros, calendar};
use crate::value::decimal::{MOST_SCALE, one};
use crate::value::{Base, Val};

/// From here on a real has no fraction.
pub(crate) const WHOLE_REALS: f64 = 4_503_599_627_370_496.0;
/// A real becomes an int or a decimal only below this many steps.
pub(crate) const MOST_STEPS: f64 = 9e18;
/// SQL divides by a decimal digit by digit, so ten times it must be an int.
pub(crate) const LARGEST_DIVISOR: i64 = i64::MAX / 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Function {
    Min,
    Max,
    Abs,
    /// Takes the number of digits too.
    Round,
    Pow,
    Coalesce,
    Length,
    Lower,
    Upper,
    Contains,
    /// These three take a date.
    Year,
    Month,
    Day,
    /// Of a time, and perhaps a zone.
    Date,
    /// Of the present time, a cron pattern and a zone.
    Next,
    /// A number of this base as one of another. To an int it is cut off, and to a decimal rounded.
    Cast(Base),
    /// A decimal times a number, rounded to its scale.
    Times(Factor),
    /// A decimal divided by a number, likewise.
    Over(Factor),
    /// The start of the tick in which a time lies. This and the next two stand in no formula.
    Floor(Micros),
    /// An old place's value, read as one of a new type.
    Reread,
    /// The cell that keeps the value, for the user's SQL.
    Stored(Form),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Factor {
    /// A decimal of this scale, or with 0 an int.
    Exact(u8),
    Real,
}

impl Function {
    /// Those that a net calls by name, each with its parameters.
    pub const NAMED: [(Self, &str, &str); 15] = [
        (Self::Min, "min", "a, b"),
        (Self::Max, "max", "a, b"),
        (Self::Abs, "abs", "x"),
        (Self::Round, "round", "x, digits"),
        (Self::Pow, "pow", "x, exponent"),
        (Self::Coalesce, "coalesce", "a, b"),
        (Self::Length, "length", "text"),
        (Self::Lower, "lower", "text"),
        (Self::Upper, "upper", "text"),
        (Self::Contains, "contains", "text, part"),
        (Self::Year, "year", "time"),
        (Self::Month, "month", "time"),
        (Self::Day, "day", "time"),
        (Self::Date, "date", "time"),
        (Self::Next, "next", "'30 2 * * *', 'Europe/Berlin'"),
    ];

    /// The result is of `base`. `None` where it is undefined.
    pub fn apply(&self, base: Base, args: &[Val]) -> Option<Val> {
        let date = |day: &i64| calendar::date(*day);
        match (self, args) {
            (Self::Coalesce, _) => Some(args.iter().find(|arg| !arg.is_null()).cloned().unwrap_or_default()),
            _ if args.iter().any(Val::is_null) => Some(Val::Null),
            (Self::Min, _) => args.iter().min().cloned(),
            (Self::Max, _) => args.iter().max().cloned(),
            (Self::Abs, [Val::Real(number)]) => Some(Val::real(number.abs())),
            (Self::Abs, [number]) => Val::from_steps(number.steps()?.checked_abs()?, base),
            (Self::Round, [number, Val::Int(digits)]) => round_to(number, *digits, base),
            (Self::Pow, [Val::Int(x), Val::Int(exponent)]) => int_power(*x, *exponent).map(Val::Int),
            (Self::Pow, [x, exponent]) => finite(x.as_f64()?.powf(exponent.as_f64()?)),
            // To SQLite a NUL ends the text.
            (Self::Length, [text]) => Some(Val::Int(text.as_str()?.chars().take_while(|&c| c != '\0').count() as i64)),
            (Self::Lower, [text]) => Some(Val::text(&text.as_str()?.to_ascii_lowercase())),
            (Self::Upper, [text]) => Some(Val::text(&text.as_str()?.to_ascii_uppercase())),
            (Self::Contains, [text, part]) => Some(Val::bool(text.as_str()?.contains(part.as_str()?))),
            (Self::Year, [Val::Date(day)]) => Some(Val::Int(date(day).year().into())),
            (Self::Month, [Val::Date(day)]) => Some(Val::Int(date(day).month().into())),
            (Self::Day, [Val::Date(day)]) => Some(Val::Int(date(day).day().into())),
            (Self::Date, [Val::Time(time)]) => Some(Val::Date(calendar::day_of(*time))),
            (Self::Date, [Val::Time(time), zone]) => {
                Val::from_steps(calendar::day_in(*time, &TimeZone::get(zone.as_str()?).ok()?), base)
            }
            (Self::Next, [Val::Time(now), pattern, zone]) => next(*now, pattern, zone).ok().map(Val::Time),
            (Self::Cast(from), [number]) => cast(number, *from, base),
            (Self::Times(Factor::Real), [a, b]) => {
                Val::from_steps(real_to_units(a.steps()? as f64 * b.as_f64()?, 0)?, base)
            }
            (Self::Over(Factor::Real), [a, b]) => {
                Val::from_steps(real_to_units(a.steps()? as f64 / b.as_f64()?, 0)?, base)
            }
            (Self::Times(Factor::Exact(scale)), [a, b]) => ratio(a.steps()?, b.steps()?, one(*scale), base),
            (Self::Over(Factor::Exact(scale)), [a, b]) => {
                let divisor =
                    b.steps().filter(|units| *scale == 0 || units.unsigned_abs() <= LARGEST_DIVISOR as u64)?;
                ratio(a.steps()?, one(*scale), divisor, base)
            }
            (Self::Floor(tick), [Val::Time(time)]) => Some(Val::Time(time - time.rem_euclid(*tick))),
            (Self::Reread, [value]) => value.to_base(base).ok(),
            (Self::Stored(form), [value]) => form.loses(value).is_none().then(|| form.cell(value)),
            _ => None,
        }
    }

    /// Why [`Self::apply`] gave nothing.
    pub fn fault(&self, base: Base, args: &[Val]) -> String {
        let is_zero = |value: &Val| value.steps() == Some(0) || value.as_f64() == Some(0.0);
        match (self, args) {
            (Self::Over(_), [a, b]) => {
                format!("{} in {a} / {b}", if is_zero(b) { "division by zero" } else { "overflow" })
            }
            (Self::Times(_), [a, b]) => format!("overflow in {a} * {b}"),
            (Self::Date, [_, zone]) if let Some(Err(error)) = zone.as_str().map(TimeZone::get) => error.to_string(),
            (Self::Next, [Val::Time(now), pattern, zone]) if let Err(cause) = next(*now, pattern, zone) => cause,
            (Self::Stored(form), [value]) => format!("{value} {}", form.loses(value).unwrap_or_default()),
            (Self::Reread, [value]) if let Err(cause) = value.to_base(base) => {
                format!("{value} is not of type {}{cause}", base.name())
            }
            (Self::Cast(_), [number]) => format!("overflow: {number} is too large for the type {}", base.name()),
            _ => {
                let name = Self::NAMED.iter().find(|named| named.0 == *self).map_or("", |named| named.1);
                format!("{name}({}) is undefined, or overflows", crate::value::list(args))
            }
        }
    }
}

fn next(now: Micros, pattern: &Val, zone: &Val) -> Result<Micros, String> {
    let zone = TimeZone::get(&zone.plain()).map_err(|error| error.to_string())?;
    Cron::parse(&pattern.plain())?.next(now, &zone).ok_or_else(|| format!("no time fits {pattern}"))
}

fn finite(number: f64) -> Option<Val> {
    number.is_finite().then(|| Val::real(number))
}

/// SQLite's `round`, which differs from Rust's just below a half.
fn round(number: f64) -> f64 {
    if number.abs() > WHOLE_REALS { number } else { (number + 0.5f64.copysign(number)).trunc() }
}

/// The first rounding takes off the error of binary floating point, as in 1.005.
fn real_to_units(number: f64, scale: u8) -> Option<i64> {
    let units = number * one(scale) as f64;
    (units.abs() <= MOST_STEPS).then(|| round(round(units * 1e6) / 1e6) as i64)
}

/// `a * b / c`, rounded half away from zero.
fn ratio(a: i64, b: i64, c: i64, base: Base) -> Option<Val> {
    let (product, divisor) = (i128::from(a) * i128::from(b), i128::from(c));
    let rounded = product.checked_div(divisor)? + 2 * (product % divisor) / divisor;
    Val::from_steps(rounded.try_into().ok()?, base)
}

fn cast(number: &Val, from: Base, to: Base) -> Option<Val> {
    match (number, to) {
        (Val::Real(real), Base::Int) => (real.abs() <= MOST_STEPS).then_some(Val::Int(*real as i64)),
        (Val::Real(real), _) => Val::from_steps(real_to_units(*real, to.scale())?, to),
        (_, Base::Real) => Some(Val::real(number.steps()? as f64 / one(from.scale()) as f64)),
        (_, Base::Int) => Some(Val::Int(number.steps()? / one(from.scale()))),
        _ => ratio(number.steps()?, one(to.scale()), one(from.scale()), to),
    }
}

/// Fewer than no digits round to tens, hundreds and so on.
fn round_to(number: &Val, digits: i64, base: Base) -> Option<Val> {
    let power = |exponent: i64| (exponent <= MOST_SCALE.into()).then(|| one(exponent.max(0) as u8));
    if let Val::Real(real) = *number {
        let (up, down) = (power(digits)? as f64, power(digits.checked_neg()?)? as f64);
        let shifted = real * up / down;
        return finite(if shifted.abs() < WHOLE_REALS { round(shifted) * down / up } else { real });
    }
    let step = power(i64::from(base.scale()).checked_sub(digits)?)?;
    Val::from_steps(ratio(number.steps()?, 1, step, Base::Int)?.steps()?.checked_mul(step)?, base)
}

fn int_power(x: i64, exponent: i64) -> Option<i64> {
    match u32::try_from(exponent) {
        Ok(exponent) => x.checked_pow(exponent),
        // Only 0, 1 and -1 have powers so high.
        Err(_) => x.checked_pow(64 + u32::from(exponent % 2 == 1)).filter(|_| exponent > 0),
    }
}
