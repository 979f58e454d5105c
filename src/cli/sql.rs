use std::path::PathBuf;

use serde_json::json;

use super::args::{Params, Subject};
use super::{Exit, Output};
use crate::error::Result;
use crate::live::install;
use crate::store::{FirstRows, Location};
use crate::value::{join, printable};

/// Print the generated views, checks and statements
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet sql nets/tickets.toml")]
pub(super) struct Args {
    /// The net; without it, the one in the database
    net: Option<PathBuf>,
    /// The database to read the tables from
    #[arg(long, value_name = "DB", env = "DBNET_DB", hide_env_values = true)]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
    #[command(flatten)]
    params: Params,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let db = self.schema.of(self.db.as_ref())?;
        let subject = Subject::new(self.params.read_optional(self.net.as_deref())?, db.as_ref(), FirstRows::Skip)?;
        let layout = install::checked_layout(&subject.definition, &*subject.db, &*subject.model()?, subject.additions)?;
        let objects: Vec<_> = layout
            .objects
            .iter()
            .map(|object| json!({ "kind": object.kind.name(), "name": object.name, "sql": object.sql }))
            .collect();
        let statements: Vec<_> = layout
            .statements
            .iter()
            .map(|statement| json!({ "title": statement.title, "sql": statement.sql }))
            .collect();
        out.result(&json!({ "objects": objects, "statements": statements }), || {
            let objects = layout.objects.iter().map(|object| format!("{};", object.sql));
            join(
                objects.chain(
                    layout
                        .statements
                        .iter()
                        .map(|statement| format!("-- {}\n{};", printable(&statement.title), statement.sql)),
                ),
                "\n\n",
            )
        })
    }
}
