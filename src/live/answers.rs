//! What a worker says of a job that it has claimed.

use serde::Serialize;

use super::claims::Claim;
use super::firing::is_fatal;
use super::transaction::{Outcome, Waiting};
use super::{Caller, FireRequest, Session};
use crate::engine::jobs::{self, Finality};
use crate::engine::request::{Ambiguity, Given, Request};
use crate::error::{Error, ErrorKind, Result};
use crate::model::task::{CLAIM, JobPlace, Step, Task, USER};
use crate::model::{Model, Type};
use crate::store::{Binding, Entry, TokenAt};
use crate::value::{Base, Row, Val, to_row};

/// Of a failure's message, in bytes.
const LONGEST_MESSAGE: usize = 4000;

#[derive(Clone, Debug)]
pub(crate) struct Answer {
    /// The claim's.
    pub id: String,
    pub reply: Reply,
    pub caller: Caller,
}

#[derive(Clone, Debug)]
pub(crate) enum Reply {
    Complete(Vec<(String, Given)>),
    Fail { message: String, finality: Finality },
    Extend,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Answered {
    Fired(Entry),
    Extended(Claim),
}

/// The job is no longer the worker's. No other fault of an answer has this kind.
fn gone(cause: &str) -> Error {
    Error::not_enabled(format!("the job is no longer yours: {cause}")).at_field("id")
}

impl Answer {
    fn permit(&self, task: &Task, claimant: Option<&Val>) -> Result<()> {
        self.caller.permit(&task.name)?;
        let is_anothers = self.caller.name.is_some() && claimant != Some(&self.caller.note());
        if is_anothers { Err(Error::forbidden("someone else has claimed this job").at_field("id")) } else { Ok(()) }
    }
}

impl Session {
    pub fn answer(&mut self, answer: &Answer) -> Result<Answered> {
        self.answer_all(std::slice::from_ref(answer)).swap_remove(0)
    }

    /// A result for each. They share commits where they can.
    pub fn answer_all(&mut self, answers: &[Answer]) -> Vec<Result<Answered>> {
        let mut results = Vec::new();
        while let rest @ [_, ..] = &answers[results.len()..] {
            match self.write_shared(Waiting::OutPauses, |session| session.answer_some(rest)) {
                Ok(some) => results.extend(some),
                Err(error) => results.extend(rest.iter().map(|_| Err(error.copy()))),
            }
        }
        results
    }

    /// The first ones, for as long as one transaction will do.
    fn answer_some(&mut self, answers: &[Answer]) -> Result<Vec<Result<Answered>>> {
        let mut results = Vec::new();
        for answer in answers {
            results.push(match self.answer_one(answer) {
                Ok(Outcome::TryAgain) => break,
                Ok(Outcome::Done(answered)) => Ok(answered),
                Err(error) if is_fatal(&error) => return Err(error),
                Err(refusal) => Err(refusal),
            });
            if self.company.is_present && self.machine.store.should_yield() {
                break;
            }
        }
        Ok(results)
    }

    fn answer_one(&mut self, answer: &Answer) -> Result<Outcome<Answered>> {
        let model = self.model();
        let claim = Val::from_text(&answer.id, Base::UUID)
            .map_err(|_| Error::usage(format!("`{}` is not the id of a claim", answer.id)).at_field("id"))?;
        let Some((task, job)) = self.running(&model, &claim)? else {
            return self.answer_again(&model, answer, &claim).map(|entry| Outcome::Done(Answered::Fired(entry)));
        };
        answer.permit(task, Some(&job[task.column(JobPlace::Running, USER)]))?;
        if self.token_of(task, JobPlace::Lease, &claim)?.is_some_and(|(_, lease)| lease.due.is_none()) {
            return Err(gone("its lease has run out"));
        }
        let binding = match &answer.reply {
            Reply::Complete(values) => self.completion(&model, task, &job, values, &answer.caller)?,
            Reply::Fail { message, finality } => {
                let message = &message[..message.floor_char_boundary(LONGEST_MESSAGE)].replace('\0', "\u{fffd}");
                jobs::failure(&model, task, &job, Val::text(message), *finality)
            }
            Reply::Extend => Binding::new(&model, task.step(Step::Extend), &job),
        };
        let words =
            FireRequest { transition: task.name.clone(), caller: answer.caller.clone(), ..FireRequest::default() };
        let (fired, now) = (self.fire_resolved(&words, binding)?, self.machine.world.now);
        Ok(fired.map(|entry| match answer.reply {
            Reply::Extend => Answered::Extended(Claim::new(task, &entry, now)),
            _ => Answered::Fired(entry),
        }))
    }

    pub fn token_of(&mut self, task: &Task, place: JobPlace, claim: &Val) -> Result<Option<(Row, TokenAt)>> {
        let (rel, mut found) = (self.machine.model.places[task.place(place)].rel, None);
        let keep = &mut |token: &[Val], at| found = Some((to_row(token), at));
        self.machine.store.matching(rel, &[task.column(place, CLAIM)], std::slice::from_ref(claim), keep)?;
        Ok(found)
    }

    fn running<'m>(&mut self, model: &'m Model, claim: &Val) -> Result<Option<(&'m Task, Row)>> {
        for task in &model.tasks {
            if let Some((job, _)) = self.token_of(task, JobPlace::Running, claim)? {
                return Ok(Some((task, job)));
            }
        }
        Ok(None)
    }

    /// For a claim that has ended: what the same answer got before, or else why it is too late.
    fn answer_again(&mut self, model: &Model, answer: &Answer, claim: &Val) -> Result<Entry> {
        let ty: Option<Type> = model.job_types.map(|types| types.claim);
        let last = ty.map(|ty| self.machine.store.history(ty, claim, 1)).transpose()?.and_then(|mut last| last.pop());
        let part =
            last.as_ref().and_then(|entry| model.transitions[model.transition_named(&entry.transition).ok()?].part);
        let Some((entry, part)) = last.zip(part) else { return Err(gone("the journal has no such claim")) };
        answer.permit(&model.tasks[part.task], entry.binding.get(USER))?;
        match (part.step, &answer.reply) {
            (Step::Complete, Reply::Complete(_)) | (Step::Fail | Step::GiveUp, Reply::Fail { .. }) => Ok(entry),
            (Step::Complete, _) => Err(gone("it has been completed")),
            (Step::Fail | Step::GiveUp, _) => Err(gone("this try has been reported as failed")),
            (Step::Expire | Step::TimeOut, _) => Err(gone("its lease has run out")),
            (Step::Claim | Step::Reclaim | Step::Extend | Step::Retry, _) => Err(gone("it has been cancelled")),
        }
    }

    fn completion(
        &mut self,
        model: &Model,
        task: &Task,
        job: &[Val],
        values: &[(String, Given)],
        caller: &Caller,
    ) -> Result<Binding> {
        let mut request = Request::new(model, &task.name, values)?;
        caller.sign(model, &mut request)?;
        self.check_storable(FireRequest::default().texts(model, &request))?;
        let transition = &model.transitions[request.transition];
        for ((given, held), name) in request.given.iter_mut().zip(job).zip(transition.names()) {
            if let Some(other) = given.replace(held.clone()).filter(|other| other != held) {
                return Err(Error::usage(format!("`{name}` is {held} in this job, and not {other}"))
                    .at_field(format!("binding.{name}")));
            }
        }
        let bad =
            |error: Error| if error.kind() == ErrorKind::NotEnabled { error.of_kind(ErrorKind::Usage) } else { error };
        let mut guarded =
            transition.guarded.iter().map(|&position| &transition.vars[transition.externals[position].var].name);
        let resolved = self.machine.resolve(&request, Ambiguity::Refuse).map_err(|halt| bad(halt.into()));
        resolved.map_err(|error| match guarded.next().filter(|_| error.field().is_none()) {
            Some(name) => error.at_field(format!("binding.{name}")),
            None => error,
        })
    }
}
