//! `[tests]`: scenarios that are played on a scratch file, on a virtual clock.

mod expectation;
mod from_trace;
mod jobs;
mod miss;
mod player;
mod steps;

use std::collections::BTreeSet;

pub(crate) use from_trace::from_trace;
use player::Player;
pub(crate) use player::Stage;
use serde::Serialize;
use steps::Test;

use crate::definition::Definition;
use crate::diagnostic::{Diagnostic, suggest};
use crate::error::{Error, Result};
use crate::live::inspect::by_name;
use crate::model::Model;

#[derive(Default, Serialize)]
pub(crate) struct Results {
    pub passed: usize,
    pub failed: usize,
    #[serde(serialize_with = "by_name")]
    pub tests: Vec<(String, Verdict)>,
    /// The transitions that no test fired, and those with `rollback` arcs that none rolled back.
    pub not_fired: Vec<String>,
    pub not_rolled_back: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct Verdict {
    pub passed: bool,
    #[serde(flatten)]
    pub failure: Option<Failure>,
}

#[derive(Serialize)]
pub(crate) struct Failure {
    /// From 1.
    pub step: usize,
    /// The step at its line, and what was found.
    pub message: String,
}

/// The faults in the tests themselves. They keep no net from running.
pub(crate) fn check(definition: &Definition, model: &Model) -> Vec<Diagnostic> {
    match steps::read(definition.root()) {
        Ok(tests) => tests.iter().flat_map(|test| test.faults(model)).collect(),
        Err(diagnostics) => diagnostics,
    }
}

/// Plays the tests with these names, or all. `announce` hears of each as it ends.
pub(crate) fn run(
    definition: &Definition,
    names: &[String],
    stage: Stage<'_>,
    announce: &mut dyn FnMut(&str, &Verdict) -> Result<()>,
) -> Result<Results> {
    let tests = steps::read(definition.root()).map_err(|diagnostics| definition.error(diagnostics))?;
    if let Some(name) = names.iter().find(|&name| tests.iter().all(|test| test.name != *name)) {
        let known = tests.iter().map(|test| test.name.as_str());
        return Err(Error::usage(format!("unknown test `{name}`; {}", suggest(name, known))));
    }
    let model = Player::new(definition, None, stage)?.session.model();
    let chosen: Vec<&Test> = tests.iter().filter(|test| names.is_empty() || names.contains(&test.name)).collect();
    let faults: Vec<Diagnostic> = chosen.iter().flat_map(|test| test.faults(&model)).collect();
    if !faults.is_empty() {
        return Err(definition.error(faults));
    }
    let (mut results, mut fired) = (Results::default(), BTreeSet::new());
    for test in chosen {
        let definition = definition.with_params([definition.set.clone(), test.set.clone()].concat())?;
        let mut player = Player::new(&definition, test.start, stage)?;
        let failure = player.play(&test.steps)?.map(|(position, diagnostic)| Failure {
            step: position + 1,
            message: definition.report(vec![diagnostic]).render(),
        });
        fired.extend(player.firings()?.into_iter().map(|entry| (entry.transition.clone(), entry.committed())));
        *if failure.is_none() { &mut results.passed } else { &mut results.failed } += 1;
        let verdict = Verdict { passed: failure.is_none(), failure };
        announce(&test.name, &verdict)?;
        results.tests.push((test.name.clone(), verdict));
    }
    for (_, transition) in model.written_transitions() {
        let [commits, rolls_back] =
            [true, false].map(|committed| fired.contains(&(transition.name.clone(), committed)));
        results.not_fired.extend((!commits && !rolls_back).then(|| transition.name.clone()));
        results
            .not_rolled_back
            .extend((!rolls_back && !transition.rollback.is_empty()).then(|| transition.name.clone()));
    }
    Ok(results)
}
