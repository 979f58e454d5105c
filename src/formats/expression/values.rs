//! Finds a few values that stand for all, as far as some tests can tell.
//!
//! `x < 10` and `x > 100` cut the numbers into three parts, so 9, 10 and 101 show all that they can do.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use super::{Comparison, Expr, Sort, Types};
use crate::syntax::ast::Op;
use crate::value::Val;

/// The most combinations of values that are tried.
const MOST_TRIES: usize = 200_000;
/// Of the texts that one variable is searched for, each subset is tried.
const MOST_PARTS: usize = 10;

pub(in crate::formats) type Assignment<'a> = BTreeMap<&'a str, Val>;

pub(in crate::formats) struct Cases<'a> {
    /// No two of them pass the same tests.
    pub examples: Vec<Assignment<'a>>,
    /// Any values at all pass the same tests as one of the examples.
    pub is_complete: bool,
}

impl Expr {
    pub fn holds(&self, values: &Assignment<'_>) -> bool {
        self.value(values) == Val::True
    }

    /// As a net computes it.
    fn value(&self, values: &Assignment<'_>) -> Val {
        match self {
            Self::Value(value) => value.clone(),
            Self::Variable(name) => values.get(name.as_str()).cloned().unwrap_or_default(),
            Self::Not(inner) => Val::bool(!inner.holds(values)),
            Self::And(parts) => Val::bool(parts.iter().all(|part| part.holds(values))),
            Self::Or(parts) => Val::bool(parts.iter().any(|part| part.holds(values))),
            Self::Contains(text, part) => {
                let (text, part) = (text.value(values), part.value(values));
                Val::bool(text.as_str().zip(part.as_str()).is_some_and(|(text, part)| text.contains(part)))
            }
            Self::Compare(comparison, left, right) => {
                Val::bool(compare(*comparison, &left.value(values), &right.value(values)))
            }
            Self::Arithmetic(op, left, right) => {
                compute(*op, &left.value(values), &right.value(values)).unwrap_or_default()
            }
        }
    }

    /// 0 for a constant, 1 for `3 * x + 1`, and more for whatever is not linear.
    fn degree(&self) -> usize {
        match self {
            Self::Variable(_) => 1,
            Self::Arithmetic(op, left, right) => match (op, left.degree(), right.degree()) {
                (Op::Add | Op::Sub, left, right) => left.max(right),
                (Op::Mul, left, right) => left + right,
                (Op::Div, left, 0) | (_, left @ 0, 0) => left,
                _ => 2,
            },
            _ => 0,
        }
    }

    /// Whether it only compares variables and constants as they are.
    fn is_plain_test(&self) -> bool {
        let is_plain = |side: &Self| matches!(side, Self::Variable(_)) || side.variables().is_empty();
        matches!(self, Self::Variable(_))
            || matches!(self, Self::Compare(_, left, right) if is_plain(left) && is_plain(right))
    }
}

fn compare(comparison: Comparison, left: &Val, right: &Val) -> bool {
    let order = match (left, right) {
        (Val::Int(_), Val::Real(_)) | (Val::Real(_), Val::Int(_)) => left.as_f64().partial_cmp(&right.as_f64()),
        _ if left.is_null() || right.is_null() => (left == right && !comparison.is_order()).then_some(Ordering::Equal),
        _ => Some(left.cmp(right)),
    };
    match comparison {
        Comparison::Equal => order.is_some_and(Ordering::is_eq),
        Comparison::Unequal => !order.is_some_and(Ordering::is_eq),
        Comparison::Less => order.is_some_and(Ordering::is_lt),
        Comparison::AtMost => order.is_some_and(Ordering::is_le),
        Comparison::Greater => order.is_some_and(Ordering::is_gt),
        Comparison::AtLeast => order.is_some_and(Ordering::is_ge),
    }
}

fn compute(op: Op, left: &Val, right: &Val) -> Option<Val> {
    match (op, left, right) {
        (Op::Add, &Val::Int(left), &Val::Int(right)) => left.checked_add(right).map(Val::Int),
        (Op::Sub, &Val::Int(left), &Val::Int(right)) => left.checked_sub(right).map(Val::Int),
        (Op::Mul, &Val::Int(left), &Val::Int(right)) => left.checked_mul(right).map(Val::Int),
        (Op::Rem, &Val::Int(left), &Val::Int(right)) => left.checked_rem(right).map(Val::Int),
        _ => {
            let (left, right) = (left.as_f64()?, right.as_f64()?);
            let result = match op {
                Op::Add => left + right,
                Op::Sub => left - right,
                Op::Mul => left * right,
                _ => left / right,
            };
            result.is_finite().then(|| Val::real(result))
        }
    }
}

/// Examples for the variables of these atoms, which should be linked by them.
pub(in crate::formats) fn cases<'a>(atoms: &[&'a Expr], types: &Types) -> Cases<'a> {
    let variables = Vec::from_iter(BTreeSet::from_iter(atoms.iter().flat_map(|atom| atom.variables())));
    let candidates = Vec::from_iter(variables.iter().map(|name| candidates(name, atoms, &variables, types)));
    let combinations = candidates.iter().fold(1usize, |product, values| product.saturating_mul(values.len()));
    let (mut examples, mut outcomes) = (Vec::new(), BTreeSet::new());
    for mut number in 0..combinations.min(MOST_TRIES) {
        let mut example = Assignment::new();
        for (name, values) in variables.iter().zip(&candidates) {
            example.insert(name, values[number % values.len()].clone());
            number /= values.len();
        }
        if outcomes.insert(Vec::from_iter(atoms.iter().map(|atom| atom.holds(&example)))) {
            examples.push(example);
        }
    }
    let are_covered = atoms.iter().all(|atom| is_covered(atom, variables.len(), types));
    let parts = atoms.iter().filter(|atom| matches!(atom, Expr::Contains(..))).count();
    let is_complete = (are_covered && parts <= MOST_PARTS && combinations <= MOST_TRIES)
        || outcomes.len() as u128 >= most_outcomes(atoms);
    Cases { examples, is_complete }
}

/// Whether the candidates are known to reach every side of such a test.
fn is_covered(atom: &Expr, variables: usize, types: &Types) -> bool {
    match atom {
        Expr::Contains(text, part) => variables == 1 && text.degree() == 1 && part.degree() == 0,
        Expr::Compare(comparison, left, right) => {
            let sorts = Vec::from_iter(atom.variables().into_iter().map(|name| types.of(name)));
            let are_numbers = sorts.iter().all(|sort| sort.is_number());
            let is_linear = variables == 1 && left.degree().max(right.degree()) <= 1;
            let are_alike = sorts.iter().all(|sort| sort.name() == sorts[0].name());
            (is_linear || (atom.is_plain_test() && are_alike)) && (are_numbers || !comparison.is_order())
        }
        _ => true,
    }
}

/// An upper bound. Tests of the same two sides only tell apart less, equal and greater.
fn most_outcomes(atoms: &[&Expr]) -> u128 {
    let mut product = 1u128;
    let sides = |atom: &'_ Expr| match atom {
        Expr::Compare(_, left, right) if left.degree().max(right.degree()) <= 1 => Some((left.clone(), right.clone())),
        _ => None,
    };
    for (position, atom) in atoms.iter().enumerate() {
        let is_alike = |other: &&&Expr| *other == atom || (sides(atom).is_some() && sides(other) == sides(atom));
        if atoms[..position].iter().find(is_alike).is_none() {
            let outcome = |sign: i64| {
                let each = atoms.iter().filter(is_alike).map(|other| match other {
                    Expr::Compare(comparison, ..) => compare(*comparison, &Val::Int(sign), &Val::Int(0)),
                    _ => sign > 0,
                });
                Vec::from_iter(each)
            };
            product = product.saturating_mul(BTreeSet::from([-1, 0, 1].map(outcome)).len() as u128);
        }
    }
    product
}

fn candidates(name: &str, atoms: &[&Expr], variables: &[&str], types: &Types) -> Vec<Val> {
    let constants = Vec::from_iter(atoms.iter().flat_map(|atom| atom.literals()));
    let mut values = match types.of(name) {
        Sort::Bool => vec![Val::True, Val::False],
        sort if sort.is_number() => numbers(&cuts(atoms, variables, &constants), sort, variables.len()),
        _ => texts(atoms, &constants, variables.len()),
    };
    let is_compared_with_null = |atom: &&Expr| atom.null_tested() == Some(name);
    values.extend(atoms.iter().any(is_compared_with_null).then_some(Val::Null));
    values
}

impl Expr {
    /// The `x` of `x == null`.
    pub fn null_tested(&self) -> Option<&str> {
        let Self::Compare(_, left, right) = self else { return None };
        match (&**left, &**right) {
            (Self::Variable(name), Self::Value(Val::Null)) | (Self::Value(Val::Null), Self::Variable(name)) => {
                Some(name)
            }
            _ => None,
        }
    }
}

/// The numbers at which some comparison may turn, in their order.
fn cuts(atoms: &[&Expr], variables: &[&str], constants: &[&Val]) -> Vec<f64> {
    let mut cuts = Vec::from_iter(constants.iter().filter_map(|constant| constant.as_f64()).chain([0.0]));
    for atom in atoms {
        let Expr::Compare(_, left, right) = atom else { continue };
        for name in atom.variables().into_iter().filter(|_| !atom.is_plain_test()) {
            let gap = |at: f64| {
                let values = variables.iter().map(|&other| (other, Val::real(if other == name { at } else { 0.0 })));
                let values = Assignment::from_iter(values);
                Some(left.value(&values).as_f64()? - right.value(&values).as_f64()?)
            };
            cuts.extend(turning_points(gap).unwrap_or_default());
        }
    }
    cuts.sort_by(f64::total_cmp);
    cuts.dedup();
    cuts
}

/// Where a linear function changes its sign, as floats compute it: a zero, or else the two floats around the change.
fn turning_points(gap: impl Fn(f64) -> Option<f64>) -> Option<Vec<f64>> {
    // A long lever, since the difference of two close gaps would be all rounding.
    let lever = f64::from(1 << 30);
    let guess = Some(gap(0.0)? * lever / (gap(0.0)? - gap(lever)?)).filter(|guess| guess.is_finite())?;
    let (mut low, mut high) = (guess - guess.abs() - 1.0, guess + guess.abs() + 1.0);
    let starts_negative = gap(low)? < 0.0;
    loop {
        let middle = low.midpoint(high);
        if gap(middle)? == 0.0 {
            // 4.9 reads better than 4.8999999999999995.
            let mut rounded = (0..17).filter_map(|digits| format!("{middle:.digits$}").parse().ok());
            return Some(vec![rounded.find(|&short| gap(short) == Some(0.0)).unwrap_or(middle)]);
        } else if middle <= low || middle >= high {
            return Some(vec![low, high]);
        }
        *if (gap(middle)? < 0.0) == starts_negative { &mut low } else { &mut high } = middle;
    }
}

/// Each cut, and between two of them room for so many variables in any order. The plainest come first.
fn numbers(cuts: &[f64], sort: Sort, variables: usize) -> Vec<Val> {
    let room = variables as i64;
    let near = |cut: &f64| {
        let (low, high) = (cut.floor() as i64, cut.ceil() as i64);
        (0..=room).flat_map(move |step| [high.saturating_add(step), low.saturating_sub(step)])
    };
    let mut whole = Vec::from_iter(BTreeSet::from_iter(cuts.iter().flat_map(near)));
    whole.sort_by_key(|&number| (number < 0, !cuts.contains(&(number as f64)), number.unsigned_abs()));
    if sort == Sort::Int {
        return whole.into_iter().map(Val::Int).collect();
    }
    let between = cuts
        .windows(2)
        .flat_map(|pair| (1..=room).map(move |step| pair[0] + (pair[1] - pair[0]) * step as f64 / (room + 1) as f64));
    // Beyond 2^53, adding 1 changes nothing.
    let beyond =
        cuts.iter().filter(|cut| cut.abs() > 1e15).flat_map(|cut| (1..=room).map(move |step| cut * (step + 1) as f64));
    let all = whole.into_iter().map(|number| number as f64).chain(cuts.iter().copied()).chain(between).chain(beyond);
    let mut seen = BTreeSet::new();
    all.filter(|number| number.is_finite()).map(Val::real).filter(|value| seen.insert(value.clone())).collect()
}

/// The constants, a new text for each variable, and one with each subset of the parts that are searched for.
fn texts(atoms: &[&Expr], constants: &[&Val], variables: usize) -> Vec<Val> {
    let known = Vec::from_iter(constants.iter().filter_map(|constant| constant.as_str()));
    let is_unused = |c: &char| known.iter().all(|text| !text.contains(*c));
    let filler = ['?', '~'].into_iter().chain('α'..).find(is_unused).unwrap_or('?').to_string();
    let searched = atoms.iter().filter_map(|atom| match atom {
        Expr::Contains(_, part) if let Expr::Value(part) = &**part => part.as_str(),
        _ => None,
    });
    let parts = Vec::from_iter(BTreeSet::from_iter(searched).into_iter().take(MOST_PARTS));
    let subsets = (1..1usize << parts.len()).map(|subset| {
        let chosen = parts.iter().enumerate().filter(|(bit, _)| subset >> bit & 1 == 1);
        chosen.map(|(_, part)| format!("{part}{filler}")).collect::<String>()
    });
    let new = ["other".to_owned()].into_iter().chain((1..=variables).map(|length| filler.repeat(length)));
    let mut seen = BTreeSet::new();
    let all = known.iter().map(|&text| text.to_owned()).chain(new).chain(subsets);
    all.filter(|text| seen.insert(text.clone())).map(|text| Val::text(&text)).collect()
}
