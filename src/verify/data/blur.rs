//! Rewrites a net so that it no longer depends on the values that a refined search does not keep.
//!
//! The new net can do all that the old one can. Where it may do more, the transition gets a [`Doubt`].

use std::collections::{BTreeMap, BTreeSet};

use super::doubt::{Collision, Doubt};
use super::sort::Treatment;
use super::sorts::Sorts;
use super::survey::may_fail;
use super::usage::{Flows, Reader, Slot};
use crate::model::normal::{and, not, or};
use crate::model::{
    Action, ActionId, Aggregate, Atom, ColumnId, Effect, Fact, Fold, Formula, FragileCell, IdVec, Kind, Model, RelId,
    Relation, Term, Transition, TransitionId,
};
use crate::syntax::ast::Cmp;
use crate::value::Val;

pub(super) struct Blurred {
    pub model: Model,
    pub doubts: IdVec<TransitionId, Doubt>,
    /// The readers whose comparisons may go either way.
    pub unsure: BTreeSet<Reader>,
}

struct Blur<'a> {
    original: &'a Model,
    flows: &'a Flows,
    sorts: &'a Sorts,
    unsure: BTreeSet<Reader>,
}

pub(super) fn blur(original: &Model, flows: &Flows, sorts: &Sorts) -> Blurred {
    let unsure =
        flows.reads.iter().filter(|(_, slot)| sorts.of_slot(*slot).is_vague()).map(|(reader, _)| *reader).collect();
    let (blur, mut model) = (Blur { original, flows, sorts, unsure }, original.clone());
    for (id, query, slots) in flows
        .views
        .iter()
        .filter(|(id, query, _)| blur.unsure.contains(&Reader::View(*id)) || query.body.has_aggregate())
    {
        model.queries[*id].query = crate::model::Query { body: blur.bound(&query.body, slots, true), ..query.clone() };
    }
    // By the table whose change may break it.
    let mut dropped = BTreeMap::new();
    for (_, constraint) in
        original.constraints.entries().filter(|(id, _)| blur.unsure.contains(&Reader::Constraint(*id)))
    {
        dropped.extend(constraint.violations.body.relations().into_iter().map(|rel| (rel, constraint.name.clone())));
    }
    let kept = original.constraints.entries().filter(|(id, _)| !blur.unsure.contains(&Reader::Constraint(*id)));
    model.constraints = kept.map(|(_, constraint)| constraint.clone()).collect();
    for rel in original.relations.ids().filter(|&rel| original.relations[rel].kind == Kind::Table) {
        dropped.extend(blur.table(rel, &mut model.relations[rel]).map(|rule| (rel, rule)));
    }
    let of_actions: IdVec<ActionId, Doubt> =
        original.actions.ids().map(|id| blur.action(id, &mut model.actions[id], &model.relations, &dropped)).collect();
    let doubt = |id: TransitionId| {
        let inherited = original.transitions[id].action.as_ref().map(|(action, _)| of_actions[*action].clone());
        blur.transition(id, &mut model.transitions[id], inherited.unwrap_or_default())
    };
    Blurred { doubts: original.transitions.ids().map(doubt).collect(), model, unsure: blur.unsure }
}

impl Blur<'_> {
    fn slot(&self, rel: RelId, column: usize) -> Slot {
        self.flows.layout.column(ColumnId { rel, column })
    }

    fn is_vague(&self, slot: Slot) -> bool {
        self.sorts.of_slot(slot).is_vague()
    }

    fn is_forgotten(&self, slot: Slot) -> bool {
        matches!(self.sorts.of_slot(slot).treatment, Treatment::Unread(_) | Treatment::Vague(_))
    }

    fn is_deadline(&self, slot: Slot) -> bool {
        matches!(self.sorts.of_slot(slot).treatment, Treatment::Deadline(_))
    }

    fn compares_vaguely(&self, formula: &Formula, slots: &[Slot]) -> bool {
        formula.any(|part| match part {
            Formula::Cmp(..) if part.reads_clock() => {
                let is_foreseen = |var| self.flows.clocked.iter().any(|clocked| clocked.value == Some(slots[var]));
                part.free().len() != 1
                    || !part.free().into_iter().all(|var| is_foreseen(var) && self.is_deadline(slots[var]))
            }
            Formula::Cmp(..) | Formula::Domain(..) => part.free().into_iter().any(|var| self.is_vague(slots[var])),
            Formula::Atom(atom) => self.matches_vaguely(atom),
            _ => false,
        })
    }

    fn matches_vaguely(&self, atom: &Atom) -> bool {
        (0..atom.args.len()).any(|column| atom.args[column].is_some() && self.is_vague(self.slot(atom.rel, column)))
    }

    /// With `upper`, a formula that is true wherever this one may be. Without, one that is true only where it must be.
    fn bound(&self, formula: &Formula, slots: &[Slot], upper: bool) -> Formula {
        let each = |parts: &[Formula]| Vec::from_iter(parts.iter().map(|part| self.bound(part, slots, upper)));
        match formula {
            Formula::Not(inner) => not(self.bound(inner, slots, !upper)),
            Formula::And(parts) => and(each(parts)),
            Formula::Or(parts) => or(each(parts)),
            Formula::Exists(vars, body) => crate::model::normal::exists(vars, self.bound(body, slots, upper)),
            Formula::Aggregate(aggregate) => match &self.sorts.of_slot(slots[aggregate.result]).treatment {
                Treatment::Vague(zero) => {
                    let (term, base) = (Term::Const(zero.clone()), self.flows.types[slots[aggregate.result]].base);
                    Formula::Aggregate(Box::new(Aggregate { fold: Fold::Sum, term, base, ..(**aggregate).clone() }))
                }
                _ => formula.clone(),
            },
            _ if !self.compares_vaguely(formula, slots) => formula.clone(),
            _ if !upper => Formula::FALSE,
            // All vague values of a sort are equal here.
            Formula::Cmp(Cmp::Eq, Term::Var(_), Term::Var(_)) | Formula::Domain(..) => formula.clone(),
            Formula::Atom(atom) => {
                let is_kept =
                    |column: usize, term: &Term| term.as_var().is_some() || !self.is_vague(self.slot(atom.rel, column));
                let args =
                    atom.args.iter().enumerate().map(|(column, arg)| arg.clone().filter(|term| is_kept(column, term)));
                Formula::Atom(Atom { args: args.collect(), ..*atom })
            }
            Formula::Cmp(..) | Formula::Iff(..) => Formula::TRUE,
        }
    }

    /// Drops the rules about what is not kept, and names one of them that a row might have broken.
    fn table(&self, rel: RelId, table: &mut Relation) -> Option<String> {
        let (original, mut rule) = (&self.original.relations[rel], None);
        let is_vague = |column: &usize| self.is_vague(self.slot(rel, *column));
        let is_lost = |column: &usize| {
            is_vague(column) || (self.is_forgotten(self.slot(rel, *column)) && self.original.is_written(rel))
        };
        for check in table.checks.extract_if(.., |check| {
            check.sql.columns.iter().filter_map(|name| original.column_named(name)).any(|column| is_lost(&column))
        }) {
            rule = Some(check.name);
        }
        for index in table.indexes.extract_if(.., |index| index.columns.iter().any(is_lost)) {
            rule = rule.or((index.unique && index.columns.iter().any(is_vague))
                .then(|| original.rule_name("UNIQUE", &index.columns)));
        }
        if table.primary_key.iter().any(is_lost) {
            (table.primary_key, table.rowid_alias, table.autoincrement) = (Vec::new(), None, false);
        }
        let may_lack = |column: &usize| {
            original.columns[*column].not_null && is_vague(column) && self.sorts.may_be_null(self.slot(rel, *column))
        };
        rule.or_else(|| Some(original.rule_name("NOT NULL", &[original.every_column().into_iter().find(may_lack)?])))
    }

    /// Replaces a term whose value is not kept. Says whether computing it might have failed.
    fn term(&self, term: &mut Term, slots: &[Slot], to: Slot) -> bool {
        let sort = self.sorts.of_slot(to);
        let Some(stand_in) = sort.stand_in() else { return false };
        match term {
            Term::Var(_) | Term::Const(Val::Null) if self.is_deadline(to) => false,
            Term::If(test, yes, no)
                if self.is_deadline(to) && !test.reads_clock() && !self.compares_vaguely(test, slots) =>
            {
                self.term(yes, slots, to) | self.term(no, slots, to)
            }
            _ => {
                let is_unknown = |var| self.sorts.is_wild(slots[var]) || self.is_vague(slots[var]);
                let is_finite = self.original.types[sort.ty.id].values.is_some() && !term.is_plain();
                let is_fragile = self.flows.usages[to].is_fragile && *term != Term::Timestamp;
                let might_fail = is_fragile
                    || ((may_fail(term) || is_finite)
                        && (sort.is_vague() || term.vars().into_iter().any(is_unknown))
                        && !term.vars().is_empty());
                *term = Term::Const(stand_in.clone());
                might_fail
            }
        }
    }

    fn action(
        &self,
        id: ActionId,
        action: &mut Action,
        tables: &crate::model::Relations,
        dropped: &BTreeMap<RelId, String>,
    ) -> Doubt {
        let params = Vec::from_iter(self.flows.layout.actions[id].clone());
        let mut doubt =
            Doubt { refusal: action.writes.iter().find_map(|rel| dropped.get(rel)).cloned(), ..Doubt::default() };
        let Effect::Facts { del, add } = &mut action.effect else { return doubt };
        for fact in add.iter_mut() {
            let mut cells: BTreeMap<usize, Term> = fact.columns.iter().copied().zip(fact.terms.drain(..)).collect();
            cells
                .iter_mut()
                .for_each(|(&column, term)| doubt.may_fail |= self.term(term, &params, self.slot(fact.rel, column)));
            let table = &self.original.relations[fact.rel];
            let is_filled =
                |column: &usize| !table.columns[*column].is_mandatory() || table.rowid_alias == Some(*column);
            for column in table.every_column().into_iter().filter(is_filled) {
                let slot = self.slot(fact.rel, column);
                let stand_in = self.sorts.of_slot(slot).stand_in().filter(|_| self.is_forgotten(slot));
                cells.extend(stand_in.map(|value| (column, Term::Const(value.clone()))));
            }
            (fact.columns, fact.terms) = cells.into_iter().unzip();
        }
        for rel in BTreeSet::from_iter(
            add.iter().filter(|fact| !del.iter().any(|old| makes_room(old, fact))).map(|fact| fact.rel),
        ) {
            let (slots, rule) = (
                self.flows.layout.relations[rel].clone(),
                tables[rel].keys().next().map(|key| tables[rel].rule_name("UNIQUE", key)),
            );
            let has_deadline = slots.clone().any(|slot| self.is_deadline(slot));
            if has_deadline || (rule.is_some() && slots.clone().any(|slot| self.is_forgotten(slot))) {
                doubt.collisions.push(Collision {
                    table: rel,
                    adds: add.iter().filter(|fact| fact.rel == rel).count(),
                    rule,
                    has_deadline,
                });
            }
        }
        action.terms.clear();
        action.fragile.clear();
        let deletions = del.len();
        for (position, fact) in del.iter_mut().chain(add).enumerate() {
            fact.offset = action.terms.len();
            action.terms.extend(fact.terms.iter().cloned());
            let cells = fact
                .columns
                .iter()
                .zip(fact.offset..)
                .map(|(&column, term)| FragileCell { column: ColumnId { rel: fact.rel, column }, term });
            action.fragile.extend(cells.filter(|cell| position >= deletions && tables[cell.column].is_fragile()));
        }
        doubt
    }

    fn transition(&self, id: TransitionId, transition: &mut Transition, mut doubt: Doubt) -> Doubt {
        let slots = Vec::from_iter(self.flows.layout.transitions[id].clone());
        let is_unsure = |rel: RelId| matches!(self.original.relations[rel].kind, Kind::Answers(query) if self.unsure.contains(&Reader::View(query)));
        let inhibitors = transition.inhibitors.len();
        transition.inhibitors.retain(|arc| !is_unsure(arc.atom.rel) && !self.matches_vaguely(&arc.atom));
        doubt.may_be_disabled = self.unsure.contains(&Reader::Transition(id))
            || transition.inhibitors.len() < inhibitors
            || transition.inputs.iter().any(|arc| is_unsure(arc.rel));
        if doubt.may_be_disabled {
            let places = Vec::from_iter(transition.inputs.iter().map(|arc| arc.rel));
            for (position, arc) in transition.inputs.iter_mut().enumerate() {
                for (column, term) in arc.terms.iter_mut().enumerate().filter(|(column, term)| {
                    term.as_var().is_none() && self.is_vague(self.slot(places[position], *column))
                }) {
                    self.term(term, &slots, self.slot(arc.rel, column));
                }
                if self.original.is_control(arc.rel) {
                    arc.rivals =
                        (0..places.len()).filter(|&other| other != position && places[other] == arc.rel).collect();
                }
            }
            for guard in [&mut transition.guard, &mut transition.external_guard] {
                *guard = Formula::And(self.bound(guard, &slots, true).conjuncts().to_vec());
            }
        }
        let mut delays = Vec::from_iter(transition.delay.as_mut());
        for arc in transition.out.iter_mut().chain(&mut transition.rollback) {
            for (column, term) in arc.terms.iter_mut().enumerate() {
                doubt.may_fail |= self.term(term, &slots, self.slot(arc.rel, column));
            }
            delays.extend(arc.after.as_mut());
        }
        for delay in delays.into_iter().filter(|delay| {
            delay
                .vars()
                .into_iter()
                .any(|var| self.sorts.is_wild(slots[var]) || self.sorts.of_slot(slots[var]).stand_in().is_some())
        }) {
            (*delay, doubt.may_fail) = (Term::Const(Val::real(1.0)), true);
        }
        if let Some((action, arguments)) = &mut transition.action {
            for (argument, param) in arguments.iter_mut().zip(self.flows.layout.actions[*action].clone()) {
                doubt.may_fail |= self.term(argument, &slots, param);
            }
        }
        doubt
    }
}

/// Whether the first fact deletes every row that could be the same as the second.
fn makes_room(del: &Fact, add: &Fact) -> bool {
    del.rel == add.rel
        && del.columns.iter().zip(&del.terms).all(|(&column, term)| add.value_in(column, &add.terms) == Some(term))
}
