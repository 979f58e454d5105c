//! The language and the commands on a new file.

use std::process::Stdio;

use serde_json::json;

use crate::support::{Lab, has};

#[test]
fn the_shop_commits_rolls_back_and_compensates() {
    let lab = Lab::new();
    let summary = lab.json("run @nets/orders.toml --db db.sqlite");
    assert_eq!(
        (&summary["commits"], &summary["rollbacks"], &summary["stopped"]),
        (&json!(18), &json!(2), &json!("quiescent"))
    );
    assert_eq!(lab.rows("SELECT status FROM Orders ORDER BY id"), "shipped out of stock declined shipped shipped");
    assert_eq!(lab.rows("SELECT item, quantity FROM Stock ORDER BY 1"), "desk|0 lamp|2 pen|90");
    has(
        &lab.rows("SELECT violation FROM dbnet_journal"),
        r#"{"constraint":"within_credit","witness":{"customer":"bob","credit":-20}}"#,
    );
    assert_eq!(lab.json("run @nets/orders.toml --db db.sqlite")["firings"], 0);
}

#[test]
fn a_refused_request_names_its_cause_and_changes_nothing() {
    let lab = Lab::tickets();
    lab.fire("create emp=ann descr=x");
    let before = lab.dump("db.sqlite");
    for (status, words, message) in [
        (3, "create emp=ann descr=x", "the place `idle` has no token that matches"),
        (3, "create emp=bob", "needs a value for `descr`"),
        (3, "create emp=bob descr=x tid=1", "tid=1 is not fresh"),
        (3, "create emp=bob --null descr", "out of its domain"),
        (2, "create emp=bob descr=x tid=abc", "`tid` is of type int"),
        (2, "creat", "did you mean `create`?"),
        (2, "stall ticket=1", "unknown variable `ticket`"),
        (2, "stall tid", "expected NAME=VALUE"),
    ] {
        lab.fails(status, &format!("fire --db db.sqlite {words}"), message);
    }
    assert_eq!(lab.dump("db.sqlite"), before);
    lab.fire("create emp=bob \"descr=x'); DROP TABLE Emp; --\"");
    assert_eq!(lab.rows("SELECT descr FROM Ticket WHERE id = 2"), "x'); DROP TABLE Emp; --");
    lab.fails(3, "fire --db db.sqlite stall", "several bindings");
    assert_eq!(lab.json("fire --db db.sqlite stall --any")["binding"], json!({ "tid": 1, "emp": "ann" }));
}

#[test]
fn a_fresh_value_is_never_made_twice_and_steps_over_taken_ones() {
    let lab = Lab::installed(
        r#"sql = "CREATE TABLE T (n INT, s TEXT); INSERT INTO T VALUES (2, 'id-1'), (3, 'id-2'), (9223372036854775807, '')"
        places.p = { color = ["a: int", "b: int", "s: string"] }
        transitions.make = { fresh = ["a", "b", "s"], out = ["p(a, b, s)"], manual = true }
        transitions.drop = { in = ["p(_, _, _)"] }"#,
    );
    assert_eq!(lab.json("fire --db db.sqlite make")["binding"], json!({ "a": 1, "b": 4, "s": "id-3" }));
    assert_eq!(lab.json("fire --db db.sqlite drop")["binding"], json!({ "_1": 1, "_2": 4, "_3": "id-3" }));
    assert_eq!(lab.json("fire --db db.sqlite make b=5")["binding"], json!({ "a": 6, "b": 5, "s": "id-4" }));
    lab.fails(3, "fire --db db.sqlite make a=50 b=50", "another fresh variable has it");
}

#[test]
fn run_does_not_retry_what_changed_nothing_until_something_has() {
    let lab = Lab::installed(
        r#"sql = "CREATE TABLE Seat (n INT PRIMARY KEY, who INT); INSERT INTO Seat VALUES (1, 0)"
        actions.sit = { params = ["w"], add = ["Seat(1, w)"] }
        actions.leave = { del = ["Seat(1, 0)"] }
        places = { wants = { color = ["who: int"], tokens = [[1], [2], [3]] }, bell = { color = [] }, door = { color = ["d: int"], tokens = [[7]] } }
        transitions.sit = { in = ["wants(w)"], read = ["door(d)"], action = "sit(w)", rollback = ["wants(w)"] }
        transitions.leave = { in = ["bell()"], action = "leave()" }"#,
    );
    let first = lab.json("run --db db.sqlite");
    assert_eq!(
        (&first["rollbacks"], &first["commits"], &first["stopped"]),
        (&json!(3), &json!(0), &json!("quiescent"))
    );
    lab.sql("INSERT INTO place_bell DEFAULT VALUES");
    assert_eq!(lab.json("run --db db.sqlite")["commits"], 2);
    assert_eq!(lab.rows("SELECT who FROM Seat"), "1");
}

#[test]
fn run_is_fair_even_one_step_at_a_time_and_takes_the_oldest_token() {
    let lab = Lab::installed(
        r#"places = { n = { color = ["n: int"], tokens = [[0]] }, jobs = { color = ["j: int"], tokens = [[9], [3], [5]] } }
        transitions.spin = { in = ["n(n)"], out = ["n(n + 1)"] }
        transitions.work = { in = ["jobs(j)"] }"#,
    );
    (0..4).for_each(|_| assert_eq!(lab.json("run --db db.sqlite --steps 1")["stopped"], "steps"));
    lab.ok("run --db db.sqlite --steps 3 --batch 100");
    assert_eq!(
        lab.rows("SELECT binding FROM dbnet_journal"),
        r#"{"n":0} {"j":9} {"n":1} {"j":3} {"n":2} {"j":5} {"n":3}"#
    );
}

#[test]
fn a_higher_priority_blocks_and_is_named() {
    let lab = Lab::installed(
        r#"places = { a = { color = [], tokens = 1 }, b = { color = [], tokens = 1 } }
        transitions = { low = { in = ["a()"] }, approve = { in = ["b()"], manual = true, priority = 1 } }"#,
    );
    let summary = lab.json("run --db db.sqlite");
    assert_eq!((&summary["stopped"], &summary["blocked_by"]), (&json!("blocked"), &json!("approve")));
    assert_eq!(lab.json("enabled --db db.sqlite"), json!([{ "transition": "approve", "binding": {} }]));
    lab.fails(3, "fire --db db.sqlite low", "`approve` is enabled and has a higher priority");
    lab.fire("approve");
    assert_eq!(lab.json("run --db db.sqlite")["firings"], 1);
    assert_eq!(Lab::tickets().json("run --db db.sqlite")["stopped"], "waiting");
}

#[test]
fn why_names_the_arc_the_guard_or_the_inhibitor() {
    let lab = Lab::installed(
        r#"places = { p = { color = ["n: int"], tokens = [[1], [2], [3], [4]] }, q = { color = ["n: int"], tokens = [[1], [2], [3]] }, stop = { color = ["n: int"], tokens = [[2]] } }
        transitions.t = { in = ["p(n)", "q(n)"], guard = "n > 1 and k > n", inhibit = ["stop(n)"], external.k = { range = [1, 4] } }"#,
    );
    let why = |values: &str| lab.json(&format!("why --db db.sqlite t {values}"))["reasons"][0]["kind"].clone();
    assert_eq!(
        ["n=4", "n=1", "n=2", "n=3 k=3", "n=3 k=9"].map(why),
        ["arc", "guard", "inhibitor", "guard", "value"].map(|kind| json!(kind))
    );
    assert_eq!(lab.json("why --db db.sqlite t")["needs"], json!(["k"]));
    assert_eq!(lab.json("enabled --db db.sqlite")[0]["binding"], json!({ "n": 3 }));
}

#[test]
fn terms_compute_and_an_undefined_output_is_an_error_not_a_rollback() {
    let lab = Lab::installed(
        r#"places.p = { color = ["q: int", "r: int", "x: real", "s: string", "b: bool"] }
        [transitions.t]
        external = { a = { type = "int", nullable = true }, b = { type = "int" } }
        out = ["p(a / b, a % b, a * 0.5, IF a < 0 then 'minus ' || b else 'other', a ≠ null)"]"#,
    );
    lab.fire("t a=-7 b=2");
    lab.fire("t a=null b=0");
    lab.fails(1, "fire --db db.sqlite t a=1 b=0", "division by zero in 1 / 0");
    lab.fails(1, "fire --db db.sqlite t a=-9223372036854775808 b=-1", "overflow");
    assert_eq!(lab.rows("SELECT q, r, x, s, b FROM place_p"), "-3|-1|-3.5|minus 2|1 |||other|0");
    assert_eq!(lab.rows("SELECT count(*) FROM dbnet_journal"), "2");
}

#[test]
fn a_named_type_spreads_along_foreign_keys_and_has_its_own_domain() {
    let lab = Lab::installed(
        r#"sql = "CREATE TABLE A (id INT PRIMARY KEY, n INT); CREATE TABLE B (a INT REFERENCES A); INSERT INTO A VALUES (1, 7), (2, 8); INSERT INTO B VALUES (1)"
        types.a = { base = "int", columns = ["A.id"] }"#,
    );
    assert_eq!(lab.json("query --db db.sqlite '(x) :- not B(x)'")["rows"], json!([[2]]));
    assert_eq!(lab.json("query --db db.sqlite '(n) :- exists q. A(_, q) and n = q - 1'")["rows"], json!([[7]]));
    lab.fails(2, "query --db db.sqlite '(x) :- A(x, x)'", "type clash");
}

#[test]
fn every_command_has_help_with_an_example_and_a_closed_pipe_is_no_panic() {
    let lab = Lab::tickets();
    let help = lab.ok("--help");
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<&str> =
        listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").collect();
    assert_eq!(commands.len(), 28);
    commands.iter().for_each(|name| has(&lab.ok(&format!("{name} --help")), "Example"));
    has(&lab.exits(0, "fire --db db.sqlite create emp=ann descr=x -v").1, "fired");
    for line in ["completions bash", "log --db db.sqlite --format csv", "sql --db db.sqlite", "run --db db.sqlite"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = lab.command(line).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), output.stderr.as_slice()), (Some(0), &b""[..]), "{line}");
    }
}
