use std::path::PathBuf;
use std::sync::atomic::Ordering;

use super::args::{self, Db, Retention};
use super::opening::Opening;
use super::output::note;
use super::{Exit, Output};
use crate::error::Result;
use crate::live::batch::Options;
use crate::live::run::Summary;
use crate::value::{counted, printable};

/// Fire the automatic transitions, in turn and oldest tokens first
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dbnet run nets/orders.toml --db shop.sqlite\n  dbnet run --db shop.sqlite --watch --batch 100"
)]
pub(super) struct Args {
    /// The net, which is installed if need be; without it, the one in the database
    net: Option<PathBuf>,
    #[command(flatten)]
    db: Db,
    /// Stop after this many firings
    #[arg(long, value_name = "N")]
    steps: Option<u64>,
    /// Keep going: wait for outside writes and for timers
    #[arg(long)]
    watch: bool,
    /// Put up to this many firings in one commit
    #[arg(long, value_name = "N", default_value = "1", value_parser = args::positive)]
    batch: usize,
    /// Choose transitions and bindings at random
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// Print only the summary
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    retention: Retention,
    #[command(flatten)]
    opening: Opening,
}

pub(super) fn totals(summary: &Summary) -> String {
    format!(
        "{}: {}, {}",
        counted(summary.firings, "firing"),
        counted(summary.commits, "commit"),
        counted(summary.rollbacks, "rollback")
    )
}

pub(super) fn stopped(summary: &Summary) -> String {
    format!("stopped: {} ({})", format!("{:?}", summary.stopped).to_lowercase(), summary.reason)
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let interrupt = args::interrupt();
        let mut session = self.opening.session(self.net.as_deref(), &self.db.location()?, &self.db.patience)?;
        let options = Options {
            steps: self.steps,
            watch: self.watch,
            batch: self.batch as u64,
            seed: self.seed,
            announce: !self.quiet && !out.json,
            retain: self.retention.micros(),
        };
        let summary = session.run(options, &interrupt, &mut |batch| {
            batch
                .entries
                .iter()
                .try_for_each(|entry| out.line(format_args!("{:>5}  {}", entry.seq, printable(&entry.to_string()))))?;
            batch.errors.iter().for_each(|aside| note(format!("error: set aside {}", printable(&aside.to_string()))));
            out.flush()?;
            interrupt.fetch_or(out.closed, Ordering::Relaxed);
            Ok(())
        })?;
        let aside = if summary.errors.is_empty() {
            String::new()
        } else {
            format!("; {} set aside", counted(summary.errors.len(), "binding"))
        };
        out.result(&summary, || format!("{}{aside}\n{}", totals(&summary), stopped(&summary)))?;
        Ok(if summary.errors.is_empty() || self.watch { Exit::Done } else { Exit::Failed })
    }
}
