//! An open database with its net, and what is remembered of them from one transaction to the next.

use std::path::Path;
use std::sync::Arc;

use super::loading;
use super::run::Runner;
use crate::engine::Machine;
use crate::error::Result;
use crate::model::eval::World;
use crate::model::{IdVec, Model, TransitionId};
use crate::store::{self, Access, Changes, Database, Edition, Settings};
use crate::time::{self, Clock};

pub(crate) struct Session {
    pub machine: Machine<dyn Database>,
    pub clock: Clock,
    pub(super) runner: Runner,
    /// Of the net and the schema that the model was read from.
    edition: Option<Edition>,
    /// The database has changed in ways that have not been taken in yet.
    pub(super) is_behind: bool,
    pub(super) is_armed: bool,
    /// For each transition, whether its action may end the transaction.
    pub(super) fragile: IdVec<TransitionId, bool>,
    /// Whether `dbnet_errors` has rows. `None` when that is not known.
    pub(super) has_errors: Option<bool>,
}

impl Session {
    pub fn open(path: &Path, access: Access, settings: Settings) -> Result<Self> {
        Self::new(store::open(path, access, settings)?).map_err(|error| error.context(path.display()))
    }

    pub fn new(db: Box<dyn Database>) -> Result<Self> {
        let mut session = Self {
            machine: Machine::new(Arc::default(), db, World::new(0, rand::random())),
            clock: time::wall_clock(),
            runner: Runner::default(),
            edition: None,
            is_behind: true,
            is_armed: false,
            fragile: IdVec::default(),
            has_errors: None,
        };
        session.read(|_| Ok(()))?;
        Ok(session)
    }

    pub fn model(&self) -> Arc<Model> {
        self.machine.model.clone()
    }

    pub fn db(&self) -> &dyn Database {
        &*self.machine.store
    }

    /// Takes in what others have done. If they changed a schema or the net itself, the net is checked again.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        if !self.is_behind {
            return Ok(());
        }
        let edition = self.db().edition()?;
        if self.edition != Some(edition) {
            let model = loading::load(&mut *self.machine.store)?;
            let may_end = model.actions.map(|action| model.may_end_transaction(action));
            self.fragile =
                model.transitions.map(|transition| transition.action.as_ref().is_some_and(|(id, _)| may_end[*id]));
            self.machine.replace_model(model);
            (self.edition, self.is_armed, self.runner.scheduler) = (Some(edition), false, None);
        }
        self.machine.forget();
        (self.has_errors, self.is_behind) = (None, false);
        self.runner.heard_news();
        Ok(())
    }

    /// Before the first firing of an edition. Says whether it had to, in which case the caller commits.
    pub(super) fn arm(&mut self) -> Result<bool> {
        if self.is_armed {
            return Ok(false);
        }
        loading::arm(&mut *self.machine.store, &self.machine.model)?;
        (self.edition, self.is_armed) = (Some(self.db().edition()?), true);
        Ok(true)
    }

    /// Says whether any token was due.
    pub(super) fn release_due_tokens(&mut self) -> Result<bool> {
        let are_due = self.machine.has_due_tokens()?;
        if are_due {
            let mut released = Changes::default();
            self.machine.release(usize::MAX, &mut released)?;
            self.observe(&released, true);
        }
        Ok(are_due)
    }

    pub(super) fn observe(&mut self, changes: &Changes, changed: bool) {
        if let Some(scheduler) = &mut self.runner.scheduler {
            let model = self.machine.model.clone();
            scheduler.observe(&mut self.machine, &model, changes, changed);
        }
    }
}
