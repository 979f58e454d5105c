//! Learns what triggers, cascades, defaults and SQL actions changed, from `TEMP` triggers.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rusqlite::functions::FunctionFlags;

use super::connection::Connection;
use super::values::decode;
use super::writes;
use crate::error::Result;
use crate::model::{ForeignKey, Habit, Id, IdVec, Kind, Model, RelId, Relation, find_relation};
use crate::sql::name_of;
use crate::sql::sqlite::parse;
use crate::store::{Change, Changes};
use crate::value::{Row, list};

/// Cells in one call, below SQLite's limit on arguments.
const CELLS: usize = 100;

/// How the store learns of a table's changes, from the cheapest way to the dearest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Watch {
    /// It makes them all itself, and knows the rows.
    Direct,
    Triggers,
    /// By comparing it before and after: `REPLACE` deletes rows without a trigger unless triggers are recursive, and
    /// that setting would change what the user's triggers do. Or `OLD` [may be stale](has_stale_rows).
    Comparison,
}

#[derive(Default)]
pub(super) struct Inbox {
    pub changes: Changes,
    /// A wide row comes in several calls.
    partial_row: Row,
}

#[derive(Default)]
pub(super) struct Capture {
    pub watch: IdVec<RelId, Watch>,
    inbox: Arc<Mutex<Inbox>>,
}

impl Capture {
    pub fn install(connection: &Connection, model: &Arc<Model>) -> Result<Self> {
        for name in connection
            .all("SELECT name FROM temp.sqlite_schema WHERE type = 'trigger'", [], |row| row.get::<_, String>(0))?
        {
            connection.execute_batch(&format!("DROP TRIGGER IF EXISTS temp.{name}"))?;
        }
        let has_triggers = model.sets_off_triggers();
        let capture = Self { watch: watches(model, has_triggers), inbox: Arc::default() };
        let is_recursive = capture.watch.contains(&Watch::Triggers) && !has_triggers;
        connection.execute_batch(&format!("PRAGMA recursive_triggers = {is_recursive}"))?;
        capture.define_function(connection, model.clone())?;
        for (rel, table) in model.relations.entries().filter(|(rel, _)| capture.watch[*rel] == Watch::Triggers) {
            create_triggers(connection, rel.index(), table)?;
        }
        Ok(capture)
    }

    /// `dbnet_changed(relation, added, cells...)`
    fn define_function(&self, connection: &Connection, model: Arc<Model>) -> rusqlite::Result<()> {
        let inbox = self.inbox.clone();
        connection.create_scalar_function("dbnet_changed", -1, FunctionFlags::SQLITE_UTF8, move |call| {
            let (index, added) = (call.get::<u32>(0)? as usize, call.get::<bool>(1)?);
            let Some(table) = model.relations.get(index) else { return Ok(0) };
            let Inbox { changes, partial_row } = &mut *inbox.lock().unwrap_or_else(PoisonError::into_inner);
            let next = table.columns[partial_row.len()..].iter().zip(2..call.len());
            partial_row.extend(next.map(|(column, argument)| decode(call.get_raw(argument), column.ty.base)));
            if partial_row.len() == table.columns.len() {
                changes.push(Change { rel: RelId::new(index), added, row: &std::mem::take(partial_row), token: None });
            }
            Ok(0)
        })
    }

    pub fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn watches(model: &Model, has_triggers: bool) -> IdVec<RelId, Watch> {
    let mut watches = model.relations.map(|_| Watch::Direct);
    for action in &model.actions {
        let replaces_unheard = has_triggers && model.sql_of(action).any(|sql| sql.may(Habit::Replace));
        for &rel in action.writes.iter().filter(|&&rel| model.relations[rel].kind == Kind::Table) {
            let arity = model.relations[rel].columns.len();
            let uses_defaults = action.facts().1.iter().any(|fact| fact.rel == rel && fact.columns.len() < arity);
            let needed = match action.unseen.contains(&rel) {
                true if replaces_unheard || has_stale_rows(model, &model.relations[rel]) => Watch::Comparison,
                unseen if unseen || uses_defaults => Watch::Triggers,
                _ => Watch::Direct,
            };
            watches[rel] = watches[rel].max(needed);
        }
    }
    watches
}

/// A `BEFORE` trigger may change the very row, and the `AFTER` triggers then get the row as it was before both changes.
fn has_stale_rows(model: &Model, table: &Relation) -> bool {
    let mut open = Vec::from_iter(
        table
            .triggers
            .iter()
            .filter(|trigger| parse::may_precede_a_change(&trigger.sql.text))
            .flat_map(|trigger| &trigger.sql.writes)
            .cloned(),
    );
    let mut written = BTreeSet::new();
    while let Some(name) = open.pop() {
        if let Some(rel) = find_relation(&model.relations, &name).filter(|&rel| written.insert(rel)) {
            open.extend(model.relations[rel].triggers.iter().flat_map(|trigger| &trigger.sql.writes).cloned());
            let follows = |key: &ForeignKey| (key.on_delete || key.on_update) && key.parent.eq_ignore_ascii_case(&name);
            open.extend(
                model
                    .relations
                    .iter()
                    .filter(|child| child.foreign_keys.iter().any(follows))
                    .map(|child| child.name.clone()),
            );
        }
    }
    written.iter().any(|&rel| model.relations[rel].name == table.name)
}

fn create_triggers(connection: &Connection, index: usize, table: &Relation) -> rusqlite::Result<()> {
    let report = |row: &str, added: u8| -> String {
        let cells = writes(table).cells(row);
        cells.chunks(CELLS).map(|cells| format!("SELECT dbnet_changed({index}, {added}, {}); ", list(cells))).collect()
    };
    let (old, new, name) = (report("OLD.", 0), report("NEW.", 1), name_of(table));
    for (event, body) in [("INSERT", new.clone()), ("UPDATE", old.clone() + &new), ("DELETE", old)] {
        connection.execute_batch(&format!(
            "CREATE TEMP TRIGGER dbnet_watch_{index}_{event} AFTER {event} ON main.{name} BEGIN {body}END"
        ))?;
    }
    Ok(())
}
