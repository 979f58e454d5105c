//! The memory store, for simulation and verification. It runs the same plans as the SQLite store.

mod facts;
mod lookup;
mod probe;
mod program;
pub(crate) mod table;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use facts::Applier;
pub(crate) use facts::obstacle;
use lookup::Lookup;
pub(crate) use probe::ProbeSet;
use program::Program;
use table::{Slot, Table};

use super::violation::bad_cell;
use super::{
    Actions, Applied, Change, Changes, Contents, Halt, Keeping, Marking, OpenAction, Queries, RowVisitor, Side,
    TokenAt, TokenId, Undo, edit,
};
use crate::error::{Error, Result};
use crate::model::{ActionId, ColumnId, Id, IdVec, Kind, Model, PlanId, RelId, Type, TypeId, domain_columns};
use crate::plan::Plan;
use crate::time::Micros;
use crate::value::{Val, append, list};

#[derive(Clone)]
pub(crate) struct Memory {
    model: Arc<Model>,
    rows: Rows,
    programs: IdVec<PlanId, Program>,
    appliers: IdVec<ActionId, Applier>,
    timers: BinaryHeap<Reverse<(Micros, TokenId, RelId, Slot)>>,
    /// How many of the timers are of tokens that were reset. The first one never is.
    dead_timers: usize,
    now: Micros,
    fresh: IdVec<TypeId, i64>,
    highest_ids: IdVec<RelId, i64>,
    /// For each place, the token that [`Marking::oldest`] last found. It is mostly the next to be taken.
    last_found: IdVec<RelId, Option<(Slot, TokenId)>>,
    /// Room for one row on its way between tables.
    spare: Vec<Val>,
}

#[derive(Clone)]
struct Rows {
    /// One for each relation, then one for each relation's delayed tokens, which have their time in a last column.
    tables: Vec<Table>,
    /// For each relation, the lookup by a whole row. A place with an input arc has it from the start.
    exact: IdVec<RelId, Option<Lookup>>,
    /// Every row has a stamp above those of the rows before it. A token's stamp is its id.
    stamp: i64,
    /// The rows up to this stamp are in a file too.
    saved: i64,
    /// The saved rows that have since been removed.
    gone: Changes,
}

impl Rows {
    #[inline]
    fn insert(&mut self, table: usize, row: &[Val]) -> Slot {
        self.stamp += 1;
        self.tables[table].insert(row, self.stamp)
    }

    #[inline]
    fn remove(&mut self, table: usize, slot: Slot) -> TokenId {
        let stamp = self.tables[table].stamp(slot);
        if stamp <= self.saved {
            self.gone.push(
                Change::removed(RelId::new(table % self.exact.len()), self.tables[table].row(slot))
                    .of_token(TokenId(stamp)),
            );
        }
        self.tables[table].remove(slot);
        TokenId(stamp)
    }

    fn lookup(&mut self, model: &Model, rel: RelId) {
        let relation = &model.relations[rel];
        let known = || (0..relation.columns.len()).map(|column| (column, column)).collect::<Vec<_>>();
        self.exact[rel].get_or_insert_with(|| Lookup::new(&mut self.tables, rel.index(), relation, &known()));
    }

    #[inline]
    fn remove_one(&mut self, model: &Model, rel: RelId, row: &[Val]) -> Option<TokenId> {
        if self.exact[rel].is_none() {
            self.lookup(model, rel);
        }
        let slot = self.exact[rel].as_ref()?.first(&self.tables, row)?;
        Some(self.remove(rel.index(), slot))
    }
}

/// Why the net cannot run on a copy of this snapshot, if it cannot.
pub(crate) fn obstacle_in(model: &Model, source: &mut impl Contents) -> Result<Option<String>> {
    Ok(obstacle(model).or(source.has_bad_cells()?.then(|| "a cell is of the wrong type".to_owned())))
}

impl Memory {
    /// A copy of another store's snapshot, which must have no [obstacle](obstacle_in).
    pub fn load(model: &Arc<Model>, source: &mut (impl Contents + ?Sized)) -> Result<Self> {
        Self::load_some(model, source, &[Kind::Table, Kind::Place])
    }

    /// The same with only the relations of these kinds.
    pub fn load_some(model: &Arc<Model>, source: &mut (impl Contents + ?Sized), kinds: &[Kind]) -> Result<Self> {
        let count = model.relations.len();
        let arities = model.relations.iter().map(|relation| relation.columns.len());
        let tables = arities.clone().chain(arities.map(|arity| arity + 1)).map(Table::new).collect();
        let mut rows =
            Rows { tables, exact: model.relations.map(|_| None), stamp: 0, saved: i64::MIN, gone: Changes::default() };
        let (mut timers, mut spare) = (BinaryHeap::new(), Vec::new());
        for rel in model.relations.ids().filter(|&rel| kinds.contains(&model.relations[rel].kind)) {
            source.rows(rel, &mut |row, id, due| {
                let stamp = id.map_or(0, |id| id.0);
                rows.stamp = rows.stamp.max(stamp);
                match due {
                    None => drop(rows.tables[rel.index()].insert(row, stamp)),
                    Some(due) => {
                        let slot = rows.tables[count + rel.index()].insert(with_time(row, due, &mut spare), stamp);
                        timers.push(Reverse((due, TokenId(stamp), rel, slot)));
                    }
                }
            })?;
        }
        if rows.stamp > i64::MAX / 2 {
            return Err(Error::refused("a token's `_id` is too large to simulate from"));
        }
        // Few tokens share a fresh value, and joins tend to go by it, so its index serves both.
        for ColumnId { rel, column } in model.fresh_columns().into_iter().filter(|found| model.is_consumed(found.rel)) {
            rows.exact[rel].get_or_insert_with(|| {
                Lookup::narrowed(&mut rows.tables, rel.index(), model.relations[rel].columns.len(), vec![column])
            });
        }
        model
            .transitions
            .iter()
            .flat_map(|transition| &transition.inputs)
            .filter(|arc| model.is_control(arc.rel))
            .for_each(|arc| rows.lookup(model, arc.rel));
        let appliers = model.actions.iter().map(|action| Applier::new(model, action, &mut rows.tables)).collect();
        let highest_ids = model.relations.ids().map(|rel| source.highest_id(rel)).collect::<Result<_>>()?;
        let fresh = model.types.iter().map(|definition| source.last_fresh(definition.ty)).collect::<Result<_>>()?;
        Ok(Self {
            model: model.clone(),
            rows,
            programs: IdVec::default(),
            appliers,
            timers,
            dead_timers: 0,
            now: 0,
            fresh,
            highest_ids,
            last_found: model.relations.map(|_| None),
            spare,
        })
    }

    #[inline]
    fn write(&mut self, Change { rel, added, row, .. }: Change<'_>) {
        if added {
            self.rows.insert(rel.index(), row);
        } else {
            self.rows.remove_one(&self.model, rel, row);
        }
    }

    fn drop_dead_timers(&mut self) {
        let delayed = &self.rows.tables[self.model.relations.len()..];
        let is_alive = |Reverse((_, id, place, slot)): &Reverse<(Micros, TokenId, RelId, Slot)>| {
            delayed[place.index()].stamp(*slot) == id.0
        };
        if 2 * self.dead_timers > self.timers.len() {
            self.timers.retain(is_alive);
            self.dead_timers = 0;
        }
        while self.dead_timers > 0 && self.timers.peek().is_some_and(|first| !is_alive(first)) {
            self.timers.pop();
            self.dead_timers -= 1;
        }
    }

    /// From now on, keeps track of the difference to the present snapshot.
    pub fn mark_saved(&mut self) {
        self.rows.saved = self.rows.stamp;
        self.rows.gone.clear();
    }

    /// The net changes since [`Self::mark_saved`], removals first, each with its time if it is a delayed token.
    pub fn unsaved(&self, mut visit: impl FnMut(Change<'_>, Option<Micros>) -> Result<()>) -> Result<()> {
        // Every row has a stamp, and only a token's is an id.
        let mut visit = |change: Change<'_>, due| {
            visit(Change { token: change.token.filter(|_| self.model.is_control(change.rel)), ..change }, due)
        };
        self.rows.gone.iter().try_for_each(|change| visit(change, None))?;
        for (index, table) in self.rows.tables.iter().enumerate() {
            let new: Vec<Slot> = table.newest_first().take_while(|&slot| table.stamp(slot) > self.rows.saved).collect();
            for &slot in new.iter().rev() {
                let rel = RelId::new(index % self.model.relations.len());
                let (row, due) =
                    if index == rel.index() { (table.row(slot), None) } else { without_time(table.row(slot)) };
                visit(Change::added(rel, row).of_token(TokenId(table.stamp(slot))), due)?;
            }
        }
        Ok(())
    }
}

#[inline]
fn with_time<'a>(token: &[Val], due: Micros, spare: &'a mut Vec<Val>) -> &'a [Val] {
    spare.clear();
    append(spare, token);
    spare.push(Val::Int(due));
    spare
}

fn without_time(row: &[Val]) -> (&[Val], Option<Micros>) {
    match row.split_last() {
        Some((Val::Int(due), token)) => (token, Some(*due)),
        _ => (row, None),
    }
}

impl Queries for Memory {
    fn prepare(&mut self, plan: Plan) -> PlanId {
        self.programs.push(Program::new(&plan, &self.model.relations, &mut self.rows.tables))
    }

    fn next_plan(&self) -> PlanId {
        self.programs.next_id()
    }

    fn drop_plans_from(&mut self, first: PlanId) {
        self.programs.truncate(first);
    }

    #[inline]
    fn select(&mut self, plan: PlanId, inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> Result<usize, Halt> {
        Ok(self.programs[plan].select(&self.rows.tables, self.now, inputs, limit, out))
    }

    #[inline]
    fn set_clock(&mut self, now: Micros) {
        self.now = now;
    }

    fn now(&self) -> Micros {
        self.now
    }
}

impl Marking for Memory {
    #[inline]
    fn oldest(&mut self, place: RelId, token: &[Val], need: u32) -> Result<Option<TokenId>> {
        let Some(lookup) = &self.rows.exact[place] else { return Ok(None) };
        let enough = |_: &Slot| need <= 1 || lookup.slots(&self.rows.tables, token).nth(need as usize - 1).is_some();
        let first = lookup.first(&self.rows.tables, token).filter(enough);
        let Some(slot) = first else { return Ok(None) };
        let id = TokenId(self.rows.tables[place.index()].stamp(slot));
        self.last_found[place] = Some((slot, id));
        Ok(Some(id))
    }

    #[inline]
    fn take(&mut self, place: RelId, token: &[Val]) -> Result<TokenId> {
        // While it is there it stays the oldest of its equals, since tokens only join at the end.
        let table = &self.rows.tables[place.index()];
        if let Some((slot, id)) = self.last_found[place]
            && table.stamp(slot) == id.0
            && table.row(slot) == token
        {
            return Ok(self.rows.remove(place.index(), slot));
        }
        self.rows
            .remove_one(&self.model, place, token)
            .ok_or_else(|| Error::storage("a token to be consumed is missing"))
    }

    #[inline]
    fn put(&mut self, place: RelId, token: &[Val], due: Option<Micros>) -> Result<TokenId> {
        match due {
            None => drop(self.rows.insert(place.index(), token)),
            Some(due) => {
                let slot = self
                    .rows
                    .insert(self.model.relations.len() + place.index(), with_time(token, due, &mut self.spare));
                self.timers.push(Reverse((due, TokenId(self.rows.stamp), place, slot)));
            }
        }
        Ok(TokenId(self.rows.stamp))
    }

    fn matching(
        &mut self,
        place: RelId,
        columns: &[usize],
        values: &[Val],
        visit: &mut dyn FnMut(&[Val], TokenAt),
    ) -> Result<()> {
        for index in [place.index(), self.model.relations.len() + place.index()] {
            let table = &mut self.rows.tables[index];
            let path = table.path(columns);
            for slot in table.find(path, values.iter()) {
                let (token, due) =
                    if index == place.index() { (table.row(slot), None) } else { without_time(table.row(slot)) };
                visit(token, TokenAt { id: TokenId(table.stamp(slot)), due, slot });
            }
        }
        Ok(())
    }

    fn discard(&mut self, place: RelId, _: &[Val], at: TokenAt) -> Result<()> {
        self.rows.remove(at.due.map_or(0, |_| self.model.relations.len()) + place.index(), at.slot);
        self.dead_timers += usize::from(at.due.is_some());
        self.drop_dead_timers();
        Ok(())
    }

    #[inline]
    fn next_due(&mut self) -> Result<Option<Micros>> {
        Ok(self.timers.peek().map(|timer| timer.0.0))
    }

    fn release(&mut self, now: Micros, limit: usize, changes: &mut Changes) -> Result<()> {
        for _ in 0..limit {
            let Some(&Reverse((_, _, place, slot))) = self.timers.peek().filter(|timer| timer.0.0 <= now) else {
                break;
            };
            self.timers.pop();
            let waiting = self.model.relations.len() + place.index();
            self.spare.clear();
            append(&mut self.spare, without_time(self.rows.tables[waiting].row(slot)).0);
            self.rows.remove(waiting, slot);
            self.rows.insert(place.index(), &self.spare);
            changes.push(Change::added(place, &self.spare).of_token(TokenId(self.rows.stamp)));
            if self.dead_timers > 0 {
                self.drop_dead_timers();
            }
        }
        Ok(())
    }
}

impl Actions for Memory {
    fn apply(&mut self, action: ActionId, instance: &[Val], _: Keeping, changes: &mut Changes) -> Result<Applied> {
        let Some(violation) = self.apply_facts(action, instance, changes)? else {
            return Ok(Applied::Open(OpenAction(Undo::Invert)));
        };
        self.undo(OpenAction(Undo::Invert), changes)?;
        changes.clear();
        Ok(Applied::Refused(violation))
    }

    #[inline]
    fn keep(&mut self, _: OpenAction, _: &Changes) -> Result<()> {
        Ok(())
    }

    fn undo(&mut self, _: OpenAction, changes: &Changes) -> Result<()> {
        changes.iter().rev().for_each(|change| self.write(Change { added: !change.added, ..change }));
        Ok(())
    }
}

impl Contents for Memory {
    fn patch(&mut self, changes: &Changes) -> Result<()> {
        changes.iter().for_each(|change| self.write(change));
        Ok(())
    }

    fn rows(&mut self, rel: RelId, visit: RowVisitor<'_>) -> Result<()> {
        let (available, delayed) =
            (&self.rows.tables[rel.index()], &self.rows.tables[self.model.relations.len() + rel.index()]);
        let id = |table: &Table, slot| self.model.is_control(rel).then(|| TokenId(table.stamp(slot)));
        available.all().for_each(|slot| visit(available.row(slot), id(available, slot), None));
        for slot in delayed.all() {
            let (token, due) = without_time(delayed.row(slot));
            visit(token, id(delayed, slot), due);
        }
        Ok(())
    }

    fn count(&mut self, table: RelId) -> Result<u64> {
        Ok(self.rows.tables[table.index()].len() as u64)
    }

    fn nearest(&mut self, ColumnId { rel, column }: ColumnId, from: i64, side: Side) -> Result<Option<i64>> {
        let mut nearest: Option<i64> = None;
        self.rows(rel, &mut |row, _, _| match row[column] {
            Val::Int(number) if side == Side::Above && number > from => {
                nearest = Some(nearest.map_or(number, |least| least.min(number)))
            }
            Val::Int(number) if side == Side::Below && number < from => nearest = nearest.max(Some(number)),
            _ => {}
        })?;
        Ok(nearest)
    }

    fn between(
        &mut self,
        ColumnId { rel, column }: ColumnId,
        low: &Val,
        high: &Val,
        visit: &mut dyn FnMut(&Val),
    ) -> Result<()> {
        self.rows(rel, &mut |row, _, _| {
            if *low < row[column] && row[column] < *high {
                visit(&row[column]);
            }
        })
    }

    fn rising(&mut self, column: ColumnId, above: &Val, visit: &mut dyn FnMut(&[Val]) -> bool) -> Result<()> {
        self.rows.tables[column.rel.index()].rising(column.column, above).find(|row| !visit(row));
        Ok(())
    }

    fn highest_id(&mut self, table: RelId) -> Result<i64> {
        Ok(self.highest_ids[table])
    }

    /// A snapshot that has some stays in its own store.
    #[inline]
    fn has_bad_cells(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn last_fresh(&mut self, ty: Type) -> Result<i64> {
        Ok(self.fresh[ty.id])
    }

    fn set_last_fresh(&mut self, ty: Type, number: i64) {
        self.fresh[ty.id] = number;
    }

    fn locate(&mut self, ty: Type, value: &Val) -> Option<String> {
        domain_columns(&self.model.relations, ty, &[Kind::Table]).iter().find_map(|&ColumnId { rel, column }| {
            let (table, relation) = (&self.rows.tables[rel.index()], &self.model.relations[rel]);
            let row = table.all().map(|slot| table.row(slot)).find(|row| row[column] == *value)?;
            let key = edit::identity(relation, row)
                .into_iter()
                .map(|part| format!("{}={}", relation.columns[part].name, row[part]));
            Some(bad_cell(relation, column, &list(key), value))
        })
    }
}
