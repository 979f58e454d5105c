//! What all threads of one search know.

use std::collections::BTreeSet;

use super::state::{self, Delta, Facts, State};
use super::symmetry::{Name, Names};
use super::twins::Twins;
use crate::error::Result;
use crate::model::task::Step;
use crate::model::{Formula, Id, IdVec, Kind, Model, RelId, SearchScope, Transition, TransitionId};
use crate::store::{Change, Changes};
use crate::time::{Micros, VIRTUAL_START};
use crate::value::{Row, Val};
use crate::verify::data::{Data, NOW, Treatment};
use crate::verify::origin::Origin;

/// A table that never changes is part of the states only if it is this small, so that its values can be renamed too.
const SMALL_TABLE: u64 = 64;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Symmetry {
    On,
    Off,
}

/// How a transition's being enabled depends on time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Timing {
    /// It may be waiting for a delayed token.
    pub may_wait: bool,
    /// It reads a view place that compares with `now()`, or one of higher priority does.
    pub is_clocked: bool,
}

pub(crate) struct Setting {
    pub data: Data,
    pub scope: SearchScope,
    pub facts: Facts,
    pub symmetric: bool,
    /// The first snapshot as the store has it.
    pub stored: State,
    /// What makes the tables that are no part of a state agree with it.
    pub preparation: Changes,
    /// The first state, before it is canonized, and what its names were called.
    pub first: State,
    pub origin: Vec<(Name, Val)>,
    /// The transitions by priority, highest first.
    pub order: Vec<TransitionId>,
    pub timings: IdVec<TransitionId, Timing>,
    /// The places that get delayed tokens.
    pub delayed: BTreeSet<RelId>,
    /// For each relation, how many copies of a fact the store needs at most.
    pub copies: IdVec<RelId, u32>,
    /// Whether every move is sure.
    pub is_exact: bool,
    pub has_deadlines: bool,
    pub now: Micros,
}

impl Setting {
    pub fn new(origin: &mut Origin, mut data: Data, scope: &SearchScope, symmetry: Symmetry) -> Result<Self> {
        let (model, now) = (data.model.clone(), if data.is_refined { NOW } else { VIRTUAL_START });
        let mut store = origin.untimed_machine(&model, now)?.store;
        let (mut facts, mut preparation, mut stored, mut kept) =
            (Facts::default(), Changes::default(), Delta::new(), Delta::new());
        let mut twins = if data.is_refined && symmetry == Symmetry::On { Twins::of(&data) } else { Twins::none() };
        for (rel, relation) in
            model.relations.entries().filter(|(_, relation)| matches!(relation.kind, Kind::Table | Kind::Place))
        {
            let sorts = data.sorts.of_columns(rel).to_vec();
            let is_staged = sorts.iter().any(|&sort| matches!(data.sorts[sort].treatment, Treatment::Deadline(_)));
            let is_movable =
                symmetry == Symmetry::On && sorts.iter().any(|&sort| data.sorts[sort].treatment == Treatment::Names);
            let is_in_state = relation.kind == Kind::Place
                || model.is_written(rel)
                || is_staged
                || (is_movable && store.count(rel)? <= SMALL_TABLE);
            store.rows(rel, &mut |row, _, _| {
                let blurred = data.kept(rel, row, true);
                if is_in_state {
                    stored.push((facts.id(rel, row), 1));
                    kept.push((facts.id(rel, &blurred), 1));
                } else if *blurred != *row {
                    [Change::removed(rel, row), Change::added(rel, &blurred)]
                        .into_iter()
                        .for_each(|change| preparation.push(change));
                }
                if !is_in_state {
                    twins.note(&data, rel, &blurred);
                }
                for (value, &sort) in blurred.iter().zip(&sorts) {
                    let sort = &mut data.sorts.all[sort];
                    // Renaming would cure a cell of the wrong type.
                    if !is_in_state || !value.fits(sort.ty.base) {
                        if is_in_state { &mut sort.constants } else { &mut sort.fixed }.insert(value.clone());
                    }
                }
            })?;
        }
        twins.store_in(&mut data);
        let [stored, mut first] = [stored, kept].map(state::of_delta);
        let names = if symmetry == Symmetry::On { give_names(&data, &mut facts, &mut first) } else { Vec::new() };
        let delayed = &model.timed_places() | &origin.waiting;
        let timings = timings(&model, &delayed);
        // A heartbeat changes nothing but a time.
        let order = Vec::from_iter(
            model
                .priority_levels()
                .concat()
                .into_iter()
                .filter(|&id| model.transitions[id].step() != Some(Step::Extend)),
        );
        let lowest = model.transitions.iter().map(|transition| transition.priority).min();
        let may_hold_back = |(id, transition): (TransitionId, &Transition)| {
            timings[id].may_wait && transition.preempts() && Some(transition.priority) > lowest
        };
        let has_deadlines = data.sorts.all.iter().any(|sort| matches!(sort.treatment, Treatment::Deadline(_)));
        let is_doubted = data.is_refined || data.doubts.iter().any(|doubt| !doubt.is_none());
        let has_new_names = data.sorts.all.iter().any(|sort| sort.is_open && sort.treatment == Treatment::Names);
        Ok(Self {
            symmetric: symmetry == Symmetry::On && (!names.is_empty() || has_new_names),
            is_exact: !is_doubted && !model.transitions.entries().any(may_hold_back),
            copies: copies(&model),
            scope: scope.clone(),
            origin: names,
            data,
            facts,
            stored,
            preparation,
            first,
            order,
            timings,
            delayed,
            has_deadlines,
            now,
        })
    }

    pub fn model(&self) -> &Model {
        &self.data.model
    }

    /// The firings that a scope limits are counted as facts of this relation, which no store has.
    pub fn counters(&self) -> RelId {
        self.model().relations.next_id()
    }
}

fn timings(model: &Model, delayed: &BTreeSet<RelId>) -> IdVec<TransitionId, Timing> {
    let is_clocked = model.places.ids().map(|place| model.reads_clock(place)).collect::<IdVec<_, _>>();
    let reads_clock = |transition: &&Transition| {
        let places = transition.inputs.iter().map(|arc| arc.place);
        places
            .chain(transition.inhibitors.iter().map(|arc| arc.place))
            .any(|place: crate::model::PlaceId| is_clocked[place])
    };
    let highest = model
        .transitions
        .iter()
        .filter(|transition| transition.preempts())
        .filter(reads_clock)
        .map(|transition| transition.priority)
        .max();
    model.transitions.map(|transition| Timing {
        may_wait: transition.inputs.iter().any(|arc| delayed.contains(&arc.rel)),
        is_clocked: reads_clock(&transition) || Some(transition.priority) < highest,
    })
}

fn copies(model: &Model) -> IdVec<RelId, u32> {
    let mut copies = model.relations.map(|relation| if relation.kind == Kind::Place { 1 } else { u32::MAX });
    copies.push(0);
    for transition in &model.transitions {
        for arc in &transition.inputs {
            let need =
                arc.rivals.iter().map(|&rival| transition.inputs[rival].count).fold(arc.count, u32::saturating_add);
            copies[arc.rel] = copies[arc.rel].max(need);
        }
        transition.resets.iter().for_each(|reset| copies[reset.rel] = u32::MAX);
        transition.inhibitors.iter().for_each(|arc| copies[arc.atom.rel] = copies[arc.atom.rel].max(arc.count));
    }
    for leaf in model.properties.iter().flat_map(|property| property.formula.leaves()) {
        leaf.walk(&mut |part| {
            if let Formula::Aggregate(aggregate) = part {
                aggregate.atoms().for_each(|atom| copies[atom.rel] = u32::MAX);
            }
        });
    }
    copies
}

/// Replaces each value that may move by a name.
fn give_names(data: &Data, facts: &mut Facts, state: &mut State) -> Vec<(Name, Val)> {
    let (mut names, mut given) = (Names::new(data), data.sorts.all.map(|_| foldhash::HashMap::<Val, u32>::default()));
    for entry in state.iter_mut() {
        let (rel, row) = facts.get(entry.0);
        let renamed = row.iter().zip(data.sorts.of_columns(rel)).map(|(value, &sort)| {
            if !data.sorts[sort].moves(value) {
                return value.clone();
            }
            let next = given[sort].len() as u32;
            names.value((sort.index() as u32, *given[sort].entry(value.clone()).or_insert(next)))
        });
        let row: Row = renamed.collect();
        entry.0 = facts.id(rel, &row);
    }
    state.sort_unstable();
    given
        .into_iter()
        .zip(0..)
        .flat_map(|(values, sort)| values.into_iter().map(move |(value, k)| ((sort, k), value)))
        .collect()
}
