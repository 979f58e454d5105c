//! A column of a database that enforces its types. No cell is of the wrong type there, and `stored` says nothing of a
//! column that has a type for the very thing.

use super::Form;
use crate::value::Base;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Native {
    pub class: Class,
    /// The type, less any domain and any length, as a cast spells it.
    pub name: String,
    /// It may round, pad or cut what it is given.
    pub alters: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    Integer,
    Single,
    Double,
    /// With its scale, if it has a fixed one.
    Numeric(Option<u8>),
    Boolean,
    /// Compared byte by byte, and short enough for an index.
    Text,
    /// The same, but a cell may be too long for one.
    LongText,
    /// Text with an equality of its own, such as `citext` and `char(n)`.
    LooseText,
    Enum,
    TimeWithZone,
    /// Taken to be in UTC.
    TimeWithoutZone,
    Date,
    Uuid,
    /// What a SQL query gives. It is cast to the type of its color.
    Computed,
    Other,
}

impl Native {
    pub fn computed() -> Self {
        Self { class: Class::Computed, name: String::new(), alters: false }
    }
}

impl Class {
    /// Of a column that `[types]` says nothing of.
    pub fn base(self) -> Base {
        match self {
            Self::Integer => Base::Int,
            Self::Single | Self::Double | Self::Numeric(None) => Base::Real,
            Self::Numeric(Some(scale)) => Base::Decimal(scale),
            Self::Boolean => Base::Bool,
            Self::Text | Self::LongText | Self::LooseText | Self::Enum => Base::String,
            Self::TimeWithZone | Self::TimeWithoutZone => Base::Time,
            Self::Date => Base::Date,
            Self::Uuid => Base::UUID,
            Self::Computed | Self::Other => Base::Raw,
        }
    }

    pub fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::LongText | Self::LooseText)
    }

    /// Whether such a column keeps its values in this form, where it has no type for them.
    pub fn needs(self, form: &Form) -> bool {
        match form {
            Form::Ticks(_) => self == Self::Integer,
            Form::UuidText(_) => self.is_text(),
            Form::Words(words) => words.iter().all(|word| word.fits(self.base())),
            _ => false,
        }
    }

    /// Whether it can keep the values of a type.
    pub fn holds(self, base: Base, form: &Form) -> bool {
        match (self, base) {
            _ if self.needs(form) || self.base().name() == base.name() => true,
            (Self::Integer | Self::Single | Self::Double | Self::Numeric(_), Base::Decimal(_)) => true,
            (Self::Integer, Base::Bool) | (Self::Numeric(_), Base::Real) | (Self::Numeric(Some(0)), Base::Int) => true,
            (_, Base::Uuid(_)) => self.is_text(),
            _ => (self, base) == (Self::Other, Base::String),
        }
    }
}
