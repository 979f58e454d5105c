//! Chooses the next firing: by priority, then in turn or by weight, then the oldest binding or a random one.

use std::collections::VecDeque;

use rand::RngExt;

use super::agenda::{Agenda, Context};
use super::{Machine, Matcher};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{IdVec, Model, RelId, TransitionId};
use crate::plan::conditions::{self, Condition};
use crate::store::{Binding, Changes, Store};
use crate::value::{Row, Val};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Policy {
    /// Automatic transitions in turn, oldest tokens first.
    InTurn,
    /// Automatic transitions at random.
    Shuffled,
    /// All transitions at random, with `order = "fifo"` honoured.
    Simulation,
}

pub(crate) enum Choice {
    /// Its fresh and external variables are `null`. A `quiet` one changed nothing last time,
    /// and only others have written since: if it were journalled again, two workers would keep waking each other.
    Fire {
        binding: Binding,
        quiet: bool,
    },
    /// This transition cannot be fired, and keeps one of lower priority from firing.
    Blocked(TransitionId),
    /// Looking for this transition's bindings failed. It is left out until the next retry.
    Failed(TransitionId, Error),
    Nothing,
}

/// Why a binding is passed over.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hold {
    /// Its firing changed nothing.
    Idle,
    /// Its firing raised an error.
    Error,
}

enum Part {
    /// Without variables there is nothing to remember.
    Test(Box<Matcher>),
    Kept(Box<Agenda>),
}

#[derive(Default)]
struct Track {
    /// Made when the transition is first looked at.
    parts: Option<Vec<Part>>,
    /// A held binding cannot be taken out of a product, so from the first one on the parts are one.
    joint: bool,
    /// The part that had no binding, and has heard of no change since.
    asleep: Option<usize>,
    /// The held bindings, and for each kind their order with the `generation` at which they were held.
    held: foldhash::HashSet<Row>,
    queues: [VecDeque<(Row, u64)>; 2],
    retried_last: bool,
    failed: bool,
}

struct Route {
    transition: TransitionId,
    part: usize,
    /// `None` only wakes the part.
    source: Option<usize>,
}

pub(crate) struct Scheduler {
    policy: Policy,
    tracks: IdVec<TransitionId, Track>,
    /// For each relation, where its removed and its added rows go.
    routes: IdVec<RelId, [Vec<Route>; 2]>,
    /// The transitions by priority, highest first.
    levels: Vec<Vec<TransitionId>>,
    /// For each transition, its weight if the policy may fire it, else 0.
    weights: IdVec<TransitionId, f64>,
    /// The transition that fired last.
    pub turn: Option<TransitionId>,
    /// Rises with every change.
    generation: u64,
    own_generation: u64,
    /// Bindings whose error came before this generation are tried again.
    errors_generation: u64,
    holding: bool,
    retrying: bool,
    open: Vec<TransitionId>,
}

impl Scheduler {
    pub fn new(model: &Model, policy: Policy) -> Self {
        let fired = |transition: &crate::model::Transition| policy == Policy::Simulation || transition.is_automatic();
        Self {
            policy,
            tracks: model.transitions.iter().map(|_| Track::default()).collect(),
            routes: model.relations.iter().map(|_| Default::default()).collect(),
            levels: model.priority_levels(),
            weights: model
                .transitions
                .iter()
                .map(|transition| if fired(transition) { transition.weight } else { 0.0 })
                .collect(),
            turn: None,
            generation: 0,
            own_generation: 0,
            errors_generation: 0,
            holding: false,
            retrying: false,
            open: Vec::new(),
        }
    }

    /// Someone else has changed the snapshot, in ways unknown.
    pub fn reset(&mut self) {
        self.retry_errors();
        for part in self.tracks.iter_mut().flat_map(|track| track.parts.iter_mut().flatten()) {
            if let Part::Kept(agenda) = part {
                agenda.reset();
            }
        }
    }

    /// Lets the bindings that raised an error be tried once more.
    pub fn retry_errors(&mut self) {
        self.generation += 1;
        self.errors_generation = self.generation;
        self.tracks.iter_mut().for_each(|track| (track.asleep, track.failed) = (None, false));
    }

    /// Whether a firing has changed something since an error was last tried.
    pub fn has_untried_errors(&self) -> bool {
        self.errors_generation < self.own_generation
            && self.tracks.iter().any(|track| {
                track.queues[Hold::Error as usize].front().is_some_and(|(_, at)| *at < self.own_generation)
            })
    }

    /// `changed` is false if they cancel out.
    pub fn observe(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        model: &Model,
        changes: &Changes,
        changed: bool,
    ) {
        self.open.clear();
        for change in changes.iter() {
            for route in &self.routes[change.rel][usize::from(change.added)] {
                let track = &mut self.tracks[route.transition];
                if let (Some(source), Some(Part::Kept(agenda))) =
                    (route.source, track.parts.as_mut().map(|parts| &mut parts[route.part]))
                {
                    // Of an update, the columns that stayed enable nothing. A token that came back has a new age.
                    if change.token.is_none() && changes.is_offset(change, agenda.columns(source)) {
                        continue;
                    }
                    if agenda.note(source, change) && !self.open.contains(&route.transition) {
                        self.open.push(route.transition);
                    }
                }
                track.asleep.take_if(|part| *part == route.part);
            }
        }
        for &id in &self.open {
            let mut cx = Context {
                model,
                transition: &model.transitions[id],
                store: &mut *machine.store,
                rng: &mut machine.world.rng,
            };
            for agenda in self.tracks[id].agendas() {
                // The next choice meets the same error, and reports it.
                if agenda.tidy(&mut cx).is_err() {
                    agenda.reset();
                }
            }
        }
        if changed {
            self.generation += 1;
            self.own_generation = self.generation;
            if self.policy != Policy::InTurn && std::mem::take(&mut self.holding) {
                self.tracks.iter_mut().for_each(Track::free_idle);
            }
        }
    }

    /// To be called after the chosen binding has fired and changed something.
    pub fn fired(&mut self, id: TransitionId, binding: &[Val]) {
        self.turn = Some(id);
        let retried = self.retrying;
        for agenda in self.tracks[id].agendas() {
            agenda.firings += 1;
            if retried && !agenda.matcher.condition.forbidden {
                agenda.offer(binding);
            }
        }
        self.tracks[id].asleep.take_if(|_| retried);
    }

    /// Passes over the chosen binding until something changes.
    pub fn hold(&mut self, model: &Model, id: TransitionId, binding: &[Val], why: Hold) {
        let (track, inputs): (_, Row) =
            (&mut self.tracks[id], binding[..model.transitions[id].input_count()].iter().cloned().collect());
        if track.agendas().filter(|agenda| !agenda.matcher.condition.forbidden).count() > 1 {
            (track.parts, track.joint, track.asleep) = (None, true, None);
            self.routes.iter_mut().flatten().for_each(|routes| routes.retain(|route| route.transition != id));
        }
        if track.held.insert(inputs.clone()) {
            track.queues[why as usize].push_back((inputs, self.generation));
        }
        (self.turn, self.holding) = (Some(id), true);
    }

    pub fn choose(&mut self, machine: &mut Machine<impl Store + ?Sized>, model: &Model) -> Result<Choice> {
        for level in 0..self.levels.len() {
            self.open.clear();
            let awake = |&id: &TransitionId| {
                self.weights[id] > 0.0 && (self.tracks[id].asleep.is_none() || !self.tracks[id].held.is_empty())
            };
            self.levels[level].iter().copied().filter(awake).for_each(|id| self.open.push(id));
            while !self.open.is_empty() {
                let at = self.next(machine);
                let id = if self.policy == Policy::InTurn { self.open.remove(at) } else { self.open.swap_remove(at) };
                match self.offer(machine, model, id) {
                    Ok(Some(choice)) => return Ok(choice),
                    Ok(None) => {}
                    Err(error) => return self.fail(id, error),
                }
            }
            if level + 1 < self.levels.len()
                && let Some(holder) = self.first_enabled(machine, model, level..level + 1, false)?
            {
                let lower = self.first_enabled(machine, model, level + 1..self.levels.len(), true)?;
                return Ok(lower.map_or(Choice::Nothing, |_| Choice::Blocked(holder)));
            }
        }
        Ok(Choice::Nothing)
    }

    fn fail(&mut self, id: TransitionId, error: Error) -> Result<Choice> {
        if error.kind() != ErrorKind::Binding {
            return Err(error);
        }
        self.tracks[id].failed = true;
        self.tracks[id].agendas().for_each(Agenda::reset);
        Ok(Choice::Failed(id, error))
    }

    /// The position in `open` of the transition to try next.
    fn next(&self, machine: &mut Machine<impl Store + ?Sized>) -> usize {
        if self.policy == Policy::InTurn || self.open.len() == 1 {
            return self.open.iter().position(|&id| Some(id) > self.turn).unwrap_or(0);
        }
        let mut left = machine.world.rng.random::<f64>() * self.open.iter().map(|&id| self.weights[id]).sum::<f64>();
        let chosen = self.open.iter().position(|&id| {
            left -= self.weights[id];
            left < 0.0
        });
        chosen.unwrap_or(0)
    }

    /// A transition on these levels that has a binding, held or not.
    fn first_enabled(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        model: &Model,
        levels: std::ops::Range<usize>,
        only_ours: bool,
    ) -> Result<Option<TransitionId>> {
        for level in levels {
            for at in 0..self.levels[level].len() {
                let id = self.levels[level][at];
                if only_ours && self.weights[id] == 0.0 {
                    continue;
                }
                // One whose bindings cannot be found might be enabled.
                let found = match self.fresh_binding(machine, model, id) {
                    Err(error) if error.kind() == ErrorKind::Binding => self.fail(id, error).map(|_| true)?,
                    found => found?.is_some() || self.tracks[id].failed,
                };
                if found || self.tracks[id].has_enabled_held(machine, id)? {
                    return Ok(Some(id));
                }
            }
        }
        Ok(None)
    }

    /// Held bindings that are due take turns with the others, so that neither kind starves.
    fn offer(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        model: &Model,
        id: TransitionId,
    ) -> Result<Option<Choice>> {
        self.retrying = false;
        let retry_first = !self.tracks[id].held.is_empty() && !std::mem::take(&mut self.tracks[id].retried_last);
        if !retry_first && let Some(binding) = self.fresh_binding(machine, model, id)? {
            return Ok(Some(Choice::Fire { binding, quiet: false }));
        }
        for (why, due) in [(Hold::Idle, self.generation), (Hold::Error, self.errors_generation)] {
            let track = &mut self.tracks[id];
            while let Some((inputs, at)) = track.queues[why as usize].pop_front_if(|(_, at)| *at < due) {
                track.held.remove(&inputs);
                if machine.admits(id, &inputs)? {
                    (track.retried_last, self.retrying) = (true, true);
                    let quiet = why == Hold::Idle && at >= self.own_generation;
                    return Ok(Some(Choice::Fire { binding: Binding::new(model, id, &inputs), quiet }));
                }
            }
        }
        let binding = if retry_first { self.fresh_binding(machine, model, id)? } else { None };
        Ok(binding.map(|binding| Choice::Fire { binding, quiet: false }))
    }

    /// A binding that is not held.
    fn fresh_binding(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        model: &Model,
        id: TransitionId,
    ) -> Result<Option<Binding>> {
        if self.tracks[id].asleep.is_some() || self.tracks[id].failed {
            return Ok(None);
        }
        let transition = &model.transitions[id];
        let mut cx = Context { model, transition, store: &mut *machine.store, rng: &mut machine.world.rng };
        if self.tracks[id].parts.is_none() {
            self.tracks[id].parts = Some(self.parts(&mut cx, id)?);
        }
        let Track { parts, held, asleep, .. } = &mut self.tracks[id];
        let (parts, inputs) = (parts.as_deref_mut().unwrap_or_default(), transition.input_count());
        let is_held = |env: &[Val]| !held.is_empty() && held.contains(&env[..inputs]);
        for (at, part) in parts.iter_mut().enumerate() {
            let satisfied = match part {
                Part::Test(matcher) => matcher.admits(model, transition, cx.store, &[])? != matcher.condition.forbidden,
                Part::Kept(agenda) if agenda.matcher.condition.forbidden => !agenda.choose(&mut cx, |_| false)?,
                Part::Kept(agenda) => agenda.choose(&mut cx, is_held)?,
            };
            if !satisfied {
                *asleep = Some(at);
                return Ok(None);
            }
        }
        let mut binding = Binding::new(model, id, &[]);
        for part in parts {
            if let Part::Kept(agenda) = part
                && !agenda.matcher.condition.forbidden
            {
                agenda
                    .matcher
                    .condition
                    .query
                    .head
                    .iter()
                    .for_each(|&var| binding.values[var] = agenda.matcher.env[var].clone());
            }
        }
        Ok((inputs > 0 || !is_held(&binding.values)).then_some(binding))
    }

    fn parts(&mut self, cx: &mut Context<'_, impl Store + ?Sized>, id: TransitionId) -> Result<Vec<Part>> {
        let (model, transition) = (cx.model, cx.transition);
        let all = if self.tracks[id].joint {
            vec![conditions::whole(model, transition)]
        } else {
            conditions::parts(model, transition)
        };
        let mut parts = Vec::new();
        for (part, condition) in all.into_iter().enumerate() {
            if condition.forbidden || condition.query.head.is_empty() {
                self.wake_on_any_change(model, &condition, id, part);
            }
            if condition.query.head.is_empty() {
                parts.push(Part::Test(Box::new(Matcher::new(transition, condition))));
                continue;
            }
            let by_age = self.policy == Policy::InTurn || (self.policy == Policy::Simulation && condition.fifo);
            let (agenda, triggers) = Agenda::new(cx, condition, by_age)?;
            for (trigger, source) in triggers {
                self.routes[trigger.rel][usize::from(trigger.added)].push(Route {
                    transition: id,
                    part,
                    source: Some(source),
                });
            }
            parts.push(Part::Kept(Box::new(agenda)));
        }
        Ok(parts)
    }

    fn wake_on_any_change(&mut self, model: &Model, condition: &Condition, transition: TransitionId, part: usize) {
        for rel in condition
            .query
            .body
            .relations()
            .into_iter()
            .flat_map(|rel| model.relations[rel].reads.iter().copied().chain([rel]))
        {
            // Losing a token never helps an arc.
            for added in [false, true].into_iter().filter(|&added| added || condition.beyond_tokens.is_some()) {
                self.routes[rel][usize::from(added)].push(Route { transition, part, source: None });
            }
        }
    }
}

impl Track {
    fn agendas(&mut self) -> impl Iterator<Item = &mut Agenda> {
        self.parts
            .iter_mut()
            .flatten()
            .filter_map(|part| if let Part::Kept(agenda) = part { Some(&mut **agenda) } else { None })
    }

    /// In a random choice, a binding that was held competes with the others again.
    fn free_idle(&mut self) {
        for (inputs, _) in std::mem::take(&mut self.queues[Hold::Idle as usize]) {
            self.held.remove(&inputs);
            self.asleep = None;
            self.agendas()
                .filter(|agenda| !agenda.matcher.condition.forbidden)
                .for_each(|agenda| agenda.offer(&inputs));
        }
    }

    fn has_enabled_held(&mut self, machine: &mut Machine<impl Store + ?Sized>, id: TransitionId) -> Result<bool> {
        for queue in &mut self.queues {
            while let Some((inputs, _)) = queue.front() {
                if machine.admits(id, inputs)? {
                    return Ok(true);
                }
                self.held.remove(inputs);
                queue.pop_front();
            }
        }
        Ok(false)
    }
}
