use super::args::{Commits, Db, Nulls};
use super::{Exit, Output};
use crate::engine::request::Ambiguity;
use crate::error::Result;
use crate::live::{Caller, FireRequest};
use crate::value::printable;

/// Fire the one enabled binding that fits the values
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dbnet fire --db desk.sqlite create emp=ann descr='printer jam'\n  dbnet fire --db desk.sqlite resolve tid=1 --key mail-8841"
)]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// The transition
    transition: String,
    /// Values of its variables, each read by its type
    #[arg(value_name = "VAR=VALUE")]
    values: Vec<String>,
    /// If several bindings fit, fire the first
    #[arg(long)]
    any: bool,
    /// Make a retry safe: a repeated key returns the first result
    #[arg(long)]
    key: Option<String>,
    /// Fire under this name, which the journal records
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[command(flatten)]
    nulls: Nulls,
    #[command(flatten)]
    commits: Commits,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let request = FireRequest {
            values: self.nulls.with(&self.values)?,
            transition: self.transition,
            ambiguity: if self.any { Ambiguity::TakeFirst } else { Ambiguity::Refuse },
            key: self.key,
            caller: Caller::named(self.user),
        };
        let entry = self.db.firing_session(&self.commits)?.fire(&request)?;
        out.result(&entry, || printable(&entry.to_string()))
    }
}
