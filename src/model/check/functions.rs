//! Types the calls of `min`, `round`, `year` and their kin.

use super::arithmetic::cast;
use super::guess::is_of;
use super::scope::{Guess, Scope};
use super::want::Want;
use crate::diagnostic::Span;
use crate::model::{Function, Term, Type};
use crate::syntax::ast::Expr;
use crate::value::{Base, Val};

/// A call, with the type that it has by itself.
pub(super) struct Use<'e> {
    pub function: Function,
    pub args: Vec<&'e Expr>,
    pub guess: Option<Guess>,
    pub span: Span,
}

impl Scope<'_> {
    /// `None` if it has the wrong number of arguments.
    pub fn call(&mut self, call: &Use<'_>, want: Want) -> Option<Term> {
        let function = call.function.clone();
        Some(match (&function, call.args.as_slice()) {
            (Function::Min | Function::Max | Function::Coalesce, [_, _, ..]) | (Function::Abs, [_]) => {
                self.of_one_type(call, want)
            }
            (Function::Round, [number]) => self.round(call, number, None, want),
            (Function::Round, [number, digits]) => self.round(call, number, Some(digits), want),
            (Function::Pow, [_, _]) => self.pow(call, want),
            (Function::Length, [text]) => {
                let length = Term::Call(function, Base::Int, vec![self.any_string(text)]);
                self.whole_number(length, call.span, want)
            }
            (Function::Lower | Function::Upper, [_]) | (Function::Contains, [_, _]) => {
                let base = if function == Function::Contains { Base::Bool } else { Base::String };
                self.agree(Guess::Loose(base), want, call.span, "this");
                Term::Call(function, base, call.args.iter().map(|arg| self.any_string(arg)).collect())
            }
            (Function::Date, [time, zone @ ..]) if zone.len() <= 1 => {
                self.agree(Guess::Loose(Base::Date), want, call.span, "this");
                self.date_of(time, zone.first().copied())
            }
            (Function::Next, [pattern, zone @ ..]) if zone.len() <= 1 => {
                self.next(pattern, zone.first().copied(), call.span, want)
            }
            (Function::Year | Function::Month | Function::Day, [time, zone @ ..]) if zone.len() <= 1 => {
                let part = Term::Call(function, Base::Int, vec![self.date_of(time, zone.first().copied())]);
                self.whole_number(part, call.span, want)
            }
            _ => return None,
        })
    }

    /// The arguments and the result are of one type.
    fn of_one_type(&mut self, call: &Use<'_>, want: Want) -> Term {
        // A bound need not be among a finite type's values, and the result is checked when it is computed.
        let direct = want.direct && want.ty.is_some_and(|ty| ty.base == Base::Time);
        let want = if want.ty.is_some() { Want { direct, ..want } } else { Want::like(call.guess) };
        let base = want.ty.map_or(Base::Raw, |ty| ty.base);
        if call.function == Function::Abs && !(base.is_number() || base.is_decimal()) {
            self.error(call.span, "`abs` needs a number");
        }
        Term::Call(call.function.clone(), base, call.args.iter().map(|arg| self.term(arg, want)).collect())
    }

    /// The result may be of any numeric type, so this is also how one number becomes another.
    fn round(&mut self, call: &Use<'_>, number: &Expr, digits: Option<&Expr>, want: Want) -> Term {
        let (number, base) = self.any_number(number, Type::REAL);
        let digits = digits.map(|digits| self.any_int(digits));
        let result = want.ty.or(call.guess.map(Guess::ty)).map_or(base, |ty| ty.base);
        let is_whole = digits.as_ref().is_none_or(|digits| matches!(digits, Term::Const(Val::Int(..=0))));
        if !(result == Base::Real || result.is_decimal() || (result == Base::Int && is_whole)) {
            self.agree(Guess::Loose(base), want, call.span, "this");
        }
        // As a real, 1.005 lies below the half.
        if let (Base::Real, Base::Decimal(scale), Some(Term::Const(Val::Int(digits @ 0..)))) = (base, result, &digits) {
            let rounded = Base::Decimal((*digits).min(scale.into()) as u8);
            return cast(cast(number, base, rounded), rounded, result);
        }
        cast(Term::Call(Function::Round, base, vec![number, digits.unwrap_or(Term::Const(Val::Int(0)))]), base, result)
    }

    fn pow(&mut self, call: &Use<'_>, want: Want) -> Term {
        let is_whole = |scope: &Self, arg: &Expr| scope.guess(arg).is_none_or(|guess| guess.ty().base == Base::Int);
        let wanted = want.ty.map(|ty| ty.base).filter(|&base| base == Base::Real || base.is_decimal());
        if wanted.is_none() && call.args.iter().all(|arg| is_whole(self, arg)) {
            let power = Term::Call(Function::Pow, Base::Int, call.args.iter().map(|arg| self.any_int(arg)).collect());
            return self.whole_number(power, call.span, want);
        }
        let result = wanted.unwrap_or(Base::Real);
        self.agree(Guess::Loose(result), want, call.span, "this");
        cast(
            Term::Call(Function::Pow, Base::Real, call.args.iter().map(|arg| self.widened(arg)).collect()),
            Base::Real,
            result,
        )
    }

    /// An int that a function gives fits any numeric type.
    pub fn whole_number(&mut self, int: Term, span: Span, want: Want) -> Term {
        let wanted = want.ty.map(|ty| ty.base).filter(|&base| base == Base::Real || base.is_decimal());
        self.agree(Guess::Loose(wanted.unwrap_or(Base::Int)), want, span, "this");
        cast(int, Base::Int, wanted.unwrap_or(Base::Int))
    }

    fn any_of(&mut self, expr: &Expr, plain: Type) -> Term {
        let ty = self.guess(expr).map(Guess::ty).filter(|ty| ty.base == plain.base).unwrap_or(plain);
        self.term(expr, Want::weakly(ty))
    }

    fn any_int(&mut self, expr: &Expr) -> Term {
        self.any_of(expr, Type::INT)
    }

    fn any_string(&mut self, expr: &Expr) -> Term {
        self.any_of(expr, Type::STRING)
    }

    fn next(&mut self, pattern: &Expr, zone: Option<&Expr>, span: Span, want: Want) -> Term {
        self.needs_effects(span, "`next`");
        self.agree(Guess::Loose(Base::Time), want, span, "this");
        let zone = zone.map_or(Term::Const(Val::text("UTC")), |zone| self.any_string(zone));
        let args = vec![Term::Now(Base::Time), self.any_string(pattern), zone];
        if args[1..].iter().all(Term::is_constant) && !self.has_failed() {
            let _ = super::constant(&Term::Call(Function::Next, Base::Time, args.clone()))
                .map_err(|error| self.error(span, error.to_string()));
        }
        Term::Call(Function::Next, Base::Time, args)
    }

    /// A date is its own.
    fn date_of(&mut self, time: &Expr, zone: Option<&Expr>) -> Term {
        if zone.is_none() && is_of(self.guess(time), |base| base == Base::Date) {
            return self.any_of(time, Type::plain(Base::Date));
        }
        let mut args = vec![self.any_time(time, Want::weakly(Type::plain(Base::Time)))];
        if let Some(zone) = zone {
            if !self.allow.effects {
                let hint = "SQL knows no zones: compute this in an output or an action's argument";
                self.error_with(zone.span, "a zone is not allowed here", hint);
            }
            let name = self.any_string(zone);
            if let Term::Const(name) = &name
                && let Some(Err(error)) = name.as_str().map(jiff::tz::TimeZone::get)
            {
                self.error_with(zone.span, error.to_string(), "name it as in 'Europe/Berlin'");
            }
            args.push(name);
        }
        Term::Call(Function::Date, Base::Date, args)
    }
}
