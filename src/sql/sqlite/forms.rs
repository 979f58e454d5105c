//! Cells to their [working form](crate::model::Form), and back.
//!
//! These expressions also stand in indexes and triggers, where the application's SQLite computes them. So they fail on no
//! value, and give the same in every version: no number is printed, and no fraction of a second goes to a date function.
//! A cell that is not of its type is read as something that is no value in the working form.

use crate::model::{Column, Form, LetterCase, TimeStyle};
use crate::sql::quote;
use crate::time::calendar::TIMES;
use crate::time::{Micros, SECOND};
use crate::value::decimal::{REAL_DIGITS, one};
use crate::value::{Base, UuidSpelling};

/// The cell, compared byte by byte.
fn exactly(column: &Column, cell: &str) -> String {
    if column.collation.is_some() { format!("{cell} COLLATE BINARY") } else { cell.to_owned() }
}

pub(super) fn read(column: &Column, cell: &str) -> String {
    let (exact, scale) = (exactly(column, cell), column.ty.base.scale());
    match &column.form {
        Form::Working if column.keeps_numbers() => exactly(column, &number_as_text(cell)),
        // The column of a view may turn the other side of a comparison into a number. A `+` takes that away.
        Form::Working if column.has_unknown_affinity() && !column.ty.base.is_number() => format!("+{exact}"),
        Form::Working => exact,
        // What SQL computes, such as a sum, may be of either class.
        Form::DecimalNumber | Form::DecimalText if column.has_unknown_affinity() => {
            format!(
                "CASE typeof({cell}) WHEN 'text' THEN {} ELSE {} END",
                decimal_text(cell, scale),
                decimal_number(cell, &exact, scale)
            )
        }
        Form::DecimalNumber => decimal_number(cell, &exact, scale),
        Form::DecimalText => decimal_text(cell, scale),
        Form::TimeText(_) => format!("CASE {} ELSE {cell} || '' END", time_text(cell)),
        Form::Ticks(tick) => {
            let in_range = format!("+{exact} BETWEEN {} AND {}", TIMES.start() / tick, TIMES.end() / tick);
            format!(
                "CASE WHEN typeof({cell}) = 'integer' AND {in_range} THEN {cell} * {tick} \
                 WHEN {in_range} THEN CAST(round({cell} * {tick}) AS INTEGER) {} ELSE {cell} || '' END",
                time_text(cell)
            )
        }
        Form::UuidText(_) => format!("lower({cell})"),
        Form::Words(words) => {
            format!("CASE {exact} WHEN {} THEN 1 WHEN {} THEN 0 ELSE {cell} || '' END", words[0], words[1])
        }
    }
}

/// A date column's cell. Versions differ in how many digits of a real they print unasked.
fn number_as_text(cell: &str) -> String {
    let needs_all_digits = format!("typeof({cell}) = 'real' AND printf('%!.15g', {cell}) + 0 != {cell} + 0");
    format!("CASE WHEN {needs_all_digits} THEN printf('%!.17g', {cell}) ELSE CAST({cell} AS TEXT) END")
}

/// Rounds half away from zero. The first rounding takes off the error of binary floating point, as in 1.005.
pub(super) fn real_to_units(real: &str, scale: u8) -> String {
    format!("CAST(round(round({real} * {} * 1e6) / 1e6) AS INTEGER)", one(scale))
}

fn decimal_number(cell: &str, exact: &str, scale: u8) -> String {
    let most = 10i64.pow(REAL_DIGITS - u32::from(scale));
    format!(
        "CASE WHEN typeof({cell}) = 'integer' THEN {cell} * {} WHEN +{exact} BETWEEN -{most} AND {most} THEN {} ELSE {cell} END",
        one(scale),
        real_to_units(cell, scale)
    )
}

/// `-12.5` becomes the digits `-1250`. A `CAST` stops at the largest int, so that one stands for too many digits.
fn decimal_text(cell: &str, scale: u8) -> String {
    let (zeros, any) = ("0".repeat(scale.into()), "?".repeat(scale.into()));
    let units = format!(
        "CAST(substr(replace({cell}, '.', '') || '{zeros}', 1, instr({cell} || '.', '.') - 1 + {scale}) AS INTEGER)"
    );
    format!(
        "CASE WHEN typeof({cell}) = 'text' AND {cell} GLOB '[-.0-9]*' AND {cell} GLOB '*[0-9]' AND {cell} NOT GLOB '?*[^.0-9]*' \
         AND {cell} NOT GLOB '*.*.*' AND {cell} NOT GLOB '*.{any}*[1-9]*' AND {units} BETWEEN -{most} AND {most} \
         THEN {units} ELSE {cell} || '' END",
        most = i64::MAX - 1
    )
}

/// Whether the text is a day of the calendar. In an index `date('now')` is an error, so the digit is tested first.
fn is_date(cell: &str, text: &str) -> String {
    format!("typeof({cell}) = 'text' AND {cell} GLOB '[0-9]*' AND date({text}, '+0 days') IS {text}")
}

/// A `WHEN` for text such as `2026-03-04T05:06:07.5+02:00`. The fraction starts at the 20th character.
fn time_text(cell: &str) -> String {
    let whole_seconds = format!("unixepoch(substr({cell}, 1, 19) || ltrim(substr({cell}, 20), '.0123456789'))");
    let fraction = format!("CAST(round(('0' || substr({cell}, 20, 7)) * 1e6) AS INTEGER)");
    format!(
        "WHEN {} AND {cell} NOT GLOB '{}[0-9]*' THEN coalesce({whole_seconds} * {SECOND} + {fraction}, {cell})",
        is_date(cell, &format!("substr({cell}, 1, 10)")),
        "?".repeat(19)
    )
}

/// A time's whole seconds, rounded down. SQL's division rounds towards zero, so it counts from the year 0.
pub(super) fn seconds_of(time: &str) -> String {
    format!("({time} + {}) / {SECOND} - {}", -TIMES.start(), -TIMES.start() / SECOND)
}

pub(super) fn write(column: &Column, value: &str) -> String {
    let of_integer = |cell: String| format!("CASE typeof({value}) WHEN 'integer' THEN {cell} ELSE {value} END");
    let divided = |by: Micros| of_integer(format!("iif({value} % {by} = 0, {value} / {by}, {value} / {by}.0)"));
    let (scale, one) = (column.ty.base.scale(), one(column.ty.base.scale()));
    match &column.form {
        Form::Working => value.to_owned(),
        Form::DecimalNumber => divided(one),
        Form::Ticks(tick) => divided(*tick),
        Form::DecimalText if scale == 0 => format!("({value} || '')"),
        Form::DecimalText => of_integer(format!(
            "printf('%s%d.%0{scale}d', iif({value} < 0, '-', ''), abs({value} / {one}), abs({value} % {one}))"
        )),
        Form::TimeText(style) => {
            let fraction = format!("printf('.%06d', ({value} + {}) % {SECOND})", -TIMES.start());
            let up_to_seconds = |pattern: &str| format!("strftime('{pattern}', {}, 'unixepoch')", seconds_of(value));
            of_integer(match style {
                TimeStyle::Sql => {
                    format!("{} || replace({fraction}, '.000000', '')", up_to_seconds("%Y-%m-%d %H:%M:%S"))
                }
                TimeStyle::Sql6 => format!("{} || {fraction}", up_to_seconds("%Y-%m-%d %H:%M:%S")),
                TimeStyle::Iso => format!("{} || {fraction} || 'Z'", up_to_seconds("%Y-%m-%dT%H:%M:%S")),
            })
        }
        Form::UuidText(case) => {
            let usual = if *case == LetterCase::Upper { format!("upper({value})") } else { value.to_owned() };
            let Some(parent) = &column.spelt_like else { return usual };
            let (table, key) = (quote(&parent.table), quote(&parent.column));
            format!("coalesce((SELECT {key} FROM {table} WHERE {key} IN ({value}, upper({value}))), {usual})")
        }
        Form::Words(words) => {
            format!("CASE {value} WHEN 1 THEN {} WHEN 0 THEN {} ELSE {value} END", words[0], words[1])
        }
    }
}

/// The condition that a cell is not of its column's type. `None` if any value is.
pub(super) fn misfit(column: &Column, cell: &str) -> Option<String> {
    let exact = exactly(column, cell);
    let fits = match (&column.form, column.ty.base) {
        (Form::Working, Base::Int | Base::Decimal(_) | Base::Time) => format!("typeof({cell}) = 'integer'"),
        (Form::Working, Base::Real) => {
            format!("typeof({cell}) IN ('integer', 'real') AND {exact} = {cell} + 0.0 AND abs({cell} + 0.0) < 9e999")
        }
        (Form::Working, Base::Bool) => format!("typeof({cell}) = 'integer' AND {exact} IN (0, 1)"),
        (_, Base::String) if !column.keeps_numbers() => format!("typeof({cell}) = 'text'"),
        (_, Base::String | Base::Raw) => return None,
        (_, Base::Date) => is_date(cell, &exact),
        (_, Base::Uuid(UuidSpelling::Blob)) => format!("typeof({cell}) = 'blob' AND length({cell}) = 16"),
        (_, Base::Uuid(spelling)) => {
            let groups = [8, 4, 4, 4, 12].map(|digits| "?".repeat(digits));
            format!(
                "typeof({cell}) = 'text' AND {cell} GLOB '{}' AND length(replace({cell}, '-', '')) = 32 \
                 AND ({cell} NOT GLOB '*[^-0-9a-f]*' OR {cell} NOT GLOB '*[^-0-9A-F]*')",
                groups.join(if spelling == UuidSpelling::Hyphens { "-" } else { "" })
            )
        }
        _ => format!("typeof({}) = 'integer'", read(column, cell)),
    };
    // Not `IS NOT NULL`: a query folds that away on a `NOT NULL` column, and then no longer matches the index of the misfits.
    Some(format!("CASE WHEN {fits} THEN 0 ELSE typeof({cell}) <> 'null' END"))
}

/// The type of a `STRICT` table's column that keeps the values as this one does.
pub(super) fn storage_class(column: &Column) -> &'static str {
    match (&column.form, column.ty.base) {
        (Form::Ticks(_) | Form::Words(_), _) => "ANY",
        (Form::DecimalNumber, _) | (_, Base::Real) => "REAL",
        (Form::Working, Base::Int | Base::Bool | Base::Decimal(_) | Base::Time) => "INTEGER",
        (_, Base::Uuid(UuidSpelling::Blob)) => "BLOB",
        _ => "TEXT",
    }
}
