use super::args::{self, Db};
use super::output::{note, table};
use super::status::{jobs_table, timers_table};
use super::{Exit, Output};
use crate::error::Result;
use crate::live::case::{Case, MOST_FIRINGS};
use crate::store::Access;
use crate::value::{Named, join, printable};

/// Show all about one value of a named type: its tokens, timers, jobs, rows and history
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet case --db shop.sqlite order=17")]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// A type under [types], and one of its values
    #[arg(value_name = "TYPE=VALUE", value_parser = args::assignment)]
    case: (String, String),
    /// Only the last so many firings
    #[arg(long, value_name = "N", default_value_t = MOST_FIRINGS)]
    last: usize,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let case =
            self.db.session(Access::Read)?.read(|session| session.case(&self.case.0, &self.case.1, self.last))?;
        case.warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
        out.result(&case, || describe(&case))
    }
}

fn describe(case: &Case) -> String {
    let listed = |header: [&str; 2], all: &[(String, Vec<Named>)]| {
        let rows = all.iter().flat_map(|(name, rows)| rows.iter().map(|row| vec![name.clone(), row.to_string()]));
        (!all.is_empty()).then(|| table(header, rows))
    };
    let enabled = case.enabled.iter().map(|enabled| vec![enabled.transition.clone(), enabled.binding.to_string()]);
    let history = case.history.iter().map(|entry| vec![entry.seq.to_string(), entry.at.clone(), entry.to_string()]);
    let parts = [
        listed(["place", "token"], &case.tokens),
        timers_table(&case.timers),
        jobs_table("task", &case.jobs),
        (!case.enabled.is_empty()).then(|| table(["enabled", "binding"], enabled)),
        listed(["table", "row"], &case.rows),
        (!case.history.is_empty()).then(|| table(["seq", "at", "firing"], history)),
        case.more.then(|| "and more: these are the last firings, and the first rows".to_owned()),
    ];
    let (title, body) =
        (printable(&format!("{} {}", case.type_name, case.value)), join(parts.into_iter().flatten(), "\n\n"));
    if body.is_empty() { format!("{title}: no token, row or firing holds it") } else { format!("{title}\n\n{body}") }
}
