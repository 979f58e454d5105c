use super::args::{Db, Nulls};
use super::output::{note, table};
use super::{Exit, Output};
use crate::error::Result;
use crate::store::Access;
use crate::value::printable;

/// Rows in a table for a person, unless `--limit` says otherwise.
pub(super) const SHOWN: usize = 200;

/// List the enabled bindings
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dbnet enabled --db desk.sqlite\n  dbnet enabled --db desk.sqlite resolve emp=ann")]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// A transition, and values that the bindings must have
    #[arg(value_name = "TRANSITION | VAR=VALUE")]
    words: Vec<String>,
    /// List at most this many (by default 200 in a table, and all in JSON)
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    nulls: Nulls,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let transition = self.words.first().filter(|word| !word.contains('='));
        let values = self.nulls.with(&self.words[usize::from(transition.is_some())..])?;
        let limit = self.limit.unwrap_or(if out.json { usize::MAX } else { SHOWN + 1 });
        let (found, bad_cells) = self.db.session(Access::Read)?.read(|session| {
            Ok((session.enabled(transition.map(String::as_str), &values, limit)?, session.bad_cells()?))
        })?;
        bad_cells.iter().for_each(|cell| note(format!("warning: {}", printable(cell))));
        out.result(&found, || {
            let rows = found
                .iter()
                .take(self.limit.unwrap_or(SHOWN))
                .map(|one| vec![one.transition.clone(), one.binding.to_string()]);
            let more = if self.limit.is_none() && found.len() > SHOWN { "\n... and more: use --limit" } else { "" };
            if found.is_empty() {
                "nothing is enabled".to_owned()
            } else {
                table(["transition", "binding"], rows) + more
            }
        })
    }
}
