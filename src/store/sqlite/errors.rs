//! What SQLite's errors mean.

use rusqlite::{ErrorCode, ffi};

use crate::error::{Error, ErrorKind};
use crate::model::Model;

/// The constraint that a statement broke, if that is why it failed.
pub(super) fn broken_constraint(error: &rusqlite::Error, model: &Model) -> Option<String> {
    let code = error.sqlite_error().filter(|code| code.code == ErrorCode::ConstraintViolation)?;
    let text = message(error);
    let is_named_check = |name| model.relations.iter().flat_map(|table| &table.checks).any(|check| check.name == name);
    Some(match (code.extended_code.get(), text.split_once(" constraint failed: ")) {
        (ffi::SQLITE_CONSTRAINT_DATATYPE, _) => return None,
        (ffi::SQLITE_CONSTRAINT_TRIGGER, _) | (_, None) => text,
        (_, Some((_, name))) if is_named_check(name) => name.to_owned(),
        (_, Some((kind, subject))) => format!("{kind} {subject}"),
    })
}

/// Whether a unique value was taken, in a key other than the primary one.
pub(super) fn is_collision(error: &rusqlite::Error) -> bool {
    error.sqlite_error().is_some_and(|code| code.extended_code.get() == ffi::SQLITE_CONSTRAINT_UNIQUE)
}

/// SQLite's own words, without rusqlite's additions.
pub(super) fn message(error: &rusqlite::Error) -> String {
    match error {
        rusqlite::Error::SqliteFailure(_, Some(message)) | rusqlite::Error::SqlInputError { msg: message, .. } => {
            message.clone()
        }
        other => other.to_string(),
    }
}

#[doc(hidden)]
impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let detail = message(&error);
        let code = match &error {
            rusqlite::Error::SqlInputError { error, .. } => Some(error.code),
            other => other.sqlite_error_code(),
        };
        let cause = match code {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                return Self::new(ErrorKind::Busy, "the database is busy: another process has locked it");
            }
            Some(ErrorCode::AuthorizationForStatementDenied) => {
                return Self::binding(
                    "a trigger that the action sets off writes to a place or to another of the engine's tables",
                );
            }
            Some(ErrorCode::Unknown | ErrorCode::TypeMismatch | ErrorCode::TooBig | ErrorCode::ConstraintViolation) => {
                return Self::binding(detail);
            }
            Some(ErrorCode::DiskFull) => "the disk is full; all earlier commits are safe",
            Some(ErrorCode::ReadOnly) => "the database or its folder is read-only",
            Some(ErrorCode::DatabaseCorrupt) => {
                "the database is corrupt; restore a backup, or try sqlite3's `.recover`"
            }
            Some(ErrorCode::NotADatabase) => "this is not a SQLite database",
            Some(ErrorCode::CannotOpen) => "cannot open the database; check that its folder exists and is writable",
            Some(ErrorCode::SystemIoFailure) => {
                "cannot write or read the database; the disk may be full, or a size limit reached"
            }
            _ => return Self::storage(detail),
        };
        Self::storage(format!("{cause} ({detail})"))
    }
}
