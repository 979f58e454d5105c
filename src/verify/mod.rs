//! Explores a net's snapshots with the engine's own firing rule, and checks its properties on them.

mod checker;
mod conflicts;
mod domains;
mod evidence;
mod explore;
mod graph;
mod layers;
pub(crate) mod report;
mod search;
mod state;
mod symmetry;
mod traces;
mod worker;

use crate::live::origin::{self, InMemory};
use std::sync::atomic::AtomicBool;

use report::Verification;
use state::State;
use worker::{Shared, Worker};

use crate::definition::Definition;
use crate::engine::Machine;
use crate::error::{Error, Result};
use crate::live::install;
use crate::live::scratch::{self, Scratch};
use crate::model::eval::World;
use crate::store::memory::{self, Memory};
use crate::store::sqlite::Sqlite;
use crate::store::{Changes, Location, Store};
use crate::time;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub from: Option<Location>,
    /// Without it there is a default, and a net that keeps growing is stopped early.
    pub max_states: Option<usize>,
    pub max_memory: usize,
    pub symmetry: bool,
    pub conflicts: bool,
    pub fail_fast: bool,
    pub threads: usize,
    pub allow_violations: bool,
    /// Whether to describe every state and edge, for a drawing.
    pub graph: bool,
}

impl Default for Options {
    fn default() -> Self {
        let threads = crate::threads::cores();
        Self {
            from: None,
            max_states: None,
            max_memory: 4096 << 20,
            symmetry: true,
            conflicts: true,
            fail_fast: false,
            threads,
            allow_violations: false,
            graph: false,
        }
    }
}

/// How the caller follows a search, and stops it.
#[derive(Clone, Copy)]
pub(crate) struct Watcher<'a> {
    pub interrupt: &'a AtomicBool,
    /// Hears of the states found, and of those among them that are still to be expanded.
    pub progress: &'a dyn Fn(usize, usize),
}

pub(crate) fn verify(definition: &Definition, options: &Options, watcher: Watcher<'_>) -> Result<Verification> {
    let world = || World::new(time::VIRTUAL_START, 0);
    let in_memory = |shared: &Shared, store: Memory, loaded: &State| {
        let machines =
            (0..options.threads).map(|_| Ok(Machine::new(shared.model.clone(), Box::new(store.clone()), world())));
        run(shared, machines, loaded, options, watcher)
    };
    if let Some(server @ Location::Server(_)) = &options.from {
        let InMemory { model, store, .. } = origin::in_memory(definition, server, None)?;
        let mut first = Machine::new(model, Box::new(store), world());
        let (shared, loaded) = load(&mut first, options)?;
        return in_memory(&shared, Memory::load(&shared.model, &mut *first.store)?, &loaded);
    }
    let setup =
        install::Options { allow_violations: options.allow_violations, bare_if_possible: true, ..Default::default() };
    let db = Scratch::new(None, options.from.as_ref().and_then(Location::file))?.with_net(definition, setup)?;
    let mut first = scratch::machine(db, World::new(time::Micros::MIN, 0))?;
    first.store.begin_stretch()?;
    let (shared, loaded) = load(&mut first, options)?;
    first.store.end_stretch()?;
    let Some(reason) = memory::obstacle_in(&shared.model, &mut *first.store)? else {
        let store = Memory::load(&shared.model, &mut *first.store)?;
        drop(first);
        return in_memory(&shared, store, &loaded);
    };
    tracing::info!("verifying on SQLite itself, because {reason}");
    let machines = (0..options.threads).map(|_| {
        let mut machine = scratch::machine(Sqlite::scratch(None, Some(&first.store))?, world())?;
        machine.store.begin_stretch()?;
        Ok(machine)
    });
    run(&shared, machines, &loaded, options, watcher)
}

/// The first state. Time is abstracted: every token is available.
fn load<S: Store>(first: &mut Machine<S>, options: &Options) -> Result<(Shared, State)> {
    let (model, mut released) = (first.model.clone(), Changes::default());
    if model.transitions.len() > usize::from(u16::MAX) {
        return Err(Error::bad_net(format!("verify takes at most {} transitions", u16::MAX)));
    }
    first.set_time(time::Micros::MAX);
    first.release(usize::MAX, &mut released)?;
    Shared::new(&model, &mut *first.store, &released.iter().map(|token| token.rel).collect(), options)
}

fn run<S: Store + Send>(
    shared: &Shared,
    machines: impl Iterator<Item = Result<Machine<S>>>,
    loaded: &State,
    options: &Options,
    watcher: Watcher<'_>,
) -> Result<Verification> {
    let mut workers: Vec<Worker<'_, S>> =
        machines.map(|machine| Worker::new(shared, machine?, loaded)).collect::<Result<_>>()?;
    let search = explore::explore(&mut workers, options, watcher)?;
    workers.truncate(1);
    report::write(&mut workers[0], &search, options)
}
