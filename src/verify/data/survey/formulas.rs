//! What a formula does with the slots of its variables.

use std::collections::BTreeMap;

use super::{Survey, identity};
use crate::model::{Atom, Fold, Formula, Function, Query, Term, Type, Var};
use crate::plan::deadlines::Deadlines;
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val};
use crate::verify::data::usage::{Clocked, Link, Slot};

/// A formula's variables.
pub(super) struct Env<'a> {
    slots: &'a [Slot],
    /// In how many atoms and domains each stands.
    pub uses: BTreeMap<Var, usize>,
    /// The whole, where it may compare with the clock.
    query: Option<&'a Query>,
}

impl<'a> Env<'a> {
    pub(super) fn of(formula: &Formula, slots: &'a [Slot], query: Option<&'a Query>) -> Self {
        let mut uses = BTreeMap::new();
        let mut count = |var: Var| *uses.entry(var).or_insert(0) += 1;
        formula.walk(&mut |part| match part {
            Formula::Atom(atom) => atom.binds().for_each(&mut count),
            Formula::Domain(var, _) => count(*var),
            Formula::Aggregate(aggregate) => count(aggregate.result),
            _ => {}
        });
        Self { slots, uses, query }
    }

    /// For a formula whose variables all have their values.
    pub(super) fn bound(slots: &'a [Slot]) -> Self {
        Self {
            slots,
            uses: <Var as crate::model::Id>::range(0..slots.len()).map(|var| (var, 2)).collect(),
            query: None,
        }
    }
}

impl Survey<'_> {
    pub(super) fn formula(&mut self, formula: &Formula, env: &Env<'_>) {
        let mut aggregates = Vec::new();
        formula.walk(&mut |part| {
            aggregates.extend(if let Formula::Aggregate(aggregate) = part { Some(aggregate.clone()) } else { None })
        });
        aggregates.iter().for_each(|aggregate| self.found.usages[env.slots[aggregate.result]].is_apart = true);
        formula.walk(&mut |part| match part {
            Formula::Atom(atom) => self.atom(atom, env),
            Formula::Cmp(..) if part.reads_clock() => _ = self.clock(part, env),
            Formula::Cmp(cmp, a, b) => self.comparison(*cmp, a, b, env),
            Formula::Domain(var, columns) => {
                self.read(env.slots[*var]);
                columns
                    .iter()
                    .for_each(|&column| self.link(self.found.layout.column(column), env.slots[*var], Link::Copy));
            }
            _ => {}
        });
        for aggregate in aggregates {
            let result = env.slots[aggregate.result];
            let mut deciding = Vec::from_iter(
                aggregate.body().free().into_iter().chain(aggregate.condition.quantified()).map(|var| env.slots[var]),
            );
            aggregate.body().walk(&mut |part| match part {
                Formula::Atom(atom) => deciding.extend(
                    (0..atom.args.len())
                        .filter(|&column| atom.args[column].is_some())
                        .map(|column| self.column(atom.rel, column)),
                ),
                Formula::Cmp(..) if part.reads_clock() => deciding.push(self.clock(part, env)),
                _ => {}
            });
            for table in aggregate.atoms().map(|atom| atom.rel).filter(|&rel| !self.model.is_control(rel)) {
                deciding.extend(
                    identity(&self.model.relations[table]).into_iter().map(|column| self.column(table, column)),
                );
            }
            deciding.into_iter().for_each(|slot| self.link(slot, result, Link::Influence));
            let link = if aggregate.fold == Fold::Count && aggregate.term.is_plain() {
                Link::Influence
            } else {
                Link::Computation
            };
            aggregate.term.vars().into_iter().for_each(|var| self.link(env.slots[var], result, link));
            let usage = &mut self.found.usages[result];
            usage.source.may_be_null = aggregate.fold.is_null_over_nothing();
            usage.source.is_clock |= aggregate.term.is_volatile();
            usage.is_pinned |= !matches!(self.found.types[result].base, Base::Int | Base::Real | Base::Decimal(_));
            if env.uses[&aggregate.result] > 1 {
                self.read(result);
            }
        }
    }

    fn atom(&mut self, atom: &Atom, env: &Env<'_>) {
        let relation = &self.model.relations[atom.rel];
        if relation.is_opaque() {
            relation.reads.iter().chain([&atom.rel]).for_each(|&rel| self.give_table_to_sql(rel));
        }
        for (column, term) in atom.args.iter().enumerate().filter_map(|(column, arg)| Some((column, arg.as_ref()?))) {
            let slot = self.column(atom.rel, column);
            match term {
                Term::Var(var) => {
                    self.link(slot, env.slots[*var], Link::Copy);
                    if env.uses.get(var).is_some_and(|&uses| uses > 1) {
                        self.read(env.slots[*var]);
                    }
                }
                Term::Const(Val::Null) => self.mind_null(slot),
                _ => {
                    self.read(slot);
                    self.flow(term, env.slots, slot);
                }
            }
        }
    }

    fn mind_null(&mut self, slot: Slot) {
        self.found.usages[slot].minds_null = true;
        self.found.reads.insert((self.reader, slot));
    }

    fn comparison(&mut self, cmp: Cmp, a: &Term, b: &Term, env: &Env<'_>) {
        let vars = &a.vars() | &b.vars();
        vars.iter().for_each(|&var| self.found.usages[env.slots[var]].is_in_comparison = true);
        let gets_value = |term: &Term| term.as_var().is_some_and(|var| !env.uses.contains_key(&var));
        match (cmp, a, b) {
            (Cmp::Eq, Term::Var(a), Term::Var(b)) if a == b => {}
            (Cmp::Eq, Term::Var(var), Term::Const(Val::Null)) | (Cmp::Eq, Term::Const(Val::Null), Term::Var(var)) => {
                self.mind_null(env.slots[*var])
            }
            (Cmp::Eq, Term::Var(x), Term::Var(y)) => {
                let [x, y] = [x, y].map(|&var| env.slots[var]);
                // Whichever has no atom gets its value here.
                self.link(x, y, Link::Copy);
                self.link(y, x, Link::Copy);
                let is_binder =
                    |var: &Term| gets_value(var) && env.query.is_some_and(|query| equations(&query.body, var) == 1);
                if !is_binder(a) && !is_binder(b) {
                    self.read(x);
                }
            }
            (Cmp::Eq | Cmp::Lt | Cmp::Le, Term::Var(var), Term::Const(value))
            | (Cmp::Eq | Cmp::Lt | Cmp::Le, Term::Const(value), Term::Var(var)) => {
                self.read(env.slots[*var]);
                self.constant(env.slots[*var], value);
                self.found.usages[env.slots[*var]]
                    .cuts
                    .extend((cmp != Cmp::Eq && !value.is_null()).then(|| value.clone()));
            }
            _ => {
                for &var in &vars {
                    self.rigid(env.slots[var]);
                    // No guess can give a variable its value.
                    self.found.usages[env.slots[var]].is_pinned |= cmp == Cmp::Eq && (gets_value(a) || gets_value(b));
                    let mut literals = Vec::new();
                    [a, b].iter().for_each(|side| {
                        side.walk(&mut |part| {
                            literals.extend(if let Term::Const(value) = part { Some(value.clone()) } else { None })
                        })
                    });
                    // They make good samples.
                    literals.retain(|value| value.fits(self.found.types[env.slots[var]].base));
                    literals.iter().for_each(|value| self.constant(env.slots[var], value));
                }
            }
        }
    }

    /// Gives the slot of the comparison's truth.
    fn clock(&mut self, comparison: &Formula, env: &Env<'_>) -> Slot {
        let (truth, vars) = (self.found.add_slots([Type::RAW]).start, Vec::from_iter(comparison.free()));
        self.found.usages[truth].is_apart = true;
        let deadlines = env
            .query
            .and_then(|query| Deadlines::of_comparison(self.model, query, comparison))
            .filter(|_| vars.len() == 1);
        let value = deadlines.as_ref().map(|_| env.slots[vars[0]]);
        match value {
            Some(slot) => self.found.usages[slot].minds_null = true,
            None => vars.iter().for_each(|&var| self.rigid(env.slots[var])),
        }
        let mut is_additive = true;
        comparison.terms(&mut |side| {
            side.walk(&mut |part| {
                is_additive &= part.is_constant()
                    || matches!(
                        part,
                        Term::Var(_)
                            | Term::Now(_)
                            | Term::Op(Op::Add | Op::Sub, ..)
                            | Term::Call(Function::Cast(_), ..)
                    )
            })
        });
        // The test of an `if` spoils only its own result.
        if env.query.is_some() {
            self.read(truth);
            self.found.clocked.push(Clocked { truth, value, deadlines: deadlines.unwrap_or_default(), is_additive });
        }
        truth
    }
}

/// How many equations have the variable on one side.
fn equations(formula: &Formula, var: &Term) -> usize {
    let mut count = 0;
    formula.walk(&mut |part| count += usize::from(matches!(part, Formula::Cmp(Cmp::Eq, a, b) if a == var || b == var)));
    count
}
