use std::path::PathBuf;

use super::args::{self, Db, Params};
use super::output::note;
use super::{Exit, Output};
use crate::diagnostic::Source;
use crate::error::Result;
use crate::live::migrate::{Options, migrate};
use crate::store::Access;
use crate::syntax::encoding;
use crate::value::list;

/// Move a database with live tokens to an edited net, in one transaction
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dbnet migrate desk.toml --db desk.sqlite --dry-run
  dbnet migrate desk.toml --db desk.sqlite --rename stalled=paused
  dbnet migrate desk.toml --db desk.sqlite --map 'active(t, e) -> active(t, e, 0)' --sql change.sql")]
pub(super) struct Args {
    /// The edited net
    net: PathBuf,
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
    #[command(flatten)]
    params: Params,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let read = |path: &PathBuf| {
            encoding::read_text(path, crate::limits::SCHEMA_FILE_BYTES)
                .map(|text| Source { name: path.display().to_string(), text })
        };
        let (script, definition) = (self.sql.as_ref().map(read).transpose()?, self.params.read(&self.net)?);
        let options = Options {
            dry_run: self.dry_run,
            allow_violations: self.allow_violations,
            renames: self.rename,
            maps: self.map,
            script,
            table_indexes: self.table_indexes,
        };
        let migration = migrate(&definition, &mut *self.db.open(Access::Write)?, &options)?;
        migration.violations.iter().for_each(|finding| note(format!("warning: {}", finding.message())));
        out.result(&migration, || {
            let changed = if migration.changed.is_empty() {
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
