//! Formulas to relational plans, and plans for changes. No I/O and no SQL text.
//!
//! A formula is put in [normal](crate::model::normal) form, [`delta`] specialises it to one changed row, and the [`planner`] orders the
//! result into nested loops. Both stores run those.

pub(crate) mod conditions;
pub(crate) mod deadlines;
pub(crate) mod delta;
pub(crate) mod doubts;
pub(crate) mod footprint;
pub(crate) mod interest;
pub(crate) mod locks;
mod planner;
mod touches;

pub(crate) use planner::plan;

use crate::model::{Columns, Fold, Formula, RelId, Term, Var, Variable};
use crate::value::{Base, Val};

/// The union of its branches. It may give a row more than once.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub vars: Vec<Variable>,
    pub inputs: Vec<Var>,
    pub outputs: Vec<Var>,
    pub branches: Vec<Branch>,
    pub order: Order,
    /// It takes one more input, a token's id, and its first step passes over the tokens that are older.
    pub resumes: bool,
}

/// How the rows relate to the age of the anchor's tokens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Order {
    /// There is no anchor, or all rows have the same token on it.
    Irrelevant,
    /// Oldest first, if this step of the only branch goes through its place in that order.
    ByStep(usize),
    Unsorted,
}

/// Nested loops, outermost first.
pub(crate) type Branch = Vec<Step>;

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Scan(Scan),
    /// Each distinct value of the columns.
    Domain(Var, Columns),
    Let(Var, Term),
    Filter(Test),
    /// The time, in the variable's base.
    Clock(Var),
    Aggregate(Var, Box<Folding>),
    /// Each distinct combination of values that the branches give these variables.
    Distinct(Vec<Var>, Vec<Branch>),
}

/// An aggregate of a term over each row of a branch.
#[derive(Clone, Debug)]
pub(crate) struct Folding {
    pub fold: Fold,
    pub term: Term,
    pub base: Base,
    pub rows: Branch,
}

#[derive(Clone, Debug)]
pub(crate) struct Scan {
    pub rel: RelId,
    pub delayed: bool,
    /// Columns whose value is known, in the relation's order.
    pub keys: Vec<(usize, Term)>,
    pub binds: Vec<(usize, Var)>,
    /// Pairs of columns that hold the same new variable.
    pub repeats: Vec<(usize, usize)>,
    /// The keys leave one row at most.
    pub single: bool,
    /// In a [doubt](doubts): the columns whose cells must be of the wrong type.
    pub misfits: Vec<usize>,
}

impl Scan {
    /// Of every row, and every token too.
    pub fn of(rel: RelId) -> Self {
        Self {
            rel,
            delayed: true,
            keys: Vec::new(),
            binds: Vec::new(),
            repeats: Vec::new(),
            single: false,
            misfits: Vec::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Test {
    /// A formula without relations.
    Pure(Formula),
    Exists(Vec<Branch>),
    InDomain(Var, Columns),
    Not(Box<Test>),
    And(Vec<Test>),
    Or(Vec<Test>),
    Iff(Box<Test>, Box<Test>),
}

impl Step {
    /// Whether it can give more than one row.
    pub fn multiplies(&self) -> bool {
        matches!(self, Self::Domain(..) | Self::Distinct(..) | Self::Scan(Scan { single: false, .. }))
    }
}

impl Plan {
    /// Calls `visit` on every branch, those inside tests too.
    pub fn walk(&self, visit: &mut dyn FnMut(&Branch)) {
        fn branches(all: &[Branch], visit: &mut dyn FnMut(&Branch)) {
            for branch in all {
                visit(branch);
                for step in branch {
                    match step {
                        Step::Filter(inner) => test(inner, visit),
                        Step::Aggregate(_, folding) => branches(std::slice::from_ref(&folding.rows), visit),
                        Step::Distinct(_, all) => branches(all, visit),
                        _ => {}
                    }
                }
            }
        }
        fn test(tested: &Test, visit: &mut dyn FnMut(&Branch)) {
            match tested {
                Test::Exists(all) => branches(all, visit),
                Test::Not(inner) => test(inner, visit),
                Test::And(parts) | Test::Or(parts) => parts.iter().for_each(|part| test(part, visit)),
                Test::Iff(a, b) => [a, b].into_iter().for_each(|part| test(part, visit)),
                Test::Pure(_) | Test::InDomain(..) => {}
            }
        }
        branches(&self.branches, visit);
    }

    /// A relation that the plan goes through from end to end.
    pub fn scanned(&self) -> Option<RelId> {
        let mut found = None;
        self.walk(&mut |branch| {
            for (at, step) in branch.iter().enumerate() {
                match step {
                    // A last step without a condition stops at the first row.
                    Step::Scan(scan) if scan.keys.is_empty() && (at + 1 < branch.len() || !scan.repeats.is_empty()) => {
                        found = found.or(Some(scan.rel));
                    }
                    Step::Aggregate(_, folding) if let [Step::Scan(scan)] = &folding.rows[..] => {
                        found = found.or(scan.keys.is_empty().then_some(scan.rel));
                    }
                    Step::Domain(_, columns) => found = found.or(columns.first().map(|column| column.rel)),
                    _ => {}
                }
            }
        });
        found
    }

    /// Whether it gives one row at most.
    pub fn is_single(&self) -> bool {
        self.branches.len() <= 1 && !self.branches.iter().flatten().any(Step::multiplies)
    }

    /// The plan's first steps, if they find its only possible row from the inputs alone.
    pub fn shortcut(&self) -> Option<Shortcut> {
        let [branch] = self.branches.as_slice() else { return None };
        let pure = branch.iter().take_while(|step| matches!(step, Step::Let(..) | Step::Filter(Test::Pure(_))));
        let steps: Vec<Step> = pure.cloned().collect();
        let known = |var: &Var| {
            self.inputs.contains(var) || steps.iter().any(|step| matches!(step, Step::Let(bound, _) if bound == var))
        };
        let source = |&var: &Var| {
            let input = |var: Var| self.inputs.iter().position(|&input| input == var);
            let alias = |step: &Step| {
                if let Step::Let(bound, Term::Var(from)) = *step { input(from).filter(|_| bound == var) } else { None }
            };
            input(var).or_else(|| steps.iter().find_map(alias))
        };
        let picks = self
            .outputs
            .iter()
            .map(source)
            .collect::<Option<_>>()
            .filter(|_| steps.iter().all(|step| matches!(step, Step::Let(..))));
        let (env, inputs, outputs) = (vec![Val::Null; self.vars.len()], self.inputs.clone(), self.outputs.clone());
        let is_possible = self.outputs.iter().all(known);
        is_possible.then_some(Shortcut { env, inputs, outputs, steps, picks })
    }
}

/// Finds a candidate row without asking a store. The rest of the plan may still reject it.
#[derive(Debug)]
pub(crate) struct Shortcut {
    env: Vec<Val>,
    inputs: Vec<Var>,
    outputs: Vec<Var>,
    steps: Vec<Step>,
    /// Set where each output is just one of the inputs: their positions.
    picks: Option<Vec<usize>>,
}

impl Shortcut {
    /// The candidate, if there is one, for the inputs in these columns of a changed row.
    #[inline]
    pub fn run<'a>(&mut self, row: &'a [Val], columns: &[usize], buffer: &'a mut Vec<Val>) -> Option<&'a [Val]> {
        buffer.clear();
        let Some(picks) = &self.picks else { return self.compute(row, columns, buffer).then_some(buffer) };
        let first = picks.first().map_or(0, |&pick| columns[pick]);
        if picks.iter().zip(first..).all(|(&pick, next)| columns[pick] == next) {
            return Some(&row[first..first + picks.len()]);
        }
        buffer.extend(picks.iter().map(|&pick| row[columns[pick]].clone()));
        Some(buffer)
    }

    fn compute(&mut self, row: &[Val], columns: &[usize], out: &mut Vec<Val>) -> bool {
        for (&var, &at) in self.inputs.iter().zip(columns) {
            self.env[var] = row[at].clone();
        }
        for step in &self.steps {
            match step {
                Step::Let(var, term) => self.env[*var] = term.value(&self.env),
                Step::Filter(Test::Pure(test)) if !test.holds(&self.env) => return false,
                _ => {}
            }
        }
        out.extend(self.outputs.iter().map(|&var| self.env[var].clone()));
        true
    }
}
