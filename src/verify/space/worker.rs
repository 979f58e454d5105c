//! One thread's view of the net: it loads a state into a store, and lets the engine find and fire its bindings.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::enabling::Enabling;
use super::inputs;
use super::moves::{Certainty, Exit, Exits, Gap, Move};
use super::setting::Setting;
use super::state::{self, Delta, FactId, Facts, State};
use super::symmetry::{Canonizer, Names};
use crate::engine::{Attempt, Delays};
use crate::error::{ErrorKind, Result};
use crate::model::{Id, IdVec, RelId, SortId, TransitionId};
use crate::store::{Binding, Change, Changes, Store, Violation};
use crate::value::{Row, Val, rows_of, to_row};
use crate::verify::budget::Budget;
use crate::verify::data::Treatment;
use crate::verify::origin::{AnyMachine, Origin};

/// Firings without an action that are remembered, for each transition.
const MOST_REMEMBERED: usize = 200_000;
/// Of one state.
const MOST_MOVES: usize = 2_000_000;
/// The ways in which one state's deadlines may have come.
const MOST_LAPSES: usize = 1024;

pub(crate) struct Worker<'a> {
    pub setting: &'a Setting,
    pub machine: AnyMachine,
    pub facts: Facts,
    pub names: Names<'a>,
    pub canonizer: Canonizer,
    pub budget: Budget,
    /// Those of the last expanded state.
    pub exits: Exits,
    loaded: State,
    patch: Changes,
    enabling: Enabling,
    remembered: IdVec<TransitionId, foldhash::HashMap<Row, Arc<Move>>>,
}

impl<'a> Worker<'a> {
    pub fn new(setting: &'a Setting, origin: &mut Origin, budget: &Budget) -> Result<Self> {
        let (model, facts) = (&setting.data.model, setting.facts.share());
        let (mut machine, mut enabling) =
            (origin.untimed_machine(model, setting.now)?, Enabling::new(model, &setting.order));
        let mut surplus = setting.preparation.clone();
        for &(fact, count) in &setting.stored {
            let (rel, row) = facts.get(fact);
            (setting.copies[rel]..count).for_each(|_| surplus.push(Change::removed(rel, row)));
            enabling.note(rel, 0, count);
        }
        machine.store.patch(&surplus)?;
        Ok(Self {
            setting,
            machine,
            facts,
            enabling,
            names: Names::new(&setting.data),
            canonizer: Canonizer::default(),
            budget: budget.clone(),
            exits: Exits::default(),
            loaded: setting.stored.clone(),
            patch: surplus,
            remembered: model.transitions.map(|_| Default::default()),
        })
    }

    /// Makes the store hold the state. Neighbours in a search differ in a few facts.
    pub fn load(&mut self, state: &[(FactId, u32)]) -> Result<()> {
        self.patch.clear();
        state::compare(&self.loaded, state, |fact, was, is| {
            let (rel, row) = self.facts.get(fact);
            self.enabling.note(rel, was, is);
            let (was, is) = (was.min(self.setting.copies[rel]), is.min(self.setting.copies[rel]));
            (0..was.abs_diff(is)).for_each(|_| self.patch.push(Change { rel, added: is > was, row, token: None }));
        });
        self.loaded.clear();
        self.loaded.extend_from_slice(state);
        self.machine.forget();
        self.machine.store.patch(&self.patch)
    }

    /// The rows or tokens that the loaded state has of each relation.
    pub fn sizes(&self) -> &IdVec<RelId, u64> {
        &self.enabling.sizes
    }

    pub fn with_store<T>(&mut self, work: impl FnOnce(&mut dyn Store, &IdVec<RelId, u64>) -> T) -> T {
        work(&mut *self.machine.store, &self.enabling.sizes)
    }

    pub fn values_in(&self, state: &State, sort: SortId) -> BTreeSet<Val> {
        inputs::values_in(&self.setting.data, &self.facts, state, sort)
    }

    /// The state after a move, renamed if symmetry is on. The canonizer has the renaming.
    #[inline]
    pub fn successor(&mut self, state: &State, delta: &Delta, next: &mut State) {
        state::apply(state, delta, next);
        if !self.setting.data.logs.is_empty() {
            self.drop_dead_rows(next);
        }
        if self.setting.symmetric {
            self.canonizer.canonize(next, &mut self.facts, &mut self.names);
        }
    }

    /// A row of a log is dead if each of its keys has a value that only a log still holds, and that no input can bring.
    fn drop_dead_rows(&self, state: &mut State) {
        let data = &self.setting.data;
        let alive = state.iter().map(|entry| self.facts.get(entry.0)).filter(|(rel, _)| !data.logs.contains(rel));
        let held = Vec::from_iter(alive.flat_map(|(rel, row)| data.sorts.of_columns(rel).iter().zip(row)));
        state.retain(|entry| {
            let (rel, row) = self.facts.get(entry.0);
            let is_past = |&column: &usize| {
                let sort = &data.sorts.of_columns(rel)[column];
                data.sorts[*sort].moves(&row[column])
                    && !data.sorts[*sort].is_free
                    && !held.contains(&(sort, &row[column]))
            };
            !data.logs.contains(&rel) || !data.model.relations[rel].keys().all(|key| key.iter().any(is_past))
        });
    }

    /// Each way in which the state's deadlines may have come, from none on to all. `None` if they are too many.
    pub fn lapses(&mut self, state: &State) -> Option<Vec<Delta>> {
        let (sorts, mut lapses) = (&self.setting.data.sorts, vec![Delta::new()]);
        for &(fact, count) in state.iter().filter(|_| self.setting.has_deadlines) {
            let (rel, row) = self.facts.get(fact);
            let mut versions = vec![to_row(row)];
            for (column, &sort) in sorts.of_columns(rel).iter().enumerate() {
                let Treatment::Deadline(stages) = &sorts[sort].treatment else { continue };
                let later = stages.iter().skip_while(|stage| **stage != row[column]).skip(1);
                let staged = later.flat_map(|stage| {
                    versions.iter().cloned().map(move |mut version| {
                        version[column] = stage.clone();
                        version
                    })
                });
                versions.extend(Vec::from_iter(staged));
            }
            let later = Vec::from_iter(versions[1..].iter().map(|version| self.facts.id(rel, version)));
            for _ in (0..count).take_while(|_| !later.is_empty()) {
                if lapses.len() * versions.len() > MOST_LAPSES {
                    return None;
                }
                let more = later
                    .iter()
                    .flat_map(|&new| lapses.iter().map(move |lapse| [lapse, &[(fact, -1), (new, 1)][..]].concat()));
                lapses.extend(Vec::from_iter(more));
            }
        }
        lapses.iter_mut().for_each(state::tidy);
        Some(lapses)
    }

    /// Finds the state's `exits`, and leaves it loaded.
    pub fn expand(&mut self, state: &State) -> Result<()> {
        self.exits.taken.clear();
        self.exits.cut.clear();
        self.exits.gap = None;
        self.load(state)?;
        if state.iter().any(|entry| entry.1 > state::MOST_COPIES) {
            self.exits.gap = Some(Gap::TooManyTokens);
            return Ok(());
        }
        self.add_moves(state, false)?;
        if self.setting.has_deadlines {
            self.add_later_moves(state)?;
        }
        if !self.setting.scope.is_empty() {
            self.keep_to_scope(state);
        }
        Ok(())
    }

    /// A state says which deadlines are known to have come. Others may have too, and in the end all will.
    fn add_later_moves(&mut self, state: &State) -> Result<()> {
        let is_clocked = |exit: &Exit| self.setting.timings[exit.found.transition].is_clocked;
        let Some(lapses) = self.lapses(state) else {
            self.exits
                .taken
                .iter_mut()
                .filter(|exit| is_clocked(exit))
                .for_each(|exit| exit.certainty = Certainty::Perhaps);
            self.exits.gap = Some(Gap::Deadlines);
            return Ok(());
        };
        // Each exit comes with the first lapse that has it.
        let (mut all, mut later) =
            (Vec::from_iter(self.exits.taken.drain(..).map(|exit| (exit, &lapses[0]))), State::new());
        all.iter_mut()
            .filter(|(exit, _)| lapses.len() > 1 && is_clocked(exit))
            .for_each(|(exit, _)| exit.certainty = Certainty::Perhaps);
        for (position, lapse) in lapses.iter().enumerate().skip(1) {
            state::apply(state, lapse, &mut later);
            self.load(&later)?;
            self.add_moves(&later, true)?;
            for Exit { found, certainty } in std::mem::take(&mut self.exits.taken) {
                let certainty = if position + 1 == lapses.len() { certainty } else { Certainty::Perhaps };
                let is_within = |earlier: &Delta| earlier.iter().all(|step| lapse.contains(step));
                let is_same = |other: &Move| {
                    (other.transition, &other.binding, &other.result)
                        == (found.transition, &found.binding, &found.result)
                };
                let mut is_known = false;
                for (exit, _) in all.iter_mut().filter(|(exit, earlier)| is_same(&exit.found) && is_within(earlier)) {
                    (exit.certainty, is_known) = (exit.certainty.max(certainty), true);
                }
                if !is_known {
                    let mut delta = [&lapse[..], &found.delta].concat();
                    state::tidy(&mut delta);
                    let found = Arc::new(Move {
                        delta,
                        binding: found.binding.clone(),
                        result: found.result.clone(),
                        ..*found
                    });
                    all.push((Exit { found, certainty }, lapse));
                }
            }
        }
        self.exits.taken.extend(all.into_iter().map(|(exit, _)| exit));
        self.load(state)
    }

    fn add_moves(&mut self, state: &State, only_clocked: bool) -> Result<()> {
        let (setting, model) = (self.setting, self.setting.model());
        // The priority of a transition that is surely enabled, and of one that may be.
        let (mut preempting, mut shadowing, mut next) = (None, None, 0);
        while let Some(position) = self.enabling.next_awake(next) {
            next = position + 1;
            let id = setting.order[position];
            let (transition, timing, doubt) = (&model.transitions[id], setting.timings[id], &setting.data.doubts[id]);
            if Some(transition.priority) < preempting {
                break;
            } else if timing.is_clocked && !setting.data.is_refined {
                continue;
            }
            let count = self.enabling.test(position, model, &mut *self.machine.store)?;
            if count == 0 {
                continue;
            }
            let is_unsure = doubt.may_be_disabled || doubt.may_fail || Some(transition.priority) < shadowing;
            if transition.preempts() {
                let highest = if timing.may_wait || doubt.may_be_disabled { &mut shadowing } else { &mut preempting };
                highest.get_or_insert(transition.priority);
            }
            if only_clocked && !timing.is_clocked {
                continue;
            }
            self.exits.gap = self.exits.gap.or(doubt.gap.as_ref().map(|_| Gap::Of(id)));
            let (rows, width) = (std::mem::take(self.enabling.rows(position)), transition.input_count());
            let certainty = if is_unsure { Certainty::Perhaps } else { Certainty::Sure };
            for row in rows_of(&rows, width, count) {
                if width == transition.vars.len() {
                    self.add_move(id, row, certainty)?;
                } else {
                    self.choose(id, &mut row.to_vec(), state, certainty)?;
                }
            }
            *self.enabling.rows(position) = rows;
        }
        Ok(())
    }

    fn keep_to_scope(&mut self, state: &State) {
        let scope = &self.setting.scope;
        for mut exit in std::mem::take(&mut self.exits.taken) {
            let found = &*exit.found;
            let outgrows = |(&rel, &limit): (&RelId, &u32)| {
                let gain: i64 =
                    found.delta.iter().filter(|step| self.facts.get(step.0).0 == rel).map(|step| step.1).sum();
                gain > 0 && self.enabling.sizes[rel] + gain as u64 > u64::from(limit)
            };
            let mut is_cut = scope.sizes.iter().any(outgrows);
            if let Some(&limit) = scope.firings.get(&found.transition).filter(|_| found.result.is_ok()) {
                let counter = self.facts.id(self.setting.counters(), &[Val::Int(found.transition.index() as i64)]);
                is_cut |= state::count(state, counter) >= limit;
                let mut delta = [&found.delta[..], &[(counter, 1)]].concat();
                state::tidy(&mut delta);
                exit.found =
                    Arc::new(Move { delta, binding: found.binding.clone(), result: found.result.clone(), ..*found });
            }
            if is_cut { &mut self.exits.cut } else { &mut self.exits.taken }.push(exit);
        }
    }

    /// Whether the loaded state enables the binding, priorities included.
    pub fn enables(&mut self, id: TransitionId, binding: &[Val]) -> Result<bool> {
        let (setting, model) = (self.setting, self.setting.model());
        for &other in setting
            .order
            .iter()
            .take_while(|&&other| model.transitions[other].priority > model.transitions[id].priority)
        {
            if model.transitions[other].preempts()
                && !setting.timings[other].may_wait
                && !self.machine.bindings(other, &[], 1)?.is_empty()
            {
                return Ok(false);
            }
        }
        Ok(self.machine.admits(id, &binding[..model.transitions[id].input_count()])?)
    }

    /// Extends the binding by each value of its next fresh or external variable.
    fn choose(&mut self, id: TransitionId, binding: &mut Vec<Val>, state: &State, certainty: Certainty) -> Result<()> {
        let transition = &self.setting.model().transitions[id];
        if binding.len() == transition.vars.len() {
            return if transition.external_guard.holds(binding) {
                self.add_move(id, binding, certainty)
            } else {
                Ok(())
            };
        }
        for (value, limit) in inputs::candidates(&self.setting.data, &self.facts, &mut self.names, id, binding, state) {
            if self.is_full() {
                break;
            }
            binding.push(value);
            self.choose(id, binding, state, certainty.min(limit))?;
            binding.pop();
        }
        Ok(())
    }

    #[inline]
    fn is_full(&self) -> bool {
        matches!(self.exits.gap, Some(Gap::TooManyMoves | Gap::Stopped))
    }

    #[inline]
    fn add_move(&mut self, id: TransitionId, binding: &[Val], certainty: Certainty) -> Result<()> {
        if self.is_full() {
            return Ok(());
        }
        let found = self.fire(id, binding)?;
        if found.is_flood {
            self.exits.gap = Some(Gap::TooManyTokens);
            return Ok(());
        }
        self.exits.taken.push(Exit { found, certainty });
        if self.setting.data.is_refined {
            self.add_other_outcome(id)?;
        }
        match self.exits.taken.len() {
            MOST_MOVES.. => self.exits.gap = Some(Gap::TooManyMoves),
            // A move may bring a second outcome with it.
            count if count > 1 && count % 512 < 2 && self.budget.stop().is_some() => {
                self.exits.gap = Some(Gap::Stopped)
            }
            _ => {}
        }
        Ok(())
    }

    /// What the search does not keep may roll the last move back.
    fn add_other_outcome(&mut self, id: TransitionId) -> Result<()> {
        let (doubt, last) = (&self.setting.data.doubts[id], self.exits.taken.len() - 1);
        let (Exit { found, certainty }, mut refusal) = (self.exits.taken[last].clone(), doubt.refusal.clone());
        for collision in &doubt.collisions {
            let is_new_row = |step: &&(FactId, i64)| step.1 > 0 && self.facts.get(step.0).0 == collision.table;
            let has_happened = match &found.result {
                Ok(None) => found.delta.iter().filter(is_new_row).count() < collision.adds,
                Ok(Some(violation)) => {
                    collision.has_deadline
                        && violation
                            .constraint
                            .starts_with(&format!("UNIQUE {}.", self.setting.model().relations[collision.table].name))
                }
                Err(_) => false,
            };
            if has_happened && collision.has_deadline {
                (self.exits.gap, self.exits.taken[last].certainty) = (Some(Gap::Collision(id)), Certainty::Perhaps);
            }
            refusal = refusal.or(collision.rule.clone().filter(|_| has_happened));
        }
        let Some(constraint) = refusal.filter(|_| !matches!(found.result, Ok(Some(_)))) else { return Ok(()) };
        let binding = Binding::new(self.setting.model(), id, &found.binding);
        let attempt = self.machine.attempt_refused(&binding, Violation { constraint, witness: Default::default() });
        let refused = self.take_back(&binding, attempt)?;
        let limit =
            if found.result.is_ok() && refused.result.is_ok() { Certainty::OneOutcome } else { Certainty::Perhaps };
        let certainty = certainty.min(limit).min(self.exits.taken[last].certainty);
        self.exits.taken[last].certainty = certainty;
        self.exits.taken.push(Exit { found: refused, certainty });
        Ok(())
    }

    /// What an enabled binding does to the loaded state. Without an action or a reset arc, that depends on the binding alone.
    #[inline]
    pub fn fire(&mut self, id: TransitionId, values: &[Val]) -> Result<Arc<Move>> {
        let transition = &self.setting.model().transitions[id];
        let is_fixed = transition.action.is_none() && transition.resets.is_empty();
        if let Some(known) = is_fixed.then(|| self.remembered[id].get(values)).flatten() {
            return Ok(known.clone());
        }
        let binding = Binding::new(self.setting.model(), id, values);
        let attempt = self.machine.attempt(&binding, Delays::Drawn);
        let found = self.take_back(&binding, attempt)?;
        if self.remembered[id].len() >= MOST_REMEMBERED {
            self.remembered[id].clear();
        }
        self.remembered[id].extend(is_fixed.then(|| (found.binding.clone(), found.clone())));
        Ok(found)
    }

    fn take_back(&mut self, binding: &Binding, attempt: Result<Attempt>) -> Result<Arc<Move>> {
        let (data, mut delta) = (&self.setting.data, Delta::new());
        let result = match attempt {
            Err(error) if error.kind() == ErrorKind::Binding => Err(error.to_string()),
            Err(error) => return Err(error),
            Ok(attempt) => {
                attempt.each_change(&data.model, |Change { rel, added, row, .. }, copies| {
                    let fact = if data.is_refined && added {
                        self.facts.id(rel, &data.kept(rel, row, false))
                    } else {
                        self.facts.id(rel, row)
                    };
                    delta.push((fact, if added { 1 } else { -1 } * i64::from(copies)));
                });
                state::tidy(&mut delta);
                let mut firing = self.machine.withdraw(attempt)?;
                let violation = firing.violation.take();
                self.machine.recycle(firing);
                Ok(violation)
            }
        };
        let is_flood = delta.iter().any(|step| step.1 > state::MOST_COPIES.into());
        Ok(Arc::new(Move { transition: binding.transition, binding: to_row(&binding.values), result, delta, is_flood }))
    }
}
