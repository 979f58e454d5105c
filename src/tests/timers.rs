//! Timers under an injected clock.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::live::Session;
use crate::live::batch::Options;
use crate::live::run::Stopped;
use crate::model::{Id, RelId};
use crate::store;
use crate::store::{Access, Location, Paging, Settings};
use crate::time::{SECOND, VIRTUAL_START};
use crate::value::Val;

const NET: &str = r#"
sql = "CREATE TABLE Done (job INT, at TEXT, seconds INT)"
actions.finish = { params = ["j"], add = ["Done(j, timestamp(), now())"] }
[places]
new = { color = ["job: int"], tokens = [[1], [2]] }
waiting = { color = ["job: int"] }
alone = { color = [], tokens = 1 }
[transitions]
start = { in = ["new(j)"], delay = "10m", out = ["waiting(j) after (3 - j) * 10m"] }
finish = { in = ["waiting(j)"], action = "finish(j)" }
idle = { in = ["alone()"], inhibit = ["waiting(_)", "new(_)"] }
"#;

fn at(session: &mut Session, minutes: i64) -> &mut Session {
    session.clock = Arc::new(move || VIRTUAL_START + minutes * 60 * SECOND);
    session
}

fn run(session: &mut Session) -> (u64, Stopped) {
    let summary = session.run(Options::default(), &AtomicBool::new(false), &mut |_| Ok(())).unwrap();
    (summary.firings, summary.stopped)
}

#[test]
fn a_stored_timer_fires_once_at_its_time_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("db.sqlite");
    let reopen = |access| Session::open(&Location::File(path.clone()), access, Settings::default()).unwrap();
    let mut first =
        super::session(NET, store::open(&Location::File(path.clone()), Access::Create, Settings::default()).unwrap());
    // The delayed tokens inhibit `idle` all the same.
    assert_eq!(run(at(&mut first, 0)), (2, Stopped::Waiting));
    drop(first);

    let mut reader = reopen(Access::Read);
    let status = at(&mut reader, 19).read(|session| session.status(None)).unwrap();
    assert_eq!(
        (status.next_timer.as_deref(), status.places[1].1.delayed, status.enabled.len()),
        (Some("2026-01-01T00:20:00.000000Z"), 2, 0)
    );
    let why = reader.read(|session| session.why("finish", &[])).unwrap();
    assert_eq!(
        (why.reasons[0].kind, why.reasons[0].message.as_str()),
        ("timer", "a token of `waiting` is delayed until 2026-01-01T00:20:00Z (in 60s)")
    );
    let enabled = at(&mut reader, 20).read(|session| session.enabled(None, &[], 9)).unwrap();
    assert_eq!(enabled.iter().map(|found| found.binding.to_string()).collect::<Vec<_>>(), ["j=2"]);

    assert_eq!(run(at(&mut reopen(Access::Write), 19)), (0, Stopped::Waiting));
    assert_eq!(run(at(&mut reopen(Access::Write), 25)), (1, Stopped::Waiting));
    assert_eq!(run(at(&mut reopen(Access::Write), 25)), (0, Stopped::Waiting));
    assert_eq!(run(at(&mut reopen(Access::Write), 30)), (2, Stopped::Quiescent));
    let done = reader.read(|session| session.rows(RelId::new(0), Paging::first(9))).unwrap().rows;
    assert_eq!(done[0], [Val::Int(2), Val::text("2026-01-01T00:25:00Z"), Val::Int(VIRTUAL_START / SECOND + 1500)]);
    assert_eq!(done.len(), 2);
}

#[test]
fn a_row_that_got_past_the_triggers_is_found_five_minutes_later() {
    const NET: &str = r#"
        sql = "CREATE TABLE Job (id INTEGER PRIMARY KEY)"
        queries.jobs = "(j) :- Job(j)"
        actions.finish = { params = ["j"], del = ["Job(j)"] }
        places.jobs = { view = "jobs" }
        transitions.finish = { read = ["jobs(j)"], action = "finish(j)" }"#;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("db.sqlite");
    let mut worker =
        super::session(NET, store::open(&Location::File(path.clone()), Access::Create, Settings::default()).unwrap());
    let mut firings_at = |minutes| {
        let watch = Options { watch: true, ..Options::default() };
        (0..3).map(|_| at(&mut worker, minutes).run_batch(watch).unwrap().firings()).sum::<u64>()
    };
    assert_eq!(firings_at(0), 0);
    store::sqlite::outsider::Outsider::open(&path).run_without_triggers("INSERT INTO Job VALUES (1)");
    assert_eq!([firings_at(1), firings_at(5), firings_at(6)], [0, 0, 1]);
}
