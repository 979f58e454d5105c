//! The engine's tables, views, indexes and triggers, and what of the user's depends on them.

use super::Postgres;
use super::call::{Call, Cells};
use crate::error::Result;
use crate::sql::objects::{Object, ObjectKind};
use crate::sql::quote;
use crate::store::{Attachment, Catalog};
use crate::value::list;

/// In the order in which they are dropped. The last takes the functions and the sequences along.
const OWN_TABLES: [&str; 13] = [
    "dbnet_journal",
    "dbnet_cases",
    "dbnet_case_variables",
    "dbnet_fresh",
    "dbnet_counters",
    "dbnet_keys",
    "dbnet_errors",
    "dbnet_parked",
    "dbnet_feed",
    "dbnet_listeners",
    "dbnet_net",
    "dbnet_objects",
    "dbnet_format",
];

const OWN_SCHEMA: &str = "(SELECT oid FROM pg_namespace WHERE nspname = $1)";

impl Postgres {
    pub(super) fn qualified(&self, name: &str) -> String {
        format!("{}.{}", quote(&self.dialect.schema), quote(name))
    }

    fn in_schema(&self, sql: String) -> Call {
        Call::once(sql).with(&*self.dialect.schema)
    }

    /// The index with the name that `name` gives. One on a table of the user's is in that table's schema.
    fn index_named(name: &str, relation: &str) -> String {
        format!(
            r"SELECT i.oid FROM pg_class i WHERE relname = {name} AND relkind IN ('i', 'I')
              AND (relnamespace = {OWN_SCHEMA} OR {relation} NOT LIKE 'place\_%' AND {relation} NOT LIKE 'dbnet\_%')"
        )
    }

    /// Those that are still there, the last made first.
    pub(super) fn engines_objects(&self) -> Result<Vec<Object>> {
        let table = |name: String| Object { kind: ObjectKind::Table, name, on: None, sql: String::new() };
        if self.format()? == 0 {
            let names = self.inspected(
                self.in_schema(format!("SELECT relname FROM pg_class WHERE relnamespace = {OWN_SCHEMA}")),
                |row| row.text(0),
            )?;
            return Ok(names.into_iter().filter(|name| name.starts_with("dbnet_")).map(table).collect());
        }
        let sql = format!(
            "SELECT kind, name, relation, sql FROM dbnet_objects o WHERE CASE kind
             WHEN 'trigger' THEN (SELECT count(*) > 0 AND bool_and(tgenabled <> 'D') AND bool_or(tgname = name) FROM pg_trigger
               WHERE tgfoid = to_regprocedure(format('%I.%I()', $1, name)))
             WHEN 'index' THEN EXISTS ({})
             ELSE to_regclass(format('%I.%I', $1, name)) IS NOT NULL END ORDER BY kind = 'table', position DESC",
            Self::index_named("name", "relation")
        );
        let object = |row: &Cells| Object {
            kind: ObjectKind::ALL.into_iter().find(|kind| Some(kind.name()) == row.get(0)).unwrap_or(ObjectKind::Table),
            name: row.text(1),
            on: row.get(2).map(str::to_owned),
            sql: row.text(3),
        };
        let mut all = self.inspected(self.in_schema(sql), object)?;
        all.extend(OWN_TABLES.map(|name| table(name.to_owned())));
        Ok(all)
    }

    pub(super) fn create_object(&self, object: &Object) -> Result<()> {
        self.note_change();
        let sql = match object.kind {
            // It may have been left hollow.
            ObjectKind::View => object.sql.replacen("CREATE VIEW", "CREATE OR REPLACE VIEW", 1),
            ObjectKind::Trigger => {
                format!("DROP FUNCTION IF EXISTS {}() CASCADE;\n{}", self.qualified(&object.name), object.sql)
            }
            ObjectKind::Table | ObjectKind::Index => object.sql.clone(),
        };
        let created = self.link().run(&sql);
        created.map_err(|error| match error.to_string().contains("must be owner") {
            true => error.context(format!("cannot create `{}` (--no-table-indexes does without)", object.name)),
            false => error.context(format!("cannot create `{}`", object.name)),
        })?;
        let note = "INSERT INTO dbnet_objects VALUES ($1, $2, $3, $4) \
                    ON CONFLICT (name) DO UPDATE SET kind = $2, relation = $3, sql = $4, position = DEFAULT";
        let note =
            Call::new(note).with(&*object.name).with(object.kind.name()).with(object.on.clone()).with(&*object.sql);
        self.link().outbox().map(|outbox| outbox.push(note))
    }

    /// The user's views that name one of the engine's relations.
    fn views_on(&self, name: &str) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT ev_class::regclass FROM pg_depend JOIN pg_rewrite r ON r.oid = objid AND classid = 'pg_rewrite'::regclass \
                   WHERE refobjid = to_regclass($1) AND ev_class <> refobjid";
        Ok(self.rows(Call::new(sql).with(self.qualified(name)))?.iter().map(|row| row.text(0)).collect())
    }

    /// The server drops no view that another names, so such a one is left without rows.
    fn dropping_view(&self, name: &str) -> Result<String> {
        if self.views_on(name)?.is_empty() {
            return Ok(format!("DROP VIEW IF EXISTS {}", self.qualified(name)));
        }
        let columns = "SELECT format('NULL::%s AS %I', format_type(atttypid, atttypmod), attname) FROM pg_attribute \
                       WHERE attrelid = $1::regclass AND attnum > 0 ORDER BY attnum";
        let columns = self.rows(Call::once(columns).with(self.qualified(name)))?;
        Ok(format!(
            "CREATE OR REPLACE VIEW {} AS SELECT {} WHERE false",
            self.qualified(name),
            list(columns.iter().map(|row| row.text(0)))
        ))
    }

    fn dropping_the_rest(&self) -> Result<String> {
        let sql = format!(
            r"SELECT 'DROP FUNCTION ' || oid::regprocedure || ' CASCADE;' FROM pg_proc WHERE pronamespace = {OWN_SCHEMA} AND proname LIKE 'dbnet\_%'
              UNION ALL SELECT 'DROP SEQUENCE ' || oid::regclass || ';' FROM pg_class
              WHERE relnamespace = {OWN_SCHEMA} AND relkind = 'S' AND relname LIKE 'dbnet\_%'"
        );
        Ok(self.inspected(self.in_schema(sql), |row| row.text(0))?.concat()
            + &format!("DROP TABLE {}", self.qualified("dbnet_format")))
    }

    pub(super) fn drop_one(&self, Object { kind, name, on, .. }: &Object) -> Result<()> {
        self.note_change();
        let sql = match (kind, &**name) {
            (ObjectKind::View, _) | (_, "dbnet_fresh") => self.dropping_view(name)?,
            (ObjectKind::Trigger, _) => format!("DROP FUNCTION IF EXISTS {}() CASCADE", self.qualified(name)),
            (ObjectKind::Index, _) => {
                let found = self.in_schema(format!(
                    "SELECT 'DROP INDEX ' || oid::regclass || ';' FROM ({}) AS found",
                    Self::index_named("$2", "$3")
                ));
                self.inspected(found.with(&**name).with(on.clone()), |row| row.text(0))?.concat()
            }
            (ObjectKind::Table, "dbnet_format") => self.dropping_the_rest()?,
            (ObjectKind::Table, _) => format!("DROP TABLE IF EXISTS {}", self.qualified(name)),
        };
        if !OWN_TABLES.contains(&&**name) {
            self.link().outbox()?.push(Call::new("DELETE FROM dbnet_objects WHERE name = $1").with(&**name));
        }
        self.link().run(&sql)
    }

    /// Each trigger of the user's, with its table if that is in the engine's schema.
    fn users_triggers(&self) -> Result<Vec<Attachment>> {
        let sql = format!(
            r"SELECT tgname, CASE WHEN relnamespace = {OWN_SCHEMA} THEN relname END, quote_ident(proname)
              FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid JOIN pg_proc p ON p.oid = tgfoid
              WHERE NOT tgisinternal AND tgparentid = 0 AND tgname NOT LIKE 'dbnet\_%'"
        );
        let known = self.known.borrow();
        self.inspected(self.in_schema(sql), |row| Attachment {
            kind: ObjectKind::Trigger,
            name: row.text(0),
            on: row.text(1),
            trigger: Some(known.survey(&format!("{}()", row.text(2)))),
        })
    }

    pub(super) fn users_attachments(&self) -> Result<Vec<Attachment>> {
        let sql = format!(
            r"SELECT i.relname, t.relname FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_class t ON t.oid = indrelid
              WHERE t.relnamespace = {OWN_SCHEMA} AND NOT indisprimary AND i.relname NOT LIKE 'dbnet\_%'"
        );
        let indexes = self.inspected(self.in_schema(sql), |row| Attachment {
            kind: ObjectKind::Index,
            name: row.text(0),
            on: row.text(1),
            trigger: None,
        })?;
        Ok(self
            .users_triggers()?
            .into_iter()
            .chain(indexes)
            .filter(|attachment| self.is_engines(&attachment.on))
            .collect())
    }

    pub(super) fn users_dependents(&self, on: &[&Object]) -> Result<Vec<String>> {
        let relations =
            Vec::from_iter(on.iter().filter(|object| matches!(object.kind, ObjectKind::Table | ObjectKind::View)));
        let is_one = |name: &str| relations.iter().any(|object| object.name.eq_ignore_ascii_case(name));
        let depends = |attachment: &Attachment| {
            is_one(&attachment.on) || attachment.trigger.iter().any(|sql| sql.tables().any(is_one))
        };
        let mut names =
            Vec::from_iter(self.users_triggers()?.into_iter().filter(depends).map(|attachment| attachment.name));
        for object in &relations {
            names.extend(self.views_on(&object.name)?.into_iter().filter(|view| !self.is_engines(view)));
        }
        Ok(names)
    }
}
