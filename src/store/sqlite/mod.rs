//! The SQLite store. Live runs go through it, with the checks in SQL inside the transaction.
//!
//! Each trait of a [`Database`] has a file. The caches here take this connection for the only writer, which it is
//! while it holds the lock; `transactions.rs` drops them when another has committed.

mod actions;
mod application;
mod bad_cells;
mod capture;
mod cases;
mod catalog;
mod clock;
mod connection;
mod contents;
mod courtesy;
mod errors;
mod feed;
mod gather;
pub(crate) mod grouping;
mod guard;
mod holds;
mod inspection;
mod installation;
mod journal;
mod layer;
mod math;
#[cfg(test)]
pub(crate) mod outsider;
mod pause;
mod prepared;
mod presence;
mod queries;
mod rehearsal;
pub(crate) mod scratch;
mod script;
mod shelf;
mod tables;
mod timers;
mod tokens;
mod transactions;
mod values;

use std::path::Path;
use std::sync::Arc;

use connection::Connection;
pub(crate) use connection::{sidecar, tune_process};

use super::{Access, Database, Durability, Location, Settings, Sharing};
use crate::error::Result;
use crate::model::{IdVec, Kind, Model, PlanId, RelId, Relation};
use crate::sql::Dialect;
use crate::sql::sqlite::dialect::SqliteDialect;
use crate::sql::writes::Writes;

pub(crate) struct Sqlite {
    connection: Connection,
    model: Arc<Model>,
    transaction: transactions::State,
    plans: IdVec<PlanId, queries::PlanSql>,
    /// Set for each control place.
    places: IdVec<RelId, Option<tokens::Place>>,
    timers: timers::Timers,
    fresh: contents::FreshCounters,
    bad_cells: bad_cells::BadCells,
    actions: actions::Armed,
    journal: journal::Unwritten,
    cases: cases::Upkeep,
    held: holds::Held,
    listener: feed::Listener,
    /// The steps that are left to a brief search.
    effort_left: Option<i64>,
    /// `None` for a database that is ours alone.
    courtesy: Option<courtesy::Courtesy>,
    pause_lock: Option<std::fs::File>,
}

// SAFETY: SQLite lets a connection move to another thread if all its statements move with it. They, and every `Rc` of
// the connection, are private fields of this struct.
#[allow(unsafe_code)]
unsafe impl Send for Sqlite {}

fn writes(relation: &Relation) -> Writes<'_> {
    Writes { dialect: &SqliteDialect::Utf8, relation }
}

impl Sqlite {
    pub fn open(path: &Path, access: Access, settings: Settings) -> Result<Self> {
        let connection = Connection::open(path, access, settings, None)?;
        Ok(Self {
            courtesy: (settings.durability != Durability::Off).then(courtesy::Courtesy::new),
            ..Self::without_net(connection)
        })
    }

    pub fn memory() -> Result<Self> {
        Connection::memory(None).map(Self::without_net)
    }

    fn without_net(connection: Connection) -> Self {
        Self {
            connection,
            model: Arc::default(),
            transaction: transactions::State::default(),
            plans: IdVec::default(),
            places: IdVec::default(),
            timers: timers::Timers::default(),
            fresh: contents::FreshCounters::default(),
            bad_cells: bad_cells::BadCells::default(),
            actions: actions::Armed::default(),
            journal: journal::Unwritten::default(),
            cases: cases::Upkeep::default(),
            held: holds::Held::default(),
            listener: feed::Listener::default(),
            effort_left: None,
            courtesy: None,
            pause_lock: None,
        }
    }
}

impl Sharing for Sqlite {}

impl Database for Sqlite {
    fn location(&self) -> Option<Location> {
        self.connection.path.clone().map(Location::File)
    }

    fn is_outdated(&self) -> bool {
        self.connection.is_outdated()
    }

    fn dialect(&self) -> &dyn Dialect {
        self.connection.dialect
    }

    fn scratch(&self) -> Result<Box<dyn Database>> {
        Ok(Box::new(Self::memory()?))
    }

    fn attach(&mut self, model: &Arc<Model>) -> Result<()> {
        self.model = model.clone();
        self.connection.guard.reserve_places(&Vec::from_iter(
            model
                .places
                .iter()
                .map(|place| model.relations[place.rel].stored_as.as_ref().unwrap_or(&place.name).clone()),
        ));
        (self.plans, self.timers) = (IdVec::default(), timers::Timers::default());
        self.places =
            model.relations.map(|relation| (relation.kind == Kind::Place).then(|| tokens::Place::new(relation)));
        self.actions = actions::Armed::default();
        self.bad_cells = bad_cells::BadCells::new(&self.connection, model);
        self.cases = cases::Upkeep::new(model);
        self.listener.detach();
        self.forget();
        Ok(())
    }

    fn arm(&mut self) -> Result<()> {
        self.actions = actions::Armed::new(&self.connection, &self.model)?;
        let has_users_triggers = self.has_users_triggers()?;
        self.listener.arm(&self.connection, has_users_triggers)?;
        if let (Some(courtesy), Some(path)) = (&mut self.courtesy, &self.connection.path)
            && connection::owns_process()
            && self.connection.value::<String>("PRAGMA journal_mode", [])?.as_deref() == Some("wal")
        {
            courtesy.look_for_company_at(path);
        }
        Ok(())
    }
}
