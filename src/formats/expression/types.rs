//! The types of variables, from how conditions use them.

use std::collections::BTreeMap;

use super::Expr;
use crate::syntax::ast::Op;
use crate::value::Val;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::formats) enum Sort {
    /// Nothing says yet. In the end it is text.
    Any,
    Bool,
    Text,
    Time,
    /// An int or a real. In the end it is a real, since a caller may well give `99.5`.
    Number,
    Int,
    Real,
}

impl Sort {
    pub fn is_number(self) -> bool {
        matches!(self, Self::Number | Self::Int | Self::Real)
    }

    /// In a net.
    pub fn name(self) -> &'static str {
        match self {
            Self::Bool => "bool",
            Self::Any | Self::Text => "string",
            Self::Time => "time",
            Self::Int => "int",
            Self::Number | Self::Real => "real",
        }
    }

    /// From a type of XML Schema, of Java or of a form, such as `xsd:int` or `java.lang.Long`.
    pub fn named(name: &str) -> Option<Self> {
        match name.rsplit([':', '.']).next()?.to_ascii_lowercase().as_str() {
            "boolean" | "bool" => Some(Self::Bool),
            "string" | "enum" => Some(Self::Text),
            "int" | "integer" | "long" | "short" => Some(Self::Int),
            "double" | "float" | "decimal" | "number" => Some(Self::Real),
            _ => None,
        }
    }

    fn meet(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Any, known) | (known, Self::Any) => Some(known),
            (Self::Number, known) | (known, Self::Number) => known.is_number().then_some(known),
            _ => (self == other).then_some(self),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::formats) struct Types(pub BTreeMap<String, Sort>);

impl Types {
    pub fn of(&self, variable: &str) -> Sort {
        self.0.get(variable).copied().unwrap_or(Sort::Any)
    }

    /// Learns what it takes for the expression to be of that sort. If it cannot be, nothing changes.
    pub fn admit(&mut self, expr: &Expr, wanted: Sort) -> bool {
        let known = expr.variables().into_iter().map(|name| (name.to_owned(), self.of(name)));
        let mut trial = Self(known.collect());
        // In `a == b && b > 1`, only the second pass tells of `a`.
        let fits = (0..=trial.0.len()).all(|_| trial.learn(expr, wanted).is_some());
        self.0.extend(trial.0.into_iter().filter(|_| fits));
        fits
    }

    fn learn(&mut self, expr: &Expr, wanted: Sort) -> Option<Sort> {
        let found = match expr {
            Expr::Value(Val::Null) => return (wanted != Sort::Bool).then_some(Sort::Any),
            Expr::Value(Val::True | Val::False) => Sort::Bool,
            Expr::Value(Val::Int(_)) => Sort::Number,
            Expr::Value(Val::Real(_)) => Sort::Real,
            Expr::Value(_) => Sort::Text,
            Expr::Variable(name) => {
                // An int can stand for a real.
                let known = self.of(name);
                let sort = if (known, wanted) == (Sort::Int, Sort::Real) { known } else { known.meet(wanted)? };
                self.0.insert(name.clone(), sort);
                return Some(sort);
            }
            Expr::Not(inner) => self.learn(inner, Sort::Bool)?,
            Expr::And(parts) | Expr::Or(parts) => {
                parts.iter().try_fold(Sort::Bool, |_, part| self.learn(part, Sort::Bool))?
            }
            Expr::Contains(text, part) => {
                [text, part].iter().try_fold(Sort::Bool, |all, side| self.term(side, Sort::Text).map(|_| all))?
            }
            Expr::Compare(comparison, ..)
                if !comparison.is_order()
                    && let Some(name) = expr.null_tested() =>
            {
                self.0.entry(name.to_owned()).or_insert(Sort::Any);
                Sort::Bool
            }
            Expr::Compare(comparison, left, right) => {
                let loosened = |sort: Sort| if sort.is_number() { Sort::Number } else { sort };
                let shared = loosened(self.term(left, Sort::Any)?).meet(loosened(self.term(right, Sort::Any)?))?;
                let shared = if comparison.is_order() && shared == Sort::Any { Sort::Number } else { shared };
                self.term(left, shared).and(self.term(right, shared))?;
                (!comparison.is_order() || shared != Sort::Bool).then_some(Sort::Bool)?
            }
            Expr::Arithmetic(op, left, right) => {
                let is_whole = *op == Op::Rem || (wanted == Sort::Int && *op != Op::Div);
                let operand = if is_whole { Sort::Int } else { Sort::Number };
                let is_null = |side: &Expr| *side == Expr::Value(Val::Null);
                self.term(left, operand)
                    .and(self.term(right, operand))
                    .filter(|_| !is_null(left) && !is_null(right))?;
                if *op == Op::Div { Sort::Real } else { operand }
            }
        };
        found.meet(wanted).or((found == Sort::Int && wanted == Sort::Real).then_some(found))
    }

    /// In a net, a test is no value.
    fn term(&mut self, expr: &Expr, wanted: Sort) -> Option<Sort> {
        let is_term = matches!(expr, Expr::Value(_) | Expr::Variable(_) | Expr::Arithmetic(..));
        is_term.then(|| self.learn(expr, wanted))?
    }

    /// Whether the term has to be computed in reals. All three languages divide so.
    pub fn is_real(&self, term: &Expr) -> bool {
        match term {
            Expr::Value(value) => matches!(value, Val::Real(_)),
            Expr::Variable(name) => matches!(self.of(name), Sort::Real | Sort::Number),
            Expr::Arithmetic(op, left, right) => *op == Op::Div || self.is_real(left) || self.is_real(right),
            _ => false,
        }
    }
}
