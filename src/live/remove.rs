//! Takes the engine's objects out of a file.

use super::transaction::atomically;
use crate::definition::{self, Definition};
use crate::error::{Error, Result};
use crate::sql::objects::Object;
use crate::store::Database;
use crate::value::{counted, list};

pub(crate) struct Removed {
    pub objects: Vec<Object>,
    pub journal_mode: String,
    /// The user's triggers and views that still name a place.
    pub dependents: Vec<String>,
    /// The user's triggers and indexes that went with the engine's tables.
    pub attached: Vec<String>,
}

pub(crate) fn remove(db: &mut dyn Database, force: bool) -> Result<Removed> {
    let mut removed = atomically(db, |db| drop_all(db, force))?;
    // Leaving WAL needs the file to itself. The objects are gone either way.
    if let Err(error) = db.set_journal_mode(&removed.journal_mode) {
        tracing::warn!("the file stays in WAL mode: {error}");
        removed.journal_mode = db.journal_mode()?;
    }
    Ok(removed)
}

fn drop_all(db: &dyn Database, force: bool) -> Result<Removed> {
    let stored = db.stored()?.ok_or_else(definition::no_net)?;
    super::migrate::check_not_paused(db)?;
    db.reserve_places(&Definition::stored(&stored)?.stored_places());
    let objects = db.objects()?;
    let attached: Vec<String> = db.attachments()?.into_iter().map(|attachment| attachment.name).collect();
    let mut dependents = db.dependents(&objects.iter().collect::<Vec<_>>())?;
    dependents.retain(|name| !attached.contains(name));
    let mut losses: Vec<String> = attached.iter().map(|name| format!("your `{name}`")).collect();
    losses.extend(dependents.iter().map(|name| format!("what your `{name}` refers to")));
    let firings = db.journal_length()?;
    losses.extend((firings > 0).then(|| format!("{} in dbnet_journal", counted(firings, "firing"))));
    for place in &db.stored_places()? {
        let tokens = db.size(place, None)?;
        losses.extend((tokens > 0).then(|| format!("{} in place_{}", counted(tokens, "token"), place.name)));
    }
    if !force && !losses.is_empty() {
        return Err(Error::refused(format!(
            "removing the net would delete {}: add --force to do it anyway",
            list(losses)
        )));
    }
    objects.iter().try_for_each(|object| db.drop_object(object))?;
    Ok(Removed { objects, journal_mode: stored.journal_mode, dependents, attached })
}
