use std::ffi::OsString;
use std::path::PathBuf;

use super::args::{self, Db, Params};
use super::output::note;
use super::{Exit, Output, child};
use crate::diagnostic::Source;
use crate::error::Result;
use crate::live::aside;
use crate::live::migrate::{Options, migrate};
use crate::store::Access;
use crate::syntax::encoding;
use crate::value::list;

/// Move a database with live tokens to an edited net, in one transaction
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dbnet migrate desk.toml --db desk.sqlite --dry-run
  dbnet migrate desk.toml --db desk.sqlite --rename stalled=paused
  dbnet migrate desk.toml --db desk.sqlite --map 'active(t, e) -> active(t, e, 0)' --sql change.sql
  dbnet migrate --db site.sqlite -- python manage.py migrate")]
pub(super) struct Args {
    /// The edited net; without it, the one in the database is put back as the tables now need it
    net: Option<PathBuf>,
    #[command(flatten)]
    db: Db,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// A place has a new name
    #[arg(long, value_name = "OLD=NEW", value_parser = args::assignment)]
    rename: Vec<(String, String)>,
    /// Turn each token of an old place into one of a new place
    #[arg(long, value_name = "'OLD(x) -> NEW(x, 0)'")]
    map: Vec<String>,
    /// Your own schema change, run in the same transaction
    #[arg(long, value_name = "FILE")]
    sql: Option<PathBuf>,
    /// Accept rows that violate a new constraint
    #[arg(long)]
    allow_violations: bool,
    /// Whether your tables get indexes and triggers from now on
    #[arg(long, value_name = "BOOL")]
    table_indexes: Option<bool>,
    /// Whether view places are stored as views from now on
    #[arg(long, value_name = "BOOL")]
    views: Option<bool>,
    #[command(flatten)]
    params: Params,
    /// Your application's own migration, which runs with the engine's objects off its tables and the workers paused
    #[arg(last = true, value_name = "COMMAND", conflicts_with_all = ["dry_run", "sql"])]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let read = |path: &PathBuf| {
            encoding::read_text(path, crate::limits::SCHEMA_FILE_BYTES).map(|text| Source::new(path.display(), text))
        };
        let (script, definition) =
            (self.sql.as_ref().map(read).transpose()?, self.params.read_optional(self.net.as_deref())?);
        let options = Options {
            dry_run: self.dry_run,
            allow_violations: self.allow_violations,
            renames: self.rename,
            maps: self.map,
            script,
            table_indexes: self.table_indexes,
            views: self.views,
        };
        let (net, db) = (definition.as_ref(), &mut *self.db.open(Access::Write)?);
        let migration = if self.command.is_empty() {
            migrate(net, db, &options)?
        } else {
            let interrupt = args::interrupt();
            aside::around(net, db, &options, || child::run(&self.command, out, &interrupt))?
        };
        migration.violations.iter().for_each(|finding| note(format!("warning: {}", finding.message())));
        out.result(&migration, || {
            let changed = if net.is_none() {
                "nothing in the net".to_owned()
            } else if migration.changed.is_empty() {
                "nothing but layout and comments".to_owned()
            } else {
                list(&migration.changed)
            };
            let steps: String = migration.steps.iter().map(|step| format!("  {step}\n")).collect();
            format!(
                "changed: {changed}\n{steps}{}",
                if migration.applied { "migrated" } else { "dry run: nothing was changed" }
            )
        })
    }
}
