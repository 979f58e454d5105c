//! Applies an action inside a savepoint, and tells a violation from an error.

use std::collections::BTreeMap;

use rusqlite::config::DbConfig;
use rusqlite::{ErrorCode, ffi};

use super::Sqlite;
use super::capture::Watch;
use super::connection::{Database, decode, message};
use crate::error::{Error, Result};
use crate::model::{Action, ActionId, Fact, Habit, IdVec, Model, RelId, Relation};
use crate::sql::writes::{self, AddSql};
use crate::sql::{column_list, name_of};
use crate::store::edit::{self, Edit};
use crate::store::{Changes, Store, Violation};
use crate::value::{Base, Named, Row, Val, list};

/// An action's statements.
pub(super) struct ActionSql {
    /// For each `del` fact, its `SELECT` and its `DELETE`.
    del: Vec<(String, String)>,
    add: Vec<AddSql>,
    /// Without `OR ABORT`, for a table that has both an `ON CONFLICT` clause and triggers.
    add_plainly: Vec<Option<AddSql>>,
    /// `RAISE(ROLLBACK)` or `ON CONFLICT ROLLBACK` may end the whole transaction.
    fragile: bool,
    direct: bool,
    /// It only adds rows that it knows, so deleting them undoes it, and it needs no savepoint.
    only_adds: bool,
}

impl ActionSql {
    pub fn new(model: &Model, action: &Action, watch: &IdVec<RelId, Watch>) -> Self {
        let (del, add) = action.facts();
        let statements = |fact: &Fact| {
            let table = &model.relations[fact.rel];
            (writes::find(table, &fact.columns), writes::delete(table, &fact.columns))
        };
        let direct = action.unseen.is_empty() && action.writes.iter().all(|&rel| watch[rel] == Watch::Direct);
        let fragile = model.sql_of(action).any(|sql| sql.may(Habit::EndTransaction));
        let counts = action.writes.iter().any(|&rel| model.relations[rel].autoincrement);
        let plainly = |fact: &Fact| {
            let table = &model.relations[fact.rel];
            (table.sql.may(Habit::ResolveConflicts) && !table.triggers.is_empty())
                .then(|| writes::add_with(table, fact, ""))
        };
        Self {
            only_adds: direct && del.is_empty() && !fragile && !counts,
            del: del.iter().map(statements).collect(),
            add: add.iter().map(|fact| writes::add(&model.relations[fact.rel], fact)).collect(),
            fragile,
            add_plainly: add.iter().map(plainly).collect(),
            direct,
        }
    }
}

/// How to take back the action that is open.
#[derive(Default, PartialEq)]
pub(super) enum Undo {
    #[default]
    Nothing,
    Savepoint,
    Delete,
}

/// Why applying stopped.
enum Stop {
    Violation(Violation),
    Error(Error),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

/// The constraint that a statement broke, if that is why it failed.
fn broken(error: &rusqlite::Error, model: &Model) -> Option<String> {
    let code = error.sqlite_error().filter(|code| code.code == ErrorCode::ConstraintViolation)?;
    let text = message(error);
    Some(match (code.extended_code.get(), text.split_once(" constraint failed: ")) {
        (ffi::SQLITE_CONSTRAINT_DATATYPE, _) => return None,
        (ffi::SQLITE_CONSTRAINT_TRIGGER, _) | (_, None) => text,
        (_, Some((_, name)))
            if model.relations.iter().flat_map(|table| &table.checks).any(|check| check.name == name) =>
        {
            name.to_owned()
        }
        (_, Some((kind, subject))) => format!("{kind} {subject}"),
    })
}

/// One application of an action instance.
struct Application<'a> {
    store: &'a Sqlite,
    model: &'a Model,
    action: &'a Action,
    sql: &'a ActionSql,
    instance: &'a [Val],
    changes: &'a mut Changes,
}

impl Sqlite {
    pub(super) fn undo_action(&mut self, changes: &Changes) -> Result<()> {
        match std::mem::take(&mut self.undo) {
            Undo::Nothing => Ok(()),
            Undo::Savepoint => {
                self.db.run("ROLLBACK TO dbnet_action").and_then(|()| self.db.run("RELEASE dbnet_action"))
            }
            Undo::Delete => changes.iter().try_for_each(|change| Ok(self.delete_row(change.rel, change.row)?)),
        }
    }

    /// Deletes the row and its duplicates.
    fn delete_row(&self, rel: RelId, row: &[Val]) -> rusqlite::Result<()> {
        let table = &self.model.relations[rel];
        let identity = edit::identity(table, row);
        let key: Row = identity.iter().map(|&at| row[at].clone()).collect();
        self.db.bound(&writes::delete(table, &identity), &key)?.raw_execute().map(drop)
    }

    pub(super) fn apply_action(
        &mut self,
        id: ActionId,
        instance: &[Val],
        changes: &mut Changes,
    ) -> Result<Option<Violation>> {
        if self.actions[id].fragile && self.db.conn.total_changes() != self.changes_at_begin {
            // The firings before this one must not go down with it.
            self.commit()?;
            self.resume()?;
        }
        let (model, direct) = (self.model.clone(), self.actions[id].direct);
        let action = &model.actions[id];
        let compared: Vec<RelId> =
            action.writes.iter().copied().filter(|&rel| self.capture.watch[rel] == Watch::Comparison).collect();
        let mut balance: BTreeMap<(RelId, Row), i64> = BTreeMap::new();
        let mut tally = |store: &mut Self, sign: i64| {
            compared.iter().try_for_each(|&rel| {
                store.rows(rel, &mut |row, _, _| {
                    *balance.entry((rel, row.iter().cloned().collect())).or_default() += sign
                })
            })
        };
        if !direct {
            tally(self, -1)?;
            self.capture.inbox().changes.clear();
        }
        self.undo = if self.actions[id].only_adds {
            Undo::Delete
        } else if self.sure {
            Undo::Nothing
        } else {
            self.db.run("SAVEPOINT dbnet_action").map(|()| Undo::Savepoint)?
        };
        let before = self.db.conn.total_changes();
        let stop =
            Application { store: self, model: &model, action, sql: &self.actions[id], instance, changes }.run().err();
        if self.db.conn.is_autocommit() {
            self.undo = Undo::Nothing;
            if !self.actions[id].fragile {
                let cause = if let Some(Stop::Error(error)) = stop {
                    error.to_string()
                } else {
                    "the transaction ended".to_owned()
                };
                return Err(Error::storage(cause));
            }
            self.resume()?;
        }
        match stop {
            Some(Stop::Error(error)) => return Err(error),
            Some(Stop::Violation(violation)) => return Ok(Some(violation)),
            None if direct => return Ok(None),
            None => tally(self, 1)?,
        }
        self.capture.inbox().changes.iter().for_each(|change| changes.push(change.rel, change.added, change.row));
        for ((rel, row), count) in &balance {
            (0..count.abs()).for_each(|_| changes.push(*rel, *count > 0, row));
        }
        // A virtual table takes no trigger. All that is known is that it may have changed.
        let is_virtual = |&&rel: &&RelId| model.relations[rel].is_virtual;
        for &rel in action.writes.iter().filter(is_virtual).filter(|_| self.db.conn.total_changes() != before) {
            changes.push(rel, true, &vec![Val::Null; model.relations[rel].columns.len()]);
        }
        Ok(None)
    }
}

impl Application<'_> {
    fn run(&mut self) -> Result<(), Stop> {
        let mut values = self.instance;
        for statement in self.action.statements() {
            let (own, rest) = values.split_at(statement.values.len());
            values = rest;
            self.user_statement(&statement.sql.text, own)?;
        }
        let (del, add) = self.action.facts();
        let mut edit = Edit::new(&self.model.relations, self.action, self.instance, |at, found| self.find(at, found))?;
        // Updates come first, so that a child leaves its parent before that one's cascade.
        self.update_all(&mut edit.updates)?;
        for (at, fact) in del.iter().enumerate().filter(|(_, fact)| !edit::is_mixed(self.action, fact)) {
            self.delete(at, fact)?;
        }
        for (at, row) in &edit.removals {
            let fact = &del[*at];
            self.store.delete_row(fact.rel, row).map_err(|error| self.blame(error, fact))?;
            self.note(fact.rel, false, row);
        }
        self.update_all(&mut edit.updates)?;
        if !edit.updates.is_empty() {
            self.swap(&edit.updates)?;
        }
        add.iter()
            .enumerate()
            .filter(|(at, _)| !edit.settled.contains(at))
            .try_for_each(|(at, fact)| self.insert(at, fact))
    }

    fn user_statement(&self, sql: &str, values: &[Val]) -> Result<(), Stop> {
        let mut statement = self.store.db.bound(sql, values)?;
        let mut rows = statement.raw_query();
        let error = loop {
            match rows.next() {
                Ok(Some(_)) => {}
                Ok(None) => return Ok(()),
                Err(error) => break error,
            }
        };
        drop(rows);
        let names =
            (1..=values.len()).map(|at| statement.parameter_name(at).unwrap_or_default().trim_start_matches(':'));
        Err(broken(&error, self.model).map_or_else(
            || error.into(),
            |constraint| Stop::Violation(Violation { constraint, witness: Named::new(names, values) }),
        ))
    }

    fn blame(&self, error: rusqlite::Error, fact: &Fact) -> Stop {
        match broken(&error, self.model) {
            Some(name) => Stop::Violation(Violation::by_fact(
                name,
                &self.model.relations[fact.rel],
                fact,
                fact.values(self.instance),
            )),
            None => error.into(),
        }
    }

    fn note(&mut self, rel: RelId, added: bool, row: &[Val]) {
        if self.store.capture.watch[rel] == Watch::Direct {
            self.changes.push(rel, added, row);
        }
    }

    fn find(&self, at: usize, found: &mut Vec<Row>) -> Result<()> {
        let fact = &self.action.facts().0[at];
        let mut statement = self.store.db.bound(&self.sql.del[at].0, fact.values(self.instance))?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            found.push(super::decode_row(row, &self.model.relations[fact.rel])?);
        }
        Ok(())
    }

    fn delete(&mut self, at: usize, fact: &Fact) -> Result<(), Stop> {
        let (values, mut found) = (fact.values(self.instance), Vec::new());
        let whole = fact.columns.len() == self.model.relations[fact.rel].columns.len();
        if !whole && self.store.capture.watch[fact.rel] == Watch::Direct {
            self.find(at, &mut found)?;
        }
        let count =
            self.store.db.bound(&self.sql.del[at].1, values)?.raw_execute().map_err(|error| self.blame(error, fact))?;
        (0..if whole { count } else { 0 }).for_each(|_| self.note(fact.rel, false, values));
        found.iter().for_each(|row| self.note(fact.rel, false, row));
        Ok(())
    }

    fn insert(&mut self, at: usize, fact: &Fact) -> Result<(), Stop> {
        let (table, sql, values, db) =
            (&self.model.relations[fact.rel], &self.sql.add[at], fact.values(self.instance), &self.store.db);
        let given = |column: &usize| fact.columns.iter().position(|own| own == column).map(|at| &values[at]);
        // SQLite would make up a key for this null.
        if let Some(key) = table.rowid_alias.filter(|key| given(key).is_some_and(Val::is_null)) {
            let name = format!("NOT NULL {}.{}", table.name, table.columns[key].name);
            return Err(Stop::Violation(Violation::by_fact(name, table, fact, values)));
        }
        let present = || -> Result<bool> {
            let Some(sql) = &sql.present else { return Ok(false) };
            Ok(db.bound(sql, values)?.raw_query().next()?.is_some())
        };
        // Where a key would stop a second copy, the insert itself is the test.
        let keyed =
            table.keys().any(|key| key.iter().all(|column| given(column).is_some_and(|value| !value.is_null())));
        let hopeful = keyed && table.triggers.is_empty();
        if !hopeful && present()? {
            return Ok(());
        }
        let done = self.write(at, |sql| Some(&sql.insert));
        match done {
            Ok(_) => self.note(fact.rel, true, values),
            Err(error) if hopeful && broken(&error, self.model).is_some() && present()? => {}
            Err(error) => return Err(self.blame(error, fact)),
        }
        Ok(())
    }

    fn update(&self, at: usize) -> rusqlite::Result<usize> {
        self.write(at, |sql| sql.update.as_ref())
    }

    /// Runs one of an added fact's statements, so that the table's `ON CONFLICT` hides no violation.
    ///
    /// `OR ABORT` does that, but it also overrides `OR IGNORE` in the table's triggers. So the row is first
    /// tried without the triggers. If it fits, the table's clause has nothing to act on, and the plain statement runs.
    fn write(&self, at: usize, statement: impl Fn(&AddSql) -> Option<&String>) -> rusqlite::Result<usize> {
        let (db, values) = (&self.store.db, self.action.facts().1[at].values(self.instance));
        let run = |sql: &AddSql| statement(sql).map_or(Ok(0), |sql| db.bound(sql, values)?.raw_execute());
        let Some(plain) = &self.sql.add_plainly[at] else { return run(&self.sql.add[at]) };
        let mark = self.store.capture.inbox().changes.len();
        db.conn.execute_batch("SAVEPOINT dbnet_probe")?;
        let fits = db.silently(|| run(&self.sql.add[at]));
        db.conn.execute_batch("ROLLBACK TO dbnet_probe; RELEASE dbnet_probe")?;
        self.store.capture.inbox().changes.truncate(mark);
        match fits {
            Ok(_) => run(plain),
            // A trigger may still clear the way.
            Err(misfit) => run(&self.sql.add[at]).map_err(|_| misfit),
        }
    }

    fn note_update(&mut self, at: usize, old: &[Val]) {
        let fact = &self.action.facts().1[at];
        self.note(fact.rel, false, old);
        self.note(fact.rel, true, &edit::merged(old, fact, fact.values(self.instance)));
    }

    /// Leaves the updates that collide with a unique value which is still taken.
    fn update_all(&mut self, updates: &mut Vec<(usize, Row)>) -> Result<(), Stop> {
        for (at, old) in std::mem::take(updates) {
            let mark = self.store.capture.inbox().changes.len();
            match self.update(at) {
                Ok(_) => self.note_update(at, &old),
                Err(error)
                    if error
                        .sqlite_error()
                        .is_some_and(|code| code.extended_code.get() == ffi::SQLITE_CONSTRAINT_UNIQUE)
                        && !self.store.db.conn.is_autocommit() =>
                {
                    self.store.capture.inbox().changes.truncate(mark);
                    updates.push((at, old));
                }
                Err(error) => return Err(self.blame(error, &self.action.facts().1[at])),
            }
        }
        Ok(())
    }

    /// Rows that trade unique values collide in any order. So each is updated while the others are out of the table,
    /// taken out and put back with no trigger and no cascade.
    fn swap(&mut self, updates: &[(usize, Row)]) -> Result<(), Stop> {
        let (db, add) = (&self.store.db, self.action.facts().1);
        if let [(at, old)] = updates {
            self.update(*at).map_err(|error| self.blame(error, &add[*at]))?;
            self.note_update(*at, old);
            return Ok(());
        }
        let shelves: Vec<Shelf<'_>> =
            updates.iter().map(|(at, old)| Shelf::new(db, &self.model.relations[add[*at].rel], old)).collect();
        for table in shelves.iter().map(|shelf| shelf.table) {
            let mut keys = self.model.relations.iter().flat_map(|child| &child.foreign_keys);
            let follows = |(_, columns): (RelId, Vec<usize>)| columns != table.primary_key;
            if keys.any(|key| {
                key.on_update
                    && key.parent.eq_ignore_ascii_case(&table.name)
                    && key.target(&self.model.relations).is_some_and(follows)
            }) {
                return Err(Error::binding(format!(
                    "rows of `{}` trade unique values that an ON UPDATE rule follows",
                    table.name
                ))
                .into());
            }
        }
        let old: Vec<Row> = db.silently(|| shelves.iter().map(Shelf::take).collect())?;
        let mut new = Vec::new();
        for ((shelf, row), (at, _)) in shelves.iter().zip(&old).zip(updates) {
            db.silently(|| shelf.put(row))?;
            self.update(*at).map_err(|error| self.blame(error, &add[*at]))?;
            new.push(db.silently(|| shelf.take())?);
        }
        for ((shelf, row), (at, old)) in shelves.iter().zip(&new).zip(updates) {
            db.silently(|| shelf.put(row)).map_err(|error| self.blame(error, &add[*at]))?;
            self.note_update(*at, old);
        }
        Ok(())
    }
}

/// Takes one row out of its table and puts it back, byte for byte and under its rowid.
struct Shelf<'a> {
    db: &'a Database,
    table: &'a Relation,
    key: Row,
    columns: String,
}

impl<'a> Shelf<'a> {
    fn new(db: &'a Database, table: &'a Relation, row: &[Val]) -> Self {
        let rowid = if table.without_rowid || table.rowid_alias.is_some() { "" } else { ", _rowid_" };
        let columns = column_list(table, writes::stored_columns(table)) + rowid;
        Self { db, table, key: table.primary_key.iter().map(|&at| row[at].clone()).collect(), columns }
    }

    fn take(&self) -> rusqlite::Result<Row> {
        let sql = format!("{} RETURNING {}", writes::delete(self.table, &self.table.primary_key), self.columns);
        let mut statement = self.db.bound(&sql, &self.key)?;
        let count = statement.column_count();
        let mut rows = statement.raw_query();
        let row = rows.next()?.ok_or(rusqlite::Error::QueryReturnedNoRows)?;
        (0..count).map(|at| Ok(decode(row.get_ref(at)?, Base::Raw))).collect()
    }

    fn put(&self, row: &[Val]) -> rusqlite::Result<usize> {
        let sql = format!(
            "INSERT OR ABORT INTO {} ({}) VALUES ({})",
            name_of(self.table),
            self.columns,
            list(vec!["?"; row.len()])
        );
        self.db.bound(&sql, row)?.raw_execute()
    }
}

impl Database {
    /// Runs `work` without the user's triggers and cascades. Unlike the pragmas, these switches work in a transaction.
    pub(super) fn silently<T>(&self, work: impl FnOnce() -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        let cascades = self.conn.db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY)?;
        let switch = |on: bool| {
            self.conn.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, on && cascades)?;
            self.conn.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, on)
        };
        switch(false)?;
        let result = work();
        switch(true)?;
        result
    }
}
