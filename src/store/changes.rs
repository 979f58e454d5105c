//! The rows and tokens that one step added and removed.

use crate::model::{Id, RelId};
use crate::value::{Val, append};

/// Among a place's tokens, the lower id became available first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TokenId(pub i64);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Change<'a> {
    pub rel: RelId,
    pub added: bool,
    pub row: &'a [Val],
    /// Set where a firing or a timer moved a token.
    pub token: Option<TokenId>,
}

impl<'a> Change<'a> {
    #[inline]
    pub fn added(rel: RelId, row: &'a [Val]) -> Self {
        Self { rel, added: true, row, token: None }
    }

    #[inline]
    pub fn removed(rel: RelId, row: &'a [Val]) -> Self {
        Self { rel, added: false, row, token: None }
    }

    #[inline]
    pub fn of_token(self, id: TokenId) -> Self {
        Self { token: Some(id), ..self }
    }
}

#[derive(Clone, Debug)]
struct Entry {
    rel: RelId,
    added: bool,
    cells: std::ops::Range<usize>,
    token: Option<TokenId>,
}

/// Flat, so that a firing allocates nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Changes {
    entries: Vec<Entry>,
    cells: Vec<Val>,
}

impl Changes {
    #[inline]
    pub fn push(&mut self, Change { rel, added, row, token }: Change<'_>) {
        let start = self.cells.len();
        append(&mut self.cells, row);
        self.entries.push(Entry { rel, added, cells: start..self.cells.len(), token });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn truncate(&mut self, len: usize) {
        if let Some(first_dropped) = self.entries.get(len) {
            self.cells.truncate(first_dropped.cells.start);
            self.entries.truncate(len);
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.entries.clear();
        self.cells.clear();
    }

    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Change<'_>> + Clone {
        self.entries.iter().map(|entry| Change {
            rel: entry.rel,
            added: entry.added,
            row: &self.cells[entry.cells.clone()],
            token: entry.token,
        })
    }

    /// Whether everything that was removed came back, and nothing else.
    #[inline]
    pub fn cancel_out(&self) -> bool {
        let weight = |entry: &Entry| (entry.rel.index() as i64 + 1) * if entry.added { 1 } else { -1 };
        self.entries.iter().map(weight).sum::<i64>() == 0 && self.sides_are_equal()
    }

    fn sides_are_equal(&self) -> bool {
        let side = |added: bool| {
            let rows = self.iter().filter(|change| change.added == added).map(|change| (change.rel, change.row));
            let mut rows: smallvec::SmallVec<[_; 8]> = rows.collect();
            rows.sort_unstable();
            rows
        };
        side(true) == side(false)
    }

    /// Whether the change might be one half of an update. In a long list looking costs more than it saves.
    #[inline]
    pub fn has_opposite(&self, change: Change<'_>) -> bool {
        self.len() <= 16 && self.entries.iter().any(|entry| entry.rel == change.rel && entry.added != change.added)
    }

    /// Whether the change is one half of an update that left these columns as they were.
    #[inline]
    pub fn is_offset(&self, change: Change<'_>, columns: &[usize]) -> bool {
        let is_twin = |other: &Change<'_>| {
            other.rel == change.rel && columns.iter().all(|&column| other.row[column] == change.row[column])
        };
        // With no columns, the seed may stand for a view that reads them all.
        !columns.is_empty()
            && self.has_opposite(change)
            && self.iter().filter(is_twin).map(|twin| if twin.added { 1 } else { -1 }).sum::<i32>() == 0
    }
}
