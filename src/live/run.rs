//! `run`: fires automatic transitions, a batch to a commit, until there is a reason to stop.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Session;
use super::transaction::Outcome;
use crate::engine::Delays;
use crate::engine::scheduler::{Choice, Hold, Policy, Scheduler};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Model, TransitionId};
use crate::store::{Binding, Entry, Firing, SetAside};
use crate::time;
use crate::value::Named;

/// How often an idle watcher asks whether the file has changed.
pub(crate) const POLL: Duration = Duration::from_millis(20);
/// A batch ends after this long, however large `--batch` is.
const LONGEST_BATCH: Duration = Duration::from_millis(250);

/// Why a run ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Stopped {
    /// Nothing is left that would change anything.
    #[default]
    Quiescent,
    /// The step limit was reached.
    Steps,
    /// What is left waits for a caller or a timer.
    Waiting,
    /// A transition that `run` cannot fire keeps one of lower priority from firing.
    Blocked,
    /// A signal arrived.
    Interrupted,
    /// A simulation reached its time limit.
    Until,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Summary {
    pub firings: u64,
    pub commits: u64,
    pub rollbacks: u64,
    pub stopped: Stopped,
    /// The reason, in words.
    pub reason: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked_by: Option<String>,
    /// The bindings that are set aside.
    pub errors: Vec<SetAside>,
}

impl Summary {
    pub fn count(&mut self, committed: bool) {
        self.firings += 1;
        *if committed { &mut self.commits } else { &mut self.rollbacks } += 1;
    }

    pub fn stop(&mut self, stopped: Stopped, reason: impl Into<String>) {
        (self.stopped, self.reason) = (stopped, reason.into());
    }

    pub fn block(&mut self, name: &str) {
        self.stop(
            Stopped::Blocked,
            format!("`{name}` is enabled and has a higher priority, but cannot be fired here or changes nothing"),
        );
        self.blocked_by = Some(name.to_owned());
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub steps: Option<u64>,
    pub watch: bool,
    pub batch: u64,
    pub seed: Option<u64>,
    /// Whether the caller wants to hear of each firing.
    pub announce: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { steps: None, watch: false, batch: 1, seed: None, announce: false }
    }
}

/// What one transaction did. It is durable by the time anyone sees this.
#[derive(Default)]
pub(crate) struct Batch {
    pub outcomes: Vec<bool>,
    pub entries: Vec<Entry>,
    /// Errors that were not reported before.
    pub errors: Vec<SetAside>,
    /// Nothing more can be fired now.
    pub exhausted: bool,
    pub blocked_by: Option<String>,
}

/// What a session keeps from batch to batch.
#[derive(Default)]
pub(super) struct Runner {
    pub scheduler: Option<Scheduler>,
    reported: HashSet<String>,
    courtesy: Courtesy,
}

/// SQLite has no queue for its write lock: a waiting writer sleeps, and tries again. So a busy run must leave gaps.
#[derive(Default)]
struct Courtesy {
    last_news: Option<Instant>,
    last_gap: Option<Instant>,
    last_long_gap: Option<Instant>,
}

impl Courtesy {
    /// How long to leave the lock alone now.
    fn gap(&mut self) -> Duration {
        let now = Instant::now();
        let since = |at: &mut Option<Instant>| now.saturating_duration_since(*at.get_or_insert(now));
        let (busy, long_busy) = (since(&mut self.last_gap), since(&mut self.last_long_gap));
        let shared = self.last_news.is_some_and(|at| now - at < Duration::from_secs(1));
        let gap = match (shared, busy.as_millis(), long_busy.as_millis()) {
            // SQLite's own busy handler sleeps 100 ms at most, so every waiting writer wakes in this gap.
            (_, _, 2000..) => {
                self.last_long_gap = None;
                Duration::from_millis(105)
            }
            (true, 4.., _) => busy.min(Duration::from_millis(100)) / 2,
            (false, 200.., _) => Duration::from_millis(1),
            _ => return Duration::ZERO,
        };
        self.last_gap = None;
        gap
    }
}

impl Runner {
    pub fn heard_news(&mut self) {
        if let Some(scheduler) = &mut self.scheduler {
            scheduler.reset();
            self.courtesy.last_news = Some(Instant::now());
        }
    }
}

impl Session {
    /// `report` hears of each batch once it is committed.
    pub fn run(
        &mut self,
        options: Options,
        interrupt: &AtomicBool,
        report: &mut dyn FnMut(&Batch) -> Result<()>,
    ) -> Result<Summary> {
        if let Some(seed) = options.seed {
            self.machine.world.rng = rand::SeedableRng::seed_from_u64(seed);
        }
        if options.batch >= 100 {
            self.machine.store.expect_batches()?;
        }
        let mut summary = Summary::default();
        loop {
            let left = options.steps.map_or(u64::MAX, |steps| steps - summary.firings);
            if interrupt.load(Ordering::Relaxed) {
                summary.stop(Stopped::Interrupted, "the last transaction was finished first");
                break;
            } else if left == 0 {
                summary.stop(Stopped::Steps, "the step limit is reached");
                break;
            }
            let batch = match self.run_batch(Options { batch: options.batch.min(left), ..options }) {
                Err(error) if options.watch && error.kind() == ErrorKind::Busy => {
                    tracing::warn!("{error}; still watching");
                    continue;
                }
                batch => batch?,
            };
            batch.outcomes.iter().for_each(|&committed| summary.count(committed));
            report(&batch)?;
            if !batch.exhausted {
                self.give_way()?;
            } else if options.watch {
                while !interrupt.load(Ordering::Relaxed) && !self.has_work()? {
                    std::thread::sleep(self.nap()?);
                    self.rested();
                }
            } else {
                self.read(|session| session.explain(&mut summary, batch.blocked_by.as_deref()))?;
                break;
            }
        }
        summary.errors = self.read(Self::set_asides)?;
        Ok(summary)
    }

    /// Between batches: lets other writers in, and keeps the WAL small.
    pub fn give_way(&mut self) -> Result<()> {
        let gap = self.runner.courtesy.gap();
        if !gap.is_zero() && self.db().location().is_some() {
            std::thread::sleep(gap);
            self.machine.store.tidy_up()?;
        }
        Ok(())
    }

    /// Whether someone has written, or a timer is due.
    pub fn has_work(&mut self) -> Result<bool> {
        match self.machine.store.others_committed() {
            Err(error) if error.kind() == ErrorKind::Busy => Ok(false),
            news => Ok(news? || self.machine.store.next_due()?.is_some_and(|due| due <= (self.clock)())),
        }
    }

    /// The lock has been free for a while, so no gap is owed.
    pub fn rested(&mut self) {
        (self.runner.courtesy.last_gap, self.runner.courtesy.last_long_gap) = (None, None);
    }

    /// How long an idle watcher may sleep.
    pub fn nap(&mut self) -> Result<Duration> {
        let wait = self
            .machine
            .store
            .next_due()?
            .map(|due| Duration::from_micros(due.saturating_sub((self.clock)()).max(0) as u64));
        Ok(wait.map_or(POLL, |wait| wait.min(POLL)))
    }

    /// One transaction. It fires what is ready, and never waits to fill.
    pub fn run_batch(&mut self, options: Options) -> Result<Batch> {
        self.write(|session| {
            let (mut batch, start) = (Batch::default(), Instant::now());
            for turn in 1u64.. {
                if matches!(session.step(&mut batch, options)?, Outcome::TryAgain)
                    || batch.exhausted
                    || batch.outcomes.len() as u64 >= options.batch
                    || (turn % 8 == 0 && start.elapsed() > LONGEST_BATCH)
                {
                    break;
                }
                session.machine.set_time((session.clock)());
                session.release_due_tokens()?;
            }
            Ok(batch)
        })
    }

    fn scheduler(&mut self, model: &Model, options: Options) -> Result<&mut Scheduler> {
        let db = &self.machine.store;
        match &mut self.runner.scheduler {
            Some(scheduler) => Ok(scheduler),
            empty => {
                let mut scheduler =
                    Scheduler::new(model, if options.seed.is_some() { Policy::Shuffled } else { Policy::InTurn });
                // The turn goes on where the last run left it, so that `--steps 1` is fair too.
                scheduler.turn = db.last_entry()?.and_then(|last| model.transition_named(&last.transition).ok());
                Ok(empty.insert(scheduler))
            }
        }
    }

    fn step(&mut self, batch: &mut Batch, options: Options) -> Result<Outcome<()>> {
        let model = self.model();
        self.scheduler(&model, options)?;
        let Some(scheduler) = &mut self.runner.scheduler else { return Ok(Outcome::Done(())) };
        let (mut binding, quiet) = match scheduler.choose(&mut self.machine, &model)? {
            Choice::Fire { binding, quiet } => (binding, quiet),
            Choice::Failed(id, error) => {
                return self.set_aside(batch, &model, id, Named::default(), &error).map(Outcome::Done);
            }
            // What has fired since may have cured them.
            Choice::Nothing | Choice::Blocked(_) if scheduler.has_untried_errors() => {
                scheduler.retry_errors();
                return Ok(Outcome::Done(()));
            }
            end => {
                batch.exhausted = true;
                batch.blocked_by =
                    if let Choice::Blocked(id) = end { Some(model.transitions[id].name.clone()) } else { None };
                return self.drop_cured_errors().map(Outcome::Done);
            }
        };
        let fired = self.machine.make_fresh(&mut binding).and_then(|()| self.fire_unless_quiet(&binding, quiet));
        let (id, scheduler) = (binding.transition, self.scheduler(&model, options)?);
        match &fired {
            Ok(Outcome::Done(Some(firing))) if !firing.changed_nothing() => scheduler.fired(id, &binding.values),
            Ok(Outcome::Done(_)) => scheduler.hold(&model, id, &binding.values, Hold::Idle),
            Ok(Outcome::TryAgain) => scheduler.reset(),
            Err(error) if error.kind() == ErrorKind::Binding => {
                scheduler.hold(&model, id, &binding.values, Hold::Error);
                return self.set_aside(batch, &model, id, binding.named_inputs(&model), error).map(Outcome::Done);
            }
            Err(_) => {}
        }
        let Outcome::Done(firing) = fired? else { return Ok(Outcome::TryAgain) };
        if let Some(firing) = firing {
            let seq = self.record(&firing)?;
            batch.outcomes.push(firing.committed());
            batch.entries.extend(options.announce.then(|| firing.entry(&model, seq)));
            self.machine.recycle(firing);
        }
        Ok(Outcome::Done(()))
    }

    fn fire_unless_quiet(&mut self, binding: &Binding, quiet: bool) -> Result<Outcome<Option<Box<Firing>>>> {
        let Outcome::Done(attempt) = self.attempt(binding, Delays::Drawn)? else { return Ok(Outcome::TryAgain) };
        if quiet && attempt.changes_nothing(&self.machine.model) {
            return self.machine.withdraw(attempt).map(|_| Outcome::Done(None));
        }
        self.machine.keep(attempt).map(|firing| Outcome::Done(Some(firing)))
    }

    fn set_aside(
        &mut self,
        batch: &mut Batch,
        model: &Model,
        id: TransitionId,
        binding: Named,
        error: &Error,
    ) -> Result<()> {
        let transition = &model.transitions[id];
        let aside = SetAside {
            transition: transition.name.clone(),
            binding,
            message: error.to_string(),
            at: time::iso(self.machine.world.now),
        };
        self.machine.store.set_aside(&aside)?;
        self.has_errors = Some(true);
        if self.runner.reported.insert(aside.to_string()) {
            batch.errors.push(aside);
        }
        Ok(())
    }

    fn drop_cured_errors(&mut self) -> Result<()> {
        if self.has_errors == Some(false) {
            return Ok(());
        }
        let all = self.db().set_asides()?;
        self.has_errors = Some(!all.is_empty());
        if all.is_empty() {
            self.runner.reported.clear();
        }
        for aside in all {
            if !self.still_stands(&aside) {
                self.machine.store.clear_set_aside(&aside.transition, &aside.binding)?;
            }
        }
        Ok(())
    }

    fn explain(&mut self, summary: &mut Summary, blocked_by: Option<&str>) -> Result<()> {
        if let Some(name) = blocked_by {
            summary.block(name);
            return Ok(());
        }
        let model = self.model();
        let (mut callers, mut stuck, mut failed, errors) = (Vec::new(), Vec::new(), Vec::new(), self.set_asides()?);
        for (id, transition) in model.transitions.entries() {
            if errors.iter().any(|aside| aside.transition == transition.name) {
                failed.push(format!("`{}`", transition.name));
            } else if self.machine.enabled(id, &[], 1).is_ok_and(|found| !found.is_empty()) {
                if transition.is_automatic() { &mut stuck } else { &mut callers }
                    .push(format!("`{}`", transition.name));
            }
        }
        let callers = (!callers.is_empty()).then(|| format!("a caller may fire {}", callers.join(", ")));
        let timer = self
            .machine
            .store
            .next_due()?
            .map(|due| format!("the next timer is at {} (--watch waits for it)", time::iso_seconds(due)));
        let stuck = (!stuck.is_empty()).then(|| format!("firing {} changes nothing", stuck.join(", ")));
        let failed = (!failed.is_empty()).then(|| format!("{} is set aside after an error", failed.join(", ")));
        let stopped = if callers.is_some() || timer.is_some() { Stopped::Waiting } else { Stopped::Quiescent };
        let parts: Vec<String> = [callers, timer, stuck, failed].into_iter().flatten().collect();
        summary.stop(stopped, if parts.is_empty() { "no transition is enabled".to_owned() } else { parts.join("; ") });
        Ok(())
    }
}
