//! `migrate -- COMMAND`: the engine steps aside while the application changes its schema.

use super::migrate::{self, Migration};
use super::repair;
use super::transaction::atomically;
use crate::definition::{self, Definition};
use crate::error::Result;
use crate::sql::objects::ObjectKind;
use crate::store::{Database, Stored};

/// Whatever fails, the pause ends, and the tokens and the journal are as they were.
pub(crate) fn around(
    net: Option<&Definition>,
    db: &mut dyn Database,
    options: &migrate::Options,
    command: impl FnOnce() -> Result<()>,
) -> Result<Migration> {
    atomically(db, step_aside)?;
    let is_done = command();
    let has_run = is_done.is_ok();
    is_done.and_then(|()| migrate::migrate(net, db, options)).inspect_err(|_| match repair::end_pause(db) {
        Ok(()) if has_run => tracing::warn!("the command has run, and the file still holds the old net, which fits"),
        Ok(()) => tracing::warn!("the net is back in place, unchanged"),
        Err(_) => tracing::warn!(
            "the file's net does not fit the tables now, so nothing fires until `dbnet migrate NET` succeeds"
        ),
    })
}

fn step_aside(db: &mut dyn Database) -> Result<()> {
    let (held, tables) = definition::contents(db)?;
    let held = held.ok_or_else(definition::no_net)?;
    db.upgrade()?;
    // An earlier format did not note the columns.
    if let Ok(model) = held.definition.model(db, tables) {
        db.store(&Stored { layouts: definition::layouts_of(&model), ..held.stored })?;
    }
    db.pause()?;
    for object in db.objects()? {
        let is_on_users = object.on.as_ref().is_some_and(|table| !db.is_engines(table));
        // While a view of the user's names one that is gone, no table can be renamed.
        if object.kind == ObjectKind::View && !db.dependents(&[&object])?.is_empty() {
            db.hollow_out(&object)?;
        } else if is_on_users || object.kind == ObjectKind::View {
            db.drop_object(&object)?;
        }
    }
    Ok(())
}
