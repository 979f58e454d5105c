//! The HTTP API, on a server that each test starts on loopback. `.ci/run` also plays the page in a browser.

use std::io::BufRead;

use serde_json::{Value as Json, json};

use crate::server::Server;
use crate::support::{Lab, eventually, has};

fn create(emp: &str) -> Json {
    json!({ "transition": "create", "binding": { "emp": emp, "descr": "x" } })
}

#[test]
fn of_sixteen_racing_callers_one_wins() {
    let lab = Lab::tickets();
    let (server, start) = (Server::start(&lab, "--db db.sqlite"), std::sync::Barrier::new(16));
    let race = || {
        start.wait();
        server.post("fire", create("ann")).0
    };
    let mut statuses =
        std::thread::scope(|scope| [(); 16].map(|()| scope.spawn(race)).map(|thread| thread.join().unwrap()));
    statuses.sort_unstable();
    assert_eq!((statuses[0], &statuses[1..]), (200, &[409; 15][..]));
    assert_eq!(lab.rows("SELECT count(*) FROM dbnet_journal"), "1");
    assert_eq!(server.get("enabled"), lab.json("enabled --db db.sqlite"));
    assert_eq!(server.get("log"), lab.json("log --db db.sqlite"));
    assert_eq!(server.get("places/idle?limit=5")["rows"], json!([["bob"]]));
    assert_eq!(
        server.get("status?cap=0")["places"]["idle"],
        json!({ "kind": "view", "tokens": 0, "delayed": 0, "more": true })
    );
}

#[test]
fn a_bad_request_names_its_field_and_every_described_route_exists() {
    let lab = Lab::new();
    let server = Server::start(&lab, "@nets/tickets_bounded.toml --set open=1");
    for (body, status, field) in [
        (json!({}), 400, "transition"),
        (json!({ "transition": "nope" }), 400, "transition"),
        (json!({ "transition": "create", "bindings": {} }), 400, "bindings"),
        (json!({ "transition": "create", "binding": { "emp": 3 } }), 400, "binding.emp"),
        (json!({ "transition": "create", "key": 3 }), 400, "key"),
        (json!([]), 400, "body"),
        (json!({ "transition": "create", "binding": { "emp": "emp1" } }), 409, "binding.descr"),
        (json!("x".repeat(1 << 20)), 413, "body"),
    ] {
        let answer = server.post("fire", body);
        assert_eq!((answer.0, answer.1["field"].as_str()), (status, Some(field)), "{}", answer.1);
    }
    assert_eq!(server.raw("GET /api/log?limit=many", "", "").2["field"], "limit");
    for (path, methods) in
        server.get("openapi.json")["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/api/events")
    {
        let path = path.replace("places/{name}", "places/idle").replace("{name}", "Emp");
        let path = path.replace("{id}", "00000000-0000-0000-0000-000000000000");
        let status = server
            .raw(&format!("{} {path}", methods.as_object().unwrap().keys().next().unwrap().to_uppercase()), "", "")
            .0;
        assert!([200, 400, 409].contains(&status), "{path}: {status}");
    }
}

#[test]
fn the_server_is_safe_by_default() {
    let lab = Lab::tickets();
    let server = Server::start(&lab, "--db db.sqlite");
    let status = |headers: &str| server.raw("POST /api/fire", headers, &create("ann").to_string()).0;
    let foreign = [
        "Host: evil.example\r\n",
        "Host: localhost.evil.example\r\n",
        "Origin: http://evil.example\r\n",
        "Origin: null\r\n",
        "Origin: http://127.0.0.1:1\r\n",
    ];
    assert_eq!(foreign.map(status), [403; 5]);
    assert_eq!(status(&format!("Origin: http://{}\r\n", server.address)), 200);
    has(&server.raw("GET /", "", "").1, "content-security-policy: default-src 'none'; script-src 'self';");
    assert_eq!(
        ["step", "undo", "reset"].map(|command| server.post(&format!("sandbox/{command}"), json!({})).0),
        [404; 3]
    );

    let guarded = Server::start(&lab, "--db db.sqlite --token s3cret --read-only");
    let status = |route: &str, token: &str| {
        guarded.raw(route, &format!("Authorization: Bearer {token}\r\n"), &create("bob").to_string()).0
    };
    assert_eq!(
        [
            status("GET /api/status", "s3creT"),
            status("GET /api/status", "s3cret"),
            status("POST /api/fire", "s3cret"),
            status("GET /", "")
        ],
        [401, 200, 403, 200]
    );
    lab.fails(2, "serve --db db.sqlite --listen 0.0.0.0:0", "needs a bearer token");
    assert_eq!(lab.rows("SELECT count(*) FROM dbnet_journal"), "1");
}

#[test]
fn events_resume_and_a_reader_that_never_reads_blocks_no_firing() {
    let lab = Lab::installed("places.todo.color = ['s: string']\ntransitions.t.in = ['todo(s)']");
    let server = Server::start(&lab, "--db db.sqlite --run");
    let _never_read = server.open("GET /api/events?after=0", "", "");
    lab.sql("WITH n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 1200) INSERT INTO place_todo (s) SELECT i || hex(zeroblob(4000)) FROM n");
    eventually("all are fired", || server.get("status")["firings"] == 1200);
    let mut ids = server
        .open("GET /api/events", "Last-Event-ID: 600\r\n", "")
        .lines()
        .map(Result::unwrap)
        .filter_map(|line| line.strip_prefix("id: ")?.parse::<u32>().ok());
    assert!(ids.by_ref().take(600).eq(601..=1200));
    lab.sql("INSERT INTO place_todo (s) VALUES ('later')");
    assert_eq!(ids.next(), Some(1201));
}

#[test]
fn the_sandbox_steps_undoes_and_reloads_on_a_copy() {
    let net = "places = { a.tokens = 1, b.color = ['int'], c = {} }\ntransitions.set = { in = ['a'], external.x.range = [4, 4], out = ['b(x) after 1h'] }\ntransitions.ring = { in = ['b(_)'], out = ['c'] }";
    let lab = Lab::installed(net);
    let (before, server) = (lab.dump("db.sqlite"), Server::start(&lab, "net.toml --from db.sqlite"));
    let command = |name: &str| server.post(&format!("sandbox/{name}"), json!({}));
    assert_eq!(
        [command("step").1["binding"].clone(), command("step").1["binding"].clone()],
        [json!({ "x": 4 }), json!({ "_1": 4 })]
    );
    assert_eq!(command("step").0, 409);
    command("undo");
    assert_eq!(server.get("status")["timers"][0]["in_seconds"], 3600.0);
    command("reset");
    assert_eq!(server.get("status")["places"]["a"]["tokens"], 1);
    lab.write("net.toml", net.replace("b(x)", "bb(x)"));
    eventually("the error is shown", || {
        server.get("net")["error"].as_str().is_some_and(|error| error.contains("unknown place `bb`"))
    });
    lab.write("net.toml", net.replace("ring", "chime"));
    eventually("the new net is there", || server.get("net")["transitions"][1]["name"] == "chime");
    assert_eq!(lab.dump("db.sqlite"), before);
}

#[test]
fn typed_text_is_read_by_its_type_and_rows_are_sorted_and_searched() {
    let lab = Lab::installed(
        "places.p.color = ['n: int', 'x: real', 's: string']
        transitions.put = { external = { n.type = 'int', x.type = 'real', s.type = 'string' }, out = ['p(n, x, s)'] }
        transitions.take = { in = ['p(n, x, s)'], manual = true }",
    );
    let server = Server::start(&lab, "--db db.sqlite");
    let put = |n: &str, x: &str, s: &str| {
        server.post("fire", json!({ "transition": "put", "typed": { "n": n, "x": x, "s": s } }))
    };
    assert_eq!(put("-5", "12,50", "a").1["field"], "binding.x");
    assert_eq!([put("10", "12.5", "100%").0, put("9", "1", "null").0, put("-5", "2", "Ab").0], [200; 3]);
    let column = |query: &str| {
        Vec::from_iter(
            server.get(&format!("places/p?{query}"))["rows"].as_array().unwrap().iter().map(|row| row[0].clone()),
        )
    };
    assert_eq!([column("sort=n"), column("sort=-x")], [[-5, 9, 10], [10, -5, 9]]);
    assert_eq!([column("search=%25"), column("search=aB"), column("search=null")], [[10], [-5], [9]]);
    assert_eq!(server.raw("GET /api/places/p?sort=n;--", "", "").2["field"], "sort");

    let inbox = server.get("inbox?offset=2&limit=1");
    assert_eq!((&inbox["totals"]["take"]["count"], &inbox["items"][0]["binding"]["n"]), (&json!(3), &json!(9)));
    assert_eq!(server.get("inbox?search=ab")["totals"], json!({ "take": { "count": 1, "more": false } }));
    assert_eq!(server.get(&format!("inbox?offset={}", u64::MAX))["items"], json!([]));
    assert_eq!(server.raw("GET /api/drawing?fold=none", "", "").2["field"], "fold");
}
