//! Random runs on a virtual clock, in memory or into a file.

mod callers;
mod cases;
mod histogram;
mod inputs;
mod mirror;
mod output;
pub(crate) mod replications;
mod run;
pub(crate) mod statistics;
pub(crate) mod views;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use inputs::{Sampler, perhaps_failure};
pub(crate) use run::Outcome;
use run::{Run, Sink};

use crate::definition::Definition;
use crate::engine::Machine;
use crate::error::{Error, Result};
use crate::live::install;
use crate::live::origin::{self, InMemory};
use crate::live::scratch::{self, Scratch};
use crate::model::Model;
use crate::model::eval::World;
use crate::store::memory::{self, Memory};
use crate::store::sqlite::Sqlite;
use crate::store::{Firing, Installation, Location};
use crate::time::Micros;

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub out: Option<PathBuf>,
    pub overwrite: bool,
    pub from: Option<Location>,
    pub steps: Option<u64>,
    pub until: Option<f64>,
    pub start: Option<Micros>,
    /// Seconds, or steps in a net without time.
    pub warmup: f64,
    pub seed: u64,
    pub runs: usize,
    pub threads: usize,
    pub allow_violations: bool,
    /// Whether to keep the series for plots, and to time cases.
    pub series: bool,
}

/// How the caller follows a simulation, and stops it.
#[derive(Clone, Copy)]
pub(crate) struct Watcher<'a> {
    pub interrupt: &'a AtomicBool,
    /// Hears of each further part of a run that is done, as a fraction of the run.
    pub progress: &'a (dyn Fn(f64) + Sync),
}

pub(crate) struct Simulation {
    pub model: Arc<Model>,
    pub start: Micros,
    pub warmup: f64,
    /// Why the memory store could not be used.
    pub needs_sqlite: Option<String>,
    pub runs: Vec<Outcome>,
}

pub(crate) fn simulate(definition: &Definition, options: &Options, watcher: Watcher<'_>) -> Result<Simulation> {
    if options.out.is_some() && options.runs > 1 {
        return Err(Error::usage("--db takes one run: leave out --runs, or give each run a seed and a file"));
    }
    let seed = |index: usize| options.seed.wrapping_add((index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    if let Some(server @ Location::Server(_)) = &options.from {
        if options.out.is_some() {
            return Err(Error::usage("a simulation from a server writes no file: leave out --db"));
        }
        let InMemory { model, store, start } = origin::in_memory(definition, server, options.start)?;
        inputs::check(&model).map_err(|diagnostics| definition.error(diagnostics))?;
        let runs =
            in_memory_alone(&Run { definition, model: &model, options, start, watcher }, &model, store.into(), seed)?;
        return Ok(Simulation { model, start, warmup: options.warmup, needs_sqlite: None, runs });
    }
    let draft = options.out.as_deref().map(|out| output::Draft::new(out, options)).transpose()?;
    let mut blank = Scratch::new(
        draft.as_ref().map(output::Draft::path).as_deref(),
        options.from.as_ref().and_then(Location::file),
    )?;
    let start = blank.start_at(options.start)?;
    blank.db.use_seed(options.seed)?;
    let setup = install::Options {
        allow_violations: options.allow_violations,
        bare_if_possible: draft.is_none(),
        ..Default::default()
    };
    let db = blank.with_net(definition, setup)?;
    db.set_journal_mode("memory")?;
    let world = |index: usize| World::new(start, seed(index));
    let mut machine = scratch::machine(db, world(0))?;
    let model = machine.model.clone();
    inputs::check(&model).map_err(|diagnostics| definition.error(diagnostics))?;
    let needs_sqlite = memory::obstacle_in(&model, &mut *machine.store)?;
    let run = Run { definition, model: &model, options, start, watcher };
    let in_memory = |machine: &mut Machine<Sqlite>| Memory::load(&model, &mut *machine.store).map(Box::new);
    let runs = match (draft, &needs_sqlite) {
        (Some(draft), None) => {
            let mut running = Machine::new(model.clone(), in_memory(&mut machine)?, world(0));
            let indexes = if options.from.is_none() { mirror::Indexes::AtTheEnd } else { mirror::Indexes::AllAlong };
            let (outcome, file) =
                mirror::mirrored(*machine.store, indexes, &mut running, |running, sink| run.once(running, sink))?;
            draft.publish(file)?;
            vec![outcome]
        }
        (Some(draft), Some(_)) => {
            machine.store.use_seed(seed(0))?;
            machine.store.begin_stretch()?;
            let outcome = run.once(&mut machine, &mut output::Journal)?;
            machine.store.end_stretch()?;
            draft.publish(*machine.store)?;
            vec![outcome]
        }
        (None, None) => {
            let first = in_memory(&mut machine)?;
            drop(machine);
            in_memory_alone(&run, &model, first, seed)?
        }
        (None, Some(_)) => {
            let first = Mutex::new(machine.store);
            replicate(options, |index| {
                let db = Sqlite::scratch(None, Some(&first.lock().unwrap_or_else(PoisonError::into_inner)))?;
                db.use_seed(seed(index))?;
                let mut running = scratch::machine(db, world(index))?;
                running.store.begin_stretch()?;
                run.once(&mut running, &mut Discard)
            })?
        }
    };
    Ok(Simulation { model, start, warmup: options.warmup, needs_sqlite, runs })
}

fn in_memory_alone(
    run: &Run<'_>,
    model: &Arc<Model>,
    first: Box<Memory>,
    seed: impl Fn(usize) -> u64 + Sync,
) -> Result<Vec<Outcome>> {
    let first = Mutex::new(Some(first));
    replicate(run.options, |index| {
        let mut first = first.lock().unwrap_or_else(PoisonError::into_inner);
        let store = if run.options.runs > 1 { first.clone() } else { first.take() };
        drop(first);
        let store = store.ok_or_else(|| Error::usage("no run to make"))?;
        run.once(&mut Machine::new(model.clone(), store, World::new(run.start, seed(index))), &mut Discard)
    })
}

struct Discard;

impl<S> Sink<S> for Discard {
    fn fired(&mut self, _: &mut S, _: &Firing) -> Result<()> {
        Ok(())
    }
}

/// A run depends on its index alone, so the number of threads changes nothing.
fn replicate(options: &Options, once: impl Fn(usize) -> Result<Outcome> + Sync) -> Result<Vec<Outcome>> {
    let next = AtomicUsize::new(0);
    let mut done = crate::threads::map((0..options.threads.min(options.runs)).collect(), |_| {
        let indexes =
            std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&index| index < options.runs);
        indexes
            .map(|index| (index, once(index).inspect_err(|_| next.store(options.runs, Ordering::Relaxed))))
            .collect::<Vec<_>>()
    })
    .into_iter()
    .flatten()
    .collect::<Vec<_>>();
    done.sort_by_key(|run| run.0);
    done.into_iter().map(|run| run.1).collect()
}
