//! A bag of rows with hash indexes. Rows, and the rows of each key, keep the order in which they came.

use std::collections::BTreeSet;

use super::ProbeSet;
use crate::value::{Val, append, hash_values};

pub(crate) type Slot = u32;

/// A row's place in a circular list.
#[derive(Clone, Copy, Default)]
struct Link {
    previous: Slot,
    next: Slot,
    hash: u32,
}

#[derive(Clone, Default)]
struct Ring(Vec<Link>);

impl Ring {
    /// Puts the slot last in the list that starts at `head`.
    #[inline]
    fn insert(&mut self, slot: Slot, head: Option<Slot>, hash: u32) {
        let link = match head {
            None => Link { previous: slot, next: slot, hash },
            Some(head) => {
                let previous = std::mem::replace(&mut self.0[head as usize].previous, slot);
                self.0[previous as usize].next = slot;
                Link { previous, next: head, hash }
            }
        };
        if slot as usize >= self.0.len() {
            self.0.resize(slot as usize + 1, link);
        }
        self.0[slot as usize] = link;
    }

    /// Returns the next slot of the list, if another is left.
    #[inline]
    fn remove(&mut self, slot: Slot) -> Option<Slot> {
        let Link { previous, next, .. } = self.0[slot as usize];
        self.0[previous as usize].next = next;
        self.0[next as usize].previous = previous;
        (next != slot).then_some(next)
    }
}

/// The slots of one list.
pub(crate) struct Slots<'a> {
    ring: &'a Ring,
    head: Slot,
    next: Option<Slot>,
}

impl Slots<'_> {
    #[inline]
    pub fn peek(&self) -> Option<Slot> {
        self.next
    }

    /// Goes on from a slot of this list.
    pub fn skip_to(&mut self, slot: Slot) {
        self.next = Some(slot);
    }
}

impl Iterator for Slots<'_> {
    type Item = Slot;

    #[inline]
    fn next(&mut self) -> Option<Slot> {
        let slot = self.next?;
        self.next = Some(self.ring.0[slot as usize].next).filter(|&next| next != self.head);
        Some(slot)
    }
}

#[derive(Clone)]
struct Index {
    columns: Vec<usize>,
    /// Each key's first row.
    heads: ProbeSet,
    ring: Ring,
}

/// A way to find rows: by an index, or by going through all.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Path(Option<usize>);

#[derive(Clone, Default)]
pub(crate) struct Table {
    arity: usize,
    cells: Vec<Val>,
    stamps: Vec<i64>,
    free: Vec<Slot>,
    order: Ring,
    first: Option<Slot>,
    indexes: Vec<Index>,
    /// Columns whose cells are kept in their order.
    sorted: Vec<(usize, BTreeSet<(Val, Slot)>)>,
}

impl Index {
    #[inline]
    fn insert(&mut self, slot: Slot, cells: &[Val], arity: usize) {
        let cell = |slot: Slot, column: usize| &cells[slot as usize * arity + column];
        let (hash, head);
        if let [only] = self.columns[..] {
            let key = cell(slot, only);
            hash = hash_values([key].into_iter());
            head = self.heads.insert(hash, slot, |head| cell(head, only) == key);
        } else {
            hash = hash_values(self.columns.iter().map(|&column| cell(slot, column)));
            head = self
                .heads
                .insert(hash, slot, |head| self.columns.iter().all(|&column| cell(head, column) == cell(slot, column)));
        }
        self.ring.insert(slot, head, hash);
    }

    #[inline]
    fn remove(&mut self, slot: Slot) {
        let hash = self.ring.0[slot as usize].hash;
        self.heads.replace(hash, slot, self.ring.remove(slot));
    }
}

impl Table {
    pub fn new(arity: usize) -> Self {
        Self { arity, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.stamps.len() - self.free.len()
    }

    #[inline]
    pub fn row(&self, slot: Slot) -> &[Val] {
        &self.cells[slot as usize * self.arity..][..self.arity]
    }

    pub fn stamp(&self, slot: Slot) -> i64 {
        self.stamps[slot as usize]
    }

    /// The path by these columns. It builds the index if there is none.
    pub fn path(&mut self, columns: &[usize]) -> Path {
        if columns.is_empty() {
            return Path(None);
        }
        Path(Some(self.indexes.iter().position(|index| index.columns == columns).unwrap_or_else(|| {
            let mut index =
                Index { columns: columns.to_vec(), heads: ProbeSet::with_capacity(self.len()), ring: Ring::default() };
            self.all().for_each(|slot| index.insert(slot, &self.cells, self.arity));
            self.indexes.push(index);
            self.indexes.len() - 1
        })))
    }

    #[inline]
    pub fn all(&self) -> Slots<'_> {
        Slots { ring: &self.order, head: self.first.unwrap_or(0), next: self.first }
    }

    pub fn newest_first(&self) -> impl Iterator<Item = Slot> {
        let previous = |slot: Slot| self.order.0[slot as usize].previous;
        std::iter::successors(self.first.map(previous), move |&slot| Some(previous(slot))).take(self.len())
    }

    /// The rows whose columns on the path have these values, in the path's order.
    #[inline(always)]
    pub fn find<'a>(&self, path: Path, key: impl Iterator<Item = &'a Val> + Clone) -> Slots<'_> {
        let Some(index) = path.0.filter(|_| self.first.is_some()).map(|position| &self.indexes[position]) else {
            return self.all();
        };
        let head = index.heads.find(
            hash_values(key.clone()),
            #[inline(always)]
            |slot| {
                let row = self.row(slot);
                for (&column, value) in index.columns.iter().zip(key.clone()) {
                    if row[column] != *value {
                        return false;
                    }
                }
                true
            },
        );
        Slots { ring: &index.ring, head: head.unwrap_or(0), next: head }
    }

    /// The same, for a path of `N` columns.
    #[inline(always)]
    pub fn find_by<const N: usize>(&self, path: Path, key: [&Val; N]) -> Slots<'_> {
        let Some(index) = path.0.map(|position| &self.indexes[position]) else { return self.all() };
        let columns = &index.columns[..N];
        let head = index.heads.find(
            hash_values(key.into_iter()),
            #[inline(always)]
            |slot| (0..N).all(|part| self.cells[slot as usize * self.arity + columns[part]] == *key[part]),
        );
        Slots { ring: &index.ring, head: head.unwrap_or(0), next: head }
    }

    /// It sorts the column if that is new.
    fn sorted_by(&mut self, column: usize) -> usize {
        self.sorted.iter().position(|(sorted, _)| *sorted == column).unwrap_or_else(|| {
            self.sorted.push((column, self.all().map(|slot| (self.row(slot)[column].clone(), slot)).collect()));
            self.sorted.len() - 1
        })
    }

    /// The rows above a value in a column, in its order.
    pub fn rising(&mut self, column: usize, above: &Val) -> impl Iterator<Item = &[Val]> {
        let position = self.sorted_by(column);
        self.sorted[position].1.range((above.clone(), Slot::MAX)..).map(|&(_, slot)| self.row(slot))
    }

    pub fn highest(&mut self, column: usize) -> Option<&Val> {
        let position = self.sorted_by(column);
        self.sorted[position].1.last().map(|(value, _)| value)
    }

    pub fn insert(&mut self, row: &[Val], stamp: i64) -> Slot {
        let slot = match self.free.pop() {
            Some(slot) => {
                for (cell, value) in self.cells[slot as usize * self.arity..].iter_mut().zip(row) {
                    *cell = value.clone();
                }
                self.stamps[slot as usize] = stamp;
                slot
            }
            None => {
                append(&mut self.cells, row);
                self.stamps.push(stamp);
                (self.stamps.len() - 1) as Slot
            }
        };
        self.order.insert(slot, self.first, 0);
        self.first.get_or_insert(slot);
        for index in &mut self.indexes {
            index.insert(slot, &self.cells, self.arity);
        }
        for (column, cells) in &mut self.sorted {
            cells.insert((row[*column].clone(), slot));
        }
        slot
    }

    /// The row stays readable until the next insert.
    pub fn remove(&mut self, slot: Slot) {
        let next = self.order.remove(slot);
        if self.first == Some(slot) {
            self.first = next;
        }
        for index in &mut self.indexes {
            index.remove(slot);
        }
        for (column, cells) in &mut self.sorted {
            cells.remove(&(self.cells[slot as usize * self.arity + *column].clone(), slot));
        }
        self.stamps[slot as usize] = i64::MAX;
        self.free.push(slot);
    }
}
