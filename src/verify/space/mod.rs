//! The states of a net, and the moves between them.

pub(super) mod conflicts;
pub(super) mod dependence;
mod enabling;
pub(super) mod graph;
mod inputs;
pub(super) mod moves;
pub(super) mod setting;
pub(super) mod state;
pub(super) mod symmetry;
mod twins;
pub(super) mod worker;
