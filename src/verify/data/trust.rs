//! Whether the user's SQL gives one result for one state. A state is a set of rows, without a time or an order.

use std::collections::BTreeSet;

use crate::model::{
    Action, Column, Form, Habit, Model, Proviso, RelId, Relation, UserSql, Write, find_relation, reached,
};
use crate::value::Base;

pub(super) struct Trust<'a> {
    pub model: &'a Model,
    /// The net or its first snapshot has the text `now`.
    pub says_now: bool,
}

fn has(names: &BTreeSet<String>, column: &Column) -> bool {
    names.contains(&column.name.to_ascii_lowercase())
}

fn has_key(table: &Relation, given: &BTreeSet<String>, sorted: &BTreeSet<String>) -> bool {
    let decides = |&position: &usize| {
        let column = &table.columns[position];
        has(given, column) || (has(sorted, column) && (column.not_null || table.rowid_alias == Some(position)))
    };
    table.keys().chain(table.rowid_alias.as_ref().map(std::slice::from_ref)).any(|key| key.iter().all(decides))
}

impl Trust<'_> {
    fn table(&self, name: &str) -> Option<&Relation> {
        find_relation(&self.model.relations, name).map(|rel| &self.model.relations[rel])
    }

    /// With the views that it reads.
    pub fn relation(&self, rel: RelId) -> bool {
        let relations = &self.model.relations;
        relations[rel]
            .reads
            .iter()
            .chain([&rel])
            .all(|&source| !relations[source].is_virtual && self.sql(&relations[source].sql))
    }

    pub fn sql(&self, sql: &UserSql) -> bool {
        let tables = Vec::from_iter(
            reached(&self.model.relations, sql.tables()).into_iter().map(|rel| &self.model.relations[rel]),
        );
        let columns = || tables.iter().filter(|table| !table.is_opaque()).flat_map(|table| &table.columns);
        let is_column =
            |name: &String| !tables.is_empty() && tables.iter().all(|table| table.column_named(name).is_some());
        let is_known = |name: &String| {
            self.table(name).is_some()
                || sql.local_names.contains(name)
                || ["json_each", "json_tree"].contains(&&**name)
        };
        let is_inexact = |column: &Column| {
            matches!(column.ty.base, Base::Real | Base::Raw)
                || matches!(column.form, Form::DecimalNumber | Form::DecimalText)
        };
        let is_met = |proviso: &Proviso| match proviso {
            Proviso::Key { table, given, sorted } => {
                !sql.local_names.contains(table) && self.table(table).is_some_and(|table| has_key(table, given, sorted))
            }
            Proviso::Exact(names) => {
                // A name that is no table's column may stand for any.
                let is_direct = names.iter().all(|name| columns().any(|column| column.name.eq_ignore_ascii_case(name)));
                !columns().any(|column| is_inexact(column) && (!is_direct || has(names, column)))
            }
            Proviso::NoCollation => columns().all(|column| column.collation.is_none()),
            Proviso::NoNow => !self.says_now,
            Proviso::Write(write) => self.is_single(write) || self.commutes(write, sql),
        };
        !sql.is_volatile()
            && !sql.may(Habit::DependOnRowOrder)
            && sql.row_positions.iter().all(is_column)
            && sql.reads.iter().all(is_known)
            && sql.provisos.iter().all(is_met)
    }

    /// Whether it changes at most one row, or several in an order of its own.
    fn is_single(&self, write: &Write) -> bool {
        write
            .given
            .as_ref()
            .is_none_or(|given| self.table(&write.table).is_some_and(|table| has_key(table, given, &BTreeSet::new())))
    }

    /// Whether the order of its rows cannot show in its own table.
    fn commutes(&self, write: &Write, sql: &UserSql) -> bool {
        let Some(rel) = find_relation(&self.model.relations, &write.table) else { return false };
        let table = &self.model.relations[rel];
        let draws_ids = write
            .inserted
            .as_ref()
            .zip(table.rowid_alias)
            .is_some_and(|(named, id)| !named.is_empty() && !has(named, &table.columns[id]));
        let moves_key = |index: &crate::model::Index| {
            index.unique
                && (!index.plain || index.columns.iter().any(|&column| has(&write.updated, &table.columns[column])))
        };
        let reads_itself = || reached(&self.model.relations, sql.reads.iter().map(String::as_str)).contains(&rel);
        let meets_itself = !write.updated.is_empty() && (reads_itself() || table.indexes.iter().any(moves_key));
        !(draws_ids || meets_itself || write.resolves_conflicts || table.sql.may(Habit::ResolveConflicts))
    }

    pub fn action(&self, action: &Action) -> bool {
        let tables = || action.writes.iter().map(|&rel| &self.model.relations[rel]);
        let triggers = || tables().flat_map(|table| &table.triggers).map(|trigger| &trigger.sql);
        let all = || triggers().chain(action.statements().iter().map(|statement| &statement.sql));
        let has_triggers = |table: &Relation| !table.triggers.is_empty();
        let by_sql = all()
            .flat_map(UserSql::writes)
            .any(|write| !self.is_single(write) && self.table(&write.table).is_none_or(has_triggers));
        let by_fact = action.facts().0.iter().any(|fact| {
            let table = &self.model.relations[fact.rel];
            let is_whole = fact.columns.len() == table.columns.len();
            has_triggers(table)
                && !is_whole
                && !table.keys().any(|key| key.iter().all(|column| fact.columns.contains(column)))
        });
        let by_cascade = tables()
            .any(|table| has_triggers(table) && table.foreign_keys.iter().any(|key| key.on_delete || key.on_update));
        // For several rows, triggers run in the order of the rows. That cannot show if they only add to tables that none reads.
        let only_appends = |sql: &UserSql| {
            let appends = |write: &Write| write.inserted.is_some() && self.commutes(write, sql);
            let read = reached(&self.model.relations, sql.reads.iter().map(String::as_str));
            sql.writes().all(appends)
                && !sql.may(Habit::CutTriggersShort)
                && !read.iter().any(|rel| action.writes.contains(rel))
        };
        // A rule that is known as a formula is no longer SQL.
        let rules =
            tables().flat_map(|table| &table.checks).filter(|check| check.broken.is_none()).map(|check| &check.sql);
        all().chain(rules).all(|sql| self.sql(sql))
            && action.reads.iter().all(|&rel| self.relation(rel))
            && (!(by_sql || by_fact || by_cascade) || triggers().all(only_appends))
    }
}
