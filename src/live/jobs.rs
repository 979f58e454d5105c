//! A task's jobs, as an operator sees them.

use serde::Serialize;

use super::Session;
use crate::error::Result;
use crate::model::task::{ATTEMPT, CLAIM, JobPlace, KEY, MESSAGE, Task, USER, WORKER};
use crate::store::Paging;
use crate::time::{self, Micros};
use crate::value::{Named, Row, Val, to_row};

#[derive(Debug, Serialize)]
pub(crate) struct Job {
    pub transition: String,
    /// The input variables.
    pub binding: Named,
    pub key: String,
    /// `running`, `waiting` or `incident`
    pub state: &'static str,
    /// The present try, the next one, or the last.
    pub attempt: i64,
    pub worker: Option<String>,
    pub user: Option<String>,
    /// When its lease or its back-off ends.
    pub until: Option<String>,
    /// Why its last try failed.
    pub message: Option<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct JobCounts {
    pub running: i64,
    pub waiting: i64,
    pub incidents: i64,
    /// Of the running ones, those whose lease is over. The next claim, or `run`, ends their try.
    pub overdue: i64,
}

impl Job {
    fn new(task: &Task, state: JobPlace, token: &[Val], until: Option<Micros>) -> Self {
        let cell = |name: &str| state.columns().contains(&name).then(|| &token[task.column(state, name)]);
        let text = |name: &str| cell(name).filter(|value| !value.is_null()).map(Val::plain);
        let attempt = cell(ATTEMPT).and_then(Val::steps).unwrap_or(1);
        let has_failed = state == JobPlace::Incident || (state == JobPlace::Waiting && attempt > 1);
        Self {
            transition: task.name.clone(),
            binding: Named::new(task.inputs.column_names(), token),
            key: text(KEY).unwrap_or_default(),
            state: state.name(),
            attempt,
            worker: text(WORKER),
            user: text(USER),
            until: until.map(time::iso),
            message: text(MESSAGE).or_else(|| has_failed.then(|| "the lease ran out".to_owned())),
        }
    }
}

impl Session {
    pub(super) fn job_counts(&self, task: &Task) -> Result<JobCounts> {
        let model = &self.machine.model;
        let [running, waiting, incidents] =
            JobPlace::STATES.map(|state| self.db().size(&model.relations[model.places[task.place(state)].rel], None));
        let leases = &model.relations[model.places[task.place(JobPlace::Lease)].rel];
        let overdue = self.db().size(leases, None)? - self.db().delayed_count(leases, self.machine.world.now)?;
        Ok(JobCounts { running: running?, waiting: waiting?, incidents: incidents?, overdue })
    }

    /// The oldest ones.
    pub(super) fn incidents(&self, task: &Task, limit: usize) -> Result<Vec<Job>> {
        let model = &self.machine.model;
        let tokens = self
            .db()
            .page(&model.relations[model.places[task.place(JobPlace::Incident)].rel], &Paging::first(limit as u64))?;
        Ok(tokens.iter().map(|token| Job::new(task, JobPlace::Incident, token, None)).collect())
    }

    /// Those with the value in one of these input variables.
    pub(super) fn jobs_holding(&mut self, task: &Task, columns: &[usize], value: &Val) -> Result<Vec<Job>> {
        let mut jobs = Vec::new();
        let leases = self.tokens_holding(task.place(JobPlace::Lease), columns, value)?;
        for state in JobPlace::STATES {
            for (token, due) in self.tokens_holding(task.place(state), columns, value)? {
                let is_its_lease = |lease: &Row| lease.last() == token.get(task.column(JobPlace::Running, CLAIM));
                let lease = leases.iter().find(|(lease, _)| state == JobPlace::Running && is_its_lease(lease));
                jobs.push(Job::new(task, state, &token, lease.map_or(due, |(_, due)| *due)));
            }
        }
        Ok(jobs)
    }

    /// Oldest first, each with its time if it is delayed.
    pub(super) fn tokens_holding(
        &mut self,
        place: crate::model::PlaceId,
        columns: &[usize],
        value: &Val,
    ) -> Result<Vec<(Row, Option<Micros>)>> {
        let (rel, mut found) = (self.machine.model.places[place].rel, std::collections::BTreeMap::new());
        for &column in columns {
            let keep = &mut |token: &[Val], at: crate::store::TokenAt| _ = found.insert(at.id, (to_row(token), at.due));
            self.machine.store.matching(rel, &[column], std::slice::from_ref(value), keep)?;
        }
        Ok(found.into_values().collect())
    }
}
