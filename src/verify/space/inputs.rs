//! The values that a search gives to fresh and external variables.

use std::collections::BTreeSet;

use super::moves::Certainty;
use super::state::{Facts, State};
use super::symmetry::Names;
use crate::model::{Id, SortId, TransitionId, Var};
use crate::value::Val;
use crate::verify::data::{Data, Treatment};

/// Where the search is partial anyway, a finite input with more values than this is sampled.
const FEW: u64 = 64;

/// The values of a sort in the state's tables and tokens.
pub(crate) fn values_in(data: &Data, facts: &Facts, state: &State, sort: SortId) -> BTreeSet<Val> {
    let mut values = BTreeSet::new();
    for (rel, row) in state.iter().map(|entry| facts.get(entry.0)) {
        values.extend(
            row.iter()
                .zip(data.sorts.of_columns(rel))
                .filter(|(_, other)| **other == sort)
                .map(|(value, _)| value.clone()),
        );
    }
    values
}

/// For the variable that follows those of the binding. Every other value behaves like one of these, unless the
/// transition has a gap. A new value comes first, so that a shortest trace has no coincidence that it can do without.
pub(super) fn candidates(
    data: &Data,
    facts: &Facts,
    names: &mut Names<'_>,
    id: TransitionId,
    binding: &[Val],
    state: &State,
) -> Vec<(Val, Certainty)> {
    let (var, sorts) = (Var::new(binding.len()), data.sorts.of_vars(id));
    let (sort, external) =
        (&data.sorts[sorts[var]], data.model.transitions[id].externals.iter().find(|external| external.var == var));
    let definition = &data.model.types[sort.ty.id];
    let sure = |values: &mut dyn Iterator<Item = Val>| Vec::from_iter(values.map(|value| (value, Certainty::Sure)));
    let size = external.and_then(|external| external.size());
    if let Some(stand_in) = sort.stand_in() {
        let may_be_null =
            matches!(sort.treatment, Treatment::Deadline(_)) && external.is_some_and(|external| external.nullable);
        return sure(
            &mut (size != Some(0)).then(|| stand_in.clone()).into_iter().chain(may_be_null.then_some(Val::Null)),
        );
    }
    if let Some((external, size)) = external.zip(size).filter(|&(external, _)| data.lists(id, external)) {
        let spacing = if data.doubts[id].gap.is_some() && size > FEW { size / 8 } else { 1 };
        return sure(
            &mut (0..size - size.min(1)).step_by(spacing as usize).chain(size.checked_sub(1)).map(|n| external.nth(n)),
        );
    }
    let mut held = values_in(data, facts, state, sorts[var]);
    held.extend(binding.iter().zip(sorts).filter(|(_, other)| **other == sorts[var]).map(|(value, _)| value.clone()));
    let new = match sort.treatment {
        Treatment::Ordered => {
            sort.one_of_each_stretch(definition, |value| held.contains(value) || sort.fixed.contains(value))
        }
        _ => vec![names.new_value(sorts[var], |value| held.contains(value))],
    };
    let Some(external) = external else {
        // A constant that is nowhere in the snapshot is as fresh as any other value. A refined state does not show all of it.
        let is_absent = |value: &&Val| {
            sort.treatment != Treatment::Concrete && !held.contains(value) && !sort.fixed.contains(value)
        };
        let narrow = if data.is_refined { Certainty::Perhaps } else { Certainty::Sure };
        let all = new.into_iter().chain(sort.constants.iter().filter(is_absent).cloned());
        return all
            .enumerate()
            .map(|(position, value)| (value, if position == 0 { Certainty::Sure } else { narrow }))
            .collect();
    };
    let is_allowed =
        |value: &Val| value.fits(sort.ty.base) && external.allows(value) && definition.form.refuses(value).is_none();
    match sort.treatment {
        _ if let Some(groups) = &sort.twins => {
            held.extend(sort.constants.iter().cloned());
            let is_other = |value: &&Val| !held.contains(value) && is_allowed(value);
            held.extend(Vec::from_iter(groups.iter().filter_map(|group| group.iter().find(is_other).cloned())));
        }
        Treatment::Concrete => held.extend(
            sort.samples(definition, external).into_iter().chain(sort.fixed.iter().take(FEW as usize).cloned()),
        ),
        _ => held.extend(sort.constants.iter().chain(&sort.fixed).cloned()),
    }
    let others = held.into_iter().chain([Val::Null]).filter(|value| !new.contains(value)).collect::<BTreeSet<_>>();
    sure(&mut new.iter().cloned().chain(others).filter(is_allowed))
}
