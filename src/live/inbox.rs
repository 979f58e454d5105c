//! What waits for one person.

use std::collections::BTreeSet;

use serde::Serialize;

use super::inspect::by_name;
use super::{Caller, Session};
use crate::engine::request::Request;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Id, Model, Relation, Transition, TransitionId, Var};
use crate::value::{Named, Row, Val};

/// A transition's bindings are counted, sorted and searched for parts of values up to here, or to the page that is asked for.
const MOST_COUNTED: usize = 50_000;
/// Of one table, for one binding.
const MOST_ROWS: usize = 5;

#[derive(Clone, Debug, Default)]
pub(crate) struct Question {
    pub transition: Option<String>,
    pub search: Option<String>,
    pub offset: usize,
    pub limit: usize,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Inbox {
    /// Of each transition that has any, whichever one was asked for.
    #[serde(serialize_with = "by_name")]
    pub totals: Vec<(String, Total)>,
    pub items: Vec<Item>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Total {
    pub count: usize,
    /// The count has stopped.
    pub more: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct Item {
    pub transition: String,
    pub binding: Named,
    /// What the decision is about, by table.
    #[serde(serialize_with = "by_name")]
    pub rows: Vec<(String, Vec<Named>)>,
}

impl Session {
    /// Inside [`Session::read`]. A transition that is asked for by name may be an automatic one too.
    pub fn inbox(&mut self, caller: &Caller, question: &Question) -> Result<Inbox> {
        self.fit.check()?;
        let (model, mut inbox, mut to_skip) = (self.model(), Inbox::default(), question.offset);
        let asked = question.transition.as_deref().map(|name| model.transition_named(name)).transpose()?;
        for (id, written) in model.written_transitions() {
            let is_callers = !written.is_automatic() && model.task_of(id).is_none() && caller.may(&written.name);
            if !is_callers && asked != Some(id) {
                continue;
            }
            let most = MOST_COUNTED.max(question.offset.saturating_add(question.limit));
            let (found, more) = match self.waiting(&model, model.start_of(id), caller, question.search.as_deref(), most)
            {
                // One transition's trouble must not hide the others' work. `why` names it.
                Err(error) if matches!(error.kind(), ErrorKind::Binding | ErrorKind::Forbidden) => continue,
                found => found?,
            };
            if asked.is_none_or(|asked| asked == id) {
                for inputs in found.iter().skip(to_skip).take(question.limit - inbox.items.len()) {
                    let (binding, rows) =
                        (Named::new(written.names(), inputs), self.rows_about(&model, written, inputs)?);
                    inbox.items.push(Item { transition: written.name.clone(), binding, rows });
                }
                to_skip = to_skip.saturating_sub(found.len());
            }
            inbox.totals.extend(
                (more || !found.is_empty()).then(|| (written.name.clone(), Total { count: found.len(), more })),
            );
        }
        Ok(inbox)
    }

    /// The bindings that this caller could fire, and whether there are more.
    fn waiting(
        &mut self,
        model: &Model,
        id: TransitionId,
        caller: &Caller,
        search: Option<&str>,
        most: usize,
    ) -> Result<(Vec<Row>, bool)> {
        let transition = &model.transitions[id];
        let mut request = Request { transition: id, given: vec![None; transition.vars.len()] };
        caller.sign(model, &mut request)?;
        if self.machine.bad_input(&request)?.is_some() {
            return Ok((Vec::new(), false));
        }
        let mut found = self.machine.enabled(id, &request.given, most.saturating_add(1)).map_err(Error::from)?;
        let more = found.len() > most;
        found.truncate(most);
        let wanted =
            search.map(str::to_lowercase).filter(|wanted| !model.written_name(id).to_lowercase().contains(wanted));
        let Some((text, wanted)) = search.zip(wanted) else {
            // Beyond the count, only the store's own order is the same from page to page.
            if !more && most == MOST_COUNTED {
                found.sort_unstable();
            }
            return Ok((found, more));
        };
        let mut matches = BTreeSet::from_iter(
            found.into_iter().filter(|row| row.iter().any(|value| value.plain().to_lowercase().contains(&wanted))),
        );
        // A whole value is found among any number of bindings.
        for var in Var::range(0..transition.input_count()).filter(|&var| more && request.given[var].is_none()) {
            let Ok(value) = Val::from_text(text, transition.vars[var].ty.base) else { continue };
            let mut given = request.given.clone();
            given[var] = Some(value);
            matches.extend(self.machine.enabled(id, &given, most)?);
        }
        Ok((Vec::from_iter(matches), more))
    }

    /// The row that each value of a named type is the key of. For the first such value, the rows that point to it too.
    fn rows_about(&self, model: &Model, transition: &Transition, inputs: &[Val]) -> Result<Vec<(String, Vec<Named>)>> {
        let named = transition
            .vars
            .iter()
            .zip(inputs)
            .filter(|(variable, value)| model.is_users_type(variable.ty) && !value.is_null());
        let (named, mut found) = (Vec::from_iter(named), Vec::new());
        for (_, table) in model.tables() {
            let mut rows = BTreeSet::new();
            for (position, &(variable, value)) in named.iter().enumerate() {
                let is_wanted = |&column: &usize| {
                    table.columns[column].ty == variable.ty
                        && (table.primary_key == [column] || (position == 0 && is_indexed(table, column)))
                };
                for column in (0..table.columns.len()).filter(is_wanted) {
                    rows.extend(self.db().rows_holding(table, &[column], value, MOST_ROWS)?);
                }
            }
            let rows = Vec::from_iter(rows.iter().take(MOST_ROWS).map(|row| Named::new(table.column_names(), row)));
            found.extend((!rows.is_empty()).then(|| (table.name.clone(), rows)));
        }
        Ok(found)
    }
}

/// Without an index, each item of a page would scan the table.
fn is_indexed(table: &Relation, column: usize) -> bool {
    table.primary_key.first() == Some(&column)
        || table.indexes.iter().any(|index| index.columns.first() == Some(&column))
}
