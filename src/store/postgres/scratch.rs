//! A schema that is ours alone. It is made and used in one transaction that is never committed, so nothing of it is ever
//! seen by others or left behind, however the process ends.

use super::Postgres;
use super::call::Call;
use super::link::{Planner, planning};
use crate::error::Result;
use crate::model::{Kind, Relation};
use crate::sql::postgres::values::string;
use crate::sql::{column_list, name_of, quote};
use crate::store::{Access, Catalog, FirstRows};

/// The statements that give a table's copy its foreign keys and triggers, or that make a view. The names in them are
/// found by the search path, and so lead to the copies.
const DEFINITIONS: &str = r"
SELECT 1, oid, format('CREATE VIEW %I AS %s', relname, pg_get_viewdef(oid, true)) FROM pg_class WHERE oid = ANY ($1::regclass[]) AND relkind = 'v'
UNION ALL SELECT 2, oid, format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid, true))
  FROM pg_constraint WHERE conrelid = ANY ($1::regclass[]) AND confrelid = ANY ($1::regclass[]) AND conparentid = 0
UNION ALL SELECT 3, oid, pg_get_triggerdef(oid, true)
  FROM pg_trigger WHERE tgrelid = ANY ($1::regclass[]) AND NOT tgisinternal AND tgenabled <> 'D' AND tgname NOT LIKE 'dbnet\_%'
ORDER BY 1, 2";

/// Each column that has a sequence: its table, its name, whether it is an identity, and the last number.
const SEQUENCES: &str = "
SELECT attrelid::regclass, attname, attidentity <> '', coalesce(pg_sequence_last_value(s.oid), 0) FROM pg_attribute, pg_class s
WHERE attrelid = ANY ($1::regclass[]) AND attnum > 0 AND s.relkind = 'S' AND s.oid IN (
  SELECT objid FROM pg_depend WHERE refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i' AND classid = 'pg_class'::regclass
  UNION SELECT refobjid FROM pg_attrdef d JOIN pg_depend ON objid = d.oid AND classid = 'pg_attrdef'::regclass
  WHERE adrelid = attrelid AND adnum = attnum)";

impl Postgres {
    pub(super) fn empty_scratch(&self) -> Result<Self> {
        let mut scratch = Self::open(&self.url, Access::Create, self.link().settings)?;
        let (name, link) = (format!("dbnet_scratch_{:x}", rand::random::<u64>()), scratch.link.get_mut());
        link.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SET idle_in_transaction_session_timeout = '10min'")?;
        link.is_scratch = true;
        link.run(&format!(
            "CREATE SCHEMA {name}; SELECT set_config('dbnet.worker', '{name}', false), \
             set_config('search_path', '{name}, ' || current_setting('search_path'), false)"
        ))?;
        (link.schema, scratch.dialect.schema) = (name.clone(), name);
        Ok(scratch)
    }

    /// Of the tables and views on the search path.
    pub(super) fn copied_scratch(&self, rows: FirstRows) -> Result<Self> {
        let originals = Vec::from_iter(self.tables()?.into_iter().filter(|relation| relation.schema.is_none()));
        let names = Vec::from_iter(originals.iter().map(|relation| crate::value::Val::text(&name_of(relation))));
        let read = |sql: &str| Call::once(sql).with(super::call::Param::list(crate::value::Base::String, &names));
        let definitions = self.inspected(read(DEFINITIONS), |row| (row.int(0), row.text(2)))?;
        let sequences = self.inspected(read(SEQUENCES), |row| (row.text(0), row.text(1), row.flag(2), row.int(3)))?;
        let homes = "SELECT format('%s.%I', relnamespace::regnamespace, relname), relkind = 'v' \
                     FROM unnest($1::regclass[]) WITH ORDINALITY AS own (id, number) JOIN pg_class ON oid = id ORDER BY number";
        let mut script = Vec::new();
        for (table, (original, _)) in originals
            .iter()
            .zip(self.inspected(read(homes), |row| (row.text(0), row.flag(1)))?)
            .filter(|(_, (_, is_view))| !is_view)
        {
            script.extend(copying(table, &original, rows));
        }
        for (number, (table, column, is_identity, last)) in sequences.into_iter().enumerate() {
            let (next, column) = (if rows == FirstRows::Insert { last.max(0) + 1 } else { 1 }, quote(&column));
            // A default would go on drawing from the application's own sequence.
            script.push(match is_identity {
                true => format!("ALTER TABLE {table} ALTER {column} RESTART {next}"),
                false => {
                    let name_of_sequence = format!("serial_{number}");
                    format!("CREATE SEQUENCE {name_of_sequence} START {next}; ALTER TABLE {table} ALTER {column} SET DEFAULT nextval({})", string(&name_of_sequence))
                }
            });
        }
        script.extend(definitions.into_iter().map(|(_, sql)| sql));
        let scratch = self.empty_scratch()?;
        scratch.link().ask(planning(Planner::Free))?;
        script.iter().try_for_each(|sql| scratch.link().run(sql))?;
        scratch.link().ask(planning(Planner::Loops))?;
        Ok(scratch)
    }
}

/// A materialized view or a foreign table becomes a table too.
fn copying(table: &Relation, original: &str, rows: FirstRows) -> Vec<String> {
    let (name, columns) = (name_of(table), column_list(table, table.stored_columns()));
    let create = format!(
        "CREATE TABLE {name} (LIKE {original}{})",
        if table.kind == Kind::Table { " INCLUDING ALL" } else { "" }
    );
    let fill = format!("INSERT INTO {name} ({columns}) OVERRIDING SYSTEM VALUE SELECT {columns} FROM {original}");
    [create].into_iter().chain((rows == FirstRows::Insert && !columns.is_empty()).then_some(fill)).collect()
}
