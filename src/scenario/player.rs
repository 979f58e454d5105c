//! Plays a test's steps.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use super::miss::{Miss, found};
use super::steps::{Action, Expected, Handling, Step};
use super::{expectation, jobs};
use crate::definition::Definition;
use crate::diagnostic::Diagnostic;
use crate::error::{Error, ErrorKind, Result, io_error};
use crate::live::batch::Options;
use crate::live::run::Stopped;
use crate::live::scratch::Scratch;
use crate::live::{FireRequest, Session, install, origin};
use crate::model::eval::World;
use crate::store::sqlite::Sqlite;
use crate::store::{Access, Database, Entry, Filter, FirstRows, Installation, Location, ScriptError, Settings};
use crate::time::{self, Micros};
use crate::value::{Named, join};

/// In one step. A net that fires on and on would otherwise hang the test.
const MOST_FIRINGS: u64 = 200_000;

/// What a test is played on.
#[derive(Clone, Copy)]
pub(crate) enum Stage<'a> {
    /// A new file.
    Blank,
    /// A copy of this database: another file, or a scratch schema.
    Copy(&'a Location),
    /// A scratch schema on this server, with none of its rows.
    Beside(&'a Location),
}

pub(super) struct Player {
    pub session: Session,
    /// On a file, the `sql` steps come through a connection of their own, as an application's writes do.
    application: Option<Sqlite>,
    params: Named,
    now: Arc<AtomicI64>,
    /// The last firing from before the test.
    first_seq: i64,
    _folder: Option<tempfile::TempDir>,
}

impl Player {
    pub fn new(definition: &Definition, start: Option<Micros>, stage: Stage<'_>) -> Result<Self> {
        let (db, start, application, folder): (Box<dyn Database>, _, _, _) = match stage {
            Stage::Copy(server @ Location::Server(_)) | Stage::Beside(server) => {
                let rows = if matches!(stage, Stage::Copy(_)) { FirstRows::Insert } else { FirstRows::Skip };
                let (db, start) = origin::on_server(definition, server, rows, start)?;
                (db, start, None, None)
            }
            Stage::Copy(Location::File(_)) | Stage::Blank => {
                let folder =
                    tempfile::Builder::new().prefix("dbnet-").tempdir().map_err(io_error(&std::env::temp_dir()))?;
                let (path, from) =
                    (folder.path().join("test.sqlite"), if let Stage::Copy(from) = stage { from.file() } else { None });
                let mut scratch = Scratch::new(Some(&path), from)?;
                let start = scratch.start_at(start)?;
                scratch.db.use_seed(0)?;
                let db = scratch.with_net(definition, install::Options::default())?;
                db.set_journal_mode("wal")?;
                let application = Sqlite::open(&path, Access::Write, Settings::scratch())?;
                application.use_seed(1)?;
                (Box::new(db), start, Some(application), Some(folder))
            }
        };
        let (first_seq, now) = (db.last_seq()?, Arc::new(AtomicI64::new(start)));
        let (mut session, clock) = (Session::new(db)?, now.clone());
        session.clock = Arc::new(move || clock.load(Ordering::Relaxed));
        session.machine.world = World::new(start, 0);
        Ok(Self { params: session.model().params.clone(), session, application, now, first_seq, _folder: folder })
    }

    pub fn now(&self) -> Micros {
        self.now.load(Ordering::Relaxed)
    }

    pub fn move_to(&self, time: Micros) {
        self.now.store(time, Ordering::Relaxed);
    }

    pub fn firings(&self) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.session.db().entries(&Filter { after: self.first_seq, ..Filter::default() }, &mut |entry| {
            entries.push(entry);
            Ok(true)
        })?;
        Ok(entries)
    }

    /// The first step that fails, by its position.
    pub fn play(&mut self, steps: &[Step]) -> Result<Option<(usize, Diagnostic)>> {
        for (position, Step { action, span }) in steps.iter().enumerate() {
            let mut diagnostic = match self.perform(action) {
                Ok(()) => continue,
                Err(Miss::Error(error)) if matches!(error.kind(), ErrorKind::Storage | ErrorKind::Busy) => {
                    return Err(error);
                }
                Err(Miss::Error(error)) => Diagnostic::error(*span, error.to_string()),
                Err(Miss::At(diagnostic)) => diagnostic,
                Err(Miss::Found { message, details }) => Diagnostic {
                    hint: (!details.is_empty()).then(|| details.join("\n")),
                    ..Diagnostic::error(*span, message)
                },
            };
            diagnostic.message =
                format!("step {}, at {}: {}", position + 1, time::iso_seconds(self.now()), diagnostic.message);
            return Ok(Some((position, diagnostic)));
        }
        Ok(None)
    }

    pub fn perform(&mut self, action: &Action) -> Result<(), Miss> {
        let later = |by: Micros| {
            Some(self.now().saturating_add(by))
                .filter(|&end| end <= time::LATEST)
                .ok_or_else(|| Error::usage("that is after the year 9998"))
        };
        match action {
            Action::Sql(text) => {
                let now = self.now();
                let application: &mut dyn Database =
                    self.application.as_mut().map_or(&mut *self.session.machine.store, |store| store);
                application.set_clock(now);
                application.run_as_application(text, &self.params).map_err(|error| match error {
                    ScriptError::Script(diagnostic) => Miss::At(diagnostic),
                    ScriptError::Database(error) => Miss::Error(error),
                })
            }
            Action::Run => self.advance(self.now()),
            Action::Advance(by) => self.advance(later(*by)?),
            Action::Wait(by) => Ok(later(*by).map(|end| self.move_to(end))?),
            Action::Job(request, handling) => self.handle(request, *handling).map(drop),
            Action::Call(request, Expected::Rollback)
                if self.session.model().task_named(&request.transition).is_ok() =>
            {
                judge(self.handle(request, Handling::Complete)?, Expected::Rollback)
            }
            Action::Call(request, expected) => self.call(request, *expected),
            Action::Expect(text) => self
                .session
                .read(|session| expectation::miss(session, text))?
                .map_or(Ok(()), |miss| Err(Miss::At(miss))),
        }
    }

    fn handle(&mut self, request: &FireRequest, handling: Handling) -> Result<Option<Entry>, Miss> {
        let now = self.now.clone();
        jobs::handle(&mut self.session, request, handling, &|time| now.store(time, Ordering::Relaxed))
    }

    /// Runs now, at each timer on the way, and at the end.
    fn advance(&mut self, end: Micros) -> Result<(), Miss> {
        let mut left = MOST_FIRINGS;
        loop {
            let options = Options { steps: Some(left), batch: 1000, ..Options::default() };
            let summary = self.session.run(options, &AtomicBool::new(false), &mut |_| Ok(()))?;
            left -= summary.firings;
            if !summary.errors.is_empty() {
                return found("a binding was set aside", summary.errors.iter().map(ToString::to_string).collect());
            } else if summary.stopped == Stopped::Steps {
                let last = self.session.db().last_entry()?.map(|entry| format!("the last was {entry}"));
                return found(format!("the net goes on after {MOST_FIRINGS} firings"), Vec::from_iter(last));
            } else if self.now() == end {
                return Ok(());
            }
            let next = self.session.read(Session::next_wake)?;
            self.move_to(next.map_or(end, |next| next.clamp(self.now() + 1, end)));
        }
    }

    fn call(&mut self, request: &FireRequest, expected: Expected) -> Result<(), Miss> {
        let name = &request.transition;
        let why = self.session.read(|session| session.why(name, &request.values))?;
        match (expected == Expected::Refusal, why.enabled) {
            (true, false) => return Ok(()),
            (true, true) => {
                let bindings = self.session.read(|session| session.enabled(Some(name), &request.values, 5))?;
                let shown = join(bindings.iter().map(|enabled| format!("({})", enabled.binding)), ", ");
                return found(format!("`{name}` is enabled"), vec![format!("with {shown}")]);
            }
            (false, false) => {
                return found(
                    format!("`{name}` is not enabled"),
                    why.reasons.into_iter().map(|reason| reason.message).collect(),
                );
            }
            (false, true) => {}
        }
        judge(Some(self.session.fire(request)?), expected)
    }
}

fn judge(entry: Option<Entry>, expected: Expected) -> Result<(), Miss> {
    match (entry, expected) {
        (Some(Entry { transition, violation: Some(violation), .. }), Expected::Commit) => {
            found(format!("`{transition}` rolls back"), vec![format!("it violates {violation}")])
        }
        (Some(entry @ Entry { violation: None, .. }), Expected::Rollback) => {
            found(format!("`{}` commits", entry.transition), vec![entry.to_string()])
        }
        _ => Ok(()),
    }
}
