//! Wakes for the rows whose comparison with `now()` turns. To the rest of the engine, such a row has been removed and
//! added again.

use crate::error::Result;
use crate::model::{Model, RelId};
use crate::plan::deadlines::{Deadline, Deadlines};
use crate::store::{Change, Changes, Store};
use crate::time::Micros;
use crate::value::Val;

/// With more rows than this due at once, reading the conditions again is the cheaper way.
const MOST_ROWS: usize = if cfg!(test) { 4 } else { 2000 };

/// What the passing of time has changed.
pub(crate) enum Turned {
    /// The two halves of each row's change.
    Rows([Changes; 2]),
    Anything,
}

pub(super) struct Alarms {
    deadlines: Vec<Deadline>,
    /// All that turned up to this time has been told.
    told_until: Option<Micros>,
    next: Option<Micros>,
    /// A table has changed since `next` was found.
    is_stale: bool,
}

impl Alarms {
    pub fn new(model: &Model) -> Self {
        Self { deadlines: Deadlines::of_net(model), told_until: None, next: None, is_stale: true }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.deadlines.is_empty()
    }

    /// As of the last [`Self::ring`].
    pub fn next(&self) -> Option<Micros> {
        self.next
    }

    pub fn doubt(&mut self, has_changed: impl Fn(RelId) -> bool) {
        self.is_stale |=
            self.deadlines.iter().flat_map(|deadline| &deadline.columns).any(|column| has_changed(column.rel));
    }

    pub fn ring(&mut self, store: &mut (impl Store + ?Sized), now: Micros) -> Result<Option<Turned>> {
        let before = self.told_until.unwrap_or(now);
        if !self.is_stale && now >= before && self.next.is_none_or(|next| now < next) {
            self.told_until = Some(now);
            return Ok(None);
        }
        let (mut halves, mut is_anything, mut next) =
            ([Changes::default(), Changes::default()], now < before, None::<Micros>);
        let mut expect = |time: Option<Micros>| next = next.into_iter().chain(time).min();
        for deadline in &self.deadlines {
            if deadline.columns.is_empty() {
                is_anything |= deadline.turn(&Val::Null, before).is_some_and(|time| time <= now);
                expect(deadline.turn(&Val::Null, now));
            }
            let (low, high) = (deadline.frontier(before), deadline.frontier(now));
            for &column in &deadline.columns {
                store.rising(column, &low, &mut |row| {
                    let has_turned = row[column.column] <= high;
                    if has_turned {
                        halves[0].push(Change::removed(column.rel, row));
                        halves[1].push(Change::added(column.rel, row));
                    }
                    has_turned && halves[0].len() <= MOST_ROWS
                })?;
                store.rising(column, &high, &mut |row| {
                    expect(deadline.turn(&row[column.column], now));
                    false
                })?;
            }
        }
        (self.told_until, self.next, self.is_stale) = (Some(now), next, false);
        Ok(match () {
            () if is_anything || halves[0].len() > MOST_ROWS => Some(Turned::Anything),
            () => (!halves[0].is_empty()).then_some(Turned::Rows(halves)),
        })
    }
}
