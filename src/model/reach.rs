//! How far a write goes, through triggers and cascades.

use std::collections::BTreeSet;

use super::{RelId, Relation, Relations, UserSql, find_relation, reached};

pub(crate) struct Reach {
    /// The tables that may change.
    pub writes: Vec<RelId>,
    /// Those of them whose changes are not just the given facts.
    pub unseen: Vec<RelId>,
    /// The tables and views that the SQL on the way may read.
    pub reads: Vec<RelId>,
}

impl Reach {
    /// Of facts on these tables, and of this SQL.
    pub fn of<'a>(
        relations: &'a Relations,
        facts: impl Iterator<Item = RelId>,
        sql: impl Iterator<Item = &'a UserSql>,
    ) -> Self {
        let (mut open_tables, mut open_sql) = (Vec::from_iter(facts), Vec::from_iter(sql));
        let (mut writes, mut unseen, mut read_names) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
        loop {
            for sql in open_sql.drain(..) {
                for rel in sql.writes.iter().filter_map(|name| find_relation(relations, name)) {
                    unseen.insert(rel);
                    open_tables.push(rel);
                }
                read_names.extend(sql.tables());
            }
            let Some(rel) = open_tables.pop() else { break };
            if !writes.insert(rel) {
                continue;
            }
            let table = &relations[rel];
            // A trigger may also keep the fact itself from happening.
            unseen.extend((!table.triggers.is_empty()).then_some(rel));
            open_sql.extend(table.triggers.iter().map(|trigger| &trigger.sql));
            for (child, _) in relations.entries().filter(|(_, child)| follows(child, table)) {
                unseen.insert(child);
                open_tables.push(child);
            }
        }
        Self { writes: Vec::from_iter(writes), unseen: Vec::from_iter(unseen), reads: reached(relations, read_names) }
    }
}

/// Whether a change of the parent changes the child.
fn follows(child: &Relation, parent: &Relation) -> bool {
    let mut keys = child.foreign_keys.iter();
    keys.any(|key| (key.on_delete || key.on_update) && key.parent.eq_ignore_ascii_case(&parent.name))
}
