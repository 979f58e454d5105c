//! How a net's schema differs from a database's tables.

use std::collections::BTreeSet;

use super::{Kind, Relation, Relations, find_relation};
use crate::syntax::sql_tokens::canonical;

/// What an application may have done to the tables.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Drift {
    None,
    AddedColumns,
    /// Positional atoms then still mean what they meant.
    AddedAndMovedColumns,
}

/// What the schema says and the file does not, and the other way round within the schema's tables.
pub(crate) fn differences(schema: &Relations, file: &Relations, drift: Drift) -> Vec<String> {
    let mut found = Vec::new();
    for wanted in schema {
        let name = &wanted.name;
        let Some(actual) = find_relation(file, name).map(|rel| &file[rel]).filter(|actual| actual.kind == wanted.kind)
        else {
            found.push(format!(
                "the file has no {} `{name}`",
                if wanted.kind == Kind::Table { "table" } else { "view" }
            ));
            continue;
        };
        let (ours, theirs) = (traits(wanted, schema, drift), traits(actual, file, drift));
        found.extend(ours.difference(&theirs).map(|missing| format!("`{name}` in the file lacks {missing}")));
        // An application may add its own indexes and triggers, but a column changes what atoms mean.
        let extra = theirs.difference(&ours).filter(|extra| extra.starts_with("column") && drift == Drift::None);
        found.extend(extra.map(|extra| format!("`{name}` in the file has {extra}")));
    }
    found
}

fn traits(relation: &Relation, all: &Relations, drift: Drift) -> BTreeSet<String> {
    let columns = relation.columns.iter().enumerate().map(|(position, column)| {
        let required = if column.not_null { " not null" } else { "" };
        let number = if drift == Drift::AddedAndMovedColumns { String::new() } else { format!(" {},", position + 1) };
        format!("column{number} `{}`: {}{required}", column.name, column.ty.base.name())
    });
    let key = (!relation.primary_key.is_empty())
        .then(|| format!("the primary key {}", relation.describe(&relation.primary_key)));
    let unique = relation.indexes.iter().filter(|index| index.unique && index.columns != relation.primary_key);
    let unique = unique.map(|index| format!("a unique index on {}", relation.describe(&index.columns)));
    let references = relation.foreign_keys.iter().map(|key| {
        let parent = key.target(all).map_or(key.parent.clone(), |(rel, columns)| all[rel].describe(&columns));
        let rule = if key.on_delete { " with a delete rule" } else { "" };
        format!("the foreign key from {} to {parent}{rule}", relation.describe(&key.columns))
    });
    let checks = relation.checks.iter().map(|check| format!("the check `{}`", canonical(&check.sql.text)));
    let triggers = relation.triggers.iter().map(|trigger| format!("the trigger `{}`", canonical(&trigger.sql.text)));
    columns
        .chain(key)
        .chain(unique)
        .chain(references)
        .chain(checks)
        .chain(triggers)
        .map(|text| text.to_lowercase())
        .collect()
}
