//! An operator's second chance for incidents, and for bindings that are parked or set aside.

use serde::Serialize;

use super::claims::MOST_JOBS;
use super::inspect::agrees;
use super::transaction::Outcome;
use super::{Caller, FireRequest, Session};
use crate::engine::request::{Given, Request};
use crate::error::{Error, Result};
use crate::model::task::{JobPlace, Step};
use crate::model::{Model, TransitionId};
use crate::store::{Binding, Stored};
use crate::value::{Named, Row, Val, to_row};

#[derive(Debug, Default, Serialize)]
pub(crate) struct Retried {
    pub incidents: usize,
    /// The bindings that were parked or set aside.
    pub woken: usize,
}

impl Session {
    /// Those of a transition that agree with the values.
    pub fn retry(&mut self, name: &str, values: &[(String, Given)], caller: &Caller) -> Result<Retried> {
        let (mut retried, mut left) = (Retried::default(), None);
        self.write_until_done(|session| {
            let model = session.model();
            let request = checked(&model, name, values, caller)?;
            if session.end_leases()? == Outcome::TryAgain {
                return Ok(Outcome::TryAgain);
            }
            // They are listed once, or a job that fails at once would be retried for ever.
            let left = match &mut left {
                Some(left) => left,
                none => none.insert(session.incidents_like(&model, &request)?),
            };
            let words = FireRequest { transition: name.to_owned(), caller: caller.clone(), ..FireRequest::default() };
            let step = model.task_of(request.transition).map(|task| task.step(Step::Retry));
            for _ in 0..MOST_JOBS {
                let Some((id, job)) = step.zip(left.pop()) else {
                    retried.woken = session.end_holds_like(&model, &request)?;
                    return Ok(Outcome::Done(()));
                };
                if job.len() == model.transitions[id].input_count() && session.machine.admits(id, &job)? {
                    let fired = session.fire_resolved(&words, Binding::new(&model, id, &job))?;
                    retried.incidents += usize::from(matches!(fired, Outcome::Done(_)));
                }
            }
            Ok(Outcome::TryAgain)
        })?;
        Ok(retried)
    }

    /// The oldest comes last.
    fn incidents_like(&mut self, model: &Model, request: &Request) -> Result<Vec<Row>> {
        let Some(task) = model.task_of(request.transition) else { return Ok(Vec::new()) };
        let given = request.given.iter().enumerate().filter_map(|(column, value)| Some((column, value.clone()?)));
        let ((columns, values), mut found): ((Vec<usize>, Vec<Val>), _) = (given.unzip(), Vec::new());
        let rel = model.places[task.place(JobPlace::Incident)].rel;
        self.machine.store.matching(rel, &columns, &values, &mut |job, at| found.push((at.id, to_row(job))))?;
        found.sort();
        Ok(found.into_iter().rev().map(|(_, job)| job).collect())
    }

    fn end_holds_like(&mut self, model: &Model, request: &Request) -> Result<usize> {
        let db = &mut *self.machine.store;
        let parked = db.all_parked()?.into_iter().map(|parked| (parked.transition, parked.binding));
        let mut holds: Vec<(String, Named)> =
            parked.chain(db.set_asides()?.into_iter().map(|aside| (aside.transition, aside.binding))).collect();
        let is_own = |id: TransitionId| model.written_name(id) == model.written_name(request.transition);
        holds.retain(|(name, binding)| {
            model.transition_named(name).is_ok_and(is_own) && agrees(model, request, binding)
        });
        holds.iter().try_for_each(|(name, binding)| db.end_hold(name, binding))?;
        // Each worker remembers what it passes over. With a new revision they all start afresh.
        if let Some(stored) = db.stored()?.filter(|_| !holds.is_empty()) {
            db.store(&Stored { revision: stored.revision + 1, ..stored })?;
            self.is_behind = true;
        }
        Ok(holds.len())
    }
}

fn checked(model: &Model, name: &str, values: &[(String, Given)], caller: &Caller) -> Result<Request> {
    let id = model.transition_named(name)?;
    caller.permit(model.written_name(id))?;
    let request = Request::new(model, model.written_name(id), values)?;
    let written = model.task_of(id).map_or(&model.transitions[id], |task| &task.written);
    let mut later = model.transitions[request.transition].names().zip(&request.given).skip(written.input_count());
    match later.find(|(_, value)| value.is_some()) {
        Some((name, _)) => Err(Error::usage(format!("`{name}` is no input variable, so nothing waits with it"))
            .at_field(format!("binding.{name}"))),
        None => Ok(request),
    }
}
