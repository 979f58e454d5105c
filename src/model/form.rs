//! How a column keeps its values.
//!
//! SQL compares and computes in one *working form* for each base: a decimal as its units, a time as microseconds since
//! 1970, a date as text, a UUID in lower case, a bool as 0 or 1. A cell is read into that form, and written from it.

use std::sync::Arc;

use crate::time::{Micros, SECOND, calendar};
use crate::value::decimal::{self, REAL_DIGITS};
use crate::value::{Base, UuidSpelling, Val};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Form {
    #[default]
    Working,
    /// A decimal in binary floating point.
    DecimalNumber,
    DecimalText,
    TimeText(TimeStyle),
    /// A time as a number of ticks since 1970, each this long.
    Ticks(Micros),
    /// Both letter cases are read, and this one is written.
    UuidText(LetterCase),
    /// A bool as the first of these for true, and the second for false.
    Words(Arc<[Val; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TimeStyle {
    /// `2026-03-04 05:06:07.500000`, and no fraction where it is zero.
    Sql,
    Sql6,
    /// `2026-03-04T05:06:07.500000Z`
    Iso,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LetterCase {
    Lower,
    Upper,
}

impl Form {
    /// What `stored` may say of a base, the default first, each with the base that it makes.
    pub fn choices(base: Base) -> Vec<(&'static str, Self, Base)> {
        let uuid = |name, form, spelling| (name, form, Base::Uuid(spelling));
        match base {
            Base::Decimal(_) => vec![
                ("number", Self::DecimalNumber, base),
                ("text", Self::DecimalText, base),
                ("units", Self::Working, base),
            ],
            Base::Time => vec![
                ("sql", Self::TimeText(TimeStyle::Sql), base),
                ("sql6", Self::TimeText(TimeStyle::Sql6), base),
                ("iso", Self::TimeText(TimeStyle::Iso), base),
                ("seconds", Self::Ticks(SECOND), base),
                ("millis", Self::Ticks(SECOND / 1000), base),
            ],
            Base::Uuid(_) => vec![
                uuid("text", Self::UuidText(LetterCase::Lower), UuidSpelling::Hyphens),
                uuid("upper", Self::UuidText(LetterCase::Upper), UuidSpelling::Hyphens),
                uuid("hex", Self::UuidText(LetterCase::Lower), UuidSpelling::Hex),
                uuid("blob", Self::Working, UuidSpelling::Blob),
            ],
            Base::Date => vec![("text", Self::Working, base)],
            _ => Vec::new(),
        }
    }

    pub fn default_for(base: Base) -> Self {
        Self::choices(base).into_iter().next().map_or(Self::Working, |(_, form, _)| form)
    }

    /// Whether a value is found only by reading each cell, so that a plain index on the column is of no use.
    pub fn is_computed(&self) -> bool {
        matches!(self, Self::DecimalNumber | Self::DecimalText | Self::TimeText(_) | Self::Ticks(_))
    }

    /// Whether cells that differ may hold the same value, so that the database's own keys do not keep values apart.
    pub fn has_spellings(&self) -> bool {
        self.is_computed() || matches!(self, Self::UuidText(_))
    }

    /// The cell that keeps the value. A dialect writes the same in SQL.
    pub fn cell(&self, value: &Val) -> Val {
        let divided = |steps: i64, by: i64| {
            if steps % by == 0 { Val::Int(steps / by) } else { Val::real(steps as f64 / by as f64) }
        };
        match (self, value) {
            (Self::DecimalNumber, Val::Decimal { scale, units }) => divided(*units, decimal::one(*scale as u8)),
            (Self::Ticks(tick), Val::Time(time)) => divided(*time, *tick),
            (Self::DecimalText, Val::Decimal { .. }) => Val::text(&value.plain()),
            (Self::TimeText(style), Val::Time(time)) => {
                let digits = if *style == TimeStyle::Sql && time % SECOND == 0 { 0 } else { 6 };
                let text = format!("{:.digits$}", calendar::civil(*time));
                Val::text(&if *style == TimeStyle::Iso { text + "Z" } else { text.replace('T', " ") })
            }
            (Self::UuidText(LetterCase::Upper), Val::Uuid(..)) => Val::text(&value.plain().to_uppercase()),
            (Self::Words(words), Val::True | Val::False) => words[usize::from(*value == Val::False)].clone(),
            _ => value.clone(),
        }
    }

    /// Why the value would not read back the same, if it would not.
    #[inline]
    pub fn loses(&self, value: &Val) -> Option<&'static str> {
        match (self, value) {
            (Self::DecimalNumber, Val::Decimal { units, .. }) if units.unsigned_abs() >= 10u64.pow(REAL_DIGITS) => {
                Some("has more than the 15 digits that a number keeps: store the type as `text` or `units`")
            }
            (Self::DecimalText, Val::Decimal { units: i64::MIN | i64::MAX, .. }) => Some("has too many digits"),
            _ => None,
        }
    }

    /// The same for a value from outside, which must also be whole ticks: an application expects an integer there.
    pub fn refuses(&self, value: &Val) -> Option<&'static str> {
        match (self, value) {
            (Self::Ticks(tick), Val::Time(time)) if time % tick != 0 => Some("is finer than its type's columns keep"),
            _ => self.loses(value),
        }
    }
}
