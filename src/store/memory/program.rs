//! Runs a plan as nested loops over hash indexes.

use super::lookup::Lookup;
use super::table::{Slot, Table};
use crate::model::eval::clock_value;
use crate::model::{ColumnId, Columns, Fold, Formula, Id, RelId, Relations, Tally, Term, Var};
use crate::plan::{self, Branch, Plan, Step, Test};
use crate::syntax::ast::Cmp;
use crate::time::Micros;
use crate::value::{Base, Row, Val};

#[derive(Clone)]
struct Scan {
    /// The relation's, and for a place perhaps its delayed tokens'.
    lookups: Vec<Lookup>,
    binds: Vec<(usize, Var)>,
    repeats: Vec<(usize, usize)>,
}

impl Scan {
    /// Binds its variables to the row, if that fits.
    #[inline(always)]
    fn bind(&self, lookup: &Lookup, row: &[Val], env: &mut [Val]) -> bool {
        let fits = lookup.fits(row, env) && self.repeats.iter().all(|&(a, b)| row[a] == row[b]);
        if fits {
            self.binds.iter().for_each(|&(column, var)| env[var] = row[column].clone());
        }
        fits
    }
}

#[derive(Clone)]
enum Op {
    Scan(Scan),
    Domain(Var, Base, Columns),
    Let(Var, Term),
    Filter(Check),
    Aggregate(Box<Folding>),
    /// The variables, and each branch with where their values stand in it.
    Distinct(Vec<Var>, Vec<(Vec<Op>, Vec<Var>)>),
}

#[derive(Clone)]
struct Folding {
    result: Var,
    fold: Fold,
    term: Term,
    base: Base,
    rows: Vec<Op>,
}

#[derive(Clone)]
enum Check {
    Pure(Formula),
    /// One of the lookups finds a row.
    Finds(Vec<Lookup>),
    Misses(Vec<Lookup>),
    Exists(Vec<Vec<Op>>),
    Not(Box<Check>),
    And(Vec<Check>),
    Or(Vec<Check>),
    Iff(Box<Check>, Box<Check>),
}

#[derive(Clone)]
pub(super) struct Program {
    /// The inputs, the variables, then the constants.
    env: Vec<Val>,
    /// Each branch with where its outputs stand.
    branches: Vec<(Vec<Op>, Vec<Var>)>,
    /// Set for a plan that only looks its inputs up, and so needs no copy of them.
    direct: Option<Check>,
    /// The cells that hold the time.
    clocks: Vec<(Var, Base)>,
    resumes: bool,
    /// The last token that it passed over, with its stamp. While that one stays, the next run starts there.
    bookmark: Option<(Slot, i64)>,
}

struct Compiler<'a> {
    relations: &'a Relations,
    tables: &'a mut [Table],
    env: Vec<Val>,
    /// `x = y` costs nothing: `x` is read where `y` stands.
    alias: Vec<Var>,
    inputs: usize,
}

impl Program {
    pub fn new(plan: &Plan, relations: &Relations, tables: &mut [Table]) -> Self {
        let inputs = plan.inputs.len();
        let alias = Var::range(0..plan.vars.len())
            .map(|var| plan.inputs.iter().position(|&input| input == var).map_or(var.shifted(inputs), Var::new))
            .collect();
        let mut compiler =
            Compiler { relations, tables, env: vec![Val::Null; inputs + plan.vars.len()], alias, inputs };
        let branch = |branch| (compiler.branch(branch), plan.outputs.iter().map(|&var| compiler.alias[var]).collect());
        let branches: Vec<(Vec<Op>, Vec<Var>)> = plan.branches.iter().map(branch).collect();
        let direct = match branches.as_slice() {
            [(ops, outputs)] if outputs.is_empty() => {
                ops.iter().map(|op| if let Op::Filter(check) = op { Some(check.clone()) } else { None }).collect()
            }
            _ => None,
        };
        let direct =
            direct.map(|mut checks: Vec<Check>| if checks.len() == 1 { checks.remove(0) } else { Check::And(checks) });
        let clock = |step: &Step| {
            if let Step::Clock(var) = *step { Some((var.shifted(inputs), plan.vars[var].ty.base)) } else { None }
        };
        Self {
            clocks: plan.branches.first().into_iter().flatten().filter_map(clock).collect(),
            env: compiler.env,
            branches,
            direct: direct.filter(|check| check.reads_only(inputs)),
            resumes: plan.resumes,
            bookmark: None,
        }
    }

    #[inline]
    pub fn select(&mut self, tables: &[Table], now: Micros, inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> usize {
        match &self.direct {
            Some(check) => usize::from(looks_up(tables, check, inputs)),
            None => {
                self.clocks.iter().for_each(|&(cell, base)| self.env[cell] = clock_value(now, base));
                self.join(tables, inputs, limit, out)
            }
        }
    }

    fn join(&mut self, tables: &[Table], inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> usize {
        let (inputs, from) = match inputs {
            [values @ .., Val::Int(from)] if self.resumes => (values, Some(*from)),
            _ => (inputs, None),
        };
        for (cell, value) in self.env.iter_mut().zip(inputs) {
            *cell = value.clone();
        }
        let mut count = 0;
        for (ops, outputs) in &self.branches {
            let mut emit = |env: &[Val]| {
                for &var in outputs {
                    out.push(env[var].clone());
                }
                count += 1;
                count >= limit
            };
            let done = match (from, ops.split_first()) {
                (Some(from), Some((Op::Scan(scan), rest))) => {
                    let (lookup, env) = (&scan.lookups[0], &mut self.env);
                    let table = &tables[lookup.table];
                    let mut slots = table.find(lookup.path, lookup.key.iter().map(|&position| &env[position]));
                    if let Some((slot, _)) =
                        self.bookmark.filter(|&(slot, stamp)| stamp < from && table.stamp(slot) == stamp)
                    {
                        slots.skip_to(slot);
                    }
                    slots.any(|slot| {
                        if table.stamp(slot) < from {
                            self.bookmark = Some((slot, table.stamp(slot)));
                            return false;
                        }
                        scan.bind(lookup, table.row(slot), env) && run(tables, rest, env, &mut emit)
                    })
                }
                _ => run(tables, ops, &mut self.env, &mut emit),
            };
            if done {
                break;
            }
        }
        count
    }
}

impl Compiler<'_> {
    /// Gives the variable its own cell.
    fn own_cell(&mut self, var: Var) -> Var {
        self.alias[var] = var.shifted(self.inputs);
        self.alias[var]
    }

    /// One scan, and tests that its columns differ from known values, need no loop of their own.
    fn as_lookups(&mut self, branch: &Branch) -> Option<Vec<Lookup>> {
        let (Step::Scan(scan), tests) = branch.split_first()? else { return None };
        let column = |term: &Term| scan.binds.iter().find(|bind| Some(bind.1) == term.as_var()).map(|bind| bind.0);
        let mut unlike = Vec::new();
        for test in tests {
            let Step::Filter(Test::Pure(Formula::Not(inner))) = test else { return None };
            let Formula::Cmp(Cmp::Eq, a @ Term::Var(_), b @ Term::Var(_)) = &**inner else { return None };
            match (column(a), column(b)) {
                (Some(column), None) => unlike.push((column, self.position(b))),
                (None, Some(column)) => unlike.push((column, self.position(a))),
                _ => return None,
            }
        }
        let lookups = scan.repeats.is_empty().then(|| self.scan_lookups(scan))?;
        Some(lookups.into_iter().map(|lookup| Lookup { unlike: unlike.clone(), ..lookup }).collect())
    }

    fn position(&mut self, term: &Term) -> usize {
        term.as_var().map(|var| self.alias[var].index()).unwrap_or_else(|| {
            self.env.push(term.value(&[]));
            self.env.len() - 1
        })
    }

    fn lookups(&mut self, rel: RelId, delayed: bool, known: &[(usize, usize)]) -> Vec<Lookup> {
        let relation = &self.relations[rel];
        let waiting =
            (delayed && relation.kind == crate::model::Kind::Place).then_some(self.relations.len() + rel.index());
        [rel.index()].into_iter().chain(waiting).map(|table| Lookup::new(self.tables, table, relation, known)).collect()
    }

    fn scan_lookups(&mut self, scan: &plan::Scan) -> Vec<Lookup> {
        let known: Vec<(usize, usize)> =
            scan.keys.iter().map(|(column, term)| (*column, self.position(term))).collect();
        self.lookups(scan.rel, scan.delayed, &known)
    }

    fn branch(&mut self, branch: &Branch) -> Vec<Op> {
        let mut ops = Vec::new();
        for step in branch {
            match step {
                Step::Scan(scan) => {
                    let lookups = self.scan_lookups(scan);
                    let binds = scan.binds.iter().map(|&(column, var)| (column, self.own_cell(var))).collect();
                    ops.push(Op::Scan(Scan { lookups, binds, repeats: scan.repeats.clone() }));
                }
                Step::Domain(var, columns) => {
                    let base = columns.first().map_or(Base::Raw, |&column| self.relations[column].ty.base);
                    ops.push(Op::Domain(self.own_cell(*var), base, columns.clone()));
                }
                Step::Let(var, Term::Var(other)) => self.alias[*var] = self.alias[*other],
                Step::Let(var, term) => {
                    let term = term.renamed(&|var| self.alias[var]);
                    ops.push(Op::Let(self.own_cell(*var), term));
                }
                Step::Filter(test) => ops.push(Op::Filter(self.check(test))),
                Step::Clock(_) => {}
                Step::Aggregate(var, folding) => {
                    let (rows, fold, base) = (self.branch(&folding.rows), folding.fold, folding.base);
                    let term = folding.term.renamed(&|var| self.alias[var]);
                    ops.push(Op::Aggregate(Box::new(Folding { result: self.own_cell(*var), fold, term, base, rows })));
                }
                Step::Distinct(vars, branches) => {
                    let branch = |branch| (self.branch(branch), vars.iter().map(|&var| self.alias[var]).collect());
                    let branches = branches.iter().map(branch).collect();
                    ops.push(Op::Distinct(vars.iter().map(|&var| self.own_cell(var)).collect(), branches));
                }
            }
        }
        ops
    }

    fn check(&mut self, test: &Test) -> Check {
        match test {
            Test::Pure(formula) => Check::Pure(formula.renamed(&|var| self.alias[var])),
            Test::Exists(branches) => match branches.as_slice() {
                [only] if let Some(lookups) = self.as_lookups(only) => Check::Finds(lookups),
                [only] if let [Step::Filter(test)] = only.as_slice() => self.check(test),
                _ => Check::Exists(branches.iter().map(|branch| self.branch(branch)).collect()),
            },
            Test::InDomain(var, columns) => {
                let position = self.alias[*var].index();
                Check::Finds(
                    columns
                        .iter()
                        .flat_map(|&ColumnId { rel, column }| self.lookups(rel, true, &[(column, position)]))
                        .collect(),
                )
            }
            Test::Not(inner) => match self.check(inner) {
                Check::Finds(lookups) => Check::Misses(lookups),
                other => Check::Not(Box::new(other)),
            },
            Test::And(parts) => Check::And(parts.iter().map(|part| self.check(part)).collect()),
            Test::Or(parts) => Check::Or(parts.iter().map(|part| self.check(part)).collect()),
            Test::Iff(a, b) => Check::Iff(Box::new(self.check(a)), Box::new(self.check(b))),
        }
    }
}

/// Calls `emit` for each row until it returns true, and says whether it did.
fn run(tables: &[Table], mut ops: &[Op], env: &mut [Val], emit: &mut dyn FnMut(&[Val]) -> bool) -> bool {
    while let Some((op, rest)) = ops.split_first() {
        match op {
            Op::Let(var, term) => env[*var] = term.value(env),
            Op::Filter(check) if !passes(tables, check, env) => return false,
            Op::Filter(_) => {}
            Op::Aggregate(folding) => env[folding.result] = aggregate(tables, folding, env),
            Op::Distinct(vars, branches) => {
                return distinct(tables, branches, env).into_iter().any(|values| {
                    vars.iter().zip(values).for_each(|(&var, value)| env[var] = value);
                    run(tables, rest, env, emit)
                });
            }
            Op::Scan(scan) => {
                for lookup in &scan.lookups {
                    let table = &tables[lookup.table];
                    for slot in table.find(lookup.path, lookup.key.iter().map(|&position| &env[position])) {
                        if scan.bind(lookup, table.row(slot), env) && run(tables, rest, env, emit) {
                            return true;
                        }
                    }
                }
                return false;
            }
            Op::Domain(var, base, columns) => {
                let mut seen = foldhash::HashSet::default();
                let values = columns.iter().flat_map(|&ColumnId { rel, column }| {
                    let table = &tables[rel.index()];
                    table.all().map(move |slot| &table.row(slot)[column])
                });
                return values.filter(|&value| value.fits(*base) && seen.insert(value)).any(|value| {
                    env[*var] = value.clone();
                    run(tables, rest, env, emit)
                });
            }
        }
        ops = rest;
    }
    emit(env)
}

#[inline(never)]
fn aggregate(tables: &[Table], folding: &Folding, env: &mut [Val]) -> Val {
    let mut tally = Tally::new(folding.fold);
    run(tables, &folding.rows, env, &mut |env| {
        tally.add(folding.term.value(env));
        false
    });
    tally.result(folding.base)
}

#[inline(never)]
fn distinct(tables: &[Table], branches: &[(Vec<Op>, Vec<Var>)], env: &mut [Val]) -> Vec<Row> {
    let mut found: Vec<Row> = Vec::new();
    for (ops, cells) in branches {
        run(tables, ops, env, &mut |env| {
            found.push(cells.iter().map(|&cell| env[cell].clone()).collect());
            false
        });
    }
    found.sort_unstable();
    found.dedup();
    found
}

fn passes(tables: &[Table], check: &Check, env: &mut [Val]) -> bool {
    match check {
        Check::Pure(formula) => formula.holds(env),
        Check::Finds(_) | Check::Misses(_) => looks_up(tables, check, env),
        Check::Exists(branches) => branches.iter().any(|ops| run(tables, ops, env, &mut |_| true)),
        Check::Not(inner) => !passes(tables, inner, env),
        Check::And(parts) => parts.iter().all(|part| passes(tables, part, env)),
        Check::Or(parts) => parts.iter().any(|part| passes(tables, part, env)),
        Check::Iff(a, b) => passes(tables, a, env) == passes(tables, b, env),
    }
}

impl Check {
    /// Whether [`looks_up`] can decide it from the first so many cells.
    fn reads_only(&self, cells: usize) -> bool {
        match self {
            Self::Pure(formula) => formula.free().iter().all(|var| var.index() < cells),
            Self::Finds(lookups) | Self::Misses(lookups) => lookups.iter().all(|lookup| {
                lookup
                    .key
                    .iter()
                    .chain(lookup.rest.iter().chain(&lookup.unlike).map(|pair| &pair.1))
                    .all(|&position| position < cells)
            }),
            Self::And(parts) | Self::Or(parts) => parts.iter().all(|part| part.reads_only(cells)),
            Self::Exists(_) | Self::Not(_) | Self::Iff(..) => false,
        }
    }
}

/// Decides a check that binds no variable.
fn looks_up(tables: &[Table], check: &Check, env: &[Val]) -> bool {
    let one = |check: &Check| match check {
        Check::Finds(lookups) | Check::Misses(lookups) => {
            lookups.iter().any(|lookup| lookup.first(tables, env).is_some()) == matches!(check, Check::Finds(_))
        }
        Check::Pure(formula) => formula.holds(env),
        _ => looks_up(tables, check, env),
    };
    match check {
        Check::And(parts) => parts.iter().all(one),
        Check::Or(parts) => parts.iter().any(one),
        Check::Exists(_) | Check::Not(_) | Check::Iff(..) => false,
        _ => one(check),
    }
}
