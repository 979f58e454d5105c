//! An open database with its net, and what is remembered of them from one transaction to the next.

use std::sync::Arc;

use super::fit::Fit;
use super::transaction::Outcome;
use super::worker::{Company, Hearing, Worker};
use super::{attachments, repair};
use crate::engine::Machine;
use crate::error::Result;
use crate::model::eval::World;
use crate::model::{IdVec, Model, TransitionId};
use crate::store::{self, Access, Changes, Database, Edition, Location, Pause, Settings};
use crate::time::{self, Clock};

/// Tokens that are released at a time, and how often in one transaction.
const CHUNK: usize = if cfg!(test) { 2 } else { 256 };
const MOST_CHUNKS: usize = if cfg!(test) { 2 } else { 100 };

/// Rows of others' changes that are taken in under the write lock.
const LARGEST_BACKLOG: u64 = if cfg!(test) { 10 } else { 2000 };

pub(crate) struct Session {
    pub machine: Machine<dyn Database>,
    pub clock: Clock,
    pub fit: Fit,
    pub(super) worker: Worker,
    pub(super) hearing: Hearing,
    pub(super) company: Company,
    /// Of the net and the schema that the model was read from.
    edition: Option<Edition>,
    /// The database has changed in ways that have not been taken in yet.
    pub(super) is_behind: bool,
    pub(super) is_armed: bool,
    /// An application has a trigger on a place or on the journal.
    pub(super) has_place_triggers: bool,
    /// For each transition, whether its action may end the transaction.
    pub(super) fragile: IdVec<TransitionId, bool>,
    /// When a worker with a retention time next looks for old firings.
    pub(super) prune_at: Option<time::Micros>,
    /// How often it has set out to write.
    pub writes: u64,
}

impl Session {
    pub fn open(location: &Location, access: Access, settings: Settings) -> Result<Self> {
        let db = store::open(location, access, settings)?;
        repair::after_dead_migration(&*db, settings);
        Self::new(db).map_err(|error| error.context(location))
    }

    pub fn new(db: Box<dyn Database>) -> Result<Self> {
        let mut session = Self {
            clock: db.clock(),
            machine: Machine::new(Arc::default(), db, World::live()),
            company: Company::default(),
            fit: Fit::default(),
            worker: Worker::new(&Model::default(), None),
            hearing: Hearing::Deaf,
            has_place_triggers: false,
            edition: None,
            is_behind: true,
            is_armed: false,
            fragile: IdVec::default(),
            prune_at: None,
            writes: 0,
        };
        session.persistently(|session| session.read(|_| Ok(())))?;
        Ok(session)
    }

    pub fn model(&self) -> Arc<Model> {
        self.machine.model.clone()
    }

    pub fn db(&self) -> &dyn Database {
        &*self.machine.store
    }

    /// Whether catching up would take too long for the write lock.
    pub(super) fn is_far_behind(&self) -> Result<bool> {
        Ok(self.is_behind && (self.edition != Some(self.db().edition()?) || self.db().backlog()? > LARGEST_BACKLOG))
    }

    /// Whether something is to be written before a search is of use.
    pub(super) fn needs_lock(&mut self) -> Result<bool> {
        Ok(!self.is_armed || self.is_subscription_due() || self.has_lapsed_holds() || self.machine.has_due_tokens()?)
    }

    /// Takes in what others have done. If they changed a schema or the net itself, the net is checked again.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        if !self.is_behind {
            return Ok(());
        }
        let edition = self.db().edition()?;
        if self.edition != Some(edition) {
            let was_told = self.fit.has_been_told && self.fit.is_paused && edition.is_paused;
            let (model, fit) = Fit::load(self.db(), edition.is_paused)?;
            let model = Arc::new(model);
            self.machine.store.attach(&model)?;
            self.fit = fit;
            self.fit.has_been_told = was_told;
            let may_end = model.actions.map(|action| model.may_end_transaction(action));
            self.fragile =
                model.transitions.map(|transition| transition.action.as_ref().is_some_and(|(id, _)| may_end[*id]));
            (self.edition, self.is_armed, self.worker) = (Some(edition), false, Worker::new(&model, None));
            self.machine.replace_model(model);
            self.company = Company::default();
            if let Hearing::Subscribed { .. } = self.hearing {
                self.hearing = Hearing::Wanted;
            }
        }
        self.machine.forget();
        self.hear_news()?;
        self.is_behind = false;
        Ok(())
    }

    /// Before the first firing of an edition. Says whether it had to, in which case the caller commits.
    pub(super) fn arm(&mut self) -> Result<bool> {
        if self.is_armed {
            return Ok(false);
        }
        self.has_place_triggers = attachments::check_triggers(self.db(), &self.machine.model)?;
        repair::repair(self.db(), &self.machine.model)?;
        self.machine.store.arm()?;
        // A change of the engine's own objects is no reason to read the net again.
        (self.edition, self.is_armed) = (Some(self.db().edition()?), true);
        Ok(true)
    }

    /// Whether nothing can fire until someone else has acted. A migration that has died is ours to clear up.
    pub(super) fn stands_still(&self) -> bool {
        self.fit.stands_still() && !self.db().pause_state().is_ok_and(|pause| pause == Pause::Abandoned)
    }

    pub(super) fn tell_of_standstill(&mut self) {
        if let Some(cause) = self.fit.standstill().filter(|_| !self.fit.has_been_told) {
            tracing::warn!("waiting: {cause}");
            self.fit.has_been_told = true;
        }
    }

    /// A burst of them takes several transactions.
    #[inline]
    pub(super) fn release_due_tokens(&mut self) -> Result<Outcome<()>> {
        let mut released = Changes::default();
        for chunk in 0..MOST_CHUNKS {
            if !self.machine.has_due_tokens()? {
                return Ok(Outcome::Done(()));
            } else if chunk > 0 && (self.db().is_concurrent() || self.machine.store.should_yield()) {
                break;
            }
            self.machine.release(CHUNK, &mut released)?;
            self.worker.hear(&released);
        }
        Ok(Outcome::TryAgain)
    }
}
