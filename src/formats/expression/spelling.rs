//! Writes an expression as a net's formula or term.

use std::collections::BTreeSet;

use super::{Comparison, Expr, Sort, Types};
use crate::syntax::ast::Op;
use crate::value::{Val, join};

pub(in crate::formats) struct Spelling<'a> {
    pub types: &'a Types,
    /// What a variable is called in the transition.
    pub name: &'a dyn Fn(&str) -> String,
    /// The variables for which `null` means "not set yet". A test of one is then neither true nor false.
    pub awaited: &'a BTreeSet<String>,
}

pub(in crate::formats) fn all_of(parts: impl IntoIterator<Item = String>) -> String {
    connect(parts, " and ", "true", "false")
}

/// It is in brackets, so that it can stand anywhere.
pub(in crate::formats) fn any_of(parts: impl IntoIterator<Item = String>) -> String {
    let parts = Vec::from_iter(parts);
    let text = connect(parts.iter().cloned(), " or ", "false", "true");
    if text == "true" || text == "false" || parts.contains(&text) { text } else { format!("({text})") }
}

fn connect(parts: impl IntoIterator<Item = String>, word: &str, neutral: &str, decisive: &str) -> String {
    let mut seen = BTreeSet::new();
    let kept = Vec::from_iter(parts.into_iter().filter(|part| part != neutral && seen.insert(part.clone())));
    match kept.as_slice() {
        [] => neutral.to_owned(),
        _ if seen.contains(decisive) => decisive.to_owned(),
        _ => join(kept, word),
    }
}

impl Expr {
    /// The formula that says that it has this truth value, given such formulas for its atoms.
    pub fn formula(&self, truth: bool, atom: &impl Fn(&Self, bool) -> String) -> String {
        match self {
            Self::Not(inner) => inner.formula(!truth, atom),
            Self::And(parts) | Self::Or(parts) => {
                let each = parts.iter().map(|part| part.formula(truth, atom));
                if matches!(self, Self::And(_)) == truth { all_of(each) } else { any_of(each) }
            }
            _ if self.variables().is_empty() => (self.holds(&super::Assignment::new()) == truth).to_string(),
            _ => atom(self, truth),
        }
    }
}

impl Spelling<'_> {
    pub fn formula(&self, expr: &Expr, truth: bool) -> String {
        expr.formula(truth, &|atom, truth| self.atom(atom, truth))
    }

    fn atom(&self, atom: &Expr, truth: bool) -> String {
        let is_awaited = atom.variables().iter().all(|&name| self.awaited.contains(name));
        let (test, excludes_null) = match atom {
            Expr::Compare(comparison, left, right) => {
                let sort = if self.types.is_real(left) || self.types.is_real(right) { Sort::Real } else { Sort::Any };
                let computes = [left, right].iter().any(|side| matches!(***side, Expr::Arithmetic(..)));
                let (left, right) = (self.term(left, sort), self.term(right, sort));
                let [plain, opposite] = match comparison {
                    Comparison::Equal => ["=", "!="],
                    Comparison::Unequal => ["!=", "="],
                    Comparison::Less => ["<", ">="],
                    Comparison::AtMost => ["<=", ">"],
                    Comparison::Greater => [">", "<="],
                    Comparison::AtLeast => [">=", "<"],
                };
                let symbol = if truth { plain } else { opposite };
                // With `null`, which a division by zero gives too, neither an order comparison holds nor its opposite.
                if !truth && comparison.is_order() && (!is_awaited || computes) {
                    (format!("not ({left} {plain} {right})"), false)
                } else {
                    let is_one = atom.variables().len() == 1;
                    (format!("{left} {symbol} {right}"), comparison.is_order() || (symbol == "=" && is_one))
                }
            }
            Expr::Contains(text, part) => {
                let call = format!("contains({}, {})", self.term(text, Sort::Text), self.term(part, Sort::Text));
                (if truth { call } else { format!("not {call}") }, truth)
            }
            flag if truth || is_awaited => (format!("{} = {truth}", self.term(flag, Sort::Bool)), true),
            flag => (format!("{} != true", self.term(flag, Sort::Bool)), true),
        };
        let unset = atom.variables().into_iter().filter(|&name| !excludes_null && self.awaited.contains(name));
        all_of(unset.map(|name| format!("{} != null", (self.name)(name))).chain([test]))
    }

    pub fn term(&self, term: &Expr, sort: Sort) -> String {
        let is_real = matches!(sort, Sort::Real | Sort::Number);
        match term {
            &Expr::Value(Val::Int(number)) if is_real => Val::real(number as f64).to_string(),
            Expr::Value(value) => value.to_string(),
            Expr::Variable(name) if is_real && self.types.of(name) == Sort::Int => {
                format!("(1.0 * {})", (self.name)(name))
            }
            Expr::Variable(name) => (self.name)(name),
            Expr::Arithmetic(Op::Rem, ..) if is_real => format!("(1.0 * {})", self.term(term, Sort::Int)),
            Expr::Arithmetic(op, left, right) => {
                format!("({} {} {})", self.term(left, sort), op.symbol(), self.term(right, sort))
            }
            // The types admit no test as a term.
            _ => "null".to_owned(),
        }
    }
}
