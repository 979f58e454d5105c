//! XES (IEEE 1849): a trace for each value of the case variable.

use std::io::Write;

use super::events::{EventTypes, Role};
use super::{Journal, put};
use crate::diagnostic::suggest;
use crate::error::{Error, Result};
use crate::formats::escape;
use crate::store::sqlite::grouping::Grouping;
use crate::value::Val;

const HEAD: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<log xes.version="1849.2016" xes.features="" xmlns="http://www.xes-standard.org/">
  <extension name="Concept" prefix="concept" uri="http://www.xes-standard.org/concept.xesext"/>
  <extension name="Time" prefix="time" uri="http://www.xes-standard.org/time.xesext"/>
  <extension name="Lifecycle" prefix="lifecycle" uri="http://www.xes-standard.org/lifecycle.xesext"/>
  <extension name="Organizational" prefix="org" uri="http://www.xes-standard.org/org.xesext"/>
  <global scope="trace">
    <string key="concept:name" value=""/>
  </global>
  <global scope="event">
    <string key="concept:name" value=""/>
    <date key="time:timestamp" value="1970-01-01T00:00:00.000Z"/>
    <string key="lifecycle:transition" value="complete"/>
  </global>
  <classifier name="Activity" keys="concept:name"/>
"#;

fn attribute(key: &str, value: &Val) -> String {
    let tag = match value {
        Val::Int(_) => "int",
        Val::Real(_) | Val::Decimal { .. } => "float",
        Val::Time(_) => "date",
        Val::Uuid(..) => "id",
        Val::True | Val::False => "boolean",
        _ => "string",
    };
    format!("<{tag} key=\"{}\" value=\"{}\"/>", escape(key), escape(&value.plain()))
}

/// A firing that lacks the variable belongs to the case of an object of the same type, or to none.
/// Returns how many firings were left out.
pub(crate) fn write(journal: &Journal<'_>, case: Option<&str>, out: &mut dyn Write) -> Result<u64> {
    let mut types = EventTypes::new(journal.model);
    let variables = || types.all.iter().flat_map(|event_type| &event_type.roles);
    let fresh = journal
        .model
        .written_transitions()
        .find_map(|(_, transition)| transition.fresh.of(&transition.vars).first())
        .map(|variable| variable.name.as_str());
    let object = variables().find(|role| matches!(role.1, Role::Object(_))).map(|role| role.0.as_str());
    let case = case
        .or(fresh)
        .or(object)
        .ok_or_else(|| {
            Error::usage("the net has no fresh value and no named type: name the case variable with --case")
        })?
        .to_owned();
    if variables().all(|role| role.0 != case) {
        let known: std::collections::BTreeSet<&str> = variables().map(|role| role.0.as_str()).collect();
        return Err(Error::usage(format!("no transition has a variable `{case}`; {}", suggest(&case, known))));
    }
    let case_type = types.object_type(&case).cloned();
    let (mut traces, mut left_out) = (Grouping::new()?, 0);
    journal.each(|entry| {
        let event = types.event(&entry);
        let by_type =
            || event.objects.iter().find(|object| Some(&object.0) == case_type.as_ref()).map(|object| &object.1);
        let Some(name) = entry.binding.get(&case).filter(|value| !value.is_null()).or_else(by_type).map(Val::plain)
        else {
            left_out += 1;
            return Ok(());
        };
        let mut xml = format!(
            "    <event>{}<date key=\"time:timestamp\" value=\"{}\"/>",
            attribute("concept:name", &Val::text(&entry.transition)),
            escape(&entry.at)
        );
        xml += &attribute("lifecycle:transition", &Val::text("complete"));
        xml.extend(entry.user.iter().map(|user| attribute("org:resource", &Val::text(user))));
        xml.extend(
            event.attributes.iter().map(|(at, value)| attribute(&types.all[event.kind].attributes[*at].0, value)),
        );
        xml.extend(
            event
                .objects
                .iter()
                .filter(|object| !["outcome", "constraint"].contains(&object.2.as_str()))
                .map(|(_, value, variable)| attribute(variable, value)),
        );
        traces.add(&name, &(xml + "</event>\n"))
    })?;
    put(
        out,
        &format!(
            "{HEAD}  {}\n  {}\n",
            attribute("concept:name", &Val::text(&journal.model.name)),
            attribute("lifecycle:model", &Val::text("standard"))
        ),
    )?;
    let mut close = "";
    traces.each(|opened, xml| {
        if let Some(name) = opened {
            let (before, name) =
                (std::mem::replace(&mut close, "  </trace>\n"), attribute("concept:name", &Val::text(&name)));
            put(out, &format!("{before}  <trace>\n    {name}\n"))?;
        }
        put(out, &xml)
    })?;
    put(out, &format!("{close}</log>\n"))?;
    Ok(left_out)
}
