//! Tables that were there first, and SQLite's traps.

use serde_json::json;

use crate::support::{Lab, has};

/// A net with one transition for each action, whose parameters a caller gives.
fn actions(all: &[(&str, &str, &str)]) -> String {
    let one = |(name, params, body): &(&str, &str, &str)| {
        let typed: Vec<(&str, &str)> = params.split(", ").filter_map(|param| param.split_once(": ")).collect();
        let each = |write: &dyn Fn(&(&str, &str)) -> String| typed.iter().map(write).collect::<Vec<_>>().join(", ");
        format!(
            "actions.{name} = {{ params = [{}], {body} }}\ntransitions.{name} = {{ action = '{name}({})', external = {{ {} }} }}\n",
            each(&|(name, ty)| format!("'{name}: {ty}'")),
            each(&|(name, _)| (*name).to_owned()),
            each(&|(name, ty)| format!("{name} = {{ type = '{ty}', nullable = true }}")),
        )
    };
    all.iter().map(one).collect()
}

#[test]
fn wide_quoted_generated_strict_and_keyless_tables_work() {
    let lab = Lab::on_tables(
        r#"CREATE TABLE "Order Details" ("select" INTEGER PRIMARY KEY, price NUMERIC, photo BLOB, note TEXT DEFAULT 'none', twice REAL AS (price * 2));
        INSERT INTO "Order Details" VALUES (1, 18, x'00ff', NULL);
        CREATE TABLE Pair (a INT, b TEXT, PRIMARY KEY (a, b)) WITHOUT ROWID, STRICT;
        CREATE TABLE Bag (v TEXT COLLATE NOCASE); INSERT INTO Bag VALUES ('a'), ('a'), ('A');
        CREATE VIEW Dear AS SELECT "select" AS id FROM "Order Details" WHERE price > 20;"#,
        &(actions(&[
            (
                "price",
                "p: real",
                r#"del = ['"order details"("select": 1)'], add = ['"Order Details"("select": 1, price: p)']"#,
            ),
            ("new", "p: real", r#"add = ['"Order Details"(price: p)']"#),
            ("pair", "a: int", r#"add = ["Pair(a, 'x')"]"#),
            ("drop", "v: string", "del = ['Bag(v)']"),
        ]) + r#"constraints.cheap = 'forall t. "Order Details"(twice: t) -> t < 100'
            constraints.one_dear = 'forall a, b. Dear(a) and Dear(b) -> a = b'"#),
    );
    assert_eq!(
        lab.json(r#"query --db db.sqlite '(p, n) :- "Order Details"(price: p, note: n) and p / 4 = 4.5'"#)["rows"],
        json!([[18.0, null]])
    );
    assert_eq!(
        ["price p=21.5", "price p=50", "new p=30", "new p=1", "new p=1"].map(|words| lab.fire(words)),
        ["commit", "cheap", "one_dear", "commit", "commit"]
    );
    assert_eq!(
        lab.rows(r#"SELECT "select", price, hex(photo), note FROM "Order Details""#),
        "1|21.5|00FF| 2|1||none 3|1||none"
    );
    assert_eq!(
        ["pair a=1", "pair a=1", "pair a=null", "drop v=a"].map(|words| lab.fire(words)),
        ["commit", "commit", "NOT NULL Pair.a", "commit"]
    );
    assert_eq!(lab.rows("SELECT * FROM Bag"), "A");
}

#[test]
fn a_number_in_a_date_column_is_text_and_must_read_back() {
    let lab = Lab::on_tables(
        "CREATE TABLE D (day DATE); INSERT INTO D VALUES (2024), ('2024-05-01')",
        &actions(&[("add", "d: string", "add = ['D(d)']")]),
    );
    assert_eq!(["add d=2024", "add d=1999"].map(|words| lab.fire(words)), ["commit"; 2]);
    ["007", "1.50", "1e3", " 5"]
        .iter()
        .for_each(|text| lab.fails(1, &format!("fire --db db.sqlite add 'd={text}'"), "reads back differently"));
    assert_eq!(lab.json("query --db db.sqlite '(d) :- D(d)'")["rows"], json!([["1999"], ["2024"], ["2024-05-01"]]));
}

#[test]
fn a_cell_of_the_wrong_type_is_named_by_table_column_and_row() {
    let lab = Lab::on_tables(
        "CREATE TABLE T (id INTEGER PRIMARY KEY, n INT); INSERT INTO T VALUES (1, 5), (7, 'many'), (8, 6)",
        "queries.q = '(id, n) :- T(id, n)'\nactions.a = { params = ['id'], del = ['T(id, _)'] }\nplaces.v.view = 'q'\ntransitions.t = { read = ['v(id, n)'], action = 'a(id)' }",
    );
    let message = "table `T`, column `n`, row id=7: 'many' is not of type int";
    ["query --db db.sqlite q", "enabled --db db.sqlite", "fire --db db.sqlite t id=7", "run --db db.sqlite"]
        .iter()
        .for_each(|line| lab.fails(1, line, message));
    assert_eq!(lab.rows("SELECT id FROM T"), "7");
    has(&lab.exits(1, "check --db db.sqlite").0, message);
    has(&lab.ok("status --db db.sqlite"), message);
}

#[test]
fn an_old_orphan_neither_fails_a_firing_nor_hides_a_new_one() {
    for rule in ["", "ON DELETE CASCADE", "ON UPDATE CASCADE DEFERRABLE INITIALLY DEFERRED"] {
        let lab = Lab::on_tables(
            &format!(
                "CREATE TABLE P (id INT PRIMARY KEY); CREATE TABLE C (id INT PRIMARY KEY, p INT REFERENCES P {rule}, note TEXT); INSERT INTO C VALUES (1, 99, '')"
            ),
            &actions(&[
                ("touch", "s: string", "del = ['C(1, _, _)'], add = ['C(1, 99, s)', 'P(5)']"),
                ("trade", "", "del = ['C(1, _, _)'], add = ['C(2, 98, null)']"),
                ("sibling", "", "add = ['C(3, 99, null)']"),
            ]),
        );
        let key = "FOREIGN KEY C(p) REFERENCES P(id)";
        assert_eq!(["touch s=x", "trade", "sibling"].map(|words| lab.fire(words)), ["commit", key, key], "{rule}");
        assert_eq!(
            lab.json_with(1, "check --db db.sqlite")["violations"],
            json!([{ "constraint": key, "count": 1, "witnesses": [{ "p": 99, "id": 1 }] }])
        );
        assert_eq!(lab.rows("SELECT * FROM C"), "1|99|x");
    }
}

#[test]
fn composite_circular_collated_and_untyped_foreign_keys_judge_the_final_instance() {
    let lab = Lab::on_tables(
        "CREATE TABLE A (x INT, y INT, b INT NOT NULL REFERENCES B, PRIMARY KEY (x, y));
        CREATE TABLE B (id INTEGER PRIMARY KEY, x INT, y INT, FOREIGN KEY (x, y) REFERENCES A ON DELETE RESTRICT);
        CREATE TABLE Tag (name TEXT COLLATE NOCASE PRIMARY KEY, raw BLOB UNIQUE); INSERT INTO Tag VALUES ('red', x'01'), ('blue', x'02');
        CREATE TABLE Use (tag TEXT REFERENCES Tag, raw BLOB REFERENCES Tag (raw)); INSERT INTO Use VALUES (NULL, x'02');",
        &actions(&[
            ("both", "y: int", "add = ['A(1, 2, 3)', 'B(3, 1, y)']"),
            ("neither", "", "del = ['A(1, 2, 3)', 'B(3, _, _)']"),
            ("use", "t: string", "add = ['Use(t)']"),
            ("untag", "t: string", "del = ['Tag(t)']"),
        ]),
    );
    let outcomes = ["both y=9", "both y=2", "neither", "use t=RED", "use t=green", "untag t=red", "untag t=blue"]
        .map(|words| lab.fire(words));
    assert_eq!(
        outcomes.each_ref().map(|outcome| outcome.starts_with("FOREIGN KEY")),
        [true, false, false, false, true, true, true],
        "{outcomes:?}"
    );
}

#[test]
fn constraints_judge_what_cascades_and_triggers_change_but_an_update_runs_neither() {
    let lab = Lab::on_tables(
        "CREATE TABLE P (id INT PRIMARY KEY, code TEXT UNIQUE, photo BLOB); CREATE TABLE C (p INT REFERENCES P ON DELETE CASCADE, vip BOOL);
        CREATE TABLE Audit (what TEXT); CREATE TABLE Seen (id INT PRIMARY KEY);
        CREATE TRIGGER gone AFTER DELETE ON P BEGIN INSERT INTO Audit VALUES ('deleted ' || OLD.code); END;
        CREATE TRIGGER moved AFTER UPDATE ON P BEGIN INSERT INTO Audit VALUES (OLD.code || '>' || NEW.code); INSERT OR IGNORE INTO Seen VALUES (0); END;
        INSERT INTO P VALUES (1, 'a', x'01'), (2, 'b', x'02'), (3, 'c', NULL); INSERT INTO C VALUES (1, 1), (2, 0);",
        &(actions(&[
            ("drop", "p: int", "del = ['P(id: p)']"),
            ("swap", "x: string, y: string", "del = ['P(id: 1)', 'P(id: 2)'], add = ['P(1, x)', 'P(2, y)']"),
        ]) + "constraints.a_vip = 'C(_, true)'\nconstraints.keep_c = \"not Audit('deleted c')\""),
    );
    let outcomes = ["swap x=b y=a", "swap x=a y=c", "drop p=1", "drop p=3", "drop p=2"].map(|words| lab.fire(words));
    assert_eq!(outcomes, ["commit", "UNIQUE P.code", "a_vip", "keep_c", "commit"]);
    assert_eq!(lab.rows("SELECT rowid, id, code, hex(photo) FROM P"), "1|1|b|01 3|3|c|");
    assert_eq!([lab.rows("SELECT * FROM C"), lab.rows("SELECT * FROM Audit")], ["1|1", "a>b b>a deleted a"]);
}

#[test]
fn a_tables_conflict_clause_or_a_raise_is_a_rollback_and_spares_the_batch() {
    let trigger = |how: &str| {
        format!(
            "); CREATE TRIGGER t BEFORE INSERT ON T WHEN NEW.v = 0 AND EXISTS (SELECT 1 FROM T WHERE v = 0) BEGIN SELECT RAISE({how}, 'taken'); END; SELECT (1"
        )
    };
    let clauses = ["IGNORE", "REPLACE", "ROLLBACK", "FAIL"].map(|how| format!("UNIQUE ON CONFLICT {how}"));
    for (clause, sql) in clauses
        .into_iter()
        .chain(["ROLLBACK", "ABORT", "FAIL"].map(trigger))
        .map(|clause| (clause, false))
        .chain([("UNIQUE ON CONFLICT ROLLBACK".to_owned(), true)])
    {
        let body = if sql { "sql = ['INSERT INTO T VALUES (:k, :v)']" } else { "add = ['T(k, v)']" };
        let lab = Lab::on_tables(
            &format!("CREATE TABLE T (k INT PRIMARY KEY, v INT {clause})"),
            &format!(
                "actions.a = {{ params = ['k', 'v'], {body} }}
                places = {{ todo = {{ color = ['k: int', 'v: int'], tokens = [[1, 0], [2, 5], [3, 0], [4, 6]] }}, no = {{ color = ['k: int'] }} }}
                transitions.t = {{ in = ['todo(k, v)'], action = 'a(k, v)', rollback = ['no(k)'] }}"
            ),
        );
        lab.ok("run --db db.sqlite --batch 10");
        let found = ["SELECT k FROM T ORDER BY k", "SELECT k FROM place_no", "SELECT seq, outcome FROM dbnet_journal"]
            .map(|sql| lab.rows(sql));
        assert_eq!(found, ["1 2 4", "3", "1|commit 2|commit 3|rollback 4|commit"], "{clause}");
    }
}

#[test]
fn a_triggers_own_conflict_rule_holds_whatever_the_table_says_or_its_columns_are_called() {
    for third in ["conflict INT", "rollback INT", "n INT UNIQUE ON CONFLICT IGNORE", "n INT UNIQUE ON CONFLICT REPLACE"]
    {
        let lab = Lab::on_tables(
            &format!(
                "CREATE TABLE Booking (id INTEGER PRIMARY KEY, room TEXT, {third}); CREATE TABLE Room (name TEXT PRIMARY KEY);
                 CREATE TRIGGER a BEFORE INSERT ON Booking BEGIN INSERT OR IGNORE INTO Room VALUES (NEW.room); END;
                 CREATE TRIGGER b AFTER UPDATE ON Booking BEGIN INSERT OR IGNORE INTO Room VALUES (NEW.room); END"
            ),
            &actions(&[("book", "i: int, n: int", "del = ['Booking(id: i)'], add = [\"Booking(i, 'blue', n)\"]")]),
        );
        assert_eq!(["book i=1 n=1", "book i=2 n=2", "book i=2 n=3"].map(|words| lab.fire(words)), ["commit"; 3]);
        let taken = if third.contains("UNIQUE") { "UNIQUE Booking.n" } else { "commit" };
        assert_eq!(["book i=3 n=1", "book i=2 n=1"].map(|words| lab.fire(words)), [taken; 2], "{third}");
        assert_eq!(lab.rows("SELECT min(id), (SELECT count(*) FROM Room) FROM Booking"), "1|1");
    }
}

#[test]
fn a_check_is_understood_to_its_end_or_left_to_sqlite() {
    let lab = Lab::with(
        "sql = 'CREATE TABLE T (n INT CHECK (n > 0 ISNULL))'\nactions.a.add = ['T(1)']\ntransitions.t.action = 'a()'",
    );
    assert_eq!(lab.json("simulate net.toml --steps 1")["rollbacks"], 1);
}

#[test]
fn a_column_called_like_a_function_or_a_rowid_leaves_a_search_complete() {
    let lab = Lab::with(
        r#"sql = "CREATE TABLE T (oid INT, random INT, over TEXT); INSERT INTO T VALUES (1, 0, 'now')"
           actions.a.sql = ["UPDATE T SET random = 1 WHERE oid = 1 AND over = 'now'"]
           transitions.t.action = "a()""#,
    );
    assert_eq!(lab.json("verify net.toml")["states"], 2);
}

#[test]
fn sql_queries_and_actions_take_part_like_any_other() {
    for trigger in ["", "CREATE TRIGGER t AFTER UPDATE ON Pay BEGIN SELECT 1; END;"] {
        let lab = Lab::on_tables(
            &format!(
                "CREATE TABLE Pay (who TEXT PRIMARY KEY, n INT CONSTRAINT small CHECK (n < 100)); INSERT INTO Pay VALUES ('ann', 1), ('bob', 2); {trigger}"
            ),
            &(actions(&[("put", "w: string, n: int", "sql = ['INSERT OR REPLACE INTO Pay VALUES (:w, :n);']")])
                + r#"constraints.a_one = 'Pay(_, 1) or Pay(_, 4)'
                queries.total = { sql = "SELECT sum(n) FROM Pay -- all of them", color = ["n: int"] }
                actions.raise = { sql = ["UPDATE Pay SET n = n + 3"] }
                actions.idle = { sql = ["UPDATE Pay SET n = n", "REPLACE INTO Pay SELECT * FROM Pay"] }
                places.total.view = "total"
                transitions.raise = { read = ["total(n)"], guard = "n < 5", action = "raise()" }
                transitions.idle = { action = "idle()" }"#),
        );
        assert_eq!(["put w=ann n=7", "put w=cho n=100"].map(|words| lab.fire(words)), ["a_one", "small"]);
        assert_eq!(lab.json("run --db db.sqlite --steps 50")["firings"], 2);
        assert_eq!(lab.rows("SELECT * FROM place_total"), "9");
    }
}

#[test]
fn a_nets_sql_stays_within_the_users_tables() {
    let base = "places.p = {}\nsql = '''CREATE TABLE T (n INT);";
    for (sql, message) in [
        ("ATTACH 'other.sqlite' AS o", "not allowed in a schema"),
        ("PRAGMA user_version = 3", "not allowed in a schema"),
        ("COMMIT", "not allowed in a schema"),
        ("VACUUM INTO 'other.sqlite'", "not allowed in a schema"),
        ("SELECT load_extension('x')", "`load_extension` is not allowed"),
        ("CREATE TABLE dbnet_journal (n)", "the engine's"),
        ("CREATE TEMP TABLE U (n)", "only lasting tables"),
        ("ALTER TABLE T RENAME TO place_p", "the engine's"),
        ("CREATE TRIGGER t AFTER INSERT ON T BEGIN DELETE FROM place_p; END", "the engine's"),
    ] {
        let lab = Lab::with(&format!("{base} {sql};'''"));
        lab.fails(2, "init net.toml --db db.sqlite", message);
        assert!(!lab.path("other.sqlite").exists() && !lab.path("db.sqlite").exists());
    }
    let lab = Lab::installed(&format!("{base}'''"));
    for (part, message) in [
        ("queries.q.sql = 'DELETE FROM T RETURNING n'", "a query only reads"),
        ("queries.q.sql = 'WITH x AS (SELECT 1) DELETE FROM T'", "a query only reads"),
        ("queries.q.sql = 'SELECT 1; SELECT 2'", "only one statement"),
        ("queries.q.sql = 'SELECT seq FROM dbnet_journal'", "the engine's"),
        ("actions.a.sql = ['DROP TABLE T']", "only inserts, updates and deletes"),
        ("actions.a.sql = ['ROLLBACK']", "only inserts, updates and deletes"),
        ("actions.a.sql = ['DELETE FROM \"PLACE_P\"']", "the engine's"),
        ("actions.a.sql = ['INSERT INTO T VALUES (load_extension(1))']", "not allowed"),
    ] {
        lab.write("net.toml", format!("{base}'''\n{part}"));
        lab.fails(2, "migrate net.toml --db db.sqlite", message);
    }
}

#[test]
fn a_schema_as_dump_writes_it_loads() {
    let lab = Lab::with(
        "schema = 'dump.sql'\nqueries.q = { sql = \"SELECT rowid FROM Doc WHERE Doc MATCH 'cat'\", color = ['id: int'] }\nplaces.hits.view = 'q'",
    );
    lab.write(
        "dump.sql",
        "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;
CREATE TABLE C (id INTEGER PRIMARY KEY AUTOINCREMENT, p REFERENCES P, s TEXT);\nINSERT INTO C VALUES(1,5,replace('a;\\nb','\\n',char(10)));
CREATE TABLE IF NOT EXISTS \"P\" (id INTEGER PRIMARY KEY);\nINSERT INTO P VALUES(5);
PRAGMA writable_schema=ON;
INSERT INTO sqlite_schema(type,name,tbl_name,rootpage,sql)VALUES('table','Doc','Doc',0,'CREATE VIRTUAL TABLE Doc USING fts4(body)');
CREATE TABLE IF NOT EXISTS 'Doc_content'(docid INTEGER PRIMARY KEY, 'c0body');\nINSERT INTO Doc_content VALUES(1,'cat');
INSERT INTO Doc_segdir VALUES(0,0,0,0,'0 9',X'000363617403010200');
ANALYZE sqlite_schema;\nINSERT INTO sqlite_stat1 VALUES('P',NULL,'1');
DELETE FROM sqlite_sequence;\nINSERT INTO sqlite_sequence VALUES('C',9);
CREATE TRIGGER t AFTER INSERT ON P BEGIN SELECT CASE WHEN 1 THEN 2 END; END;\nPRAGMA writable_schema=OFF;\nCOMMIT;\n",
    );
    lab.ok("init net.toml --db db.sqlite");
    assert_eq!([lab.rows("SELECT s FROM C"), lab.rows("SELECT * FROM place_hits")], ["a;\nb", "1"]);
}

#[test]
fn init_says_what_it_adds_and_remove_leaves_the_file_as_it_was() {
    let lab = Lab::new();
    lab.sql(&std::fs::read_to_string(crate::support::root("schema/tickets.sql")).unwrap());
    lab.sql("INSERT INTO Emp VALUES ('cho'); PRAGMA user_version = 7; PRAGMA application_id = 9");
    let before = lab.dump("db.sqlite");
    let added = lab.json("init @nets/tickets.toml --db db.sqlite");
    assert_eq!(
        (&added["schema_tables"], &added["views"], &added["switched_to_wal"]),
        (&json!([]), &json!(["place_idle", "place_tickets"]), &json!(true))
    );
    has(&added["indexes"].to_string(), "dbnet_Resp(ticket)");
    lab.sql("INSERT INTO place_stalled (ticket, emp) VALUES (1, 'ann')");
    lab.fails(1, "remove --db db.sqlite", "1 token in place_stalled");
    lab.ok("remove --db db.sqlite --force");
    assert_eq!(lab.dump("db.sqlite"), before);
    assert_eq!(lab.rows("SELECT * FROM pragma_user_version, pragma_application_id, pragma_journal_mode"), "7|9|delete");
    lab.ok("init @nets/tickets.toml --db db.sqlite --no-table-indexes");
    assert_eq!(lab.rows("SELECT name FROM sqlite_schema WHERE name LIKE 'dbnet%' AND tbl_name = 'Resp'"), "");
    lab.ok("remove --db db.sqlite");
    lab.sql("ALTER TABLE Log ADD COLUMN extra INT");
    lab.fails(2, "init @nets/tickets.toml --db db.sqlite", "`Log` in the file has column 4, `extra`");
}

#[test]
fn a_domain_over_more_columns_than_a_compound_select_takes_is_split() {
    let columns: Vec<String> = (0..600).map(|n| format!("c{n} INT")).collect();
    let lab = Lab::on_tables(
        &format!(
            "CREATE TABLE Wide ({}); CREATE TABLE R (n INT); INSERT INTO Wide (c599) VALUES (4)",
            columns.join(", ")
        ),
        "queries.q = '(n) :- not R(n) and n > 0'\nplaces.v.view = 'q'\nactions.a = { params = ['n'], add = ['Wide(c0: n)'] }\ntransitions.t = { read = ['v(n)'], action = 'a(n + 1)' }",
    );
    lab.fire("t n=4");
    assert_eq!(lab.rows("SELECT * FROM place_v ORDER BY 1"), "4 5");
}

#[test]
fn no_incremental_statement_scans_a_table() {
    for net in [
        "nets/tickets",
        "nets/orders",
        "benches/nets/dispatch",
        "benches/nets/reviews",
        "benches/nets/backlog",
        "nets/taxi",
        "nets/order_to_cash",
        "nets/aggregator",
    ] {
        let lab = Lab::new();
        lab.ok(&format!("init @{net}.toml --db db.sqlite"));
        let (db, sql) = (lab.connect("db.sqlite"), lab.json("sql --db db.sqlite"));
        let seeded: Vec<&str> = sql["statements"]
            .as_array()
            .unwrap()
            .iter()
            .map(|object| object["sql"].as_str().unwrap())
            .filter(|sql| sql.contains("?1"))
            .collect();
        assert!(seeded.len() > 1, "{net}: {seeded:?}");
        for sql in seeded {
            let mut explained = db.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
            let steps: Vec<String> = explained.raw_query().mapped(|row| row.get(3)).map(Result::unwrap).collect();
            assert!(
                steps.iter().all(|step| step == "SCAN CONSTANT ROW"
                    || !(step.contains("SCAN") || step.contains("AUTOMATIC") || step.contains("TEMP B-TREE"))),
                "{sql}\n{steps:?}"
            );
        }
    }
}

#[test]
fn equal_rows_go_together_and_all_stay_if_their_fact_is_added_again() {
    let lab = Lab::on_tables(
        "CREATE TABLE T (n INT); INSERT INTO T VALUES (1), (1), (2), (2)",
        &actions(&[("keep", "n: int", "del = ['T(_)'], add = ['T(n)']")]),
    );
    assert_eq!(lab.fire("keep n=1"), "commit");
    assert_eq!(lab.rows("SELECT count(*), max(n) FROM T"), "2|1");
    assert_eq!(lab.fire("keep n=3"), "commit");
    assert_eq!(lab.rows("SELECT count(*), max(n) FROM T"), "1|3");
}

#[test]
fn a_key_spelt_anew_under_its_collation_is_an_update() {
    for (collation, new) in [("NOCASE", "Ann"), ("RTRIM", "ann ")] {
        let lab = Lab::on_tables(
            &format!(
                "CREATE TABLE P (k TEXT PRIMARY KEY COLLATE {collation}, v INT); INSERT INTO P VALUES ('ann', 7);
                 CREATE TABLE C (k TEXT REFERENCES P ON DELETE CASCADE); INSERT INTO C VALUES ('ann')"
            ),
            &format!(
                "actions.r = {{ del = [\"P(k: 'ann')\"], add = [\"P(k: '{new}')\"] }}\ntransitions.r.action = 'r()'"
            ),
        );
        assert_eq!(lab.fire("r"), "commit");
        assert_eq!(lab.rows("SELECT P.*, C.k FROM P, C"), format!("{new}|7|ann"));
    }
}

#[test]
fn a_sql_action_writes_only_values_of_a_columns_type() {
    let net = |set: &str| {
        let lab = Lab::installed(&format!(
            r#"sql = "CREATE TABLE T (n INT, s TEXT, r REAL); INSERT INTO T VALUES (1, 'a', 0)"
               types.state = {{ base = "string", columns = ["T.s"], values = ["a", "b"] }}
               actions.a.sql = ["UPDATE T SET {set}"]
               transitions.t.action = "a()""#
        ));
        lab.sql("UPDATE T SET r = 'old fault'");
        lab
    };
    for (set, message) in [("n = n + 9223372036854775807", "`T.n`, which is of type int"), ("s = 'z'", "type state")] {
        let lab = net(set);
        lab.fails(1, "fire --db db.sqlite t", message);
        assert_eq!(lab.rows("SELECT n, s FROM T"), "1|a");
    }
    let lab = net("s = 'b'");
    assert_eq!(lab.fire("t"), "commit");
    lab.sql("UPDATE T SET s = 'z'");
    has(&lab.exits(1, "check --db db.sqlite").0, "`T.s` holds 'z', which is not a value of the type state");
}

#[test]
fn a_witness_from_another_table_says_which() {
    let lab = Lab::on_tables(
        "CREATE TABLE P (id INTEGER PRIMARY KEY); INSERT INTO P VALUES (4);
         CREATE TABLE E (id INTEGER PRIMARY KEY, p INT NOT NULL REFERENCES P ON DELETE SET NULL); INSERT INTO E VALUES (1, 4)",
        "actions.a.del = ['P(4)']\ntransitions.t.action = 'a()'",
    );
    has(&lab.ok("fire --db db.sqlite t"), "NOT NULL E.p (P.id=4)");
}

#[test]
fn remove_names_the_users_objects_on_a_place() {
    let lab = Lab::tickets();
    lab.sql("CREATE INDEX mine ON place_active (emp)");
    lab.fails(1, "remove --db db.sqlite", "would delete your `mine`");
    has(&lab.exits(0, "remove --db db.sqlite --force").1, "your `mine` went with");
}
