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
    /// From here on there are only calls that take lists.
    first_list: usize,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn push(&mut self, call: Call) {
        self.calls.push(call);
        self.first_list = self.calls.len();
    }

    /// A row for a statement that takes a list for each cell. So 500 firings need no more statements than one.
    pub fn push_row<'a>(&mut self, sql: &Arc<str>, cells: impl Iterator<Item = (Base, &'a Val)> + Clone) {
        self.insert_row(self.calls.len(), sql, cells);
    }

    /// The same, ahead of the other lists. Of two workers with one token, the second is to fail at the token, and not at
    /// a key that the first has added: that would look like a broken constraint.
    pub fn push_urgent_row<'a>(&mut self, sql: &Arc<str>, cells: impl Iterator<Item = (Base, &'a Val)> + Clone) {
        self.insert_row(self.first_list, sql, cells);
    }

    fn insert_row<'a>(&mut self, new: usize, sql: &Arc<str>, cells: impl Iterator<Item = (Base, &'a Val)> + Clone) {
        let known = self.open.iter().copied().find(|&position| Arc::ptr_eq(&self.calls[position].sql, sql));
        let position = known.unwrap_or_else(|| {
            self.open.iter_mut().filter(|position| **position >= new).for_each(|position| *position += 1);
            self.open.push(new);
            self.calls
                .insert(new, Call::new(sql.clone()).with_all(cells.clone().map(|(base, _)| Param::empty_list(base))));
            new
        });
        self.calls[position].params.iter_mut().zip(cells).for_each(|(list, (_, value))| list.push(value));
    }

    /// No later row goes ahead of what is there now.
    pub fn seal(&mut self) {
        self.open.clear();
    }

    pub fn take(&mut self) -> Vec<Call> {
        std::mem::take(self).calls
    }
}
