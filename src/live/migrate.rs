//! Moves a file with live tokens to an edited net, in one transaction.

use std::sync::Arc;

use serde::Serialize;

use super::audit::{self, Finding};
use super::install;
use crate::definition::{self, Definition, Tables};
use crate::diagnostic::{Report, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::model::eval::World;
use crate::model::{Column, Id, Kind, Model, Place, PlaceId, Relation, Term, Type, Var, check, position};
use crate::sql::objects::Object;
use crate::sql::{quote, writes};
use crate::store::sqlite::{Database, decode};
use crate::syntax::document::Text;
use crate::value::{Base, Row, Val, counted, list};

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub dry_run: bool,
    pub allow_violations: bool,
    /// Old and new names of places.
    pub renames: Vec<(String, String)>,
    /// `old(x, y) -> new(x, 0)`
    pub maps: Vec<String>,
    /// The user's own change to the schema.
    pub script: Option<Source>,
    pub table_indexes: Option<bool>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Migration {
    pub applied: bool,
    /// The parts of the net that differ.
    pub changed: Vec<String>,
    pub steps: Vec<String>,
    pub violations: Vec<Finding>,
}

/// Where the tokens of an old place go.
struct Move {
    from: PlaceId,
    to: PlaceId,
    /// The new token, over the old one's columns.
    terms: Vec<Term>,
}

pub(crate) fn migrate(definition: &Definition, db: &Database, options: &Options) -> Result<Migration> {
    db.begin()?;
    let mut migration = apply(definition, db, options).inspect_err(|_| db.rollback())?;
    if options.dry_run {
        db.rollback();
    } else {
        db.commit()?;
        migration.applied = true;
    }
    Ok(migration)
}

fn apply(definition: &Definition, db: &Database, options: &Options) -> Result<Migration> {
    let stored = db.stored()?.ok_or_else(definition::no_net)?;
    db.upgrade()?;
    let (before, definition) = (Definition::stored(&stored)?, definition.inheriting(&stored)?);
    let old_places: Vec<&str> = before.place_names().collect();
    let mut migration = Migration { changed: definition.differences(&before), ..Migration::default() };
    db.guard.protect(old_places.iter().copied());
    let mut present = db.engine_objects()?;
    present.retain(|object| object.kind != "table" || object.name.starts_with("place_"));
    let old = old_marking(db, &present)?;

    // Our views and indexes would stand in the way of the user's drop-and-rename of a table.
    let in_the_way = |object: &Object| {
        object.kind == "view"
            || object.on.as_ref().is_some_and(|on| options.script.is_some() && !db.guard.is_engines(on))
    };
    present.iter().filter(|object| in_the_way(object)).try_for_each(|object| db.drop_object(object))?;
    if let Some(script) = &options.script {
        db.guard.protect(before.place_names().chain(definition.place_names()));
        definition.run_script(db, &Text::whole(&script.text, 0), std::slice::from_ref(script), true)?;
        migration.steps.push(format!("run {}", script.name));
    }
    let tables = definition::catalog(db, &old_places)?;
    if definition.compare(&tables)? == Tables::Absent {
        definition.run_schema(db, true)?;
        migration.steps.push("run the net's schema".to_owned());
    }
    let model = definition.model(db, definition::catalog(db, &old_places)?)?;
    let table_indexes = options.table_indexes.unwrap_or(stored.table_indexes);
    let wanted = install::checked_layout(&definition, &model, table_indexes)?.objects;

    let moves = moves(db, &old, &model, &present, &wanted, options)?;
    let carried = moves.iter().map(|one| carry(db, &old, &model, one)).collect::<Result<Vec<_>>>()?;
    let emptied: Vec<String> = moves.iter().map(|one| format!("place_{}", old.places[one.from].name)).collect();
    replace_objects(db, &present, &wanted, &emptied, &mut migration.steps)?;
    for (one, tokens) in moves.iter().zip(carried) {
        let (from, to) = (&old.places[one.from], &model.places[one.to]);
        let sql = writes::tokens(&model.relations[to.rel]).insert;
        tokens.iter().try_for_each(|token| db.bound(&sql, token)?.raw_execute().map(drop))?;
        migration.steps.push(format!("move {} from `{}` to `{}`", counted(tokens.len(), "token"), from.name, to.name));
    }
    for (at, place) in model.places.entries().filter(|(_, place)| !place.tokens.is_empty()) {
        if old.place_named(&place.name).is_err() && moves.iter().all(|one| one.to != at) {
            install::put_first_tokens(db, &model, place)?;
            migration.steps.push(format!("put the first tokens of `{}`", place.name));
        }
    }

    if let Some(stray) = audit::strays(db, &model, &[Kind::Place])?.first() {
        return Err(Error::refused(format!("{stray}: change such tokens with --map")));
    }

    // What an unchanged constraint says of unchanged rows is no reason to refuse.
    let everything = options.script.is_some()
        || migration.changed.iter().any(|part| part.starts_with("types") || part.starts_with("params"));
    let is_new = |constraint: &crate::model::Constraint| {
        everything || migration.changed.contains(&format!("constraints.{}", constraint.name))
    };
    migration.violations = audit::violations(db, &model, is_new, options.script.is_some())?;
    install::refuse(&definition, &migration.violations, options.allow_violations)?;
    for own in &model.types {
        // A renamed type must not make its old values again.
        db.conn.execute(
            "INSERT OR IGNORE INTO dbnet_fresh SELECT ?1, max(last) FROM dbnet_fresh HAVING count(*) > 0",
            [&own.name],
        )?;
    }
    db.run("DELETE FROM dbnet_errors")?;
    db.store(&definition.to_stored(stored.revision + 1, table_indexes, stored.journal_mode))?;
    Ok(migration)
}

/// The old control places, read from their tables: the old net itself may no longer fit the user's.
fn old_marking(db: &Database, present: &[Object]) -> Result<Model> {
    let mut model = Model::default();
    for table in db.catalog(|name| !present.iter().any(|object| object.kind == "table" && object.name == name))? {
        let column = |own: &Column| {
            let is_bool = table.checks.iter().any(|check| check.sql.columns.contains(&own.name.to_ascii_lowercase()));
            Column::new(&own.name, if is_bool { Type::BOOL } else { own.ty })
        };
        let columns = table.columns.iter().filter(|own| !own.name.starts_with('_')).map(column).collect();
        let (name, rel) = (table.name["place_".len()..].to_owned(), model.relations.next_id());
        model.relations.push(Relation::new(&name, Kind::Place, columns));
        model.places.push(Place {
            name,
            description: None,
            rel,
            query: None,
            tokens: Vec::new(),
            fifo: false,
            span: Default::default(),
        });
    }
    Ok(model)
}

fn moves(
    db: &Database,
    old: &Model,
    new: &Arc<Model>,
    present: &[Object],
    wanted: &[Object],
    options: &Options,
) -> Result<Vec<Move>> {
    let mut moves: Vec<Move> = Vec::new();
    for text in &options.maps {
        let (from, output) = check::mapping(old, new, &Text::whole(text, 0)).map_err(|diagnostics| {
            Error::reported(
                ErrorKind::Usage,
                Report::new(vec![Source { name: "--map".to_owned(), text: text.clone() }], diagnostics),
            )
        })?;
        if output.count != 1 || output.after.is_some() || moves.iter().any(|one| one.from == from) {
            return Err(Error::usage(format!(
                "`{text}`: one mapping a place turns each token into one token, with no delay"
            )));
        }
        moves.push(Move { from, to: output.place, terms: output.terms });
    }
    for (at, (from, to)) in options.renames.iter().enumerate() {
        if moves.iter().any(|one| old.places[one.from].name == *from)
            || options.renames[..at].iter().any(|own| own.0 == *from)
        {
            return Err(Error::usage(format!(
                "the tokens of `{from}` are sent two ways: give it one --rename or --map"
            )));
        }
        old.place_named(from).and(position::<PlaceId>(
            "control place",
            to,
            new.control_places().map(|place| place.name.as_str()),
        ))?;
    }
    for (from, place) in old.places.entries() {
        let name = options.renames.iter().find(|rename| rename.0 == place.name).map_or(&place.name, |rename| &rename.1);
        let table = format!("place_{}", place.name);
        let stays = *name == place.name && present.iter().any(|object| object.name == table && wanted.contains(object));
        if stays || moves.iter().any(|one| one.from == from) {
            continue;
        }
        let own = &old.relations[place.rel];
        let to = new.place_named(name).ok().filter(|&to| new.places[to].query.is_none());
        let terms = to.and_then(|to| {
            let columns = &new.relations[new.places[to].rel].columns;
            let same = |column: &Column| {
                own.column_named(&column.name)
                    .filter(|&at| own.columns[at].ty.base == column.ty.base)
                    .map(|column| Term::Var(Var::new(column)))
            };
            columns.iter().map(same).collect::<Option<Vec<Term>>>().filter(|terms| terms.len() == own.columns.len())
        });
        let count: i64 = db.value(&format!("SELECT count(*) FROM {}", quote(&table)), [])?.unwrap_or(0);
        let (held, pattern) = (counted(count, "token"), format!("{}({})", place.name, list(own.column_names())));
        match (to, terms) {
            (Some(to), Some(terms)) => moves.push(Move { from, to, terms }),
            _ if count == 0 => {}
            (Some(_), None) => {
                return Err(Error::refused(format!(
                    "`{}` holds {held}, and its color changes: say how, with --map '{pattern} -> {name}(...)'",
                    place.name
                )));
            }
            (None, _) => {
                return Err(Error::refused(format!(
                    "this would drop {held} in `{0}`: move them with --rename {0}=NEW or --map '{pattern} -> NEW(...)'",
                    place.name
                )));
            }
        }
    }
    Ok(moves)
}

/// The new tokens, oldest first, each with its `_due` last.
fn carry(db: &Database, old: &Model, new: &Model, one: &Move) -> Result<Vec<Row>> {
    let (from, to) = (&old.relations[old.places[one.from].rel], &new.relations[new.places[one.to].rel]);
    let mut statement = db.conn.prepare(&format!("SELECT * FROM {} ORDER BY _id", crate::sql::name_of(from)))?;
    let (mut rows, mut tokens, mut world) =
        (statement.raw_query(), Vec::new(), World::new(crate::time::wall_clock()(), 0));
    while let Some(row) = rows.next()? {
        let values: Row = from
            .columns
            .iter()
            .enumerate()
            .map(|(at, column)| Ok(decode(row.get_ref(at)?, column.ty.base)))
            .collect::<Result<_>>()?;
        let cells = one.terms.iter().zip(&to.columns).map(|(term, column)| {
            let value: Val = term.compute(&values, &mut world)?;
            let fitting = value.clone().into_base(column.ty.base).filter(|value| new.has_value(column.ty, value));
            fitting.ok_or_else(|| {
                Error::refused(format!("{value} is not a value of the type {}", new.type_name(column.ty)))
            })
        });
        let mut token: Row = cells
            .collect::<Result<_>>()
            .map_err(|error| error.context(format!("the token {}({})", from.name, list(&values))))?;
        token.push(decode(row.get_ref(from.columns.len() + 1)?, Base::Real));
        tokens.push(token);
    }
    Ok(tokens)
}

/// Leaves exactly the wanted objects. The `emptied` tables are made anew, whatever their shape.
fn replace_objects(
    db: &Database,
    present: &[Object],
    wanted: &[Object],
    emptied: &[String],
    steps: &mut Vec<String>,
) -> Result<()> {
    let is_named = |all: &[Object], object: &Object| all.iter().any(|other| other.name == object.name);
    let gone: Vec<&Object> = present.iter().filter(|object| !is_named(wanted, object)).collect();
    if let Some(name) = db.dependents(&gone)?.first() {
        return Err(Error::refused(format!(
            "your `{name}` refers to a place that the new net lacks: drop it first, or in --sql"
        )));
    }
    for object in present.iter().filter(|object| !wanted.contains(object) || emptied.contains(&object.name)) {
        if let Some(trigger) = db.value::<String>(
            "SELECT name FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = ?1",
            [&object.name],
        )? {
            return Err(Error::refused(format!(
                "your trigger `{trigger}` would go with `{}`: drop it first",
                object.name
            )));
        }
        db.drop_object(object)?;
    }
    steps.extend(gone.iter().map(|object| format!("drop {} {}", object.kind, object.name)));
    for object in wanted {
        if db
            .value::<i64>("SELECT 1 FROM sqlite_schema WHERE name = ?1 AND sql = ?2", (&object.name, &object.sql))?
            .is_none()
        {
            db.create(object)?;
        }
        if !present.contains(object) {
            steps.push(format!(
                "{} {} {}",
                if is_named(present, object) { "replace" } else { "add" },
                object.kind,
                object.name
            ));
        }
    }
    Ok(())
}
