//! Applies facts in memory, and judges them by the schema's keys, `NOT NULL` and `CHECK`s as SQLite would.

use super::lookup::Lookup;
use super::table::Table;
use super::{Memory, Rows};
use crate::error::{Error, Result};
use crate::model::{Action, ActionId, Column, DefaultValue, Fact, Id, Kind, Model, RelId, Relation};
use crate::store::edit::{self, Affected, Edit};
use crate::store::{Change, Changes, Violation};
use crate::value::{Base, Row, Val, to_row};

/// Why the net needs SQLite itself, if it does.
pub(crate) fn obstacle(model: &Model) -> Option<String> {
    if let Some(action) = model.actions.iter().find(|action| !action.statements().is_empty()) {
        return Some(format!("the action `{}` is SQL", action.name));
    }
    let mut read = model
        .places
        .iter()
        .filter_map(|place| place.query)
        .flat_map(|query| model.queries[query].query.body.relations())
        .collect::<Vec<_>>();
    for constraint in &model.constraints {
        let named = constraint.violations.body.relations();
        let sources = named.iter().flat_map(|&rel| model.relations[rel].reads.iter().copied().chain([rel]));
        if constraint.span.is_some() || sources.into_iter().any(|rel| model.is_written(rel)) {
            read.extend(named);
        }
    }
    read.extend(
        model.properties.iter().flat_map(|property| property.formula.leaves()).flat_map(|leaf| leaf.relations()),
    );
    if let Some(&rel) = read.iter().find(|&&rel| model.relations[rel].is_opaque()) {
        return Some(format!("only SQLite can compute `{}`", model.relations[rel].name));
    }
    model.actions.iter().find_map(|action| {
        let of = |rel: RelId, cause: &str| format!("the table `{}` has {cause}", model.relations[rel].name);
        let by_table =
            action.writes.iter().find_map(|&rel| Some(of(rel, table_obstacle(action, rel, &model.relations[rel])?)));
        by_table.or_else(|| {
            action
                .facts()
                .1
                .iter()
                .find(|fact| needs_sqlite_default(model, fact))
                .map(|fact| of(fact.rel, "a computed default"))
        })
    })
}

fn table_obstacle(action: &Action, rel: RelId, table: &Relation) -> Option<&'static str> {
    match () {
        () if table.kind != Kind::Table || action.unseen.contains(&rel) => Some("a trigger or a cascade"),
        () if table.columns.iter().any(|column| column.generated) => Some("a generated column"),
        () if table.checks.iter().any(|check| check.broken.is_none()) => Some("a CHECK that has no formula"),
        () if table.indexes.iter().any(|index| index.unique && !index.plain) => {
            Some("a partial or collated unique index")
        }
        () => None,
    }
}

fn needs_sqlite_default(model: &Model, fact: &Fact) -> bool {
    let table = &model.relations[fact.rel];
    let mut left_out = (0..table.columns.len()).filter(|column| !fact.columns.contains(column));
    // A counter that remembers deleted rows is no part of the memory store.
    let follows_highest = |id: usize| {
        table.primary_key == [id]
            && table.columns[id].ty.base == Base::Int
            && !(table.autoincrement && model.may_change(fact.rel, false))
    };
    left_out.any(|column| {
        if table.rowid_alias == Some(column) {
            !follows_highest(column)
        } else {
            default_of(&table.columns[column]).is_none()
        }
    })
}

fn default_of(column: &Column) -> Option<Val> {
    match &column.default {
        DefaultValue::Constant(cell) => column.constant(cell),
        DefaultValue::Sql(_) => None,
    }
}

/// An action with its lookups resolved.
#[derive(Clone)]
pub(super) struct Applier {
    del: Vec<(Lookup, bool)>,
    add: Vec<Adder>,
    mixed: bool,
}

#[derive(Clone)]
struct Adder {
    /// `None` if the fact names every column.
    defaults: Option<Row>,
    /// Finds the fact from the whole row.
    present: Lookup,
    keys: Vec<(Vec<usize>, Lookup)>,
    required: Vec<usize>,
}

impl Applier {
    pub fn new(model: &Model, action: &Action, tables: &mut [Table]) -> Self {
        let (del, add) = action.facts();
        let mut lookup =
            |rel: RelId, known: Vec<(usize, usize)>| Lookup::new(tables, rel.index(), &model.relations[rel], &known);
        let del: Vec<_> = del
            .iter()
            .map(|fact| {
                (lookup(fact.rel, fact.columns.iter().copied().zip(0..).collect()), edit::is_mixed(action, fact))
            })
            .collect();
        let add = add.iter().map(|fact| {
            let table = &model.relations[fact.rel];
            let mut by = |columns: &[usize]| lookup(fact.rel, columns.iter().map(|&column| (column, column)).collect());
            let all: Vec<usize> = (0..table.columns.len()).collect();

            Adder {
                defaults: (fact.columns != all)
                    .then(|| table.columns.iter().map(|column| default_of(column).unwrap_or_default()).collect()),
                present: by(if fact.has_primary_key(table) { &fact.columns } else { &all }),
                keys: table.keys().map(|key| (key.to_vec(), by(key))).collect(),
                required: all.into_iter().filter(|&column| table.columns[column].not_null).collect(),
            }
        });
        Self { add: add.collect(), mixed: del.iter().any(|(_, mixed)| *mixed), del }
    }
}

impl Memory {
    pub(super) fn apply_facts(
        &mut self,
        id: ActionId,
        instance: &[Val],
        changes: &mut Changes,
    ) -> Result<Option<Violation>> {
        let (model, applier, rows) = (&*self.model, &self.appliers[id], &mut self.rows);
        let (del, add) = model.actions[id].facts();
        let mut mixed_edit = None;
        if applier.mixed {
            let edit = Edit::new(&model.relations, &model.actions[id], instance, |fact, found| {
                let slots = applier.del[fact].0.slots(&rows.tables, del[fact].values(instance));
                found.extend(slots.map(|slot| to_row(rows.tables[del[fact].rel.index()].row(slot))));
                Ok(())
            })?;
            let removed = edit.removals.iter().map(|removal| (del[removal.fact].rel, &removal.row));
            for (rel, row) in removed.chain(edit.updates.iter().map(|update| (add[update.fact].rel, &update.row))) {
                rows.remove_one(model, rel, row);
                changes.push(Change::removed(rel, row));
            }
            mixed_edit = Some(edit);
        }
        for (fact, (lookup, _)) in del.iter().zip(&applier.del).filter(|(_, (_, mixed))| !mixed) {
            while let Some(slot) = lookup.first(&rows.tables, fact.values(instance)) {
                changes.push(Change::removed(fact.rel, rows.tables[fact.rel.index()].row(slot)));
                rows.remove(fact.rel.index(), slot);
                if lookup.is_unique {
                    break;
                }
            }
        }
        let (updates, settled) =
            mixed_edit.as_ref().map(|edit| (&edit.updates[..], &edit.settled[..])).unwrap_or_default();
        for Affected { fact: position, row } in updates {
            let (fact, values) = (&add[*position], add[*position].values(instance));
            if let Some(name) =
                applier.add[*position].insert(rows, model, fact.rel, &edit::merged(row, fact, values), changes)
            {
                return Ok(Some(Violation::by_fact(name, &model.relations[fact.rel], fact, values)));
            }
        }
        for (_, (fact, adder)) in
            add.iter().zip(&applier.add).enumerate().filter(|(position, _)| !settled.contains(position))
        {
            let values = fact.values(instance);
            let mut filled = adder.defaults.as_ref().map(|defaults| edit::merged(defaults, fact, values));
            let table = &model.relations[fact.rel];
            if let Some((row, id)) = filled.as_mut().zip(table.rowid_alias).filter(|(_, id)| !fact.columns.contains(id))
            {
                let highest = rows.tables[fact.rel.index()].highest(id).and_then(Val::steps).unwrap_or(0);
                let highest = if table.autoincrement { highest.max(self.highest_ids[fact.rel]) } else { highest };
                let next = highest
                    .checked_add(1)
                    .ok_or_else(|| Error::refused(format!("`{}` has run out of ids", table.name)))?;
                row[id] = Val::Int(next);
            }
            let row = filled.as_deref().unwrap_or(values);
            // A key that collides nowhere shows that the fact is absent, so most inserts need no other lookup.
            let keyed = adder.keys.iter().any(|(key, _)| key.iter().all(|&column| !row[column].is_null()));
            if !keyed && adder.present.first(&rows.tables, row).is_some() {
                continue;
            }
            if let Some(name) = adder.insert(rows, model, fact.rel, row, changes)
                && adder.present.first(&rows.tables, row).is_none()
            {
                return Ok(Some(Violation::by_fact(name, &model.relations[fact.rel], fact, values)));
            }
        }
        Ok(None)
    }
}

impl Adder {
    /// Inserts the row, or names the constraint that it breaks, as SQLite would.
    fn insert(&self, rows: &mut Rows, model: &Model, rel: RelId, row: &[Val], changes: &mut Changes) -> Option<String> {
        let table = &model.relations[rel];
        if let Some(&column) = self.required.iter().find(|&&column| row[column].is_null()) {
            return Some(table.rule_name("NOT NULL", &[column]));
        }
        if let Some(check) =
            table.checks.iter().find(|check| check.broken.as_ref().is_some_and(|broken| broken.holds(row)))
        {
            return Some(check.name.clone());
        }
        for (key, lookup) in &self.keys {
            if lookup.first(&rows.tables, row).is_some() && key.iter().all(|&column| !row[column].is_null()) {
                return Some(table.rule_name("UNIQUE", key));
            }
        }
        rows.insert(rel.index(), row);
        changes.push(Change::added(rel, row));
        None
    }
}
