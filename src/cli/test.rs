use std::path::PathBuf;

use super::args::Params;
use super::{Exit, Output};
use crate::error::{Error, Result};
use crate::scenario::{self, Results, Stage};
use crate::store::Location;
use crate::value::{join, list};

/// Play a net's [tests], each on a new scratch database and a virtual clock
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dbnet test nets/expenses.toml\n  dbnet test shop.toml reminds --from shop.sqlite")]
pub(super) struct Args {
    /// The net
    net: PathBuf,
    /// Only these tests
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Start each from a copy of this database; nothing is written to it
    #[arg(long, value_name = "DB")]
    from: Option<Location>,
    /// Play them on this PostgreSQL server, in a scratch schema with none of its rows
    #[arg(long, value_name = "URL", conflicts_with = "from")]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
    #[command(flatten)]
    params: Params,
}

fn verdict(passed: bool) -> &'static str {
    if passed { "ok" } else { "FAILED" }
}

fn summary(results: &Results) -> String {
    let failures = results
        .tests
        .iter()
        .filter_map(|(name, test)| Some(format!("---- {name} ----\n{}", test.failure.as_ref()?.message)));
    let gaps = [("never fired", &results.not_fired), ("never rolled back", &results.not_rolled_back)];
    let gaps =
        gaps.iter().filter(|(_, names)| !names.is_empty()).map(|(title, names)| format!("{title}: {}\n", list(*names)));
    let total =
        format!("test result: {}. {} passed; {} failed", verdict(results.failed == 0), results.passed, results.failed);
    format!("\n{}", join(failures.chain([join(gaps, "") + &total]), "\n\n"))
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let (from, server) = (self.schema.of(self.from.as_ref())?, self.schema.of(self.db.as_ref())?);
        let stage = match (&from, &server) {
            (_, Some(Location::File(_))) => {
                return Err(Error::usage("--db takes a postgres:// URL here: for a copy of a file, use --from"));
            }
            (Some(from), _) => Stage::Copy(from),
            (None, server) => server.as_ref().map_or(Stage::Blank, Stage::Beside),
        };
        let results = scenario::run(&self.params.read(&self.net)?, &self.names, stage, &mut |name, test| {
            if out.json {
                Ok(())
            } else {
                out.line(format_args!("test {name} ... {}", verdict(test.passed))).and_then(|()| out.flush())
            }
        })?;
        out.result(&results, || summary(&results))?;
        Ok(if results.failed == 0 { Exit::Done } else { Exit::Failed })
    }
}
