//! Proves from the net alone that it is *state-bounded*: no snapshot holds more than some number of values.
//!
//! Places and tables are counted. If they have weights such that no firing raises the weighted sum, none of them grows.
//! A table is bounded too if each column of a key gets its values only from constants, from finite inputs and from tables
//! that never change, or refers to a bounded table. What is left may gather fresh, external or computed values.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use microlp::{ComparisonOp, OptimizationDirection, Problem};

use super::counting::certificate::{solve, whole_numbers};
use super::data;
use crate::model::normal::{self, Normalizer};
use crate::model::{Atom, ColumnId, Fact, Formula, IdVec, Kind, Model, RelId, Term, Transition, TransitionId};

/// A larger problem could hold `check` up.
const LONGEST: std::time::Duration = std::time::Duration::from_secs(2);

/// What a firing does to the sizes, at most. `None` for a table that it may add any number of rows to.
struct Effect {
    transition: TransitionId,
    gains: BTreeMap<RelId, Option<i64>>,
}

/// `None` if it is proved bounded. Else the cycle that may grow, as the names of its transitions and places in turn.
pub(crate) fn growing_cycle(model: &Model) -> Option<Vec<String>> {
    let mut finite = data::finite_columns(model);
    let effects =
        Vec::from_iter(model.transitions.entries().flat_map(|(id, transition)| effects(model, id, transition)));
    let is_stored =
        |rel: &RelId| model.is_control(*rel) || (model.relations[*rel].kind == Kind::Table && model.is_written(*rel));
    let has_few_values = |rel: RelId, finite: &BTreeSet<ColumnId>| {
        (0..model.relations[rel].columns.len()).all(|column| finite.contains(&ColumnId { rel, column }))
    };
    // Equal tokens pile up, and equal rows do not.
    let mut open: BTreeSet<RelId> = model
        .relations
        .ids()
        .filter(is_stored)
        .filter(|&rel| model.is_control(rel) || !has_few_values(rel, &finite))
        .collect();
    let weights = weights(model, &effects);
    open.retain(|&rel| weights[rel] == 0);
    loop {
        let before = open.len();
        for (rel, table) in model.tables() {
            let refers = table
                .foreign_keys
                .iter()
                .filter(|key| key.target(&model.relations).is_some_and(|(parent, _)| !open.contains(&parent)));
            let required = refers.filter(|key| {
                key.columns.iter().all(|&column| table.columns[column].not_null || table.rowid_alias == Some(column))
            });
            finite.extend(required.flat_map(|key| &key.columns).map(|&column| ColumnId { rel, column }));
            let is_few = |&column: &usize| {
                finite.contains(&ColumnId { rel, column })
                    && (table.columns[column].not_null || table.rowid_alias == Some(column))
            };
            if has_few_values(rel, &finite) || table.keys().any(|key| key.iter().all(is_few)) {
                open.remove(&rel);
            }
        }
        if open.len() == before {
            return (!open.is_empty()).then(|| cycle(model, &effects, &open));
        }
    }
}

fn effects(model: &Model, id: TransitionId, transition: &Transition) -> Vec<Effect> {
    let of_flow = |commits: bool| {
        let mut gains = BTreeMap::new();
        let mut add = |rel, count: Option<i64>| {
            _ = gains
                .entry(rel)
                .and_modify(|sum: &mut Option<i64>| *sum = sum.zip(count).map(|(a, b)| a + b))
                .or_insert(count)
        };
        transition.consumed().for_each(|arc| add(arc.rel, Some(-i64::from(arc.count))));
        transition.flow(commits).iter().for_each(|arc| add(arc.rel, Some(arc.count.into())));
        // A running job has one lease, which each answer ends.
        transition
            .resets
            .iter()
            .filter(|reset| reset.of == crate::model::ResetOf::Lease)
            .for_each(|reset| add(reset.rel, Some(-1)));
        if let Some((action, arguments)) = transition.action.as_ref().filter(|_| commits) {
            let (action, known) = (&model.actions[*action], known_rows(model, transition));
            let (del, new) = action.facts();
            new.iter().for_each(|fact| add(fact.rel, Some(1)));
            let removed: BTreeSet<RelId> = del
                .iter()
                .filter(|fact| known.iter().any(|row| removes(fact, arguments, row)))
                .map(|fact| fact.rel)
                .collect();
            removed.into_iter().for_each(|rel| add(rel, Some(-1)));
            action
                .unseen
                .iter()
                .filter(|&&rel| model.sql_of(action).any(|sql| sql.may_insert_into(&model.relations[rel].name)))
                .for_each(|&rel| add(rel, None));
        }
        Effect { transition: id, gains }
    };
    [true].into_iter().chain(transition.action.as_ref().map(|_| false)).map(of_flow).collect()
}

/// The rows that a transition has seen through the view places that it reads.
fn known_rows(model: &Model, transition: &Transition) -> Vec<Atom> {
    fn atoms(formula: &Formula) -> Vec<Atom> {
        match formula {
            Formula::Atom(atom) => vec![atom.clone()],
            Formula::And(parts) => parts.iter().flat_map(atoms).collect(),
            Formula::Exists(_, body) => atoms(body),
            _ => Vec::new(),
        }
    }
    let mut normalizer = Normalizer::new(model, transition.vars.clone(), &[Kind::Table]);
    atoms(&normal::and(
        transition
            .inputs
            .iter()
            .filter(|arc| !model.is_control(arc.rel))
            .map(|arc| normalizer.formula(&Formula::Atom(arc.atom()))),
    ))
}

fn removes(del: &Fact, arguments: &[Term], row: &Atom) -> bool {
    let is_same = |(&column, term): (&usize, &Term)| {
        term.is_plain() && row.args[column].as_ref() == Some(term.as_var().map_or(term, |param| &arguments[param]))
    };
    del.rel == row.rel && del.columns.iter().zip(&del.terms).all(is_same)
}

/// The relations that can have no weight, since a firing fills them and takes only from others of that kind.
fn fed_for_free(model: &Model, effects: &[Effect]) -> IdVec<RelId, bool> {
    let (mut is_fed, mut takers) = (model.relations.map(|_| false), model.relations.map(|_| Vec::new()));
    let (mut sources, mut open) = (vec![0; effects.len()], Vec::new());
    let filled = |effect: &Effect| {
        Vec::from_iter(effect.gains.iter().filter(|(_, gain)| gain.is_some_and(|gain| gain > 0)).map(|(&rel, _)| rel))
    };
    for (position, effect) in effects.iter().enumerate() {
        for (&rel, gain) in &effect.gains {
            match gain {
                None => open.push(rel),
                Some(..0) => {
                    takers[rel].push(position);
                    sources[position] += 1;
                }
                Some(_) => {}
            }
        }
        open.extend(if sources[position] == 0 { filled(effect) } else { Vec::new() });
    }
    while let Some(rel) = open.pop() {
        is_fed[rel] = true;
        for position in std::mem::take(&mut takers[rel]) {
            sources[position] -= 1;
            open.extend(if sources[position] == 0 { filled(&effects[position]) } else { Vec::new() });
        }
    }
    is_fed
}

/// As many relations as possible get a weight above 0.
fn weights(model: &Model, effects: &[Effect]) -> IdVec<RelId, i128> {
    let is_level = |weights: &IdVec<RelId, i128>| {
        let keeps = |effect: &Effect| {
            effect.gains.iter().try_fold(0, |sum, (&rel, gain)| {
                Some(sum + weights[rel] * i128::from(gain.or((weights[rel] == 0).then_some(0))?))
            })
        };
        weights.iter().all(|&weight| (0..1 << 60).contains(&weight))
            && effects.iter().all(|effect| keeps(effect).is_some_and(|sum| sum <= 0))
    };
    // Most nets only pass their tokens on.
    let is_fed = fed_for_free(model, effects);
    let all = is_fed.map(|&is_fed| i128::from(!is_fed));
    if is_level(&all) {
        return all;
    }
    let ones = model.relations.ids().map(|rel| i128::from(model.is_control(rel) && !is_fed[rel])).collect();
    let mut problem = Problem::new(OptimizationDirection::Maximize);
    // A weight is a share up to 1, which counts, and a rest.
    let parts: IdVec<RelId, _> = model
        .relations
        .ids()
        .map(|rel| {
            [(1.0, 1.0), (0.0, f64::INFINITY)]
                .map(|(value, most)| problem.add_var(value, (0.0, if is_fed[rel] { 0.0 } else { most })))
        })
        .collect();
    for effect in effects {
        let row = effect
            .gains
            .iter()
            .filter_map(|(&rel, gain)| Some((rel, gain.filter(|&gain| gain != 0)?)))
            .flat_map(|(rel, gain)| parts[rel].map(|part| (part, gain as f64)));
        problem.add_constraint(Vec::from_iter(row), ComparisonOp::Le, 0.0);
    }
    problem.set_time_limit(LONGEST);
    let found = solve(&mut problem, None).ok().and_then(|solution| {
        whole_numbers(&parts.map(|parts| parts.iter().map(|&part| solution.var_value(part)).sum::<f64>()))
    });
    [found.map(IdVec::from_iter), Some(ones)]
        .into_iter()
        .flatten()
        .find(is_level)
        .unwrap_or_else(|| model.relations.map(|_| 0))
}

/// From a transition that can go on firing, by the way that brings its tokens back, to what it fills.
fn cycle(model: &Model, effects: &[Effect], open: &BTreeSet<RelId>) -> Vec<String> {
    let filled = |effect: &Effect| {
        effect
            .gains
            .iter()
            .find(|(rel, gain)| open.contains(rel) && gain.is_none_or(|gain| gain > 0))
            .map(|(&rel, _)| rel)
    };
    let rank = |effect: &&Effect| {
        let transition = &model.transitions[effect.transition];
        let is_fed = effect.gains.iter().any(|(rel, gain)| open.contains(rel) && gain.is_some_and(|gain| gain < 0));
        (
            is_fed,
            transition.vars.len() == transition.input_count(),
            -effect.gains.values().map(|gain| gain.unwrap_or(1)).sum::<i64>(),
        )
    };
    let Some((source, rel)) = effects
        .iter()
        .filter(|effect| filled(effect).is_some())
        .min_by_key(rank)
        .and_then(|effect| Some((effect.transition, filled(effect)?)))
    else {
        return open.iter().map(|&rel| model.relations[rel].name.clone()).collect();
    };
    let mut takers = BTreeMap::<RelId, Vec<TransitionId>>::new();
    model
        .transitions
        .entries()
        .for_each(|(id, transition)| transition.consumed().for_each(|arc| takers.entry(arc.rel).or_default().push(id)));
    let (mut came, mut queue) = (BTreeMap::new(), VecDeque::from([source]));
    while let Some(id) = queue.pop_front().filter(|_| !came.contains_key(&source)) {
        for place in model.transitions[id].outputs().map(|arc| arc.rel) {
            for next in takers.remove(&place).unwrap_or_default() {
                came.entry(next).or_insert_with(|| {
                    queue.push_back(next);
                    (id, place)
                });
            }
        }
    }
    let back = std::iter::successors(came.get(&source), |(id, _)| came.get(id).filter(|_| *id != source));
    let mut names =
        Vec::from_iter(back.flat_map(|&(id, place)| [&model.relations[place].name, &model.transitions[id].name]));
    names.reverse();
    names.into_iter().chain([&model.transitions[source].name, &model.relations[rel].name]).cloned().collect()
}
