use super::args::Db;
use super::output::table;
use super::{Exit, Output};
use crate::error::Result;
use crate::live::inspect::Status;
use crate::store::{Access, Parked};
use crate::time;
use crate::value::counted;

/// Show the tokens per place, what is enabled or parked, and the pending timers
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

fn describe(status: &Status) -> String {
    let places = status.places.iter().map(|(name, place)| {
        let delayed = if place.delayed > 0 { format!(" ({} delayed)", place.delayed) } else { String::new() };
        vec![
            name.clone(),
            place.kind.to_owned(),
            place.tokens.map_or("?".to_owned(), |count| format!("{count}{delayed}")),
        ]
    });
    let enabled = status.enabled.iter().map(|own| {
        vec![
            own.transition.clone(),
            format!("{}{}", own.bindings, if own.more { "+" } else { "" }),
            if own.automatic { "run" } else { "a caller" }.to_owned(),
        ]
    });
    let timers = status.timers.iter().map(|timer| {
        vec![timer.at.clone(), time::human(timer.in_seconds), timer.place.clone(), timer.token.to_string()]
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
    let parts = [
        Some(format!("{}: {}", status.net, counted(status.firings, "firing"))),
        status.standstill.clone(),
        Some(table(["place", "kind", "tokens"], places)),
        Some(if status.enabled.is_empty() {
            "nothing is enabled".to_owned()
        } else {
            table(["enabled", "bindings", "fired by"], enabled)
        }),
        (!status.timers.is_empty()).then(|| table(["next timers", "in", "place", "token"], timers)),
        (!status.parked.is_empty())
            .then(|| table(["parked", "binding", "last firing"], parked) + more_parked(&status.parked)),
        (!status.errors.is_empty()).then(|| table(["set aside", "binding", "error"], errors)),
        (!status.bad_cells.is_empty())
            .then(|| table(["cells of the wrong type"], status.bad_cells.iter().map(|cell| vec![cell.clone()]))),
    ];
    crate::value::join(parts.into_iter().flatten(), "\n\n")
}
