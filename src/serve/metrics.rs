//! `/metrics` and `/healthz`. All figures come from the database, so they cover every process that works on it.

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use serde_json::json;

use super::answer::{Failure, reply};
use super::lock;
use super::requests::{Answer, Shared};
use crate::error::{Error, Result};
use crate::live::Session;
use crate::live::status::Status;
use crate::model::Model;
use crate::store::outcome;

/// A view place is counted up to here.
const MOST_ANSWERS: i64 = 100_000;

/// The firings since the server started.
pub(super) struct Counted {
    firings: IntCounterVec,
    last_seq: i64,
}

impl From<prometheus::Error> for Error {
    fn from(error: prometheus::Error) -> Self {
        Self::storage(format!("cannot make the metrics: {error}"))
    }
}

impl Counted {
    pub fn new(session: &Session) -> Result<Self> {
        let firings = IntCounterVec::new(
            Opts::new("dbnet_firings_total", "Firings since the server started."),
            &["transition", "outcome"],
        )?;
        Ok(Self { firings, last_seq: session.db().last_seq()? })
    }

    fn catch_up(&mut self, session: &Session) -> Result<()> {
        // A rate needs the zero before the first firing.
        for transition in &session.model().transitions {
            let outcomes = [true, false].into_iter().filter(|&committed| committed || transition.action.is_some());
            outcomes
                .for_each(|committed| drop(self.firings.with_label_values(&[&transition.name, outcome(committed)])));
        }
        for tally in session.db().tally(self.last_seq)? {
            self.firings.with_label_values(&[&tally.transition, &tally.outcome]).inc_by(tally.firings as u64);
        }
        self.last_seq = self.last_seq.max(session.db().last_seq()?);
        Ok(())
    }
}

fn gauges(model: &Model, status: &Status) -> Result<Registry> {
    let registry = Registry::new();
    let gauge = |name: &str, help: &str, labels: &[&str], samples: Vec<(Vec<&str>, i64)>| -> Result<()> {
        let family = IntGaugeVec::new(Opts::new(format!("dbnet_{name}"), help), labels)?;
        samples.iter().for_each(|(values, sample)| family.with_label_values(values).set(*sample));
        Ok(registry.register(Box::new(family))?)
    };
    let places = || status.places.iter().map(|(name, place)| (vec![name.as_str()], place));
    let jobs = status.tasks.iter().flat_map(|(name, jobs)| {
        [("running", jobs.running), ("waiting", jobs.waiting), ("incident", jobs.incidents)]
            .map(|(state, count)| (vec![name.as_str(), state], count))
    });
    let alerts =
        model.alerts.iter().map(|alert| (vec![alert.name.as_str()], i64::from(status.alerts.contains(&alert.name))));
    let single = |sample: i64| vec![(Vec::new(), sample)];
    gauge(
        "tokens",
        "Tokens, delayed ones too.",
        &["place"],
        places().filter_map(|(name, place)| Some((name, place.tokens?))).collect(),
    )?;
    gauge(
        "delayed_tokens",
        "Tokens that are not yet due.",
        &["place"],
        places().map(|(name, place)| (name, place.delayed)).collect(),
    )?;
    gauge("jobs", "Jobs that have been claimed at least once.", &["task", "state"], jobs.collect())?;
    let overdue = status.tasks.iter().map(|(name, jobs)| (vec![name.as_str()], jobs.overdue));
    gauge("overdue_jobs", "Running jobs whose lease is over.", &["task"], overdue.collect())?;
    gauge("alert", "1 while the alert is true.", &["name"], alerts.collect())?;
    gauge(
        "parked_bindings",
        "Bindings whose firing changes nothing, up to 1000.",
        &[],
        single(status.parked.len() as i64),
    )?;
    gauge("set_aside_bindings", "Bindings that raise an error.", &[], single(status.errors.len() as i64))?;
    gauge(
        "standstill",
        "1 during a migration, and while the net does not fit its tables.",
        &[],
        single(status.standstill.is_some().into()),
    )?;
    gauge("last_firing", "The number of the last firing.", &[], single(status.firings))?;
    Ok(registry)
}

pub(super) async fn scrape(State(app): Shared) -> Answer {
    let shared = app.clone();
    let text = app.read(move |session| {
        let registry = gauges(&session.model(), &session.status(Some(MOST_ANSWERS))?)?;
        let mut counted = lock(&shared.counted);
        counted.catch_up(session)?;
        registry.register(Box::new(counted.firings.clone()))?;
        Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
    });
    Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text.await?).into_response())
}

/// It needs no token, so it tells nothing more.
pub(super) async fn health(State(app): Shared) -> Answer {
    app.read(|session| session.db().last_seq()).await.map_err(|error| {
        tracing::warn!("not healthy: {error}");
        Failure(StatusCode::SERVICE_UNAVAILABLE, Error::new(error.kind(), "the database does not answer"))
    })?;
    Ok(reply(&json!({ "ok": true })))
}
