//! A firing, in the engine's terms and in the journal's.

use serde::Serialize;
use serde_json::Value as Json;

use super::Violation;
use crate::model::{Model, TransitionId};
use crate::time::{self, Micros};
use crate::value::{Named, Val};

/// A firing, as `fire` prints it and as a line of a `jsonl` trace.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Entry {
    pub seq: i64,
    pub at: String,
    pub transition: String,
    pub binding: Named,
    pub outcome: &'static str,
    pub violation: Option<Violation>,
    /// Seconds, one for each output inscription. Empty if no token was delayed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub delays: Vec<f64>,
}

pub(crate) fn outcome(committed: bool) -> &'static str {
    if committed { "commit" } else { "rollback" }
}

pub(super) fn violation(json: &Json) -> Option<Violation> {
    Some(Violation {
        constraint: json["constraint"].as_str()?.to_owned(),
        witness: Named::from_json(&json["witness"]).unwrap_or_default(),
    })
}

pub(super) fn delays(json: &Json) -> Option<Vec<f64>> {
    if json.is_null() { Some(Vec::new()) } else { json.as_array()?.iter().map(Json::as_f64).collect() }
}

impl Entry {
    pub fn committed(&self) -> bool {
        self.outcome == "commit"
    }

    /// Says which field is at fault. `seq` and `at` may be missing.
    pub fn from_json(json: &Json) -> Result<Self, &'static str> {
        Ok(Self {
            seq: json["seq"].as_i64().unwrap_or(0),
            at: if json["at"].is_null() { String::new() } else { json["at"].as_str().ok_or("at")?.to_owned() },
            transition: json["transition"].as_str().ok_or("transition")?.to_owned(),
            binding: Named::from_json(&json["binding"]).ok_or("binding")?,
            outcome: ["commit", "rollback"].into_iter().find(|word| json["outcome"] == *word).ok_or("outcome")?,
            violation: violation(&json["violation"]),
            delays: delays(&json["delays"]).ok_or("delays")?,
        })
    }
}

impl std::fmt::Display for Entry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:<8} {}({})", self.outcome, self.transition, self.binding)?;
        self.violation.as_ref().map_or(Ok(()), |violation| write!(f, " violates {violation}"))
    }
}

/// A firing in the engine's own terms.
#[derive(Clone, Debug, Default)]
pub(crate) struct Record {
    pub transition: TransitionId,
    pub binding: Vec<Val>,
    pub at: Micros,
    pub violation: Option<Violation>,
    pub delays: Vec<Micros>,
}

impl Record {
    pub fn entry(&self, model: &Model, seq: i64) -> Entry {
        let transition = &model.transitions[self.transition];
        Entry {
            seq,
            at: time::iso(self.at),
            transition: transition.name.clone(),
            binding: Named::new(transition.names(), &self.binding),
            outcome: outcome(self.violation.is_none()),
            violation: self.violation.clone(),
            delays: self.delays.iter().copied().map(time::to_seconds).collect(),
        }
    }
}
