//! What `verify` says where it has to abstract: time, SQL, quantifiers, data, scopes and limits.

use serde_json::{Value as Json, json};

use crate::support::{Lab, has};
use crate::verification::{size, verdicts};

/// Of the net's own properties and these, whatever the exit status.
fn ask(lab: &Lab, flags: &str, properties: &[&str]) -> Json {
    let mut command = lab.command(&format!("verify net.toml --json {flags}"));
    for (position, formula) in properties.iter().enumerate() {
        command.args(["--property", &format!("p{position}={formula}")]);
    }
    let output = command.output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

#[test]
fn a_possibility_that_the_delays_may_rule_out_does_not_hold() {
    let lab = Lab::with(
        "places = { go.tokens = 1, soon = {}, late = {}, won = {} }
        transitions.start = { in = ['go'], out = ['soon after 1s', 'late after 1h'] }
        transitions.high = { in = ['soon'], reset = ['late'], priority = 1 }
        transitions.low = { in = ['late'], out = ['won'] }",
    );
    let report = ask(&lab, "", &["EF @won", "AG not @won", "AG (@late -> enabled(low))", "AG count(@won) <= 1"]);
    assert_eq!((verdicts(&report), &report["exact"]), (vec!["unknown", "unknown", "fails", "holds"], &json!(false)));
}

#[test]
fn a_deadline_may_come_at_any_step_and_its_trace_has_times() {
    let lab = Lab::with(
        r#"sql = "CREATE TABLE Bill (id INTEGER PRIMARY KEY, due REAL NOT NULL)"
        queries.late = "(b) :- exists due. Bill(b, due) and due <= now()"
        actions.issue = { params = ["b"], add = ["Bill(b, now() + 1d)"] }
        places = { once.tokens = 1, open.color = ["int"], late.view = "late", paid = {}, fined = {} }
        transitions.issue = { in = ["once"], fresh = ["b"], action = "issue(b)", out = ["open(b)"] }
        transitions.pay = { in = ["open(b)"], out = ["paid"] }
        transitions.fine = { in = ["open(b)"], read = ["late(b)"], out = ["fined"] }
        properties = { never_both = "AG not (@paid and @fined)", never_fined = "AG not @fined" }"#,
    );
    let report = lab.json_with(1, "verify net.toml --trace t.jsonl --as-test");
    assert_eq!(verdicts(&report), ["holds", "fails"]);
    lab.ok("replay t.jsonl --net net.toml --db db.sqlite");
    assert_eq!(lab.rows("SELECT count(*) FROM place_fined"), "1");
    lab.write("net.toml", format!("{}\n{}", lab.read("net.toml"), report["test"].as_str().unwrap()));
    let (out, err) = lab.exits(1, "test net.toml");
    has(&(out + &err), "expect not @fined");
}

#[test]
fn sql_is_trusted_only_where_the_order_of_rows_cannot_matter() {
    for (sql, verdict) in [
        ("INSERT INTO Pick VALUES ((SELECT v FROM T))", "unknown"),
        ("INSERT INTO Pick SELECT v FROM Any", "unknown"),
        ("INSERT INTO Pick SELECT v FROM T GROUP BY 1 = 1", "unknown"),
        ("INSERT INTO Pick SELECT length(group_concat(v)) FROM T", "unknown"),
        ("INSERT INTO Bell VALUES (1)", "unknown"),
        ("INSERT INTO Pick SELECT max(v) FROM T", "holds"),
    ] {
        let lab = Lab::with(&format!(
            r#"sql = """CREATE TABLE T (v INT); INSERT INTO T VALUES (1), (2); CREATE TABLE Pick (v INT); CREATE TABLE Bell (v INT);
                CREATE VIEW Any AS SELECT v FROM T LIMIT 1;
                CREATE TRIGGER ring AFTER INSERT ON Bell BEGIN INSERT INTO Pick SELECT abs(random()) % 2; END;"""
            actions.pick.sql = ["{sql}"]
            places.once.tokens = 1
            transitions.pick = {{ in = ["once"], action = "pick()" }}"#
        ));
        assert_eq!(verdicts(&ask(&lab, "", &["AG not Pick(9)"])), [verdict], "{sql}");
    }
}

#[test]
fn a_row_that_a_trigger_rewrites_first_is_changed_once() {
    let lab = Lab::with(
        r#"sql = """CREATE TABLE T (id INTEGER PRIMARY KEY, v INT, version INT); INSERT INTO T VALUES (1, 0, 0);
            CREATE TRIGGER bump BEFORE UPDATE OF v ON T BEGIN UPDATE T SET version = version + 1 WHERE id = OLD.id; END;"""
        actions.put = { params = ["n"], sql = ["UPDATE T SET v = :n WHERE id = 1"] }
        places.todo = { color = ["int"], tokens = [[4], [5]] }
        transitions.put = { in = ["todo(n)"], action = "put(n)" }"#,
    );
    assert_eq!(verdicts(&ask(&lab, "", &["AG count(T(_, _, _)) = 1", "AF T(1, _, 2)"])), ["holds"; 2]);
}

#[test]
fn a_quantifier_keeps_constants_and_the_values_of_views_and_warns_when_it_is_vacuous() {
    let lab = Lab::with(
        r#"sql = "CREATE TABLE T (n INT); INSERT INTO T VALUES (20), (30)"
        types.size = { base = "string", values = ["s", "m"] }
        queries.total = "(sum) :- sum = sum(n for T(n))"
        [places]
        total.view = "total"
        out = { color = ["string"], tokens = [["ann"]] }
        back.color = ["string"]
        away = {}
        chosen.color = ["size"]
        [transitions]
        leave = { in = ["out(_)"], external.why = { type = "string" }, out = ["away"] }
        return = { in = ["away"], out = ["back('ann')", "chosen('s')"] }"#,
    );
    let report = ask(
        &lab,
        "",
        &[
            "AG forall u. @out(u) -> AG not @back(u)",
            "forall n. @total(n) -> AX n < 50",
            "forall x: size. EF @chosen(x)",
            "AG (@back('bob') -> deadlock)",
        ],
    );
    assert_eq!(verdicts(&report), ["fails", "fails", "holds", "holds"]);
    ["`p2`", "`p3` holds vacuously"].iter().for_each(|part| has(&report["warnings"].to_string(), part));
}

#[test]
fn a_count_that_no_longer_fits_ends_the_search() {
    let lab = Lab::with("places.p = {}\ntransitions.t.out = ['100000 * p']");
    let report = ask(&lab, "--max-states 50000", &["EF count(@p) = 4294967295"]);
    assert_eq!(verdicts(&report), ["unknown"]);
    has(&report["reasons"].to_string(), "equal tokens");
}

#[test]
fn an_input_is_split_at_its_constants_and_what_nothing_reads_is_left_out() {
    let lab = Lab::with(
        r#"sql = """CREATE TABLE Loan (id INTEGER PRIMARY KEY, amount INT NOT NULL CHECK (amount > 0), at TEXT);
            CREATE TABLE Audit (n INTEGER PRIMARY KEY, at TEXT)"""
        actions.ask = { params = ["id", "n"], add = ["Loan(id, n, timestamp())"] }
        actions.close = { params = ["id"], del = ["Loan(id: id)"], add = ["Audit(at: timestamp())"] }
        places = { free.tokens = 1, asked.color = ["int", "int"] }
        transitions.ask = { in = ["free"], fresh = ["id"], external.n = {}, action = "ask(id, n)", out = ["asked(id, n)"], rollback = ["free"] }
        transitions.small = { in = ["asked(id, n)"], guard = "n < 5000", action = "close(id)", out = ["free"] }
        transitions.large = { in = ["asked(id, n)"], guard = "n > 5000", action = "close(id)", out = ["free"] }"#,
    );
    for flags in ["", "--only-properties"] {
        let report = ask(&lab, flags, &["AG not deadlock", "AG forall n. @asked(_, n) -> n > 0"]);
        assert_eq!((verdicts(&report), &report["complete"]), (vec!["fails", "holds"], &json!(true)));
        assert_eq!(report["properties"]["p0"]["trace"].as_array().unwrap().last().unwrap()["binding"]["n"], 5000);
    }
}

#[test]
fn an_input_tries_one_of_the_rows_that_nothing_tells_apart() {
    let lab = Lab::with(
        r#"sql = """CREATE TABLE Item (id INTEGER PRIMARY KEY, name TEXT, is_banned BOOL NOT NULL);
            WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 900)
            INSERT INTO Item SELECT i, 'item ' || i, i IN (700, 800) FROM n"""
        types.item = { base = "int", columns = ["Item.id"] }
        places = { room.tokens = 3, cart.color = ["item", "string"] }
        transitions.add = { in = ["room"], external.i = {}, out = ["cart(i, timestamp())"] }"#,
    );
    let banned =
        |more: &str| format!("EF exists a, b, c. @cart(a, _) and @cart(b, _) and @cart(c, _) and a != b and {more}");
    let [two, three] = [
        "Item(a, _, true) and Item(b, _, true)",
        "b != c and a != c and Item(a, _, true) and Item(b, _, true) and Item(c, _, true)",
    ]
    .map(banned);
    let report = ask(&lab, "--max-states 2000", &[&two, &three]);
    assert_eq!((verdicts(&report), &report["complete"]), (vec!["holds", "fails"], &json!(true)));
}

#[test]
fn a_net_that_grows_is_told_its_scope_and_gets_verdicts_within_it() {
    let net = "places = { open.color = ['int'], done.color = ['int'] }
        transitions = { make = { fresh = ['x'], out = ['open(x)'] }, finish = { in = ['open(x)'], out = ['done(x)'] } }
        properties = { once = 'AG forall x. @done(x) -> not @open(x)', moves = 'AG not deadlock' }\n";
    let lab = Lab::with(net);
    let checked = lab.json("check net.toml");
    assert_eq!((&checked["state_bounded"], &checked["growing_cycle"]), (&json!("unknown"), &json!(["make", "open"])));
    let open = lab.json_with(4, "verify net.toml --max-states 300");
    assert_eq!(open["suggested_scope"], "[scope]\nfirings = { make = 2 }");
    let flagged = lab.json("verify net.toml --scope 2");
    lab.write("net.toml", format!("{net}{}", open["suggested_scope"].as_str().unwrap()));
    for report in [flagged, lab.json("verify net.toml")] {
        assert_eq!((verdicts(&report), size(&report), &report["scoped"]), (vec!["holds"; 2], [6, 7, 0], &json!(true)));
        assert_eq!(report["properties"]["once"]["note"], "within the scope");
    }
    for stated in ["firings.make = 1", "firings.make = 3", "tokens = { open = 1, done = 1 }"] {
        lab.write("net.toml", format!("{net}scope.{stated}"));
        let report = lab.json("verify net.toml --scope 2");
        assert_eq!((size(&report), &report["scope"]), ([6, 7, 0], &open["suggested_scope"]), "{stated}");
    }
    assert_eq!(lab.json("check @nets/sessions.toml")["state_bounded"], "yes");
    lab.write("net.toml", format!("{net}scope.firings.mke = 2"));
    lab.fails(2, "verify net.toml", "did you mean `make`");
}

#[test]
fn a_retry_ends_only_if_success_is_fair() {
    for (fair, verdict) in [(false, "fails"), (true, "holds")] {
        let lab = Lab::with(&format!(
            "places = {{ ready.tokens = 1, pause = {{}}, done = {{}} }}
            transitions.fail = {{ in = ['ready'], out = ['pause'] }}
            transitions.retry = {{ in = ['pause'], out = ['ready'] }}
            transitions.succeed = {{ in = ['ready'], out = ['done'], fair = {fair} }}"
        ));
        let report = ask(&lab, "", &["AF @done", "LTL F G @done", "LTL G (@done -> X @done)"]);
        assert_eq!(verdicts(&report), [verdict, verdict, "holds"]);
        lab.fails(2, "verify net.toml --property 'p=LTL G AF @done'", "LTL");
    }
}

#[test]
fn the_limits_end_a_search_and_the_report_is_printed() {
    let lab = Lab::with(
        "places = { a = { color = ['int'], tokens = [[0]] }, b = { color = ['int'], tokens = [[0]] } }
        transitions = { t = { in = ['a(n)'], out = ['a(n + 1)'] }, u = { in = ['b(n)'], out = ['b(n + 1)'] } }
        properties = { low = 'AG not @a(3)', positive = 'AG not @b(-1)' }",
    );
    let states_within = |limit: &str, amount: &str| {
        let report = lab.json_with(1, &format!("verify net.toml --max-states 1000000000 {limit} {amount}"));
        assert_eq!(verdicts(&report), ["fails", "unknown"]);
        has(&report["reasons"].to_string(), limit);
        report["states"].as_u64().unwrap()
    };
    states_within("--time-limit", "1s");
    // The least room holds over 200,000 of these, however much of the program's code is resident.
    let states = states_within("--max-memory", "1");
    assert!(states > 120_000, "{states} states");
}

#[test]
fn a_space_too_large_to_search_is_decided_by_walks_and_proofs() {
    let switch = |n: u32| {
        format!(
            "places.off{n}.tokens = 1\nplaces.on{n} = {{}}\ntransitions.up{n} = {{ in = ['off{n}', 'power'], out = ['on{n}'] }}
            transitions.down{n} = {{ in = ['on{n}'], out = ['off{n}', 'power'] }}\n"
        )
    };
    let lab = Lab::with(&format!("places.power.tokens = 40\n{}", String::from_iter((0..60).map(switch))));
    let lit = |count: u32| format!("EF ({})", Vec::from_iter((0..count).map(|n| format!("@on{n}"))).join(" and "));
    let report = ask(&lab, "--only-properties", &[&lit(40), &lit(41), "AG not deadlock"]);
    assert_eq!(verdicts(&report), ["holds", "fails", "holds"]);
    assert_eq!(report["properties"]["p1"]["method"], "state equation");
    lab.exits(
        1,
        &format!("verify net.toml --only-properties --property 'p=AG not ({})' --trace t.jsonl", &lit(40)[3..]),
    );
    lab.ok("replay t.jsonl --net net.toml --db db.sqlite");
    assert_eq!(lab.rows("SELECT count(*) FROM place_power"), "0");
}

#[test]
fn the_contests_formula_files_are_read() {
    let (lab, gone) = (Lab::new(), "<place>gone</place>");
    let few =
        format!("<integer-le><tokens-count>{gone}</tokens-count><integer-constant>1</integer-constant></integer-le>");
    let file = |formulas: &[(&str, &str)]| {
        let each = formulas
            .iter()
            .map(|(id, formula)| format!("<property><id>{id}</id><formula>{formula}</formula></property>"));
        lab.write(
            "f.xml",
            format!("<property-set xmlns='http://mcc.lip6.fr/'>{}</property-set>", String::from_iter(each)),
        );
    };
    let leaves = "<is-fireable><transition>leave</transition></is-fireable>";
    file(&[
        ("few", &format!("<all-paths><globally>{few}</globally></all-paths>")),
        ("leaves", &format!("<exists-path><finally>{leaves}</finally></exists-path>")),
        ("LTL-1", &format!("<all-paths><finally><globally>{few}</globally></finally></all-paths>")),
        ("most", &format!("<place-bound>{gone}</place-bound>")),
    ]);
    let line = "verify @tests/pnml/symmetric.pnml --formulas f.xml";
    let report = lab.json_with(1, line);
    let bound = &lab.json("verify @tests/pnml/symmetric.pnml")["bounds"]["places"]["gone"];
    assert_eq!(
        (verdicts(&report), &report["properties"]["most"]["value"]),
        (vec!["fails", "holds", "fails", "holds"], bound)
    );
    file(&[("p", "<place-bound><place>nowhere</place></place-bound>")]);
    lab.fails(2, line, "no place `nowhere`");
}

#[test]
fn the_parts_of_a_transition_are_reported_as_one() {
    let lab = Lab::with(
        "places = { p.tokens = 1, q = {} }
        transitions = { t_1 = { in = ['p'], part_of = 't' }, t_2 = { in = ['q'], part_of = 't' }, u.in = ['q'] }",
    );
    assert_eq!(lab.json("verify net.toml")["dead_transitions"], json!(["u"]));
}

/// A bill is issued, and is fined a day later.
const BILL: &str = r#"sql = "CREATE TABLE Bill (id INTEGER PRIMARY KEY, due REAL NOT NULL)"
    queries.late = "(b) :- exists due. Bill(b, due) and due <= now()"
    actions.issue = { params = ["b"], add = ["Bill(b, now() + 1d)"] }
    places = { once.tokens = 1, open.color = ["int"], late.view = "late", fined = {} }
    transitions.issue = { in = ["once"], fresh = ["b"], action = "issue(b)", out = ["open(b)"] }
    transitions.fine = { in = ["open(b)"], read = ["late(b)"], out = ["fined"] }
"#;

#[test]
fn a_deadline_that_is_still_to_come_is_no_deadlock() {
    let lab = Lab::with(&format!("{BILL}tests.waits.steps = ['fire issue', 'expect not deadlock']"));
    assert_eq!(verdicts(&ask(&lab, "", &["AG (deadlock -> @fined)"])), ["holds"]);
    lab.ok("test net.toml");
}

#[test]
fn the_next_step_is_unknown_where_only_the_scope_stops_a_run() {
    let lab = Lab::with("places.p = {}\ntransitions.make.out = ['p']\nscope.firings.make = 1");
    assert_eq!(verdicts(&ask(&lab, "", &["AG EX true", "EF AX false", "EX @p"])), ["unknown", "unknown", "holds"]);
}

#[test]
fn a_counterexample_ends_in_the_wait_that_it_needs() {
    // With a fine to fire, a run would get there without a last wait.
    let unfined = BILL.split("transitions.fine").next().unwrap();
    let net = format!("{unfined}properties.on_time = 'AG not @late(_)'\n");
    let lab = Lab::with(&net);
    has(&lab.exits(1, "verify net.toml").0, "and a wait until ");
    lab.write("net.toml", net + lab.json_with(1, "verify net.toml --as-test")["test"].as_str().unwrap());
    has(&lab.exits(1, "test net.toml").0, "expect not @late(_)");
    let lab = Lab::with("places.p = {}\nproperties.ever = 'EF @p'");
    lab.fails(1, "verify net.toml --as-test", "there is no test to print");
}
