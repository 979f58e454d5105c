//! A worker beside an application that commits 100 times a second, on a connection with SQLite's own busy handler.

use std::path::Path;
use std::process::Child;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use crate::engine::TICKETS;
use crate::{Bench, ROUNDS, Target, cpu_seconds, median, medians, row};

const JOIN: &str = "benches/nets/join.toml";
const INTERVAL: Duration = Duration::from_millis(10);

pub fn connect(path: &Path) -> Connection {
    let db = Connection::open(path).unwrap();
    db.busy_timeout(Duration::from_secs(30)).unwrap();
    db.execute_batch("PRAGMA synchronous = NORMAL").unwrap();
    db
}

pub fn count(db: &Connection, table: &str) -> i64 {
    db.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
}

pub fn wait_until(mut test: impl FnMut() -> bool) {
    let start = Instant::now();
    while !test() {
        assert!(start.elapsed().as_secs() < 120, "the worker is stuck");
        std::thread::sleep(INTERVAL);
    }
}

pub fn stop(mut worker: Child) {
    worker.kill().and_then(|()| worker.wait()).unwrap();
}

/// How long each write took, in ms, from the shortest to the longest.
struct Waits(Vec<f64>);

impl Waits {
    /// One write in each interval, unless the last one is late.
    fn of(writes: u32, mut write: impl FnMut(i64)) -> Self {
        let start = Instant::now();
        let mut waits = Vec::from_iter((0..writes).map(|number| {
            std::thread::sleep((INTERVAL * number).saturating_sub(start.elapsed()));
            let began = Instant::now();
            write(number.into());
            began.elapsed().as_secs_f64() * 1e3
        }));
        waits.sort_by(f64::total_cmp);
        Self(waits)
    }

    fn p99(&self) -> f64 {
        self.0[self.0.len() * 99 / 100]
    }

    fn longest(&self) -> f64 {
        self.0[self.0.len() - 1]
    }
}

pub fn run(bench: &Bench) {
    beside_waiting_tokens(bench);
    for batch in ["1", "1000"] {
        let path = bench.fresh(TICKETS, 1000);
        beside_work(bench, &format!("a busy `run --batch {batch}`"), &path, &["--seed", "1", "--batch", batch]);
    }
    let path = bench.fresh(JOIN, 1_000_000);
    connect(&path).execute_batch("UPDATE place_waiting SET _due = 1; PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    beside_work(bench, "a start with 1,000,000 timers due", &path, &["--watch"]);
    cost_of_the_feed(bench);
}

/// A third of the commits pay an order, a third add an unpaid one, and a third go to a table that the net does not read.
fn beside_waiting_tokens(bench: &Bench) {
    const WRITES: u32 = 900;
    let measure = |size: i64| {
        let db = connect(&bench.fresh(JOIN, size as usize));
        let worker = bench.spawn(&["run", "--db", "work.sqlite", "--watch"]);
        // The last order comes after the first search, which goes through all the others.
        wait_until(|| count(&db, "dbnet_listeners") == 1);
        db.execute("UPDATE ord SET paid = 1 WHERE id = ?1", [size]).unwrap();
        wait_until(|| count(&db, "dbnet_journal") == 1);
        let before = cpu_seconds(&worker);
        let waits = Waits::of(WRITES, |number| {
            let (sql, id) = match number % 3 {
                0 => ("UPDATE ord SET paid = 1 WHERE id = ?1", 1 + number * (size / 1000)),
                1 => ("INSERT INTO ord (id, paid) VALUES (?1, 0)", size + number),
                _ => ("UPDATE session SET hits = hits + 1 WHERE id = ?1", 1),
            };
            db.prepare_cached(sql).unwrap().execute([id]).unwrap();
        });
        wait_until(|| count(&db, "dbnet_journal") == 1 + i64::from(WRITES / 3));
        let cpu = (cpu_seconds(&worker) - before) * 1e6 / f64::from(WRITES);
        stop(worker);
        [cpu, waits.p99()]
    };
    let rounds: Vec<[[f64; 2]; 2]> = (0..ROUNDS).map(|_| [1000, 1_000_000].map(measure)).collect();
    let by_size = |figure: usize| [0, 1].map(|size| median(rounds.iter().map(|round| round[size][figure]).collect()));
    let [small, large] = by_size(0);
    let figures = format!("{large:.0} µs against {small:.0} µs");
    row(
        "1,000,000 waiting tokens against 1,000: the worker's CPU for each commit",
        figures,
        large / small,
        Target::AtMost(2.0),
    );
    let [small, large] = by_size(1);
    row(
        "the same: the application's 99th percentile",
        format!("{large:.2} ms against {small:.2} ms"),
        large / small,
        Target::AtMost(2.0),
    );
}

/// The application is there first, and writes while the worker starts.
fn beside_work(bench: &Bench, work: &str, path: &Path, flags: &[&str]) {
    let db = connect(path);
    db.execute_batch("CREATE TABLE mine (n INTEGER)").unwrap();
    let worker = bench.spawn(&[&["run", "--db", "work.sqlite"], flags].concat());
    let waits = Waits::of(1000, |number| assert_eq!(db.execute("INSERT INTO mine VALUES (?1)", [number]).unwrap(), 1));
    stop(worker);
    let firings = count(&db, "dbnet_journal");
    let rate = if firings > 0 { format!("; {} firings/s", firings / 10) } else { String::new() };
    let figures = format!("the longest {:.0} ms{rate}", waits.longest());
    row(
        &format!("beside {work}: the application's 99th percentile, in ms"),
        figures,
        waits.p99(),
        Target::AtMost(50.0),
    );
}

/// Of prepared statements on the table that the net reads.
fn cost_of_the_feed(bench: &Bench) {
    const ROWS: i64 = 10_000;
    let cost = |prepare: &str, sql: &str, rows_a_commit: i64| {
        let db = connect(&bench.fresh(JOIN, ROWS as usize));
        let triggers =
            "SELECT group_concat(format('DROP TRIGGER \"%w\"', name), ';') FROM sqlite_schema WHERE type = 'trigger'";
        let drop_triggers: String = db.query_row(triggers, [], |row| row.get(0)).unwrap();
        db.execute_batch(if prepare.is_empty() { &drop_triggers } else { prepare }).unwrap();
        let (mut statement, start) = (db.prepare(sql).unwrap(), Instant::now());
        for first in (1..=ROWS).step_by(rows_a_commit as usize) {
            db.execute_batch("BEGIN").unwrap();
            (first..first + rows_a_commit).for_each(|id| assert_eq!(statement.execute([id]).unwrap(), 1));
            db.execute_batch("COMMIT").unwrap();
        }
        start.elapsed().as_secs_f64() * 1e6 / ROWS as f64
    };
    for (write, sql, rows_a_commit) in [
        ("a commit of one update", "UPDATE ord SET paid = 1 WHERE id = ?1", 1),
        ("a commit of one update to a column that the net does not read", "UPDATE ord SET note = 1 WHERE id = ?1", 1),
        ("a row of a bulk insert", "INSERT INTO ord (id, paid) VALUES (?1 + 10000, 0)", ROWS),
    ] {
        let with = |prepare| move || cost(prepare, sql, rows_a_commit);
        let [plain, quiet, heard] = medians(
            ROUNDS,
            [&mut with(""), &mut with("SELECT 1"), &mut with("INSERT INTO dbnet_listeners VALUES (1, 50000)")],
        );
        let figures = format!("{heard:.1} µs; {quiet:.1} µs while no worker listens; {plain:.1} µs without triggers");
        row(&format!("the feed: {write}"), figures, heard / plain, Target::None);
    }
}
