//! Plays a path that a search has found on the real net, with real values and a real clock.
//!
//! What the search has left out must be made up: the values that it did not keep, and how long to wait. The first try
//! takes the plainest, and later ones draw them. A path that plays to its end is a real run, whatever the search knew.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::budget::Budget;
use super::data::{Data, Sort, Treatment};
use super::leaf::{Enabled, Goal, Leaf};
use super::origin::{AnyMachine, Origin, release_all};
use super::step::{Gain, Step};
use crate::engine::Delays;
use crate::error::{ErrorKind, Result};
use crate::model::{External, Id, Model, Probe, Rng, SortId, TransitionId, Var};
use crate::store::{Binding, Changes};
use crate::time::{self, Micros, SECOND};
use crate::value::{Row, Val, to_row};

const TRIES: u64 = 24;
/// For one step.
const MOST_WAITS: u32 = 24;

/// A step of the path.
#[derive(Clone)]
pub(super) struct Cue {
    pub transition: TransitionId,
    /// As the search has them, under lasting names.
    pub values: Row,
    pub commits: bool,
    pub is_sure: bool,
}

pub(super) struct Script<'a> {
    /// How the search has treated the values.
    pub data: &'a Data,
    pub cues: &'a [Cue],
    /// It must be true at the end.
    pub goal: Option<&'a Goal>,
}

pub(super) struct Run {
    pub steps: Vec<Step>,
    /// Set if the goal is only reached by waiting after the last step.
    pub waits_until: Option<String>,
    /// For each step: the real values that it has given to those of the search.
    pub renamed: Vec<Vec<(SortId, Val, Val)>>,
}

struct Actor<'a> {
    script: &'a Script<'a>,
    machine: AnyMachine,
    /// `None` in the first try.
    rng: Option<Rng>,
    is_timed: bool,
    real: BTreeMap<(SortId, Val), Val>,
    run: Run,
}

/// `None` if no try succeeds.
pub(super) fn rehearse(origin: &mut Origin, script: &Script<'_>, budget: &Budget) -> Result<Option<Run>> {
    let (model, is_sure) = (origin.model.clone(), script.cues.iter().all(|cue| cue.is_sure));
    let reads_clock = model.places.ids().any(|place| model.reads_clock(place))
        || script.goal.is_some_and(|goal| goal.formula.reads_clock());
    let has_times = reads_clock || !model.timed_places().is_empty() || !origin.waiting.is_empty();
    for seed in 0..if script.data.is_refined || has_times { TRIES } else { 1 } {
        // A sure path needs no times: `replay` then takes every token for available.
        let is_timed = reads_clock || !is_sure || seed > 0;
        let (machine, rng) = (origin.machine(&model, origin.start)?, (seed > 0).then(|| Rng::seed_from_u64(seed)));
        let mut actor = Actor {
            script,
            machine,
            rng,
            is_timed,
            real: BTreeMap::new(),
            run: Run { steps: Vec::new(), waits_until: None, renamed: Vec::new() },
        };
        actor.machine.world.rng = Rng::seed_from_u64(seed);
        match actor.play(budget) {
            Ok(true) => return Ok(Some(actor.run)),
            Err(error) if error.kind() != ErrorKind::Binding => return Err(error),
            _ => {}
        }
    }
    Ok(None)
}

impl Actor<'_> {
    fn play(&mut self, budget: &Budget) -> Result<bool> {
        for cue in self.script.cues {
            budget.check()?;
            self.run.renamed.push(Vec::new());
            if !self.wait_until(|actor| actor.fire(cue))? {
                return Ok(false);
            }
        }
        let (Some(goal), last) = (self.script.goal, self.machine.world.now) else { return Ok(true) };
        let is_reached = self.wait_until(|actor| actor.has_reached(goal))?;
        self.run.waits_until = Some(self.machine.world.now).filter(|&now| now > last).map(time::iso);
        Ok(is_reached)
    }

    fn wait_until(&mut self, mut succeeds: impl FnMut(&mut Self) -> Result<bool>) -> Result<bool> {
        if !self.is_timed {
            release_all(&mut self.machine)?;
            return succeeds(self);
        }
        let mut idle: Micros = 60 * SECOND;
        for _ in 0..MOST_WAITS {
            self.machine.release(usize::MAX, &mut Changes::default())?;
            let dawdles = self.rng.as_mut().is_some_and(|rng| rng.random_bool(0.15));
            if !dawdles && succeeds(self)? {
                return Ok(true);
            }
            let (now, foreseen) =
                (self.machine.world.now, [self.machine.store.next_due()?, self.machine.next_alarm()?]);
            let next = foreseen.into_iter().flatten().filter(|&time| time > now).min().unwrap_or_else(|| {
                idle = idle.saturating_mul(4);
                now.saturating_add(idle)
            });
            // A trace's times are whole milliseconds.
            let next = next.saturating_add(999) / 1000 * 1000;
            if next > time::LATEST / 4 {
                break;
            }
            self.machine.set_time(next);
        }
        Ok(false)
    }

    fn sort(&self, cue: &Cue, var: Var) -> (SortId, &Sort) {
        let id = self.script.data.sorts.of_vars(cue.transition)[var];
        (id, &self.script.data.sorts[id])
    }

    /// Says whether it has fired, with the cue's outcome.
    fn fire(&mut self, cue: &Cue) -> Result<bool> {
        let (model, mut given) = (self.machine.model.clone(), Vec::new());
        let transition = &model.transitions[cue.transition];
        for (var, value) in Var::range(0..transition.input_count()).zip(&cue.values) {
            let (id, sort) = self.sort(cue, var);
            given.push(sort.stand_in().is_none().then(|| self.real.get(&(id, value.clone())).unwrap_or(value).clone()));
        }
        let found = match given.iter().cloned().collect::<Option<Row>>() {
            Some(inputs) => Vec::from_iter(self.machine.admits(cue.transition, &inputs)?.then_some(inputs)),
            None => self.machine.bindings(cue.transition, &given, 16)?,
        };
        let chosen = self.rng.as_mut().map_or(found.first(), |rng| found.choose(rng));
        let Some(inputs) =
            chosen.filter(|_| self.machine.preemptor(transition.priority).is_ok_and(|other| other.is_none()))
        else {
            return Ok(false);
        };
        let (mut values, mut renamed) = (inputs.to_vec(), Vec::new());
        for var in Var::range(values.len()..transition.vars.len()) {
            let external = transition.externals.iter().find(|external| external.var == var);
            let Some(value) = self.invent(cue, var, external, &values)? else { return Ok(false) };
            renamed.push((self.sort(cue, var).0, cue.values[var].clone(), value.clone()));
            values.push(value);
        }
        let mut binding = Binding::new(&model, cue.transition, &values);
        self.machine.make_fresh(&mut binding)?;
        if !transition.external_guard.holds(&binding.values) {
            return Ok(false);
        }
        let attempt = self.machine.attempt(&binding, Delays::Drawn)?;
        if attempt.firing().committed() != cue.commits {
            return self.machine.withdraw(attempt).map(|_| false);
        }
        let mut counts = BTreeMap::new();
        attempt.each_change(&model, |change, copies| {
            *counts.entry((change.rel, to_row(change.row))).or_insert(0) +=
                if change.added { 1 } else { -1 } * i64::from(copies)
        });
        let gains = Vec::from_iter(counts.into_iter().map(|((rel, row), count)| Gain { rel, row, count }));
        let firing = self.machine.keep(attempt)?;
        let mut step = Step::new(&model, cue.transition, &binding.values, firing.violation.clone(), &gains);
        if self.is_timed {
            (step.at, step.delays) =
                (Some(time::iso(firing.at)), firing.delays.iter().copied().map(time::to_seconds).collect());
        }
        self.real.extend(renamed.iter().map(|(sort, old, new)| ((*sort, old.clone()), new.clone())));
        self.run.renamed.last_mut().into_iter().for_each(|last| last.clone_from(&renamed));
        self.run.steps.push(step);
        Ok(true)
    }

    /// The value of a fresh or an external variable. For a fresh one, `null` leaves it to the engine.
    fn invent(&mut self, cue: &Cue, var: Var, external: Option<&External>, earlier: &[Val]) -> Result<Option<Val>> {
        let (data, value) = (self.script.data, &cue.values[var]);
        let (id, definition) = (
            data.sorts.of_vars(cue.transition)[var],
            &data.model.types[data.model.transitions[cue.transition].vars[var].ty.id],
        );
        let sort = &data.sorts[id];
        if sort.stand_in().is_some() {
            return Ok(external
                .filter(|_| !value.is_null())
                .map_or(Some(Val::Null), |external| self.any_value(sort, external)));
        } else if !sort.is_recycled() || sort.is_named(value) {
            return Ok(Some(value.clone()));
        }
        let twin =
            Var::range(0..earlier.len()).find(|&other| self.sort(cue, other).0 == id && cue.values[other] == *value);
        if let Some(known) =
            twin.map(|other| &earlier[other]).or(self.real.get(&(id, value.clone())).filter(|_| external.is_some()))
        {
            return Ok(Some(known.clone()));
        }
        // The search has not seen all of the snapshot, so a value that is new to it may not be.
        let mut is_taken = |other: &Val| {
            let is_given = self.real.iter().any(|((sort, old), new)| *sort == id && new == other && old != value);
            is_given
                || (earlier.contains(other) && (external.is_none() || other != value))
                || ((external.is_none() || other != value) && self.machine.in_snapshot(sort.ty, other).unwrap_or(false))
        };
        Ok(if is_taken(value) { sort.other_like(definition, value, is_taken) } else { Some(value.clone()) })
    }

    fn any_value(&mut self, sort: &Sort, external: &External) -> Option<Val> {
        let definition = &self.script.data.model.types[sort.ty.id];
        let mut all = vec![definition.made(1), external.nth(0)];
        all.extend(
            external.size().into_iter().flat_map(|size| [size / 2, size.saturating_sub(1)]).map(|n| external.nth(n)),
        );
        all.extend(sort.samples(definition, external));
        if matches!(sort.treatment, Treatment::Deadline(_)) {
            let tomorrow = self.machine.world.now / SECOND * SECOND + 400 * 86_400 * SECOND;
            let soon =
                Val::Time(tomorrow).to_base(sort.ty.base).ok().or(Val::Int(tomorrow / SECOND).into_base(sort.ty.base));
            all.splice(0..0, soon.or(Val::from_steps(time::calendar::day_of(tomorrow), sort.ty.base)));
        }
        all.retain(|value| {
            value.fits(sort.ty.base) && external.allows(value) && definition.form.refuses(value).is_none()
        });
        self.rng.as_mut().map_or(all.first(), |rng| all.choose(rng)).cloned()
    }

    fn has_reached(&mut self, goal: &Goal) -> Result<bool> {
        let model = self.machine.model.clone();
        let (mut enabled, mut sizes) = (Enabled::new(&model), model.relations.map(|_| 0));
        for (_, probe) in goal.probes(&model) {
            match probe {
                Probe::Enabled(id) => enabled.set(id, Some(self.can_fire(id)?)),
                Probe::Count(place)
                    if let rel = model.places[place].rel
                        && model.is_control(rel) =>
                {
                    sizes[rel] = 0;
                    self.machine.store.rows(rel, &mut |_, _, _| sizes[rel] += 1)?;
                }
                Probe::Count(_) => {}
                Probe::Deadlock => enabled.deadlock = self.is_deadlock(&model)?,
            }
        }
        let store = &mut *self.machine.store;
        let mut leaf = Leaf::new(&model, store, &model.properties[goal.property], &goal.formula, &[])?;
        Ok(leaf.truth(store, &sizes, &enabled)? == Some(true))
    }

    /// A binding whose firing is an error counts as not enabled.
    fn can_fire(&mut self, id: TransitionId) -> Result<bool> {
        let model = self.machine.model.clone();
        let is_whole = model.transitions[id].externals.is_empty();
        for mut inputs in self.machine.enabled(id, &[], 64)? {
            inputs.resize(model.transitions[id].vars.len(), Val::Null);
            let mut binding = Binding::new(&model, id, &inputs);
            if !is_whole {
                return Ok(true);
            }
            self.machine.make_fresh(&mut binding)?;
            match self.machine.attempt(&binding, Delays::Drawn) {
                Err(error) if error.kind() == ErrorKind::Binding => {}
                attempt => return self.machine.withdraw(attempt?).map(|_| true),
            }
        }
        Ok(false)
    }

    /// `None` while time may still bring a change.
    fn is_deadlock(&mut self, model: &Model) -> Result<Option<bool>> {
        for id in model.transitions.ids() {
            if self.can_fire(id)? {
                return Ok(Some(false));
            }
        }
        let is_unforeseen = |query: crate::model::QueryId| {
            let query = crate::model::normal::answers(model, &model.queries[query].query);
            crate::plan::deadlines::Deadlines::of(model, &query).is_volatile
                || query.body.relations().iter().any(|&rel| model.is_volatile(rel))
        };
        let may_change = self.machine.store.next_due()?.or(self.machine.next_alarm()?).is_some()
            || model.places.iter().filter_map(|place| place.query).any(is_unforeseen);
        Ok((!may_change).then_some(true))
    }
}
