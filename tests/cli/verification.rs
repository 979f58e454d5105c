use serde_json::{Value as Json, json};

use crate::support::{Lab, has, root};

pub fn verdicts(report: &Json) -> Vec<&str> {
    report["properties"].as_object().unwrap().values().map(|verdict| verdict["verdict"].as_str().unwrap()).collect()
}

pub fn size(report: &Json) -> [u64; 3] {
    ["states", "edges", "deadlocks"].map(|key| report[key].as_u64().unwrap())
}

#[test]
fn the_bounded_ticket_net_has_the_papers_findings() {
    let lab = Lab::new();
    let report = lab.json_with(1, "verify @nets/tickets_bounded.toml --threads 1");
    assert_eq!(
        report["rollbacks"],
        json!({ "create": "never", "stall": "never", "awake": "sometimes", "resolve": "never" })
    );
    assert_eq!(report["conflicts"], json!([["awake", "awake"], ["awake", "create"], ["create", "create"]]));
    assert_eq!(verdicts(&report), ["holds", "fails"]);
    assert_eq!(report["properties"]["will_be_closed"]["loop_from"], 1);
    assert_eq!(
        (&report["bounds"]["places"]["stalled"], report["live_transitions"].as_array().unwrap().len()),
        (&json!(3), 4)
    );
    let steps = report["rollback_witnesses"][0]["trace"].as_array().unwrap();
    assert_eq!(
        steps.iter().map(|step| &step["transition"]).collect::<Vec<_>>(),
        ["create", "stall", "create", "awake"]
    );
    let plain =
        |threads| lab.json_with(1, &format!("verify @nets/tickets_bounded.toml --no-symmetry --threads {threads}"));
    let unmerged = plain(1);
    assert!(size(&unmerged)[0] > 10 * size(&report)[0]);
    assert_eq!((verdicts(&unmerged), &unmerged), (verdicts(&report), &plain(3)));
    assert_eq!(lab.json_with(1, "verify @nets/tickets_bounded.toml --no-conflicts")["conflicts"], Json::Null);
}

#[test]
fn the_examples_have_their_verdicts_and_a_counterexample_replays() {
    let lab = Lab::new();
    // Three sessions in any of five phases, as a multiset.
    let sessions = lab.json("verify @nets/sessions.toml");
    assert_eq!((size(&sessions), verdicts(&sessions)), ([35, 120, 0], vec!["holds"; 3]));
    let library = lab.json("verify @nets/library.toml");
    assert_eq!((verdicts(&library), &library["rollbacks"]["borrow"]), (vec!["holds"; 2], &json!("sometimes")));
    assert_eq!(verdicts(&lab.json("verify @nets/orders.toml")), ["holds"; 2]);

    assert_eq!(
        verdicts(&lab.json_with(1, "verify @nets/overdraft.toml --trace bug.jsonl --graph states.svg")),
        ["fails", "holds"]
    );
    lab.ok("replay bug.jsonl --net @nets/overdraft.toml --db db.sqlite");
    assert_eq!(lab.rows("SELECT sum(amount) FROM place_paid"), "130");
    assert_eq!(lab.read("states.svg").matches("node state").count(), 14);
    // The fix, as the manual gives it.
    let (net, manual) = (
        std::fs::read_to_string(root("nets/overdraft.toml")).unwrap(),
        std::fs::read_to_string(root("docs/verification.md")).unwrap(),
    );
    let fix = &manual[manual.find("[transitions.pay]").unwrap()..];
    lab.write(
        "net.toml",
        [
            &net[..net.find("[transitions.pay]").unwrap()],
            &fix[..fix.find("```").unwrap()],
            &net[net.find("[properties]").unwrap()..],
        ]
        .concat(),
    );
    assert_eq!(verdicts(&lab.json("verify net.toml")), ["holds"; 2]);
    assert_eq!(size(&lab.json_with(1, "verify @nets/overdraft.toml --db db.sqlite")), [1, 0, 1]);
}

#[test]
fn a_partial_search_decides_only_what_a_run_shows() {
    let lab = Lab::with(
        "sql = 'CREATE TABLE T (n INT)'\nactions.put = { params = ['n'], sql = ['INSERT INTO T VALUES (:n * :n)'] }
        places = { once.tokens = 1, p.color = ['int'] }
        transitions.t = { in = ['once'], external.x = {}, action = 'put(x)', out = ['p(x)'] }
        properties = { some = 'EF @p', small = 'AG forall x. @p(x) -> x < 1000', never = 'AG not T(49)' }",
    );
    let report = lab.json_with(1, "verify net.toml");
    assert_eq!(
        (verdicts(&report), &report["complete"], &report["rollbacks"]["t"]),
        (vec!["holds", "fails", "unknown"], &json!(false), &json!("unknown"))
    );
    has(&report["reasons"].to_string(), "used with order");
    let growing = lab.json_with(4, "verify @tests/releases/1/nets/tickets.toml --max-states 3000 --no-conflicts");
    assert_eq!((&growing["states"], &growing["rollbacks"]["awake"]), (&json!(3000), &json!("sometimes")));
    has(&growing["suggested_scope"].to_string(), "create = 2");

    lab.write("net.toml", "places.n = { color = ['int'], tokens = [[0]] }\ntransitions.t = { in = ['n(n)'], out = ['n(n + 1)'] }\nproperties.low = 'AG not @n(5)'");
    assert_eq!(
        lab.json_with(1, "verify net.toml --fail-fast")["properties"]["low"]["trace"].as_array().unwrap().len(),
        5
    );
    assert_eq!(lab.json_with(1, "verify net.toml --max-states 500")["growing"], json!(["n"]));
}

#[test]
fn a_recycled_value_is_not_taken_for_the_one_that_left() {
    let lab = Lab::with(
        "places = { room.tokens = 1, p.color = ['int'] }
        transitions = { make = { in = ['room'], fresh = ['x'], out = ['p(x)'] }, drop = { in = ['p(x)'], out = ['room'] } }
        properties.gone_for_good = 'AG forall x. @p(x) -> AX AG not @p(x)'
        properties.no_atom_holds = 'AG forall x. @p(x) -> AX AG not (x = x or exists y. @p(y) and x != y)'",
    );
    ["", "--no-symmetry"]
        .iter()
        .for_each(|flag| assert_eq!(verdicts(&lab.json(&format!("verify net.toml {flag}"))), ["holds"; 2]));
}

#[test]
fn priorities_count_unless_the_higher_transition_may_be_waiting() {
    let net = |delay: &str| {
        format!(
            "places = {{ a.tokens = 1, b = {{}}, c = {{}} }}\nends = 'not @b'\ntransitions.start = {{ in = ['a'], out = ['b{delay}', 'c'] }}
            transitions.high = {{ in = ['b', 'c'], priority = 1 }}\ntransitions.low.in = ['c']"
        )
    };
    assert_eq!(Lab::with(&net("")).json("verify net.toml")["dead_transitions"], json!(["low"]));
    let timed = Lab::with(&net(" after 5m")).json_with(1, "verify net.toml");
    assert_eq!((size(&timed), verdicts(&timed)), ([4, 3, 2], vec!["fails"]));
    has(&timed["notes"].to_string(), "time is abstracted");
}

#[test]
fn a_net_that_needs_sqlite_verifies_and_an_order_that_matters_is_a_conflict() {
    let lab = Lab::with(
        r#"sql = """CREATE TABLE T (id INTEGER PRIMARY KEY, n INT); CREATE TABLE Peak (n INT); INSERT INTO T VALUES (1, 1);
            CREATE TRIGGER t AFTER UPDATE ON T WHEN NEW.n > 5 BEGIN INSERT INTO Peak VALUES (NEW.n); END;"""
        actions = { double.sql = ["UPDATE T SET n = n * 2"], add.sql = ["UPDATE T SET n = n + 2"] }
        places = { a.tokens = 1, b.tokens = 1 }
        transitions = { double = { in = ["a"], action = "double()" }, add = { in = ["b"], action = "add()" } }
        properties.peak = "EF Peak(6) and AG (T(1, 4) -> not Peak(_))""#,
    );
    let report = lab.json("verify net.toml");
    assert_eq!(
        (size(&report), verdicts(&report), &report["conflict_witnesses"][0]["effect"]),
        ([5, 4, 2], vec!["holds"], &json!("order matters"))
    );
}

#[test]
fn a_symmetric_net_verifies_the_same_before_and_after_import() {
    let lab = Lab::new();
    // 3 × 4 × 3 states, and each part's edges for every state of the other two.
    assert_eq!(size(&lab.json("verify @tests/pnml/symmetric.pnml --no-symmetry")), [36, 3 * 12 + 4 * 9 + 2 * 12, 0]);
    lab.ok("import @tests/pnml/symmetric.pnml -o net.toml");
    assert_eq!(size(&lab.json("verify net.toml")), [36, 96, 0]);
    has(&lab.read("net.toml"), "[transitions.count]\nin = [\"2 * pairs(s, k)\"]");
}

#[test]
fn dialects_and_encodings_load_and_what_is_not_supported_is_named() {
    let net = |head: &str, more: &str| {
        format!(
            "{head}<pnml><net id='n'><place id='p'><name><value>Café</value></name><initialMarking><value>Default,4</value></initialMarking></place>
            <place id='q'/><transition id='t'/><arc id='a' source='p' target='t'><inscription><text>2</text></inscription></arc>
            <arc id='b' source='t' target='q'/>{more}</net></pnml>"
        )
    };
    let lab = Lab::new();
    let latin = net(
        "<?xml version='1.0' encoding='ISO-8859-1'?>",
        "<arc id='c' source='q' target='t'><type value='inhibitor'/></arc>",
    );
    lab.write("net.xml", latin.chars().map(|c| c as u8).collect::<Vec<u8>>());
    let report = lab.json("verify net.xml");
    assert_eq!((size(&report), &report["bounds"]["places"]["Café"]), ([2, 1, 1], &json!(4)));
    lab.write("secret.txt", "<place id='leaked'/>");
    for (head, more, message) in [
        (
            "",
            "<arc id='c' source='q' target='t'><arctype><text>transport</text></arctype></arc>",
            "`transport` is not supported",
        ),
        ("", "<place id='r' capacity='3' tokens='4'/>", "above the place's capacity"),
        ("", "<place id='r'><type><structure><string/></structure></type></place>", "<string> is not supported"),
        ("", "<arc id='c' source='q' target='p'/>", "does not join a place and a transition"),
        ("<!DOCTYPE pnml [<!ENTITY x SYSTEM 'secret.txt'>]>", "&x;", "external entity"),
    ] {
        lab.write("net.xml", net(head, more));
        lab.fails(2, "import net.xml", message);
    }
}

#[test]
fn a_firing_that_is_an_error_in_a_live_run_is_one_in_the_search() {
    let common = "places.done.color = []\nproperties.ends = 'AF @done'\ntransitions.t.in = ['s(x)']\n";
    for net in [
        "places.s = { color = ['x: int'], tokens = [[0]] }\ntransitions.t.out = ['done() after 1 / x']",
        "places.s = { color = ['x: string'], tokens = [['007']] }\nsql = 'CREATE TABLE T (d DATE)'
         actions.a = { params = ['x'], add = ['T(x)'] }\ntransitions.t.action = 'a(x)'\ntransitions.t.out = ['done()']",
    ] {
        let report = Lab::with(&format!("{common}{net}")).json_with(1, "verify net.toml");
        assert_eq!((verdicts(&report), &report["errors"][0]["firing"]["transition"]), (vec!["fails"], &json!("t")));
    }
}

#[test]
fn sql_that_a_snapshot_does_not_determine_leaves_the_verdict_unknown() {
    for (select, status) in
        [("a FROM T LIMIT 1", 4), ("a FROM T WHERE strftime('%Y') > '2000'", 4), ("a FROM T ORDER BY a LIMIT 1", 0)]
    {
        let lab = Lab::with(&format!(
            r#"sql = "CREATE TABLE T (a INT); INSERT INTO T VALUES (1)"
               queries.q = {{ sql = "SELECT {select}", color = ["n: int"] }}
               places.v.view = "q"
               properties.one = "AG @v(1)""#
        ));
        lab.exits(status, "verify net.toml");
        assert_eq!(lab.exits(0, "check net.toml").1.contains("depends on the clock"), select.contains("strftime"));
    }
}

#[test]
fn a_difference_takes_out_integers_and_the_members_of_a_partition() {
    let int = |n: u8| {
        format!("<finiteintrangeconstant value='{n}'><finiteintrange start='1' end='3'/></finiteintrangeconstant>")
    };
    let (all, low) = ("<all><usersort declaration='S'/></all>", "<useroperator declaration='low'/>");
    let lab = Lab::new();
    for (from, taken, left) in [(all, &*int(2), "1 3"), (all, low, "3"), (low, &int(1), "2")] {
        let pnml = format!(
            "<pnml><net id='n'><place id='p'><type><structure><usersort declaration='S'/></structure></type><hlinitialMarking>
             <structure><subtract><subterm>{from}</subterm><subterm>{taken}</subterm></subtract></structure></hlinitialMarking></place>
             <declaration><structure><declarations><namedsort id='S' name='S'><finiteintrange start='1' end='3'/></namedsort>
             <partition id='P' name='P'><usersort declaration='S'/><partitionelement id='low' name='low'>{}{}</partitionelement>
             <partitionelement id='high' name='high'>{}</partitionelement></partition></declarations></structure></declaration></net></pnml>",
            int(1), int(2), int(3)
        );
        lab.write("net.pnml", pnml);
        lab.ok("import net.pnml -o net.toml");
        lab.ok("simulate net.toml --db db.sqlite --overwrite");
        let tokens = lab.lines("db.sqlite", "SELECT * FROM place_p");
        assert_eq!(tokens.iter().map(|row| &row[..1]).collect::<Vec<_>>().join(" "), left);
    }
}
