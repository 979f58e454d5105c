//! A page of rows, and the parts of its query that are the same in every database.

use crate::value::{join, list};

/// Which rows of a table, a view or a place to read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Paging {
    pub offset: u64,
    pub limit: u64,
    pub sort: Option<Sort>,
    /// Text that some cell must contain, in either letter case.
    pub search: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sort {
    pub column: usize,
    pub is_descending: bool,
}

impl Paging {
    pub fn first(limit: u64) -> Self {
        Self { limit, ..Self::default() }
    }

    /// The condition of a `WHERE`. `text` is the parameter with the search, and `holds` says that a cell contains it.
    pub(super) fn condition(&self, cells: &[String], text: &str, holds: impl Fn(&String) -> String) -> String {
        let searched = cells.iter().filter(|_| self.search.is_some());
        join([format!("{text} IS NULL")].into_iter().chain(searched.map(holds)), " OR ")
    }

    /// An `ORDER BY` of the chosen column among the cells, and then of these terms.
    pub(super) fn order(&self, cells: &[String], then: impl IntoIterator<Item = String>) -> String {
        let chosen = self.sort.filter(|sort| cells.get(sort.column).is_some_and(|cell| cell != "NULL"));
        let chosen = chosen
            .map(|sort| format!("{} {} NULLS LAST", sort.column + 1, if sort.is_descending { "DESC" } else { "ASC" }));
        let terms = list(chosen.into_iter().chain(then));
        if terms.is_empty() { terms } else { format!("ORDER BY {terms}") }
    }
}
