use std::path::PathBuf;

use super::args::{Db, Params};
use super::{Exit, Output, init};
use crate::error::{Error, Result};
use crate::live::copy::copy;
use crate::store::{self, Access, Location};
use crate::value::counted;

/// Copy a file's tokens, timers, jobs, journal and keys to PostgreSQL, once your tables are there
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet copy --from shop.sqlite --db postgres://app@db.example.com/shop")]
pub(super) struct Args {
    /// The file's net with its SQL for `postgres` added, if it needs any
    net: Option<PathBuf>,
    /// The SQLite file, which stays as it is; stop its workers first
    #[arg(long, value_name = "FILE")]
    from: Location,
    #[command(flatten)]
    db: Db,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let (net, location) = (Params { set: Vec::new() }.read_optional(self.net.as_deref())?, self.db.location()?);
        if self.from.file().is_none() || location.file().is_some() {
            return Err(Error::usage("--from takes a SQLite file, and --db a postgres:// URL"));
        }
        let mut source = store::open(&self.from, Access::Write, self.db.patience.settings())?;
        let (copied, installed) = copy(net.as_ref(), &mut *source, &mut *self.db.open(Access::Create)?)?;
        init::warn(&installed);
        out.result(&copied, || {
            let [tokens, firings, keys] = [counted(copied.tokens, "token"), counted(copied.firings, "firing"), counted(copied.keys, "key")];
            format!(
                "copied {tokens} ({} delayed), {firings} and {keys} to {location}\n{} tables and view places have the same rows there",
                copied.timers, copied.compared
            )
        })
    }
}
