//! Orders a normal formula into joins, anti-joins and unions.
//!
//! There are no statistics. It tests as early as it can, then follows keys, then shared variables, and takes the
//! active domain only for a variable that nothing else binds.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::{Branch, Folding, Order, Plan, Scan, Step, Test};
use crate::error::{Error, Result};
use crate::limits::PLAN_STEPS;
use crate::model::normal::{self, covered};
use crate::model::{
    Aggregate, Atom, ColumnId, Formula, Id, Kind, Query, RelId, Relations, Rewrite, Term, Type, Var, Variable, Vars,
    domain_columns,
};
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val};

/// Past this many branches, a disjunction is tested and no longer split.
const MOST_BRANCHES: usize = 128;

/// Plans `query` for known values of `inputs`. With an anchor, it tries to give the rows by the age of its tokens.
pub(crate) fn plan(relations: &Relations, query: &Query, inputs: &[Var], anchor: Option<&Atom>) -> Result<Plan> {
    let (mut vars, mut clocks, mut body) = (query.vars.clone(), Vec::new(), Cow::Borrowed(&query.body));
    if query.body.reads_clock() {
        let bases = [Base::Time, Base::Int, Base::Real];
        clocks.extend(Var::range(vars.len()..vars.len() + bases.len()));
        vars.extend(bases.map(|base| Variable { name: "now".to_owned(), ty: Type::plain(base) }));
        let clock = |base| Term::Var(clocks[bases.iter().position(|&known| known == base).unwrap_or(0)]);
        body = Cow::Owned(query.body.rewritten(Rewrite { var: &|var| var, clock: &clock }));
    }
    let computed = normal::computed(&body, |_| true);
    let mut planner = Planner { relations, vars, computed, anchor, steps: 0, branches: 0 };
    let mut branches =
        planner.conjunction(conjuncts(&body), inputs.iter().chain(&clocks).copied().collect(), &query.head)?;
    branches.iter_mut().for_each(|branch| drop(branch.splice(..0, clocks.iter().copied().map(Step::Clock))));
    let order = anchor.map_or(Order::Irrelevant, |anchor| order(&branches, inputs, anchor));
    Ok(Plan {
        vars: planner.vars,
        inputs: inputs.to_vec(),
        outputs: query.head.clone(),
        branches,
        order,
        resumes: false,
    })
}

fn order(branches: &[Branch], inputs: &[Var], anchor: &Atom) -> Order {
    let mut open: Vars = anchor.binds().filter(|var| !inputs.contains(var)).collect();
    let mut steps = branches.first().into_iter().flatten().enumerate();
    while !open.is_empty() {
        match steps.next() {
            Some((_, Step::Let(var, Term::Var(from)))) if branches.len() == 1 || inputs.contains(from) => {
                open.retain(|other| other != var)
            }
            Some((_, Step::Filter(_) | Step::Clock(_))) => {}
            _ if branches.len() > 1 => return Order::Unsorted,
            Some((_, Step::Let(var, _) | Step::Aggregate(var, _))) => open.retain(|other| other != var),
            Some((_, Step::Scan(scan))) if scan.single => {
                open.retain(|var| scan.binds.iter().all(|bind| bind.1 != *var))
            }
            Some((at, Step::Scan(scan)))
                if scan.rel == anchor.rel
                    && scan.binds.iter().all(|&(column, var)| anchor.args[column] == Some(Term::Var(var))) =>
            {
                return Order::ByStep(at);
            }
            _ => return Order::Unsorted,
        }
    }
    Order::Irrelevant
}

#[derive(Clone)]
struct Conjunct<'a> {
    formula: &'a Formula,
    free: Vars,
}

fn conjuncts(formula: &Formula) -> Vec<Conjunct<'_>> {
    formula.conjuncts().iter().map(|formula| Conjunct { formula, free: formula.free() }).collect()
}

fn is_pure(formula: &Formula) -> bool {
    !formula.any(|part| {
        matches!(part, Formula::Atom(_) | Formula::Domain(..) | Formula::Exists(..) | Formula::Aggregate(_))
    })
}

struct Planner<'a> {
    relations: &'a Relations,
    vars: Vec<Variable>,
    /// The active domain is no place to look for their values.
    computed: Vars,
    anchor: Option<&'a Atom>,
    steps: usize,
    branches: usize,
}

impl<'a> Planner<'a> {
    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps += steps;
        if self.steps > PLAN_STEPS {
            return Err(Error::bad_net(format!("its plan has more steps than the limit of {PLAN_STEPS}")));
        }
        Ok(())
    }

    fn conjunction(&mut self, mut todo: Vec<Conjunct<'a>>, mut bound: Vars, outputs: &[Var]) -> Result<Vec<Branch>> {
        let mut steps = Vec::new();
        self.spend(todo.len())?;
        loop {
            self.settle(&mut todo, &mut bound, &mut steps)?;
            let open = todo.iter().flat_map(|part| &part.free).chain(outputs).filter(|var| !bound.contains(var));
            let Some(&open) = open.min_by_key(|var| self.computed.contains(var)) else { return Ok(vec![steps]) };
            match self.generator(&todo, &bound).map(|at| todo.remove(at).formula) {
                Some(Formula::Atom(atom)) => {
                    let (scan, table) = (self.scan(atom, &bound), &self.relations[atom.rel]);
                    // In `Loan(_, r) and count(Loan(_, r)) > 2`, each `r` is counted once, and not once for each loan.
                    let repeats_groups = bound.is_empty()
                        && table.kind == Kind::Table
                        && !table.keys().any(|key| key.iter().all(|&column| atom.args[column].is_some()))
                        && todo.iter().any(|part| part.formula.has_aggregate());
                    steps.push(match repeats_groups {
                        true => Step::Distinct(
                            scan.binds.iter().map(|&(_, var)| var).collect(),
                            vec![vec![Step::Scan(scan)]],
                        ),
                        false => Step::Scan(scan),
                    });
                    bound.extend(atom.binds());
                }
                Some(Formula::Domain(var, columns)) => {
                    steps.push(Step::Domain(*var, columns.clone()));
                    bound.insert(*var);
                }
                Some(Formula::Exists(_, body)) => todo.extend(conjuncts(body)),
                Some(Formula::Or(parts)) => {
                    self.branches += parts.len();
                    let mut all = Vec::new();
                    for part in parts {
                        let rest = conjuncts(part).into_iter().chain(todo.iter().cloned()).collect();
                        for tail in self.conjunction(rest, bound.clone(), outputs)? {
                            self.spend(steps.len())?;
                            all.push(steps.iter().cloned().chain(tail).collect());
                        }
                    }
                    return Ok(all);
                }
                _ if self.computed.contains(&open) => {
                    return Err(Error::bad_net(format!("no order of its parts computes `{}`", self.vars[open].name)));
                }
                _ => {
                    steps.push(Step::Domain(open, self.wherever(open, &todo)));
                    bound.insert(open);
                }
            }
        }
    }

    /// Takes the steps that need no loop: definitions, tests, and last the aggregates, which cost most.
    fn settle(&mut self, todo: &mut Vec<Conjunct<'a>>, bound: &mut Vars, steps: &mut Branch) -> Result<()> {
        loop {
            while let Some((var, term)) = take_definition(todo, bound) {
                bound.insert(var);
                steps.push(Step::Let(var, term));
            }
            let is_test =
                |part: &mut Conjunct<'_>| part.free.is_subset(bound) && !matches!(part.formula, Formula::Aggregate(_));
            let mut ready: Vec<Conjunct<'_>> = todo.extract_if(.., is_test).collect();
            ready.sort_by_cached_key(|part| (part.formula.has_aggregate(), !is_pure(part.formula)));
            for part in ready {
                steps.push(Step::Filter(self.test(part.formula, bound)?));
            }
            let has_group = |part: &mut Conjunct<'_>| matches!(part.formula, Formula::Aggregate(aggregate) if part.free.iter().all(|var| *var == aggregate.result || bound.contains(var)));
            let Some(Conjunct { formula: Formula::Aggregate(aggregate), .. }) = todo.extract_if(.., has_group).next()
            else {
                return Ok(());
            };
            steps.extend(self.aggregate(aggregate, bound)?);
            bound.insert(aggregate.result);
        }
    }

    /// Computes the result, or tests it if it is known.
    fn aggregate(&mut self, aggregate: &'a Aggregate, bound: &Vars) -> Result<Branch> {
        let rows = match self.counted_rows(aggregate, conjuncts(&aggregate.condition), bound.clone())? {
            Some(rows) => rows,
            // Something else than the rows binds a variable, and may do so more than once with one value.
            None => {
                let body = aggregate.rows.iter().flat_map(conjuncts).chain(conjuncts(&aggregate.condition)).collect();
                let values =
                    Step::Distinct(aggregate.own.clone(), self.conjunction(body, bound.clone(), &aggregate.own)?);
                let rows =
                    self.counted_rows(aggregate, Vec::new(), bound.iter().chain(&aggregate.own).copied().collect())?;
                [values].into_iter().chain(rows.into_iter().flatten()).collect()
            }
        };
        let folding =
            Box::new(Folding { fold: aggregate.fold, term: aggregate.term.clone(), base: aggregate.base, rows });
        if !bound.contains(&aggregate.result) {
            return Ok(vec![Step::Aggregate(aggregate.result, folding)]);
        }
        let found = Var::new(self.vars.len());
        self.vars.push(self.vars[aggregate.result].clone());
        let is_it = Formula::equal(Term::Var(found), Term::Var(aggregate.result));
        Ok(vec![Step::Aggregate(found, folding), Step::Filter(Test::Pure(is_it))])
    }

    /// A loop for each of the aggregate's atoms, even where all is known. `None` if those leave a variable open.
    fn counted_rows(
        &mut self,
        aggregate: &'a Aggregate,
        mut todo: Vec<Conjunct<'a>>,
        mut bound: Vars,
    ) -> Result<Option<Branch>> {
        let (mut steps, mut atoms): (_, Vec<_>) = (Vec::new(), aggregate.rows.iter().flat_map(conjuncts).collect());
        loop {
            self.settle(&mut todo, &mut bound, &mut steps)?;
            let Some(Formula::Atom(atom)) = self.generator(&atoms, &bound).map(|best| atoms.remove(best).formula)
            else {
                break;
            };
            steps.push(Step::Scan(self.scan(atom, &bound)));
            bound.extend(atom.binds());
        }
        Ok((todo.is_empty() && aggregate.own.iter().all(|var| bound.contains(var))).then_some(steps))
    }

    /// The active domain of the variable's type, and the other columns in which the conjuncts put it.
    fn wherever(&self, var: Var, todo: &[Conjunct<'_>]) -> crate::model::Columns {
        let read: BTreeSet<RelId> = todo.iter().flat_map(|part| part.formula.relations()).collect();
        let all = domain_columns(self.relations, self.vars[var].ty, &[Kind::Table, Kind::View, Kind::Sql, Kind::Place]);
        all.iter()
            .copied()
            .filter(|ColumnId { rel, .. }| self.relations[*rel].kind == Kind::Table || read.contains(rel))
            .collect()
    }

    /// The conjunct that should bind the next variables.
    fn generator(&self, todo: &[Conjunct<'_>], bound: &Vars) -> Option<usize> {
        let rank = |part: &Conjunct<'_>| -> Option<(u8, usize)> {
            let joined = !part.free.is_disjoint(bound);
            let binds =
                |formula: &Formula| covered(formula).iter().any(|var| !bound.contains(var) && part.free.contains(var));
            match part.formula {
                Formula::Atom(atom) => {
                    let (scan, is_anchor) = (self.scan(atom, bound), self.anchor == Some(atom));
                    let class = match () {
                        () if scan.single => 9,
                        () if is_anchor && (joined || bound.is_empty()) => 8,
                        () if joined => 7,
                        () if !scan.keys.is_empty() => 5,
                        // Places tend to be smaller than tables.
                        () if self.relations[atom.rel].kind == Kind::Place => 4,
                        () => 3,
                    };
                    Some((class, scan.keys.len()))
                }
                Formula::Exists(..) if binds(part.formula) => Some((if joined { 6 } else { 2 }, 1)),
                Formula::Or(parts) if self.branches + parts.len() <= MOST_BRANCHES || self.branches == 0 => {
                    if parts.iter().all(binds) {
                        Some((if joined { 6 } else { 2 }, 0))
                    } else {
                        parts.iter().any(binds).then_some((0, 0))
                    }
                }
                Formula::Domain(..) => Some((1, 0)),
                _ => None,
            }
        };
        let ranked = todo.iter().enumerate().filter_map(|(at, part)| Some((rank(part)?, std::cmp::Reverse(at))));
        ranked.max().map(|(_, at)| at.0)
    }

    fn scan(&self, atom: &Atom, bound: &Vars) -> Scan {
        let (mut keys, mut repeats, mut binds) = (Vec::new(), Vec::new(), Vec::<(usize, Var)>::new());
        for (column, term) in atom.args.iter().enumerate().filter_map(|(column, arg)| Some((column, arg.as_ref()?))) {
            match term.as_var().filter(|var| !bound.contains(var)) {
                None => keys.push((column, term.clone())),
                Some(var) => match binds.iter().find(|bind| bind.1 == var) {
                    Some(first) => repeats.push((first.0, column)),
                    None => binds.push((column, var)),
                },
            }
        }
        let relation = &self.relations[atom.rel];
        let known = |column: &usize| relation.columns[*column].not_null && keys.iter().any(|key| key.0 == *column);
        let single = relation.keys().any(|key| key.iter().all(known));
        Scan { delayed: atom.delayed, keys, binds, repeats, single, ..Scan::of(atom.rel) }
    }

    fn test(&mut self, formula: &'a Formula, bound: &Vars) -> Result<Test> {
        self.spend(1)?;
        let mut all =
            |parts: &'a [Formula]| parts.iter().map(|part| self.test(part, bound)).collect::<Result<Vec<_>>>();
        Ok(match formula {
            Formula::And(parts) if !is_pure(formula) => Test::And(all(parts)?),
            Formula::Or(parts) if !is_pure(formula) => Test::Or(all(parts)?),
            Formula::Not(inner) if !is_pure(formula) => Test::Not(Box::new(self.test(inner, bound)?)),
            Formula::Iff(a, b) if !is_pure(formula) => {
                Test::Iff(Box::new(self.test(a, bound)?), Box::new(self.test(b, bound)?))
            }
            Formula::Atom(atom) => Test::Exists(vec![vec![Step::Scan(self.scan(atom, bound))]]),
            Formula::Domain(var, columns) => Test::InDomain(*var, columns.clone()),
            Formula::Exists(_, body) => Test::Exists(self.conjunction(conjuncts(body), bound.clone(), &[])?),
            Formula::Aggregate(aggregate) => Test::Exists(vec![self.aggregate(aggregate, bound)?]),
            _ => Test::Pure(formula.clone()),
        })
    }
}

/// Finds `x = t` or a `succ` that gives an unbound variable its one possible value.
fn take_definition(todo: &mut Vec<Conjunct<'_>>, bound: &Vars) -> Option<(Var, Term)> {
    let (at, cmp, var, term) = todo.iter().enumerate().find_map(|(at, part)| {
        let Formula::Cmp(cmp @ (Cmp::Eq | Cmp::Succ), a, b) = part.formula else { return None };
        [(a, b, Op::Sub), (b, a, Op::Add)].into_iter().find_map(|(unknown, known, op)| {
            let var = unknown.as_var().filter(|var| !bound.contains(var) && known.vars().is_subset(bound))?;
            let step = || Term::Op(op, Base::Int, Box::new(known.clone()), Box::new(Term::Const(Val::Int(1))));
            Some((at, *cmp, var, if *cmp == Cmp::Eq { known.clone() } else { step() }))
        })
    })?;
    // A `succ` stays as a test: it is false on null.
    if cmp == Cmp::Eq {
        todo.remove(at);
    }
    Some((var, term))
}
