//! `(I \ del) ∪ add` on a table that an action both deletes from and adds to.

use crate::error::Result;
use crate::model::{Action, Fact, Relation, Relations};
use crate::value::{Row, Val};

/// What an action instance comes to on those tables. Facts go by their position in `add`.
#[derive(Default)]
pub(super) struct Edit {
    /// The rows that go, each with the `del` fact that found it.
    pub removals: Vec<(usize, Row)>,
    /// An added fact, and the deleted row that has its primary key.
    pub updates: Vec<(usize, Row)>,
    /// The added facts that need no insert.
    pub settled: Vec<usize>,
}

/// Whether the `del` fact's table is also added to.
pub(super) fn is_mixed(action: &Action, del: &Fact) -> bool {
    action.facts().1.iter().any(|add| add.rel == del.rel)
}

/// The columns by which to delete just this row, and its duplicates.
pub(super) fn identity(relation: &Relation, row: &[Val]) -> Vec<usize> {
    let keyed = !relation.primary_key.is_empty() && relation.primary_key.iter().all(|&at| !row[at].is_null());
    if keyed { relation.primary_key.clone() } else { (0..relation.columns.len()).collect() }
}

/// The row with the fact's values in it.
pub(super) fn merged(row: &[Val], fact: &Fact, values: &[Val]) -> Row {
    let mut row: Row = row.iter().cloned().collect();
    fact.columns.iter().zip(values).for_each(|(&at, value)| row[at] = value.clone());
    row
}

impl Edit {
    /// `find` appends the rows that match the `del` fact at a position.
    pub fn new(
        relations: &Relations,
        action: &Action,
        instance: &[Val],
        mut find: impl FnMut(usize, &mut Vec<Row>) -> Result<()>,
    ) -> Result<Self> {
        let (del, add) = action.facts();
        let mut edit = Self::default();
        let mut found = Vec::new();
        for (at, fact) in del.iter().enumerate().filter(|(_, fact)| is_mixed(action, fact)) {
            find(at, &mut found)?;
            let earlier = del[..at].iter().filter(|other| other.rel == fact.rel);
            let is_new = |row: &Row| earlier.clone().all(|other| !agrees(row, other, other.values(instance)));
            edit.removals.extend(found.drain(..).filter(is_new).map(|row| (at, row)));
        }
        for (at, fact) in add.iter().enumerate() {
            let (relation, values) = (&relations[fact.rel], fact.values(instance));
            let key = &relation.primary_key;
            let given = |column: &usize| fact.columns.iter().position(|own| own == column).map(|at| &values[at]);
            let keyed = !key.is_empty() && key.iter().all(|column| given(column).is_some_and(|value| !value.is_null()));
            let whole =
                || relation.columns.iter().enumerate().all(|(column, own)| own.generated || given(&column).is_some());
            if edit.removals.is_empty() || !(keyed || whole()) {
                continue;
            }
            let same = |(from, row): &mut (usize, Row)| {
                let same_key = || {
                    key.iter().all(|column| {
                        given(column).is_some_and(|value| collates(relation, *column, &row[*column], value))
                    })
                };
                del[*from].rel == fact.rel && if keyed { same_key() } else { agrees(row, fact, values) }
            };
            let Some((_, row)) = edit.removals.extract_if(.., same).last() else { continue };
            edit.settled.push(at);
            if !agrees(&row, fact, values) {
                edit.updates.push((at, row));
            }
        }
        Ok(edit)
    }
}

fn agrees(row: &[Val], fact: &Fact, values: &[Val]) -> bool {
    fact.columns.iter().zip(values).all(|(&at, value)| row[at] == *value)
}

/// Whether the primary key takes the two for the same value of this column.
fn collates(relation: &Relation, column: usize, a: &Val, b: &Val) -> bool {
    a == b
        || match (relation.key_collation(column), a.as_str(), b.as_str()) {
            (Some("NOCASE"), Some(a), Some(b)) => a.eq_ignore_ascii_case(b),
            (Some(_), Some(a), Some(b)) => a.trim_end_matches(' ') == b.trim_end_matches(' '),
            _ => false,
        }
}
