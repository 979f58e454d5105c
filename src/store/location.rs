//! Where a database is: a file, or a server's URL.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

#[derive(Clone, PartialEq)]
pub(crate) enum Location {
    File(PathBuf),
    Server(Url),
}

/// It may hold a password, so it shows only as much as is sure to be none.
#[derive(Clone, PartialEq)]
pub(crate) struct Url {
    /// What follows `://`.
    pub(super) rest: String,
    /// From `--schema`, which goes before the URL's own.
    pub(super) schema: Option<String>,
}

impl From<&Path> for Location {
    /// Other tools' spellings, such as `postgresql+psycopg://`, are taken too: as a file's name they would be printed whole.
    fn from(path: &Path) -> Self {
        match path.to_string_lossy().split_once("://") {
            Some((scheme, rest)) if scheme.to_ascii_lowercase().contains("postg") && !scheme.contains('/') => {
                Self::Server(Url { rest: rest.to_owned(), schema: None })
            }
            _ => Self::File(path.to_owned()),
        }
    }
}

impl From<OsString> for Location {
    fn from(text: OsString) -> Self {
        Path::new(&text).into()
    }
}

impl Location {
    pub fn file(&self) -> Option<&Path> {
        if let Self::File(path) = self { Some(path) } else { None }
    }

    pub fn in_schema(&self, schema: Option<&str>) -> Result<Self> {
        match (self, schema) {
            (_, None) => Ok(self.clone()),
            (Self::Server(url), Some(schema)) => {
                Ok(Self::Server(Url { schema: Some(schema.to_owned()), ..url.clone() }))
            }
            (Self::File(_), Some(_)) => Err(Error::usage("--schema goes with a PostgreSQL database")),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Url { rest, schema } = match self {
            Self::File(path) => return path.display().fmt(f),
            Self::Server(url) => url,
        };
        let (before, query) = rest.split_once('?').unwrap_or((rest, ""));
        // With an `@` after the `?`, a password may lie on either side.
        let shown = if query.contains('@') { "..." } else { before.rsplit('@').next().unwrap_or_default() };
        write!(f, "postgres://{shown}")?;
        schema.iter().try_for_each(|schema| write!(f, " (schema {schema})"))
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}
