//! Takes the engine's objects out of a file.

use crate::definition::{self, Definition};
use crate::error::{Error, Result};
use crate::sql::objects::Object;
use crate::sql::quote;
use crate::store::sqlite::Database;
use crate::value::{counted, list};

pub(crate) struct Removed {
    pub objects: Vec<Object>,
    pub journal_mode: String,
    /// The user's triggers and views that still name a place.
    pub dependents: Vec<String>,
    /// The user's triggers and indexes that went with the engine's tables.
    pub attached: Vec<String>,
}

pub(crate) fn remove(db: &Database, force: bool) -> Result<Removed> {
    db.begin()?;
    let mut removed = drop_all(db, force).inspect_err(|_| db.rollback())?;
    db.commit()?;
    // Leaving WAL needs the file to itself. The objects are gone either way.
    if let Err(error) = db.set_journal_mode(&removed.journal_mode) {
        tracing::warn!("the file stays in WAL mode: {error}");
        removed.journal_mode = db.journal_mode()?;
    }
    Ok(removed)
}

fn drop_all(db: &Database, force: bool) -> Result<Removed> {
    let stored = db.stored()?.ok_or_else(definition::no_net)?;
    db.guard.protect(Definition::stored(&stored)?.place_names());
    let objects = db.engine_objects()?;
    let sql = "SELECT name, tbl_name FROM sqlite_schema WHERE type IN ('trigger', 'index') AND sql NOT NULL";
    let all: Vec<(String, String)> = db.all(sql, [], |row| row.try_into())?;
    let on_ours = all.into_iter().filter(|(name, on)| db.guard.is_engines(on) && !db.guard.is_engines(name));
    let attached: Vec<String> = on_ours.map(|own| own.0).collect();
    let mut dependents = db.dependents(&objects.iter().collect::<Vec<_>>())?;
    dependents.retain(|name| !attached.contains(name));
    let mut losses: Vec<String> = attached.iter().map(|name| format!("your `{name}`")).collect();
    losses.extend(dependents.iter().map(|name| format!("what your `{name}` refers to")));
    for table in objects.iter().filter(|object| {
        object.kind == "table" && (object.name.starts_with("place_") || object.name == "dbnet_journal")
    }) {
        let count: i64 = db.value(&format!("SELECT count(*) FROM {}", quote(&table.name)), [])?.unwrap_or(0);
        let noun = if table.name == "dbnet_journal" { "firing" } else { "token" };
        losses.extend((count > 0).then(|| format!("{} in {}", counted(count, noun), table.name)));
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
