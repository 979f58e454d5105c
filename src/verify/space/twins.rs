//! Finds the values that the tables which never change do not tell apart.
//!
//! Of 500 products whose names and prices decide nothing, an input need only try those that the state holds, and one more.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{RelId, SortId};
use crate::value::Val;
use crate::verify::data::{Data, Treatment};

/// A row as one of its values sees it: `None` stands for that value, and the cells that nothing reads are alike.
type Surroundings = (RelId, Vec<Option<Val>>);

pub(super) struct Twins(BTreeMap<SortId, BTreeMap<Val, BTreeSet<Surroundings>>>);

impl Twins {
    /// For no sort at all.
    pub fn none() -> Self {
        Self(BTreeMap::new())
    }

    /// For the sorts whose values only an input or a table brings, and no property follows.
    pub fn of(data: &Data) -> Self {
        let followed = data.model.properties.iter().enumerate().flat_map(|(position, property)| {
            property.formula.followed().into_iter().map(move |var| data.sorts.of_property(position, var))
        });
        let followed = BTreeSet::from_iter(followed);
        let sorts = data.sorts.all.entries().filter(|(id, sort)| {
            sort.treatment == Treatment::Names && sort.is_free && !sort.is_fragile && !followed.contains(id)
        });
        Self(sorts.map(|(id, _)| (id, BTreeMap::new())).collect())
    }

    pub fn note(&mut self, data: &Data, rel: RelId, row: &[Val]) {
        let cells = || data.sorts.of_columns(rel).iter().zip(row);
        for (sort, value) in cells() {
            let Some(values) = self.0.get_mut(sort) else { continue };
            let seen = cells().map(|(other, cell)| match &data.sorts[*other].treatment {
                Treatment::Unread(stand_in) => Some(stand_in.clone()),
                _ => ((other, cell) != (sort, value)).then(|| cell.clone()),
            });
            values.entry(value.clone()).or_default().insert((rel, seen.collect()));
        }
    }

    /// Two values with the same surroundings can trade places, and the tables stay as they are.
    pub fn store_in(self, data: &mut Data) {
        for (sort, values) in self.0 {
            let mut groups = BTreeMap::<_, Vec<Val>>::new();
            values.into_iter().for_each(|(value, surroundings)| groups.entry(surroundings).or_default().push(value));
            data.sorts.all[sort].twins = Some(groups.into_values().collect());
        }
    }
}
