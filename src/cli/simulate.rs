use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use super::args::{self, Params};
use super::output::{check_target, progress, table, write_file};
use super::{Exit, Output, run};
use crate::definition::Definition;
use crate::error::{Error, Result};
use crate::formats::report;
use crate::simulate::{Options, Simulation, Watcher, simulate};
use crate::store::Location;
use crate::time::{self, Micros};
use crate::value::{counted, join};

/// Make random runs on a virtual clock, in memory or into a database
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dbnet simulate nets/tickets.toml --steps 10000 --seed 1 --db tickets.sqlite
  dbnet simulate nets/taxi.toml --until 8h --warmup 1h --runs 20 --set drivers=12 --report taxi.html
  dbnet simulate nets/taxi.toml --until 8h --runs 20 --sweep drivers=6..12 --report drivers.html")]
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
    /// Also measure each case's time from start to end, as --report and --sweep do
    #[arg(long)]
    cases: bool,
    /// Simulate once for each value of a parameter: drivers=6..12, or patience=5m,10m,20m
    #[arg(long, value_name = "NAME=VALUES", value_parser = args::assignment, conflicts_with = "db")]
    sweep: Option<(String, String)>,
    /// Accept first rows that violate constraints
    #[arg(long)]
    allow_violations: bool,
    #[command(flatten)]
    params: Params,
}

const MOST_SWEPT: usize = 200;

fn watched(definition: &Definition, options: &Options, interrupt: &AtomicBool) -> Result<Simulation> {
    let bar = progress("{wide_bar} {percent}% {elapsed}", (options.runs as u64).saturating_mul(1_000_000));
    let simulation =
        simulate(definition, options, Watcher { interrupt, progress: &|part| bar.inc((part * 1e6) as u64) })?;
    simulation.needs_sqlite.iter().for_each(|reason| tracing::info!("simulated on SQLite itself, because {reason}"));
    Ok(simulation)
}

/// With the simulation of the first value. All have the same seeds, so that chance differs little between them.
fn sweep(definition: &Definition, options: &Options, name: &str, values: &str) -> Result<(Simulation, report::Sweep)> {
    let each = values.split(',').map(str::trim).flat_map(|value| {
        let ends = value.split_once("..").and_then(|(low, high)| low.parse::<i64>().ok().zip(high.parse().ok()));
        let range = ends.into_iter().flat_map(|(low, high)| low..=high).map(|number| number.to_string());
        range.chain(ends.is_none().then(|| value.to_owned()))
    });
    let texts = Vec::from_iter(each.take(MOST_SWEPT + 1));
    if !(2..=MOST_SWEPT).contains(&texts.len()) {
        return Err(Error::usage(format!(
            "--sweep takes from 2 to {MOST_SWEPT} values, as in {name}=1..5 or {name}=1,2,5"
        )));
    }
    let others = definition.set.iter().filter(|(other, _)| other != name).cloned();
    let nets =
        texts.into_iter().map(|text| definition.with_params(others.clone().chain([(name.to_owned(), text)]).collect()));
    let (nets, interrupt, mut first) = (nets.collect::<Result<Vec<_>>>()?, args::interrupt(), None);
    let mut sweep = report::Sweep { parameter: name.to_owned(), values: Vec::new(), results: Vec::new() };
    for net in &nets {
        let simulation = watched(net, options, &interrupt)?;
        // Runs that were cut short would not compare with the others.
        if interrupt.load(Ordering::Relaxed) {
            break;
        }
        sweep.values.push(simulation.model.params.get(name).cloned().unwrap_or_default());
        sweep.results.push(simulation.to_json(options.seed));
        first.get_or_insert(simulation);
    }
    Ok((first.ok_or_else(|| Error::refused("the sweep was interrupted before its first result"))?, sweep))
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
            threads: crate::threads::count(self.threads),
            allow_violations: self.allow_violations,
            series: self.cases || self.report.is_some() || self.sweep.is_some(),
        };
        if let Some((name, values)) = &self.sweep {
            let (first, sweep) = sweep(&definition, &options, name, values)?;
            self.report.iter().try_for_each(|path| write_file(path, &report::sweep_html(&first, &sweep)))?;
            return out.result(&sweep, || {
                let report::Table { header, rows } = sweep.table();
                format!(
                    "{}\n\n{} for each value (seed {})",
                    table(header.iter().map(String::as_str), rows),
                    counted(self.runs, "run"),
                    options.seed
                )
            });
        }
        let simulation = watched(&definition, &options, &args::interrupt())?;
        let mut result = simulation.to_json(options.seed);
        self.report.iter().try_for_each(|path| write_file(path, &report::html(&simulation, &result)))?;
        // What is printed does not depend on whether a page is written.
        result.as_object_mut().filter(|_| !self.cases).map(|fields| fields.shift_remove("cases"));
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
            let tables = report::tables(&result)
                .into_iter()
                .map(|section| table(section.header.iter().map(String::as_str), section.rows));
            join(
                tables.chain([format!("{totals} (seed {}{clock})\n{}", options.seed, run::stopped(&first.summary))]),
                "\n\n",
            )
        })
    }
}
