//! One simulated run: fire while anything is enabled, then jump to the next timer.

use std::sync::atomic::Ordering;

use super::callers::Callers;
use super::statistics::{Collector, Statistics};
use super::{Options, Sampler, Watcher, perhaps_failure};
use crate::definition::Definition;
use crate::diagnostic::{Diagnostic, Span};
use crate::engine::scheduler::{Choice, Policy, Scheduler};
use crate::engine::{Machine, Stall};
use crate::error::{Error, ErrorKind, Result};
use crate::live::run::{Stopped, Summary};
use crate::model::Model;
use crate::store::{Binding, Changes, Firing, Store};
use crate::time::{self, Micros};

/// Without `--steps` or `--until`, a net that never ends is stopped here.
const DEFAULT_STEPS: u64 = 1_000_000;
/// With `--until` alone: this many firings in one instant mean that its time will never come.
const MOST_AT_ONCE: u64 = 5_000_000;
/// After this many firings in a row that changed nothing, more of them are taken to be of no use.
const PATIENCE: u64 = 1000;

/// Hears of each firing.
pub(super) trait Sink<S> {
    fn fired(&mut self, store: &mut S, firing: &Firing) -> Result<()>;
}

pub(crate) struct Outcome {
    pub summary: Summary,
    /// Seconds since the start.
    pub clock: f64,
    pub statistics: Statistics,
}

pub(super) struct Run<'a> {
    pub definition: &'a Definition,
    pub model: &'a Model,
    pub options: &'a Options,
    pub start: Micros,
    pub watcher: Watcher<'a>,
}

impl Run<'_> {
    pub fn once<S: Store>(&self, machine: &mut Machine<S>, sink: &mut impl Sink<S>) -> Result<Outcome> {
        let (model, options) = (self.model, self.options);
        let steps = options.steps.unwrap_or(if options.until.is_some() { u64::MAX } else { DEFAULT_STEPS });
        let end = options.until.map_or(Micros::MAX, |until| self.start.saturating_add(time::from_seconds(until)));
        let mut scheduler = Scheduler::new(model, Policy::Simulation);
        let has_more_timers =
            scheduler.has_alarms() || model.transitions.iter().any(|transition| transition.takes.is_some());
        let mut collector = Collector::new(machine, model, options, has_more_timers)?;
        let (mut summary, mut released) = (Summary::default(), Changes::default());
        let (mut idle, mut instant_began, mut done, mut callers) = (0, 0, 0.0, Callers::default());
        for turn in 0u64.. {
            if turn % 8192 == 0 {
                let by_time = options
                    .until
                    .map_or(0.0, |until| time::to_seconds(machine.world.now - self.start) / until.max(1e-9));
                let now = by_time.max(summary.firings as f64 / steps.max(1) as f64).min(1.0);
                (self.watcher.progress)(now - std::mem::replace(&mut done, now));
            }
            if self.watcher.interrupt.load(Ordering::Relaxed) {
                summary.stop(Stopped::Interrupted, "what was simulated so far is kept");
            } else if summary.firings >= steps {
                summary.stop(
                    Stopped::Steps,
                    if options.steps.is_some() {
                        "the step limit is reached"
                    } else {
                        "the default step limit is reached: give --steps or --until"
                    },
                );
            } else if options.steps.is_none() && summary.firings - instant_began >= MOST_AT_ONCE {
                summary.stop(
                    Stopped::Steps,
                    "the net fires without end while no time passes: give it delays, or use --steps",
                );
            }
            if !summary.reason.is_empty() {
                break;
            }
            let (choice, mut timer) = (scheduler.choose(machine)?, machine.store.next_due()?);
            if has_more_timers {
                scheduler.lapsed.drain(..).for_each(|binding| callers.forget(&binding));
                timer = [timer, scheduler.next_alarm(), callers.next()].into_iter().flatten().min();
            }
            match (choice, timer) {
                (Choice::Fire(binding), _)
                    if has_more_timers && !self.is_caller_done(&mut callers, machine, &binding)? =>
                {
                    scheduler.park(model, &binding, Stall::Caller);
                }
                (Choice::Fire(mut binding), timer) => {
                    let firing = self.fire(machine, &mut binding)?;
                    let (id, changed) = (binding.transition, !firing.changed_nothing());
                    idle = if changed { 0 } else { idle + 1 };
                    // A firing that changes nothing would hold a pending timer up for ever.
                    let is_parked = match timer {
                        Some(_) => model.transitions[id].externals.is_empty() || idle >= PATIENCE,
                        None => options.steps.is_none() && idle >= PATIENCE,
                    };
                    if changed || model.transitions[id].takes.is_some() {
                        scheduler.fired(model, &binding);
                    } else if is_parked {
                        scheduler.park(model, &binding, Stall::NoEffect);
                    }
                    summary.count(firing.committed());
                    scheduler.observe(&firing);
                    collector.fired(machine, model, &firing)?;
                    sink.fired(&mut machine.store, &firing)?;
                    machine.recycle(firing);
                }
                (Choice::Failed(id, error), _) => {
                    return Err(self.at(model.transitions[id].span, &model.transitions[id].name, error));
                }
                (_, Some(due)) if due > end => {
                    machine.set_time(end);
                    summary.stop(Stopped::Until, "the time limit is reached");
                }
                (_, Some(due)) => {
                    (instant_began, idle) = (summary.firings, 0);
                    machine.set_time(due.max(machine.world.now));
                    machine.release(usize::MAX, &mut released)?;
                    scheduler.hear(&released);
                    scheduler.tick();
                    collector.released(machine.world.now, &released);
                    if has_more_timers {
                        callers.take_done(machine.world.now).for_each(|binding| scheduler.wake(model, &binding));
                        scheduler.ring(machine)?.map_or(Ok(()), |turned| collector.turned(machine, model, &turned))?;
                    }
                }
                (Choice::Blocked(id), None) => summary.block(&model.transitions[id].name),
                (Choice::Nothing, None) => {
                    summary.stop(Stopped::Quiescent, "nothing is left that would change anything")
                }
            }
        }
        (self.watcher.progress)(1.0 - done);
        Ok(Outcome {
            summary,
            clock: time::to_seconds(machine.world.now - self.start),
            statistics: collector.finish(machine, model)?,
        })
    }

    fn is_caller_done<S: Store>(
        &self,
        callers: &mut Callers,
        machine: &mut Machine<S>,
        binding: &Binding,
    ) -> Result<bool> {
        let transition = &self.model.transitions[binding.transition];
        let is_done =
            transition.takes.as_ref().map_or(Ok(true), |takes| callers.is_done(binding, takes, &mut machine.world));
        is_done.map_err(|error| self.at(transition.span, &transition.name, error))
    }

    #[inline]
    fn fire<S: Store>(&self, machine: &mut Machine<S>, binding: &mut Binding) -> Result<Box<Firing>> {
        let transition = &self.model.transitions[binding.transition];
        if transition.part.is_some()
            && let Some(failure) = perhaps_failure(self.model, &mut machine.world, binding)
        {
            return machine.fire(&failure).map_err(|error| self.at(transition.span, &transition.name, error));
        }
        let at_transition = |error| (transition.span, error);
        let fired = machine.make_fresh(binding).map_err(at_transition).and_then(|()| {
            if !transition.externals.is_empty() {
                Sampler { transition, world: &mut machine.world }.fill(&mut binding.values)?;
            }
            machine.fire(binding).map_err(at_transition)
        });
        fired.map_err(|(span, error)| {
            self.at(span, &format!("{}({})", transition.name, binding.named_inputs(self.model)), error)
        })
    }

    /// A firing's error, at its place in the net file.
    fn at(&self, span: Span, firing: &str, error: Error) -> Error {
        if error.kind() != ErrorKind::Binding {
            return error;
        }
        let diagnostic = Diagnostic::error(span, format!("{firing}: {error}"))
            .hint(format!("--seed {} repeats this run", self.options.seed));
        Error::reported(ErrorKind::Binding, self.definition.report(vec![diagnostic]))
    }
}
