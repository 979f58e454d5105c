//! All about one value of a named type.

use serde::Serialize;

use super::Session;
use super::inspect::{Enabled, Timer, by_name};
use super::jobs::Job;
use crate::diagnostic::suggest;
use crate::error::{Error, Result};
use crate::model::{Formula, Id, Model, Query, Relation, Term, Type, Var};
use crate::store::Entry;
use crate::syntax::ast::Cmp;
use crate::value::{Named, Row, Val};

/// Of the rows of a table, the tokens of a place, and the bindings of a transition.
const MOST_ROWS: usize = 1000;
/// Unless the caller says otherwise.
pub(crate) const MOST_FIRINGS: usize = 10_000;
/// Beyond this, a history is noticeably slower than it could be.
pub(super) const MOST_UNINDEXED: i64 = 5000;

#[derive(Debug, Serialize)]
pub(crate) struct Case {
    #[serde(rename = "type")]
    pub type_name: String,
    pub value: Val,
    /// Delayed ones too, and the answers of view places.
    #[serde(serialize_with = "by_name")]
    pub tokens: Vec<(String, Vec<Named>)>,
    pub timers: Vec<Timer>,
    pub jobs: Vec<Job>,
    pub enabled: Vec<Enabled>,
    #[serde(serialize_with = "by_name")]
    pub rows: Vec<(String, Vec<Named>)>,
    pub history: Vec<Entry>,
    /// Some list was cut.
    pub more: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

fn columns_of(relation: &Relation, ty: Type) -> Vec<usize> {
    (0..relation.columns.len()).filter(|&column| relation.columns[column].ty == ty).collect()
}

fn named_type(model: &Model, name: &str) -> Result<Type> {
    let mut known = model.types.iter().filter(|definition| model.is_users_type(definition.ty));
    let hint = match known.clone().next() {
        Some(_) => suggest(name, known.clone().map(|definition| definition.name.as_str())),
        None => "declare one under [types], such as `order = { base = \"int\", columns = [\"Orders.id\"] }`".to_owned(),
    };
    let found = model
        .by_name
        .same_types
        .get(name)
        .copied()
        .or(known.find(|definition| definition.name == name).map(|definition| definition.ty));
    found.ok_or_else(|| {
        Error::usage(format!("a case is a value of a named type, and `{name}` is none; {hint}")).at_field(name)
    })
}

impl Case {
    /// Nothing for a place or a table that lacks the value.
    fn listed(&mut self, relation: &Relation, rows: &[Row]) -> Option<(String, Vec<Named>)> {
        self.more |= rows.len() > MOST_ROWS;
        let named = rows.iter().take(MOST_ROWS).map(|row| Named::new(relation.column_names(), row));
        (!rows.is_empty()).then(|| (relation.name.clone(), named.collect()))
    }
}

impl Session {
    /// Inside [`Session::read`].
    pub fn case(&mut self, type_name: &str, text: &str, last: usize) -> Result<Case> {
        self.fit.check()?;
        let (model, now) = (self.model(), self.machine.world.now);
        let ty = named_type(&model, type_name)?;
        let value = Val::from_text(text, ty.base).map_err(|cause| {
            Error::usage(format!("`{type_name}` is of type {}, and `{text}` is not{cause}", ty.base.name()))
                .at_field(type_name)
        })?;
        let (mut history, unindexed) =
            (self.machine.store.history(ty, &value, last.saturating_add(1))?, self.db().unindexed()?);
        let warning = format!(
            "{unindexed} firings are not yet indexed by case, which is slow: `dbnet migrate --db FILE` does that"
        );
        let mut case = Case {
            type_name: type_name.to_owned(),
            value: value.clone(),
            tokens: Vec::new(),
            timers: Vec::new(),
            jobs: Vec::new(),
            enabled: self.enabled_with(&model, ty, &value)?,
            rows: Vec::new(),
            more: history.len() > last,
            history: history.split_off(history.len().saturating_sub(last)),
            warnings: Vec::from_iter((unindexed > MOST_UNINDEXED).then_some(warning)),
        };
        for (id, place) in model.written_places() {
            let (relation, mut rows) = (&model.relations[place.rel], Vec::new());
            let columns = columns_of(relation, ty);
            if let Some(query) = place.query {
                rows = self.answers_holding(&model, &model.queries[query].query, &columns, &value)?;
            } else {
                for (token, due) in self.tokens_holding(id, &columns, &value)? {
                    case.timers.extend(due.filter(|&due| due > now).map(|due| Timer::new(relation, &token, due, now)));
                    rows.push(token);
                }
            }
            let listed = case.listed(relation, &rows);
            case.tokens.extend(listed);
        }
        case.timers.sort_by(|a, b| a.at.cmp(&b.at));
        for task in &model.tasks {
            case.jobs.extend(self.jobs_holding(task, &columns_of(&task.inputs, ty), &value)?);
        }
        for (_, table) in model.tables() {
            if let columns @ [_, ..] = &columns_of(table, ty)[..] {
                let listed = case.listed(table, &self.db().rows_holding(table, columns, &value, MOST_ROWS + 1)?);
                case.rows.extend(listed);
            }
        }
        Ok(case)
    }

    fn answers_holding(&self, model: &Model, query: &Query, columns: &[usize], value: &Val) -> Result<Vec<Row>> {
        let mut rows = std::collections::BTreeSet::new();
        for &column in columns {
            let is_it = Formula::Cmp(Cmp::Eq, Term::Var(query.head[column]), Term::Const(value.clone()));
            let narrowed = Query { body: Formula::And(vec![is_it, query.body.clone()]), ..query.clone() };
            self.db().answers(model, &narrowed, &mut |row| {
                rows.insert(row);
                rows.len() <= MOST_ROWS
            })?;
        }
        Ok(Vec::from_iter(rows))
    }

    fn enabled_with(&mut self, model: &Model, ty: Type, value: &Val) -> Result<Vec<Enabled>> {
        let (mut found, mut seen) = (Vec::new(), foldhash::HashSet::default());
        for (id, written) in model.written_transitions() {
            let start = model.start_of(id);
            for var in Var::range(0..written.input_count()).filter(|&var| written.vars[var].ty == ty) {
                let mut given = vec![None; model.transitions[start].vars.len()];
                given[var] = Some(value.clone());
                let rows = self.machine.enabled(start, &given, MOST_ROWS)?;
                let new = rows.iter().filter(|row| seen.insert((id, (*row).clone())));
                found.extend(new.map(|row| Enabled {
                    transition: written.name.clone(),
                    binding: Named::new(written.names(), row),
                }));
            }
        }
        Ok(found)
    }
}
