//! What `status`, `check` and the page read.

use rusqlite::params_from_iter;

use super::tokens::Token;
use super::values::{decode, decode_cells};
use super::{Sqlite, writes};
use crate::error::Result;
use crate::model::{Kind, Model, Query, Relation};
use crate::sql::select::any_misfit;
use crate::sql::sqlite::dialect::SqliteDialect;
use crate::sql::{Dialect, name_of, quote, views};
use crate::store::violation::bad_cell;
use crate::store::{Inspection, Paging, Violation};
use crate::time::{self, Micros};
use crate::value::{Base, Named, Row, Val, join, list};

/// Rows from each end of a table.
const SAMPLED: usize = 500;

/// SQLite takes a negative limit for none.
fn as_limit(count: u64) -> i64 {
    count.min(i64::MAX as u64) as i64
}

impl Sqlite {
    /// What follows `FROM`. A view place is written out, since the file need not have its view.
    fn source(&self, relation: &Relation) -> Result<String> {
        let Kind::Answers(query) = relation.kind else { return Ok(name_of(relation)) };
        let select = views::answers(self.connection.dialect, &self.model, &self.model.queries[query].query)?;
        let columns =
            list(relation.column_names().map(quote).chain(relation.columns.is_empty().then(|| "_true".to_owned())));
        Ok(format!("(WITH dbnet_place ({columns}) AS ({select}) SELECT * FROM dbnet_place)"))
    }

    /// The first rows that meet a condition, each by its primary key or rowid, then with the `also` columns.
    fn rows_where(
        &self,
        table: &Relation,
        also: &[usize],
        condition: &str,
        values: &[Val],
        limit: usize,
    ) -> Result<Vec<Named>> {
        let name = |&column: &usize| table.columns[column].name.as_str();
        let key = table.primary_key.iter().map(name).chain(table.primary_key.is_empty().then_some("rowid"));
        let names: Vec<&str> = key.chain(also.iter().map(name)).collect();
        let cells = list(names.iter().map(|name| quote(name)));
        let sql = format!("SELECT {cells} FROM {} WHERE {condition} LIMIT {limit}", name_of(table));
        self.connection.all(&sql, params_from_iter(values), |cells| {
            Ok(Named::new(names.iter().copied(), &decode_cells(cells, names.iter().map(|_| Base::Raw))?))
        })
    }

    fn cells_where(
        &self,
        table: &Relation,
        column: usize,
        condition: &str,
        values: &[Val],
        limit: usize,
    ) -> Result<Vec<String>> {
        let describe = |mut row: Named| row.0.pop().map(|(_, value)| bad_cell(table, column, &row.to_string(), &value));
        Ok(self.rows_where(table, &[column], condition, values, limit)?.into_iter().filter_map(describe).collect())
    }

    /// A message for a cell of the column that holds this value of the wrong type.
    pub(super) fn bad_cell_holding(&self, table: &Relation, column: usize, value: &Val) -> Option<String> {
        let cell = quote(&table.columns[column].name);
        let is_bad = match table.columns[column].ty.base {
            // Only we can tell text that is not UTF-8, so the value is taken to be bad.
            Base::String => format!("typeof({cell}) IN ('text', typeof(?1))"),
            _ => misfits(table, column)?,
        };
        let read = SqliteDialect::Utf8.read(&table.columns[column], &cell);
        self.cells_where(table, column, &format!("{read} = ?1 AND {is_bad}"), std::slice::from_ref(value), 1)
            .ok()?
            .pop()
    }
}

fn misfits(table: &Relation, column: usize) -> Option<String> {
    SqliteDialect::Utf8.misfit(&table.columns[column], &quote(&table.columns[column].name))
}

impl Inspection for Sqlite {
    fn answers(&self, model: &Model, query: &Query, visit: &mut dyn FnMut(Row) -> bool) -> Result<()> {
        let sql = views::answers(self.connection.dialect, model, query)?;
        tracing::debug!(%sql, "query");
        let mut statement = self.connection.prepare(&sql)?;
        let mut rows = statement.raw_query();
        while let Some(cells) = rows.next()?
            && visit(decode_cells(cells, query.head_variables().map(|variable| variable.ty.base))?)
        {}
        Ok(())
    }

    fn size(&self, relation: &Relation, most: Option<i64>) -> Result<i64> {
        let name = self.source(relation)?;
        let counted = match most {
            Some(most) => {
                self.connection.value(&format!("SELECT count(*) FROM (SELECT 1 FROM {name} LIMIT ?1)"), [most])
            }
            // The index that SQLite would count may need a collation that only the application has.
            None => self.connection.value(&format!("SELECT count(*) FROM {name}"), []).or_else(|error| {
                self.connection.value(&format!("SELECT count(*) FROM {name} NOT INDEXED"), []).map_err(|_| error)
            }),
        };
        Ok(counted?.unwrap_or(0))
    }

    fn delayed_count(&self, place: &Relation, now: Micros) -> Result<i64> {
        let sql = format!("SELECT count(*) FROM {} WHERE _due > ?1", name_of(place));
        Ok(self.connection.value(&sql, [time::to_seconds(now)])?.unwrap_or(0))
    }

    fn timers(&self, place: &Relation, now: Micros, limit: usize) -> Result<Vec<(Row, Micros)>> {
        let sql = writes(place).tokens("WHERE _due > ?1 ORDER BY _due, _id LIMIT ?2");
        let bounds = (time::to_seconds(now), as_limit(limit as u64));
        let tokens = self.connection.all(&sql, bounds, |cells| Token::decode(cells, place))?;
        Ok(tokens.into_iter().filter_map(|token| Some((token.values, token.due?))).collect())
    }

    fn page(&self, relation: &Relation, paging: &Paging) -> Result<Vec<Vec<Val>>> {
        let is_computed = matches!(relation.kind, Kind::Answers(_));
        let mut cells =
            if is_computed { relation.column_names().map(quote).collect() } else { writes(relation).cells("") };
        let is_found = paging.condition(&cells, "?3", |cell| format!("instr(lower(CAST({cell} AS TEXT)), lower(?3))"));
        let order = paging.order(&cells, (relation.kind == Kind::Place).then(|| "_id".to_owned()));
        let mut bases: Vec<Base> = relation.columns.iter().map(|column| column.ty.base).collect();
        if relation.kind == Kind::Place {
            cells.push("strftime('%Y-%m-%dT%H:%M:%fZ', _due, 'unixepoch')".to_owned());
            bases.push(Base::String);
        }
        cells.extend(cells.is_empty().then(|| "1".to_owned()));
        let sql = format!(
            "SELECT {} FROM {} WHERE {is_found} {order} LIMIT ?1 OFFSET ?2",
            list(cells),
            self.source(relation)?
        );
        self.connection.all(&sql, (as_limit(paging.limit), as_limit(paging.offset), &paging.search), |cells| {
            Ok(decode_cells(cells, bases.iter().copied())?.into_vec())
        })
    }

    fn rows_holding(&self, table: &Relation, columns: &[usize], value: &Val, limit: usize) -> Result<Vec<Row>> {
        let (cells, name) = (list(writes(table).cells("")), name_of(table));
        let condition = join(columns.iter().map(|&column| writes(table).matching(&[column])), " OR ");
        let sql = format!("SELECT {cells} FROM {name} WHERE {condition} LIMIT {}", as_limit(limit as u64));
        self.connection
            .all(&sql, [value], |cells| decode_cells(cells, table.columns.iter().map(|column| column.ty.base)))
    }

    fn distinct_values(&self, relation: &Relation, column: usize) -> Result<Vec<Val>> {
        let sql = format!("SELECT DISTINCT {} FROM {}", writes(relation).cells("")[column], name_of(relation));
        self.connection.all(&sql, [], |row| Ok(decode(row.get_ref(0)?, relation.columns[column].ty.base)))
    }

    fn bad_cells(&self, table: &Relation, column: usize, limit: usize) -> Result<Vec<String>> {
        let indexed =
            any_misfit(self.connection.dialect, table, "").filter(|_| table.suspect_columns().contains(&column));
        let condition = misfits(table, column).map(|is_bad| join([is_bad].into_iter().chain(indexed), " AND "));
        condition.map_or(Ok(Vec::new()), |condition| self.cells_where(table, column, &condition, &[], limit))
    }

    fn sample(&self, table: &Relation, column: usize) -> Result<Vec<Val>> {
        let (name, cell) = (name_of(table), quote(&table.columns[column].name));
        // An application may have changed its ways, so both the oldest rows and the newest count.
        let newest = if table.without_rowid { "" } else { "ORDER BY _rowid_ DESC" };
        let some =
            |order: &str| format!("SELECT * FROM (SELECT {cell} FROM {name} NOT INDEXED {order} LIMIT {SAMPLED})");
        let sql = format!("{} UNION ALL {}", some(""), some(newest));
        let mut cells = self.connection.all(&sql, [], |row| Ok(decode(row.get_ref(0)?, Base::Raw)))?;
        cells.retain(|cell| !cell.is_null());
        Ok(cells)
    }

    fn broken_checks(&self, table: &Relation, limit: usize) -> Result<Vec<Violation>> {
        let mut found = Vec::new();
        for check in &table.checks {
            let is_named =
                |column: &usize| check.sql.columns.contains(&table.columns[*column].name.to_ascii_lowercase());
            let mut also = table.every_column();
            also.retain(|column| is_named(column) && !table.primary_key.contains(column));
            let rows = self.rows_where(table, &also, &format!("NOT ({}\n)", check.sql.text), &[], limit)?;
            found.extend(rows.into_iter().map(|witness| Violation { constraint: check.name.clone(), witness }));
        }
        Ok(found)
    }
}
