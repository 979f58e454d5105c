//! A snapshot that can be matched and changed.
//!
//! The engine sees only a [`Store`]. A store that lasts, and that others write to, is also a [`Database`].

mod cases;
mod changes;
mod database;
mod edit;
mod entry;
mod firing;
mod location;
pub(crate) mod memory;
mod paging;
pub(crate) mod postgres;
mod sharing;
mod snapshot;
pub(crate) mod sqlite;
mod violation;

pub(crate) use changes::{Change, Changes, TokenId};
pub(crate) use database::{
    Access, Additions, Attachment, Cases, Catalog, Database, Durability, Edition, Effort, Feed, Filter, FirstRows,
    Holds, Inspection, Installation, Intent, Journal, Layouts, News, Pause, Pauses, Rehearsal, ScriptError, Settings,
    Since, Stored, Tally, Transactions,
};
pub(crate) use entry::{Entry, Parked, SetAside, outcome};
pub(crate) use firing::{Binding, Firing};
pub(crate) use location::{Location, Url};
pub(crate) use paging::{Paging, Sort};
pub(crate) use sharing::{Intake, Recall, Share, Sharing};
pub(crate) use snapshot::{
    Actions, Applied, Contents, Halt, Keeping, Marking, OpenAction, Queries, RowVisitor, Side, Store, TokenAt, Undo,
};
pub(crate) use violation::{Violation, bad_cell};

use crate::error::Result;

pub(crate) fn open(location: &Location, access: Access, settings: Settings) -> Result<Box<dyn Database>> {
    Ok(match location {
        Location::File(path) => Box::new(sqlite::Sqlite::open(path, access, settings)?),
        Location::Server(url) => {
            Box::new(postgres::Postgres::open(url, access, settings).map_err(|error| error.context(location))?)
        }
    })
}

/// An empty database that lives as long as the value.
pub(crate) fn in_memory() -> Result<Box<dyn Database>> {
    Ok(Box::new(sqlite::Sqlite::memory()?))
}
