//! A set of rows from which one can be drawn at random.

use crate::store::memory::ProbeSet;
use crate::value::{Val, append, hash_values};

pub(super) struct Pool {
    width: usize,
    cells: Vec<Val>,
    hashes: Vec<u32>,
    positions: ProbeSet,
}

impl Pool {
    pub fn new(width: usize) -> Self {
        Self { width, cells: Vec::new(), hashes: Vec::new(), positions: ProbeSet::with_capacity(0) }
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    #[inline]
    pub fn row(&self, position: usize) -> &[Val] {
        &self.cells[position * self.width..][..self.width]
    }

    pub fn reserve(&mut self, more: usize) {
        self.positions.reserve(more);
    }

    #[inline]
    pub fn insert(&mut self, row: &[Val]) {
        let hash = hash_values(row.iter());
        let same = |position: u32| self.cells[position as usize * self.width..][..self.width] == *row;
        if self.positions.insert(hash, self.hashes.len() as u32, same).is_none() {
            self.hashes.push(hash);
            append(&mut self.cells, row);
        }
    }

    /// The last row takes its position.
    #[inline]
    pub fn remove(&mut self, position: usize) {
        let last = self.len() - 1;
        self.positions.replace(self.hashes[position], position as u32, None);
        if position != last {
            self.positions.replace(self.hashes[last], last as u32, Some(position as u32));
            (0..self.width)
                .for_each(|column| self.cells.swap(position * self.width + column, last * self.width + column));
        }
        self.hashes.swap_remove(position);
        self.cells.truncate(last * self.width);
    }
}
