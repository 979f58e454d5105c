//! A snapshot that can be matched and changed.
//!
//! The engine sees only a [`Store`]. A store that lasts, and that others write to, is also a [`Database`].

mod changes;
mod database;
mod edit;
mod entry;
mod firing;
pub(crate) mod memory;
mod snapshot;
pub(crate) mod sqlite;
mod violation;

use std::path::Path;

pub(crate) use changes::{Change, Changes, TokenId};
pub(crate) use database::{
    Access, Additions, Attachment, Cases, Catalog, Database, Durability, Edition, Effort, Feed, Filter, FirstRows,
    Holds, Inspection, Installation, Intent, Journal, Layouts, News, Pause, Pauses, Rehearsal, ScriptError, Settings,
    Since, Stored, Tally, Transactions,
};
pub(crate) use entry::{Entry, Parked, SetAside, outcome};
pub(crate) use firing::{Binding, Firing};
pub(crate) use snapshot::{
    Actions, Applied, Contents, Halt, Keeping, Marking, OpenAction, Queries, RowVisitor, Side, Store, TokenAt, Undo,
};
pub(crate) use violation::{Violation, bad_cell};

use crate::error::Result;

pub(crate) fn open(path: &Path, access: Access, settings: Settings) -> Result<Box<dyn Database>> {
    Ok(Box::new(sqlite::Sqlite::open(path, access, settings)?))
}

/// An empty database that lives as long as the value.
pub(crate) fn in_memory() -> Result<Box<dyn Database>> {
    Ok(Box::new(sqlite::Sqlite::memory()?))
}
