//! Tasks over HTTP, and in every command that knows a net.

use serde_json::{Value as Json, json};

use crate::server::Server;
use crate::support::{Lab, eventually, has};

pub const CHARGES: &str = r#"
sql = "CREATE TABLE Paid (o INTEGER PRIMARY KEY, ref TEXT NOT NULL UNIQUE)"
params = { lease = 600.0, tries = 2, backoff = 0.0 }
types.order = { base = "int", columns = ["Paid.o"] }
actions.pay = { params = ["o", "ref"], add = ["Paid(o, ref)"] }

[places]
to_charge = { color = ["o: order", "amount: int"], tokens = [[1, 10], [2, 20]] }
paid = { color = ["o: order"] }
twice = { color = ["o: order"] }
charge_incident = { color = ["n: int"] }

[transitions.cancel]
external.o = { type = "order", values = [1] }
reset = ["charge(o, _)"]

[transitions.charge]
in = ["to_charge(o, amount)"]
task = { lease = "lease", tries = "tries", backoff = "backoff" }
external.ref = { type = "string", sample = "word()" }
action = "pay(o, ref)"
out = ["paid(o)"]
rollback = ["twice(o)"]
"#;

fn serve(net: &str, set: &str) -> (Lab, Server) {
    let lab = Lab::with(net);
    let server = Server::start(&lab, &format!("net.toml --db db.sqlite {set}"));
    (lab, server)
}

#[track_caller]
fn claim(server: &Server, more: Json) -> Vec<Json> {
    let mut body = json!({ "transition": "charge", "worker": "w" });
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    let (status, jobs) = server.post("tasks/claim", body);
    assert_eq!(status, 200, "{jobs}");
    jobs.as_array().unwrap().clone()
}

fn answer(server: &Server, job: &Json, verb: &str, body: Json) -> (u16, Json) {
    server.post(&format!("tasks/{}/{verb}", job["id"].as_str().unwrap()), body)
}

fn complete(server: &Server, job: &Json, receipt: &str) -> (u16, Json) {
    answer(server, job, "complete", json!({ "binding": { "ref": receipt } }))
}

fn journal(lab: &Lab) -> String {
    lab.rows("SELECT transition FROM dbnet_journal")
}

#[test]
fn a_job_is_completed_once_whatever_its_worker_sends() {
    let (lab, server) = serve(CHARGES, "");
    let [first, second] = &claim(&server, json!({ "limit": 5 }))[..] else { panic!() };
    assert_eq!((&first["binding"], &first["attempt"]), (&json!({ "o": 1, "amount": 10 }), &json!(1)));
    assert_eq!(&first["key"].as_str().unwrap()[14..15], "4");
    assert_eq!(lab.json("status --db db.sqlite")["places"]["to_charge"]["tokens"], 0);
    for (binding, field) in [
        (json!({}), "ref"),
        (json!({ "ref": 1 }), "ref"),
        (json!({ "ref": "a", "o": 2 }), "o"),
        (json!({ "ref": "a", "x": 2 }), "x"),
        (json!({ "ref": null }), "ref"),
    ] {
        let (status, error) = answer(&server, first, "complete", json!({ "binding": binding }));
        assert_eq!((status, &error["field"]), (400, &json!(format!("binding.{field}"))), "{error}");
    }
    let done = complete(&server, first, "a");
    assert_eq!((done.0, &done.1["transition"], &done.1["binding"]["o"]), (200, &json!("charge"), &json!(1)));
    assert_eq!(complete(&server, first, "other"), done);
    assert_eq!(["fail", "extend"].map(|verb| answer(&server, first, verb, json!({})).0), [409, 409]);
    assert_eq!(complete(&server, second, "a").1["outcome"], "rollback");
    assert_eq!(journal(&lab), "charge.claim charge.claim charge charge");
    assert_eq!(
        lab.rows(
            "SELECT o FROM place_paid UNION ALL SELECT -o FROM place_twice UNION ALL SELECT 0 FROM place_charge__lease"
        ),
        "1 -2"
    );
    assert_eq!(complete(&server, &json!({ "id": "x" }), "a").0, 404);
    for name in ["charge", "charge.claim", "charge.retry"] {
        lab.fails(3, &format!("fire --db db.sqlite {name} --any"), "is a task");
    }
}

#[test]
fn a_job_comes_back_with_its_key_until_it_is_an_incident() {
    let (lab, server) = serve(&CHARGES.replace(", [2, 20]", ""), "--set lease=0.3");
    let first = claim(&server, json!({})).remove(0);
    let second = claim(&server, json!({ "wait": 30 })).remove(0);
    assert_eq!((&second["key"], &second["attempt"]), (&first["key"], &json!(2)));
    has(complete(&server, &first, "late").1["error"].as_str().unwrap(), "lease has run out");
    eventually("the last lease ends", || {
        claim(&server, json!({})).is_empty() && server.get("status")["incidents"] != json!([])
    });
    has(&lab.ok("status --db db.sqlite"), "the lease ran out");
    assert_eq!(lab.json("retry --db db.sqlite charge o=2")["incidents"], 0);
    assert_eq!(lab.json("retry --db db.sqlite charge o=1")["incidents"], 1);
    let third = claim(&server, json!({})).remove(0);
    assert_eq!(
        (&third["key"], &third["attempt"], complete(&server, &first, "late").0),
        (&first["key"], &json!(1), 409)
    );
    assert_eq!(journal(&lab), "charge.claim charge.expire charge.reclaim charge.time_out charge.retry charge.reclaim");

    lab.ok("log --db db.sqlite -o log.csv");
    lab.ok("replay log.csv --net net.toml --set lease=0.3 --db again.sqlite");
    let jobs = |file| lab.lines(file, "SELECT _key, _claim, _worker FROM place_charge__running");
    assert_eq!(jobs("again.sqlite"), jobs("db.sqlite"));
}

#[test]
fn answers_share_a_request_and_each_has_its_own_result() {
    let (lab, server) = serve(&format!("{CHARGES}failed = ['charge_incident(amount)']"), "--set backoff=600");
    lab.sql("INSERT INTO place_to_charge (o, amount) VALUES (3, 30), (4, 40)");
    let ids = Vec::from_iter(claim(&server, json!({ "limit": 4 })).iter().map(|job| job["id"].clone()));
    lab.fire("cancel o=1");
    let answers = json!([
        { "id": ids[0], "answer": "complete", "binding": { "ref": "a" } },
        { "id": ids[1], "answer": "fail", "message": "no", "final": true },
        { "id": ids[2], "answer": "finish" },
        { "id": ids[2], "answer": "extend" },
        { "id": ids[3], "answer": "fail", "message": "later" },
        { "id": ids[3], "answer": "fail" },
    ]);
    let results = server.post("tasks/answers", json!({ "answers": answers })).1;
    assert_eq!(
        Json::from_iter(results.as_array().unwrap().iter().map(|result| result["status"].clone())),
        json!([409, 200, 400, 200, 200, 200])
    );
    has(results[0]["result"]["error"].as_str().unwrap(), "cancelled");
    assert_eq!((&results[4], lab.rows("SELECT n FROM place_charge_incident")), (&results[5], "20".to_owned()));
    let waiting = &server.get("case?order=4")["jobs"][0];
    assert_eq!(
        (&waiting["state"], &waiting["attempt"], &waiting["message"]),
        (&json!("waiting"), &json!(2), &json!("later"))
    );
    assert!(claim(&server, json!({})).is_empty());
}

#[test]
fn a_waiting_worker_gets_an_applications_token_and_one_that_hung_up_does_not() {
    let (lab, server) = serve(&CHARGES.replace("[[1, 10], [2, 20]]", "[]"), "");
    drop(server.open("POST /api/tasks/claim", "", r#"{"transition": "charge", "wait": 60}"#));
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| claim(&server, json!({ "wait": 60 })));
        assert!(claim(&server, json!({ "wait": 0.2 })).is_empty());
        lab.sql("INSERT INTO place_to_charge (o, amount) VALUES (7, 70)");
        assert_eq!(waiting.join().unwrap()[0]["binding"]["o"], 7);
    });
}

#[test]
fn conditions_and_priorities_count_at_the_first_claim_only() {
    let net = format!(
        "{CHARGES}inhibit = ['paid(_)']\n[transitions.audit]\nin = ['charge_incident(n)']\nmanual = true\npriority = 9"
    );
    let (lab, server) = serve(&net, "");
    let first = claim(&server, json!({})).remove(0);
    lab.sql("INSERT INTO place_charge_incident (n) VALUES (1)");
    assert!(claim(&server, json!({})).is_empty());
    has(&lab.ok("why --db db.sqlite charge"), "`audit` is enabled and has a higher priority");
    lab.sql("INSERT INTO place_paid (o) VALUES (9)");
    assert_eq!(answer(&server, &first, "fail", json!({})).0, 200);
    let again = claim(&server, json!({ "limit": 2 }));
    assert_eq!((again.len(), complete(&server, &again[0], "a").0), (1, 200));
    // A running job holds nothing back either.
    lab.sql("DELETE FROM place_paid; DELETE FROM place_charge_incident");
    assert_eq!((claim(&server, json!({})).len(), lab.fire("cancel o=1")), (1, "commit".to_owned()));
}

#[test]
fn a_migration_keeps_jobs_or_says_how() {
    let (lab, server) = serve(CHARGES, "");
    let job = claim(&server, json!({})).remove(0);
    lab.write("plain.toml", CHARGES.replace("task = {", "# {").replace("reset = [", "# ["));
    lab.fails(1, "migrate plain.toml --db db.sqlite", "would drop 1 token in `charge.");
    lab.write("renamed.toml", CHARGES.replace("(o, amount)", "(o, cents)"));
    lab.fails(1, "migrate renamed.toml --db db.sqlite", "--map 'charge.");
    let maps = "--map 'charge.running(o, n, k, a, c, w, u) -> charge.running(o, n, k, a, c, w, u)' --map 'charge.lease(o, n, c) -> charge.lease(o, n, c)'";
    lab.ok(&format!("migrate renamed.toml --db db.sqlite --set tries=1 {maps}"));
    assert_eq!(complete(&server, &job, "a").1["binding"]["cents"], 10);
}

#[test]
fn reports_and_drawings_show_one_box() {
    let lab = Lab::installed(CHARGES);
    let keys = |json: &Json| Vec::from_iter(json.as_object().unwrap().keys().cloned()).join(" ");
    assert_eq!(keys(&lab.json("status --db db.sqlite")["places"]), "to_charge paid twice charge_incident");
    assert_eq!(keys(&lab.json("verify net.toml")["rollbacks"]), "cancel charge");
    assert_eq!(keys(&lab.json("simulate net.toml --steps 9")["transitions"]), "cancel charge");
    assert_eq!(
        lab.json("enabled --db db.sqlite charge o=2"),
        json!([{ "transition": "charge", "binding": { "o": 2, "amount": 20 } }])
    );
    let drawing = lab.ok("draw net.toml --format dot");
    assert_eq!((drawing.matches("shape=box").count(), drawing.matches("shape=circle").count()), (2, 4));
    has(&drawing, "n5 -> n4 [label=\"(o, _)\", style=dashed");
    has(&lab.ok("run --db db.sqlite"), "`charge` waits for a worker");
}

#[test]
fn a_search_follows_failures_and_expiries_and_its_traces_can_be_played() {
    let net = "places = { todo = { tokens = 1 }, done = {}, lost = {} }
        properties = { ends = 'AF (@done or @lost)', never_lost = 'AG not @lost', one = 'AG not (@work and @todo)' }
        transitions.work = { in = 'todo', task = { tries = 3 }, out = 'done', failed = 'lost' }";
    let lab = Lab::with(net);
    let found = lab.json_with(1, "verify net.toml");
    // Three tries that run, two that wait, the start and two ends.
    assert_eq!((&found["complete"], &found["states"]), (&json!(true), &json!(8)));
    assert_eq!(
        ["ends", "never_lost", "one"].map(|name| found["properties"][name]["verdict"].clone()),
        ["holds", "fails", "holds"]
    );
    lab.write("trace.json", found["properties"]["never_lost"]["trace"].to_string());
    lab.ok("replay trace.json --net net.toml --db db.sqlite");
    let test = lab.json_with(1, "verify net.toml --as-test --trace-of never_lost")["test"].as_str().unwrap().to_owned();
    lab.write("net.toml", format!("{net}\n{test}"));
    has(lab.json_with(1, "test net.toml")["tests"]["never_lost"]["message"].as_str().unwrap(), "this is false");
}

#[test]
fn a_simulation_takes_a_failure_rate_and_a_duration() {
    let lab = Lab::with(
        "places = { todo = { color = ['n: int'], tokens = ['todo(1..4000)'] }, lost = {} }
        transitions.work = { in = 'todo(n)', task = { tries = 2, lease = 1, backoff = 5, failure_rate = 0.5 }, takes = 10, failed = 'lost' }",
    );
    let report = lab.json("simulate net.toml --seed 1 --db db.sqlite");
    let given_up = report["tasks"]["work"]["given_up"].as_i64().unwrap();
    assert!((900..1100).contains(&given_up), "{report}");
    assert_eq!((&report["transitions"]["work"]["commits"], &report["clock"]), (&json!(4000 - given_up), &json!(25.0)));
    assert_eq!(lab.rows("SELECT count(*) FROM place_lost"), given_up.to_string());
}

#[test]
fn a_bad_task_is_refused_at_its_line() {
    let places = "sql = 'CREATE TABLE T (n INT)'\nqueries.q = '(n) :- T(n)'\nactions.a = { params = ['n'], del = 'T(n)' }\nplaces = { p = { color = ['n: int'] }, v = { view = 'q' } }";
    for (status, transition, message) in [
        (2, "read = 'p(n)', task = {}", "needs an `in` arc"),
        (2, "in = 'p(n)', failed = 'p(n)'", "only a task can fail"),
        (2, "in = 'p(n)', task = { tries = 0 }", "at least 1 try"),
        (2, "in = 'p(n)', task = { lease = 0 }", "from 1ms"),
        (2, "in = 'p(n)', task = { leash = 1 }", "did you mean `lease`"),
        (2, "in = 'p(n)', task = 3", "expected a table"),
        (2, "in = 'p(n)', task = {}, external.m.type = 'int', failed = 'p(m)'", "has only the variables"),
        (2, "in = 'p(_key)', task = {}", "the engine's own"),
        (2, "in = ['p(n)', 'p(N)'], task = {}", "letter case"),
        (2, "in = 'nowhere(n)', task = {}, reset = 't(n)'", "unknown place `nowhere`"),
        (2, "in = 'p(n)', task = {}, reset = 't(n, n)'", "write `t(n)`"),
        (2, "in = 'p(n)', task = {}, reset = 't.incident'", "reset `t` itself"),
        (0, "in = 'p(m)', read = 'v(n)', task = true, action = 'a(n)'", "may be stale"),
    ] {
        Lab::with(&format!("{places}\ntransitions.t = {{ {transition} }}")).fails(status, "check net.toml", message);
    }
}

#[test]
fn equal_jobs_count_apart_and_a_dead_workers_job_shows() {
    let net = r#"
        places.p = { color = ["a: int"], tokens = [[1], [2], [2]] }
        transitions.t = { in = ["p(a)"], task = { lease = "lease", tries = 1 } }
        params.lease = 0.05
        alerts.many = "count(@t.incident(_)) = 3 and count(@t) = 3"
        properties.kept = "AG (count(@t.incident) = 3 -> count(@t(_)) = 3 and count(@t(2)) = 2)"
        properties.all = "EF count(@t) = 3"
    "#;
    let (lab, server) = serve(net, "");
    assert_eq!(claim(&server, json!({ "transition": "t", "limit": 3 })).len(), 3);
    let count = |what: &str| lab.json(&format!("query --db db.sqlite (n):-n=count({what})"))["rows"][0][0].clone();
    assert_eq!(["@t", "@t(_)", "@t(a)", "@t(2)", "@t.incident"].map(count), [3, 3, 3, 2, 0]);
    eventually("the leases are over", || lab.json("status --db db.sqlite")["tasks"]["t"]["overdue"] == 3);
    lab.json("run --db db.sqlite");
    assert_eq!(["@t", "@t.incident", "@t.incident(a)"].map(count), [3, 3, 3]);
    assert_eq!(lab.json("status --db db.sqlite")["alerts"], json!(["many"]));
    let verdicts = lab.json("verify net.toml")["properties"].clone();
    assert_eq!([&verdicts["kept"]["verdict"], &verdicts["all"]["verdict"]], ["holds"; 2]);
}
