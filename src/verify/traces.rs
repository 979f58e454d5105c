//! Follows a path of the state graph, and gives each value on it one lasting name.

use std::collections::{BTreeMap, BTreeSet};

use super::rehearsal::Cue;
use super::search::Search;
use super::space::moves::{Certainty, Exit, Move};
use super::space::state::{Delta, FactId, State};
use super::space::symmetry::Name;
use super::space::worker::Worker;
use super::step::{Gain, Step};
use crate::error::{Error, Result};
use crate::model::{SortId, TransitionId};
use crate::store::Violation;
use crate::value::{Row, Val};

/// Walks along the stored states, and undoes their renamings.
pub(super) struct Walk<'w, 'a> {
    worker: &'w mut Worker<'a>,
    search: &'w Search,
    id: usize,
    state: State,
    real: BTreeMap<Name, Val>,
    used: BTreeSet<(u32, Val)>,
    /// As the search has them. They are the real net's if it is exact.
    pub steps: Vec<Step>,
    pub cues: Vec<Cue>,
}

impl<'w, 'a> Walk<'w, 'a> {
    pub fn new(worker: &'w mut Worker<'a>, search: &'w Search) -> Self {
        let origin = &worker.setting.origin;
        let (real, used) =
            (origin.iter().cloned().collect(), origin.iter().map(|(name, value)| (name.0, value.clone())).collect());
        let mut walk = Self {
            state: worker.setting.first.clone(),
            worker,
            search,
            id: 0,
            real,
            used,
            steps: Vec::new(),
            cues: Vec::new(),
        };
        walk.advance(&Vec::new());
        walk
    }

    /// A walk along a shortest path to the state.
    pub fn to(worker: &'w mut Worker<'a>, search: &'w Search, state: usize) -> Result<Self> {
        let mut walk = Self::new(worker, search);
        search.graph.edges_to(state).into_iter().try_for_each(|edge| walk.follow(edge))?;
        Ok(walk)
    }

    fn advance(&mut self, delta: &Delta) {
        let mut next = State::new();
        self.worker.successor(&self.state, delta, &mut next);
        self.state = next;
        let renaming = self.worker.canonizer.renaming.iter().filter(|_| self.worker.setting.symmetric);
        self.real = renaming.filter_map(|(old, new)| Some((*new, self.real.get(old)?.clone()))).collect();
    }

    /// The value under its lasting name. A new one gets a name that the trace has not used.
    pub fn value(&mut self, sort: SortId, value: &Val) -> Val {
        let Some(name) = self.worker.setting.symmetric.then(|| self.worker.names.name(sort, value)).flatten() else {
            return value.clone();
        };
        if !self.real.contains_key(&name) {
            let new = self.worker.names.new_value(sort, |value| self.used.contains(&(name.0, value.clone())));
            self.used.insert((name.0, new.clone()));
            self.real.insert(name, new);
        }
        self.real[&name].clone()
    }

    fn values(&mut self, sorts: &[SortId], values: &[Val]) -> Row {
        sorts.iter().zip(values).map(|(&sort, value)| self.value(sort, value)).collect()
    }

    pub fn binding(&mut self, transition: TransitionId, binding: &[Val]) -> Row {
        self.values(self.worker.setting.data.sorts.of_vars(transition), binding)
    }

    /// `None` for a scope's counter.
    fn gain(&mut self, fact: FactId, count: i64) -> Option<Gain> {
        let (setting, (rel, row)) = (self.worker.setting, self.worker.facts.get(fact));
        let row = Some(row.to_vec()).filter(|_| rel != setting.counters())?;
        Some(Gain { rel, row: self.values(setting.data.sorts.of_columns(rel), &row), count })
    }

    /// The tokens, and the rows of the tables that can change.
    pub fn snapshot(&mut self) -> Vec<String> {
        let model = self.worker.setting.model();
        let gains = self.state.clone().into_iter().filter_map(|(fact, count)| self.gain(fact, count.into()));
        let mut facts = Vec::from_iter(
            gains
                .filter(|gain| model.is_control(gain.rel) || model.is_written(gain.rel))
                .map(|gain| gain.describe(model)),
        );
        facts.sort();
        facts
    }

    fn describe(&mut self, found: &Move) -> Step {
        let values = self.binding(found.transition, &found.binding);
        let mut gains = Vec::new();
        for sign in [-1, 1] {
            gains.extend(
                found
                    .delta
                    .iter()
                    .filter(|step| step.1.signum() == sign)
                    .filter_map(|&(fact, count)| self.gain(fact, count)),
            );
        }
        let violation = found.result.clone().ok().flatten().map(|violation| self.renamed(found.transition, violation));
        Step::new(self.worker.setting.model(), found.transition, &values, violation, &gains)
    }

    /// In a plain search, where each type is one sort.
    fn renamed(&mut self, id: TransitionId, Violation { constraint, mut witness }: Violation) -> Violation {
        let (model, sorts) = (self.worker.setting.model(), &self.worker.setting.data.sorts);
        let stated = model.constraints.iter().find(|stated| stated.name == constraint);
        let stated =
            stated.map(|stated| Vec::from_iter(stated.violations.head_variables().map(|variable| variable.ty)));
        let written = model.transitions[id]
            .action
            .iter()
            .flat_map(|(id, _)| &model.actions[*id].writes)
            .map(|&rel| &model.relations[rel]);
        for (position, (name, value)) in
            witness.0.iter_mut().enumerate().filter(|_| !self.worker.setting.data.is_refined).collect::<Vec<_>>()
        {
            // A schema's constraint names its table, and its witness that table's columns.
            let mut tables = written.clone().filter(|table| constraint.contains(&table.name)).chain(written.clone());
            let ty = stated
                .as_ref()
                .and_then(|types| types.get(position).copied())
                .or_else(|| tables.find_map(|table| Some(table.columns[table.column_named(name)?].ty)));
            if let Some(sort) = sorts.all.find(|sort| Some(sort.ty) == ty && value.fits(sort.ty.base)) {
                *value = self.value(sort, value);
            }
        }
        Violation { constraint, witness }
    }

    fn take(&mut self, Exit { found, certainty }: &Exit) {
        let step = self.describe(found);
        let values = step.binding.0.iter().map(|(_, value)| value.clone()).collect();
        self.cues.push(Cue {
            transition: found.transition,
            values,
            commits: step.violation.is_none(),
            is_sure: *certainty == Certainty::Sure,
        });
        self.steps.push(step);
    }

    /// Takes the present state's edge at this position.
    pub fn follow(&mut self, edge: usize) -> Result<()> {
        self.worker.budget.check()?;
        let exit = self.search.edges(self.worker, self.id, &self.state)?.swap_remove(edge);
        self.take(&exit);
        self.advance(&exit.found.delta);
        self.id = self.search.graph.edges.of(self.id)[edge] as usize;
        Ok(())
    }

    /// Ends the trace with this binding's rollback, whether or not the graph has its edge.
    pub fn end_with_rollback(&mut self, transition: TransitionId, binding: &[Val]) -> Result<()> {
        self.worker.expand(&self.state)?;
        let is_it = |exit: &&Exit| {
            exit.found.transition == transition
                && *exit.found.binding == *binding
                && matches!(exit.found.result, Ok(Some(_)))
        };
        let exit = self.worker.exits.taken.iter().find(is_it).cloned();
        self.take(&exit.ok_or_else(|| Error::refused("a rollback cannot be repeated"))?);
        Ok(())
    }

    /// Each edge of the present state, with its target.
    pub fn exits(&mut self) -> Result<Vec<(usize, Step)>> {
        let (exits, targets) =
            (self.search.edges(self.worker, self.id, &self.state)?, self.search.graph.edges.of(self.id));
        Ok(exits.iter().zip(targets).map(|(exit, &target)| (target as usize, self.describe(&exit.found))).collect())
    }
}
