//! The values of terms, and the truth of formulas without relations.

use std::cmp::Ordering;

use super::{Formula, Rng, Term};
use crate::error::{Error, Result};
use crate::syntax::ast::{Cmp, Op};
use crate::time::{self, Micros};
use crate::value::{Base, Row, Val};

/// What a term may read beside its variables.
pub(crate) struct World {
    pub now: Micros,
    pub rng: Rng,
    is_live: bool,
}

impl World {
    pub fn new(now: Micros, seed: u64) -> Self {
        Self { now, rng: rand::SeedableRng::seed_from_u64(seed), is_live: false }
    }

    pub fn live() -> Self {
        Self { is_live: true, ..Self::new(0, rand::random()) }
    }

    /// In a simulation they follow from the seed. Live, nobody is to guess them, whatever `--seed` is.
    pub fn secret_bits(&mut self) -> u64 {
        if self.is_live { rand::random() } else { rand::Rng::next_u64(&mut self.rng) }
    }
}

impl Term {
    /// The value inside a formula, where what is undefined is `null`.
    #[inline(always)]
    pub fn value(&self, env: &[Val]) -> Val {
        match self.plain(env) {
            Some(value) => value.clone(),
            None => self.derived(env),
        }
    }

    /// The value of a variable or a constant.
    #[inline(always)]
    pub fn plain<'a>(&'a self, env: &'a [Val]) -> Option<&'a Val> {
        match self {
            Self::Var(var) => Some(&env[*var]),
            Self::Const(value) => Some(value),
            _ => None,
        }
    }

    #[inline(never)]
    fn derived(&self, env: &[Val]) -> Val {
        match self {
            Self::Op(op, base, a, b) => apply(*op, *base, &a.value(env), &b.value(env)).unwrap_or_default(),
            Self::Call(function, base, args) => {
                function.apply(*base, &args.iter().map(|arg| arg.value(env)).collect::<Row>()).unwrap_or_default()
            }
            _ => Val::Null,
        }
    }

    /// The value as an output or an argument, where what is undefined is an error.
    #[inline]
    pub fn compute(&self, env: &[Val], world: &mut World) -> Result<Val> {
        match self {
            Self::Var(_) | Self::Const(_) => Ok(self.value(env)),
            _ => self.computed(env, world),
        }
    }

    fn computed(&self, env: &[Val], world: &mut World) -> Result<Val> {
        match self {
            Self::Op(op, base, a, b) => {
                let (a, b) = (a.compute(env, world)?, b.compute(env, world)?);
                apply(*op, *base, &a, &b).ok_or_else(|| {
                    let by_zero = matches!(op, Op::Div | Op::Rem) && b.as_f64() == Some(0.0);
                    let cause = if by_zero { "division by zero" } else { "overflow" };
                    Error::binding(format!("{cause} in {a} {} {b}", op.symbol()))
                })
            }
            Self::Call(function, base, args) => {
                let args: Row = args.iter().map(|arg| arg.compute(env, world)).collect::<Result<_>>()?;
                function.apply(*base, &args).ok_or_else(|| Error::binding(function.fault(*base, &args)))
            }
            Self::If(test, yes, no) => {
                let truth = test.truth(&mut |term| match term.is_timeless() {
                    true => term.value(env),
                    false => term.compute(env, world).unwrap_or_default(),
                });
                if truth { yes.compute(env, world) } else { no.compute(env, world) }
            }
            Self::Now(base) => Ok(clock_value(world.now, *base)),
            Self::Timestamp => Ok(Val::text(&time::iso_seconds(world.now))),
            Self::Draw(law, base, args) => law.draw(*base, args, env, world),
            Self::Var(_) | Self::Const(_) => Ok(self.value(env)),
        }
    }

    /// The value as a delay. One in the past delays nothing.
    #[inline]
    pub fn delay(&self, env: &[Val], world: &mut World) -> Result<Micros> {
        let micros = match self.compute(env, world)? {
            Val::Decimal { scale: 6, units } => Some(units),
            seconds => seconds.as_f64().map(time::from_seconds),
        };
        Ok(micros.ok_or_else(|| Error::binding("a delay is null"))?.clamp(0, time::LATEST))
    }

    fn is_timeless(&self) -> bool {
        match self {
            Self::Op(_, _, a, b) => a.is_timeless() && b.is_timeless(),
            Self::Call(_, _, args) => args.iter().all(Self::is_timeless),
            other => other.is_plain(),
        }
    }
}

impl Formula {
    /// The truth of a guard.
    #[inline]
    pub fn holds(&self, env: &[Val]) -> bool {
        self.is_true() || self.truth(&mut |term| term.value(env))
    }

    fn truth(&self, value: &mut impl FnMut(&Term) -> Val) -> bool {
        match self {
            Self::Cmp(cmp, a, b) => compare(*cmp, &value(a), &value(b)),
            Self::Not(inner) => !inner.truth(value),
            Self::And(parts) => parts.iter().all(|part| part.truth(value)),
            Self::Or(parts) => parts.iter().any(|part| part.truth(value)),
            Self::Iff(a, b) => a.truth(value) == b.truth(value),
            Self::Atom(_) | Self::Domain(..) | Self::Exists(..) | Self::Aggregate(_) => false,
        }
    }
}

/// `now()` as a time, or as seconds since 1970.
pub(crate) fn clock_value(now: Micros, base: Base) -> Val {
    match base {
        Base::Int => Val::Int(now.div_euclid(time::SECOND)),
        Base::Time => Val::Time(now),
        _ => Val::real(time::to_seconds(now)),
    }
}

#[inline]
pub(crate) fn compare(cmp: Cmp, a: &Val, b: &Val) -> bool {
    match (cmp, a, b) {
        (Cmp::Eq, ..) => a == b,
        (Cmp::Succ, Val::Int(a), Val::Int(b)) => a.checked_add(1) == Some(*b),
        (Cmp::Succ, ..) | (_, Val::Null, _) | (_, _, Val::Null) => false,
        (Cmp::Lt, ..) => a.cmp(b) == Ordering::Less,
        (Cmp::Le, ..) => a.cmp(b) != Ordering::Greater,
    }
}

/// `None` where the result is undefined.
fn apply(op: Op, base: Base, a: &Val, b: &Val) -> Option<Val> {
    match (base, a, b) {
        (_, Val::Null, _) | (_, _, Val::Null) => Some(Val::Null),
        (Base::String, ..) => Some(Val::text(&(a.plain() + &b.plain()))),
        (Base::Int, &Val::Int(a), &Val::Int(b)) => match op {
            Op::Add => a.checked_add(b),
            Op::Sub => a.checked_sub(b),
            Op::Mul => a.checked_mul(b),
            Op::Div => a.checked_div(b),
            _ => (b != 0).then(|| a.wrapping_rem(b)),
        }
        .map(Val::Int),
        (Base::Decimal(_) | Base::Time, ..) => {
            let (a, b) = (a.steps()?, b.steps()?);
            Val::from_steps(if op == Op::Add { a.checked_add(b) } else { a.checked_sub(b) }?, base)
        }
        (Base::Real, ..) => {
            let (a, b) = (a.as_f64()?, b.as_f64()?);
            let result = match op {
                Op::Add => a + b,
                Op::Sub => a - b,
                Op::Mul => a * b,
                _ => a / b,
            };
            result.is_finite().then(|| Val::real(result))
        }
        _ => None,
    }
}
