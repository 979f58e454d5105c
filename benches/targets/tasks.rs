//! Python workers, and the view of one case.

use crate::{Bench, ROUNDS, Target, medians, rate, rival, root, row};

const JOBS: &str = "benches/nets/jobs.toml";
const ORDERS: &str = "benches/nets/orders.toml";

pub fn workers(bench: &Bench) {
    let seconds =
        |script: &str, args: &[&str]| rival(script, args).and_then(|json| json["seconds"].as_f64()).unwrap_or(f64::NAN);
    let ours = |jobs: usize, concurrency: &str, prefetch: &str| {
        let file = bench.fresh(JOBS, jobs);
        seconds("python_worker.py", &[file.to_str().unwrap(), "rate", &jobs.to_string(), concurrency, prefetch])
    };
    let dbos = |workflows: &str| {
        let folder = tempfile::tempdir_in(bench.path("")).unwrap();
        seconds("dbos_steps.py", &[folder.path().join("dbos.sqlite").to_str().unwrap(), "1000", workflows])
    };
    let [ahead, threads, plain, one, several] = medians(
        3,
        [
            &mut || ours(20_000, "1", "500"),
            &mut || ours(10_000, "32", "0"),
            &mut || ours(1000, "1", "0"),
            &mut || dbos("1"),
            &mut || dbos("8"),
        ],
    );
    let steps = one.min(several);
    for (measure, each, target) in [
        ("`prefetch=500`", ahead, Target::AtLeast(10.0)),
        ("`concurrency=32`", threads, Target::None),
        ("one at a time", plain, Target::None),
    ] {
        row(
            &format!("empty jobs against DBOS's steps: {measure}"),
            format!("{}; DBOS {}", rate(each), rate(steps)),
            steps / each,
            target,
        );
    }
    if let Some(waits) = rival("python_worker.py", &[bench.fresh(JOBS, 0).to_str().unwrap(), "wait", "500"]) {
        let [median, p99] = ["median", "p99"].map(|key| waits[key].as_f64().unwrap() * 1e3);
        row(
            "from an application's commit to an idle worker: the 99th percentile, in ms",
            format!("the median {median:.1} ms"),
            p99,
            Target::AtMost(30.0),
        );
    }
    let shop = bench.dbnet(&["verify", &root("examples/shop/shop.toml")]);
    assert_eq!(shop.json["complete"], true);
    row(
        "`verify` of the shop with two orders: seconds",
        format!("{} states", shop.json["states"]),
        shop.seconds,
        Target::AtMost(10.0),
    );
}

pub fn cases(bench: &Bench) {
    for steps in ["10000", "10000000"] {
        bench.dbnet(&["simulate", &root(ORDERS), "--steps", steps, "--db", &format!("{steps}.sqlite")]);
    }
    let case = |file: &str| {
        let found = bench.dbnet(&["case", "--db", file, "order=1000"]);
        assert_eq!(found.json["history"].as_array().unwrap().len(), 2);
        found.seconds * 1e3
    };
    let [small, large] = medians(21, [&mut || case("10000.sqlite"), &mut || case("10000000.sqlite")]);
    row(
        "the `case` command at 10,000,000 firings against 10,000",
        format!("{large:.1} ms against {small:.1} ms"),
        large / small,
        Target::AtMost(1.5),
    );

    let typed = std::fs::read_to_string(root(ORDERS)).unwrap();
    std::fs::write(bench.path("plain.toml"), typed.replace("types.order", "#").replace("o: order", "o: int")).unwrap();
    for (measure, steps, batch) in [("a synced commit each", 5000, "1"), ("`--batch 1000`", 200_000, "1000")] {
        let firing = |net: &str| {
            let folder = tempfile::tempdir_in(bench.path("")).unwrap();
            let file = folder.path().join("db.sqlite");
            let run = bench.dbnet(&[
                "run",
                net,
                "--db",
                file.to_str().unwrap(),
                "--steps",
                &steps.to_string(),
                "--batch",
                batch,
            ]);
            run.seconds * 1e6 / f64::from(steps)
        };
        let [named, plain] = medians(ROUNDS, [&mut || firing(&root(ORDERS)), &mut || firing("plain.toml")]);
        row(
            &format!("a firing with a named type against one without: {measure}"),
            format!("{named:.1} µs against {plain:.1} µs"),
            named / plain,
            Target::None,
        );
    }
}
