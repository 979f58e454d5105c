use serde_json::json;

use super::args::Db;
use super::init::names;
use super::output::note;
use super::{Exit, Output};
use crate::error::Result;
use crate::live::remove::remove;
use crate::sql::objects::ObjectKind;
use crate::store::Access;
use crate::value::list;

/// Take the engine's objects out of a database, and leave your tables
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet remove --db desk.sqlite --force")]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// Remove them even if tokens or a journal go with them
    #[arg(long)]
    force: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let removed = remove(&mut *self.db.open(Access::Write)?, self.force)?;
        removed
            .dependents
            .iter()
            .for_each(|name| note(format!("warning: your `{name}` refers to an object that is gone")));
        removed
            .attached
            .iter()
            .for_each(|name| note(format!("warning: your `{name}` went with the table that it was on")));
        let [tables, views, indexes, triggers] = ObjectKind::ALL.map(|kind| names(&removed.objects, kind));
        out.result(
            &json!({ "tables": tables, "views": views, "indexes": indexes, "triggers": triggers, "journal_mode": removed.journal_mode }),
            || {
                format!(
                    "removed {}\njournal mode: {}",
                    list(removed.objects.iter().filter(|object| object.kind != ObjectKind::Trigger).map(|object| &object.name)),
                    removed.journal_mode
                )
            },
        )
    }
}
