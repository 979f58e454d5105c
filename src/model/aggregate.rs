//! `count`, `sum`, `min`, `max` and `avg`. Each dialect computes the same in SQL.

use super::{Atom, Factor, Formula, Function, Term, Var, Vars};
use crate::value::{Base, Val};

/// The formula "`result` is the aggregate of `term`". An aggregate in a term is moved out into one of these, so
/// `sum(c for Spend(d, c)) <= cap` is `exists v. v = sum(c for Spend(d, c)) and v <= cap`.
///
/// It goes over the values of its own variables that meet the condition, each as often as its `rows` match.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Aggregate {
    pub result: Var,
    pub fold: Fold,
    pub term: Term,
    /// Of the term.
    pub base: Base,
    pub own: Vec<Var>,
    /// Atoms on tables and places, of which each matching row counts.
    pub rows: Vec<Formula>,
    pub condition: Formula,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fold {
    Count,
    Sum,
    Min,
    Max,
    Avg,
}

impl Fold {
    pub const ALL: [Self; 5] = [Self::Count, Self::Sum, Self::Min, Self::Max, Self::Avg];

    pub fn name(self) -> &'static str {
        ["count", "sum", "min", "max", "avg"][self as usize]
    }

    pub fn is_null_over_nothing(self) -> bool {
        !matches!(self, Self::Count | Self::Sum)
    }
}

impl Aggregate {
    /// How many rows match the atom.
    pub fn count(result: Var, atom: Atom) -> Self {
        let (term, rows) = (Term::Const(Val::Int(1)), vec![Formula::Atom(atom)]);
        Self { result, fold: Fold::Count, term, base: Base::Int, own: Vec::new(), rows, condition: Formula::TRUE }
    }

    pub fn atoms(&self) -> impl Iterator<Item = &Atom> {
        self.rows.iter().filter_map(|row| if let Formula::Atom(atom) = row { Some(atom) } else { None })
    }

    /// The rows and the condition together.
    pub fn body(&self) -> Formula {
        Formula::And(self.rows.iter().chain(self.condition.conjuncts()).cloned().collect())
    }

    /// The variables that are bound outside.
    pub fn group(&self) -> Vars {
        self.body().free().into_iter().chain(self.term.vars()).filter(|var| !self.own.contains(var)).collect()
    }
}

/// An aggregate of the values so far.
pub(crate) struct Tally {
    fold: Fold,
    count: i64,
    /// Of ints, or of decimals' units. It is wide, so that overflow does not depend on the order.
    steps: i128,
    real: f64,
    /// What rounding has taken from `real`, as in SQLite's own sum.
    lost: f64,
    extreme: Val,
}

impl Tally {
    pub fn new(fold: Fold) -> Self {
        Self { fold, count: 0, steps: 0, real: 0.0, lost: 0.0, extreme: Val::Null }
    }

    pub fn add(&mut self, value: Val) {
        self.count += i64::from(!value.is_null());
        match (self.fold, value) {
            (Fold::Count, _) | (_, Val::Null) => {}
            (Fold::Min | Fold::Max, value) => {
                if self.count == 1 || (value < self.extreme) == (self.fold == Fold::Min) {
                    self.extreme = value;
                }
            }
            (_, Val::Real(number)) => {
                let (small, large) =
                    if number.abs() < self.real.abs() { (number, self.real) } else { (self.real, number) };
                self.real += number;
                self.lost += (large - self.real) + small;
            }
            (_, value) => self.steps += i128::from(value.steps().unwrap_or(0)),
        }
    }

    /// `base` is that of the values.
    pub fn result(self, base: Base) -> Val {
        let finite = |number: f64| number.is_finite().then(|| Val::real(number));
        let total = || Val::from_steps(self.steps.try_into().ok()?, base);
        match (self.fold, base) {
            (Fold::Count, _) => Some(Val::Int(self.count)),
            (Fold::Min | Fold::Max, _) => Some(self.extreme),
            (Fold::Sum, Base::Real) => finite(self.real + self.lost),
            (Fold::Sum, _) => total(),
            (Fold::Avg, Base::Real) => finite((self.real + self.lost) / self.count as f64),
            (Fold::Avg, Base::Int) => finite(self.steps as f64 / self.count as f64),
            (Fold::Avg, _) => {
                total().and_then(|total| Function::Over(Factor::Exact(0)).apply(base, &[total, Val::Int(self.count)]))
            }
        }
        .unwrap_or_default()
    }
}
