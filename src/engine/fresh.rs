//! Fresh values: in neither the database nor the marking, and, if the engine makes them, never made twice.

use crate::error::{Error, Result};
use crate::model::eval::World;
use crate::model::{ColumnId, Formula, Id, IdVec, Model, PlanId, RelId, Relation, Type, TypeId, Var};
use crate::plan::{self, conditions};
use crate::store::{Binding, Side, Store};
use crate::value::{Base, Val};

/// Above this, counting on from a number might overflow. Such a number is a sentinel, not a key.
const HIGHEST: i64 = 1 << 52;

/// No table or token holds an int strictly between these two, so those need no query.
#[derive(Clone, Copy)]
struct Gap {
    low: i64,
    high: i64,
}

/// What is known of the values of one type in the snapshot. Each is found out when it is first needed.
#[derive(Clone, Default)]
struct Knowledge {
    finder: Option<PlanId>,
    gap: Option<Gap>,
}

pub(super) struct FreshValues {
    by_type: IdVec<TypeId, Knowledge>,
    /// For each relation, its columns of a type with fresh ints, each with that type.
    watched: IdVec<RelId, Vec<(usize, TypeId)>>,
}

impl FreshValues {
    pub fn new(model: &Model) -> Self {
        let mut has_fresh_ints = model.types.map(|_| false);
        for variable in model.transitions.iter().flat_map(|transition| transition.fresh.of(&transition.vars)) {
            has_fresh_ints[variable.ty.id] = variable.ty.base == Base::Int;
        }
        let watched = |relation: &Relation| {
            let types = relation.columns.iter().map(|column| column.ty.id).enumerate();
            types.filter(|&(_, ty)| has_fresh_ints[ty]).collect()
        };
        Self { by_type: model.types.map(|_| Knowledge::default()), watched: model.relations.map(watched) }
    }

    pub fn forget(&mut self) {
        self.by_type.iter_mut().for_each(|known| known.gap = None);
    }

    /// Takes note of a row or a token that a firing adds.
    #[inline]
    pub fn observe(&mut self, rel: RelId, row: &[Val]) {
        for &(column, ty) in &self.watched[rel] {
            if let (&Val::Int(number), Some(gap)) = (&row[column], &mut self.by_type[ty].gap)
                && number > gap.low
            {
                gap.high = gap.high.min(number);
            }
        }
    }

    pub fn in_snapshot(
        &mut self,
        model: &Model,
        store: &mut (impl Store + ?Sized),
        ty: Type,
        value: &Val,
    ) -> Result<bool> {
        let finder = match &mut self.by_type[ty.id].finder {
            Some(finder) => *finder,
            none => *none.insert(store.prepare(plan::plan(
                &model.relations,
                &conditions::in_snapshot(model, ty),
                &[Var::new(0)],
                None,
            )?)),
        };
        Ok(store.select(finder, std::slice::from_ref(value), 1, &mut Vec::new())? > 0)
    }

    #[inline]
    pub fn fill(
        &mut self,
        model: &Model,
        store: &mut (impl Store + ?Sized),
        world: &mut World,
        binding: &mut Binding,
    ) -> Result<()> {
        let (transition, values) = (&model.transitions[binding.transition], &mut binding.values[..]);
        for var in transition.fresh.iter() {
            while values[var].is_null() {
                let ty = transition.vars[var].ty;
                let value = match ty.base {
                    Base::Uuid(spelling) => Val::Uuid(spelling, next_uuid(store, world, ty)?.into()),
                    _ => self.next(model, store, ty)?,
                };
                // A caller may have given that very value to another fresh variable.
                if !transition.fresh.iter().any(|other| transition.vars[other].ty == ty && values[other] == value) {
                    values[var] = value;
                }
            }
        }
        Ok(())
    }

    /// Moves the counters past the binding's fresh values.
    pub fn count_past(model: &Model, store: &mut (impl Store + ?Sized), binding: &Binding) -> Result<()> {
        let transition = &model.transitions[binding.transition];
        for (variable, value) in transition.fresh.of(&transition.vars).iter().zip(transition.fresh.of(&binding.values))
        {
            let last = store.last_fresh(variable.ty)?;
            if let Some(number) =
                model.types[variable.ty.id].number_of(value).filter(|&number| number > last && number < HIGHEST)
            {
                store.set_last_fresh(variable.ty, number);
            }
        }
        Ok(())
    }

    fn next(&mut self, model: &Model, store: &mut (impl Store + ?Sized), ty: Type) -> Result<Val> {
        if ty.base == Base::Int && self.by_type[ty.id].gap.is_none() {
            self.by_type[ty.id].gap = Some(first_gap(model, store, ty)?);
        }
        let mut taken = store.last_fresh(ty)?;
        if let Some(gap) = &mut self.by_type[ty.id].gap {
            taken = taken.max(gap.low);
            if taken < gap.high - 1 {
                gap.low = taken + 1;
                store.set_last_fresh(ty, gap.low);
                return Ok(Val::Int(gap.low));
            }
        }
        // Past a run of taken numbers in doubling steps, and back to its end in halving ones.
        let (definition, mut step) = (&model.types[ty.id], 1);
        let none_left = || Error::binding(format!("no fresh value of the type {} is left", definition.name));
        let mut free = loop {
            let next = taken.checked_add(step).filter(|&next| next < 2 * HIGHEST).ok_or_else(none_left)?;
            if !self.in_snapshot(model, store, ty, &definition.made(next))? {
                break next;
            }
            (taken, step) = (next, step * 2);
        };
        while free - taken > 1 {
            let middle = taken + (free - taken) / 2;
            if self.in_snapshot(model, store, ty, &definition.made(middle))? { taken = middle } else { free = middle }
        }
        store.set_last_fresh(ty, free);
        Ok(definition.made(free))
    }
}

/// The one after the counter and the tables' keys. A gap among the keys may be a deleted row's, which others remember.
fn first_gap(model: &Model, store: &mut (impl Store + ?Sized), ty: Type) -> Result<Gap> {
    let mut gap = Gap { low: store.last_fresh(ty)?, high: HIGHEST };
    for (rel, table) in model.tables() {
        if let &[column] = &table.primary_key[..]
            && table.columns[column].ty == ty
        {
            gap.low = gap.low.max(store.nearest(ColumnId { rel, column }, HIGHEST, Side::Below)?.unwrap_or(0));
        }
    }
    if let Formula::Domain(_, columns) = conditions::in_snapshot(model, ty).body {
        for &column in columns.iter() {
            // What a SQL query computes changes unseen.
            let is_opaque = model.relations[column.rel].is_opaque();
            let next = if is_opaque { Some(gap.low) } else { store.nearest(column, gap.low, Side::Above)? };
            gap.high = gap.high.min(next.unwrap_or(HIGHEST));
        }
    }
    Ok(gap)
}

/// Version 7: the millisecond, the low 20 bits of the type's counter, and 54 random bits. So they sort as they were made.
fn next_uuid(store: &mut (impl Store + ?Sized), world: &mut World, ty: Type) -> Result<uuid::Uuid> {
    let count = store.last_fresh(ty)? + 1;
    store.set_last_fresh(ty, count);
    let (millis, count) = ((world.now / 1000).max(0) as u128, count as u128);
    let bits = millis << 80 | (count >> 8 & 0xfff) << 64 | (count & 0xff) << 54 | u128::from(world.secret_bits() >> 10);
    Ok(uuid::Builder::from_u128(bits)
        .with_version(uuid::Version::SortRand)
        .with_variant(uuid::Variant::RFC4122)
        .into_uuid())
}
