//! `dbnet_journal`, the idempotency keys, and the bindings that were set aside.

use rusqlite::types::ValueRef;
use serde::Serialize;
use serde_json::Value as Json;

use super::connection::Database;
use crate::error::{Error, Result};
use crate::model::Model;
use crate::store::record::{Entry, Record, delays, outcome, violation};
use crate::time::{self, Stamper};
use crate::value::Named;

/// Appends to the journal, and reuses its buffers.
#[derive(Default)]
pub(crate) struct Writer {
    last: Option<i64>,
    stamper: Stamper,
    binding: Vec<u8>,
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

impl Writer {
    /// To be called when another connection has written, or a transaction was lost.
    pub fn forget(&mut self) {
        self.last = None;
    }

    pub fn append(&mut self, db: &Database, model: &Model, record: &Record) -> Result<i64> {
        let seq = self.last.map_or_else(|| db.last_seq(), Ok)? + 1;
        let transition = &model.transitions[record.transition];
        self.binding.clear();
        let mut serializer = serde_json::Serializer::new(&mut self.binding);
        serde::Serializer::collect_map(&mut serializer, transition.names().zip(&record.binding))
            .map_err(|error| Error::storage(error.to_string()))?;
        let delays = (!record.delays.is_empty())
            .then(|| to_json(&record.delays.iter().copied().map(time::to_seconds).collect::<Vec<_>>()));
        db.conn.prepare_cached("INSERT INTO dbnet_journal VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)")?.execute((
            seq,
            ValueRef::Text(self.stamper.stamp(record.at)),
            &transition.name,
            ValueRef::Text(&self.binding),
            outcome(record.violation.is_none()),
            record.violation.as_ref().map(to_json),
            delays,
        ))?;
        Ok(*self.last.insert(seq))
    }
}

/// Which journal rows to read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    pub after: i64,
    pub before: Option<i64>,
    pub transition: Option<String>,
    /// A value that the binding must hold, as text.
    pub value: Option<String>,
    /// Only the last so many.
    pub last: Option<u32>,
}

/// A binding that `run` has set aside.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct SetAside {
    pub transition: String,
    pub binding: Named,
    pub message: String,
    pub at: String,
}

impl Database {
    pub fn last_seq(&self) -> Result<i64> {
        Ok(self
            .value("SELECT max(pruned, (SELECT coalesce(max(seq), 0) FROM dbnet_journal)) FROM dbnet_net", [])?
            .unwrap_or(0))
    }

    /// Reads in pages, so that a slow consumer holds no read lock and the WAL can restart.
    pub fn journal(&self, filter: &Filter, mut visit: impl FnMut(Entry) -> Result<bool>) -> Result<()> {
        const PAGE: usize = 2000;
        const MATCHING: &str = "FROM dbnet_journal WHERE seq > ?1 AND seq < ?2 AND (?3 IS NULL OR transition = ?3) AND (?4 IS NULL
            OR (instr(binding, substr(json_quote(?4), 2, length(json_quote(?4)) - 2))
                AND EXISTS (SELECT 1 FROM json_each(binding) WHERE CAST(value AS TEXT) = ?4 OR (type = ?4 AND type IN ('true', 'false', 'null')))))";
        let (mut after, before) =
            (filter.after, filter.before.map_or_else(|| self.last_seq().map(|last| last + 1), Ok)?);
        if let Some(last) = filter.last {
            let sql = format!("SELECT seq {MATCHING} ORDER BY seq DESC LIMIT 1 OFFSET ?5");
            after = self.value(&sql, (after, before, &filter.transition, &filter.value, last))?.unwrap_or(after);
        }
        let sql = format!(
            "SELECT seq, at, transition, binding, outcome, violation, delays {MATCHING} ORDER BY seq LIMIT {PAGE}"
        );
        loop {
            let page = self.all(&sql, (after, before, &filter.transition, &filter.value), |row| {
                let json = |at| {
                    Ok::<Json, rusqlite::Error>(
                        row.get_ref(at)?
                            .as_str()
                            .ok()
                            .and_then(|text| serde_json::from_str(text).ok())
                            .unwrap_or_default(),
                    )
                };
                Ok(Entry {
                    seq: row.get(0)?,
                    at: row.get(1)?,
                    transition: row.get(2)?,
                    binding: Named::from_json(&json(3)?).unwrap_or_default(),
                    outcome: outcome(row.get::<_, String>(4)? == "commit"),
                    violation: violation(&json(5)?),
                    delays: delays(&json(6)?).unwrap_or_default(),
                })
            })?;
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

    /// Deletes the journal up to and with `seq`. Later firings still count on from the last one.
    pub fn prune(&self, seq: i64, keys: bool) -> Result<usize> {
        let seq = seq.min(self.last_seq()?);
        self.conn.execute("UPDATE dbnet_net SET pruned = max(pruned, ?1)", [seq])?;
        if keys {
            self.conn.execute("DELETE FROM dbnet_keys WHERE seq <= ?1", [seq])?;
        }
        Ok(self.conn.execute("DELETE FROM dbnet_journal WHERE seq <= ?1", [seq])?)
    }

    /// What the key got the first time, if it has been used. With another request that is an error.
    pub fn keyed(&self, key: &str, request: &str) -> Result<Option<Entry>> {
        let rows: Vec<(String, String)> =
            self.all("SELECT request, result FROM dbnet_keys WHERE key = ?1", [key], |row| row.try_into())?;
        let Some((first, result)) = rows.into_iter().next() else { return Ok(None) };
        if first != request {
            return Err(Error::usage(format!("the key `{key}` was used for another request: {first}")).at_field("key"));
        }
        let entry = serde_json::from_str(&result).ok().and_then(|json| Entry::from_json(&json).ok());
        entry.map(Some).ok_or_else(|| Error::storage(format!("the stored result of the key `{key}` is unreadable")))
    }

    pub fn remember_key(&self, key: &str, request: &str, entry: &Entry) -> Result<()> {
        self.conn.prepare_cached("INSERT INTO dbnet_keys VALUES (?1, ?2, ?3, ?4)")?.execute((
            key,
            entry.seq,
            request,
            to_json(entry),
        ))?;
        Ok(())
    }

    pub fn set_asides(&self) -> Result<Vec<SetAside>> {
        self.all("SELECT transition, binding, message, at FROM dbnet_errors ORDER BY at", [], |row| {
            let binding = serde_json::from_str(&row.get::<_, String>(1)?).ok().and_then(|json| Named::from_json(&json));
            Ok(SetAside {
                transition: row.get(0)?,
                binding: binding.unwrap_or_default(),
                message: row.get(2)?,
                at: row.get(3)?,
            })
        })
    }

    /// Says whether it wrote. It does not if the row is there already: that would wake the other workers, and they would wake us.
    pub fn set_aside(&self, aside: &SetAside) -> Result<bool> {
        let sql = "INSERT INTO dbnet_errors VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET message = ?3, at = ?4 WHERE message != ?3";
        Ok(self.conn.prepare_cached(sql)?.execute((
            &aside.transition,
            to_json(&aside.binding),
            &aside.message,
            &aside.at,
        ))? > 0)
    }

    pub fn clear_set_aside(&self, transition: &str, binding: &Named) -> Result<()> {
        self.conn
            .prepare_cached("DELETE FROM dbnet_errors WHERE transition = ?1 AND binding = ?2")?
            .execute((transition, to_json(binding)))?;
        Ok(())
    }
}

impl std::fmt::Display for SetAside {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}({}): {}", self.transition, self.binding, self.message)
    }
}
