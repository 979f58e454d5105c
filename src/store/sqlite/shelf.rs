//! Takes a row out of its table for a moment, with no trigger and no cascade.

use rusqlite::params_from_iter;

use super::connection::Connection;
use super::values::decode_cells;
use super::writes;
use crate::error::{Error, Result};
use crate::model::{Model, Relation};
use crate::sql::{column_list, name_of};
use crate::value::{Base, Row, Val, list};

/// It goes back byte for byte, and under its rowid.
pub(super) struct Shelf<'a> {
    connection: &'a Connection,
    table: &'a Relation,
    column_names: String,
    cells: Row,
}

impl<'a> Shelf<'a> {
    /// Takes the row that has this one's primary key.
    pub fn take(connection: &'a Connection, table: &'a Relation, row: &[Val]) -> rusqlite::Result<Self> {
        let rowid = if table.without_rowid || table.rowid_alias.is_some() { "" } else { ", _rowid_" };
        let column_names = column_list(table, table.stored_columns()) + rowid;
        let sql = format!("{} RETURNING {column_names}", writes(table).delete(&table.primary_key));
        let cells = connection.silently(|| {
            let mut delete = connection.prepare_cached(&sql)?;
            let (key, count) = (table.primary_key.iter().map(|&column| &row[column]), delete.column_count());
            delete.query_row(params_from_iter(key), |cells| decode_cells(cells, std::iter::repeat_n(Base::Raw, count)))
        })?;
        Ok(Self { connection, table, column_names, cells })
    }

    pub fn put_back(self) -> rusqlite::Result<()> {
        let parameters = list(vec!["?"; self.cells.len()]);
        let sql = format!("INSERT OR ABORT INTO {} ({}) VALUES ({parameters})", name_of(self.table), self.column_names);
        self.connection
            .silently(|| self.connection.prepare_cached(&sql)?.execute(params_from_iter(&self.cells)).map(drop))
    }
}

/// The children of a shelved row would follow another row's update to their value.
pub(super) fn check_no_rule_follows(model: &Model, table: &Relation) -> Result<()> {
    let mut keys = model.relations.iter().flat_map(|child| &child.foreign_keys);
    let follows = keys.any(|key| {
        key.on_update
            && key.parent.eq_ignore_ascii_case(&table.name)
            && key.target(&model.relations).is_some_and(|(_, columns)| columns != table.primary_key)
    });
    if follows {
        return Err(Error::binding(format!(
            "rows of `{}` trade unique values that an ON UPDATE rule follows",
            table.name
        )));
    }
    Ok(())
}
