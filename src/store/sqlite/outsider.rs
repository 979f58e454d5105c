//! For tests: a plain connection, such as an application has. It knows nothing of the engine.

use std::path::Path;

use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::values::decode;
use crate::value::{Base, Val};

pub(crate) struct Outsider(Connection);

impl Outsider {
    pub fn open(path: &Path) -> Self {
        let connection = Connection::open(path).unwrap();
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA foreign_keys = OFF").unwrap();
        super::math::define(&connection).unwrap();
        Self(connection)
    }

    /// Says whether the script ran to its end.
    pub fn try_run(&self, script: &str) -> bool {
        self.0.execute_batch(script).is_ok()
    }

    #[track_caller]
    pub fn run(&self, script: &str) {
        self.0.execute_batch(script).unwrap_or_else(|error| panic!("{error}\n{script}"));
    }

    #[track_caller]
    pub fn run_without_triggers(&self, script: &str) {
        self.0.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false).unwrap();
        self.run(script);
        self.0.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, true).unwrap();
    }

    #[track_caller]
    pub fn rows(&self, select: &str) -> Vec<Vec<Val>> {
        let mut statement = self.0.prepare(select).unwrap();
        let width = statement.column_count();
        let rows = statement
            .raw_query()
            .mapped(|row| Ok((0..width).map(|column| decode(row.get_ref_unwrap(column), Base::Raw)).collect()));
        rows.map(Result::unwrap).collect()
    }
}
