//! What people and programs give, as a value of a base. An error says why it is none, where there is more to say.

use uuid::Uuid;

use super::{Base, Val, decimal};
use crate::time::calendar;

#[derive(Default)]
pub(crate) struct Misread(Option<String>);

impl From<String> for Misread {
    fn from(cause: String) -> Self {
        Self(Some(cause))
    }
}

/// What follows a sentence that says that it was refused.
impl std::fmt::Display for Misread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.as_ref().map_or(Ok(()), |cause| write!(f, ": {cause}"))
    }
}

impl Val {
    /// The value as one of `base`. An int fits `real`, a number a decimal, and a string what is written in quotes.
    pub fn to_base(&self, base: Base) -> Result<Self, Misread> {
        match (self, base) {
            _ if self.fits(base) => Ok(self.clone()),
            (Self::Int(number), Base::Real) => Ok(Self::Real(*number as f64)),
            (Self::Real(number), Base::Decimal(_)) => Self::from_text(&decimal::digits_of(*number)?, base),
            (Self::Int(_) | Self::Decimal { .. }, Base::Decimal(_))
            | (Self::Uuid(..), Base::Uuid(_))
            | (Self::Short(_) | Self::Long(_), Base::Time | Base::Date | Base::Uuid(_) | Base::Decimal(_)) => {
                Self::from_text(&self.plain(), base)
            }
            (Self::Int(_) | Self::Real(_), Base::Time | Base::Date) => {
                Err("write it in quotes, as ISO 8601 has it".to_owned().into())
            }
            _ => Err(Misread::default()),
        }
    }

    pub fn into_base(self, base: Base) -> Option<Self> {
        self.to_base(base).ok()
    }

    /// Reads what a person typed. A string is taken as it stands.
    pub fn parse(text: &str, base: Base) -> Result<Self, Misread> {
        let is_null = text.trim().eq_ignore_ascii_case("null") && !matches!(base, Base::String | Base::Raw);
        if is_null { Ok(Self::Null) } else { Self::from_text(text, base) }
    }

    pub fn from_text(text: &str, base: Base) -> Result<Self, Misread> {
        let word = text.trim();
        let found = match base {
            Base::String | Base::Raw => Some(Self::text(text)),
            Base::Bool if word == "1" || word.eq_ignore_ascii_case("true") => Some(Self::True),
            Base::Bool => (word == "0" || word.eq_ignore_ascii_case("false")).then_some(Self::False),
            Base::Int => word.parse().ok().map(Self::Int),
            Base::Real => word.parse().ok().filter(|number: &f64| number.is_finite()).map(Self::real),
            Base::Decimal(scale) => Some(Self::decimal(decimal::parse(word, scale)?, scale)),
            Base::Time => Some(Self::Time(calendar::parse_time(word)?)),
            Base::Date => Some(Self::Date(calendar::parse_date(word)?)),
            Base::Uuid(spelling) => {
                let id = Uuid::try_parse(word).map_err(|_| "it takes 32 hexadecimal digits".to_owned())?;
                Some(Self::Uuid(spelling, id.into()))
            }
        };
        found.ok_or_else(Misread::default)
    }

    pub fn from_json(json: &serde_json::Value) -> Option<Self> {
        use serde_json::Value as Json;
        match json {
            Json::Null => Some(Self::Null),
            Json::Bool(flag) => Some(Self::bool(*flag)),
            Json::Number(number) => number.as_i64().map(Self::Int).or(number.as_f64().map(Self::real)),
            Json::String(text) => Some(Self::text(text)),
            _ => None,
        }
    }
}
