//! How a worker hears what others have changed.

use super::Session;
use super::layout::{Layout, fed_interest};
use super::worker::Hearing;
use crate::error::Result;
use crate::model::Model;
use crate::plan::interest::Interest;
use crate::sql::objects::{Object, ObjectKind};
use crate::store::{Database, News};
use crate::time::{Micros, SECOND};

/// A writer can switch triggers off. So that even its rows are not missed for good, all is read again this long after
/// someone's commit.
const RECHECK_AFTER: Micros = 300 * SECOND;

impl Session {
    /// For a worker that is there to wait for others.
    pub(super) fn expect_news(&mut self) {
        if let Hearing::Deaf = self.hearing {
            self.hearing = Hearing::Wanted;
        }
    }

    /// Tells the scheduler what others have committed.
    pub(super) fn hear_news(&mut self) -> Result<()> {
        let news = self.machine.store.news().inspect_err(|_| self.worker.doubt_all())?;
        if let (News::Rows(changes), Hearing::Subscribed { unheard, recheck_at }) = (news, &mut self.hearing) {
            self.worker.hear(&changes);
            unheard.iter().for_each(|&rel| self.worker.doubt(rel));
            recheck_at.get_or_insert_with(|| (self.clock)().saturating_add(RECHECK_AFTER));
        } else if self.worker.policy.is_some() {
            self.worker.doubt_all();
            self.expect_news();
        }
        Ok(())
    }

    pub(super) fn is_recheck_due(&self, now: Micros) -> bool {
        matches!(self.hearing, Hearing::Subscribed { recheck_at: Some(due), .. } if due <= now)
    }

    pub(super) fn recheck_if_due(&mut self) {
        if let (true, Hearing::Subscribed { recheck_at, .. }) =
            (self.is_recheck_due(self.machine.world.now), &mut self.hearing)
        {
            *recheck_at = None;
            self.worker.doubt_all();
        }
    }

    pub(super) fn is_subscription_due(&self) -> bool {
        match self.hearing {
            Hearing::Deaf => false,
            Hearing::Wanted => true,
            Hearing::Subscribed { .. } => self.db().is_renewal_due(),
        }
    }

    /// Under the write lock, with all news taken in.
    pub(super) fn keep_subscription(&mut self) -> Result<()> {
        if !self.is_subscription_due() {
            return Ok(());
        }
        if let Hearing::Wanted = self.hearing {
            let (model, db) = (self.model(), &mut *self.machine.store);
            let table_indexes = db.stored()?.is_some_and(|stored| stored.table_indexes);
            let interest = fed_interest(&model, table_indexes);
            restore_triggers(db, &model, &interest, table_indexes)?;
            let heard = db.subscribe(&interest)?;
            let unheard = Interest::of_worker(&model).0.into_keys().filter(|rel| !heard.contains(rel)).collect();
            self.hearing = Hearing::Subscribed { unheard, recheck_at: None };
            self.note_own_edition()?;
        }
        self.machine.store.renew()
    }
}

/// An earlier format had none, a new unique index needs others, and a table that was rebuilt has lost them. Its indexes
/// went too, and without those each changed row would cost a scan.
fn restore_triggers(db: &dyn Database, model: &Model, interest: &Interest, table_indexes: bool) -> Result<()> {
    let (wanted, present) = (db.triggers(model, interest), db.objects()?);
    let outdated = present.iter().filter(|object| object.kind == ObjectKind::Trigger && !wanted.contains(object));
    outdated.into_iter().try_for_each(|trigger| db.drop_object(trigger))?;
    let missing: Vec<&Object> = wanted.iter().filter(|trigger| !present.contains(trigger)).collect();
    if !missing.is_empty() {
        let indexes = Layout::new(db, model, table_indexes)?
            .objects
            .into_iter()
            .filter(|object| object.kind == ObjectKind::Index);
        let is_lost = |index: &Object| present.iter().all(|object| object.name != index.name);
        indexes.filter(is_lost).try_for_each(|index| db.create(&index))?;
    }
    missing.into_iter().try_for_each(|trigger| db.create(trigger))
}
