//! What `status`, `check` and the page read.

use super::Postgres;
use super::call::{Call, Cells, Param};
use super::link::{Planner, planning};
use super::tokens::{bases, token};
use crate::error::Result;
use crate::model::{Kind, Model, Query, Relation};
use crate::sql::{column_list, name_of, quote, views};
use crate::store::{Inspection, Paging, Violation};
use crate::time::{self, Micros};
use crate::value::{Row, Val, join, list};

impl Postgres {
    /// What follows `FROM`. A view place is written out, since the database need not have its view.
    fn source(&self, relation: &Relation) -> Result<String> {
        let Kind::Answers(query) = relation.kind else { return Ok(name_of(relation)) };
        let select = views::answers(&self.dialect, &self.model, &self.model.queries[query].query)?;
        Ok(format!(
            "({select}) AS place ({})",
            list(relation.column_names().map(quote).chain(relation.columns.is_empty().then(|| "_true".to_owned())))
        ))
    }

    /// A query that runs once, at the engine's time.
    fn inspect(&self, query: Call, visit: &mut dyn FnMut(Cells) -> bool) -> Result<()> {
        tracing::debug!(sql = %query.sql, "query");
        let clock = self
            .now
            .filter(|&now| now > 0)
            .map(|now| Call::new("SELECT set_config('dbnet.now', $1, true)").with(time::iso(now)));
        self.link().stream([planning(Planner::Free)].into_iter().chain(clock).collect(), query, visit)
    }

    pub(super) fn inspected<T>(&self, query: Call, read: impl Fn(&Cells) -> T) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.inspect(query, &mut |cells| {
            all.push(read(&cells));
            true
        })?;
        Ok(all)
    }
}

impl Inspection for Postgres {
    fn answers(&self, model: &Model, query: &Query, visit: &mut dyn FnMut(Row) -> bool) -> Result<()> {
        let sql = views::answers(&self.dialect, model, query)?;
        self.inspect(Call::once(sql), &mut |cells| {
            visit(cells.values(query.head_variables().map(|variable| variable.ty.base)))
        })
    }

    fn size(&self, relation: &Relation, most: Option<i64>) -> Result<i64> {
        let limit = most.map(|most| format!(" LIMIT {most}")).unwrap_or_default();
        let count =
            Call::once(format!("SELECT count(*) FROM (SELECT FROM {}{limit}) AS counted", self.source(relation)?));
        Ok(self.inspected(count, |row| row.int(0))?.pop().unwrap_or(0))
    }

    fn delayed_count(&self, place: &Relation, now: Micros) -> Result<i64> {
        Ok(self
            .row(Call::new(format!("SELECT count(*) FROM {} WHERE _due > $1", name_of(place))).with(Param::time(now)))?
            .int(0))
    }

    fn timers(&self, place: &Relation, now: Micros, limit: usize) -> Result<Vec<(Row, Micros)>> {
        let first = Call::new(self.writes(place).tokens("WHERE _due > $1 ORDER BY _due, _id LIMIT $2"))
            .with(Param::time(now))
            .with_limit(limit as u64);
        Ok(self
            .rows(first)?
            .iter()
            .map(|cells| token(cells, place))
            .filter_map(|(values, at)| Some((values, at.due?)))
            .collect())
    }

    fn page(&self, relation: &Relation, paging: &Paging) -> Result<Vec<Vec<Val>>> {
        let (is_place, mut cells) = (relation.kind == Kind::Place, self.writes(relation).cells(""));
        let is_found =
            paging.condition(&cells, "$3::text", |cell| format!("strpos(lower(({cell})::text), lower($3)) > 0"));
        // An update moves a row, so only an order keeps the pages apart.
        let key = relation
            .primary_key
            .iter()
            .map(|&column| format!("{}.{}", name_of(relation), column_list(relation, [column])));
        let order = paging.order(&cells, if is_place { vec!["_id".to_owned()] } else { key.collect() });
        cells.extend(is_place.then(|| "_due".to_owned()));
        let sql = format!(
            "SELECT {} FROM {} WHERE {is_found} {order} LIMIT $1 OFFSET $2",
            list(&cells),
            self.source(relation)?
        );
        let due = |row: &Cells| {
            row.time(cells.len() - 1).map_or(Val::Null, |due| Val::text(&format!("{}Z", &time::iso(due)[..23])))
        };
        self.inspected(
            Call::once(sql).with_limit(paging.limit).with_limit(paging.offset).with(paging.search.clone()),
            |row| row.values(bases(relation)).into_iter().chain(is_place.then(|| due(row))).collect(),
        )
    }

    fn rows_holding(&self, table: &Relation, columns: &[usize], value: &Val, limit: usize) -> Result<Vec<Row>> {
        let (sql, Some(&first)) = (self.writes(table), columns.first()) else { return Ok(Vec::new()) };
        let condition = join(columns.iter().map(|&column| sql.matching(&[column])), " OR ");
        let query =
            Call::once(format!("SELECT {} FROM {} WHERE {condition} LIMIT $2", list(sql.cells("")), name_of(table)));
        self.inspected(query.with(Param::new(table.columns[first].ty.base, value)).with_limit(limit as u64), |row| {
            row.values(bases(table))
        })
    }

    fn distinct_values(&self, relation: &Relation, column: usize) -> Result<Vec<Val>> {
        let query = Call::once(format!(
            "SELECT DISTINCT {} FROM {}",
            self.writes(relation).cells("")[column],
            name_of(relation)
        ));
        self.inspected(query, |row| row.values([relation.columns[column].ty.base]).swap_remove(0))
    }

    fn bad_cells(&self, _: &Relation, _: usize, _: usize) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// A column's type says what it holds.
    fn sample(&self, _: &Relation, _: usize) -> Result<Vec<Val>> {
        Ok(Vec::new())
    }

    /// No writer can switch them off.
    fn broken_checks(&self, _: &Relation, _: usize) -> Result<Vec<Violation>> {
        Ok(Vec::new())
    }
}
