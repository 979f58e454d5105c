//! Puts a net into a file, or changes nothing.

use super::audit::{self, Finding};
use super::layout::Layout;
use super::suggestions;
use super::transaction::atomically;
use crate::definition::{self, Definition, Tables};
use crate::diagnostic::Report;
use crate::error::{Error, ErrorKind, Result};
use crate::model::differences::Drift;
use crate::model::eval::World;
use crate::model::{FirstTokens, Model, Place};
use crate::sql::objects::{self, Object};
use crate::store::{self, Access, Additions, Database, FirstRows, Location, Settings};
use crate::time::{self, Micros};
use crate::value::{Val, list};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    pub allow_violations: bool,
    pub additions: Additions,
    /// For a snapshot that goes straight to the memory store: no views, no indexes.
    pub bare_if_possible: bool,
    /// The tables are there, and are not held against the net's schema.
    pub trusts_tables: bool,
}

/// What `init` did.
#[derive(Default)]
pub(crate) struct Installed {
    /// False if the file had this net already.
    pub changed: bool,
    /// The user's tables that the schema made.
    pub schema_tables: Vec<String>,
    pub objects: Vec<Object>,
    /// The journal mode that was left for WAL.
    pub left_mode: Option<String>,
    pub warnings: Report,
    pub violations: Vec<Finding>,
    pub bad_cells: Vec<String>,
}

/// Opens the file, or makes it, and installs the net unless it is there.
pub(crate) fn open_with(
    definition: &Definition,
    location: &Location,
    settings: Settings,
    options: Options,
) -> Result<(Box<dyn Database>, Installed)> {
    let new_file = location.file().filter(|path| !path.exists());
    if new_file.is_some() {
        definition.check_alone()?;
    }
    let mut db = store::open(location, Access::Create, settings)?;
    match install(definition, &mut *db, options) {
        Ok(installed) => Ok((db, installed)),
        Err(error) => {
            drop(db);
            if let Some(path) = new_file.filter(|path| path.metadata().is_ok_and(|meta| meta.len() == 0)) {
                let _ = std::fs::remove_file(path);
            }
            Err(error)
        }
    }
}

pub(crate) fn install(definition: &Definition, db: &mut dyn Database, options: Options) -> Result<Installed> {
    // Resuming takes no write lock.
    if is_installed(definition, db)? {
        return Ok(Installed::default());
    }
    let mode = db.journal_mode()?;
    let mut installed = atomically(db, |db| create(definition, db, options, &mode, &put_all_first_tokens))?;
    if db.location().is_some() && mode != "wal" {
        db.set_journal_mode("wal")
            .map_err(|error| error.context("the net is installed, but the switch to WAL failed"))?;
        installed.left_mode = Some(mode);
    }
    Ok(installed)
}

/// It is an error if the file holds another net.
fn is_installed(definition: &Definition, db: &dyn Database) -> Result<bool> {
    let Some(stored) = db.stored()? else { return Ok(false) };
    match definition.inheriting(&stored)?.differences(&Definition::stored(&stored)?, db.vendor()).as_slice() {
        [] => Ok(true),
        parts => Err(Error::bad_net(format!(
            "the net differs from the one in the database, in {}: move the file to it with `dbnet migrate {} --db FILE`",
            list(parts),
            definition.sources[0].name
        ))),
    }
}

fn put_all_first_tokens(db: &dyn Database, model: &Model) -> Result<()> {
    model.control_places().try_for_each(|place| put_first_tokens(db, model, place))
}

/// Inside the caller's transaction. `fill` gives the places their tokens.
pub(super) fn create(
    definition: &Definition,
    db: &dyn Database,
    options: Options,
    mode: &str,
    fill: &dyn Fn(&dyn Database, &Model) -> Result<()>,
) -> Result<Installed> {
    if is_installed(definition, db)? {
        return Ok(Installed::default());
    }
    db.prepare_for_install()?;
    let before = definition::catalog(db, &[])?;
    if let Some(object) = db.objects()?.first() {
        return Err(Error::refused(format!(
            "the database already has a `{}`, and names that start with `dbnet_` are the engine's",
            object.name
        )));
    }
    if !options.trusts_tables && definition.compare(db, &before, Drift::None)? == Tables::Absent {
        definition.run_schema(db, FirstRows::Insert)?;
    }
    let tables = definition::catalog(db, &[])?;
    let made = tables.iter().filter(|table| crate::model::find_relation(&before, &table.name).is_none());
    let schema_tables = made.map(|table| table.name.clone()).collect();
    let model = definition.model(db, tables)?;
    // Without an index, the audit would read the whole table for each group of an aggregate.
    let has_groups = model.constraints.iter().any(|constraint| constraint.violations.body.has_aggregate());
    let mut layout = if options.bare_if_possible && !has_groups && crate::store::memory::obstacle(&model).is_none() {
        Layout {
            objects: model
                .control_places()
                .map(|place| objects::place(db.dialect(), &model, place))
                .collect::<Result<_>>()?,
            ..Layout::default()
        }
    } else {
        checked_layout(definition, db, &model, options.additions)?
    };
    db.upgrade()?;
    db.store(&definition.to_stored(&model, 1, options.additions, mode.to_owned()))?;
    layout.objects.iter().try_for_each(|object| db.create(object))?;
    db.index_variables_of(&model)?;
    db.prepare_counters(&model)?;
    fill(db, &model)?;
    let violations = audit::violations(db, &model, |_| true, true)?;
    refuse(definition, &violations, options.allow_violations)?;
    db.note_whole()?;
    layout.diagnostics.extend(suggestions::types(db, &model)?);
    let (bad_cells, warnings) = (audit::bad_cells_in_use(db, &model)?, definition.report(layout.diagnostics));
    Ok(Installed {
        changed: true,
        schema_tables,
        objects: db.objects()?,
        left_mode: None,
        warnings,
        violations,
        bad_cells,
    })
}

pub(crate) fn checked_layout(
    definition: &Definition,
    db: &dyn Database,
    model: &Model,
    additions: Additions,
) -> Result<Layout> {
    let layout = Layout::new(db, model, additions)?;
    if layout.has_errors() { Err(definition.error(layout.diagnostics)) } else { Ok(layout) }
}

pub(super) fn refuse(definition: &Definition, violations: &[Finding], allowed: bool) -> Result<()> {
    if allowed || violations.is_empty() {
        return Ok(());
    }
    Err(Error::reported(ErrorKind::Refused, definition.report(violations.iter().map(Finding::diagnostic).collect())))
}

pub(super) fn put_first_tokens(db: &dyn Database, model: &Model, place: &Place) -> Result<()> {
    db.store_tokens(&model.relations[place.rel], &mut first_tokens(place, db.now())?)
}

/// Each with its time, if it is delayed.
pub(super) fn first_tokens(place: &Place, now: Micros) -> Result<impl Iterator<Item = (&[Val], Option<Micros>)>> {
    let (mut world, mut dues) = (World::new(now, now as u64), Vec::new());
    for FirstTokens { count, after, .. } in &place.tokens {
        for after in after.iter().flat_map(|after| std::iter::repeat_n(after, *count as usize)) {
            let delay = after
                .delay(&[], &mut world)
                .map_err(|error| error.context(format!("a first token of `{}`", place.name)))?;
            dues.push((delay > 0).then(|| (world.now + delay).min(time::LATEST)));
        }
    }
    let mut dues = dues.into_iter();
    let copies = place.tokens.iter().flat_map(|first| std::iter::repeat_n(first, first.count as usize));
    Ok(copies.map(move |first| (&first.token[..], first.after.as_ref().and_then(|_| dues.next()?))))
}
