//! SQLite's dialect: how its SQL is written, and how the user's is read.

pub(crate) mod dialect;
pub(crate) mod feed;
mod forms;
mod functions;
mod habits;
mod names;
mod novelties;
mod order;
pub(crate) mod parse;
mod terms;
pub(crate) mod types;
pub(crate) mod user;
