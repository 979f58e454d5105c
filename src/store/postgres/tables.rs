//! The user's tables and views, as the catalog describes them.

use std::collections::BTreeMap;

use super::Postgres;
use super::call::{Call, Cells};
use crate::error::Result;
use crate::model::{
    Check, Class, Column, DefaultValue, ForeignKey, Habit, Index, Kind, Native, Relation, Relations, Trigger, Type,
    UserSql,
};
use crate::sql::checks;
use crate::sql::postgres::checks::plain;
use crate::sql::postgres::survey::Known;
use crate::value::decimal::MOST_SCALE;
use crate::value::{Base, Val, list};

/// Of the rows of this catalog, those that no extension has brought.
fn is_users(catalog: &str, alias: &str) -> String {
    format!(
        "NOT EXISTS (SELECT FROM pg_depend WHERE classid = '{catalog}'::regclass AND objid = {alias}.oid AND deptype = 'e')"
    )
}

/// Each of the others takes the ids of the tables.
const COLUMNS: &str = "
SELECT attrelid, attnum, attname, atttypid, atttypmod, format_type(atttypid, atttypmod), attnotnull, attgenerated <> '', attidentity <> '',
  pg_get_expr(adbin, adrelid, true), attcollation NOT IN (0, 100), NOT collisdeterministic
FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum LEFT JOIN pg_collation c ON c.oid = attcollation
WHERE attrelid = ANY ($1::oid[]) AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum";

/// Only of those that are wanted: this locks a view, and a migration may be dropping the engine's.
const VIEWS: &str = "SELECT oid, pg_get_viewdef(oid, true) FROM pg_class WHERE oid = ANY ($1::oid[]) AND relkind = 'v'";

const TYPES: &str = "
SELECT t.oid, typname, typtype, format('%I.%I', nspname, typname), typbasetype, typtypmod, typnotnull, typdefault,
  (SELECT min(conname) FROM pg_constraint WHERE contypid = t.oid), nspname = 'pg_catalog'
FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace
WHERE typtype = 'd' OR t.oid IN (SELECT typbasetype FROM pg_type UNION SELECT atttypid FROM pg_attribute WHERE attrelid = ANY ($1::oid[]))";

const INDEXES: &str = r"
SELECT indrelid, to_json((indkey::int2[])[:indnkeyatts - 1]), indisunique OR indisexclusion, indisprimary,
  amname = 'btree' AND indpred IS NULL AND NOT indisexclusion, indnullsnotdistinct
FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am a ON a.oid = relam
WHERE indrelid = ANY ($1::oid[]) AND indisvalid AND relname NOT LIKE 'dbnet\_%' ORDER BY indisprimary DESC, relname";

const CONSTRAINTS: &str = "
SELECT conrelid, contype, conname, to_json(conkey), confrelid, to_json(confkey), confdeltype NOT IN ('a', 'r'), confupdtype NOT IN ('a', 'r'),
  pg_get_expr(conbin, conrelid, true)
FROM pg_constraint WHERE conrelid = ANY ($1::oid[]) AND contype IN ('c', 'f') AND conparentid = 0 ORDER BY conname";

/// One on a partition counts for the whole table. What a `C` function writes is taken to be the row alone.
const TRIGGERS: &str = r"
SELECT coalesce(pg_partition_root(tgrelid), tgrelid)::oid, tgdeferrable,
  NOT tgisinternal AND tgparentid = 0 AND tgenabled <> 'D' AND tgname NOT LIKE 'dbnet\_%', CASE WHEN tgname NOT LIKE 'dbnet\_%' THEN pg_get_triggerdef(t.oid, true) END, quote_ident(proname)
FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid WHERE coalesce(pg_partition_root(tgrelid), tgrelid) = ANY ($1::oid[]) ORDER BY tgname";

/// A column's type, with its domains looked through.
struct Resolved<'a> {
    base: Option<&'a Cells>,
    modifier: i64,
    domains: Vec<&'a Cells>,
}

fn resolve(types: &BTreeMap<i64, Cells>, oid: i64, modifier: i64) -> Resolved<'_> {
    let mut found = Resolved { base: types.get(&oid), modifier, domains: Vec::new() };
    while let Some(domain) = found.base.filter(|row| row.get(2) == Some("d")) {
        (found.base, found.modifier) = (types.get(&domain.int(4)), found.modifier.max(domain.int(5)));
        found.domains.push(domain);
    }
    found
}

/// A text of so many characters fits an entry of an index, with a few others beside it.
const SHORT_TEXT: i64 = 200;

fn native(Resolved { base, modifier, .. }: &Resolved<'_>, has_own_collation: bool) -> Native {
    let name = base.map(|row| row.text(3)).unwrap_or_default();
    let built_in =
        base.filter(|row| row.flag(9) || row.get(1) == Some("citext")).and_then(|row| row.get(1)).unwrap_or_default();
    // The modifier of `numeric(p, s)` is 4 more than `p` and `s` side by side.
    let scale = (*modifier >= 4)
        .then(|| ((modifier - 4) & 0x7ff) as u16)
        .and_then(|scale| u8::try_from(scale).ok())
        .filter(|&scale| scale <= MOST_SCALE);
    let class = match built_in {
        "int2" | "int4" | "int8" => Class::Integer,
        "float4" => Class::Single,
        "float8" => Class::Double,
        "numeric" => Class::Numeric(scale),
        "bool" => Class::Boolean,
        "bpchar" | "citext" | "name" => Class::LooseText,
        "text" | "varchar" if has_own_collation => Class::LooseText,
        "varchar" if (4..=4 + SHORT_TEXT).contains(modifier) => Class::Text,
        "text" | "varchar" => Class::LongText,
        "timestamptz" => Class::TimeWithZone,
        "timestamp" => Class::TimeWithoutZone,
        "date" => Class::Date,
        "uuid" => Class::Uuid,
        _ if base.is_some_and(|row| row.get(2) == Some("e")) => Class::Enum,
        _ => Class::Other,
    };
    let alters = matches!(built_in, "float4" | "bpchar" | "name")
        || class == Class::Other
        || (built_in.starts_with("timestamp") && (0..6).contains(modifier));
    Native { class, name, alters }
}

/// A table with its columns' numbers.
struct Table {
    relation: Relation,
    numbers: Vec<i64>,
}

impl Table {
    /// `None` for each that is an expression.
    fn positions(&self, numbers: serde_json::Value) -> Vec<Option<usize>> {
        let numbers: Vec<i64> = serde_json::from_value(numbers).unwrap_or_default();
        numbers.iter().map(|number| self.numbers.iter().position(|other| other == number)).collect()
    }

    fn add_column(&mut self, row: &Cells, types: &BTreeMap<i64, Cells>, known: &Known) {
        let ty = resolve(types, row.int(3), row.int(4));
        let native = native(&ty, row.flag(10));
        let default = match row.get(9).or(ty.domains.iter().find_map(|domain| domain.get(7))) {
            _ if row.flag(8) => {
                DefaultValue::Sql(UserSql { habits: [Habit::DrawAtRandom].into(), ..UserSql::default() }.into())
            }
            None => DefaultValue::Constant(Val::Null),
            Some(sql) => plain(sql)
                .and_then(|sql| checks::constant(&sql))
                .map_or_else(|| DefaultValue::Sql(known.survey(sql).into()), DefaultValue::Constant),
        };
        let rules = ty.domains.iter().filter_map(|domain| domain.get(8));
        self.relation.checks.extend(rules.map(|name| Check {
            name: name.to_owned(),
            sql: UserSql::default(),
            broken: None,
        }));
        self.numbers.push(row.int(1));
        self.relation.columns.push(Column {
            declared: row.text(5),
            not_null: row.flag(6) || ty.domains.iter().any(|domain| domain.flag(6)),
            generated: row.flag(7),
            default,
            collation: (row.flag(11) || native.name.ends_with(".citext")).then(|| "loose".to_owned()),
            ..Column { native: Some(native.clone()), ..Column::new(row.text(2), Type::plain(native.class.base())) }
        });
    }

    fn add_index(&mut self, row: &Cells) {
        let (parts, table) = (self.positions(row.json(1)), &mut self.relation);
        let columns: Vec<usize> = parts.iter().map_while(|part| part.filter(|_| row.flag(4))).collect();
        for native in table
            .columns
            .iter_mut()
            .enumerate()
            .filter(|(column, _)| columns.contains(column))
            .filter_map(|(_, column)| column.native.as_mut())
        {
            // The user's own index has already set a limit to its length.
            native.class = if native.class == Class::LongText { Class::Text } else { native.class };
        }
        if row.flag(3) {
            table.primary_key = parts.iter().flatten().copied().collect();
            let is_made = |&key: &usize| matches!(&table.columns[key].default, DefaultValue::Sql(sql) if sql.may(Habit::DrawAtRandom));
            table.rowid_alias = table.primary_key.iter().copied().find(is_made);
            table.autoincrement = table.rowid_alias.is_some_and(|key| table.columns[key].ty.base == Base::Int);
        }
        let plain = columns.len() == parts.len()
            && !row.flag(5)
            && columns.iter().all(|&column| table.columns[column].collation.is_none());
        table.indexes.push(Index { columns, unique: row.flag(2), plain, sql: None });
    }
}

impl Postgres {
    fn functions(&self) -> Result<BTreeMap<String, Vec<Option<String>>>> {
        let sql = format!(
            r"SELECT lower(proname), CASE WHEN lanname IN ('sql', 'plpgsql') THEN coalesce(pg_get_function_sqlbody(p.oid), prosrc)
                WHEN lanname IN ('c', 'internal') OR provolatile <> 'v' THEN '' END
              FROM pg_proc p JOIN pg_language l ON l.oid = prolang WHERE p.oid >= 16384 AND proname NOT LIKE 'dbnet\_%' AND {}",
            is_users("pg_proc", "p")
        );
        let mut functions = BTreeMap::<String, Vec<_>>::new();
        for (name, body) in self.inspected(Call::once(sql), |row| (row.text(0), row.get(1).map(str::to_owned)))? {
            functions.entry(name).or_default().push(body);
        }
        Ok(functions)
    }

    /// Those that are not on the search path go by `schema.table`, and count only if the net's `tables` say so.
    /// `is_wanted` gets the name, and whether the relation is in the engine's schema.
    pub(super) fn read_tables(&self, is_wanted: impl Fn(&str, bool) -> bool) -> Result<Relations> {
        let sql = format!(
            r"SELECT c.oid, relname, relkind, CASE WHEN NOT pg_table_is_visible(c.oid) THEN nspname END, nspname = current_schema()
              FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
              WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT relispartition AND has_schema_privilege(n.oid, 'USAGE')
                AND (nspname = current_schema() OR NOT $1 AND relpersistence <> 't' AND relname NOT LIKE 'dbnet\_%' AND NOT (relname LIKE 'place\_%'
                  AND EXISTS (SELECT FROM pg_class WHERE relname = 'dbnet_net' AND relnamespace = n.oid)))
                AND {} ORDER BY 4 NULLS FIRST, 2",
            is_users("pg_class", "c")
        );
        let is_scratch = self.link().is_scratch;
        let mut listed = self.inspected(Call::once(sql).with(is_scratch), |row| Cells(row.0.clone()))?;
        listed.retain(|row| is_wanted(&row.text(1), row.flag(4)));
        let name = |row: &Cells| row.get(3).map_or(row.text(1), |schema| format!("{schema}.{}", row.text(1)));
        let on_path = listed.iter().filter(|row| row.get(3).is_none() && matches!(row.get(2), Some("r" | "p")));
        let known = Known {
            functions: self.functions()?,
            tables: on_path.map(|row| row.text(1).to_ascii_lowercase()).collect(),
        };
        let ids = format!("{{{}}}", list(listed.iter().map(|row| row.int(0))));
        let read = |sql: &str| self.inspected(Call::once(sql).with(&*ids), |row| Cells(row.0.clone()));
        let views: BTreeMap<i64, String> = read(VIEWS)?.iter().map(|row| (row.int(0), row.text(1))).collect();
        let mut tables = BTreeMap::new();
        for row in &listed {
            let (is_table, schema) = (matches!(row.get(2), Some("r" | "p")), row.get(3).map(str::to_owned));
            let mut sql = known.survey(views.get(&row.int(0)).map_or("", String::as_str));
            // No trigger tells when a materialized view or a foreign table changes.
            sql.habits.extend(matches!(row.get(2), Some("m" | "f")).then_some(Habit::ReadClock));
            let relation = Relation::new(name(row), if is_table { Kind::Table } else { Kind::View }, Vec::new());
            tables.insert(
                row.int(0),
                Table {
                    relation: Relation { is_left_out: is_table && schema.is_some(), schema, sql, ..relation },
                    numbers: Vec::new(),
                },
            );
        }
        let types = read(TYPES)?.into_iter().map(|row| (row.int(0), row)).collect();
        for row in read(COLUMNS)? {
            tables.entry(row.int(0)).and_modify(|table| table.add_column(&row, &types, &known));
        }
        for row in read(INDEXES)? {
            tables.entry(row.int(0)).and_modify(|table| table.add_index(&row));
        }
        for row in read(CONSTRAINTS)? {
            let parent = tables.get(&row.int(4)).map(|parent| {
                let columns = parent.positions(row.json(5)).into_iter().flatten();
                (
                    parent.relation.name.clone(),
                    Vec::from_iter(columns.map(|column| parent.relation.columns[column].name.clone())),
                )
            });
            let Some(table) = tables.get_mut(&row.int(0)) else { continue };
            if let Some((parent, parent_columns)) = parent {
                let columns = table.positions(row.json(3)).into_iter().flatten().collect();
                table.relation.foreign_keys.push(ForeignKey {
                    columns,
                    parent,
                    parent_columns,
                    on_delete: row.flag(6),
                    on_update: row.flag(7),
                });
            } else if let Some(check) = row.get(8) {
                table.relation.checks.push(Check { name: row.text(2), sql: known.survey(check), broken: None });
            }
        }
        for row in read(TRIGGERS)? {
            let Some(Table { relation, .. }) = tables.get_mut(&row.int(0)) else { continue };
            let sql = UserSql { text: row.text(3), ..known.survey(&format!("{}()", row.text(4))) };
            relation.has_deferrable |= row.flag(1);
            relation.triggers.extend(row.flag(2).then(|| Trigger { on: relation.name.clone(), sql }));
        }
        *self.known.borrow_mut() = known;
        Ok(listed.iter().filter_map(|row| tables.remove(&row.int(0))).map(|table| table.relation).collect())
    }
}
