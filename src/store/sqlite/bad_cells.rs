//! Knows whether the tables hold a cell of the wrong type where a firing reads.

use super::connection::Connection;
use super::prepared::Prepared;
use crate::error::Result;
use crate::model::{Model, Usage};
use crate::sql::name_of;
use crate::sql::select::any_misfit;
use crate::store::Changes;

#[derive(Default)]
pub(super) struct BadCells {
    /// One for each table that can have some. Each reads an index that is nearly always empty.
    searches: Vec<Prepared>,
    /// Once there are some, it stays so until another connection has written.
    are_there: Option<bool>,
}

impl BadCells {
    pub fn new(connection: &Connection, model: &Model) -> Self {
        let search = |table| {
            Some(format!("SELECT 1 FROM {} WHERE {}", name_of(table), any_misfit(connection.dialect, table, "")?))
        };
        Self {
            searches: model.tables().filter_map(|(_, table)| search(table)).map(Prepared::new).collect(),
            are_there: None,
        }
    }

    pub fn forget(&mut self) {
        self.are_there = None;
    }

    #[inline]
    pub fn are_there(&mut self, connection: &Connection) -> Result<bool> {
        if self.are_there.is_none() {
            let mut found = self.searches.iter().map(|search| search.finds_a_row(connection, &[]));
            self.are_there = Some(found.find(|found| !matches!(found, Ok(false))).transpose()?.is_some());
        }
        Ok(self.are_there == Some(true))
    }

    /// Takes note of rows that a trigger, a default or the user's SQL may have filled.
    pub fn observe(&mut self, model: &Model, changes: &Changes) {
        for change in changes.iter().filter(|change| change.added) {
            let mut cells = model.relations[change.rel].columns.iter().zip(change.row);
            if cells.any(|(column, value)| column.usage == Usage::Read && !value.fits(column.ty.base)) {
                self.are_there = Some(true);
            }
        }
    }
}
