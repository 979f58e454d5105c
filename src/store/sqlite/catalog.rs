//! The user's tables and views, as SQLite's catalog pragmas describe them.

use rusqlite::Row;

use super::connection::Database;
use crate::error::Result;
use crate::model::{Check, Column, DefaultValue, ForeignKey, Index, Kind, Relation, Type};
use crate::sql::checks;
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
    pub fn catalog(&self, skip: impl Fn(&str) -> bool) -> Result<Vec<Relation>> {
        let listed = self.all(
            "SELECT s.name, l.type, s.sql, l.wr FROM sqlite_schema AS s JOIN pragma_table_list AS l USING (name)
             WHERE l.schema = 'main' AND l.type != 'shadow' AND s.type != 'trigger' AND s.name NOT LIKE 'sqlite\\_%' ESCAPE '\\'
             ORDER BY s.name",
            [],
            |row| {
                let kind = if row.get::<_, String>(1)? == "table" { Kind::Table } else { Kind::View };
                Ok(Relation { sql: row.get(2)?, without_rowid: row.get(3)?, ..Relation::new(row.get::<_, String>(0)?, kind, Vec::new()) })
            },
        )?;
        let triggers = self.all("SELECT tbl_name, sql FROM sqlite_schema WHERE type = 'trigger'", [], |row| {
            Ok((row.get::<_, String>(0)?, row.get::<_, String>(1)?))
        })?;
        let mut relations = Vec::new();
        for mut relation in listed.into_iter().filter(|relation| !skip(&relation.name)) {
            match self.columns(&mut relation) {
                // A view over a dropped table, or a virtual table of a module that we lack.
                Err(error) if relation.kind == Kind::View => tracing::debug!(view = relation.name, %error, "left out"),
                read => {
                    read?;
                    let own = triggers.iter().filter(|(table, _)| table.eq_ignore_ascii_case(&relation.name));
                    relation.triggers = own.map(|(_, sql)| sql.clone()).collect();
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
        let collated = sql_tokens::has_word(&relation.sql, "collate");
        let sql = r#"SELECT name, type, "notnull", dflt_value, pk, hidden FROM pragma_table_xinfo(?1, 'main') WHERE hidden != 1"#;
        relation.columns = self.all(sql, [&relation.name], |row| {
            let (name, declared): (String, String) = (row.get(0)?, row.get(1)?);
            let default = match row.get::<_, Option<String>>(3)? {
                None => DefaultValue::Constant(Val::Null),
                Some(sql) => default_value(sql),
            };
            key.push(row.get::<_, i64>(4)?);
            let collation = match relation.kind {
                Kind::Table if collated => self
                    .conn
                    .column_metadata(Some("main"), relation.name.as_str(), name.as_str())?
                    .1
                    .map(|name| name.to_string_lossy().to_uppercase()),
                Kind::Table => None,
                _ => Some(String::new()),
            };
            let (ty, collation) = (Type::plain(Column::base_of(&declared)), collation.filter(|name| name != "BINARY"));
            Ok(Column {
                name,
                ty,
                declared,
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
            table.indexes.push(Index { columns: vec![*at], unique: true, plain: true });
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
            table.indexes.push(Index { columns, unique, plain });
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
            sql: sql.to_owned(),
            broken: None,
        };
        table.checks = sql_tokens::checks(&table.sql).into_iter().map(check).collect();
        Ok(())
    }
}

fn default_value(sql: String) -> DefaultValue {
    let word = match sql_tokens::tokens(&sql).collect::<Vec<_>>().as_slice() {
        // SQLite takes a lone name for a string.
        [token] if !token.text.to_ascii_lowercase().starts_with("current_") => {
            token.name().map(|name| Val::text(&name))
        }
        _ => None,
    };
    checks::constant(&sql).or(word).map_or(DefaultValue::Sql(sql), DefaultValue::Constant)
}
