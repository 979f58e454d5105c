//! The triggers that copy a table's changed rows into `dbnet_feed`.
//!
//! They run in the application's own connection, so they are plain SQL that SQLite 3.40 can run. They must never fail a
//! write, nor stand in the way of `DROP COLUMN`, which refuses if a trigger names the column. So `NEW.a` stands
//! within `FROM (SELECT NULL AS a) AS new`: once the column is gone, the name means the outer one.

use std::collections::BTreeSet;

use super::dialect::SqliteDialect;
use super::habits::is_built_in_collation;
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
const ROWIDS: [&str; 3] = ["_rowid_", "rowid", "oid"];
/// A trigger stays silent unless some listener has room.
const GATE: &str = "(SELECT max(until) FROM dbnet_listeners) > (SELECT coalesce(max(seq), 0) FROM dbnet_feed)";

/// `None` where triggers could miss a change, or fail a write.
pub(crate) fn triggers(relation: &Relation, wanted: &Wanted) -> Option<Vec<Object>> {
    // One before the write may put a row in its way after ours has looked. One after it may keep ours from running.
    let may_skip_ours = |trigger: &Trigger| match parse::runs_before(&trigger.sql.text) {
        true => trigger.sql.writes.contains(&relation.name.to_ascii_lowercase()),
        false => trigger.sql.may(Habit::CutTriggersShort),
    };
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
    if !is_compared {
        triggers.push(writer.trigger("update", "AFTER UPDATE", "", &(old + &new)));
    } else if !writer.columns.is_empty() {
        let event = format!("AFTER {}", writer.update_of(&writer.columns));
        triggers.push(writer.trigger("update", &event, &writer.differs(), &(old + &new)));
    }
    // `REPLACE` deletes the rows in its way, and runs no trigger for that. So any such row is reported beforehand.
    let keys = writer.keys()?;
    let named: Vec<&Column> = keys.iter().flat_map(|key| key.columns.iter().copied()).collect();
    for (label, event, other) in [
        ("replace", "INSERT".to_owned(), String::new()),
        ("displace", writer.update_of(&named), writer.is_another_row()),
    ] {
        let in_the_way = |key: &Key<'_>| format!("FROM {} WHERE {}{other}", name_of(relation), key.condition);
        let any = writer.shielded(
            join(keys.iter().map(|key| format!("EXISTS (SELECT 1 {})", in_the_way(key))), " OR "),
            &named,
            "new",
        );
        let reports: String = keys.iter().map(|key| writer.report_found(&in_the_way(key), &key.columns)).collect();
        triggers.push(writer.trigger(label, &format!("BEFORE {event}"), &format!("\nAND {any}"), &reports));
    }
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

fn is_fixed(default: &UserSql) -> bool {
    default.is_plain && !default.is_volatile()
}

/// The cell as it will be stored: `REPLACE` puts the default for a `NULL` that the column refuses.
fn new_cell(column: &Column) -> String {
    let cell = format!("NEW.{}", quote(&column.name));
    match &column.default {
        DefaultValue::Constant(value) if column.not_null && !value.is_null() => {
            format!("coalesce({cell}, {})", SqliteDialect::Utf8.literal(value))
        }
        DefaultValue::Sql(default) if column.not_null && is_fixed(default) => {
            format!("coalesce({cell}, ({}))", default.text)
        }
        _ => cell,
    }
}

impl<'a> Writer<'a> {
    /// The outer table in which these columns' names are found once they are dropped. `None` if none can be.
    fn stand_in(&self, columns: &[&Column], alias: &str) -> Option<String> {
        let is_key = |column: &Column| {
            self.relation.primary_key.iter().any(|&key| self.relation.columns[key].name == column.name)
        };
        let droppable = columns.iter().filter(|column| self.relation.kind == Kind::Table && !is_key(column));
        let names: BTreeSet<String> = droppable.map(|column| format!("NULL AS {}", quote(&column.name))).collect();
        (!names.is_empty()).then(|| format!(" FROM (SELECT {}) AS {alias}", list(names)))
    }

    /// An expression over these columns of `NEW` or `OLD`, in a form that outlives them.
    fn shielded(&self, expression: String, columns: &[&Column], row: &str) -> String {
        self.stand_in(columns, row)
            .map_or_else(|| format!("({expression})"), |outer| format!("(SELECT (SELECT {expression}){outer})"))
    }

    /// A statement that sets none of these columns, nor the row's id, is then compiled without the trigger.
    fn update_of(&self, columns: &[&Column]) -> String {
        let names: BTreeSet<String> = columns.iter().map(|column| quote(&column.name)).collect();
        if columns.iter().any(|column| column.generated) {
            return "UPDATE".to_owned();
        }
        let ids = ROWIDS.into_iter().chain((self.relation.kind == Kind::Place).then_some("_id")).map(str::to_owned);
        format!("UPDATE OF {}", list(names.into_iter().chain(ids)))
    }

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

    /// `cell` gives a column's value, and `rows` makes the rest of the statement from a list of values.
    fn insert(&self, added: bool, cell: impl Fn(&Column) -> String, rows: impl Fn(String) -> String) -> String {
        let name = Val::text(&stored_name(self.relation));
        let parts = self.columns.chunks(WIDTH).chain(self.columns.is_empty().then_some(&[][..]));
        let statement = |columns: &[&Column]| {
            let targets: String = (1..=columns.len()).map(|number| format!(", v{number}")).collect();
            let cells: String = columns.iter().map(|column| format!(", {}", cell(column))).collect();
            format!(
                "  INSERT INTO dbnet_feed (source, added{targets}) {};\n",
                rows(format!("{name}, {}{cells}", u8::from(added)))
            )
        };
        parts.map(statement).collect()
    }

    /// Reports `NEW` or `OLD`. With `SELECT` in place of `VALUES`, SQLite would make a temporary table for each row.
    fn report(&self, added: bool, row: &str) -> String {
        let cell = |column: &Column| {
            self.shielded(SqliteDialect::Utf8.read(column, &format!("{row}.{}", quote(&column.name))), &[column], row)
        };
        self.insert(added, cell, |values| format!("VALUES ({values})"))
    }

    fn differs(&self) -> String {
        let each =
            self.columns.iter().map(|column| format!("OLD.{0} IS NOT NEW.{0} COLLATE BINARY", quote(&column.name)));
        format!(
            "\nAND {}",
            self.shielded(self.shielded(join(each, " OR "), &self.columns, "old"), &self.columns, "new")
        )
    }

    /// Reports as removed the row, if any, that `FROM ... WHERE ...` finds by these columns.
    fn report_found(&self, search: &str, named: &[&Column]) -> String {
        let cell =
            |column: &Column| format!("(SELECT {} {search})", SqliteDialect::Utf8.read(column, &quote(&column.name)));
        let outer = self.stand_in(&[&self.columns, named].concat(), "new").unwrap_or_default();
        self.insert(false, cell, |values| format!("SELECT {values}{outer} WHERE EXISTS (SELECT 1 {search})"))
    }

    /// A name for the row's id that no column hides.
    fn rowid(&self) -> Option<&'static str> {
        ROWIDS.into_iter().find(|name| !self.relation.without_rowid && self.relation.column_named(name).is_none())
    }

    /// In an update: not the row that is updated. A primary key's column cannot be dropped.
    fn is_another_row(&self) -> String {
        let key = self.relation.primary_key.iter().map(|&column| quote(&self.relation.columns[column].name));
        let names: Vec<String> = self.rowid().map_or_else(|| key.collect(), |rowid| vec![rowid.to_owned()]);
        format!(" AND NOT ({})", join(names.iter().map(|name| format!("{name} IS OLD.{name} COLLATE BINARY")), " AND "))
    }

    /// `None` if one cannot be foreseen.
    fn keys(&self) -> Option<Vec<Key<'a>>> {
        let unique = self.relation.indexes.iter().filter(|index| index.unique);
        let mut keys: Vec<Key<'a>> = unique.map(|index| self.key(index.sql.as_ref()?)).collect::<Option<_>>()?;
        if !self.relation.without_rowid && self.relation.rowid_alias.is_none() {
            keys.push(Key { condition: format!("{0} = NEW.{0}", self.rowid()?), columns: Vec::new() });
        }
        Some(keys).filter(|_| self.rowid().is_some() || !self.relation.primary_key.is_empty())
    }

    /// Before the write, a generated column, a new row's id and a default from the clock are not yet known.
    fn key(&self, index: &IndexSql) -> Option<Key<'a>> {
        let columns_of = |sql: &UserSql| -> Vec<&'a Column> {
            sql.columns
                .iter()
                .filter_map(|name| self.relation.column_named(name))
                .map(|column| &self.relation.columns[column])
                .collect()
        };
        let id = self.relation.rowid_alias.map(|column| &self.relation.columns[column].name);
        let is_known = |column: &Column, part: &UserSql| {
            // A default that is drawn at random, such as a UUID, is taken to collide with nothing.
            let has_odd_default =
                matches!(&column.default, DefaultValue::Sql(sql) if !sql.may(Habit::DrawAtRandom) && !is_fixed(sql));
            let is_id_in_expression = id == Some(&column.name) && part.text != quote(&column.name);
            !(column.generated || is_id_in_expression || (column.not_null && has_odd_default))
        };
        let is_foreseen = |(part, collation): &(UserSql, String)| {
            part.is_plain
                && is_built_in_collation(collation)
                && columns_of(part).into_iter().all(|column| is_known(column, part))
        };
        if !index.parts.iter().all(is_foreseen) || index.condition.as_ref().is_some_and(|covered| !covered.is_plain) {
            return None;
        }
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
        Some(Key {
            condition,
            columns: index.parts.iter().map(|(part, _)| part).chain(&index.condition).flat_map(columns_of).collect(),
        })
    }
}
