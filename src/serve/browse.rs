//! The routes that give a page of something long: rows, tokens, and a person's inbox.

use axum::extract::{Extension, State};
use axum::http::{StatusCode, Uri};

use super::answer::{Failure, reply};
use super::requests::{Answer, Parameters, Segment, Shared, bad, segment};
use crate::error::Result;
use crate::live::Caller;
use crate::live::inbox::Question;
use crate::model::{Relation, find_relation};
use crate::store::{Paging, Sort};

#[derive(Clone, Copy)]
pub(super) enum Holder {
    Place,
    Table,
}

fn search(given: &Parameters) -> Result<Option<String>> {
    let text = given.get::<String>("search")?.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
    if text.as_ref().is_some_and(|text| text.contains('\0')) {
        Err(bad("search", "has a NUL character"))
    } else {
        Ok(text)
    }
}

/// `name`, or `-name` for the other way round.
fn sort(relation: &Relation, text: &str) -> Result<Sort> {
    let by = |name: &str, is_descending| Some(Sort { column: relation.column_named(name)?, is_descending });
    let found = by(text, false).or_else(|| by(text.strip_prefix('-')?, true));
    found.ok_or_else(|| bad("sort", format!("names no column of `{}`", relation.name)))
}

pub(super) async fn rows(State(app): Shared, name: Segment, uri: Uri, holder: Holder) -> Answer {
    let name = segment(name)?;
    let given = Parameters::new(&uri, &["offset", "limit", "sort", "search"])?;
    let (offset, limit) = (given.get("offset")?.unwrap_or(0), given.get::<u64>("limit")?.unwrap_or(100).min(10_000));
    let (search, order) = (search(&given)?, given.get::<String>("sort")?);
    let page = app.read(move |session| {
        let model = session.model();
        let rel = match holder {
            Holder::Place => model.place_named(&name).ok().map(|place| model.places[place].rel),
            Holder::Table => find_relation(&model.relations, &name),
        };
        let Some(rel) = rel else { return Ok(None) };
        let sort = order.map(|text| sort(&model.relations[rel], &text)).transpose()?;
        session.rows(rel, Paging { offset, limit, sort, search }).map(Some)
    });
    let missing = match holder {
        Holder::Place => "is no place of the net",
        Holder::Table => "is no table of the database",
    };
    Ok(reply(&page.await?.ok_or_else(|| Failure(StatusCode::NOT_FOUND, bad("name", missing)))?))
}

pub(super) async fn inbox(State(app): Shared, Extension(caller): Extension<Caller>, uri: Uri) -> Answer {
    let given = Parameters::new(&uri, &["transition", "search", "offset", "limit"])?;
    let question = Question {
        transition: given.get("transition")?,
        search: search(&given)?,
        offset: given.get("offset")?.unwrap_or(0),
        limit: given.get::<usize>("limit")?.unwrap_or(20).min(200),
    };
    Ok(reply(&app.read(move |session| session.inbox(&caller, &question)).await?))
}
