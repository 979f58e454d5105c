//! A net in a SQLite file: installing it, firing it among other writers, and changing it over time.

mod advice;
pub(crate) mod audit;
pub(crate) mod inspect;
pub(crate) mod install;
pub(crate) mod layout;
pub(crate) mod migrate;
pub(crate) mod remove;
mod replay;
pub(crate) mod run;
mod session;

pub(crate) use session::{FireRequest, Session};
