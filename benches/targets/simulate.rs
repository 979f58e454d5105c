//! Timed simulation against SimPy, and the generator against its own size.

use crate::{Bench, ROUNDS, Target, medians, rate, rival, root, row};

pub fn run(bench: &Bench) {
    queue(bench);
    let generate = |steps: usize| {
        let args = [
            "simulate",
            &root("nets/order_to_cash.toml"),
            "--db",
            "sales.sqlite",
            "--overwrite",
            "--seed",
            "1",
            "--steps",
            &steps.to_string(),
        ];
        let (done, memory) = bench.with_memory(&args);
        let rows: f64 = done.json["tables"].as_object().unwrap().values().map(|count| count.as_f64().unwrap()).sum();
        (rows, done.seconds / rows, memory)
    };
    let ((_, small, _), (rows, large, memory)) = (generate(1_050_000), generate(10_500_000));
    assert!(rows >= 1e7, "{rows}");
    assert_eq!(bench.dbnet(&["check", "--db", "sales.sqlite"]).json["ok"], true);
    let figures = format!("{} rows against {}; {memory:.0} MB; passes `check --db`", rate(large), rate(small));
    row("order to cash: 10 million rows against 1 million", figures, small / large, Target::AtLeast(0.5));
}

/// Both serve the same number of customers, and both measure the wait and the queue's length.
fn queue(bench: &Bench) {
    const CUSTOMERS: usize = 500_000;
    let simpy = |customers: usize| {
        rival("simpy_queue.py", &[&customers.to_string()]).map(|json| json["seconds"].as_f64().unwrap())
    };
    if simpy(10).is_none() {
        return;
    }
    let ours = || {
        bench
            .dbnet(&["simulate", &root("nets/queue.toml"), "--seed", "1", "--steps", &(2 * CUSTOMERS).to_string()])
            .seconds
    };
    let [ours, theirs] =
        medians(ROUNDS, [&mut || ours(), &mut || simpy(CUSTOMERS).unwrap()]).map(|seconds| seconds / CUSTOMERS as f64);
    row(
        "M/M/3 queue against SimPy",
        format!("{} customers; SimPy {}", rate(ours), rate(theirs)),
        theirs / ours,
        Target::AtLeast(10.0),
    );
}
