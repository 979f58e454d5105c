//! The routes of workers, and `retry`.

use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Extension, State};
use axum::http::StatusCode;
use serde_json::{Value as Json, json};

use super::answer::{Failure, reply};
use super::requests::{Answer as Response, Fields, Segment, Shared, bad, segment};
use super::writer::{Errand, Waiter};
use crate::engine::jobs::Finality;
use crate::error::{Error, ErrorKind};
use crate::live::Caller;
use crate::live::answers::{Answer, Answered, Reply};
use crate::live::claims::{ClaimRequest, MOST_JOBS};

/// In seconds.
const LONGEST_WAIT: f64 = 3600.0;
const LONGEST_NAME: usize = 200;

pub(super) async fn claim(State(app): Shared, Extension(caller): Extension<Caller>, body: Body) -> Response {
    let fields = Fields::read(body, &["transition", "worker", "limit", "wait"]).await?;
    let limit =
        fields.optional("limit", "a whole number above 0", |limit| limit.as_u64().filter(|&limit| limit > 0))?;
    let wait = fields.optional("wait", "seconds, at least 0", |wait| wait.as_f64().filter(|&wait| wait >= 0.0))?;
    let is_short = |name: &&str| name.len() <= LONGEST_NAME;
    let worker = fields.optional("worker", &format!("a string of up to {LONGEST_NAME} bytes"), |name| {
        name.as_str().filter(is_short)
    })?;
    let request = ClaimRequest {
        task: fields.required("transition")?,
        worker: worker.map(str::to_owned),
        limit: limit.map_or(1, |limit| limit.min(MOST_JOBS as u64) as usize),
        caller,
    };
    let until = Instant::now() + Duration::from_secs_f64(wait.unwrap_or(0.0).min(LONGEST_WAIT));
    Ok(reply(&app.write(|reply| Errand::Claim(Waiter { request, until, reply })).await?))
}

fn fields_of(verb: &str) -> Result<&'static [&'static str], Error> {
    match verb {
        "complete" => Ok(&["binding"]),
        "fail" => Ok(&["message", "final"]),
        "extend" => Ok(&[]),
        _ => Err(bad("answer", "is not one of complete, fail and extend")),
    }
}

fn read_reply(verb: &str, fields: &Fields) -> Result<Reply, Error> {
    Ok(match verb {
        "complete" => Reply::Complete(fields.binding()?),
        "fail" => Reply::Fail {
            message: fields.text("message")?.unwrap_or_default(),
            finality: if fields.flag("final")? { Finality::Final } else { Finality::WhileTriesLast },
        },
        _ => Reply::Extend,
    })
}

fn failure(error: Error) -> Failure {
    let is_no_id = error.kind() == ErrorKind::Usage && error.field() == Some("id");
    if is_no_id { Failure(StatusCode::NOT_FOUND, error) } else { error.into() }
}

pub(super) async fn answer(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    path: Segment<(String, String)>,
    body: Body,
) -> Response {
    let (id, verb) = segment(path)?;
    let known = fields_of(&verb).map_err(|error| Failure(StatusCode::NOT_FOUND, error))?;
    let answer = Answer { id, reply: read_reply(&verb, &Fields::read(body, known).await?)?, caller };
    let mut results = app.write(|reply| Errand::Answers(vec![answer], reply)).await?;
    Ok(reply(&results.swap_remove(0).map_err(failure)?))
}

/// Each has a result of its own, so that one bad answer costs no other job.
pub(super) async fn answer_all(State(app): Shared, Extension(caller): Extension<Caller>, body: Body) -> Response {
    let fields = Fields::read(body, &["answers"]).await?;
    let what = format!("a list of up to {MOST_JOBS} answers");
    let listed = fields.optional("answers", &what, |list| list.as_array().filter(|list| list.len() <= MOST_JOBS))?;
    let read = |json: &Json| {
        let verb = json["answer"].as_str().unwrap_or_default();
        let fields = Fields::new(json.clone(), &[fields_of(verb)?, &["id", "answer"]].concat())?;
        Ok(Answer { id: fields.required("id")?, reply: read_reply(verb, &fields)?, caller: caller.clone() })
    };
    let read: Vec<Result<Answer, Error>> =
        listed.ok_or_else(|| bad("answers", "is missing"))?.iter().map(read).collect();
    let answers = read.iter().flatten().cloned().collect();
    let mut results = app.write(|reply| Errand::Answers(answers, reply)).await?.into_iter();
    let shown = |result: Result<Answered, Error>| match result.map_err(failure) {
        Ok(answered) => json!({ "status": 200, "result": answered }),
        Err(Failure(status, error)) => json!({ "status": status.as_u16(), "result": error.to_json() }),
    };
    let each = read.into_iter().filter_map(|answer| answer.map_or_else(|error| Some(Err(error)), |_| results.next()));
    Ok(reply(&Vec::from_iter(each.map(shown))))
}

pub(super) async fn retry(State(app): Shared, Extension(caller): Extension<Caller>, body: Body) -> Response {
    let fields = Fields::read(body, &["transition", "binding"]).await?;
    let (transition, values) = (fields.required("transition")?, fields.binding()?);
    let request = crate::live::FireRequest { transition, values, caller, ..Default::default() };
    Ok(reply(&app.write(|reply| Errand::Retry(request, reply)).await?))
}
