//! `run`: fires automatic transitions, a batch to a commit, until there is a reason to stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;

use super::Session;
use super::batch::{Batch, Options};
use crate::error::{ErrorKind, Result};
use crate::model::task::Step;
use crate::store::{Pause, SetAside};
use crate::time;

/// How often an idle watcher asks whether the file has changed.
pub(crate) const POLL: Duration = Duration::from_millis(20);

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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bad_cells: Vec<String>,
}

impl Summary {
    pub fn count(&mut self, committed: bool) {
        self.firings += 1;
        *if committed { &mut self.commits } else { &mut self.rollbacks } += 1;
    }

    fn add(&mut self, batch: &Batch) {
        self.firings += batch.firings();
        self.commits += batch.commits;
        self.rollbacks += batch.rollbacks;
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
        // A misfit that appears later may be the middle of a migration. One at the start is the caller's to mend.
        if !self.fit.is_paused {
            self.fit.check()?;
        }
        self.worker.start();
        self.prune_at = None;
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
                Err(error) if options.watch && (error.kind() == ErrorKind::Busy || self.db().is_cut_off()) => {
                    tracing::warn!("{error}; still watching");
                    continue;
                }
                batch => batch?,
            };
            summary.add(&batch);
            report(&batch)?;
            if !batch.exhausted {
                self.machine.store.give_way();
            } else if options.watch {
                self.wait_for_work(interrupt)?;
            } else {
                self.persistently(|session| {
                    session.read(|session| session.explain(&mut summary, batch.blocked_by.as_deref()))
                })?;
                break;
            }
        }
        if !self.fit.stands_still() {
            (summary.errors, summary.bad_cells) =
                self.persistently(|session| session.read(|session| Ok((session.set_asides()?, session.bad_cells()?))))?;
        }
        tracing::debug!(round_trips = self.db().round_trips(), firings = summary.firings, "the run has ended");
        Ok(summary)
    }

    /// It naps at least once, so that commits which follow closely are taken in together.
    fn wait_for_work(&mut self, interrupt: &AtomicBool) -> Result<()> {
        loop {
            let nap =
                self.nap().or_else(|error| if error.kind() == ErrorKind::Busy { Ok(POLL) } else { Err(error) })?;
            self.machine.store.sleep(nap);
            if interrupt.load(Ordering::Relaxed) || self.has_work()? {
                return Ok(());
            }
        }
    }

    /// Whether someone has written, a timer is due, or the time may have enabled something.
    pub fn has_work(&mut self) -> Result<bool> {
        self.finds_work()
            .or_else(|error| if error.kind() == ErrorKind::Busy { Ok(self.db().is_cut_off()) } else { Err(error) })
    }

    fn finds_work(&mut self) -> Result<bool> {
        let now = (self.clock)();
        match self.db().others_committed() {
            Ok(false) if self.fit.stands_still() => Ok(self.db().pause_state()? == Pause::Abandoned),

            committed => Ok(committed?
                || self.next_wake()?.is_some_and(|due| due <= now)
                || self.is_recheck_due(now)
                || self.is_take_over_due()
                || self.is_pruning_due(now)
                || (self.worker.is_tick_due(now) && self.worker.scheduler.reads_clock())),
        }
    }

    /// When the next token comes due, or the next row.
    pub fn next_wake(&mut self) -> Result<Option<time::Micros>> {
        Ok(self.machine.store.next_due()?.into_iter().chain(self.worker.scheduler.next_alarm()).min())
    }

    /// How long an idle watcher may sleep.
    pub fn nap(&mut self) -> Result<Duration> {
        if self.fit.stands_still() {
            return Ok(POLL);
        }
        let wait = self.next_wake()?.map(|due| Duration::from_micros(due.saturating_sub((self.clock)()).max(0) as u64));
        Ok(wait.map_or(POLL, |wait| wait.min(POLL)))
    }

    fn explain(&mut self, summary: &mut Summary, blocked_by: Option<&str>) -> Result<()> {
        if let Some(name) = blocked_by {
            summary.block(name);
            return Ok(());
        }
        let model = self.model();
        let (mut callers, mut stuck, mut failed, errors) = (Vec::new(), Vec::new(), Vec::new(), self.set_asides()?);
        let mut jobs = Vec::new();
        for (id, transition) in model.transitions.entries() {
            let name = format!("`{}`", model.written_name(id));
            if errors.iter().any(|aside| aside.transition == transition.name) {
                failed.push(name);
            } else if self.machine.enabled(id, &[], 1).is_ok_and(|found| !found.is_empty()) {
                match transition.step() {
                    None if transition.is_automatic() => stuck.push(name),
                    None => callers.push(name),
                    Some(Step::Claim | Step::Reclaim) => jobs.push(format!("{name} waits for a worker")),
                    Some(Step::Retry) => jobs.push(format!("{name} has an incident")),
                    Some(_) => {}
                }
            }
        }
        jobs.dedup();
        let jobs = (!jobs.is_empty()).then(|| jobs.join(", "));
        let callers = (!callers.is_empty()).then(|| format!("a caller may fire {}", callers.join(", ")));
        let timer = self
            .next_wake()?
            .map(|due| format!("the next timer is at {} (--watch waits for it)", time::iso_seconds(due)));
        let stuck = (!stuck.is_empty()).then(|| format!("firing {} changes nothing", stuck.join(", ")));
        let failed = (!failed.is_empty()).then(|| format!("{} is set aside after an error", failed.join(", ")));
        let stopped =
            if callers.is_some() || jobs.is_some() || timer.is_some() { Stopped::Waiting } else { Stopped::Quiescent };
        let parts: Vec<String> = [callers, jobs, timer, stuck, failed].into_iter().flatten().collect();
        summary.stop(stopped, if parts.is_empty() { "no transition is enabled".to_owned() } else { parts.join("; ") });
        Ok(())
    }
}
