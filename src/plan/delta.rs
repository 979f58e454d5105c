//! Queries for changes: the answers that one added or deleted row may have brought about (Nicolas's simplification).
//!
//! Invariant: an answer that holds now, and did not hold before some changes, is found by the seed of one of them.
//! Seeds read only the present state. They may find too much, so whoever runs one tests its rows again.

use std::collections::BTreeSet;

use crate::model::normal::{and, covered, or};
use crate::model::{Atom, ColumnId, Formula, Id, Query, RelId, Relation, Relations, Term, Var, Variable, Vars};
use crate::syntax::ast::Cmp;

/// Past this product of atoms and size, a formula is evaluated in full after each change.
const MOST_WORK: usize = 400_000;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Trigger {
    pub rel: RelId,
    pub added: bool,
    /// The row's columns that the seed takes as inputs.
    pub columns: Vec<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct Seed {
    pub trigger: Trigger,
    pub inputs: Vec<Var>,
    /// Takes for granted that the row is still there, or still gone.
    pub query: Query,
    /// What `query` takes for granted.
    pub assumed: Formula,
}

/// The seeds that find every new answer of a normal query.
pub(crate) fn gains(relations: &Relations, query: &Query) -> Vec<Seed> {
    seeds(relations, query, |deriver| deriver.gains(&query.body), &query.body)
}

/// The seeds that find the known part of every lost answer. Their heads have only the variables that they bind.
pub(crate) fn losses(relations: &Relations, query: &Query) -> Vec<Seed> {
    let outer: Vars = query.head.iter().copied().collect();
    let mut seeds = seeds(relations, query, |deriver| deriver.reach(&query.body, false, &outer), &Formula::TRUE);
    for seed in &mut seeds {
        let free = seed.query.body.free();
        seed.query.head.retain(|var| free.contains(var));
    }
    seeds
}

fn seeds(
    relations: &Relations,
    query: &Query,
    derive: impl Fn(&Deriver<'_>) -> Vec<Found>,
    whole: &Formula,
) -> Vec<Seed> {
    let (mut size, mut atoms) = (0, 0);
    query.body.walk(&mut |part| {
        size += 1;
        atoms += if let Formula::Domain(_, columns) = part {
            columns.len()
        } else {
            usize::from(matches!(part, Formula::Atom(_)))
        };
    });
    let deriver = Deriver { relations, count: query.vars.len() };
    let read = query.body.relations();
    let too_large = size * atoms > MOST_WORK;
    // Of an opaque relation we know only which tables it reads.
    let sources = |&rel: &RelId| {
        relations[rel].reads.iter().copied().chain((too_large && !relations[rel].is_opaque()).then_some(rel))
    };
    let coarse: BTreeSet<RelId> = read.iter().flat_map(sources).collect();
    let mut found = if too_large { Vec::new() } else { derive(&deriver) };
    found.retain(|one| !coarse.contains(&one.trigger.rel));
    for (&rel, added) in coarse.iter().flat_map(|rel| [(rel, true), (rel, false)]) {
        found.push(Found {
            trigger: Trigger { rel, added, columns: Vec::new() },
            body: whole.clone(),
            assumed: Formula::TRUE,
        });
    }
    let mut seeds: Vec<Seed> = Vec::new();
    for Found { trigger, body, assumed } in found {
        if body.is_false() || seeds.iter().any(|seed| seed.trigger == trigger && seed.query.body == body) {
            continue;
        }
        let row = trigger
            .columns
            .iter()
            .map(|&at| &relations[trigger.rel].columns[at])
            .map(|column| Variable { name: column.name.clone(), ty: column.ty });
        let vars = query.vars.iter().chain(&query.vars).cloned().chain(row).collect();
        let inputs = (0..trigger.columns.len()).map(|at| deriver.input(at)).collect();
        seeds.push(Seed { trigger, inputs, query: Query { vars, head: query.head.clone(), body }, assumed });
    }
    seeds
}

struct Found {
    trigger: Trigger,
    body: Formula,
    assumed: Formula,
}

impl Found {
    fn with(self, more: impl IntoIterator<Item = Formula>) -> Self {
        Self { body: and([self.body].into_iter().chain(more)), ..self }
    }
}

/// A seed's variables are the query's, a copy of each, and the row's.
struct Deriver<'a> {
    relations: &'a Relations,
    count: usize,
}

impl Deriver<'_> {
    fn input(&self, at: usize) -> Var {
        Var::new(2 * self.count + at)
    }

    fn row(&self, atom: &Atom, added: bool) -> Option<Found> {
        let given = atom.args.iter().enumerate().filter_map(|(column, arg)| Some((column, arg.clone()?)));
        let (columns, terms): (Vec<usize>, Vec<Term>) = given.unzip();
        let body = and(terms.into_iter().enumerate().map(|(at, term)| Formula::equal(term, Term::Var(self.input(at)))));
        let trigger = Trigger { rel: atom.rel, added, columns };
        (!self.relations[atom.rel].is_opaque()).then_some(Found { trigger, body, assumed: Formula::TRUE })
    }

    /// Each way in which the formula can become true.
    fn gains(&self, formula: &Formula) -> Vec<Found> {
        match formula {
            Formula::Atom(_) | Formula::Domain(..) => {
                let found = self.reach(formula, true, &Vars::new());
                found.into_iter().map(|one| Found { assumed: formula.clone(), ..one }).collect()
            }
            Formula::And(parts) => {
                let others = |skip: usize| {
                    parts.iter().enumerate().filter(move |(at, _)| *at != skip).map(|(_, part)| part.clone())
                };
                let each = parts.iter().enumerate();
                each.flat_map(|(at, part)| self.gains(part).into_iter().map(move |one| one.with(others(at)))).collect()
            }
            Formula::Or(parts) => parts.iter().flat_map(|part| self.gains(part)).collect(),
            Formula::Exists(_, body) => self.gains(body),
            Formula::Not(inner) if self.is_gone_with_its_row(inner) => {
                let found = self.reach(formula, true, &Vars::new());
                found.into_iter().map(|one| Found { assumed: formula.clone(), ..one }).collect()
            }
            Formula::Not(_) | Formula::Iff(..) | Formula::Cmp(..) | Formula::Aggregate(_) => {
                let (inside, found) = (formula.quantified(), self.reach(formula, true, &formula.free()));
                let apart = |var: Var| if inside.contains(&var) { var.shifted(self.count) } else { var };
                found
                    .into_iter()
                    .map(|one| Found { body: and([one.body.renamed(&apart), formula.clone()]), ..one })
                    .collect()
            }
        }
    }

    /// Whether the formula is an atom that names a key, so that no other row can make it true.
    fn is_gone_with_its_row(&self, formula: &Formula) -> bool {
        let Formula::Atom(atom) = formula else { return false };
        let relation = &self.relations[atom.rel];
        relation.keys().any(|key| key.iter().all(|&at| atom.args[at].is_some() && relation.columns[at].not_null))
    }

    /// For each row whose change can turn the formula to `truth`, what that row says about the variables.
    fn reach(&self, formula: &Formula, truth: bool, outer: &Vars) -> Vec<Found> {
        match formula {
            Formula::Atom(atom) => self.row(atom, truth).into_iter().collect(),
            Formula::Domain(var, columns) => {
                let atom = |column: &ColumnId| {
                    Atom::on_column(*column, self.relations[column.rel].columns.len(), Term::Var(*var))
                };
                columns.iter().filter_map(|column| self.row(&atom(column), truth)).collect()
            }
            Formula::Cmp(..) => Vec::new(),
            Formula::Not(inner) => self.reach(inner, !truth, outer),
            Formula::Or(parts) => parts.iter().flat_map(|part| self.reach(part, truth, outer)).collect(),
            Formula::Iff(a, b) => {
                // A change of either sign can turn it either way. Asking a side twice would double at each level.
                let mut found = Vec::new();
                for side in [a, b] {
                    for one in self.reach(side, true, outer) {
                        let flipped = Trigger { added: !one.trigger.added, ..one.trigger.clone() };
                        if !found.iter().any(|other: &Found| other.trigger == flipped && other.body == one.body) {
                            found.push(Found { trigger: flipped, body: one.body.clone(), assumed: Formula::TRUE });
                            found.push(one);
                        }
                    }
                }
                found
            }
            Formula::Exists(_, body) => self.reach(body, truth, &formula.free()),
            // Any row that joins or leaves a group may change its value.
            Formula::Aggregate(aggregate) => {
                let (body, group) = (aggregate.body(), aggregate.group());
                let narrowed = |one: Found| {
                    let known = one.body.free();
                    let tests: Vec<Formula> = aggregate
                        .condition
                        .conjuncts()
                        .iter()
                        .filter(|part| follows_from(part, &known))
                        .cloned()
                        .collect();
                    one.with(tests)
                };
                [true, false].into_iter().flat_map(|truth| self.reach(&body, truth, &group)).map(narrowed).collect()
            }
            Formula::And(parts) => {
                let links = links(parts, outer);
                let mut found = Vec::new();
                for (at, part) in parts.iter().enumerate() {
                    let earlier = &links[..links.iter().position(|link| link.0 == at).unwrap_or(links.len())];
                    for one in self.reach(part, truth, &part.free()) {
                        let path = path(earlier, one.body.free(), outer);
                        found.push(one.with(path.into_iter().map(|at| parts[at].clone())));
                    }
                }
                found
            }
        }
    }
}

/// Whether it is a comparison of known values, or gives one more variable its value, as `year(paid) = y` does.
fn follows_from(formula: &Formula, known: &Vars) -> bool {
    let Formula::Cmp(cmp, a, b) = formula else { return false };
    let is_known = |term: &Term| !term.is_volatile() && term.vars().is_subset(known);
    [(a, b), (b, a)]
        .iter()
        .any(|(side, other)| is_known(side) && (is_known(other) || (*cmp == Cmp::Eq && other.as_var().is_some())))
}

/// The positive conjuncts, by their distance from the outer variables.
///
/// When a conjunction turns false, the first conjunct in this order that turned false has only true ones before it.
/// So those may be read in the present state to get from a changed row to the outer variables.
fn links(parts: &[Formula], outer: &Vars) -> Vec<(usize, Vars)> {
    let positive = |part: &Formula| {
        !part.any(|inner| {
            matches!(inner, Formula::Not(_) | Formula::Iff(..) | Formula::Domain(..) | Formula::Aggregate(_))
        })
    };
    let candidates = parts.iter().enumerate().filter(|(_, part)| positive(part)).map(|(at, part)| (at, part.free()));
    let mut open: Vec<(usize, Vars)> = candidates.filter(|(at, free)| free.is_subset(&covered(&parts[*at]))).collect();
    let (mut reached, mut links) = (outer.clone(), Vec::new());
    while let Some(next) = open.iter().position(|(_, free)| !free.is_disjoint(&reached)) {
        reached.extend(&open[next].1);
        links.push(open.remove(next));
    }
    links
}

/// The links that lead from the known variables to an outer one.
fn path(mut links: &[(usize, Vars)], mut known: Vars, outer: &Vars) -> Vec<usize> {
    let mut path = Vec::new();
    while known.is_disjoint(outer)
        && let Some(next) = links.iter().position(|(_, free)| !free.is_disjoint(&known))
    {
        known.extend(&links[next].1);
        path.push(links[next].0);
        links = &links[..next];
    }
    path
}

impl Seed {
    /// The query that takes nothing for granted.
    pub fn exact(&self) -> Query {
        Query { body: and([self.query.body.clone(), self.assumed.clone()]), ..self.query.clone() }
    }
}

/// Whether any of the seeds, all for one relation, has a row. The changed row's columns are the first variables.
pub(crate) fn any_of(seeds: &[&Seed], relation: &Relation) -> Query {
    let arity = relation.columns.len();
    let mut vars: Vec<Variable> =
        relation.columns.iter().map(|column| Variable { name: String::new(), ty: column.ty }).collect();
    let (mut parts, mut shapes) = (Vec::new(), Vec::new());
    for seed in seeds {
        // A variable that only stands for one of the row's columns is that column.
        let column =
            |var: Var| seed.inputs.iter().position(|&input| input == var).map(|at| Var::new(seed.trigger.columns[at]));
        let alias = |part: &Formula| match *part {
            Formula::Cmp(Cmp::Eq, Term::Var(var), Term::Var(input)) => Some((var, column(input)?)),
            _ => None,
        };
        let aliases: Vec<(Var, Var)> = seed.query.body.conjuncts().iter().filter_map(alias).collect();
        let offset = vars.len();
        let body = seed.query.body.renamed(&|var| {
            column(var)
                .or(aliases.iter().find(|alias| alias.0 == var).map(|alias| alias.1))
                .unwrap_or(var.shifted(offset))
        });
        let body =
            and(body.conjuncts().iter().filter(|part| !matches!(part, Formula::Cmp(Cmp::Eq, a, b) if a == b)).cloned());
        // The two sides of a self-join, as in a key, often ask the same.
        let shape = shape(&body, arity);
        if !shapes.contains(&shape) {
            shapes.push(shape);
            vars.extend(seed.query.vars.iter().cloned());
            parts.push(Formula::Exists(body.free().range(Var::new(arity)..).copied().collect(), Box::new(body)));
        }
    }
    Query { vars, head: Vec::new(), body: or(parts) }
}

/// The conjuncts with their own variables numbered in the order of use, and `a != b` in one direction.
fn shape(body: &Formula, arity: usize) -> Vec<Formula> {
    let mut order: Vec<Var> = Var::range(0..arity).collect();
    body.terms(&mut |term| term.walk(&mut |inner| order.extend(inner.as_var().filter(|var| !order.contains(var)))));
    let body = body.renamed(&|var| Var::new(order.iter().position(|&used| used == var).unwrap_or(usize::MAX)));
    let turned = |part: &Formula| match part.clone().negated() {
        Formula::Cmp(Cmp::Eq, a, b) if a.as_var() > b.as_var() => Formula::equal(b, a).negated(),
        _ => part.clone(),
    };
    body.conjuncts().iter().map(turned).collect()
}
