use serde_json::{Value as Json, json};

use crate::support::{Lab, has};

#[track_caller]
fn near(found: &Json, expected: f64, tolerance: f64) {
    assert!(
        (found.as_f64().unwrap() / expected - 1.0).abs() < tolerance,
        "{found} is not within {tolerance} of {expected}"
    );
}

/// The mean number waiting in an M/M/c queue, by Erlang's C formula.
fn queue_length(servers: i32, load: f64) -> f64 {
    let term = |k: i32| load.powi(k) / (1..=k).map(f64::from).product::<f64>();
    let use_ = load / f64::from(servers);
    let all_busy = term(servers) / (1.0 - use_);
    all_busy / ((0..servers).map(term).sum::<f64>() + all_busy) * use_ / (1.0 - use_)
}

#[test]
fn queues_match_their_closed_forms_within_three_percent() {
    for (servers, service) in [(1, 1.0), (3, 3.6)] {
        let line = format!(
            "simulate @nets/queue.toml --seed 1 --runs 2 --until 500000 --warmup 1000 --set servers={servers} --set service={service:?} --set between_arrivals=2"
        );
        let (waiting, length) =
            (Lab::new().json(&line)["places"]["waiting"].clone(), queue_length(servers, service / 2.0));
        near(&waiting["mean_tokens"], length, 0.03);
        near(&waiting["wait"]["mean"], length * 2.0, 0.03);
        if servers == 1 {
            // First come, first served: P(wait > t) = 0.5 exp(-t / 2).
            near(&waiting["wait"]["p90"], 2.0 * 5f64.ln(), 0.03);
        }
    }
}

#[test]
fn a_seed_repeats_a_run_on_any_number_of_threads() {
    let lab = Lab::new();
    let run = |more: &str| lab.json(&format!("simulate @nets/taxi.toml --until 4h --runs 5 {more}"));
    let first = run("--seed 7 --threads 1 --report taxi.html");
    assert_eq!(first, run("--seed 7 --threads 3"));
    assert_ne!(first["places"], run("--seed 8")["places"]);
    assert_eq!((&first["stopped"], &first["clock"]), (&json!("until"), &json!(14_400.0)));
    let (free, page) = (&first["places"]["free"], lab.read("taxi.html"));
    assert!(free["mean_tokens_ci95"][0].as_f64() < free["mean_tokens"].as_f64());
    assert_eq!((page.matches("<figure>").count(), page.contains("http"), page.contains("<script")), (10, false, false));
}

#[test]
fn statistics_are_exact_on_a_net_without_chance() {
    let lab = Lab::with(
        r#"sql = "CREATE TABLE T (n INT, at TEXT)"
        queries.q = "(n) :- T(n, _) and n > 1"
        actions.a = { params = ["n"], add = ["T(n, timestamp())"] }
        places = { jobs = { color = ["n: int"], tokens = ["jobs(1..4)"], order = "fifo" }, free.tokens = 1, late.view = "q" }
        transitions.t = { in = ["jobs(n)", "free()"], action = "a(n)", out = ["free()"], delay = "10s" }"#,
    );
    let found = lab.json("simulate net.toml --start 2030-05-01 --db db.sqlite");
    assert_eq!(
        (&found["clock"], &found["stopped"], &found["tables"]),
        (&json!(40.0), &json!("quiescent"), &json!({ "T": 4 }))
    );
    assert_eq!(
        found["places"]["jobs"]["wait"],
        json!({ "count": 4, "mean": 15.0, "p50": 10.0, "p90": 30.0, "p95": 30.0, "p99": 30.0, "max": 30.0 })
    );
    assert_eq!([&found["places"]["jobs"]["mean_tokens"], &found["places"]["late"]["mean_tokens"]], [&json!(1.5); 2]);
    assert_eq!(lab.rows("SELECT at FROM T WHERE n = 4"), "2030-05-01T00:00:30Z");
    let warm = lab.json("simulate net.toml --warmup 20s");
    assert_eq!(
        (&warm["places"]["jobs"]["mean_tokens"], &warm["transitions"]["t"]["commits"]),
        (&json!(0.5), &json!(2))
    );
    lab.fails(1, "simulate net.toml --db db.sqlite", "add --overwrite");
    lab.fails(2, "simulate net.toml --set size=3", "unknown parameter `size`");
}

#[test]
fn weights_bindings_and_distributions_are_drawn_as_stated() {
    let samples = [
        ("choice(1: 3, 5: 1)", 2.0),
        ("uniform(1, 6)", 3.5),
        ("uniform(0.0, base)", 5.0),
        ("normal(base, 2)", 10.0),
        ("lognormal(1, 0.5)", 1.125f64.exp()),
        ("exponential(4)", 4.0),
        ("triangular(0, 3, 9)", 4.0),
        ("poisson(7)", 7.0),
        ("if bernoulli(0.25) then 4 else 0", 1.0),
        ("zipf(3, 1)", 18.0 / 11.0),
    ];
    let externals: String =
        samples.iter().enumerate().map(|(at, (sample, _))| format!("external.x{at}.sample = '{sample}'\n")).collect();
    let lab = Lab::with(&format!(
        "places = {{ p = {{ color = ['real'], tokens = [[10.0]] }}, n = {{ color = ['int'], tokens = [[0]] }}, k = {{ color = ['int'], tokens = [[1], [1], [1], [2]] }} }}
        [transitions.rare]\nin = ['n(n)']\nread = ['k(k)']\nout = ['n(n + 1)']
        [transitions.often]\nweight = 3\nin = ['n(n)']\nread = ['p(base)']\nout = ['n(n + 1)']\nexternal.mail.sample = 'email()'\n{externals}"
    ));
    near(
        &lab.json("simulate net.toml --steps 40000 --seed 1 --db db.sqlite")["transitions"]["often"]["commits"],
        30_000.0,
        0.02,
    );
    let mean = |of: &str| {
        serde_json::from_str::<Json>(&lab.rows(&format!("SELECT avg(binding ->> {of}) FROM dbnet_journal"))).unwrap()
    };
    samples.iter().enumerate().for_each(|(at, (_, expected))| near(&mean(&format!("'x{at}'")), *expected, 0.04));
    near(&mean("'k'"), 1.5, 0.02);
    near(&mean("'mail' LIKE '%_@_%._%'"), 1.0, 1e-9);
}

#[test]
fn a_bad_draw_is_an_error_at_its_place_in_the_file() {
    let lab = Lab::with(
        "places.p = { color = ['real'], tokens = [[-1.0]] }\n[transitions.t]\nin = ['p(m)']\nexternal.x.sample = 'exponential(m)'",
    );
    lab.fails(
        1,
        "simulate net.toml --db db.sqlite",
        "t(m=-1.0): exponential(-1.0): the mean must be above 0\n  --> net.toml:4:10",
    );
    assert_eq!(std::fs::read_dir(lab.path(".")).unwrap().count(), 1);
    Lab::with("transitions.t.external.x.type = 'int'").fails(2, "simulate net.toml", "give it a `sample`");
}

#[test]
fn a_what_if_starts_from_a_files_tokens_and_timers_and_leaves_it_alone() {
    let lab = Lab::new();
    lab.ok("init @nets/throttler.toml --db db.sqlite --set limit=2 --set window=3600");
    lab.sql("DELETE FROM place_sender; INSERT INTO place_inbox (message) VALUES (1), (2), (3), (4), (5)");
    assert_eq!(lab.json("run --db db.sqlite")["stopped"], "waiting");
    let before = lab.dump("db.sqlite");
    let sent = |more: &str| {
        lab.json(&format!("simulate @nets/throttler.toml --from db.sqlite {more}"))["tables"]["Sent"].clone()
    };
    assert_eq!(
        ["--until 59m", "--until 61m --db out.sqlite", "--until 61m --set window=1"].map(sent),
        [json!(2), json!(4), json!(5)]
    );
    assert_eq!(
        lab.lines("out.sqlite", "SELECT (SELECT max(seq) FROM dbnet_journal), count(_due) FROM place_permits"),
        ["4|2"]
    );
    assert_eq!(lab.dump("db.sqlite"), before);
}

#[test]
fn a_net_that_needs_sqlite_gives_the_same_run_as_in_memory() {
    let net = std::fs::read_to_string(crate::support::root("nets/throttler.toml")).unwrap();
    let lab = Lab::with(&net.replace(
        "at REAL NOT NULL);",
        "at REAL NOT NULL); CREATE TRIGGER t AFTER INSERT ON Sent BEGIN SELECT 1; END;",
    ));
    let [on_sqlite, in_memory] = [("net.toml", "db.sqlite"), ("@nets/throttler.toml", "other.sqlite")]
        .map(|(net, out)| lab.json(&format!("simulate {net} --seed 2 --until 20m --db {out}")));
    assert_eq!([&on_sqlite["store"], &in_memory["store"]], ["sqlite", "memory"]);
    assert_eq!(on_sqlite["places"], in_memory["places"]);
    assert_eq!(lab.lines("db.sqlite", "SELECT * FROM Sent"), lab.lines("other.sqlite", "SELECT * FROM Sent"));
    assert_eq!(
        lab.rows("SELECT count(*) FROM Sent AS a JOIN Sent AS b ON b.message = a.message + 5 AND b.at < a.at + 9.999"),
        "0"
    );
    assert_eq!(lab.json("simulate net.toml --seed 2 --steps 50 --runs 3")["runs"], 3);
}

#[test]
fn memory_gives_a_row_the_id_that_sqlite_would() {
    for (key, del, expected) in [("", "del = ['T(id: 9)'],", "4 8 9"), (" AUTOINCREMENT", "", "4 8 10 11")] {
        let ids = ["", "CREATE TRIGGER t AFTER INSERT ON T BEGIN SELECT 1; END;"].map(|trigger| {
            let lab = Lab::with(&format!(
                "sql = '''CREATE TABLE T (id INTEGER PRIMARY KEY{key}, n INT); INSERT INTO T VALUES (4, 0), (8, 1), (9, 2);
                DELETE FROM T WHERE id = 9; {trigger}'''
                actions.put = {{ {del} add = ['T(n: 1)'] }}
                places.a.tokens = 2
                transitions.put = {{ in = ['a'], action = 'put()' }}"
            ));
            let store = lab.json("simulate net.toml --db db.sqlite")["store"].clone();
            assert_eq!(store, if trigger.is_empty() { "memory" } else { "sqlite" });
            lab.lines("db.sqlite", "SELECT id FROM T").join(" ")
        });
        assert_eq!(ids, [expected; 2]);
    }
}

#[test]
fn the_examples_do_what_they_say() {
    let lab = Lab::new();
    let simulate = |net: &str, more: &str| {
        lab.json(&format!("simulate @nets/{net}.toml --seed 1 --db db.sqlite --overwrite {more}"))
    };
    let tables = simulate("order_to_cash", "--steps 45000")["tables"].clone();
    assert!(tables.as_object().unwrap().values().all(|rows| rows.as_u64() > Some(100)), "{tables}");
    has(&lab.ok("check --db db.sqlite"), "ok");
    simulate("aggregator", "--until 3h");
    assert_eq!(lab.rows("SELECT DISTINCT complete, parts = 3 FROM Result ORDER BY 1"), "0|0 1|1");
    assert!(simulate("circuit_breaker", "--until 3h")["transitions"]["trip"]["commits"].as_u64() > Some(5));
    assert_eq!(lab.rows("SELECT DISTINCT attempts FROM Outcome WHERE NOT delivered"), "4");
    assert!(simulate("taxi", "--until 8h --set drivers=3")["transitions"]["cancel"]["commits"].as_u64() > Some(50));
    assert_eq!(lab.rows("SELECT count(*) FROM Ride JOIN Booking ON id = booking WHERE status = 'cancelled'"), "0");
}

#[test]
fn firings_that_change_nothing_are_drawn_by_weight_too() {
    let again = |name: &str, weight: u32| {
        format!("transitions.{name} = {{ in = ['s()'], out = ['s()'], weight = {weight} }}\n")
    };
    let lab = Lab::with(&format!("places.s.tokens = 1\n{}{}", again("a", 3), again("b", 1)));
    let commits = |line: &str| lab.json(line)["transitions"]["a"]["commits"].as_f64().unwrap();
    assert!((commits("simulate net.toml --seed 1 --steps 20000") - 15_000.0).abs() < 250.0);
    assert_eq!(lab.json("simulate net.toml --seed 1")["stopped"], "quiescent");
    lab.write("net.toml", format!("places.s.tokens = 1\n{}transitions.leave.in = ['s()']", again("a", 9)));
    assert!((commits("simulate net.toml --seed 1 --runs 1000") - 9.0).abs() < 1.0);
}

#[test]
fn defaults_follow_the_virtual_clock_and_the_seed() {
    let lab = Lab::with(
        r#"sql = """CREATE TABLE T (id INTEGER PRIMARY KEY, at TEXT DEFAULT CURRENT_TIMESTAMP, r INT DEFAULT (random()));
                    INSERT INTO T DEFAULT VALUES"""
           actions.a = { params = ["x"], add = ["T(id: x)"] }
           places.p.tokens = 1
           transitions.t = { in = ["p()"], fresh = ["x"], action = "a(x)", out = ["p() after 90"] }"#,
    );
    let draws = |seed: u32| {
        lab.ok(&format!("simulate net.toml --steps 2 --seed {seed} --db db.sqlite --overwrite"));
        lab.rows("SELECT r FROM T")
    };
    assert_eq!(draws(1), draws(1));
    assert_ne!(draws(1), draws(2));
    assert_eq!(lab.rows("SELECT at FROM T"), "2026-01-01 00:00:00 2026-01-01 00:00:00 2026-01-01 00:01:30");
    lab.ok("log --db db.sqlite -o log.jsonl");
    lab.ok("replay log.jsonl --net net.toml --db again.sqlite");
    assert_eq!(lab.lines("again.sqlite", "SELECT at FROM T WHERE id = 3"), ["2026-01-01 00:01:30"]);
}

/// Two servers, a job every 10 s, and 15 s for each.
const POOL: &str = r#"params.servers = 2
    types.job.base = "int"
    places = { clock.tokens = 1, free.tokens = "servers", queue.color = ["job"], busy.color = ["job"] }
    transitions.arrive = { in = ["clock"], fresh = ["j"], out = ["queue(j)", "clock() after 10"] }
    transitions.start = { in = ["queue(j)", "free"], out = ["busy(j) after 15"] }
    transitions.end = { in = ["busy(j)"], out = ["free"] }
"#;

#[test]
fn a_report_has_delayed_tokens_utilisation_and_the_time_of_a_case() {
    let lab = Lab::with(POOL);
    let found = lab.json("simulate net.toml --until 1100s --warmup 100s --runs 2 --cases --report r.html");
    let (places, time) = (&found["places"], &found["cases"]["job"]["time"]);
    assert_eq!(
        [&places["busy"]["mean_tokens"], &places["busy"]["mean_delayed"], &places["free"]["utilisation"]],
        [0.0, 1.5, 0.75]
    );
    assert_eq!([&time["mean"], &time["max"]], [15.0, 15.0]);
    assert!(places["clock"]["utilisation"].is_null(), "a clock is no pool");
    for part in ["Parameters: servers = 2.", "From start to end", "<polygon", "class=\"second\"><polygon"] {
        has(&lab.read("r.html"), part);
    }
}

#[test]
fn a_reset_token_is_no_longer_delayed_and_ends_its_case() {
    let cancel = "transitions.cancel = { in = ['late(j)'], reset = ['busy(j)'], out = ['free'] }";
    let net = POOL
        .replace("busy.color", "late.color = ['job'], busy.color")
        .replace("after 15\"", "after 15\", \"late(j) after 4\"");
    let found = Lab::with(&(net + cancel)).json("simulate net.toml --until 1000s --cases");
    assert_eq!([&found["places"]["busy"]["mean_delayed"], &found["cases"]["job"]["time"]["max"]], [0.4, 4.0]);
}

#[test]
fn a_sweep_gives_a_result_for_each_value() {
    let lab = Lab::with(POOL);
    let found = lab.json("simulate net.toml --until 1100s --warmup 100s --sweep servers=2..3,6 --report r.html");
    assert_eq!(found["values"], serde_json::json!([2, 3, 6]));
    let shares = Vec::from_iter(
        found["results"].as_array().unwrap().iter().map(|report| &report["places"]["free"]["utilisation"]),
    );
    assert_eq!(shares, [0.75, 0.5, 0.25]);
    has(&lab.read("r.html"), "<figcaption>free: utilisation");
    lab.fails(2, "simulate net.toml --sweep servers=1..99999999999", "from 2 to 200 values");
    lab.fails(2, "simulate net.toml --sweep serves=1,2", "did you mean `servers`");
}
