//! The tables and views of a net's places.

use super::views::{answers, too_deep_for_old_clients};
use super::{column_list, name_of, quote};
use crate::error::{Error, Result};
use crate::model::{Model, Place, Relation};
use crate::value::{Base, join};

/// Something that `init` creates.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Object {
    /// `table`, `view` or `index`
    pub kind: &'static str,
    pub name: String,
    /// The table that an index is on.
    pub on: Option<String>,
    pub sql: String,
}

pub(crate) fn place(model: &Model, place: &Place) -> Result<Object> {
    let relation = &model.relations[place.rel];
    let (kind, sql) = match place.query {
        None => ("table", token_table(relation)),
        Some(query) => {
            let columns = if relation.columns.is_empty() {
                quote("_true")
            } else {
                column_list(relation, 0..relation.columns.len())
            };
            (
                "view",
                format!(
                    "CREATE VIEW {} ({columns}) AS\n{}",
                    name_of(relation),
                    answers(model, &model.queries[query].query)?
                ),
            )
        }
    };
    if too_deep_for_old_clients(&sql) {
        return Err(Error::bad_net("its view nests too deeply for SQLite 3.40 to open the file"));
    }
    Ok(Object { kind, name: format!("place_{}", place.name), on: None, sql })
}

/// `STRICT`, so that an application's `INSERT` of a wrong value fails in its own transaction.
fn token_table(relation: &Relation) -> String {
    let columns = relation.columns.iter().map(|column| {
        let name = quote(&column.name);
        match column.ty.base {
            Base::Int => format!("{name} INTEGER"),
            Base::Real => format!("{name} REAL"),
            Base::Bool => format!("{name} INTEGER CHECK ({name} IN (0, 1))"),
            Base::String | Base::Raw => format!("{name} TEXT"),
        }
    });
    let own = ["_id INTEGER PRIMARY KEY", "_due REAL"].map(str::to_owned);
    format!("CREATE TABLE {} (\n  {}\n) STRICT", name_of(relation), join(columns.chain(own), ",\n  "))
}
