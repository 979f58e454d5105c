//! The first snapshot, from which every search and every rehearsal gets machines of its own.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::data::{Cells, FirstSnapshot};
use crate::definition::Definition;
use crate::engine::Machine;
use crate::error::{Error, Result};
use crate::live::install;
use crate::live::origin::{self, InMemory};
use crate::live::scratch::{self, Scratch};
use crate::model::eval::World;
use crate::model::{Kind, Model, RelId, normal};
use crate::plan;
use crate::store::memory::{self, Memory};
use crate::store::sqlite::Sqlite;
use crate::store::{Changes, Contents, Database, Location, Store};
use crate::time::{self, Micros, SECOND};

/// On whichever store the net needs.
pub(super) type AnyMachine = Machine<dyn Store + Send>;

enum Source {
    File(Box<Sqlite>),
    Memory(Box<Memory>),
}

pub(super) struct Origin {
    pub model: Arc<Model>,
    source: Source,
    has_bad_cells: bool,
    /// The real time, from which the first tokens' delays count.
    pub start: Micros,
    pub first: FirstSnapshot,
    /// The places that have delayed tokens.
    pub waiting: BTreeSet<RelId>,
}

impl Origin {
    /// `amend` adds the properties that are no part of the net.
    pub fn new(
        definition: &Definition,
        from: Option<&Location>,
        allow_violations: bool,
        amend: &mut dyn FnMut(&mut Model) -> Result<()>,
    ) -> Result<Self> {
        let start = time::wall_clock()() / SECOND * SECOND;
        let (model, source) = if let Some(server @ Location::Server(_)) = from {
            let InMemory { model, store, .. } = origin::in_memory(definition, server, None)?;
            (model, Source::Memory(Box::new(store)))
        } else {
            let mut db = Scratch::new(None, from.and_then(Location::file))?;
            db.start_at(Some(start))?;
            let setup = install::Options { allow_violations, bare_if_possible: true, ..Default::default() };
            let Machine { model, store, .. } =
                scratch::machine(db.with_net(definition, setup)?, World::new(Micros::MIN, 0))?;
            (model, Source::File(store))
        };
        let mut model = Arc::unwrap_or_clone(model);
        amend(&mut model)?;
        refuse_what_cannot_be_followed(&model, &source)?;
        let mut origin = Self {
            model: Arc::new(model),
            source,
            has_bad_cells: false,
            start,
            first: FirstSnapshot::default(),
            waiting: BTreeSet::new(),
        };
        origin.look_at_first_snapshot().map(|()| origin)
    }

    fn look_at_first_snapshot(&mut self) -> Result<()> {
        let model = self.model.clone();
        if let Source::File(file) = &mut self.source {
            self.has_bad_cells = file.has_bad_cells()?;
            match memory::obstacle_in(&model, &mut **file)? {
                None => self.source = Source::Memory(Box::new(Memory::load(&model, &mut **file)?)),
                Some(reason) => tracing::info!("verifying on SQLite itself, because {reason}"),
            }
        }
        let mut store = self.machine(&model, self.start)?.store;
        self.first.cells = model.relations.map(|relation| vec![Cells::default(); relation.columns.len()]);
        for (rel, relation) in
            model.relations.entries().filter(|(_, relation)| matches!(relation.kind, Kind::Table | Kind::Place))
        {
            store.rows(rel, &mut |row, _, due| {
                self.waiting.extend(due.map(|_| rel));
                for ((cells, value), column) in self.first.cells[rel].iter_mut().zip(row).zip(&relation.columns) {
                    cells.has_null |= value.is_null();
                    cells.has_misfit |= !value.fits(column.ty.base);
                    cells.says_now |= value.as_str().is_some_and(|text| text.eq_ignore_ascii_case("now"));
                }
            })?;
        }
        let is_at_stake = |rel: &RelId| model.is_written(*rel);
        for (id, constraint) in model
            .constraints
            .entries()
            .filter(|(_, constraint)| constraint.violations.body.relations().iter().any(is_at_stake))
        {
            let plan = store.prepare(plan::plan(
                &model.relations,
                &normal::answers(&model, &constraint.violations),
                &[],
                None,
            )?);
            self.first.violated.extend((store.select(plan, &[], 1, &mut Vec::new())? > 0).then_some(id));
        }
        Ok(())
    }

    /// The model may be a rewritten one. Delayed tokens are still delayed.
    pub fn machine(&mut self, model: &Arc<Model>, now: Micros) -> Result<AnyMachine> {
        let fits_memory = memory::obstacle(model).is_none() && !self.has_bad_cells;
        let store: Box<dyn Store + Send> = match &mut self.source {
            Source::Memory(memory) => Box::new(Memory::load(model, &mut **memory)?),
            Source::File(file) if fits_memory => Box::new(Memory::load(model, &mut **file)?),
            Source::File(file) => {
                let mut copy = scratch::machine(Sqlite::scratch(None, Some(file))?, World::new(Micros::MIN, 0))?.store;
                copy.attach(model)?;
                copy.arm()?;
                copy.begin_stretch()?;
                copy
            }
        };
        Ok(Machine::new(model.clone(), store, World::new(now, 0)))
    }

    /// The same with every token available.
    pub fn untimed_machine(&mut self, model: &Arc<Model>, now: Micros) -> Result<AnyMachine> {
        let mut machine = self.machine(model, now)?;
        release_all(&mut machine).map(|()| machine)
    }
}

/// The clock stays where it is.
pub(super) fn release_all(machine: &mut AnyMachine) -> Result<()> {
    machine.store.release(Micros::MAX, usize::MAX, &mut Changes::default())
}

fn refuse_what_cannot_be_followed(model: &Model, source: &Source) -> Result<()> {
    if model.transitions.len() > usize::from(u16::MAX) {
        return Err(Error::bad_net(format!("verify takes at most {} transitions", u16::MAX)));
    }
    if let Some(cause) = memory::obstacle(model).filter(|_| matches!(source, Source::Memory(_))) {
        return Err(Error::refused(format!(
            "this would need the server's own SQL, as {}",
            cause.replace("SQLite", "the database")
        )));
    }
    let mut written = model.actions.iter().flat_map(|action| &action.writes).map(|&rel| &model.relations[rel]);
    written.find(|table| table.is_virtual).map_or(Ok(()), |table| {
        Err(Error::bad_net(format!(
            "verify cannot follow the virtual table `{}`, which an action may write to",
            table.name
        )))
    })
}
