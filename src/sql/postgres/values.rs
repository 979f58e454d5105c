//! Values as PostgreSQL spells them, and the type for each base.

use crate::value::{Base, Val};

pub(crate) fn type_name(base: Base) -> &'static str {
    match base {
        Base::Int => "bigint",
        Base::Real => "float8",
        Base::String | Base::Raw => "text",
        Base::Bool => "boolean",
        Base::Time => "timestamptz",
        Base::Date => "date",
        Base::Uuid(_) => "uuid",
        Base::Decimal(_) => "numeric",
    }
}

/// The text that a column of any fitting type reads. `None` for `null`.
pub(crate) fn text_of(value: &Val) -> Option<String> {
    let text = value.plain();
    match value {
        Val::Null => None,
        Val::True | Val::False => Some(u8::from(*value == Val::True).to_string()),
        // PostgreSQL has no year 0.
        Val::Time(_) | Val::Date(_) if text.starts_with("0000") => Some(format!("0001{} BC", &text[4..])),
        _ => Some(text),
    }
}

/// Never fails: what no net can hold, such as `NaN` or `infinity`, stays text. Only a binding that uses it is an error.
pub(crate) fn value_of(text: Option<&str>, base: Base) -> Val {
    let Some(text) = text else { return Val::Null };
    let read = match (base, text) {
        (Base::Bool, "t" | "f") => return Val::bool(text == "t"),
        (Base::Time | Base::Date, _)
            if let Some(rest) = text.strip_suffix(" BC").and_then(|text| text.strip_prefix("0001")) =>
        {
            Val::from_text(&format!("0000{rest}"), base)
        }
        _ => Val::from_text(text, base),
    };
    read.unwrap_or_else(|_| Val::text(text))
}

/// It means the same whatever `standard_conforming_strings` is.
pub(crate) fn string(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if text.contains('\\') { format!("E'{}'", quoted.replace('\\', "\\\\")) } else { format!("'{quoted}'") }
}

pub(crate) fn literal(value: &Val) -> String {
    let base = match value {
        Val::Null => return "NULL".to_owned(),
        Val::True | Val::False => return value.to_string(),
        Val::Int(number @ 0..) => return format!("{number}::bigint"),
        Val::Int(_) => Base::Int,
        Val::Real(_) => Base::Real,
        Val::Decimal { .. } => Base::Decimal(0),
        Val::Time(_) => Base::Time,
        Val::Date(_) => Base::Date,
        Val::Uuid(..) => Base::UUID,
        Val::Short(_) | Val::Long(_) | Val::Bytes(_) => Base::String,
    };
    format!("{}::{}", string(&text_of(value).unwrap_or_default()), type_name(base))
}

/// A value of the base that stands in for `null` where only `=` will do.
pub(super) fn stand_in(base: Base) -> String {
    let text = match base {
        Base::Time | Base::Date => "infinity",
        Base::Uuid(_) => "00000000-0000-0000-0000-000000000000",
        _ => "0",
    };
    format!("'{text}'::{}", type_name(base))
}

/// So many of the last digit at this scale, as a decimal. A product is exact, where a quotient may be rounded.
pub(super) fn of_units(units: &str, scale: u8) -> String {
    format!("({units} * 1e-{scale})")
}
