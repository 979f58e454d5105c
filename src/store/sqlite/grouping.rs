//! Groups more texts than memory holds, in a temporary file that goes away with its connection.

use crate::error::Result;

/// Groups come in the order of their first items, and items in the order in which they were added.
pub(crate) struct Grouping {
    sqlite: rusqlite::Connection,
    items: i64,
}

impl Grouping {
    pub fn new() -> Result<Self> {
        let sqlite = rusqlite::Connection::open("")?;
        sqlite.execute_batch(
            "PRAGMA journal_mode = OFF; PRAGMA cache_size = -16384; BEGIN;
             CREATE TABLE groups (name TEXT PRIMARY KEY, first INTEGER) WITHOUT ROWID;
             CREATE TABLE items (first INTEGER, number INTEGER, name TEXT, text TEXT, PRIMARY KEY (first, number)) WITHOUT ROWID",
        )?;
        Ok(Self { sqlite, items: 0 })
    }

    pub fn add(&mut self, group: &str, text: &str) -> Result<()> {
        self.items += 1;
        self.sqlite.prepare_cached("INSERT OR IGNORE INTO groups VALUES (?1, ?2)")?.execute((group, self.items))?;
        let mut insert =
            self.sqlite.prepare_cached("INSERT INTO items SELECT first, ?2, name, ?3 FROM groups WHERE name = ?1")?;
        insert.execute((group, self.items, text))?;
        Ok(())
    }

    /// Visits each text, with its group's name if it is the first there.
    pub fn each(&self, mut visit: impl FnMut(Option<String>, String) -> Result<()>) -> Result<()> {
        let mut select =
            self.sqlite.prepare("SELECT iif(first = number, name, NULL), text FROM items ORDER BY first, number")?;
        for item in select.query_map([], |row| row.try_into())? {
            let (opened, text) = item?;
            visit(opened, text)?;
        }
        Ok(())
    }
}
