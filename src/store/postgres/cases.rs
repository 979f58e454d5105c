//! `dbnet_cases`: which firings hold a value of a named type. Each firing writes its own rows, so it is never behind.

use std::collections::BTreeSet;

use super::Postgres;
use super::call::{Call, Param};
use super::entries::{COLUMNS, entry};
use crate::error::Result;
use crate::model::{Model, Type};
use crate::store::cases::{CaseVariable, holds, is_indexed, variables};
use crate::store::{Cases, Entry};
use crate::value::{Base, Val, to_json};

/// Of a value, in characters.
const LONGEST_KEY: usize = 200;

/// What the index has for a value: the start of its text in the journal.
pub(super) fn key(value: &Val) -> String {
    let json = serde_json::to_value(value).unwrap_or_default();
    json.as_str().map_or_else(|| json.to_string(), str::to_owned).chars().take(LONGEST_KEY).collect()
}

/// The index's rows for some of the journal's.
pub(super) fn rows_of(firings: &str) -> String {
    format!(
        "SELECT type, left(binding ->> variable, {LONGEST_KEY}), seq FROM {firings} JOIN dbnet_case_variables USING (transition) WHERE binding ->> variable IS NOT NULL"
    )
}

impl Postgres {
    fn stored_variables(&self) -> Result<BTreeSet<CaseVariable>> {
        let rows = self.rows(Call::new("SELECT transition, variable, type FROM dbnet_case_variables"))?;
        Ok(rows
            .iter()
            .map(|row| CaseVariable { transition: row.text(0), variable: row.text(1), type_name: row.text(2) })
            .collect())
    }
}

impl Cases for Postgres {
    fn index_variables_of(&self, model: &Model) -> Result<()> {
        let (wanted, stored) = (variables(model, |ty| is_indexed(model, ty)), self.stored_variables()?);
        let names = Vec::from_iter(model.types.iter().map(|definition| Val::text(&definition.name)));
        if stored.iter().any(|variable| !names.contains(&Val::text(&variable.type_name))) {
            for table in ["dbnet_case_variables", "dbnet_cases"] {
                self.rows(
                    Call::once(format!("DELETE FROM {table} WHERE type <> ALL ($1)"))
                        .with(Param::list(Base::String, &names)),
                )?;
            }
        }
        let added = Vec::from_iter(wanted.difference(&stored));
        for CaseVariable { transition, variable, type_name } in &added {
            let sql = "INSERT INTO dbnet_case_variables VALUES ($1, $2, $3) ON CONFLICT (transition, variable) DO UPDATE SET type = $3";
            self.link().outbox()?.push(Call::new(sql).with(&**transition).with(&**variable).with(&**type_name));
        }
        if !added.is_empty() {
            let transitions = Vec::from_iter(added.iter().map(|added| Val::text(&added.transition)));
            let fill = format!(
                "INSERT INTO dbnet_cases {} AND transition = ANY ($1) ON CONFLICT DO NOTHING",
                rows_of("dbnet_journal")
            );
            self.rows(Call::once(fill).with(Param::list(Base::String, &transitions)))?;
        }
        Ok(())
    }

    fn unindexed(&self) -> Result<i64> {
        Ok(0)
    }

    fn index_some(&mut self) -> Result<i64> {
        Ok(0)
    }

    fn history(&mut self, ty: Type, value: &Val, last: usize) -> Result<Vec<Entry>> {
        if let Some(call) = self.journal_lines() {
            let rows = self.rows(call)?;
            self.journal.numbers.extend(rows.iter().map(|row| row.int(0)));
        }
        let (type_name, json, mut holders) =
            (self.model.type_name(ty), to_json(value), variables(&self.model, |other| other == ty));
        holders.extend(self.stored_variables()?.into_iter().filter(|variable| variable.type_name == type_name));
        // A type that is not indexed is a measure, such as an amount.
        let query = match is_indexed(&self.model, ty) {
            true => Call::once(format!("SELECT {COLUMNS} FROM dbnet_cases JOIN dbnet_journal USING (seq) WHERE type = $1 AND value = $2 ORDER BY seq DESC")).with(type_name).with(key(value)),
            false => Call::once(format!("SELECT {COLUMNS} FROM dbnet_journal WHERE strpos(binding::text, $1) > 0 ORDER BY seq DESC")).with(&*json),
        };
        let mut found = Vec::new();
        self.link().stream(Vec::new(), query, &mut |row| {
            found.extend(Some(entry(&row)).filter(|entry| found.len() < last && holds(&holders, entry, &json)));
            found.len() < last
        })?;
        found.reverse();
        Ok(found)
    }
}
