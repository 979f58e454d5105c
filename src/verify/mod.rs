//! Explores a net's snapshots with the engine's own firing rule, and checks its properties on them.
//!
//! `data` chooses the values that stand for all, `space` gives a state's moves, `explore` builds the graph, and `logic`
//! decides a property on it. `counting` answers reachability without a graph. `strategy` says which of them run.

mod boundedness;
mod budget;
mod counting;
mod data;
mod explore;
mod findings;
mod growth;
mod job;
mod leaf;
mod logic;
mod memory;
mod origin;
mod rehearsal;
pub(crate) mod report;
mod scopes;
mod search;
mod shortcuts;
pub(crate) mod soundness;
mod space;
mod step;
mod strategy;
mod traces;
mod verdicts;
mod walks;

use std::sync::Mutex;

pub(crate) use boundedness::growing_cycle;
pub(crate) use budget::Budget;
#[cfg(test)]
pub(crate) use data::constants;
use job::{Draft, Job};
use origin::Origin;
use report::{Verdict, Verification};

use crate::definition::Definition;
use crate::error::{Error, Result};
use crate::model::{Model, PlaceId, Property, check};
use crate::store::Location;
use crate::value::join;

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub from: Option<Location>,
    /// Without it there is a default, and a net that keeps growing is stopped early.
    pub max_states: Option<usize>,
    pub symmetry: bool,
    pub conflicts: bool,
    pub fail_fast: bool,
    pub only_properties: bool,
    /// How often a transition may fire that makes the net grow.
    pub scope: Option<u32>,
    pub threads: usize,
    pub allow_violations: bool,
    /// Whether to describe every state and edge, for a drawing.
    pub graph: bool,
}

impl Default for Options {
    fn default() -> Self {
        let threads = crate::threads::cores();
        Self {
            from: None,
            max_states: None,
            symmetry: true,
            conflicts: true,
            fail_fast: false,
            only_properties: false,
            scope: None,
            threads,
            allow_violations: false,
            graph: false,
        }
    }
}

/// One that is no part of the net.
pub(crate) enum Question {
    Property(Property),
    /// The most tokens that these control places hold together.
    Bound {
        name: String,
        places: Vec<PlaceId>,
    },
}

/// It gets the checked net.
pub(crate) type Asker<'a> = &'a dyn Fn(&Model) -> Result<Vec<Question>>;

/// Fills in the report as it goes, so that a caller who cannot wait for its end has what is known so far.
pub(crate) fn verify(
    definition: &Definition,
    ask: Asker<'_>,
    options: &Options,
    budget: &Budget,
    report: &Mutex<Verification>,
) -> Result<()> {
    let (draft, mut peaks) = (Draft(report), Vec::new());
    let origin = Origin::new(definition, options.from.as_ref(), options.allow_violations, &mut |model| {
        let mut bounds = Vec::new();
        for question in ask(model)? {
            match question {
                Question::Property(property) => model.properties.push(property),
                Question::Bound { name, places } => {
                    bounds.push((
                        name,
                        format!(
                            "the most of {}",
                            join(places.iter().map(|&place| format!("count(@{})", model.places[place].name)), " + ")
                        ),
                    ));
                    peaks.push(places.into_iter().map(|place| model.places[place].rel).collect());
                }
            }
        }
        let (all, mut names) = (
            model.properties.iter().map(|property| (property.name.clone(), property.text.clone())).chain(bounds),
            foldhash::HashSet::default(),
        );
        let mut report = draft.get();
        for (name, formula) in all {
            if !names.insert(name.clone()) {
                return Err(Error::usage(format!("two properties are named `{name}`")));
            }
            report.properties.push((name, Verdict { formula, replays: true, ..Verdict::default() }));
        }
        report.net.clone_from(&model.name);
        report.warnings.extend(model.properties.iter().filter_map(|property| {
            Some(format!("in `{}`, {}", property.name, check::absent_members(model, property)?))
        }));
        Ok(())
    })?;
    Job { options, scope: origin.model.scope.clone(), origin, peaks, budget, draft }.run()
}

/// For a caller that can wait.
pub(crate) fn report_on(definition: &Definition, options: &Options, budget: &Budget) -> Result<Verification> {
    let report = Mutex::default();
    verify(definition, &|_| Ok(Vec::new()), options, budget, &report)?;
    Ok(std::mem::take(&mut *Draft(&report).get()))
}
