//! The checked, typed net, in the paper's three layers: persistence, data logic and control.

mod aggregate;
pub(crate) mod check;
mod control;
mod data_logic;
pub(crate) mod differences;
pub(crate) mod eval;
mod form;
pub(crate) mod functions;
mod ids;
mod logic;
mod native;
pub(crate) mod normal;
pub(crate) mod objects;
mod persistence;
mod property;
mod reach;
mod sample;
pub(crate) mod task;
mod types;
mod unit;
mod user_sql;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use aggregate::{Aggregate, Fold, Tally};
pub(crate) use control::{
    Choices, External, FirstTokens, Inhibitor, Inscription, Place, Position, Reset, ResetOf, Transition,
};
pub(crate) use data_logic::{Action, Effect, Fact, FragileCell, NamedQuery, Statement};
pub(crate) use form::{Form, LetterCase, TimeStyle};
pub(crate) use functions::{Factor, Function};
pub(crate) use ids::{
    ActionId, ColumnId, ConstraintId, Id, IdVec, PlaceId, PlanId, QueryId, RelId, SortId, TaskId, TransitionId, TypeId,
    Var, VarRange, ids,
};
pub(crate) use logic::{Atom, Columns, Formula, Query, Rewrite, Term, Variable, Vars};
pub(crate) use native::{Class, Native};
pub(crate) use persistence::{
    Affinity, Check, Column, ColumnName, Constraint, DefaultValue, Excess, ForeignKey, Index, IndexSql, Kind, Relation,
    Relations, Severity, Usage, domain_columns, find_relation, reached,
};
pub(crate) use property::{Alert, Assertion, Probe, Property, SearchScope, Temporal};
pub(crate) use reach::Reach;
pub(crate) use sample::{Distribution, Rng};
use task::{JobTypes, Step, Task};
pub(crate) use types::{Type, TypeDef};
pub(crate) use unit::{Outside, Port, Unit, is_within};
pub(crate) use user_sql::{Habit, Proviso, Trigger, UserSql, Write};

use crate::diagnostic::suggest;
use crate::error::{Error, Result};
use crate::value::{Base, Named, Val};

/// A db-net (Definition "Db-net").
#[derive(Clone, Debug, Default)]
pub(crate) struct Model {
    pub name: String,
    pub description: Option<String>,
    pub params: Named,
    pub types: IdVec<TypeId, TypeDef>,
    /// The user's tables and views, then the SQL queries and the places.
    pub relations: Relations,
    pub constraints: IdVec<ConstraintId, Constraint>,
    pub queries: IdVec<QueryId, NamedQuery>,
    pub actions: IdVec<ActionId, Action>,
    /// The net's own, then those of the tasks.
    pub places: IdVec<PlaceId, Place>,
    /// The net's own, with its completion in each task's place. Then the tasks' other steps.
    pub transitions: IdVec<TransitionId, Transition>,
    pub tasks: IdVec<TaskId, Task>,
    /// Set if there is a task.
    pub job_types: Option<JobTypes>,
    pub alerts: Vec<Alert>,
    pub properties: Vec<Property>,
    pub scope: SearchScope,
    /// Further object types of event logs, each with columns that hold its objects.
    pub objects: Vec<(String, Vec<ColumnId>)>,
    /// Those that a view place reads along with the clock. A row that comes due counts as removed and added.
    pub clocked_tables: BTreeSet<RelId>,
    /// The paths of the uses of modules, each after that of its user.
    pub modules: Vec<String>,
    /// The names that the net's own file uses.
    pub unit: std::sync::Arc<Unit>,
    pub by_name: ByName,
}

/// So that a net of thousands of parts is checked in linear time.
#[derive(Clone, Debug, Default)]
pub(crate) struct ByName {
    /// A module's types whose columns had a type already.
    pub same_types: foldhash::HashMap<String, Type>,
    pub queries: foldhash::HashMap<String, QueryId>,
    pub actions: foldhash::HashMap<String, ActionId>,
    pub places: foldhash::HashMap<String, PlaceId>,
    pub transitions: foldhash::HashMap<String, TransitionId>,
    pub tasks: foldhash::HashMap<String, TaskId>,
}

impl Model {
    pub fn type_name(&self, ty: Type) -> &str {
        &self.types[ty.id].name
    }

    /// `Table.column`
    pub fn column_name(&self, id: ColumnId) -> String {
        format!("{}.{}", self.relations[id.rel].name, self.relations[id].name)
    }

    pub fn form(&self, ty: Type) -> &Form {
        &self.types[ty.id].form
    }

    /// A column of a place or of a SQL query, which keeps its values as the type's tables do.
    pub fn column(&self, name: impl Into<String>, ty: Type) -> Column {
        Column { form: self.form(ty).clone(), ..Column::new(name, ty) }
    }

    /// Whether the value belongs to the type, which may be finite.
    pub fn has_value(&self, ty: Type, value: &Val) -> bool {
        value.fits(ty.base)
            && (value.is_null() || self.types[ty.id].values.as_ref().is_none_or(|all| all.contains(value)))
    }

    pub fn transition_named(&self, name: &str) -> Result<TransitionId> {
        let known = self.written_transitions().map(|(_, transition)| transition.name.as_str());
        self.by_name.transitions.get(name).copied().ok_or_else(|| unknown("transition", name, known))
    }

    /// The modules that these names stand for, where `*` stands for all. The error is a name that is no module's.
    pub fn modules_called<'a>(&self, names: &[&'a str]) -> Result<Vec<String>, &'a str> {
        let is_called = |module: &str, name: &str| name == "*" || name == module;
        match names.iter().find(|&&name| name != "*" && self.modules.iter().all(|module| module != name)) {
            Some(unknown) => Err(unknown),
            None => Ok(self
                .modules
                .iter()
                .filter(|module| names.iter().any(|name| is_called(module, name)))
                .cloned()
                .collect()),
        }
    }

    /// The task of this name, and those that have it as their topic.
    pub fn tasks_called(&self, name: &str) -> Result<Vec<&Task>> {
        let is_called = |task: &&Task| task.name == name || task.topic.as_deref() == Some(name);
        let found: Vec<&Task> = self.tasks.iter().filter(is_called).collect();
        if found.is_empty() { self.task_named(name).map(|task| vec![task]) } else { Ok(found) }
    }

    pub fn task_named(&self, name: &str) -> Result<&Task> {
        if let Some(&id) = self.by_name.tasks.get(name) {
            return Ok(&self.tasks[id]);
        }
        self.transition_named(name)?;
        Err(Error::usage(format!("`{name}` is no task: fire it, or give it `task = {{}}`")).at_field("transition"))
    }

    pub fn task_of(&self, id: TransitionId) -> Option<&Task> {
        self.transitions[id].part.map(|part| &self.tasks[part.task])
    }

    /// The transitions as their author sees them: a task is one, and has the id of its completion.
    pub fn written_transitions(&self) -> impl Iterator<Item = (TransitionId, &Transition)> + Clone {
        let written = self
            .transitions
            .entries()
            .take_while(|(_, transition)| transition.step().is_none_or(|step| step == Step::Complete));
        written.map(|(id, transition)| (id, self.task_of(id).map_or(transition, |task| &task.written)))
    }

    pub fn written_places(&self) -> impl Iterator<Item = (PlaceId, &Place)> + Clone {
        self.places.entries().take_while(|(_, place)| place.task.is_none())
    }

    /// What must be enabled for one of the [written transitions](Self::written_transitions) to be: a task's first claim.
    pub fn start_of(&self, id: TransitionId) -> TransitionId {
        self.task_of(id).filter(|task| task.step(Step::Complete) == id).map_or(id, |task| task.step(Step::Claim))
    }

    /// A step goes by its task's name.
    pub fn written_name(&self, id: TransitionId) -> &str {
        self.task_of(id).map_or(&self.transitions[id].name, |task| &task.name)
    }

    /// The transitions that stand for one which an import has split.
    pub fn parts_of<'a>(&'a self, whole: &'a str) -> impl Iterator<Item = TransitionId> + 'a {
        self.written_transitions().filter(move |(_, part)| part.part_of.as_deref() == Some(whole)).map(|(id, _)| id)
    }

    /// Whether `[types]` declares it.
    pub fn is_users_type(&self, ty: Type) -> bool {
        ty.is_named() && self.job_types.is_none_or(|types| ty.id < types.key.id)
    }

    /// Whether its values name things. An amount, a time or a flag needs a type of its own too, and is no thing.
    pub fn is_thing(&self, ty: Type) -> bool {
        let is_measure =
            matches!(ty.base, Base::Decimal(_) | Base::Time | Base::Date) || matches!(self.form(ty), Form::Words(_));
        self.is_users_type(ty) && !is_measure
    }

    pub fn place_named(&self, name: &str) -> Result<PlaceId> {
        let known = self.places.iter().map(|place| place.name.as_str());
        self.by_name.places.get(name).copied().ok_or_else(|| unknown("place", name, known))
    }

    /// One with aggregates may be several constraints here.
    pub fn constraint_names(&self) -> Vec<&str> {
        let cases = self.constraints.chunk_by(|a, b| a.name == b.name && a.span.is_some());
        cases.map(|cases| cases[0].name.as_str()).collect()
    }

    pub fn control_places(&self) -> impl Iterator<Item = &Place> + Clone {
        self.places.iter().filter(|place| place.query.is_none())
    }

    /// Those of its persistence layer.
    pub fn tables(&self) -> impl Iterator<Item = (RelId, &Relation)> {
        self.relations.entries().filter(|(_, relation)| relation.kind == Kind::Table && !relation.is_left_out)
    }

    /// Whether no index will find a value in this column: it is the application's alone, and has none.
    pub fn is_unindexed(&self, id: ColumnId) -> bool {
        let table = &self.relations[id.rel];
        table.kind == Kind::Table && self.relations[id].usage == Usage::Unnamed && !table.has_index_on(id.column)
    }

    /// Whether some action may change the table.
    pub fn is_written(&self, rel: RelId) -> bool {
        self.actions.iter().any(|action| action.writes.contains(&rel))
    }

    /// The SQL that an action may run: its own, and the triggers and the rules of the tables that it writes.
    pub fn sql_of<'a>(&'a self, action: &'a Action) -> impl Iterator<Item = &'a UserSql> {
        let tables = action.writes.iter().map(|&rel| &self.relations[rel]);
        let schema = tables.flat_map(|table| table.triggers.iter().map(|trigger| &trigger.sql).chain([&table.sql]));
        schema.chain(action.statements().iter().map(|statement| &statement.sql))
    }

    /// Whether some action writes a table that has a trigger.
    pub fn sets_off_triggers(&self) -> bool {
        self.actions.iter().flat_map(|action| &action.writes).any(|&rel| !self.relations[rel].triggers.is_empty())
    }

    /// Whether a refusal of the action may take the whole transaction along, as `RAISE(ROLLBACK)` does.
    pub fn may_end_transaction(&self, action: &Action) -> bool {
        self.sql_of(action).any(|sql| sql.may(Habit::EndTransaction))
    }

    /// Whether the rows of a view or a `SELECT` may change though no table does.
    pub fn is_volatile(&self, rel: RelId) -> bool {
        self.relations[rel].reads.iter().chain([&rel]).any(|&source| self.relations[source].sql.is_volatile())
    }

    /// Whether a firing or a timer may add a row to the relation, or remove one.
    pub fn may_change(&self, rel: RelId, added: bool) -> bool {
        let by_action = |action: &Action| {
            let (del, add) = action.facts();
            action.unseen.contains(&rel) || if added { add } else { del }.iter().any(|fact| fact.rel == rel)
        };
        self.is_control(rel) || self.clocked_tables.contains(&rel) || self.actions.iter().any(by_action)
    }

    /// The transitions by priority, highest first.
    pub fn priority_levels(&self) -> Vec<Vec<TransitionId>> {
        let mut order: Vec<TransitionId> = self.transitions.ids().collect();
        order.sort_by_key(|&id| std::cmp::Reverse(self.transitions[id].priority));
        order
            .chunk_by(|&a, &b| self.transitions[a].priority == self.transitions[b].priority)
            .map(<[_]>::to_vec)
            .collect()
    }

    /// The places that get delayed tokens.
    pub fn timed_places(&self) -> BTreeSet<RelId> {
        let delayed =
            self.transitions.iter().flat_map(|transition| transition.outputs().filter(|arc| transition.delays(arc)));
        let at_first = self.places.iter().filter(|place| place.tokens.iter().any(|first| first.after.is_some()));
        delayed.map(|arc| arc.rel).chain(at_first.map(|place| place.rel)).collect()
    }

    /// The columns of control places that hold fresh values, which few tokens share.
    pub fn fresh_columns(&self) -> BTreeSet<ColumnId> {
        let holding = |arc: &'_ Inscription, var: Var| {
            let columns = (0..arc.terms.len()).filter(|&column| arc.terms[column] == Term::Var(var));
            columns.map(|column| ColumnId { rel: arc.rel, column }).collect::<Vec<_>>()
        };
        // A value that a transition reads, and does not consume, may be handed to any number of tokens.
        let (mut consumers, mut carriers) = (BTreeMap::<ColumnId, Vec<_>>::new(), Vec::new());
        for transition in &self.transitions {
            carriers.extend(transition.fresh.iter().map(|var| (transition, var)));
            for arc in transition.consumed() {
                for (column, var) in
                    arc.terms.iter().enumerate().filter_map(|(column, term)| Some((column, term.as_var()?)))
                {
                    consumers.entry(ColumnId { rel: arc.rel, column }).or_default().push((transition, var));
                }
            }
        }
        let mut fresh = BTreeSet::new();
        while let Some((transition, var)) = carriers.pop() {
            for column in transition.outputs().flat_map(|arc| holding(arc, var)) {
                fresh.insert(column);
                carriers.extend(consumers.remove(&column).unwrap_or_default());
            }
        }
        fresh
    }

    /// Whether it is a view place whose query compares with `now()`.
    pub fn reads_clock(&self, place: PlaceId) -> bool {
        self.places[place].query.is_some_and(|query| self.queries[query].query.body.reads_clock())
    }

    /// The view places that may hold values which no table does, since SQL or an aggregate computes them.
    pub fn computing_views(&self) -> impl Iterator<Item = &Place> {
        let computes = |query: QueryId| {
            let body = &self.queries[query].query.body;
            body.has_aggregate() || body.relations().iter().any(|&rel| self.relations[rel].is_opaque())
        };
        self.places.iter().filter(move |place| place.query.is_some_and(computes))
    }

    pub fn is_consumed(&self, rel: RelId) -> bool {
        self.transitions.iter().flat_map(|transition| &transition.inputs).any(|arc| arc.consumes && arc.rel == rel)
    }

    pub fn is_control(&self, rel: RelId) -> bool {
        self.relations[rel].kind == Kind::Place
    }
}

pub(crate) fn position<'a, I: Id>(what: &str, name: &str, known: impl Iterator<Item = &'a str> + Clone) -> Result<I> {
    let found = known.clone().position(|candidate| candidate == name).map(I::new);
    found.ok_or_else(|| unknown(what, name, known))
}

fn unknown<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Error {
    Error::usage(format!("unknown {what} `{name}`; {}", suggest(name, known))).at_field(what)
}
