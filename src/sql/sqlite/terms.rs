//! A term as an expression.
//!
//! Plain SQL has to repeat an operand to round it or to test it, so nested calls would grow without measure. A large
//! term is therefore written in *steps*, each of which is computed once:
//!
//! ```sql
//! (WITH dbnet_step_1 (v) AS (SELECT <price * rate>) SELECT (SELECT <dbnet_step_1.v / 3> FROM dbnet_step_1))
//! ```

use super::functions;
use crate::model::{Function, Term};
use crate::sql::{Dialect, Operand};
use crate::syntax::ast::Op;
use crate::value::{Base, join, list};

const LONGEST_INLINE: usize = 4000;

/// `env` has what each variable stands for.
pub(super) fn computed(dialect: &dyn Dialect, env: &[Operand], term: &Term) -> String {
    let mut writer = Writer { dialect, env, steps: Vec::new() };
    let text = writer.value(term);
    if writer.steps.is_empty() { text } else { format!("(WITH {} SELECT {text})", list(writer.steps)) }
}

fn call(dialect: &dyn Dialect, function: &Function, base: Base, args: &[String]) -> String {
    let ordered: Option<Vec<String>> = args.iter().map(|text| dialect.in_code_point_order(text)).collect();
    match (function, ordered) {
        (Function::Min | Function::Max, Some(ordered)) if base == Base::String => {
            let cases = join(ordered.iter().zip(args).map(|(key, text)| format!("WHEN {key} THEN {text}")), " ");
            format!("CASE {} {cases} END", functions::call(function, base, &ordered))
        }
        _ => functions::call(function, base, args),
    }
}

struct Writer<'a> {
    dialect: &'a dyn Dialect,
    env: &'a [Operand],
    steps: Vec<String>,
}

/// Whether it is arithmetic that needs only one test for overflow, at its end.
fn is_chain(term: &Term) -> bool {
    let mut is_chain = true;
    term.walk(&mut |part| is_chain &= !matches!(part, Term::Call(..) | Term::Op(_, Base::Time, ..)));
    is_chain
}

impl Writer<'_> {
    fn value(&mut self, whole: &Term) -> String {
        match whole {
            Term::Op(op, base, a, b) if is_chain(whole) => functions::defined(*base, &self.chain(*op, *base, a, b)),
            Term::Op(op, base, a, b) => self.combined(&[a, b], |_, args| {
                let left = if *base == Base::Real { functions::real(&args[0]) } else { args[0].clone() };
                functions::defined(*base, &format!("{left} {} {}", op.symbol(), args[1]))
            }),
            Term::Call(function, base, args) => {
                self.combined(&Vec::from_iter(args), |dialect, args| call(dialect, function, *base, args))
            }
            Term::Var(var) => self.env[*var].text.clone(),
            Term::Const(value) => self.dialect.literal(value),
            // The checker lets no other into a formula.
            _ => "NULL".to_owned(),
        }
    }

    fn combined(&mut self, args: &[&Term], combine: impl Fn(&dyn Dialect, &[String]) -> String) -> String {
        let steps_before = self.steps.len();
        let mut texts: Vec<String> = args.iter().map(|arg| self.value(arg)).collect();
        let inline = (self.steps.len() == steps_before).then(|| combine(self.dialect, &texts));
        if let Some(inline) = inline
            .filter(|inline| inline.len() <= LONGEST_INLINE || args.iter().all(|arg| matches!(arg, Term::Const(_))))
        {
            return inline;
        }
        let mut names = Vec::new();
        for (text, _) in texts.iter_mut().zip(args).filter(|(_, arg)| !matches!(arg, Term::Const(_))) {
            let name = format!("dbnet_step_{}", self.steps.len() + 1);
            // A query without `FROM` is never written out where it is used.
            self.steps.push(format!("{name} (v) AS (SELECT {})", std::mem::replace(text, format!("{name}.v"))));
            names.push(name);
        }
        format!("(SELECT {} FROM {})", combine(self.dialect, &texts), list(names))
    }

    fn chain(&mut self, op: Op, base: Base, a: &Term, b: &Term) -> String {
        let mut operand = |term: &Term, is_left: bool| match term {
            // A left operand of the same strength needs no parentheses, which old parsers have little room for.
            Term::Op(inner, inner_base, a, b)
                if *inner_base == base && base != Base::Real && is_left && strength(*inner) == strength(op) =>
            {
                self.chain(*inner, base, a, b)
            }
            Term::Op(inner, Base::Int | Base::Decimal(_), a, b) if matches!(base, Base::Int | Base::Decimal(_)) => {
                format!("({})", self.chain(*inner, base, a, b))
            }
            Term::Var(_) if base == Base::Real => functions::real(&self.value(term)),
            _ => self.value(term),
        };
        format!("{} {} {}", operand(a, true), op.symbol(), operand(b, false))
    }
}

fn strength(op: Op) -> u8 {
    match op {
        Op::Add | Op::Sub => 0,
        Op::Mul | Op::Div | Op::Rem => 1,
        Op::Concat => 2,
    }
}
