//! What a reader asks of a file: its enabled bindings, its tokens. Each runs inside [`Session::read`].

use serde::Serialize;

use super::{Session, audit};
use crate::diagnostic::{Report, Source};
use crate::engine::request::{Given, Request};
use crate::engine::why::Reason;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{ColumnId, Model, RelId, Relation, Var, check};
use crate::plan::conditions;
use crate::store::{Database, Paging, Parked};
use crate::syntax::document::Text;
use crate::time::{self, Micros};
use crate::value::{Named, Row, Val, to_json};

pub(super) const MOST_PARKED: usize = 1000;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Enabled {
    pub transition: String,
    pub binding: Named,
}

/// Writes pairs as a JSON object.
pub(crate) fn by_name<S: serde::Serializer>(
    pairs: &[(String, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

#[derive(Debug, Serialize)]
pub(crate) struct Timer {
    pub at: String,
    pub in_seconds: f64,
    pub place: String,
    pub token: Named,
}

impl Timer {
    pub(super) fn new(place: &Relation, token: &[Val], due: Micros, now: Micros) -> Self {
        let (in_seconds, token) = (time::to_seconds(due - now), Named::new(place.column_names(), token));
        Self { at: time::iso(due), in_seconds, place: place.name.clone(), token }
    }
}

/// Whether a stored binding has the values that the request gives.
pub(super) fn agrees(model: &Model, request: &Request, stored: &Named) -> bool {
    let given = model.transitions[request.transition].names().zip(&request.given);
    given
        .filter_map(|(name, value)| Some((stored.get(name)?, value.as_ref()?)))
        .all(|(stored, value)| to_json(stored) == to_json(value))
}

#[derive(Debug, Serialize)]
pub(crate) struct Why {
    pub transition: String,
    pub enabled: bool,
    pub reasons: Vec<Reason>,
    /// The externals that a caller must still give.
    pub needs: Vec<String>,
    /// The first of its parked bindings that agree with the values.
    pub parked: Vec<Parked>,
    /// It is a task, and all this is about its first claim.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub task: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct Answers {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Val>>,
    /// More rows follow.
    pub more: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Session {
    /// Without a transition, the values narrow those transitions that have all the variables.
    pub fn enabled(
        &mut self,
        transition: Option<&str>,
        values: &[(String, Given)],
        limit: usize,
    ) -> Result<Vec<Enabled>> {
        self.fit.check()?;
        let model = self.model();
        let names: Vec<&str> = transition.map_or_else(
            || model.written_transitions().map(|(_, transition)| transition.name.as_str()).collect(),
            |name| vec![name],
        );
        let (requests, errors): (Vec<_>, Vec<_>) =
            names.into_iter().map(|name| Request::about(&model, name, values)).partition(Result::is_ok);
        let mut found = Vec::new();
        for request in if requests.is_empty() { errors } else { requests } {
            let (request, room) = (request?, limit - found.len());
            if room == 0 || self.machine.bad_input(&request)?.is_some() {
                continue;
            }
            let (transition, rows) = (
                &model.transitions[request.transition],
                self.machine.enabled(request.transition, &request.given, room)?,
            );
            self.machine.check_types(request.transition, &rows)?;
            let enabled = |row: &Row| Enabled {
                transition: model.written_name(request.transition).to_owned(),
                binding: Named::new(transition.names(), row),
            };
            found.extend(rows.iter().map(enabled));
        }
        Ok(found)
    }

    pub fn why(&mut self, transition: &str, values: &[(String, Given)]) -> Result<Why> {
        self.fit.check()?;
        let model = self.model();
        let request = Request::about(&model, transition, values)?;
        let (transition, mut reasons) = (&model.transitions[request.transition], self.machine.why(&request)?);
        // A cell of the wrong type may keep a binding from being found, or from firing.
        let found = self.machine.bindings(request.transition, &request.given, 1)?;
        let cells = match self.machine.check_types(request.transition, &found) {
            Err(error) if error.kind() == ErrorKind::Binding => vec![error.to_string()],
            checked => checked.and_then(|()| {
                let read = conditions::whole(&model, transition).query.body.relations();
                self.bad_cells_in(|rel| found.is_empty() && read.contains(&rel))
            })?,
        };
        reasons.extend(cells.into_iter().map(|message| Reason { kind: "cell", message }));
        let written = model.task_of(request.transition).map_or(transition, |task| &task.written);
        let is_missing = |var: Var| transition.part.is_some() || request.given[var].is_none();
        let missing = written.externals.iter().filter(|external| !external.optional && is_missing(external.var));
        let needs = missing.map(|external| written.vars[external.var].name.clone()).collect();
        let is_asked =
            |parked: &Parked| parked.transition == transition.name && agrees(&model, &request, &parked.binding);
        let parked = self.parked(is_asked, MOST_PARKED)?;
        Ok(Why {
            transition: written.name.clone(),
            enabled: reasons.is_empty(),
            reasons,
            needs,
            parked,
            task: transition.part.is_some(),
        })
    }

    /// The first cells of the wrong type, in the columns that a firing reads.
    pub fn bad_cells(&mut self) -> Result<Vec<String>> {
        self.bad_cells_in(|_| true)
    }

    fn bad_cells_in(&mut self, is_wanted: impl Fn(RelId) -> bool) -> Result<Vec<String>> {
        if !self.machine.store.has_bad_cells()? {
            return Ok(Vec::new());
        }
        let model = &*self.machine.model;
        let suspects = model
            .tables()
            .filter(|(rel, _)| is_wanted(*rel))
            .flat_map(|(rel, table)| table.suspect_columns().into_iter().map(move |column| ColumnId { rel, column }));
        audit::bad_cells(self.db(), model, suspects)
    }

    /// A page of a table, a view or a place. A control place has `_due` last.
    pub fn rows(&mut self, rel: RelId, paging: Paging) -> Result<Answers> {
        let model = self.model();
        let relation = &model.relations[rel];
        let due = model.is_control(rel).then_some("_due");
        let columns = relation.column_names().chain(due).map(str::to_owned).collect();
        let limit = paging.limit;
        let mut rows = self.db().page(relation, &Paging { limit: limit.saturating_add(1), ..paging })?;
        let more = rows.len() as u64 > limit;
        rows.truncate(rows.len() - usize::from(more));
        Ok(Answers { columns, rows, more, warnings: Vec::new() })
    }
}

/// Answers a query's text, or the net's query of that name, on any database.
pub(crate) fn query(db: &mut dyn Database, model: &Model, text: &str, limit: usize) -> Result<Answers> {
    let query = match model.queries.iter().find(|query| query.name == text.trim()) {
        Some(named) => named.query.clone(),
        None => check::query(model, &Text::whole(text, 0)).map_err(|diagnostics| {
            Error::reported(ErrorKind::Usage, Report::new(vec![Source::new("query", text.to_owned())], diagnostics))
        })?,
    };
    let (mut rows, mut more) = (Vec::<Row>::new(), false);
    db.answers(model, &query, &mut |row| {
        more = rows.len() == limit;
        rows.extend((!more).then_some(row));
        !more
    })?;
    if let Some((variable, value)) = rows
        .iter()
        .flat_map(|row| query.head_variables().zip(row))
        .find(|(variable, value)| !value.fits(variable.ty.base))
    {
        return Err(crate::engine::bad_value(db, &variable.name, variable.ty, value));
    }
    rows.sort_unstable();
    let warnings = audit::bad_cells(db, model, audit::columns_of(model, &query))?;
    Ok(Answers {
        columns: query.head_names().map(str::to_owned).collect(),
        rows: rows.into_iter().map(Row::into_vec).collect(),
        more,
        warnings,
    })
}
