//! The engine's own tables: their version, and the net that they hold.

use super::connection::Database;
use crate::error::{Error, Result};
use crate::sql::objects::Object;
use crate::sql::quote;

/// Format `n` is the first `n` of these, in order. A released one never changes.
const MIGRATIONS: [&str; 1] = [include_str!("../../../migrations/0001_engine.sql")];

pub(crate) const VERSION: usize = MIGRATIONS.len();

/// The row of `dbnet_net`.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub revision: i64,
    pub net: String,
    pub schema: Option<String>,
    pub params: Vec<(String, String)>,
    pub table_indexes: bool,
    pub journal_mode: String,
}

impl Database {
    /// 0 for a file without a net.
    pub fn format_version(&self) -> Result<usize> {
        if self.value::<i64>("SELECT 1 FROM sqlite_schema WHERE name = 'dbnet_format'", [])?.is_none() {
            return Ok(0);
        }
        match self.value::<i64>("SELECT max(version) FROM dbnet_format", [])?.unwrap_or(0) {
            version @ 1.. if version as usize <= VERSION => Ok(version as usize),
            version @ 1.. => Err(Error::storage(format!(
                "the file has format {version}, which is newer than this dbnet's format {VERSION}: upgrade dbnet"
            ))),
            _ => Err(Error::storage("the file's `dbnet_format` has no version")),
        }
    }

    /// Brings the engine's tables to the present format, inside the caller's transaction.
    pub fn upgrade(&self) -> Result<()> {
        let version = self.format_version()?;
        if version < VERSION {
            MIGRATIONS[version..].iter().try_for_each(|sql| self.conn.execute_batch(sql))?;
            self.conn.execute("UPDATE dbnet_format SET version = ?1", [VERSION as i64])?;
        }
        Ok(())
    }

    pub fn stored(&self) -> Result<Option<Stored>> {
        if self.format_version()? == 0 {
            return Ok(None);
        }
        let sql = "SELECT revision, net, schema, params, table_indexes, journal_mode FROM dbnet_net";
        let rows = self.all(sql, [], |row| {
            let given: serde_json::Map<String, serde_json::Value> =
                serde_json::from_str(&row.get::<_, String>(3)?).unwrap_or_default();
            let params =
                given.into_iter().filter_map(|(name, value)| Some((name, value.as_str()?.to_owned()))).collect();
            Ok(Stored {
                revision: row.get(0)?,
                net: row.get(1)?,
                schema: row.get(2)?,
                params,
                table_indexes: row.get(4)?,
                journal_mode: row.get(5)?,
            })
        })?;
        rows.into_iter().next().map(Some).ok_or_else(|| Error::storage("the file's `dbnet_net` is empty"))
    }

    pub fn store(&self, stored: &Stored) -> Result<()> {
        let params = serde_json::Value::from_iter(stored.params.iter().cloned()).to_string();
        self.conn.execute(
            "INSERT OR REPLACE INTO dbnet_net (rowid, revision, net, schema, params, table_indexes, journal_mode, pruned)
             VALUES (1, ?1, ?2, ?3, ?4, ?5, ?6, (SELECT coalesce(max(pruned), 0) FROM dbnet_net))",
            (stored.revision, &stored.net, &stored.schema, params, stored.table_indexes, &stored.journal_mode),
        )?;
        Ok(())
    }

    /// Moves when the user's schema or the stored net does.
    pub fn edition(&self) -> Result<(i64, Option<i64>)> {
        let revision =
            if self.format_version()? == 0 { None } else { self.value("SELECT revision FROM dbnet_net", [])? };
        Ok((self.value("PRAGMA schema_version", [])?.unwrap_or(0), revision))
    }

    /// The engine's tables, views and indexes. The guard must know the places.
    pub fn engine_objects(&self) -> Result<Vec<Object>> {
        let mut objects = self.all(
            "SELECT type, name, tbl_name, sql FROM sqlite_schema WHERE sql NOT NULL AND type != 'trigger'",
            [],
            |row| {
                let own: String = row.get(0)?;
                let kind = ["index", "view"].into_iter().find(|kind| *kind == own).unwrap_or("table");
                Ok(Object {
                    kind,
                    name: row.get(1)?,
                    on: row.get::<_, String>(2).ok().filter(|_| kind == "index"),
                    sql: row.get(3)?,
                })
            },
        )?;
        objects.retain(|object| self.guard.is_engines(&object.name));
        Ok(objects)
    }

    pub fn create(&self, object: &Object) -> Result<()> {
        self.conn
            .execute_batch(&object.sql)
            .map_err(|error| Error::from(error).context(format!("cannot create `{}`", object.name)))
    }

    pub fn drop_object(&self, object: &Object) -> Result<()> {
        Ok(self.conn.execute_batch(&format!("DROP {} IF EXISTS {}", object.kind, quote(&object.name)))?)
    }

    /// The user's triggers and views that name one of the engine's objects.
    pub fn dependents(&self, on: &[&Object]) -> Result<Vec<String>> {
        let sql = "SELECT name, tbl_name, sql FROM sqlite_schema WHERE type IN ('trigger', 'view')";
        let mut all: Vec<(String, String, String)> = self.all(sql, [], |row| row.try_into())?;
        let is_one = |name: &str| on.iter().any(|object| object.name.eq_ignore_ascii_case(name));
        all.retain(|(name, table, sql)| {
            !self.guard.is_engines(name)
                && (is_one(table) || crate::sql::sqlite::parse::statement(sql).tables().any(is_one))
        });
        Ok(all.into_iter().map(|(name, ..)| name).collect())
    }
}
