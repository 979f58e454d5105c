use super::args::{Commits, Db, Nulls};
use super::{Exit, Output};
use crate::error::Result;
use crate::live::Caller;
use crate::value::counted;

/// Give a task's incidents new tries, and wake bindings that are parked or set aside
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dbnet retry --db shop.sqlite charge\n  dbnet retry --db shop.sqlite charge o=17")]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// The transition
    transition: String,
    /// Only those with these values
    #[arg(value_name = "VAR=VALUE")]
    values: Vec<String>,
    /// Who does it, for the journal
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[command(flatten)]
    nulls: Nulls,
    #[command(flatten)]
    commits: Commits,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let mut session = self.db.firing_session(&self.commits)?;
        let retried = session.retry(&self.transition, &self.nulls.with(&self.values)?, &Caller::named(self.user))?;
        out.result(&retried, || match (retried.incidents, retried.woken) {
            (0, 0) => "nothing to retry".to_owned(),
            (incidents, 0) => format!("retried {}", counted(incidents, "incident")),
            (incidents, woken) => {
                format!("retried {}, woke {}", counted(incidents, "incident"), counted(woken, "binding"))
            }
        })
    }
}
