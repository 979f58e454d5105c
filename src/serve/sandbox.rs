//! A net on a scratch file, with a virtual clock, invented input and undo. None of this can reach a real file.

use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use serde_json::{Value as Json, json};

use super::lock;
use crate::definition::Definition;
use crate::engine::scheduler::{Choice, Policy, Scheduler};
use crate::error::{Error, Result};
use crate::formats::import::{Conditions, Layout, Purpose};
use crate::formats::{foreign, xml};
use crate::live::scratch::Scratch;
use crate::live::{FireRequest, Outcome, Session, install};
use crate::simulate::{Sampler, perhaps_failure};
use crate::store::sqlite::Sqlite;
use crate::store::{Binding, Entry, Filter, Installation, Journal, Location};
use crate::time;
use crate::verify::report::Verification;
use crate::verify::{self};

pub(super) enum Command {
    Step,
    Undo,
    /// Starts again, and plays these firings.
    Play(Vec<Entry>),
}

/// What the routes need to know of the sandbox.
#[derive(Clone)]
pub(super) struct Shown {
    pub file: PathBuf,
    pub definition: Definition,
    pub from: Option<PathBuf>,
    /// Why the file as last saved was not loaded.
    pub error: Option<String>,
    pub revision: u64,
}

/// A search answers within this time, with what it has found.
const LONGEST_SEARCH: Duration = Duration::from_secs(20);

impl Shown {
    /// What `dbnet verify` would say of the file.
    pub fn verify(&self) -> Result<Verification> {
        let options = verify::Options { from: self.from.clone().map(Location::File), ..verify::Options::default() };
        let budget = verify::Budget::new(Default::default(), Some(LONGEST_SEARCH), 1 << 30);
        if xml::is_xml(&self.file) {
            let import = foreign::import(&self.file, Purpose::Check(Conditions::Obey), Layout::OneFile)?;
            if let Some(workflow) = import.process() {
                let (definition, mut report) =
                    (foreign::definition(&import, &self.file, &[])?, Verification::default());
                report.set_process(verify::soundness::judge(&definition, workflow, &options, &budget)?);
                return Ok(report);
            }
        }
        verify::report_on(&self.definition, &options, &budget)
    }
}

type Read = Box<dyn Fn() -> Result<Definition> + Send>;

pub(crate) struct Sandbox {
    read: Read,
    /// The net's files, each with the time of its last save.
    files: Vec<(PathBuf, Option<SystemTime>)>,
    pub(super) shown: Arc<Mutex<Shown>>,
    /// The first snapshot.
    base: Sqlite,
    start: time::Micros,
    now: Arc<AtomicI64>,
    folder: tempfile::TempDir,
}

fn saved_at(path: &std::path::Path) -> Option<SystemTime> {
    path.metadata().and_then(|meta| meta.modified()).ok()
}

impl Sandbox {
    /// A net with errors gives an empty sandbox that shows them, and waits for the next save.
    pub fn new(net: PathBuf, from: Option<PathBuf>, read: Read) -> Result<(Self, Session)> {
        if !net.is_file() {
            return Err(Error::bad_net(format!("cannot read {}: there is no such file", net.display())));
        }
        let definition = Definition::parse("net", String::new(), &[], |_| Err(Error::bad_net("no schema")))?;
        let base = Scratch::new(None, None)?.with_net(&definition, install::Options::default())?;
        let folder = tempfile::Builder::new()
            .prefix("dbnet-")
            .tempdir()
            .map_err(crate::error::io_error(&std::env::temp_dir()))?;
        let shown = Arc::new(Mutex::new(Shown { file: net.clone(), definition, from, error: None, revision: 0 }));
        let mut sandbox = Self {
            read,
            files: vec![(net, None)],
            shown,
            base,
            start: time::wall_clock()(),
            now: Arc::default(),
            folder,
        };
        let mut session = sandbox.restore()?;
        sandbox.reload_if_saved(&mut session);
        Ok((sandbox, session))
    }

    /// Puts the first snapshot back into the scratch file.
    fn restore(&self) -> Result<Session> {
        let db = Sqlite::scratch(Some(&self.folder.path().join("sandbox.sqlite")), Some(&self.base))?;
        db.set_journal_mode("wal")?;
        self.now.store(self.start, Ordering::Relaxed);
        let (mut session, now) = (Session::new(Box::new(db))?, self.now.clone());
        session.clock = Arc::new(move || now.load(Ordering::Relaxed));
        Ok(session)
    }

    /// Says whether a file of the net was saved. If it has errors, the last good net stays.
    pub(super) fn reload_if_saved(&mut self, session: &mut Session) -> bool {
        if self.files.iter().all(|(path, at)| saved_at(path) == *at) {
            return false;
        }
        self.files.iter_mut().for_each(|(path, at)| *at = saved_at(path));
        let from = lock(&self.shown).from.clone();
        let loaded = (self.read)().and_then(|definition| {
            self.files.truncate(1);
            self.files.extend(
                definition.sources[1..].iter().map(|file| (PathBuf::from(&file.name), saved_at(file.name.as_ref()))),
            );
            let mut scratch = Scratch::new(None, from.as_deref())?;
            scratch.start_at(Some(self.start))?;
            self.base = scratch.with_net(&definition, install::Options::default())?;
            *session = self.restore()?;
            Ok(definition)
        });
        let mut shown = lock(&self.shown);
        shown.revision += 1;
        match loaded {
            Ok(definition) => (shown.definition, shown.error) = (definition, None),
            Err(error) => {
                tracing::warn!("the net is not loaded:\n{error}");
                shown.error = Some(error.to_string());
            }
        }
        true
    }

    pub(super) fn obey(&mut self, command: Command, session: &mut Session) -> Result<Json> {
        let trace = match command {
            Command::Step => return self.step(session).map(|entry| json!(entry)),
            Command::Play(trace) => trace,
            Command::Undo => {
                let (filter, mut trace) = (Filter { after: self.base.last_seq()?, ..Filter::default() }, Vec::new());
                session.db().entries(&filter, &mut |entry| {
                    trace.push(entry);
                    Ok(true)
                })?;
                trace.pop();
                trace
            }
        };
        *session = self.restore()?;
        let last = trace.last().and_then(|entry| time::typed::instant(&entry.at).ok());
        let summary = session.replay((1..).zip(trace).map(|(number, entry)| Ok((format!("line {number}"), entry))))?;
        self.now.store(last.unwrap_or(self.start), Ordering::Relaxed);
        Ok(json!({ "firings": summary.firings }))
    }

    /// One random firing, as a simulation would make it. If nothing is enabled, the clock jumps to the next timer.
    fn step(&mut self, session: &mut Session) -> Result<Entry> {
        loop {
            match session.write(|session| {
                invent(session)?.map(|(request, binding)| session.fire_resolved(&request, binding)).transpose()
            })? {
                Some(Outcome::Done(entry)) => return Ok(entry),
                Some(Outcome::TryAgain) => continue,
                None => {}
            }
            let due = session.read(|session| {
                Ok(session.machine.store.next_due()?.into_iter().chain(session.machine.next_alarm()?).min())
            })?;
            self.now.store(
                due.ok_or_else(|| Error::not_enabled("nothing is enabled, and no timer is pending"))?,
                Ordering::Relaxed,
            );
        }
    }
}

fn invent(session: &mut Session) -> Result<Option<(FireRequest, Binding)>> {
    let (model, machine) = (session.model(), &mut session.machine);
    let mark = machine.store.next_plan();
    let choice = Scheduler::new(&model, Policy::Simulation).choose(machine);
    machine.store.drop_plans_from(mark);
    let binding = match choice? {
        Choice::Fire(binding) => binding,
        Choice::Failed(_, error) => return Err(error),
        Choice::Blocked(_) | Choice::Nothing => return Ok(None),
    };
    let mut binding = perhaps_failure(&model, &mut machine.world, &binding).unwrap_or(binding);
    machine.make_fresh(&mut binding)?;
    let transition = &model.transitions[binding.transition];
    Sampler { transition, world: &mut machine.world }
        .fill(&mut binding.values)
        .map_err(|(_, error)| error.context(&transition.name))?;
    Ok(Some((FireRequest { transition: transition.name.clone(), ..FireRequest::default() }, binding)))
}
