//! What a store says of a broken rule.

use serde::Serialize;

use crate::model::{Fact, Kind, Relation};
use crate::value::{Named, Val};

/// A constraint, and the values that violate it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Violation {
    pub constraint: String,
    pub witness: Named,
}

impl Violation {
    pub(super) fn by_fact(constraint: String, table: &Relation, fact: &Fact, values: &[Val]) -> Self {
        // Where a cascade or a trigger broke another table's rule, the values are those of the fact that set it off.
        let prefix = format!("{}.", table.name);
        let subject = constraint.strip_prefix("NOT NULL ").or(constraint.strip_prefix("UNIQUE "));
        let elsewhere = subject.is_some_and(|columns| columns.contains('.') && !columns.starts_with(&prefix));
        let name = |&column: &usize| format!("{}{}", if elsewhere { &prefix } else { "" }, table.columns[column].name);
        Self { constraint, witness: Named(fact.columns.iter().map(name).zip(values.iter().cloned()).collect()) }
    }

    pub(super) fn from_json(json: &serde_json::Value) -> Option<Self> {
        Some(Self {
            constraint: json["constraint"].as_str()?.to_owned(),
            witness: Named::from_json(&json["witness"]).unwrap_or_default(),
        })
    }
}

impl std::fmt::Display for Violation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.witness.0.is_empty() {
            f.write_str(&self.constraint)
        } else {
            write!(f, "{} ({})", self.constraint, self.witness)
        }
    }
}

/// Says that the cell of the row which `key` describes is of the wrong type.
pub(crate) fn bad_cell(table: &Relation, column: usize, key: &str, value: &Val) -> String {
    let column = &table.columns[column];
    format!(
        "{} `{}`, column `{}`, row {key}: {value} is not of type {}",
        if table.kind == Kind::Sql { "query" } else { "table" },
        table.name,
        column.name,
        column.ty.base.name()
    )
}
