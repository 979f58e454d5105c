//! Whether a file's net can fire on its tables as they are now. If not, its tokens and its journal can still be read.

use crate::definition;
use crate::diagnostic::Report;
use crate::error::{Error, ErrorKind, Result};
use crate::model::Model;
use crate::store::Database;

pub(super) const PAUSED: &str = "the net is paused while `dbnet migrate` runs its command";
const MISFIT: &str = "the stored net no longer fits the database's tables; edit it, and run `dbnet migrate`";

#[derive(Default)]
pub(crate) struct Fit {
    pub is_paused: bool,
    /// The errors that the net has against the tables.
    misfit: Option<Report>,
    pub(super) has_been_told: bool,
}

impl Fit {
    /// Checks the stored net against the tables. The model lacks the parts that do not fit.
    pub fn load(db: &dyn Database, is_paused: bool) -> Result<(Model, Self)> {
        let (held, tables) = definition::contents(db)?;
        let definition = held.ok_or_else(definition::no_net)?.definition;
        let (model, diagnostics) = definition.check(db, tables);
        let misfit = diagnostics.iter().any(|diagnostic| diagnostic.is_error).then(|| definition.report(diagnostics));
        tracing::debug!(net = model.name, "loaded");
        Ok((model, Self { is_paused, misfit, has_been_told: false }))
    }

    pub fn stands_still(&self) -> bool {
        self.is_paused || self.misfit.is_some()
    }

    pub fn is_whole(&self) -> bool {
        self.misfit.is_none()
    }

    /// Why nothing fires, for a person.
    pub fn standstill(&self) -> Option<String> {
        let misfit = || self.misfit.as_ref().map(|report| format!("{MISFIT}\n{}", report.render()));
        self.is_paused.then(|| PAUSED.to_owned()).or_else(misfit)
    }

    /// For what needs all of the net.
    pub fn check(&self) -> Result<()> {
        match &self.misfit {
            None => Ok(()),
            Some(_) if self.is_paused => Err(Error::new(ErrorKind::Busy, PAUSED)),
            Some(report) => Err(Error::reported(ErrorKind::BadNet, report.clone()).headed(MISFIT)),
        }
    }
}
