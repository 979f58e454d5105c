//! The whole net at a glance.

use serde::Serialize;

use super::Session;
use super::inspect::{MOST_PARKED, Timer, by_name};
use super::jobs::{Job, JobCounts};
use crate::error::{Error, ErrorKind, Result};
use crate::model::task::JobPlace;
use crate::model::{Model, Place};
use crate::store::{Paging, Parked, SetAside};
use crate::time::{self, Micros};
use crate::value::Named;

/// A transition's bindings are counted up to here.
const MOST_BINDINGS: usize = 100;
const MOST_TIMERS: usize = 20;
const MOST_INCIDENTS: usize = 1000;

#[derive(Debug, Serialize)]
pub(crate) struct Status {
    pub net: String,
    /// The `seq` of the last firing.
    pub firings: i64,
    #[serde(serialize_with = "by_name")]
    pub places: Vec<(String, PlaceStatus)>,
    pub enabled: Vec<TransitionStatus>,
    #[serde(serialize_with = "by_name")]
    pub tasks: Vec<(String, JobCounts)>,
    /// The first ones of each task.
    pub incidents: Vec<Job>,
    /// The names of those that are true.
    pub alerts: Vec<String>,
    pub next_timer: Option<String>,
    /// The first pending timers.
    pub timers: Vec<Timer>,
    /// The first parked bindings.
    pub parked: Vec<Parked>,
    pub more_parked: bool,
    pub errors: Vec<SetAside>,
    /// The first cells of the wrong type, in the columns that the net reads.
    pub bad_cells: Vec<String>,
    /// Why nothing can fire: a migration is running, or the net no longer fits the tables.
    pub standstill: Option<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct PlaceStatus {
    pub kind: &'static str,
    /// Delayed tokens too. `None` if the view cannot be computed.
    pub tokens: Option<i64>,
    pub delayed: i64,
    /// The count stopped at the caller's cap.
    pub more: bool,
    /// Of a control place that is not empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oldest: Option<Named>,
}

#[derive(Debug, Serialize)]
pub(crate) struct TransitionStatus {
    pub transition: String,
    pub bindings: usize,
    pub more: bool,
    pub automatic: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub task: bool,
}

impl Session {
    /// Inside [`Session::read`]. With `cap`, a view place's count stops there, which bounds the cost.
    pub fn status(&mut self, cap: Option<i64>) -> Result<Status> {
        let (model, is_whole) = (self.model(), self.fit.is_whole());
        let places =
            model.written_places().map(|(_, place)| Ok((place.name.clone(), self.place_status(&model, place, cap)?)));
        let places = places.collect::<Result<_>>()?;
        let (mut tasks, mut incidents) = (Vec::new(), Vec::new());
        for task in &model.tasks {
            tasks.push((task.name.clone(), self.job_counts(task)?));
            incidents.extend(self.incidents(task, MOST_INCIDENTS)?);
        }
        let timers = self.first_timers(&model)?;
        let next_row = if is_whole { self.machine.next_alarm()? } else { None };
        let mut parked = self.parked(|_| true, MOST_PARKED + 1)?;
        let more_parked = parked.len() > MOST_PARKED;
        parked.truncate(MOST_PARKED);
        Ok(Status {
            net: model.name.clone(),
            firings: self.db().last_seq()?,
            places,
            enabled: if is_whole { self.enabled_counts(&model)? } else { Vec::new() },
            tasks,
            incidents,
            alerts: if is_whole { self.alerts()? } else { Vec::new() },
            next_timer: timers.first().map(|(due, _)| *due).into_iter().chain(next_row).min().map(time::iso),
            timers: timers.into_iter().map(|(_, timer)| timer).collect(),
            parked,
            more_parked,
            errors: self.set_asides()?,
            bad_cells: self.bad_cells()?,
            standstill: self.fit.standstill(),
        })
    }

    fn place_status(&self, model: &Model, place: &Place, cap: Option<i64>) -> Result<PlaceStatus> {
        let (relation, db) = (&model.relations[place.rel], self.db());
        if place.query.is_none() {
            let (tokens, delayed) =
                (Some(db.size(relation, None)?), db.delayed_count(relation, self.machine.world.now)?);
            let oldest =
                db.page(relation, &Paging::first(1))?.first().map(|token| Named::new(relation.column_names(), token));
            return Ok(PlaceStatus { kind: "control", tokens, delayed, more: false, oldest });
        }
        let counted = db.size(relation, cap.map(|cap| cap.saturating_add(1))).map(Some);
        let tokens = counted.or_else(|error| if error.kind() == ErrorKind::Binding { Ok(None) } else { Err(error) })?;
        let more = cap.is_some() && tokens > cap;
        Ok(PlaceStatus { kind: "view", tokens: if more { cap } else { tokens }, delayed: 0, more, oldest: None })
    }

    /// The end of a lease or of a back-off is one too.
    fn first_timers(&self, model: &Model) -> Result<Vec<(Micros, Timer)>> {
        let (now, mut timers) = (self.machine.world.now, Vec::new());
        for place in model.control_places().filter(|place| place.task.is_none()) {
            let relation = &model.relations[place.rel];
            let first = self.db().timers(relation, now, MOST_TIMERS)?;
            timers.extend(first.iter().map(|(token, due)| (*due, Timer::new(relation, token, *due, now))));
        }
        for (task, state) in model.tasks.iter().flat_map(|task| [(task, JobPlace::Lease), (task, JobPlace::Waiting)]) {
            let relation = &model.relations[model.places[task.place(state)].rel];
            let first = self.db().timers(relation, now, MOST_TIMERS)?;
            timers.extend(
                first
                    .iter()
                    .map(|(token, due)| (*due, Timer::new(relation, &token[..task.inputs.columns.len()], *due, now))),
            );
        }
        timers.sort_by_key(|(due, _)| *due);
        timers.truncate(MOST_TIMERS);
        Ok(timers)
    }

    fn enabled_counts(&mut self, model: &Model) -> Result<Vec<TransitionStatus>> {
        let mut enabled = Vec::new();
        for (id, written) in model.written_transitions() {
            let count = match self.machine.enabled(model.start_of(id), &[], MOST_BINDINGS + 1).map_err(Error::from) {
                Err(error) if error.kind() == ErrorKind::Binding => 0,
                found => found?.len(),
            };
            enabled.extend((count > 0).then(|| TransitionStatus {
                transition: written.name.clone(),
                bindings: count.min(MOST_BINDINGS),
                more: count > MOST_BINDINGS,
                automatic: written.is_automatic(),
                task: model.task_of(id).is_some(),
            }));
        }
        Ok(enabled)
    }
}
