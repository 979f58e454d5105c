//! A row of the journal.

use super::call::Cells;
use crate::store::entry::delays_from_json;
use crate::store::{Entry, Violation, outcome};
use crate::time;
use crate::value::Named;

pub(super) const COLUMNS: &str = "seq, at, transition, binding, outcome, violation, delays, fired_by";

/// From [`COLUMNS`].
pub(super) fn entry(row: &Cells) -> Entry {
    Entry {
        seq: row.int(0),
        at: time::iso(row.time(1).unwrap_or(0)),
        transition: row.text(2),
        binding: Named::from_json(&row.json(3)).unwrap_or_default(),
        outcome: outcome(row.get(4) == Some("commit")),
        violation: Violation::from_json(&row.json(5)),
        delays: delays_from_json(&row.json(6)).unwrap_or_default(),
        user: row.get(7).map(str::to_owned),
    }
}
