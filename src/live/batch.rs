//! One transaction of a run.
//!
//! A busy worker chooses under the write lock, where a choice costs a few lookups. One that is idle, or whose search
//! has been cut short there, first *surveys* in a reading transaction, and takes the lock only for what it has found.

use std::time::{Duration, Instant};

use super::Session;
use super::firing::Numbering;
use super::transaction::{Outcome, Waiting};
use super::worker::{Hold, Next, Worker};
use crate::engine::scheduler::{Choice, Policy};
use crate::engine::{Delays, Stall};
use crate::error::{Error, ErrorKind, Result};
use crate::model::TransitionId;
use crate::store::{Binding, Entry, Firing, Halt, Parked, Recall, SetAside, Violation};
use crate::time::Micros;
use crate::value::Named;

/// A batch ends after this long, however large `--batch` is.
const LONGEST_BATCH: Duration = Duration::from_millis(250);
/// Others may keep undoing what the surveys find. After so many, one search is run to its end under the lock.
pub(super) const MOST_CUT_SEARCHES: u32 = 3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub steps: Option<u64>,
    pub watch: bool,
    pub batch: u64,
    pub seed: Option<u64>,
    /// Whether the caller wants to hear of each firing.
    pub announce: bool,
    /// How long firings and their keys are kept.
    pub retain: Option<Micros>,
}

impl Default for Options {
    fn default() -> Self {
        Self { steps: None, watch: false, batch: 1, seed: None, announce: false, retain: None }
    }
}

/// What one transaction did. It is durable by the time anyone sees this.
#[derive(Default)]
pub(crate) struct Batch {
    pub commits: u64,
    pub rollbacks: u64,
    pub entries: Vec<Entry>,
    /// Errors that were not reported before.
    pub errors: Vec<SetAside>,
    /// Nothing more can be fired now.
    pub exhausted: bool,
    pub blocked_by: Option<String>,
}

impl Batch {
    pub fn firings(&self) -> u64 {
        self.commits + self.rollbacks
    }
}

/// How the try of a binding ended.
enum Tried {
    Fired(Box<Firing>),
    /// It would have changed nothing, just as the journal says already.
    Repeated(Option<Violation>),
}

impl Session {
    /// It fires what is ready, and never waits to fill. A watcher has nothing to do while the net stands still.
    pub fn run_batch(&mut self, options: Options) -> Result<Batch> {
        if !options.watch {
            return self.fire_batch(options, Waiting::OutPauses);
        }
        self.expect_news();
        let batch = if self.stands_still() && self.look(|session| Ok(session.stands_still()))? {
            None
        } else {
            match self.fire_batch(options, Waiting::Never) {
                Err(_) if self.stands_still() => None,
                batch => Some(batch?),
            }
        };
        Ok(batch.unwrap_or_else(|| {
            self.tell_of_standstill();
            Batch { exhausted: true, ..Batch::default() }
        }))
    }

    fn fire_batch(&mut self, options: Options, waiting: Waiting) -> Result<Batch> {
        if self.db().is_concurrent() {
            self.expect_news();
        }
        options.retain.map_or(Ok(()), |retain| self.prune_if_due(retain, waiting))?;
        let share = self.machine.store.share();
        self.worker.scheduler.share(&mut self.machine, share);
        let mut batch = Batch::default();
        if matches!(self.worker.next, Next::Survey) {
            batch = self
                .persistently(|session| session.look(|session| session.recalling(|session| session.survey(options))))?;
        }
        if !batch.exhausted {
            batch = self.write_shared(waiting, |session| session.fill(options))?;
            batch.entries.iter_mut().for_each(|entry| entry.seq = self.db().settled(entry.seq));
        }
        if batch.exhausted && self.take_over(options.watch) {
            (batch.exhausted, self.worker.next) = (false, Next::Choose);
        }
        Ok(batch)
    }

    pub(super) fn adopt_policy(&mut self, options: Options) -> Result<()> {
        if self.db().is_concurrent() {
            self.expect_news();
        }
        let policy = Some(if options.seed.is_some() { Policy::Shuffled } else { Policy::InTurn });
        if self.worker.policy != policy {
            self.worker = Worker::new(&self.machine.model, policy);
            // The turn goes on where the last run left it, so that `--steps 1` is fair too.
            let last = self.db().last_entry()?;
            self.worker.scheduler.turn =
                last.and_then(|entry| self.machine.model.transition_named(&entry.transition).ok());
        }
        Ok(())
    }

    fn survey(&mut self, options: Options) -> Result<Batch> {
        let mut batch = Batch::default();
        self.adopt_policy(options)?;
        self.worker.next = Next::Choose;
        if self.needs_lock()? {
            return Ok(batch);
        }
        self.recheck_if_due();
        self.look_for_bad_cells()?;
        self.worker.pass_time(self.machine.world.now);
        match self.worker.scheduler.choose(&mut self.machine)? {
            end @ (Choice::Nothing | Choice::Blocked(_)) => {
                if self.worker.is_audit_due {
                    self.machine.store.recall(Recall::Never);
                    self.audit_holds()?;
                }
                self.conclude(&mut batch, &end);
            }
            choice => self.worker.next = Next::Take(choice),
        }
        if self.worker.scheduler.has_volatile_views() || self.worker.scheduler.has_alarms() {
            self.worker.disturb();
        }
        Ok(batch)
    }

    /// Nothing can be fired.
    fn conclude(&mut self, batch: &mut Batch, end: &Choice) {
        batch.exhausted = !self.has_lapsed_holds();
        if let Choice::Blocked(id) = *end {
            batch.blocked_by = Some(self.machine.model.transitions[id].name.clone());
        }
        (self.worker.next, self.worker.cut_searches) = (Next::Survey, 0);
        self.worker.resume_ticking();
    }

    fn fill(&mut self, options: Options) -> Result<Batch> {
        let mut batch = Batch::default();
        self.add_firings(&mut batch, options).map(|()| batch)
    }

    fn add_firings(&mut self, batch: &mut Batch, options: Options) -> Result<()> {
        self.adopt_policy(options)?;
        self.recheck_if_due();
        self.look_for_bad_cells()?;
        self.delete_lapsed_holds()?;
        let start = Instant::now();
        loop {
            self.worker.pass_time(self.machine.world.now);
            let goes_on = match self.recalling(Self::choose_under_lock)? {
                None => false,
                Some(Choice::Fire(binding)) => matches!(self.step(binding, None, batch, options)?, Outcome::Done(())),
                Some(Choice::Failed(id, error)) => {
                    self.set_search_aside(id, &error, batch)?;
                    true
                }
                Some(end) => {
                    self.conclude(batch, &end);
                    batch.exhausted &= !self.worker.is_audit_due && !self.machine.store.skipped_news();
                    false
                }
            };
            if !goes_on
                || batch.firings() >= options.batch
                || start.elapsed() > LONGEST_BATCH
                || self.machine.store.should_yield()
            {
                return Ok(());
            }
            self.machine.set_time((self.clock)());
            // Beside others, tokens are released in a transaction of their own.
            if (self.company.is_present && self.machine.has_due_tokens()?)
                || self.release_due_tokens()? == Outcome::TryAgain
            {
                return Ok(());
            }
        }
    }

    /// `None` if the search was cut short, and a survey must go on with it.
    fn choose_under_lock(&mut self) -> Result<Option<Choice>> {
        let chosen =
            if self.worker.cut_searches < MOST_CUT_SEARCHES { self.briefly(Self::choose) } else { self.choose() };
        if let Err(Halt::OutOfEffort) = chosen {
            (self.worker.next, self.worker.cut_searches) = (Next::Survey, self.worker.cut_searches + 1);
            return Ok(None);
        }
        self.worker.cut_searches = 0;
        Ok(Some(chosen?))
    }

    fn choose(&mut self) -> Result<Choice, Halt> {
        let (scheduler, machine) = (&mut self.worker.scheduler, &mut self.machine);
        match std::mem::take(&mut self.worker.next) {
            Next::Take(choice) => return Ok(choice),
            Next::Confirm(binding) if scheduler.confirms(machine, &binding)? => return Ok(Choice::Fire(binding)),
            Next::Confirm(_) | Next::Choose | Next::Survey => {}
        }
        match scheduler.choose(machine)? {
            // A view that reads the clock may have other rows than at the last tick.
            Choice::Nothing | Choice::Blocked(_) if scheduler.has_volatile_views() => {
                scheduler.doubt_volatile_views();
                scheduler.choose(machine)
            }
            choice => Ok(choice),
        }
    }

    pub(super) fn set_search_aside(&mut self, id: TransitionId, error: &Error, batch: &mut Batch) -> Result<()> {
        let search = Hold { transition: self.machine.model.transitions[id].name.clone(), binding: Named::default() };
        batch.errors.extend(self.set_aside(search, error)?);
        (self.worker.is_audit_due, self.company.has_touched_holds) = (true, true);
        Ok(())
    }

    /// Fires what the scheduler has chosen, or sets it aside.
    pub(super) fn step(
        &mut self,
        mut binding: Binding,
        user: Option<&str>,
        batch: &mut Batch,
        options: Options,
    ) -> Result<Outcome<()>> {
        let tried = self.try_binding(&mut binding);
        if !matches!(&tried, Ok(Outcome::Done(Tried::Fired(firing))) if !self.company.is_present || !firing.changed_nothing())
        {
            self.company.note_passed_over(&binding);
        }
        let (scheduler, model) = (&mut self.worker.scheduler, &*self.machine.model);
        match tried {
            Ok(Outcome::TryAgain) => return Ok(Outcome::TryAgain),
            Ok(Outcome::Done(Tried::Repeated(violation))) => {
                scheduler.park(model, &binding, Stall::after(violation.as_ref()))
            }
            Ok(Outcome::Done(Tried::Fired(mut firing))) => {
                firing.user = user.map(str::to_owned);
                let changed_nothing = firing.changed_nothing();
                if changed_nothing {
                    scheduler.park(model, &binding, Stall::after(firing.violation.as_ref()));
                } else {
                    scheduler.fired(model, &binding);
                    self.worker.resume_ticking();
                }
                let seq =
                    self.record(&firing, if changed_nothing { Numbering::AtOnce } else { Numbering::AfterCommit })?;
                if changed_nothing {
                    self.park(&firing, seq)?;
                }
                *if firing.committed() { &mut batch.commits } else { &mut batch.rollbacks } += 1;
                batch.entries.extend(options.announce.then(|| firing.entry(&self.machine.model, seq)));
                self.machine.recycle(firing);
            }
            Err(error) if error.kind() == ErrorKind::Binding => {
                scheduler.park(model, &binding, Stall::Error);
                let hold = Hold::of(model, &binding);
                batch.errors.extend(self.set_aside(hold, &error)?);
            }
            Err(error) => return Err(error),
        }
        Ok(Outcome::Done(()))
    }

    /// A firing that only repeats a parked one is left out, whoever parked that. So a stuck job is journalled once, and
    /// two workers do not keep waking each other.
    fn try_binding(&mut self, binding: &mut Binding) -> Result<Outcome<Tried>> {
        self.machine.make_fresh(binding)?;
        if !self.secure(binding)? {
            return Ok(Outcome::TryAgain);
        }
        let Some(Parked { violation: last, .. }) = self.parking_of(binding)? else {
            return Ok(self.fire_binding(binding)?.map(Tried::Fired));
        };
        let Outcome::Done(attempt) = self.attempt(binding, Delays::Drawn)? else { return Ok(Outcome::TryAgain) };
        let constraint =
            |violation: &Option<Violation>| violation.as_ref().map(|violation| violation.constraint.clone());
        Ok(Outcome::Done(
            if attempt.changes_nothing(&self.machine.model)
                && constraint(&attempt.firing().violation) == constraint(&last)
            {
                Tried::Repeated(self.machine.withdraw(attempt)?.violation)
            } else {
                Tried::Fired(self.machine.keep(attempt)?)
            },
        ))
    }
}
