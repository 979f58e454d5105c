//! Decides an `expect` step, and shows what a false one is about.

use std::collections::BTreeSet;

use crate::diagnostic::Diagnostic;
use crate::error::Result;
use crate::live::Session;
use crate::model::{Assertion, Kind, Model, Probe, RelId, check};
use crate::store::Paging;
use crate::syntax::document::Text;
use crate::value::{Val, list};

const MOST_ROWS_SHOWN: u64 = 10;

/// The first of its conjuncts that is false.
pub(super) fn miss(session: &mut Session, text: &Text) -> Result<Option<Diagnostic>> {
    let model = session.model();
    let parts = match check::expectation(&model, text) {
        Ok(parts) => parts,
        Err(diagnostics) => return Ok(diagnostics.into_iter().next()),
    };
    for part in parts {
        if !session.holds(&part)? {
            return Ok(Some(
                Diagnostic::error(part.span, "this is false").hint(facts(session, &model, &part)?.join("\n")),
            ));
        }
    }
    Ok(None)
}

/// A line for each table, place and transition that it names.
fn facts(session: &mut Session, model: &Model, part: &Assertion) -> Result<Vec<String>> {
    let (mut relations, mut lines): (BTreeSet<RelId>, _) = (part.formula.relations(), Vec::new());
    for &(_, probe) in &part.probes {
        match probe {
            Probe::Count(place) => drop(relations.insert(model.places[place].rel)),
            Probe::Enabled(id) => {
                let why = session.why(model.written_name(id), &[])?;
                let reason = why.reasons.first().map_or("it is enabled", |reason| &reason.message);
                lines.push(format!("`{}`: {reason}", why.transition));
            }
            Probe::Deadlock => lines.push(format!("enabled: [{}]", list(session.enabled_names()?))),
        }
    }
    for rel in relations {
        let (relation, page) = (&model.relations[rel], session.rows(rel, Paging::first(MOST_ROWS_SHOWN))?);
        let row = |row: &Vec<Val>| {
            let (values, due) = row.split_at(relation.columns.len().min(row.len()));
            let until = due.first().and_then(Val::as_str).map(|due| format!(" until {due}"));
            format!("({}){}", list(values), until.unwrap_or_default())
        };
        let rows = if page.rows.is_empty() { "nothing".to_owned() } else { list(page.rows.iter().map(row)) };
        let sign = if matches!(relation.kind, Kind::Place | Kind::Answers(_)) { "@" } else { "" };
        lines.push(format!(
            "{sign}{} holds {rows}{}",
            relation.describe(&relation.every_column()),
            if page.more { ", ..." } else { "" }
        ));
    }
    Ok(lines)
}
