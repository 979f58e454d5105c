//! The values of terms, from their definitions: wide integers for exact numbers, and jiff for the calendar.

use jiff::civil::date;
use jiff::{SignedDuration, Span};

use crate::model::{Factor, Function, Term};
use crate::syntax::ast::Op;
use crate::value::{Base, Val};

pub fn value(term: &Term, env: &[Val]) -> Val {
    match term {
        Term::Op(op, base, a, b) => operation(*op, *base, value(a, env), value(b, env)),
        Term::Call(function, base, args) => {
            let args: Vec<Val> = args.iter().map(|arg| value(arg, env)).collect();
            match function {
                Function::Coalesce => args.into_iter().find(|arg| !arg.is_null()),
                _ if args.iter().any(Val::is_null) => None,
                _ => call(function, *base, &args),
            }
        }
        _ => term.plain(env).cloned(),
    }
    .unwrap_or_default()
}

fn whole(value: &Val) -> i128 {
    value.steps().unwrap().into()
}

fn narrow(steps: i128, base: Base) -> Option<Val> {
    Val::from_steps(steps.try_into().ok()?, base)
}

fn ten(exponent: impl Into<i64>) -> i128 {
    10i128.pow(exponent.into() as u32)
}

/// The nearest whole number, and of two the one further from zero.
fn nearest(numerator: i128, denominator: i128) -> Option<i128> {
    let size = (2 * numerator.abs() + denominator.abs()).checked_div(2 * denominator.abs())?;
    Some(size * numerator.signum() * denominator.signum())
}

/// A real counts to a millionth of a unit.
fn units(real: f64, base: Base) -> Option<Val> {
    (real.abs() <= 9e18).then(|| narrow(((real * 1e6).round() / 1e6).round() as i128, base))?
}

fn operation(op: Op, base: Base, a: Val, b: Val) -> Option<Val> {
    match base {
        _ if a.is_null() || b.is_null() => None,
        Base::String => Some(Val::text(&format!("{}{}", a.plain(), b.plain()))),
        Base::Real => {
            let (a, b) = (a.as_f64().unwrap(), b.as_f64().unwrap());
            Some([a + b, a - b, a * b, a / b][op as usize]).filter(|real| real.is_finite()).map(Val::real)
        }
        _ => {
            let (a, b) = (whole(&a), whole(&b));
            narrow([Some(a + b), Some(a - b), Some(a * b), a.checked_div(b), a.checked_rem(b)][op as usize]?, base)
        }
    }
}

fn call(function: &Function, base: Base, args: &[Val]) -> Option<Val> {
    let (first, last) = (&args[0], &args[args.len() - 1]);
    let (text, real) = (|| first.as_str().unwrap(), |value: &Val| value.as_f64().unwrap());
    let day = || date(1970, 1, 1) + Span::new().days(whole(first) as i64);
    match (function, first) {
        (Function::Next, _) => unreachable!("it stands in no formula"),
        (Function::Min, _) => args.iter().min().cloned(),
        (Function::Max, _) => args.iter().max().cloned(),
        (Function::Abs, Val::Real(x)) => Some(Val::real(x.abs())),
        (Function::Abs, _) => narrow(whole(first).abs(), base),
        (Function::Round, Val::Real(x)) => {
            let digits = i32::try_from(whole(last)).ok().filter(|digits| digits.abs() <= 18)?;
            let (up, down) = (10f64.powi(digits.max(0)), 10f64.powi((-digits).max(0)));
            let shifted = x * up / down;
            Some(Val::real(if shifted.abs() < 2f64.powi(52) { shifted.round() * down / up } else { *x }))
        }
        (Function::Round, _) => {
            let dropped =
                i64::try_from(i128::from(base.scale()) - whole(last)).ok().filter(|&dropped| dropped <= 18)?;
            narrow(nearest(whole(first), ten(dropped.max(0)))? * ten(dropped.max(0)), base)
        }
        (Function::Pow, Val::Int(x)) => {
            let exponent = Some(whole(last)).filter(|&exponent| exponent >= 0)?;
            let factors = if exponent > 100 { 100 + exponent % 2 } else { exponent };
            narrow((0..factors).try_fold(1i128, |power, _| power.checked_mul(i128::from(*x)))?, base)
        }
        (Function::Pow, _) => Some(real(first).powf(real(last))).filter(|power| power.is_finite()).map(Val::real),
        (Function::Length, _) => Some(Val::Int(text().chars().count() as i64)),
        (Function::Lower, _) => Some(Val::text(&text().to_ascii_lowercase())),
        (Function::Upper, _) => Some(Val::text(&text().to_ascii_uppercase())),
        (Function::Contains, _) => Some(Val::bool(text().contains(last.as_str().unwrap()))),
        (Function::Year, _) => Some(Val::Int(day().year().into())),
        (Function::Month, _) => Some(Val::Int(day().month().into())),
        (Function::Day, _) => Some(Val::Int(day().day().into())),
        (Function::Date, _) => {
            let moment = date(1970, 1, 1).at(0, 0, 0, 0) + SignedDuration::from_micros(whole(first) as i64);
            Some(Val::Date((moment.date() - date(1970, 1, 1)).get_days().into()))
        }
        (Function::Cast(_), Val::Real(x)) if base == Base::Int => (x.abs() <= 9e18).then_some(Val::Int(*x as i64)),
        (Function::Cast(_), Val::Real(x)) => units(x * ten(base.scale()) as f64, base),
        (Function::Cast(from), _) if base == Base::Real => {
            Some(Val::real(whole(first) as f64 / ten(from.scale()) as f64))
        }
        (Function::Cast(from), _) if base == Base::Int => narrow(whole(first) / ten(from.scale()), base),
        (Function::Cast(from), _) => narrow(nearest(whole(first) * ten(base.scale()), ten(from.scale()))?, base),
        (Function::Times(Factor::Real), _) => units(whole(first) as f64 * real(last), base),
        (Function::Over(Factor::Real), _) => units(whole(first) as f64 / real(last), base),
        (Function::Times(Factor::Exact(scale)), _) => narrow(nearest(whole(first) * whole(last), ten(*scale))?, base),
        (Function::Over(Factor::Exact(scale)), _) => {
            let divisor = Some(whole(last)).filter(|divisor| *scale == 0 || divisor.abs() * 10 <= i64::MAX.into())?;
            narrow(nearest(whole(first) * ten(*scale), divisor)?, base)
        }
        (Function::Floor(tick), _) => narrow(whole(first).div_euclid((*tick).into()) * i128::from(*tick), base),
        (Function::Coalesce | Function::Reread | Function::Stored(_), _) => unreachable!("no random net has it"),
    }
}
