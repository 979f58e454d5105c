//! Reads what events wait for and throw, and the conditions and loop markers of other elements.

use std::collections::HashMap;

use roxmltree::Node as Element;

use super::diagram::{Condition, Event, Label, Repeat};
use super::faults::Faults;
use super::timers;
use crate::formats::expression::{Expr, parse, parse_wrapped};
use crate::formats::xml::{boolean, child, elements, tag, text_of};
use crate::value::{Val, join};

/// The file's elements by their ids.
pub(super) struct Index<'a, 'i>(pub HashMap<&'a str, Element<'a, 'i>>);

impl<'a, 'i> Index<'a, 'i> {
    /// A reference may have a namespace's prefix.
    pub fn get(&self, reference: &str) -> Option<Element<'a, 'i>> {
        self.0.get(reference.trim()).or_else(|| self.0.get(reference.trim().split_once(':')?.1)).copied()
    }

    pub fn referred(&self, element: Element<'_, '_>, attribute: &str) -> Option<Element<'a, 'i>> {
        self.get(element.attribute(attribute)?)
    }
}

/// An attribute that is not blank. The standard's own wins over a vendor's of the same name.
pub(super) fn setting<'a>(element: Element<'a, '_>, name: &str) -> Option<&'a str> {
    let found = element
        .attributes()
        .filter(|attribute| attribute.name() == name)
        .min_by_key(|attribute| attribute.namespace().is_some());
    found.map(|attribute| attribute.value().trim()).filter(|value| !value.is_empty())
}

pub(super) fn flag(element: Element<'_, '_>, name: &str) -> Option<bool> {
    element.attribute(name).and_then(boolean)
}

/// A vendor's element of this name, among the extensions.
pub(super) fn extension<'a, 'i>(element: Element<'a, 'i>, name: &str) -> Option<Element<'a, 'i>> {
    child(element, "extensionElements")?.descendants().find(|inner| tag(*inner) == name)
}

pub(super) fn one_line(text: &str) -> String {
    join(text.split_whitespace(), " ")
}

pub(super) fn condition(holder: Option<Element<'_, '_>>, owner: &Label, faults: &mut Faults<'_>) -> Condition {
    let Some(holder) = holder else { return Condition::Absent };
    let text = text_of(holder);
    match parse_wrapped(&text) {
        _ if text.is_empty() && setting(holder, "resource").is_none() => Condition::Absent,
        Some(expr) => Condition::Known(expr, one_line(&text)),
        None => {
            faults.warn(
                owner,
                format!("has the condition `{}`, which cannot be read, so a caller decides", one_line(&text)),
            );
            Condition::Open
        }
    }
}

pub(super) fn definitions<'a, 'i>(
    event: Element<'a, 'i>,
    index: &Index<'a, 'i>,
    owner: &Label,
    faults: &mut Faults<'_>,
) -> Vec<Element<'a, 'i>> {
    let mut found = Vec::from_iter(elements(event).filter(|inner| tag(*inner).ends_with("EventDefinition")));
    for reference in elements(event).filter(|inner| tag(*inner) == "eventDefinitionRef").map(text_of) {
        match index.get(&reference) {
            Some(definition) => found.push(definition),
            None => faults.error(owner, format!("refers to the event definition `{reference}`, which is not there")),
        }
    }
    found
}

pub(super) fn event(
    definition: Element<'_, '_>,
    index: &Index<'_, '_>,
    owner: &Label,
    faults: &mut Faults<'_>,
) -> Option<Event> {
    let identity = |reference: &str, attribute: &str| {
        let target = index.referred(definition, reference);
        let stated = target.and_then(|target| setting(target, attribute).or(setting(target, "name")));
        stated.or(setting(definition, reference)).map(str::to_owned)
    };
    Some(match tag(definition).trim_end_matches("EventDefinition") {
        "message" => message(definition, index),
        "timer" => timer(definition, owner, faults),
        "signal" => Event::Signal(identity("signalRef", "name").or(owner.name.clone()).unwrap_or_default()),
        "conditional" => Event::Condition(condition(child(definition, "condition"), owner, faults)),
        "error" => Event::Error(identity("errorRef", "errorCode")),
        "escalation" => Event::Escalation(identity("escalationRef", "escalationCode")),
        "cancel" => Event::Cancel,
        "terminate" => Event::Terminate,
        "link" => Event::Link(setting(definition, "name").map(one_line).or(owner.name.clone()).unwrap_or_default()),
        other => {
            faults.refuse(
                owner,
                &if other == "compensate" {
                    "compensation (<compensateEventDefinition>)".to_owned()
                } else {
                    format!("<{}>", tag(definition))
                },
            );
            return None;
        }
    })
}

pub(super) fn message(holder: Element<'_, '_>, index: &Index<'_, '_>) -> Event {
    let message = index.referred(holder, "messageRef");
    let key =
        message.and_then(|message| parse_wrapped(setting(extension(message, "subscription")?, "correlationKey")?));
    Event::Message {
        name: message.and_then(|message| setting(message, "name").or(setting(message, "id"))).map(str::to_owned),
        key: if let Some(Expr::Variable(name)) = key { Some(name) } else { None },
    }
}

fn timer(definition: Element<'_, '_>, owner: &Label, faults: &mut Faults<'_>) -> Event {
    let mut given = elements(definition).map(|inner| (tag(inner), text_of(inner)));
    let Some((kind, text)) = given.find(|(kind, text)| kind.starts_with("time") && !text.is_empty()) else {
        faults.warn(owner, "has a timer without a time, so a caller fires it");
        return Event::Unspecified;
    };
    let timer = timers::read(kind, &text);
    if timer.is_none() {
        faults.warn(owner, format!("has the time `{}`, which cannot be read, so a caller fires it", one_line(&text)));
    } else if timers::is_approximate(&text) {
        faults.warn(owner, format!("waits for `{text}`, in which a month counts as 30 days and a year as 365"));
    }
    timer.map_or(Event::Unspecified, Event::Timer)
}

pub(super) fn repeat(activity: Element<'_, '_>, owner: &Label, faults: &mut Faults<'_>) -> Option<Repeat> {
    if let Some(marker) = child(activity, "standardLoopCharacteristics") {
        let most = setting(marker, "loopMaximum");
        if let Some(most) = most.filter(|most| most.parse::<u32>().is_err()) {
            faults.error(owner, format!("has the loopMaximum `{most}`, which is no count"));
        }
        return Some(Repeat::Loop {
            condition: condition(child(marker, "loopCondition"), owner, faults),
            tests_first: flag(marker, "testBefore").unwrap_or(false),
            // Some tools write 0 for no limit.
            most: most.and_then(|most| most.parse().ok()).filter(|&most| most > 0),
        });
    }
    let marker = child(activity, "multiInstanceLoopCharacteristics")?;
    let throws = ["oneBehaviorEventRef", "noneBehaviorEventRef"].iter().any(|name| setting(marker, name).is_some());
    if setting(marker, "behavior").is_some_and(|behavior| behavior != "All")
        && (throws || child(marker, "complexBehaviorDefinition").is_some())
    {
        faults.refuse(owner, "a multi-instance `behavior` that throws events");
    }
    Some(Repeat::Instances {
        count: count(marker, owner, faults),
        is_sequential: flag(marker, "isSequential").unwrap_or(false),
        completion: condition(child(marker, "completionCondition"), owner, faults),
    })
}

/// A variable holds no list, so a collection `lines` is known by its size, `lines_count`.
fn count(marker: Element<'_, '_>, owner: &Label, faults: &mut Faults<'_>) -> Option<Expr> {
    let read = |text: &str| parse_wrapped(text).or_else(|| parse(text));
    let cardinality = child(marker, "loopCardinality").map(text_of).filter(|text| !text.is_empty());
    let collection =
        setting(marker, "collection").or_else(|| setting(extension(marker, "loopCharacteristics")?, "inputCollection"));
    let count = match (cardinality.as_deref().and_then(read), collection.and_then(read)) {
        (Some(Expr::Value(Val::Int(count))), _) if count < 0 => {
            faults.error(owner, format!("has the loopCardinality {count}, which is no count"));
            return None;
        }
        (None, Some(Expr::Variable(name))) => Some(Expr::Variable(format!("{name}_count"))),
        (count, _) => count,
    };
    if count.is_none() {
        let text = cardinality.as_deref().or(collection).map(|text| format!(" in `{}`", one_line(text)));
        faults.warn(
            owner,
            format!("has no number of instances that can be read{}, so a caller gives it", text.unwrap_or_default()),
        );
    }
    count
}
