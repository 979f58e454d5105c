//! Reads `dbnet_feed`, and keeps it bounded.
//!
//! Rows commit out of the order of their numbers. So a listener's place is a snapshot, and its news are the rows of the
//! transactions that were not yet visible in that. One that has not been seen for a while has lost its place, and with no
//! listener left the triggers fall silent.

use std::time::{Duration, Instant};

use super::Postgres;
use super::call::{Call, Cells};
use crate::error::Result;
use crate::model::{Kind, Model, RelId};
use crate::plan::interest::Interest;
use crate::sql::objects::Object;
use crate::sql::postgres::reports::{self, Removals};
use crate::sql::postgres::values::value_of;
use crate::sql::stored_name;
use crate::store::{Change, Changes, Feed, News, Share, Sharing};
use crate::value::Val;

const HEARTBEAT: Duration = Duration::from_secs(1);

/// A worker that has been silent for so long has no share, and after the second no place.
const ABSENT: &str = "clock_timestamp() - interval '3 seconds'";
const GONE: &str = "clock_timestamp() - interval '30 seconds'";

/// The triggers outlast every listener.
const KEEP_REPORTING: &str = "SELECT setval('dbnet_listening', date_part('epoch', clock_timestamp())::bigint + 40)";

/// With more rows than this, reading the conditions again is the cheaper way.
const ROOM: usize = if cfg!(test) { 60 } else { 50_000 };

/// How often relations without triggers are read again, if anyone has committed.
const UNHEARD_EVERY: Duration = Duration::from_secs(1);

/// What a row of the feed is about. Without columns, only that something has changed is of use.
struct Source {
    rel: RelId,
    columns: Option<Vec<usize>>,
}

/// A row of the feed. With neither cells, anything may have happened to its source.
#[derive(serde::Deserialize)]
struct Report {
    source: String,
    gone: Option<Vec<Option<String>>>,
    come: Option<Vec<Option<String>>>,
}

struct Position {
    snapshot: String,
    /// The transactions that were running when it began to listen. They may have written while the triggers were silent.
    doubtful: Vec<String>,
    /// Of the connection.
    generation: u64,
    beat_at: Instant,
}

pub(super) struct Listener {
    id: i64,
    sources: foldhash::HashMap<String, Source>,
    /// Set if some relation has no trigger: when those were last doubted, and under which snapshot.
    unheard: Option<(Instant, String)>,
    /// `None` before it listens, and once it has lost its place.
    position: Option<Position>,
    /// `None` if something has been missed.
    pending: Option<Changes>,
    pub fires: bool,
    pub share: Share,
    may_have_row: bool,
}

impl Default for Listener {
    fn default() -> Self {
        Self {
            id: rand::random(),
            sources: Default::default(),
            unheard: None,
            position: None,
            pending: None,
            fires: false,
            share: Share::ALL,
            may_have_row: false,
        }
    }
}

/// The running transactions of a snapshot such as `10:20:10,14`.
fn running(snapshot: &str) -> impl Iterator<Item = &str> {
    snapshot.rsplit(':').next().unwrap_or_default().split(',').filter(|id| !id.is_empty())
}

impl Listener {
    pub fn has_place(&self) -> bool {
        self.position.is_some()
    }

    pub fn lose_place(&mut self) {
        (self.position, self.pending) = (None, None);
    }

    /// A new connection would not know the last one's rows for its own.
    pub fn check_connection(&mut self, generation: u64) {
        if self.position.as_ref().is_some_and(|position| position.generation != generation) {
            self.lose_place();
        }
    }

    pub fn question(&self) -> Option<Call> {
        let sql = format!(
            "SELECT pg_current_snapshot(), EXISTS (SELECT FROM dbnet_listeners WHERE id = $1 AND seen > {GONE}), \
             to_json(ARRAY(SELECT id FROM dbnet_listeners WHERE fires AND seen > {ABSENT})), \
             (SELECT json_agg(json_build_array(source, gone::json, come::json)) FROM (SELECT * FROM dbnet_feed \
             WHERE (xid >= pg_snapshot_xmax($2::pg_snapshot) OR xid = ANY (ARRAY(SELECT pg_snapshot_xip($2::pg_snapshot)))) \
             AND pid <> pg_backend_pid() LIMIT {}) AS news)",
            ROOM + 1
        );
        self.position.as_ref().map(|position| Call::new(sql).with(self.id).with(&*position.snapshot))
    }

    /// Shows that it is alive, and deletes what all have read. Whoever holds the lock with this key does that.
    pub fn upkeep(&mut self, key: i64) -> Vec<Call> {
        let Some(position) = self.position.as_mut().filter(|position| position.beat_at.elapsed() >= HEARTBEAT) else {
            return Vec::new();
        };
        position.beat_at = Instant::now();
        let beat = format!(
            "UPDATE dbnet_listeners SET seen = clock_timestamp(), read = $2::pg_snapshot, fires = $3 WHERE id = $1 AND seen > {GONE}"
        );
        let drop_dead =
            format!("DELETE FROM dbnet_listeners WHERE seen < {GONE} AND (SELECT pg_try_advisory_xact_lock($1))");
        let trim = "DELETE FROM dbnet_feed WHERE xid < (SELECT min(pg_snapshot_xmax(read)) FROM dbnet_listeners) \
                    AND NOT EXISTS (SELECT FROM dbnet_listeners WHERE NOT pg_visible_in_snapshot(xid, read)) \
                    AND (SELECT pg_try_advisory_xact_lock($1))";
        vec![
            Call::new(KEEP_REPORTING),
            Call::new(beat).with(self.id).with(&*position.snapshot).with(self.fires),
            Call::new(drop_dead).with(key),
            Call::new(trim).with(key),
        ]
    }

    /// Says whether there are news.
    pub fn take_answer(&mut self, model: &Model, answer: &Cells) -> bool {
        let rows: Vec<Report> = serde_json::from_value(answer.json(3)).unwrap_or_default();
        let Some(position) = self.position.as_mut().filter(|_| answer.flag(1)) else {
            self.lose_place();
            return true;
        };
        position.snapshot = answer.text(0);
        let doubtful = position.doubtful.len();
        position.doubtful.retain(|id| running(&position.snapshot).any(|other| other == id));
        let is_unknown = rows
            .iter()
            .any(|Report { source, gone, come }| gone.is_none() && come.is_none() && self.sources.contains_key(source));
        self.pending.take_if(|pending| {
            is_unknown || pending.len() / 2 + rows.len() > ROOM || position.doubtful.len() < doubtful
        });
        let mut workers: Vec<i64> = serde_json::from_value(answer.json(2)).unwrap_or_default();
        workers.sort_unstable();
        self.share = workers
            .binary_search(&self.id)
            .map_or(Share::ALL, |rank| Share { rank: rank as u64, workers: workers.len() as u64 });
        let is_stale = |(doubted, snapshot): &&mut (Instant, String)| {
            doubted.elapsed() >= UNHEARD_EVERY && *snapshot != position.snapshot
        };
        let has_doubts = self
            .unheard
            .as_mut()
            .filter(is_stale)
            .map(|last| *last = (Instant::now(), position.snapshot.clone()))
            .is_some();
        let Some(pending) = &mut self.pending else { return true };
        for Report { source, gone, come } in &rows {
            let Some(Source { rel, columns: Some(columns) }) = self.sources.get(source) else { continue };
            for (cells, added) in
                [(gone, false), (come, true)].into_iter().filter_map(|(cells, added)| Some((cells.as_ref()?, added)))
            {
                let described = &model.relations[*rel].columns;
                let mut row = vec![Val::Null; described.len()];
                columns
                    .iter()
                    .zip(cells)
                    .for_each(|(&column, cell)| row[column] = value_of(cell.as_deref(), described[column].ty.base));
                pending.push(Change { rel: *rel, added, row: &row, token: None });
            }
        }
        has_doubts || !rows.is_empty()
    }
}

/// A token that is gone enables nothing, unless something minds its being there.
fn removals(model: &Model, rel: RelId) -> Removals {
    let lowest = model.transitions.iter().map(|transition| transition.priority).min();
    let minds = |transition: &crate::model::Transition| {
        (transition.preempts() && Some(transition.priority) > lowest)
            || transition.inhibitors.iter().any(|arc| arc.atom.rel == rel)
    };
    if !model.is_control(rel) || model.transitions.iter().any(minds) {
        Removals::Reported
    } else {
        Removals::Unreported
    }
}

fn fed<'a>(model: &'a Model, interest: &'a Interest) -> impl Iterator<Item = RelId> {
    interest.0.keys().copied().filter(|&rel| matches!(model.relations[rel].kind, Kind::Table | Kind::Place))
}

impl Feed for Postgres {
    fn triggers(&self, model: &Model, interest: &Interest) -> Vec<Object> {
        let trigger =
            |rel| reports::to_the_feed(&self.dialect, &model.relations[rel], &interest.0[&rel], removals(model, rel));
        fed(model, interest).map(trigger).collect()
    }

    fn capturing_triggers(&self, model: &Model) -> Vec<Object> {
        let unseen = model.relations.entries().filter(|(rel, table)| {
            table.kind == Kind::Table && model.actions.iter().any(|action| action.unseen.contains(rel))
        });
        unseen.map(|(_, table)| reports::to_the_firing(&self.dialect, table)).collect()
    }

    fn subscribe(&mut self, interest: &Interest) -> Result<Vec<RelId>> {
        let source = |rel: RelId| {
            let wanted = &interest.0[&rel];
            (
                stored_name(&self.model.relations[rel]),
                Source { rel, columns: (!wanted.is_in_domain).then(|| Vec::from_iter(wanted.columns.iter().copied())) },
            )
        };
        let listener = &mut self.watch.get_mut().listener;
        listener.sources = fed(&self.model, interest).map(source).collect();
        listener.unheard = (listener.sources.len() < Interest::of_worker(&self.model).0.len())
            .then(|| (Instant::now(), String::new()));
        Ok(listener.sources.values().filter(|source| source.columns.is_some()).map(|source| source.rel).collect())
    }

    /// A poll renews it.
    fn is_renewal_due(&self) -> bool {
        self.is_concurrent() && !self.watch.borrow().listener.has_place()
    }

    /// Nothing has been written yet, so the transaction can make way.
    fn renew(&mut self) -> Result<()> {
        if !self.is_concurrent() {
            return Ok(());
        }
        let (id, fires) = (self.watch.get_mut().listener.id, self.watch.get_mut().listener.fires);
        let enrol = "INSERT INTO dbnet_listeners VALUES ($1, clock_timestamp(), pg_current_snapshot(), $2) \
                     ON CONFLICT (id) DO UPDATE SET seen = excluded.seen, read = excluded.read, fires = $2";
        let calls = [KEEP_REPORTING, "LISTEN dbnet", "BEGIN"]
            .map(Call::once)
            .into_iter()
            .chain([Call::once(enrol).with(id).with(fires)]);
        let calls = calls.chain(["COMMIT", "SELECT pg_current_snapshot()"].map(Call::once));
        let snapshot = self
            .between_transactions(|link| link.ask_all(calls.collect()))?
            .pop()
            .unwrap_or_default()
            .into_row()
            .text(0);
        let (generation, watch) = (self.link.get_mut().generation, self.watch.get_mut());
        let doubtful = running(&snapshot).map(str::to_owned).collect();
        watch.listener.position = Some(Position { snapshot, doubtful, generation, beat_at: Instant::now() });
        (watch.listener.pending, watch.listener.may_have_row, watch.next_due) = (Some(Changes::default()), true, None);
        self.doubt_all_tokens();
        Ok(())
    }

    /// Taking news in holds nobody up.
    fn backlog(&self) -> Result<u64> {
        Ok(0)
    }

    fn news(&mut self) -> Result<News> {
        let listener = &mut self.watch.get_mut().listener;
        let Some(changes) =
            std::mem::replace(&mut listener.pending, listener.position.as_ref().map(|_| Changes::default()))
        else {
            self.doubt_all_tokens();
            return Ok(News::Lost);
        };
        let model = self.model.clone();
        for change in changes.iter().filter(|change| model.is_control(change.rel)) {
            self.doubt_token(change.rel, change.row);
        }
        Ok(News::Rows(changes))
    }

    /// Its row goes with the connection.
    fn may_be_listed(&self) -> bool {
        false
    }

    fn unsubscribe(&mut self) -> Result<()> {
        let listener = &mut self.watch.get_mut().listener;
        listener.lose_place();
        if std::mem::take(&mut listener.may_have_row) {
            let leave = Call::once("DELETE FROM dbnet_listeners WHERE id = $1").with(listener.id);
            self.link.get_mut().ask(leave)?;
        }
        Ok(())
    }
}

impl Drop for Postgres {
    /// So that the other workers take its share at once. If this fails, they do a little later.
    fn drop(&mut self) {
        if self.link.get_mut().is_connected() && !self.link.get_mut().is_in_transaction() {
            self.link.get_mut().settings.busy_timeout = Duration::ZERO;
            let _ = self.unsubscribe();
        }
    }
}
