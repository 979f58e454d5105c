//! An imported diagram: its speed against SpiffWorkflow, and the time for a verdict.

use crate::{Bench, ROUNDS, Target, medians, rate, rival, root, row};

const ORDER: &str = "benches/nets/order.bpmn";

pub fn run(bench: &Bench) {
    let folder = || tempfile::tempdir_in(bench.path("")).unwrap();
    let seconds =
        |script: &str, args: &[&str]| rival(script, args).and_then(|json| json["seconds"].as_f64()).unwrap_or(f64::NAN);
    // SpiffWorkflow does a task in its own process. So does the engine, where the task is a plain one.
    let plain = std::fs::read_to_string(root(ORDER))
        .unwrap()
        .replace("serviceTask", "task")
        .replace(" camunda:topic=\"work\"", "");
    std::fs::write(bench.path("plain.bpmn"), plain).unwrap();
    let alone = |instances: usize, batch: &str| {
        let folder = folder();
        let file = folder.path().join("db.sqlite").display().to_string();
        bench.dbnet(&["init", "plain.bpmn", "--db", &file]);
        let db = rusqlite::Connection::open(&file).unwrap();
        let rows = "WITH n(k) AS (SELECT 1 UNION ALL SELECT k + 1 FROM n WHERE k < ?) SELECT 200 * (k % 2) FROM n";
        db.execute(&format!("INSERT INTO Instance (amount) {rows}"), [instances as i64]).unwrap();
        let run = bench.dbnet(&["run", "--db", &file, "--batch", batch]);
        let ended: i64 =
            db.query_row("SELECT count(*) FROM Instance WHERE state = 'ended'", [], |row| row.get(0)).unwrap();
        assert_eq!(ended, instances as i64);
        run.seconds / instances as f64
    };
    let with_worker = || {
        let folder = folder();
        let file = folder.path().join("db.sqlite").display().to_string();
        bench.dbnet(&["init", &root(ORDER), "--db", &file]);
        seconds("python_orders.py", &[&file, "3000"])
    };
    let spiff = |batch: &str| {
        let folder = folder();
        seconds(
            "spiff_orders.py",
            &[
                bench.path("plain.bpmn").to_str().unwrap(),
                folder.path().join("db.sqlite").to_str().unwrap(),
                "200",
                batch,
            ],
        )
    };
    let [each, batched, worked, spiff_each, spiff_batched] = medians(
        3,
        [
            &mut || alone(1000, "1"),
            &mut || alone(20_000, "1000"),
            &mut || with_worker(),
            &mut || spiff("1"),
            &mut || spiff("1000"),
        ],
    );
    for (measure, ours, theirs, target) in [
        ("a synced commit for each step", each, spiff_each, Target::AtLeast(10.0)),
        ("1,000 steps in a commit", batched, spiff_batched, Target::AtLeast(10.0)),
        (
            "service tasks done by a Python worker, against a commit for each step",
            worked,
            spiff_each,
            Target::AtLeast(10.0),
        ),
    ] {
        row(
            &format!("instances against SpiffWorkflow: {measure}"),
            format!("{}; SpiffWorkflow {}", rate(ours), rate(theirs)),
            theirs / ours,
            target,
        );
    }
    let wide = root("../shared/corpus/bpmn/analyzer/p17x01.bpmn");
    if std::path::Path::new(&wide).exists() {
        let [time] = medians(
            ROUNDS,
            [&mut || {
                let found = bench.dbnet(&["verify", &wide, "--ignore-conditions"]);
                assert_eq!(found.json["soundness"]["verdict"], "sound");
                found.seconds
            }],
        );
        row(
            "the soundness of 17 parallel branches: seconds",
            "131,075 states without reduction".to_owned(),
            time,
            Target::AtMost(0.5),
        );
    }
}
