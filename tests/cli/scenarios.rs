//! `dbnet test`, `dbnet new` and `dbnet schema`.

use serde_json::json;

use crate::support::{Lab, has, root};

#[test]
fn every_example_has_a_test_that_passes() {
    let files = ["nets", "nets/modules"].into_iter().flat_map(|folder| std::fs::read_dir(root(folder)).unwrap());
    for net in files.map(|file| file.unwrap().path()).filter(|path| path.is_file()) {
        assert_ne!(Lab::new().json(&format!("test '{}'", net.display()))["passed"], 0, "{net:?}");
    }
}

#[test]
fn a_failure_shows_its_step_and_what_matters() {
    let lab = Lab::new();
    lab.ok("new net");
    let net = lab.read("net.toml");
    for (steps, step, shown) in [
        (
            json!(["fire submit author=ann", "expect @waiting(1) and not @deadline(1)"]),
            2,
            "@deadline(id) holds (1) until 2026-01-03T00:00:00",
        ),
        (json!(["fire approve r=1"]), 1, "the place `waiting` has no token that matches"),
        (json!(["fire submit author=ann", "fire submit author=ann"]), 2, "one_at_a_time (a='ann', count=2)"),
        (json!(["rollback submit author=ann"]), 1, "`submit` commits"),
        (json!(["run", "refuse submit"]), 2, "`submit` is enabled"),
        (json!(["sql INSERT INTO Nowhere VALUES (1)"]), 1, "no such table"),
        (json!(["sql ATTACH 'other' AS other"]), 1, "not allowed"),
    ] {
        lab.write("net.toml", format!("{net}[tests.wrong]\nsteps = {steps}"));
        let (results, line) = (lab.json_with(1, "test net.toml wrong"), net.lines().count() + 2);
        assert_eq!(results["tests"]["wrong"]["step"], step, "{results}");
        [shown, &format!("net.toml:{line}:")]
            .into_iter()
            .for_each(|part| has(results["tests"]["wrong"]["message"].as_str().unwrap(), part));
    }
    has(&lab.exits(1, "test net.toml").0, "test lapses ... ok\ntest wrong ... FAILED");
    assert_eq!(lab.json("test net.toml lapses")["not_fired"], json!(["approve"]));
}

#[test]
fn a_faulty_test_is_an_error_that_keeps_no_net_from_running() {
    let lab = Lab::installed(
        "places.p.tokens = 1\ntransitions.t = { in = ['p'], out = ['q() after 1s'] }\nplaces.q = {}\ntransitions.u = { in = ['q'], out = ['p'] }",
    );
    let net = lab.read("net.toml");
    for (step, message) in [
        ("fir t", "did you mean `fire`?"),
        ("refuse tt", "unknown transition"),
        ("expect AG @p", "no temporal operator"),
        ("advance soon", "duration"),
    ] {
        lab.write("net.toml", format!("{net}\ntests.it.steps = ['{step}']"));
        ["test", "check"].into_iter().for_each(|command| lab.fails(2, &format!("{command} net.toml"), message));
    }
    lab.ok("run net.toml --db db.sqlite");
}

#[test]
fn a_counterexample_becomes_a_test_that_fails_at_its_end() {
    let timed = "places = { a.tokens = 1, b = {}, c.color = ['string'] }\nproperties.safe = 'AG not @c'
        transitions = { t = { in = ['a'], out = ['b() after 90m'] }, u = { in = ['b'], external.s.values = [\"O'Neil x\"], out = ['c(s)'] } }\n";
    let overdraft = std::fs::read_to_string(root("nets/overdraft.toml")).unwrap();
    for (net, name, last) in [(timed, "safe", 4), (&overdraft, "never_overdrawn", 5)] {
        let lab = Lab::with(net);
        lab.write(
            "net.toml",
            format!("{net}\n{}", lab.json_with(1, "verify net.toml --as-test")["test"].as_str().unwrap()),
        );
        assert_eq!(
            lab.json_with(1, &format!("test net.toml {name}"))["tests"][name]["step"],
            last,
            "{}",
            lab.read("net.toml")
        );
    }
}

#[test]
fn a_new_net_works_at_once_also_on_an_applications_tables() {
    let lab = Lab::new();
    lab.sql(
        r#"CREATE TABLE "the user" (id CHAR(32) PRIMARY KEY, credit DECIMAL(10, 2), seen DATETIME);
        CREATE TABLE login (user CHAR(32) REFERENCES "the user", data BLOB);
        INSERT INTO "the user" VALUES ('0190abcd00007000800000000000000a', 1.5, '2026-03-04 05:06:07')"#,
    );
    lab.ok("new plain");
    lab.ok("new mine.toml --db db.sqlite");
    has(&lab.read("mine.toml"), r#"base = "decimal", scale = 2, columns = ["the user.credit"]"#);
    for net in ["plain.toml", "mine.toml"] {
        assert_eq!(lab.json(&format!("check {net}"))["warnings"], json!([]));
        ["test", "verify", "simulate --steps 20"]
            .into_iter()
            .for_each(|command| drop(lab.ok(&format!("{command} {net}"))));
    }
    lab.ok("test mine.toml --from db.sqlite");
    lab.ok("init mine.toml --db db.sqlite");
    lab.fails(1, "new plain", "there already");
}

/// An unknown key's error lists the known ones.
#[test]
fn the_json_schema_has_just_the_keys_that_a_net_may_have() {
    let (lab, schema) = (Lab::new(), Lab::new().json("schema"));
    for section in ["types", "actions", "places", "transitions", "tests", "transitions.t.external"] {
        let described =
            section.split(".t.").fold(&schema, |outer, name| &outer["properties"][name]["additionalProperties"]);
        lab.write("net.toml", format!("{section}.x.zzzzzzzzzzzz = 1"));
        let report = lab.json_with(2, "check net.toml");
        let hint = report["errors"]
            .as_array()
            .unwrap()
            .iter()
            .find_map(|error| error["hint"].as_str()?.strip_prefix("known: "))
            .unwrap();
        let mut known: Vec<&str> = hint.split(", ").map(|key| key.trim_matches('`')).collect();
        let mut listed: Vec<&str> = described["properties"].as_object().unwrap().keys().map(String::as_str).collect();
        [&mut known, &mut listed].into_iter().for_each(|keys| keys.sort_unstable());
        assert_eq!(known, listed, "{section}");
    }
}
