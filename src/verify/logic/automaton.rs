//! What a run still owes an LTL formula, step by step.
//!
//! A state of the automaton is a set of obligations. `a U b` is met by `b` now, or by `a` now and `a U b` at the next step.
//! The second way *postpones* it, and a run must not do that for ever.

use std::collections::BTreeSet;
use std::rc::Rc;

use crate::error::{Error, Result};

/// By its position among the parts.
pub(super) type Part = usize;

/// A bit for each of the formula's tests, or of its `U`s.
pub(super) type Bits = u128;

/// With every negation pushed into the tests.
#[derive(Clone, PartialEq)]
pub(super) enum Path {
    Test(u32),
    And(Vec<Part>),
    Or(Vec<Part>),
    Next(Part),
    Until(Part, Part),
    /// The second holds up to and with the first step at which the first does, or for ever.
    Release(Part, Part),
}

/// One way to get through a step.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub next: u32,
    pub postponed: Bits,
}

#[derive(Clone, Default, PartialEq)]
struct Debt {
    next: BTreeSet<Part>,
    postponed: Bits,
}

#[derive(Default)]
pub(super) struct Automaton {
    parts: Vec<Path>,
    states: Vec<BTreeSet<Part>>,
    numbers: foldhash::HashMap<BTreeSet<Part>, u32>,
    ways: foldhash::HashMap<(u32, Bits), Rc<[Way]>>,
}

pub(super) fn too_large() -> Error {
    Error::refused(format!("an LTL formula has at most {} tests, and as many temporal operators", Bits::BITS))
}

/// Without those that owe more than another.
fn least(mut debts: Vec<Debt>) -> Vec<Debt> {
    debts.sort_by_key(|debt| (debt.next.len(), debt.postponed.count_ones()));
    debts.into_iter().fold(Vec::new(), |mut kept: Vec<Debt>, debt| {
        let is_worse =
            kept.iter().any(|other| other.postponed & !debt.postponed == 0 && other.next.is_subset(&debt.next));
        kept.extend((!is_worse).then_some(debt));
        kept
    })
}

fn both(left: Vec<Debt>, right: Vec<Debt>) -> Vec<Debt> {
    let sum = |a: &Debt, b: &Debt| Debt { next: &a.next | &b.next, postponed: a.postponed | b.postponed };
    least(left.iter().flat_map(|a| right.iter().map(move |b| sum(a, b))).collect())
}

impl Automaton {
    pub fn add(&mut self, path: Path) -> Result<Part> {
        if let Some(known) = self.parts.iter().position(|other| *other == path) {
            return Ok(known);
        }
        self.parts.push(path);
        if self.untils_before(self.parts.len()) > Bits::BITS { Err(too_large()) } else { Ok(self.parts.len() - 1) }
    }

    fn untils_before(&self, part: Part) -> u32 {
        self.parts[..part].iter().filter(|path| matches!(path, Path::Until(..))).count() as u32
    }

    pub fn state(&mut self, obligations: BTreeSet<Part>) -> u32 {
        *self.numbers.entry(obligations).or_insert_with_key(|obligations| {
            self.states.push(obligations.clone());
            self.states.len() as u32 - 1
        })
    }

    pub fn owes_nothing(&self, state: u32) -> bool {
        self.states[state as usize].is_empty()
    }

    /// At a step where these tests are true.
    pub fn ways(&mut self, state: u32, tests: Bits) -> Rc<[Way]> {
        if let Some(known) = self.ways.get(&(state, tests)) {
            return known.clone();
        }
        let debts = self.all(self.states[state as usize].iter(), tests);
        let ways: Rc<[Way]> =
            debts.into_iter().map(|debt| Way { postponed: debt.postponed, next: self.state(debt.next) }).collect();
        self.ways.insert((state, tests), ways.clone());
        ways
    }

    fn all<'a>(&self, parts: impl Iterator<Item = &'a Part>, tests: Bits) -> Vec<Debt> {
        parts.fold(
            vec![Debt::default()],
            |debts, &part| if debts.is_empty() { debts } else { both(debts, self.debts(part, tests)) },
        )
    }

    fn debts(&self, part: Part, tests: Bits) -> Vec<Debt> {
        let (of, later) =
            (|part| self.debts(part, tests), |part, postponed| vec![Debt { next: [part].into(), postponed }]);
        match &self.parts[part] {
            Path::Test(bit) => Vec::from_iter((tests >> bit & 1 == 1).then(Debt::default)),
            Path::And(parts) => self.all(parts.iter(), tests),
            Path::Or(parts) => least(parts.iter().flat_map(|&part| of(part)).collect()),
            Path::Next(inner) => later(*inner, 0),
            Path::Until(hold, goal) => {
                least([of(*goal), both(of(*hold), later(part, 1 << self.untils_before(part)))].concat())
            }
            Path::Release(end, kept) => both(of(*kept), least([of(*end), later(part, 0)].concat())),
        }
    }
}
