//! What a verification has shown.

use serde::Serialize;

pub(crate) use super::step::Step;
use crate::live::inspect::{Enabled, by_name};
use crate::value::Named;

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Verification {
    pub net: String,
    /// Of the search. Under `--only-properties`: every property is decided.
    pub complete: bool,
    /// Why it is not complete.
    pub reasons: Vec<String>,
    pub scoped: bool,
    /// As the lines of a net file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// One with which the search would get further.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suggested_scope: Option<String>,
    pub warnings: Vec<String>,
    /// `None` under `--only-properties`.
    #[serde(flatten)]
    pub space: Option<Space>,
    #[serde(serialize_with = "by_name")]
    pub properties: Vec<(String, Verdict)>,
    /// Of an imported model that has an end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub soundness: Option<Soundness>,
    /// A trace as a scenario test, if the caller has written one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test: Option<String>,
    #[serde(skip)]
    pub progress: Progress,
}

/// Of the search that is running.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    pub states: usize,
    pub expanded: usize,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Space {
    pub growing: Vec<String>,
    pub notes: Vec<String>,
    pub states: usize,
    pub edges: usize,
    /// The real net has each edge.
    pub exact: bool,
    pub deadlocks: usize,
    pub deadlock_trace: Option<Vec<Step>>,
    /// The findings whose traces no real run was found for: `deadlock`, or a transition's name.
    pub unconfirmed: Vec<String>,
    /// Both are empty unless the search is complete.
    pub dead_transitions: Vec<String>,
    pub live_transitions: Vec<String>,
    /// The transitions that have an edge, in a partial search too.
    #[serde(skip)]
    pub fired: Vec<String>,
    pub bounds: Bounds,
    #[serde(serialize_with = "by_name")]
    pub rollbacks: Vec<(String, &'static str)>,
    pub rollback_witnesses: Vec<Rollback>,
    pub conflicts: Option<Vec<[String; 2]>>,
    pub conflict_witnesses: Vec<Conflict>,
    /// Enabled bindings that raise an error. They have no edge.
    pub errors: Vec<Failure>,
    #[serde(skip)]
    pub graph: Vec<Node>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Bounds {
    #[serde(serialize_with = "by_name")]
    pub places: Vec<(String, u64)>,
    #[serde(serialize_with = "by_name")]
    pub tables: Vec<(String, u64)>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Rollback {
    pub transition: String,
    pub constraint: String,
    pub edges: u64,
    pub trace: Vec<Step>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Conflict {
    /// To the state in which both commit.
    pub trace: Vec<Step>,
    pub first: Enabled,
    pub second: Enabled,
    /// `disables`, `rolls back` or `order matters`
    pub effect: &'static str,
    pub constraint: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Failure {
    pub trace: Vec<Step>,
    pub firing: Enabled,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) enum Method {
    #[serde(rename = "state space")]
    Space,
    #[serde(rename = "refined state space")]
    RefinedSpace,
    #[serde(rename = "reduced state space")]
    ReducedSpace,
    #[serde(rename = "random walk")]
    Walk,
    #[serde(rename = "guided walk")]
    GuidedWalk,
    #[serde(rename = "state equation")]
    StateEquation,
    #[serde(rename = "structural reduction")]
    Structure,
}

/// What is known of a property. A bound that is known holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Truth {
    Holds,
    Fails,
    #[default]
    Unknown,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Verdict {
    pub formula: String,
    pub verdict: Truth,
    /// For a bound.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<u64>,
    pub method: Option<Method>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<&'static str>,
    /// A counterexample, or the witness of a possibility.
    pub trace: Vec<Step>,
    /// Set if the trace ends in a wait.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waits_until: Option<String>,
    /// False if no real values and times were found for the trace.
    pub replays: bool,
    /// For a lasso: the position in the trace from which on it repeats, up to renaming.
    pub loop_from: Option<usize>,
    /// The values of its quantifiers for which it fails.
    pub values: Named,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// A state of a drawing: its facts, and its edges with their targets.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub facts: Vec<String>,
    pub edges: Vec<(usize, Step)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Criterion {
    Safe,
    NoDeadlock,
    CanFinish,
    ProperCompletion,
    NoDeadActivities,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Judgement {
    Sound,
    Unsound,
    #[default]
    Unknown,
}

/// A criterion is `None` if it is open, or does not apply.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Soundness {
    pub verdict: Judgement,
    pub safe: Option<bool>,
    pub no_deadlock: Option<bool>,
    pub can_finish: Option<bool>,
    pub proper_completion: Option<bool>,
    pub no_dead_activities: Option<bool>,
    pub faults: Vec<Fault>,
    /// Why some criteria may be open.
    pub reasons: Vec<String>,
    /// Where the search is simpler than the model.
    pub assumptions: Vec<String>,
    pub states: usize,
    /// Nothing else was asked, so it decides the exit status.
    #[serde(skip)]
    pub is_the_question: bool,
}

/// In the model's own words.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Fault {
    pub criterion: Criterion,
    pub message: String,
    pub trace: Vec<String>,
}

impl Soundness {
    pub fn unknown(reasons: Vec<String>) -> Self {
        Self { reasons, ..Self::default() }
    }

    pub(super) fn answer(&mut self, criterion: Criterion) -> &mut Option<bool> {
        match criterion {
            Criterion::Safe => &mut self.safe,
            Criterion::NoDeadlock => &mut self.no_deadlock,
            Criterion::CanFinish => &mut self.can_finish,
            Criterion::ProperCompletion => &mut self.proper_completion,
            Criterion::NoDeadActivities => &mut self.no_dead_activities,
        }
    }
}

impl Verdict {
    pub(super) fn new(holds: bool, method: Method) -> Self {
        Self {
            verdict: if holds { Truth::Holds } else { Truth::Fails },
            method: Some(method),
            replays: true,
            ..Self::default()
        }
    }
}

impl Verification {
    /// Of a property's trace, or of a finding's.
    pub fn replays(&self, name: &str) -> bool {
        let of_property = self.properties.iter().find(|(other, _)| other == name).map(|(_, verdict)| verdict.replays);
        of_property.unwrap_or_else(|| self.space.iter().flat_map(|space| &space.unconfirmed).all(|other| other != name))
    }

    /// Makes it the report on a diagram or a data Petri net.
    pub fn set_process(&mut self, soundness: Soundness) {
        (self.complete, self.reasons) = (soundness.verdict != Judgement::Unknown, soundness.reasons.clone());
        self.soundness = Some(Soundness { is_the_question: true, ..soundness });
    }

    /// The soundness of a diagram or a data Petri net, of which the report has nothing else.
    pub fn process(&self) -> Option<&Soundness> {
        self.soundness.as_ref().filter(|soundness| soundness.is_the_question)
    }

    pub fn has(&self, verdict: Truth) -> bool {
        self.properties.iter().any(|(_, found)| found.verdict == verdict)
    }
}
