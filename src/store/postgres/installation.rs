//! The engine's own objects in a schema: their format, the net that they hold, and its places.

use super::Postgres;
use super::call::Call;
use super::clock::SERVER_TIME;
use super::contents::pass;
use super::polling::CATALOG_HASH;
use super::tokens::{Place, bases, token};
use crate::error::{Error, Result};
use crate::model::{Column, Kind, Model, Relation, Relations};
use crate::sql::objects::Object;
use crate::sql::quote;
use crate::store::{Access, Additions, Attachment, Catalog, Edition, Installation, Stored};
use crate::time::Micros;
use crate::value::{Base, Row, Val, to_json};

const FORMAT: i64 = 2;
const ENGINE: &str = include_str!("../../../migrations/postgres/0002_engine.sql");

/// Tokens in one statement.
const CHUNK: usize = 10_000;

impl Postgres {
    /// The server passes over a schema on the search path that is missing or forbidden, and would use the next.
    pub(super) fn check_schema(&self) -> Result<()> {
        let sql = format!(
            "SELECT {SERVER_TIME}, (SELECT has_schema_privilege(oid, 'USAGE') FROM pg_namespace WHERE nspname = $1)"
        );
        let (found, schema) = (self.row(Call::once(sql).with(&*self.dialect.schema))?, quote(&self.dialect.schema));
        self.clock.hear(found.int(0));
        match found.get(1) {
            Some("f") => Err(Error::storage(format!(
                "permission denied for schema {schema}: GRANT USAGE ON SCHEMA {schema} TO {}",
                quote(&self.link().address.user)
            ))),
            None if self.access != Access::Create => Err(Error::refused(format!("there is no schema {schema}"))),
            _ => Ok(()),
        }
    }

    /// 0 for a schema without a net.
    pub(super) fn format(&self) -> Result<i64> {
        let table = self.qualified("dbnet_format");
        if self.row(Call::new("SELECT to_regclass($1)").with(&*table))?.get(0).is_none() {
            return Ok(0);
        }
        match self.row(Call::new(format!("SELECT max(version) FROM {table}")))?.int(0) {
            FORMAT => Ok(FORMAT),
            version @ 3.. => Err(Error::storage(format!(
                "the database has format {version}, which is newer than this dbnet's format {FORMAT}: upgrade dbnet"
            ))),
            _ => Err(Error::storage("the database's `dbnet_format` has no version")),
        }
    }

    pub(super) fn note_change(&self) {
        self.transaction.has_writes.set(true);
        self.transaction.is_as_polled.set(false);
    }

    fn catalog_hash(&self) -> Result<i64> {
        Ok(self.row(Call::new(CATALOG_HASH))?.int(0))
    }
}

impl Installation for Postgres {
    fn stored(&self) -> Result<Option<Stored>> {
        if self.format()? == 0 {
            return Ok(None);
        }
        let rows = self.rows(Call::new(
            "SELECT revision, net, schema, params, table_indexes, journal_mode, views, layouts, modules FROM dbnet_net",
        ))?;
        let row = rows.first().ok_or_else(|| Error::storage("the database's `dbnet_net` is empty"))?;
        let given = row.json(3);
        Ok(Some(Stored {
            revision: row.int(0),
            net: row.text(1),
            schema: row.get(2).map(str::to_owned),
            params: given
                .as_object()
                .into_iter()
                .flatten()
                .filter_map(|(name, value)| Some((name.clone(), value.as_str()?.to_owned())))
                .collect(),
            additions: Additions { table_indexes: row.flag(4), views: row.flag(6) },
            layouts: serde_json::from_value(row.json(7)).unwrap_or_default(),
            modules: serde_json::from_value(row.json(8)).unwrap_or_default(),
            journal_mode: row.text(5),
        }))
    }

    fn store(&self, stored: &Stored) -> Result<()> {
        self.note_change();
        let (columns, values) = (
            "revision, net, schema, params, table_indexes, journal_mode, views, layouts, modules",
            "$1, $2, $3, $4::json, $5, $6, $7, $8::json, $9::json",
        );
        let sql = format!(
            "WITH updated AS (UPDATE dbnet_net SET ({columns}) = ({values}) RETURNING 1) \
             INSERT INTO dbnet_net ({columns}) SELECT {values} WHERE NOT EXISTS (TABLE updated)"
        );
        let params = serde_json::Value::from_iter(stored.params.iter().cloned()).to_string();
        let call = Call::once(sql)
            .with(stored.revision)
            .with(&*stored.net)
            .with(stored.schema.clone())
            .with(params)
            .with(stored.additions.table_indexes);
        self.rows(
            call.with(&*stored.journal_mode)
                .with(stored.additions.views)
                .with(to_json(&stored.layouts))
                .with(to_json(&stored.modules)),
        )
        .map(drop)
    }

    fn prepare_for_install(&self) -> Result<()> {
        if self
            .row(Call::once("SELECT oid FROM pg_namespace WHERE nspname = $1").with(&*self.dialect.schema))?
            .get(0)
            .is_none()
        {
            self.link().run(&format!("CREATE SCHEMA {}", quote(&self.dialect.schema)))?;
        }
        Ok(())
    }

    fn upgrade(&self) -> Result<bool> {
        let is_new = self.format()? == 0;
        if is_new {
            self.note_change();
            // The application's triggers call that function, under a search path of their own.
            self.link().run(&format!(
                "{ENGINE}; ALTER FUNCTION dbnet_wake() SET search_path = {}, pg_temp",
                quote(&self.dialect.schema)
            ))?;
        }
        Ok(is_new)
    }

    fn edition(&self) -> Result<Edition> {
        if let Some(polled) = self.watch.borrow().edition.filter(|_| self.transaction.is_as_polled.get()) {
            return Ok(polled);
        }
        let net = if self.format()? == 0 {
            None
        } else {
            Some(self.row(Call::new("SELECT revision, paused FROM dbnet_net"))?)
        };
        Ok(Edition {
            schema: self.catalog_hash()?,
            is_paused: net.as_ref().is_some_and(|net| net.flag(1)),
            net: net.map(|net| net.int(0)),
        })
    }

    fn objects(&self) -> Result<Vec<Object>> {
        self.engines_objects()
    }

    fn is_known_whole(&self) -> Result<bool> {
        Ok(self.format()? > 0
            && self.row(Call::new("SELECT whole_at = $1 FROM dbnet_net").with(self.catalog_hash()?))?.flag(0))
    }

    fn note_whole(&self) -> Result<()> {
        self.note_change();
        self.rows(Call::once("UPDATE dbnet_net SET whole_at = $1").with(self.catalog_hash()?)).map(drop)
    }

    fn hollow_out(&self, view: &Object) -> Result<()> {
        self.drop_one(view)
    }

    fn create(&self, object: &Object) -> Result<()> {
        self.create_object(object)
    }

    fn drop_object(&self, object: &Object) -> Result<()> {
        self.drop_one(object)
    }

    fn attachments(&self) -> Result<Vec<Attachment>> {
        self.users_attachments()
    }

    fn dependents(&self, on: &[&Object]) -> Result<Vec<String>> {
        self.users_dependents(on)
    }

    fn stored_places(&self) -> Result<Relations> {
        let known = self.known.take();
        let tables = self
            .read_tables(|name, is_beside_net| is_beside_net && name.starts_with("place_") && self.is_engines(name));
        self.known.replace(known);
        let place = |table: Relation| {
            let color = table.columns.iter().filter(|column| !["_id", "_due"].contains(&column.name.as_str()));
            Relation::new(
                &table.name["place_".len()..],
                Kind::Place,
                color.map(|column| Column::new(&column.name, column.ty)).collect(),
            )
        };
        Ok(tables?.into_iter().filter(|table| table.kind == Kind::Table).map(place).collect())
    }

    fn stored_tokens(&self, place: &Relation) -> Result<Vec<(Row, Option<Micros>)>> {
        self.inspected(Call::once(self.writes(place).tokens("ORDER BY _id")), |cells| {
            let (values, at) = token(cells, place);
            (values, at.due)
        })
    }

    fn store_tokens(&self, place: &Relation, tokens: &mut dyn Iterator<Item = (&[Val], Option<Micros>)>) -> Result<()> {
        let (put, mut link) = (Place::new(place).put, self.link());
        self.transaction.has_writes.set(true);
        for (number, (token, due)) in (1..).zip(tokens) {
            let due = due.map_or(Val::Null, Val::Time);
            link.outbox()?.push_row(&put, bases(place).zip(token).chain([(Base::Time, &due)]));
            if number % CHUNK == 0 {
                link.ask_all(Vec::new())?;
            }
        }
        link.ask_all(Vec::new()).map(drop).map_err(|error| error.context(format!("a token of `{}`", place.name)))
    }

    /// A renamed type goes on from the highest.
    fn carry_fresh_counter(&self, type_name: &str) -> Result<()> {
        let sql = "SELECT max(last) FROM dbnet_fresh HAVING bool_or(type = $1 AND last = 0)";
        self.rows(pass(type_name, self.row(Call::new(sql).with(type_name))?.int(0))).map(drop)
    }

    fn prepare_counters(&self, model: &Model) -> Result<()> {
        self.make_counters(model)
    }

    fn fresh_counters(&self) -> Result<Vec<(String, i64)>> {
        self.inspected(Call::once("SELECT type, last FROM dbnet_fresh"), |row| (row.text(0), row.int(1)))
    }

    /// A server always has one.
    fn journal_mode(&self) -> Result<String> {
        Ok("wal".to_owned())
    }

    fn set_journal_mode(&self, _: &str) -> Result<()> {
        Ok(())
    }
}
