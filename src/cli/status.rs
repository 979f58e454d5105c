use super::args::Db;
use super::output::table;
use super::{Exit, Output};
use crate::error::Result;
use crate::live::inspect::Timer;
use crate::live::jobs::Job;
use crate::live::status::Status;
use crate::store::{Access, Parked};
use crate::time;
use crate::value::counted;

/// Show the tokens per place, what is enabled or parked, timers, jobs, incidents and alerts
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet status --db desk.sqlite")]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let status = self.db.session(Access::Read)?.read(|session| session.status(None))?;
        out.result(&status, || describe(&status))
    }
}

/// Parked bindings in a text for people.
pub(super) const SHOWN: usize = 20;

pub(super) fn more_parked(parked: &[Parked]) -> &'static str {
    if parked.len() > SHOWN { "\nand more: see --json, or the table dbnet_parked" } else { "" }
}

pub(super) fn timers_table(timers: &[Timer]) -> Option<String> {
    let rows = timers.iter().map(|timer| {
        vec![timer.at.clone(), time::human(timer.in_seconds), timer.place.clone(), timer.token.to_string()]
    });
    (!timers.is_empty()).then(|| table(["next timers", "in", "place", "token"], rows))
}

pub(super) fn jobs_table(title: &str, jobs: &[Job]) -> Option<String> {
    let rows = jobs.iter().map(|job| {
        let by = job.worker.as_ref().or(job.user.as_ref()).map(|worker| format!(" at {worker}"));
        let until = job.until.as_ref().map(|until| format!(" until {until}"));
        let state = format!("{}{}{}", job.state, by.unwrap_or_default(), until.unwrap_or_default());
        // A stack trace ends with its point.
        let message = job.message.as_deref().and_then(|message| message.lines().last()).unwrap_or_default();
        vec![job.transition.clone(), job.binding.to_string(), job.attempt.to_string(), state, message.to_owned()]
    });
    (!jobs.is_empty()).then(|| table([title, "binding", "try", "state", "last failure"], rows))
}

fn describe(status: &Status) -> String {
    let places = status.places.iter().map(|(name, place)| {
        let delayed = if place.delayed > 0 { format!(" ({} delayed)", place.delayed) } else { String::new() };
        vec![
            name.clone(),
            place.kind.to_owned(),
            place.tokens.map_or("?".to_owned(), |count| format!("{count}{delayed}")),
            place.oldest.as_ref().map(ToString::to_string).unwrap_or_default(),
        ]
    });
    let enabled = status.enabled.iter().map(|enabled| {
        vec![
            enabled.transition.clone(),
            format!("{}{}", enabled.bindings, if enabled.more { "+" } else { "" }),
            if enabled.automatic {
                "run"
            } else if enabled.task {
                "a worker"
            } else {
                "a caller"
            }
            .to_owned(),
        ]
    });
    let errors = status
        .errors
        .iter()
        .map(|aside| vec![aside.transition.clone(), aside.binding.to_string(), aside.message.clone()]);
    let parked = status
        .parked
        .iter()
        .take(SHOWN)
        .map(|parked| vec![parked.transition.clone(), parked.binding.to_string(), parked.cause()]);
    let tasks = status.tasks.iter().map(|(name, jobs)| {
        [name.clone()]
            .into_iter()
            .chain([jobs.running, jobs.waiting, jobs.incidents, jobs.overdue].map(|count| count.to_string()))
            .collect()
    });
    let parts = [
        Some(format!("{}: {}", status.net, counted(status.firings, "firing"))),
        status.standstill.clone(),
        (!status.alerts.is_empty()).then(|| table(["alerts"], status.alerts.iter().map(|name| vec![name.clone()]))),
        Some(table(["place", "kind", "tokens", "oldest"], places)),
        Some(if status.enabled.is_empty() {
            "nothing is enabled".to_owned()
        } else {
            table(["enabled", "bindings", "fired by"], enabled)
        }),
        (!status.tasks.is_empty()).then(|| table(["task", "running", "waiting", "incidents", "overdue"], tasks)),
        jobs_table("incident", &status.incidents[..status.incidents.len().min(SHOWN)]),
        timers_table(&status.timers),
        (!status.parked.is_empty())
            .then(|| table(["parked", "binding", "last firing"], parked) + more_parked(&status.parked)),
        (!status.errors.is_empty()).then(|| table(["set aside", "binding", "error"], errors)),
        (!status.bad_cells.is_empty())
            .then(|| table(["cells of the wrong type"], status.bad_cells.iter().map(|cell| vec![cell.clone()]))),
    ];
    crate::value::join(parts.into_iter().flatten(), "\n\n")
}
