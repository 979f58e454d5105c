//! Types `+ - * / %` on ints, reals, decimals and times.

use super::guess::{is_of, is_time, numeric};
use super::scope::{Guess, Pass, Scope};
use super::want::{NOTHING, Want};
use crate::diagnostic::Span;
use crate::model::{Factor, Form, Function, Term, Type};
use crate::syntax::ast::{Expr, Kind, Op};
use crate::value::{Base, Val};

/// A span of time, whose units are microseconds.
pub(super) const SECONDS: Base = Base::Decimal(6);
/// SQL multiplies two remainders of this many digits, which must fit an int.
const MOST_FACTOR_SCALE: u8 = 9;

/// `left op right`
pub(super) struct Operation<'e> {
    pub op: Op,
    pub left: &'e Expr,
    pub right: &'e Expr,
    pub span: Span,
}

/// The number as one of another base.
pub(super) fn cast(number: Term, from: Base, to: Base) -> Term {
    let function = Function::Cast(from);
    match &number {
        _ if from == to => number,
        Term::Const(value) if let Some(value) = function.apply(to, std::slice::from_ref(value)) => Term::Const(value),
        _ => Term::Call(function, to, vec![number]),
    }
}

impl Scope<'_> {
    pub fn arithmetic(&mut self, operation: &Operation<'_>, want: Want) -> Term {
        let sides = [self.guess(operation.left), self.guess(operation.right)];
        let wanted = want.ty.map(Guess::Exact);
        let is_dated = |guess: Option<Guess>| is_of(guess, |base| base == Base::Date);
        let decimals = sides.into_iter().filter(|&side| is_of(side, Base::is_decimal)).flatten().map(Guess::ty);
        if sides.into_iter().any(is_dated) || is_dated(wanted) {
            let hint = "write a date in quotes; to compute one, take `date(t + 1d)` of a time";
            self.error_with(operation.span, "a date takes no arithmetic", hint);
            NOTHING
        } else if sides.into_iter().any(is_time) || is_time(wanted) {
            self.on_times(operation, want)
        } else if let Some(ty) = want.ty.filter(|ty| ty.base.is_decimal()) {
            let is_result = |side: Type| side == ty || !side.is_named();
            let result = if decimals.clone().any(is_result) { ty } else { decimals.clone().next().unwrap_or(ty) };
            self.agree(Guess::Exact(result), want, operation.span, "this");
            self.on_decimals(operation, result, want.evidence.max(Pass::Arithmetic))
        } else if let Some(result) = decimals.clone().next() {
            if is_of(wanted, |base| base == Base::Real) {
                let [left, right] = [operation.left, operation.right].map(|side| Box::new(self.widened(side)));
                return Term::Op(operation.op, Base::Real, left, right);
            }
            self.agree(Guess::Exact(result), want, operation.span, "this");
            self.on_decimals(operation, result, Pass::Arithmetic)
        } else {
            self.on_numbers(operation, sides, want)
        }
    }

    fn on_numbers(
        &mut self,
        &Operation { op, left, right, span }: &Operation<'_>,
        guesses: [Option<Guess>; 2],
        want: Want,
    ) -> Term {
        let found = numeric(guesses[0], guesses[1]);
        // Plain operands may give a named result, and ints a real one: the position decides.
        let open = found.map(|found| if found.ty().is_named() { found } else { Guess::Loose(found.ty().base) });
        self.agree(open.unwrap_or(Guess::Loose(Base::Int)), want, span, "this");
        let wanted = want.ty.filter(|ty| ty.base.is_number());
        let (result, evidence) = match (found, wanted) {
            (Some(Guess::Exact(ty)), _) => (ty, Pass::Arithmetic),
            (_, Some(ty)) => (ty, if want.evidence == Pass::Columns { Pass::Arithmetic } else { want.evidence }),
            (found, None) => (found.map_or(Type::INT, Guess::ty), Pass::Literals),
        };
        if op == Op::Rem && result.base == Base::Real {
            self.error(span, "`%` needs ints");
        }
        let [a, b] = [(left, guesses[0]), (right, guesses[1])].map(|(operand, guess)| {
            let ty = match guess {
                Some(Guess::Exact(ty)) if ty.base.is_number() && (ty.base != result.base || !ty.is_named()) => ty,
                Some(Guess::Exact(ty)) if ty.base.is_number() && matches!(op, Op::Mul | Op::Div) => ty,
                _ => result,
            };
            Box::new(self.term(operand, Want { ty: Some(ty), evidence, direct: false }))
        });
        let term = Term::Op(op, result.base, a, b);
        if result.base == Base::Int && wanted.is_some_and(|ty| ty.base == Base::Real) {
            return Term::Op(Op::Mul, Base::Real, Box::new(Term::Const(Val::Real(1.0))), Box::new(term));
        }
        term
    }

    /// A number in its own type, or else in `default`, with its base.
    pub fn any_number(&mut self, expr: &Expr, default: Type) -> (Term, Base) {
        let is_number = |ty: &Type| ty.base.is_number() || ty.base.is_decimal();
        let ty = self.guess(expr).map(Guess::ty).filter(is_number).unwrap_or(default);
        (self.term(expr, Want::weakly(ty)), ty.base)
    }

    /// Any number as a real. Arithmetic on decimals is then not rounded on the way.
    pub fn widened(&mut self, expr: &Expr) -> Term {
        if matches!(expr.kind, Kind::Arith(..)) && is_of(self.guess(expr), Base::is_decimal) {
            return self.term(expr, Want::weakly(Type::REAL));
        }
        let (number, base) = self.any_number(expr, Type::REAL);
        cast(number, base, Base::Real)
    }

    fn on_decimals(
        &mut self,
        &Operation { op, left, right, span }: &Operation<'_>,
        result: Type,
        evidence: Pass,
    ) -> Term {
        let want = Want { ty: Some(result), evidence, direct: false };
        match op {
            Op::Add | Op::Sub => {
                Term::Op(op, result.base, Box::new(self.amount(left, want)), Box::new(self.amount(right, want)))
            }
            Op::Mul | Op::Div => {
                let swaps = op == Op::Mul && self.fitness(right, result) > self.fitness(left, result);
                let (amount, factor) = if swaps { (right, left) } else { (left, right) };
                let (amount, (factor, kind)) = (self.amount(amount, want), self.factor(factor));
                let function = if op == Op::Mul { Function::Times(kind) } else { Function::Over(kind) };
                Term::Call(function, result.base, vec![amount, factor])
            }
            Op::Rem | Op::Concat => self.no_term(span, "`%` needs ints"),
        }
    }

    /// How well an operand of `*` serves as the decimal, where the other is the factor.
    fn fitness(&self, operand: &Expr, result: Type) -> u8 {
        match self.guess(operand) {
            Some(guess) if guess.ty() == result => 4,
            None => 3,
            Some(guess) if guess.ty().base == Base::Int => 2,
            Some(Guess::Loose(_)) => 1,
            Some(Guess::Exact(_)) => 0,
        }
    }

    /// A term of the wanted decimal type. An int will do.
    fn amount(&mut self, expr: &Expr, want: Want) -> Term {
        match (self.guess(expr), want.ty) {
            (Some(Guess::Exact(ty)), Some(decimal))
                if ty.base == Base::Int && !matches!(expr.kind, Kind::Arith(..)) =>
            {
                cast(self.term(expr, Want::weakly(ty)), Base::Int, decimal.base)
            }
            _ => self.term(expr, want),
        }
    }

    /// A literal counts as the digits that were written, and not as the nearest real.
    fn factor(&mut self, expr: &Expr) -> (Term, Factor) {
        let is_quoted = self.guess(expr) == Some(Guess::Loose(Base::String));
        let (term, base) =
            if is_quoted { (self.term(expr, Want::ANY), Base::String) } else { self.any_number(expr, Type::INT) };
        // `1 - 0.9` is meant as 0.1.
        let term = match term.is_constant().then(|| term.value(&[])) {
            Some(Val::Real(real)) if !term.is_plain() => {
                Term::Const(Val::real(format!("{real:.14e}").parse().unwrap_or(real)))
            }
            _ => term,
        };
        let exact = |value: &Val| {
            (0..=MOST_FACTOR_SCALE).find_map(|scale| Some((value.to_base(Base::Decimal(scale)).ok()?, scale)))
        };
        match (&term, base) {
            (Term::Const(value), Base::Real | Base::String) if let Some((value, scale)) = exact(value) => {
                (Term::Const(value), Factor::Exact(scale))
            }
            (_, Base::Real) => (term, Factor::Real),
            (_, Base::String) => {
                (self.no_term(expr.span, "expected a number of at most 9 digits after the point"), Factor::Real)
            }
            _ => {
                if base.scale() > MOST_FACTOR_SCALE && !self.allow.effects {
                    let message = format!("in a formula, a factor has a scale of at most {MOST_FACTOR_SCALE}");
                    self.error_with(expr.span, message, "compute this in an output or an action's argument");
                }
                (term, Factor::Exact(base.scale()))
            }
        }
    }

    fn on_times(&mut self, &Operation { op, left, right, span }: &Operation<'_>, want: Want) -> Term {
        let is_timely = |scope: &Self, side: &Expr| is_time(scope.guess(side)) || scope.may_be_time(side);
        let known = [left, right].into_iter().map(|side| self.guess(side)).find(|&side| is_time(side)).flatten();
        let like = Want { ty: known.map(Guess::ty).or(want.ty), evidence: Pass::Arithmetic, direct: false };
        match (op, is_timely(self, right)) {
            (Op::Sub, true) => {
                let [later, earlier] = [left, right].map(|side| Box::new(self.any_time(side, like)));
                // Where it is stored as an int, the fraction is cut off.
                let is_stored = want.direct && self.allow.effects;
                let base =
                    want.ty.map(|ty| ty.base).filter(|&base| base.is_decimal() || (base == Base::Int && is_stored));
                let base = base.unwrap_or(Base::Real);
                self.agree(Guess::Loose(base), want, span, "this");
                cast(Term::Op(Op::Sub, SECONDS, later, earlier), SECONDS, base)
            }
            (Op::Add | Op::Sub, is_right) => {
                let (time, seconds) = if is_right { (right, left) } else { (left, right) };
                // The result fits any type of time.
                self.agree(Guess::Loose(Base::Time), want, span, "this");
                let (time, (seconds, base)) = (self.any_time(time, like), self.any_number(seconds, Type::REAL));
                self.in_ticks(Term::Op(op, Base::Time, Box::new(time), Box::new(cast(seconds, base, SECONDS))), want)
            }
            _ => self.no_term(span, "a time takes only `+` and `-`, with seconds or another time"),
        }
    }

    /// A time in its own type, or else as wanted.
    pub fn any_time(&mut self, expr: &Expr, want: Want) -> Term {
        let guessed = self.guess(expr).filter(|&guess| is_time(Some(guess))).map(Guess::ty);
        self.term(expr, Want { ty: guessed.or(want.ty), ..want })
    }

    /// A computed time that is to be stored is cut to what its type's columns keep.
    pub fn in_ticks(&self, time: Term, want: Want) -> Term {
        match want.ty.map(|ty| self.model.form(ty)) {
            Some(&Form::Ticks(tick)) if want.direct && self.allow.effects => {
                Term::Call(Function::Floor(tick), Base::Time, vec![time])
            }
            _ => time,
        }
    }
}
