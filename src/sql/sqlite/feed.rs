//! The triggers that copy a table's changed rows into `dbnet_feed`.
//!
//! They run in the application's own connection, so they are plain SQL that SQLite 3.40 can run. They must never fail a
//! write, nor stand in the way of `DROP COLUMN`, which refuses if a trigger names the column. So each cell is written as
//! `(SELECT NEW.a) FROM (SELECT NULL AS a) AS new`: once the column is gone, the name means the outer one.

use super::dialect::SqliteDialect;
use super::parse;
use crate::model::{Column, DefaultValue, Habit, IndexSql, Kind, Relation, Trigger, UserSql};
use crate::plan::interest::Wanted;
use crate::sql::objects::{Object, ObjectKind};
use crate::sql::{Dialect, name_of, quote, stored_name};
use crate::value::{Val, join, list};

/// Cells in a row of the feed. A wider row goes on in the next.
pub(crate) const WIDTH: usize = 6;
/// With more wanted columns than this, each update is reported, and none compared.
const MOST_COMPARED: usize = 40;
/// A trigger stays silent unless some listener has room.
const GATE: &str = "(SELECT max(until) FROM dbnet_listeners) > (SELECT coalesce(max(seq), 0) FROM dbnet_feed)";

/// `None` where triggers could miss a change.
pub(crate) fn triggers(relation: &Relation, wanted: &Wanted) -> Option<Vec<Object>> {
    let may_skip_ours =
        |trigger: &Trigger| trigger.sql.may(Habit::CutTriggersShort) && !parse::runs_before(&trigger.sql.text);
    let is_reserved =
        ["new", "old"].iter().any(|name| relation.kind == Kind::Table && relation.name.eq_ignore_ascii_case(name));
    if !matches!(relation.kind, Kind::Table | Kind::Place) || relation.triggers.iter().any(may_skip_ours) || is_reserved
    {
        return None;
    }
    let writer = Writer { relation, columns: wanted.columns.iter().map(|&column| &relation.columns[column]).collect() };
    let (old, new) = (writer.report(false, "OLD"), writer.report(true, "NEW"));
    let is_compared = relation.kind == Kind::Table && !wanted.minds_whole_row && writer.columns.len() <= MOST_COMPARED;
    let mut triggers =
        vec![writer.trigger("insert", "AFTER INSERT", "", &new), writer.trigger("delete", "AFTER DELETE", "", &old)];
    // With no column wanted, only the row's being there counts.
    if !is_compared || !writer.columns.is_empty() {
        let differs = if is_compared { writer.differs() } else { String::new() };
        triggers.push(writer.trigger("update", "AFTER UPDATE", &differs, &(old + &new)));
    }
    // `REPLACE` deletes the rows in its way, and runs no trigger for that. So any such row is reported beforehand.
    let keys = writer.keys()?;
    let in_the_way = |other: &str| keys.iter().map(|key| writer.report_colliding(key, other)).collect::<String>();
    triggers.push(writer.trigger("replace", "BEFORE INSERT", "", &in_the_way("")));
    triggers.push(writer.trigger("displace", "BEFORE UPDATE", "", &in_the_way(&writer.is_another_row())));
    Some(triggers)
}

/// Finds the row that has the same key as `NEW`.
struct Key<'a> {
    condition: String,
    columns: Vec<&'a Column>,
}

struct Writer<'a> {
    relation: &'a Relation,
    columns: Vec<&'a Column>,
}

/// The outer table in which a dropped column's name is found.
fn stand_in(columns: &[&Column], alias: &str) -> String {
    let mut names: Vec<String> = columns.iter().map(|column| format!("NULL AS {}", quote(&column.name))).collect();
    names.sort();
    names.dedup();
    format!("(SELECT {}) AS {alias}", if names.is_empty() { "1".to_owned() } else { list(names) })
}

/// The cell as it will be stored: `REPLACE` puts the default for a `NULL` that the column refuses.
fn new_cell(column: &Column) -> String {
    let cell = format!("NEW.{}", quote(&column.name));
    match &column.default {
        DefaultValue::Constant(value) if column.not_null && !value.is_null() => {
            format!("coalesce({cell}, {})", SqliteDialect.literal(value))
        }
        _ => cell,
    }
}

impl<'a> Writer<'a> {
    fn trigger(&self, label: &str, event: &str, condition: &str, body: &str) -> Object {
        let on = stored_name(self.relation);
        let name = format!("dbnet_feed_{on}.{label}");
        let sql = format!(
            "CREATE TRIGGER {} {event} ON {}\nWHEN {GATE}{condition}\nBEGIN\n{body}END",
            quote(&name),
            name_of(self.relation)
        );
        Object { kind: ObjectKind::Trigger, name, on: Some(on), sql }
    }

    /// `cell` gives a column's value, and `source` follows `SELECT`'s list.
    fn insert(&self, added: bool, cell: impl Fn(&Column) -> String, source: &str) -> String {
        let name = Val::text(&stored_name(self.relation));
        let parts = self.columns.chunks(WIDTH).chain(self.columns.is_empty().then_some(&[][..]));
        let statement = |columns: &[&Column]| {
            let targets: String = (1..=columns.len()).map(|number| format!(", v{number}")).collect();
            let cells: String = columns.iter().map(|column| format!(", {}", cell(column))).collect();
            format!(
                "  INSERT INTO dbnet_feed (source, added{targets}) SELECT {name}, {}{cells} FROM {source};\n",
                u8::from(added)
            )
        };
        parts.map(statement).collect()
    }

    /// Reports `NEW` or `OLD`.
    fn report(&self, added: bool, row: &str) -> String {
        let cell = |column: &Column| {
            format!("(SELECT {})", SqliteDialect.read(column, &format!("{row}.{}", quote(&column.name))))
        };
        self.insert(added, cell, &stand_in(&self.columns, row))
    }

    fn differs(&self) -> String {
        let each =
            self.columns.iter().map(|column| format!("OLD.{0} IS NOT NEW.{0} COLLATE BINARY", quote(&column.name)));
        format!(
            "\nAND (SELECT (SELECT {}) FROM {}, {})",
            join(each, " OR "),
            stand_in(&self.columns, "old"),
            stand_in(&self.columns, "new")
        )
    }

    fn report_colliding(&self, key: &Key<'_>, other: &str) -> String {
        let rows = format!("FROM {} WHERE {}{other}", name_of(self.relation), key.condition);
        let cell = |column: &Column| format!("(SELECT {} {rows})", SqliteDialect.read(column, &quote(&column.name)));
        let source =
            format!("{} WHERE EXISTS (SELECT 1 {rows})", stand_in(&[&self.columns[..], &key.columns].concat(), "new"));
        self.insert(false, cell, &source)
    }

    /// A name for the row's id that no column hides.
    fn rowid(&self) -> Option<&'static str> {
        ["_rowid_", "rowid", "oid"]
            .into_iter()
            .find(|name| !self.relation.without_rowid && self.relation.column_named(name).is_none())
    }

    /// In an update: not the row that is updated. A primary key's column cannot be dropped.
    fn is_another_row(&self) -> String {
        let key = self.relation.primary_key.iter().map(|&column| quote(&self.relation.columns[column].name));
        let names: Vec<String> = self.rowid().map_or_else(|| key.collect(), |rowid| vec![rowid.to_owned()]);
        format!(" AND NOT ({})", join(names.iter().map(|name| format!("{name} IS OLD.{name} COLLATE BINARY")), " AND "))
    }

    /// `None` if one is not understood.
    fn keys(&self) -> Option<Vec<Key<'a>>> {
        let unique = self.relation.indexes.iter().filter(|index| index.unique);
        let mut keys: Vec<Key<'a>> =
            unique.map(|index| index.sql.as_ref().map(|sql| self.key(sql))).collect::<Option<_>>()?;
        if !self.relation.without_rowid && self.relation.rowid_alias.is_none() {
            keys.push(Key { condition: format!("{0} = NEW.{0}", self.rowid()?), columns: Vec::new() });
        }
        Some(keys).filter(|_| self.rowid().is_some() || !self.relation.primary_key.is_empty())
    }

    fn key(&self, index: &IndexSql) -> Key<'a> {
        let columns_of = |sql: &UserSql| -> Vec<&'a Column> {
            sql.columns
                .iter()
                .filter_map(|name| self.relation.column_named(name))
                .map(|column| &self.relation.columns[column])
                .collect()
        };
        let parts = index.parts.iter().map(|(part, collation)| {
            let new_value = match columns_of(part)[..] {
                [] => format!("({})", part.text),
                [column] if part.text == quote(&column.name) => new_cell(column),
                ref columns => {
                    let new_row =
                        list(columns.iter().map(|column| format!("{} AS {}", new_cell(column), quote(&column.name))));
                    format!("(SELECT {} FROM (SELECT {new_row}))", part.text)
                }
            };
            format!("({}) COLLATE {} = {new_value}", part.text, quote(collation))
        });
        let condition = join(parts.chain(index.condition.iter().map(|covered| format!("({})", covered.text))), " AND ");
        Key {
            condition,
            columns: index.parts.iter().map(|(part, _)| part).chain(&index.condition).flat_map(columns_of).collect(),
        }
    }
}
