//! The one error type.

use std::fmt;

use crate::diagnostic::Report;

/// What went wrong, in the terms that a caller can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The net has errors, or is not the one that the file holds.
    BadNet,
    /// The request makes no sense: an unknown name, or a value of the wrong type.
    Usage,
    /// No single enabled binding fits, or a value is missing, not fresh or out of its domain.
    NotEnabled,
    /// This binding cannot fire: an overflow, a division by zero, a cell of the wrong type.
    Binding,
    /// The database violates a constraint, or the request would lose data.
    Refused,
    /// Another process held the file for longer than the time-out.
    Busy,
    /// The file could not be read or written.
    Storage,
    /// The caller may not do this.
    Forbidden,
}

/// An error with a message that names its cause. Whatever failed has changed nothing.
pub struct Error(Box<Inner>);

struct Inner {
    kind: ErrorKind,
    message: String,
    report: Option<Report>,
    field: Option<String>,
    closed_pipe: bool,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Inner { kind, message: message.into(), report: None, field: None, closed_pipe: false }))
    }

    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn bad_net(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::BadNet, message)
    }

    pub(crate) fn not_enabled(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotEnabled, message)
    }

    pub(crate) fn binding(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Binding, message)
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Refused, message)
    }

    pub(crate) fn storage(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Storage, message)
    }

    pub(crate) fn forbidden(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Forbidden, message)
    }

    /// For each of several requests that failed together.
    pub(crate) fn copy(&self) -> Self {
        Self::new(self.kind(), self.to_string())
    }

    pub(crate) fn of_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    /// A result could not be written.
    pub(crate) fn output(cause: std::io::Error) -> Self {
        let mut error = Self::storage(format!("cannot write the output: {cause}"));
        error.0.closed_pipe = cause.kind() == std::io::ErrorKind::BrokenPipe;
        error
    }

    pub(crate) fn is_closed_pipe(&self) -> bool {
        self.0.closed_pipe
    }

    /// Once tokens have moved, any failure must take the whole transaction back.
    pub(crate) fn half_done(self) -> Self {
        self.of_kind(ErrorKind::Storage)
    }

    pub(crate) fn reported(kind: ErrorKind, report: Report) -> Self {
        let mut error = Self::new(kind, report.render());
        error.0.report = Some(report);
        error
    }

    /// Puts a line before a report.
    pub(crate) fn headed(mut self, line: &str) -> Self {
        self.0.message = format!("error: {line}\n\n{}", self.0.message);
        self
    }

    pub(crate) fn report(&self) -> Option<&Report> {
        self.0.report.as_ref()
    }

    /// Names the part of a request that is at fault.
    pub(crate) fn at_field(mut self, field: impl Into<String>) -> Self {
        self.0.field = Some(field.into());
        self
    }

    pub(crate) fn field(&self) -> Option<&str> {
        self.0.field.as_deref()
    }

    /// As `--json` and the HTTP API give it.
    pub(crate) fn to_json(&self) -> serde_json::Value {
        let kind = ["bad_net", "usage", "not_enabled", "binding", "refused", "busy", "storage", "forbidden"]
            [self.0.kind as usize];
        let mut json = serde_json::json!({ "error": self.0.message, "kind": kind, "field": self.0.field });
        if let Some(report) = &self.0.report {
            json["errors"] = report.to_json(true);
        }
        json
    }

    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        if self.0.report.is_none() {
            self.0.message = format!("{context}: {}", self.0.message);
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

impl std::error::Error for Error {}

/// Turns an I/O error into ours, naming the file.
pub(crate) fn io_error(path: &std::path::Path) -> impl Fn(std::io::Error) -> Error {
    move |error| Error::storage(format!("{}: {error}", path.display()))
}
