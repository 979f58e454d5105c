//! How soon an idle `run --watch` reacts, and what its waiting costs.

use std::time::{Duration, Instant};

use crate::{Bench, Target, cpu_seconds, row};

pub fn run(bench: &Bench) {
    std::fs::write(bench.path("jobs.toml"), "places.jobs.color = ['n: int']\ntransitions.work.in = ['jobs(n)']")
        .unwrap();
    bench.dbnet(&["init", "jobs.toml", "--db", "jobs.sqlite"]);
    let mut watcher = bench.spawn(&["run", "--db", "jobs.sqlite", "--watch"]);
    let db = rusqlite::Connection::open(bench.path("jobs.sqlite")).unwrap();
    let mut slowest: f64 = 0.0;
    for job in 1..=50 {
        std::thread::sleep(Duration::from_millis(50 + job));
        db.execute("INSERT INTO place_jobs (n) VALUES (?1)", [job as i64]).unwrap();
        let start = Instant::now();
        while db.query_row("SELECT EXISTS (SELECT 1 FROM place_jobs)", [], |row| row.get(0)).unwrap() {
            std::thread::sleep(Duration::from_micros(200));
        }
        slowest = slowest.max(start.elapsed().as_secs_f64() * 1e3);
    }
    row("from an outside `INSERT` to its firing: ms", "the slowest of 50".to_owned(), slowest, Target::AtMost(100.0));

    let before = cpu_seconds(&watcher);
    std::thread::sleep(Duration::from_secs(10));
    row("idle: % of a core", "over 10 s".to_owned(), (cpu_seconds(&watcher) - before) * 10.0, Target::AtMost(1.0));
    watcher.kill().and_then(|()| watcher.wait()).unwrap();
}
