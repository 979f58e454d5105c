//! The statements that move tokens and apply facts. Every value in them is a parameter.

use super::select::{Style, available};
use super::{column_list, equals, name_of, quote, read};
use crate::model::{DefaultValue, Fact, Habit, Relation};
use crate::value::{join, list};

fn placeholders(count: usize) -> String {
    list((1..=count).map(|at| format!("?{at}")))
}

/// The columns equal the parameters that follow the first `skip`.
pub(crate) fn matching(relation: &Relation, columns: &[usize], skip: usize) -> String {
    let each = columns.iter().enumerate().map(|(at, &column)| {
        let column = &relation.columns[column];
        equals(column, &quote(&column.name), &format!("?{}", skip + at + 1), true)
    });
    if columns.is_empty() { "1".to_owned() } else { join(each, " AND ") }
}

/// All columns as the net sees them, each after `prefix`.
pub(crate) fn cells(relation: &Relation, prefix: &str) -> Vec<String> {
    relation.columns.iter().map(|column| read(column, &format!("{prefix}{}", quote(&column.name)))).collect()
}

pub(crate) fn every_column(relation: &Relation) -> Vec<usize> {
    (0..relation.columns.len()).collect()
}

pub(crate) fn stored_columns(relation: &Relation) -> Vec<usize> {
    (0..relation.columns.len()).filter(|&at| !relation.columns[at].generated).collect()
}

pub(crate) fn insert(relation: &Relation, columns: &[usize]) -> String {
    insert_with(relation, columns, conflict(relation))
}

fn insert_with(relation: &Relation, columns: &[usize], conflict: &str) -> String {
    let head = format!("INSERT{conflict} INTO {}", name_of(relation));
    if columns.is_empty() {
        return format!("{head} DEFAULT VALUES");
    }
    format!("{head} ({}) VALUES ({})", column_list(relation, columns.iter().copied()), placeholders(columns.len()))
}

pub(crate) fn delete(relation: &Relation, columns: &[usize]) -> String {
    format!("DELETE FROM {} WHERE {}", name_of(relation), matching(relation, columns, 0))
}

pub(crate) fn find(relation: &Relation, columns: &[usize]) -> String {
    let cells = cells(relation, "");
    let cells = if cells.is_empty() { "1".to_owned() } else { list(cells) };
    format!("SELECT {cells} FROM {} WHERE {}", name_of(relation), matching(relation, columns, 0))
}

/// A table's own `ON CONFLICT` would hide a violation. `OR ABORT` also overrides `OR IGNORE` inside the user's
/// triggers, so other tables go without.
fn conflict(relation: &Relation) -> &'static str {
    if relation.sql.may(Habit::ResolveConflicts) { " OR ABORT" } else { "" }
}

pub(crate) struct AddSql {
    pub insert: String,
    /// Finds the fact. `None` where SQLite gives it a new key, so that it is never there already.
    pub present: Option<String>,
    /// Gives the row with the fact's primary key the fact's other values.
    pub update: Option<String>,
}

pub(crate) fn add(relation: &Relation, fact: &Fact) -> AddSql {
    add_with(relation, fact, conflict(relation))
}

pub(crate) fn add_with(relation: &Relation, fact: &Fact, conflict: &str) -> AddSql {
    let name = name_of(relation);
    let given = |at: &usize| fact.columns.contains(at);
    let has_key = !relation.primary_key.is_empty() && relation.primary_key.iter().all(given);
    let mut conditions = vec![matching(relation, &fact.columns, 0)];
    for column in
        stored_columns(relation).into_iter().filter(|at| !has_key && !given(at)).map(|at| &relation.columns[at])
    {
        let default = match &column.default {
            DefaultValue::Constant(value) => super::literal(value),
            DefaultValue::Sql(sql) => format!("({})", sql.text),
        };
        conditions.push(equals(column, &quote(&column.name), &default, true));
    }
    let numbered = fact.columns.iter().enumerate().map(|(at, &column)| (column, format!("?{}", at + 1)));
    let key = numbered.clone().filter(|(at, _)| relation.primary_key.contains(at)).map(|(at, value)| {
        let cell = quote(&relation.columns[at].name);
        if relation.key_collation(at).is_some() {
            format!("{cell} = {value}")
        } else {
            equals(&relation.columns[at], &cell, &value, false)
        }
    });
    // Under a collation, the same key may be spelt anew.
    let rest: Vec<_> = numbered
        .filter(|(at, _)| !relation.primary_key.contains(at) || relation.key_collation(*at).is_some())
        .collect();
    let set = list(rest.iter().map(|(at, value)| format!("{} = {value}", quote(&relation.columns[*at].name))));
    AddSql {
        insert: insert_with(relation, &fact.columns, conflict),
        present: relation
            .rowid_alias
            .is_none_or(|at| given(&at))
            .then(|| format!("SELECT 1 FROM {name} WHERE {}", conditions.join(" AND "))),
        update: (has_key && !rest.is_empty())
            .then(|| format!("UPDATE{conflict} {name} SET {set} WHERE {}", join(key, " AND "))),
    }
}

pub(crate) struct TokenSql {
    /// The ids of the available tokens with these values, oldest first.
    pub oldest: String,
    pub oldest_ahead: String,
    pub delete: String,
    /// Takes the values, then `_due`.
    pub insert: String,
    /// The values, `_id` and `_due` of the delayed tokens, by their time.
    pub delayed: String,
}

pub(crate) fn tokens(relation: &Relation) -> TokenSql {
    let (name, columns) = (name_of(relation), every_column(relation));
    let oldest = |style| {
        format!(
            "SELECT _id FROM {name} WHERE {} AND {} ORDER BY _id",
            matching(relation, &columns, 0),
            available("_due", style)
        )
    };
    let own: String = relation.columns.iter().map(|column| format!("{}, ", quote(&column.name))).collect();
    TokenSql {
        oldest: oldest(Style::Prepared),
        oldest_ahead: oldest(Style::Lookahead),
        delete: format!("DELETE FROM {name} WHERE _id = ?1"),
        insert: format!("INSERT INTO {name} ({own}_due) VALUES ({})", placeholders(columns.len() + 1)),
        delayed: format!("SELECT {own}_id, _due FROM {name} WHERE _due IS NOT NULL ORDER BY _due, _id"),
    }
}
