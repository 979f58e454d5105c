//! Reachability in large nets, by counting tokens.
//!
//! A net without data of its own [unfolds](unfold) into counters and rules, which the engine's firing rule gives once.
//! For each goal the net is [reduced](reduce), and three methods then take turns: [walks](walk) and a guided
//! [search](search) look for a witness, and the [state equation](equation) for a proof that there is none. Of any other net
//! there is a [skeleton](unfold::Unfolding::skeleton), which can do more than the net, and so serves for proofs alone.

pub(super) mod certificate;
mod distance;
mod equation;
mod net;
pub(super) mod portfolio;
mod reduce;
mod refinements;
mod search;
mod target;
#[cfg(test)]
mod tests;
pub(super) mod unfold;
mod walk;
