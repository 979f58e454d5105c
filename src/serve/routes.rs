//! The routes. `openapi.json` describes them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::Response;
use axum::routing::{get, post};
use serde_json::{Value as Json, json};

use super::answer::{Failure, refusal, reply};
use super::integers::Ints;
use super::sandbox::Command;
use super::writer::Job;
use super::{App, describe, events, guard, integers, lock};
use crate::diagnostic::suggest;
use crate::engine::request::{Ambiguity, Given};
use crate::error::Error;
use crate::formats::draw::{Format, Picture};
use crate::live::FireRequest;
use crate::model::find_relation;
use crate::store::Entry;
use crate::store::Filter;
use crate::value::Val;
use crate::verify;

const MOST_BODY_BYTES: usize = 1 << 20;
/// The sandbox's `verify` answers within this time, with what it has found.
const LONGEST_SEARCH: Duration = Duration::from_secs(20);

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/canvas.js", SCRIPT, include_str!("page/canvas.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/firing.js", SCRIPT, include_str!("page/firing.js")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/panels.js", SCRIPT, include_str!("page/panels.js")),
    ("/sandbox.js", SCRIPT, include_str!("page/sandbox.js")),
    ("/api/openapi.json", "application/json", include_str!("openapi.json")),
];

type Segment = Result<Path<String>, axum::extract::rejection::PathRejection>;
type Shared = State<Arc<App>>;
type Answer = Result<Response, Failure>;

fn bad(field: &str, message: impl std::fmt::Display) -> Error {
    Error::usage(format!("`{field}` {message}")).at_field(field)
}

pub(super) fn router(app: Arc<App>) -> Router {
    let mut router = Router::new()
        .route("/api/net", get(net))
        .route("/api/status", get(status))
        .route("/api/enabled", get(enabled))
        .route("/api/why", get(why))
        .route("/api/log", get(log))
        .route("/api/places/{name}", get(|app, name, uri| rows(app, name, uri, true)))
        .route("/api/tables/{name}", get(|app, name, uri| rows(app, name, uri, false)))
        .route("/api/events", get(follow))
        .route("/api/fire", post(fire));
    if app.sandbox.is_some() {
        router = router.route("/api/sandbox/{command}", post(sandbox));
    }
    for (path, kind, text) in FILES {
        router = router.route(path, get(move || async move { ([(header::CONTENT_TYPE, kind)], text) }));
    }
    router
        .fallback(async || refusal(StatusCode::NOT_FOUND, "there is no such route: see /api/openapi.json", None))
        .method_not_allowed_fallback(async || {
            refusal(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method", None)
        })
        .layer(axum::middleware::from_fn(integers::rewrite))
        .layer(axum::middleware::from_fn_with_state(app.clone(), guard::check))
        .with_state(app)
}

/// A query string, with no parameter but the known ones.
struct Parameters(HashMap<String, String>);

impl Parameters {
    fn new(uri: &Uri, known: &[&str]) -> Result<Self, Error> {
        let Query(all) =
            Query::<HashMap<String, String>>::try_from_uri(uri).map_err(|error| Error::usage(error.body_text()))?;
        only_known(all.keys().filter(|name| *name != integers::PARAMETER), known).map(|()| Self(all))
    }

    fn get<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        self.0.get(name).map(|text| text.parse().map_err(|_| bad(name, format!("cannot be `{text}`")))).transpose()
    }

    fn binding(&self) -> Result<Vec<(String, Given)>, Error> {
        self.get::<Json>("binding")?.map_or(Ok(Vec::new()), |json| binding(&json))
    }
}

fn only_known<'a>(names: impl IntoIterator<Item = &'a String>, known: &[&str]) -> Result<(), Error> {
    let unknown = names.into_iter().find(|name| !known.contains(&name.as_str()));
    unknown.map_or(Ok(()), |name| Err(bad(name, format!("is unknown; {}", suggest(name, known.iter().copied())))))
}

fn binding(json: &Json) -> Result<Vec<(String, Given)>, Error> {
    let pairs = json.as_object().ok_or_else(|| bad("binding", "must be an object"))?.iter();
    let value = |name: &String, json| {
        Val::from_json(json)
            .ok_or_else(|| bad(&format!("binding.{name}"), "must be a string, a number, a Boolean or null"))
    };
    pairs.map(|(name, json)| Ok((name.clone(), Given::Value(value(name, json)?)))).collect()
}

/// A JSON object with no field but the known ones. An empty body is an empty object.
async fn object(body: Body, known: &[&str]) -> Result<Json, Failure> {
    let too_large = |_| {
        Failure(
            StatusCode::PAYLOAD_TOO_LARGE,
            bad("body", format!("is larger than the limit of {MOST_BODY_BYTES} bytes")),
        )
    };
    let bytes = axum::body::to_bytes(body, MOST_BODY_BYTES).await.map_err(too_large)?;
    let json = if bytes.is_empty() {
        json!({})
    } else {
        serde_json::from_slice(&bytes).map_err(|error| bad("body", format!("is not JSON: {error}")))?
    };
    only_known(json.as_object().ok_or_else(|| bad("body", "must be a JSON object"))?.keys(), known)?;
    Ok(json)
}

async fn net(State(app): Shared) -> Answer {
    let own = app.clone();
    let described = app.read(move |session| {
        let (model, mut picture) = (session.model(), lock(&own.picture));
        picture.take_if(|(drawn, _)| !Arc::ptr_eq(drawn, &model));
        let mut json = describe::net(session.db().dialect(), &model);
        json["error"] = json!(session.fit.standstill());
        json["svg"] =
            json!(picture.get_or_insert_with(|| (model.clone(), Picture::of_net(&model, None).render(Format::Svg))).1);
        Ok(json)
    });
    let mut json = described.await?;
    (json["read_only"], json["run"], json["sandbox"]) =
        (json!(app.options.read_only), json!(app.options.run), json!(app.sandbox.is_some()));
    app.sandbox.iter().for_each(|shown| json["error"] = json!(lock(shown).error));
    Ok(reply(&json))
}

async fn status(State(app): Shared, uri: Uri) -> Answer {
    let cap = Parameters::new(&uri, &["cap"])?.get::<u32>("cap")?.map(i64::from);
    let (status, edition) = app.read(move |session| Ok((session.status(cap)?, session.db().edition()?))).await?;
    let mut json = json!(status);
    json["edition"] = json!(app.sandbox.as_ref().map_or_else(
        || format!("{}.{}{}", edition.schema, edition.net.unwrap_or(0), if edition.is_paused { ".paused" } else { "" }),
        |shown| lock(shown).revision.to_string()
    ));
    Ok(reply(&json))
}

async fn enabled(State(app): Shared, uri: Uri) -> Answer {
    let given = Parameters::new(&uri, &["transition", "binding", "limit"])?;
    let (transition, values, limit) = (given.get::<String>("transition")?, given.binding()?, given.get("limit")?);
    Ok(reply(
        &app.read(move |session| session.enabled(transition.as_deref(), &values, limit.unwrap_or(usize::MAX))).await?,
    ))
}

async fn why(State(app): Shared, uri: Uri) -> Answer {
    let given = Parameters::new(&uri, &["transition", "binding"])?;
    let (transition, values) =
        (given.get::<String>("transition")?.ok_or_else(|| bad("transition", "is missing"))?, given.binding()?);
    Ok(reply(&app.read(move |session| session.why(&transition, &values)).await?))
}

async fn log(State(app): Shared, uri: Uri) -> Answer {
    let given = Parameters::new(&uri, &["after", "before", "limit", "transition", "value"])?;
    let (after, limit) = (given.get("after")?, given.get::<u32>("limit")?.unwrap_or(1000).min(100_000));
    let last = after.is_none().then_some(limit);
    let filter = Filter {
        after: after.unwrap_or(0),
        before: given.get("before")?,
        transition: given.get("transition")?,
        value: given.get("value")?,
        last,
    };
    let entries = app.read(move |session| {
        let mut entries = Vec::new();
        session.db().entries(&filter, &mut |entry| {
            entries.extend((entries.len() < limit as usize).then_some(entry));
            Ok(entries.len() < limit as usize)
        })?;
        Ok(entries)
    });
    Ok(reply(&entries.await?))
}

fn segment(name: Segment) -> Result<String, Error> {
    name.map(|name| name.0).map_err(|_| bad("name", "is not valid UTF-8"))
}

async fn rows(State(app): Shared, name: Segment, uri: Uri, is_place: bool) -> Answer {
    let name = segment(name)?;
    let given = Parameters::new(&uri, &["offset", "limit"])?;
    let (offset, limit) = (given.get("offset")?.unwrap_or(0), given.get::<u64>("limit")?.unwrap_or(100).min(10_000));
    let page = app.read(move |session| {
        let model = session.model();
        let rel = if is_place {
            model.place_named(&name).ok().map(|place| model.places[place].rel)
        } else {
            find_relation(&model.relations, &name)
        };
        rel.map(|rel| session.rows(rel, offset, limit)).transpose()
    });
    let missing = || {
        Failure(
            StatusCode::NOT_FOUND,
            bad("name", if is_place { "is no place of the net" } else { "is no table of the database" }),
        )
    };
    Ok(reply(&page.await?.ok_or_else(missing)?))
}

async fn follow(State(app): Shared, uri: Uri, headers: HeaderMap) -> Answer {
    let given = Parameters::new(&uri, &["after", "firings"])?;
    let resumed = headers.get("last-event-id").map(|id| {
        id.to_str().ok().and_then(|id| id.parse().ok()).ok_or_else(|| bad("Last-Event-ID", "must be a sequence number"))
    });
    let firings = given.get("firings")?.unwrap_or(true).then(|| Ints::of(&uri).unwrap_or(Ints::Numbers));
    Ok(events::stream(app, resumed.transpose()?.or(given.get("after")?), firings).await?)
}

async fn fire(State(app): Shared, body: Body) -> Answer {
    let json = object(body, &["transition", "binding", "key", "any"]).await?;
    let optional = |field: &str| Some(&json[field]).filter(|value| !value.is_null());
    let text =
        |field: &str, value: &Json| value.as_str().map(str::to_owned).ok_or_else(|| bad(field, "must be a string"));
    let request = FireRequest {
        transition: text("transition", &json["transition"])?,
        values: optional("binding").map(binding).transpose()?.unwrap_or_default(),
        key: optional("key").map(|key| text("key", key)).transpose()?,
        ambiguity: match optional("any").map_or(Some(false), Json::as_bool) {
            Some(true) => Ambiguity::TakeFirst,
            Some(false) => Ambiguity::Refuse,
            None => return Err(bad("any", "must be true or false").into()),
        },
    };
    Ok(reply(&app.write(|answer| Job::Fire(request, answer)).await?))
}

async fn sandbox(State(app): Shared, name: Segment, body: Body) -> Answer {
    let name = segment(name)?;
    let json = object(body, if name == "play" { &["trace"] } else { &[] }).await?;
    let command = match name.as_str() {
        "step" => Command::Step,
        "undo" => Command::Undo,
        "reset" => Command::Play(Vec::new()),
        "play" => {
            let steps =
                json["trace"].as_array().ok_or_else(|| bad("trace", "must be a list of firings"))?.iter().enumerate();
            Command::Play(
                steps
                    .map(|(at, step)| {
                        Entry::from_json(step)
                            .map_err(|field| bad(&format!("trace.{at}.{field}"), "is missing or malformed"))
                    })
                    .collect::<Result<_, _>>()?,
            )
        }
        "verify" => return search(&app).await,
        _ => {
            return Err(Failure(
                StatusCode::NOT_FOUND,
                bad("command", "is not one of step, undo, reset, play and verify"),
            ));
        }
    };
    Ok(reply(&app.write(|answer| Job::Sandbox(command, answer)).await?))
}

async fn search(app: &App) -> Answer {
    let shown = app.sandbox.as_ref().map(|shown| lock(shown).clone()).ok_or_else(super::stopping)?;
    let task = tokio::task::spawn_blocking(move || {
        let (start, interrupt) = (Instant::now(), AtomicBool::new(false));
        let progress = |_, _| interrupt.store(start.elapsed() > LONGEST_SEARCH, Ordering::Relaxed);
        let options = verify::Options { from: shown.from, max_memory: 1 << 30, ..verify::Options::default() };
        verify::verify(&shown.definition, &options, verify::Watcher { interrupt: &interrupt, progress: &progress })
    });
    Ok(reply(&task.await.map_err(|_| super::stopping())??))
}
