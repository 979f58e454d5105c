//! Shows other processes that a migration is alive: its connection holds a lock, which ends however that does.

use super::Postgres;
use super::call::Call;
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Pause, Pauses};

impl Pauses for Postgres {
    fn pause(&mut self) -> Result<()> {
        if !self.row(Call::once("SELECT pg_try_advisory_lock($1)").with(self.lock_key(1)))?.flag(0) {
            return Err(Error::new(ErrorKind::Busy, "another `dbnet migrate` is running its command"));
        }
        self.is_pausing = true;
        self.note_change();
        self.link().run("UPDATE dbnet_net SET paused = true, whole_at = NULL")
    }

    /// The lock stays with the connection, as the transaction may still fail.
    fn end_pause(&mut self) -> Result<()> {
        self.note_change();
        self.link().run("UPDATE dbnet_net SET paused = false")
    }

    fn pause_state(&self) -> Result<Pause> {
        if self.format()? == 0 {
            return Ok(Pause::None);
        }
        let sql = "SELECT paused, CASE WHEN paused THEN EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 1 \
                   AND classid::bigint = ($1 >> 32) & 4294967295 AND objid::bigint = $1 & 4294967295 \
                   AND database = (SELECT oid FROM pg_database WHERE datname = current_database())) END FROM dbnet_net";
        let state = self.row(Call::new(sql).with(self.lock_key(1)))?;
        Ok(match state.flag(0) {
            false => Pause::None,
            true if self.is_pausing => Pause::Ours,
            true if state.flag(1) => Pause::Others,
            true => Pause::Abandoned,
        })
    }
}
