use super::args::{Db, Nulls};
use super::{Exit, Output};
use crate::error::Result;
use crate::store::Access;
use crate::value::list;

/// Say which arc, guard, timer or priority blocks a transition
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet why --db desk.sqlite create emp=ann")]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// The transition
    transition: String,
    /// Values of its variables
    #[arg(value_name = "VAR=VALUE")]
    values: Vec<String>,
    #[command(flatten)]
    nulls: Nulls,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let values = self.nulls.with(&self.values)?;
        let why = self.db.session(Access::Read)?.read(|session| session.why(&self.transition, &values))?;
        out.result(&why, || match (why.enabled, why.needs.is_empty()) {
            (true, true) => format!("`{}` is enabled", why.transition),
            (true, false) => {
                format!("`{}` is enabled, and waits for a caller to give {}", why.transition, list(&why.needs))
            }
            (false, _) => format!(
                "`{}` is not enabled:{}",
                why.transition,
                why.reasons.iter().map(|reason| format!("\n  {}", reason.message)).collect::<String>()
            ),
        })
    }
}
