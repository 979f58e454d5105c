//! The indexes that a net's plans need.

use std::collections::{BTreeMap, BTreeSet};

use super::objects::Object;
use super::select::any_misfit;
use super::{Dialect, Indexed, quote};
use crate::model::{ColumnId, Formula, Kind, Model, RelId, Relation, Term, Usage};
use crate::plan::{Branch, Order, Plan, Scan, Step, Test};
use crate::syntax::ast::Cmp;
use crate::value::join;

/// In which order the rows with equal keys must come.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ties {
    OldestFirst,
    /// That of a column, of which a range is wanted.
    By(usize),
    AnyOrder,
}

/// The columns that are known, of a lookup or an index. Only an index with no further column keeps ties by age.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    columns: Vec<usize>,
    ties: Ties,
}

impl Key {
    fn range(&self) -> Option<usize> {
        if let Ties::By(column) = self.ties { Some(column) } else { None }
    }
}

/// The lookups that must not scan.
#[derive(Default)]
pub(crate) struct Lookups(BTreeMap<RelId, BTreeSet<Key>>);

impl Lookups {
    pub fn add(&mut self, rel: RelId, columns: Vec<usize>, ties: Ties) {
        self.0.entry(rel).or_default().insert(Key { columns, ties });
    }

    fn add_scan(&mut self, scan: &Scan, ties: Ties) {
        self.add(scan.rel, scan.keys.iter().map(|(column, _)| *column).collect(), ties);
    }

    pub fn add_plan(&mut self, plan: &Plan, model: &Model) {
        self.add_scans(plan, |_| true);
        self.add_ranges_of(plan, model);
    }

    /// The plan's lookups in places, but none in the user's tables.
    pub fn add_places_of(&mut self, plan: &Plan, model: &Model) {
        self.add_scans(plan, |rel| model.is_control(rel));
    }

    fn add_scans(&mut self, plan: &Plan, is_wanted: impl Fn(RelId) -> bool) {
        plan.walk(&mut |branch: &Branch| {
            for step in branch {
                match step {
                    Step::Scan(scan) if is_wanted(scan.rel) => self.add_scan(scan, Ties::AnyOrder),
                    _ => {}
                }
            }
        });
        if let Order::ByStep(step) = plan.order
            && let Step::Scan(scan) = &plan.branches[0][step]
        {
            self.add_scan(scan, Ties::OldestFirst);
        }
    }

    /// The comparisons by order on a table's decimals, times, dates and UUIDs.
    pub fn add_ranges_of(&mut self, plan: &Plan, model: &Model) {
        plan.walk(&mut |branch: &Branch| {
            for (position, step) in branch.iter().enumerate() {
                let Step::Scan(scan @ Scan { single: false, .. }) = step else { continue };
                let table = &model.relations[scan.rel];
                let bounded = |side: &Term, bound: &Term| {
                    let is_known = scan.binds.iter().all(|(_, var)| !bound.vars().contains(var));
                    let &(column, _) = scan.binds.iter().find(|(_, var)| side.as_var() == Some(*var))?;
                    (is_known && table.kind == Kind::Table && table.columns[column].ty.base.is_quoted())
                        .then_some(column)
                };
                let column = branch[position..].iter().find_map(|later| match later {
                    Step::Filter(Test::Pure(Formula::Cmp(Cmp::Lt | Cmp::Le, a, b))) => bounded(a, b).or(bounded(b, a)),
                    _ => None,
                });
                column.inspect(|&column| self.add_scan(scan, Ties::By(column)));
            }
        });
    }

    /// The columns that the plan's active-domain tests search, as far as the net names them.
    pub fn add_domains_of(&mut self, plan: &Plan, model: &Model) {
        plan.walk(&mut |branch: &Branch| {
            for step in branch {
                if let Step::Filter(Test::InDomain(_, columns)) = step {
                    let named = columns
                        .iter()
                        .filter(|&&id| model.is_control(id.rel) || model.relations[id].usage > Usage::Unnamed);
                    named.for_each(|found| self.add(found.rel, vec![found.column], Ties::AnyOrder));
                }
            }
        });
    }

    /// The fewest indexes that serve them all, on the relations of these kinds. A table that the net never names gets none.
    pub fn indexes(&self, dialect: &dyn Dialect, model: &Model, kinds: &[Kind]) -> Vec<Object> {
        let (mut objects, fresh, timed) = (Vec::new(), model.fresh_columns(), model.timed_places());
        let is_ours =
            |relation: &Relation| kinds.contains(&relation.kind) && (relation.is_named || relation.kind == Kind::Place);
        for (rel, relation) in model.relations.entries().filter(|(_, relation)| is_ours(relation)) {
            if relation.kind == Kind::Place {
                let purpose = if timed.contains(&rel) { Indexed::Timers } else { Indexed::RareTimers };
                objects.push(dialect.index(relation, ".due", &["_due".to_owned()], purpose));
            }
            for key in self.on(rel, relation, &fresh) {
                let (equal, range) = (key.columns.iter().map(|&column| &relation.columns[column]), key.range());
                let range = range.map(|column| &relation.columns[column]);
                let names = equal
                    .clone()
                    .map(|column| column.name.clone())
                    .chain(range.map(|column| format!("{}<", column.name)));
                let parts = equal.map(|column| dialect.index_part(column));
                let parts = parts.chain(range.map(|column| dialect.read(column, &quote(&column.name))));
                objects.push(dialect.index(
                    relation,
                    &format!("({})", join(names, ",")),
                    &Vec::from_iter(parts),
                    Indexed::Values,
                ));
            }
            // It is nearly always empty, and shows that at once.
            let misfits = any_misfit(dialect, relation, "").filter(|_| relation.kind == Kind::Table);
            objects.extend(misfits.map(|misfits| {
                let index = dialect.index(relation, ".misfits", &["(0)".to_owned()], Indexed::Values);
                Object { sql: format!("{} WHERE {misfits}", index.sql), ..index }
            }));
        }
        objects
    }

    /// The tables' columns that only an index of the engine's can serve, since they are not stored as they are compared.
    pub fn computed_columns(&self, model: &Model) -> BTreeSet<ColumnId> {
        let on_tables = self.0.keys().filter(|&&rel| model.relations[rel].kind == Kind::Table);
        let of_table = |&rel: &RelId| {
            let keys = self.on(rel, &model.relations[rel], &BTreeSet::new());
            keys.into_iter()
                .flat_map(|key| key.range().into_iter().chain(key.columns))
                .map(move |column| ColumnId { rel, column })
        };
        on_tables.flat_map(of_table).filter(|&id| model.relations[id].form.is_computed()).collect()
    }

    fn on(&self, rel: RelId, relation: &Relation, fresh: &BTreeSet<ColumnId>) -> Vec<Key> {
        let is_plain = |column: &usize| !relation.columns[*column].form.is_computed();
        let users =
            || relation.indexes.iter().map(|index| Vec::from_iter(index.columns.iter().copied().take_while(is_plain)));
        // Where a key is known, it is enough.
        let narrowed =
            |lookup: &Key| match relation.keys().find(|key| key.iter().all(|column| lookup.columns.contains(column))) {
                Some(key) => Key { columns: key.to_vec(), ties: Ties::AnyOrder },
                None => lookup.clone(),
            };
        let mut lookups: Vec<Key> = self.0.get(&rel).into_iter().flatten().map(narrowed).collect();
        lookups.sort_by_key(|lookup| (lookup.columns.len(), lookup.ties));
        let mut chosen: Vec<Key> = Vec::new();
        for lookup @ Key { columns: known, ties } in &lookups {
            let are_known = |columns: &[usize]| columns.iter().all(|column| known.contains(column));
            let leads = |index: &[usize]| index.len() >= known.len() && are_known(&index[..known.len()]);
            if let Some(range) = lookup.range() {
                let is_in_order = relation.columns[range].is_in_order();
                let by_users =
                    is_in_order && users().any(|index| leads(&index) && index.get(known.len()) == Some(&range));
                chosen.extend((!by_users).then(|| lookup.clone()));
                continue;
            }
            let by_users = users().any(|index| leads(&index));
            let by_ours = chosen.iter().any(|index| {
                // Few tokens share a fresh value, so an index that has one is as good as any wider one.
                let has_fresh = || index.columns.iter().any(|&column| fresh.contains(&ColumnId { rel, column }));
                (leads(&index.columns) && (*ties == Ties::AnyOrder || index.columns.len() == known.len()))
                    || (index.ties == Ties::OldestFirst && are_known(&index.columns) && has_fresh())
            });
            if known.is_empty() || by_users || by_ours {
                continue;
            }
            match chosen.iter_mut().find(|index| index.ties == Ties::AnyOrder && are_known(&index.columns)) {
                Some(index) => {
                    let more: Vec<usize> =
                        known.iter().copied().filter(|column| !index.columns.contains(column)).collect();
                    index.columns.extend(more);
                    index.ties = *ties;
                }
                None => chosen.push(Key { columns: known.clone(), ties: *ties }),
            }
        }
        chosen
    }
}
