//! An application's triggers on places and on the journal.
//!
//! They run while tokens move, after the constraints have judged the action. So one may write to tables that the net
//! knows nothing of, such as an outbox, and to no others.

use std::collections::BTreeSet;

use crate::error::{Error, Result};
use crate::model::{Habit, Model, Reach, RelId};
use crate::plan::footprint::Footprint;
use crate::plan::interest::Interest;
use crate::store::{Attachment, Database};

/// Says whether there are any. It is an error if the net could not follow one.
pub(crate) fn check_triggers(db: &dyn Database, model: &Model) -> Result<bool> {
    let attachments = db.attachments()?;
    let triggers: Vec<_> =
        attachments.iter().filter_map(|attachment| Some((attachment, attachment.trigger.as_ref()?))).collect();
    if triggers.is_empty() {
        return Ok(false);
    }
    let stated = model.constraints.iter().filter(|constraint| constraint.span.is_some());
    let constrained =
        stated.flat_map(|constraint| Footprint::of_violation(model, constraint).patterns).map(|pattern| pattern.rel);
    let minded: BTreeSet<RelId> = Interest::of_worker(model).0.into_keys().chain(constrained).collect();
    for (Attachment { name, on, .. }, sql) in triggers {
        let reach = Reach::of(&model.relations, [].into_iter(), [sql].into_iter());
        let minded_table = reach.writes.iter().find(|rel| minded.contains(rel)).map(|&rel| &model.relations[rel].name);
        let fault = match (minded_table, sql.writes.iter().find(|table| db.is_engines(table))) {
            (Some(table), _) => format!("writes to `{table}`, which the net reads, where no constraint can judge it"),
            (_, Some(table)) => format!("writes to `{table}`, which is the engine's"),
            _ if sql.may(Habit::CutTriggersShort) => {
                "may skip a write of the engine's, or the triggers that report it".to_owned()
            }
            _ => continue,
        };
        return Err(Error::refused(format!(
            "your trigger `{name}` on `{on}` {fault}: drop it, and let a transition's action do that"
        )));
    }
    Ok(true)
}
