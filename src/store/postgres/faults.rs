//! What a server's errors mean.

use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::ErrorFields;

use crate::error::{Error, ErrorKind};
use crate::sql::quote;

/// An error, or a notice, as the server words it.
#[derive(Clone, Debug, Default)]
pub(super) struct Complaint {
    /// The `SQLSTATE`.
    pub code: String,
    pub message: String,
    pub detail: String,
    pub hint: String,
    /// In the statement's characters, from 1.
    pub position: Option<usize>,
    pub schema: String,
    pub table: String,
    pub column: String,
    pub constraint: String,
    /// A function's own `RAISE` is its source.
    pub is_raised: bool,
    /// The session is over.
    pub is_fatal: bool,
    /// The start of the statement.
    pub statement: String,
}

pub(super) enum Fault {
    Refused(Box<Complaint>),
    /// The connection is of no more use.
    Lost(String),
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::Lost(error.to_string())
    }
}

impl Complaint {
    pub fn read(mut fields: ErrorFields<'_>) -> std::io::Result<Self> {
        let mut complaint = Self::default();
        while let Some(field) = fields.next()? {
            let text = String::from_utf8_lossy(field.value_bytes()).into_owned();
            match field.type_() {
                b'C' => complaint.code = text,
                b'M' => complaint.message = text,
                b'D' => complaint.detail = text,
                b'H' => complaint.hint = text,
                b'P' => complaint.position = text.parse().ok(),
                b's' => complaint.schema = text,
                b't' => complaint.table = text,
                b'c' => complaint.column = text,
                b'n' => complaint.constraint = text,
                b'R' => complaint.is_raised = text == "exec_stmt_raise" || text == "exec_stmt_assert",
                b'S' | b'V' => complaint.is_fatal |= text == "FATAL" || text == "PANIC",
                _ => {}
            }
        }
        Ok(complaint)
    }

    fn is_of(&self, classes: &[&str]) -> bool {
        classes.iter().any(|class| self.code.starts_with(class))
    }

    /// Another transaction was in the way, and a new try may pass.
    pub fn is_conflict(&self) -> bool {
        // The catalog's functions see no snapshot, so what a query has just listed may have been dropped.
        let has_vanished = self.code == "XX000"
            && ["cache lookup failed", "could not open relation"].iter().any(|start| self.message.starts_with(start));
        self.is_of(&["40"]) || has_vanished || (self.code == "23505" && self.table.starts_with("dbnet_"))
    }

    /// The statement may have been written for a schema that has changed since.
    pub fn may_be_outdated(&self) -> bool {
        self.is_of(&["42", "0A", "26"]) && !self.is_raised
    }

    /// A constraint or a trigger has refused a write.
    pub fn is_violation(&self) -> bool {
        !self.is_of(&["40"]) && (self.is_of(&["23"]) || self.is_raised)
    }

    /// The statement or its values are at fault, and not the server or the role.
    pub fn is_statements_own(&self) -> bool {
        self.is_violation()
            || (self.is_of(&["0A", "21", "22", "27", "2B", "2F", "38", "39", "3F", "42", "44", "54", "P0"])
                && self.code != "42501")
    }

    /// The statement that gives the role the right which it lacks.
    fn grant(&self, role: &str) -> Option<String> {
        let role = quote(role);
        if let Some((_, owned)) = self.message.split_once("must be owner of ") {
            return Some(format!("GRANT the role that owns the {owned} TO {role}, or install the net as that role"));
        }
        let rest = self.message.strip_prefix("permission denied for ")?;
        let (kind, name) =
            rest.strip_prefix("materialized ").or(rest.strip_prefix("foreign ")).unwrap_or(rest).split_once(' ')?;
        let starts = |word: &str| self.statement.starts_with(word);
        let (rights, kind) = match kind {
            "table" | "view" if starts("CREATE FUNCTION") => ("TRIGGER", "TABLE"),
            "table" | "view" if starts("CREATE TABLE") => ("SELECT, REFERENCES", "TABLE"),
            "table" | "view" if (starts("SELECT") || starts("DECLARE")) && !self.statement.contains("FOR NO KEY") => {
                ("SELECT", "TABLE")
            }
            "table" | "view" => ("SELECT, INSERT, UPDATE, DELETE", "TABLE"),
            "sequence" => ("USAGE, SELECT, UPDATE", "SEQUENCE"),
            "schema" => ("USAGE, CREATE", "SCHEMA"),
            "database" => (if starts("CREATE") { "CREATE" } else { "CONNECT" }, "DATABASE"),
            "function" => ("EXECUTE", "FUNCTION"),
            "type" | "language" => ("USAGE", if kind == "type" { "TYPE" } else { "LANGUAGE" }),
            _ => return None,
        };
        Some(format!("GRANT {rights} ON {kind} {} TO {role}", quote(name.trim_matches('"'))))
    }

    pub fn to_error(&self, role: &str) -> Error {
        match &*self.code {
            "42501" if let Some(grant) = self.grant(role) => Error::storage(format!("{}: {grant}", self.message)),
            "55P03" => {
                Error::new(ErrorKind::Busy, "the database is busy: another transaction holds a lock (--busy-timeout)")
            }
            "25006" => Error::storage(format!("the database is read-only ({})", self.message)),
            "2BP01" => Error::binding(format!("{}: {}", self.message, self.detail)),
            _ if self.is_statements_own() => Error::binding(&self.message),
            _ if self.is_of(&["40", "57"]) => Error::new(ErrorKind::Busy, &self.message),
            _ if self.hint.is_empty() => Error::storage(&self.message),
            _ => Error::storage(format!("{} ({})", self.message, self.hint)),
        }
    }
}
