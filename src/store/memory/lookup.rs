//! One access to a table, with its index chosen beforehand.

use super::table::{Path, Slot, Slots, Table};
use crate::model::Relation;
use crate::value::Val;

/// Finds the rows of a table with known values in some columns.
#[derive(Clone)]
pub(super) struct Lookup {
    pub table: usize,
    pub path: Path,
    /// It finds one row at most.
    pub is_unique: bool,
    /// Where the values of the path's columns stand.
    pub key: Vec<usize>,
    /// The other known columns, each with where its value stands.
    pub rest: Vec<(usize, usize)>,
    /// Columns that must differ from a known value, as in the check of a key.
    pub unlike: Vec<(usize, usize)>,
}

impl Lookup {
    /// A key among the known columns is enough, and spares an index.
    pub fn new(tables: &mut [Table], table: usize, relation: &Relation, known: &[(usize, usize)]) -> Self {
        let source = |column: &usize| known.iter().find(|pair| pair.0 == *column).map(|pair| pair.1);
        let usable = |key: &&[usize]| key.iter().all(|column| source(column).is_some());
        let columns =
            relation.keys().find(usable).map_or_else(|| known.iter().map(|pair| pair.0).collect(), <[usize]>::to_vec);
        let is_unique =
            relation.keys().any(|key| key == columns && key.iter().all(|&column| relation.columns[column].not_null));
        let rest = known.iter().copied().filter(|pair| !columns.contains(&pair.0)).collect();
        Self {
            table,
            path: tables[table].path(&columns),
            key: columns.iter().filter_map(source).collect(),
            rest,
            unlike: Vec::new(),
            is_unique,
        }
    }

    #[inline(always)]
    pub fn fits(&self, row: &[Val], values: &[Val]) -> bool {
        self.rest.iter().all(|&(column, position)| row[column] == values[position])
            && self.unlike.iter().all(|&(column, position)| row[column] != values[position])
    }

    /// Finds whole rows through some of their columns, which few rows share.
    pub fn narrowed(tables: &mut [Table], table: usize, arity: usize, columns: Vec<usize>) -> Self {
        let rest = (0..arity).filter(|column| !columns.contains(column)).map(|column| (column, column)).collect();
        Self { table, path: tables[table].path(&columns), key: columns, rest, unlike: Vec::new(), is_unique: false }
    }

    #[inline(always)]
    pub fn first(&self, tables: &[Table], values: &[Val]) -> Option<Slot> {
        // An empty place, or one of plain tokens, is answered without a call.
        let table = &tables[self.table];
        let oldest = table.all().peek()?;
        match self.key[..] {
            _ if values.is_empty() => Some(oldest),
            // Most keys have one column or two. With their number known, hashing and comparing need no loop.
            [only] => self.first_fitting(table, table.find_by(self.path, [&values[only]]), values),
            _ => self.search(table, values),
        }
    }

    fn search(&self, table: &Table, values: &[Val]) -> Option<Slot> {
        let slots = match self.key[..] {
            [first, second] => table.find_by(self.path, [&values[first], &values[second]]),
            _ => table.find(self.path, self.key.iter().map(|&position| &values[position])),
        };
        self.first_fitting(table, slots, values)
    }

    #[inline(always)]
    fn first_fitting(&self, table: &Table, mut slots: Slots<'_>, values: &[Val]) -> Option<Slot> {
        if self.rest.is_empty() && self.unlike.is_empty() {
            slots.peek()
        } else {
            slots.find(|&slot| self.fits(table.row(slot), values))
        }
    }

    pub fn slots<'a>(&'a self, tables: &'a [Table], values: &'a [Val]) -> impl Iterator<Item = Slot> {
        let table = &tables[self.table];
        table
            .find(self.path, self.key.iter().map(|&position| &values[position]))
            .filter(move |&slot| self.fits(table.row(slot), values))
    }
}
