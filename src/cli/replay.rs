use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use serde_json::json;

use super::args::Db;
use super::opening::Opening;
use super::{Exit, Output, run};
use crate::error::{Error, Result};
use crate::formats::logs::trace;
use crate::syntax::encoding;

/// Fire a trace, and stop where an outcome differs
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  dbnet log --db desk.sqlite -o desk.jsonl\n  dbnet replay desk.jsonl --net nets/tickets.toml --db copy.sqlite"
)]
pub(super) struct Args {
    /// The trace, from `log --format jsonl` (or json, or csv) or `verify --trace`; `-` is standard input
    trace: PathBuf,
    #[command(flatten)]
    db: Db,
    /// Install this net first, if need be
    #[arg(long)]
    net: Option<PathBuf>,
    #[command(flatten)]
    opening: Opening,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let trace = trace::read(self.reader()?)?;
        let summary =
            self.opening.session(self.net.as_deref(), &self.db.location()?, &self.db.patience)?.replay(trace)?;
        out.result(
            &json!({ "firings": summary.firings, "commits": summary.commits, "rollbacks": summary.rollbacks }),
            || format!("replayed {}", run::totals(&summary)),
        )
    }

    fn reader(&self) -> Result<Box<dyn BufRead>> {
        if self.trace.as_os_str() == "-" {
            return Ok(Box::new(std::io::stdin().lock()));
        }
        let unreadable = |error| Error::usage(format!("cannot read {}: {error}", self.trace.display()));
        let mut reader = BufReader::new(std::fs::File::open(&self.trace).map_err(unreadable)?);
        // PowerShell's `>` writes UTF-16.
        if matches!(reader.fill_buf().map_err(unreadable)?, [0xfe | 0xff, ..]) {
            return Ok(Box::new(std::io::Cursor::new(encoding::read_text(&self.trace, 1 << 30)?)));
        }
        Ok(Box::new(reader))
    }
}
