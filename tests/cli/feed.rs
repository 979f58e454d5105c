//! How a worker hears of an application's writes, and what that leaves in the application's way.

use crate::support::{Lab, Running, eventually, has};

/// A job goes on once no row of `Hold` names it.
const FREED: &str = "queries.held = '(j) :- Hold(job: j)'
    places = { held.view = 'held', todo = { color = ['job: int'], tokens = [[1]] } }
    transitions.go = { in = ['todo(j)'], inhibit = ['held(j)'] }";

/// It has made its first search, and listens.
fn watcher(lab: &Lab) -> Running {
    let watcher = lab.spawn("run --db db.sqlite --watch --quiet");
    lab.sql("INSERT INTO place_todo (job) VALUES (0)");
    eventually("the watcher is up", || lab.rows("SELECT count(*) FROM place_todo WHERE job = 0") == "0");
    watcher
}

fn goes_on(lab: &Lab, what: &str) {
    eventually(what, || lab.rows("SELECT count(*) FROM place_todo") == "0");
}

#[test]
fn a_row_that_goes_without_a_delete_trigger_is_heard_of() {
    for (columns, rest, write) in [
        ("k TEXT", "", "REPLACE INTO Hold (rowid, job, k) VALUES (1, 2, 'b')"),
        ("k TEXT PRIMARY KEY COLLATE NOCASE", "WITHOUT ROWID", "REPLACE INTO Hold VALUES (2, 'A')"),
        ("k TEXT UNIQUE ON CONFLICT REPLACE", "", "INSERT INTO Hold VALUES (2, 'a')"),
        ("k TEXT NOT NULL DEFAULT 'a' UNIQUE", "", "REPLACE INTO Hold VALUES (2, NULL)"),
        ("k TEXT NOT NULL DEFAULT (lower('A')) UNIQUE", "", "REPLACE INTO Hold VALUES (2, NULL)"),
        ("k TEXT, g AS (upper(k)) UNIQUE", "", "REPLACE INTO Hold VALUES (2, 'A')"),
        (
            "k TEXT",
            "; CREATE UNIQUE INDEX u ON Hold (trim(k) DESC) WHERE job > 0",
            "REPLACE INTO Hold VALUES (2, ' a')",
        ),
        ("k TEXT UNIQUE", "", "INSERT INTO Hold VALUES (2, 'b'); UPDATE OR REPLACE Hold SET k = 'a' WHERE job = 2"),
        ("k TEXT", "", "CREATE UNIQUE INDEX later ON Hold (k); REPLACE INTO Hold VALUES (2, 'a')"),
        ("k TEXT", "; CREATE TRIGGER cut AFTER DELETE ON Hold BEGIN SELECT RAISE(IGNORE); END", "DELETE FROM Hold"),
        ("k TEXT", "", "INSERT INTO Hold VALUES (2, 'b'); UPDATE OR REPLACE Hold SET oid = 1 WHERE job = 2"),
        (
            "k TEXT, g AS (k || (job > 0)) UNIQUE",
            "",
            "INSERT INTO Hold VALUES (2, 'b'); UPDATE OR REPLACE Hold SET k = 'a' WHERE job = 2",
        ),
        (
            "k TEXT UNIQUE",
            "; CREATE TRIGGER move BEFORE INSERT ON Hold BEGIN UPDATE Hold SET k = NEW.k; END",
            "REPLACE INTO Hold VALUES (2, 'b')",
        ),
        ("k TEXT", "", "DROP TRIGGER \"dbnet_feed_Hold.delete\"; DELETE FROM Hold"),
        ("k TEXT", "", "BEGIN; DELETE FROM Hold; DELETE FROM dbnet_feed; COMMIT"),
    ] {
        let lab = Lab::on_tables(
            &format!("CREATE TABLE Hold (job INT, {columns}) {rest}; INSERT INTO Hold VALUES (1, 'a')"),
            FREED,
        );
        let _watcher = watcher(&lab);
        lab.sql(write);
        goes_on(&lab, &format!("{columns} {rest}: {write}"));
    }
}

#[test]
fn what_is_filled_in_during_the_write_is_heard_of_too() {
    for (schema, write) in [
        (
            "(job INT, id INTEGER PRIMARY KEY, p INT DEFAULT 2); CREATE UNIQUE INDEX u ON Hold (coalesce(p, id))",
            "REPLACE INTO Hold (job, p) VALUES (5, NULL)",
        ),
        ("(job INT, year TEXT NOT NULL DEFAULT (strftime('%Y')) UNIQUE)", "REPLACE INTO Hold VALUES (5, NULL)"),
        ("(a INT DEFAULT 1, b INT DEFAULT 1, job INT AS (a * b))", "UPDATE Hold SET a = 2"),
    ] {
        let first = if schema.contains("job INT AS") { "DEFAULT VALUES" } else { "(job) VALUES (1)" };
        let lab = Lab::on_tables(&format!("CREATE TABLE Hold {schema}; INSERT INTO Hold {first}"), FREED);
        let _watcher = watcher(&lab);
        lab.sql(write);
        goes_on(&lab, write);
    }
}

#[test]
fn the_triggers_fail_no_write_and_no_drop_of_a_column() {
    for (index, write) in [
        ("(k ->> 'a') WHERE json_valid(k)", "INSERT INTO Hold VALUES (2, 'plain')"),
        ("(abs(k)) WHERE job > 5", "INSERT INTO Hold VALUES (2, -9223372036854775808)"),
        (
            "(job) WHERE Hold.k IS NOT NULL",
            "BEGIN; DROP INDEX u; ALTER TABLE Hold DROP k; INSERT INTO Hold VALUES (2); COMMIT",
        ),
        (
            "(lower(k)) WHERE k != ''",
            "BEGIN; DROP INDEX u; ALTER TABLE Hold DROP k; INSERT INTO Hold VALUES (2); COMMIT",
        ),
    ] {
        let schema = format!(
            "CREATE TABLE Hold (job INT, k); CREATE UNIQUE INDEX u ON Hold {index}; INSERT INTO Hold VALUES (1, '1')"
        );
        let lab = Lab::on_tables(&schema, FREED);
        let _watcher = watcher(&lab);
        lab.sql(&format!("{write}; DELETE FROM Hold"));
        goes_on(&lab, write);
    }
}

#[test]
#[cfg(unix)]
fn a_worker_stops_though_the_application_keeps_the_lock() {
    let lab = Lab::on_tables("CREATE TABLE Hold (job INT)", FREED);
    let mut watcher = lab.spawn("run --db db.sqlite --watch --busy-timeout 1h");
    goes_on(&lab, "the watcher is up");
    // Once it is idle, it takes no lock.
    std::thread::sleep(std::time::Duration::from_millis(500));
    let application = lab.connect("db.sqlite");
    application.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_eq!(watcher.stop("TERM").0, Some(0));
}

#[test]
fn a_wide_row_comes_whole_and_a_column_that_the_net_does_not_read_stays_out() {
    let lab = Lab::on_tables(
        "CREATE TABLE W (a INT, b TEXT, c REAL, d BOOLEAN, e DATE, f INT, g INT, h INT, secret TEXT)",
        "queries.w = \"(j) :- W(1, 'b', 2.0, true, '2026-01-01', null, 7, j, _)\"
         places = { w.view = 'w', todo = { color = ['job: int'], tokens = [[1]] } }
         transitions = { go = { in = ['todo(j)'], read = ['w(j)'] }, start.in = ['todo(0)'] }",
    );
    let _watcher = watcher(&lab);
    lab.sql("INSERT INTO W VALUES (1, 'b', 2, 1, '2026-01-01', NULL, 7, 1, 'hush')");
    goes_on(&lab, "the row is heard");
    let feed = lab.rows("SELECT * FROM dbnet_feed");
    lab.sql("UPDATE W SET secret = 'psst', a = a");
    assert!(feed.contains("2026-01-01") && !feed.contains("hush"));
    assert_eq!(lab.rows("SELECT * FROM dbnet_feed"), feed);
}

#[test]
fn a_rebuilt_table_gets_its_triggers_and_indexes_back() {
    let lab = Lab::on_tables("CREATE TABLE Hold (job INT, k TEXT); INSERT INTO Hold VALUES (1, 'a')", FREED);
    let ours = || lab.rows("SELECT name FROM sqlite_schema WHERE tbl_name = 'Hold' AND name != 'Hold' ORDER BY 1");
    let (before, _watcher) = (ours(), watcher(&lab));
    has(&before, "dbnet_Hold(job)");
    lab.sql(
        "PRAGMA legacy_alter_table = ON; BEGIN; CREATE TABLE New (job INT, k TEXT); INSERT INTO New SELECT * FROM Hold;
         DROP TABLE Hold; ALTER TABLE New RENAME TO Hold; COMMIT",
    );
    eventually("they are back", || ours() == before);
    lab.sql("DELETE FROM Hold");
    goes_on(&lab, "the delete is heard");
}

#[test]
#[cfg(unix)]
fn the_feed_is_empty_without_a_worker_and_bounded_after_one_has_died() {
    let lab = Lab::on_tables("CREATE TABLE Hold (job INT); INSERT INTO Hold VALUES (1)", FREED);
    let fill = |rows: u32| {
        lab.sql(&format!(
            "WITH n (i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n LIMIT {rows}) INSERT INTO Hold SELECT i FROM n"
        ))
    };
    let length = || lab.rows("SELECT count(*) FROM dbnet_feed").parse::<u32>().unwrap();
    fill(10);
    assert_eq!(length(), 0);

    let mut living = watcher(&lab);
    fill(3000);
    eventually("what was read is deleted", || length() == 1);
    living.stop("TERM");
    fill(10);
    assert_eq!(length(), 0);

    drop(watcher(&lab));
    fill(60_000);
    assert!((50_000..50_010).contains(&length()));
    // More than it has room for, with the row that matters last.
    let _next = watcher(&lab);
    lab.sql("BEGIN; DELETE FROM Hold WHERE job > 1; DELETE FROM Hold; COMMIT");
    goes_on(&lab, "it starts again");
}

#[test]
fn tables_without_triggers_are_read_again_after_each_commit() {
    let lab = Lab::with(&format!("sql = 'CREATE TABLE Hold (job INT); INSERT INTO Hold VALUES (1)'\n{FREED}"));
    lab.ok("init net.toml --db db.sqlite --no-table-indexes");
    let _watcher = watcher(&lab);
    assert_eq!(lab.rows("SELECT count(*) FROM sqlite_schema WHERE tbl_name = 'Hold'"), "1");
    lab.sql("DELETE FROM Hold");
    goes_on(&lab, "the delete is noticed");
}

#[test]
fn one_worker_hears_what_a_caller_fires_in_another_process() {
    let actions = "actions.free = { params = ['j'], del = ['Hold(j)'] }\ntransitions.free = { read = ['held(j)'], action = 'free(j)', manual = true }";
    let lab =
        Lab::on_tables("CREATE TABLE Hold (job INT); INSERT INTO Hold VALUES (1)", &format!("{FREED}\n{actions}"));
    let _watcher = watcher(&lab);
    lab.fire("free");
    goes_on(&lab, "the firing is heard");
}

#[test]
fn an_applications_trigger_on_a_place_may_write_only_what_the_net_does_not_read() {
    let lab = Lab::on_tables(
        "CREATE TABLE Hold (job INT); CREATE TABLE Outbox (job INT); CREATE TABLE Relay (job INT)",
        FREED,
    );
    lab.sql("CREATE TRIGGER relay AFTER INSERT ON Relay BEGIN DELETE FROM Hold; END");
    for (trigger, fault) in [
        ("AFTER DELETE ON place_todo BEGIN INSERT INTO Hold VALUES (OLD.job)", "writes to `Hold`, which the net reads"),
        ("AFTER INSERT ON dbnet_journal BEGIN INSERT INTO Relay VALUES (1)", "writes to `Hold`, which the net reads"),
        ("AFTER DELETE ON place_todo BEGIN INSERT INTO place_todo (job) VALUES (2)", "which is the engine's"),
        ("BEFORE DELETE ON place_todo BEGIN SELECT RAISE(IGNORE)", "may skip a write"),
    ] {
        lab.sql(&format!("CREATE TRIGGER mine {trigger}; END"));
        lab.fails(1, "run --db db.sqlite", fault);
        lab.fails(1, "fire --db db.sqlite go", "your trigger `mine`");
        lab.fails(2, "check --db db.sqlite", fault);
        lab.sql("DROP TRIGGER mine");
    }
    lab.sql("CREATE TRIGGER mine AFTER DELETE ON place_todo BEGIN INSERT INTO Outbox VALUES (OLD.job); END");
    lab.ok("run --db db.sqlite");
    assert_eq!(lab.rows("SELECT job FROM Outbox"), "1");
}
