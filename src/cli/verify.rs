use crate::scenario::Stage;
use crate::store::Location;
use std::path::PathBuf;

use super::args::{self, Params};
use super::output::{check_target, note, progress, table, write_file};
use super::{Exit, Output, draw};
use crate::error::{Error, Result};
use crate::formats::draw::Picture;
use crate::model::task::readable;
use crate::scenario;
use crate::value::{counted, join, list, printable};
use crate::verify::report::{Step, Verification};
use crate::verify::{Options, Watcher, verify};

/// Explore every snapshot: deadlocks, rollbacks, conflicts and properties
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("traces").multiple(true))]
#[command(after_help = "Examples:
  dbnet verify nets/tickets_bounded.toml
  dbnet verify nets/overdraft.toml --trace bug.jsonl
  dbnet verify model.pnml --no-symmetry")]
pub(super) struct Args {
    /// The net, in TOML or PNML
    net: PathBuf,
    /// Start from this database's snapshot; nothing is written to it
    #[arg(long, value_name = "DB")]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
    /// Keep at most this many states (by default 10,000,000, and a net that keeps growing is stopped earlier)
    #[arg(long, value_name = "N", value_parser = args::positive)]
    max_states: Option<usize>,
    /// Stop when the states and edges take this many MiB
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

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let db = self.schema.of(self.db.as_ref())?;
        let definition = self.params.read(&self.net)?;
        let inputs: Vec<&std::path::Path> =
            [&*self.net].into_iter().chain(db.as_ref().and_then(Location::file)).collect();
        self.trace.iter().chain(&self.graph).try_for_each(|path| check_target(path, &inputs))?;
        let format = self.graph.as_deref().map(draw::format_of).transpose()?;
        let options = Options {
            from: db.clone(),
            max_states: self.max_states,
            max_memory: self.max_memory.saturating_mul(1 << 20),
            symmetry: !self.no_symmetry,
            conflicts: !self.no_conflicts,
            fail_fast: self.fail_fast,
            threads: self.threads.unwrap_or_else(crate::threads::cores).min(256),
            allow_violations: self.allow_violations,
            graph: self.graph.is_some(),
        };
        let line = progress("{spinner} {human_len} states, {human_pos} expanded, {elapsed}", 0);
        let show = |states: usize, open: usize| {
            line.set_length(states as u64);
            line.set_position((states - open) as u64);
        };
        let mut found = verify(&definition, &options, Watcher { interrupt: &args::interrupt(), progress: &show })?;
        drop(line);
        if self.as_test {
            let test = self.chosen_trace(&found)?.map(|(name, steps)| {
                scenario::from_trace(&definition, db.as_ref().map_or(Stage::Blank, Stage::Copy), name, steps)
            });
            found.test = test.transpose()?;
        }
        out.result(&found, || describe(&found))?;
        let saved = self.save_trace(&found).and_then(|()| match (&self.graph, format) {
            (Some(path), Some(format)) => {
                write_file(path, &Picture::of_states(&found.net, &found.graph).render(format))
            }
            _ => Ok(()),
        });
        // The result is out, so there is no room for a second JSON value.
        Ok(match saved.map_err(|error| note(format!("error: {error}"))) {
            Err(()) => Exit::Failed,
            Ok(()) if found.has("fails") => Exit::Failed,
            Ok(()) if !found.complete || found.has("unknown") => Exit::Inconclusive,
            Ok(()) => Exit::Done,
        })
    }

    fn chosen_trace<'a>(&self, found: &'a Verification) -> Result<Option<(&'a str, &'a Vec<Step>)>> {
        let failed = found
            .properties
            .iter()
            .filter(|(_, own)| own.verdict == "fails")
            .map(|(name, own)| (name.as_str(), &own.trace));
        let rollbacks = found.rollback_witnesses.iter().map(|own| (own.transition.as_str(), &own.trace));
        let mut traces = failed.chain(found.deadlock_trace.iter().map(|trace| ("deadlock", trace))).chain(rollbacks);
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
            }
            None => note("there is no counterexample, deadlock or rollback, so no trace was written"),
        }
        Ok(())
    }
}

fn steps(trace: &[Step], loop_from: Option<usize>) -> String {
    let mut text = if trace.is_empty() { "\n    (in the first snapshot)".to_owned() } else { String::new() };
    for (at, step) in trace.iter().enumerate() {
        text.extend((loop_from == Some(at)).then_some("\n    and then, again and again:"));
        let violation =
            step.violation.as_ref().map(|violation| format!(" rolls back: {violation}")).unwrap_or_default();
        text += &format!(
            "\n  {:>3}. {}",
            at + 1,
            printable(&format!("{}({}){violation}", step.transition, readable(&step.binding)))
        );
        for (sign, facts) in
            [("-", &step.removed), ("+", &step.added)].into_iter().filter(|(_, facts)| !facts.is_empty())
        {
            text += &format!("\n         {sign} {}", printable(&list(facts)));
        }
    }
    text
}

fn describe(found: &Verification) -> String {
    let (states, edges) = (counted(found.states, "state"), counted(found.edges, "edge"));
    let mut head = format!("{}: {states}, {edges}, {}", found.net, counted(found.deadlocks, "deadlock"));
    head.extend(found.notes.iter().map(|note| format!("\nnote: {note}")));
    let transitions = found.rollbacks.iter().map(|(name, rolls_back)| {
        let constraints =
            found.rollback_witnesses.iter().filter(|own| own.transition == *name).map(|own| &own.constraint);
        let live = if !found.complete {
            "unknown"
        } else if found.live_transitions.contains(name) {
            "yes"
        } else {
            "no"
        };
        vec![name.clone(), live.to_owned(), (*rolls_back).to_owned(), list(constraints)]
    });
    let places = found.bounds.places.iter().map(|bound| ("place", bound));
    let bounds = places
        .chain(found.bounds.tables.iter().map(|bound| ("table", bound)))
        .map(|(kind, (name, bound))| vec![name.clone(), kind.to_owned(), bound.to_string()]);
    let mut parts = vec![
        head,
        table(["transition", "live", "rolls back", "on"], transitions),
        table(["name", "kind", if found.complete { "bound" } else { "most seen" }], bounds),
    ];
    parts.extend(found.deadlock_trace.iter().map(|trace| format!("a deadlock:{}", steps(trace, None))));
    parts.extend(
        found
            .rollback_witnesses
            .iter()
            .map(|own| format!("`{}` rolls back on {}:{}", own.transition, own.constraint, steps(&own.trace, None))),
    );
    for own in &found.conflict_witnesses {
        let [first, second] =
            [&own.first, &own.second].map(|one| printable(&format!("{}({})", one.transition, readable(&one.binding))));
        let effect = match (own.effect, &own.constraint) {
            (_, Some(constraint)) => format!("{first} makes {second} roll back on {constraint}"),
            ("disables", _) => format!("{first} disables {second}"),
            _ => format!("{first} and {second} end differently in the two orders"),
        };
        parts.push(format!("conflict: {effect}, after:{}", steps(&own.trace, None)));
    }
    parts.extend(found.errors.iter().map(|own| {
        format!(
            "error in {}({}): {}, after:{}",
            own.firing.transition,
            readable(&own.firing.binding),
            own.message,
            steps(&own.trace, None)
        )
    }));
    for (name, own) in found.properties.iter().filter(|(_, own)| own.verdict == "fails") {
        let values = if own.values.0.is_empty() { String::new() } else { format!(" for {}", own.values) };
        parts.push(format!("`{name}` fails{values}:{}", steps(&own.trace, own.loop_from)));
    }
    let verdicts = found.properties.iter().map(|(name, own)| {
        vec![name.clone(), own.verdict.to_owned(), own.reason.clone().unwrap_or_else(|| own.formula.clone())]
    });
    parts.extend((!found.properties.is_empty()).then(|| table(["property", "verdict", "formula"], verdicts)));
    parts.push(if found.complete {
        "the search is complete".to_owned()
    } else {
        format!("the search is not complete:\n  {}", found.reasons.join("\n  "))
    });
    parts.extend(found.test.iter().map(|test| test.trim_end().to_owned()));
    join(parts, "\n\n")
}
