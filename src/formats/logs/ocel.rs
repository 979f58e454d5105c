//! OCEL 2.0, in JSON and in SQLite.

use std::collections::{BTreeSet, HashMap};
use std::io::Write;
use std::path::Path;

use rusqlite::{Connection, params_from_iter};
use serde_json::json;

use super::events::EventTypes;
use super::{Journal, put, put_json};
use crate::error::Result;
use crate::formats::UniqueNames;
use crate::sql::quote;
use crate::value::{Base, Val, list};

fn object_id(ty: &str, value: &Val) -> String {
    format!("{ty}:{}", value.plain())
}

pub(crate) fn json(journal: &Journal<'_>, out: &mut dyn Write) -> Result<()> {
    // A database on disk that goes away with its connection, and keeps little in memory.
    let seen = Connection::open("")?;
    seen.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA cache_size = -16384; BEGIN;
         CREATE TABLE object (id TEXT PRIMARY KEY, type TEXT) WITHOUT ROWID",
    )?;
    let (mut types, mut object_types, mut used) = (EventTypes::new(journal.model), BTreeSet::new(), BTreeSet::new());
    let mut separator = "\n";
    put(out, "{\"events\": [")?;
    journal.each(|entry| {
        let event = types.event(&entry);
        used.insert(event.kind);
        let mut relationships = Vec::new();
        for (ty, value, variable) in event.objects {
            let id = object_id(&ty, &value);
            seen.prepare_cached("INSERT OR IGNORE INTO object VALUES (?1, ?2)")?.execute((&id, &ty))?;
            relationships.push(json!({ "objectId": id, "qualifier": variable }));
            object_types.insert(ty);
        }
        // The standard's schema has strings for all values. A reader takes their types from `eventTypes`.
        let attribute = |(position, value): &(usize, Val)| json!({ "name": types.all[event.kind].attributes[*position].0, "value": value.plain() });
        let attributes: Vec<_> = event.attributes.iter().map(attribute).collect();
        put(out, std::mem::replace(&mut separator, ",\n"))?;
        put_json(out, &json!({ "id": format!("e{}", entry.seq), "type": entry.transition, "time": entry.at, "attributes": attributes, "relationships": relationships }))
    })?;
    put(out, "\n], \"objects\": [")?;
    let (mut statement, mut separator) = (seen.prepare("SELECT id, type FROM object")?, "\n");
    for object in statement.query_map([], |row| <(String, String)>::try_from(row))? {
        let (id, ty) = object?;
        put(out, std::mem::replace(&mut separator, ",\n"))?;
        put_json(out, &json!({ "id": id, "type": ty, "attributes": [], "relationships": [] }))?;
    }
    let attribute = |(name, base): &(String, Base)| {
        let ty = match base {
            Base::Int => "integer",
            Base::Real | Base::Decimal(_) => "float",
            Base::Bool => "boolean",
            Base::Time => "time",
            _ => "string",
        };
        json!({ "name": name, "type": ty })
    };
    let event_type = |&kind: &usize| json!({ "name": types.all[kind].name, "attributes": types.all[kind].attributes.iter().map(attribute).collect::<Vec<_>>() });
    put(out, "\n], \"eventTypes\": ")?;
    put_json(out, &used.iter().map(event_type).collect::<Vec<_>>())?;
    put(out, ",\n\"objectTypes\": ")?;
    put_json(out, &object_types.iter().map(|name| json!({ "name": name, "attributes": [] })).collect::<Vec<_>>())?;
    put(out, "}\n")
}

const SCHEMA: &str = "
PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -16384; PRAGMA foreign_keys = OFF;
BEGIN;
CREATE TABLE event_map_type (ocel_type TEXT PRIMARY KEY, ocel_type_map TEXT);
CREATE TABLE object_map_type (ocel_type TEXT PRIMARY KEY, ocel_type_map TEXT);
CREATE TABLE event (ocel_id TEXT PRIMARY KEY, ocel_type TEXT REFERENCES event_map_type (ocel_type));
CREATE TABLE object (ocel_id TEXT PRIMARY KEY, ocel_type TEXT REFERENCES object_map_type (ocel_type));
CREATE TABLE event_object (
  ocel_event_id TEXT REFERENCES event (ocel_id), ocel_object_id TEXT REFERENCES object (ocel_id), ocel_qualifier TEXT,
  PRIMARY KEY (ocel_event_id, ocel_object_id, ocel_qualifier));
CREATE TABLE object_object (
  ocel_source_id TEXT REFERENCES object (ocel_id), ocel_target_id TEXT REFERENCES object (ocel_id), ocel_qualifier TEXT,
  PRIMARY KEY (ocel_source_id, ocel_target_id, ocel_qualifier));";

/// The tables of the event types, or of the object types.
struct TypeTables {
    kind: &'static str,
    names: UniqueNames,
    /// Each type's table, and how many attribute columns it has.
    tables: HashMap<String, (String, usize)>,
}

impl TypeTables {
    fn new(kind: &'static str) -> Self {
        Self { kind, names: UniqueNames::reserving(&["object"]), tables: HashMap::new() }
    }

    fn table(&mut self, db: &Connection, ty: &str, attributes: &[(String, Base)]) -> Result<String> {
        let kind = self.kind;
        if !self.tables.contains_key(ty) {
            let plain: String = ty.chars().filter(char::is_ascii_alphanumeric).collect();
            let map = self.names.take(if plain.is_empty() { "type" } else { &plain });
            let rest = if kind == "event" { "PRIMARY KEY (ocel_id)" } else { "ocel_changed_field TEXT" };
            db.execute(&format!("INSERT INTO {kind}_map_type VALUES (?1, ?2)"), (ty, &map))?;
            db.execute_batch(&format!(
                "CREATE TABLE {kind}_{map} (ocel_id TEXT REFERENCES {kind} (ocel_id), ocel_time TIMESTAMP, {rest})"
            ))?;
            self.tables.insert(ty.to_owned(), (format!("{kind}_{map}"), 0));
        }
        let Some((table, columns)) = self.tables.get_mut(ty) else { return Ok(String::new()) };
        for (name, base) in &attributes[std::mem::replace(columns, attributes.len())..] {
            let declared = match base {
                Base::Int => "INTEGER",
                Base::Real | Base::Decimal(_) => "REAL",
                Base::Bool => "BOOLEAN",
                Base::Time => "TIMESTAMP",
                _ => "TEXT",
            };
            db.execute_batch(&format!("ALTER TABLE {table} ADD COLUMN {} {declared}", quote(name)))?;
        }
        Ok(table.clone())
    }
}

/// Fills an empty file.
pub(crate) fn sqlite(journal: &Journal<'_>, path: &Path) -> Result<()> {
    let db = Connection::open(path)?;
    db.set_prepared_statement_cache_capacity(1024);
    db.execute_batch(SCHEMA)?;
    let (mut types, mut events, mut objects) =
        (EventTypes::new(journal.model), TypeTables::new("event"), TypeTables::new("object"));
    journal.each(|entry| {
        let (event, id) = (types.event(&entry), format!("e{}", entry.seq));
        let attributes = &types.all[event.kind].attributes;
        let table = events.table(&db, &entry.transition, attributes)?;
        let mut row = [vec![Val::text(&id), Val::text(&entry.at)], vec![Val::Null; attributes.len()]].concat();
        for (position, value) in event.attributes {
            row[position + 2] = if value.fits(Base::Int) || value.fits(Base::Real) || value.fits(Base::Bool) {
                value
            } else {
                Val::text(&value.plain())
            };
        }
        db.prepare_cached("INSERT INTO event VALUES (?1, ?2)")?.execute((&id, &entry.transition))?;
        db.prepare_cached(&format!("INSERT INTO {table} VALUES ({})", list(vec!["?"; row.len()])))?
            .execute(params_from_iter(&row))?;
        for (ty, value, variable) in event.objects {
            let (table, object) = (objects.table(&db, &ty, &[])?, object_id(&ty, &value));
            if db.prepare_cached("INSERT OR IGNORE INTO object VALUES (?1, ?2)")?.execute((&object, &ty))? > 0 {
                db.prepare_cached(&format!("INSERT INTO {table} VALUES (?1, '1970-01-01T00:00:00.000000Z', NULL)"))?
                    .execute([&object])?;
            }
            db.prepare_cached("INSERT INTO event_object VALUES (?1, ?2, ?3)")?.execute((&id, &object, &variable))?;
        }
        Ok(())
    })?;
    Ok(db.execute_batch("COMMIT")?)
}
