//! Fresh values: in neither the database nor the marking, and, if the engine makes them, never made twice.

use std::collections::BTreeSet;

use crate::error::{Error, Result};
use crate::model::eval::World;
use crate::model::{ColumnId, Formula, Id, IdVec, Model, PlanId, Query, RelId, Relation, Type, TypeDef, TypeId, Var};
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

/// The next numbers that are taken in the columns without an index. One scan finds them, and holds until others write.
#[derive(Clone)]
struct Scanned {
    taken: BTreeSet<i64>,
    /// Nothing is known from here on.
    horizon: i64,
}

impl Scanned {
    const MOST: usize = if cfg!(test) { 3 } else { 100_000 };

    fn new(model: &Model, store: &mut (impl Store + ?Sized), ty: Type, above: i64) -> Result<Self> {
        let (definition, mut scanned) = (&model.types[ty.id], Self { taken: BTreeSet::new(), horizon: 2 * HIGHEST });
        let [low, high] = definition.made_between(above, scanned.horizon);
        for &column in conditions::snapshot_columns(model, ty).iter().filter(|&&column| model.is_unindexed(column)) {
            store.between(column, &low, &high, &mut |value| scanned.note(definition, value, above))?;
        }
        Ok(scanned)
    }

    fn note(&mut self, definition: &TypeDef, value: &Val, above: i64) {
        let is_ahead = |&number: &i64| above < number && number < self.horizon && definition.made(number) == *value;
        self.taken.extend(definition.number_of(value).filter(is_ahead));
        if self.taken.len() > Self::MOST {
            self.horizon = self.taken.pop_last().unwrap_or(self.horizon);
        }
    }
}

/// A column that may get a value which the engine would make next.
struct Watched {
    column: usize,
    ty: TypeId,
    is_unindexed: bool,
    /// Its table never gives an id twice, and so neither does the engine.
    counts_ids: bool,
}

/// What is known of the values of one type in the snapshot. Each is found out when it is first needed.
#[derive(Clone, Default)]
struct Knowledge {
    finder: Option<PlanId>,
    /// The same, in the columns with an index alone.
    quick_finder: Option<PlanId>,
    gap: Option<Gap>,
    scanned: Option<Scanned>,
}

pub(super) struct FreshValues {
    by_type: IdVec<TypeId, Knowledge>,
    watched: IdVec<RelId, Vec<Watched>>,
}

impl FreshValues {
    pub fn new(model: &Model) -> Self {
        let mut is_counted = model.types.map(|_| false);
        for variable in model.transitions.iter().flat_map(|transition| transition.fresh.of(&transition.vars)) {
            is_counted[variable.ty.id] = !variable.ty.base.is_quoted();
        }
        let watched = |(rel, relation): (RelId, &Relation)| {
            let each = relation
                .columns
                .iter()
                .enumerate()
                .filter(|(_, column)| is_counted[column.ty.id] && !relation.is_left_out);
            let each = each.map(|(position, column)| Watched {
                column: position,
                ty: column.ty.id,
                is_unindexed: model.is_unindexed(ColumnId { rel, column: position }),
                counts_ids: relation.autoincrement && relation.rowid_alias == Some(position),
            });
            each.filter(|watched| watched.is_unindexed || model.types[watched.ty].ty.base == Base::Int).collect()
        };
        Self {
            by_type: model.types.map(|_| Knowledge::default()),
            watched: model.relations.entries().map(watched).collect(),
        }
    }

    pub fn forget(&mut self) {
        self.by_type.iter_mut().for_each(|known| (known.gap, known.scanned) = (None, None));
    }

    /// Takes note of a row or a token that a firing adds.
    #[inline]
    pub fn observe(&mut self, model: &Model, rel: RelId, row: &[Val]) {
        for &Watched { column, ty, is_unindexed, counts_ids } in &self.watched[rel] {
            let Knowledge { gap, scanned, .. } = &mut self.by_type[ty];
            if let (&Val::Int(number), Some(gap)) = (&row[column], gap)
                && number > gap.low
            {
                if counts_ids && number < HIGHEST { gap.low = number } else { gap.high = gap.high.min(number) }
            }
            if let Some(scanned) = scanned.as_mut().filter(|_| is_unindexed) {
                scanned.note(&model.types[ty], &row[column], 0);
            }
        }
    }

    /// The numbers that are taken in the columns without an index, from those above `last` on.
    fn scanned(&mut self, model: &Model, store: &mut (impl Store + ?Sized), ty: Type, last: i64) -> Result<&Scanned> {
        let known = &mut self.by_type[ty.id].scanned;
        known.take_if(|scanned| scanned.horizon <= last.saturating_add(1));
        match known {
            Some(scanned) => Ok(scanned),
            none => Ok(none.insert(Scanned::new(model, store, ty, last)?)),
        }
    }

    /// Whether the snapshot holds the value that is made from a number above `last`.
    fn is_taken(
        &mut self,
        model: &Model,
        store: &mut (impl Store + ?Sized),
        ty: Type,
        last: i64,
        number: i64,
    ) -> Result<bool> {
        let (value, scanned) = (model.types[ty.id].made(number), self.scanned(model, store, ty, last)?);
        if number >= scanned.horizon {
            return self.in_snapshot(model, store, ty, &value);
        } else if scanned.taken.contains(&number) {
            return Ok(true);
        }
        let indexed = || {
            let columns = conditions::snapshot_columns(model, ty)
                .iter()
                .copied()
                .filter(|&column| !model.is_unindexed(column))
                .collect();
            Query { body: Formula::Domain(Var::new(0), columns), ..conditions::in_snapshot(model, ty) }
        };
        finds(model, store, &mut self.by_type[ty.id].quick_finder, indexed, &value)
    }

    pub fn in_snapshot(
        &mut self,
        model: &Model,
        store: &mut (impl Store + ?Sized),
        ty: Type,
        value: &Val,
    ) -> Result<bool> {
        finds(model, store, &mut self.by_type[ty.id].finder, || conditions::in_snapshot(model, ty), value)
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
                    Base::Uuid(spelling) if model.job_types.is_some_and(|types| types.key == ty) => {
                        Val::Uuid(spelling, random_uuid(world).into())
                    }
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

    /// From a counter that others draw from too. If rows were written with numbers ahead of it, it skips on in doubling steps.
    fn first_free(
        &mut self,
        model: &Model,
        store: &mut (impl Store + ?Sized),
        ty: Type,
        mut number: i64,
    ) -> Result<Val> {
        let definition = &model.types[ty.id];
        for misses in 0..52 {
            if !self.in_snapshot(model, store, ty, &definition.made(number))? {
                return Ok(definition.made(number));
            }
            let keys = if misses == 0 && ty.base == Base::Int { highest_key(model, store, ty)? } else { 0 };
            number = store.draw_fresh(ty, keys.max(number + (1 << misses) - 1))?.unwrap_or(number);
        }
        Err(Error::binding(format!("no fresh value of the type {} is left", definition.name)))
    }

    fn next(&mut self, model: &Model, store: &mut (impl Store + ?Sized), ty: Type) -> Result<Val> {
        if let Some(first) = store.draw_fresh(ty, 0)? {
            return self.first_free(model, store, ty, first);
        }
        if ty.base == Base::Int && self.by_type[ty.id].gap.is_none() {
            let Gap { low, high } = first_gap(model, store, ty)?;
            let Scanned { taken, horizon } = self.scanned(model, store, ty, low)?;
            let high = high.min(*taken.range(low.saturating_add(1)..).next().unwrap_or(horizon));
            self.by_type[ty.id].gap = Some(Gap { low, high });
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
        let (definition, last, mut step) = (&model.types[ty.id], taken, 1);
        let none_left = || Error::binding(format!("no fresh value of the type {} is left", definition.name));
        let mut free = loop {
            let next = taken.checked_add(step).filter(|&next| next < 2 * HIGHEST).ok_or_else(none_left)?;
            if !self.is_taken(model, store, ty, last, next)? {
                break next;
            }
            (taken, step) = (next, step * 2);
        };
        while free - taken > 1 {
            let middle = taken + (free - taken) / 2;
            if self.is_taken(model, store, ty, last, middle)? { taken = middle } else { free = middle }
        }
        store.set_last_fresh(ty, free);
        Ok(definition.made(free))
    }
}

/// Runs a query about one value, and keeps its plan.
fn finds(
    model: &Model,
    store: &mut (impl Store + ?Sized),
    plan: &mut Option<PlanId>,
    query: impl FnOnce() -> Query,
    value: &Val,
) -> Result<bool> {
    let plan = match plan {
        Some(plan) => *plan,
        none => *none.insert(store.prepare(plan::plan(&model.relations, &query(), &[Var::new(0)], None)?)),
    };
    Ok(store.select(plan, std::slice::from_ref(value), 1, &mut Vec::new())? > 0)
}

fn highest_key(model: &Model, store: &mut (impl Store + ?Sized), ty: Type) -> Result<i64> {
    let mut highest = 0;
    for (rel, table) in model.tables() {
        if let &[column] = &table.primary_key[..]
            && table.columns[column].ty == ty
        {
            highest = highest.max(store.nearest(ColumnId { rel, column }, HIGHEST, Side::Below)?.unwrap_or(0));
            highest = highest.max(Some(store.highest_id(rel)?).filter(|&id| id < HIGHEST).unwrap_or(0));
        }
    }
    Ok(highest)
}

/// The one after the counter and the tables' keys. A gap among the keys may be a deleted row's, which others remember.
fn first_gap(model: &Model, store: &mut (impl Store + ?Sized), ty: Type) -> Result<Gap> {
    let mut gap = Gap { low: store.last_fresh(ty)?.max(highest_key(model, store, ty)?), high: HIGHEST };
    for &column in conditions::snapshot_columns(model, ty).iter().filter(|&&column| !model.is_unindexed(column)) {
        // What a SQL query computes changes unseen.
        let is_opaque = model.relations[column.rel].is_opaque();
        let next = if is_opaque { Some(gap.low) } else { store.nearest(column, gap.low, Side::Above)? };
        gap.high = gap.high.min(next.unwrap_or(HIGHEST));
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

/// Version 4. A job's key goes to outside services, and tells them nothing.
fn random_uuid(world: &mut World) -> uuid::Uuid {
    let bits = u128::from(world.secret_bits()) << 64 | u128::from(world.secret_bits());
    uuid::Builder::from_random_bytes(bits.to_be_bytes()).into_uuid()
}
