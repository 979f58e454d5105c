//! The application's schema stays the application's: its migrations, and the tables that a net never names.

use rusqlite::functions::FunctionFlags;
use serde_json::json;

use crate::server::Server;
use crate::support::{Lab, eventually, has};

const TABLES: &str = "CREATE TABLE Job (id INTEGER PRIMARY KEY, state TEXT NOT NULL)";
const NET: &str = "queries.open = \"(j) :- Job(j, 'new')\"\nactions.close = { params = ['j'], del = ['Job(id: j)'], add = [\"Job(j, 'done')\"] }
    places.open.view = 'open'\ntransitions.close = { read = ['open(j)'], action = 'close(j)' }";
/// As an ORM rebuilds a table, here with a new column in the middle.
const REBUILD: &str = "BEGIN IMMEDIATE; CREATE TABLE new_Job (id INTEGER PRIMARY KEY, note TEXT, state TEXT NOT NULL);
    INSERT INTO new_Job (id, state) SELECT id, state FROM Job; DROP TABLE Job; ALTER TABLE new_Job RENAME TO Job; COMMIT";
const OBJECTS: &str =
    "SELECT name FROM sqlite_schema WHERE type = 'view' OR (tbl_name = 'Job' AND type != 'table') ORDER BY 1";

#[track_caller]
fn closes(lab: &Lab, job: i64) {
    lab.sql(&format!("INSERT INTO Job (id, state) VALUES ({job}, 'new')"));
    eventually("the job is closed", || lab.rows(&format!("SELECT state FROM Job WHERE id = {job}")) == "done");
}

/// Starts a `migrate` whose command waits for the file `go`, and then exits with the status in it.
#[cfg(unix)]
fn paused(lab: &Lab) -> crate::support::Running {
    let migration = lab
        .spawn("migrate --db db.sqlite -- sh -c 'touch started; until [ -s go ]; do sleep 0.01; done; exit $(cat go)'");
    eventually("the command starts", || lab.path("started").exists());
    migration
}

#[cfg(unix)]
#[test]
fn a_worker_pauses_for_the_applications_migration_and_goes_on() {
    let lab = Lab::on_tables(TABLES, NET);
    lab.sql("CREATE VIEW backlog AS SELECT count(*) FROM place_open");
    let (objects, _worker) = (lab.rows(OBJECTS), lab.spawn("run --db db.sqlite --watch"));
    closes(&lab, 1);
    let mut migration = paused(&lab);
    lab.sql("INSERT INTO Job VALUES (2, 'new'); DROP VIEW backlog");
    lab.sql(REBUILD);
    lab.sql("CREATE VIEW backlog AS SELECT count(*) FROM place_open");
    has(lab.json("status --db db.sqlite")["standstill"].as_str().unwrap(), "paused");
    lab.fails(1, "fire --db db.sqlite close j=2 --busy-timeout 50ms", "paused");
    lab.write("go", "0");
    assert!(migration.0.wait().unwrap().success());
    closes(&lab, 3);
    assert_eq!(lab.rows("SELECT * FROM Job"), "1||done 2||done 3||done");
    assert_eq!(lab.rows(OBJECTS), objects);
}

#[cfg(unix)]
#[test]
fn a_migration_that_fails_or_is_killed_loses_nothing() {
    for is_killed in [false, true] {
        let lab = Lab::on_tables(&format!("{TABLES}; INSERT INTO Job VALUES (1, 'new')"), NET);
        let objects = lab.rows(OBJECTS);
        let mut migration = paused(&lab);
        assert_eq!(lab.rows(OBJECTS), "");
        lab.sql(REBUILD);
        if is_killed {
            migration.0.kill().unwrap();
        } else {
            lab.write("go", "7");
        }
        assert!(!migration.0.wait().unwrap().success());
        eventually("the lock is free", || lab.json("status --db db.sqlite")["standstill"].is_null());
        assert_eq!((lab.rows(OBJECTS), lab.rows("SELECT * FROM place_open")), (objects, "1".to_owned()));
    }
    let lab = Lab::on_tables(TABLES, NET);
    assert!(!lab.output("migrate --db db.sqlite -- no-such-program").status.success());
    has(&lab.rows(OBJECTS), "place_open");
}

#[test]
fn without_views_a_table_is_rebuilt_at_will_and_gets_its_indexes_back() {
    let lab = Lab::with(NET);
    lab.sql(TABLES);
    lab.ok("init net.toml --db db.sqlite --no-views");
    let (objects, worker) = (lab.rows(OBJECTS), lab.spawn("run --db db.sqlite --watch"));
    assert!(objects.contains("dbnet_feed") && !objects.contains("place_"), "{objects}");
    closes(&lab, 1);
    lab.sql(REBUILD);
    closes(&lab, 2);
    lab.sql("ALTER TABLE Job ADD COLUMN more INT");
    closes(&lab, 3);
    assert_eq!(lab.rows(OBJECTS), objects);
    drop(worker);
    lab.sql("INSERT INTO Job (id, state) VALUES (4, 'new')");
    assert_eq!(lab.json("status --db db.sqlite")["places"]["open"]["tokens"], 1);
    lab.ok("migrate --db db.sqlite --views true");
    assert_eq!(lab.rows("SELECT * FROM place_open"), "4");
}

#[test]
fn a_net_that_no_longer_fits_still_shows_its_journal_and_says_why() {
    let lab = Lab::on_tables(TABLES, NET);
    let _worker = lab.spawn("run --db db.sqlite --watch");
    closes(&lab, 1);
    lab.sql("ALTER TABLE Job RENAME TO Task");
    has(lab.json("status --db db.sqlite")["standstill"].as_str().unwrap(), "unknown table `Job`");
    assert_eq!(lab.json("log --db db.sqlite")[0]["binding"], json!({ "j": 1 }));
    has(Server::start(&lab, "--db db.sqlite").get("net")["error"].as_str().unwrap(), "unknown table `Job`");
    lab.sql("ALTER TABLE Task RENAME TO Job");
    closes(&lab, 2);
}

#[test]
fn migrate_takes_the_scripts_of_prisma_alembic_and_django() {
    let rebuild = REBUILD.replace("BEGIN IMMEDIATE;", "").replace("COMMIT", "");
    for script in [
        format!(
            "-- RedefineTables\nPRAGMA defer_foreign_keys=ON;\nPRAGMA foreign_keys=OFF;\n{rebuild}\nPRAGMA foreign_key_check(\"Job\");\nPRAGMA foreign_keys=ON;\nPRAGMA defer_foreign_keys=OFF;"
        ),
        format!(
            "-- Running upgrade a -> b\n\n{rebuild}\nUPDATE alembic_version SET version_num='b' WHERE alembic_version.version_num = 'a' RETURNING version_num;"
        ),
        format!("BEGIN;\n--\n-- Add field note to job\n--\n{rebuild}\nCOMMIT;"),
    ] {
        let lab = Lab::on_tables(
            &format!(
                "{TABLES}; INSERT INTO Job VALUES (1, 'new'); CREATE TABLE alembic_version (version_num TEXT);
                CREATE TABLE Part (job INT REFERENCES Job ON DELETE CASCADE); INSERT INTO Part VALUES (1)"
            ),
            NET,
        );
        lab.write("change.sql", &script);
        lab.ok("migrate --db db.sqlite --sql change.sql");
        assert_eq!(lab.rows("SELECT j, note, job FROM place_open, Job, Part"), "1||1", "{script}");
    }
}

/// Tables that only the application's own connection can read or write.
fn add_private_tables(lab: &Lab) {
    let db = lab.connect("db.sqlite");
    let flags = FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
    db.create_scalar_function("slug", 1, flags, |call| call.get::<String>(0)).unwrap();
    db.execute_batch(
        "CREATE TABLE Login (id INTEGER PRIMARY KEY, password TEXT CHECK (slug(password) != ''), pin INT);
        CREATE INDEX by_slug ON Login (slug(password)); INSERT INTO Login VALUES (1, 'id-1', 2);
        CREATE TABLE Tag (name TEXT COLLATE rtrim UNIQUE, job INT REFERENCES Job, note TEXT); INSERT INTO Tag (name) VALUES ('id-2');
        CREATE TABLE Word (text TEXT COLLATE rtrim PRIMARY KEY, n INT) WITHOUT ROWID; INSERT INTO Word VALUES ('w', 900);
        CREATE TABLE Page (title TEXT, path TEXT AS (slug(title))); INSERT INTO Page VALUES ('home');
        CREATE VIEW Slugs AS SELECT slug(title) FROM Page;
        CREATE TRIGGER tidy AFTER INSERT ON Page BEGIN SELECT slug(new.title); END;
        PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, 'rtrim', 'human');
        INSERT INTO sqlite_schema VALUES ('table', 'Vectors', 'Vectors', 0, 'CREATE VIRTUAL TABLE Vectors USING vec0(v float[4])')",
    )
    .unwrap();
}

#[test]
fn a_table_that_the_net_never_names_gets_nothing_and_stops_nothing() {
    let net = "actions.add = { params = ['j', 's'], add = ['Job(j, s)'] }\nplaces.go.tokens = 2
        transitions.add = { in = ['go'], fresh = ['j', 's'], action = 'add(j, s)' }";
    let lab = Lab::with(net);
    lab.sql(TABLES);
    add_private_tables(&lab);
    has(&lab.exits(0, "check net.toml --db db.sqlite").1, "tables = ");
    for line in [
        "simulate net.toml --from db.sqlite",
        "verify net.toml --db db.sqlite",
        "run net.toml --db db.sqlite",
        "status --db db.sqlite",
        "check --db db.sqlite",
        "migrate net.toml --db db.sqlite",
    ] {
        lab.ok(line);
    }
    assert_eq!(lab.rows("SELECT name FROM sqlite_schema WHERE name LIKE 'dbnet%' AND tbl_name NOT LIKE 'dbnet%' AND tbl_name NOT IN ('Job', 'place_go')"), "");
    // The values of the tables that can be read are not fresh.
    assert_eq!(lab.rows("SELECT count(*), sum(id IN (1, 2) OR state IN ('id-1', 'id-2')) FROM Job"), "2|0");
    lab.ok("remove --db db.sqlite --force");
}

#[test]
fn tables_limits_the_active_domain() {
    let tables = "CREATE TABLE shop_a (n INT); CREATE TABLE shop_b (n INT); CREATE TABLE other (n INT);
        INSERT INTO shop_b VALUES (1); INSERT INTO other VALUES (2)";
    let net = "queries.q = '(n: int) :- not shop_a(n)'\nplaces.q.view = 'q'";
    assert_eq!(Lab::on_tables(tables, net).rows("SELECT n FROM place_q ORDER BY n"), "1 2");
    let lab = Lab::on_tables(tables, &format!("tables = ['shop_*']\n{net}"));
    assert_eq!(lab.rows("SELECT n FROM place_q"), "1");
    lab.write("net.toml", lab.read("net.toml").replace("shop_a(n)", "other(n)"));
    lab.fails(2, "check net.toml --db db.sqlite", "`tables`");
}

#[test]
fn a_fresh_int_is_no_key_that_was_deleted_and_math_functions_work() {
    let lab = Lab::on_tables(
        "CREATE TABLE Job (id INTEGER PRIMARY KEY AUTOINCREMENT); INSERT INTO Job VALUES (41); DELETE FROM Job",
        "actions.add = { params = ['j'], add = ['Job(j)'] }\ntransitions.add = { fresh = ['j'], action = 'add(j)', manual = true }",
    );
    lab.sql("CREATE TRIGGER small BEFORE INSERT ON Job WHEN floor(sqrt(new.id)) > 6 BEGIN SELECT RAISE(ABORT, 'large'); END");
    assert_eq!(lab.fire("add"), "commit");
    assert_eq!(lab.rows("SELECT id FROM Job"), "42");
    assert_ne!(lab.fire("add j=49"), "commit");
}
