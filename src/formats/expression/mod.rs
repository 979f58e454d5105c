//! Other tools' conditions: the part that JUEL, FEEL and ProM's guards have in common.

mod parser;
mod spelling;
mod types;
mod values;

use std::collections::BTreeSet;

pub(super) use parser::{parse, parse_wrapped};
pub(super) use spelling::{Spelling, all_of, any_of};
pub(super) use types::{Sort, Types};
pub(super) use values::{Assignment, Cases, cases};

use crate::syntax::ast::Op;
use crate::value::Val;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Expr {
    Value(Val),
    /// In a guard of ProM, the written value of `x` is the variable `x'`.
    Variable(String),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Compare(Comparison, Box<Expr>, Box<Expr>),
    Arithmetic(Op, Box<Expr>, Box<Expr>),
    /// A text, and a part of it.
    Contains(Box<Expr>, Box<Expr>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Comparison {
    pub fn is_order(self) -> bool {
        !matches!(self, Self::Equal | Self::Unequal)
    }
}

impl Expr {
    /// Calls `visit` on it and on all its parts.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        match self {
            Self::Value(_) | Self::Variable(_) => {}
            Self::Not(inner) => inner.walk(visit),
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|part| part.walk(visit)),
            Self::Compare(_, left, right) | Self::Arithmetic(_, left, right) | Self::Contains(left, right) => {
                left.walk(visit);
                right.walk(visit);
            }
        }
    }

    pub fn variables(&self) -> BTreeSet<&str> {
        let mut found = BTreeSet::new();
        self.walk(&mut |part| {
            if let Self::Variable(name) = part {
                found.insert(name.as_str());
            }
        });
        found
    }

    pub fn literals(&self) -> Vec<&Val> {
        let mut found = Vec::new();
        self.walk(&mut |part| found.extend(if let Self::Value(value) = part { Some(value) } else { None }));
        found
    }

    /// The tests that `not`, `and` and `or` join.
    pub fn atoms(&self) -> Vec<&Self> {
        match self {
            Self::Not(inner) => inner.atoms(),
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::atoms).collect(),
            _ => vec![self],
        }
    }

    pub fn conjuncts(&self) -> Vec<&Self> {
        match self {
            Self::And(parts) => parts.iter().flat_map(Self::conjuncts).collect(),
            _ => vec![self],
        }
    }

    /// The same, with other names for its variables.
    pub fn renamed(&self, name: &impl Fn(&str) -> String) -> Self {
        let inner = |part: &Self| Box::new(part.renamed(name));
        match self {
            Self::Value(_) => self.clone(),
            Self::Variable(old) => Self::Variable(name(old)),
            Self::Not(part) => Self::Not(inner(part)),
            Self::And(parts) => Self::And(parts.iter().map(|part| part.renamed(name)).collect()),
            Self::Or(parts) => Self::Or(parts.iter().map(|part| part.renamed(name)).collect()),
            Self::Compare(comparison, left, right) => Self::Compare(*comparison, inner(left), inner(right)),
            Self::Arithmetic(op, left, right) => Self::Arithmetic(*op, inner(left), inner(right)),
            Self::Contains(text, part) => Self::Contains(inner(text), inner(part)),
        }
    }
}
