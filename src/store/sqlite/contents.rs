//! The rows as they are, and the counters of fresh values.

use rusqlite::params_from_iter;

use super::connection::Connection;
use super::prepared::Prepared;
use super::tokens::{Token, control_place};
use super::values::{decode, decode_row};
use super::{Sqlite, writes};
use crate::error::Result;
use crate::model::{ColumnId, IdVec, Kind, Model, RelId, Type, TypeId, domain_columns};
use crate::sql::{Conflicts, name_of, quote};
use crate::store::{Change, Changes, Contents, Inspection, Marking, RowVisitor, Side};
use crate::value::Val;

#[derive(Clone, Copy)]
enum Counter {
    Unknown,
    Saved(i64),
    Unsaved(i64),
}

/// A counter is written once for each commit, however many values it has given.
pub(super) struct FreshCounters {
    by_type: IdVec<TypeId, Counter>,
    save: Prepared,
}

impl Default for FreshCounters {
    fn default() -> Self {
        let save = "INSERT INTO dbnet_fresh VALUES (?1, ?2) ON CONFLICT DO UPDATE SET last = ?2";
        Self { by_type: IdVec::default(), save: Prepared::new(save) }
    }
}

impl FreshCounters {
    pub fn forget(&mut self, model: &Model) {
        self.by_type = model.types.map(|_| Counter::Unknown);
    }

    pub fn save(&mut self, connection: &Connection, model: &Model) -> Result<()> {
        for (definition, counter) in model.types.iter().zip(self.by_type.iter_mut()) {
            if let Counter::Unsaved(last) = *counter {
                self.save.run(connection, &[Val::text(&definition.name), Val::Int(last)])?;
                *counter = Counter::Saved(last);
            }
        }
        Ok(())
    }
}

impl Sqlite {
    fn patch_table(&self, change: Change<'_>) -> rusqlite::Result<()> {
        let table = &self.model.relations[change.rel];
        let (sql, stored, name) = (writes(table), table.stored_columns(), name_of(table));
        let statement = match change.added {
            true => sql.insert(&stored, Conflicts::Fail),
            false if table.without_rowid => sql.delete(&stored),
            // Of equal rows, only one goes.
            false => format!(
                "DELETE FROM {name} WHERE _rowid_ = (SELECT _rowid_ FROM {name} WHERE {})",
                sql.matching(&stored)
            ),
        };
        let values = stored.iter().map(|&column| &change.row[column]);
        self.connection.prepare_cached(&statement)?.execute(params_from_iter(values)).map(drop)
    }
}

impl Contents for Sqlite {
    fn rows(&mut self, rel: RelId, visit: RowVisitor<'_>) -> Result<()> {
        let (connection, relation) = (&self.connection, &self.model.relations[rel]);
        if relation.is_private() {
            return Ok(());
        } else if relation.kind != Kind::Place {
            let visit = |cells: &rusqlite::Row<'_>| decode_row(cells, relation).map(|row| visit(&row, None, None));
            connection.all(&writes(relation).find(&[]), [], visit)?;
            return Ok(());
        }
        let place = control_place(&mut self.places[rel])?;
        for tokens in [&place.available, &place.delayed] {
            tokens.each_row(connection, &[], usize::MAX, |cells| {
                Token::decode(cells, relation).map(|token| visit(&token.values, Some(token.id), token.due))
            })?;
        }
        Ok(())
    }

    fn count(&mut self, table: RelId) -> Result<u64> {
        let table = &self.model.relations[table];
        Ok(if table.is_private() { 0 } else { self.size(table, None)? as u64 })
    }

    fn patch(&mut self, changes: &Changes) -> Result<()> {
        self.bad_cells.observe(&self.model, changes);
        let (tokens, mut rows): (Vec<_>, Vec<_>) = changes.iter().partition(|change| self.model.is_control(change.rel));
        for change in tokens {
            if change.added { self.put(change.rel, change.row, None) } else { self.take(change.rel, change.row) }?;
        }
        rows.sort_by_key(|change| change.added);
        let mut tables = rows.iter().map(|change| &self.model.relations[change.rel]);
        let write = || rows.iter().try_for_each(|&change| self.patch_table(change));
        // Switching makes SQLite prepare every statement again.
        let is_noisy = tables.clone().any(|table| self.actions.cascades || !table.triggers.is_empty());
        if is_noisy { self.connection.silently(write) } else { write() }?;
        // What `AUTOINCREMENT` gives next must follow from the rows alone, not from the order of the patches.
        if tables.any(|table| table.autoincrement) {
            self.connection.prepare_cached("DELETE FROM sqlite_sequence")?.execute([])?;
        }
        Ok(())
    }

    fn nearest(&mut self, column: ColumnId, from: i64, side: Side) -> Result<Option<i64>> {
        let (table, cell) = (
            name_of(&self.model.relations[column.rel]),
            format!("{} COLLATE BINARY", quote(&self.model.relations[column].name)),
        );
        let (beyond, order) = if side == Side::Above { (">", "ASC") } else { ("<", "DESC") };
        let condition = format!("{cell} {beyond} ?1 AND typeof({cell}) = 'integer'");
        self.connection
            .value(&format!("SELECT {cell} FROM {table} WHERE {condition} ORDER BY 1 {order} LIMIT 1"), [from])
    }

    fn between(&mut self, column: ColumnId, low: &Val, high: &Val, visit: &mut dyn FnMut(&Val)) -> Result<()> {
        let (table, base) = (&self.model.relations[column.rel], self.model.relations[column].ty.base);
        let cell = &writes(table).cells("")[column.column];
        let sql = format!("SELECT {cell} FROM {} WHERE {cell} > ?1 AND {cell} < ?2", name_of(table));
        self.connection.all(&sql, [low, high], |row| row.get_ref(0).map(|cell| visit(&decode(cell, base)))).map(drop)
    }

    fn rising(&mut self, column: ColumnId, above: &Val, visit: &mut dyn FnMut(&[Val]) -> bool) -> Result<()> {
        let (table, base) = (&self.model.relations[column.rel], self.model.relations[column].ty.base);
        let mut statement = self.connection.prepare_cached(&writes(table).rising(column.column))?;
        let mut rows = statement.query([above])?;
        while let Some(row) = rows.next()?.map(|cells| decode_row(cells, table)).transpose()? {
            if row[column.column].fits(base) && !visit(&row) {
                break;
            }
        }
        Ok(())
    }

    fn highest_id(&mut self, table: RelId) -> Result<i64> {
        let table = &self.model.relations[table];
        let sql = "SELECT max(seq) FROM sqlite_sequence WHERE name = ?1 AND typeof(seq) = 'integer'";
        Ok(if table.autoincrement { self.connection.value(sql, [&table.name])?.unwrap_or(0) } else { 0 })
    }

    #[inline]
    fn has_bad_cells(&mut self) -> Result<bool> {
        self.bad_cells.are_there(&self.connection)
    }

    fn locate(&mut self, ty: Type, value: &Val) -> Option<String> {
        let columns = domain_columns(&self.model.relations, ty, &[Kind::Table]);
        columns.iter().find_map(|found| self.bad_cell_holding(&self.model.relations[found.rel], found.column, value))
    }

    fn last_fresh(&mut self, ty: Type) -> Result<i64> {
        if let Counter::Saved(last) | Counter::Unsaved(last) = self.fresh.by_type[ty.id] {
            return Ok(last);
        }
        let stored =
            self.connection.value("SELECT last FROM dbnet_fresh WHERE type = ?1", [self.model.type_name(ty)])?;
        self.fresh.by_type[ty.id] = Counter::Saved(stored.unwrap_or(0));
        Ok(stored.unwrap_or(0))
    }

    fn set_last_fresh(&mut self, ty: Type, number: i64) {
        self.fresh.by_type[ty.id] = Counter::Unsaved(number);
    }
}
