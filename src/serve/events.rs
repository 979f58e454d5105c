//! Server-sent events. Each client reads the journal at its own pace, so none is buffered for, and none can fall out.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};

use super::App;
use crate::error::Result;
use crate::store::Filter;

const PAGE: usize = 500;
/// Changes that come faster than this share one event.
const PAUSE: Duration = Duration::from_millis(50);

/// A `firing` event for each journal row after `after`, if `firings`, and a `change` event whenever the file has changed.
pub(super) async fn stream(app: Arc<App>, after: Option<i64>, firings: bool) -> Result<Response> {
    let mut version = app.version.clone();
    version.mark_changed();
    let after = match after {
        Some(after) => after,
        None => app.read(|session| session.db().last_seq()).await?,
    };
    let batches = stream::unfold((app, version, after, true), move |(app, mut version, after, behind)| async move {
        if !behind {
            tokio::time::sleep(PAUSE).await;
            version.changed().await.ok()?;
        }
        version.mark_unchanged();
        let read = app.read(move |session| {
            let mut entries = Vec::new();
            if firings {
                session.db().entries(&Filter { after, ..Filter::default() }, &mut |entry| {
                    entries.push(entry);
                    Ok(entries.len() < PAGE)
                })?;
            }
            Ok((entries, session.db().last_seq()?))
        });
        let (entries, last) = read.await.ok()?;
        let behind = entries.len() == PAGE;
        let fired = entries.iter().map(|entry| {
            Event::default()
                .event("firing")
                .id(entry.seq.to_string())
                .data(serde_json::to_string(entry).unwrap_or_default())
        });
        let change = (!behind).then(|| Event::default().event("change").data(format!("{{\"firings\":{last}}}")));
        let events: Vec<Event> = fired.chain(change).collect();
        // After a sandbox's undo, the journal ends earlier than it did.
        let after =
            entries.last().map_or(if app.sandbox.is_some() { after.min(last) } else { after }, |entry| entry.seq);
        Some((stream::iter(events), (app, version, after, behind)))
    });
    Ok(Sse::new(batches.flatten().map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()).into_response())
}
