//! A test as a task's worker, and as its operator.

use super::miss::{Miss, found};
use super::steps::Handling;
use crate::engine::request::Request;
use crate::error::Result;
use crate::live::answers::{Answer, Answered, Reply};
use crate::live::{Caller, FireRequest, Outcome, Session};
use crate::model::task::{CLAIM, JobPlace, Step, Task};
use crate::model::{Id, Var};
use crate::store::{Binding, Entry};
use crate::time::{self, Micros};
use crate::value::Val;

/// Gives the firing of an answer. A job that an earlier step has claimed comes before a new claim.
pub(super) fn handle(
    session: &mut Session,
    words: &FireRequest,
    handling: Handling,
    move_to: &dyn Fn(Micros),
) -> Result<Option<Entry>, Miss> {
    let (model, name) = (session.model(), &words.transition);
    if handling == Handling::Retry {
        let retried = session.retry(name, &words.values, &Caller::default())?;
        return if retried.incidents + retried.woken > 0 {
            Ok(None)
        } else {
            found(format!("`{name}` has nothing to retry"), Vec::new())
        };
    }
    let task = model.task_named(name)?;
    let mut inputs = Request::new(&model, name, &words.values)?.given;
    inputs.truncate(task.inputs.columns.len());
    let held = session.write_until_done(|session| {
        if session.end_leases()? == Outcome::TryAgain {
            return Ok(Outcome::TryAgain);
        }
        let running = if handling == Handling::Claim { None } else { first(session, task, Step::Extend, &inputs)? };
        let running = running.map(|job| job.values[task.column(JobPlace::Running, CLAIM)].clone());
        running.map_or_else(|| claim(session, task, &inputs), |claim| Ok(Outcome::Done(Some(claim))))
    })?;
    let Some(id) = held else {
        let (why, status) =
            session.read(|session| Ok((session.why(name, &words.values)?, session.status(Some(0))?)))?;
        let waiting = format!("{name}.{}", JobPlace::Waiting.name());
        let timers = status.timers.iter().filter(|timer| timer.place == waiting);
        let backoffs = timers
            .map(|timer| format!("({}) backs off for {}: `advance` first", timer.token, time::human(timer.in_seconds)));
        return found(
            format!("`{name}` has no such job"),
            backoffs.chain(why.reasons.into_iter().map(|reason| reason.message)).collect(),
        );
    };
    let reply = match handling {
        Handling::Claim | Handling::Retry => return Ok(None),
        Handling::Complete => Reply::Complete(words.values.clone()),
        Handling::Fail(finality) => Reply::Fail { message: "the test fails it".to_owned(), finality },
        Handling::Expire => return Ok(expire(session, task, &id, move_to).map(|()| None)?),
    };
    Ok(match session.answer(&Answer { id: id.plain(), reply, caller: Caller::default() })? {
        Answered::Fired(entry) => Some(entry),
        Answered::Extended(_) => None,
    })
}

/// The step's first binding with these values of the task's inputs.
fn first(session: &mut Session, task: &Task, step: Step, inputs: &[Option<Val>]) -> Result<Option<Binding>> {
    let (model, id) = (session.model(), task.step(step));
    let given: Vec<_> =
        Var::range(0..model.transitions[id].vars.len()).map(|var| inputs.get(var.index()).cloned().flatten()).collect();
    Ok(session.machine.enabled(id, &given, 1)?.first().map(|inputs| Binding::new(&model, id, inputs)))
}

/// Unlike a worker, a test chooses its job.
fn claim(session: &mut Session, task: &Task, inputs: &[Option<Val>]) -> Result<Outcome<Option<Val>>> {
    let binding = match first(session, task, Step::Reclaim, inputs)? {
        None => first(session, task, Step::Claim, inputs)?,
        again => again,
    };
    let Some(binding) = binding else { return Ok(Outcome::Done(None)) };
    let words = FireRequest { transition: task.name.clone(), ..FireRequest::default() };
    Ok(session.fire_resolved(&words, binding)?.map(|entry| entry.binding.get(CLAIM).cloned()))
}

fn expire(session: &mut Session, task: &Task, claim: &Val, move_to: &dyn Fn(Micros)) -> Result<()> {
    let lease = session.read(|session| session.token_of(task, JobPlace::Lease, claim))?;
    lease.and_then(|(_, lease)| lease.due).map(move_to);
    session.write_until_done(Session::end_leases)
}
