//! A place/transition net as counters, and conditions on them.

use std::collections::BTreeMap;

/// A counter with a number, in the order of the counters.
pub(super) type Terms = Vec<(u32, i64)>;

#[derive(Clone, Default)]
pub(super) struct Rule {
    pub needs: Terms,
    pub gains: Terms,
    /// The firings of the unfolding that it stands for, in their order.
    pub firings: Vec<u32>,
}

#[derive(Clone, Default)]
pub(super) struct Net {
    pub first: Vec<i64>,
    pub rules: Vec<Rule>,
}

/// For each counter, the rules that have to do with it.
pub(super) struct Users {
    /// Each with how many it needs.
    pub needing: Vec<Vec<(u32, i64)>>,
    pub adding: Vec<Vec<u32>>,
    pub removing: Vec<Vec<u32>>,
}

/// The weighted sum is at most the bound.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct AtMost {
    pub terms: Terms,
    pub bound: i64,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    AtMost(AtMost),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

pub(super) fn summed(terms: impl IntoIterator<Item = (u32, i64)>) -> Terms {
    let mut sums = BTreeMap::new();
    terms.into_iter().for_each(|(counter, number)| *sums.entry(counter).or_insert(0) += number);
    sums.into_iter().filter(|term| term.1 != 0).collect()
}

pub(super) fn number(terms: &[(u32, i64)], counter: u32) -> i64 {
    terms.binary_search_by_key(&counter, |term| term.0).map_or(0, |position| terms[position].1)
}

pub(super) fn gcd(a: i128, b: i128) -> i128 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

impl Rule {
    #[inline]
    pub fn is_enabled(&self, marking: &[i64]) -> bool {
        self.needs.iter().all(|&(counter, need)| marking[counter as usize] >= need)
    }

    /// This one, and at once the other.
    pub fn then(&self, next: &Self) -> Self {
        let mut needs = BTreeMap::from_iter(self.needs.iter().copied());
        for &(counter, need) in &next.needs {
            let known = needs.entry(counter).or_insert(0);
            *known = (need - number(&self.gains, counter)).max(*known);
        }
        Self {
            needs: summed(needs),
            gains: summed(self.gains.iter().chain(&next.gains).copied()),
            firings: [&self.firings[..], &next.firings].concat(),
        }
    }
}

impl Net {
    pub fn users(&self) -> Users {
        let count = self.first.len();
        let mut users = Users {
            needing: vec![Vec::new(); count],
            adding: vec![Vec::new(); count],
            removing: vec![Vec::new(); count],
        };
        for (rule, id) in self.rules.iter().zip(0..) {
            rule.needs.iter().for_each(|&(counter, need)| users.needing[counter as usize].push((id, need)));
            for &(counter, gain) in &rule.gains {
                (if gain > 0 { &mut users.adding } else { &mut users.removing })[counter as usize].push(id);
            }
        }
        users
    }

    /// For each counter, a number that it never goes below.
    pub fn floors(&self) -> Vec<i64> {
        let mut floors = self.first.clone();
        for rule in &self.rules {
            for &(counter, gain) in rule.gains.iter().filter(|gain| gain.1 < 0) {
                floors[counter as usize] = floors[counter as usize].min(number(&rule.needs, counter) + gain);
            }
        }
        floors
    }
}

impl AtMost {
    #[inline]
    pub fn sum(&self, marking: &[i64]) -> i64 {
        self.terms.iter().map(|&(counter, weight)| weight * marking[counter as usize]).sum()
    }

    pub fn at_least(terms: impl IntoIterator<Item = (u32, i64)>, bound: i64) -> Self {
        Self { terms: summed(terms.into_iter().map(|(counter, weight)| (counter, -weight))), bound: -bound }
    }

    pub fn negated(&self) -> Self {
        Self::at_least(self.terms.iter().copied(), self.bound + 1)
    }
}

impl Condition {
    pub const TRUE: Self = Self::All(Vec::new());
    pub const FALSE: Self = Self::Any(Vec::new());

    /// Since no counter is negative, some sums need no look.
    pub fn at_most(test: AtMost) -> Self {
        match () {
            () if test.bound >= 0 && test.terms.iter().all(|term| term.1 < 0) => Self::TRUE,
            () if test.bound < 0 && test.terms.iter().all(|term| term.1 > 0) => Self::FALSE,
            () => Self::AtMost(test),
        }
    }

    /// All of the parts, or any.
    pub fn of(needs_all: bool, parts: impl IntoIterator<Item = Self>) -> Self {
        let mut kept = Vec::new();
        for part in parts {
            match (part, needs_all) {
                (Self::All(inner), true) | (Self::Any(inner), false) => kept.extend(inner),
                (Self::All(inner) | Self::Any(inner), _) if inner.is_empty() => {
                    return if needs_all { Self::FALSE } else { Self::TRUE };
                }
                (other, _) => kept.push(other),
            }
        }
        kept.sort_unstable();
        kept.dedup();
        match (kept.len(), needs_all) {
            (1, _) => kept.remove(0),
            (_, true) => Self::All(kept),
            (_, false) => Self::Any(kept),
        }
    }

    pub fn mapped(&self, change: &mut impl FnMut(&AtMost) -> Self) -> Self {
        match self {
            Self::AtMost(test) => change(test),
            Self::All(parts) | Self::Any(parts) => {
                Self::of(matches!(self, Self::All(_)), Vec::from_iter(parts.iter().map(|part| part.mapped(change))))
            }
        }
    }

    pub fn tests<'a>(&'a self, visit: &mut impl FnMut(&'a AtMost)) {
        match self {
            Self::AtMost(test) => visit(test),
            Self::All(parts) | Self::Any(parts) => parts.iter().for_each(|part| part.tests(visit)),
        }
    }

    pub fn holds(&self, is_met: &impl Fn(&AtMost) -> bool) -> bool {
        match self {
            Self::AtMost(test) => is_met(test),
            Self::All(parts) => parts.iter().all(|part| part.holds(is_met)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(is_met)),
        }
    }
}
