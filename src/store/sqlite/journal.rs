//! `dbnet_journal` and the idempotency keys.

use std::ops::Range;

use rusqlite::types::ValueRef;
use serde_json::Value as Json;

use super::Sqlite;
use super::connection::Connection;
use super::prepared::Prepared;
use crate::error::{Error, Result};
use crate::model::{Model, Transition, TransitionId};
use crate::store::entry::delays_from_json;
use crate::store::{Binding, Entry, Filter, Firing, Journal, Tally, Violation, outcome};
use crate::time::{self, Micros, Stamper};
use crate::value::{Named, Val, list, to_json};

/// Rows that one statement inserts. That costs about half as much as a statement for each.
const TOGETHER: usize = 32;
const COLUMNS: usize = 8;
/// Rows that are read at a time, so that a slow consumer holds no read lock and the WAL can restart.
const PAGE: usize = 2000;

/// A firing as its row will have it.
struct Line {
    seq: i64,
    at: Micros,
    transition: TransitionId,
    /// In [`Unwritten::bindings`].
    binding: Range<usize>,
    violation: Option<String>,
    delays: Option<String>,
    user: Option<String>,
}

/// The last firings of the open transaction. They are written when there are enough, or at its commit.
pub(super) struct Unwritten {
    pub last_seq: Option<i64>,
    lines: Vec<Line>,
    bindings: Vec<u8>,
    stamper: Stamper,
    insert_one: Prepared,
    insert_together: Prepared,
}

impl Default for Unwritten {
    fn default() -> Self {
        // `OR FAIL` spares the statement a journal of its own. After a failure the whole transaction is rolled back.
        let insert = |rows| {
            Prepared::new(format!(
                "INSERT OR FAIL INTO dbnet_journal VALUES {}",
                list(vec!["(?, ?, ?, ?, ?, ?, ?, ?)"; rows])
            ))
        };
        Self {
            last_seq: None,
            lines: Vec::new(),
            bindings: Vec::new(),
            stamper: Stamper::default(),
            insert_one: insert(1),
            insert_together: insert(TOGETHER),
        }
    }
}

impl Unwritten {
    pub fn forget(&mut self) {
        self.last_seq = None;
        self.lines.clear();
        self.bindings.clear();
    }

    pub fn write(&mut self, connection: &Connection, model: &Model) -> Result<()> {
        let (insert, rows) =
            if self.lines.len() == TOGETHER { (&self.insert_together, TOGETHER) } else { (&self.insert_one, 1) };
        for lines in self.lines.chunks(rows) {
            insert
                .with(connection, &[], |insert| {
                    for (line, before) in lines.iter().zip((0..).step_by(COLUMNS)) {
                        insert.raw_bind_parameter(before + 1, line.seq)?;
                        insert.raw_bind_parameter(before + 2, ValueRef::Text(self.stamper.stamp(line.at)))?;
                        insert.raw_bind_parameter(before + 3, &model.transitions[line.transition].name)?;
                        insert.raw_bind_parameter(before + 4, ValueRef::Text(&self.bindings[line.binding.clone()]))?;
                        insert.raw_bind_parameter(before + 5, outcome(line.violation.is_none()))?;
                        insert.raw_bind_parameter(before + 6, &line.violation)?;
                        insert.raw_bind_parameter(before + 7, &line.delays)?;
                        insert.raw_bind_parameter(before + 8, &line.user)?;
                    }
                    insert.raw_execute()
                })
                .map_err(|error| Error::from(error).context("cannot write the journal").half_done())?;
        }
        self.lines.clear();
        self.bindings.clear();
        Ok(())
    }
}

/// Appends the values of the transition's first variables, as a JSON object.
pub(super) fn write_binding(json: &mut Vec<u8>, transition: &Transition, values: &[Val]) -> Result<()> {
    let written =
        serde::Serializer::collect_map(&mut serde_json::Serializer::new(json), transition.names().zip(values));
    written.map_err(|error| Error::storage(error.to_string()))
}

/// A cell that holds JSON. One that someone has spoilt reads as `null`.
pub(super) fn json_in(row: &rusqlite::Row<'_>, column: usize) -> rusqlite::Result<Json> {
    Ok(row.get_ref(column)?.as_str().ok().and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default())
}

/// From [`Sqlite::entry_columns`].
pub(super) fn entry(row: &rusqlite::Row<'_>) -> rusqlite::Result<Entry> {
    Ok(Entry {
        seq: row.get(0)?,
        at: row.get(1)?,
        transition: row.get(2)?,
        binding: Named::from_json(&json_in(row, 3)?).unwrap_or_default(),
        outcome: outcome(row.get::<_, String>(4)? == "commit"),
        violation: Violation::from_json(&json_in(row, 5)?),
        delays: delays_from_json(&json_in(row, 6)?).unwrap_or_default(),
        user: row.get(7)?,
    })
}

impl Sqlite {
    /// A reader does not upgrade the file.
    pub(super) fn entry_columns(&self) -> Result<String> {
        let user = if self.format()? < 2 { "NULL" } else { "fired_by" };
        Ok(format!("seq, at, transition, binding, outcome, violation, delays, {user}"))
    }
}

impl Journal for Sqlite {
    fn append(&mut self, firing: &Firing) -> Result<i64> {
        let seq = self.journal.last_seq.map_or_else(|| self.last_seq(), Ok)? + 1;
        let (journal, Binding { transition, values }) = (&mut self.journal, &firing.binding);
        let start = journal.bindings.len();
        write_binding(&mut journal.bindings, &self.model.transitions[*transition], values)?;
        let seconds = || firing.delays.iter().copied().map(time::to_seconds).collect::<Vec<_>>();
        journal.lines.push(Line {
            seq,
            at: firing.at,
            transition: *transition,
            binding: start..journal.bindings.len(),
            violation: firing.violation.as_ref().map(to_json),
            delays: (!firing.delays.is_empty()).then(|| to_json(&seconds())),
            user: firing.user.clone(),
        });
        (journal.last_seq, self.transaction.has_writes) = (Some(seq), true);
        self.cases.appended += 1;
        if journal.lines.len() == TOGETHER {
            journal.write(&self.connection, &self.model)?;
        }
        Ok(seq)
    }

    fn last_seq(&self) -> Result<i64> {
        let sql = "SELECT max(pruned, (SELECT coalesce(max(seq), 0) FROM dbnet_journal)) FROM dbnet_net";
        Ok(self.connection.value(sql, [])?.unwrap_or(0))
    }

    fn journal_length(&self) -> Result<i64> {
        Ok(self.connection.value("SELECT count(*) FROM dbnet_journal", [])?.unwrap_or(0))
    }

    fn has_users(&self) -> Result<bool> {
        Ok(self.format()? >= 2
            && self
                .connection
                .value::<i64>("SELECT 1 FROM dbnet_journal WHERE fired_by NOT NULL LIMIT 1", [])?
                .is_some())
    }

    fn tally(&self, after: i64) -> Result<Vec<Tally>> {
        let sql = "SELECT transition, outcome, count(*) FROM dbnet_journal WHERE seq > ?1 GROUP BY 1, 2";
        self.connection
            .all(sql, [after], |row| Ok(Tally { transition: row.get(0)?, outcome: row.get(1)?, firings: row.get(2)? }))
    }

    fn first_seq_since(&self, since: Micros) -> Result<Option<i64>> {
        self.connection.value("SELECT seq FROM dbnet_journal WHERE at >= ?1 ORDER BY seq LIMIT 1", [time::iso(since)])
    }

    fn entries(&self, filter: &Filter, visit: &mut dyn FnMut(Entry) -> Result<bool>) -> Result<()> {
        const MATCHING: &str = "FROM dbnet_journal WHERE seq > ?1 AND seq < ?2 AND (?3 IS NULL OR transition = ?3)
            AND (?4 IS NULL OR (instr(binding, substr(json_quote(?4), 2, length(json_quote(?4)) - 2))
                AND EXISTS (SELECT 1 FROM json_each(binding)
                    WHERE CAST(value AS TEXT) = ?4 OR (type = ?4 AND type IN ('true', 'false', 'null')))))";
        let (mut after, before) =
            (filter.after, filter.before.map_or_else(|| self.last_seq().map(|last| last + 1), Ok)?);
        if let Some(last) = filter.last {
            let sql = format!("SELECT seq {MATCHING} ORDER BY seq DESC LIMIT 1 OFFSET ?5");
            after =
                self.connection.value(&sql, (after, before, &filter.transition, &filter.value, last))?.unwrap_or(after);
        }
        let sql = format!("SELECT {} {MATCHING} ORDER BY seq LIMIT {PAGE}", self.entry_columns()?);
        loop {
            let page = self.connection.all(&sql, (after, before, &filter.transition, &filter.value), entry)?;
            let is_last = page.len() < PAGE;
            for entry in page {
                after = entry.seq;
                if !visit(entry)? {
                    return Ok(());
                }
            }
            if is_last {
                return Ok(());
            }
        }
    }

    fn prune(&mut self, seq: i64) -> Result<usize> {
        let seq = seq.min(self.last_seq()?);
        self.transaction.has_writes = true;
        self.unindex(seq)?;
        self.connection.execute("UPDATE dbnet_net SET pruned = max(pruned, ?1)", [seq])?;
        Ok(self.connection.execute("DELETE FROM dbnet_journal WHERE seq <= ?1", [seq])?)
    }

    fn prune_keys(&mut self, seq: i64) -> Result<()> {
        self.transaction.has_writes |= self.connection.execute("DELETE FROM dbnet_keys WHERE seq <= ?1", [seq])? > 0;
        Ok(())
    }

    fn keyed(&self, key: &str) -> Result<Option<(String, Entry)>> {
        let sql = "SELECT request, result FROM dbnet_keys WHERE key = ?1";
        let first =
            self.connection.all(sql, [key], |row| Ok((row.get(0)?, Entry::from_json(&json_in(row, 1)?))))?.pop();
        let unreadable = |_| Error::storage(format!("the stored result of the key `{key}` is unreadable"));
        first.map(|(request, entry)| Ok((request, entry.map_err(unreadable)?))).transpose()
    }

    fn keys(&self, visit: &mut dyn FnMut(&str, &str, Entry) -> Result<()>) -> Result<()> {
        for key in self.connection.all("SELECT key FROM dbnet_keys", [], |row| row.get::<_, String>(0))? {
            self.keyed(&key)?.map_or(Ok(()), |(request, entry)| visit(&key, &request, entry))?;
        }
        Ok(())
    }

    fn remember_key(&mut self, key: &str, request: &str, entry: &Entry) -> Result<()> {
        self.transaction.has_writes = true;
        let mut insert = self.connection.prepare_cached("INSERT INTO dbnet_keys VALUES (?1, ?2, ?3, ?4)")?;
        insert.execute((key, entry.seq, request, to_json(entry)))?;
        Ok(())
    }
}
