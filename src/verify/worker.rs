//! One thread's view of the net: it loads a state into a store, and lets the engine find and fire its bindings.

use crate::model::task::Step;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::Options;
use super::domains::{self, Domains, MOST_CHOICES};
use super::state::{self, Delta, FactId, Facts, State};
use super::symmetry::{Canonizer, Name, Names};
use crate::engine::{Delays, Machine, Matcher};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Choices, Formula, Id, IdVec, Kind, Model, RelId, Temporal, Transition, TransitionId, Type, Var};
use crate::plan::conditions;
use crate::store::{Binding, Change, Changes, Store, Violation};
use crate::value::{Row, Val, rows_of, to_row};

/// A table that never changes is part of the states only if it is this small, so that its values can be renamed too.
const SMALL_TABLE: u64 = 64;
/// Firings without an action that are remembered, for each transition.
const MOST_REMEMBERED: usize = 200_000;

/// What all workers know.
pub(super) struct Shared {
    pub model: Arc<Model>,
    pub domains: Domains,
    pub facts: Facts,
    pub symmetric: bool,
    /// The first state, before it is canonized, and what its names were called.
    pub first: State,
    pub origin: Vec<(Name, Val)>,
    /// The transitions by priority, highest first.
    pub levels: Vec<Vec<TransitionId>>,
    /// False for a transition that may be waiting for a delayed token.
    pub preempts: IdVec<TransitionId, bool>,
    pub timed: bool,
    /// Whether it is enabled depends on `now()`, by its own arcs or by a higher priority's. It is not followed.
    is_clocked: IdVec<TransitionId, bool>,
    /// For each relation, how many copies of a fact the store needs at most.
    copies: IdVec<RelId, u32>,
}

impl Shared {
    /// Also returns the state that the store holds. `waiting` are the places that had delayed tokens.
    pub fn new(
        model: &Arc<Model>,
        store: &mut impl Store,
        waiting: &BTreeSet<RelId>,
        options: &Options,
    ) -> Result<(Self, State)> {
        if let Some(table) = model
            .actions
            .iter()
            .flat_map(|action| &action.writes)
            .map(|&rel| &model.relations[rel])
            .find(|table| table.is_virtual)
        {
            return Err(Error::bad_net(format!(
                "verify cannot follow the virtual table `{}`, which an action may write to",
                table.name
            )));
        }
        let (mut domains, mut facts, mut delta) = (domains::survey(model), Facts::default(), Delta::new());
        for (rel, relation) in
            model.relations.entries().filter(|(_, own)| matches!(own.kind, Kind::Table | Kind::Place))
        {
            let movable = options.symmetry && relation.columns.iter().any(|column| !domains.types[column.ty.id].rigid);
            let in_state =
                relation.kind == Kind::Place || model.is_written(rel) || (movable && store.count(rel)? <= SMALL_TABLE);
            store.rows(rel, &mut |row, _, _| {
                delta.extend(in_state.then(|| (facts.id(rel, row), 1)));
                for (value, column) in row.iter().zip(&relation.columns) {
                    let domain = &mut domains.types[column.ty.id];
                    // Renaming would cure a cell of the wrong type.
                    if !in_state || !value.fits(column.ty.base) {
                        if in_state { &mut domain.constants } else { &mut domain.fixed }.insert(value.clone());
                    }
                }
            })?;
        }
        let mut loaded = State::new();
        state::tidy(&mut delta);
        state::apply(&[], &delta, &mut loaded);
        let (mut first, mut origin) = (loaded.clone(), Vec::new());
        if options.symmetry {
            origin = give_names(model, &domains, &mut facts, &mut first);
        }
        let timed = model.timed_places();
        let delayed: IdVec<RelId, bool> =
            model.relations.ids().map(|rel| waiting.contains(&rel) || timed.contains(&rel)).collect();
        let mut copies: IdVec<RelId, u32> =
            model.relations.iter().map(|own| if own.kind == Kind::Place { 1 } else { u32::MAX }).collect();
        for transition in &model.transitions {
            for arc in &transition.inputs {
                copies[arc.rel] = copies[arc.rel]
                    .max(arc.count + arc.rivals.iter().map(|&rival| transition.inputs[rival].count).sum::<u32>());
            }
        }
        let mut counts = |formula: &Formula| {
            formula.walk(&mut |part| {
                if let Formula::Aggregate(aggregate) = part {
                    aggregate.atoms().for_each(|atom| copies[atom.rel] = u32::MAX);
                }
            });
        };
        for property in &model.properties {
            property.formula.walk(&mut |part| {
                if let Temporal::State(formula) = part {
                    counts(formula)
                }
            });
        }
        for transition in &model.transitions {
            transition.resets.iter().for_each(|reset| copies[reset.rel] = u32::MAX);
            transition.inhibitors.iter().for_each(|arc| copies[arc.atom.rel] = copies[arc.atom.rel].max(arc.count));
        }
        let reads_clock = |transition: &&Transition| {
            let places = transition.inputs.iter().map(|arc| arc.place);
            places.chain(transition.inhibitors.iter().map(|arc| arc.place)).any(|place| model.reads_clock(place))
        };
        let highest_clocked = model.transitions.iter().filter(reads_clock).map(|transition| transition.priority).max();
        // A heartbeat changes nothing but a time.
        let mut levels = model.priority_levels();
        levels.iter_mut().for_each(|level| level.retain(|&id| model.transitions[id].step() != Some(Step::Extend)));
        let shared = Self {
            is_clocked: model
                .transitions
                .map(|transition| reads_clock(&transition) || Some(transition.priority) < highest_clocked),
            symmetric: options.symmetry
                && (!origin.is_empty() || domains.types.iter().any(|domain| domain.open && !domain.rigid)),
            levels,
            preempts: model
                .transitions
                .iter()
                .map(|own| own.preempts() && own.inputs.iter().all(|arc| !delayed[arc.rel]))
                .collect(),
            timed: delayed.contains(&true),
            model: model.clone(),
            domains,
            facts,
            first,
            origin,
            copies,
        };
        Ok((shared, loaded))
    }
}

/// Replaces each value that may move by a name.
fn give_names(model: &Model, domains: &Domains, facts: &mut Facts, state: &mut State) -> Vec<(Name, Val)> {
    let (mut names, mut given) =
        (Names::new(model, &domains.types), model.types.map(|_| foldhash::HashMap::<Val, u32>::default()));
    for entry in state.iter_mut() {
        let (rel, row) = facts.get(entry.0);
        let renamed = row.iter().zip(&model.relations[rel].columns).map(|(value, column)| {
            if !domains.types[column.ty.id].moves(value) {
                return value.clone();
            }
            let next = given[column.ty.id].len() as u32;
            names.value((column.ty.id.index() as u32, *given[column.ty.id].entry(value.clone()).or_insert(next)))
        });
        let row: Row = renamed.collect();
        entry.0 = facts.id(rel, &row);
    }
    state.sort_unstable();
    given
        .into_iter()
        .zip(0..)
        .flat_map(|(values, ty)| values.into_iter().map(move |(value, k)| ((ty, k), value)))
        .collect()
}

/// A firing from the loaded state.
pub(super) struct Move {
    pub transition: TransitionId,
    pub binding: Row,
    /// An error is no firing, and has no edge.
    pub result: Result<Option<Violation>, String>,
    pub delta: Delta,
}

pub(super) struct Worker<'a, S> {
    pub shared: &'a Shared,
    pub machine: Machine<S>,
    pub facts: Facts,
    pub names: Names<'a>,
    pub canonizer: Canonizer,
    loaded: State,
    patch: Changes,
    matchers: IdVec<TransitionId, Matcher>,
    rows: Vec<Val>,
    remembered: IdVec<TransitionId, foldhash::HashMap<Row, Arc<Move>>>,
    /// The moves of the last expanded state, in an order that depends on that state alone.
    pub moves: Vec<Arc<Move>>,
    /// A transition that was enabled in it, and of whose firings only some were followed.
    pub gap: Option<TransitionId>,
}

impl<'a, S: Store> Worker<'a, S> {
    pub fn new(shared: &'a Shared, mut machine: Machine<S>, loaded: &State) -> Result<Self> {
        let (model, facts) = (&*shared.model, shared.facts.share());
        let mut surplus = Changes::default();
        for &(fact, count) in loaded {
            let (rel, row) = facts.get(fact);
            (shared.copies[rel]..count).for_each(|_| surplus.push(Change::removed(rel, row)));
        }
        machine.store.patch(&surplus)?;
        Ok(Self {
            shared,
            machine,
            facts,
            names: Names::new(model, &shared.domains.types),
            canonizer: Canonizer::default(),
            loaded: loaded.clone(),
            patch: surplus,
            matchers: model.transitions.iter().map(|own| Matcher::new(own, conditions::whole(model, own))).collect(),
            rows: Vec::new(),
            remembered: model.transitions.iter().map(|_| Default::default()).collect(),
            moves: Vec::new(),
            gap: None,
        })
    }

    /// Makes the store hold the state. Neighbours in a search differ in a few facts.
    pub fn load(&mut self, state: &[(FactId, u32)]) -> Result<()> {
        self.patch.clear();
        state::compare(&self.loaded, state, |fact, was, is| {
            let (rel, row) = self.facts.get(fact);
            let (was, is) = (was.min(self.shared.copies[rel]), is.min(self.shared.copies[rel]));
            (0..was.abs_diff(is)).for_each(|_| self.patch.push(Change { rel, added: is > was, row, token: None }));
        });
        self.loaded.clear();
        self.loaded.extend_from_slice(state);
        self.machine.forget();
        self.machine.store.patch(&self.patch)
    }

    /// The state after a move, renamed if symmetry is on. The canonizer has the renaming.
    #[inline]
    pub fn successor(&mut self, state: &State, delta: &Delta, next: &mut State) {
        state::apply(state, delta, next);
        if self.shared.symmetric {
            self.canonizer.canonize(next, &mut self.facts, &mut self.names);
        }
    }

    /// Finds the state's `moves`.
    pub fn expand(&mut self, state: &State) -> Result<()> {
        self.load(state)?;
        self.moves.clear();
        self.gap = None;
        let (shared, mut rows) = (self.shared, std::mem::take(&mut self.rows));
        for level in &shared.levels {
            let mut preempted = false;
            for &id in level.iter().filter(|&&id| !shared.is_clocked[id]) {
                let transition = &shared.model.transitions[id];
                let count = self.matchers[id].all(&shared.model, transition, &mut *self.machine.store, &mut rows)?;
                if count == 0 {
                    continue;
                }
                preempted |= shared.preempts[id];
                self.gap = self.gap.or(shared.domains.gaps[id].as_ref().map(|_| id));
                let width = transition.input_count();
                for row in rows_of(&rows, width, count) {
                    if width == transition.vars.len() {
                        self.add_move(id, row)?;
                    } else {
                        self.choose(id, &mut row.to_vec(), state)?;
                    }
                }
            }
            if preempted {
                break;
            }
        }
        self.rows = rows;
        Ok(())
    }

    /// Whether the loaded state enables the binding, priorities included.
    pub fn enables(&mut self, id: TransitionId, binding: &[Val]) -> Result<bool> {
        let (shared, store) = (self.shared, &mut *self.machine.store);
        let (model, transition) = (&*shared.model, &shared.model.transitions[id]);
        for &other in shared
            .levels
            .iter()
            .take_while(|level| !level.contains(&id))
            .flatten()
            .filter(|&&other| shared.preempts[other])
        {
            if self.matchers[other].all(model, &model.transitions[other], store, &mut self.rows)? > 0 {
                return Ok(false);
            }
        }
        Ok(self.matchers[id].admits(model, transition, store, &binding[..transition.input_count()])?)
    }

    /// Extends the binding by each value of its next fresh or external variable.
    fn choose(&mut self, id: TransitionId, binding: &mut Vec<Val>, state: &State) -> Result<()> {
        let transition = &self.shared.model.transitions[id];
        if binding.len() == transition.vars.len() {
            return if transition.external_guard.holds(binding) { self.add_move(id, binding) } else { Ok(()) };
        }
        for value in self.candidates(transition, binding, state) {
            binding.push(value);
            self.choose(id, binding, state)?;
            binding.pop();
        }
        Ok(())
    }

    /// The values of a type in the state's tables and tokens.
    pub fn values_in(&self, state: &State, ty: Type) -> BTreeSet<Val> {
        let mut values = BTreeSet::new();
        for (rel, row) in state.iter().map(|entry| self.facts.get(entry.0)) {
            values.extend(
                row.iter()
                    .zip(&self.shared.model.relations[rel].columns)
                    .filter(|(_, column)| column.ty == ty)
                    .map(|(value, _)| value.clone()),
            );
        }
        values
    }

    /// A name that is not taken.
    pub fn new_value(&mut self, ty: Type, taken: impl Fn(&Val) -> bool) -> Val {
        (0..).map(|k| self.names.value((ty.id.index() as u32, k))).find(|value| !taken(value)).unwrap_or_default()
    }

    /// For a type used only with equality, every other value behaves like one of these.
    fn candidates(&mut self, transition: &Transition, binding: &[Val], state: &State) -> Vec<Val> {
        let (var, ty) = (Var::new(binding.len()), transition.vars[binding.len()].ty);
        let external = transition.externals.iter().find(|external| external.var == var);
        if let Some((external, size)) =
            external.and_then(|own| Some((own, own.size().filter(|&size| size <= MOST_CHOICES)?)))
        {
            return (0..size).map(|n| external.nth(n)).collect();
        }
        let domain = &self.shared.domains.types[ty.id];
        let mut values = self.values_in(state, ty);
        values.extend(
            binding.iter().zip(&transition.vars).filter(|(_, own)| own.ty == ty).map(|(value, _)| value.clone()),
        );
        let new = self.new_value(ty, |value| values.contains(value));
        let Some(external) = external else {
            // A constant that is nowhere in the snapshot is as fresh as any other value.
            let absent = domain
                .constants
                .iter()
                .filter(|value| !domain.rigid && !values.contains(value) && !domain.fixed.contains(value));
            return [new].into_iter().chain(absent.cloned()).collect();
        };
        if domain.rigid {
            // No finite set stands for all. Take those where a comparison is likely to turn.
            let ends = match external.choices {
                Choices::Steps(base, low, high) => {
                    [low, high].into_iter().filter_map(|end| Val::from_steps(end, base)).collect()
                }
                Choices::Reals(low, high) => vec![Val::real(low), Val::real(high)],
                _ => Vec::from_iter(Val::Int(0).into_base(ty.base)),
            };
            let near = |value: &Val| match *value {
                Val::Real(x) => vec![Val::real(x - 0.5), Val::real(x + 0.5)],
                _ => {
                    let around =
                        value.steps().into_iter().flat_map(|steps| [steps.saturating_sub(1), steps.saturating_add(1)]);
                    around.filter_map(|steps| Val::from_steps(steps, ty.base)).collect()
                }
            };
            values.extend(domain.constants.iter().chain(&ends).flat_map(near).chain(ends.iter().cloned()));
        }
        values.extend(domain.constants.iter().chain(&domain.fixed).cloned().chain([Val::Null]));
        values.remove(&new);
        // The new value comes first, so that a shortest trace has no coincidence that it can do without.
        [new].into_iter().chain(values).filter(|value| value.fits(ty.base) && external.allows(value)).collect()
    }

    #[inline]
    fn add_move(&mut self, id: TransitionId, binding: &[Val]) -> Result<()> {
        let found = self.fire(id, binding)?;
        self.moves.push(found);
        Ok(())
    }

    /// What an enabled binding does to the loaded state. Without an action or a reset arc, that depends on the binding alone.
    #[inline]
    pub fn fire(&mut self, id: TransitionId, binding: &[Val]) -> Result<Arc<Move>> {
        let transition = &self.shared.model.transitions[id];
        if transition.action.is_some() || !transition.resets.is_empty() {
            return self.attempt(id, binding);
        }
        if let Some(known) = self.remembered[id].get(binding) {
            return Ok(known.clone());
        }
        if self.remembered[id].len() >= MOST_REMEMBERED {
            self.remembered[id].clear();
        }
        let found = self.attempt(id, binding)?;
        self.remembered[id].insert(found.binding.clone(), found.clone());
        Ok(found)
    }

    fn attempt(&mut self, id: TransitionId, binding: &[Val]) -> Result<Arc<Move>> {
        let (model, machine) = (&*self.shared.model, &mut self.machine);
        let mut delta = Delta::new();
        let result = match machine.attempt(&Binding::new(model, id, binding), Delays::Drawn) {
            Err(error) if error.kind() == ErrorKind::Binding => Err(error.to_string()),
            Err(error) => return Err(error),
            Ok(attempt) => {
                attempt.each_change(model, |change, copies| {
                    delta.push((
                        self.facts.id(change.rel, change.row),
                        if change.added { 1 } else { -1 } * i64::from(copies),
                    ));
                });
                state::tidy(&mut delta);
                let mut firing = machine.withdraw(attempt)?;
                let violation = firing.violation.take();
                machine.recycle(firing);
                Ok(violation)
            }
        };
        Ok(Arc::new(Move { transition: id, binding: to_row(binding), result, delta }))
    }
}
