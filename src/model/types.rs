//! Data types. Each has its own values, active domain and fresh values.

use uuid::Uuid;

use super::{Form, IdVec, TypeId};
use crate::time::{SECOND, VIRTUAL_START, calendar};
use crate::value::{Base, Val};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Type {
    pub id: TypeId,
    pub base: Base,
}

const BASES: [Base; 9] =
    [Base::Int, Base::Real, Base::String, Base::Bool, Base::Raw, Base::Time, Base::Date, Base::UUID, Base::Decimal(0)];
/// The UUIDs that a search makes up count on from this one, of version 7. The letter keeps SQLite from reading one as a number.
const FIRST_UUID: u128 = 0x7000_a000_0000_0000_0000;

impl Type {
    pub const INT: Self = Self::plain(Base::Int);
    pub const REAL: Self = Self::plain(Base::Real);
    pub const STRING: Self = Self::plain(Base::String);
    pub const BOOL: Self = Self::plain(Base::Bool);
    pub const RAW: Self = Self::plain(Base::Raw);

    pub const fn plain(base: Base) -> Self {
        let position = match base {
            Base::Int => 0,
            Base::Real => 1,
            Base::String => 2,
            Base::Bool => 3,
            Base::Raw => 4,
            Base::Time => 5,
            Base::Date => 6,
            Base::Uuid(_) => 7,
            Base::Decimal(_) => 8,
        };
        Self { id: TypeId(position), base }
    }

    /// Whether a net can name it. A decimal needs a scale, and so a type of the net's.
    pub fn has_name(self) -> bool {
        self.is_named() || !matches!(self.base, Base::Raw | Base::Decimal(_))
    }

    pub fn is_named(self) -> bool {
        self.id.0 >= BASES.len()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct TypeDef {
    pub name: String,
    pub ty: Type,
    pub form: Form,
    /// All the values of a finite type.
    pub values: Option<Vec<Val>>,
}

impl TypeDef {
    pub fn built_in() -> IdVec<TypeId, Self> {
        BASES
            .map(|base| Self {
                name: base.name().to_owned(),
                ty: Type::plain(base),
                form: Form::default_for(base),
                values: None,
            })
            .into_iter()
            .collect()
    }

    /// The `n`th of the values that the engine makes up.
    pub fn made(&self, n: i64) -> Val {
        match self.ty.base {
            Base::Real => Val::real(n as f64),
            Base::String => Val::text(&format!("{}-{n}", self.prefix())),
            Base::Decimal(scale) => Val::decimal(n, scale),
            Base::Time => Val::Time(VIRTUAL_START + n * SECOND),
            Base::Date => Val::Date(calendar::day_of(VIRTUAL_START) + n),
            Base::Uuid(spelling) => Val::Uuid(spelling, Uuid::from_u128(FIRST_UUID + n as u128).into()),
            Base::Int | Base::Bool | Base::Raw => Val::Int(n),
        }
    }

    /// The inverse of [`Self::made`].
    pub fn number_of(&self, value: &Val) -> Option<i64> {
        match value {
            Val::Int(n) | Val::Decimal { units: n, .. } => Some(*n),
            Val::Time(time) => Some((time - VIRTUAL_START) / SECOND),
            Val::Date(day) => Some(day - calendar::day_of(VIRTUAL_START)),
            Val::Uuid(_, id) => id.as_u128().checked_sub(FIRST_UUID)?.try_into().ok(),
            Val::Real(n) => (n.abs() < 1e15).then_some(*n as i64),
            _ => value.as_str()?.strip_prefix(self.prefix())?.strip_prefix('-')?.parse().ok(),
        }
    }

    /// Two values between which all lie that are made from numbers between these.
    pub fn made_between(&self, low: i64, high: i64) -> [Val; 2] {
        match self.ty.base {
            Base::String => ['-', '.'].map(|next| Val::text(&format!("{}{next}", self.prefix()))),
            _ => [low, high].map(|n| self.made(n)),
        }
    }

    fn prefix(&self) -> &str {
        if self.ty.is_named() { &self.name } else { "id" }
    }
}
