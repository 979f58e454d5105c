//! A firing of a trace, as a person reads it and as `replay` does.

use serde::Serialize;

use crate::model::{Kind, Model, RelId, TransitionId};
use crate::store::{Violation, outcome};
use crate::value::{Named, Row, Val, list};

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Step {
    /// Set where the trace needs its times.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<String>,
    pub transition: String,
    pub binding: Named,
    pub outcome: &'static str,
    pub violation: Option<Violation>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub delays: Vec<f64>,
    pub removed: Vec<String>,
    pub added: Vec<String>,
    /// The same as numbers, by the name of the place or table.
    #[serde(skip)]
    pub gains: Vec<(String, i64)>,
}

/// So many copies of a row or a token come, or with a negative count go.
pub(super) struct Gain {
    pub rel: RelId,
    pub row: Row,
    pub count: i64,
}

impl Gain {
    /// `Resp('ann', 1)`, or for tokens `2 * @active(1, 'ann')`.
    pub fn describe(&self, model: &Model) -> String {
        let relation = &model.relations[self.rel];
        let times = if self.count.abs() == 1 { String::new() } else { format!("{} * ", self.count.abs()) };
        let mark = if relation.kind == Kind::Place { "@" } else { "" };
        let values = if self.row.is_empty() { String::new() } else { format!("({})", list(&self.row)) };
        format!("{times}{mark}{}{values}", relation.name)
    }
}

impl Step {
    pub(super) fn new(
        model: &Model,
        id: TransitionId,
        values: &[Val],
        violation: Option<Violation>,
        gains: &[Gain],
    ) -> Self {
        let [removed, added] = [-1, 1].map(|sign| {
            let mut facts = Vec::from_iter(
                gains.iter().filter(|gain| gain.count.signum() == sign).map(|gain| gain.describe(model)),
            );
            facts.sort();
            facts
        });
        let transition = &model.transitions[id];
        let (binding, outcome) = (Named::new(transition.names(), values), outcome(violation.is_none()));
        Self {
            at: None,
            transition: transition.name.clone(),
            binding,
            outcome,
            violation,
            delays: Vec::new(),
            removed,
            added,
            gains: gains.iter().map(|gain| (model.relations[gain.rel].name.clone(), gain.count)).collect(),
        }
    }
}
