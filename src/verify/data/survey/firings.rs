//! Where transitions and their actions move values.

use super::formulas::Env;
use super::{Schema, Survey, counts_rows};
use crate::model::{Action, ActionId, Choices, DefaultValue, Formula, RelId, Term, Transition, TransitionId, Type};
use crate::value::Base;
use crate::verify::data::usage::{Link, Reader, Slot};

impl Survey<'_> {
    pub(super) fn transition(&mut self, id: TransitionId, transition: &Transition) {
        let (model, slots) = (self.model, Vec::from_iter(self.found.layout.transitions[id].clone()));
        if slots.is_empty()
            && transition.action.is_none()
            && transition.inputs.iter().chain(transition.outputs()).all(|arc| arc.terms.is_empty())
            && transition.inhibitors.is_empty()
            && transition.resets.is_empty()
        {
            return;
        }
        self.reader = Reader::Transition(id);
        let inhibited = transition.inhibitors.iter().map(|arc| arc.atom.clone());
        let arcs =
            Formula::And(transition.inputs.iter().map(|arc| arc.atom()).chain(inhibited).map(Formula::Atom).collect());
        self.formula(&arcs, &Env::of(&arcs, &slots, None));
        [&transition.guard, &transition.external_guard]
            .iter()
            .for_each(|guard| self.formula(guard, &Env::bound(&slots)));
        for arc in transition.inputs.iter().filter(|arc| arc.count > 1 || !arc.rivals.is_empty()) {
            self.count_answers(arc.rel);
            self.found.layout.relations[arc.rel].clone().filter(|_| arc.count > 1).for_each(|slot| self.read(slot));
        }
        transition.inhibitors.iter().filter(|arc| arc.count > 1).for_each(|arc| self.count_answers(arc.atom.rel));
        // Fairness is owed to each binding.
        slots[..transition.input_count()].iter().filter(|_| transition.is_fair).for_each(|&slot| self.read(slot));
        self.reader = Reader::Schema;
        for arc in transition.outputs() {
            arc.terms
                .iter()
                .enumerate()
                .for_each(|(column, term)| self.flow(term, &slots, self.column(arc.rel, column)));
        }
        for reset in &transition.resets {
            reset
                .columns
                .iter()
                .zip(&reset.terms)
                .for_each(|(&column, term)| self.pattern(term, &slots, self.column(reset.rel, column)));
        }
        // How long a delay is does not matter, but whether it can be computed does.
        for delay in transition.outputs().filter_map(|arc| arc.after.as_ref()).chain(&transition.delay) {
            let length = self.found.add_slots([Type::RAW]).start;
            self.found.usages[length].is_apart = true;
            delay.vars().into_iter().for_each(|var| self.link(slots[var], length, Link::Risk));
        }
        transition.fresh.iter().for_each(|var| self.found.usages[slots[var]].source.is_fresh = true);
        for external in &transition.externals {
            let usage = &mut self.found.usages[slots[external.var]];
            usage.source.may_be_null = external.nullable;
            usage.source.is_free = matches!(external.choices, Choices::Any);
        }
        let Some((action, arguments)) = &transition.action else { return };
        for (argument, param) in arguments.iter().zip(self.found.layout.actions[*action].clone()) {
            self.flow(argument, &slots, param);
            if !model.actions[*action].statements().is_empty() {
                self.pin(param);
                argument.vars().into_iter().for_each(|var| self.give_to_sql(slots[var]));
            }
        }
    }

    /// The term says which rows or tokens go.
    fn pattern(&mut self, term: &Term, slots: &[Slot], column: Slot) {
        self.flow(term, slots, column);
        self.pin(column);
    }

    pub(super) fn action(&mut self, id: ActionId, action: &Action) {
        let ((del, add), params) = (action.facts(), Vec::from_iter(self.found.layout.actions[id].clone()));
        for fact in del {
            fact.columns
                .iter()
                .zip(&fact.terms)
                .for_each(|(&column, term)| self.pattern(term, &params, self.column(fact.rel, column)));
        }
        for fact in add {
            fact.columns
                .iter()
                .zip(&fact.terms)
                .for_each(|(&column, term)| self.flow(term, &params, self.column(fact.rel, column)));
        }
        for cell in action
            .fragile
            .iter()
            .filter(|cell| matches!(self.model.relations[cell.column].ty.base, Base::String | Base::Uuid(_)))
        {
            let slot = self.found.layout.column(cell.column);
            self.found.usages[slot].is_fragile = true;
            if action.terms[cell.term] != Term::Timestamp {
                self.read(slot);
            }
        }
        action.writes.iter().for_each(|&rel| self.written_table(action, rel));
        action.reads.iter().for_each(|&rel| self.give_table_to_sql(rel));
    }

    fn written_table(&mut self, action: &Action, rel: RelId) {
        let (table, slots) = (&self.model.relations[rel], Vec::from_iter(self.found.layout.relations[rel].clone()));
        let is_fixed = self.schema == Schema::Fixed;
        for check in &table.checks {
            let named = Vec::from_iter(check.sql.columns.iter().filter_map(|name| table.column_named(name)));
            match &check.broken {
                Some(broken) => self.formula(broken, &Env::bound(&slots)),
                None => named.iter().for_each(|&column| self.give_to_sql(slots[column])),
            }
            named.iter().for_each(|&column| self.found.usages[slots[column]].is_pinned |= is_fixed);
        }
        if table.indexes.iter().any(|index| index.unique && !index.plain)
            || table.columns.iter().any(|column| column.generated)
            || !table.triggers.is_empty()
        {
            self.give_table_to_sql(rel);
        }
        let is_counted = !is_fixed && counts_rows(self.model, rel);
        for &column in table
            .keys()
            .filter(|key| !is_counted || Some(*key) != table.rowid_alias.as_ref().map(std::slice::from_ref))
            .flatten()
        {
            self.read(slots[column]);
            self.found.usages[slots[column]].is_pinned |= is_fixed || self.model.may_change(rel, false);
        }
        let is_unseen = action.unseen.contains(&rel);
        self.found.queried.extend(is_unseen.then_some(rel));
        for (position, (column, &slot)) in table.columns.iter().zip(&slots).enumerate() {
            self.found.usages[slot].is_required = column.not_null || table.rowid_alias == Some(position);
            if is_unseen {
                self.pin(slot);
                self.found.usages[slot].source.may_be_null = true;
            }
            let is_left_out = action.facts().1.iter().any(|fact| fact.rel == rel && !fact.columns.contains(&position));
            match &column.default {
                _ if !is_left_out && !is_unseen => {}
                _ if is_left_out && table.rowid_alias == Some(position) => self.found.usages[slot].is_rigid = true,
                // An update keeps the cell, and a search sees that an insert fails.
                _ if !is_unseen && column.is_mandatory() => {}
                DefaultValue::Constant(cell) if let Some(value) = column.constant(cell) => self.constant(slot, &value),
                DefaultValue::Constant(_) => self.found.usages[slot].is_rigid = true,
                DefaultValue::Sql(sql) => {
                    let usage = &mut self.found.usages[slot];
                    (usage.is_rigid, usage.source.is_clock) = (true, usage.source.is_clock || sql.is_volatile());
                }
            }
        }
    }
}
