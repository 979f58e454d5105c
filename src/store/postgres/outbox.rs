//! The statements that wait for the next round trip, since nobody needs their result.
//!
//! Each fails if what it takes for granted is untrue, and the whole transaction is then tried again.

use std::sync::Arc;

use super::call::{Call, Param};
use crate::value::{Base, Val};

#[derive(Default)]
pub(super) struct Outbox {
    calls: Vec<Call>,
    /// The positions of those that take lists, and may get further rows.
    open: Vec<usize>,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn push(&mut self, call: Call) {
        self.calls.push(call);
    }

    /// A row for a statement that takes a list for each cell. So 500 firings need no more statements than one.
    pub fn push_row<'a>(&mut self, sql: &Arc<str>, cells: impl Iterator<Item = (Base, &'a Val)> + Clone) {
        let known = self.open.iter().copied().find(|&position| Arc::ptr_eq(&self.calls[position].sql, sql));
        let position = known.unwrap_or_else(|| {
            self.open.push(self.calls.len());
            self.calls.push(Call::new(sql.clone()).with_all(cells.clone().map(|(base, _)| Param::empty_list(base))));
            self.calls.len() - 1
        });
        self.calls[position].params.iter_mut().zip(cells).for_each(|(list, (_, value))| list.push(value));
    }

    /// No later row goes ahead of what is there now.
    pub fn seal(&mut self) {
        self.open.clear();
    }

    pub fn take(&mut self) -> Vec<Call> {
        self.seal();
        std::mem::take(&mut self.calls)
    }
}
