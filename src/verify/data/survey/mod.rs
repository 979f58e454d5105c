//! Goes through the net, and notes what it does with each slot.

mod firings;
mod formulas;
mod questions;

use formulas::Env;

use super::usage::{FirstSnapshot, Flow, Flows, Link, Reader, Slot};
use crate::model::{Action, ActionId, ColumnId, Function, Kind, Model, RelId, Relation, Term};
use crate::syntax::ast::Op;
use crate::value::Val;

/// A finite input with more values than this is sampled, like an infinite one.
pub(crate) const MOST_CHOICES: u64 = 100_000;

/// Whether a search may leave keys and `CHECK`s out, which it cannot where SQLite enforces them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Schema {
    Fixed,
    Ours,
}

struct Survey<'a> {
    model: &'a Model,
    schema: Schema,
    found: Flows,
    reader: Reader,
}

pub(super) fn survey(model: &Model, first: &FirstSnapshot, schema: Schema) -> Flows {
    let mut survey = Survey { model, schema, found: Flows::default(), reader: Reader::Schema };
    survey.lay_out(first);
    survey.queries(first);
    model.properties.iter().enumerate().for_each(|(position, property)| survey.property(position, property));
    model.transitions.entries().for_each(|(id, transition)| survey.transition(id, transition));
    survey.reader = Reader::Schema;
    let used: std::collections::BTreeSet<ActionId> =
        model.transitions.iter().filter_map(|transition| Some(transition.action.as_ref()?.0)).collect();
    used.into_iter().for_each(|id| survey.action(id, &model.actions[id]));
    for &rel in model.scope.sizes.keys().filter(|&&rel| !model.is_control(rel)) {
        survey.found.queried.insert(rel);
        identity(&model.relations[rel]).into_iter().for_each(|column| survey.pin(survey.column(rel, column)));
    }
    survey.found
}

/// The columns that tell its rows apart.
fn identity(table: &Relation) -> Vec<usize> {
    let is_filled = |&column: &usize| table.columns[column].not_null || table.rowid_alias == Some(column);
    table.keys().find(|key| key.iter().all(is_filled)).map_or_else(|| table.every_column(), <[_]>::to_vec)
}

/// Whether the database gives each new row its id.
pub(super) fn counts_rows(model: &Model, rel: RelId) -> bool {
    let leaves_out = |action: &Action, id: usize| {
        !action.unseen.contains(&rel)
            && action.facts().1.iter().all(|fact| fact.rel != rel || !fact.columns.contains(&id))
    };
    model.relations[rel].rowid_alias.is_some_and(|id| model.actions.iter().all(|action| leaves_out(action, id)))
}

fn link_of(term: &Term) -> Link {
    let mut link = Link::Influence;
    term.walk(&mut |part| match part {
        Term::Op(Op::Add | Op::Sub, ..) if link == Link::Influence => link = Link::Computation,
        Term::Op(Op::Add | Op::Sub | Op::Concat, ..) => {}
        Term::Call(Function::Min | Function::Max | Function::Coalesce | Function::Length | Function::Floor(_), ..) => {}
        Term::Call(Function::Lower | Function::Upper | Function::Contains, ..) => {}
        Term::Op(..) | Term::Call(..) | Term::Draw(..) if !part.vars().is_empty() => link = Link::Risk,
        _ => {}
    });
    link
}

/// Whether it can fail on extreme values.
pub(super) fn may_fail(term: &Term) -> bool {
    link_of(term) != Link::Influence
}

impl Flows {
    /// The slot's values may be any of its type's.
    pub fn meet_whole_type(&mut self, model: &Model, slot: Slot) {
        let kinds = |relation: &Relation| matches!(relation.kind, Kind::Table | Kind::Place | Kind::Answers(_));
        for (rel, relation) in model.relations.entries().filter(|(_, relation)| kinds(relation)) {
            for other in self.layout.relations[rel].clone().filter(|&other| self.types[other] == self.types[slot]) {
                self.meetings.push([slot, other]);
                self.usages[other].is_read = true;
                self.queried.extend((relation.kind == Kind::Table).then_some(rel));
            }
        }
    }
}

impl Survey<'_> {
    fn lay_out(&mut self, first: &FirstSnapshot) {
        let model = self.model;
        self.found.layout.relations =
            model.relations.map(|relation| self.found.add_slots(relation.columns.iter().map(|column| column.ty)));
        self.found.layout.transitions = model
            .transitions
            .map(|transition| self.found.add_slots(transition.vars.iter().map(|variable| variable.ty)));
        self.found.layout.actions =
            model.actions.map(|action| self.found.add_slots(action.params.iter().map(|param| param.ty)));
        for (rel, relation) in model.relations.entries() {
            for (column, cells) in first.cells[rel].iter().enumerate() {
                let slot = self.column(rel, column);
                self.found.usages[slot].source.may_be_null = cells.has_null || relation.is_opaque();
                if cells.has_misfit {
                    self.pin(slot);
                }
                let is_ruled = !relation.checks.is_empty() || relation.indexes.iter().any(|index| index.unique);
                self.found.usages[slot].is_pinned |= self.schema == Schema::Fixed && is_ruled && !model.is_written(rel);
            }
        }
    }

    fn column(&self, rel: RelId, column: usize) -> Slot {
        self.found.layout.column(ColumnId { rel, column })
    }

    fn read(&mut self, slot: Slot) {
        self.found.usages[slot].is_read = true;
        self.found.reads.insert((self.reader, slot));
    }

    fn pin(&mut self, slot: Slot) {
        self.read(slot);
        self.found.usages[slot].is_pinned = true;
    }

    fn rigid(&mut self, slot: Slot) {
        self.read(slot);
        self.found.usages[slot].is_rigid = true;
    }

    fn give_to_sql(&mut self, slot: Slot) {
        self.pin(slot);
        self.rigid(slot);
    }

    fn give_table_to_sql(&mut self, rel: RelId) {
        self.found.queried.insert(rel);
        self.found.layout.relations[rel].clone().for_each(|slot| self.give_to_sql(slot));
    }

    fn link(&mut self, from: Slot, to: Slot, link: Link) {
        self.found.flows.push(Flow { from, to, link });
    }

    fn constant(&mut self, slot: Slot, value: &Val) {
        let usage = &mut self.found.usages[slot];
        if value.is_null() { usage.source.may_be_null = true } else { _ = usage.constants.insert(value.clone()) }
    }

    /// The term's value goes to the slot.
    fn flow(&mut self, term: &Term, slots: &[Slot], to: Slot) {
        match term {
            Term::Var(var) => self.link(slots[*var], to, Link::Copy),
            Term::Const(value) => self.constant(to, value),
            Term::If(test, yes, no) => {
                // Its test is no reason for a transition to be enabled.
                let reader = std::mem::replace(&mut self.reader, Reader::Schema);
                self.formula(test, &Env::bound(slots));
                self.reader = reader;
                test.free().into_iter().for_each(|var| self.link(slots[var], to, Link::Influence));
                self.found.usages[to].source.is_clock |= test.reads_clock();
                [yes, no].iter().for_each(|branch| self.flow(branch, slots, to));
            }
            _ => {
                let is_finite = self.model.types[self.found.types[to].id].values.is_some();
                let link = if is_finite || link_of(term) == Link::Risk { Link::Risk } else { Link::Computation };
                term.vars().into_iter().for_each(|var| self.link(slots[var], to, link));
                let usage = &mut self.found.usages[to];
                (usage.is_rigid, usage.source.is_clock) = (true, usage.source.is_clock || term.is_volatile());
                term.walk(&mut |part| usage.source.may_be_null |= *part == Term::Const(Val::Null));
                // A term that always fails must be left to do so.
                let now = &mut crate::model::eval::World::new(crate::time::VIRTUAL_START, 0);
                if term.vars().is_empty() && (is_finite || term.compute(&[], now).is_err()) {
                    self.pin(to);
                }
            }
        }
    }
}
