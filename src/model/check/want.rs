//! What a position asks of the term that stands there.

use super::scope::{Guess, Pass};
use crate::model::{Term, Type};
use crate::value::Val;

/// The type that a position asks for, and how strong that evidence is.
#[derive(Clone, Copy)]
pub(super) struct Want {
    pub ty: Option<Type>,
    pub evidence: Pass,
    /// The value is taken as it is, so a literal must be among a finite type's values.
    pub direct: bool,
}

impl Want {
    pub const ANY: Self = Self { ty: None, evidence: Pass::Report, direct: false };

    pub fn exactly(ty: Type) -> Self {
        Self { ty: Some(ty), evidence: Pass::Columns, direct: true }
    }

    /// A variable takes this type only if nothing else gives it one.
    pub fn weakly(ty: Type) -> Self {
        Self { ty: Some(ty), evidence: Pass::Literals, direct: false }
    }

    pub fn like(guess: Option<Guess>) -> Self {
        let evidence = if matches!(guess, Some(Guess::Exact(_))) { Pass::Columns } else { Pass::Literals };
        Self { ty: guess.map(Guess::ty), evidence, direct: false }
    }
}

/// Stands for a term that has an error.
pub(super) const NOTHING: Term = Term::Const(Val::Null);
