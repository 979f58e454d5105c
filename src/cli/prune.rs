use serde_json::json;

use super::args::{self, Db};
use super::{Exit, Output};
use crate::error::Result;
use crate::live::prune::{Keep, Keys, prune};
use crate::store::Access;
use crate::time;
use crate::value::counted;

/// Delete old rows of the journal
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dbnet prune --db desk.sqlite --keep 1000\n  dbnet prune --db desk.sqlite --older-than 90d"
)]
#[command(group(clap::ArgGroup::new("which").required(true)))]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// Keep the last so many firings
    #[arg(long, value_name = "N", group = "which")]
    keep: Option<u32>,
    /// Delete the firings before this one
    #[arg(long, value_name = "SEQ", group = "which")]
    before: Option<i64>,
    /// Delete the firings that are older than this
    #[arg(long, value_name = "TIME", value_parser = args::duration, group = "which")]
    older_than: Option<f64>,
    /// Forget their idempotency keys too, so that a retry would fire again
    #[arg(long)]
    keys: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let db = &mut *self.db.open(Access::Write)?;
        let keep = match (self.keep, self.before) {
            (Some(count), _) => Keep::Last(count),
            (_, Some(seq)) => Keep::From(seq),
            _ => Keep::Since(db.clock()() - time::from_seconds(self.older_than.unwrap_or_default())),
        };
        let pruned = prune(db, &keep, if self.keys { Keys::Forget } else { Keys::Keep })?;
        out.result(&json!({ "pruned": pruned }), || format!("pruned {}", counted(pruned, "firing")))
    }
}
