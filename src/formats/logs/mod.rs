//! The journal as text, as a table, or as an event log. All are streamed: what must be sorted goes to a scratch file.

mod events;
mod ocel;
pub(crate) mod trace;
mod xes;

use std::io::Write;

pub(crate) use ocel::{json as ocel_json, sqlite as ocel_sqlite};
pub(crate) use xes::write as xes;

use crate::error::{Error, Result};
use crate::model::Model;
use crate::store::{Database, Entry, Filter};
use crate::value::{Val, to_json};

/// Columns' names that no variable can have.
const DELAYS: &str = "(delays)";
const USER: &str = "(user)";

pub(crate) struct Journal<'a> {
    pub db: &'a dyn Database,
    pub model: &'a Model,
    pub filter: Filter,
}

impl Journal<'_> {
    pub fn each(&self, mut visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        self.db.entries(&self.filter, &mut |entry| visit(self.typed(entry)).map(|()| true))
    }

    /// JSON has only strings for decimals, times, dates and UUIDs.
    fn typed(&self, mut entry: Entry) -> Entry {
        let transition = self.model.by_name.transitions.get(&entry.transition).map(|&id| &self.model.transitions[id]);
        for variable in
            transition.iter().flat_map(|transition| &transition.vars).filter(|variable| variable.ty.base.is_quoted())
        {
            if let Some((_, value)) = entry.binding.0.iter_mut().find(|(name, _)| *name == variable.name)
                && let Ok(typed) = value.to_base(variable.ty.base)
                // An earlier net may have had another type there.
                && value.as_str() == Some(&typed.plain())
            {
                *value = typed;
            }
        }
        entry
    }
}

pub(crate) fn put_json(out: &mut dyn Write, value: &impl serde::Serialize) -> Result<()> {
    serde_json::to_writer(out, value).map_err(|error| Error::output(error.into()))
}

pub(crate) fn put(out: &mut dyn Write, text: &str) -> Result<()> {
    out.write_all(text.as_bytes()).map_err(Error::output)
}

pub(crate) fn text(journal: &Journal<'_>, out: &mut dyn Write) -> Result<()> {
    journal.each(|entry| {
        put(out, &format!("{:>5}  {}  {}\n", entry.seq, entry.at, crate::value::printable(&entry.to_string())))
    })
}

pub(crate) fn jsonl(journal: &Journal<'_>, out: &mut dyn Write) -> Result<()> {
    journal.each(|entry| put_json(out, &entry).and_then(|()| put(out, "\n")))
}

pub(crate) fn json(journal: &Journal<'_>, out: &mut dyn Write) -> Result<()> {
    let mut separator = "[\n";
    journal.each(|entry| put(out, std::mem::replace(&mut separator, ",\n")).and_then(|()| put_json(out, &entry)))?;
    put(out, if separator == "[\n" { "[]\n" } else { "\n]\n" })
}

/// The journal's columns, then one for each variable of the net, and last the delays and the users if there are any.
pub(crate) fn csv(journal: &Journal<'_>, out: &mut dyn Write) -> Result<()> {
    const FIXED: [&str; 7] = ["seq", "at", "transition", "binding", "outcome", "constraint", "witness"];
    let mut variables: Vec<&str> = Vec::new();
    for name in journal.model.written_transitions().flat_map(|(_, transition)| transition.names()) {
        variables.extend((!variables.contains(&name)).then_some(name));
    }
    let mut writer = csv::Writer::from_writer(out);
    let mut row = |cells: Vec<String>| {
        writer.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => Error::output(error),
            other => Error::storage(format!("{other:?}")),
        })
    };
    let mut names = super::UniqueNames::reserving(&FIXED);
    let is_timed = !journal.model.timed_places().is_empty();
    let titles = variables.iter().map(|name| inert(&names.take(name))).chain(is_timed.then(|| DELAYS.to_owned()));
    let has_users = journal.db.has_users()?;
    row(FIXED.map(str::to_owned).into_iter().chain(titles).chain(has_users.then(|| USER.to_owned())).collect())?;
    journal.each(|entry| {
        let json = |named| serde_json::to_string(named).unwrap_or_default();
        let (constraint, witness) = entry
            .violation
            .as_ref()
            .map(|violation| (inert(&violation.constraint), json(&violation.witness)))
            .unwrap_or_default();
        let fixed = [
            entry.seq.to_string(),
            entry.at.clone(),
            inert(&entry.transition),
            json(&entry.binding),
            entry.outcome.to_owned(),
            constraint,
            witness,
        ];
        let cell = |name: &&str| match entry.binding.get(name) {
            None | Some(Val::Null) => String::new(),
            Some(value) if value.as_str().is_some() => inert(&value.plain()),
            Some(value) => value.plain(),
        };
        let delays = is_timed.then(|| if entry.delays.is_empty() { String::new() } else { to_json(&entry.delays) });
        let user = has_users.then(|| entry.user.as_deref().map(inert).unwrap_or_default());
        row(fixed.into_iter().chain(variables.iter().map(cell)).chain(delays).chain(user).collect())
    })?;
    writer.flush().map_err(Error::output)
}

/// Text that a spreadsheet will not take for a formula.
fn inert(text: &str) -> String {
    if is_risky(text) { format!("'{text}") } else { text.to_owned() }
}

fn is_risky(text: &str) -> bool {
    text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@'])
}
