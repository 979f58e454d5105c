//! Reads the net that a database holds, and makes the database ready to fire it.

use std::sync::Arc;

use crate::definition;
use crate::error::Result;
use crate::model::Model;
use crate::sql::objects;
use crate::store::Database;

/// Checks the stored net against the tables as they are now, and attaches it.
pub(super) fn load(db: &mut dyn Database) -> Result<Arc<Model>> {
    let (held, tables) = definition::contents(db)?;
    let model = held.ok_or_else(definition::no_net)?.definition.model(db, tables).inspect_err(|_| {
        tracing::error!("the stored net no longer fits the database's tables; edit it, and run `dbnet migrate`");
    })?;
    tracing::debug!(net = model.name, "loaded");
    db.attach(&model)?;
    Ok(model)
}

/// The caller holds the write lock, and commits next.
pub(super) fn arm(db: &mut dyn Database, model: &Model) -> Result<()> {
    db.upgrade()?;
    // A view over the active domain must follow the user's tables.
    let present: foldhash::HashSet<_> = db.objects()?.into_iter().collect();
    for place in model.places.iter().filter(|place| place.query.is_some()) {
        let view = objects::place(db.dialect(), model, place)?;
        if !present.contains(&view) {
            db.drop_object(&view)?;
            db.create(&view)?;
        }
    }
    db.arm()
}
