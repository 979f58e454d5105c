//! A goal as a condition on counters.

use std::collections::BTreeMap;

use super::net::{AtMost, Condition, Terms, summed};
use super::unfold::Unfolding;
use crate::model::{Atom, Formula, Probe, Term, TransitionId, Var};
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val};
use crate::verify::leaf::Goal;
use crate::verify::space::setting::Setting;

/// Weights and bounds beyond this are not translated, so that no sum overflows.
const LARGEST: i64 = 1 << 31;

pub(super) struct Target {
    /// It is true wherever the goal may be.
    pub condition: Condition,
    /// And nowhere else.
    pub is_exact: bool,
}

struct Translator<'a> {
    unfolding: &'a Unfolding,
    setting: &'a Setting,
    probes: BTreeMap<Var, Probe>,
    is_exact: bool,
}

pub(super) fn target(unfolding: &Unfolding, setting: &Setting, goal: &Goal) -> Target {
    let mut translator =
        Translator { unfolding, setting, probes: goal.probes(setting.model()).collect(), is_exact: unfolding.is_exact };
    Target { condition: translator.formula(&goal.formula, true), is_exact: translator.is_exact }
}

fn test(test: AtMost, truth: bool) -> Condition {
    Condition::at_most(if truth { test } else { test.negated() })
}

impl Translator<'_> {
    /// Where the formula may have this truth.
    fn formula(&mut self, formula: &Formula, truth: bool) -> Condition {
        let translated = match formula {
            Formula::Not(inner) => Some(self.formula(inner, !truth)),
            Formula::And(parts) | Formula::Or(parts) => {
                let needs_all = matches!(formula, Formula::And(_)) == truth;
                Some(Condition::of(needs_all, Vec::from_iter(parts.iter().map(|part| self.formula(part, truth)))))
            }
            Formula::Iff(a, b) if !a.any(|part| matches!(part, Formula::Iff(..))) => {
                let cases = [true, false]
                    .map(|left| Condition::of(true, [self.formula(a, left), self.formula(b, left == truth)]));
                Some(Condition::of(false, cases))
            }
            Formula::Cmp(Cmp::Eq, Term::Var(var), Term::Const(Val::True)) => match self.probes.get(var).copied() {
                Some(Probe::Enabled(id)) if self.setting.timings[id].may_wait => {
                    self.is_exact = false;
                    truth.then(|| self.can_fire([id].into_iter(), true)).flatten()
                }
                Some(Probe::Enabled(id)) => self.can_fire([id].into_iter(), truth),
                Some(Probe::Deadlock) => self.can_fire(self.setting.model().transitions.ids(), !truth),
                _ => None,
            },
            Formula::Cmp(cmp, a, b) => self.comparison(*cmp, a, b, truth),
            Formula::Atom(atom) => self.tokens(atom, truth).map(|terms| test(AtMost::at_least(terms, 1), truth)),
            Formula::Exists(_, body) if truth => {
                self.is_exact = false;
                Some(self.formula(body, true))
            }
            _ => None,
        };
        self.is_exact &= translated.is_some();
        translated.unwrap_or(Condition::TRUE)
    }

    /// Whether any of them can. A skeleton knows only what they need at least.
    fn can_fire(&self, ids: impl Iterator<Item = TransitionId>, truth: bool) -> Option<Condition> {
        let rules =
            ids.flat_map(|id| &self.unfolding.rules_of[id]).map(|&rule| &self.unfolding.net.rules[rule as usize]);
        let each = rules.map(|rule| {
            Condition::of(
                truth,
                rule.needs.iter().map(|&(counter, need)| test(AtMost::at_least([(counter, 1)], need), truth)),
            )
        });
        (truth || self.unfolding.is_exact).then(|| Condition::of(!truth, each))
    }

    /// The counters of the tokens that may match, or without `truth`, that must.
    fn tokens(&mut self, atom: &Atom, truth: bool) -> Option<Terms> {
        self.setting.model().is_control(atom.rel).then_some(())?;
        let mut terms = Terms::new();
        for (counter, token) in &self.unfolding.counters[atom.rel] {
            let agrees = |(column, arg): (usize, &Option<Term>)| match (arg, token) {
                (None, _) => Some(true),
                (Some(Term::Const(value)), Some(token)) => Some(token[column] == *value),
                _ => None,
            };
            let matches = atom
                .args
                .iter()
                .enumerate()
                .map(agrees)
                .collect::<Option<Vec<bool>>>()
                .map(|cells| !cells.contains(&false));
            self.is_exact &= matches.is_some();
            terms.extend(matches.unwrap_or(truth).then_some((*counter, 1)));
        }
        Some(terms)
    }

    fn comparison(&self, cmp: Cmp, a: &Term, b: &Term, truth: bool) -> Option<Condition> {
        let (mut terms, mut offset) = (Terms::new(), 0);
        self.linear(a, 1, &mut terms, &mut offset)?;
        self.linear(b, -1, &mut terms, &mut offset)?;
        let at_most = |bound: i64| AtMost { terms: summed(terms.iter().copied()), bound: bound - offset };
        match cmp {
            Cmp::Le => Some(test(at_most(0), truth)),
            Cmp::Lt => Some(test(at_most(-1), truth)),
            Cmp::Eq => Some(Condition::of(truth, [test(at_most(0), truth), test(at_most(-1), !truth)])),
            Cmp::Succ => None,
        }
    }

    fn linear(&self, term: &Term, weight: i64, terms: &mut Terms, offset: &mut i64) -> Option<()> {
        let times = |factor: i64| weight.checked_mul(factor).filter(|product| product.unsigned_abs() <= LARGEST as u64);
        match term {
            Term::Const(Val::Int(number)) => *offset += times(*number)?,
            Term::Var(var)
                if let Probe::Count(place) = self.probes.get(var)?
                    && weight.abs() <= 1 << 12 =>
            {
                let rel = Some(self.setting.model().places[*place].rel)
                    .filter(|&rel| self.setting.model().is_control(rel))?;
                terms.extend(self.unfolding.counters[rel].iter().map(|(counter, _)| (*counter, weight)));
            }
            Term::Op(op @ (Op::Add | Op::Sub), Base::Int, a, b) => {
                self.linear(a, weight, terms, offset)?;
                self.linear(b, if *op == Op::Add { weight } else { -weight }, terms, offset)?;
            }
            Term::Op(Op::Mul, Base::Int, a, b) => match (&**a, &**b) {
                (Term::Const(Val::Int(factor)), other) | (other, Term::Const(Val::Int(factor))) => {
                    self.linear(other, times(*factor)?, terms, offset)?
                }
                _ => return None,
            },
            _ => return None,
        }
        Some(())
    }
}
