//! Runs a plan as nested loops over hash indexes.

use super::table::{Path, Slot, Table};
use crate::model::{Columns, Formula, RelId, Relation, Term, Var};
use crate::plan::{self, Branch, Plan, Step, Test};
use crate::value::Val;

/// Finds the rows of a table with known values in some columns.
#[derive(Clone)]
pub(super) struct Lookup {
    pub table: usize,
    path: Path,
    /// Where the values of the path's columns stand.
    key: Vec<usize>,
    /// The other known columns, each with where its value stands.
    rest: Vec<(usize, usize)>,
}

impl Lookup {
    /// A key among the known columns is enough, and spares an index.
    pub fn new(tables: &mut [Table], table: usize, relation: &Relation, known: &[(usize, usize)]) -> Self {
        let source = |column: &usize| known.iter().find(|pair| pair.0 == *column).map(|pair| pair.1);
        let usable = |key: &&[usize]| key.iter().all(|column| source(column).is_some());
        let columns =
            relation.keys().find(usable).map_or_else(|| known.iter().map(|pair| pair.0).collect(), <[usize]>::to_vec);
        let rest = known.iter().copied().filter(|pair| !columns.contains(&pair.0)).collect();
        Self { table, path: tables[table].path(&columns), key: columns.iter().filter_map(source).collect(), rest }
    }

    #[inline(always)]
    fn fits(&self, row: &[Val], values: &[Val]) -> bool {
        self.rest.iter().all(|&(column, at)| row[column] == values[at])
    }

    #[inline(always)]
    pub fn slots<'a>(&'a self, tables: &'a [Table], values: &'a [Val]) -> impl Iterator<Item = Slot> {
        let table = &tables[self.table];
        table
            .find(self.path, self.key.iter().map(|&at| &values[at]))
            .filter(move |&slot| self.fits(table.row(slot), values))
    }
}

#[derive(Clone)]
enum Op {
    /// The lookups are the relation's, and for a place perhaps its delayed tokens'.
    Scan {
        lookups: Vec<Lookup>,
        binds: Vec<(usize, Var)>,
        repeats: Vec<(usize, usize)>,
    },
    Domain(Var, Columns),
    Let(Var, Term),
    Filter(Check),
}

#[derive(Clone)]
enum Check {
    Pure(Formula),
    /// One of the lookups finds a row.
    Finds(Vec<Lookup>),
    Exists(Vec<Vec<Op>>),
    Not(Box<Check>),
    And(Vec<Check>),
    Or(Vec<Check>),
    Iff(Box<Check>, Box<Check>),
}

#[derive(Clone)]
pub(super) struct Program {
    /// The variables, then the constants.
    env: Vec<Val>,
    inputs: Vec<Var>,
    /// Each branch with where its outputs stand.
    branches: Vec<(Vec<Op>, Vec<Var>)>,
}

struct Compiler<'a> {
    relations: &'a [Relation],
    tables: &'a mut [Table],
    env: Vec<Val>,
    /// `x = y` costs nothing: `x` is read where `y` stands.
    alias: Vec<Var>,
}

impl Program {
    pub fn new(plan: &Plan, relations: &[Relation], tables: &mut [Table]) -> Self {
        let mut compiler = Compiler {
            relations,
            tables,
            env: vec![Val::Null; plan.vars.len()],
            alias: (0..plan.vars.len()).collect(),
        };
        let branch = |branch| (compiler.branch(branch), plan.outputs.iter().map(|&var| compiler.alias[var]).collect());
        let branches = plan.branches.iter().map(branch).collect();
        Self { env: compiler.env, inputs: plan.inputs.clone(), branches }
    }

    pub fn select(&mut self, tables: &[Table], inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> usize {
        for (&var, value) in self.inputs.iter().zip(inputs) {
            self.env[var] = value.clone();
        }
        let mut count = 0;
        for (ops, outputs) in &self.branches {
            let mut emit = |env: &[Val]| {
                out.extend(outputs.iter().map(|&var| env[var].clone()));
                count += 1;
                count >= limit
            };
            if run(tables, ops, &mut self.env, &mut emit) {
                break;
            }
        }
        count
    }
}

impl Compiler<'_> {
    fn position(&mut self, term: &Term) -> usize {
        term.as_var().map(|var| self.alias[var]).unwrap_or_else(|| {
            self.env.push(term.value(&[]));
            self.env.len() - 1
        })
    }

    fn lookups(&mut self, rel: RelId, delayed: bool, known: &[(usize, usize)]) -> Vec<Lookup> {
        let relation = &self.relations[rel];
        let waiting = (delayed && relation.kind == crate::model::Kind::Place).then_some(self.relations.len() + rel);
        [rel].into_iter().chain(waiting).map(|table| Lookup::new(self.tables, table, relation, known)).collect()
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
                    scan.binds.iter().for_each(|&(_, var)| self.alias[var] = var);
                    ops.push(Op::Scan { lookups, binds: scan.binds.clone(), repeats: scan.repeats.clone() });
                }
                Step::Domain(var, columns) => {
                    self.alias[*var] = *var;
                    ops.push(Op::Domain(*var, columns.clone()));
                }
                Step::Let(var, Term::Var(other)) => self.alias[*var] = self.alias[*other],
                Step::Let(var, term) => {
                    ops.push(Op::Let(*var, term.renamed(&|var| self.alias[var])));
                    self.alias[*var] = *var;
                }
                Step::Filter(test) => ops.push(Op::Filter(self.check(test))),
            }
        }
        ops
    }

    fn check(&mut self, test: &Test) -> Check {
        match test {
            Test::Pure(formula) => Check::Pure(formula.renamed(&|var| self.alias[var])),
            Test::Exists(branches) => match branches.concat().as_slice() {
                [Step::Scan(scan)] if branches.len() == 1 && scan.repeats.is_empty() => {
                    Check::Finds(self.scan_lookups(scan))
                }
                _ => Check::Exists(branches.iter().map(|branch| self.branch(branch)).collect()),
            },
            Test::InDomain(var, columns) => {
                let at = self.alias[*var];
                Check::Finds(
                    columns.iter().flat_map(|&(rel, column)| self.lookups(rel, true, &[(column, at)])).collect(),
                )
            }
            Test::Not(inner) => Check::Not(Box::new(self.check(inner))),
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
            Op::Scan { lookups, binds, repeats } => {
                for lookup in lookups {
                    let table = &tables[lookup.table];
                    for slot in table.find(lookup.path, lookup.key.iter().map(|&at| &env[at])) {
                        let row = table.row(slot);
                        if lookup.fits(row, env) && repeats.iter().all(|&(a, b)| row[a] == row[b]) {
                            binds.iter().for_each(|&(column, var)| env[var] = row[column].clone());
                            if run(tables, rest, env, emit) {
                                return true;
                            }
                        }
                    }
                }
                return false;
            }
            Op::Domain(var, columns) => {
                let mut seen = foldhash::HashSet::default();
                let values =
                    columns.iter().flat_map(|&(rel, at)| tables[rel].all().map(move |slot| &tables[rel].row(slot)[at]));
                return values.filter(|&value| seen.insert(value)).any(|value| {
                    env[*var] = value.clone();
                    run(tables, rest, env, emit)
                });
            }
        }
        ops = rest;
    }
    emit(env)
}

fn passes(tables: &[Table], check: &Check, env: &mut [Val]) -> bool {
    match check {
        Check::Pure(formula) => formula.holds(env),
        Check::Finds(lookups) => lookups.iter().any(|lookup| lookup.slots(tables, env).next().is_some()),
        Check::Exists(branches) => branches.iter().any(|ops| run(tables, ops, env, &mut |_| true)),
        Check::Not(inner) => !passes(tables, inner, env),
        Check::And(parts) => parts.iter().all(|part| passes(tables, part, env)),
        Check::Or(parts) => parts.iter().any(|part| passes(tables, part, env)),
        Check::Iff(a, b) => passes(tables, a, env) == passes(tables, b, env),
    }
}
