use serde_json::json;

use super::args::{self, Db};
use super::{Exit, Output};
use crate::error::Result;
use crate::store::sqlite::Access;
use crate::time;
use crate::value::counted;

/// Rows deleted in one transaction, so that other writers get their turn.
const STEP: i64 = 50_000;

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
        let db = self.db.open(Access::Write)?;
        db.stored()?.ok_or_else(crate::definition::no_net)?;
        let last = db.last_seq()?;
        let first_young = |age: f64| {
            let since = time::iso(time::wall_clock()() - time::from_seconds(age));
            db.value::<i64>("SELECT seq FROM dbnet_journal WHERE at >= ?1 ORDER BY seq LIMIT 1", [since])
        };
        let first_kept = self.keep.map(|keep| last - i64::from(keep) + 1).or(self.before).or(self
            .older_than
            .map(first_young)
            .transpose()?
            .flatten());
        let through = first_kept.map_or(last, |seq| seq.saturating_sub(1).min(last));
        let (mut seq, mut pruned) = (db.value::<i64>("SELECT min(seq) FROM dbnet_journal", [])?.unwrap_or(through), 0);
        loop {
            seq = through.min(seq.saturating_add(STEP));
            db.begin()?;
            pruned += db.prune(seq, self.keys).inspect_err(|_| db.rollback())?;
            db.commit()?;
            if seq == through {
                return out.result(&json!({ "pruned": pruned }), || format!("pruned {}", counted(pruned, "firing")));
            }
            std::thread::sleep(crate::live::run::POLL);
        }
    }
}
