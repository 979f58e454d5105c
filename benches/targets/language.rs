//! Aggregates, reset arcs and due rows against the size of what they leave alone.

use crate::beside::{connect, count, stop, wait_until};
use crate::{Bench, ROUNDS, Target, cpu_seconds, medians, root, row};

const BUDGET: &str = "benches/nets/budget.toml";
const SIZES: [usize; 2] = [1000, 1_000_000];

/// In µs, less the start.
fn firing(steps: u32, mut seconds_for: impl FnMut(&str) -> f64) -> f64 {
    (seconds_for(&(steps + 1).to_string()) - seconds_for("1")) * 1e6 / f64::from(steps)
}

fn against_size(measure: &str, cost: impl Fn(usize) -> f64) {
    let [small, large] = medians(ROUNDS, [&mut || cost(SIZES[0]), &mut || cost(SIZES[1])]);
    let figures = format!("{large:.1} µs against {small:.1} µs");
    row(&format!("{measure}, at 1,000,000 against 1,000"), figures, large / small, Target::AtMost(2.0));
}

fn in_memory(bench: &Bench, net: &str, steps: u32, set: &[String]) -> f64 {
    let (net, set) = (root(net), Vec::from_iter(set.iter().flat_map(|param| ["--set", param])));
    firing(steps, |steps| bench.dbnet(&[&["simulate", &net, "--steps", steps][..], &set].concat()).seconds)
}

pub fn run(bench: &Bench) {
    let live = |steps| {
        firing(steps, |steps| bench.dbnet(&["run", "--db", "work.sqlite", "--batch", "1000", "--steps", steps]).seconds)
    };
    for (measure, net) in
        [("a firing under an aggregate constraint", BUDGET), ("the reset of a case", "benches/nets/cases.toml")]
    {
        against_size(&format!("{measure}: `run`"), |size| {
            bench.fresh(net, size);
            live(50_000)
        });
        against_size(&format!("{measure}: in memory"), |size| {
            in_memory(bench, net, 2_000_000, &[format!("size={size}")])
        });
    }
    against_size("a wake for one due row, with its synced commit: the worker's CPU", |size| wake(bench, size));
    let group = ["size=100000".to_owned(), "group=100000".to_owned()];
    bench.dbnet(&["init", &root(BUDGET), "--db", "group.sqlite", "--set", &group[0], "--set", &group[1]]);
    let mut on_file = || {
        firing(100, |steps| bench.dbnet(&["run", "--db", "group.sqlite", "--batch", "1000", "--steps", steps]).seconds)
    };
    let [on_file, memory] = medians(3, [&mut on_file, &mut || in_memory(bench, BUDGET, 300, &group)]);
    row(
        "a firing in one group of 100,000 rows: ms in `run`",
        format!("{:.1} ms in memory", memory / 1e3),
        on_file / 1e3,
        Target::None,
    );
}

/// The application moves some due dates to the next seconds, 20 ms apart.
fn wake(bench: &Bench, size: usize) -> f64 {
    const ROWS: i64 = 150;
    let db = connect(&bench.fresh("benches/nets/deadlines.toml", size));
    let worker = bench.spawn(&["run", "--db", "work.sqlite", "--watch"]);
    wait_until(|| count(&db, "dbnet_listeners") == 1);
    let sql = "UPDATE Request SET due = strftime('%Y-%m-%d %H:%M:%f', 'now', (0.5 + id / ?1 * 0.02) || ' seconds')
        WHERE id IN (WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < ?2) SELECT 1 + i * ?1 FROM n)";
    db.execute(sql, [size as i64 / 200, ROWS]).unwrap();
    wait_until(|| count(&db, "dbnet_journal") >= 1);
    let (before, fired) = (cpu_seconds(&worker), count(&db, "dbnet_journal"));
    wait_until(|| count(&db, "dbnet_journal") == ROWS + 1);
    let cpu = cpu_seconds(&worker) - before;
    stop(worker);
    cpu * 1e6 / (ROWS + 1 - fired) as f64
}
