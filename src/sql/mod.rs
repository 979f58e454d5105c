//! Plans to SQL text, and the user's SQL to the model. No connection.

pub(crate) mod indexes;
pub(crate) mod objects;
pub(crate) mod select;
pub(crate) mod sqlite;
pub(crate) mod views;
pub(crate) mod writes;

pub(crate) use crate::syntax::sql_tokens::quote;

use crate::model::{Column, Kind, Relation};
use crate::value::{Val, list};

/// The quoted name under which SQL knows the relation.
pub(crate) fn name_of(relation: &Relation) -> String {
    match relation.kind {
        Kind::Table | Kind::View => quote(&relation.name),
        Kind::Sql => quote(&format!("dbnet_sql_{}", relation.name)),
        Kind::Place | Kind::Answers(_) => quote(&format!("place_{}", relation.name)),
    }
}

pub(crate) fn column_list(relation: &Relation, columns: impl IntoIterator<Item = usize>) -> String {
    list(columns.into_iter().map(|at| quote(&relation.columns[at].name)))
}

/// A constant of the net. A view can have no parameters.
pub(crate) fn literal(value: &Val) -> String {
    match value {
        Val::Null => "NULL".to_owned(),
        Val::False => "0".to_owned(),
        Val::True => "1".to_owned(),
        _ => value.to_string().replace('\0', "' || char(0) || '"),
    }
}

/// The cell as the net sees it. `cell` is the column's name, qualified if need be.
pub(crate) fn read(column: &Column, cell: &str) -> String {
    let text = if column.keeps_numbers() { format!("CAST({cell} AS TEXT)") } else { cell.to_owned() };
    if column.collation.is_some() { format!("{text} COLLATE BINARY") } else { text }
}

/// The cell is exactly `value`, where `null` equals itself.
pub(crate) fn equals(column: &Column, cell: &str, value: &str, may_be_null: bool) -> String {
    let operator = if column.not_null || !may_be_null { "=" } else { "IS" };
    let exact = format!("{} {operator} {value}", read(column, cell));
    // SQLite's looser comparison is implied, and lets it use the user's own index.
    let loose = column.keeps_numbers() || matches!(column.collation.as_deref(), Some("NOCASE" | "RTRIM"));
    if loose { format!("{cell} {operator} {value} AND {exact}") } else { exact }
}
