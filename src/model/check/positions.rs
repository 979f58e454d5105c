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
        let columns = layout.iter().zip(relation.columns_now(layout));
        let kept: Vec<_> =
            columns.filter(|(_, column)| column.is_none_or(|column| keeps(&relation.columns[column]))).collect();
        let resolve = |((name, column), arg): ((&String, Option<usize>), &Arg)| {
            if column.is_some() || matches!(arg.value.kind, Kind::Wildcard) { Ok(column) } else { Err(name.clone()) }
        };
        (kept.len() == call.args.len()).then(|| kept.into_iter().zip(&call.args).map(resolve).collect())
    })
}
