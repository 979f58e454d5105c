//! The positions that can hold a value, what the net does with each, and how values move between them.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::model::{ActionId, ColumnId, ConstraintId, Id, IdVec, Query, QueryId, RelId, TransitionId, Type, Var};
use crate::plan::deadlines::Deadline;
use crate::value::Val;

/// A column, or a variable of a transition, an action, a query, a constraint or a property.
pub(super) type Slot = usize;

#[derive(Clone, Default)]
pub(super) struct Usage {
    /// Something compares its value.
    pub is_read: bool,
    /// Something minds whether it is `null`.
    pub minds_null: bool,
    /// Its column refuses `null`.
    pub is_required: bool,
    /// Arithmetic, SQL, or an order between two variables tells all its values apart.
    pub is_rigid: bool,
    /// It is used in a way that no guess can stand for.
    pub is_pinned: bool,
    /// It is a probe or an aggregate's result, and so no value of the net's.
    pub is_apart: bool,
    /// SQLite would take some of its texts for numbers.
    pub is_fragile: bool,
    /// A property follows it from state to state.
    pub is_followed: bool,
    pub is_in_comparison: bool,
    pub source: Source,
    /// The values that the net names for it.
    pub constants: BTreeSet<Val>,
    /// Those of them that it is ordered against.
    pub cuts: BTreeSet<Val>,
}

/// Where its values come from, other than from another slot.
#[derive(Clone, Copy, Default)]
pub(super) struct Source {
    pub is_fresh: bool,
    /// An input with no limit, or with one too large to try.
    pub is_free: bool,
    pub is_clock: bool,
    pub may_be_null: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Link {
    Copy,
    /// It decides something about the target, as a group does about a count.
    Influence,
    /// By a term that does not fail on ordinary values, such as a sum.
    Computation,
    /// By a term that may, such as a quotient.
    Risk,
}

#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub from: Slot,
    pub to: Slot,
    pub link: Link,
}

/// Whose decision rests on a comparison.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reader {
    Transition(TransitionId),
    View(QueryId),
    Constraint(ConstraintId),
    Property(usize),
    Schema,
}

/// A comparison with `now()`.
pub(super) struct Clocked {
    /// It stands for the truth of the comparison.
    pub truth: Slot,
    /// Set if that turns only with the time and this slot's value.
    pub value: Option<Slot>,
    pub deadlines: Vec<Deadline>,
    /// Its terms only add and subtract, so its distance from others like it never changes.
    pub is_additive: bool,
}

/// What the first snapshot has in a column.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cells {
    pub has_null: bool,
    pub has_misfit: bool,
    /// A date function would take this text for the present time.
    pub says_now: bool,
}

#[derive(Default)]
pub(crate) struct FirstSnapshot {
    pub cells: IdVec<RelId, Vec<Cells>>,
    pub violated: BTreeSet<ConstraintId>,
}

/// Each owner's slots follow one another, so the first stands for all.
#[derive(Clone, Default)]
pub(super) struct Layout {
    pub relations: IdVec<RelId, Range<Slot>>,
    pub transitions: IdVec<TransitionId, Range<Slot>>,
    pub actions: IdVec<ActionId, Range<Slot>>,
    pub properties: Vec<Range<Slot>>,
}

#[derive(Default)]
pub(super) struct Flows {
    pub layout: Layout,
    pub types: Vec<Type>,
    pub usages: Vec<Usage>,
    pub flows: Vec<Flow>,
    /// The pairs that are tested for equality.
    pub meetings: Vec<[Slot; 2]>,
    pub reads: BTreeSet<(Reader, Slot)>,
    pub clocked: Vec<Clocked>,
    /// The normal form of each view place's query, with its variables' slots.
    pub views: Vec<(QueryId, Query, Vec<Slot>)>,
    /// Those that anything but their own keys and foreign keys looks at.
    pub queried: BTreeSet<RelId>,
}

impl Layout {
    pub fn column(&self, id: ColumnId) -> Slot {
        self.relations[id.rel].start + id.column
    }

    pub fn var(&self, transition: TransitionId, var: Var) -> Slot {
        self.transitions[transition].start + var.index()
    }
}

impl Flows {
    pub fn add_slots(&mut self, types: impl IntoIterator<Item = Type>) -> Range<Slot> {
        let first = self.types.len();
        self.types.extend(types);
        self.usages.resize(self.types.len(), Usage::default());
        first..self.types.len()
    }

    /// Marks all that the marked slots reach, along the flows or against them.
    pub fn spread(&self, marked: &mut [bool], along: impl Fn(&Flow) -> Option<[Slot; 2]>) {
        let mut next = vec![Vec::new(); marked.len()];
        self.flows.iter().filter_map(along).for_each(|[from, to]| next[from].push(to));
        let mut open = Vec::from_iter((0..marked.len()).filter(|&slot| marked[slot]));
        while let Some(slot) = open.pop() {
            open.extend(next[slot].iter().filter(|&&to| !std::mem::replace(&mut marked[to], true)));
        }
    }
}
