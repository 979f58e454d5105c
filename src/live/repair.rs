//! Puts back the engine's views, indexes and triggers after someone else has changed the schema.
//!
//! A table that is rebuilt loses its indexes and triggers, a new unique index needs other triggers, a view over the
//! active domain follows the user's columns, and an earlier format had other objects.

use super::layout::Layout;
use super::transaction::atomically;
use crate::definition;
use crate::error::Result;
use crate::model::Model;
use crate::sql::objects::{Object, ObjectKind};
use crate::store::{self, Access, Database, Pause, Settings, Stored};

/// How the file's objects differ from a net's.
pub(crate) struct Damage {
    outdated: Vec<Object>,
    pub missing: Vec<Object>,
}

impl Damage {
    pub fn of(db: &dyn Database, wanted: Vec<Object>) -> Result<Self> {
        // A place's table holds tokens, and only `migrate` replaces one.
        let is_derived = |object: &Object| object.kind != ObjectKind::Table;
        let present: foldhash::HashSet<Object> = db.objects()?.into_iter().filter(is_derived).collect();
        let kept: foldhash::HashSet<&Object> = wanted.iter().collect();
        let outdated = present.iter().filter(|object| !kept.contains(object)).cloned().collect();
        Ok(Self {
            outdated,
            missing: wanted.into_iter().filter(|object| is_derived(object) && !present.contains(object)).collect(),
        })
    }
}

/// The caller holds the write lock, and commits next.
pub(super) fn repair(db: &dyn Database, model: &Model) -> Result<()> {
    db.upgrade()?;
    if db.is_known_whole()? {
        return Ok(());
    }
    db.exclude_others()?;
    if db.is_known_whole()? {
        return Ok(());
    }
    let stored = db.stored()?.ok_or_else(definition::no_net)?;
    let Damage { outdated, missing } = Damage::of(db, Layout::new(db, model, stored.additions)?.objects)?;
    outdated.iter().try_for_each(|object| db.drop_object(object))?;
    for object in &missing {
        tracing::info!("restoring the {} {}", object.kind.name(), object.name);
        db.create(object).map_err(|error| error.context("to repair the net, run `dbnet migrate --db FILE`"))?;
    }
    db.index_variables_of(model)?;
    db.store(&Stored { layouts: definition::layouts_of(model), ..stored })?;
    db.note_whole()
}

/// Ends a pause of ours, or of a migration that has died. The objects come back if the net still fits.
pub(super) fn end_pause(db: &mut dyn Database) -> Result<()> {
    let fits = atomically(db, |db| {
        if matches!(db.pause_state()?, Pause::Others) {
            return Ok(Ok(()));
        }
        db.end_pause()?;
        let (held, tables) = definition::contents(db)?;
        match held.ok_or_else(definition::no_net)?.definition.model(db, tables) {
            Ok(model) => repair(db, &model).map(Ok),
            Err(misfit) => Ok(Err(misfit)),
        }
    });
    fits?
}

/// For a command that only reads. If it may not write, it reads all the same.
pub(crate) fn after_dead_migration(db: &dyn Database, settings: Settings) {
    let end = |location| end_pause(&mut *store::open(&location, Access::Write, settings)?);
    if let (Ok(Pause::Abandoned), Some(location)) = (db.pause_state(), db.location())
        && let Err(error) = end(location)
    {
        tracing::debug!(%error, "not repaired after a migration that died");
    }
}
