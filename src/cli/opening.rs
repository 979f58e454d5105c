//! How `run`, `replay` and `serve` open the database that they fire on.

use std::path::Path;
use std::time::{Duration, Instant};

use super::args::{Commits, Params, Patience, Setup};
use super::init;
use super::output::note;
use crate::error::{ErrorKind, Result};
use crate::live::{Session, install};
use crate::store::{Access, Location, Settings};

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
    /// Installs the net if one is given and the database lacks it. A server may be starting just as its worker is.
    pub fn session(&self, net: Option<&Path>, location: &Location, patience: &Patience) -> Result<Session> {
        let (settings, start, mut has_told) = (self.commits.settings(patience), Instant::now(), false);
        loop {
            match self.try_session(net, location, settings) {
                Err(error)
                    if error.kind() == ErrorKind::Busy
                        && start.elapsed() < settings.busy_timeout
                        && location.file().is_none() =>
                {
                    if !std::mem::replace(&mut has_told, true) {
                        tracing::warn!("{error}; trying again");
                    }
                    std::thread::sleep(Duration::from_millis(100));
                }
                opened => return opened,
            }
        }
    }

    fn try_session(&self, net: Option<&Path>, location: &Location, settings: Settings) -> Result<Session> {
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
