//! Decimals, times, dates, UUIDs and Booleans as applications store them, and cells of the wrong type.

use serde_json::json;

use crate::server::Server;
use crate::support::{Lab, eventually, has};

const WALLET: &str = r#"
sql = """CREATE TABLE Account (id INTEGER PRIMARY KEY, credit DECIMAL(10, 2) NOT NULL);
CREATE TABLE Payment (id CHAR(32) PRIMARY KEY, cents INTEGER, at DATETIME, day DATE);
INSERT INTO Account VALUES (1, 0.30)"""
constraints.covered = "forall a, c. Account(a, c) -> c >= 0"
queries.credits = "(a, c) :- Account(a, c)"
actions.pay = { params = ["p", "a", "left", "m: money"], del = ["Account(id: a)"], add = ["Account(a, left)", "Payment(p, round(m, 2), now(), date(now()))"] }
places = { credits.view = "credits", due = { color = ["m: money"], tokens = [["0.10"], ["0.20"], ["0.01"]] }, refused.color = ["m: money"] }
transitions.pay = { in = ["due(m)"], read = ["credits(a, c)"], fresh = ["p"], action = "pay(p, a, c - m, m)", rollback = ["refused(m)"] }
properties.never_overdrawn = "AG forall c. Account(1, c) -> c >= 0"
[types]
money = { base = "decimal", scale = 2, columns = ["Account.credit"] }
cents = { base = "decimal", scale = 2, stored = "units", columns = ["Payment.cents"] }
key = { base = "uuid", stored = "hex", columns = ["Payment.id"] }
instant = { base = "time", columns = ["Payment.at"] }
day = { base = "date", columns = ["Payment.day"] }
"#;

#[test]
fn a_credit_pays_exactly_what_it_covers_and_the_log_replays() {
    let lab = Lab::installed(WALLET);
    lab.ok("run --db db.sqlite");
    assert_eq!(lab.rows("SELECT credit, m FROM Account, place_refused"), "0|0.01");
    assert_eq!(
        lab.rows("SELECT cents, length(id), substr(id, 13, 1), day = date(at) FROM Payment ORDER BY id"),
        "10|32|7|1 20|32|7|1"
    );
    let log = lab.json("log --db db.sqlite");
    assert_eq!([&log[1]["binding"]["c"], &log[2]["violation"]["witness"]["c"]], ["0.20", "-0.01"]);
    for format in ["jsonl", "json", "csv"] {
        lab.ok(&format!("log --db db.sqlite --format {format} -o trace.{format}"));
        lab.ok(&format!("replay trace.{format} --net net.toml --db {format}.sqlite"));
        assert_eq!(
            lab.lines(&format!("{format}.sqlite"), "SELECT id, cents FROM Payment"),
            lab.lines("db.sqlite", "SELECT id, cents FROM Payment")
        );
    }
}

#[test]
fn simulation_and_verification_compute_as_the_file_does() {
    let lab = Lab::with(&WALLET.replace(", [\"0.01\"]", ""));
    lab.ok("simulate net.toml --seed 1 --start 2026-03-04T23:30:00-01:00 --db db.sqlite");
    assert_eq!(lab.rows("SELECT DISTINCT credit, at, day FROM Account, Payment"), "0|2026-03-05 00:30:00|2026-03-05");
    lab.write("net.toml", WALLET.replace("now(), date(now())", "'2026-01-01T00:00Z', '2026-01-01'"));
    let report = lab.json("verify net.toml");
    assert_eq!(report["properties"]["never_overdrawn"]["verdict"], "holds", "{report}");
    lab.write("net.toml", lab.read("net.toml").replace("Account(1, c) -> c >= 0", "Account(1, c) -> c > 0"));
    assert_eq!(lab.json_with(1, "verify net.toml")["properties"]["never_overdrawn"]["verdict"], "fails");
}

#[test]
fn a_caller_gives_and_gets_each_type_in_one_spelling() {
    let lab = Lab::installed(
        "types.money = { base = 'decimal', scale = 2 }\nplaces.got.color = ['m: money', 't: time', 'd: date', 'u: uuid', 'n: int']
        transitions.give = { external = { m.type = 'money', t.type = 'time', d.type = 'date', u.type = 'uuid', n.type = 'int' }, out = ['got(m, t + 1.5, d, u, n)'] }",
    );
    let given = "t=2026-06-01T12:00[Europe/Rome] d=20260304 u=0190ABCD00007000800000000000000A n=1";
    lab.fails(2, &format!("fire --db db.sqlite give m=0.301 {given}"), "2 digits");
    assert_eq!(lab.fire(&format!("give m=0.3 {given}")), "commit");
    let id = "0190abcd-0000-7000-8000-00000000000a";
    assert_eq!(lab.rows("SELECT m, t, d, u FROM place_got"), format!("0.3|2026-06-01 10:00:01.500000|2026-03-04|{id}"));
    let server = Server::start(&lab, "--db db.sqlite");
    let binding = json!({ "m": 7, "t": "2026-01-01T01:00+01:00", "d": "2026-01-01", "u": id, "n": "9007199254740993" });
    let (_, firing) = server.post("fire?ints=string", json!({ "transition": "give", "binding": binding }));
    assert_eq!(
        firing["binding"],
        json!({ "m": "7.00", "t": "2026-01-01T00:00:00Z", "d": "2026-01-01", "u": id, "n": "9007199254740993" })
    );
    assert_eq!(firing["seq"], 2);
    assert_eq!(server.get("log?transition=give").to_string().matches(":9007199254740993").count(), 1);
}

fn suggested_lines(report: &serde_json::Value) -> Vec<&str> {
    let hints = report["warnings"].as_array().unwrap().iter().filter_map(|warning| warning["hint"].as_str());
    hints.filter_map(|hint| hint.strip_prefix("under [types], add\n")).collect()
}

#[test]
fn the_suggested_lines_can_be_pasted_and_mend_the_answers() {
    let net = "queries.q = \"(i) :- exists k, e, p, s. User(i, k, false, e, p, s) and e < '2027-01-01T00:00:00Z'\"\nplaces.q.view = 'q'\n[types]\n";
    let lab = Lab::with(net);
    lab.sql(
        "CREATE TABLE User (id INTEGER PRIMARY KEY, guid TEXT, active BOOLEAN, ends DATETIME, price DECIMAL(8, 3), balance TEXT);
        INSERT INTO User VALUES (1, '0190ABCD-0000-7000-8000-00000000000A', 'f', 1767225600000, 1.5, '9.50'),
            (2, '0190ABCD-0000-7000-8000-00000000000B', 'f', 1893456000000, 2, '10.00'),
            (3, '0190ABCD-0000-7000-8000-00000000000C', 't', 1767225600000, 2, '10.00')",
    );
    let report = lab.json_with(1, "check net.toml --db db.sqlite");
    let lines = suggested_lines(&report);
    assert_eq!(lines.len(), 5, "{report}");
    for keys in
        ["stored = \"upper\"", "stored = [\"t\", \"f\"]", "stored = \"millis\"", "scale = 3,", "2, stored = \"text\""]
    {
        has(&lines.join("\n"), keys);
    }
    lab.write("net.toml", format!("{net}{}", lines.join("\n")));
    assert_eq!(lab.json("init net.toml --db db.sqlite")["warnings"], json!([]));
    assert_eq!(lab.rows("SELECT * FROM place_q"), "1");
}

#[test]
fn the_lines_are_suggested_for_parts_that_lack_them_to_be_well_typed() {
    let net = "queries.late = '(r) :- exists d. Request(id: r, due: d) and d + 1h <= now()'
        actions.pay = { params = ['p', 'a'], add = ['Payment(id: p, amount: a, paid_at: now())'] }
        places.late.view = 'late'
        transitions.pay = { read = ['late(_)'], fresh = ['p'], action = 'pay(p, 9.95)' }
        [types]\n";
    let lab = Lab::with(net);
    lab.sql(
        "CREATE TABLE Request (id INTEGER PRIMARY KEY, due datetime, seen_at datetime);
        CREATE TABLE Payment (id char(32) PRIMARY KEY, amount decimal, paid_at datetime)",
    );
    let report = lab.json_with(2, "check net.toml --db db.sqlite");
    let lines = suggested_lines(&report).join("\n");
    ["Request.due", "Payment.id", "Payment.amount", "Payment.paid_at"].iter().for_each(|column| has(&lines, column));
    assert!(!lines.contains("seen_at"), "{lines}");
    lab.write("net.toml", format!("{net}{lines}"));
    assert_eq!(lab.json("check net.toml --db db.sqlite")["warnings"], json!([]));
}

/// A type's keys, a column that holds it, and a value as JSON gives it.
const FORMS: [(&str, &str, &str); 14] = [
    ("base = 'decimal', scale = 2", "DECIMAL", "'1.50'"),
    ("base = 'decimal', scale = 2, stored = 'text'", "TEXT", "'1.50'"),
    ("base = 'decimal', scale = 2, stored = 'units'", "INT", "'1.50'"),
    ("base = 'time'", "DATETIME", "'2026-01-01T00:00:01Z'"),
    ("base = 'time', stored = 'iso'", "TEXT", "'2026-01-01T00:00:01Z'"),
    ("base = 'time', stored = 'millis'", "DATETIME", "'2026-01-01T00:00:01Z'"),
    ("base = 'date'", "DATE", "'2026-01-01'"),
    ("base = 'uuid', stored = 'hex'", "CHAR(32)", "'0190abcd-0000-7000-8000-00000000000a'"),
    ("base = 'uuid', stored = 'blob'", "BLOB", "'0190abcd-0000-7000-8000-00000000000a'"),
    ("base = 'uuid'", "TEXT", "'0190abcd-0000-7000-8000-00000000000a'"),
    ("base = 'uuid', stored = 'upper'", "TEXT", "'0190abcd-0000-7000-8000-00000000000a'"),
    ("base = 'time', stored = 'sql6'", "DATETIME", "'2026-01-01T00:00:01Z'"),
    ("base = 'time', stored = 'seconds'", "INT", "'2026-01-01T00:00:01Z'"),
    ("base = 'decimal', scale = 2", "DECIMAL", "'3.00'"),
];

#[test]
fn a_token_keeps_its_value_through_a_timer_in_every_stored_form() {
    for (keys, _, literal) in FORMS {
        let lab = Lab::installed(&format!(
            "types.t = {{ {keys} }}\nplaces = {{ a = {{ color = ['v: t'], tokens = [[{literal}]] }}, b.color = ['v: t'], c.color = ['v: t'] }}
            transitions = {{ wait = {{ in = ['a(v)'], out = ['b(v) after 1ms', 'c(v) after 1d'] }}, take = {{ in = ['b(v)'], guard = \"v = {literal}\" }} }}"
        ));
        let value = literal.trim_matches('\'');
        assert_eq!(lab.json("simulate net.toml")["firings"], 2, "{keys}");
        assert_eq!(lab.json("verify net.toml")["states"], 3, "{keys}");
        eventually(keys, || {
            lab.json("run --db db.sqlite")["reason"].is_string()
                && lab.rows("SELECT count(*) FROM dbnet_journal") == "2"
        });
        assert_eq!(lab.json("log --db db.sqlite")[1]["binding"]["v"], value);
        has(&lab.json("status --db db.sqlite")["timers"].to_string(), value);
        has(&Server::start(&lab, "--db db.sqlite").get("places/c").to_string(), value);
    }
}

#[test]
fn a_comparison_uses_an_index_in_every_stored_form() {
    for (keys, declared, literal) in FORMS {
        let net = format!(
            "types.t = {{ {keys}, columns = ['T.v'] }}\nplaces = {{ same.view = 'same', less.view = 'less' }}
            transitions = {{ a.read = ['same(i)'], b.read = ['less(i)'] }}
            queries = {{ same = \"(i) :- T(i, {literal})\", less = \"(i) :- exists v. T(i, v) and v < {literal}\" }}"
        );
        let lab = Lab::on_tables(&format!("CREATE TABLE T (id INTEGER PRIMARY KEY, v {declared})"), &net);
        for view in ["same", "less"] {
            let plan = lab.rows(&format!("EXPLAIN QUERY PLAN SELECT * FROM place_{view}"));
            assert!(plan.contains("SEARCH") && !plan.contains("SCAN t"), "{keys}, {view}: {plan}");
        }
    }
}

#[test]
fn the_search_for_cells_of_the_wrong_type_reads_only_their_index() {
    let typed = FORMS.map(|(keys, declared, _)| (format!("types.t = {{ {keys}, columns = ['T.v'] }}"), declared));
    let plain = ["INTEGER", "REAL", "TEXT", "BOOLEAN"].map(|declared| (String::new(), declared));
    for (types, declared) in typed.into_iter().chain(plain) {
        for rule in ["", "NOT NULL", "NOT NULL UNIQUE"] {
            let lab = Lab::on_tables(
                &format!("CREATE TABLE T (id INTEGER PRIMARY KEY, v {declared} {rule})"),
                &format!(
                    "{types}\nqueries.all = '(v) :- T(_, v)'\nplaces.all.view = 'all'\ntransitions.a.read = ['all(v)']"
                ),
            );
            let index = lab.rows("SELECT sql FROM sqlite_schema WHERE name = 'dbnet_T.misfits'");
            let (_, is_misfit) = index.split_once(" WHERE ").unwrap();
            let plan = lab.rows(&format!("EXPLAIN QUERY PLAN SELECT 1 FROM T WHERE {is_misfit}"));
            assert!(plan.contains("INDEX dbnet_T.misfits"), "{types} {declared} {rule}: {plan}");
        }
    }
}

#[test]
fn no_firing_rests_on_a_cell_of_the_wrong_type_that_came_later() {
    let lab = Lab::on_tables(
        "CREATE TABLE User (id INTEGER PRIMARY KEY, active BOOLEAN); INSERT INTO User VALUES (1, 1)",
        "queries.idle = '(u) :- User(id: u) and not User(u, true)'\nactions.purge = { params = ['u'], del = ['User(id: u)'] }
        places.idle.view = 'idle'\ntransitions.purge = { read = ['idle(u)'], action = 'purge(u)' }",
    );
    let _worker = lab.spawn("run --db db.sqlite --watch");
    lab.sql("INSERT INTO User VALUES (2, 't'), (3, 0)");
    eventually("the idle user goes", || lab.rows("SELECT id FROM User") == "1 2");
    has(&lab.json("status --db db.sqlite")["bad_cells"].to_string(), "row id=2: 't' is not of type bool");
    assert!(!lab.output("fire --db db.sqlite purge u=2").status.success());
    lab.sql("UPDATE User SET active = 0 WHERE id = 2");
    eventually("the mended user goes", || lab.rows("SELECT id FROM User") == "1");
}

#[test]
fn tokens_keep_their_values_when_their_place_gets_an_exact_type() {
    let lab =
        Lab::installed("places.due = { color = ['m: real', 't: string'], tokens = [[0.1, '2026-03-04T05:06:07Z']] }");
    lab.write(
        "net.toml",
        "types.money = { base = 'decimal', scale = 2, stored = 'units' }\nplaces.due.color = ['m: money', 't: time']",
    );
    lab.ok("migrate net.toml --db db.sqlite");
    assert_eq!(lab.rows("SELECT m, t FROM place_due"), "10|2026-03-04 05:06:07");
    lab.write("net.toml", lab.read("net.toml").replace("scale = 2", "scale = 3"));
    lab.ok("migrate net.toml --db db.sqlite");
    assert_eq!(lab.rows("SELECT m FROM place_due"), "100");
    lab.write("net.toml", lab.read("net.toml").replace("scale = 3", "scale = 0"));
    lab.fails(1, "migrate net.toml --db db.sqlite", "due");
    assert_eq!(lab.rows("SELECT m FROM place_due"), "100");
}

#[test]
fn text_has_one_order_in_a_utf16_file_and_in_its_simulation() {
    let lab = Lab::on_tables(
        "PRAGMA encoding = 'UTF-16le'; CREATE TABLE Name (s TEXT); INSERT INTO Name VALUES ('a'), ('Ā'), ('😀'), ('～')",
        "queries.late = \"(s) :- Name(s) and s > 'z'\"\nactions.drop = { params = ['s'], del = ['Name(s)'] }
        places.late.view = 'late'\ntransitions.t = { read = ['late(s)'], guard = \"s < '😀'\", action = 'drop(s)' }",
    );
    assert_eq!(lab.json("simulate net.toml --from db.sqlite")["firings"], 2);
    lab.ok("run --db db.sqlite");
    assert_eq!(lab.rows("SELECT s FROM Name ORDER BY rowid"), "a 😀");
}

#[test]
fn sql_on_decimals_is_read_in_any_class_and_warned_of_where_it_computes() {
    let lab = Lab::installed(
        r#"sql = "CREATE TABLE A (m TEXT, r REAL); INSERT INTO A VALUES ('9.50', 1.005)"
        params.off = 0.9
        types.m = { base = "decimal", scale = 2, stored = "text", columns = ["A.m"] }
        queries.q = { sql = "SELECT sum(m), max(r) FROM A", color = ["m: m", "r: real"] }
        actions.pay = { params = ["x: m"], sql = ["UPDATE A SET m = m - :x"] }
        places = { q.view = "q", o.color = ["a: m", "b: m", "c: m"] }
        transitions.t = { read = ["q(m, r)"], out = ["o(m, round(r, 2), (m + 1234567881.05) * (1 - off))"] }"#,
    );
    lab.fire("t");
    assert_eq!(lab.rows("SELECT a, b, c FROM place_o"), "9.50|1.01|123456789.06");
    has(&lab.exits(0, "check net.toml").1, "computes in floating point");
}
