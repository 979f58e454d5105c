//! Plans that find the cells of the wrong type on which another plan's result may rest.
//!
//! Take `users(id: u) and not users(id: u, active: true)` for `u = 1`, whose row has `active = 't'`. The inner scan finds
//! no row, and the formula seems true. The *doubt* of that scan takes the steps that lead to it, and then looks for a row
//! with `id = 1` whose `active` is no bool.
//!
//! If no doubt finds a row, the plan has met no bad cell, and would give the same however they were mended.

use super::{Branch, Plan, Scan, Step, Test};
use crate::model::{ColumnId, Id, Relations, Var, Variable};

/// Its outputs are the columns that tell the row, and then the cell.
pub(crate) struct Doubt {
    pub column: ColumnId,
    pub shown: Vec<usize>,
    pub plan: Plan,
}

/// Which result is acted on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reliance {
    /// That it has a row. One more row that matches would not change that.
    Finding,
    /// That it has none.
    Missing,
    Either,
}

impl Reliance {
    fn negated(self) -> Self {
        match self {
            Self::Finding => Self::Missing,
            Self::Missing => Self::Finding,
            Self::Either => Self::Either,
        }
    }
}

pub(crate) fn doubts(relations: &Relations, plan: &Plan, reliance: Reliance) -> Vec<Doubt> {
    let mut finder = Finder { relations, plan, path: Vec::new(), found: Vec::new() };
    finder.branches(&plan.branches, reliance);
    finder.found
}

struct Finder<'a> {
    relations: &'a Relations,
    plan: &'a Plan,
    /// The steps that lead to the present one.
    path: Branch,
    found: Vec<Doubt>,
}

impl Finder<'_> {
    fn branches(&mut self, branches: &[Branch], reliance: Reliance) {
        let outer = self.path.len();
        for branch in branches {
            for step in branch {
                match step {
                    Step::Scan(scan) => self.scan(scan, reliance),
                    Step::Filter(test) => self.test(test, reliance),
                    Step::Aggregate(_, folding) => self.branches(std::slice::from_ref(&folding.rows), Reliance::Either),
                    Step::Distinct(_, branches) => self.branches(branches, reliance),
                    Step::Domain(..) | Step::Let(..) | Step::Clock(_) => {}
                }
                self.path.push(step.clone());
            }
            self.path.truncate(outer);
        }
    }

    fn test(&mut self, test: &Test, reliance: Reliance) {
        match test {
            Test::Exists(branches) => self.branches(branches, reliance),
            Test::Not(inner) => self.test(inner, reliance.negated()),
            Test::And(parts) | Test::Or(parts) => parts.iter().for_each(|part| self.test(part, reliance)),
            Test::Iff(a, b) => [a, b].into_iter().for_each(|part| self.test(part, Reliance::Either)),
            Test::Pure(_) | Test::InDomain(..) => {}
        }
    }

    fn scan(&mut self, scan: &Scan, reliance: Reliance) {
        let suspects = self.relations[scan.rel].suspect_columns();
        let read = scan.binds.iter().map(|bind| bind.0).chain(scan.repeats.iter().map(|repeat| repeat.1));
        for column in read.filter(|column| suspects.contains(column)) {
            self.add(scan, vec![column], &[]);
        }
        if reliance == Reliance::Finding {
            return;
        }
        let keys: Vec<usize> = scan.keys.iter().map(|key| key.0).filter(|column| suspects.contains(column)).collect();
        for (position, &key) in keys.iter().enumerate() {
            self.add(scan, vec![key], &[key]);
            // A row with two bad keys matches neither of the single ones.
            keys[..position].iter().for_each(|&other| self.add(scan, vec![key, other], &keys));
        }
    }

    /// Looks for a row with all the `misfits`, and with the scan's keys but for the `dropped`.
    fn add(&mut self, scan: &Scan, misfits: Vec<usize>, dropped: &[usize]) {
        let relation = &self.relations[scan.rel];
        let keys: Vec<_> = scan.keys.iter().filter(|key| !dropped.contains(&key.0)).cloned().collect();
        // No index leads to the bad cells of a SQL query, and all of it is too much to read for each firing.
        if relation.is_opaque() && keys.is_empty() && !dropped.is_empty() {
            return;
        }
        let shown =
            if relation.primary_key.is_empty() { relation.every_column() } else { relation.primary_key.clone() };
        let (mut vars, column) = (self.plan.vars.clone(), misfits[0]);
        let bind = |&column: &usize| {
            vars.push(Variable { name: String::new(), ty: relation.columns[column].ty });
            (column, Var::new(vars.len() - 1))
        };
        let binds: Vec<(usize, Var)> = shown.iter().chain([&column]).map(bind).collect();
        let outputs = binds.iter().map(|bind| bind.1).collect();
        let last = Step::Scan(Scan { keys, binds, misfits, ..Scan::of(scan.rel) });
        let branches = vec![self.path.iter().cloned().chain([last]).collect()];
        let plan = Plan {
            vars,
            inputs: self.plan.inputs.clone(),
            outputs,
            branches,
            order: super::Order::Irrelevant,
            resumes: false,
        };
        self.found.push(Doubt { column: ColumnId { rel: scan.rel, column }, shown, plan });
    }
}
