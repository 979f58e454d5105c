//! A hash set of numbers that stand for rows kept elsewhere.
//!
//! A firing is mostly lookups in these. Linear probing over (hash, number) pairs answers most of them from one cache
//! line and without a call, which a general hash table does not.

const VACANT: u32 = u32::MAX;

#[derive(Clone)]
pub(crate) struct ProbeSet {
    /// A power of two of them, at most half taken.
    cells: Vec<(u32, u32)>,
    len: usize,
}

impl ProbeSet {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { cells: vec![(0, VACANT); (2 * capacity + 2).next_power_of_two()], len: 0 }
    }

    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.cells.len() as u64) >> 32) as usize
    }

    /// The position of the number that `same` accepts, or else the vacant one where it would go.
    #[inline(always)]
    fn seek(&self, hash: u32, same: impl Fn(u32) -> bool) -> usize {
        let mut position = self.home(hash);
        loop {
            let (stored_hash, number) = self.cells[position];
            if number == VACANT || (stored_hash == hash && same(number)) {
                return position;
            }
            position = (position + 1) & (self.cells.len() - 1);
        }
    }

    #[inline(always)]
    pub fn find(&self, hash: u32, same: impl Fn(u32) -> bool) -> Option<u32> {
        Some(self.cells[self.seek(hash, same)].1).filter(|&number| number != VACANT)
    }

    /// Adds the number, unless one that `same` accepts is there. That one is returned.
    #[inline(always)]
    pub fn insert(&mut self, hash: u32, number: u32, same: impl Fn(u32) -> bool) -> Option<u32> {
        let position = self.seek(hash, same);
        if self.cells[position].1 != VACANT {
            return Some(self.cells[position].1);
        }
        self.cells[position] = (hash, number);
        self.len += 1;
        if 2 * self.len > self.cells.len() {
            self.reserve(0);
        }
        None
    }

    /// If `number` is there, puts `successor` in its place, or removes it.
    #[inline(always)]
    pub fn replace(&mut self, hash: u32, number: u32, successor: Option<u32>) {
        let mut hole = self.seek(hash, |other| other == number);
        if self.cells[hole].1 == VACANT {
            return;
        } else if let Some(successor) = successor {
            return self.cells[hole].1 = successor;
        }
        // Later cells move up where the hole would hide them, so no tombstone is left.
        let mask = self.cells.len() - 1;
        let mut position = (hole + 1) & mask;
        while self.cells[position].1 != VACANT {
            if position.wrapping_sub(self.home(self.cells[position].0)) & mask >= position.wrapping_sub(hole) & mask {
                self.cells[hole] = self.cells[position];
                hole = position;
            }
            position = (position + 1) & mask;
        }
        self.cells[hole].1 = VACANT;
        self.len -= 1;
    }

    #[cold]
    pub fn reserve(&mut self, more: usize) {
        if 2 * (self.len + more) > self.cells.len() {
            let old = std::mem::replace(&mut self.cells, Self::with_capacity(self.len + more).cells);
            for cell in old.into_iter().filter(|cell| cell.1 != VACANT) {
                let position = self.seek(cell.0, |_| false);
                self.cells[position] = cell;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::ProbeSet;

    #[test]
    fn it_holds_what_a_plain_set_holds_though_hashes_collide() {
        let (mut rng, mut plain) = (crate::model::Rng::seed_from_u64(1), std::collections::BTreeSet::new());
        let (mut set, hash) = (ProbeSet::with_capacity(0), |number: u32| number % 61 * (u32::MAX / 60));
        for _ in 0..20_000 {
            let number = rng.random_range(0..250);
            assert_eq!(set.find(hash(number), |other| other == number), plain.get(&number).copied());
            if rng.random() {
                assert_eq!(set.insert(hash(number), number, |other| other == number).is_none(), plain.insert(number));
            } else {
                set.replace(hash(number), number, None);
                plain.remove(&number);
            }
        }
    }
}
