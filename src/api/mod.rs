//! The library's whole public surface, but for errors and values.

mod net;
mod tasks;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use net::{Net, TestOutcome};
pub use tasks::Job;

use crate::engine::request::Given;
use crate::error::Result;
use crate::live::run::Stopped;
use crate::live::{FireRequest, Session, batch, install};
use crate::store::{self, Access, Entry, Paging, Settings};
use crate::value::{Named, Value};

/// Values by the name of their variable.
pub type Values = BTreeMap<String, Value>;

/// A transition, with values for its input variables that enable it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Binding {
    /// The transition's name.
    pub transition: String,
    /// Its input variables.
    pub values: Values,
}

/// A firing that has been committed to the database, whatever the outcome of its action.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Firing {
    /// Its number in the journal.
    pub seq: i64,
    /// The transition's name.
    pub transition: String,
    /// All its variables, the fresh and the external ones too.
    pub values: Values,
    /// Why the action was rolled back. `None` if it was committed.
    pub violation: Option<Violation>,
}

/// A constraint, and the values that violate it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Violation {
    /// The constraint's name.
    pub constraint: String,
    /// Its leading universal variables, or the columns of the row at fault.
    pub witness: Values,
}

/// What a run did.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// Firings whose action was committed.
    pub commits: u64,
    /// Firings whose action was rolled back.
    pub rollbacks: u64,
    /// Why it ended.
    pub stopped: Stopped,
    /// A message for each binding that raised an error, and was set aside with its tokens in place.
    pub errors: Vec<String>,
}

/// A net in a database. Any number of engines, in any processes, may share one file.
pub struct Engine(Session);

fn values(named: &Named) -> Values {
    named.0.iter().map(|(name, value)| (name.clone(), value.into())).collect()
}

fn given(values: impl IntoIterator<Item = (impl Into<String>, Value)>) -> Vec<(String, Given)> {
    values.into_iter().map(|(name, value)| (name.into(), Given::Value((&value).into()))).collect()
}

impl Firing {
    fn new(entry: &Entry) -> Self {
        let violation = entry
            .violation
            .as_ref()
            .map(|broken| Violation { witness: values(&broken.witness), constraint: broken.constraint.clone() });
        Self { seq: entry.seq, values: values(&entry.binding), transition: entry.transition.clone(), violation }
    }
}

/// Ends [`Engine::watch`] from another thread. Its clones are the same handle.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// One that has not been stopped.
    pub fn new() -> Self {
        Self::default()
    }

    /// The engine finishes its transaction first.
    pub fn stop(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Engine {
    /// Installs the net in a new or existing file, or resumes it if the file holds it already.
    ///
    /// In place of a path it takes a `postgres://` URL, with `?schema=NAME` for another schema than the current one.
    pub fn init(net: &Net, path: impl AsRef<Path>) -> Result<Self> {
        let (db, _) =
            install::open_with(&net.0, &path.as_ref().into(), Settings::default(), install::Options::default())?;
        Session::new(db).map(Self)
    }

    /// Opens a file that holds a net, or such a URL.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Session::open(&path.as_ref().into(), Access::Write, Settings::default()).map(Self)
    }

    /// Installs the net in a database that lives as long as the engine.
    pub fn in_memory(net: &Net) -> Result<Self> {
        let mut db = store::in_memory()?;
        install::install(&net.0, &mut *db, install::Options::default())?;
        Session::new(db).map(Self)
    }

    /// The enabled bindings of one transition or of all, at most `limit` of them.
    pub fn enabled(&mut self, transition: Option<&str>, limit: usize) -> Result<Vec<Binding>> {
        let found = self.0.read(|session| session.enabled(transition, &[], limit))?;
        Ok(found
            .into_iter()
            .map(|enabled| Binding { values: values(&enabled.binding), transition: enabled.transition })
            .collect())
    }

    /// Fires the one enabled binding that agrees with the values. They must include every external input.
    ///
    /// A rollback is a result, not an error: see [`Firing::violation`].
    pub fn fire(
        &mut self,
        transition: &str,
        values: impl IntoIterator<Item = (impl Into<String>, Value)>,
    ) -> Result<Firing> {
        let request =
            FireRequest { transition: transition.to_owned(), values: given(values), ..FireRequest::default() };
        Ok(Firing::new(&self.0.fire(&request)?))
    }

    /// Like [`Self::fire`], but safe to repeat: with a key that has been used, it returns the first result.
    pub fn fire_once(
        &mut self,
        key: &str,
        transition: &str,
        values: impl IntoIterator<Item = (impl Into<String>, Value)>,
    ) -> Result<Firing> {
        let (transition, key) = (transition.to_owned(), Some(key.to_owned()));
        Ok(Firing::new(&self.0.fire(&FireRequest {
            transition,
            values: given(values),
            key,
            ..FireRequest::default()
        })?))
    }

    /// Fires automatic transitions in turn, oldest tokens first, until none is left or `steps` have fired.
    pub fn run(&mut self, steps: Option<u64>) -> Result<Summary> {
        self.run_with(batch::Options { steps, ..batch::Options::default() }, &Stop::new(), |_| {})
    }

    /// Like [`Self::run`], but it waits for timers and for others' writes until it is stopped. `fired` hears of each
    /// of its firings, once that is committed.
    pub fn watch(&mut self, stop: &Stop, fired: impl FnMut(Firing)) -> Result<Summary> {
        self.run_with(batch::Options { watch: true, announce: true, ..batch::Options::default() }, stop, fired)
    }

    fn run_with(&mut self, options: batch::Options, stop: &Stop, mut fired: impl FnMut(Firing)) -> Result<Summary> {
        let summary = self.0.run(options, &stop.0, &mut |batch| {
            batch.entries.iter().map(Firing::new).for_each(&mut fired);
            Ok(())
        })?;
        let errors = summary.errors.iter().map(ToString::to_string).collect();
        Ok(Summary { commits: summary.commits, rollbacks: summary.rollbacks, stopped: summary.stopped, errors })
    }

    /// The tokens of a control place, delayed ones too, or the answers of a view place.
    pub fn tokens(&mut self, place: &str) -> Result<Vec<Vec<Value>>> {
        self.0.read(|session| {
            let model = session.model();
            let rel = model.places[model.place_named(place)?].rel;
            let (rows, arity) = (session.rows(rel, Paging::first(u64::MAX))?.rows, model.relations[rel].columns.len());
            Ok(rows.iter().map(|row| row[..arity].iter().map(Value::from).collect()).collect())
        })
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine").field("net", &self.0.model().name).field("path", &self.0.db().location()).finish()
    }
}
