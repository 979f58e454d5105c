//! Data types. Each has its own values, active domain and fresh values.

use super::{IdVec, TypeId};
use crate::value::{Base, Val};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Type {
    pub id: TypeId,
    pub base: Base,
}

const BASES: [Base; 5] = [Base::Int, Base::Real, Base::String, Base::Bool, Base::Raw];

impl Type {
    pub const INT: Self = Self::plain(Base::Int);
    pub const REAL: Self = Self::plain(Base::Real);
    pub const STRING: Self = Self::plain(Base::String);
    pub const BOOL: Self = Self::plain(Base::Bool);
    pub const RAW: Self = Self::plain(Base::Raw);

    pub const fn plain(base: Base) -> Self {
        Self { id: TypeId(base as usize), base }
    }

    pub fn is_named(self) -> bool {
        self.id.0 >= BASES.len()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct TypeDef {
    pub name: String,
    pub ty: Type,
    /// All the values of a finite type.
    pub values: Option<Vec<Val>>,
}

impl TypeDef {
    pub fn built_in() -> IdVec<TypeId, Self> {
        BASES
            .map(|base| Self { name: base.name().to_owned(), ty: Type::plain(base), values: None })
            .into_iter()
            .collect()
    }

    /// The `n`th of the values that the engine makes up.
    pub fn made(&self, n: i64) -> Val {
        match self.ty.base {
            Base::Real => Val::real(n as f64),
            Base::String => Val::text(&format!("{}-{n}", self.prefix())),
            _ => Val::Int(n),
        }
    }

    /// The inverse of [`Self::made`].
    pub fn number_of(&self, value: &Val) -> Option<i64> {
        match value {
            Val::Int(n) => Some(*n),
            Val::Real(n) => (n.abs() < 1e15).then_some(*n as i64),
            _ => value.as_str()?.strip_prefix(self.prefix())?.strip_prefix('-')?.parse().ok(),
        }
    }

    fn prefix(&self) -> &str {
        if self.ty.is_named() { &self.name } else { "id" }
    }
}
