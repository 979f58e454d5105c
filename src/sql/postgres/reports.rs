//! The triggers that tell of a table's changed rows: to the feed, for other workers, or to the firing that caused them.
//!
//! They run in the application's transactions, as the net's owner, so the application needs no right on the engine's
//! tables. Unless their `WHEN` holds they are not even called.

use super::cells;
use super::dialect::{PostgresDialect, fitting};
use super::values::string;
use crate::model::{Kind, Relation};
use crate::plan::interest::Wanted;
use crate::sql::objects::{Object, ObjectKind};
use crate::sql::{name_of, quote, stored_name};
use crate::value::{Base, join, list};

/// The `SQLSTATE` of the messages in which a firing hears of its own rows.
pub(crate) const CAPTURED: &str = "DBN01";

/// Whether a worker needs to hear that rows have gone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Removals {
    Reported,
    Unreported,
}

/// A JSON list of the cells of `OLD` or `NEW` as text, which is the same whatever the session's date style and zone.
fn cells_of(relation: &Relation, columns: &[usize], row: &str) -> String {
    let each = columns.iter().map(|&column| {
        let column = &relation.columns[column];
        let value = cells::read(column, &format!("{row}.{}", quote(&column.name)));
        match column.ty.base {
            Base::Time => format!("to_json({value} AT TIME ZONE 'UTC') #>> '{{}}'"),
            Base::Date => format!("to_json({value}) #>> '{{}}'"),
            _ => format!("{value}::text"),
        }
    });
    format!("to_json(ARRAY[{}]::text[])::text", list(each))
}

/// An object that is a function and the triggers that call it. Each trigger comes with its `WHEN`.
fn reporter(
    dialect: &PostgresDialect,
    relation: &Relation,
    label: &str,
    body: &str,
    triggers: &[(&str, &str, &str)],
) -> Object {
    let name = dialect.name_on(relation, label);
    let function = format!("{}.{}()", quote(&dialect.schema), quote(&name));
    let create = format!(
        "CREATE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {}",
        string(&format!("\nDECLARE\n  gone text;\n  come text;\nBEGIN\n{body}\n  RETURN NULL;\nEND"))
    );
    let each = triggers.iter().map(|(suffix, event, gate)| {
        let (name, unit) =
            (quote(&fitting(&format!("{name}{suffix}"))), if *event == "TRUNCATE" { "STATEMENT" } else { "ROW" });
        format!(
            "CREATE TRIGGER {name} AFTER {event} ON {} FOR EACH {unit}\nWHEN ({gate})\nEXECUTE FUNCTION {function}",
            name_of(relation)
        )
    });
    Object {
        kind: ObjectKind::Trigger,
        sql: join([create].into_iter().chain(each), ";\n"),
        name,
        on: Some(stored_name(relation)),
    }
}

/// A column that has since been dropped or retyped must not fail the application's write. The row is then "unknown".
fn read_rows(relation: &Relation, columns: &[usize]) -> String {
    let [old, new] = ["OLD", "NEW"].map(|row| cells_of(relation, columns, row));
    let read = format!(
        "  IF TG_OP IN ('DELETE', 'UPDATE') THEN gone := {old}; END IF;\n  IF TG_OP IN ('INSERT', 'UPDATE') THEN come := {new}; END IF;"
    );
    if relation.kind == Kind::Place {
        read
    } else {
        format!("  BEGIN\n{read}\n  EXCEPTION WHEN OTHERS THEN gone := NULL; come := NULL;\n  END;")
    }
}

pub(crate) fn to_the_feed(
    dialect: &PostgresDialect,
    relation: &Relation,
    wanted: &Wanted,
    removals: Removals,
) -> Object {
    let qualified = |name: &str| format!("{}.{name}", quote(&dialect.schema));
    let is_compared = relation.kind == Kind::Table && !wanted.minds_whole_row;
    let body = format!(
        "{}{}\n  INSERT INTO {} (source, gone, come) VALUES ({}, gone, come);\n  \
         IF current_setting('dbnet.worker', true) IS DISTINCT FROM {} THEN PERFORM {}(); END IF;",
        read_rows(relation, &Vec::from_iter(wanted.columns.iter().copied())),
        if is_compared { "\n  IF gone = come THEN RETURN NULL; END IF;" } else { "" },
        qualified("dbnet_feed"),
        string(&stored_name(relation)),
        string(&dialect.schema),
        qualified("dbnet_wake"),
    );
    // A sequence is outside all snapshots, so a transaction that began before the worker sees it too.
    let gate = format!(
        "pg_sequence_last_value({}) > date_part('epoch', clock_timestamp())",
        string(&qualified("dbnet_listening"))
    );
    let events = if removals == Removals::Reported { "INSERT OR UPDATE OR DELETE" } else { "INSERT OR UPDATE" };
    reporter(dialect, relation, ".feed", &body, &[("", events, &gate), (".all", "TRUNCATE", &gate)])
}

/// A message reaches the client with the statement's own result, and needs no table.
pub(crate) fn to_the_firing(dialect: &PostgresDialect, table: &Relation) -> Object {
    let body = format!(
        "{}\n  RAISE INFO USING ERRCODE = '{CAPTURED}', MESSAGE = json_build_array({}, gone::json, come::json);",
        read_rows(table, &table.every_column()),
        string(&table.name)
    );
    let gate = format!("current_setting('dbnet.worker', true) = {}", string(&dialect.schema));
    reporter(dialect, table, ".own", &body, &[("", "INSERT OR UPDATE OR DELETE", &gate)])
}
