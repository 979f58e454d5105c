//! A firing as the journal has it, and a binding that is passed over.

use serde::Serialize;
use serde_json::Value as Json;

use super::Violation;
use crate::model::task::readable;
use crate::value::Named;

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
    /// The caller, if it had a name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
}

pub(crate) fn outcome(committed: bool) -> &'static str {
    if committed { "commit" } else { "rollback" }
}

pub(super) fn delays_from_json(json: &Json) -> Option<Vec<f64>> {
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
            violation: Violation::from_json(&json["violation"]),
            delays: delays_from_json(&json["delays"]).ok_or("delays")?,
            user: json["user"].as_str().map(str::to_owned),
        })
    }
}

impl std::fmt::Display for Entry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:<8} {}({})", self.outcome, self.transition, readable(&self.binding))?;
        self.user.iter().try_for_each(|user| write!(f, " by {user}"))?;
        self.violation.as_ref().map_or(Ok(()), |violation| write!(f, " violates {violation}"))
    }
}

/// A binding whose last firing changed nothing.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Parked {
    pub transition: String,
    /// The input variables.
    pub binding: Named,
    /// The rest is of that firing.
    pub seq: i64,
    pub at: String,
    pub outcome: &'static str,
    pub violation: Option<Violation>,
}

impl Parked {
    pub fn cause(&self) -> String {
        self.violation
            .as_ref()
            .map_or("it changes nothing".to_owned(), |violation| format!("rolled back: violates {violation}"))
    }
}

/// A binding that raised an error.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct SetAside {
    pub transition: String,
    pub binding: Named,
    pub message: String,
    pub at: String,
}

impl std::fmt::Display for SetAside {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}({}): {}", self.transition, self.binding, self.message)
    }
}
