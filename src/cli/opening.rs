//! How `run`, `replay` and `serve` open the file that they fire on.

use std::path::Path;

use super::args::{Commits, Params, Patience, Setup};
use super::init;
use super::output::note;
use crate::error::Result;
use crate::live::{Session, install};
use crate::store::{Access, Location};

#[derive(clap::Args)]
pub(super) struct Opening {
    #[command(flatten)]
    pub commits: Commits,
    #[command(flatten)]
    pub params: Params,
    #[command(flatten)]
    setup: Setup,
}

impl Opening {
    /// Installs the net if one is given and the file lacks it.
    pub fn session(&self, net: Option<&Path>, location: &Location, patience: &Patience) -> Result<Session> {
        let settings = self.commits.settings(patience);
        let Some(definition) = self.params.read_optional(net)? else {
            return Session::open(location, Access::Write, settings);
        };
        let (db, installed) = install::open_with(&definition, location, settings, self.setup.options())?;
        if installed.changed {
            init::warn(&installed);
            note(format!("installed the net in {location}"));
        }
        Session::new(db)
    }
}
