//! Terms and aggregates, with the same values as in memory.
//!
//! PostgreSQL raises an error where a formula wants `null`. So ints, decimals and times are computed in `numeric`, which
//! has room, and then held to their range. Reals are tested beforehand.

use super::values::{literal, of_units, type_name};
use crate::model::functions::{LARGEST_DIVISOR, MOST_STEPS, WHOLE_REALS};
use crate::model::{Factor, Fold, Function, Term};
use crate::sql::Operands;
use crate::syntax::ast::Op;
use crate::time::calendar::TIMES;
use crate::value::decimal::MOST_SCALE;
use crate::value::{Base, Val, join, list};

/// The logarithms of the largest real, and of the least.
const LN_MOST: &str = "709.782712893";
const LN_LEAST: &str = "-744.44";

/// The number if it lies strictly between two others. `greatest` passes over a `null`, which so becomes `null` again.
fn between(number: &str, below: &str, above: &str) -> String {
    format!("nullif(nullif(least(greatest({number}, {below}), {above}), {below}), {above})")
}

/// A `numeric` as an int or a decimal. For a time it counts microseconds.
fn fitted(number: &str, base: Base) -> String {
    let scale = base.scale();
    let held = between(number, &format!("-9223372036854775809e-{scale}"), &format!("9223372036854775808e-{scale}"));
    match base {
        Base::Int => format!("{held}::bigint"),
        Base::Time => {
            let micros = between(number, &(TIMES.start() - 1).to_string(), &(TIMES.end() + 1).to_string());
            format!("(timestamptz 'epoch' + ({micros}::bigint || ' microseconds')::interval)")
        }
        _ => format!("round({held}, {scale})"),
    }
}

/// The body, in which `a0`, `a1`... are the arguments. Each is computed once, and no branch is folded ahead of its test.
fn with(args: &[String], body: &str) -> String {
    let named = args.iter().enumerate().map(|(position, arg)| format!("{arg} AS a{position}"));
    format!("(SELECT {body} FROM (SELECT {} OFFSET 0) AS args)", list(named))
}

fn real_op(op: Op, a: &str, b: &str) -> String {
    let (symbol, most) = (op.symbol(), f64::MAX / 2.0);
    let body = match op {
        Op::Add | Op::Sub => format!(
            "CASE WHEN abs(a0) < 1 OR abs(a1) < 1 THEN a0 {symbol} a1 WHEN abs(a0 / 2 {symbol} a1 / 2) <= {most:e} THEN a0 {symbol} a1 END"
        ),
        _ => {
            let (size, by_zero) = if op == Op::Mul {
                ("ln(abs(a0)) + ln(abs(a1))", "a0 * 0")
            } else {
                ("ln(abs(a0)) - ln(abs(a1))", "NULL")
            };
            format!(
                "CASE WHEN a1 = 0 THEN {by_zero} WHEN a0 = 0 THEN a1 * 0 WHEN {size} < {LN_LEAST} THEN 0 WHEN {size} < {LN_MOST} THEN a0 {symbol} a1 END"
            )
        }
    };
    with(&[a, b].map(|side| format!("{side}::float8")), &body)
}

/// Half away from zero, as SQLite has it. The server's own `round` goes to the even neighbour.
fn round(real: &str) -> String {
    format!("CASE WHEN abs({real}) > {WHOLE_REALS:e} THEN {real} ELSE trunc({real} + sign({real}) / 2) END")
}

/// A real number of units as a decimal. The first rounding takes off the error of binary floating point.
fn of_real_units(units: &str, base: Base) -> String {
    let (first, second) = (round("(a0 * 1e6)"), round("a0"));
    let cleaned = with(&[units.to_owned()], &format!("CASE WHEN abs(a0) <= {MOST_STEPS:e} THEN {first} / 1e6 END"));
    of_units(&with(&[cleaned], &format!("({second})::bigint")), base.scale())
}

fn real_units(number: &str, base: Base) -> String {
    format!("trunc({number} * 1e{})::float8", base.scale())
}

/// One more digit, cut off, decides the rounding.
fn quotient(a: &str, b: &str, base: Base) -> String {
    let digits = base.scale() + 1;
    fitted(&format!("round(div({a} * 1e{digits}, nullif({b}::numeric, 0)) * 1e-{digits}, {})", base.scale()), base)
}

fn in_code_point_order(value: &str, base: Base) -> String {
    if base == Base::String { format!("{value} COLLATE \"C\"") } else { value.to_owned() }
}

/// A stated collation would spread to all that the value is compared with.
fn in_usual_order(value: &str, base: Base) -> String {
    if base == Base::String { format!("({value} COLLATE \"default\")") } else { value.to_owned() }
}

fn is_time(term: &Term, scope: Operands<'_>) -> bool {
    match term {
        Term::Var(var) => scope.vars[*var].ty.base == Base::Time,
        Term::Const(value) => matches!(value, Val::Time(_)),
        other => matches!(other, Term::Op(_, Base::Time, ..) | Term::Call(_, Base::Time, _)),
    }
}

/// Every result is an expression that a cast can follow.
pub(super) fn value(term: &Term, scope: Operands<'_>) -> String {
    match term {
        Term::Var(var) => scope.env[*var].text.clone(),
        Term::Const(constant) => literal(constant),
        Term::Op(op, base, a, b) => {
            let number = |side: &Term| match is_time(side, scope) {
                true => format!("extract(epoch FROM {})", value(side, scope)),
                false => format!("{}::numeric", value(side, scope)),
            };
            match (base, op) {
                (Base::String, _) => format!("({}::text || {}::text)", value(a, scope), value(b, scope)),
                (Base::Real, _) => real_op(*op, &value(a, scope), &value(b, scope)),
                (_, Op::Div) => fitted(&format!("div({}, nullif({}, 0))", number(a), number(b)), *base),
                (_, Op::Rem) => format!("mod({}, nullif({}, 0))::bigint", number(a), number(b)),
                (Base::Time, _) => fitted(&format!("({} {} {}) * 1e6", number(a), op.symbol(), number(b)), *base),
                _ => fitted(&format!("{} {} {}", number(a), op.symbol(), number(b)), *base),
            }
        }
        Term::Call(function, base, args) => {
            call(function, *base, &Vec::from_iter(args.iter().map(|arg| value(arg, scope))))
        }
        // The checker lets no other into a formula.
        _ => "NULL".to_owned(),
    }
}

fn call(function: &Function, base: Base, args: &[String]) -> String {
    let cast = |to: &str| Vec::from_iter(args.iter().map(|arg| format!("{arg}::{to}")));
    let part_of_date = |part: &str| fitted(&format!("extract({part} FROM {}::date)", args[0]), Base::Int);
    match (function, args) {
        (Function::Coalesce, _) => format!("coalesce({})", list(cast(type_name(base)))),
        (Function::Min | Function::Max, _) => {
            let names = (0..args.len()).map(|position| format!("a{position}"));
            let are_known = join(names.clone().map(|name| name + " IS NOT NULL"), " AND ");
            let (pick, ordered) = (
                if *function == Function::Min { "least" } else { "greatest" },
                names.map(|name| in_code_point_order(&name, base)),
            );
            in_usual_order(
                &with(&cast(type_name(base)), &format!("CASE WHEN {are_known} THEN {pick}({}) END", list(ordered))),
                base,
            )
        }
        (Function::Abs, [x]) if base == Base::Real => format!("abs({x}::float8)"),
        (Function::Abs, [x]) => fitted(&format!("abs({x}::numeric)"), base),
        (Function::Round, [x, digits]) if base == Base::Real => round_real(x, digits),
        (Function::Round, _) => {
            let fewest = i32::from(base.scale()) - i32::from(MOST_SCALE);
            fitted(
                &with(
                    &cast("numeric"),
                    &format!("CASE WHEN a1 >= {fewest} THEN round(a0, least(a1, {MOST_SCALE})::integer) END"),
                ),
                base,
            )
        }
        (Function::Pow, _) if base == Base::Real => {
            let size = "a1::numeric * ln(abs(a0))::numeric";
            with(
                &cast("float8"),
                &format!(
                    "CASE WHEN a0 = 0 THEN CASE WHEN a1 >= 0 THEN power(a0, a1) END WHEN a0 < 0 AND a1 <> trunc(a1) THEN NULL \
                 WHEN {size} < {LN_LEAST} THEN 0 WHEN {size} < {LN_MOST} THEN power(a0, a1) END"
                ),
            )
        }
        // Only 0, 1 and -1 have powers above the 64th.
        (Function::Pow, _) => {
            fitted(&with(&cast("numeric"), "CASE WHEN a1 >= 0 THEN power(a0, least(a1, 64 + mod(a1, 2))) END"), base)
        }
        (Function::Length, [text]) => format!("char_length({text}::text)::bigint"),
        (Function::Lower, [text]) => in_usual_order(&format!("lower({text}::text COLLATE \"C\")"), base),
        (Function::Upper, [text]) => in_usual_order(&format!("upper({text}::text COLLATE \"C\")"), base),
        (Function::Contains, _) => format!("(strpos({}) > 0)", list(cast("text"))),
        (Function::Year, _) => {
            format!("(CASE WHEN {} < '0001-01-01'::date THEN 0 ELSE {} END)", args[0], part_of_date("year"))
        }
        (Function::Month, _) => part_of_date("month"),
        (Function::Day, _) => part_of_date("day"),
        (Function::Date, [time]) => format!("({time}::timestamptz AT TIME ZONE 'UTC')::date"),
        (Function::Cast(from), [x]) => match (*from, base) {
            (Base::Real, Base::Int) => {
                with(&cast("float8"), &format!("CASE WHEN abs(a0) <= {MOST_STEPS:e} THEN trunc(a0)::bigint END"))
            }
            (Base::Real, _) => of_real_units(&real_op(Op::Mul, x, &format!("1e{}", base.scale())), base),
            (_, Base::Real) => format!("({} / 1e{}::float8)", real_units(x, *from), from.scale()),
            (_, Base::Int) => fitted(&format!("trunc({x}::numeric)"), base),
            _ => fitted(&format!("round({x}::numeric, {})", base.scale()), base),
        },
        (Function::Times(Factor::Real), [a, b]) => of_real_units(&real_op(Op::Mul, &real_units(a, base), b), base),
        (Function::Over(Factor::Real), [a, b]) => of_real_units(&real_op(Op::Div, &real_units(a, base), b), base),
        (Function::Times(_), [a, b]) => fitted(&format!("round({a}::numeric * {b}, {})", base.scale()), base),
        (Function::Over(Factor::Exact(0)), [a, b]) => quotient(a, b, base),
        (Function::Over(Factor::Exact(scale)), [a, b]) => {
            let above = format!("{}e-{scale}", LARGEST_DIVISOR + 1);
            quotient(a, &between(b, &format!("-{above}"), &above), base)
        }
        _ => "NULL".to_owned(),
    }
}

fn round_real(x: &str, digits: &str) -> String {
    let (up, down) = ("power(10::float8, greatest(a1, 0))", "power(10::float8, greatest(-a1, 0))");
    let shifted = format!("(a0 * {up} / {down})");
    with(
        &[format!("{x}::float8"), format!("{digits}::float8")],
        &format!(
            "CASE WHEN abs(a1) <= {MOST_SCALE} THEN CASE WHEN abs(a0) < 1e-200 THEN 0 WHEN abs(a0) > 1e200 THEN a0 \
         WHEN abs({shifted}) < {WHOLE_REALS:e} THEN {} * {down} / {up} ELSE a0 END END",
            round(&shifted)
        ),
    )
}

/// Of the column `v`.
pub(super) fn aggregate(fold: Fold, base: Base) -> String {
    let name = fold.name();
    match (fold, base) {
        (Fold::Count, _) => "count(v)".to_owned(),
        (Fold::Min, Base::Bool) => "bool_and(v)".to_owned(),
        (Fold::Max, Base::Bool) => "bool_or(v)".to_owned(),
        (Fold::Min | Fold::Max, Base::Uuid(_)) => format!("{name}(v::text COLLATE \"C\")::uuid"),
        (Fold::Min | Fold::Max, _) => in_usual_order(&format!("{name}({})", in_code_point_order("v", base)), base),
        (Fold::Sum, Base::Real) => "coalesce(sum(v), 0)".to_owned(),
        (Fold::Sum, _) => fitted("coalesce(sum(v), 0)", base),
        (Fold::Avg, Base::Real | Base::Int) => "sum(v)::float8 / count(v)".to_owned(),
        (Fold::Avg, _) => quotient(&fitted("sum(v)", base), "count(v)", base),
    }
}
