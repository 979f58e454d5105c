//! The indexes that a net's plans need.

use std::collections::{BTreeMap, BTreeSet};

use super::objects::{Object, ObjectKind};
use super::{Dialect, name_of, quote, stored_name};
use crate::model::{ColumnId, Kind, Model, RelId, Relation};
use crate::plan::{Branch, Order, Plan, Scan, Step, Test};
use crate::value::{join, list};

/// In which order the rows with equal keys must come.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ties {
    OldestFirst,
    AnyOrder,
}

/// The columns that are known, of a lookup or an index. Only an index with no further column keeps ties by age.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    columns: Vec<usize>,
    ties: Ties,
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

    pub fn add_plan(&mut self, plan: &Plan) {
        self.add_scans(plan, |_| true);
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

    /// The columns that the plan's active-domain tests search.
    pub fn add_domains_of(&mut self, plan: &Plan) {
        plan.walk(&mut |branch: &Branch| {
            for step in branch {
                if let Step::Filter(Test::InDomain(_, columns)) = step {
                    columns.iter().for_each(|found| self.add(found.rel, vec![found.column], Ties::AnyOrder));
                }
            }
        });
    }

    /// The fewest indexes that serve them all, on the relations of these kinds.
    pub fn indexes(&self, dialect: &dyn Dialect, model: &Model, kinds: &[Kind]) -> Vec<Object> {
        let (mut objects, fresh, timed) = (Vec::new(), model.fresh_columns(), model.timed_places());
        for (rel, relation) in model.relations.entries().filter(|(_, relation)| kinds.contains(&relation.kind)) {
            let due = (relation.kind == Kind::Place).then(|| "_due".to_owned());
            // Where tokens are delayed, it also keeps a scan of the available ones from wading through them.
            let condition = if timed.contains(&rel) { "" } else { " WHERE _due IS NOT NULL" };
            objects.extend(due.iter().map(|due| index(relation, ".due", due, condition)));
            for Key { columns, .. } in self.on(rel, relation, &fresh) {
                let columns = || columns.iter().map(|&column| &relation.columns[column]);
                let label = format!("({})", join(columns().map(|column| &column.name), ","));
                let parts = columns().map(|column| dialect.index_part(column)).chain(due.clone());
                objects.push(index(relation, &label, &list(parts), ""));
            }
        }
        objects
    }

    fn on(&self, rel: RelId, relation: &Relation, fresh: &BTreeSet<ColumnId>) -> Vec<Key> {
        let mut lookups: Vec<&Key> = self.0.get(&rel).into_iter().flatten().collect();
        lookups.sort_by_key(|lookup| (lookup.columns.len(), lookup.ties));
        let mut chosen: Vec<Key> = Vec::new();
        for Key { columns: known, ties } in lookups {
            let are_known = |columns: &[usize]| columns.iter().all(|column| known.contains(column));
            let leads = |index: &[usize]| index.len() >= known.len() && are_known(&index[..known.len()]);
            let by_users = relation.indexes.iter().any(|index| leads(&index.columns)) || relation.keys().any(are_known);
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

fn index(relation: &Relation, label: &str, parts: &str, condition: &str) -> Object {
    let on = stored_name(relation);
    let name = format!("dbnet_{on}{label}");
    let sql = format!("CREATE INDEX {} ON {} ({parts}){condition}", quote(&name), name_of(relation));
    Object { kind: ObjectKind::Index, name, on: Some(on), sql }
}
