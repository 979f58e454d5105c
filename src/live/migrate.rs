//! Moves a file with live tokens to an edited net, in one transaction.

use std::sync::Arc;

use serde::Serialize;

use super::audit::{self, Finding};
use super::case::MOST_UNINDEXED;
use super::fit::PAUSED;
use super::install;
use super::transaction::{atomically, dry_run};
use crate::definition::{self, Definition, Edit, Tables};
use crate::diagnostic::{Report, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::model::eval::World;
use crate::model::{Column, Form, Id, Kind, Model, Place, PlaceId, Relation, Term, Type, Var, check, position};
use crate::sql::objects::{Object, ObjectKind};
use crate::sql::stored_name;
use crate::store::{Additions, Attachment, Database, FirstRows, Pause};
use crate::syntax::document::Text;
use crate::time::Micros;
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
    pub views: Option<bool>,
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

/// Without a net, the stored one is put back as the tables now need it.
pub(crate) fn migrate(net: Option<&Definition>, db: &mut dyn Database, options: &Options) -> Result<Migration> {
    let work = |db: &mut dyn Database| apply(net, db, options);
    let migration = if options.dry_run { dry_run(db, work) } else { atomically(db, work) }?;
    // In steps, so that workers go on. If one fails, theirs finish it.
    while !options.dry_run
        && db.unindexed()? > 0
        && atomically(db, |db| db.index_some()).is_ok_and(|left| left > MOST_UNINDEXED)
    {
        db.give_way();
    }
    Ok(Migration { applied: !options.dry_run, ..migration })
}

pub(super) fn check_not_paused(db: &dyn Database) -> Result<()> {
    if db.pause_state()? == Pause::Others { Err(Error::new(ErrorKind::Busy, PAUSED)) } else { Ok(()) }
}

fn apply(net: Option<&Definition>, db: &mut dyn Database, options: &Options) -> Result<Migration> {
    let stored = db.stored()?.ok_or_else(definition::no_net)?;
    check_not_paused(db)?;
    db.upgrade()?;
    let (before, follows_command) = (Definition::stored(&stored)?, db.pause_state()? == Pause::Ours);
    let definition = net.unwrap_or(&before).inheriting(&stored)?;
    let old_places = before.stored_places();
    let mut migration = Migration { changed: definition.differences(&before, db.vendor()), ..Migration::default() };
    db.reserve_places(&old_places);
    let mut present = db.objects()?;
    present.retain(|object| object.kind != ObjectKind::Table || object.name.starts_with("place_"));
    let old = old_marking(db, &before, &old_places)?;

    // Our views and indexes would stand in the way of the user's drop-and-rename of a table.
    let in_the_way = |object: &Object| {
        object.kind == ObjectKind::View
            || object.on.as_ref().is_some_and(|on| options.script.is_some() && !db.is_engines(on))
    };
    present.iter().filter(|object| in_the_way(object)).try_for_each(|object| db.drop_object(object))?;
    if let Some(script) = &options.script {
        db.reserve_places(&[old_places.clone(), definition.stored_places()].concat());
        definition.run_script(db, &Text::whole(&script.text, 0), std::slice::from_ref(script), FirstRows::Insert)?;
        migration.steps.push(format!("run {}", script.name));
    }
    let tables = definition::catalog(db, &old_places)?;
    let edit = match Edit::of(&migration.changed) {
        Edit::Net if options.script.is_some() => Edit::Schema,
        edit => edit,
    };
    if net.is_some() && definition.compare(db, &tables, edit.drift())? == Tables::Absent {
        definition.run_schema(db, FirstRows::Insert)?;
        migration.steps.push("run the net's schema".to_owned());
    }
    let mut tables = definition::catalog(db, &old_places)?;
    definition::recall_layouts(&mut tables, &stored.layouts, edit);
    let model = definition.model(db, tables)?;
    let additions = Additions {
        table_indexes: options.table_indexes.unwrap_or(stored.additions.table_indexes),
        views: options.views.unwrap_or(stored.additions.views),
    };
    let wanted = install::checked_layout(&definition, db, &model, additions)?.objects;

    let moves = moves(db, &old, &model, &present, &wanted, options)?;
    let carried = moves.iter().map(|movement| carry(db, &old, &model, movement)).collect::<Result<Vec<_>>>()?;
    let emptied: Vec<String> =
        moves.iter().map(|movement| stored_name(&old.relations[old.places[movement.from].rel])).collect();
    replace_objects(db, &present, &wanted, &emptied, &mut migration.steps)?;
    for (movement, tokens) in moves.iter().zip(carried) {
        let (from, to) = (&old.places[movement.from], &model.places[movement.to]);
        db.store_tokens(&model.relations[to.rel], &mut tokens.iter().map(|(token, due)| (&token[..], *due)))?;
        migration.steps.push(format!("move {} from `{}` to `{}`", counted(tokens.len(), "token"), from.name, to.name));
    }
    for (id, place) in model.places.entries().filter(|(_, place)| !place.tokens.is_empty()) {
        if old.place_named(&place.name).is_err() && moves.iter().all(|movement| movement.to != id) {
            install::put_first_tokens(db, &model, place)?;
            migration.steps.push(format!("put the first tokens of `{}`", place.name));
        }
    }

    if let Some(stray) = audit::strays(db, &model, &[Kind::Place])?.first() {
        return Err(Error::refused(format!("{stray}: change such tokens with --map")));
    }

    // What an unchanged constraint says of unchanged rows is no reason to refuse.
    let are_rows_new = options.script.is_some() || follows_command;
    let everything =
        are_rows_new || migration.changed.iter().any(|part| part.starts_with("types") || part.starts_with("params"));
    let is_new = |constraint: &crate::model::Constraint| {
        everything || migration.changed.contains(&format!("constraints.{}", constraint.name))
    };
    migration.violations = audit::violations(db, &model, is_new, are_rows_new)?;
    // What a command has done cannot be refused any more.
    let is_allowed = options.allow_violations || (follows_command && migration.changed.is_empty());
    install::refuse(&definition, &migration.violations, is_allowed)?;
    db.prepare_counters(&model)?;
    model.types.iter().try_for_each(|definition| db.carry_fresh_counter(&definition.name))?;
    db.clear_holds()?;
    db.index_variables_of(&model)?;
    db.store(&definition.to_stored(&model, stored.revision + 1, additions, stored.journal_mode))?;
    db.note_whole()?;
    db.end_pause()?;
    Ok(migration)
}

/// The old control places, read from their tables: the old net itself may no longer fit the user's.
pub(super) fn old_marking(db: &dyn Database, net: &Definition, places: &[String]) -> Result<Model> {
    let mut relations = db.stored_places()?;
    // A table does not show whether its integers are cents or seconds. That much of the net always holds.
    let (old, _) = net.check(db, definition::catalog(db, places)?);
    let by_table: foldhash::HashMap<String, &Relation> =
        old.places.iter().map(|place| &old.relations[place.rel]).map(|place| (stored_name(place), place)).collect();
    for relation in relations.iter_mut() {
        let Some(place) = by_table.get(&stored_name(relation)) else { continue };
        (relation.name, relation.stored_as) = (place.name.clone(), place.stored_as.clone());
        for (stored, stated) in relation.columns.iter_mut().zip(&place.columns) {
            if stated.ty.base.is_quoted() || stated.form != Form::Working {
                (stored.ty, stored.form) = (Type::plain(stated.ty.base), stated.form.clone());
            }
        }
    }
    let place = |(rel, relation): (_, &Relation)| Place::new(relation.name.clone(), rel, Default::default());
    let mut model = Model { places: relations.entries().map(place).collect(), relations, ..Model::default() };
    model.by_name.places = model.places.entries().map(|(id, place)| (place.name.clone(), id)).collect();
    Ok(model)
}

fn moves(
    db: &dyn Database,
    old: &Model,
    new: &Arc<Model>,
    present: &[Object],
    wanted: &[Object],
    options: &Options,
) -> Result<Vec<Move>> {
    let mut moves: Vec<Move> = Vec::new();
    for text in &options.maps {
        let (from, output) = check::mapping(old, new, &Text::whole(text, 0)).map_err(|diagnostics| {
            Error::reported(ErrorKind::Usage, Report::new(vec![Source::new("--map", text.clone())], diagnostics))
        })?;
        if output.count != 1 || output.after.is_some() || moves.iter().any(|movement| movement.from == from) {
            return Err(Error::usage(format!(
                "`{text}`: one mapping a place turns each token into one token, with no delay"
            )));
        }
        moves.push(Move { from, to: output.place, terms: output.terms });
    }
    for (earlier, (from, to)) in options.renames.iter().enumerate() {
        if moves.iter().any(|movement| old.places[movement.from].name == *from)
            || options.renames[..earlier].iter().any(|rename| rename.0 == *from)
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
        let table = stored_name(&old.relations[place.rel]);
        // Cents and thousandths have the same table.
        let keeps_bases = new.place_named(name).is_ok_and(|to| {
            let bases = |model: &Model, place: &Place| {
                Vec::from_iter(
                    model.relations[place.rel].columns.iter().map(|column| (column.ty.base, column.form.clone())),
                )
            };
            bases(new, &new.places[to]) == bases(old, place)
        });
        let stays = *name == place.name
            && keeps_bases
            && present.iter().any(|object| object.name == table && wanted.contains(object));
        if stays || moves.iter().any(|movement| movement.from == from) {
            continue;
        }
        let color = &old.relations[place.rel];
        let to = new.place_named(name).ok().filter(|&to| new.places[to].query.is_none());
        let terms = to.and_then(|to| {
            let columns = &new.relations[new.places[to].rel].columns;
            let same = |column: &Column| {
                color
                    .column_named(&column.name)
                    .filter(|&old| {
                        color.columns[old].ty.base == column.ty.base
                            || is_reread(color.columns[old].ty.base, column.ty.base)
                    })
                    .map(|column| Term::Var(Var::new(column)))
            };
            columns.iter().map(same).collect::<Option<Vec<Term>>>().filter(|terms| terms.len() == color.columns.len())
        });
        let count = db.size(color, None)?;
        let (held, pattern) = (counted(count, "token"), format!("{}({})", place.name, list(color.column_names())));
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

/// Whether a token needs no `--map` to take the new base. An int does: it might count cents, or whole amounts.
fn is_reread(old: Base, new: Base) -> bool {
    new.is_quoted() && (matches!(old, Base::String | Base::Real) || old.name() == new.name())
}

/// The new tokens, oldest first, each with its time if it is delayed.
fn carry(db: &dyn Database, old: &Model, new: &Model, movement: &Move) -> Result<Vec<(Row, Option<Micros>)>> {
    let (from, to) = (&old.relations[old.places[movement.from].rel], &new.relations[new.places[movement.to].rel]);
    let (mut tokens, mut world) = (db.stored_tokens(from)?, World::new(db.now(), 0));
    for (token, _) in &mut tokens {
        let cells = movement.terms.iter().zip(&to.columns).map(|(term, column)| {
            let value: Val = term.compute(token, &mut world)?;
            let fitting = value.clone().into_base(column.ty.base);
            let fitting = fitting.filter(|value| new.has_value(column.ty, value) && column.form.loses(value).is_none());
            fitting.ok_or_else(|| {
                Error::refused(format!("{value} is not a value of the type {}", new.type_name(column.ty)))
            })
        });
        *token = cells
            .collect::<Result<_>>()
            .map_err(|error| error.context(format!("the token {}({})", from.name, list(&*token))))?;
    }
    Ok(tokens)
}

/// Leaves exactly the wanted objects. The `emptied` tables are made anew, whatever their shape.
fn replace_objects(
    db: &dyn Database,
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
    let attachments = db.attachments()?;
    for object in present.iter().filter(|object| !wanted.contains(object) || emptied.contains(&object.name)) {
        for Attachment { kind, name, .. } in
            attachments.iter().filter(|attachment| attachment.on.eq_ignore_ascii_case(&object.name))
        {
            if *kind == ObjectKind::Trigger {
                return Err(Error::refused(format!(
                    "your trigger `{name}` would go with `{}`: drop it first",
                    object.name
                )));
            }
            steps.push(format!("drop your index {name}, which is on {}", object.name));
        }
        db.drop_object(object)?;
    }
    // A table's triggers come and go with what the net reads of it.
    let is_shown = |object: &Object| object.kind != ObjectKind::Trigger;
    steps.extend(
        gone.iter()
            .filter(|object| is_shown(object))
            .map(|object| format!("drop {} {}", object.kind.name(), object.name)),
    );
    let left: foldhash::HashSet<Object> = db.objects()?.into_iter().collect();
    for object in wanted {
        if !left.contains(object) {
            db.create(object)?;
        }
        if is_shown(object) && !present.contains(object) {
            steps.push(format!(
                "{} {} {}",
                if is_named(present, object) { "replace" } else { "add" },
                object.kind.name(),
                object.name
            ));
        }
    }
    Ok(())
}
