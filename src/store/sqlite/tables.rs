//! The user's tables and views, as SQLite's catalog pragmas and their parsed statements describe them.

use std::collections::HashMap;

use super::connection::Connection;
use crate::error::Result;
use crate::model::{
    Check, Column, DefaultValue, ForeignKey, Index, IndexSql, Kind, Relation, Relations, Trigger, Type,
};
use crate::sql::sqlite::{parse, types};
use crate::sql::{checks, quote};
use crate::syntax::sql_tokens;
use crate::value::Val;

/// The user's triggers.
fn triggers(connection: &Connection) -> Result<Vec<Trigger>> {
    let sql = r"SELECT tbl_name, sql FROM sqlite_schema WHERE type = 'trigger' AND name NOT LIKE 'dbnet\_%' ESCAPE '\'";
    connection.all(sql, [], |row| Ok(Trigger { on: row.get(0)?, sql: parse::statement(&row.get::<_, String>(1)?) }))
}

/// The tables and views with the wanted names, in the order of those.
pub(super) fn read(connection: &Connection, is_wanted: impl Fn(&str) -> bool) -> Result<Relations> {
    let sql = r"SELECT name, sql FROM sqlite_schema WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite\_%' ESCAPE '\'
                ORDER BY name";
    let mut listed: Vec<(String, String)> = connection.all(sql, [], |row| row.try_into())?;
    listed.retain(|(name, _)| is_wanted(name));
    let sql = "SELECT name, type, wr, strict FROM pragma_table_list WHERE schema = 'main' AND type != 'shadow'";
    let sorts = connection.all(sql, [], |row| Ok((row.get(0)?, (row.get(1)?, row.get(2)?, row.get(3)?))))?;
    let sorts: HashMap<String, (String, bool, bool)> = sorts.into_iter().collect();
    let (triggers, mut relations) = (triggers(connection)?, Relations::default());
    for (name, statement) in listed {
        let Some((sort, without_rowid, is_strict)) = sorts.get(&name) else { continue };
        let mut relation = Relation {
            sql: parse::statement(&statement),
            without_rowid: *without_rowid,
            is_strict: *is_strict,
            is_virtual: sort == "virtual",
            triggers: triggers.iter().filter(|trigger| trigger.on.eq_ignore_ascii_case(&name)).cloned().collect(),
            ..Relation::new(name, if sort == "table" { Kind::Table } else { Kind::View }, Vec::new())
        };
        match read_columns(connection, &mut relation) {
            // A view over a dropped table, or a virtual table of a module that we lack.
            Err(error) if relation.kind == Kind::View => {
                tracing::debug!(view = relation.name, %error, "left out");
                continue;
            }
            read => read?,
        }
        if relation.kind == Kind::Table {
            find_private_columns(connection, &mut relation);
            read_indexes(connection, &mut relation)?;
            read_foreign_keys(connection, &mut relation)?;
            relation.checks = sql_tokens::checks(&statement).into_iter().map(|(name, sql)| check(name, sql)).collect();
        }
        relations.push(relation);
    }
    Ok(relations)
}

fn check(name: Option<String>, sql: &str) -> Check {
    Check { name: name.unwrap_or_else(|| format!("CHECK {sql}")), sql: parse::expression(sql), broken: None }
}

fn read_columns(connection: &Connection, relation: &mut Relation) -> Result<()> {
    let sql = r#"SELECT name, type, "notnull", dflt_value, pk, hidden > 1 FROM pragma_table_xinfo(?1, 'main') WHERE hidden != 1"#;
    let mut places_in_key = Vec::new();
    let name = relation.name.clone();
    relation.columns = connection.all(sql, [name], |row| {
        let (name, declared, not_null, default, place_in_key, generated): (String, String, _, Option<String>, i64, _) =
            row.try_into()?;
        places_in_key.push(place_in_key);
        // Nothing is known of how a view's columns compare.
        let mut collation = Some(String::new());
        if relation.kind == Kind::Table {
            let (_, declared, _, _, autoincrement) =
                connection.column_metadata(Some("main"), &*relation.name, &*name)?;
            collation = declared.map(|name| name.to_string_lossy().to_uppercase()).filter(|name| name != "BINARY");
            relation.autoincrement |= autoincrement;
        }
        Ok(Column {
            affinity: types::affinity(&declared, relation),
            declared: declared.clone(),
            not_null,
            generated,
            default: default.map_or(DefaultValue::Constant(Val::Null), |sql| default_value(&sql)),
            collation,
            ..Column::new(name, Type::plain(types::base_of(&declared)))
        })
    })?;
    relation.primary_key = relation.every_column().into_iter().filter(|&column| places_in_key[column] > 0).collect();
    relation.primary_key.sort_by_key(|&column| places_in_key[column]);
    Ok(())
}

/// A generated column may call a function that we lack, and a table without rowids may be sorted by such a collation.
fn find_private_columns(connection: &Connection, table: &mut Relation) {
    for column in table.columns.iter_mut().filter(|column| column.generated || table.without_rowid) {
        if connection.prepare(&format!("SELECT t.{} FROM main.{} t", quote(&column.name), quote(&table.name))).is_err()
        {
            (column.is_private, column.ty) = (true, Type::RAW);
        }
    }
}

fn default_value(sql: &str) -> DefaultValue {
    let parsed = parse::expression(sql);
    // SQLite takes a lone name for a string.
    let word = match sql_tokens::tokens(sql).collect::<Vec<_>>().as_slice() {
        [token] if !parsed.is_volatile() => token.name().map(|name| Val::text(&name)),
        _ => None,
    };
    checks::constant(sql).or(word).map_or(DefaultValue::Sql(parsed.into()), DefaultValue::Constant)
}

struct IndexPart {
    /// `None` for an expression.
    column: Option<usize>,
    collation: String,
}

fn read_indexes(connection: &Connection, table: &mut Relation) -> Result<()> {
    let sql = r#"SELECT name, "unique", origin = 'pk', partial FROM pragma_index_list(?1, 'main') ORDER BY origin != 'pk', seq"#;
    let listed: Vec<(String, bool, bool, bool)> = connection.all(sql, [&table.name], |row| row.try_into())?;
    let key_has_index = listed.iter().any(|&(_, _, is_primary_key, _)| is_primary_key);
    if let (&[column], false) = (&table.primary_key[..], key_has_index) {
        table.rowid_alias = Some(column);
        table.columns[column].not_null = true;
        let sql = on_columns(table, &[IndexPart { column: Some(column), collation: "BINARY".to_owned() }]);
        table.indexes.push(Index { columns: vec![column], unique: true, plain: true, sql });
    }
    for (name, unique, _, partial) in listed.into_iter().filter(|(name, ..)| !name.starts_with("dbnet_")) {
        let sql = "SELECT cid, upper(coll) FROM pragma_index_xinfo(?1, 'main') WHERE key ORDER BY seqno";
        let parts = connection.all(sql, [&name], |row| {
            Ok(IndexPart { column: usize::try_from(row.get::<_, i64>(0)?).ok(), collation: row.get(1)? })
        })?;
        let finds_exactly = |IndexPart { column, collation }: &IndexPart| {
            let is_loose = ["NOCASE", "RTRIM"].contains(&collation.as_str())
                && table.columns[(*column)?].collation.as_ref() == Some(collation);
            column.filter(|_| !partial && (collation == "BINARY" || is_loose))
        };
        let columns: Vec<usize> = parts.iter().map_while(finds_exactly).collect();
        let plain = columns.len() == parts.len() && parts.iter().all(|part| part.collation == "BINARY");
        let mut sql = on_columns(table, &parts).filter(|_| !partial);
        if sql.is_none() {
            let statement: Option<String> =
                connection.value("SELECT sql FROM sqlite_schema WHERE name = ?1", [&name])?;
            sql =
                statement.and_then(|text| parse::index(&text, parts.into_iter().map(|part| part.collation).collect()));
        }
        table.indexes.push(Index { columns, unique, plain, sql });
    }
    Ok(())
}

/// `None` if a part is an expression.
fn on_columns(table: &Relation, parts: &[IndexPart]) -> Option<IndexSql> {
    let named =
        |part: &IndexPart| Some((parse::expression(&quote(&table.columns[part.column?].name)), part.collation.clone()));
    Some(IndexSql { parts: parts.iter().map(named).collect::<Option<_>>()?, condition: None })
}

fn read_foreign_keys(connection: &Connection, table: &mut Relation) -> Result<()> {
    let sql = r#"SELECT seq, "table", "from", "to", on_delete, on_update FROM pragma_foreign_key_list(?1, 'main') ORDER BY id DESC, seq"#;
    let parts: Vec<(i64, String, String, Option<String>, String, String)> =
        connection.all(sql, [&table.name], |row| row.try_into())?;
    for (position, parent, from, to, on_delete, on_update) in parts {
        if position == 0 {
            let [on_delete, on_update] =
                [on_delete, on_update].map(|rule| !["NO ACTION", "RESTRICT"].contains(&rule.as_str()));
            table.foreign_keys.push(ForeignKey {
                columns: Vec::new(),
                parent,
                parent_columns: Vec::new(),
                on_delete,
                on_update,
            });
        }
        if let (Some(column), Some(key)) = (table.column_named(&from), table.foreign_keys.last_mut()) {
            key.columns.push(column);
            key.parent_columns.extend(to);
        }
    }
    Ok(())
}
