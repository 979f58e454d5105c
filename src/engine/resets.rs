//! The tokens that a transition's reset arcs remove.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::model::eval::World;
use crate::model::{RelId, ResetOf, Transition};
use crate::store::{Change, Firing, Store, TokenAt, TokenId};
use crate::value::{Row, to_row};

/// Each token once, however many arcs match it, and without those that the input arcs take.
#[derive(Default)]
pub(super) struct Cleared(BTreeMap<(RelId, TokenId), (Row, TokenAt)>);

impl Cleared {
    pub fn find(
        store: &mut (impl Store + ?Sized),
        world: &mut World,
        transition: &Transition,
        firing: &Firing,
    ) -> Result<Self> {
        let (mut found, values) = (BTreeMap::new(), &firing.binding.values);
        for reset in transition.resets.iter().filter(|reset| firing.committed() || reset.of == ResetOf::Lease) {
            let wanted: Row = reset.terms.iter().map(|term| term.compute(values, world)).collect::<Result<_>>()?;
            store.matching(reset.rel, &reset.columns, &wanted, &mut |token, at| {
                found.insert((reset.rel, at.id), (to_row(token), at));
            })?;
        }
        for arc in transition.consumed() {
            let (taken, in_place) = (arc.tuple(values), (arc.rel, TokenId(i64::MIN))..=(arc.rel, TokenId(i64::MAX)));
            found
                .extract_if(in_place, |_, (token, at)| at.due.is_none() && *token == taken)
                .take(arc.count as usize)
                .count();
        }
        Ok(Self(found))
    }

    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.0.iter().map(|(&(rel, id), (token, _))| Change::removed(rel, token).of_token(id))
    }

    pub fn has_delayed(&self) -> bool {
        self.0.values().any(|(_, at)| at.due.is_some())
    }

    pub fn remove(&self, store: &mut (impl Store + ?Sized), firing: &mut Firing) -> Result<()> {
        for (change, &(_, at)) in self.changes().zip(self.0.values()) {
            store.discard(change.rel, change.row, at)?;
            if at.due.is_some() { &mut firing.delayed } else { &mut firing.changes }.push(change);
        }
        Ok(())
    }
}
