//! Which columns an atom means when it gives them by position.
//!
//! An application adds columns, and may reorder them when it rebuilds a table. So the positions are those of a
//! [layout](crate::model::Relation::layouts) that the table had when the net was installed, and go by name from there.

use crate::model::{Column, Relation, Type};
use crate::syntax::ast::{Arg, Call, Kind};

/// The column of each argument, or else the name of one that is gone. `None` if the arity fits no layout.
pub(super) fn positional(relation: &Relation, call: &Call) -> Option<Result<Vec<Option<usize>>, String>> {
    let present: Vec<String> = relation.column_names().map(str::to_owned).collect();
    // Columns that the net cannot use, or cannot write, may be left out.
    let filters: [fn(&Column) -> bool; 3] =
        [|_| true, |column| column.ty != Type::RAW, |column| column.ty != Type::RAW && !column.generated];
    let mut readings =
        relation.layouts.iter().chain([&present]).flat_map(|layout| filters.map(|keeps| (layout, keeps)));
    readings.find_map(|(layout, keeps)| {
        let columns = layout.iter().zip(columns_now(relation, layout));
        let kept: Vec<_> =
            columns.filter(|(_, column)| column.is_none_or(|column| keeps(&relation.columns[column]))).collect();
        let resolve = |((name, column), arg): ((&String, Option<usize>), &Arg)| {
            if column.is_some() || matches!(arg.value.kind, Kind::Wildcard) { Ok(column) } else { Err(name.clone()) }
        };
        (kept.len() == call.args.len()).then(|| kept.into_iter().zip(&call.args).map(resolve).collect())
    })
}

/// Where each column of the layout is now. One that has a new name in its old position, while no other has moved, was renamed.
fn columns_now(relation: &Relation, layout: &[String]) -> Vec<Option<usize>> {
    let by_name: Vec<Option<usize>> = layout.iter().map(|name| relation.column_named(name)).collect();
    let stands_still = by_name.iter().enumerate().all(|(then, now)| now.is_none_or(|now| now == then));
    if stands_still && layout.len() <= relation.columns.len() { (0..layout.len()).map(Some).collect() } else { by_name }
}
