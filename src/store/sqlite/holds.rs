//! The bindings that `run` passes over.

use super::Sqlite;
use super::journal::json_in;
use crate::error::Result;
use crate::store::{Holds, SetAside};
use crate::value::{Named, to_json};

impl Holds for Sqlite {
    fn set_asides(&self) -> Result<Vec<SetAside>> {
        self.connection.all("SELECT transition, binding, message, at FROM dbnet_errors ORDER BY at", [], |row| {
            let binding = Named::from_json(&json_in(row, 1)?).unwrap_or_default();
            Ok(SetAside { transition: row.get(0)?, binding, message: row.get(2)?, at: row.get(3)? })
        })
    }

    fn set_aside(&mut self, aside: &SetAside) -> Result<()> {
        let sql = "INSERT INTO dbnet_errors VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET message = ?3, at = ?4 WHERE message != ?3";
        let row = (&aside.transition, to_json(&aside.binding), &aside.message, &aside.at);
        self.transaction.has_writes |= self.connection.prepare_cached(sql)?.execute(row)? > 0;
        Ok(())
    }

    fn clear_set_aside(&mut self, transition: &str, binding: &Named) -> Result<()> {
        let mut delete =
            self.connection.prepare_cached("DELETE FROM dbnet_errors WHERE transition = ?1 AND binding = ?2")?;
        self.transaction.has_writes |= delete.execute((transition, to_json(binding)))? > 0;
        Ok(())
    }

    fn clear_holds(&self) -> Result<()> {
        Ok(self.connection.execute_batch("DELETE FROM dbnet_errors")?)
    }
}
