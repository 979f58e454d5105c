//! Server-sent events. Each client reads the journal at its own pace, so none is buffered for, and none can fall out.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Value as Json, json};
use tokio::sync::watch;

use super::App;
use super::integers::Ints;
use crate::error::{ErrorKind, Result};
use crate::live::Session;
use crate::store::Filter;

const PAGE: usize = 500;
/// Changes that come faster than this share one event.
const PAUSE: Duration = Duration::from_millis(50);

/// A client's place in the journal.
struct Follower {
    app: Arc<App>,
    version: watch::Receiver<u64>,
    /// The last firing that it has had, or has been told that it cannot have.
    after: i64,
    /// The id that it would come back with.
    last_id: Option<i64>,
    is_behind: bool,
    /// `None` if it wants no firings.
    firings: Option<Ints>,
}

/// A `firing` event for each journal row after `after`, a `gap` for those that are gone, and a `change` whenever the file
/// has changed. The first has an id too, so a client that comes back misses nothing, even before its first firing.
pub(super) async fn stream(app: Arc<App>, after: Option<i64>, firings: Option<Ints>) -> Result<Response> {
    let version = app.version.clone();
    let after = match after {
        Some(after) => after.max(0),
        None => app.read(|session| session.db().last_seq()).await?,
    };
    let follower = Follower { app, version, after, last_id: None, is_behind: true, firings };
    let batches = stream::unfold(follower, async |mut follower| Some((stream::iter(follower.next().await?), follower)));
    Ok(Sse::new(batches.flatten().map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()).into_response())
}

impl Follower {
    /// `None` ends the stream.
    async fn next(&mut self) -> Option<Vec<Event>> {
        if !self.is_behind {
            tokio::time::sleep(PAUSE).await;
            self.version.changed().await.ok()?;
        }
        self.version.mark_unchanged();
        let (after, wants_firings) = (self.after, self.firings.is_some());
        let read = move |session: &mut Session| {
            let mut entries = Vec::new();
            if wants_firings {
                session.db().entries(&Filter { after, ..Filter::default() }, &mut |entry| {
                    entries.push(entry);
                    Ok(entries.len() < PAGE)
                })?;
            }
            Ok((entries, session.db().last_seq()?, session.db().last_deleted()?))
        };
        let (entries, last, deleted) = loop {
            match self.app.read(read).await {
                // The database may be back in a moment.
                Err(error) if error.kind() == ErrorKind::Busy && self.version.has_changed().is_ok() => {
                    tokio::time::sleep(PAUSE).await
                }
                done => break done.ok()?,
            }
        };
        self.is_behind = entries.len() == PAGE;
        let mut events = Vec::new();
        for entry in entries {
            events.extend(self.gap_before(entry.seq.min(deleted.saturating_add(1))));
            events.push(self.event("firing", entry.seq, self.firings?.applied(json!(entry))));
        }
        if !self.is_behind {
            events.extend(self.gap_before(last.min(deleted) + 1));
            // After an undo, or with a file that was put back, the journal ends earlier than it did.
            let rewinds = wants_firings && self.after > last;
            events.extend(rewinds.then(|| self.event("rewind", last, json!({ "firings": last }))));
            events.push(self.event("change", last, json!({ "firings": last })));
        }
        Some(events)
    }

    /// Whether they were pruned or deleted by hand, the numbers show it.
    fn gap_before(&mut self, seq: i64) -> Option<Event> {
        let (first, last) = (self.after.saturating_add(1), seq - 1);
        (self.firings.is_some() && first <= last)
            .then(|| self.event("gap", last, json!({ "first": first, "last": last })))
    }

    fn event(&mut self, name: &str, id: i64, data: Json) -> Event {
        self.after = id;
        let event = Event::default().event(name);
        let is_new = self.last_id.replace(id) != Some(id);
        if is_new { event.id(id.to_string()) } else { event }.data(data.to_string())
    }
}
