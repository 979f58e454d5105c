//! Hands a task's jobs to a worker.
//!
//! The scheduler finds them as it finds automatic firings. So asking again costs what has changed since, and takes the
//! write lock only if there is something to hand out.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::batch::{Batch, MOST_CUT_SEARCHES, Options};
use super::fit::PAUSED;
use super::transaction::{Outcome, Waiting};
use super::{Caller, Session};
use crate::engine::scheduler::Choice;
use crate::error::{Error, ErrorKind, Result};
use crate::model::task::{ATTEMPT, CLAIM, KEY, Step, Task, USER, WORKER};
use crate::model::{Model, TransitionId};
use crate::store::{Entry, Halt};
use crate::time::{self, Micros};
use crate::value::{Named, Val};

/// How often a waiting worker asks again.
pub(crate) const POLL: Duration = Duration::from_millis(10);
/// The most jobs in one claim, and the most leases that one transaction ends.
pub(crate) const MOST_JOBS: usize = 1000;

#[derive(Clone, Debug)]
pub(crate) struct ClaimRequest {
    /// A task's name, or a topic.
    pub task: String,
    /// A name for people to see.
    pub worker: Option<String>,
    pub limit: usize,
    pub caller: Caller,
}

/// One try of a job, as its worker gets it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Claim {
    pub id: String,
    pub key: String,
    pub transition: String,
    /// The input variables.
    pub binding: Named,
    pub attempt: i64,
    pub until: String,
    /// In seconds, for a worker whose clock differs.
    pub lease: f64,
}

impl ClaimRequest {
    /// Of a topic's tasks, those that the caller may work on.
    fn tasks<'a>(&self, model: &'a Model) -> Result<Vec<&'a Task>> {
        let (permitted, others): (Vec<_>, Vec<_>) =
            model.tasks_called(&self.task)?.into_iter().partition(|task| self.caller.may(&task.name));
        others.first().filter(|_| permitted.is_empty()).map_or(Ok(()), |task| self.caller.permit(&task.name))?;
        Ok(permitted)
    }
}

impl Claim {
    /// From a firing that has just started a lease.
    pub(super) fn new(task: &Task, Entry { binding, .. }: &Entry, now: Micros) -> Self {
        let text = |name: &str| binding.get(name).map(Val::plain).unwrap_or_default();
        Self {
            id: text(CLAIM),
            key: text(KEY),
            transition: task.name.clone(),
            binding: Named(binding.0[..task.inputs.columns.len()].to_vec()),
            attempt: binding.get(ATTEMPT).and_then(Val::steps).unwrap_or(1),
            until: time::iso(now + time::from_seconds(task.terms.lease)),
            lease: task.terms.lease,
        }
    }
}

/// Of every task: one's last expiry may give another its job.
fn expiries(model: &Model) -> impl Iterator<Item = TransitionId> {
    model.tasks.iter().flat_map(|task| [Step::Expire, Step::TimeOut].map(|step| task.step(step)))
}

/// The jobs that have been tried before are the older ones.
fn claims(task: &Task) -> [TransitionId; 2] {
    [Step::Reclaim, Step::Claim].map(|step| task.step(step))
}

impl Session {
    /// The oldest jobs that can be claimed now.
    pub fn claim(&mut self, request: &ClaimRequest) -> Result<Vec<Claim>> {
        let mut claims = Vec::new();
        while claims.len() < request.limit.min(MOST_JOBS) {
            let rest = ClaimRequest { limit: request.limit - claims.len(), ..request.clone() };
            match self.claim_in_one_commit(&rest) {
                Ok((some, Outcome::TryAgain)) => claims.extend(some),
                Ok((some, Outcome::Done(()))) => return Ok([claims, some].concat()),
                Err(error) if claims.is_empty() => return Err(error),
                // These are the worker's already. Its next claim meets the error.
                Err(_) => break,
            }
            self.machine.store.give_way();
        }
        Ok(claims)
    }

    fn claim_in_one_commit(&mut self, request: &ClaimRequest) -> Result<(Vec<Claim>, Outcome<()>)> {
        self.check_storable(request.worker.iter().map(|name| ("worker".to_owned(), &**name)))?;
        if !self.persistently(|session| {
            session.look(|session| session.recalling(|session| session.may_have_jobs(request)))
        })? {
            return Ok((Vec::new(), Outcome::Done(())));
        }
        self.write_shared(Waiting::OutPauses, |session| session.claim_some(request))
    }

    /// Like [`Self::claim`], but it waits for the first.
    pub fn claim_within(&mut self, request: &ClaimRequest, wait: Duration) -> Result<Vec<Claim>> {
        let start = Instant::now();
        loop {
            let (claims, left) = (self.claim(request)?, wait.saturating_sub(start.elapsed()));
            if !claims.is_empty() || left.is_zero() || request.limit == 0 {
                return Ok(claims);
            }
            std::thread::sleep(left.min(POLL));
        }
    }

    fn prepare_scheduler(&mut self) -> Result<()> {
        if self.worker.policy.is_none() {
            self.adopt_policy(Options::default())?;
        }
        self.recheck_if_due();
        self.worker.resume_ticking();
        self.worker.pass_time(self.machine.world.now);
        Ok(())
    }

    fn may_have_jobs(&mut self, request: &ClaimRequest) -> Result<bool> {
        if self.fit.is_paused && self.stands_still() {
            return Err(Error::new(ErrorKind::Busy, PAUSED));
        } else if self.fit.is_paused {
            return Ok(true);
        }
        self.fit.check()?;
        let model = self.model();
        let tasks = request.tasks(&model)?;
        self.prepare_scheduler()?;
        if self.needs_lock()? {
            return Ok(true);
        }
        // Each is searched, so that none has far to go under the lock.
        let mut has_any = false;
        for id in tasks.into_iter().flat_map(claims).chain(expiries(&model)) {
            match self.worker.scheduler.choose_of(&mut self.machine, id)? {
                Choice::Fire(_) => has_any = true,
                Choice::Failed(_, error) => return Err(error.context(&request.task)),
                Choice::Nothing | Choice::Blocked(_) => {}
            }
        }
        Ok(has_any)
    }

    fn claim_some(&mut self, request: &ClaimRequest) -> Result<(Vec<Claim>, Outcome<()>)> {
        let model = self.model();
        let tasks = request.tasks(&model)?;
        if self.end_leases()? == Outcome::TryAgain {
            return Ok((Vec::new(), Outcome::TryAgain));
        }
        let (mut batch, mut found) = (Batch::default(), Vec::new());
        // The later steps of a process come first, so that new cases do not starve the old ones.
        for task in tasks.into_iter().rev() {
            let outcome = self.fire_steps(claims(task), Some(request), &mut batch)?;
            let new = &batch.entries[found.len()..];
            found.extend(new.iter().map(|entry| Claim::new(task, entry, self.machine.world.now)));
            if outcome == Outcome::TryAgain {
                return Ok((found, outcome));
            }
        }
        Ok((found, Outcome::Done(())))
    }

    /// Does what `run` would do about the leases that have run out. Under the write lock.
    pub fn end_leases(&mut self) -> Result<Outcome<()>> {
        self.prepare_scheduler()?;
        self.delete_lapsed_holds()?;
        self.fire_steps(expiries(&self.model()), None, &mut Batch::default())
    }

    /// Fires each until it has no binding left, or there are as many firings as the request may have.
    fn fire_steps(
        &mut self,
        steps: impl IntoIterator<Item = TransitionId>,
        request: Option<&ClaimRequest>,
        batch: &mut Batch,
    ) -> Result<Outcome<()>> {
        let (model, options) = (self.model(), Options { announce: true, ..Options::default() });
        let (limit, user) = (
            request.map_or(MOST_JOBS, |request| request.limit),
            request.and_then(|request| request.caller.name.as_deref()),
        );
        for id in steps {
            loop {
                if batch.entries.len() >= limit.min(MOST_JOBS) {
                    return Ok(Outcome::TryAgain);
                }
                let mut binding = match self.choose_step(id)? {
                    None => return Ok(Outcome::TryAgain),
                    Some(Choice::Fire(binding)) => binding,
                    Some(Choice::Failed(_, error)) => break self.set_search_aside(id, &error, batch)?,
                    Some(Choice::Nothing | Choice::Blocked(_)) => break,
                };
                let notes = request.map(|request| [(WORKER, request.worker.as_deref()), (USER, user)]);
                for (name, note) in notes.into_iter().flatten() {
                    if let Some((var, note)) = model.transitions[id].var_named(name).zip(note) {
                        binding.values[var] = Val::text(note);
                    }
                }
                let outcome = self.step(binding, user, batch, options)?;
                batch.errors.drain(..).for_each(|aside| tracing::error!("set aside {aside}"));
                if outcome == Outcome::TryAgain || (self.company.is_present && self.machine.store.should_yield()) {
                    return Ok(Outcome::TryAgain);
                }
            }
        }
        Ok(Outcome::Done(()))
    }

    /// `None` if the search was cut short, and must go on without the lock.
    fn choose_step(&mut self, id: TransitionId) -> Result<Option<Choice>> {
        let choose = |session: &mut Self| {
            session.recalling(|session| session.worker.scheduler.choose_of(&mut session.machine, id))
        };
        let chosen = if self.worker.cut_searches < MOST_CUT_SEARCHES { self.briefly(choose) } else { choose(self) };
        match chosen {
            Err(Halt::OutOfEffort) => self.worker.cut_searches += 1,
            Ok(Choice::Fire(_)) if !self.machine.model.transitions[id].is_automatic() => self.worker.cut_searches = 0,
            _ => {}
        }
        if let Err(Halt::OutOfEffort) = chosen { Ok(None) } else { Ok(Some(chosen?)) }
    }
}
