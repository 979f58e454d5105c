//! How a worker hears what others have changed.

use std::collections::BTreeSet;

use super::Session;
use super::layout::fed_interest;
use super::worker::Hearing;
use crate::error::Result;
use crate::model::RelId;
use crate::plan::interest::Interest;
use crate::store::{Change, News};
use crate::time::{Micros, SECOND};
use crate::value::printable;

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
            // What was set aside for a cell of the wrong type waits for no particular value.
            let relations = &self.machine.model.relations;
            let is_mended = |change: &Change<'_>| {
                !change.added
                    && relations[change.rel]
                        .columns
                        .iter()
                        .zip(change.row)
                        .any(|(column, value)| !value.fits(column.ty.base))
            };
            let mended: BTreeSet<RelId> = changes.iter().filter(is_mended).map(|change| change.rel).collect();
            mended.into_iter().for_each(|rel| self.worker.scheduler.wake_readers_of(rel));
            unheard.iter().for_each(|&rel| self.worker.doubt(rel));
            recheck_at.get_or_insert_with(|| (self.clock)().saturating_add(RECHECK_AFTER));
        } else if self.worker.policy.is_some() {
            self.worker.doubt_all();
            self.expect_news();
        }
        self.worker.are_cells_due = true;
        Ok(())
    }

    /// Such a cell may keep a binding from being found, and then no firing meets it. So a worker tells of each.
    pub(super) fn look_for_bad_cells(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.worker.are_cells_due) {
            return Ok(());
        }
        let found = self.bad_cells()?;
        found
            .iter()
            .filter(|cell| !self.worker.bad_cells.contains(cell))
            .for_each(|cell| tracing::warn!("{}", printable(cell)));
        if self.worker.bad_cells.iter().any(|cell| !found.contains(cell)) {
            self.worker.doubt_all();
        }
        self.worker.bad_cells = found;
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
            let table_indexes = db.stored()?.is_some_and(|stored| stored.additions.table_indexes);
            let interest = Interest::of_worker(&model);
            let heard = db.subscribe(&fed_interest(&model, interest.clone(), table_indexes))?;
            let unheard = interest.0.into_keys().filter(|rel| !heard.contains(rel)).collect();
            self.hearing = Hearing::Subscribed { unheard, recheck_at: None };
        }
        self.machine.store.renew()?;
        // Others have gone on firing since the news were taken in.
        if self.db().is_concurrent() {
            self.worker.doubt_all();
        }
        Ok(())
    }
}
