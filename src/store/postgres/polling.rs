//! What others have done: one round trip asks for the net's edition, the feed, the timers and the holds.

use std::time::{Duration, Instant};

use super::Postgres;
use super::call::{Call, Cells, Reply};
use super::clock::SERVER_TIME;
use super::feed::Listener;
use crate::error::{ErrorKind, Result};
use crate::model::Model;
use crate::sql::name_of;
use crate::store::Edition;
use crate::time::Micros;
use crate::value::list;

/// No trigger tells of a change of the schema without a superuser, so the catalog is hashed this often.
const CATALOG_EVERY: Duration = Duration::from_secs(1);

/// With more holds than this, each binding is asked about.
const MOST_HOLDS: usize = 64;

/// Of the schemas on the search path, and of those whose tables have our triggers. Rows come and go with a partition,
/// and no trigger on its table tells of that.
pub(super) const CATALOG_HASH: &str = "
WITH spaces AS (
  SELECT oid FROM pg_namespace WHERE nspname = ANY (current_schemas(false))
  UNION SELECT relnamespace FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid JOIN pg_proc p ON p.oid = tgfoid
  WHERE proname LIKE 'dbnet%' AND pronamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
), own AS (
  SELECT oid, relname FROM pg_class WHERE relnamespace = ANY (ARRAY(SELECT oid FROM spaces)) AND NOT relispartition
), parts (part) AS (
  SELECT concat(oid, relname) FROM own
      UNION ALL SELECT concat(inhrelid, '.', relfilenode) FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid
        WHERE coalesce(pg_partition_root(inhrelid), inhparent) IN (SELECT oid FROM own)
  UNION ALL SELECT concat(attrelid, '.', attnum, '.', a.xmin) FROM own JOIN pg_attribute a ON attrelid = own.oid AND attnum > 0
  UNION ALL SELECT concat(c.oid, '.', c.xmin) FROM own JOIN pg_constraint c ON conrelid = own.oid
  UNION ALL SELECT concat(t.oid, '.', t.xmin) FROM own JOIN pg_trigger t ON tgrelid = own.oid
  UNION ALL SELECT concat(r.oid, '.', r.xmin) FROM own JOIN pg_rewrite r ON ev_class = own.oid
  UNION ALL SELECT concat(oid, '.', xmin) FROM pg_proc WHERE oid >= 16384 AND pronamespace = ANY (ARRAY(SELECT oid FROM spaces))
)
SELECT coalesce(bit_xor(hashtextextended(part, 0)), 0) FROM parts";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Question {
    State,
    Feed,
    Catalog,
    Timers,
    /// Its answer is of no interest.
    Upkeep,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mood {
    Busy,
    /// It wants to be woken.
    Idle,
}

#[derive(Default)]
pub(super) struct Watch {
    pub has_net: bool,
    pub edition: Option<Edition>,
    pub polled_at: Option<Instant>,
    /// `None` has the next poll hash the catalog.
    pub hashed_at: Option<Instant>,
    /// The last two, which differ if any transaction has ended between them.
    pub snapshots: [String; 2],
    /// Something has happened since the last transaction began.
    pub has_news: bool,
    /// `None` if it is not known.
    pub next_due: Option<Option<Micros>>,
    /// The keys of all holds. `None` if they are too many.
    pub holds: Option<foldhash::HashSet<i64>>,
    /// Every firing that is still to come has a higher number.
    pub some_seq: i64,
    pub listener: Listener,
    pub is_asleep: bool,
    pub is_notified: bool,
    timers: Option<Call>,
}

impl Watch {
    pub fn attach(&mut self, model: &Model) {
        let first =
            |place: &crate::model::Place| format!("(SELECT min(_due) FROM {})", name_of(&model.relations[place.rel]));
        let all = model.control_places().map(first).chain(["NULL::timestamptz".to_owned()]);
        self.timers = Some(Call::new(format!("SELECT min(due) FROM unnest(ARRAY[{}]) AS due", list(all))));
        self.next_due = None;
        self.listener.lose_place();
    }

    pub fn is_older_than(&self, age: Duration) -> bool {
        self.polled_at.is_none_or(|polled| polled.elapsed() >= age)
    }
}

impl Postgres {
    pub(super) fn questions(&self, mood: Mood) -> Vec<(Question, Call)> {
        let (mut watch, mut all) = (self.watch.borrow_mut(), Vec::new());
        watch.listener.check_connection(self.link().generation);
        if mood == Mood::Idle && watch.listener.has_place() {
            // Before the feed is read: what comes too late for that finds us asleep.
            all.push((Question::Upkeep, Call::new("SELECT setval('dbnet_asleep', 1)")));
        }
        let holds = format!("SELECT _key FROM dbnet_parked UNION ALL SELECT _key FROM dbnet_errors LIMIT {MOST_HOLDS}");
        let state = format!(
            "SELECT {SERVER_TIME}, pg_current_snapshot(), revision, paused, to_json(ARRAY({holds})), (SELECT max(seq) FROM dbnet_journal) FROM dbnet_net"
        );
        all.push((
            Question::State,
            Call::new(if watch.has_net { state } else { format!("SELECT {SERVER_TIME}, pg_current_snapshot()") }),
        ));
        all.extend(watch.listener.question().map(|call| (Question::Feed, call)));
        all.extend(watch.listener.upkeep(self.lock_key(2)).into_iter().map(|call| (Question::Upkeep, call)));
        if watch.hashed_at.is_none_or(|hashed| hashed.elapsed() >= CATALOG_EVERY) {
            // The plans are made again too, for the sizes that the tables have by now.
            all.extend([(Question::Catalog, Call::new(CATALOG_HASH)), (Question::Upkeep, Call::new("DISCARD PLANS"))]);
        }
        all.extend(watch.timers.clone().filter(|_| watch.has_net).map(|call| (Question::Timers, call)));
        all
    }

    pub(super) fn take_answers(&self, questions: impl Iterator<Item = Question>, replies: Vec<Reply>) {
        let watch = &mut *self.watch.borrow_mut();
        let mut edition = watch.edition.unwrap_or(Edition { schema: 0, net: None, is_paused: false });
        watch.listener.check_connection(self.link().generation);
        watch.next_due = None;
        for (question, reply) in questions.zip(replies) {
            let cells: Cells = reply.into_row();
            match question {
                Question::State => {
                    self.clock.hear(cells.int(0));
                    watch.snapshots = [std::mem::take(&mut watch.snapshots[1]), cells.text(1)];
                    watch.has_news |= watch.snapshots[0] != watch.snapshots[1] && !watch.listener.has_place();
                    (edition.net, edition.is_paused) = (cells.get(2).map(|_| cells.int(2)), cells.flag(3));
                    let holds: Vec<i64> = serde_json::from_value(cells.json(4)).unwrap_or_default();
                    watch.holds = (holds.len() < MOST_HOLDS).then(|| holds.into_iter().collect());
                    (watch.some_seq, watch.polled_at) = (cells.int(5), Some(Instant::now()));
                }
                Question::Feed => watch.has_news |= watch.listener.take_answer(&self.model, &cells),
                Question::Catalog => (edition.schema, watch.hashed_at) = (cells.int(0), Some(Instant::now())),
                Question::Timers => watch.next_due = Some(cells.time(0)),
                Question::Upkeep => {}
            }
        }
        if watch.edition.is_some_and(|known| known.net != edition.net || known.is_paused != edition.is_paused)
            && watch.hashed_at.is_some_and(|hashed| Some(hashed) < watch.polled_at)
        {
            watch.hashed_at = None;
        }
        watch.has_news |= watch.edition.replace(edition) != Some(edition);
    }

    fn poll_once(&self, mood: Mood) -> Result<()> {
        if !self.watch.borrow().has_net {
            let has_net = self.format()? > 0;
            self.watch.borrow_mut().has_net = has_net;
        }
        let (questions, calls): (Vec<Question>, Vec<Call>) = self.questions(mood).into_iter().unzip();
        let replies = self.link().ask_all(calls)?;
        self.take_answers(questions.into_iter(), replies);
        Ok(())
    }

    /// Outside a transaction.
    pub(super) fn poll(&self, mood: Mood) -> Result<()> {
        let mut polled = self.poll_once(mood);
        // A migration has dropped a place, or the net has been removed.
        if polled.as_ref().is_err_and(|error| error.kind() == ErrorKind::Binding) {
            let mut watch = self.watch.borrow_mut();
            (watch.has_net, watch.timers, watch.hashed_at, watch.has_news) = (false, None, None, true);
            watch.listener.lose_place();
            drop(watch);
            polled = self.poll_once(mood);
        }
        // A new revision comes with a new catalog, and the net is to be read again only once.
        if polled.is_ok() && self.watch.borrow().hashed_at.is_none() { self.poll_once(mood) } else { polled }
    }

    pub(super) fn first_due(&self) -> Result<Option<Micros>> {
        let (known, timers) = (self.watch.borrow().next_due, self.watch.borrow().timers.clone());
        let due = match (known, timers) {
            (Some(due), _) => due,
            (None, None) => None,
            (None, Some(timers)) => self.row(timers)?.time(0),
        };
        self.watch.borrow_mut().next_due = Some(due);
        Ok(due)
    }
}
