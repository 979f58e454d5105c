//! A column's cells as values of its type, and back.
//!
//! What reads a cell also stands in indexes and triggers, so it fails on no value.

use super::values::{literal, of_units, stand_in, type_name};
use crate::model::{Class, Column, Form, LetterCase};
use crate::sql::{Operand, quote};
use crate::time::SECOND;
use crate::time::calendar::TIMES;
use crate::value::{Base, UuidSpelling, list};

/// The spellings in which an index on a text column finds a UUID.
fn uuid_spellings(uuid: &str) -> String {
    list(
        [format!("{uuid}::text"), format!("replace({uuid}::text, '-', '')")]
            .map(|text| format!("{text}, upper({text})")),
    )
}

fn uuid_pattern() -> String {
    let each =
        ["[0-9a-f]", "[0-9A-F]"].map(|digit| format!("{digit}{{32}}|{digit}{{8}}(-{digit}{{4}}){{3}}-{digit}{{12}}"));
    format!("'^({})$'", each.join("|"))
}

pub(crate) fn read(column: &Column, cell: &str) -> String {
    let (Some(class), base) = (column.class(), column.ty.base) else { return cell.to_owned() };
    match (class, base, &column.form) {
        (Class::Computed, Base::Decimal(scale), _) => format!("round({cell}::numeric, {scale})"),
        (Class::Computed | Class::LooseText, Base::String, _) => format!("({cell}::text COLLATE \"default\")"),
        (Class::Computed, ..) | (Class::Enum | Class::Other, _, Form::Working) => {
            format!("({cell}::{})", type_name(base))
        }
        (_, _, Form::Words(words)) if class != Class::Boolean => {
            let cell = if class == Class::Integer { cell.to_owned() } else { format!("{cell}::text") };
            format!("(CASE {cell} WHEN {} THEN true WHEN {} THEN false END)", literal(&words[0]), literal(&words[1]))
        }
        (Class::Integer, _, Form::Ticks(tick)) => {
            let (first, last, each) = (TIMES.start() / tick, TIMES.end() / tick, SECOND / tick);
            // Whole seconds apart, since a real has too few digits for a far time's microseconds.
            let time = format!(
                "timestamp 'epoch' + {cell} / {each} * interval '1 s' + {cell} % {each} * interval '{tick} us'"
            );
            format!("(CASE WHEN {cell} BETWEEN {first} AND {last} THEN ({time}) AT TIME ZONE 'UTC' END)")
        }
        (Class::Integer, Base::Bool, _) => format!("({cell} <> 0)"),
        (Class::Integer, Base::Decimal(scale), _) => of_units(cell, scale),
        // As digits, the 0.1 that was written is 0.1 again.
        (Class::Single, Base::Real, _) => format!("({cell}::text::float8)"),
        (Class::Numeric(_), Base::Real, _) => format!("({cell}::float8)"),
        (Class::Numeric(Some(digits)), Base::Decimal(scale), _) if digits <= scale => cell.to_owned(),
        (_, Base::Decimal(scale), _) => format!("round({cell}::numeric, {scale})"),
        (Class::TimeWithoutZone, ..) => format!("({cell} AT TIME ZONE 'UTC')"),
        (_, Base::Uuid(_), _) if class.is_text() => {
            format!("(CASE WHEN {cell}::text ~ {} THEN {cell}::text::uuid END)", uuid_pattern())
        }
        _ => cell.to_owned(),
    }
}

/// The server's own assignment does the rest. A cast to `varchar(n)` would cut a text short, where that refuses it.
pub(crate) fn write(column: &Column, value: &str) -> String {
    let Some(native) = &column.native else { return value.to_owned() };
    let as_text = |text: String| if native.class == Class::Enum { format!("{text}::{}", native.name) } else { text };
    match (native.class, column.ty.base, &column.form) {
        (class, _, Form::Words(words)) if class != Class::Boolean => as_text(format!(
            "(CASE {value} WHEN true THEN {} WHEN false THEN {} END)",
            literal(&words[0]),
            literal(&words[1])
        )),
        (Class::Enum | Class::Other, ..) => format!("{value}::{}", native.name),
        (Class::Integer, _, Form::Ticks(tick)) => {
            format!("floor(extract(epoch FROM {value}) * {})::bigint", SECOND / tick)
        }
        (Class::Integer, Base::Bool, _) => format!("{value}::integer"),
        (Class::Integer, Base::Decimal(scale), _) => format!("({value} * 1e{scale})::bigint"),
        (Class::Numeric(_), Base::Real, _) => format!("{value}::text::numeric"),
        (Class::TimeWithoutZone, ..) => format!("({value} AT TIME ZONE 'UTC')"),
        (class, Base::Uuid(spelling), form) if class.is_text() => match spelling {
            _ if *form == Form::UuidText(LetterCase::Upper) => format!("upper({value}::text)"),
            UuidSpelling::Hex => format!("replace({value}::text, '-', '')"),
            _ => format!("{value}::text"),
        },
        _ => value.to_owned(),
    }
}

/// An entry of an index holds some 2,700 bytes, and a longer one would fail the application's write.
fn hashed(text: &str) -> String {
    format!("hashtextextended({text}, 0)")
}

/// What a token is found by. It is never `null`, since `IS NOT DISTINCT FROM` can use no index and no hash join.
fn key(base: Base, value: &str) -> String {
    let known = format!("coalesce({value}, {})", stand_in(base));
    if matches!(base, Base::String | Base::Raw) { hashed(&known) } else { known }
}

pub(super) fn index_part(column: &Column) -> String {
    let cell = quote(&column.name);
    match column.class() {
        None => format!("({})", key(column.ty.base, &cell)),
        Some(Class::LongText) if column.ty.base == Base::String => hashed(&cell),
        Some(_) if column.form.is_computed() => read(column, &cell),
        Some(_) => cell,
    }
}

pub(crate) fn equals(column: &Column, cell: &str, Operand { text: value, nullable }: &Operand) -> String {
    let (base, plain) = (column.ty.base, read(column, cell));
    let keys = format!("{} = {}", key(base, &plain), key(base, value));
    let Some(native) = &column.native else { return format!("{keys} AND {plain} IS NOT DISTINCT FROM {value}") };
    let exact = format!("{plain} = {value}");
    let found = match (native.class, base) {
        (class, Base::Uuid(_)) if class.is_text() => format!("{cell} IN ({})", uuid_spellings(value)),
        _ if column.form != Form::Working => exact,
        (Class::LongText, Base::String) => format!("{} = {} AND {exact}", hashed(cell), hashed(value)),
        (Class::LooseText, Base::String) => format!("{cell} = {value}::{} AND {exact}", native.name),
        // A cast would fail on a text that is none of the labels.
        (Class::Enum, _) => {
            format!(
                "{cell}::{0} = (SELECT label FROM unnest(enum_range(NULL::{0})) AS label WHERE label::text = {value})",
                native.name
            )
        }
        (Class::TimeWithoutZone, _) | (Class::Integer, Base::Decimal(_)) => {
            format!("{cell} = {}", write(column, value))
        }

        _ => exact,
    };
    if column.not_null || !nullable {
        return found;
    }
    // The first half serves a hash join, and the second an index.
    let is_null = if native.class == Class::LongText {
        format!("{} IS NULL AND {cell} IS NULL", hashed(cell))
    } else {
        format!("{cell} IS NULL")
    };
    format!("{keys} AND ({found} OR {is_null} AND {value} IS NULL)")
}
