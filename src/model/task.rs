//! Tasks: transitions whose external values come from a worker.
//!
//! A task is short for four places and nine transitions, its *steps*. A *job* is a token in one of the places:
//!
//! ```text
//!            claim                complete
//!   inputs ─────────▶  running  ────────────▶ out, rollback
//!                      │ ▲   │
//!         fail, expire │ │   │ give_up, time_out
//!                      ▼ │ reclaim    ╰─────▶ failed, or else
//!                    waiting ◀─────────────── incident
//!                                 retry
//! ```
//!
//! Beside each running job, a delayed token in `lease` comes due when its lease ends. `extend` replaces that token.

use super::{Inscription, PlaceId, Relation, TaskId, Transition, TransitionId, Type};
use crate::value::Named;

/// The variables that the steps have beside the task's own.
pub(crate) const KEY: &str = "_key";
pub(crate) const ATTEMPT: &str = "_attempt";
pub(crate) const CLAIM: &str = "_claim";
pub(crate) const WORKER: &str = "_worker";
pub(crate) const USER: &str = "_user";
/// Why the last try failed. `null` if its lease ran out.
pub(crate) const MESSAGE: &str = "_message";

/// A binding as text for people. That of a step goes without its UUIDs and its empty notes.
pub(crate) fn readable(binding: &Named) -> String {
    let is_noise = |name: &str, is_null: bool| {
        [KEY, CLAIM, USER].contains(&name) || (is_null && [WORKER, MESSAGE].contains(&name))
    };
    let shown = binding.0.iter().filter(|(name, value)| binding.get(KEY).is_none() || !is_noise(name, value.is_null()));
    Named(shown.cloned().collect()).to_string()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// The first claim, which takes the input tokens.
    Claim,
    Reclaim,
    Extend,
    Fail,
    /// The last failure.
    GiveUp,
    Expire,
    /// The last expiry.
    TimeOut,
    /// An operator gives an incident new tries.
    Retry,
    /// It has the task's own name.
    Complete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JobPlace {
    Running,
    /// For its next try.
    Waiting,
    Incident,
    Lease,
}

/// What a transition is to a task.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Part {
    pub task: TaskId,
    pub step: Step,
}

#[derive(Clone, Debug)]
pub(crate) struct Task {
    pub name: String,
    /// The input variables, as the columns of a pattern. Each of its places starts with them.
    pub inputs: Relation,
    /// By [`JobPlace`].
    pub places: [PlaceId; 4],
    /// By [`Step`].
    pub steps: Vec<TransitionId>,
    /// As its author wrote it, for drawings and warnings.
    pub written: Transition,
    /// Without it, a job that has had all its tries is an incident.
    pub failed: Option<Vec<Inscription>>,
    pub terms: Terms,
    /// A name that it may share with other tasks, for one worker to claim them all.
    pub topic: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    /// In seconds, like the next two.
    pub lease: f64,
    pub backoff: f64,
    pub max_backoff: f64,
    pub tries: i64,
    /// Of a simulated try.
    pub failure_rate: f64,
}

/// The types of the steps' own variables. No table has them, so a search may rename or count them as it likes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JobTypes {
    pub key: Type,
    pub claim: Type,
    pub attempt: Type,
    pub note: Type,
}

impl Default for Terms {
    fn default() -> Self {
        Self { lease: 30.0, backoff: 2.0, max_backoff: 30.0 * 86_400.0, tries: 4, failure_rate: 0.0 }
    }
}

impl Step {
    pub const ALL: [Self; 9] = [
        Self::Claim,
        Self::Reclaim,
        Self::Extend,
        Self::Fail,
        Self::GiveUp,
        Self::Expire,
        Self::TimeOut,
        Self::Retry,
        Self::Complete,
    ];

    /// What follows the task's name.
    pub fn suffix(self) -> &'static str {
        [".claim", ".reclaim", ".extend", ".fail", ".give_up", ".expire", ".time_out", ".retry", ""][self as usize]
    }

    pub fn is_claim(self) -> bool {
        matches!(self, Self::Claim | Self::Reclaim)
    }
}

impl JobPlace {
    pub const ALL: [Self; 4] = [Self::Running, Self::Waiting, Self::Incident, Self::Lease];
    /// A job is in exactly one of these.
    pub const STATES: [Self; 3] = [Self::Running, Self::Waiting, Self::Incident];

    pub fn name(self) -> &'static str {
        ["running", "waiting", "incident", "lease"][self as usize]
    }

    /// Its columns after the task's input variables.
    pub fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Running => &[KEY, ATTEMPT, CLAIM, WORKER, USER],
            Self::Waiting | Self::Incident => &[KEY, ATTEMPT, MESSAGE],
            Self::Lease => &[CLAIM],
        }
    }

    /// What follows `place_` in its table's name. Two underscores keep it clear of a user's `charge_incident`.
    pub fn stored(self, stored_task: &str) -> String {
        format!("{stored_task}__{}", self.name())
    }
}

impl JobTypes {
    pub fn of(self, variable: &str) -> Type {
        match variable {
            KEY => self.key,
            CLAIM => self.claim,
            ATTEMPT => self.attempt,
            _ => self.note,
        }
    }
}

impl Task {
    pub fn step(&self, step: Step) -> TransitionId {
        self.steps[step as usize]
    }

    pub fn place(&self, place: JobPlace) -> PlaceId {
        self.places[place as usize]
    }

    /// The position of one of [its columns](JobPlace::columns) in a token.
    pub fn column(&self, place: JobPlace, name: &str) -> usize {
        debug_assert!(place.columns().contains(&name));
        self.inputs.columns.len() + place.columns().iter().take_while(|column| **column != name).count()
    }
}
