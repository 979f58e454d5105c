//! Divides the slots into sorts, and chooses a treatment for each.
//!
//! Plainly, each type is one sort. Refined, two slots share a sort only if a value can get from one to the other, or is
//! compared with the other's, and a slot from which no value reaches a comparison is left out.

use std::collections::{BTreeMap, BTreeSet};

use super::sort::{Sort, Treatment, ends, placeholder};
use super::survey::MOST_CHOICES;
use super::usage::{Flows, Layout, Link, Slot, Source};
use crate::model::{Choices, ColumnId, External, Id, IdVec, Model, RelId, SortId, TransitionId, TypeDef, Var};
use crate::time::{Micros, SECOND, VIRTUAL_START};
use crate::value::{Base, Val};

/// Where the clock stands in a refined search. No constant is likely to be just this far from it.
pub(crate) const NOW: Micros = VIRTUAL_START + 12_345_677 * SECOND;

/// Refined, a range of up to so many values is tried whole. A larger one is split at the constants, or is vague.
const FEW_ORDERED: u64 = 4;
const FEW_COMPUTED: u64 = 64;

#[derive(Clone)]
pub(crate) struct Sorts {
    pub all: IdVec<SortId, Sort>,
    of_slot: Vec<SortId>,
    layout: Layout,
    /// For each slot, whether it may hold an unlimited input, or what is computed from one.
    is_wild: Vec<bool>,
    may_be_null: Vec<bool>,
}

/// What all the slots of a sort have together.
#[derive(Default)]
struct Class<'a> {
    slots: Vec<Slot>,
    inputs: Vec<&'a External>,
    is_read: bool,
    is_rigid: bool,
    is_followed: bool,
    is_cut: bool,
    source: Source,
}

struct Partition(Vec<Slot>);

impl Partition {
    fn root(&mut self, mut slot: Slot) -> Slot {
        while self.0[slot] != slot {
            self.0[slot] = self.0[self.0[slot]];
            slot = self.0[slot];
        }
        slot
    }

    fn join(&mut self, a: Slot, b: Slot) {
        let [a, b] = [a, b].map(|slot| self.root(slot));
        self.0[a.max(b)] = a.min(b);
    }
}

impl std::ops::Index<SortId> for Sorts {
    type Output = Sort;

    fn index(&self, id: SortId) -> &Sort {
        &self.all[id]
    }
}

/// Texts that SQLite would turn into other numbers.
fn breakable(base: Base) -> Vec<Val> {
    match base {
        Base::Uuid(spelling) => {
            [1, 2].map(|n| Val::Uuid(spelling, uuid::Uuid::from_u128(0x7000_8000_0000_0000_0000 + n).into())).into()
        }
        _ => ["1.50", "2.50"].map(Val::text).into(),
    }
}

fn can_be_split(definition: &TypeDef) -> bool {
    definition.ty.base == Base::Real || Val::from_steps(0, definition.ty.base).is_some()
}

impl Sorts {
    /// The counters of a scope are in a relation that has no slots.
    pub fn of_columns(&self, rel: RelId) -> &[SortId] {
        self.layout.relations.get(rel.index()).map_or(&[], |slots| &self.of_slot[slots.clone()])
    }

    pub fn of_column(&self, id: ColumnId) -> &Sort {
        self.of_slot(self.layout.column(id))
    }

    pub fn of_vars(&self, transition: TransitionId) -> &[SortId] {
        &self.of_slot[self.layout.transitions[transition].clone()]
    }

    pub fn of_property(&self, property: usize, var: Var) -> SortId {
        self.of_slot[self.layout.properties[property].start + var.index()]
    }

    pub(super) fn of_slot(&self, slot: Slot) -> &Sort {
        &self.all[self.of_slot[slot]]
    }

    pub(super) fn is_wild(&self, slot: Slot) -> bool {
        self.is_wild[slot]
    }

    pub(super) fn may_be_null(&self, slot: Slot) -> bool {
        self.may_be_null[slot]
    }

    pub(super) fn plain(model: &Model, flows: &Flows) -> Self {
        let mut partition = Partition((0..flows.types.len()).collect());
        let mut first_of_type = BTreeMap::new();
        for slot in (0..flows.types.len()).filter(|&slot| !flows.usages[slot].is_apart) {
            partition.join(*first_of_type.entry(flows.types[slot].id).or_insert(slot), slot);
        }
        let (mut sorts, mut classes) = Self::gather(model, flows, partition, &vec![true; flows.types.len()]);
        for slot in flows.clocked.iter().filter_map(|clocked| clocked.value) {
            classes[sorts.of_slot[slot]].is_rigid = true;
        }
        for (sort, class) in sorts.all.iter_mut().zip(&classes) {
            let is_large = |input: &&External| {
                !matches!(input.choices, Choices::Any) && input.size().is_none_or(|size| size > MOST_CHOICES)
            };
            class.inputs.iter().filter(|input| !is_large(input)).for_each(|input| sort.list(input));
            if !class.is_rigid && !class.is_cut && !class.inputs.iter().any(is_large) {
                sort.treatment = Treatment::Names;
            }
        }
        sorts
    }

    /// `None` if SQL or a pattern needs what a comparison with the clock has decided.
    pub(super) fn refined(model: &Model, flows: &mut Flows) -> Option<Self> {
        let (mut sorts, mut classes, mut is_needed) = Self::divide(model, flows);
        // A value that is held elsewhere has not left. That shows if it can come back, or is compared.
        let is_exposed = |&slot: &Slot| {
            let (usage, sort) = (&flows.usages[slot], sorts.of_slot(slot));
            usage.is_followed && (sort.is_free || usage.is_in_comparison)
        };
        let exposed = Vec::from_iter((0..flows.types.len()).filter(is_exposed));
        if !exposed.is_empty() {
            exposed.into_iter().for_each(|slot| flows.meet_whole_type(model, slot));
            (sorts, classes, is_needed) = Self::divide(model, flows);
        }
        let mut is_pinned = Vec::from_iter(flows.usages.iter().map(|usage| usage.is_pinned));
        sorts.spread(flows, &classes, &mut is_pinned, |from, to| is_needed[to].then_some([to, from]));
        let mut is_vague = vec![false; flows.types.len()];
        for (id, class) in classes.entries() {
            let (first, sort) = (class.slots[0], &mut sorts.all[id]);
            let (definition, size) = (&model.types[sort.ty.id], |input: &External| input.size().unwrap_or(u64::MAX));
            let is_timed =
                flows.clocked.iter().any(|clocked| clocked.value.is_some_and(|slot| sorts.of_slot[slot] == id));
            let is_rigid = class.is_rigid || is_timed || (class.is_cut && !can_be_split(definition));
            if !is_needed[first] {
                sort.treatment = Treatment::Unread(placeholder(definition));
            } else if is_timed
                && !class.is_read
                && !is_pinned[first]
                && let Some(stages) = stages(flows, class, &is_needed, &sorts.may_be_null)
            {
                sort.treatment = Treatment::Deadline(stages);
            } else if is_rigid || class.source.is_clock {
                let is_wide =
                    |input: &&External| !matches!(input.choices, Choices::Values(_)) && size(input) > FEW_COMPUTED;
                is_vague[first] =
                    !is_pinned[first] && (sort.is_open || class.source.is_clock || class.inputs.iter().any(is_wide));
                class.inputs.iter().filter(|input| size(input) <= FEW_COMPUTED).for_each(|input| sort.list(input));
            } else {
                let most = if class.is_followed { MOST_CHOICES } else { FEW_ORDERED };
                let (split, listed): (Vec<&External>, Vec<_>) =
                    class.inputs.iter().partition(|input| size(input) > most && !ends(input).is_empty());
                listed.into_iter().for_each(|input| sort.list(input));
                sort.constants.extend(split.iter().flat_map(|input| ends(input)));
                sort.is_open |= !split.is_empty();
                sort.is_free |= !split.is_empty();
                sort.treatment = if class.is_cut || !split.is_empty() { Treatment::Ordered } else { Treatment::Names };
            }
        }
        for clocked in &flows.clocked {
            is_vague[clocked.truth] =
                !clocked.value.is_some_and(|slot| matches!(sorts.of_slot(slot).treatment, Treatment::Deadline(_)));
        }
        let is_concrete = |slot: Slot| sorts.of_slot(slot).stand_in().is_none();
        sorts.spread(flows, &classes, &mut is_vague, |from, to| is_concrete(to).then_some([from, to]));
        for (id, class) in classes.entries().filter(|(_, class)| is_vague[class.slots[0]]) {
            if is_pinned[class.slots[0]] {
                return None;
            }
            sorts.all[id].treatment = Treatment::Vague(placeholder(&model.types[sorts.all[id].ty.id]));
        }
        // What only goes into vague values is not needed after all, as a price that is added to an unknown sum.
        let mut is_used = minded_slots(flows, &sorts.is_wild, &sorts.may_be_null);
        sorts.spread(flows, &classes, &mut is_used, |from, to| (!sorts.of_slot(to).is_vague()).then_some([to, from]));
        for (id, _) in classes.entries().filter(|(_, class)| !is_used[class.slots[0]] && !is_pinned[class.slots[0]]) {
            let sort = &mut sorts.all[id];
            if sort.stand_in().is_none() {
                sort.treatment = Treatment::Unread(placeholder(&model.types[sort.ty.id]));
            }
        }
        // A constant of the net is followed for ever, wherever the net names it.
        for (id, _) in classes.entries().filter(|(_, class)| class.is_followed) {
            let sort = &mut sorts.all[id];
            let alike = flows
                .usages
                .iter()
                .zip(&flows.types)
                .filter(|(usage, ty)| **ty == sort.ty && !usage.is_apart && sort.is_open);
            sort.constants.extend(Vec::from_iter(alike.flat_map(|(usage, _)| &usage.constants - &usage.cuts)));
        }
        Some(sorts)
    }

    /// Also says which slots are needed.
    fn divide<'a>(model: &'a Model, flows: &Flows) -> (Self, IdVec<SortId, Class<'a>>, Vec<bool>) {
        let (is_wild, may_be_null) = (wild_slots(flows), nullable_slots(flows));
        let mut is_needed = minded_slots(flows, &is_wild, &may_be_null);
        flows.spread(&mut is_needed, |flow| Some([flow.to, flow.from]));
        let mut partition = Partition((0..flows.types.len()).collect());
        let copies = flows
            .flows
            .iter()
            .filter(|flow| flow.link == Link::Copy && is_needed[flow.to])
            .map(|flow| [flow.from, flow.to]);
        for [a, b] in copies.chain(flows.meetings.iter().copied()).filter(|&[a, b]| flows.types[a] == flows.types[b]) {
            partition.join(a, b);
        }
        let (sorts, classes) = Self::gather(model, flows, partition, &is_needed);
        (Self { is_wild, may_be_null, ..sorts }, classes, is_needed)
    }

    /// Each sort is concrete so far.
    fn gather<'a>(
        model: &'a Model,
        flows: &Flows,
        mut partition: Partition,
        is_needed: &[bool],
    ) -> (Self, IdVec<SortId, Class<'a>>) {
        let (mut of_slot, mut classes, mut all) =
            (Vec::<SortId>::new(), IdVec::<SortId, Class<'_>>::default(), IdVec::<SortId, Sort>::default());
        for (slot, (usage, &ty)) in flows.usages.iter().zip(&flows.types).enumerate() {
            let id = of_slot.get(partition.root(slot)).copied().unwrap_or_else(|| {
                let (constants, fixed) = (BTreeSet::new(), BTreeSet::new());
                all.push(Sort {
                    ty,
                    treatment: Treatment::Concrete,
                    is_open: false,
                    is_free: false,
                    is_fragile: false,
                    constants,
                    fixed,
                    twins: None,
                });
                classes.push(Class {
                    is_rigid: matches!(ty.base, Base::Bool | Base::Raw) || model.types[ty.id].values.is_some(),
                    ..Class::default()
                })
            });
            of_slot.push(id);
            let (class, sort) = (&mut classes[id], &mut all[id]);
            class.slots.push(slot);
            class.is_read |= usage.is_read;
            class.is_rigid |= usage.is_rigid || usage.is_apart;
            class.is_followed |= usage.is_followed;
            class.is_cut |= !usage.cuts.is_empty();
            class.source.is_clock |= usage.source.is_clock;
            sort.is_open |= usage.source.is_fresh || usage.source.is_free;
            sort.is_free |= usage.source.is_free;
            sort.is_fragile |= usage.is_fragile;
            sort.constants.extend(usage.constants.iter().cloned());
        }
        for flow in flows.flows.iter().filter(|flow| is_needed[flow.to] && flow.link != Link::Influence) {
            let is_foreign = flows.types[flow.from] != flows.types[flow.to]
                || flows.usages[flow.from].is_apart
                || flows.usages[flow.to].is_apart;
            classes[of_slot[flow.from]].is_rigid |= flow.link != Link::Copy || is_foreign;
            classes[of_slot[flow.to]].is_rigid |= flow.link == Link::Copy && is_foreign;
        }
        for (id, transition) in model.transitions.entries() {
            transition
                .externals
                .iter()
                .for_each(|input| classes[of_slot[flows.layout.var(id, input.var)]].inputs.push(input));
        }
        for sort in all.iter_mut().filter(|sort| sort.is_fragile && sort.is_free) {
            sort.constants.extend(breakable(sort.ty.base));
        }
        (Self { all, of_slot, layout: flows.layout.clone(), is_wild: Vec::new(), may_be_null: Vec::new() }, classes)
    }

    /// Marks whole sorts, and all that they reach by these steps.
    fn spread(
        &self,
        flows: &Flows,
        classes: &IdVec<SortId, Class<'_>>,
        marked: &mut [bool],
        step: impl Fn(Slot, Slot) -> Option<[Slot; 2]>,
    ) {
        let first = |slot: Slot| classes[self.of_slot[slot]].slots[0];
        (0..marked.len()).for_each(|slot| marked[first(slot)] |= marked[slot]);
        flows.spread(marked, |flow| step(flow.from, flow.to).map(|ends| ends.map(first)));
    }
}

impl Sort {
    /// A finite input's values are constants.
    fn list(&mut self, input: &External) {
        self.constants.extend((0..input.size().unwrap_or(0)).map(|n| input.nth(n)).filter(|value| !value.is_null()));
    }
}

/// Those that something reads, or that may make a firing fail.
fn minded_slots(flows: &Flows, is_wild: &[bool], may_be_null: &[bool]) -> Vec<bool> {
    let usages = flows.usages.iter().zip(may_be_null);
    let mut marked = Vec::from_iter(
        usages.map(|(usage, &may_be_null)| usage.is_read || usage.minds_null || (usage.is_required && may_be_null)),
    );
    // Where the values are known, it is better to see whether a term fails than to allow for it.
    flows
        .flows
        .iter()
        .filter(|flow| flow.link == Link::Risk && !is_wild[flow.to])
        .for_each(|flow| marked[flow.to] = true);
    marked
}

fn wild_slots(flows: &Flows) -> Vec<bool> {
    let mut marked = Vec::from_iter(flows.usages.iter().map(|usage| usage.source.is_free || usage.source.is_fresh));
    flows.spread(&mut marked, |flow| (flow.link != Link::Influence).then_some([flow.from, flow.to]));
    marked
}

/// A required column counts if `null` is offered to it, though it passes none on.
fn nullable_slots(flows: &Flows) -> Vec<bool> {
    let mut marked = Vec::from_iter(flows.usages.iter().map(|usage| usage.source.may_be_null));
    flows.spread(&mut marked, |flow| {
        (flow.link != Link::Influence && !flows.usages[flow.from].is_required).then_some([flow.from, flow.to])
    });
    marked
}

/// The values of a [`Treatment::Deadline`], if the class's comparisons always turn in one order.
fn stages(flows: &Flows, class: &Class<'_>, is_needed: &[bool], may_be_null: &[bool]) -> Option<Vec<Val>> {
    let is_inside = |slot: Slot| class.slots.binary_search(&slot).is_ok();
    let compared = Vec::from_iter(flows.clocked.iter().filter(|clocked| clocked.value.is_some_and(is_inside)));
    let is_computed = |link: Link| matches!(link, Link::Computation | Link::Risk);
    let spoils = |flow: &super::usage::Flow| {
        is_computed(flow.link)
            && ((is_inside(flow.from) && is_needed[flow.to]) || (is_inside(flow.to) && may_be_null[flow.from]))
    };
    if flows.flows.iter().any(spoils)
        || !(compared.iter().all(|clocked| clocked.is_additive)
            || compared.iter().all(|clocked| clocked.deadlines == compared[0].deadlines))
    {
        return None;
    }
    let frontiers: BTreeSet<Val> =
        compared.iter().flat_map(|clocked| &clocked.deadlines).map(|deadline| deadline.frontier(NOW)).collect();
    let shifted = |value: &Val, seconds: i64| match *value {
        // Some columns keep only whole seconds.
        Val::Time(time) => Some(Val::Time(time.div_euclid(SECOND).checked_add(seconds)? * SECOND)),
        Val::Real(number) => Some(Val::real(number + seconds as f64)),
        _ => Val::from_steps(value.steps()?.checked_add(seconds)?, flows.types[class.slots[0]].base),
    };
    let far = shifted(frontiers.last()?, 1000);
    let stages: Vec<Val> =
        [far].into_iter().chain(frontiers.iter().rev().map(|frontier| shifted(frontier, 0))).collect::<Option<_>>()?;
    stages.iter().zip(frontiers.iter().rev()).all(|(stage, next)| stage > next).then_some(stages)
}
