//! Bindings whose firing changes nothing.

use serde_json::json;

use crate::support::{Lab, eventually, has};

const ROLLBACKS: &str = "SELECT count(*) FROM dbnet_journal WHERE outcome = 'rollback'";

/// Job 1 is rolled back and gets its token back, while other firings keep changing the same table.
fn stuck(sql: &str, rules: &str) -> Lab {
    Lab::on_tables(
        &format!("CREATE TABLE Done (job INT PRIMARY KEY, name TEXT, at TEXT); CREATE TABLE Banned (job INT); {sql}"),
        &format!(
            "{rules}
            actions.finish = {{ params = ['j', 'n'], add = ['Done(j, n, timestamp())'] }}
            places.todo = {{ color = ['job: int', 'name: string'], tokens = [[1, 'a']] }}
            places.other = {{ color = ['job: int'], tokens = ['other(100..150)'] }}
            transitions.finish = {{ in = ['todo(j, n)'], action = 'finish(j, n)', rollback = ['todo(j, n)'] }}
            transitions.other = {{ in = ['other(j)'], action = 'finish(j, null)' }}"
        )
        .replace("timestamp()", if sql.contains("NEW.at") { "timestamp()" } else { "null" }),
    )
}

#[test]
fn a_stuck_job_is_journalled_once_and_goes_on_when_its_cause_is_gone() {
    let banned = "INSERT INTO Banned VALUES (1)";
    let trigger =
        "CREATE TRIGGER no BEFORE INSERT ON Done WHEN NEW.job IN Banned BEGIN SELECT RAISE(ROLLBACK, 'banned'); END";
    let by_view = "CREATE VIEW Bans AS SELECT job FROM Banned GROUP BY job";
    for (sql, rules, cure) in [
        ("INSERT INTO Done VALUES (1, 'b', NULL)", "", "DELETE FROM Done WHERE job = 1"),
        (
            "CREATE UNIQUE INDEX n ON Done (name); INSERT INTO Done VALUES (2, 'a', NULL)",
            "",
            "REPLACE INTO Done VALUES (2, 'b', NULL)",
        ),
        (
            "CREATE UNIQUE INDEX n ON Done (lower(name)); INSERT INTO Done VALUES (2, 'A', NULL)",
            "",
            "UPDATE Done SET name = 'b' WHERE job = 2",
        ),
        (banned, "constraints.ban = 'forall j. not (Done(job: j) and Banned(j))'", "UPDATE Banned SET job = 2"),
        (
            &format!("{banned}; {by_view}"),
            "constraints.ban = 'forall j. not (Done(job: j) and Bans(j))'",
            "DELETE FROM Banned",
        ),
        (&format!("{banned}; {trigger}"), "", "DELETE FROM Banned"),
        (&format!("{banned}; {trigger}"), "", "DROP TRIGGER no"),
    ] {
        let lab = stuck(sql, rules);
        assert_eq!([0, 1].map(|_| lab.json("run --db db.sqlite")["rollbacks"].clone()), [1, 0], "{sql}");
        let _watcher = lab.spawn("run --db db.sqlite --watch");
        lab.sql("INSERT INTO place_other (job) VALUES (200)");
        eventually(sql, || lab.rows("SELECT count(*) FROM place_other") == "0");
        assert_eq!(lab.json("status --db db.sqlite")["parked"][0]["binding"], json!({ "j": 1, "n": "a" }), "{sql}");
        lab.sql(cure);
        eventually(cure, || lab.rows("SELECT name FROM Done WHERE job = 1") == "a");
        assert_eq!([lab.rows(ROLLBACKS), lab.rows("SELECT count(*) FROM dbnet_parked")], ["1", "0"], "{sql}");
    }
}

#[test]
fn time_alone_wakes_a_binding_whose_action_or_trigger_reads_the_clock() {
    for now in ["NEW.at", "'now'"] {
        let too_early = format!("NEW.job = 1 AND unixepoch({now}) < (SELECT job FROM Banned)");
        let lab = stuck(
            &format!(
                "INSERT INTO Banned VALUES (unixepoch() + 3);
                 CREATE TRIGGER no BEFORE INSERT ON Done WHEN {too_early} BEGIN SELECT RAISE(ABORT, 'too early'); END"
            ),
            "",
        );
        let _watcher = lab.spawn("run --db db.sqlite --watch");
        eventually(now, || lab.rows("SELECT name FROM Done WHERE job = 1") == "a");
        assert!(lab.rows(ROLLBACKS).as_str() <= "1");
    }
}

#[test]
fn status_and_why_show_a_parked_binding_for_as_long_as_it_is_enabled() {
    let lab = stuck("INSERT INTO Done VALUES (1, 'b', NULL)", "");
    lab.ok("run --db db.sqlite");
    let parked = &lab.json("status --db db.sqlite")["parked"][0];
    assert_eq!(
        (&parked["outcome"], &parked["violation"]["constraint"]),
        (&json!("rollback"), &json!("UNIQUE Done.job"))
    );
    assert_eq!(&lab.json("why --db db.sqlite finish j=1")["parked"][0], parked);
    assert_eq!(lab.json("why --db db.sqlite finish j=2")["parked"], json!([]));
    has(&lab.ok("why --db db.sqlite finish"), "finish(j=1, n='a'): rolled back: violates UNIQUE Done.job");
    has(&lab.ok("status --db db.sqlite"), "rolled back: violates UNIQUE Done.job");
    // A caller is always answered, and journalled.
    assert_eq!((lab.fire("finish").as_str(), lab.rows(ROLLBACKS).as_str()), ("UNIQUE Done.job", "2"));

    lab.sql("DELETE FROM place_todo");
    assert_eq!(lab.json("status --db db.sqlite")["parked"], json!([]));
    lab.ok("run --db db.sqlite");
    assert_eq!(lab.rows("SELECT count(*) FROM dbnet_parked"), "0");
}

#[test]
fn a_view_that_reads_the_clock_enables_a_binding_though_no_row_changes() {
    for (view, arcs) in [
        ("SELECT id FROM Deadline WHERE due <= unixepoch()", "read = ['late(j)']"),
        ("SELECT id FROM Early", "inhibit = ['late(j)']"),
        (
            "SELECT CAST(unixepoch('subsec') * 1000 AS INT) FROM Deadline WHERE due <= unixepoch()",
            "read = ['late(ms)']",
        ),
    ] {
        let lab = Lab::on_tables(
            "CREATE TABLE Deadline (id INT, due INT); INSERT INTO Deadline VALUES (1, unixepoch() + 2);
             CREATE VIEW Early AS SELECT id FROM Deadline WHERE datetime(due, 'unixepoch') > CURRENT_TIMESTAMP",
            &format!(
                "queries.late = {{ sql = \"{view}\", color = ['id: int'] }}
                 places = {{ late.view = 'late', open = {{ color = ['id: int'], tokens = [[1]] }} }}
                 transitions.expire = {{ in = ['open(j)'], {arcs} }}"
            ),
        );
        let _watcher = lab.spawn("run --db db.sqlite --watch");
        eventually(view, || lab.rows("SELECT unixepoch(at) >= due FROM dbnet_journal, Deadline") == "1");
    }
}
