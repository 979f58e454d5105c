//! The PostgreSQL store. Many workers fire in it at once, each in `READ COMMITTED` under the [locks](crate::plan::locks)
//! of its binding.
//!
//! A round trip costs more than a statement. So writes wait in an outbox, what others have done is asked along with a
//! commit, and tokens are chosen from memory. Whatever that takes for granted is tested by the server before it commits.

mod actions;
mod address;
mod call;
mod cases;
mod catalog;
mod clock;
mod contents;
mod entries;
mod facts;
mod faults;
mod feed;
mod holds;
mod inspection;
mod installation;
mod journal;
mod link;
mod login;
mod objects;
mod outbox;
#[cfg(test)]
pub(crate) mod outsider;
mod pause;
mod polling;
mod queries;
mod scratch;
mod script;
mod sharing;
mod socket;
mod tables;
mod tls;
mod tokens;
mod transactions;
mod violations;
mod wire;

use std::cell::{Cell, RefCell, RefMut};
use std::sync::Arc;

use call::{Call, Cells};
use link::Link;

use super::{Access, Catalog, Database, FirstRows, Intake, Location, Settings, Url};
use crate::error::Result;
use crate::model::{IdVec, Kind, Model, PlanId, RelId, Relation};
use crate::sql::Dialect;
use crate::sql::postgres::dialect::PostgresDialect;
use crate::sql::postgres::survey::Known;
use crate::sql::writes::Writes;
use crate::time::{Clock, Micros};
use crate::value::stable_hash;

pub(crate) struct Postgres {
    url: Url,
    access: Access,
    link: RefCell<Link>,
    dialect: PostgresDialect,
    model: Arc<Model>,
    clock: clock::ServerClock,
    /// The engine's time, once it has set one.
    now: Option<Micros>,
    transaction: transactions::State,
    contention: sharing::Contention,
    watch: RefCell<polling::Watch>,
    plans: IdVec<PlanId, queries::PlanSql>,
    /// Set for each control place.
    places: IdVec<RelId, Option<tokens::Place>>,
    actions: actions::Armed,
    journal: journal::Unwritten,
    /// What only orders the UUIDs that this connection makes.
    uuids_made: i64,
    /// The names of the places' tables and views.
    reserved: RefCell<Vec<String>>,
    /// As of the last look at the tables.
    known: RefCell<Known>,
    is_pausing: bool,
    /// In a scratch schema: something has been written behind the engine's back.
    is_stirred: Cell<bool>,
}

impl Postgres {
    pub fn open(url: &Url, access: Access, settings: Settings) -> Result<Self> {
        let link = Link::open(address::Address::new(url)?, settings)?;
        let db = Self {
            url: url.clone(),
            access,
            dialect: PostgresDialect { schema: link.schema.clone() },
            link: RefCell::new(link),
            model: Arc::default(),
            clock: clock::ServerClock::default(),
            now: None,
            transaction: transactions::State::default(),
            contention: sharing::Contention::default(),
            watch: RefCell::default(),
            plans: IdVec::default(),
            places: IdVec::default(),
            actions: actions::Armed::default(),
            journal: journal::Unwritten::default(),
            uuids_made: 0,
            reserved: RefCell::default(),
            known: RefCell::default(),
            is_pausing: false,
            is_stirred: Cell::new(true),
        };
        db.check_schema().map(|()| db)
    }

    fn link(&self) -> RefMut<'_, Link> {
        self.link.borrow_mut()
    }

    fn rows(&self, call: Call) -> Result<Vec<Cells>> {
        Ok(self.link().ask(call)?.rows)
    }

    /// All `null` if there is none.
    fn row(&self, call: Call) -> Result<Cells> {
        Ok(self.link().ask(call)?.into_row())
    }

    /// The key of an advisory lock. Each net in a database has its own.
    fn lock_key(&self, key: u64) -> i64 {
        (key ^ stable_hash(self.dialect.schema.as_bytes())) as i64
    }

    fn writes<'a>(&'a self, relation: &'a Relation) -> Writes<'a> {
        Writes { dialect: &self.dialect, relation }
    }
}

impl Database for Postgres {
    fn location(&self) -> Option<Location> {
        Some(Location::Server(self.url.clone()))
    }

    fn is_outdated(&self) -> bool {
        false
    }

    fn dialect(&self) -> &dyn Dialect {
        &self.dialect
    }

    fn clock(&self) -> Clock {
        self.clock.as_clock()
    }

    fn scratch(&self) -> Result<Box<dyn Database>> {
        Ok(Box::new(self.empty_scratch()?))
    }

    fn scratch_like(&self, rows: FirstRows) -> Result<Box<dyn Database>> {
        Ok(Box::new(self.copied_scratch(rows)?))
    }

    fn intake(&self) -> Option<&dyn Intake> {
        Some(self)
    }

    fn attach(&mut self, model: &Arc<Model>) -> Result<()> {
        let stored = model
            .places
            .iter()
            .map(|place| model.relations[place.rel].stored_as.as_ref().unwrap_or(&place.name).clone());
        self.reserve_places(&Vec::from_iter(stored));
        self.model = model.clone();
        self.places =
            model.relations.map(|relation| (relation.kind == Kind::Place).then(|| tokens::Place::new(relation)));
        (self.plans, self.actions, self.journal) =
            (IdVec::default(), actions::Armed::default(), journal::Unwritten::new(model));
        self.watch.get_mut().attach(model);
        self.link.get_mut().forget_statements();
        Ok(())
    }

    fn arm(&mut self) -> Result<()> {
        self.actions = actions::Armed::new(self)?;
        Ok(())
    }
}
