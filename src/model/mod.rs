//! The checked, typed net, in the paper's three layers: persistence, data logic and control.

pub(crate) mod check;
mod control;
mod data_logic;
pub(crate) mod eval;
mod logic;
pub(crate) mod objects;
mod persistence;
mod property;
mod reach;
mod sample;
mod types;
mod user_sql;

pub(crate) use control::{Choices, External, Inscription, Place, Transition};
pub(crate) use data_logic::{Action, Effect, Fact, NamedQuery, Statement};
pub(crate) use logic::{Atom, Columns, Formula, Query, Term, Var, Variable, Vars};
pub(crate) use persistence::{
    Affinity, Check, Column, Constraint, DefaultValue, ForeignKey, Index, IndexSql, Kind, RelId, Relation,
    domain_columns, find_relation, reached,
};
pub(crate) use property::{Probe, Property, Temporal};
pub(crate) use reach::Reach;
pub(crate) use sample::{Distribution, Rng};
pub(crate) use types::{Type, TypeDef};
pub(crate) use user_sql::{Habit, Trigger, UserSql};

use crate::diagnostic::suggest;
use crate::error::{Error, Result};
use crate::value::{Named, Val};

/// A db-net (Definition "Db-net").
#[derive(Debug, Default)]
pub(crate) struct Model {
    pub name: String,
    pub description: Option<String>,
    pub params: Named,
    pub types: Vec<TypeDef>,
    /// The user's tables and views, then the SQL queries and the places.
    pub relations: Vec<Relation>,
    pub constraints: Vec<Constraint>,
    pub queries: Vec<NamedQuery>,
    pub actions: Vec<Action>,
    pub places: Vec<Place>,
    pub transitions: Vec<Transition>,
    pub properties: Vec<Property>,
    /// Further object types of event logs, each with columns that hold its objects.
    pub objects: Vec<(String, Vec<(RelId, usize)>)>,
}

impl Model {
    pub fn type_name(&self, ty: Type) -> &str {
        &self.types[ty.id].name
    }

    /// Whether the value belongs to the type, which may be finite.
    pub fn has_value(&self, ty: Type, value: &Val) -> bool {
        value.fits(ty.base)
            && (value.is_null() || self.types[ty.id].values.as_ref().is_none_or(|all| all.contains(value)))
    }

    pub fn transition_named(&self, name: &str) -> Result<usize> {
        position("transition", name, self.transitions.iter().map(|transition| transition.name.as_str()))
    }

    pub fn place_named(&self, name: &str) -> Result<usize> {
        position("place", name, self.places.iter().map(|place| place.name.as_str()))
    }

    pub fn control_places(&self) -> impl Iterator<Item = &Place> + Clone {
        self.places.iter().filter(|place| place.query.is_none())
    }

    pub fn tables(&self) -> impl Iterator<Item = (RelId, &Relation)> {
        self.relations.iter().enumerate().filter(|(_, relation)| relation.kind == Kind::Table)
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
        self.is_control(rel) || self.actions.iter().any(by_action)
    }

    /// The transitions by priority, highest first.
    pub fn priority_levels(&self) -> Vec<Vec<usize>> {
        let mut order: Vec<usize> = (0..self.transitions.len()).collect();
        order.sort_by_key(|&id| std::cmp::Reverse(self.transitions[id].priority));
        order
            .chunk_by(|&a, &b| self.transitions[a].priority == self.transitions[b].priority)
            .map(<[usize]>::to_vec)
            .collect()
    }

    /// Whether some transition delays the tokens that it puts in this place.
    pub fn is_timed(&self, rel: RelId) -> bool {
        self.transitions.iter().any(|own| own.outputs().any(|arc| arc.rel == rel && own.delays(arc)))
    }

    pub fn is_consumed(&self, rel: RelId) -> bool {
        self.transitions.iter().flat_map(|own| &own.inputs).any(|arc| arc.consumes && arc.rel == rel)
    }

    pub fn is_control(&self, rel: RelId) -> bool {
        self.relations[rel].kind == Kind::Place
    }
}

pub(crate) fn position<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str> + Clone) -> Result<usize> {
    let found = known.clone().position(|own| own == name);
    found.ok_or_else(|| Error::usage(format!("unknown {what} `{name}`; {}", suggest(name, known))).at_field(what))
}
