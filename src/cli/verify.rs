use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use super::args::{self, Params};
use super::output::{check_target, note, progress, write_file};
use super::verdicts::describe;
use super::{Exit, Output, draw};
use crate::definition::Definition;
use crate::diagnostic::{Report, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::formats::draw::Picture;
use crate::formats::import::{Conditions, Purpose};
use crate::formats::pnml;
use crate::model::{Model, check};
use crate::scenario::{self, Stage};
use crate::store::Location;
use crate::syntax::document::Text;
use crate::verify::report::{Judgement, Soundness, Space, Step, Truth, Verdict, Verification};
use crate::verify::{Budget, Options, Question, soundness, verify};

/// The limits and the progress are looked at this often.
const WATCH_EVERY: Duration = Duration::from_millis(5);

/// Explore every snapshot: deadlocks, rollbacks, conflicts, properties and soundness
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("traces").multiple(true))]
#[command(after_help = "Examples:
  dbnet verify nets/tickets_bounded.toml
  dbnet verify nets/overdraft.toml --trace bug.jsonl
  dbnet verify nets/tickets.toml --scope 2 --property 'calm=AG not deadlock'
  dbnet verify claim.bpmn --ignore-conditions
  dbnet verify model.pnml --formulas ReachabilityCardinality.xml --time-limit 1m")]
pub(super) struct Args {
    /// The net, in TOML, PNML or BPMN
    net: PathBuf,
    /// Start from this database's snapshot; nothing is written to it
    #[arg(long, value_name = "DB")]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
    /// Check one more property; may be repeated
    #[arg(long, value_name = "NAME=FORMULA", value_parser = args::assignment)]
    property: Vec<(String, String)>,
    /// Check a formula file of the Model Checking Contest; may be repeated, and implies --only-properties
    #[arg(long, value_name = "X.xml", conflicts_with = "graph")]
    formulas: Vec<PathBuf>,
    /// Report only the properties, so that walks, reductions and proofs may decide them
    #[arg(long, conflicts_with = "graph")]
    only_properties: bool,
    /// For the soundness of a diagram or a data Petri net: let every choice be free
    #[arg(long, conflicts_with_all = ["db", "property", "formulas", "only_properties", "scope", "traces", "graph"])]
    ignore_conditions: bool,
    /// Let each transition that makes the net grow fire at most this often, whatever its [scope] says
    #[arg(long, value_name = "N")]
    scope: Option<u32>,
    /// End after this long, such as 30s; what is open by then is unknown
    #[arg(long, value_name = "TIME", value_parser = args::duration)]
    time_limit: Option<f64>,
    /// Keep at most this many states (by default 10,000,000, and a net that keeps growing is stopped earlier)
    #[arg(long, value_name = "N", value_parser = args::positive)]
    max_states: Option<usize>,
    /// Use at most this many MiB
    #[arg(long, value_name = "MIB", default_value = "4096", value_parser = args::positive)]
    max_memory: usize,
    /// Do not merge states that differ only in the names of values
    #[arg(long)]
    no_symmetry: bool,
    /// Do not look for conflicts
    #[arg(long)]
    no_conflicts: bool,
    /// Stop at the first violated invariant (a property `AG F`)
    #[arg(long)]
    fail_fast: bool,
    /// By default all cores
    #[arg(long, value_name = "N", value_parser = args::positive)]
    threads: Option<usize>,
    /// Save a trace for `replay`: of the first failed property, else to a deadlock, else to a rollback
    #[arg(long, value_name = "X.jsonl", group = "traces")]
    trace: Option<PathBuf>,
    /// Print that trace as a scenario for the net's [tests]
    #[arg(long, group = "traces")]
    as_test: bool,
    /// Take this one instead: a property's name, `deadlock`, or a transition that rolls back
    #[arg(long, value_name = "NAME", requires = "traces")]
    trace_of: Option<String>,
    /// Draw the state graph, if it has at most 200 states (.svg, .dot or .mmd)
    #[arg(long, value_name = "X.svg")]
    graph: Option<PathBuf>,
    /// Accept first rows that violate constraints
    #[arg(long)]
    allow_violations: bool,
    #[command(flatten)]
    params: Params,
}

fn extra_property(model: &Model, name: &str, formula: &str) -> Result<Question> {
    let report =
        |diagnostics| Report::new(vec![Source::new(format!("--property {name}"), formula.to_owned())], diagnostics);
    let checked = check::property(model, name, &Text::whole(formula, 0));
    checked.map(Question::Property).map_err(|diagnostics| Error::reported(ErrorKind::BadNet, report(diagnostics)))
}

impl Args {
    fn reports_space(&self) -> bool {
        !self.only_properties && self.formulas.is_empty()
    }

    /// Whether more is asked than a model's soundness. A diagram is then verified as the net that `import` gives.
    fn asks_of_the_net(&self) -> bool {
        let has_output = self.trace.is_some() || self.graph.is_some() || self.as_test;
        !self.reports_space() || has_output || !self.property.is_empty() || self.db.is_some() || self.scope.is_some()
    }

    fn search(&self, db: Option<Location>, budget: &Budget, report: &Mutex<Verification>) -> Result<Definition> {
        let conditions = if self.ignore_conditions { Conditions::Ignore } else { Conditions::Obey };
        let purpose = if self.asks_of_the_net() { Purpose::Run } else { Purpose::Check(conditions) };
        let (definition, import) = self.params.read_for(&self.net, purpose)?;
        if self.ignore_conditions && import.workflow.is_none() {
            return Err(Error::usage("--ignore-conditions is for a BPMN diagram, or a PNML net with a final marking"));
        }
        let options = Options {
            from: db,
            max_states: self.max_states,
            symmetry: !self.no_symmetry,
            conflicts: !self.no_conflicts,
            fail_fast: self.fail_fast,
            only_properties: !self.reports_space(),
            scope: self.scope,
            threads: crate::threads::count(self.threads),
            allow_violations: self.allow_violations,
            graph: self.graph.is_some(),
        };
        let ask = |model: &Model| {
            let mut all: Vec<_> = self
                .property
                .iter()
                .map(|(name, formula)| extra_property(model, name, formula))
                .collect::<Result<_>>()?;
            self.formulas
                .iter()
                .try_for_each(|path| pnml::formulas::read(path, model, &import).map(|more| all.extend(more)))?;
            Ok(all)
        };
        let found = || report.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(workflow) = import.process().filter(|_| purpose != Purpose::Run) {
            // If a limit ends the search, the report is still about soundness.
            found().set_process(Soundness::default());
            let soundness = soundness::judge(&definition, workflow, &options, budget)?;
            found().set_process(soundness);
            return Ok(definition);
        }
        if import.is_process && self.reports_space() && self.db.is_none() {
            let warning = "this is the report on the imported net; for the model's soundness, leave out --property, \
                           --scope, --trace, --as-test and --graph";
            found().warnings.push(warning.to_owned());
        }
        verify(&definition, &ask, &options, budget, report)?;
        if let Some(workflow) =
            import.workflow.filter(|_| !import.is_process && self.reports_space() && self.db.is_none())
        {
            // Beside the report of a plain net, this is an extra, whose failure must not take that away.
            let is_complete = found().complete;
            // Where that search did not end, a long one for soundness would not either.
            let max_states = options.max_states.or((!is_complete).then_some(soundness::FIRST_STATES));
            let judged = soundness::judge(&definition, &workflow, &Options { max_states, ..options }, budget);
            found().soundness = Some(judged.unwrap_or_else(|error| Soundness::unknown(vec![error.to_string()])));
        }
        Ok(definition)
    }

    /// The search has a thread of its own. So the limits hold even where it cannot stop, as within one query: it is then
    /// left behind, and the report is what it has found so far.
    fn supervise(self: &Arc<Self>, db: Option<Location>) -> Result<(Verification, Option<Definition>)> {
        let time = self.time_limit.map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX));
        let budget = Budget::new(args::interrupt(), time, self.max_memory.saturating_mul(1 << 20));
        let net = self.net.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let report = Arc::new(Mutex::new(Verification { net, ..Verification::default() }));
        let (done, ended) = mpsc::channel();
        let shared = (self.clone(), budget.clone(), report.clone());
        let thread = std::thread::Builder::new().stack_size(crate::threads::STACK);
        thread
            .spawn(move || done.send(shared.0.search(db, &shared.1, &shared.2)).is_ok())
            .map_err(|error| Error::storage(format!("cannot start the search: {error}")))?;
        let line = progress("{spinner} {human_len} states, {human_pos} expanded, {msg}{elapsed}", 0);
        loop {
            let ending = ended.recv_timeout(WATCH_EVERY);
            let mut report = report.lock().unwrap_or_else(PoisonError::into_inner);
            match (ending, budget.overrun()) {
                (Ok(definition), _) => return Ok((std::mem::take(&mut report), Some(definition?))),
                (Err(mpsc::RecvTimeoutError::Disconnected), _) => {
                    return Err(Error::storage("the search has broken off"));
                }
                (_, Some(stop)) => {
                    let mut found = report.clone();
                    found.reasons.extend((!found.complete).then(|| stop.to_string()));
                    found.space = found.space.or_else(|| {
                        (self.reports_space() && found.soundness.is_none())
                            .then(|| Space { states: found.progress.states, ..Space::default() })
                    });
                    return Ok((found, None));
                }
                (_, None) => {}
            }
            let decided = report.properties.iter().filter(|(_, verdict)| verdict.verdict != Truth::Unknown).count();
            line.set_length(report.progress.states as u64);
            line.set_position(report.progress.expanded as u64);
            line.set_message(if report.properties.is_empty() {
                String::new()
            } else {
                format!("{decided} of {} properties decided, ", report.properties.len())
            });
        }
    }

    pub fn run(self, out: &mut Output) -> Result<Exit> {
        Arc::new(self).run_shared(out)
    }

    fn run_shared(self: Arc<Self>, out: &mut Output) -> Result<Exit> {
        let db = self.schema.of(self.db.as_ref())?;
        let inputs = Vec::from_iter(
            [&*self.net]
                .into_iter()
                .chain(self.formulas.iter().map(PathBuf::as_path))
                .chain(db.as_ref().and_then(Location::file)),
        );
        self.trace.iter().chain(&self.graph).try_for_each(|path| check_target(path, &inputs))?;
        let format = self.graph.as_deref().map(draw::format_of).transpose()?;
        let (mut found, definition) = self.supervise(db.clone())?;
        if let Some(definition) = definition.filter(|_| self.as_test) {
            let test = self.chosen_trace(&found)?.map(|(name, steps)| {
                let end = found
                    .properties
                    .iter()
                    .find(|property| property.0 == name)
                    .and_then(|property| property.1.waits_until.as_deref());
                scenario::from_trace(&definition, db.as_ref().map_or(Stage::Blank, Stage::Copy), name, steps, end)
            });
            found.test = test.transpose()?.flatten();
            if found.test.is_none() {
                note("no single run shows a fault, so there is no test to print");
            }
        }
        out.result(&found, || describe(&found))?;
        let saved = self.save_trace(&found).and_then(|()| match (&self.graph, format, &found.space) {
            (Some(path), Some(format), Some(space)) => {
                write_file(path, &Picture::of_states(&found.net, &space.graph).render(format))
            }
            _ => Ok(()),
        });
        // The result is out, so there is no room for a second JSON value.
        Ok(match saved.map_err(|error| note(format!("error: {error}"))) {
            Err(()) => Exit::Failed,
            Ok(())
                if found.has(Truth::Fails)
                    || found.process().is_some_and(|soundness| soundness.verdict == Judgement::Unsound) =>
            {
                Exit::Failed
            }
            Ok(()) if !found.complete || found.has(Truth::Unknown) => Exit::Inconclusive,
            Ok(()) => Exit::Done,
        })
    }

    fn chosen_trace<'a>(&self, found: &'a Verification) -> Result<Option<(&'a str, &'a Vec<Step>)>> {
        let is_wanted = |(name, verdict): &&(String, Verdict)| {
            verdict.verdict == Truth::Fails || (self.trace_of.as_ref() == Some(name) && !verdict.trace.is_empty())
        };
        let failed = found.properties.iter().filter(is_wanted).map(|(name, verdict)| (name.as_str(), &verdict.trace));
        let deadlock = found.space.iter().flat_map(|space| &space.deadlock_trace).map(|trace| ("deadlock", trace));
        let rollbacks = found
            .space
            .iter()
            .flat_map(|space| &space.rollback_witnesses)
            .map(|rollback| (rollback.transition.as_str(), &rollback.trace));
        let mut traces = failed.chain(deadlock).chain(rollbacks);
        match (traces.find(|(name, _)| self.trace_of.as_ref().is_none_or(|wanted| wanted == name)), &self.trace_of) {
            (None, Some(name)) => Err(Error::usage(format!("there is no trace of `{name}`"))),
            (chosen, _) => Ok(chosen),
        }
    }

    fn save_trace(&self, found: &Verification) -> Result<()> {
        let Some(path) = &self.trace else { return Ok(()) };
        match self.chosen_trace(found)? {
            Some((name, steps)) => {
                write_file(
                    path,
                    &steps
                        .iter()
                        .map(|step| serde_json::to_string(step).unwrap_or_default() + "\n")
                        .collect::<String>(),
                )?;
                note(format!("wrote the trace of `{name}` to {}", path.display()));
                if !found.replays(name) {
                    note("warning: no real values and times were found for this trace, so it may not replay");
                }
            }
            None => note("there is no counterexample, deadlock or rollback, so no trace was written"),
        }
        Ok(())
    }
}
