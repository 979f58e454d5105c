//! Drafts of files.

use std::path::Path;

use crate::error::{Result, io_error};

/// A temporary folder from which a file can be renamed to `target`.
pub(crate) fn folder_beside(target: &Path) -> Result<tempfile::TempDir> {
    let parent = target.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::Builder::new().prefix(".dbnet-").tempdir_in(parent).map_err(|error| io_error(target)(error.kind().into()))
}
