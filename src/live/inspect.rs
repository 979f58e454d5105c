//! What a reader asks of a file: its status, its enabled bindings, its tokens. Each runs inside [`Session::read`].

use serde::Serialize;

use super::{Session, audit};
use crate::diagnostic::{Report, Source};
use crate::engine::request::{Given, Request};
use crate::engine::why::Reason;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{ColumnId, RelId, check};
use crate::plan::conditions;
use crate::store::{Database, Parked, SetAside};
use crate::syntax::document::Text;
use crate::time;
use crate::value::{Named, Row, Val, to_json};

/// `status` counts a transition's bindings up to here.
const MOST_BINDINGS: usize = 100;
const MOST_TIMERS: usize = 20;
const MOST_PARKED: usize = 1000;

#[derive(Debug, Serialize)]
pub(crate) struct Enabled {
    pub transition: String,
    pub binding: Named,
}

#[derive(Debug, Serialize)]
pub(crate) struct Status {
    pub net: String,
    /// The `seq` of the last firing.
    pub firings: i64,
    #[serde(serialize_with = "by_name")]
    pub places: Vec<(String, PlaceStatus)>,
    pub enabled: Vec<TransitionStatus>,
    pub next_timer: Option<String>,
    /// The first pending timers.
    pub timers: Vec<Timer>,
    /// The first parked bindings.
    pub parked: Vec<Parked>,
    pub more_parked: bool,
    pub errors: Vec<SetAside>,
    /// The first cells of the wrong type, in the columns that the net reads.
    pub bad_cells: Vec<String>,
    /// Why nothing can fire: a migration is running, or the net no longer fits the tables.
    pub standstill: Option<String>,
}

/// Writes pairs as a JSON object.
pub(crate) fn by_name<S: serde::Serializer>(
    pairs: &[(String, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

#[derive(Debug, Serialize)]
pub(crate) struct PlaceStatus {
    pub kind: &'static str,
    /// Delayed tokens too. `None` if the view cannot be computed.
    pub tokens: Option<i64>,
    pub delayed: i64,
    /// The count stopped at the caller's cap.
    pub more: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct TransitionStatus {
    pub transition: String,
    pub bindings: usize,
    pub more: bool,
    pub automatic: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct Timer {
    pub at: String,
    pub in_seconds: f64,
    pub place: String,
    pub token: Named,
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
            || model.transitions.iter().map(|transition| transition.name.as_str()).collect(),
            |name| vec![name],
        );
        let (requests, errors): (Vec<_>, Vec<_>) =
            names.into_iter().map(|name| Request::new(&model, name, values)).partition(Result::is_ok);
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
                transition: transition.name.clone(),
                binding: Named::new(transition.names(), row),
            };
            found.extend(rows.iter().map(enabled));
        }
        Ok(found)
    }

    pub fn why(&mut self, transition: &str, values: &[(String, Given)]) -> Result<Why> {
        self.fit.check()?;
        let model = self.model();
        let request = Request::new(&model, transition, values)?;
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
        let missing = transition.externals.iter().filter(|external| request.given[external.var].is_none());
        let needs = missing.map(|external| transition.vars[external.var].name.clone()).collect();
        let agrees = |parked: &Parked| {
            let mut given = transition
                .names()
                .zip(&request.given)
                .filter_map(|(name, value)| Some((parked.binding.get(name)?, value.as_ref()?)));
            parked.transition == transition.name && given.all(|(stored, value)| to_json(stored) == to_json(value))
        };
        let parked = self.parked(agrees, MOST_PARKED)?;
        Ok(Why { transition: transition.name.clone(), enabled: reasons.is_empty(), reasons, needs, parked })
    }

    /// With `cap`, a place's count stops there, which bounds the cost.
    pub fn status(&mut self, cap: Option<i64>) -> Result<Status> {
        let (model, now, is_whole) = (self.model(), self.machine.world.now, self.fit.is_whole());
        let (mut places, mut timers, mut enabled) = (Vec::new(), Vec::new(), Vec::new());
        for place in &model.places {
            let (relation, db) = (&model.relations[place.rel], self.db());
            let counted =
                db.size(relation, cap.filter(|_| place.query.is_some()).map(|cap| cap.saturating_add(1))).map(Some);
            let tokens =
                counted.or_else(|error| if error.kind() == ErrorKind::Binding { Ok(None) } else { Err(error) })?;
            let more = place.query.is_some() && cap.is_some() && tokens > cap;
            let mut status = PlaceStatus { kind: "view", tokens: if more { cap } else { tokens }, delayed: 0, more };
            if place.query.is_none() {
                (status.kind, status.delayed) = ("control", db.delayed_count(relation, now)?);
                let first = db.timers(relation, now, MOST_TIMERS)?.into_iter();
                timers.extend(
                    first.map(|(token, due)| (due, place.name.clone(), Named::new(relation.column_names(), &token))),
                );
            }
            places.push((place.name.clone(), status));
        }
        timers.sort_by_key(|timer| timer.0);
        let first_due = timers.first().map(|timer| timer.0);
        let timer =
            |(due, place, token)| Timer { at: time::iso(due), in_seconds: time::to_seconds(due - now), place, token };
        let timers: Vec<Timer> = timers.into_iter().take(MOST_TIMERS).map(timer).collect();
        for (id, transition) in model.transitions.entries().filter(|_| is_whole) {
            let count = match self.machine.enabled(id, &[], MOST_BINDINGS + 1).map_err(Error::from) {
                Err(error) if error.kind() == ErrorKind::Binding => 0,
                found => found?.len(),
            };
            let (bindings, more, automatic) =
                (count.min(MOST_BINDINGS), count > MOST_BINDINGS, transition.is_automatic());
            enabled.extend((count > 0).then(|| TransitionStatus {
                transition: transition.name.clone(),
                bindings,
                more,
                automatic,
            }));
        }
        let next_row = if is_whole { self.machine.next_alarm()? } else { None };
        let (firings, next_timer) = (self.db().last_seq()?, first_due.into_iter().chain(next_row).min().map(time::iso));
        let mut parked = self.parked(|_| true, MOST_PARKED + 1)?;
        let more_parked = parked.len() > MOST_PARKED;
        parked.truncate(MOST_PARKED);
        Ok(Status {
            net: model.name.clone(),
            firings,
            places,
            enabled,
            next_timer,
            timers,
            parked,
            more_parked,
            errors: self.set_asides()?,
            bad_cells: self.bad_cells()?,
            standstill: self.fit.standstill(),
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
    pub fn rows(&mut self, rel: RelId, offset: u64, limit: u64) -> Result<Answers> {
        let model = self.model();
        let relation = &model.relations[rel];
        let due = model.is_control(rel).then_some("_due");
        let columns = relation.column_names().chain(due).map(str::to_owned).collect();
        let mut rows = self.db().page(relation, offset, limit.saturating_add(1))?;
        let more = rows.len() as u64 > limit;
        rows.truncate(rows.len() - usize::from(more));
        Ok(Answers { columns, rows, more, warnings: Vec::new() })
    }
}

/// Answers a query's text, or the net's query of that name, on any database.
pub(crate) fn query(db: &mut dyn Database, model: &crate::model::Model, text: &str, limit: usize) -> Result<Answers> {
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
