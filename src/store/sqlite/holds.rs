//! The bindings that `run` passes over: `dbnet_parked` and `dbnet_errors`.

use super::Sqlite;
use super::journal::{json_in, write_binding};
use crate::error::Result;
use crate::store::{Binding, Holds, Parked, SetAside, Violation, outcome};
use crate::value::{Named, to_json};

/// A transition with more holds than this is asked about binding by binding.
const MOST_LISTED: usize = 64;

/// For the transitions that were asked about: the bindings in either table, as JSON. `None` if they are too many.
pub(super) type Held = foldhash::HashMap<String, Option<foldhash::HashSet<String>>>;

const PARKED: &str = "SELECT transition, binding, seq, at, violation FROM dbnet_parked";

fn parked(row: &rusqlite::Row<'_>) -> rusqlite::Result<Parked> {
    let (binding, violation) =
        (Named::from_json(&json_in(row, 1)?).unwrap_or_default(), Violation::from_json(&json_in(row, 4)?));
    Ok(Parked {
        transition: row.get(0)?,
        binding,
        seq: row.get(2)?,
        at: row.get(3)?,
        outcome: outcome(violation.is_none()),
        violation,
    })
}

impl Sqlite {
    fn note_hold(&mut self, transition: &str, binding: &Named) {
        if let Some(Some(listed)) = self.held.get_mut(transition) {
            listed.insert(to_json(binding));
        }
    }

    fn delete_hold(&mut self, table: &str, transition: &str, binding: &Named) -> Result<()> {
        let mut delete =
            self.connection.prepare_cached(&format!("DELETE FROM {table} WHERE transition = ?1 AND binding = ?2"))?;
        self.transaction.has_writes |= delete.execute((transition, to_json(binding)))? > 0;
        Ok(())
    }
}

impl Holds for Sqlite {
    fn may_hold(&mut self, binding: &Binding) -> Result<bool> {
        let transition = &self.model.transitions[binding.transition];
        let listed = match self.held.get(&transition.name) {
            Some(listed) => listed,
            None => {
                let sql = "SELECT binding FROM dbnet_parked WHERE transition = ?1
                           UNION ALL SELECT binding FROM dbnet_errors WHERE transition = ?1 LIMIT ?2";
                let first = self.connection.all(sql, (&transition.name, MOST_LISTED as i64), |row| row.get(0))?;
                self.held
                    .entry(transition.name.clone())
                    .or_insert((first.len() < MOST_LISTED).then(|| first.into_iter().collect()))
            }
        };
        let Some(listed) = listed.as_ref().filter(|listed| !listed.is_empty()) else { return Ok(listed.is_none()) };
        let mut json = Vec::with_capacity(128);
        write_binding(&mut json, transition, binding.inputs(&self.model))?;
        Ok(std::str::from_utf8(&json).is_ok_and(|json| listed.contains(json)))
    }

    fn all_parked(&self) -> Result<Vec<Parked>> {
        // A reader does not upgrade the file.
        if self.format()? < 2 {
            Ok(Vec::new())
        } else {
            self.connection.all(&format!("{PARKED} ORDER BY seq"), [], parked)
        }
    }

    fn parked(&self, transition: &str, binding: &Named) -> Result<Option<Parked>> {
        let sql = format!("{PARKED} WHERE transition = ?1 AND binding = ?2");
        Ok(self.connection.all(&sql, (transition, to_json(binding)), parked)?.pop())
    }

    fn park(&mut self, Parked { transition, binding, seq, at, violation, .. }: &Parked) -> Result<()> {
        self.note_hold(transition, binding);
        self.transaction.has_writes = true;
        let mut insert =
            self.connection.prepare_cached("INSERT OR REPLACE INTO dbnet_parked VALUES (?1, ?2, ?3, ?4, ?5)")?;
        insert.execute((transition, to_json(binding), seq, at, violation.as_ref().map(to_json)))?;
        Ok(())
    }

    fn set_asides(&self) -> Result<Vec<SetAside>> {
        self.connection.all("SELECT transition, binding, message, at FROM dbnet_errors ORDER BY at", [], |row| {
            let binding = Named::from_json(&json_in(row, 1)?).unwrap_or_default();
            Ok(SetAside { transition: row.get(0)?, binding, message: row.get(2)?, at: row.get(3)? })
        })
    }

    fn set_aside(&mut self, SetAside { transition, binding, message, at }: &SetAside) -> Result<()> {
        self.note_hold(transition, binding);
        self.delete_hold("dbnet_parked", transition, binding)?;
        let sql = "INSERT INTO dbnet_errors VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET message = ?3, at = ?4 WHERE message != ?3";
        self.transaction.has_writes |=
            self.connection.prepare_cached(sql)?.execute((transition, to_json(binding), message, at))? > 0;
        Ok(())
    }

    fn end_hold(&mut self, transition: &str, binding: &Named) -> Result<()> {
        if let Some(Some(listed)) = self.held.get_mut(transition) {
            listed.remove(&to_json(binding));
        }
        ["dbnet_parked", "dbnet_errors"].iter().try_for_each(|table| self.delete_hold(table, transition, binding))
    }

    fn clear_holds(&self) -> Result<()> {
        Ok(self.connection.execute_batch("DELETE FROM dbnet_parked; DELETE FROM dbnet_errors")?)
    }
}
