//! PostgreSQL's dialect: how its SQL is written, and how the user's is read.
//!
//! SQL works in the server's own types here, so that the application's indexes serve, and `psql` shows what it expects.

pub(crate) mod cells;
pub(crate) mod checks;
pub(crate) mod dialect;
pub(crate) mod reports;
pub(crate) mod survey;
mod terms;
pub(crate) mod values;
