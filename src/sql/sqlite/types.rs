//! What a column's declared type means.

use crate::model::{Affinity, Relation};
use crate::value::Base;

/// SQLite's rule, with `INTEGER` and `NUMERIC` as one: they compare and store alike.
pub(crate) fn affinity(declared: &str, table: &Relation) -> Affinity {
    let declared = declared.to_ascii_uppercase();
    let has = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
    match () {
        () if has(&["INT"]) => Affinity::Numeric,
        () if has(&["CHAR", "CLOB", "TEXT"]) => Affinity::Text,
        () if has(&["BLOB"]) || declared.is_empty() || (declared == "ANY" && table.is_strict) => Affinity::None,
        () if has(&["REAL", "FLOA", "DOUB"]) => Affinity::Real,
        () => Affinity::Numeric,
    }
}

pub(crate) fn base_of(declared: &str) -> Base {
    const RULES: [(&[&str], Base); 4] = [
        (&["INT"], Base::Int),
        (&["CHAR", "CLOB", "TEXT", "DATE", "TIME"], Base::String),
        (&["REAL", "FLOA", "DOUB", "NUMERIC", "DECIMAL"], Base::Real),
        (&["BOOL"], Base::Bool),
    ];
    let declared = declared.to_ascii_uppercase();
    let rule = RULES.iter().find(|(parts, _)| parts.iter().any(|part| declared.contains(part)));
    rule.map_or(Base::Raw, |rule| rule.1)
}
