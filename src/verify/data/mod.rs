//! How a search treats the net's values, so that finitely many stand for all.
//!
//! `survey` notes what the net does with each column and variable. `sorts` groups them, and chooses a treatment for each
//! group. `blur` rewrites the net to suit. Whatever is then still inexact is written down here, as a [`Doubt`].

mod blur;
mod doubt;
mod sort;
mod sorts;
mod survey;
mod trust;
mod usage;

use std::collections::BTreeSet;
use std::sync::Arc;

pub(super) use doubt::Doubt;
pub(super) use sort::{Sort, Treatment};
pub(super) use sorts::{NOW, Sorts};
pub(super) use survey::MOST_CHOICES;
use survey::Schema;
use trust::Trust;
pub(super) use usage::{Cells, FirstSnapshot};
use usage::{Flows, Reader};

use crate::model::{
    Action, ColumnId, DefaultValue, External, Formula, Id, IdVec, Kind, Model, Probe, RelId, Transition, TransitionId,
};
use crate::store::memory;
use crate::value::{Row, Val, to_row};

/// Combinations of one binding's inputs that are tried.
const MOST_COMBINATIONS: u64 = 2_000_000;

const UNSTEADY: &str = "on the clock, on chance or on the order of rows";

#[derive(Clone)]
pub(super) struct Data {
    /// The net that is searched.
    pub model: Arc<Model>,
    pub is_refined: bool,
    pub sorts: Sorts,
    pub doubts: IdVec<TransitionId, Doubt>,
    /// For each property, why the states do not tell its truth, if they do not.
    pub unreadable: Vec<Option<String>>,
    /// Why no state's firings are all known, if they are not.
    pub gap: Option<String>,
    /// The tables that only their own keys read. A row whose key can never come again is dropped.
    pub logs: BTreeSet<RelId>,
    /// Those whose rows a state does not count rightly.
    pub miscounted: BTreeSet<RelId>,
}

impl Data {
    /// Each value stands for itself, or is renamed.
    pub fn plain(model: &Arc<Model>, first: &FirstSnapshot) -> Self {
        let flows = survey::survey(model, first, Schema::Fixed);
        let mut data = Self {
            model: model.clone(),
            is_refined: false,
            sorts: Sorts::plain(model, &flows),
            doubts: model.transitions.map(|_| Doubt::default()),
            unreadable: vec![None; model.properties.len()],
            gap: None,
            logs: BTreeSet::new(),
            miscounted: BTreeSet::new(),
        };
        data.find_gaps(first);
        if let Some(place) = model.places.ids().find(|&place| model.reads_clock(place)) {
            data.gap = Some(format!(
                "`{}` depends on `now()`, and the search follows no firing that does",
                model.places[place].name
            ));
        }
        let reads_clock =
            |reader: Reader| flows.clocked.iter().any(|clocked| flows.reads.contains(&(reader, clocked.truth)));
        for position in (0..model.properties.len()).filter(|&position| reads_clock(Reader::Property(position))) {
            data.unreadable[position] = Some("it depends on `now()`".to_owned());
        }
        data
    }

    /// `None` if the net cannot be refined.
    pub fn refined(original: &Model, first: &FirstSnapshot) -> Option<Self> {
        let has_misfits = first.cells.iter().flatten().any(|cells| cells.has_misfit);
        let in_memory = Self::refined_with(original, first, Schema::Ours)
            .filter(|data| !has_misfits && memory::obstacle(&data.model).is_none());
        in_memory.or_else(|| Self::refined_with(original, first, Schema::Fixed))
    }

    fn refined_with(original: &Model, first: &FirstSnapshot, schema: Schema) -> Option<Self> {
        let mut flows = survey::survey(original, first, schema);
        let sorts = Sorts::refined(original, &mut flows)?;
        let blur::Blurred { model, doubts, unsure } = blur::blur(original, &flows, &sorts);
        for (rel, relation) in model.relations.entries() {
            for (column, &sort) in relation.columns.iter().zip(sorts.of_columns(rel)) {
                tracing::debug!(
                    ?schema,
                    sort = sort.index(),
                    "{}.{} is {:?}",
                    relation.name,
                    column.name,
                    sorts[sort].treatment
                );
            }
        }
        let is_vague = |position| {
            unsure
                .contains(&Reader::Property(position))
                .then(|| "it reads values that are computed from an unlimited input or from the clock".to_owned())
        };
        let logs = logs(&model, &flows);
        let is_merged = |rel: &RelId| {
            let has_stand_in = sorts.of_columns(*rel).iter().any(|&sort| sorts[sort].stand_in().is_some());
            match model.relations[*rel].kind {
                Kind::Answers(query) => {
                    has_stand_in
                        || unsure.contains(&Reader::View(query))
                        || model.queries[query].query.body.reads_clock()
                }
                _ => has_stand_in && model.is_written(*rel) && model.relations[*rel].keys().next().is_none(),
            }
        };
        let miscounted = model.relations.ids().filter(is_merged).chain(logs.iter().copied()).collect();
        let unreadable = (0..model.properties.len()).map(is_vague).collect();
        let mut data =
            Self { model: Arc::new(model), is_refined: true, sorts, doubts, unreadable, gap: None, logs, miscounted };
        data.find_gaps(first);
        Some(data)
    }

    /// Whether a search might get further with this than with the plain treatment.
    pub fn improves_on(&self, plain: &Self) -> bool {
        let gaps = |data: &Self| {
            data.doubts.iter().filter(|doubt| doubt.gap.is_some()).count() + usize::from(data.gap.is_some())
        };
        let is_shortened =
            |rel: RelId| self.sorts.of_columns(rel).iter().any(|&sort| self.sorts[sort].stand_in().is_some());
        let changes = |rel: &RelId| self.model.is_control(*rel) || self.model.is_written(*rel);
        gaps(self) < gaps(plain)
            || !self.logs.is_empty()
            || self.model.relations.ids().filter(changes).any(is_shortened)
            || self.sorts.all.iter().any(|sort| sort.is_open && sort.treatment == Treatment::Ordered)
            || self.unreadable != plain.unreadable
    }

    /// The row as a state has it. A deadline keeps its stage unless the row is one of the `first`.
    pub fn kept(&self, rel: RelId, row: &[Val], is_first: bool) -> Row {
        let (mut row, changes) = (to_row(row), self.model.is_control(rel) || self.model.is_written(rel));
        for (cell, &sort) in row.iter_mut().zip(self.sorts.of_columns(rel)) {
            match &self.sorts[sort].treatment {
                Treatment::Deadline(stages) if !cell.is_null() && (is_first || !stages.contains(cell)) => {
                    *cell = stages[0].clone()
                }
                Treatment::Unread(value) if changes => *cell = value.clone(),
                Treatment::Vague(value) => *cell = value.clone(),
                _ => {}
            }
        }
        row
    }

    /// Whether each of the input's values is tried by itself.
    pub fn lists(&self, transition: TransitionId, external: &External) -> bool {
        let sort = &self.sorts[self.sorts.of_vars(transition)[external.var]];
        let is_split = sort.treatment == Treatment::Ordered
            && external.size().is_none_or(|size| size > sort.constants.len() as u64);
        external.size().is_some_and(|size| size <= MOST_CHOICES) && !is_split && sort.stand_in().is_none()
    }

    fn find_gaps(&mut self, first: &FirstSnapshot) {
        let (model, is_now) =
            (self.model.clone(), |value: &Val| value.as_str().is_some_and(|text| text.eq_ignore_ascii_case("now")));
        let says_now = first.cells.iter().flatten().any(|cells| cells.says_now)
            || self.sorts.all.iter().flat_map(|sort| &sort.constants).any(is_now);
        let trust = Trust { model: &model, says_now };
        let of_actions = model.actions.map(|action| self.action_gap(action, &trust));
        for (id, transition) in model.transitions.entries() {
            let arguments = transition
                .action
                .iter()
                .flat_map(|(action, arguments)| arguments.iter().chain(&model.actions[*action].terms));
            let mut terms = transition
                .outputs()
                .flat_map(|arc| &arc.terms)
                .chain(arguments)
                .chain(transition.resets.iter().flat_map(|reset| &reset.terms));
            let by_clock = terms
                .any(|term| term.is_volatile())
                .then(|| "reads the clock, which the search holds still".to_owned());
            let unsteady = transition.action.as_ref().and_then(|(action, _)| of_actions[*action].clone()).or(by_clock);
            self.doubts[id].may_fail |= unsteady.is_some();
            self.doubts[id].gap = unsteady
                .map(|cause| format!("`{}` {cause}", transition.name))
                .or_else(|| self.input_gap(id, transition));
        }
        let unsteady = |formula: &Formula| {
            let found = formula
                .relations()
                .into_iter()
                .find(|&rel| model.relations[rel].is_opaque() && !trust.relation(rel))?;
            Some(format!("`{}` may depend {UNSTEADY}", model.relations[found].name))
        };
        let queries = model.places.iter().filter_map(|place| place.query).map(|query| &model.queries[query].query);
        self.gap = queries
            .chain(model.constraints.iter().map(|constraint| &constraint.violations))
            .find_map(|query| unsteady(&query.body));
        self.doubts.iter_mut().for_each(|doubt| doubt.may_be_disabled |= self.gap.is_some());
        for (property, unreadable) in model.properties.iter().zip(&mut self.unreadable) {
            // Through a view place, or through the range of a quantifier.
            let may_read_views = property
                .probes
                .iter()
                .any(|(_, probe)| matches!(probe, Probe::Count(place) if model.places[*place].query.is_some()))
                || property.formula.leaves().iter().any(|leaf| {
                    !leaf.quantified().is_empty()
                        || leaf.relations().iter().any(|&rel| matches!(model.relations[rel].kind, Kind::Answers(_)))
                })
                || !property.formula.followed().is_empty();
            let cause = property
                .formula
                .leaves()
                .into_iter()
                .find_map(unsteady)
                .or(self.gap.clone().filter(|_| may_read_views));
            *unreadable = unreadable.take().or(cause);
        }
    }

    fn action_gap(&self, action: &Action, trust: &Trust<'_>) -> Option<String> {
        for &rel in &action.writes {
            let table = &self.model.relations[rel];
            let is_left_out = |column: usize| {
                action.unseen.contains(&rel)
                    || action.facts().1.iter().any(|fact| fact.rel == rel && !fact.columns.contains(&column))
            };
            let is_unsteady = |column: usize| {
                let is_kept = self.sorts.of_column(ColumnId { rel, column }).stand_in().is_none();
                // A key that counts up has its own test, below.
                is_kept
                    && !(table.autoincrement && table.rowid_alias == Some(column))
                    && is_left_out(column)
                    && matches!(&table.columns[column].default, DefaultValue::Sql(sql) if !trust.sql(sql))
            };
            if (0..table.columns.len()).any(is_unsteady) {
                return Some("writes a default that depends on the clock or on chance".to_owned());
            } else if table.rowid_alias.is_some_and(is_left_out)
                && table.autoincrement
                && self.model.may_change(rel, false)
            {
                return Some("draws on an AUTOINCREMENT counter, which is no part of a state".to_owned());
            }
        }
        (!trust.action(action)).then(|| format!("runs SQL that may depend {UNSTEADY}"))
    }

    fn input_gap(&self, id: TransitionId, transition: &Transition) -> Option<String> {
        let is_concrete =
            |var: &crate::model::Var| self.sorts[self.sorts.of_vars(id)[*var]].treatment == Treatment::Concrete;
        let (listed, sampled): (Vec<&External>, Vec<_>) =
            transition.externals.iter().partition(|external| self.lists(id, external));
        let name = &transition.name;
        if let Some(var) = transition.fresh.iter().find(is_concrete) {
            let advice = "write the action as facts, and test the value only for equality; or choose it from an `external` range";
            return Some(format!(
                "`{}` of `{name}` is fresh, and order, arithmetic or SQL tells its values apart: {advice}",
                transition.vars[var].name
            ));
        } else if let Some(var) = sampled.iter().map(|external| external.var).find(is_concrete) {
            let advice = "limit it with `values` or a small `range`";
            return Some(format!(
                "`{}` of `{name}` has too many values to try, and they are used with order, arithmetic or SQL: {advice}",
                transition.vars[var].name
            ));
        }
        let combinations = listed.iter().filter_map(|external| external.size()).fold(1, u64::saturating_mul);
        (combinations > MOST_COMBINATIONS).then(|| {
            format!("the inputs of `{name}` have more than {MOST_COMBINATIONS} combinations: narrow their `range`")
        })
    }
}

/// The values of a type that the net names.
#[cfg(test)]
pub(crate) fn constants(model: &Model, ty: crate::model::Type) -> BTreeSet<Val> {
    let sorts = Sorts::plain(model, &survey_alone(model)).all;
    sorts.into_iter().find(|sort| sort.ty == ty).map(|sort| sort.constants).unwrap_or_default()
}

/// Without a look at any rows.
fn survey_alone(model: &Model) -> Flows {
    let cells = model.relations.map(|relation| vec![Cells::default(); relation.columns.len()]);
    survey::survey(model, &FirstSnapshot { cells, violated: BTreeSet::new() }, Schema::Fixed)
}

/// The columns that no fresh, unlimited or computed value can reach.
pub(super) fn finite_columns(model: &Model) -> BTreeSet<ColumnId> {
    let flows = survey_alone(model);
    let mut is_endless = Vec::from_iter(flows.usages.iter().map(|usage| {
        usage.source.is_fresh || usage.source.is_free || usage.source.is_clock || usage.is_rigid || usage.is_apart
    }));
    for (id, transition) in model.transitions.entries() {
        transition
            .externals
            .iter()
            .for_each(|external| is_endless[flows.layout.var(id, external.var)] |= external.size().is_none());
    }
    flows.spread(&mut is_endless, |flow| (flow.link != usage::Link::Influence).then_some([flow.from, flow.to]));
    let columns = model
        .relations
        .entries()
        .flat_map(|(rel, relation)| (0..relation.columns.len()).map(move |column| ColumnId { rel, column }));
    let has_finite_type = |id: ColumnId| {
        model.types[model.relations[id].ty.id].values.is_some()
            || model.relations[id].ty.base == crate::value::Base::Bool
    };
    let is_unseen = |rel: RelId| {
        model
            .actions
            .iter()
            .any(|action| action.unseen.contains(&rel) && model.sql_of(action).any(|sql| !sql.writes.is_empty()))
    };
    columns.filter(|&id| !is_unseen(id.rel) && (has_finite_type(id) || !is_endless[flows.layout.column(id)])).collect()
}

/// A row of a log can keep its parent from going, and be the parent of another table's row. Such a table is none.
fn logs(model: &Model, flows: &Flows) -> BTreeSet<RelId> {
    let only_grows = |rel: &RelId| !model.may_change(*rel, false);
    let is_unread = |rel: &RelId| model.is_written(*rel) && !flows.queried.contains(rel);
    let mut logs: BTreeSet<RelId> = model.tables().map(|(rel, _)| rel).filter(only_grows).filter(is_unread).collect();
    let parents =
        |rel: RelId| model.relations[rel].foreign_keys.iter().filter_map(|key| Some(key.target(&model.relations)?.0));
    logs.retain(|&rel| parents(rel).all(|parent| only_grows(&parent)));
    while let Some(parent) =
        model.relations.ids().filter(|rel| !logs.contains(rel)).flat_map(parents).find(|parent| logs.contains(parent))
    {
        logs.remove(&parent);
    }
    logs
}
