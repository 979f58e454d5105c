//! What a term's type is, as far as the term alone tells. Its position may still decide otherwise.

use super::scope::{Guess, Scope};
use crate::model::{Distribution, Fold, Function};
use crate::syntax::ast::{Call, Expr, Kind, Op};
use crate::value::{Base, Val};

pub(super) fn base_of(value: &Val) -> Option<Base> {
    [Base::Int, Base::Real, Base::Bool, Base::String].into_iter().find(|&base| !value.is_null() && value.fits(base))
}

pub(super) fn is_of(guess: Option<Guess>, test: impl Fn(Base) -> bool) -> bool {
    guess.is_some_and(|guess| test(guess.ty().base))
}

pub(super) fn is_time(guess: Option<Guess>) -> bool {
    is_of(guess, |base| base == Base::Time)
}

/// The type that two terms must share.
pub(super) fn common(a: Option<Guess>, b: Option<Guess>) -> Option<Guess> {
    match (a, b) {
        (Some(Guess::Exact(_)), _) => a,
        (None, _) | (_, Some(Guess::Exact(_))) | (Some(Guess::Loose(Base::Int)), Some(Guess::Loose(Base::Real))) => b,
        // A string may be a date's literal, and `now()` a time.
        _ if is_of(b, Base::is_quoted) => b,
        _ => a,
    }
}

/// The type of `a + b`: real if either is, and named if an operand of that base is.
pub(super) fn numeric(a: Option<Guess>, b: Option<Guess>) -> Option<Guess> {
    let operands = [a, b].into_iter().flatten().filter(|guess| guess.ty().base.is_number());
    operands
        .max_by_key(|guess| (guess.ty().base == Base::Real, matches!(guess, Guess::Exact(_)), guess.ty().is_named()))
}

pub(super) fn distribution(call: &Call) -> Option<(Distribution, &'static str, &'static [&'static str])> {
    Distribution::ALL.into_iter().find(|entry| entry.1.eq_ignore_ascii_case(&call.name.text))
}

pub(super) fn function(call: &Call) -> Option<(Function, &'static str, &'static str)> {
    Function::NAMED.into_iter().find(|entry| entry.1.eq_ignore_ascii_case(&call.name.text))
}

impl Scope<'_> {
    pub fn guess(&self, expr: &Expr) -> Option<Guess> {
        match &expr.kind {
            Kind::Literal(value) => base_of(value).map(Guess::Loose),
            Kind::Name(name) => match self.lookup(name) {
                Some(var) => self.type_of(var),
                None => base_of(self.unit.params.get(name)?).map(Guess::Loose),
            },
            Kind::Arith(Op::Concat, ..) => Some(Guess::Loose(Base::String)),
            Kind::Arith(op, a, b) => {
                let sides = [self.guess(a), self.guess(b)];
                if *op == Op::Sub && (is_time(sides[1]) || (is_time(sides[0]) && self.may_be_time(b))) {
                    return Some(Guess::Loose(Base::Real));
                }
                sides.into_iter().find(|&side| is_of(side, Base::is_quoted)).unwrap_or(numeric(sides[0], sides[1]))
            }
            Kind::Range(a, b) => numeric(self.guess(a), self.guess(b)),
            Kind::If(_, a, b) => common(self.guess(a), self.guess(b)),
            Kind::Call(call) => self.guess_call(call),
            Kind::Wildcard => None,
            _ => Some(Guess::Loose(Base::Bool)),
        }
    }

    /// Whether it is a time where one is expected, though by itself it is a number or a string.
    pub fn may_be_time(&self, expr: &Expr) -> bool {
        match &expr.kind {
            Kind::Call(call) if call.name.text.eq_ignore_ascii_case("now") => true,
            Kind::Arith(Op::Add, a, b) => self.may_be_time(a) || self.may_be_time(b),
            Kind::Arith(Op::Sub, a, b) => self.may_be_time(a) && !self.may_be_time(b),
            Kind::Arith(..) => false,
            Kind::Name(name) if self.lookup(name).is_none() && self.duration_in(name).is_some() => false,
            _ => self.guess(expr) == Some(Guess::Loose(Base::String)),
        }
    }

    /// A parameter such as `"2d"` is seconds wherever a number is expected.
    pub fn duration_in(&self, param: &str) -> Option<f64> {
        crate::time::typed::duration(self.unit.params.get(param)?.as_str()?).ok()
    }

    fn guess_call(&self, call: &Call) -> Option<Guess> {
        if let Some(folding) = self.folding(call).filter(|folding| folding.fold != Fold::Count) {
            return self.type_of_aggregate(folding.span);
        }
        let mut args = call.args.iter().map(|arg| self.guess(arg.label.as_ref().unwrap_or(&arg.value)));
        let loosely = |guess: Option<Guess>| guess.map(|guess| Guess::Loose(guess.ty().base));
        let base = match (function(call).map(|named| named.0), call.name.text.to_ascii_lowercase().as_str()) {
            (Some(Function::Min | Function::Max | Function::Coalesce | Function::Abs), _) | (_, "choice") => {
                return args.fold(None, common);
            }
            (Some(Function::Round), _) => match args.next()? {
                decimal if is_of(decimal, Base::is_decimal) => return decimal,
                _ if call.args.len() == 1 => Base::Int,
                number => return loosely(number),
            },
            (Some(Function::Pow), _) | (_, "uniform") => return loosely(args.fold(None, numeric)),
            (Some(Function::Lower | Function::Upper), _) | (_, "timestamp") => Base::String,
            (Some(Function::Contains), _) => Base::Bool,
            (Some(Function::Date), _) => Base::Date,
            (Some(Function::Next), _) => Base::Time,
            (Some(_), _) | (_, "now" | "count") => Base::Int,
            (None, _) => distribution(call)?.0.base(),
        };
        Some(Guess::Loose(base))
    }
}
