//! The bindings that are passed over, each until something happens that may make it turn out otherwise.
//!
//! Say that `retry(i = 1)` is rolled back over a key, and has read and written only `job(id: 1, ...)`. It is filed under
//! the hash of that `1`. Each changed row of `job` is hashed by its `id` too, so one lookup finds whom it wakes, however
//! many are parked. A woken binding stays here until it has been tried.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{ConstraintId, IdVec, Model, RelId, TransitionId};
use crate::plan::footprint::{self, Footprint, Pattern};
use crate::store::{Binding, Change, Violation};
use crate::value::{Row, Val, hash_values, to_row};

/// Why a binding is passed over.
#[derive(Clone, Copy)]
pub(crate) enum Stall<'a> {
    /// Its action was committed, or it has none, and all stayed as it was.
    NoEffect,
    /// It was rolled back, and got its tokens back.
    Rollback(&'a Violation),
    Error,
    /// In a simulation, its caller is not yet done.
    Caller,
}

impl<'a> Stall<'a> {
    /// Of a firing that changed nothing.
    pub fn after(violation: Option<&'a Violation>) -> Self {
        violation.map_or(Self::NoEffect, Self::Rollback)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    /// A row changes whose values in some columns have this hash.
    Row(RelId, u32),
    /// Time passes.
    Tick,
    AnyChange,
}

/// Tickets rise in the order of parking.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

struct Parked {
    inputs: Row,
    /// Empty once it is woken.
    awaited: Vec<Event>,
}

/// One transition's parked bindings.
#[derive(Default)]
pub(super) struct Lot {
    tickets: foldhash::HashMap<Row, Ticket>,
    parked: BTreeMap<Ticket, Parked>,
    woken: BTreeSet<Ticket>,
}

impl Lot {
    #[inline]
    pub fn contains(&self, inputs: &[Val]) -> bool {
        !self.tickets.is_empty() && self.tickets.contains_key(inputs)
    }

    pub fn first(&self) -> Option<&Row> {
        self.parked.values().next().map(|parked| &parked.inputs)
    }

    #[inline]
    pub fn first_woken(&self) -> Option<&Row> {
        self.woken.first().map(|ticket| &self.parked[ticket].inputs)
    }
}

pub(super) struct Parking {
    pub lots: IdVec<TransitionId, Lot>,
    waiting: BTreeSet<(Event, TransitionId, Ticket)>,
    /// For each relation, the sets of columns by which its rows are awaited.
    hashed_columns: IdVec<RelId, Vec<Vec<usize>>>,
    last_ticket: Ticket,
    /// These are made when they are first needed.
    by_transition: foldhash::HashMap<TransitionId, [Footprint; 2]>,
    by_constraint: Option<IdVec<ConstraintId, Footprint>>,
}

impl Parking {
    pub fn new(model: &Model) -> Self {
        Self {
            lots: model.transitions.map(|_| Lot::default()),
            waiting: BTreeSet::new(),
            hashed_columns: model.relations.map(|_| Vec::new()),
            last_ticket: Ticket::default(),
            by_transition: Default::default(),
            by_constraint: None,
        }
    }

    /// What may end the stall, or the binding's being enabled.
    pub fn cures(&mut self, model: &Model, binding: &Binding, stall: Stall<'_>) -> Vec<Event> {
        let (transition, mut events) = (&model.transitions[binding.transition], Vec::new());
        let mut await_rows = |footprint: &Footprint, known: Option<&[Val]>| {
            events.extend(footprint.is_volatile.then_some(Event::Tick));
            events.extend(footprint.patterns.iter().map(|pattern| row_event(&mut self.hashed_columns, pattern, known)));
        };
        let make = || [Footprint::of_enablement(model, transition), Footprint::of_effect(model, transition)];
        let count = if matches!(stall, Stall::Caller) { 1 } else { 2 };
        for footprint in &self.by_transition.entry(binding.transition).or_insert_with(make)[..count] {
            await_rows(footprint, Some(&binding.values));
        }
        let make = || model.constraints.map(|constraint| Footprint::of_violation(model, constraint));
        let violations = self.by_constraint.get_or_insert_with(make);
        match (stall, &transition.action) {
            (Stall::Rollback(violation), _) => {
                for (id, constraint) in
                    model.constraints.entries().filter(|(_, constraint)| constraint.name == violation.constraint)
                {
                    let witness = constraint.violations.bound_to(violation.witness.0.iter().map(|(_, value)| value));
                    await_rows(&violations[id], footprint::writes_the_same_rows(model, transition).then_some(&witness));
                }
            }
            // Any constraint may turn it to the other flow, which may have no error.
            (Stall::Error, Some((action, _))) => {
                let at_stake =
                    violations.iter().filter(|violation| footprint::is_at_stake(violation, &model.actions[*action]));
                at_stake.for_each(|violation| await_rows(violation, None));
            }
            (Stall::NoEffect | Stall::Error | Stall::Caller, _) => {}
        }
        events.sort_unstable();
        events.dedup();
        events
    }

    pub fn park(&mut self, id: TransitionId, inputs: &[Val], awaited: Vec<Event>) {
        self.remove(id, inputs);
        self.last_ticket.0 += 1;
        let (lot, ticket, inputs): (_, _, Row) = (&mut self.lots[id], self.last_ticket, to_row(inputs));
        self.waiting.extend(awaited.iter().map(|&event| (event, id, ticket)));
        lot.tickets.insert(inputs.clone(), ticket);
        lot.parked.insert(ticket, Parked { inputs, awaited });
    }

    /// Says whether it was parked.
    #[inline]
    pub fn remove(&mut self, id: TransitionId, inputs: &[Val]) -> bool {
        !self.lots[id].tickets.is_empty() && self.remove_ticket(id, inputs)
    }

    fn remove_ticket(&mut self, id: TransitionId, inputs: &[Val]) -> bool {
        let Some(ticket) = self.lots[id].tickets.remove(inputs) else { return false };
        self.wake_one(id, ticket);
        self.lots[id].woken.remove(&ticket);
        self.lots[id].parked.remove(&ticket);
        true
    }

    #[inline]
    pub fn is_anyone_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn awaits(&self, event: Event) -> bool {
        self.first_waiting(event, event).is_some()
    }

    pub fn wake(&mut self, event: Event) {
        self.wake_between(event, event);
    }

    pub fn wake_binding(&mut self, id: TransitionId, inputs: &[Val]) {
        if let Some(&ticket) = self.lots[id].tickets.get(inputs) {
            self.wake_one(id, ticket);
        }
    }

    pub fn wake_by_row(&mut self, change: Change<'_>) {
        for position in 0..self.hashed_columns[change.rel].len() {
            let values = self.hashed_columns[change.rel][position].iter().map(|&column| &change.row[column]);
            self.wake(Event::Row(change.rel, hash_values(values)));
        }
    }

    pub fn wake_by_any_row_of(&mut self, rel: RelId) {
        self.wake_between(Event::Row(rel, 0), Event::Row(rel, u32::MAX));
    }

    pub fn wake_all(&mut self) {
        while let Some((_, id, ticket)) = self.waiting.pop_first() {
            self.wake_one(id, ticket);
        }
    }

    fn first_waiting(&self, first: Event, last: Event) -> Option<(TransitionId, Ticket)> {
        let next = self.waiting.range((first, TransitionId::default(), Ticket::default())..).next();
        next.filter(|(event, ..)| *event <= last).map(|&(_, id, ticket)| (id, ticket))
    }

    fn wake_between(&mut self, first: Event, last: Event) {
        while let Some((id, ticket)) = self.first_waiting(first, last) {
            self.wake_one(id, ticket);
        }
    }

    fn wake_one(&mut self, id: TransitionId, ticket: Ticket) {
        let lot = &mut self.lots[id];
        debug_assert!(lot.parked.contains_key(&ticket), "only a parked binding waits");
        for event in lot.parked.get_mut(&ticket).map(|parked| std::mem::take(&mut parked.awaited)).unwrap_or_default() {
            self.waiting.remove(&(event, id, ticket));
        }
        lot.woken.insert(ticket);
    }
}

/// Without values for the variables, only the pattern's constants are known.
fn row_event(
    hashed_columns: &mut IdVec<RelId, Vec<Vec<usize>>>,
    pattern: &Pattern,
    variables: Option<&[Val]>,
) -> Event {
    let known = pattern.known.iter().filter(|(_, term)| variables.is_some() || term.is_constant());
    let (columns, values): (Vec<usize>, Vec<Val>) =
        known.map(|(column, term)| (*column, term.value(variables.unwrap_or_default()))).unzip();
    if !hashed_columns[pattern.rel].contains(&columns) {
        hashed_columns[pattern.rel].push(columns);
    }
    Event::Row(pattern.rel, hash_values(values.iter()))
}
