//! Fresh values: in neither the database nor the marking, and, if the engine makes them, never made twice.

use super::Machine;
use crate::error::{Error, Result};
use crate::model::{ColumnId, Formula, Id, IdVec, Model, PlanId, RelId, Relation, Type, TypeId, Var};
use crate::plan::{self, conditions};
use crate::store::Store;
use crate::value::{Base, Val};

/// Above this, counting on from a number might overflow. Such a number is a sentinel, not a key.
const HIGHEST: i64 = 1 << 52;

/// What is known of the values of one type in the snapshot.
#[derive(Clone, Default)]
struct Probe {
    /// Finds a value in the snapshot.
    plan: Option<PlanId>,
    /// No table or token holds an int strictly between these, so those need no query. `None` until it is first needed.
    clear: Option<(i64, i64)>,
}

#[derive(Default)]
pub(super) struct Probes {
    types: IdVec<TypeId, Probe>,
    /// For each relation, its columns of a type with fresh ints, each with that type.
    watched: IdVec<RelId, Vec<(usize, TypeId)>>,
}

impl Probes {
    pub fn new(model: &Model) -> Self {
        let fresh = model.transitions.iter().flat_map(|own| own.fresh.of(&own.vars)).map(|variable| variable.ty);
        let fresh: Vec<Type> = fresh.filter(|ty| ty.base == Base::Int).collect();
        let watched = |relation: &Relation| {
            relation
                .columns
                .iter()
                .enumerate()
                .filter(|(_, column)| fresh.contains(&column.ty))
                .map(|(at, column)| (at, column.ty.id))
                .collect()
        };
        Self { types: model.types.map(|_| Probe::default()), watched: model.relations.iter().map(watched).collect() }
    }

    pub fn forget(&mut self) {
        self.types.iter_mut().for_each(|probe| probe.clear = None);
    }

    /// Takes note of a row or a token that a firing adds.
    #[inline]
    pub fn observe(&mut self, rel: RelId, row: &[Val]) {
        for &(at, ty) in &self.watched[rel] {
            if let (&Val::Int(number), Some((low, high))) = (&row[at], &mut self.types[ty].clear)
                && number > *low
            {
                *high = number.min(*high);
            }
        }
    }
}

impl<S: Store> Machine<S> {
    pub fn in_snapshot(&mut self, ty: Type, value: &Val) -> Result<bool> {
        let plan = match self.fresh.types[ty.id].plan {
            Some(plan) => plan,
            None => {
                let plan =
                    plan::plan(&self.model.relations, &conditions::in_snapshot(&self.model, ty), &[Var::new(0)], None)?;
                *self.fresh.types[ty.id].plan.insert(self.store.prepare(plan)?)
            }
        };
        Ok(self.store.select(plan, std::slice::from_ref(value), 1, &mut Vec::new())? > 0)
    }

    /// Gives a value to each fresh variable of `record` that has none.
    pub fn make_fresh(&mut self, model: &Model) -> Result<()> {
        let transition = &model.transitions[self.record.transition];
        for var in transition.fresh.iter() {
            while self.record.binding[var].is_null() {
                let value = self.next_fresh(model, transition.vars[var].ty)?;
                let taken = |other: Var| {
                    transition.vars[other].ty == transition.vars[var].ty && self.record.binding[other] == value
                };
                if !transition.fresh.iter().any(taken) {
                    self.record.binding[var] = value;
                }
            }
        }
        Ok(())
    }

    /// Keeps the engine from making a value that a replayed firing once got from it.
    pub fn note_fresh(&mut self, ty: Type, value: &Val) -> Result<()> {
        let last = self.store.last_fresh(ty)?;
        if let Some(number) =
            self.model.types[ty.id].number_of(value).filter(|&number| number > last && number < HIGHEST)
        {
            self.store.set_last_fresh(ty, number);
        }
        Ok(())
    }

    /// Moves the counter past the tables' keys, and finds how far from there nothing is taken.
    fn survey(&mut self, model: &Model, ty: Type) -> Result<()> {
        let mut low = self.store.last_fresh(ty)?;
        // A gap among the keys may be a deleted row's, which others still remember.
        for (rel, table) in
            model.tables().filter(|(_, table)| matches!(table.primary_key[..], [at] if table.columns[at].ty == ty))
        {
            low = low.max(self.store.nearest(rel, table.primary_key[0], HIGHEST, false)?.unwrap_or(0));
        }
        let mut high = HIGHEST;
        if let Formula::Domain(_, columns) = conditions::in_snapshot(model, ty).body {
            for &ColumnId { rel, column: at } in columns.iter() {
                // What a SQL query computes changes unseen.
                let next = if model.relations[rel].is_opaque() {
                    Some(low)
                } else {
                    self.store.nearest(rel, at, low, true)?
                };
                high = high.min(next.unwrap_or(high));
            }
        }
        self.fresh.types[ty.id].clear = Some((low, high));
        Ok(())
    }

    fn next_fresh(&mut self, model: &Model, ty: Type) -> Result<Val> {
        if ty.base == Base::Int && self.fresh.types[ty.id].clear.is_none() {
            self.survey(model, ty)?;
        }
        let mut taken = self.store.last_fresh(ty)?;
        if let Some((low, high)) = &mut self.fresh.types[ty.id].clear {
            taken = taken.max(*low);
            if taken < *high - 1 {
                *low = taken + 1;
                self.store.set_last_fresh(ty, *low);
                return Ok(Val::Int(*low));
            }
        }
        // Past a run of taken numbers in doubling steps, and back to its end in halving ones.
        let own = &model.types[ty.id];
        let mut step = 1;
        let mut free = loop {
            let next = taken.checked_add(step).filter(|&next| next < 2 * HIGHEST);
            let next =
                next.ok_or_else(|| Error::binding(format!("no fresh value of the type {} is left", own.name)))?;
            if !self.in_snapshot(ty, &own.made(next))? {
                break next;
            }
            (taken, step) = (next, step * 2);
        };
        while free - taken > 1 {
            let middle = taken + (free - taken) / 2;
            if self.in_snapshot(ty, &own.made(middle))? { taken = middle } else { free = middle }
        }
        self.store.set_last_fresh(ty, free);
        Ok(own.made(free))
    }
}
