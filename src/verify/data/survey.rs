//! Goes through the net, and notes what it does with each slot.

use std::collections::BTreeMap;

use super::usage::{Clocked, FirstSnapshot, Flow, Flows, Link, Reader, Slot};
use crate::model::normal::{self, Normalizer};
use crate::model::{
    Action, ActionId, Atom, Choices, ColumnId, DefaultValue, Fold, Formula, Function, Kind, Model, Probe, Property,
    Query, RelId, Relation, Temporal, Term, Transition, TransitionId, Type, Var,
};
use crate::plan::deadlines::Deadlines;
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val};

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

/// A formula's variables.
struct Env<'a> {
    slots: &'a [Slot],
    /// In how many atoms and domains each stands.
    uses: BTreeMap<Var, usize>,
    /// The whole, where it may compare with the clock.
    query: Option<&'a Query>,
}

impl<'a> Env<'a> {
    fn of(formula: &Formula, slots: &'a [Slot], query: Option<&'a Query>) -> Self {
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
    fn bound(slots: &'a [Slot]) -> Self {
        Self {
            slots,
            uses: <Var as crate::model::Id>::range(0..slots.len()).map(|var| (var, 2)).collect(),
            query: None,
        }
    }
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

/// Whether the formula, where it has this truth, says that a table or a place holds the variable's value now.
fn is_guarded(model: &Model, property: &Property, formula: &Temporal, var: Var, truth: bool) -> bool {
    let inner = |part: &Temporal, truth| is_guarded(model, property, part, var, truth);
    match formula {
        Temporal::State(leaf) => {
            let leaf = Normalizer::over_snapshot(model, property.vars.clone()).formula(leaf);
            normal::covered(&if truth { leaf } else { normal::not(leaf) }).contains(&var)
        }
        Temporal::Not(part) => inner(part, !truth),
        Temporal::Exists(_, body) => truth && inner(body, true),
        Temporal::And(parts) | Temporal::Or(parts) if matches!(formula, Temporal::And(_)) == truth => {
            parts.iter().any(|part| inner(part, truth))
        }
        Temporal::And(parts) | Temporal::Or(parts) => parts.iter().all(|part| inner(part, truth)),
        _ => false,
    }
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

    fn queries(&mut self, first: &FirstSnapshot) {
        let model = self.model;
        for (place, id) in model.places.iter().filter_map(|place| Some((place, place.query?))) {
            self.reader = Reader::View(id);
            let (query, slots) = self.query(&model.queries[id].query);
            query
                .head
                .iter()
                .enumerate()
                .for_each(|(column, &var)| self.link(slots[var], self.column(place.rel, column), Link::Copy));
            self.found.queried.extend(query.body.relations());
            self.found.views.push((id, query, slots));
        }
        for (id, constraint) in model.constraints.entries() {
            self.reader = Reader::Constraint(id);
            let (query, slots) = self.query(&constraint.violations);
            self.found.queried.extend(query.body.relations().into_iter().filter(|_| constraint.span.is_some()));
            // Only a new violation counts, so it must not look like an old one.
            if first.violated.contains(&id) {
                self.found.queried.extend(query.body.relations());
                query.head.iter().for_each(|&var| self.read(slots[var]));
            }
        }
    }

    fn query(&mut self, query: &Query) -> (Query, Vec<Slot>) {
        let query = normal::answers(self.model, query);
        let slots = Vec::from_iter(self.found.add_slots(query.vars.iter().map(|variable| variable.ty)));
        self.formula(&query.body, &Env::of(&query.body, &slots, Some(&query)));
        (query, slots)
    }

    fn property(&mut self, position: usize, property: &Property) {
        let (model, followed) = (self.model, property.formula.followed());
        self.reader = Reader::Property(position);
        let declared = self.found.add_slots(property.vars.iter().map(|variable| variable.ty));
        self.found.layout.properties.push(declared.clone());
        let mut slots = Vec::from_iter(declared.clone());
        for &(var, probe) in &property.probes {
            self.found.usages[slots[var]].is_apart = true;
            if let Probe::Count(place) = probe {
                self.count_answers(model.places[place].rel);
            }
        }
        let mut normalizer = Normalizer::over_snapshot(model, property.vars.clone());
        for leaf in property.formula.leaves() {
            let body = normalizer.formula(leaf);
            slots.extend(self.found.add_slots(normalizer.vars[slots.len()..].iter().map(|variable| variable.ty)));
            let query = Query {
                vars: if body.reads_clock() { normalizer.vars.clone() } else { Vec::new() },
                head: Vec::new(),
                body,
            };
            let mut env = Env::of(&query.body, &slots, Some(&query));
            env.uses.extend(query.body.free().into_iter().map(|var| (var, 2)));
            self.formula(&query.body, &env);
            self.found.queried.extend(query.body.relations());
        }
        for &var in &followed {
            self.read(slots[var]);
            self.found.usages[slots[var]].is_followed = true;
        }
        property.formula.walk(&mut |part| match part {
            Temporal::Exists(var, body) if !is_guarded(model, property, body, *var, true) => {
                self.found.meet_whole_type(model, slots[*var])
            }
            _ => {}
        });
    }

    /// Two answers of a view place that differ only in what is left out would be one.
    fn count_answers(&mut self, rel: RelId) {
        if let Kind::Answers(query) = self.model.relations[rel].kind {
            self.found.layout.relations[rel].clone().for_each(|slot| self.pin(slot));
            let read = Vec::from_iter(
                self.found.reads.range((Reader::View(query), 0)..=(Reader::View(query), Slot::MAX)).map(|read| read.1),
            );
            self.found.reads.extend(read.into_iter().map(|slot| (self.reader, slot)));
        }
    }

    fn formula(&mut self, formula: &Formula, env: &Env<'_>) {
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

    fn transition(&mut self, id: TransitionId, transition: &Transition) {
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

    fn action(&mut self, id: ActionId, action: &Action) {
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

/// How many equations have the variable on one side.
fn equations(formula: &Formula, var: &Term) -> usize {
    let mut count = 0;
    formula.walk(&mut |part| count += usize::from(matches!(part, Formula::Cmp(Cmp::Eq, a, b) if a == var || b == var)));
    count
}
