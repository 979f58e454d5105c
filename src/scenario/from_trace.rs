//! Writes a trace of `verify` as a test.

use super::player::{Player, Stage};
use super::steps::{Action, Expected, Handling};
use crate::definition::Definition;
use crate::engine::jobs::Finality;
use crate::engine::request::Given;
use crate::error::Result;
use crate::live::FireRequest;
use crate::model::{Temporal, task};
use crate::time;
use crate::value::{Named, Val, join, to_json};
use crate::verify::report::Step;

fn word(value: &Val) -> String {
    let is_plain = |text: &str| {
        !text.is_empty() && text != "null" && !text.contains(|c: char| c.is_whitespace() || "'\"".contains(c))
    };
    if value.is_null() || is_plain(&value.plain()) {
        value.plain()
    } else {
        format!("'{}'", value.plain().replace('\'', "''"))
    }
}

/// `name` is that of a property, or `deadlock`, or that of a transition which rolls back. The test fails as long as the
/// fault is there, if that can be said of one state. `None` if it would have no step.
pub(crate) fn from_trace(
    definition: &Definition,
    stage: Stage<'_>,
    name: &str,
    trace: &[Step],
    waits_until: Option<&str>,
) -> Result<Option<String>> {
    let (mut player, mut steps) = (Player::new(definition, None, stage)?, Vec::new());
    let model = player.session.model();
    for Step { at, transition, binding, violation, .. } in trace {
        let id = model.transition_named(transition)?;
        let (transition, step) = (model.written_name(id), model.transitions[id].step());
        let binding = Named(
            binding
                .0
                .iter()
                .filter(|(name, _)| {
                    step.is_none() || model.task_of(id).is_some_and(|task| task.written.var_named(name).is_some())
                })
                .cloned()
                .collect(),
        );
        let request = FireRequest {
            transition: transition.to_owned(),
            values: Given::values(&binding),
            ..FireRequest::default()
        };
        let (verb, call) = match step {
            _ if violation.is_some() => ("rollback", Action::Call(request, Expected::Rollback)),
            None => ("fire", Action::Call(request, Expected::Commit)),
            Some(task::Step::Claim | task::Step::Reclaim | task::Step::Extend) => {
                ("claim", Action::Job(request, Handling::Claim))
            }
            Some(task::Step::Complete) => ("complete", Action::Job(request, Handling::Complete)),
            Some(task::Step::Fail) => ("fail", Action::Job(request, Handling::Fail(Finality::WhileTriesLast))),
            Some(task::Step::GiveUp) => ("fail", Action::Job(request, Handling::Fail(Finality::Final))),
            Some(task::Step::Expire | task::Step::TimeOut) => ("expire", Action::Job(request, Handling::Expire)),
            Some(task::Step::Retry) => ("retry", Action::Job(request, Handling::Retry)),
        };
        let start = player.now();
        // A step waits whole seconds.
        let rounded = |due: time::Micros| due + (start - due).rem_euclid(time::SECOND);
        if let Some(at) = at.as_deref().and_then(|at| time::typed::instant(at).ok()).filter(|&at| at > start) {
            player.move_to(rounded(at));
        }
        // A trace without times takes every token for available, so the test waits until it is.
        while player.perform(&call).is_err()
            && let Some(due) = player.session.write(|session| session.machine.store.next_due())?
        {
            player.move_to(rounded(due));
        }
        let waited = (player.now() - start) / time::SECOND;
        steps.extend((waited > 0).then(|| format!("wait {waited}s")));
        let values = binding.0.iter().map(|(name, value)| format!(" {name}={}", word(value)));
        let finality = if step == Some(task::Step::GiveUp) { " --final" } else { "" };
        steps.push(format!("{verb} {}{}{finality}", word(&Val::text(transition)), join(values, "")));
    }
    let end = waits_until.and_then(|end| time::typed::instant(end).ok()).filter(|&end| end > player.now());
    steps.extend(end.map(|end| format!("wait {}s", (end - player.now() + time::SECOND - 1) / time::SECOND)));
    let property = model.properties.iter().find(|property| property.name == name);
    let invariant = property
        .filter(|property| is_invariant(&property.formula))
        .and_then(|property| property.text.strip_prefix("AG "));
    steps.extend(
        invariant
            .or((property.is_none() && name == "deadlock").then_some("not deadlock"))
            .map(|formula| format!("expect {formula}")),
    );
    let set = join(definition.set.iter().map(|(name, value)| format!("{} = {}", to_json(name), to_json(value))), ", ");
    let set = if set.is_empty() { set } else { format!("set = {{ {set} }}\n") };
    let key =
        if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') { name.to_owned() } else { to_json(&name) };
    Ok((!steps.is_empty()).then(|| {
        format!(
            "[tests.{key}]\n{set}steps = [\n{}]\n",
            join(steps.iter().map(|step| format!("  {},\n", to_json(step))), "")
        )
    }))
}

fn is_invariant(formula: &Temporal) -> bool {
    matches!(formula, Temporal::Not(inner) if matches!(&**inner, Temporal::Until(_, _, goal) if matches!(**goal, Temporal::State(_))))
}
