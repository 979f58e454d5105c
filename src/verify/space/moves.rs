//! A firing as a search sees it, and how sure it is that the real net has it.
//!
//! This is the one rule for all abstractions. A state stands for many real snapshots, at many times. Each real firing
//! must be among the state's moves, unless the state is *open*. A move is [`Sure`](Certainty::Sure) only if each of those
//! snapshots has it. A verdict of "some run does" may use only sure moves, and one of "all runs do" must allow for all.

use std::sync::Arc;

use super::state::Delta;
use crate::model::TransitionId;
use crate::store::Violation;
use crate::value::Row;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Certainty {
    Perhaps,
    /// The binding surely fires, and this is one of the ways in which that may end.
    OneOutcome,
    /// If need be after a wait.
    Sure,
}

pub(crate) struct Move {
    pub transition: TransitionId,
    pub binding: Row,
    /// An error is no firing, and has no edge.
    pub result: Result<Option<Violation>, String>,
    pub delta: Delta,
    /// It puts more equal tokens than a state can count.
    pub is_flood: bool,
}

#[derive(Clone)]
pub(crate) struct Exit {
    pub found: Arc<Move>,
    pub certainty: Certainty,
}

/// All that one state can do, in an order that depends on that state alone.
#[derive(Default)]
pub(crate) struct Exits {
    pub taken: Vec<Exit>,
    /// Those that would leave the scope.
    pub cut: Vec<Exit>,
    /// Why there may be others.
    pub gap: Option<Gap>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Gap {
    /// Its [`Doubt`](crate::verify::data::Doubt) says why.
    Of(TransitionId),
    Deadlines,
    Collision(TransitionId),
    TooManyMoves,
    TooManyTokens,
    /// The time or the memory is used up.
    Stopped,
}
