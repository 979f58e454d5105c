//! Copies a running net from a file to a server whose tables have the file's rows already.

use std::collections::BTreeMap;

use serde::Serialize;

use super::install::{self, Installed};
use super::origin::Carried;
use super::transaction::{atomically, dry_run};
use crate::definition::{self, Definition};
use crate::error::{Error, Result};
use crate::model::{Model, Query, Relation, find_relation};
use crate::store::{Database, Filter, Intake};
use crate::value::{Base, Val, counted, list};

/// Firings in one statement.
const CHUNK: usize = 5000;

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Copied {
    /// Timers and jobs are tokens too.
    pub tokens: usize,
    pub timers: usize,
    pub firings: i64,
    pub keys: usize,
    /// The tables and the view places that were found to be the same.
    pub compared: usize,
}

/// All of it, or nothing. The file is locked meanwhile, and stays as it is.
pub(crate) fn copy(
    net: Option<&Definition>,
    source: &mut dyn Database,
    target: &mut dyn Database,
) -> Result<(Copied, Installed)> {
    dry_run(source, |source| {
        let (held, tables) = definition::contents(source)?;
        let held = held.ok_or_else(definition::no_net)?;
        super::migrate::check_not_paused(source)?;
        let definition = net.unwrap_or(&held.definition).inheriting(&held.stored)?;
        if let differences @ [_, ..] = &definition.differences(&held.definition, source.vendor())[..] {
            return Err(Error::bad_net(format!(
                "the net differs from the file's in {}: it may only add SQL for `postgres`",
                list(differences)
            )));
        }
        let (old, carried) = (held.definition.model(source, tables)?, Carried::read(source, Some(&held))?);
        let (options, copied) = (
            install::Options {
                allow_violations: true,
                additions: held.stored.additions,
                trusts_tables: true,
                ..Default::default()
            },
            std::cell::Cell::default(),
        );
        let fill = |target: &dyn Database, new: &Model| {
            let intake = target.intake().ok_or_else(|| Error::usage("a net is copied to a PostgreSQL database"))?;
            let compared = compare(source, &old, target, new)?;
            let (tokens, timers) = copy_tokens(&carried, target, new)?;
            let (firings, keys) = copy_history(source, target, intake)?;
            source.fresh_counters()?.iter().try_for_each(|(name, last)| intake.count_from(name, *last))?;
            copied.set(Copied { tokens, timers, firings, keys, compared });
            Ok(())
        };
        let installed = atomically(target, |target| {
            if target.stored()?.is_some() {
                return Err(Error::refused(
                    "the server holds a net there already: `dbnet remove` it, or name another --schema",
                ));
            }
            let there = definition::catalog(target, &[])?;
            if let Some((_, table)) =
                old.tables().find(|(_, table)| table.is_named && find_relation(&there, &table.name).is_none())
            {
                return Err(Error::refused(format!(
                    "the server has no table `{}`: copy your tables and their rows first",
                    table.name
                )));
            }
            install::create(&definition, target, options, "wal", &fill)
        })?;
        Ok((copied.get(), installed))
    })
}

fn copy_tokens(carried: &Carried, target: &dyn Database, model: &Model) -> Result<(usize, usize)> {
    carried.store(target, model)?;
    let (mut tokens, mut timers) = (0, 0);
    for place in model.control_places() {
        let stored = target.stored_tokens(&model.relations[place.rel])?;
        if stored != carried.of(model, place, 0)? {
            return Err(Error::refused(format!("the tokens of `{}` do not read back the same", place.name)));
        }
        (tokens, timers) = (tokens + stored.len(), timers + stored.iter().filter(|(_, due)| due.is_some()).count());
    }
    Ok((tokens, timers))
}

fn copy_history(source: &dyn Database, target: &dyn Database, intake: &dyn Intake) -> Result<(i64, usize)> {
    let (mut chunk, mut first, mut keys) = (Vec::new(), None, 0);
    source.entries(&Filter::default(), &mut |entry| {
        first.get_or_insert(entry.seq);
        chunk.push(entry);
        if chunk.len() == CHUNK {
            intake.take_firings(&std::mem::take(&mut chunk))?;
        }
        Ok(true)
    })?;
    intake.take_firings(&chunk)?;
    let last = source.last_seq()?;
    intake.number_from(last, first.map_or(last, |first| first - 1))?;
    source.keys(&mut |key, request, entry| {
        keys += 1;
        intake.take_key(key, request, &entry)
    })?;
    let firings = target.journal_length()?;
    let is_same = firings == source.journal_length()? && target.last_entry()? == source.last_entry()?;
    if is_same { Ok((firings, keys)) } else { Err(Error::refused("the journal does not read back the same")) }
}

/// A value as both databases can hold it, whatever type each gives its column.
fn common(value: &Val, bases: [Base; 2]) -> String {
    let richest = bases
        .into_iter()
        .max_by_key(|base| (base.is_quoted(), *base == Base::Bool, *base == Base::Real))
        .unwrap_or(Base::Raw);
    let read = value.to_base(richest).or_else(|_| Val::from_text(&value.plain(), richest));
    read.unwrap_or_else(|_| value.clone()).to_string()
}

/// It is an error unless both have the same rows in these columns.
fn compare_rows(what: &str, sides: [(&dyn Database, &Model, Query); 2]) -> Result<()> {
    let bases = Vec::from_iter(
        sides[0].2.head_variables().zip(sides[1].2.head_variables()).map(|(old, new)| [old.ty.base, new.ty.base]),
    );
    let mut balance = BTreeMap::<String, i32>::new();
    for ((db, model, query), sign) in sides.iter().zip([1, -1]) {
        db.answers(model, query, &mut |row| {
            let key = list(row.iter().zip(&bases).map(|(value, &bases)| common(value, bases)));
            if *balance.entry(key.clone()).and_modify(|count| *count += sign).or_insert(sign) == 0 {
                balance.remove(&key);
            }
            true
        })?;
    }
    let Some((row, &side)) = balance.first_key_value() else { return Ok(()) };
    let only = if side > 0 { "file" } else { "server" };
    Err(Error::refused(format!(
        "{what} differs in {}: only the {only} has ({row}). Nothing was copied",
        counted(balance.len(), "row")
    )))
}

/// The distinct rows of a table, in the columns with these names.
fn rows_of(model: &Model, table: &str, names: &[&str]) -> Option<Query> {
    use crate::model::{Atom, Formula, Id, Term, Var, Variable};
    let rel = find_relation(&model.relations, table)?;
    let (table, mut vars): (&Relation, _) = (&model.relations[rel], Vec::new());
    let mut args = vec![None; table.columns.len()];
    for name in names {
        let column = table.column_named(name)?;
        args[column] = Some(Term::Var(Var::new(vars.len())));
        vars.push(Variable { name: (*name).to_owned(), ty: table.columns[column].ty });
    }
    Some(Query { head: Var::range(0..vars.len()).collect(), vars, body: Formula::Atom(Atom::new(rel, args)) })
}

/// The columns that the net names, and the view places that do not follow the clock.
fn compare(source: &dyn Database, old: &Model, target: &dyn Database, new: &Model) -> Result<usize> {
    let mut count = 0;
    for (_, table) in old.tables().filter(|(_, table)| table.is_named) {
        let is_wanted = |(position, column): &(usize, &crate::model::Column)| {
            column.ty.base != Base::Raw
                && (column.usage > crate::model::Usage::Unnamed || table.primary_key.contains(position))
        };
        let names = Vec::from_iter(table.columns.iter().enumerate().filter(is_wanted).map(|(_, column)| &*column.name));
        let [Some(before), Some(after)] = [old, new].map(|model| rows_of(model, &table.name, &names)) else {
            return Err(Error::refused(format!(
                "`{}` on the server lacks one of the columns {}",
                table.name,
                list(names)
            )));
        };
        compare_rows(&format!("the table `{}`", table.name), [(source, old, before), (target, new, after)])?;
        count += 1;
    }
    for (before, after) in old.places.iter().zip(&new.places) {
        let [Some(before_query), Some(after_query)] =
            [(old, before), (new, after)].map(|(model, place)| Some(model.queries[place.query?].query.clone()))
        else {
            continue;
        };
        if !before_query.body.reads_clock()
            && before_query.body.relations().into_iter().all(|rel| !old.is_volatile(rel))
        {
            compare_rows(
                &format!("the view place `{}`", before.name),
                [(source, old, before_query), (target, new, after_query)],
            )?;
            count += 1;
        }
    }
    Ok(count)
}
