//! The [functions](crate::model::Function) of terms, in plain SQL with the same results.
//!
//! Every argument and every result is an expression that needs no parentheses around it.

use super::forms::{real_to_units, seconds_of};
use crate::model::functions::{LARGEST_DIVISOR, MOST_STEPS, WHOLE_REALS};
use crate::model::{Factor, Fold, Function};
use crate::time::calendar::TIMES;
use crate::value::decimal::{MOST_SCALE, one};
use crate::value::{Base, join, list};

/// SQLite goes on in floating point after an overflow, so one test at the end finds any.
pub(super) fn defined(base: Base, arithmetic: &str) -> String {
    match base {
        Base::Int | Base::Decimal(_) => format!("CASE typeof({arithmetic}) WHEN 'integer' THEN {arithmetic} END"),
        Base::Time => {
            format!("CASE WHEN {arithmetic} BETWEEN {} AND {} THEN {arithmetic} END", TIMES.start(), TIMES.end())
        }
        Base::Real => format!("nullif(nullif({arithmetic}, 9e999), -9e999)"),
        _ => format!("({arithmetic})"),
    }
}

/// A `NUMERIC` column keeps 2.0 as 2, and would divide it as an int.
pub(super) fn real(number: &str) -> String {
    format!("CAST({number} AS REAL)")
}

pub(super) fn call(function: &Function, base: Base, args: &[String]) -> String {
    let same_name = |name: &str| format!("{name}({})", list(args));
    let part_of_date = |start: u8, length: u8| format!("CAST(substr({}, {start}, {length}) AS INTEGER)", args[0]);
    match (function, args) {
        (Function::Min, _) => same_name("min"),
        (Function::Max, _) => same_name("max"),
        (Function::Coalesce, _) => same_name("coalesce"),
        (Function::Length, _) => same_name("length"),
        (Function::Lower, _) => same_name("lower"),
        (Function::Upper, _) => same_name("upper"),
        (Function::Contains, _) => format!("({} > 0)", same_name("instr")),
        // `abs` fails on the least int.
        (Function::Abs, [x]) => defined(base, &format!("max({x}, 0 - {x})")),
        (Function::Round, [x, digits]) if base == Base::Real => round_real(&real(x), digits),
        (Function::Round, [x, digits]) => {
            let step = power_of_ten(&format!("{} - {digits}", base.scale()));
            defined(base, &format!("({}) * {step}", rounded_quotient(x, &step)))
        }
        (Function::Pow, _) if base == Base::Real => defined(base, &same_name("pow")),
        // `pow` is exact up to the root of the largest int.
        (Function::Pow, [x, exponent]) => {
            let half = format!("CAST(pow({x}, {exponent} / 2) AS INTEGER)");
            defined(base, &format!("iif({exponent} < 0, NULL, {half} * {half} * iif({exponent} % 2, {x}, 1))"))
        }
        (Function::Year, _) => part_of_date(1, 4),
        (Function::Month, _) => part_of_date(6, 2),
        (Function::Day, _) => part_of_date(9, 2),
        (Function::Date, [time]) => format!("date({}, 'unixepoch')", seconds_of(time)),
        (Function::Cast(from), [x]) => cast(x, *from, base),
        (Function::Times(Factor::Real), [a, b]) => units_of(&format!("({a} * {})", real(b)), 0),
        (Function::Over(Factor::Real), [a, b]) => units_of(&format!("({a} / {})", real(b)), 0),
        (Function::Times(Factor::Exact(scale)), [a, b]) => defined(base, &product(a, b, *scale)),
        (Function::Over(Factor::Exact(0)), [a, b]) => defined(base, &rounded_quotient(a, b)),
        (Function::Over(Factor::Exact(scale)), [a, b]) => {
            let quotient = long_division(a, b, *scale);
            format!(
                "CASE WHEN {b} BETWEEN -{LARGEST_DIVISOR} AND {LARGEST_DIVISOR} AND typeof({quotient}) = 'integer' \
                 THEN {quotient} END"
            )
        }
        // The checker lets no other into a formula.
        _ => "NULL".to_owned(),
    }
}

/// `n / d`, half away from zero: the remainder adds 1 if it is at least half of `d`. `n` may be a chain of `*` and `%`.
fn rounded_quotient(n: &str, d: &str) -> String {
    format!("{n} / {d} + {n} % {d} / ({d} - {d} / 2)")
}

/// `a * b / 10^scale`. Both are split at that digit, so no part overflows unless the result does.
fn product(a: &str, b: &str, scale: u8) -> String {
    let one = one(scale);
    if scale == 0 {
        return format!("{a} * {b}");
    }
    let low_parts = rounded_quotient(&format!("{a} % {one} * ({b} % {one})"), &one.to_string());
    format!("{a} / {one} * {b} + {a} % {one} * ({b} / {one}) + {low_parts}")
}

/// `a * 10^scale / b`, a digit at a time, for the same reason.
fn long_division(a: &str, b: &str, scale: u8) -> String {
    let dividend = |digit: u8| format!("{a}{}", format!(" % {b} * 10").repeat(digit.into()));
    let digits = (0..scale).map(|digit| format!("{} / {b} * {}", dividend(digit), one(scale - digit)));
    format!("{} + {}", join(digits, " + "), rounded_quotient(&dividend(scale), b))
}

fn units_of(real: &str, scale: u8) -> String {
    let in_range = format!("{real} * {} BETWEEN -{MOST_STEPS:e} AND {MOST_STEPS:e}", one(scale));
    format!("CASE WHEN {in_range} THEN {} END", real_to_units(real, scale))
}

fn cast(x: &str, from: Base, to: Base) -> String {
    match (from, to) {
        (Base::Real, Base::Int) => {
            format!("CASE WHEN {x} BETWEEN -{MOST_STEPS:e} AND {MOST_STEPS:e} THEN CAST({x} AS INTEGER) END")
        }
        (Base::Real, _) => units_of(&real(x), to.scale()),
        (_, Base::Real) => format!("({} / {})", real(x), one(from.scale())),
        (_, Base::Int) => format!("({x} / {})", one(from.scale())),
        _ if from.scale() <= to.scale() => defined(to, &format!("{x} * {}", one(to.scale() - from.scale()))),
        _ => format!("({})", rounded_quotient(x, &one(from.scale() - to.scale()).to_string())),
    }
}

/// 1 for an exponent below 0, and `null` for one that is too high.
fn power_of_ten(exponent: &str) -> String {
    format!("iif({exponent} <= {MOST_SCALE}, substr('{}', 1, max({exponent}, 0) + 1) + 0, NULL)", one(MOST_SCALE))
}

fn round_real(x: &str, digits: &str) -> String {
    let (up, down) = (power_of_ten(digits), power_of_ten(&format!("0 - {digits}")));
    let shifted = format!("{x} * {up} / {down}");
    format!(
        "CASE abs({shifted}) < {} WHEN 1 THEN round({shifted}) * {down} / {up} WHEN 0 THEN {x} END",
        WHOLE_REALS as i64
    )
}

/// Of the column `v`.
pub(super) fn aggregate(fold: Fold, base: Base) -> String {
    // SQLite's own `sum` raises an error at an overflow on the way, so the two halves of each value are added up apart.
    let (high, low) = ("(sum(v >> 32) + (sum(v & 4294967295) >> 32))", "(sum(v & 4294967295) & 4294967295)");
    let total = format!("{high} * 4294967296 + {low}");
    match (fold, base) {
        (Fold::Count | Fold::Min | Fold::Max, _) => format!("{}(v)", fold.name()),
        (Fold::Sum, Base::Real) => defined(base, "total(v)"),
        (Fold::Avg, Base::Real) => defined(base, "avg(v)"),
        (Fold::Sum, _) => format!("CASE typeof({total}) WHEN 'integer' THEN {total} WHEN 'null' THEN 0 END"),
        (Fold::Avg, Base::Int) => format!("({high} * 4294967296.0 + {low}) / count(v)"),
        (Fold::Avg, _) => format!(
            "CASE typeof({total}) WHEN 'integer' THEN ({total}) / count(v) + ({total}) % count(v) * 2 / count(v) END"
        ),
    }
}
