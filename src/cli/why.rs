use super::args::{Db, Nulls};
use super::status::{SHOWN, more_parked};
use super::{Exit, Output};
use crate::error::Result;
use crate::store::{Access, Parked};
use crate::value::{join, list, printable};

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
            (true, _) if why.task => format!("`{}` is enabled, and waits for a worker", why.transition),
            (true, true) if why.parked.is_empty() => format!("`{}` is enabled", why.transition),
            (true, true) => {
                let line = |parked: &Parked| {
                    printable(&format!("{}({}): {}", parked.transition, parked.binding, parked.cause()))
                };
                let (lines, more) = (join(why.parked.iter().take(SHOWN).map(line), "\n  "), more_parked(&why.parked));
                format!(
                    "`{}` is enabled, but parked until something changes that it reads or writes:\n  {lines}{more}",
                    why.transition
                )
            }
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
