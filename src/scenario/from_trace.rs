//! Writes a trace of `verify` as a test.

use std::path::Path;

use super::player::Player;
use super::steps::{Action, Expected};
use crate::definition::Definition;
use crate::engine::request::Given;
use crate::error::Result;
use crate::live::FireRequest;
use crate::model::Temporal;
use crate::time;
use crate::value::{Val, join, to_json};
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
/// fault is there, if that can be said of one state.
pub(crate) fn from_trace(definition: &Definition, from: Option<&Path>, name: &str, trace: &[Step]) -> Result<String> {
    let (mut player, mut steps) = (Player::new(definition, None, from)?, Vec::new());
    for Step { transition, binding, violation, .. } in trace {
        let (verb, expected) =
            if violation.is_none() { ("fire", Expected::Commit) } else { ("rollback", Expected::Rollback) };
        let request =
            FireRequest { transition: transition.clone(), values: Given::values(binding), ..FireRequest::default() };
        let (call, start) = (Action::Call(request, expected), player.now());
        // The search takes every token for available, so the test waits until it is.
        while player.perform(&call).is_err()
            && let Some(due) = player.session.write(|session| session.machine.store.next_due())?
        {
            player.move_to(due + (start - due).rem_euclid(time::SECOND));
        }
        steps.extend((player.now() > start).then(|| format!("wait {}s", (player.now() - start) / time::SECOND)));
        let values = binding.0.iter().map(|(name, value)| format!(" {name}={}", word(value)));
        steps.push(format!("{verb} {}{}", word(&Val::text(transition)), join(values, "")));
    }
    let model = player.session.model();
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
    Ok(format!(
        "[tests.{key}]\n{set}steps = [\n{}]\n",
        join(steps.iter().map(|step| format!("  {},\n", to_json(step))), "")
    ))
}

fn is_invariant(formula: &Temporal) -> bool {
    matches!(formula, Temporal::Not(inner) if matches!(&**inner, Temporal::Until(_, _, goal) if matches!(**goal, Temporal::State(_))))
}
