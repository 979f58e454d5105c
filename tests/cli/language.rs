//! Reset arcs, aggregates, calendar time and `takes`. Most are scenarios, which `dbnet test` plays on SQLite.

use serde_json::json;

use crate::support::{Lab, eventually, has};

/// Plays the steps, which are separated by `|`.
#[track_caller]
fn plays(net: &str, steps: &str) -> Lab {
    let steps = json!(steps.split('|').map(str::trim).collect::<Vec<_>>());
    let lab = Lab::with(&format!("{net}\ntests.it.steps = {steps}"));
    lab.ok("test net.toml");
    lab
}

const CASES: &str = "types.order = { base = 'int' }\nplaces.pair = { color = ['a: order', 'b: order'], tokens = [[1, 2], [2, 1], [2, 2]] }
    places.open = { color = ['o: order', 'n: int'], tokens = ['2 * open(1, 1)', 'open(1, 2) after 1d', 'open(2, 1)'] }\n";

#[test]
fn a_reset_removes_all_that_match_between_the_inputs_and_the_outputs() {
    let net = format!(
        "{CASES}transitions.t = {{ in = ['open(o, 1)'], manual = true, reset = ['*(o)', 'open(o, _)'], out = ['open(o, 9)'] }}"
    );
    let lab = plays(&net, "fire t o=1 | expect count(@open) = 2 and @open(1, 9) and @open(2, 1) and count(@pair) = 1");
    let places = &lab.json("simulate net.toml --seed 1")["places"];
    assert_eq!(
        [&places["open"]["final_tokens"], &places["pair"]["final_tokens"], &places["open"]["wait"]["count"]],
        [2, 0, 2]
    );
    assert_eq!(lab.json("verify net.toml --no-symmetry")["states"], 4);
    lab.write("net.toml", net.replace("'*(o)'", "'*(1)'"));
    lab.fails(2, "check net.toml", "a case is a variable of a named type");
}

#[test]
fn a_rollback_resets_nothing_and_an_idle_reset_wakes_for_a_new_timer() {
    plays(
        &format!(
            "sql = 'CREATE TABLE T (n INT CHECK (n < 0))'\nactions.a = {{ add = ['T(1)'] }}\n{CASES}
            transitions.t = {{ manual = true, action = 'a()', reset = ['open'] }}"
        ),
        "rollback t | expect count(@open) = 4",
    );
    plays(
        "places = { cancelled = { color = ['int'], tokens = [[1]] }, timer.color = ['int'] }
        transitions = { sweep = { read = ['cancelled(o)'], reset = ['timer(o)'] }, arm = { manual = true, out = ['timer(1) after 1d', 'timer(2) after 1d'] } }",
        "run | fire arm | run | expect not @timer(1) and @timer(2)",
    );
}

#[test]
fn a_caller_who_takes_a_timer_is_told_of_reset_arcs() {
    let lab = Lab::with(
        "places = { a.tokens = 1, timer = {} }\ntransitions = { arm = { in = ['a'], out = ['timer() after 1d'] }, cancel = { in = ['timer'], manual = true } }",
    );
    has(&lab.exits(0, "check net.toml").1, "move the arc from `in` to `reset`");
}

#[test]
fn pnml_capacities_weighted_inhibitors_and_resets_import() {
    let states = |place: &str, arcs: &str| {
        let lab = Lab::new();
        lab.write(
            "net.pnml",
            format!(
                r#"<pnml><net id="n"><place id="p">{place}</place><transition id="fill"/><transition id="t"/>
            <arc id="a" source="fill" target="p"><inscription><text>2</text></inscription></arc>{arcs}</net></pnml>"#
            ),
        );
        let report = lab.json("verify net.pnml");
        (report["states"].as_u64().unwrap(), report["bounds"]["places"]["p"].as_u64().unwrap())
    };
    let arc = |to: &str, kind: &str, weight: u8| {
        format!(
            r#"<arc id="b" source="p" target="{to}"><type value="{kind}"/><inscription><text>{weight}</text></inscription></arc>"#
        )
    };
    let five = "<capacity><value>5</value></capacity>";
    assert_eq!(states(five, ""), (3, 4));
    assert_eq!(states(five, &arc("t", "normal", 1)), (6, 5));
    assert_eq!(states(five, &arc("t", "reset", 1)), (3, 4));
    assert_eq!(states("", &arc("fill", "inhibitor", 5)), (4, 6));
}

const BUDGET: &str = r#"sql = "CREATE TABLE Dept (id INTEGER PRIMARY KEY, cap INT); CREATE TABLE Spend (dept INT, cents INT, note TEXT); INSERT INTO Dept VALUES (1, 10), (2, 10)"
    actions.spend = { params = ["d", "c", "n"], add = ["Spend(d, c, n)"] }
    actions.cap = { params = ["d", "c"], del = ["Dept(id: d)"], add = ["Dept(d, c)"] }
    transitions.spend = { external = { d.type = "int", c = { type = "int", nullable = true }, n.type = "string" }, action = "spend(d, c, n)" }
    transitions.cap = { external = { d.type = "int", c.type = "int" }, action = "cap(d, c)" }
"#;

#[test]
fn a_violated_budget_may_get_better_but_not_worse() {
    let steps = "fire spend d=1 c=5 n=a | fire spend d=1 c=5 n=b | rollback spend d=1 c=1 n=c | sql INSERT INTO Spend VALUES (1, 7, 'x')
        | fire spend d=1 c=-1 n=d | fire cap d=1 c=12 | fire spend d=1 c=null n=e | rollback spend d=1 c=1 n=f | rollback cap d=1 c=11
        | fire spend d=2 c=10 n=g | rollback cap d=2 c=9";
    for rule in [
        "constraints.budget = 'forall d, cap. Dept(d, cap) -> sum(c for Spend(dept: d, cents: c)) <= cap'",
        "constraints.budget = 'not exists d, cap. Dept(d, cap) and cap < sum(c for Spend(d, c, _))'",
        "constraints.budget = 'forall d, cap. Dept(d, cap) -> count(Spend(dept: d)) < 99 and sum(c for Spend(d, c, _)) <= cap'",
        "constraints.budget = 'forall d, rest. left(d, rest) -> rest >= 0'\nqueries.left = '(d, rest) :- exists cap. Dept(d, cap) and rest = cap - sum(c for Spend(d, c, _))'",
    ] {
        plays(&format!("{BUDGET}{rule}"), steps);
    }
    let lab = Lab::installed(&format!(
        "{BUDGET}constraints.budget = 'forall d, cap. Dept(d, cap) -> sum(c for Spend(d, c, _)) <= cap'"
    ));
    assert_eq!(
        lab.json("fire --db db.sqlite spend d=1 c=11 n=a")["violation"]["witness"],
        json!({ "d": 1, "cap": 10, "sum": 11 })
    );
}

#[test]
fn aggregates_count_rows_skip_null_and_have_their_values_over_nothing() {
    plays(
        &format!("{BUDGET}constraints.small = 'forall d. Dept(id: d) -> max(c for Spend(d, c, _)) <= 9223372036854775807'
            queries = {{ notes = '(n) :- amounts(_, n)', amounts = '(c, n) :- Spend(_, c, n)' }}"),
        "fire cap d=3 c=0 | expect count(Spend(dept: 1)) = 0 and sum(c for Spend(1, c, _)) = 0 and avg(c for Spend(1, c, _)) = null
        | sql INSERT INTO Spend VALUES (1, 2, 'a'), (1, 2, 'a'), (1, 3, 'b'), (1, NULL, 'b'), (2, 9223372036854775807, 'c'), (2, 1, 'c')
        | expect count(Spend(dept: 1)) = 4 and count(c for Spend(1, c, _)) = 3 and sum(c for Spend(1, c, _)) = 7
        | expect avg(c for Spend(1, c, _)) > 2.33 and min(n for Spend(note: n)) = 'a' and sum(c for Spend(2, c, _)) = null
        | expect count(exists c. Spend(1, c, n)) = 2 and count(notes(_)) = 3 and sum(c for amounts(c, 'a')) = 2
        | expect max(count(Spend(dept: d)) for Dept(id: d)) = 4 and sum(c for Spend(2, c, _) and Dept(_, 10) and c < 5) = 2",
    );
}

#[test]
fn queries_name_a_cycle_and_read_places_from_the_command_line() {
    let lab = Lab::with("queries = { a = '() :- b()', b = '() :- not a()' }");
    lab.fails(2, "check net.toml", "uses itself");
    let doubling =
        (1..60).map(|n| format!("queries.q{n} = '() :- q{0}() <-> not q{0}()'\n", n - 1)).collect::<String>();
    lab.write("net.toml", format!("sql = 'CREATE TABLE T (n INT)'\nqueries.q0 = '() :- T(1)'\n{doubling}"));
    lab.fails(2, "check net.toml", "past the limits");
    let lab = Lab::installed(CASES);
    assert_eq!(
        lab.json("query --db db.sqlite '(o, n) :- @open(o, _) and n = count(@open(o, _))'")["rows"],
        json!([[1, 3], [2, 1]])
    );
}

const DUE: &str = r#"sql = "CREATE TABLE Request (id INTEGER PRIMARY KEY, due DATETIME); CREATE TABLE Late (id INT, at DATETIME)"
    types.instant = { base = "time", columns = ["Request.due", "Late.at"] }
    queries.overdue = "(r) :- exists d. Request(id: r, due: d) and d <= now() and not Late(id: r)"
    actions.note = { params = ["r"], add = ["Late(r, now())"] }
    places.overdue.view = "overdue"
    transitions.escalate = { read = ["overdue(r)"], action = "note(r)" }
    properties.never = "AG not Late(_, _)"
    properties.none_overdue = "AG not @overdue"
"#;

#[test]
fn a_worker_wakes_for_an_edited_due_date_and_verify_finds_the_run() {
    let lab = Lab::installed(DUE);
    lab.sql("INSERT INTO Request VALUES (1, '2100-01-01 00:00:00'), (2, '2101-01-01 00:00:00')");
    assert_eq!(lab.json("status --db db.sqlite")["next_timer"], "2100-01-01T00:00:00.000000Z");
    has(&lab.exits(0, "why --db db.sqlite escalate").0, "comes due at 2100-01-01");
    let report = lab.json_with(1, "verify net.toml --db db.sqlite");
    assert_eq!(
        [&report["properties"]["never"]["verdict"], &report["properties"]["none_overdue"]["verdict"]],
        ["fails"; 2]
    );
    lab.ok("simulate net.toml --from db.sqlite --db out.sqlite");
    assert_eq!(lab.lines("out.sqlite", "SELECT * FROM Late"), ["1|2100-01-01 00:00:00", "2|2101-01-01 00:00:00"]);
    let _worker = lab.spawn("run --db db.sqlite --watch");
    eventually("it listens", || lab.rows("SELECT count(*) FROM dbnet_listeners") == "1");
    lab.sql("UPDATE Request SET due = strftime('%Y-%m-%d %H:%M:%f', 'now', '0.3 seconds') WHERE id = 2");
    eventually("the row comes due", || lab.rows("SELECT id, at >= due FROM Late JOIN Request USING (id)") == "2|1");
}

#[test]
fn at_takes_times_dates_and_seconds_and_a_first_timer_replays() {
    plays(
        "places = { a = { color = ['date', 'int', 'time'], tokens = [['2026-01-02', 1767398400, '2025-01-01T00:00Z']] }, b.color = ['int'], c.color = ['int'] }
        transitions = { t = { in = ['a(d, s, t)'], out = ['b(1) at d', 'b(2) at s', 'b(3) at t', \"b(4) at '2026-01-01T12:00Z'\"] }, u = { in = ['b(n)'], out = ['c(n)'] } }",
        "run | expect count(@c) = 1 | advance 12h | expect @c(4) and not @c(1) | advance 12h | expect @c(1) and not @c(2) | advance 1d | expect @c(2)",
    );
    let lab = Lab::new();
    lab.ok("simulate @nets/expenses.toml --until 40d --seed 3 --db db.sqlite");
    assert_ne!(lab.rows("SELECT count(*) FROM Reminder"), "0");
    lab.ok("log --db db.sqlite --format jsonl -o trace.jsonl");
    lab.ok("replay trace.jsonl --net @nets/expenses.toml --db copy.sqlite");
    for table in ["Report", "Payment", "Escalation", "Reminder"] {
        assert_eq!(
            lab.lines("copy.sqlite", &format!("SELECT * FROM {table}")),
            lab.lines("db.sqlite", &format!("SELECT * FROM {table}"))
        );
    }
}

#[test]
fn a_caller_takes_its_time_for_each_binding_and_starts_again_after_a_break() {
    let net = "places = { todo = { color = ['int'], tokens = [[1], [2], [3]] }, open.tokens = 1, shut = {} }
        transitions.work = { in = ['todo(n)'], read = ['open'], manual = true, takes = 'n * 1h' }\n";
    let clock = |net: &str| Lab::with(net).json("simulate net.toml")["clock"].as_f64().unwrap() / 3600.0;
    assert_eq!(clock(net), 3.0);
    let lunch = "transitions.leave = { in = ['open', 'noon'], out = ['shut() after 1h'] }\ntransitions.back = { in = ['shut'], out = ['open'] }";
    assert_eq!(
        clock(&format!("{}{lunch}", net.replace("shut = {}", "shut = {}, noon.tokens = ['noon() after 90m']"))),
        5.5
    );
    Lab::with(&net.replace("manual = true, ", "")).fails(2, "check net.toml", "nobody calls");
}
