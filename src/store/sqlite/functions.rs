//! Ties SQL's own time and chance to the engine's, so that a replay or a seeded simulation repeats them.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use rand::{RngExt, SeedableRng};
use rusqlite::functions::FunctionFlags;

use super::connection::Database;
use crate::error::Result;
use crate::model::Rng;
use crate::time;

/// Defaults and triggers may call them.
const FLAGS: FunctionFlags = FunctionFlags::SQLITE_UTF8.union(FunctionFlags::SQLITE_INNOCUOUS);

impl Database {
    /// `CURRENT_TIMESTAMP` and its kin read `clock` from now on.
    pub fn use_clock(&self, clock: &Arc<AtomicI64>) -> Result<()> {
        for (name, part) in [("current_timestamp", 0..19), ("current_date", 0..10), ("current_time", 11..19)] {
            let clock = clock.clone();
            self.conn.create_scalar_function(name, 0, FLAGS, move |_| {
                Ok(time::iso(clock.load(Ordering::Relaxed))[part.clone()].replace('T', " "))
            })?;
        }
        let clock = clock.clone();
        let seconds = move || time::to_seconds(clock.load(Ordering::Relaxed));
        Ok(self.conn.create_scalar_function("dbnet_now", 0, FunctionFlags::SQLITE_UTF8, move |_| Ok(seconds()))?)
    }

    /// `random()` follows the seed from now on.
    pub fn use_seed(&self, seed: u64) -> Result<()> {
        let rng = Mutex::new(Rng::seed_from_u64(!seed));
        // Like SQLite's own, it never gives the one number whose `abs` overflows.
        let draw = move || rng.lock().unwrap_or_else(PoisonError::into_inner).random::<i64>().max(-i64::MAX);
        Ok(self.conn.create_scalar_function("random", 0, FLAGS, move |_| Ok(draw()))?)
    }
}
