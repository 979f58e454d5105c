//! The random nets and tables on PostgreSQL, each in a schema of its own.

use std::cell::Cell;
use std::path::Path;

use super::cluster::Cluster;
use crate::live::Session;
use crate::store::postgres::outsider::Outsider;
use crate::store::{self, Access, Database, Settings};
use crate::value::join;

pub struct Server {
    cluster: Cluster,
    schemas: Cell<u32>,
}

/// With the random schemas' SQL in PostgreSQL's words. The cluster orders text by a locale, and one column by another.
pub fn translated(text: &str) -> String {
    let line = |line: &str| match line.strip_prefix("INSERT OR IGNORE") {
        Some(rest) => {
            format!("DO $$ BEGIN INSERT{rest} EXCEPTION WHEN integrity_constraint_violation THEN NULL; END $$;")
        }
        None if line.starts_with("CREATE TABLE") => {
            let words = [(" INT", " bigint"), (" REAL", " float8"), (" NUMERIC", " float8"), (" DATE", " varchar(40)")];
            let plain = words.iter().fold(line.to_owned(), |line, (from, to)| line.replace(from, to));
            plain.replace("NOCASE", "ucs_basic")
        }
        None => line.replace("rowid", "(ctid::text::point)[1]::integer"),
    };
    join(text.lines().map(line), "\n")
}

pub fn open(url: &str, access: Access) -> Box<dyn Database> {
    store::open(&Path::new(url).into(), access, Settings::default()).unwrap()
}

impl Server {
    pub fn new() -> Self {
        Self { cluster: Cluster::new(&["fsync = off"]), schemas: Cell::new(0) }
    }

    /// Its URL, and an application's connection to it. The one before is dropped, which keeps the catalog small.
    pub fn schema(&self) -> (String, Outsider) {
        let (last, mut outsider) = (self.schemas.replace(self.schemas.get() + 1), Outsider::connect(&self.cluster.url));
        let name = format!("s{}", last + 1);
        outsider.run(&format!("DROP SCHEMA IF EXISTS s{last} CASCADE; CREATE SCHEMA {name}; SET search_path = {name}"));
        (format!("{}?schema={name}", self.cluster.url), outsider)
    }

    pub fn install(&self, net: &str) -> (Session, Outsider) {
        let (url, outsider) = self.schema();
        (super::session(&translated(net), open(&url, Access::Create)), outsider)
    }
}
