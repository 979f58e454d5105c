//! Finds the cells and rows that break what a schema declares.

use super::connection::{Database, decode};
use crate::error::Result;
use crate::model::Relation;
use crate::sql::{name_of, quote};
use crate::store::{Violation, bad_cell};
use crate::value::{Base, Named, Val};

impl Database {
    /// The first rows that meet a condition, each by its primary key or rowid, then with the `also` columns.
    fn rows_where(
        &self,
        table: &Relation,
        also: &[usize],
        condition: &str,
        values: &[Val],
        limit: usize,
    ) -> Result<Vec<Named>> {
        let mut names: Vec<&str> = table.primary_key.iter().map(|&at| table.columns[at].name.as_str()).collect();
        names.extend(names.is_empty().then_some("rowid"));
        names.extend(also.iter().map(|&at| table.columns[at].name.as_str()));
        let cells = crate::value::list(names.iter().map(|name| quote(name)));
        let mut statement = self.bound(&format!("SELECT {cells} FROM {} WHERE {condition}", name_of(table)), values)?;
        let (mut rows, mut found) = (statement.raw_query(), Vec::new());
        while found.len() < limit
            && let Some(row) = rows.next()?
        {
            let values =
                (0..names.len()).map(|at| Ok(decode(row.get_ref(at)?, Base::Raw))).collect::<Result<Vec<_>>>()?;
            found.push(Named::new(names.iter().copied(), &values));
        }
        Ok(found)
    }

    /// A message for each of the first cells of a column that meet the condition and are not of its type.
    pub fn bad_cells(
        &self,
        table: &Relation,
        at: usize,
        condition: &str,
        values: &[Val],
        limit: usize,
    ) -> Result<Vec<String>> {
        let (column, cell) = (&table.columns[at], quote(&table.columns[at].name));
        let fits = match column.ty.base {
            Base::Raw => return Ok(Vec::new()),
            Base::Int => format!("typeof({cell}) = 'integer'"),
            Base::Real => {
                format!("typeof({cell}) IN ('integer', 'real') AND {cell} = {cell} + 0.0 AND abs({cell} + 0.0) < 9e999")
            }
            Base::Bool => format!("typeof({cell}) = 'integer' AND {cell} IN (0, 1)"),
            // Only we can tell text that is not UTF-8, so a given value is taken to be bad.
            Base::String if !values.is_empty() => format!("typeof({cell}) != 'text' AND typeof({cell}) != typeof(?1)"),
            Base::String if column.keeps_numbers() => "1".to_owned(),
            Base::String => format!("typeof({cell}) = 'text'"),
        };
        let rows = self.rows_where(
            table,
            &[at],
            &format!("{condition} AND {cell} IS NOT NULL AND NOT ({fits})"),
            values,
            limit,
        )?;
        let describe = |mut row: Named| row.0.pop().map(|(_, value)| bad_cell(table, at, &row.to_string(), &value));
        Ok(rows.into_iter().filter_map(describe).collect())
    }

    /// The first rows that break each `CHECK`. A writer can switch those off; keys and `NOT NULL` it cannot.
    pub fn broken_checks(&self, table: &Relation, limit: usize) -> Result<Vec<Violation>> {
        let mut found = Vec::new();
        for check in &table.checks {
            let named = |at: &usize| {
                !table.primary_key.contains(at)
                    && check.sql.columns.contains(&table.columns[*at].name.to_ascii_lowercase())
            };
            let also: Vec<usize> = (0..table.columns.len()).filter(named).collect();
            let rows = self.rows_where(table, &also, &format!("NOT ({}\n)", check.sql.text), &[], limit)?;
            found.extend(rows.into_iter().map(|witness| Violation { constraint: check.name.clone(), witness }));
        }
        Ok(found)
    }
}
