//! The report of `verify`, for people.

use super::output::table;
use crate::model::task::readable;
use crate::value::{counted, join, list, printable, to_json};
use crate::verify::report::{Judgement, Soundness, Space, Step, Truth, Verdict, Verification};

/// Of a longer trace, the middle is left out.
const MOST_STEPS: usize = 60;
const LONGEST_FORMULA: usize = 300;

/// As the JSON report spells it.
fn word(variant: &impl serde::Serialize) -> String {
    to_json(variant).replace('"', "")
}

fn steps(trace: &[Step], loop_from: Option<usize>) -> String {
    let mut text = if trace.is_empty() { "\n    (in the first snapshot)".to_owned() } else { String::new() };
    for (at, step) in trace.iter().enumerate() {
        text.extend((loop_from == Some(at)).then_some("\n    and then, again and again:"));
        if (MOST_STEPS / 2..trace.len().saturating_sub(MOST_STEPS / 2)).contains(&at) {
            text.extend(
                (at == MOST_STEPS / 2)
                    .then(|| format!("\n       ({} more; --trace saves all)", trace.len() - MOST_STEPS)),
            );
            continue;
        }
        let violation =
            step.violation.as_ref().map(|violation| format!(" rolls back: {violation}")).unwrap_or_default();
        text += &format!(
            "\n  {:>3}. {}",
            at + 1,
            printable(&format!("{}({}){violation}", step.transition, readable(&step.binding)))
        );
        for (sign, facts) in
            [("-", &step.removed), ("+", &step.added)].into_iter().filter(|(_, facts)| !facts.is_empty())
        {
            text += &format!("\n         {sign} {}", printable(&list(facts)));
        }
    }
    text
}

fn space_parts(whole: &Verification, found: &Space) -> Vec<String> {
    let doubt = |name: &str| {
        if found.unconfirmed.iter().any(|other| other == name) { " (no real run was found for this)" } else { "" }
    };
    let (states, edges) = (counted(found.states, "state"), counted(found.edges, "edge"));
    let mut head = format!("{}: {states}, {edges}, {}", whole.net, counted(found.deadlocks, "deadlock"));
    head.extend(found.notes.iter().map(|note| format!("\nnote: {note}")));
    let transitions = found.rollbacks.iter().map(|(name, rolls_back)| {
        let constraints = found
            .rollback_witnesses
            .iter()
            .filter(|rollback| rollback.transition == *name)
            .map(|rollback| &rollback.constraint);
        let live = if !whole.complete || !found.exact {
            "unknown"
        } else if found.live_transitions.contains(name) {
            "yes"
        } else {
            "no"
        };
        vec![name.clone(), live.to_owned(), (*rolls_back).to_owned(), list(constraints)]
    });
    let places = found.bounds.places.iter().map(|bound| ("place", bound));
    let bounds = places
        .chain(found.bounds.tables.iter().map(|bound| ("table", bound)))
        .map(|(kind, (name, bound))| vec![name.clone(), kind.to_owned(), bound.to_string()]);
    let mut parts = vec![
        head,
        table(["transition", "live", "rolls back", "on"], transitions),
        table(["name", "kind", if whole.complete { "bound" } else { "most seen" }], bounds),
    ];
    parts.extend(
        found.deadlock_trace.iter().map(|trace| format!("a deadlock{}:{}", doubt("deadlock"), steps(trace, None))),
    );
    parts.extend(found.rollback_witnesses.iter().map(|rollback| {
        format!(
            "`{}` rolls back on {}{}:{}",
            rollback.transition,
            rollback.constraint,
            doubt(&rollback.transition),
            steps(&rollback.trace, None)
        )
    }));
    for conflict in &found.conflict_witnesses {
        let [first, second] = [&conflict.first, &conflict.second]
            .map(|one| printable(&format!("{}({})", one.transition, readable(&one.binding))));
        let effect = match (conflict.effect, &conflict.constraint) {
            (_, Some(constraint)) => format!("{first} makes {second} roll back on {constraint}"),
            ("disables", _) => format!("{first} disables {second}"),
            _ => format!("{first} and {second} end differently in the two orders"),
        };
        parts.push(format!(
            "conflict: {effect}, after{}:{}",
            doubt(&conflict.first.transition),
            steps(&conflict.trace, None)
        ));
    }
    parts.extend(found.errors.iter().map(|failure| {
        format!(
            "error in {}({}): {}, after:{}",
            failure.firing.transition,
            readable(&failure.firing.binding),
            failure.message,
            steps(&failure.trace, None)
        )
    }));
    parts
}

fn row(name: &str, found: &Verdict, shows_method: bool) -> Vec<String> {
    let verdict = found.value.map_or(word(&found.verdict), |value| value.to_string());
    let method = shows_method.then(|| found.method.as_ref().map(word).unwrap_or_default());
    let text = found.reason.as_ref().unwrap_or(&found.formula);
    let text = text.char_indices().nth(LONGEST_FORMULA).map_or(text.clone(), |(end, _)| format!("{}…", &text[..end]));
    [name.to_owned(), join([&*verdict].into_iter().chain(found.note), " ")]
        .into_iter()
        .chain(method)
        .chain([text])
        .collect()
}

fn soundness_parts(found: &Soundness) -> Vec<String> {
    let criteria = [
        ("safe", found.safe),
        ("no deadlock", found.no_deadlock),
        ("can finish", found.can_finish),
        ("proper completion", found.proper_completion),
        ("no dead activities", found.no_dead_activities),
    ];
    let known = criteria
        .into_iter()
        .filter_map(|(name, answer)| Some(vec![name.to_owned(), if answer? { "yes" } else { "no" }.to_owned()]));
    let rows = Vec::from_iter(known);
    let mut parts = Vec::from_iter((!rows.is_empty()).then(|| table(["criterion", "met"], rows)));
    parts.extend(
        (!found.faults.is_empty()).then(|| join(found.faults.iter().map(|fault| printable(&fault.message)), "\n")),
    );
    let notes = found.assumptions.iter().map(|assumption| format!("assumed: {assumption}"));
    let reasons = found
        .reasons
        .iter()
        .filter(|_| found.verdict == Judgement::Unknown)
        .map(|reason| format!("open: {}", printable(reason)));
    parts.push(join(notes.chain(reasons).chain([format!("soundness: {}", word(&found.verdict))]), "\n"));
    parts
}

pub(super) fn describe(found: &Verification) -> String {
    if let Some(soundness) = found.process() {
        return join(soundness_parts(&Soundness { reasons: found.reasons.clone(), ..soundness.clone() }), "\n\n");
    }
    let mut parts = found.space.as_ref().map(|space| space_parts(found, space)).unwrap_or_default();
    for (name, failed) in found.properties.iter().filter(|(_, property)| property.verdict == Truth::Fails) {
        let values = if failed.values.0.is_empty() { String::new() } else { format!(" for {}", failed.values) };
        let doubt =
            if failed.replays { "" } else { " (no real values were found for this trace, so it may not replay)" };
        let wait = failed.waits_until.as_ref().map(|time| format!("\n    and a wait until {time}")).unwrap_or_default();
        parts.push(format!("`{name}` fails{values}{doubt}:{}{wait}", steps(&failed.trace, failed.loop_from)));
    }
    let header =
        ["property", "verdict"].into_iter().chain(found.space.is_none().then_some("method")).chain(["formula"]);
    let rows = found.properties.iter().map(|(name, property)| row(name, property, found.space.is_none()));
    parts.extend((!found.properties.is_empty()).then(|| table(header, rows)));
    parts.extend(found.soundness.iter().flat_map(soundness_parts));
    parts.extend(found.warnings.iter().map(|warning| format!("warning: {}", printable(warning))));
    let within = found
        .scope
        .as_ref()
        .filter(|lines| lines.contains('='))
        .map(|lines| format!(" within this scope:\n{lines}"))
        .unwrap_or_default();
    let reasons = join(found.reasons.iter().map(|reason| format!("\n  {}", printable(reason))), "");
    parts.push(match (found.complete, &found.space) {
        (true, Some(_)) => format!("the search is complete{within}"),
        (true, None) if found.properties.is_empty() => {
            "there is no property: add [properties], or --property".to_owned()
        }
        (true, None) => format!("every property is decided{within}"),
        (false, Some(_)) => format!("the search is not complete:{reasons}"),
        (false, None) => format!("some properties are open:{reasons}"),
    });
    parts.extend(
        found
            .suggested_scope
            .iter()
            .map(|lines| format!("for verdicts within a scope, pass --scope 2, or add this to the net:\n{lines}")),
    );
    parts.extend(found.test.iter().map(|test| test.trim_end().to_owned()));
    join(parts, "\n\n")
}
