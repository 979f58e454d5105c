//! Who does a task. The standard leaves that to each vendor's extensions.

use roxmltree::Node as Element;

use super::diagram::Work;
use super::events::{extension, one_line, setting};
use crate::formats::expression::Sort;
use crate::formats::xml::{child, tag, text_of};

const IMPLEMENTATIONS: [&str; 5] = ["class", "delegateExpression", "expression", "decisionRef", "calledElement"];
const LONGEST_IMPLEMENTATION: usize = 200;

pub(super) const UNNAMED_WORKER: Work = Work::Worker { topic: None, tries: None, implementation: None };

/// Of a task, or of a global task that a call activity calls.
pub(super) fn of_task(element: Element<'_, '_>) -> Work {
    match tag(element).to_ascii_lowercase().trim_start_matches("global") {
        "usertask" => Work::Person,
        "servicetask" | "scripttask" | "businessruletask" | "callactivity" => worker(element),
        _ => of_sender(element, None),
    }
}

/// A message is sent by a worker if the diagram says how.
pub(super) fn of_sender(element: Element<'_, '_>, definition: Option<Element<'_, '_>>) -> Work {
    [element].into_iter().chain(definition).map(worker).find(|work| *work != UNNAMED_WORKER).unwrap_or(Work::None)
}

fn worker(element: Element<'_, '_>) -> Work {
    let definition = extension(element, "taskDefinition");
    let topic = setting(element, "topic").or_else(|| setting(definition?, "type"));
    let script = child(element, "script").map(text_of).filter(|script| !script.is_empty());
    let named = || IMPLEMENTATIONS.iter().find_map(|name| setting(element, name)).map(str::to_owned);
    Work::Worker {
        topic: topic.map(str::to_owned),
        tries: definition.and_then(|job| setting(job, "retries")?.parse().ok()).filter(|&tries| tries > 0),
        implementation: script
            .or_else(named)
            .map(|text| one_line(&text).chars().take(LONGEST_IMPLEMENTATION).collect()),
    }
}

/// The id of the process that a call activity calls.
pub(super) fn callee<'a>(element: Element<'a, '_>) -> Option<&'a str> {
    setting(element, "calledElement").or_else(|| setting(extension(element, "calledElement")?, "processId"))
}

/// The fields of a form that is given in the diagram.
pub(super) fn form_fields(element: Element<'_, '_>) -> Vec<(String, Sort)> {
    let all = child(element, "extensionElements").into_iter().flat_map(|extensions| extensions.descendants());
    let fields = all.filter(|field| matches!(tag(*field), "formField" | "formProperty"));
    fields.filter_map(|field| Some((setting(field, "id")?.to_owned(), Sort::named(setting(field, "type")?)?))).collect()
}
