//! The engine as a task's worker sees it.

use std::time::Duration;

use super::{Engine, Firing, Values, given, values};
use crate::engine::jobs::Finality;
use crate::error::{Error, Result};
use crate::live::Caller;
use crate::live::answers::{Answer, Answered, Reply};
use crate::live::claims::ClaimRequest;
use crate::value::Value;

/// One try of a task's job. It is yours until its lease ends.
///
/// Once the lease is over or the job is cancelled, an answer is an error of the kind
/// [`NotEnabled`](crate::ErrorKind::NotEnabled), and changes nothing.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Job {
    /// Of this try. An answer names it.
    pub id: String,
    /// The same in all tries: pass it on as an idempotency key.
    pub key: String,
    /// The task's name.
    pub transition: String,
    /// Its input variables.
    pub values: Values,
    /// From 1.
    pub attempt: i64,
    /// From the claim, and again from each [`Engine::extend`].
    pub lease: Duration,
}

impl Engine {
    /// Up to `limit` of a task's jobs, oldest first. If there is none, it waits up to `wait` for the first.
    pub fn claim(&mut self, task: &str, worker: &str, limit: usize, wait: Duration) -> Result<Vec<Job>> {
        let request =
            ClaimRequest { task: task.to_owned(), worker: Some(worker.to_owned()), limit, caller: Caller::default() };
        let claims = self.0.claim_within(&request, wait)?;
        let jobs = claims.into_iter().map(|claim| Job {
            values: values(&claim.binding),
            id: claim.id,
            key: claim.key,
            transition: claim.transition,
            attempt: claim.attempt,
            lease: Duration::from_secs_f64(claim.lease),
        });
        Ok(jobs.collect())
    }

    /// Fires the rest of the task with these external values. Repeating it returns the first result.
    pub fn complete(
        &mut self,
        id: &str,
        values: impl IntoIterator<Item = (impl Into<String>, Value)>,
    ) -> Result<Firing> {
        match self.answer(id, Reply::Complete(given(values)))? {
            Answered::Fired(entry) => Ok(Firing::new(&entry)),
            Answered::Extended(_) => Err(Error::storage("a completion has renewed a lease")),
        }
    }

    /// Uses up one of the job's tries.
    pub fn fail(&mut self, id: &str, message: &str) -> Result<()> {
        self.answer(id, Reply::Fail { message: message.to_owned(), finality: Finality::WhileTriesLast }).map(drop)
    }

    /// Uses up all of them.
    pub fn give_up(&mut self, id: &str, message: &str) -> Result<()> {
        self.answer(id, Reply::Fail { message: message.to_owned(), finality: Finality::Final }).map(drop)
    }

    /// Starts the job's lease again.
    pub fn extend(&mut self, id: &str) -> Result<()> {
        self.answer(id, Reply::Extend).map(drop)
    }

    /// Gives the incidents that agree with the values new tries, and wakes such bindings that are parked or set aside.
    /// Says how many there were.
    pub fn retry(
        &mut self,
        transition: &str,
        values: impl IntoIterator<Item = (impl Into<String>, Value)>,
    ) -> Result<usize> {
        self.0.retry(transition, &given(values), &Caller::default()).map(|retried| retried.incidents + retried.woken)
    }

    fn answer(&mut self, id: &str, reply: Reply) -> Result<Answered> {
        self.0.answer(&Answer { id: id.to_owned(), reply, caller: Caller::default() })
    }
}
