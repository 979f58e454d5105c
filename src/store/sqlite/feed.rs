//! Reads `dbnet_feed`, and keeps it bounded.
//!
//! A listener's row says up to which `seq` the triggers are to write for it: [`ROOM`] past what it has read. It moves that
//! on now and then, and deletes what all have read. One that has not done so in time, or has died, has lost its place.

use rusqlite::config::DbConfig;

use super::Sqlite;
use super::connection::Connection;
use super::prepared::Prepared;
use super::values::decode;
use crate::error::{Error, Result};
use crate::model::{Kind, Model, RelId};
use crate::plan::interest::Interest;
use crate::sql::objects::{Object, ObjectKind};
use crate::sql::sqlite::feed::{self, WIDTH};
use crate::sql::stored_name;
use crate::store::{Change, Changes, Feed, Installation, News};
use crate::value::Val;

/// The most rows that wait for a listener.
const ROOM: i64 = if cfg!(test) { 60 } else { 50_000 };
/// A listener moves on after it has read this many. It deletes at most five times as many at once.
const STEP: i64 = if cfg!(test) { 10 } else { 1000 };
/// Each connection to the file parses every trigger, so a huge net has them only on its first tables and places.
const MOST_SOURCES: usize = 256;

/// What a row of the feed is about.
struct Source {
    rel: RelId,
    columns: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Position {
    /// The last `seq` that has been taken in.
    read: i64,
    until: i64,
}

/// Whether this connection's own writes go into the feed.
#[derive(Clone, Copy, PartialEq)]
enum Voice {
    Speaking,
    /// Nobody else listens.
    Silent,
}

pub(super) struct Listener {
    id: i64,
    sources: foldhash::HashMap<String, Source>,
    /// The control places that are none of them.
    unheard_places: Vec<RelId>,
    /// `None` before it listens, and once it has lost its place.
    position: Option<Position>,
    may_have_row: bool,
    /// `None` until the store is armed.
    voice: Option<Voice>,
    /// With none, a silent connection can do without triggers altogether.
    has_users_triggers: bool,
    bounds: Prepared,
    rows: Prepared,
}

impl Default for Listener {
    fn default() -> Self {
        let bounds =
            "SELECT (SELECT coalesce(max(seq), 0) FROM dbnet_feed), (SELECT until FROM dbnet_listeners WHERE id = ?1),
                             (SELECT max(until) FROM dbnet_listeners WHERE id != ?1)";
        Self {
            id: rand::random(),
            sources: Default::default(),
            unheard_places: Vec::new(),
            position: None,
            may_have_row: false,
            voice: None,
            has_users_triggers: true,
            bounds: Prepared::new(bounds),
            rows: Prepared::new(
                "SELECT source, added, v1, v2, v3, v4, v5, v6 FROM dbnet_feed WHERE seq > ?1 ORDER BY seq",
            ),
        }
    }
}

struct Bounds {
    last_seq: i64,
    our_until: Option<i64>,
    others_until: Option<i64>,
}

impl Listener {
    /// For another edition of the net.
    pub fn detach(&mut self) {
        (self.position, self.voice) = (None, None);
    }

    /// After writes were taken back.
    pub fn lose_place(&mut self) {
        self.position = None;
    }

    /// The places whose changes it would not hear of. `None` for all.
    pub fn unheard_places(&self) -> Option<&[RelId]> {
        self.position.map(|_| &self.unheard_places[..])
    }

    fn bounds(&self, connection: &Connection) -> Result<Bounds> {
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Bounds { last_seq: row.get(0)?, our_until: row.get(1)?, others_until: row.get(2)? })
        };
        Ok(self.bounds.with(connection, &[], |select| select.query_row([self.id], read))?)
    }

    pub fn arm(&mut self, connection: &Connection, has_users_triggers: bool) -> Result<()> {
        self.has_users_triggers = has_users_triggers;
        self.set_voice(connection, Voice::Speaking)?;
        self.choose_voice(connection)
    }

    /// Under the write lock, whenever others may have come or gone.
    pub fn choose_voice(&mut self, connection: &Connection) -> Result<()> {
        let Some(present) = self.voice else { return Ok(()) };
        let bounds = self.bounds(connection)?;
        let voice = if bounds.others_until > Some(bounds.last_seq) { Voice::Speaking } else { Voice::Silent };
        if voice == present { Ok(()) } else { self.set_voice(connection, voice) }
    }

    fn set_voice(&mut self, connection: &Connection, voice: Voice) -> Result<()> {
        connection.guard.mute_feed(voice == Voice::Silent);
        // Turning the switch makes SQLite prepare each statement again, which the guard needs too.
        let has_triggers = voice == Voice::Speaking || self.has_users_triggers;
        for on in [!has_triggers, has_triggers] {
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, on)?;
        }
        self.voice = Some(voice);
        Ok(())
    }

    /// What this connection has put into the feed is no news to it.
    pub fn before_commit(&mut self, connection: &Connection) -> Result<()> {
        if self.voice != Some(Voice::Speaking) {
            return Ok(());
        }
        if let Some(Position { until, .. }) = self.position {
            self.position = Some(Position { read: self.bounds(connection)?.last_seq, until });
            if self.is_due() {
                self.move_on(connection)?;
            }
        }
        self.choose_voice(connection)
    }

    fn is_due(&self) -> bool {
        self.position.is_none_or(|position| position.read + ROOM - position.until >= STEP)
    }

    /// Takes its place at the feed's end, drops the listeners that have lost theirs, and deletes what all have read.
    fn move_on(&mut self, connection: &Connection) -> Result<()> {
        // With a row to start from, it shows if someone empties the feed.
        connection
            .prepare_cached("INSERT INTO dbnet_feed (seq) SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM dbnet_feed)")?
            .execute([])?;
        let read = self.bounds(connection)?.last_seq;
        self.may_have_row = true;
        connection
            .prepare_cached("INSERT OR REPLACE INTO dbnet_listeners VALUES (?1, ?2)")?
            .execute((self.id, read + ROOM))?;
        connection.prepare_cached("DELETE FROM dbnet_listeners WHERE until <= ?1")?.execute([read])?;
        // The last row always stays, so that `seq` goes on from it.
        let trim = "DELETE FROM dbnet_feed
                    WHERE seq < min((SELECT min(until) FROM dbnet_listeners) - ?1, (SELECT min(seq) FROM dbnet_feed) + ?2)";
        connection.prepare_cached(trim)?.execute((ROOM, 5 * STEP))?;
        self.position = Some(Position { read, until: read + ROOM });
        Ok(())
    }
}

/// The relations that have triggers, each with them.
fn fed<'a>(model: &'a Model, interest: &'a Interest) -> impl Iterator<Item = (RelId, Vec<Object>)> {
    let by_row = interest.0.iter().filter(|(_, wanted)| !wanted.is_in_domain);
    by_row.filter_map(|(&rel, wanted)| Some((rel, feed::triggers(&model.relations[rel], wanted)?))).take(MOST_SOURCES)
}

impl Feed for Sqlite {
    fn triggers(&self, model: &Model, interest: &Interest) -> Vec<Object> {
        fed(model, interest).flat_map(|(_, triggers)| triggers).collect()
    }

    fn subscribe(&mut self, interest: &Interest) -> Result<Vec<RelId>> {
        let model = &self.model;
        // The triggers know nothing of a key that the user has put on a place.
        let has_key =
            |name: &str| self.connection.value::<i64>(r#"SELECT 1 FROM pragma_index_list(?1) WHERE "unique""#, [name]);
        let mut sources = foldhash::HashMap::default();
        for (rel, _) in fed(model, interest) {
            let name = stored_name(&model.relations[rel]);
            if model.relations[rel].kind == Kind::Table || has_key(&name)?.is_none() {
                sources.insert(name, Source { rel, columns: interest.0[&rel].columns.iter().copied().collect() });
            }
        }
        let is_heard = |rel: RelId| sources.contains_key(&stored_name(&model.relations[rel]));
        self.listener.unheard_places =
            model.control_places().map(|place| place.rel).filter(|&rel| !is_heard(rel)).collect();
        let heard = sources.values().map(|source| source.rel).collect();
        self.listener.sources = sources;
        Ok(heard)
    }

    fn is_renewal_due(&self) -> bool {
        self.listener.is_due()
    }

    fn renew(&mut self) -> Result<()> {
        self.transaction.has_writes = true;
        self.listener.move_on(&self.connection)
    }

    fn backlog(&self) -> Result<u64> {
        let Some(position) = self.listener.position else { return Ok(0) };
        Ok((self.listener.bounds(&self.connection)?.last_seq - position.read).max(0) as u64)
    }

    fn news(&mut self) -> Result<News> {
        let (listener, model) = (&mut self.listener, &self.model);
        let Some(position) = listener.position.take() else { return Ok(News::Lost) };
        let Bounds { last_seq, our_until, .. } = listener.bounds(&self.connection)?;
        // Someone may also have emptied the feed, or put back an older copy of the file.
        if our_until != Some(position.until) || !(position.read..position.until).contains(&last_seq) {
            self.timers.forget(model);
            return Ok(News::Lost);
        }
        let (mut changes, mut row, mut filled) = (Changes::default(), Vec::new(), 0);
        let count = listener.rows.each_row(&self.connection, &[Val::Int(position.read)], usize::MAX, |cells| {
            let Some(Source { rel, columns }) = listener.sources.get(cells.get_ref(0)?.as_str().unwrap_or_default())
            else {
                return Ok(());
            };
            let relation = &model.relations[*rel];
            if filled == 0 {
                row.clear();
                row.resize(relation.columns.len(), Val::Null);
            }
            for (&column, cell) in columns.iter().skip(filled).take(WIDTH).zip(2..) {
                row[column] = decode(cells.get_ref(cell)?, relation.columns[column].ty.base);
            }
            filled += WIDTH;
            if filled >= columns.len() {
                changes.push(Change { rel: *rel, added: cells.get(1)?, row: &row, token: None });
                self.timers.doubted.extend((relation.kind == Kind::Place).then_some(*rel));
                filled = 0;
            }
            Ok(())
        });
        if count.as_ref().ok() != Some(&((last_seq - position.read) as usize)) {
            self.timers.forget(model);
            return count.map(|_| News::Lost).map_err(Error::from);
        }
        listener.position = Some(Position { read: last_seq, ..position });
        Ok(News::Rows(changes))
    }

    fn may_be_listed(&self) -> bool {
        self.listener.may_have_row
    }

    fn unsubscribe(&mut self) -> Result<()> {
        let connection = &self.connection;
        (self.listener.position, self.listener.may_have_row) = (None, false);
        let sql = "DELETE FROM dbnet_listeners WHERE id = ?1 OR until <= (SELECT max(seq) FROM dbnet_feed)";
        connection.execute(sql, [self.listener.id])?;
        if connection.value::<i64>("SELECT 1 FROM dbnet_listeners", [])?.is_none() {
            connection.execute_batch("DELETE FROM dbnet_feed")?;
        }
        Ok(())
    }
}

impl Sqlite {
    /// Whether a write of the engine's may set off a trigger of the user's.
    pub(super) fn has_users_triggers(&self) -> Result<bool> {
        Ok(self.model.sets_off_triggers()
            || self.attachments()?.iter().any(|attachment| attachment.kind == ObjectKind::Trigger))
    }
}
