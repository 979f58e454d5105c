//! Chooses the next firing: by priority, then in turn or by weight, then the oldest binding or a random one.
//!
//! Take the automatic transitions `pay` and `ship`, and above them `audit`, which only a caller fires.
//!
//! 1. [`Scheduler::choose`] asks the highest priority first. `audit` has no binding, so its track is *dry*: it is not
//!    asked again before a row changes that it reads. With a binding, it would *block* the other two.
//! 2. It is the turn of `pay`, whose agenda gives `o = 7`. The caller fires that, and tells [`Scheduler::fired`].
//! 3. [`Scheduler::observe`] routes each changed row to the parts that read it. The new row of `paid` makes `ship` *open*.
//! 4. `ship(o = 7)` is rolled back, and gets its token back. Choosing it again would be of no use, so the caller has it
//!    [parked](Scheduler::park), and its agenda passes over it.
//! 5. Someone adds stock, and [`Scheduler::hear`] wakes it. Woken bindings take turns with new ones, so neither starves.
//!
//! Invariant: each enabled binding of a planned transition is parked, or its agendas will find it.

use rand::RngExt;

use super::Machine;
use super::agenda::{Agenda, Context};
use super::alarms::{Alarms, Turned};
use super::leftovers::Leftovers;
use super::parking::{Event, Parking, Stall};
use super::sources::{Pick, Writers};
use super::track::{Route, Routes, State, Track};
use crate::error::{Error, ErrorKind};
use crate::model::task::Step;
use crate::model::{IdVec, Model, RelId, Transition, TransitionId};
use crate::plan::conditions::Condition;
use crate::plan::footprint::Footprint;
use crate::store::{Binding, Change, Changes, Firing, Halt, Share, Store};
use crate::time::Micros;
use crate::value::Row;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Policy {
    /// Automatic transitions in turn, oldest tokens first.
    InTurn,
    /// Automatic transitions at random.
    Shuffled,
    /// All transitions at random, with `order = "fifo"` honoured. Nobody else writes.
    Simulation,
}

pub(crate) enum Choice {
    /// Its fresh and external variables are `null`.
    Fire(Binding),
    /// This transition cannot be fired, and keeps one of lower priority from firing.
    Blocked(TransitionId),
    /// Looking for this transition's bindings failed. It is left out until something changes that it reads.
    Failed(TransitionId, Error),
    Nothing,
}

/// Where a transition's next binding is.
enum Found {
    InAgendas,
    FirstWoken,
}

/// Which transitions of a level are looked at.
#[derive(Clone, Copy)]
enum Asked {
    /// Those that the policy fires.
    Fired,
    Preempting,
}

pub(crate) struct Scheduler {
    policy: Policy,
    /// The transitions by priority, highest first.
    levels: Vec<Vec<TransitionId>>,
    /// For each transition, its weight if the policy may fire it, else 0.
    weights: IdVec<TransitionId, f64>,
    tracks: IdVec<TransitionId, Track>,
    routes: Routes,
    parking: Parking,
    alarms: Alarms,
    leftovers: Leftovers,
    /// For each transition, whether its bindings may be left to other workers. Not if they keep others from firing.
    is_shared: IdVec<TransitionId, bool>,
    /// For each transition, whether a simulated caller takes time over it.
    takes_time: IdVec<TransitionId, bool>,
    /// The transition that was tried last.
    pub turn: Option<TransitionId>,
    /// For each transition, whether its last try was of a woken binding.
    retried_last: IdVec<TransitionId, bool>,
    /// The failed transitions, each with what it reads.
    failed: Vec<(TransitionId, Footprint)>,
    /// Their agendas have grown, and are tidied before the next choice.
    untidy: Vec<TransitionId>,
    /// Parked bindings that were found to be enabled no more. The caller may take them.
    pub lapsed: Vec<Binding>,
    /// Within a choice: the transitions of a level that are still to be asked.
    unasked: Vec<TransitionId>,
}

impl Scheduler {
    pub fn new(model: &Model, policy: Policy) -> Self {
        let is_fired = |transition: &Transition| match policy {
            // A simulated worker keeps its lease, and no operator comes. A failure takes a completion's place.
            Policy::Simulation => transition.step().is_none_or(|step| step.is_claim() || step == Step::Complete),
            Policy::InTurn | Policy::Shuffled => transition.is_automatic(),
        };
        let lowest = model.transitions.iter().map(|transition| transition.priority).min();
        Self {
            policy,
            levels: model.priority_levels(),
            weights: model.transitions.map(|transition| if is_fired(transition) { transition.weight } else { 0.0 }),
            tracks: model.transitions.map(|_| Track::default()),
            routes: Routes::new(model),
            parking: Parking::new(model),
            alarms: Alarms::new(model),
            leftovers: Leftovers::default(),
            is_shared: model.transitions.map(|transition| {
                transition.is_automatic() && (!transition.preempts() || Some(transition.priority) == lowest)
            }),
            takes_time: model.transitions.map(|transition| transition.takes.is_some()),
            turn: None,
            retried_last: model.transitions.map(|_| false),
            failed: Vec::new(),
            untidy: Vec::new(),
            lapsed: Vec::new(),
            unasked: Vec::new(),
        }
    }

    /// To be called after the chosen binding has fired and changed something.
    #[inline]
    pub fn fired(&mut self, model: &Model, binding: &Binding) {
        let (id, inputs) = (binding.transition, binding.inputs(model));
        self.tracks[id].agendas().for_each(|agenda| agenda.firings += 1);
        let was_parked = self.parking.remove(id, inputs);
        if was_parked {
            self.tracks[id].offer(inputs);
        }
        (self.turn, self.retried_last[id]) = (Some(id), was_parked);
    }

    /// Passes over the chosen binding until something changes that may matter to it.
    pub fn park(&mut self, model: &Model, binding: &Binding, stall: Stall<'_>) {
        let (id, inputs) = (binding.transition, binding.inputs(model));
        if self.tracks[id].join_parts() {
            self.routes.remove(id);
        }
        (self.turn, self.retried_last[id]) = (Some(id), self.parking.lots[id].contains(inputs));
        // A simulation draws the externals anew each time, and parks only to let time pass.
        let cures = if self.policy == Policy::Simulation && !matches!(stall, Stall::Caller) {
            vec![Event::AnyChange]
        } else {
            self.parking.cures(model, binding, stall)
        };
        self.parking.park(id, inputs, cures);
    }

    /// Takes in a firing on this machine.
    #[inline]
    pub fn observe(&mut self, firing: &Firing) {
        for change in firing.changes.iter() {
            // Of an update, the columns that stayed enable nothing. A token that came back has a new age.
            self.route(change, |columns| change.token.is_none() && firing.changes.is_offset(change, columns));
        }
        if !self.alarms.is_empty() {
            self.alarms.doubt(|rel| firing.changes.iter().any(|change| change.rel == rel));
        }
        if !firing.delayed.is_empty() {
            self.hear(&firing.delayed);
        }
        if self.is_anyone_waiting() && !firing.changed_nothing() {
            self.wake_by(&firing.changes);
        }
    }

    /// Takes in the rows whose comparison with the clock has turned by now.
    pub fn ring(&mut self, machine: &mut Machine<impl Store + ?Sized>) -> Result<Option<Turned>, Error> {
        let turned = self.alarms.ring(&mut *machine.store, machine.world.now)?;
        match &turned {
            Some(Turned::Rows(halves)) => halves.iter().for_each(|half| self.take_in(half)),
            Some(Turned::Anything) => self.restart_all(),
            None => {}
        }
        Ok(turned)
    }

    #[inline]
    pub fn has_alarms(&self) -> bool {
        !self.alarms.is_empty()
    }

    /// When the next row turns, as of the last choice.
    #[inline]
    pub fn next_alarm(&self) -> Option<Micros> {
        self.alarms.next()
    }

    /// From now on it chooses among this part of the bindings first. What it has left so far may be in it.
    pub fn share(&mut self, machine: &mut Machine<impl Store + ?Sized>, share: Share) {
        if std::mem::replace(&mut self.leftovers.share, share) != share {
            self.offer_leftovers(machine, usize::MAX);
        }
    }

    pub fn has_leftovers(&self) -> bool {
        !self.leftovers.is_empty()
    }

    /// Takes some of what it has left to others, and all that comes, until it [gives way](Self::give_way).
    pub fn take_over(&mut self, machine: &mut Machine<impl Store + ?Sized>) {
        self.leftovers.is_taking_over = true;
        self.offer_leftovers(machine, 2000);
    }

    pub fn give_way(&mut self) {
        self.leftovers.is_taking_over = false;
    }

    fn offer_leftovers(&mut self, machine: &mut Machine<impl Store + ?Sized>, most: usize) {
        let count = self.leftovers.left.len();
        if std::mem::take(&mut self.leftovers.has_forgotten) || (most > count && count > 4000) {
            self.leftovers.left.clear();
            return self.restart_all();
        }
        for (id, inputs) in self.leftovers.left.drain(..count.min(most)) {
            for arc in machine.model.transitions[id].inputs.iter().filter(|arc| machine.model.is_control(arc.rel)) {
                machine.store.expect(arc.rel, &mut std::iter::once(arc.tuple(&inputs)));
            }
            self.tracks[id].offer(&inputs);
        }
    }

    /// Makes it try a parked binding again.
    pub fn wake(&mut self, model: &Model, binding: &Binding) {
        self.parking.wake_binding(binding.transition, binding.inputs(model));
    }

    /// Takes in released tokens, or rows that others may have changed. Only the columns that the net reads need be right.
    pub fn hear(&mut self, changes: &Changes) {
        self.alarms.doubt(|rel| changes.iter().any(|change| change.rel == rel));
        self.take_in(changes);
    }

    fn take_in(&mut self, changes: &Changes) {
        changes.iter().for_each(|change| self.route(change, |_| false));
        if self.is_anyone_waiting() {
            self.wake_by(changes);
        }
    }

    /// The relation may have changed, in ways unknown.
    pub fn doubt(&mut self, rel: RelId) {
        self.alarms.doubt(|other| other == rel);
        restart(&mut self.tracks, &self.routes.readers[rel]);
        self.parking.wake_by_any_row_of(rel);
        self.reopen_failed(|reads| reads.patterns.iter().any(|pattern| pattern.rel == rel));
    }

    /// Wakes the parked bindings that depend on the relation.
    pub fn wake_readers_of(&mut self, rel: RelId) {
        self.parking.wake_by_any_row_of(rel);
    }

    /// Anything may have.
    pub fn doubt_all(&mut self) {
        self.alarms.doubt(|_| true);
        self.restart_all();
    }

    fn restart_all(&mut self) {
        for track in self.tracks.iter_mut() {
            track.agendas().for_each(Agenda::reset);
            track.state = State::Open;
        }
        self.failed.clear();
        self.parking.wake_all();
    }

    /// Whether time alone may give it something to do.
    pub fn reads_clock(&self) -> bool {
        self.has_volatile_views()
            || self.parking.awaits(Event::Tick)
            || self.failed.iter().any(|(_, reads)| reads.is_volatile)
    }

    /// Whether it has met a view that reads the clock.
    pub fn has_volatile_views(&self) -> bool {
        !self.routes.volatile.is_empty()
    }

    pub fn doubt_volatile_views(&mut self) {
        restart(&mut self.tracks, &self.routes.volatile);
    }

    /// Time has passed.
    pub fn tick(&mut self) {
        self.doubt_volatile_views();
        self.parking.wake(Event::Tick);
        self.reopen_failed(|reads| reads.is_volatile);
    }

    #[inline]
    fn route(&mut self, change: Change<'_>, is_offset: impl Fn(&[usize]) -> bool) {
        for route in &(if change.added { &self.routes.on_added } else { &self.routes.on_removed })[change.rel] {
            let track = &mut self.tracks[route.transition];
            if let (Some(seed), Some(agenda)) = (route.seed, track.agenda(route.part)) {
                if is_offset(agenda.columns(seed)) {
                    continue;
                }
                agenda.note(seed, change);
                if agenda.is_untidy() && !self.untidy.contains(&route.transition) {
                    self.untidy.push(route.transition);
                }
            }
            track.wake(route.part);
        }
    }

    #[inline]
    fn is_anyone_waiting(&self) -> bool {
        self.parking.is_anyone_waiting() || !self.failed.is_empty()
    }

    fn wake_by(&mut self, changes: &Changes) {
        self.reopen_failed(|reads| {
            changes.iter().any(|change| reads.patterns.iter().any(|pattern| pattern.rel == change.rel))
        });
        changes.iter().for_each(|change| self.parking.wake_by_row(change));
        if self.policy != Policy::Simulation {
            return;
        }
        // So that the draw stays uniform, they go back among the other candidates.
        self.parking.wake(Event::AnyChange);
        for id in self.tracks.ids().filter(|&id| !self.takes_time[id]) {
            while let Some(inputs) = self.parking.lots[id].first_woken().cloned() {
                self.parking.remove(id, &inputs);
                self.tracks[id].offer(&inputs);
            }
        }
    }

    fn reopen_failed(&mut self, may_be_cured: impl Fn(&Footprint) -> bool) {
        for (id, _) in self.failed.extract_if(.., |(_, reads)| may_be_cured(reads)) {
            self.tracks[id].state = State::Open;
        }
    }

    /// It changes nothing in the store. After a [`Halt`], or if the choice is not fired, it can be called again.
    #[inline]
    pub fn choose(&mut self, machine: &mut Machine<impl Store + ?Sized>) -> Result<Choice, Halt> {
        if self.has_alarms() {
            self.ring(machine)?;
        }
        self.tidy(machine)?;
        for level in 0..self.levels.len() {
            let may_have_one = |&id: &TransitionId| {
                self.weights[id] > 0.0
                    && (self.tracks[id].state == State::Open || self.parking.lots[id].first_woken().is_some())
            };
            self.unasked.clear();
            self.levels[level].iter().copied().filter(may_have_one).for_each(|id| self.unasked.push(id));
            while let Some(id) = self.next_to_ask(machine) {
                match self.ask_for_choice(machine, id)? {
                    Choice::Nothing => {}
                    choice => return Ok(choice),
                }
            }
            let lower = level + 1..self.levels.len();
            if !lower.is_empty()
                && let Some(blocker) = self.first_enabled(machine, level..level + 1, Asked::Preempting)?
            {
                let blocked = self.first_enabled(machine, lower, Asked::Fired)?;
                return Ok(blocked.map_or(Choice::Nothing, |_| Choice::Blocked(blocker)));
            }
        }
        Ok(Choice::Nothing)
    }

    /// The same for one transition, whether or not the policy fires it. A task's jobs are found so.
    pub fn choose_of(&mut self, machine: &mut Machine<impl Store + ?Sized>, id: TransitionId) -> Result<Choice, Halt> {
        if self.has_alarms() {
            self.ring(machine)?;
        }
        self.tidy(machine)?;
        Ok(match self.ask_for_choice(machine, id)? {
            Choice::Fire(_) if self.is_preempted(machine, id)? => Choice::Nothing,
            choice => choice,
        })
    }

    #[inline(always)]
    fn ask_for_choice(&mut self, machine: &mut Machine<impl Store + ?Sized>, id: TransitionId) -> Result<Choice, Halt> {
        Ok(match self.ask(machine, id) {
            Ok(Some(Found::InAgendas)) => Choice::Fire(self.tracks[id].found(&machine.model, id)),
            Ok(Some(Found::FirstWoken)) => {
                let inputs = self.parking.lots[id].first_woken().map_or(&[][..], |inputs| inputs);
                Choice::Fire(Binding::new(&machine.model, id, inputs))
            }
            Ok(None) => Choice::Nothing,
            Err(halt) => Choice::Failed(id, self.fail(&machine.model, id, halt)?),
        })
    }

    fn is_preempted(&mut self, machine: &mut Machine<impl Store + ?Sized>, id: TransitionId) -> Result<bool, Halt> {
        let priority = |id: TransitionId| machine.model.transitions[id].priority;
        let level = self.levels.partition_point(|level| priority(level[0]) > priority(id));
        Ok(self.first_enabled(machine, 0..level, Asked::Preempting)?.is_some())
    }

    /// Whether a binding that was chosen before the last changes may still fire.
    pub fn confirms(&mut self, machine: &mut Machine<impl Store + ?Sized>, binding: &Binding) -> Result<bool, Halt> {
        let (model, id) = (machine.model.clone(), binding.transition);
        self.ring(machine)?;
        match machine.admits(id, binding.inputs(&model)) {
            // The next choice meets the same error, and reports it.
            Ok(false) | Err(Halt::Failed(_)) => Ok(false),
            admitted => Ok(admitted? && !self.is_preempted(machine, id)?),
        }
    }

    #[inline]
    fn tidy(&mut self, machine: &mut Machine<impl Store + ?Sized>) -> Result<(), Halt> {
        while let Some(&id) = self.untidy.last() {
            for agenda in self.tracks[id].agendas().filter(|agenda| agenda.is_untidy()) {
                match agenda.tidy(&mut context(machine, id)) {
                    // The next search meets the same error, and reports it.
                    Err(Halt::Failed(_)) => agenda.reset(),
                    tidied => tidied?,
                }
            }
            self.untidy.pop();
        }
        Ok(())
    }

    /// Leaves the transition out if the fault is its own.
    fn fail(&mut self, model: &Model, id: TransitionId, halt: Halt) -> Result<Error, Halt> {
        let Halt::Failed(error) = halt else { return Err(halt) };
        self.tracks[id].agendas().for_each(Agenda::reset);
        if error.kind() != ErrorKind::Binding {
            return Err(error.into());
        }
        if std::mem::replace(&mut self.tracks[id].state, State::Failed) != State::Failed {
            self.failed.push((id, Footprint::of_enablement(model, &model.transitions[id])));
        }
        Ok(error)
    }

    #[inline]
    fn next_to_ask(&mut self, machine: &mut Machine<impl Store + ?Sized>) -> Option<TransitionId> {
        if self.unasked.len() <= 1 {
            return self.unasked.pop();
        } else if self.policy == Policy::InTurn {
            let next_in_turn = self.unasked.iter().position(|&id| Some(id) > self.turn);
            return Some(self.unasked.remove(next_in_turn.unwrap_or(0)));
        }
        let mut left = machine.world.rng.random::<f64>() * self.unasked.iter().map(|&id| self.weights[id]).sum::<f64>();
        let drawn = self.unasked.iter().position(|&id| {
            left -= self.weights[id];
            left < 0.0
        });
        Some(self.unasked.swap_remove(drawn.unwrap_or(0)))
    }

    #[inline]
    fn ask(&mut self, machine: &mut Machine<impl Store + ?Sized>, id: TransitionId) -> Result<Option<Found>, Halt> {
        let has_woken = self.parking.lots[id].first_woken().is_some();
        Ok(if has_woken && !self.retried_last[id] && self.has_woken_binding(machine, id)? {
            Some(Found::FirstWoken)
        } else if self.has_new_binding(machine, id)? {
            Some(Found::InAgendas)
        } else {
            (has_woken && self.has_woken_binding(machine, id)?).then_some(Found::FirstWoken)
        })
    }

    /// One that is not parked.
    #[inline]
    fn has_new_binding(&mut self, machine: &mut Machine<impl Store + ?Sized>, id: TransitionId) -> Result<bool, Halt> {
        let (track, context) = (&mut self.tracks[id], &mut context(machine, id));
        if track.state != State::Open {
            return Ok(false);
        } else if !track.is_planned() {
            let by_age =
                |part: &Condition| self.policy == Policy::InTurn || (self.policy == Policy::Simulation && part.fifo);
            let writers = if self.policy == Policy::Simulation { Writers::NetAlone } else { Writers::Anyone };
            track.plan(
                context,
                id,
                |part| if by_age(part) { Pick::Oldest } else { Pick::Random },
                writers,
                &mut self.routes,
            )?;
        }
        track.find(context, &self.parking.lots[id], |inputs| self.is_shared[id] && self.leftovers.leaves(id, inputs))
    }

    fn has_woken_binding(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        id: TransitionId,
    ) -> Result<bool, Halt> {
        self.has_parked_binding(machine, id, |parking| parking.lots[id].first_woken())
    }

    /// Drops the `first` until it is one that is still enabled.
    fn has_parked_binding(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        id: TransitionId,
        first: impl Fn(&Parking) -> Option<&Row>,
    ) -> Result<bool, Halt> {
        while let Some(inputs) = first(&self.parking).cloned() {
            machine.store.spend_effort(1)?;
            match machine.admits(id, &inputs) {
                Ok(true) => return Ok(true),
                Ok(false) => self.lapsed.push(Binding::new(&machine.model, id, &inputs)),
                // The agendas are started again, and find it once the error is cured.
                Err(Halt::Failed(error)) if error.kind() == ErrorKind::Binding => {
                    self.parking.remove(id, &inputs);
                    return Err(error.into());
                }
                Err(halt) => return Err(halt),
            }
            self.parking.remove(id, &inputs);
            // Its own agenda may still hold of it, if another part of the condition is what failed.
            self.tracks[id].offer(&inputs);
        }
        Ok(false)
    }

    /// A transition on these levels that has a binding, parked or not.
    fn first_enabled(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        levels: std::ops::Range<usize>,
        asked: Asked,
    ) -> Result<Option<TransitionId>, Halt> {
        for level in levels {
            for position in 0..self.levels[level].len() {
                let id = self.levels[level][position];
                let is_asked = match asked {
                    Asked::Fired => self.weights[id] > 0.0,
                    Asked::Preempting => machine.model.transitions[id].preempts(),
                };
                if !is_asked {
                    continue;
                }
                let found = match self.has_new_binding(machine, id) {
                    Ok(false) => self.has_parked_binding(machine, id, |parking| parking.lots[id].first()),
                    other => other,
                };
                let found = found.or_else(|halt| self.fail(&machine.model, id, halt).map(|_| false))?;
                // One whose bindings cannot be found might be enabled.
                if found || self.tracks[id].state == State::Failed {
                    return Ok(Some(id));
                }
            }
        }
        Ok(None)
    }
}

#[inline]
fn context<S: ?Sized>(machine: &mut Machine<S>, id: TransitionId) -> Context<'_, S> {
    let Machine { model, store, world, .. } = machine;
    Context { model, transition: &model.transitions[id], store, rng: &mut world.rng }
}

/// The parts read all that they read again.
fn restart(tracks: &mut IdVec<TransitionId, Track>, parts: &[Route]) {
    for &Route { transition, part, .. } in parts {
        tracks[transition].agenda(part).map(Agenda::reset);
        tracks[transition].wake(part);
    }
}
