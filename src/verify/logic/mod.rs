//! Decides a property on a state graph.

mod automaton;
pub(super) mod checker;
pub(super) mod evidence;
pub(super) mod fairness;
mod layers;
mod runs;
