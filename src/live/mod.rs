//! A net in a database: installing it, firing it among other writers, and changing it over time.

mod advice;
pub(crate) mod answers;
pub(crate) mod aside;
mod assertions;
pub(crate) mod attachments;
pub(crate) mod audit;
pub(crate) mod batch;
pub(crate) mod caller;
mod calls;
pub(crate) mod case;
pub(crate) mod claims;
mod firing;
mod fit;
mod hearing;
mod holds;
pub(crate) mod inspect;
pub(crate) mod install;
pub(crate) mod jobs;
pub(crate) mod layout;
pub(crate) mod migrate;
pub(crate) mod prune;
pub(crate) mod remove;
pub(crate) mod repair;
mod replay;
pub(crate) mod retry;
pub(crate) mod run;
pub(crate) mod scratch;
mod session;
pub(crate) mod status;
pub(crate) mod suggestions;
mod transaction;
mod worker;

pub(crate) use caller::Caller;
pub(crate) use calls::FireRequest;
pub(crate) use session::Session;
pub(crate) use transaction::Outcome;
