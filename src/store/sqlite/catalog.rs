//! The user's tables and views, as SQLite's catalog pragmas describe them.

use rusqlite::Row;

use super::connection::Database;
use crate::error::Result;
use crate::model::{
    Check, Column, DefaultValue, ForeignKey, Index, IndexSql, Kind, Relation, Relations, Trigger, Type,
};
use crate::sql::quote;
use crate::sql::sqlite::{checks, parse, types};
use crate::syntax::sql_tokens;
use crate::value::Val;

impl Database {
    pub fn all<T>(
        &self,
        sql: &str,
        params: impl rusqlite::Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.conn.prepare_cached(sql)?.query_map(params, read)?.collect::<rusqlite::Result<_>>()?)
    }

    /// All but the names that `skip` picks out.
    pub fn catalog(&self, skip: impl Fn(&str) -> bool) -> Result<Relations> {
        let listed = self.all(
            "SELECT s.name, l.type, s.sql, l.wr FROM sqlite_schema AS s JOIN pragma_table_list AS l USING (name)
             WHERE l.schema = 'main' AND l.type != 'shadow' AND s.type != 'trigger' AND s.name NOT LIKE 'sqlite\\_%' ESCAPE '\\'
             ORDER BY s.name",
            [],
            |row| {
                let (name, sort, sql, without_rowid): (String, String, String, bool) = row.try_into()?;
                let kind = if sort == "table" { Kind::Table } else { Kind::View };
                let (sql, is_virtual) = (parse::statement(&sql), sort == "virtual");
                Ok(Relation { sql, without_rowid, is_virtual, ..Relation::new(name, kind, Vec::new()) })
            },
        )?;
        let triggers = self.all("SELECT name, tbl_name, sql FROM sqlite_schema WHERE type = 'trigger'", [], |row| {
            Ok(Trigger { name: row.get(0)?, on: row.get(1)?, sql: parse::statement(&row.get::<_, String>(2)?) })
        })?;
        let mut relations = Relations::default();
        for mut relation in listed.into_iter().filter(|relation| !skip(&relation.name)) {
            match self.columns(&mut relation) {
                // A view over a dropped table, or a virtual table of a module that we lack.
                Err(error) if relation.kind == Kind::View => tracing::debug!(view = relation.name, %error, "left out"),
                read => {
                    read?;
                    let on_it = triggers.iter().filter(|trigger| trigger.on.eq_ignore_ascii_case(&relation.name));
                    relation.triggers = on_it.cloned().collect();
                    if relation.kind == Kind::Table {
                        self.constraints(&mut relation)?;
                    }
                    relations.push(relation);
                }
            }
        }
        Ok(relations)
    }

    fn columns(&self, relation: &mut Relation) -> Result<()> {
        let mut key = Vec::new();
        let sql = r#"SELECT name, type, "notnull", dflt_value, pk, hidden FROM pragma_table_xinfo(?1, 'main') WHERE hidden != 1"#;
        relation.columns = self.all(sql, [&relation.name], |row| {
            let (name, declared): (String, String) = (row.get(0)?, row.get(1)?);
            let default = match row.get::<_, Option<String>>(3)? {
                None => DefaultValue::Constant(Val::Null),
                Some(sql) => default_value(sql),
            };
            key.push(row.get::<_, i64>(4)?);
            let mut collation = Some(String::new());
            if relation.kind == Kind::Table {
                let (_, named, _, _, counts) = self.conn.column_metadata(Some("main"), &*relation.name, &*name)?;
                collation = named.map(|name| name.to_string_lossy().to_uppercase());
                relation.autoincrement |= counts;
            }
            let (ty, collation) = (Type::plain(types::base_of(&declared)), collation.filter(|name| name != "BINARY"));
            Ok(Column {
                name,
                ty,
                affinity: types::affinity(&declared),
                not_null: row.get(2)?,
                generated: row.get::<_, i64>(5)? > 1,
                default,
                collation,
            })
        })?;
        relation.primary_key = (0..key.len()).filter(|&at| key[at] > 0).collect();
        relation.primary_key.sort_by_key(|&at| key[at]);
        Ok(())
    }

    fn constraints(&self, table: &mut Relation) -> Result<()> {
        let sql = r#"SELECT name, "unique", origin = 'pk', partial FROM pragma_index_list(?1, 'main') ORDER BY origin != 'pk', seq"#;
        let indexes: Vec<(String, bool, bool, bool)> = self.all(sql, [&table.name], |row| row.try_into())?;
        if let ([at], false) = (&table.primary_key[..], indexes.iter().any(|index| index.2)) {
            table.rowid_alias = Some(*at);
            table.columns[*at].not_null = true;
            let sql = Some(key_on(table, &[(*at as i64, "BINARY".to_owned())]));
            table.indexes.push(Index { columns: vec![*at], unique: true, plain: true, sql });
        }
        for (name, unique, _, partial) in indexes.into_iter().filter(|index| !index.0.starts_with("dbnet_")) {
            let sql = "SELECT cid, upper(coll) FROM pragma_index_xinfo(?1, 'main') WHERE key ORDER BY seqno";
            let parts: Vec<(i64, String)> = self.all(sql, [&name], |row| row.try_into())?;
            let usable = |(at, collation): &(i64, String)| {
                let column = table.columns.get(usize::try_from(*at).ok()?)?;
                let loose =
                    ["NOCASE", "RTRIM"].contains(&collation.as_str()) && column.collation.as_ref() == Some(collation);
                (!partial && (collation == "BINARY" || loose)).then_some(*at as usize)
            };
            let columns: Vec<usize> = parts.iter().map_while(usable).collect();
            let plain = columns.len() == parts.len() && parts.iter().all(|part| part.1 == "BINARY");
            let sql = if partial || parts.iter().any(|part| part.0 < 0) {
                let text: Option<String> = self.value("SELECT sql FROM sqlite_schema WHERE name = ?1", [&name])?;
                text.and_then(|text| parse::index(&text, parts.into_iter().map(|part| part.1).collect()))
            } else {
                Some(key_on(table, &parts))
            };
            table.indexes.push(Index { columns, unique, plain, sql });
        }
        let sql = r#"SELECT seq, "table", "from", "to", on_delete, on_update FROM pragma_foreign_key_list(?1, 'main') ORDER BY id DESC, seq"#;
        let parts: Vec<(i64, String, String, Option<String>, String, String)> =
            self.all(sql, [&table.name], |row| row.try_into())?;
        for (seq, parent, from, to, on_delete, on_update) in parts {
            if seq == 0 {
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
            if let (Some(at), Some(key)) = (table.column_named(&from), table.foreign_keys.last_mut()) {
                key.columns.push(at);
                key.parent_columns.extend(to);
            }
        }
        let check = |(name, sql): (Option<String>, &str)| Check {
            name: name.unwrap_or_else(|| format!("CHECK {sql}")),
            sql: parse::expression(sql),
            broken: None,
        };
        table.checks = sql_tokens::checks(&table.sql.text).into_iter().map(check).collect();
        Ok(())
    }
}

/// An index on whole columns, each with its collation.
fn key_on(table: &Relation, parts: &[(i64, String)]) -> IndexSql {
    let part = |(column, collation): &(i64, String)| {
        (parse::expression(&quote(&table.columns[*column as usize].name)), collation.clone())
    };
    IndexSql { parts: parts.iter().map(part).collect(), condition: None }
}

fn default_value(sql: String) -> DefaultValue {
    let parsed = parse::expression(&sql);
    // SQLite takes a lone name for a string.
    let word = match sql_tokens::tokens(&sql).collect::<Vec<_>>().as_slice() {
        [token] if !parsed.is_volatile() => token.name().map(|name| Val::text(&name)),
        _ => None,
    };
    checks::constant(&sql).or(word).map_or(DefaultValue::Sql(parsed), DefaultValue::Constant)
}
