//! What a type is made of.

/// `Raw` is a column that the net leaves alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Base {
    Int,
    Real,
    String,
    Bool,
    Raw,
    Time,
    Date,
    Uuid(UuidSpelling),
    /// With so many digits after the point.
    Decimal(u8),
}

/// How a UUID goes to the database. An old client cannot turn text into a BLOB, so SQL works in the stored spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u32)]
pub(crate) enum UuidSpelling {
    Hyphens,
    Hex,
    Blob,
}

impl Base {
    pub const UUID: Self = Self::Uuid(UuidSpelling::Hyphens);

    pub fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Real => "real",
            Self::String => "string",
            Self::Bool => "bool",
            Self::Raw => "untyped",
            Self::Time => "time",
            Self::Date => "date",
            Self::Uuid(_) => "uuid",
            Self::Decimal(_) => "decimal",
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Int | Self::Real)
    }

    pub fn is_decimal(self) -> bool {
        matches!(self, Self::Decimal(_))
    }

    /// The digits after the point. An int has none.
    pub fn scale(self) -> u8 {
        if let Self::Decimal(scale) = self { scale } else { 0 }
    }

    /// Whether JSON and TOML lack it, so that its values are written as strings.
    pub fn is_quoted(self) -> bool {
        matches!(self, Self::Time | Self::Date | Self::Uuid(_) | Self::Decimal(_))
    }
}
