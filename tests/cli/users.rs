//! Named users, and what they may not do.

use serde_json::{Value as Json, json};

use crate::server::Server;
use crate::support::{Lab, has};

const NET: &str = r#"
places = { asked = { color = ["n: int", "author: string"] }, granted = { color = ["n: int"] } }
transitions.ask = { fresh = "n", external.author.from = "user", out = "asked(n, author)" }
transitions.approve = { in = "asked(n, author)", external.who.from = "user", guard = "who != author", out = "granted(n)" }
transitions.withdraw = { in = "asked(n, who)", external.who.from = "user" }
transitions.pay = { in = "granted(n)", task = { tries = 1 }, external.payer.from = "user" }
"#;

fn add(lab: &Lab, name: &str, may: &str) -> String {
    format!("Authorization: Bearer {}\r\n", lab.ok(&format!("user add {name} {may}")).trim())
}

fn call(transition: &str, binding: Json) -> Json {
    json!({ "transition": transition, "binding": binding })
}

#[test]
fn a_user_fires_only_what_they_may_and_only_as_themselves() {
    let lab = Lab::installed(NET);
    let (ann, bob, eve) =
        (add(&lab, "ann", "--may '*'"), add(&lab, "'Bob Ö'", "--may approve,withdraw"), add(&lab, "eve", ""));
    assert!(!lab.read("users.toml").contains(&ann.trim()[25..]));
    lab.fails(1, "user add ann", "already");
    let server = Server::start(&lab, "--db db.sqlite --users users.toml");
    let fire = |user: &str, transition, binding| server.post_with(user, "fire", call(transition, binding)).0;

    let hash = lab.read("users.toml").split('"').nth(1).unwrap().to_owned();
    for stranger in [String::new(), format!("Authorization: Bearer {hash}\r\n"), "X-User: ann\r\n".to_owned()] {
        assert_eq!(fire(&stranger, "ask", json!({})), 401);
        assert_eq!(
            ["/api/log", "/metrics", "/healthz"].map(|path| server.raw(&format!("GET {path}"), &stranger, "").0),
            [401, 401, 200]
        );
    }
    assert_eq!(
        [fire(&bob, "ask", json!({})), fire(&eve, "ask", json!({})), fire(&ann, "ask", json!({ "author": "eve" }))],
        [403; 3]
    );
    let keyed = json!({ "transition": "ask", "key": "k" });
    assert_eq!(server.post_with(&ann, "fire", keyed.clone()).1["binding"]["author"], "ann");
    assert_eq!(server.post_with(&eve, "fire", keyed).0, 403);
    assert_eq!(
        [json!({}), json!({ "who": "Bob Ö" }), json!({ "who": null })].map(|binding| fire(&ann, "approve", binding)),
        [409, 403, 403]
    );
    assert_eq!([json!({}), json!({ "who": "ann" })].map(|binding| fire(&bob, "withdraw", binding)), [409, 403]);
    assert_eq!(fire(&bob, "approve", json!({})), 200);
    assert_eq!(lab.rows("SELECT fired_by FROM dbnet_journal"), "ann Bob Ö");
    has(&lab.ok("log --db db.sqlite"), "who='Bob Ö') by Bob Ö");
    lab.ok("log --db db.sqlite -o log.csv");
    lab.ok("replay log.csv --net net.toml --db again.sqlite");
    assert_eq!(lab.lines("again.sqlite", "SELECT fired_by FROM dbnet_journal"), ["ann", "Bob Ö"]);

    lab.write("users.toml", lab.read("users.toml").split_once("\n\n").unwrap().1);
    assert_eq!([fire(&ann, "ask", json!({})), fire(&eve, "ask", json!({}))], [401, 403]);
}

#[test]
fn a_job_is_claimed_answered_and_retried_only_by_those_who_may() {
    let lab = Lab::installed(NET);
    lab.sql("INSERT INTO place_granted (n) VALUES (1)");
    let (ann, bob, eve) =
        (add(&lab, "ann", "--may pay"), add(&lab, "bob", "--may pay"), add(&lab, "eve", "--may ask,pay.claim"));
    let server = Server::start(&lab, "--db db.sqlite --users users.toml");
    let claim = |user: &str| server.post_with(user, "tasks/claim", json!({ "transition": "pay", "worker": "bob" }));
    assert_eq!((claim(&eve).0, server.post_with(&eve, "fire", call("pay.claim", json!({}))).0), (403, 409));
    let id = claim(&ann).1[0]["id"].as_str().unwrap().to_owned();
    let refused_to_others = || {
        for (user, verb) in
            [&bob, &eve].into_iter().flat_map(|user| ["complete", "fail", "extend"].map(|verb| (user, verb)))
        {
            assert_eq!(server.post_with(user, &format!("tasks/{id}/{verb}"), json!({})).0, 403);
            let batch = json!({ "answers": [{ "id": id, "answer": verb }] });
            assert_eq!(server.post_with(user, "tasks/answers", batch).1[0]["status"], 403);
        }
    };
    refused_to_others();
    assert_eq!(
        server.post_with(&ann, &format!("tasks/{id}/complete"), json!({ "binding": { "payer": "bob" } })).0,
        403
    );
    assert_eq!(
        server.post_with(&ann, &format!("tasks/{id}/complete"), json!({ "binding": { "_user": "bob" } })).0,
        400
    );
    assert_eq!(server.post_with(&ann, &format!("tasks/{id}/fail"), json!({})).0, 200);
    refused_to_others();
    assert_eq!(["pay", "pay.claim"].map(|name| server.post_with(&eve, "retry", call(name, json!({}))).0), [403, 403]);
    assert_eq!(server.post_with(&bob, "retry", call("pay", json!({}))).1["incidents"], 1);
    assert_eq!(
        lab.rows("SELECT transition, fired_by FROM dbnet_journal"),
        "pay.claim|ann pay.give_up|ann pay.retry|bob"
    );
}

#[test]
fn a_proxy_names_the_user() {
    let lab = Lab::installed(NET);
    lab.write("users.toml", "[users.ann]\nmay = ['ask']\n[users.bob]\nmay = []");
    let server = Server::start(&lab, "--db db.sqlite --user-header X-User --users users.toml --token proxy");
    let ask = |headers: &str| {
        server.post_with(&format!("Authorization: Bearer proxy\r\n{headers}"), "fire", call("ask", json!({}))).0
    };
    assert_eq!(
        ["X-User: ann\r\n", "X-User: bob\r\n", "X-User: eve\r\n", "", "X-User: ann\r\nX-User: bob\r\n"].map(ask),
        [200, 403, 401, 401, 401]
    );
    assert_eq!(server.post_with("X-User: ann\r\n", "fire", call("ask", json!({}))).0, 401);
    lab.fails(2, "serve --db db.sqlite --users users.toml --token shared", "leave out --token");
    lab.write("users.toml", "[ann]\ntoken = 'hunter2'");
    let error = lab.exits(2, "serve --db db.sqlite --users users.toml").1;
    assert!(error.contains("users.toml:2:1") && !error.contains("hunter2"), "{error}");
}

#[test]
fn a_guard_on_the_callers_name_is_decided_for_all_names() {
    let net = |guard: &str| {
        format!(
            "places.p = {{ color = ['a: string', 'b: string'], tokens = [['x', 'x'], ['x', 'y']] }}\ntransitions.t = {{ in = 'p(a, b)', external.who.from = 'user', guard = '{guard}' }}"
        )
    };
    for (guard, count) in [
        ("who = a and who = b", 1),
        ("who != a and who != b", 2),
        ("who = a and who != b", 1),
        ("who = a and who != a", 0),
    ] {
        assert_eq!(
            Lab::installed(&net(guard)).json("enabled --db db.sqlite").as_array().unwrap().len(),
            count,
            "{guard}"
        );
    }
    Lab::with(&net("lower(who) != a")).fails(2, "check net.toml", "only with `=` and `!=`");
}
