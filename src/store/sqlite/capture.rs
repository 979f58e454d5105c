//! Learns what triggers, cascades, defaults and SQL actions changed, from `TEMP` triggers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rusqlite::functions::FunctionFlags;

use super::connection::{Database, decode};
use crate::error::Result;
use crate::model::{Habit, Id, IdVec, Kind, Model, RelId};
use crate::sql::{name_of, writes};
use crate::store::Changes;
use crate::value::{Row, list};

/// Cells in one call, below SQLite's limit on arguments.
const CELLS: usize = 100;

/// How the store learns of a table's changes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Watch {
    /// It makes them all itself, and knows the rows.
    Direct,
    Triggers,
    /// By comparing it before and after: `REPLACE` deletes rows without a trigger unless triggers are recursive, and
    /// that setting would change what the user's triggers do.
    Comparison,
}

#[derive(Default)]
pub(super) struct Inbox {
    pub changes: Changes,
    partial: Row,
}

pub(super) struct Capture {
    pub watch: IdVec<RelId, Watch>,
    inbox: Arc<Mutex<Inbox>>,
}

impl Capture {
    pub fn none(model: &Model) -> Self {
        Self { watch: model.relations.map(|_| Watch::Direct), inbox: Arc::default() }
    }

    pub fn install(db: &Database, model: &Arc<Model>) -> Result<Self> {
        Self::uninstall(db)?;
        let mut capture = Self::none(model);
        let has_triggers = model
            .actions
            .iter()
            .flat_map(|action| &action.writes)
            .any(|&rel| !model.relations[rel].triggers.is_empty());
        for action in &model.actions {
            let blind = has_triggers && model.sql_of(action).any(|sql| sql.may(Habit::Replace));
            for &rel in action.writes.iter().filter(|&&rel| model.relations[rel].kind == Kind::Table) {
                let columns = &model.relations[rel].columns;
                let partial = action.facts().1.iter().any(|fact| fact.rel == rel && fact.columns.len() < columns.len());
                let unseen = action.unseen.contains(&rel);
                if unseen && blind {
                    capture.watch[rel] = Watch::Comparison;
                } else if (unseen || partial) && capture.watch[rel] == Watch::Direct {
                    capture.watch[rel] = Watch::Triggers;
                }
            }
        }
        let watched: Vec<RelId> = model.relations.ids().filter(|&rel| capture.watch[rel] == Watch::Triggers).collect();
        db.conn.execute_batch(&format!("PRAGMA recursive_triggers = {}", !watched.is_empty() && !has_triggers))?;
        let (inbox, own) = (capture.inbox.clone(), model.clone());
        db.conn.create_scalar_function("dbnet_changed", -1, FunctionFlags::SQLITE_UTF8, move |call| {
            let (rel, added) = (call.get::<u32>(0)? as usize, call.get::<bool>(1)?);
            let Some(columns) = own.relations.get(rel).map(|relation| &relation.columns) else { return Ok(0) };
            let inbox = &mut *inbox.lock().unwrap_or_else(PoisonError::into_inner);
            let next = columns[inbox.partial.len()..].iter().zip(2..call.len());
            inbox.partial.extend(next.map(|(column, at)| decode(call.get_raw(at), column.ty.base)));
            if inbox.partial.len() == columns.len() {
                inbox.changes.push(RelId::new(rel), added, &std::mem::take(&mut inbox.partial));
            }
            Ok(0)
        })?;
        for rel in watched {
            let number = rel.index();
            let report = |row: &str, added: u8| -> String {
                let cells = writes::cells(&model.relations[rel], row);
                cells
                    .chunks(CELLS)
                    .map(|cells| format!("SELECT dbnet_changed({number}, {added}, {}); ", list(cells)))
                    .collect()
            };
            let (old, new) = (report("OLD.", 0), report("NEW.", 1));
            for (event, body) in [("INSERT", new.clone()), ("UPDATE", old.clone() + &new), ("DELETE", old)] {
                let table = name_of(&model.relations[rel]);
                db.conn.execute_batch(&format!(
                    "CREATE TEMP TRIGGER dbnet_watch_{number}_{event} AFTER {event} ON main.{table} BEGIN {body}END"
                ))?;
            }
        }
        Ok(capture)
    }

    pub fn uninstall(db: &Database) -> Result<()> {
        for name in
            db.all("SELECT name FROM temp.sqlite_schema WHERE type = 'trigger'", [], |row| row.get::<_, String>(0))?
        {
            db.conn.execute_batch(&format!("DROP TRIGGER IF EXISTS temp.{name}"))?;
        }
        Ok(())
    }

    pub fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
