//! How a step can go wrong.

use crate::diagnostic::Diagnostic;
use crate::error::Error;

/// Why a step did not go as it says.
pub(super) enum Miss {
    Found {
        message: String,
        details: Vec<String>,
    },
    /// It points into the step.
    At(Diagnostic),
    Error(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

pub(super) fn found<T>(message: impl Into<String>, details: Vec<String>) -> Result<T, Miss> {
    Err(Miss::Found { message: message.into(), details })
}
