//! An open file with its net: transactions, and firing on request.

use std::path::Path;
use std::sync::Arc;

use super::run::Runner;
use crate::definition::{self, Definition};
use crate::engine::Machine;
use crate::engine::request::{Given, Request};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Model;
use crate::model::eval::World;
use crate::sql::objects;
use crate::store::sqlite::{Access, Database, Settings, Sqlite, journal};
use crate::store::{Entry, Store};
use crate::time::{self, Clock};
use crate::value::Named;

pub(crate) struct Session {
    pub machine: Machine<Sqlite>,
    pub clock: Clock,
    pub(super) journal: journal::Writer,
    pub(super) runner: Runner,
    edition: Option<(i64, Option<i64>)>,
    armed: bool,
    /// Whether the open transaction has anything to keep.
    pub(super) dirty: bool,
    /// Whether `dbnet_errors` has rows. `None` when that is not known.
    pub(super) has_errors: Option<bool>,
}

/// A request to fire, as a caller words it.
#[derive(Clone, Debug, Default)]
pub(crate) struct FireRequest {
    pub transition: String,
    pub values: Vec<(String, Given)>,
    pub any: bool,
    pub key: Option<String>,
}

impl Session {
    pub fn open(path: &Path, access: Access, settings: Settings) -> Result<Self> {
        Self::new(Database::open(path, access, settings)?).map_err(|error| error.context(path.display()))
    }

    pub fn new(db: Database) -> Result<Self> {
        let machine = Machine::new(Arc::default(), Sqlite::new(db)?, World::new(0, rand::random()));
        let (journal, runner) = (journal::Writer::default(), Runner::default());
        let mut session = Self {
            machine,
            clock: time::wall_clock(),
            journal,
            runner,
            edition: None,
            armed: false,
            dirty: false,
            has_errors: None,
        };
        session.read(|_| Ok(()))?;
        Ok(session)
    }

    pub fn model(&self) -> Arc<Model> {
        self.machine.model.clone()
    }

    pub fn db(&self) -> &Database {
        &self.machine.store.db
    }

    /// Runs `work` on one consistent snapshot, and writes nothing.
    pub fn read<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = self.begin(false).and_then(|()| work(self));
        self.machine.store.abandon();
        result
    }

    /// Runs `work` under the write lock, and commits unless it fails.
    pub fn write<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = self.begin(true).and_then(|()| work(self));
        let store = &mut self.machine.store;
        match (&result, std::mem::take(&mut self.dirty)) {
            (Ok(_), true) => store.commit()?,
            (Err(error), dirty) if dirty || matches!(error.kind(), ErrorKind::Storage | ErrorKind::Binding) => {
                store.rollback()
            }
            _ => store.abandon(),
        }
        result
    }

    /// For a scratch database: the machine inside an open transaction, with the tokens due by `now` released.
    pub fn into_machine(mut self, now: time::Micros) -> Result<Machine<Sqlite>> {
        self.clock = Arc::new(move || now);
        self.begin(true)?;
        Ok(self.machine)
    }

    fn begin(&mut self, write: bool) -> Result<()> {
        loop {
            if self.machine.store.begin(write)? {
                self.catch_up().inspect_err(|_| self.machine.store.rollback())?;
            }
            if !write || self.armed {
                break;
            }
            self.db().upgrade()?;
            self.refresh_views()?;
            self.machine.store.arm()?;
            self.edition = Some(self.db().edition()?);
            self.machine.store.commit()?;
            self.armed = true;
        }
        if write {
            return self.tick();
        }
        self.machine.world.now = (self.clock)();
        self.machine.store.look_ahead(self.machine.world.now)
    }

    /// After a firing was found stale: takes in what the other writer did.
    pub(super) fn restart(&mut self) -> Result<()> {
        self.machine.store.rollback();
        self.dirty = false;
        self.begin(true)
    }

    /// Drops what was known of the file, and checks the net again if a schema or the net itself has changed.
    fn catch_up(&mut self) -> Result<()> {
        let edition = self.db().edition()?;
        if self.edition != Some(edition) {
            let (held, tables) = definition::contents(self.db())?;
            let (_, definition): (_, Definition) = held.ok_or_else(definition::no_net)?;
            let model = definition.model(self.db(), tables).inspect_err(|_| {
                tracing::error!(
                    "the stored net no longer fits the database's tables; edit it, and run `dbnet migrate`"
                );
            })?;
            tracing::debug!(net = model.name, ?edition, "loaded");
            self.machine.store.attach(&model);
            self.machine.replace_model(model);
            self.runner.scheduler = None;
            (self.edition, self.armed) = (Some(edition), false);
        }
        self.machine.forget();
        self.journal.forget();
        self.has_errors = None;
        self.runner.heard_news();
        Ok(())
    }

    /// A view over the active domain must follow the user's tables.
    fn refresh_views(&self) -> Result<()> {
        let (model, db) = (&self.machine.model, self.db());
        for place in model.places.iter().filter(|place| place.query.is_some()) {
            let view = objects::place(model, place)?;
            if db.value::<String>("SELECT sql FROM sqlite_schema WHERE name = ?1", [&view.name])?.as_ref()
                != Some(&view.sql)
            {
                db.drop_object(&view)?;
                db.create(&view)?;
            }
        }
        Ok(())
    }

    /// Reads the clock, and releases the tokens that have come due.
    pub(super) fn tick(&mut self) -> Result<()> {
        self.machine.world.now = (self.clock)();
        self.machine.store.set_clock(self.machine.world.now);
        if self.machine.store.next_due()?.is_some_and(|due| due <= self.machine.world.now) {
            self.dirty = true;
            self.machine.release()?;
            self.observe(true);
        }
        Ok(())
    }

    pub(super) fn observe(&mut self, changed: bool) {
        if let Some(scheduler) = &mut self.runner.scheduler {
            let model = self.machine.model.clone();
            scheduler.observe(&mut self.machine, &model, changed);
        }
    }

    /// Journals the firing that the machine has just made.
    pub(super) fn record(&mut self, model: &Model, changed: bool) -> Result<i64> {
        self.dirty = true;
        let (db, record) = (&self.machine.store.db, &self.machine.record);
        let seq = self.journal.append(db, model, record)?;
        let has_errors = match self.has_errors {
            Some(known) => known,
            None => *self.has_errors.insert(db.value::<i64>("SELECT 1 FROM dbnet_errors", [])?.is_some()),
        };
        let transition = &model.transitions[record.transition];
        if has_errors {
            db.clear_set_aside(
                &transition.name,
                &Named::new(transition.names(), &record.binding[..transition.input_count()]),
            )?;
        }
        tracing::debug!(seq, transition = transition.name, binding = ?record.binding, violation = ?record.violation, "fired");
        self.observe(changed);
        Ok(seq)
    }

    pub fn fire(&mut self, request: &FireRequest) -> Result<Entry> {
        self.write(|session| session.fire_within(request))
    }

    /// Fires inside the caller's transaction. After an error other than of storage, that is still whole.
    pub fn fire_within(&mut self, words: &FireRequest) -> Result<Entry> {
        loop {
            match self.try_fire(words) {
                Err(error) if error.is_stale() => self.restart()?,
                result => return result,
            }
        }
    }

    fn try_fire(&mut self, words: &FireRequest) -> Result<Entry> {
        let model = self.model();
        let request = Request::new(&model, &words.transition, &words.values)?;
        let keyed = words.key.as_ref().map(|key| (key, request.canonical(&model, words.any)));
        if let Some(first) = keyed.as_ref().map(|(key, request)| self.db().keyed(key, request)).transpose()?.flatten() {
            return Ok(first);
        }
        self.machine.resolve(&request, words.any)?;
        let changed = self.machine.fire(&model, None, false).map_err(|error| error.context(&words.transition))?;
        let seq = self.record(&model, changed).map_err(Error::half_done)?;
        let entry = self.machine.record.entry(&model, seq);
        if let Some((key, request)) = keyed {
            self.db().remember_key(key, &request, &entry).map_err(Error::half_done)?;
        }
        Ok(entry)
    }
}
