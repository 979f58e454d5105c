//! `(I \ del) ∪ add` on a table that an action both deletes from and adds to.

use crate::error::Result;
use crate::model::{Action, Fact, Relation, Relations};
use crate::value::{Row, Val, to_row};

/// A row of the table, and the position of the fact that acts on it.
pub(super) struct Affected {
    pub fact: usize,
    pub row: Row,
}

/// What an action instance comes to on those tables.
#[derive(Default)]
pub(super) struct Edit {
    /// The rows that go, each with the `del` fact that found it.
    pub removals: Vec<Affected>,
    /// The deleted rows that an `add` fact with their primary key brings back with other values.
    pub updates: Vec<Affected>,
    /// The `add` facts that need no insert.
    pub settled: Vec<usize>,
}

/// Whether the `del` fact's table is also added to.
pub(super) fn is_mixed(action: &Action, del: &Fact) -> bool {
    action.facts().1.iter().any(|add| add.rel == del.rel)
}

/// The columns by which to delete just this row, and its duplicates.
pub(super) fn identity(table: &Relation, row: &[Val]) -> Vec<usize> {
    let keyed = !table.primary_key.is_empty() && table.primary_key.iter().all(|&column| !row[column].is_null());
    if keyed { table.primary_key.clone() } else { table.every_column() }
}

/// The row with the fact's values in it.
pub(super) fn merged(row: &[Val], fact: &Fact, values: &[Val]) -> Row {
    let mut row = to_row(row);
    fact.columns.iter().zip(values).for_each(|(&column, value)| row[column] = value.clone());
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
        let (mut edit, mut found) = (Self::default(), Vec::new());
        for (position, fact) in del.iter().enumerate().filter(|(_, fact)| is_mixed(action, fact)) {
            find(position, &mut found)?;
            let earlier = del[..position].iter().filter(|other| other.rel == fact.rel);
            let is_new = |row: &Row| earlier.clone().all(|other| !agrees(row, other, other.values(instance)));
            edit.removals.extend(found.drain(..).filter(is_new).map(|row| Affected { fact: position, row }));
        }
        for (position, fact) in add.iter().enumerate() {
            let (table, values) = (&relations[fact.rel], fact.values(instance));
            let given = |column: usize| fact.value_in(column, values);
            let keyed = fact.fills(&table.primary_key, values);
            let is_whole = || table.stored_columns().into_iter().all(|column| given(column).is_some());
            if edit.removals.is_empty() || !(keyed || is_whole()) {
                continue;
            }
            let comes_back = |removal: &mut Affected| {
                let is_same = |&column: &usize| {
                    given(column).is_some_and(|value| collates(table, column, &removal.row[column], value))
                };
                del[removal.fact].rel == fact.rel
                    && if keyed { table.primary_key.iter().all(is_same) } else { agrees(&removal.row, fact, values) }
            };
            let Some(Affected { row, .. }) = edit.removals.extract_if(.., comes_back).last() else { continue };
            edit.settled.push(position);
            if !agrees(&row, fact, values) {
                edit.updates.push(Affected { fact: position, row });
            }
        }
        Ok(edit)
    }
}

fn agrees(row: &[Val], fact: &Fact, values: &[Val]) -> bool {
    fact.columns.iter().zip(values).all(|(&column, value)| row[column] == *value)
}

/// Whether the primary key takes the two for the same value of this column.
fn collates(table: &Relation, column: usize, a: &Val, b: &Val) -> bool {
    a == b
        || match (table.key_collation(column), a.as_str(), b.as_str()) {
            (Some("NOCASE"), Some(a), Some(b)) => a.eq_ignore_ascii_case(b),
            (Some(_), Some(a), Some(b)) => a.trim_end_matches(' ') == b.trim_end_matches(' '),
            _ => false,
        }
}
