//! A sort: the values of a type that can meet each other, and how few of them a search needs.

use std::collections::BTreeSet;

use crate::model::{Choices, External, Form, Type, TypeDef};
use crate::value::{Base, Val};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Treatment {
    /// They are only tested for equality, so they may be renamed.
    Names,
    /// They are also ordered against constants. Between two of those, one value is like another.
    Ordered,
    /// Each stands for itself.
    Concrete,
    /// They are only compared with the clock. These stand for them: none of the comparisons has turned, one has, and so on.
    Deadline(Vec<Val>),
    /// Nothing reads them, so this one stands for all.
    Unread(Val),
    /// Something reads them, and the search allows for any answer. This one stands for all, `null` too.
    Vague(Val),
}

#[derive(Clone)]
pub(crate) struct Sort {
    pub ty: Type,
    pub treatment: Treatment,
    /// It gets fresh values or unlimited input.
    pub is_open: bool,
    /// It gets unlimited input.
    pub is_free: bool,
    /// It is written to a column in which SQLite treats numeric text apart.
    pub is_fragile: bool,
    /// The values that the net names.
    pub constants: BTreeSet<Val>,
    /// The values in the tables that are left out of the states, because they never change.
    pub fixed: BTreeSet<Val>,
    /// Those again, in groups of which an input may take any one for another.
    pub twins: Option<Vec<Vec<Val>>>,
}

/// The value that stands for all of a type. A sum of them is that value again.
pub(super) fn placeholder(definition: &TypeDef) -> Val {
    match (&definition.values, definition.ty.base) {
        (Some(all), _) => all.first().cloned().unwrap_or_default(),
        (_, Base::Bool) => Val::False,
        _ => definition.made(0),
    }
}

/// The distance between two values that can be given.
pub(super) fn grain(definition: &TypeDef) -> i64 {
    if let Form::Ticks(tick) = definition.form { tick } else { 1 }
}

pub(super) fn ends(external: &External) -> Vec<Val> {
    match external.choices {
        Choices::Steps(base, low, high) => {
            [low, high].into_iter().filter_map(|end| Val::from_steps(end, base)).collect()
        }
        Choices::Reals(low, high) => vec![Val::real(low), Val::real(high)],
        _ => Vec::new(),
    }
}

/// The values strictly between two others, from the one that is nearest to a bound.
fn between(definition: &TypeDef, low: Option<&Val>, high: Option<&Val>) -> impl Iterator<Item = Val> {
    let (base, grain) = (definition.ty.base, grain(definition));
    let nth = move |n: i64| match (low, high) {
        (Some(Val::Real(low)), Some(Val::Real(high))) => Some(Val::real(low + (high / 2.0 - low / 2.0) / n as f64)),
        (Some(Val::Real(low)), _) => Some(Val::real(low + low.abs().max(1.0) * n as f64)),
        (_, Some(Val::Real(high))) => Some(Val::real(high - high.abs().max(1.0) * n as f64)),
        (Some(low), _) => Val::from_steps(low.steps()?.div_euclid(grain).checked_add(n)?.checked_mul(grain)?, base),
        (_, Some(high)) => Val::from_steps(
            (high.steps()?.checked_sub(1)?.div_euclid(grain) + 1).checked_sub(n)?.checked_mul(grain)?,
            base,
        ),
        (None, None) => Some(definition.made(n)),
    };
    (1..)
        .map_while(nth)
        .take_while(move |value| low.is_none_or(|low| low < value) && high.is_none_or(|high| value < high))
}

impl Sort {
    pub fn is_named(&self, value: &Val) -> bool {
        value.is_null() || self.constants.contains(value) || self.fixed.contains(value)
    }

    /// Whether a renaming may move the value.
    pub fn moves(&self, value: &Val) -> bool {
        let is_numeric = || value.as_str().is_some_and(|text| text.trim().parse::<f64>().is_ok());
        self.treatment == Treatment::Names && !(self.is_fragile && is_numeric()) && !self.is_named(value)
    }

    /// Whether a value that has left may come to stand for a new one.
    pub fn is_recycled(&self) -> bool {
        self.is_open && matches!(self.treatment, Treatment::Names | Treatment::Ordered)
    }

    /// What any new value is written as, if the search does not tell them apart.
    pub fn stand_in(&self) -> Option<&Val> {
        match &self.treatment {
            Treatment::Deadline(stages) => stages.first(),
            Treatment::Unread(value) | Treatment::Vague(value) => Some(value),
            Treatment::Names | Treatment::Ordered | Treatment::Concrete => None,
        }
    }

    pub fn is_vague(&self) -> bool {
        matches!(self.treatment, Treatment::Vague(_))
    }

    /// One value that is not taken from each stretch between the constants, the highest stretch first.
    pub fn one_of_each_stretch(&self, definition: &TypeDef, is_taken: impl Fn(&Val) -> bool) -> Vec<Val> {
        let bounds = Vec::from_iter([None].into_iter().chain(self.constants.iter().map(Some)).chain([None]));
        bounds
            .windows(2)
            .rev()
            .filter_map(|pair| between(definition, pair[0], pair[1]).find(|value| !is_taken(value)))
            .collect()
    }

    /// One that behaves like the value, and is not taken.
    pub fn other_like(&self, definition: &TypeDef, value: &Val, mut is_taken: impl FnMut(&Val) -> bool) -> Option<Val> {
        let (low, high) = match self.treatment {
            Treatment::Ordered => (self.constants.range(..value).next_back(), self.constants.range(value..).next()),
            _ => (None, None),
        };
        between(definition, low, high).find(|other| !self.is_named(other) && !is_taken(other))
    }

    /// No finite set stands for all values of an input. These are where a comparison is likely to turn.
    pub fn samples(&self, definition: &TypeDef, external: &External) -> BTreeSet<Val> {
        let (base, grain) = (self.ty.base, grain(definition));
        let mut turning = ends(external);
        turning.extend(turning.is_empty().then(|| Val::Int(0).into_base(base)).flatten());
        // A large range has made each of its values a constant.
        let spacing = self.constants.len().div_ceil(200).max(1);
        turning.extend(self.constants.iter().step_by(spacing).cloned());
        let near = |value: &Val| match *value {
            Val::Real(x) => vec![Val::real(x - 0.5), Val::real(x + 0.5)],
            _ => {
                let around = value
                    .steps()
                    .into_iter()
                    .flat_map(|steps| [steps.saturating_sub(grain), steps.saturating_add(grain)]);
                around.filter_map(|steps| Val::from_steps(steps, base)).collect()
            }
        };
        turning.iter().flat_map(near).chain(turning.iter().cloned()).collect()
    }
}
