//! Turns a path of the state graph into firings that a person can read, and that `replay` can fire.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::search::Search;
use super::state::{self, FactId, State};
use super::symmetry::Name;
use super::worker::{Move, Worker};
use crate::error::{Error, Result};
use crate::model::{Kind, TransitionId, Type};
use crate::store::{Store, Violation, outcome};
use crate::value::{Named, Val, list};

/// A firing, with what it changed.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Step {
    pub transition: String,
    pub binding: Named,
    pub outcome: &'static str,
    pub violation: Option<Violation>,
    pub removed: Vec<String>,
    pub added: Vec<String>,
}

/// Walks along the stored states, and undoes their renamings: a value keeps one name for as long as it lives.
pub(super) struct Walk<'w, 'a, S> {
    worker: &'w mut Worker<'a, S>,
    search: &'w Search,
    id: usize,
    state: State,
    real: BTreeMap<Name, Val>,
    used: BTreeSet<(u32, Val)>,
    pub steps: Vec<Step>,
}

impl<'w, 'a, S: Store> Walk<'w, 'a, S> {
    pub fn new(worker: &'w mut Worker<'a, S>, search: &'w Search) -> Self {
        let origin = &worker.shared.origin;
        let (real, used) =
            (origin.iter().cloned().collect(), origin.iter().map(|(name, value)| (name.0, value.clone())).collect());
        let mut walk =
            Self { state: worker.shared.first.clone(), worker, search, id: 0, real, used, steps: Vec::new() };
        walk.advance(&Vec::new());
        walk
    }

    /// A walk along a shortest path to the state.
    pub fn to(worker: &'w mut Worker<'a, S>, search: &'w Search, state: usize) -> Result<Self> {
        let mut walk = Self::new(worker, search);
        search.graph.edges_to(state).into_iter().try_for_each(|edge| walk.follow(edge))?;
        Ok(walk)
    }

    fn advance(&mut self, delta: &state::Delta) {
        let mut next = State::new();
        self.worker.successor(&self.state, delta, &mut next);
        self.state = next;
        let renaming = self.worker.canonizer.renaming.iter().filter(|_| self.worker.shared.symmetric);
        self.real = renaming.filter_map(|(old, new)| Some((*new, self.real.get(old)?.clone()))).collect();
    }

    /// The value under its lasting name. A new one gets a name that the trace has not used.
    pub fn value(&mut self, ty: Type, value: &Val) -> Val {
        let Some(name) = self.worker.shared.symmetric.then(|| self.worker.names.name(ty.id, value)).flatten() else {
            return value.clone();
        };
        if !self.real.contains_key(&name) {
            let new = self.worker.new_value(ty, |value| self.used.contains(&(name.0, value.clone())));
            self.used.insert((name.0, new.clone()));
            self.real.insert(name, new);
        }
        self.real[&name].clone()
    }

    pub fn binding(&mut self, transition: TransitionId, binding: &[Val]) -> Named {
        let vars = &self.worker.shared.model.transitions[transition].vars;
        Named(
            vars.iter()
                .zip(binding)
                .map(|(variable, value)| (variable.name.clone(), self.value(variable.ty, value)))
                .collect(),
        )
    }

    /// `Resp('ann', 1)`, or for tokens `2 * @active(1, 'ann')`.
    fn fact(&mut self, fact: FactId, count: u64) -> String {
        let (rel, row) = self.worker.facts.get(fact);
        let (relation, row) = (&self.worker.shared.model.relations[rel], row.to_vec());
        let values = list(row.iter().zip(&relation.columns).map(|(value, column)| self.value(column.ty, value)));
        let (times, at) = (
            if count == 1 { String::new() } else { format!("{count} * ") },
            if relation.kind == Kind::Place { "@" } else { "" },
        );
        if values.is_empty() {
            format!("{times}{at}{}", relation.name)
        } else {
            format!("{times}{at}{}({values})", relation.name)
        }
    }

    /// The tokens, and the rows of the tables that can change.
    pub fn snapshot(&mut self) -> Vec<String> {
        let model = &*self.worker.shared.model;
        let mut shown = self.state.clone();
        shown.retain(
            |entry| matches!(self.worker.facts.get(entry.0).0, rel if model.is_control(rel) || model.is_written(rel)),
        );
        let mut facts: Vec<String> = shown.into_iter().map(|(fact, count)| self.fact(fact, count.into())).collect();
        facts.sort();
        facts
    }

    fn describe(&mut self, found: &Move) -> Step {
        let binding = self.binding(found.transition, &found.binding);
        let [removed, added] = [false, true].map(|added| {
            let own = found.delta.iter().filter(|entry| (entry.1 > 0) == added);
            let mut facts: Vec<String> = own.map(|&(fact, count)| self.fact(fact, count.unsigned_abs())).collect();
            facts.sort();
            facts
        });
        let mut violation = found.result.clone().ok().flatten();
        if let Some(Violation { constraint, witness }) = &mut violation {
            let model = &*self.worker.shared.model;
            let stated = model
                .constraints
                .iter()
                .find(|own| own.name == *constraint)
                .map(|own| own.violations.head_variables().map(|variable| variable.ty).collect::<Vec<_>>());
            let written = model.transitions[found.transition]
                .action
                .iter()
                .flat_map(|(id, _)| &model.actions[*id].writes)
                .map(|&rel| &model.relations[rel]);
            for (at, (name, value)) in witness.0.iter_mut().enumerate() {
                // A schema's constraint names its table, and its witness that table's columns.
                let mut tables =
                    written.clone().filter(|table| constraint.contains(&table.name)).chain(written.clone());
                let ty = stated
                    .as_ref()
                    .map(|types| types[at])
                    .or_else(|| tables.find_map(|table| Some(table.columns[table.column_named(name)?].ty)));
                *value = ty.filter(|ty| value.fits(ty.base)).map_or(value.clone(), |ty| self.value(ty, value));
            }
        }
        let transition = self.worker.shared.model.transitions[found.transition].name.clone();
        Step { transition, binding, outcome: outcome(violation.is_none()), violation, removed, added }
    }

    /// The firings behind the present state's edges, in their order.
    fn edges(&mut self) -> Result<Vec<std::sync::Arc<Move>>> {
        self.worker.expand(&self.state)?;
        let (mut moves, mut next, mut bytes) = (std::mem::take(&mut self.worker.moves), State::new(), Vec::new());
        let mut targets = self.search.graph.edges.of(self.id).iter().peekable();
        // A firing has no edge if it is an error, or if its state found no room.
        moves.retain(|found| {
            self.worker.successor(&self.state, &found.delta, &mut next);
            bytes.clear();
            state::encode(&next, &mut bytes);
            let id = self.search.states.find(state::hash(&bytes), &bytes);
            found.result.is_ok() && targets.next_if(|&&target| id == Some(target)).is_some()
        });
        Ok(moves)
    }

    /// Takes the present state's edge at this position.
    pub fn follow(&mut self, edge: usize) -> Result<()> {
        let Some(found) = self.edges()?.get(edge).cloned() else {
            return Err(Error::refused("a trace cannot be repeated: the net's SQL depends on the clock or on chance"));
        };
        let step = self.describe(&found);
        self.steps.push(step);
        self.advance(&found.delta);
        self.id = self.search.graph.edges.of(self.id)[edge] as usize;
        Ok(())
    }

    /// Ends the trace with this firing, whether or not the graph has its edge.
    pub fn end_with(mut self, transition: TransitionId, binding: &[Val]) -> Result<Vec<Step>> {
        self.worker.load(&self.state)?;
        let found = self.worker.fire(transition, binding)?;
        let step = self.describe(&found);
        self.steps.push(step);
        Ok(self.steps)
    }

    /// Each edge of the present state, with its target.
    pub fn exits(&mut self) -> Result<Vec<(usize, Step)>> {
        let targets = self.search.graph.edges.of(self.id);
        Ok(self.edges()?.iter().zip(targets).map(|(found, &target)| (target as usize, self.describe(found))).collect())
    }
}
