use crate::store::Location;
use std::path::PathBuf;

use super::args::{self, Params};
use super::output::{check_target, progress, table, write_file};
use super::{Exit, Output, run};
use crate::error::{Error, Result};
use crate::formats::report;
use crate::simulate::{Options, Watcher, simulate};
use crate::time::{self, Micros};
use crate::value::join;

/// Make random runs on a virtual clock, in memory or into a database
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dbnet simulate nets/tickets.toml --steps 10000 --seed 1 --db tickets.sqlite
  dbnet simulate nets/taxi.toml --until 8h --warmup 1h --runs 20 --set drivers=12 --report taxi.html")]
pub(super) struct Args {
    /// The net
    net: PathBuf,
    /// Write the tables, the tokens and the journal into this file
    #[arg(long, value_name = "OUT")]
    db: Option<PathBuf>,
    /// Replace OUT if it exists
    #[arg(long)]
    overwrite: bool,
    /// Start from a copy of this database, with its tokens and timers
    #[arg(long, value_name = "DB")]
    from: Option<Location>,
    #[command(flatten)]
    schema: args::Schema,
    /// Stop after this many firings (1,000,000 if there is no --until either)
    #[arg(long, value_name = "N")]
    steps: Option<u64>,
    /// Stop after this much virtual time
    #[arg(long, value_name = "TIME", value_parser = args::duration)]
    until: Option<f64>,
    /// When the clock starts (by default 2026-01-01, or with --from at the last firing)
    #[arg(long, value_name = "DATE", value_parser = args::instant)]
    start: Option<Micros>,
    /// Leave this much time out of the statistics (in a net without delays, this many steps)
    #[arg(long, value_name = "TIME", value_parser = args::duration)]
    warmup: Option<f64>,
    /// Repeats a run exactly
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// Make this many runs, and give 95% confidence intervals
    #[arg(long, value_name = "N", default_value = "1", value_parser = args::positive)]
    runs: usize,
    /// Threads for the runs (by default all cores)
    #[arg(long, value_name = "N", value_parser = args::positive)]
    threads: Option<usize>,
    /// Write one self-contained page with plots
    #[arg(long, value_name = "X.html")]
    report: Option<PathBuf>,
    /// Accept first rows that violate constraints
    #[arg(long)]
    allow_violations: bool,
    #[command(flatten)]
    params: Params,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let definition = self.params.read(&self.net)?;
        if self.db.as_deref().is_some_and(|out| Location::from(out).file().is_none()) {
            return Err(Error::usage("a simulation is written to a file: `dbnet replay` takes its log to a server"));
        }
        let from = self.schema.of(self.from.as_ref())?;
        let inputs = Vec::from_iter(
            [&*self.net].into_iter().chain(from.as_ref().and_then(Location::file)).chain(self.db.as_deref()),
        );
        self.report.iter().try_for_each(|path| check_target(path, &inputs))?;
        let options = Options {
            out: self.db,
            overwrite: self.overwrite,
            from,
            steps: self.steps,
            until: self.until,
            start: self.start,
            warmup: self.warmup.unwrap_or(0.0),
            seed: self.seed.unwrap_or_else(|| rand::random::<u32>().into()),
            runs: self.runs,
            threads: self.threads.unwrap_or_else(crate::threads::cores).min(256),
            allow_violations: self.allow_violations,
            series: self.report.is_some(),
        };
        let bar = progress("{wide_bar} {percent}% {elapsed}", (self.runs as u64).saturating_mul(1_000_000));
        let simulation = simulate(
            &definition,
            &options,
            Watcher { interrupt: &args::interrupt(), progress: &|part| bar.inc((part * 1e6) as u64) },
        )?;
        drop(bar);
        simulation
            .needs_sqlite
            .iter()
            .for_each(|reason| tracing::info!("simulated on SQLite itself, because {reason}"));
        let result = simulation.to_json(options.seed);
        self.report.iter().try_for_each(|path| write_file(path, &report::html(&simulation, &result)))?;
        out.result(&result, || {
            let first = &simulation.runs[0];
            let totals = match self.runs {
                1 => run::totals(&first.summary),
                runs => format!(
                    "{runs} runs of {} firings; figures are means with 95% confidence intervals",
                    report::cell(&result, "firings")
                ),
            };
            let clock = if first.statistics.time_unit == "seconds" {
                format!(", {} of virtual time", time::human(result["clock"].as_f64().unwrap_or(0.0)))
            } else {
                String::new()
            };
            let tables = report::tables(&result).into_iter().map(|own| table(own.header, own.rows));
            join(
                tables.chain([format!("{totals} (seed {}{clock})\n{}", options.seed, run::stopped(&first.summary))]),
                "\n\n",
            )
        })
    }
}
