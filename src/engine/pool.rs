//! A set of rows from which one can be drawn at random.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::value::{Val, append, hash_values, spread};

#[derive(Default)]
pub(super) struct Pool {
    width: usize,
    cells: Vec<Val>,
    hashes: Vec<u32>,
    positions: HashTable<u32>,
}

impl Pool {
    pub fn new(width: usize) -> Self {
        Self { width, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    #[inline]
    pub fn row(&self, at: usize) -> &[Val] {
        &self.cells[at * self.width..][..self.width]
    }

    pub fn reserve(&mut self, more: usize) {
        self.positions.reserve(more, |&at| spread(self.hashes[at as usize]));
    }

    #[inline]
    pub fn insert(&mut self, row: &[Val]) {
        let hash = hash_values(row.iter());
        let same = |&at: &u32| self.cells[at as usize * self.width..][..self.width] == *row;
        if let Entry::Vacant(vacant) = self.positions.entry(spread(hash), same, |&at| spread(self.hashes[at as usize]))
        {
            vacant.insert(self.hashes.len() as u32);
            self.hashes.push(hash);
            append(&mut self.cells, row);
        }
    }

    /// The last row takes its position.
    #[inline]
    pub fn remove(&mut self, at: usize) {
        let last = self.len() - 1;
        if let Ok(entry) = self.positions.find_entry(spread(self.hashes[at]), |&own| own as usize == at) {
            entry.remove();
        }
        if at != last {
            if let Some(position) = self.positions.find_mut(spread(self.hashes[last]), |&own| own as usize == last) {
                *position = at as u32;
            }
            let (kept, moved) = self.cells.split_at_mut(last * self.width);
            kept[at * self.width..][..self.width].swap_with_slice(moved);
        }
        self.hashes.swap_remove(at);
        self.cells.truncate(last * self.width);
    }
}
