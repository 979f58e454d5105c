//! The indexes that a net's plans need.

use std::collections::BTreeSet;

use super::objects::Object;
use super::{name_of, quote};
use crate::model::{ColumnId, Kind, Model, RelId, Relation};
use crate::plan::{Branch, Order, Plan, Step, Test};
use crate::value::{join, list};

/// The lookups that must not scan.
#[derive(Default)]
pub(crate) struct Lookups {
    /// A relation, the known columns, and whether its rows must come by age.
    all: BTreeSet<(RelId, Vec<usize>, bool)>,
}

impl Lookups {
    pub fn add(&mut self, rel: RelId, columns: Vec<usize>, by_age: bool) {
        self.all.insert((rel, columns, by_age));
    }

    /// With `domains`, also the columns that its active-domain tests search.
    pub fn add_plan(&mut self, plan: &Plan, domains: bool) {
        let keys = |scan: &crate::plan::Scan| scan.keys.iter().map(|key| key.0).collect();
        plan.walk(&mut |branch: &Branch| {
            for step in branch {
                match step {
                    Step::Scan(scan) => self.add(scan.rel, keys(scan), false),
                    Step::Filter(Test::InDomain(_, columns)) if domains => {
                        columns.iter().for_each(|found| self.add(found.rel, vec![found.column], false));
                    }
                    _ => {}
                }
            }
        });
        if let Order::ByStep(at) = plan.order
            && let Step::Scan(scan) = &plan.branches[0][at]
        {
            self.add(scan.rel, keys(scan), true);
        }
    }

    /// The plan's lookups in places, but none in the user's tables.
    pub fn add_places_of(&mut self, plan: &Plan, model: &Model) {
        let mut own = Self::default();
        own.add_plan(plan, false);
        self.all.extend(own.all.into_iter().filter(|lookup| model.is_control(lookup.0)));
    }

    /// The fewest indexes that serve them all. Without `on_tables`, the user's tables get none.
    pub fn indexes(&self, model: &Model, on_tables: bool) -> Vec<Object> {
        let (mut objects, fresh) = (Vec::new(), model.fresh_columns());
        for (rel, relation) in model.relations.entries() {
            if relation.kind == Kind::Place {
                // Where tokens are delayed, it also keeps a scan of the available ones from wading through them.
                objects.push(index(
                    relation,
                    "due",
                    "_due",
                    if model.is_timed(rel) { "" } else { " WHERE _due IS NOT NULL" },
                ));
            } else if relation.kind != Kind::Table || !on_tables {
                continue;
            }
            for columns in self.on(rel, relation, &fresh) {
                let cells = columns.iter().map(|&at| {
                    let column = &relation.columns[at];
                    // A date is found by SQLite's own comparison, all else by the exact one.
                    let exact = column.collation.is_some() && !column.keeps_numbers();
                    format!("{}{}", quote(&column.name), if exact { " COLLATE BINARY" } else { "" })
                });
                let due = (relation.kind == Kind::Place).then(|| "_due".to_owned());
                let label = join(columns.iter().map(|&at| &relation.columns[at].name), ",");
                objects.push(index(relation, &format!("({label})"), &list(cells.chain(due)), ""));
            }
        }
        objects
    }

    fn on(&self, rel: RelId, relation: &Relation, fresh: &BTreeSet<ColumnId>) -> Vec<Vec<usize>> {
        let mut wanted: Vec<_> = self.all.iter().filter(|lookup| lookup.0 == rel).collect();
        wanted.sort_by_key(|(_, columns, by_age)| (columns.len(), !by_age));
        // Each with whether it must stay as it is: only then do equal keys come by age.
        let mut chosen: Vec<(Vec<usize>, bool)> = Vec::new();
        for (_, columns, by_age) in wanted {
            let within = |own: &[usize]| own.iter().all(|at| columns.contains(at));
            let leads = |own: &[usize]| own.len() >= columns.len() && within(&own[..columns.len()]);
            let by_users = relation.indexes.iter().any(|own| leads(&own.columns)) || relation.keys().any(within);
            let by_ours = chosen.iter().any(|(own, _)| leads(own) && (!by_age || own.len() == columns.len()));
            // Few tokens share a fresh value, so an index that ends with one is as good as any wider one.
            let narrows = chosen.iter().any(|(own, fixed)| {
                *fixed && within(own) && own.iter().any(|&at| fresh.contains(&ColumnId { rel, column: at }))
            });
            if columns.is_empty() || by_users || by_ours || narrows {
                continue;
            }
            match chosen.iter_mut().find(|(own, fixed)| !fixed && within(own)) {
                Some((own, fixed)) => {
                    let more: Vec<usize> = columns.iter().copied().filter(|at| !own.contains(at)).collect();
                    own.extend(more);
                    *fixed = *by_age;
                }
                None => chosen.push((columns.clone(), *by_age)),
            }
        }
        chosen.into_iter().map(|(columns, _)| columns).collect()
    }
}

fn index(relation: &Relation, label: &str, cells: &str, condition: &str) -> Object {
    let on = if relation.kind == Kind::Place { format!("place_{}", relation.name) } else { relation.name.clone() };
    let name = format!("dbnet_{on}{}{label}", if label.starts_with('(') { "" } else { "." });
    let sql = format!("CREATE INDEX {} ON {} ({cells}){condition}", quote(&name), name_of(relation));
    Object { kind: "index", name, on: Some(on), sql }
}
