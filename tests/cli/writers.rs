//! Other processes on the same file.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use crate::support::{Lab, eventually, has};

/// A job that is done twice leaves two rows, because each has a fresh key.
const JOBS: &str = r#"
sql = "CREATE TABLE Started (receipt INTEGER PRIMARY KEY, job INT); CREATE TABLE Done (receipt INTEGER PRIMARY KEY, job INT)"
types.receipt = { base = "int", columns = ["Started.receipt", "Done.receipt"] }
actions.start = { params = ["r", "j"], add = ["Started(r, j)"] }
actions.finish = { params = ["r", "j"], add = ["Done(r, j)"] }
places = { todo = { color = ["job: int"] }, doing = { color = ["job: int"] } }
transitions.start = { in = ["todo(j)"], fresh = ["r"], action = "start(r, j)", out = ["doing(j)"], rollback = ["todo(j)"] }
transitions.finish = { in = ["doing(j)"], fresh = ["r"], action = "finish(r, j)" }
"#;

/// The application of the test below, in a process of its own.
#[test]
#[ignore = "started by another test"]
fn insert_jobs() {
    let Some(path) = std::env::var_os("DBNET_TEST_FILE") else { return };
    let db = rusqlite::Connection::open(&path).unwrap();
    db.busy_timeout(Duration::from_secs(60)).unwrap();
    let is_wanted = |_: &i64| !std::path::Path::new(&path).with_file_name("enough").exists();
    for first in (0..100_000).step_by(10).take_while(is_wanted) {
        db.execute("WITH n (i) AS (SELECT ?1 UNION ALL SELECT i + 1 FROM n LIMIT 10) INSERT INTO place_todo (job) SELECT i FROM n", [first]).unwrap();
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn every_job_is_done_exactly_once_though_two_workers_are_killed_200_times() {
    let lab = Lab::installed(JOBS);
    let mut application = std::process::Command::new(std::env::current_exe().unwrap());
    application.args(["--ignored", "--exact", "writers::insert_jobs"]).env("DBNET_TEST_FILE", lab.path("db.sqlite"));
    let mut application = crate::support::Running(application.stdout(std::process::Stdio::null()).spawn().unwrap());
    let worker = |seed: u64| {
        let (mut rng, mut acknowledged) = (rand::rngs::Xoshiro256PlusPlus::seed_from_u64(seed), Vec::new());
        for _ in 0..110 {
            let mut running =
                lab.spawn(&format!("run --db db.sqlite --watch --batch {}", [1, 1, 7, 100][rng.random_range(0..4)]));
            let mut lines = BufReader::new(running.0.stdout.take().unwrap());
            let mut printed = String::new();
            // Mostly in the middle of work, and sometimes while it starts.
            if rng.random_bool(0.8) {
                lines.read_line(&mut printed).unwrap();
            }
            std::thread::sleep(Duration::from_micros(rng.random_range(0..15_000)));
            assert_eq!(running.0.try_wait().unwrap(), None);
            drop(running);
            printed += &std::io::read_to_string(lines).unwrap();
            acknowledged.extend(
                printed
                    .split_inclusive('\n')
                    .filter(|line| line.ends_with('\n'))
                    .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")),
            );
        }
        acknowledged
    };
    let acknowledged = std::thread::scope(|scope| {
        [1, 2].map(|seed| scope.spawn(move || worker(seed))).map(|thread| thread.join().unwrap())
    })
    .concat();
    lab.write("enough", "");
    assert!(application.0.wait().unwrap().success());
    lab.ok("run --db db.sqlite --batch 1000");

    let jobs: usize = lab.rows("SELECT max(job) + 1 FROM Done").parse().unwrap();
    for table in ["Started", "Done"] {
        assert_eq!(lab.rows(&format!("SELECT count(*), count(DISTINCT job) FROM {table}")), format!("{jobs}|{jobs}"));
    }
    assert_eq!(lab.rows("SELECT count(*), max(seq) FROM dbnet_journal"), format!("{0}|{0}", 2 * jobs));
    assert_eq!(lab.rows("SELECT job FROM place_todo UNION ALL SELECT job FROM place_doing"), "");
    assert_eq!(lab.rows("PRAGMA integrity_check"), "ok");
    let journal = lab.lines("db.sqlite", "SELECT format('%d %s %s(j=%d, r=%d)', seq, outcome, transition, binding ->> 'j', binding ->> 'r') FROM dbnet_journal");
    let journal: std::collections::HashSet<&String> = journal.iter().collect();
    assert!(acknowledged.len() > 200 && jobs.is_multiple_of(10));
    acknowledged.iter().for_each(|line| assert!(journal.contains(line), "acknowledged, but lost: {line}"));
}

#[test]
#[cfg(unix)]
fn a_watcher_follows_tokens_schema_changes_and_migrations_and_stops_on_a_signal() {
    let lab = Lab::on_tables(
        "CREATE TABLE Seen (n INT)",
        "queries.q = '(n: int) :- not Seen(n)'\nactions.a = { params = ['n'], add = ['Seen(n: n)'] }
        places = { unseen.view = 'q', todo.color = ['n: int'] }
        transitions = { see = { read = ['unseen(n)'], action = 'a(n)' }, take = { in = ['todo(n)'], action = 'a(n)' } }",
    );
    let mut watcher = lab.spawn("run --db db.sqlite --watch --json");
    let seen = |rows: &str| eventually(rows, || lab.rows("SELECT n FROM Seen") == rows);
    lab.sql("INSERT INTO place_todo (n) VALUES (1)");
    seen("1");
    lab.sql("CREATE TABLE Later (n INT); INSERT INTO Later VALUES (2)");
    seen("1 2");
    lab.write(
        "net.toml",
        lab.read("net.toml").replace("in = ['todo(n)'], action = 'a(n)'", "in = ['todo(n)'], action = 'a(n * 10)'"),
    );
    lab.ok("migrate net.toml --db db.sqlite");
    lab.sql("INSERT INTO place_todo (n) VALUES (3)");
    seen("1 2 30");
    let (status, summary) = watcher.stop("TERM");
    assert_eq!(status, Some(0));
    has(&summary, r#""firings":3,"commits":3,"rollbacks":0,"stopped":"interrupted""#);
    lab.sql("DROP TABLE Seen");
    lab.fails(2, "run --db db.sqlite --watch", "no longer fits");
}

#[test]
fn a_binding_that_raises_an_error_is_set_aside_and_work_goes_on() {
    let lab = Lab::installed(
        "places = { todo.color = ['n: int'], done.color = ['n: int'] }\ntransitions.t = { in = ['todo(n)'], out = ['done(10 / n)'] }",
    );
    let _watcher = lab.spawn("run --db db.sqlite --watch --batch 5");
    lab.sql("INSERT INTO place_todo (n) VALUES (0), (5)");
    eventually("the first job", || lab.rows("SELECT n FROM place_done") == "2");
    lab.sql("INSERT INTO place_todo (n) VALUES (2)");
    eventually("the second job", || lab.rows("SELECT n FROM place_done") == "2 5");
    assert_eq!(lab.json("status --db db.sqlite")["errors"][0]["message"], "division by zero in 10 / 0");
    assert_eq!(lab.rows("SELECT n FROM place_todo"), "0");
    lab.sql("UPDATE place_todo SET n = 10");
    eventually("the repaired job", || {
        lab.rows("SELECT n FROM place_done UNION ALL SELECT message FROM dbnet_errors") == "2 5 1"
    });
}

#[test]
fn two_watchers_do_not_wake_each_other_over_a_rollback() {
    let lab = Lab::tickets();
    lab.sql("INSERT INTO place_stalled (ticket, emp) VALUES (99, 'ann')");
    let _watchers = [(); 2].map(|()| lab.spawn("run --db db.sqlite --watch"));
    eventually("one has tried", || lab.rows("SELECT count(*) > 0 FROM dbnet_journal") == "1");
    std::thread::sleep(Duration::from_millis(400));
    assert_eq!(lab.rows("SELECT count(*) FROM dbnet_journal"), "1");
    lab.sql("INSERT INTO Ticket VALUES (99, 'found')");
    eventually("the wake commits", || {
        lab.rows("SELECT count(*) > 0 FROM dbnet_journal WHERE outcome = 'commit'") == "1"
    });
}

#[test]
fn a_busy_file_is_waited_for_up_to_the_time_out_and_readers_go_on() {
    let lab = Lab::tickets();
    let holder = lab.connect("db.sqlite");
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    lab.fails(
        1,
        "fire --db db.sqlite create emp=ann descr=x --busy-timeout 50ms",
        "waited 50ms (--busy-timeout): the database is busy",
    );
    lab.ok("status --db db.sqlite");
    let mut patient = lab.spawn("fire --db db.sqlite create emp=ann descr=x");
    std::thread::sleep(Duration::from_millis(200));
    holder.execute_batch("INSERT INTO Emp VALUES ('cho'); COMMIT").unwrap();
    assert!(patient.0.wait().unwrap().success());
}

#[test]
fn a_busy_run_lets_others_write_and_keeps_the_wal_small_beside_a_slow_reader() {
    let lab = Lab::installed(
        "places.n = { color = ['n: int', 's: string'], tokens = [[0, '']] }\ntransitions.t = { in = ['n(n, s)'], out = ['n(n + 1, s)'] }",
    );
    lab.sql("UPDATE place_n SET s = hex(zeroblob(4000)); CREATE TABLE Mine (n INT)");
    let _busy = lab.spawn("run --db db.sqlite --batch 20 --sync normal --quiet");
    let firings = || lab.rows("SELECT coalesce(max(seq), 0) FROM dbnet_journal").parse::<u64>().unwrap();
    eventually("the run is under way", || firings() > 200);
    // Nobody reads this export, so it stops in the middle.
    let _stalled = lab.spawn("log --db db.sqlite");
    (0..10).for_each(|n| lab.sql(&format!("INSERT INTO Mine VALUES ({n})")));
    let mut largest = 0;
    eventually("60 MB of journal", || {
        largest = lab.path("db.sqlite-wal").metadata().unwrap().len().max(largest);
        firings() > 7500
    });
    assert!(largest < 48 << 20, "the WAL grew to {largest} bytes");
}

#[test]
fn a_key_makes_a_retry_safe_even_after_pruning() {
    let lab = Lab::tickets();
    let first = lab.json("fire --db db.sqlite create emp=ann descr=x --key k");
    lab.fire("stall");
    assert_eq!(lab.json("prune --db db.sqlite --keep 0")["pruned"], 2);
    assert_eq!(lab.json("fire --db db.sqlite create descr=x emp=ann --key k"), first);
    lab.fails(2, "fire --db db.sqlite create emp=bob descr=x --key k", "was used for another request");
    assert_eq!(lab.json("fire --db db.sqlite awake")["seq"], 3);
    assert_eq!(lab.json("prune --db db.sqlite --older-than 1h")["pruned"], 0);
}

#[test]
fn a_timer_set_before_a_kill_fires_once_after_the_restart() {
    let lab = Lab::installed(
        "places = { a.tokens = 1, b = {}, c = {} }\ntransitions = { set = { in = ['a'], out = ['b after 1s'] }, ring = { in = ['b'], out = ['c'] } }",
    );
    let first = lab.spawn("run --db db.sqlite --watch");
    eventually("the timer is set", || lab.rows("SELECT count(*) > 0 FROM dbnet_journal") == "1");
    drop(first);
    let _second = lab.spawn("run --db db.sqlite --watch");
    eventually("it rings", || lab.rows("SELECT count(*) FROM place_c") == "1");
    assert_eq!(lab.rows("SELECT group_concat(transition), unixepoch(max(at), 'subsec') - unixepoch(min(at), 'subsec') > 0.998 FROM dbnet_journal"), "set,ring|1");
}
