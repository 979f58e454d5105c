//! One case, alerts, `retry`, metrics, retention and logs.

use serde_json::{Value as Json, json};

use crate::server::Server;
use crate::support::{Lab, eventually, has};

const SHOP: &str = r#"
sql = """CREATE TABLE Orders (id INTEGER PRIMARY KEY, qty INT);
CREATE TABLE Note (id INTEGER PRIMARY KEY, about INT REFERENCES Orders)"""
types.order = { base = "int", columns = ["Orders.id"] }
queries.big = "(o) :- exists n. Orders(o, n) and n > 1"
actions.add = { params = ["o", "n"], add = ["Orders(o, n)"] }
alerts = { crowded = "count(@open) > 1", orphan = "exists o. @open(o, _) and not Orders(id: o)" }

[places]
big = { view = "big" }
open = { color = ["o: order", "n: int"] }
deadline = { color = ["o: order"] }

[transitions]
place = { fresh = "o", external.n.range = [1, 3], action = "add(o, n)", out = ["open(o, n)", "deadline(o) after 1h"] }
close = { in = "open(order, n)", manual = true, reset = "*(order)" }
"#;

fn seqs(case: &Json) -> Vec<i64> {
    case["history"].as_array().unwrap().iter().map(|entry| entry["seq"].as_i64().unwrap()).collect()
}

#[test]
fn a_case_is_found_by_its_type_and_not_by_an_equal_number() {
    let lab = Lab::installed(SHOP);
    for words in ["place n=2", "place n=2", "place n=1", "close order=1"] {
        lab.fire(words);
    }
    lab.sql("INSERT INTO Note VALUES (2, 3), (5, 2)");
    let case = lab.json("case --db db.sqlite order=2");
    assert_eq!(case["tokens"], json!({ "big": [{ "o": 2 }], "open": [{ "o": 2, "n": 2 }], "deadline": [{ "o": 2 }] }));
    assert_eq!(case["rows"], json!({ "Orders": [{ "id": 2, "qty": 2 }], "Note": [{ "id": 5, "about": 2 }] }));
    assert_eq!(case["enabled"], json!([{ "transition": "close", "binding": { "order": 2, "n": 2 } }]));
    assert_eq!((seqs(&case), &case["timers"][0]["place"]), (vec![2], &json!("deadline")));
    assert_eq!(seqs(&Server::start(&lab, "--db db.sqlite").get("case?order=1")), [1, 4]);
    has(&lab.ok("case --db db.sqlite order=9"), "no token, row or firing holds it");
    lab.fails(2, "case --db db.sqlite int=2", "named type");
    lab.fails(2, "case --db db.sqlite order=two", "is of type int");

    let status = lab.json("status --db db.sqlite");
    assert_eq!(
        (&status["alerts"], &status["places"]["open"]["oldest"]),
        (&json!(["crowded"]), &json!({ "o": 2, "n": 2 }))
    );
}

#[test]
fn the_index_of_cases_follows_pruning_and_migrations() {
    let plain = SHOP.replace("types.order", "# ").replace("o: order", "o: int").replace("*(order)", "deadline(order)");
    let lab = Lab::with(&plain);
    lab.ok("simulate net.toml --steps 9000 --seed 1 --db db.sqlite");
    assert_eq!(lab.rows("SELECT count(*) FROM dbnet_cases"), "0");
    lab.write("net.toml", SHOP);
    lab.ok("migrate net.toml --db db.sqlite");
    let agrees = || {
        for order in [1, 700, 2000, 4400] {
            let sql = format!("SELECT seq FROM dbnet_journal WHERE {order} IN (binding ->> 'o', binding ->> 'order')");
            let found = seqs(&lab.json(&format!("case --db db.sqlite order={order}")));
            assert_eq!(Vec::from_iter(found.iter().map(i64::to_string)), lab.lines("db.sqlite", &sql));
        }
    };
    agrees();
    assert_eq!(lab.rows("SELECT count(*) = cased AND cased > 4000 FROM dbnet_cases, dbnet_net"), "1");
    lab.ok("prune --db db.sqlite --before 3000");
    agrees();
    assert_eq!(lab.rows("SELECT min(seq) FROM dbnet_cases"), "3000");
}

#[test]
fn retry_wakes_a_running_workers_parked_binding() {
    let lab = Lab::installed(
        "sql = 'CREATE TABLE T (n INT CHECK (n > 5))'\nactions.a = { params = ['n'], add = 'T(n)' }
        places.p = { color = ['n: int'], tokens = [[1], [2]] }\ntransitions.t = { in = 'p(n)', action = 'a(n)', rollback = 'p(n)' }",
    );
    let _worker = lab.spawn("run --db db.sqlite --watch");
    let tried = || lab.rows("SELECT binding ->> 'n' FROM dbnet_journal");
    eventually("both are parked", || tried() == "1 2");
    assert_eq!(lab.json("retry --db db.sqlite t n=2"), json!({ "incidents": 0, "woken": 1 }));
    eventually("one is tried again", || tried() == "1 2 2");
}

#[test]
fn metrics_cover_other_processes() {
    let lab = Lab::installed(SHOP);
    let server = Server::start(&lab, "--db db.sqlite");
    for placed in 1..=2 {
        lab.fire("place n=1");
        let text = std::io::read_to_string(server.open("GET /metrics", "", "")).unwrap();
        has(&text, &format!("dbnet_firings_total{{outcome=\"commit\",transition=\"place\"}} {placed}\n"));
        has(&text, &format!("dbnet_tokens{{place=\"open\"}} {placed}\n"));
        has(&text, &format!("dbnet_alert{{name=\"crowded\"}} {}\n", placed - 1));
    }
}

#[test]
fn a_watcher_prunes_what_is_old_and_logs_json() {
    let lab = Lab::installed(SHOP);
    for words in ["place n=1 --key old", "place n=1 --key new"] {
        lab.fire(words);
    }
    lab.sql("UPDATE dbnet_journal SET at = '2001-01-01T00:00:00.000000Z' WHERE seq = 1");
    let kept = || lab.rows("SELECT seq FROM dbnet_journal UNION ALL SELECT key FROM dbnet_keys");
    let worker = lab.spawn("run --db db.sqlite --watch --retain 1d");
    eventually("the old one goes", || kept() == "2 new");
    drop(worker);
    let _server = Server::start(&lab, "--db db.sqlite --run --retain 0.5s");
    eventually("the other goes", || kept().is_empty());
    lab.fire("place n=1");
    eventually("a later one goes", || kept().is_empty());

    let errors = lab.exits(0, "run net.toml --db other.sqlite -v --log-format json").1
        + &lab.exits(2, "fire --db db.sqlite nothing --log-format json").1;
    let levels =
        Vec::from_iter(errors.lines().map(|line| serde_json::from_str::<Json>(line).unwrap()["level"].clone()));
    assert!(["DEBUG", "INFO", "ERROR"].iter().all(|level| levels.contains(&json!(level))), "{errors}");
}
