//! Enablement and firing, written once over a store. It knows no transaction, no file and no SQL.

mod agenda;
pub(crate) mod alarms;
mod bindings;
pub(crate) mod constraints;
mod fresh;
pub(crate) mod jobs;
mod keeping;
mod leftovers;
mod machine;
mod matcher;
mod misfits;
mod parking;
mod pool;
pub(crate) mod request;
mod resets;
mod rule;
pub(crate) mod scheduler;
pub(crate) mod sources;
mod track;
pub(crate) mod why;

pub(crate) use machine::Machine;
pub(crate) use matcher::{Matcher, each_choice};
pub(crate) use parking::Stall;
pub(crate) use rule::{Attempt, Delays, bad_value};
