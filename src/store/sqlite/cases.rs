//! `dbnet_cases`: which firings hold a value of a named type.
//!
//! A row for each firing would add a page to every commit. So the index is filled in stretches, from the journal's own
//! rows, and a reader scans the few firings that it lacks.

use std::collections::BTreeSet;

use super::Sqlite;
use super::journal::entry;
use crate::error::Result;
use crate::model::{Model, Type};
use crate::store::cases::{CaseVariable, holds, is_indexed, variables};
use crate::store::{Cases, Entry, Journal};
use crate::value::{Val, to_json};

/// The index is brought up to date when it lacks so many firings.
const STRETCH: i64 = if cfg!(test) { 5 } else { 512 };
/// Beyond its own firings, a transaction indexes at most so many.
const MOST_CAUGHT_UP: i64 = 4 * STRETCH;

/// The index's rows for the firings after `?1`, up to and with `?2`.
const ROWS: &str = "SELECT type, binding ->> ('$.' || json_quote(variable)) AS value, seq
    FROM dbnet_journal CROSS JOIN dbnet_case_variables USING (transition) WHERE seq > ?1 AND seq <= ?2 AND json_valid(binding)";

/// What this connection knows of the index.
#[derive(Default)]
pub(super) struct Upkeep {
    is_wanted: bool,
    /// A firing that the index is known to have. Others may have gone further.
    indexed: i64,
    /// The firings that this transaction has added.
    pub appended: i64,
}

impl Upkeep {
    pub fn new(model: &Model) -> Self {
        Self { is_wanted: !variables(model, |ty| is_indexed(model, ty)).is_empty(), ..Self::default() }
    }
}

impl Sqlite {
    fn stored_variables(&self) -> Result<BTreeSet<CaseVariable>> {
        let read = |row: &rusqlite::Row<'_>| {
            Ok(CaseVariable { transition: row.get(0)?, variable: row.get(1)?, type_name: row.get(2)? })
        };
        Ok(self
            .connection
            .all("SELECT transition, variable, type FROM dbnet_case_variables", [], read)?
            .into_iter()
            .collect())
    }

    fn last_indexed(&self) -> Result<i64> {
        Ok(self.connection.value("SELECT max(cased, pruned) FROM dbnet_net", [])?.unwrap_or(0))
    }

    fn index_next(&mut self, most: i64) -> Result<()> {
        let (after, last) = (self.last_indexed()?, self.last_seq()?);
        self.cases.indexed = last.min(after.saturating_add(most));
        let insert = format!("INSERT OR IGNORE INTO dbnet_cases {ROWS} ORDER BY 1, 2, 3");
        self.connection.prepare_cached(&insert)?.execute([after, self.cases.indexed])?;
        self.connection.prepare_cached("UPDATE dbnet_net SET cased = ?1")?.execute([self.cases.indexed])?;
        Ok(())
    }

    /// Before a commit, with the journal written.
    #[inline]
    pub(super) fn keep_cases_indexed(&mut self) -> Result<()> {
        let appended = std::mem::take(&mut self.cases.appended);
        let is_behind = |db: &Self| db.journal.last_seq.is_some_and(|last| last - db.cases.indexed >= STRETCH);
        if self.cases.is_wanted && appended > 0 && is_behind(self) {
            self.cases.indexed = self.last_indexed()?;
            if is_behind(self) {
                self.index_next(appended + MOST_CAUGHT_UP)?;
            }
        }
        Ok(())
    }

    /// Before the firings up to and with `seq` are deleted.
    pub(super) fn unindex(&self, seq: i64) -> Result<()> {
        if self.format()? >= 2 {
            self.connection
                .execute(&format!("DELETE FROM dbnet_cases WHERE (type, value, seq) IN ({ROWS})"), [0, seq])?;
        }
        Ok(())
    }
}

impl Cases for Sqlite {
    fn index_variables_of(&self, model: &Model) -> Result<()> {
        let (wanted, stored) = (variables(model, |ty| is_indexed(model, ty)), self.stored_variables()?);
        let is_declared = |name: &str| model.types.iter().any(|definition| definition.name == name);
        for CaseVariable { transition, variable, type_name } in stored.difference(&wanted) {
            let is_retyped =
                model.transition_named(transition).is_ok_and(|id| model.transitions[id].var_named(variable).is_some());
            if is_retyped || !is_declared(type_name) {
                let sql = "DELETE FROM dbnet_case_variables WHERE transition = ?1 AND variable = ?2";
                self.connection.execute(sql, (transition, variable))?;
            }
            if !is_declared(type_name) {
                self.connection.execute("DELETE FROM dbnet_cases WHERE type = ?1", [type_name])?;
            }
        }
        let added: Vec<&CaseVariable> = wanted.difference(&stored).collect();
        for CaseVariable { transition, variable, type_name } in &added {
            let mut insert = self.connection.prepare_cached("INSERT INTO dbnet_case_variables VALUES (?1, ?2, ?3)")?;
            insert.execute((transition, variable, type_name))?;
        }
        if !added.is_empty() {
            // Back to the first firing that has one of those.
            let sql = "UPDATE dbnet_net SET cased = coalesce((SELECT seq - 1 FROM dbnet_journal
                WHERE seq <= cased AND transition IN (SELECT value FROM json_each(?1)) ORDER BY seq LIMIT 1), cased)";
            self.connection.execute(sql, [to_json(&Vec::from_iter(added.iter().map(|added| &added.transition)))])?;
        }
        Ok(())
    }

    fn unindexed(&self) -> Result<i64> {
        if self.format()? < 2 {
            return if self.cases.is_wanted { self.journal_length() } else { Ok(0) };
        }
        let has_variables = self.connection.value::<i64>("SELECT 1 FROM dbnet_case_variables LIMIT 1", [])?.is_some();
        Ok(if has_variables { (self.last_seq()? - self.last_indexed()?).max(0) } else { 0 })
    }

    fn index_some(&mut self) -> Result<i64> {
        self.transaction.has_writes = true;
        self.index_next(MOST_CAUGHT_UP)?;
        self.unindexed()
    }

    fn history(&mut self, ty: Type, value: &Val, last: usize) -> Result<Vec<Entry>> {
        self.journal.write(&self.connection, &self.model)?;
        let (type_name, json, columns) = (self.model.type_name(ty), to_json(value), self.entry_columns()?);
        let mut holders = variables(&self.model, |other| other == ty);
        let has_index = self.format()? >= 2;
        let mut stored = if has_index { self.stored_variables()? } else { BTreeSet::new() };
        stored.retain(|variable| variable.type_name == type_name);
        let indexed = if has_index && holders.is_subset(&stored) { self.last_indexed()? } else { 0 };
        holders.extend(stored);

        let mut queries = vec![format!(
            "SELECT {columns} FROM dbnet_journal WHERE seq > ?1 AND instr(binding, ?2) AND ?3 NOT NULL ORDER BY seq DESC"
        )];
        queries.extend((indexed > 0).then(|| {
            format!(
                "SELECT {columns} FROM dbnet_cases CROSS JOIN dbnet_journal USING (seq)
             WHERE seq <= ?1 AND value = ?2 ->> '$' AND type = ?3 ORDER BY seq DESC"
            )
        }));
        let mut found = Vec::new();
        for sql in queries {
            let mut statement = self.connection.prepare_cached(&sql)?;
            let mut entries = statement.query_map((indexed, &json, type_name), entry)?;
            while found.len() < last
                && let Some(entry) = entries.next().transpose()?
            {
                found.extend(Some(entry).filter(|entry| holds(&holders, entry, &json)));
            }
        }
        found.reverse();
        Ok(found)
    }
}
