//! The variables by which the journal is indexed.

use std::collections::BTreeSet;

use super::Entry;
use crate::model::{Model, Type};
use crate::value::to_json;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CaseVariable {
    pub transition: String,
    pub variable: String,
    pub type_name: String,
}

/// A claim is there so that an answer which comes late, or twice, can be told what became of its job.
pub(super) fn is_indexed(model: &Model, ty: Type) -> bool {
    model.is_thing(ty) || model.job_types.is_some_and(|types| types.claim == ty)
}

pub(super) fn variables(model: &Model, is_wanted: impl Fn(Type) -> bool) -> BTreeSet<CaseVariable> {
    let all = model
        .transitions
        .iter()
        .flat_map(|transition| transition.vars.iter().map(move |variable| (transition, variable)));
    let wanted = all.filter(|(_, variable)| is_wanted(variable.ty)).map(|(transition, variable)| CaseVariable {
        transition: transition.name.clone(),
        variable: variable.name.clone(),
        type_name: model.type_name(variable.ty).to_owned(),
    });
    wanted.collect()
}

/// Whether one of these variables has the value, which is given as JSON.
pub(super) fn holds(holders: &BTreeSet<CaseVariable>, entry: &Entry, json: &str) -> bool {
    let mut fitting = holders.iter().filter(|holder| holder.transition == entry.transition);
    fitting.any(|holder| entry.binding.get(&holder.variable).is_some_and(|held| to_json(held) == json))
}
