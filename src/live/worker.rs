//! What `run` remembers from one transaction to the next, for one edition of the net.

use std::collections::HashMap;
use std::time::Instant;

use crate::engine::scheduler::{Choice, Policy, Scheduler};
use crate::model::{Model, RelId};
use crate::plan::locks::Locking;
use crate::store::{Binding, Change, Changes, Firing};
use crate::time::{Micros, SECOND};
use crate::value::Named;

/// A row of the parked or the set-aside bindings, by its key.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Hold {
    pub transition: String,
    pub binding: Named,
}

impl Hold {
    pub fn of(model: &Model, binding: &Binding) -> Self {
        Self { transition: model.transitions[binding.transition].name.clone(), binding: binding.named_inputs(model) }
    }

    /// One without values stands for a search that failed.
    pub fn is_search(&self, model: &Model) -> bool {
        let id = model.transition_named(&self.transition);
        id.is_ok_and(|id| self.binding.0.len() < model.transitions[id].input_count())
    }
}

/// How the next binding is found.
#[derive(Default)]
pub(super) enum Next {
    /// Under the write lock, if that is quick.
    #[default]
    Choose,
    /// Without the lock: there may be none, or the search is long.
    Survey,
    /// A survey has found this, and nothing that the net reads has changed since.
    Take(Choice),
    /// Something has.
    Confirm(Binding),
}

/// Whether the session reads the feed of others' changes.
#[derive(Default)]
pub(super) enum Hearing {
    /// It has had the database to itself, or fires only for callers.
    #[default]
    Deaf,
    /// It subscribes when it next has the lock.
    Wanted,
    Subscribed {
        /// What it reads, and does not hear of row by row.
        unheard: Vec<RelId>,
        recheck_at: Option<Micros>,
    },
}

/// When the scheduler hears that time has passed.
#[derive(Clone, Copy, PartialEq)]
enum Ticking {
    AtOnce,
    /// When the clock has left this second.
    After(i64),
    /// Not before something fires or nothing is left, so that a run with much to try again still comes to an end.
    Paused(i64),
}

pub(super) struct Worker {
    pub scheduler: Scheduler,
    /// `None` until the first run.
    pub policy: Option<Policy>,
    pub next: Next,
    /// The searches that were cut short under the lock, since the last one that came to an end there.
    pub cut_searches: u32,
    ticking: Ticking,
    /// The stored holds may have rows that this worker has never met.
    pub is_audit_due: bool,
    /// Stored holds that are to be deleted, unless they are enabled again.
    pub lapsed: Vec<Hold>,
    /// The cells of the wrong type that it has told of, and whether there may be others by now.
    pub bad_cells: Vec<String>,
    pub are_cells_due: bool,
    /// The last message that the caller was given, for each binding that is set aside.
    pub reported: HashMap<Hold, String>,
}

impl Worker {
    pub fn new(model: &Model, policy: Option<Policy>) -> Self {
        Self {
            scheduler: Scheduler::new(model, policy.unwrap_or(Policy::InTurn)),
            policy,
            next: Next::default(),
            cut_searches: 0,
            ticking: Ticking::AtOnce,
            is_audit_due: true,
            lapsed: Vec::new(),
            bad_cells: Vec::new(),
            are_cells_due: true,
            reported: HashMap::new(),
        }
    }

    /// Something has changed that an earlier choice may rest on.
    pub fn disturb(&mut self) {
        if let Next::Take(Choice::Fire(binding)) = &mut self.next {
            self.next = Next::Confirm(std::mem::take(binding));
        }
    }

    pub fn hear(&mut self, changes: &Changes) {
        if !changes.is_empty() {
            self.scheduler.hear(changes);
            self.disturb();
        }
    }

    pub fn doubt(&mut self, rel: RelId) {
        self.scheduler.doubt(rel);
        self.disturb();
    }

    pub fn doubt_all(&mut self) {
        self.scheduler.doubt_all();
        self.is_audit_due = true;
        self.disturb();
    }

    /// A new run tries all that waits for the clock.
    pub fn start(&mut self) {
        self.ticking = Ticking::AtOnce;
    }

    pub fn resume_ticking(&mut self) {
        if let Ticking::Paused(second) = self.ticking {
            self.ticking = Ticking::After(second);
        }
    }

    #[inline]
    pub fn is_tick_due(&self, now: Micros) -> bool {
        match self.ticking {
            Ticking::AtOnce => true,
            Ticking::After(second) => second != now / SECOND,
            Ticking::Paused(_) => false,
        }
    }

    #[inline]
    pub fn pass_time(&mut self, now: Micros) {
        if self.is_tick_due(now) {
            self.scheduler.tick();
            self.ticking = Ticking::Paused(now / SECOND);
        }
    }
}

/// What a session keeps for firing beside other workers.
#[derive(Default)]
pub(super) struct Company {
    /// Whether others may fire during this transaction.
    pub is_present: bool,
    /// Made for the first firing of an edition.
    pub locking: Option<Locking>,
    /// What would take this transaction's firings back.
    pub undoing: Changes,
    /// The bindings that it has parked or set aside.
    pub passed_over: Vec<Binding>,
    /// It has recorded a failed search, or deleted holds.
    pub has_touched_holds: bool,
    pub take_over_at: Option<Instant>,
}

impl Company {
    pub fn begin(&mut self, is_present: bool) {
        self.undoing.clear();
        self.passed_over.clear();
        (self.is_present, self.has_touched_holds) = (is_present, false);
    }

    #[inline]
    pub fn note_fired(&mut self, firing: &Firing) {
        if self.is_present {
            firing
                .changes
                .iter()
                .chain(firing.delayed.iter())
                .for_each(|change| self.undoing.push(Change { added: !change.added, ..change }));
        }
    }

    pub fn note_passed_over(&mut self, binding: &Binding) {
        self.passed_over.extend(self.is_present.then(|| binding.clone()));
    }
}
