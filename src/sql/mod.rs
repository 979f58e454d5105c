//! Plans to SQL text, through a [`Dialect`]. No connection.

pub(crate) mod checks;
mod dialect;
pub(crate) mod indexes;
mod object;
pub(crate) mod objects;
pub(crate) mod postgres;
pub(crate) mod select;
pub(crate) mod sqlite;
pub(crate) mod views;
pub(crate) mod writes;

pub(crate) use dialect::{Clock, Conflicts, Dialect, Indexed, Operand, Operands, Tokens};

use crate::model::{Kind, Relation};
pub(crate) use crate::syntax::sql_tokens::quote;
use crate::value::list;

/// The name under which the database knows the relation.
pub(crate) fn stored_name(relation: &Relation) -> String {
    match relation.kind {
        Kind::Table | Kind::View => relation.name.clone(),
        Kind::Sql => format!("dbnet_sql_{}", relation.name),
        Kind::Place | Kind::Answers(_) => format!("place_{}", relation.stored_as.as_ref().unwrap_or(&relation.name)),
    }
}

/// The same in quotes.
pub(crate) fn name_of(relation: &Relation) -> String {
    match &relation.schema {
        Some(schema) => format!("{}.{}", quote(schema), quote(&relation.name[schema.len() + 1..])),
        None => quote(&stored_name(relation)),
    }
}

pub(crate) fn column_list(relation: &Relation, columns: impl IntoIterator<Item = usize>) -> String {
    list(columns.into_iter().map(|column| quote(&relation.columns[column].name)))
}
