//! The engine's own objects in a file: their format, the net that they hold, and its places.

use std::time::{Duration, Instant};

use super::journal::json_in;
use super::prepared::Prepared;
use super::tokens::{Token, insert};
use super::{Sqlite, tables, writes};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Column, Kind, Relation, Relations, Type};
use crate::sql::objects::{Object, ObjectKind};
use crate::sql::quote;
use crate::sql::sqlite::parse;
use crate::store::{Additions, Attachment, Catalog, Edition, Installation, Stored};
use crate::time::Micros;
use crate::value::{Row, Val, to_json};

/// Format `n` is the first `n` of these, in order. A released one never changes.
const MIGRATIONS: [&str; 2] = [
    include_str!("../../../migrations/0001_engine.sql"),
    include_str!("../../../migrations/0002_beside_applications.sql"),
];

impl Sqlite {
    /// 0 for a file without a net.
    pub(super) fn format(&self) -> Result<usize> {
        if !self.connection.table_exists(Some("main"), "dbnet_format")? {
            return Ok(0);
        }
        let present = MIGRATIONS.len();
        match self.connection.value::<i64>("SELECT max(version) FROM dbnet_format", [])?.unwrap_or(0) {
            version @ 1.. if version as usize <= present => Ok(version as usize),
            version @ 1.. => Err(Error::storage(format!(
                "the file has format {version}, which is newer than this dbnet's format {present}: upgrade dbnet"
            ))),
            _ => Err(Error::storage("the file's `dbnet_format` has no version")),
        }
    }

    fn schema_version(&self) -> Result<i64> {
        Ok(self.connection.value("PRAGMA schema_version", [])?.unwrap_or(0))
    }

    /// The engine's and the user's.
    fn all_objects(&self) -> Result<Vec<Object>> {
        self.connection.all("SELECT type, name, tbl_name, sql FROM sqlite_schema WHERE sql NOT NULL", [], |row| {
            let (kind, name, table, sql): (String, String, String, String) = row.try_into()?;
            let kind = ObjectKind::ALL.into_iter().find(|known| known.name() == kind).unwrap_or(ObjectKind::Table);
            Ok(Object { kind, name, on: matches!(kind, ObjectKind::Index | ObjectKind::Trigger).then_some(table), sql })
        })
    }

    fn users_objects(&self) -> Result<impl Iterator<Item = Object>> {
        Ok(self.all_objects()?.into_iter().filter(|object| !self.is_engines(&object.name)))
    }
}

impl Installation for Sqlite {
    fn stored(&self) -> Result<Option<Stored>> {
        // Reading the schema first makes SQLite notice that another connection has changed it.
        self.connection.value::<i64>("SELECT 1 FROM sqlite_schema", [])?;
        // A reader does not upgrade the file.
        let later = match self.format()? {
            0 => return Ok(None),
            1 => "1, NULL, NULL",
            _ => "views, layouts, modules",
        };
        let sql = format!("SELECT revision, net, schema, params, table_indexes, journal_mode, {later} FROM dbnet_net");
        let rows = self.connection.all(&sql, [], |row| {
            let given = json_in(row, 3)?;
            let params = given.as_object().into_iter().flatten();
            Ok(Stored {
                revision: row.get(0)?,
                net: row.get(1)?,
                schema: row.get(2)?,
                params: params.filter_map(|(name, value)| Some((name.clone(), value.as_str()?.to_owned()))).collect(),
                additions: Additions { table_indexes: row.get(4)?, views: row.get(6)? },
                layouts: serde_json::from_value(json_in(row, 7)?).unwrap_or_default(),
                modules: serde_json::from_value(json_in(row, 8)?).unwrap_or_default(),
                journal_mode: row.get(5)?,
            })
        })?;
        rows.into_iter().next().map(Some).ok_or_else(|| Error::storage("the file's `dbnet_net` is empty"))
    }

    fn store(&self, stored: &Stored) -> Result<()> {
        let params = serde_json::Value::from_iter(stored.params.iter().cloned()).to_string();
        let Additions { table_indexes, views } = stored.additions;
        self.connection.execute(
            "INSERT INTO dbnet_net (rowid, revision, net, schema, params, table_indexes, journal_mode, views, layouts, modules)
             VALUES ((SELECT coalesce(min(rowid), 1) FROM dbnet_net), ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
             ON CONFLICT DO UPDATE SET (revision, net, schema, params, table_indexes, journal_mode, views, layouts, modules)
             = (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
            (
                stored.revision,
                &stored.net,
                &stored.schema,
                params,
                table_indexes,
                &stored.journal_mode,
                views,
                to_json(&stored.layouts),
to_json(&stored.modules),
            ),
        )?;
        Ok(())
    }

    fn upgrade(&self) -> Result<bool> {
        let missing = &MIGRATIONS[self.format()?..];
        if !missing.is_empty() {
            missing.iter().try_for_each(|sql| self.connection.execute_batch(sql))?;
            self.connection.execute("UPDATE dbnet_format SET version = ?1", [MIGRATIONS.len() as i64])?;
        }
        Ok(!missing.is_empty())
    }

    fn edition(&self) -> Result<Edition> {
        // Reading the schema first makes SQLite notice that another connection has changed it.
        self.connection.value::<i64>("SELECT 1 FROM sqlite_schema", [])?;
        let format = self.format()?;
        let net = if format == 0 { None } else { self.connection.value("SELECT revision FROM dbnet_net", [])? };
        let is_paused = format >= 2 && self.connection.value("SELECT paused FROM dbnet_net", [])? == Some(true);
        Ok(Edition { schema: self.schema_version()?, net, is_paused })
    }

    fn is_known_whole(&self) -> Result<bool> {
        Ok(self.format()? >= 2
            && self.connection.value("SELECT whole_at FROM dbnet_net", [])? == Some(self.schema_version()?))
    }

    fn note_whole(&self) -> Result<()> {
        self.connection.execute("UPDATE dbnet_net SET whole_at = ?1", [self.schema_version()?])?;
        Ok(())
    }

    fn hollow_out(&self, view: &Object) -> Result<()> {
        let columns =
            self.connection.all("SELECT name FROM pragma_table_info(?1, 'main')", [&view.name], |row| row.get(0))?;
        self.drop_object(view)?;
        self.create(&crate::sql::objects::empty_view(&view.name, &columns))
    }

    fn objects(&self) -> Result<Vec<Object>> {
        Ok(self.all_objects()?.into_iter().filter(|object| self.is_engines(&object.name)).collect())
    }

    fn create(&self, object: &Object) -> Result<()> {
        let created = self.connection.execute_batch(&object.sql);
        created.map_err(|error| Error::from(error).context(format!("cannot create `{}`", object.name)))
    }

    fn drop_object(&self, object: &Object) -> Result<()> {
        Ok(self.connection.execute_batch(&format!(
            "DROP {} IF EXISTS main.{}",
            object.kind.name(),
            quote(&object.name)
        ))?)
    }

    fn attachments(&self) -> Result<Vec<Attachment>> {
        let attached = |Object { kind, name, on, sql }| {
            let on = on.filter(|on| self.is_engines(on))?;
            Some(Attachment { kind, name, on, trigger: (kind == ObjectKind::Trigger).then(|| parse::statement(&sql)) })
        };
        Ok(self.users_objects()?.filter_map(attached).collect())
    }

    fn dependents(&self, on: &[&Object]) -> Result<Vec<String>> {
        let is_one = |name: &str| on.iter().any(|object| object.name.eq_ignore_ascii_case(name));
        let depends = |object: &Object| {
            matches!(object.kind, ObjectKind::View | ObjectKind::Trigger)
                && parse::statement(&object.sql).tables().chain(object.on.as_deref()).any(is_one)
        };
        Ok(self.users_objects()?.filter(depends).map(|object| object.name).collect())
    }

    fn stored_places(&self) -> Result<Relations> {
        let tables = tables::read(&self.connection, |name| name.starts_with("place_") && self.is_engines(name))?;
        let place = |table: Relation| {
            // The one `CHECK` that a place's table has is that of a bool.
            let is_bool =
                |name: &str| table.checks.iter().any(|check| check.sql.columns.contains(&name.to_ascii_lowercase()));
            let color = table.columns.iter().filter(|column| !["_id", "_due"].contains(&column.name.as_str()));
            let color = color
                .map(|column| Column::new(&column.name, if is_bool(&column.name) { Type::BOOL } else { column.ty }));
            Relation::new(&table.name["place_".len()..], Kind::Place, color.collect())
        };
        Ok(tables.into_iter().filter(|table| table.kind == Kind::Table).map(place).collect())
    }

    fn stored_tokens(&self, place: &Relation) -> Result<Vec<(Row, Option<Micros>)>> {
        let read = |cells: &rusqlite::Row<'_>| Token::decode(cells, place).map(|token| (token.values, token.due));
        self.connection.all(&writes(place).tokens("ORDER BY _id"), [], read)
    }

    fn store_tokens(&self, place: &Relation, tokens: &mut dyn Iterator<Item = (&[Val], Option<Micros>)>) -> Result<()> {
        let put = Prepared::new(writes(place).put_token());
        for (token, due) in tokens {
            insert(&put, &self.connection, token, due)?;
        }
        Ok(())
    }

    fn carry_fresh_counter(&self, type_name: &str) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO dbnet_fresh SELECT ?1, max(last) FROM dbnet_fresh HAVING count(*) > 0";
        self.connection.execute(sql, [type_name])?;
        Ok(())
    }

    fn fresh_counters(&self) -> Result<Vec<(String, i64)>> {
        self.connection.all("SELECT type, last FROM dbnet_fresh", [], |row| row.try_into())
    }

    fn journal_mode(&self) -> Result<String> {
        Ok(self.connection.query_row("PRAGMA journal_mode", [], |row| row.get(0))?)
    }

    /// SQLite does not always wait for another transaction's lock here, so this does.
    fn set_journal_mode(&self, mode: &str) -> Result<()> {
        let (sql, start) = (format!("PRAGMA journal_mode = {}", quote(mode)), Instant::now());
        loop {
            match self.connection.query_row(&sql, [], |_| Ok(())).map_err(Error::from) {
                Err(error)
                    if error.kind() == ErrorKind::Busy && start.elapsed() < self.connection.settings.busy_timeout =>
                {
                    std::thread::sleep(Duration::from_millis(5));
                }
                done => return done,
            }
        }
    }
}
