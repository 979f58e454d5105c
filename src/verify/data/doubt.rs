//! Where the net that is searched may do other than the real one.

use crate::model::RelId;

/// About one transition.
#[derive(Clone, Default)]
pub(crate) struct Doubt {
    /// A binding that it has here may be none of the real net's.
    pub may_be_disabled: bool,
    /// The real firing may be an error, or have another effect.
    pub may_fail: bool,
    /// A rule that is left out, and that may roll the real action back.
    pub refusal: Option<String>,
    pub collisions: Vec<Collision>,
    /// Why the search cannot follow all its firings, if it cannot.
    pub gap: Option<String>,
}

/// A row that the action adds may equal one that is there, in all that the search keeps of them.
#[derive(Clone)]
pub(crate) struct Collision {
    pub table: RelId,
    /// With fewer new rows than this, that has happened.
    pub adds: usize,
    /// The key that refuses the real row, if it differs after all.
    pub rule: Option<String>,
    /// The two might come due at different times, which the search cannot follow.
    pub has_deadline: bool,
}

impl Doubt {
    pub fn is_none(&self) -> bool {
        !self.may_be_disabled && !self.may_fail && self.refusal.is_none() && self.collisions.is_empty()
    }
}
