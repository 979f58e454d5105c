//! One verification: what it is asked, the searches that it runs, and the report that they fill in.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::budget::Budget;
use super::data::Data;
use super::explore::{Enough, Patience, Plan, explore};
use super::leaf::{Goal, Meaning};
use super::logic::fairness::{self, Fairness};
use super::origin::Origin;
use super::report::{Method, Progress, Space, Truth, Verdict, Verification};
use super::search::{Ending, Search};
use super::space::setting::{Setting, Symmetry};
use super::space::worker::Worker;
use super::verdicts::Judge;
use super::{Options, findings};
use crate::error::{ErrorKind, Result};
use crate::model::{RelId, SearchScope};

pub(super) struct Job<'a> {
    pub options: &'a Options,
    pub origin: Origin,
    pub scope: SearchScope,
    /// The bounds that are asked for. In the report they follow the properties.
    pub peaks: Vec<Vec<RelId>>,
    pub budget: &'a Budget,
    pub draft: Draft<'a>,
}

/// The report so far. Another thread may print it at any time.
#[derive(Clone, Copy)]
pub(super) struct Draft<'a>(pub &'a Mutex<Verification>);

/// What is left of a search once its states are dropped.
pub(super) struct Outcome {
    pub reasons: Vec<String>,
    pub ending: Option<Ending>,
    pub has_grown: bool,
    pub space: Option<Space>,
}

impl<'a> Draft<'a> {
    pub fn get(self) -> MutexGuard<'a, Verification> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_open(self, position: usize) -> bool {
        self.get().properties[position].1.verdict == Truth::Unknown
    }

    /// An error that only says why there is no verdict becomes the reason.
    pub fn settle(self, position: usize, found: Result<Option<Verdict>>) -> Result<()> {
        let mut report = self.get();
        let known = &mut report.properties[position].1;
        match found {
            Ok(Some(verdict)) => {
                *known = Verdict { formula: std::mem::take(&mut known.formula), note: known.note, ..verdict }
            }
            Ok(None) => {}
            Err(error) if error.kind() == ErrorKind::Refused => known.reason = Some(error.to_string()),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub fn show(self, states: usize, expanded: usize) {
        self.get().progress = Progress { states, expanded };
    }
}

impl Job<'_> {
    /// The properties without a verdict, whose truth these states tell.
    pub fn open(&self, data: &Data) -> Vec<usize> {
        (0..data.unreadable.len())
            .filter(|&position| data.unreadable[position].is_none() && self.draft.is_open(position))
            .collect()
    }

    pub fn goals(&self, data: &Data) -> Vec<Goal> {
        self.open(data).into_iter().filter_map(|position| Goal::deciding(&data.model, position)).collect()
    }

    pub fn setting(&mut self, data: &Data) -> Result<Setting> {
        // A binding that is owed a firing must keep its values from state to state.
        let symmetry =
            if self.options.symmetry && !fairness::matters(&data.model) { Symmetry::On } else { Symmetry::Off };
        Setting::new(&mut self.origin, data.clone(), &self.scope, symmetry)
    }

    pub fn workers<'s>(&mut self, setting: &'s Setting) -> Result<Vec<Worker<'s>>> {
        (0..self.options.threads).map(|_| Worker::new(setting, &mut self.origin, self.budget)).collect()
    }

    /// Searches the whole state space, with this share of the time, and judges each open property by it.
    pub fn search(&mut self, data: &Data, patience: Patience, share: f64) -> Result<Outcome> {
        let (options, draft, setting) = (self.options, self.draft, self.setting(data)?);
        let (mut workers, open, mut goals) = (self.workers(&setting)?, self.open(data), self.goals(data));
        let enough = match options.only_properties && goals.len() == open.len() && self.peaks.is_empty() {
            true => Enough::AllGoals,
            false if options.fail_fast => Enough::OneViolation,
            false => Enough::Nothing,
        };
        goals.extend(open.iter().filter_map(|&position| Goal::premise(&data.model, position)));
        let finds_conflicts = options.conflicts && !options.only_properties && !data.is_refined;
        let (progress, peaks) = (&|states, expanded| draft.show(states, expanded), self.peaks.clone());
        let plan = Plan {
            max_states: options.max_states,
            patience,
            enough,
            goals: &goals,
            peaks: &peaks,
            finds_conflicts,
            measures_views: !options.only_properties,
            stubborn: None,
            progress,
        };
        let search = explore(&mut workers, plan, &self.budget.for_search(share))?;
        workers.truncate(1);
        let worker = &mut workers[0];
        self.judge_goals(worker, &search, &goals, if data.is_refined { Method::RefinedSpace } else { Method::Space })?;
        let mut space =
            (!options.only_properties).then(|| findings::write(&mut self.origin, worker, &search)).transpose()?;
        if let Some(space) = &mut space {
            space.conflicts.take_if(|_| !finds_conflicts);
            space.graph = if options.graph && search.ending != Some(Ending::Glance) {
                findings::graph(worker, &search)?
            } else {
                Vec::new()
            };
        }
        self.judge_the_rest(worker, &search)?;
        Ok(Outcome { has_grown: !search.growing.is_empty(), ending: search.ending, reasons: search.reasons, space })
    }

    pub fn judge_goals(
        &mut self,
        worker: &mut Worker<'_>,
        search: &Search,
        goals: &[Goal],
        method: Method,
    ) -> Result<()> {
        let mut judge = Judge { origin: &mut self.origin, worker, search, method };
        for (goal, &sighting) in goals.iter().zip(&search.findings.goals) {
            if goal.meaning != Meaning::Applies {
                self.draft.settle(goal.property, judge.by_sighting(goal, sighting))?;
            } else if search.reasons.is_empty() && sighting.possible.is_none() {
                let name = &judge.origin.model.properties[goal.property].name;
                self.draft
                    .get()
                    .warnings
                    .push(format!("`{name}` holds vacuously: what stands before its `->` is never true"));
            }
        }
        Ok(())
    }

    fn judge_the_rest(&mut self, worker: &mut Worker<'_>, search: &Search) -> Result<()> {
        let (data, is_complete) = (&worker.setting.data, search.reasons.is_empty());
        let method = if data.is_refined { Method::RefinedSpace } else { Method::Space };
        for (position, &peak) in
            search.findings.peaks.iter().enumerate().filter(|_| is_complete && search.graph.certainties.is_empty())
        {
            self.draft.settle(
                data.unreadable.len() + position,
                Ok(Some(Verdict { value: Some(peak), ..Verdict::new(true, method) })),
            )?;
        }
        let open = self.open(data);
        let fairness =
            (!open.is_empty() && fairness::matters(&data.model)).then(|| Fairness::new(worker, search)).transpose();
        let mut judge = Judge { origin: &mut self.origin, worker, search, method };
        for position in open {
            let verdict = fairness
                .as_ref()
                .map_err(|error| error.copy())
                .and_then(|fairness| judge.by_graph(position, fairness.as_ref()));
            if is_complete && matches!(verdict, Ok(None)) {
                self.draft.get().properties[position].1.reason = Some(doubt(judge.worker.setting, search).to_owned());
            }
            self.draft.settle(position, verdict)?;
        }
        for (position, cause) in data
            .unreadable
            .iter()
            .enumerate()
            .filter(|(position, cause)| cause.is_some() && self.draft.is_open(*position))
        {
            self.draft.get().properties[position].1.reason.clone_from(cause);
        }
        Ok(())
    }
}

/// Why a complete search has not decided a property.
fn doubt(setting: &Setting, search: &Search) -> &'static str {
    match () {
        () if !search.graph.certainties.is_empty() && setting.data.is_refined => {
            "it turns on values or times that the search does not keep"
        }
        () if search.graph.certainties.is_empty() && !search.graph.cuts.is_empty() => {
            "it turns on what follows where the scope stops a run, or on times"
        }
        () => "it turns on how long the delays are",
    }
}
