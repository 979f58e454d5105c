//! Runs an action instance's statements, and tells a violation from an error.

use rusqlite::params_from_iter;

use super::capture::{Capture, Watch};
use super::connection::Connection;
use super::errors::{broken_constraint, is_collision};
use super::prepared::Prepared;
use super::shelf::{self, Shelf};
use super::values::decode_row;
use super::writes;
use crate::error::{Error, Result};
use crate::model::{Action, Fact, Habit, Model, Relation};
use crate::sql::Conflicts;
use crate::store::edit::{self, Affected, Edit};
use crate::store::{Change, Changes, Violation};
use crate::value::{Named, Row, Val};

pub(super) struct ActionSql {
    users: Vec<Prepared>,
    del: Vec<DelSql>,
    add: Vec<AddSql>,
}

struct DelSql {
    find: Prepared,
    delete: Prepared,
}

struct AddSql {
    /// `None` where SQLite gives the fact a new key, so that it is never there already.
    present: Option<Prepared>,
    insert: Write,
    /// `None` if the fact has nothing but its key.
    update: Option<Write>,
    /// Each finds a row with the fact's key in another spelling, and comes with that key's name.
    rivals: Vec<(String, Prepared)>,
}

/// An insert or an update that the table's `ON CONFLICT` must not keep from failing.
struct Write {
    failing: Prepared,
    /// Set where `failing` would also override a rule such as `OR IGNORE` in the table's triggers.
    as_declared: Option<Prepared>,
}

impl ActionSql {
    pub fn new(model: &Model, action: &Action) -> Self {
        let (del, add) = action.facts();
        let del = del.iter().map(|fact| {
            let sql = writes(&model.relations[fact.rel]);
            DelSql { find: Prepared::new(sql.find(&fact.columns)), delete: Prepared::new(sql.delete(&fact.columns)) }
        });
        let rules = model.sql_of(action).filter(|sql| sql.may(Habit::ResolveConflicts)).count();
        let add = add.iter().map(|fact| {
            let table = &model.relations[fact.rel];
            let overrides_others = table.sql.may(Habit::ResolveConflicts) && !table.triggers.is_empty() && rules > 1;
            let [failing, as_declared] =
                [Conflicts::Fail, Conflicts::AsDeclared].map(|rule| writes(table).add(fact, rule));
            let write = |(failing, as_declared): (String, String)| Write {
                failing: Prepared::new(failing),
                as_declared: overrides_others.then(|| Prepared::new(as_declared)),
            };
            AddSql {
                present: failing.present.map(Prepared::new),
                insert: write((failing.insert, as_declared.insert)),
                update: failing.update.zip(as_declared.update).map(write),
                rivals: failing
                    .rivals
                    .into_iter()
                    .map(|(key, sql)| (table.rule_name("UNIQUE", &key), Prepared::new(sql)))
                    .collect(),
            }
        });
        let users = action.statements().iter().map(|statement| Prepared::new(statement.sql.text.clone()));
        Self { users: users.collect(), del: del.collect(), add: add.collect() }
    }
}

/// Why applying stopped.
pub(super) enum Stop {
    Violation(Violation),
    Error(Error),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

/// Deletes the row and its duplicates.
pub(super) fn delete_row(connection: &Connection, table: &Relation, row: &[Val]) -> rusqlite::Result<()> {
    let identity = edit::identity(table, row);
    let key = identity.iter().map(|&column| &row[column]);
    connection.prepare_cached(&writes(table).delete(&identity))?.execute(params_from_iter(key)).map(drop)
}

/// One application of an action instance. Facts go by their position in `del` or `add`.
pub(super) struct Application<'a> {
    pub connection: &'a Connection,
    pub capture: &'a Capture,
    pub model: &'a Model,
    pub action: &'a Action,
    pub sql: &'a ActionSql,
    pub instance: &'a [Val],
    /// Gets the changes of the tables that nothing else watches.
    pub changes: &'a mut Changes,
}

impl Application<'_> {
    pub fn run(&mut self) -> Result<(), Stop> {
        let mut values = self.instance;
        for (statement, prepared) in self.action.statements().iter().zip(&self.sql.users) {
            let parameters;
            (parameters, values) = values.split_at(statement.values.len());
            self.users_statement(prepared, parameters)?;
        }
        let (del, add) = self.action.facts();
        let mut edit =
            Edit::new(&self.model.relations, self.action, self.instance, |fact, found| self.find(fact, found))?;
        // Updates come first, so that a child leaves its parent before that one's cascade.
        self.update_all(&mut edit.updates)?;
        for position in (0..del.len()).filter(|&position| !edit::is_mixed(self.action, &del[position])) {
            self.delete(position)?;
        }
        for removal in &edit.removals {
            let fact = &del[removal.fact];
            delete_row(self.connection, &self.model.relations[fact.rel], &removal.row)
                .map_err(|error| self.blame(error, fact))?;
            self.note(Change::removed(fact.rel, &removal.row));
        }
        self.update_all(&mut edit.updates)?;
        self.trade(&edit.updates)?;
        (0..add.len())
            .filter(|position| !edit.settled.contains(position))
            .try_for_each(|position| self.insert(position))
    }

    fn users_statement(&self, prepared: &Prepared, values: &[Val]) -> Result<(), Stop> {
        let Err(error) = prepared.each_row(self.connection, values, usize::MAX, |_| Ok(())) else { return Ok(()) };
        let Some(constraint) = broken_constraint(&error, self.model) else { return Err(error.into()) };
        let witness = prepared.with(self.connection, &[], |statement| {
            let name = |number| statement.parameter_name(number).unwrap_or_default().trim_start_matches(':');
            Ok(Named::new((1..=values.len()).map(name), values))
        })?;
        Err(Stop::Violation(Violation { constraint, witness }))
    }

    fn violated_by(&self, constraint: String, fact: &Fact) -> Stop {
        Stop::Violation(Violation::by_fact(
            constraint,
            &self.model.relations[fact.rel],
            fact,
            fact.values(self.instance),
        ))
    }

    fn blame(&self, error: rusqlite::Error, fact: &Fact) -> Stop {
        broken_constraint(&error, self.model)
            .map_or_else(|| error.into(), |constraint| self.violated_by(constraint, fact))
    }

    fn note(&mut self, change: Change<'_>) {
        if self.capture.watch[change.rel] == Watch::Direct {
            self.changes.push(change);
        }
    }

    fn find(&self, position: usize, found: &mut Vec<Row>) -> Result<()> {
        let fact = &self.action.facts().0[position];
        let keep =
            |cells: &rusqlite::Row<'_>| decode_row(cells, &self.model.relations[fact.rel]).map(|row| found.push(row));
        self.sql.del[position].find.each_row(self.connection, fact.values(self.instance), usize::MAX, keep)?;
        Ok(())
    }

    fn delete(&mut self, position: usize) -> Result<(), Stop> {
        let fact = &self.action.facts().0[position];
        let (values, mut found) = (fact.values(self.instance), Vec::new());
        let is_whole_row = fact.columns.len() == self.model.relations[fact.rel].columns.len();
        if !is_whole_row && self.capture.watch[fact.rel] == Watch::Direct {
            self.find(position, &mut found)?;
        }
        let deleted =
            self.sql.del[position].delete.run(self.connection, values).map_err(|error| self.blame(error, fact))?;
        (0..if is_whole_row { deleted } else { 0 }).for_each(|_| self.note(Change::removed(fact.rel, values)));
        found.iter().for_each(|row| self.note(Change::removed(fact.rel, row)));
        Ok(())
    }

    fn insert(&mut self, position: usize) -> Result<(), Stop> {
        let (fact, sql) = (&self.action.facts().1[position], &self.sql.add[position]);
        let (table, values) = (&self.model.relations[fact.rel], fact.values(self.instance));
        // SQLite would make up a key for this null.
        if let Some(key) = table.rowid_alias.filter(|&key| fact.value_in(key, values).is_some_and(Val::is_null)) {
            return Err(self.violated_by(table.rule_name("NOT NULL", &[key]), fact));
        }
        let is_present =
            || sql.present.as_ref().map_or(Ok(false), |present| present.finds_a_row(self.connection, values));
        // Where a key would stop a second copy, the insert itself is the test.
        let tests_itself = table.triggers.is_empty() && table.keys().any(|key| fact.fills(key, values));
        if !tests_itself && is_present()? {
            return Ok(());
        }
        for (key, rival) in &sql.rivals {
            if rival.finds_a_row(self.connection, values)? {
                return if is_present()? { Ok(()) } else { Err(self.violated_by(key.clone(), fact)) };
            }
        }
        match self.write(&sql.insert, values) {
            Ok(()) => self.note(Change::added(fact.rel, values)),
            Err(error) if tests_itself && broken_constraint(&error, self.model).is_some() && is_present()? => {}
            Err(error) => return Err(self.blame(error, fact)),
        }
        Ok(())
    }

    /// Where the triggers have rules of their own, the row is first tried without them. If it fits, the table's
    /// `ON CONFLICT` has nothing to act on, and the statement needs no `OR ABORT`.
    fn write(&self, write: &Write, values: &[Val]) -> rusqlite::Result<()> {
        let run = |statement: &Prepared| statement.run(self.connection, values).map(drop);
        let Some(as_declared) = &write.as_declared else { return run(&write.failing) };
        let heard = self.capture.inbox().changes.len();
        self.connection.execute_batch("SAVEPOINT dbnet_probe")?;
        let fits = self.connection.silently(|| run(&write.failing));
        self.connection.execute_batch("ROLLBACK TO dbnet_probe; RELEASE dbnet_probe")?;
        self.capture.inbox().changes.truncate(heard);
        match fits {
            Ok(()) => run(as_declared),
            // A trigger may still clear the way.
            Err(misfit) => run(&write.failing).map_err(|_| misfit),
        }
    }

    fn added_fact(&self, update: &Affected) -> &Fact {
        &self.action.facts().1[update.fact]
    }

    fn update(&self, update: &Affected) -> rusqlite::Result<()> {
        let values = self.added_fact(update).values(self.instance);
        self.sql.add[update.fact].update.as_ref().map_or(Ok(()), |write| self.write(write, values))
    }

    fn note_update(&mut self, update: &Affected) {
        let fact = &self.action.facts().1[update.fact];
        self.note(Change::removed(fact.rel, &update.row));
        self.note(Change::added(fact.rel, &edit::merged(&update.row, fact, fact.values(self.instance))));
    }

    /// Leaves the updates that collide with a unique value which is still taken.
    fn update_all(&mut self, updates: &mut Vec<Affected>) -> Result<(), Stop> {
        for update in std::mem::take(updates) {
            let heard = self.capture.inbox().changes.len();
            match self.update(&update) {
                Ok(()) => self.note_update(&update),
                Err(error) if is_collision(&error) && !self.connection.is_autocommit() => {
                    self.capture.inbox().changes.truncate(heard);
                    updates.push(update);
                }
                Err(error) => return Err(self.blame(error, self.added_fact(&update))),
            }
        }
        Ok(())
    }

    /// Rows that trade unique values collide in any order. So each is updated while the others are on a shelf.
    fn trade(&mut self, updates: &[Affected]) -> Result<(), Stop> {
        let blame = |error, update| self.blame(error, self.added_fact(update));
        if updates.len() < 2 {
            updates.iter().try_for_each(|update| self.update(update).map_err(|error| blame(error, update)))?;
        } else {
            let table = |update| &self.model.relations[self.added_fact(update).rel];
            updates.iter().try_for_each(|update| shelf::check_no_rule_follows(self.model, table(update)))?;
            let take = |update| Shelf::take(self.connection, table(update), &update.row);
            let old: Vec<Shelf<'_>> = updates.iter().map(take).collect::<rusqlite::Result<_>>()?;
            let mut new = Vec::new();
            for (shelved, update) in old.into_iter().zip(updates) {
                shelved.put_back()?;
                self.update(update).map_err(|error| blame(error, update))?;
                new.push(take(update)?);
            }
            new.into_iter()
                .zip(updates)
                .try_for_each(|(shelved, update)| shelved.put_back().map_err(|error| blame(error, update)))?;
        }
        updates.iter().for_each(|update| self.note_update(update));
        Ok(())
    }
}
