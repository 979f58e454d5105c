//! What the engine creates in a database for a net.

pub(crate) use super::object::{Object, ObjectKind};
use super::views::stored_answers;
use super::{Dialect, column_list, name_of, quote};
use crate::error::Result;
use crate::model::{Model, Place};
use crate::value::list;

/// A control place's table, or a view place's view.
pub(crate) fn place(dialect: &dyn Dialect, model: &Model, place: &Place) -> Result<Object> {
    let relation = &model.relations[place.rel];
    dialect.check_names(relation)?;
    let name = super::stored_name(relation);
    let Some(query) = place.query else {
        return Ok(Object { kind: ObjectKind::Table, name, on: None, sql: dialect.token_table(relation) });
    };
    let columns =
        if relation.columns.is_empty() { quote("_true") } else { column_list(relation, relation.every_column()) };
    let select = stored_answers(dialect, model, &model.queries[query].query, &relation.columns)?;
    let sql = format!("CREATE VIEW {} ({columns}) AS\n{select}", name_of(relation));
    dialect.check_view(&sql)?;
    Ok(Object { kind: ObjectKind::View, name, on: None, sql })
}

/// A view with these columns and no row.
pub(crate) fn empty_view(name: &str, columns: &[String]) -> Object {
    let nulls = list(columns.iter().map(|column| format!("NULL AS {}", quote(column))));
    Object {
        kind: ObjectKind::View,
        name: name.to_owned(),
        on: None,
        sql: format!("CREATE VIEW {} AS SELECT {nulls} LIMIT 0", quote(name)),
    }
}

/// So that pruning the idempotency keys costs what it deletes.
pub(crate) fn keys_by_age() -> Object {
    let sql = "CREATE INDEX dbnet_keys_by_age ON dbnet_keys (seq)".to_owned();
    Object { kind: ObjectKind::Index, name: "dbnet_keys_by_age".to_owned(), on: Some("dbnet_keys".to_owned()), sql }
}
