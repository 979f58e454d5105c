//! The routes. `openapi.json` describes them.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Extension, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::routing::{get, post};
use serde_json::json;

use super::answer::{Failure, refusal, reply};
use super::browse::{self, Holder};
use super::integers::Ints;
use super::requests::{Answer, Fields, Parameters, Segment, Shared, bad, segment};
use super::sandbox::Command;
use super::writer::Errand;
use super::{App, describe, drawing, events, guard, integers, lock, metrics, tasks};
use crate::engine::request::Ambiguity;
use crate::error::Error;
use crate::live::{Caller, FireRequest, case};
use crate::store::{Entry, Filter};

const SCRIPT: &str = "text/javascript; charset=utf-8";
macro_rules! script {
    ($name:literal) => {
        (concat!("/", $name), SCRIPT, include_str!(concat!("page/", $name)))
    };
}

const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/api/openapi.json", "application/json", include_str!("openapi.json")),
    script!("address.js"),
    script!("api.js"),
    script!("canvas.js"),
    script!("case.js"),
    script!("details.js"),
    script!("forms.js"),
    script!("inbox.js"),
    script!("journal.js"),
    script!("main.js"),
    script!("notice.js"),
    script!("panel.js"),
    script!("picture.js"),
    script!("problems.js"),
    script!("sandbox.js"),
    script!("tables.js"),
    script!("values.js"),
    script!("widgets.js"),
    script!("vendor/preact.js"),
];

pub(super) fn router(app: Arc<App>) -> Router {
    let mut router = Router::new()
        .route("/api/net", get(net))
        .route("/api/status", get(status))
        .route("/api/enabled", get(enabled))
        .route("/api/why", get(why))
        .route("/api/log", get(log))
        .route("/api/places/{name}", get(|app, name, uri| browse::rows(app, name, uri, Holder::Place)))
        .route("/api/tables/{name}", get(|app, name, uri| browse::rows(app, name, uri, Holder::Table)))
        .route("/api/inbox", get(browse::inbox))
        .route("/api/drawing", get(drawing::route))
        .route("/api/events", get(follow))
        .route("/api/case", get(one_case))
        .route("/api/fire", post(fire))
        .route("/api/retry", post(tasks::retry))
        .route("/api/tasks/claim", post(tasks::claim))
        .route("/api/tasks/answers", post(tasks::answer_all))
        .route("/api/tasks/{id}/{verb}", post(tasks::answer))
        .route("/metrics", get(metrics::scrape))
        .route("/healthz", get(metrics::health));
    if app.sandbox.is_some() {
        router = router.route("/api/sandbox/{command}", post(sandbox));
    }
    for &(path, kind, text) in FILES {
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

async fn net(State(app): Shared, Extension(caller): Extension<Caller>, uri: Uri) -> Answer {
    let is_drawn = Parameters::all(&uri)?.get("drawing")?.unwrap_or(true);
    let described = app.read(move |session| {
        let model = session.model();
        let mut json = describe::net(session.db().dialect(), &model, &caller);
        json["error"] = json!(session.fit.standstill());
        Ok((json, model))
    });
    let (mut json, model) = described.await?;
    if is_drawn {
        json["svg"] = json!(drawing::svg(&app, model, drawing::View::default()).await?);
    }
    (json["read_only"], json["run"], json["sandbox"]) =
        (json!(app.options.read_only), json!(app.options.run), json!(app.sandbox.is_some()));
    app.sandbox.iter().for_each(|shown| json["error"] = json!(lock(shown).error));
    Ok(reply(&json))
}

async fn status(State(app): Shared, Extension(caller): Extension<Caller>, uri: Uri) -> Answer {
    let cap = Parameters::new(&uri, &["cap"])?.get::<u32>("cap")?.map(i64::from);
    let (status, edition) = app.read(move |session| Ok((session.status(cap)?, session.db().edition()?))).await?;
    let mut json = json!(status);
    let edition = app.sandbox.as_ref().map_or_else(
        || format!("{}.{}{}", edition.schema, edition.net.unwrap_or(0), if edition.is_paused { ".paused" } else { "" }),
        |shown| lock(shown).revision.to_string(),
    );
    // What `/api/net` says depends on who asks, and on what they may do.
    let rights = caller.name.iter().chain(caller.may.iter().flat_map(|may| may.iter()));
    json["edition"] = json!(crate::value::join([&edition].into_iter().chain(rights), " "));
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

async fn follow(State(app): Shared, uri: Uri, headers: HeaderMap) -> Answer {
    let given = Parameters::new(&uri, &["after", "firings"])?;
    let resumed = headers.get("last-event-id").map(|id| {
        id.to_str().ok().and_then(|id| id.parse().ok()).ok_or_else(|| bad("Last-Event-ID", "must be a sequence number"))
    });
    let firings = given.get("firings")?.unwrap_or(true).then(|| Ints::of(&uri).unwrap_or(Ints::Numbers));
    Ok(events::stream(app, resumed.transpose()?.or(given.get("after")?), firings).await?)
}

async fn one_case(State(app): Shared, uri: Uri) -> Answer {
    let mut given = Parameters::all(&uri)?;
    // A type may be called `last`.
    let last = if given.0.len() > 1 { given.get("last")? } else { None };
    last.map(|_| given.0.remove("last"));
    let [(name, text)] = <[_; 1]>::try_from(Vec::from_iter(given.0))
        .map_err(|_| Error::usage("name one value of a named type, as in ?order=17"))?;
    Ok(reply(&app.read(move |session| session.case(&name, &text, last.unwrap_or(case::MOST_FIRINGS))).await?))
}

async fn fire(State(app): Shared, Extension(caller): Extension<Caller>, body: Body) -> Answer {
    let fields = Fields::read(body, &["transition", "binding", "typed", "key", "any"]).await?;
    let request = FireRequest {
        transition: fields.required("transition")?,
        values: [fields.binding()?, fields.typed()?].concat(),
        key: fields.text("key")?,
        ambiguity: if fields.flag("any")? { Ambiguity::TakeFirst } else { Ambiguity::Refuse },
        caller,
    };
    Ok(reply(&app.write(|answer| Errand::Fire(request, answer)).await?))
}

async fn sandbox(State(app): Shared, name: Segment, body: Body) -> Answer {
    let name = segment(name)?;
    let Fields(json) = Fields::read(body, if name == "play" { &["trace"] } else { &[] }).await?;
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
    Ok(reply(&app.write(|answer| Errand::Sandbox(command, answer)).await?))
}

async fn search(app: &App) -> Answer {
    let shown = app.sandbox.as_ref().map(|shown| lock(shown).clone()).ok_or_else(super::stopping)?;
    let task = tokio::task::spawn_blocking(move || shown.verify());
    Ok(reply(&task.await.map_err(|_| super::stopping())??))
}
