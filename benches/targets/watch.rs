//! How soon an idle `run --watch` reacts, and what its waiting costs.

use std::time::{Duration, Instant};

use crate::{Bench, Target, row};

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

    // Each thread's nanoseconds on a core, where `/proc` tells them.
    let busy = || -> Option<f64> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", watcher.id())).ok()?;
        let of = |thread: std::fs::DirEntry| std::fs::read_to_string(thread.path().join("schedstat")).ok();
        threads.map(|thread| of(thread.ok()?)?.split(' ').next()?.parse::<f64>().ok()).sum()
    };
    let before = busy();
    std::thread::sleep(Duration::from_secs(10));
    if let Some((before, after)) = before.zip(busy()) {
        row("idle: % of a core", "over 10 s".to_owned(), (after - before) / 1e8, Target::AtMost(1.0));
    }
    watcher.kill().and_then(|()| watcher.wait()).unwrap();
}
