use std::path::PathBuf;

use serde_json::json;

use super::args::{Db, Params, Setup};
use super::output::note;
use super::{Exit, Output};
use crate::error::Result;
use crate::live::Session;
use crate::live::install::{self, Installed};
use crate::sql::objects::{Object, ObjectKind};
use crate::store::Location;
use crate::value::list;

/// Install a net in a new or existing database, or change nothing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet init nets/tickets.toml --db desk.sqlite")]
pub(super) struct Args {
    /// The net
    net: PathBuf,
    #[command(flatten)]
    db: Db,
    #[command(flatten)]
    params: Params,
    #[command(flatten)]
    setup: Setup,
}

pub(super) fn names(objects: &[Object], kind: ObjectKind) -> Vec<&str> {
    objects.iter().filter(|object| object.kind == kind).map(|object| object.name.as_str()).collect()
}

pub(super) fn warn(installed: &Installed) {
    if !installed.warnings.diagnostics.is_empty() {
        note(installed.warnings.render() + "\n");
    }
    let messages =
        installed.violations.iter().map(|finding| finding.message()).chain(installed.bad_cells.iter().cloned());
    messages.for_each(|message| note(format!("warning: {message}")));
}

pub(super) fn describe(installed: &Installed, location: &Location) -> String {
    if !installed.changed {
        return format!("{location} already holds this net; nothing changed");
    }
    let objects = &installed.objects;
    let triggers = objects.iter().filter(|object| object.kind == ObjectKind::Trigger);
    let mut watched: Vec<&String> = triggers.filter_map(|trigger| trigger.on.as_ref()).collect();
    watched.dedup();
    let parts = [
        ("your tables", list(&installed.schema_tables)),
        ("tables", list(names(objects, ObjectKind::Table))),
        ("views", list(names(objects, ObjectKind::View))),
        ("indexes", list(names(objects, ObjectKind::Index))),
        ("triggers on", list(watched)),
        ("journal mode", installed.left_mode.as_ref().map(|mode| format!("WAL (was {mode})")).unwrap_or_default()),
    ];
    let lines = parts
        .iter()
        .filter(|part| !part.1.is_empty())
        .map(|(title, names)| format!("\n  {:<13} {names}", format!("{title}:")));
    format!("installed the net in {location}{}", lines.collect::<String>())
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let location = self.db.location()?;
        let (db, installed) = install::open_with(
            &self.params.read(&self.net)?,
            &location,
            self.db.patience.settings(),
            self.setup.options(),
        )?;
        warn(&installed);
        // A writer restores what the engine has lost.
        if !db.is_known_whole()? {
            Session::new(db)?.write(|_| Ok(()))?;
        }
        let result = json!({
            "changed": installed.changed,
            "schema_tables": installed.schema_tables,
            "tables": names(&installed.objects, ObjectKind::Table),
            "views": names(&installed.objects, ObjectKind::View),
            "indexes": names(&installed.objects, ObjectKind::Index),
            "triggers": names(&installed.objects, ObjectKind::Trigger),
            "switched_to_wal": installed.left_mode.is_some(),
            "warnings": installed.warnings.to_json(false),
            "violations": installed.violations,
            "bad_cells": installed.bad_cells,
        });
        out.result(&result, || describe(&installed, &location))
    }
}
