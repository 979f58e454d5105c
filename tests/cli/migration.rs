//! `migrate` and `replay`.

use crate::support::{Lab, has};

const NET: &str = r#"
sql = "CREATE TABLE T (id INTEGER PRIMARY KEY, n INT); INSERT INTO T VALUES (1, -1)"
[queries]
q = "(id) :- T(id: id)"
[places]
v = { view = "q" }
a = { color = ["n: int", "ok: bool"], tokens = [[2, true], [1, false]] }
b = { color = [] }
[transitions.t]
in = ["a(n, ok)"]
out = ["a(n, ok) after 1h"]
"#;

fn edited(changes: &[(&str, &str)]) -> Lab {
    let lab = Lab::installed(NET);
    lab.fire("t n=2");
    lab.write("net.toml", changes.iter().fold(NET.to_owned(), |net, (from, to)| net.replace(from, to)));
    lab
}

#[test]
fn layout_and_comments_are_no_change_and_anything_else_points_to_migrate() {
    edited(&[
        ("[places]", "# the places\n[places]"),
        ("(id) :- T", "( id )  :-\tT"),
        ("TABLE T (", "table T /* rows */ ("),
        ("[transitions.t]", "[transitions.t]\ndescription = 'new'"),
    ])
    .ok("run net.toml --db db.sqlite");
    edited(&[("1h", "2h")]).fails(
        2,
        "run net.toml --db db.sqlite",
        "in transitions.t: move the file to it with `dbnet migrate",
    );
}

#[test]
fn tokens_keep_their_order_and_timers_through_renames_and_mappings() {
    let lab = edited(&[
        (
            "a = { color = [\"n: int\", \"ok: bool\"], tokens = [[2, true], [1, false]] }",
            "c = { color = [\"ok: bool\", \"n: int\"] }\nnew.tokens = 2",
        ),
        ("a(n, ok)", "c(ok, n)"),
        ("b = { color = [] }", ""),
    ]);
    let before = lab.dump("db.sqlite");
    lab.fails(1, "migrate net.toml --db db.sqlite", "this would drop 2 tokens in `a`");
    has(&lab.ok("migrate net.toml --db db.sqlite --rename a=c --dry-run"), "move 2 tokens from `a` to `c`");
    assert_eq!(lab.dump("db.sqlite"), before);
    lab.ok("migrate net.toml --db db.sqlite --rename a=c");
    assert_eq!(lab.rows("SELECT ok, n, _due NOT NULL FROM place_c"), "0|1|0 1|2|1");
    assert_eq!(
        lab.rows("SELECT name FROM sqlite_schema WHERE name LIKE 'place%' ORDER BY 1"),
        "place_c place_new place_v"
    );
    assert_eq!(lab.rows("SELECT count(*) FROM place_new"), "2");

    lab.write("net.toml", lab.read("net.toml").replace("\"n: int\"", "\"n: string\""));
    lab.fails(1, "migrate net.toml --db db.sqlite", "its color changes");
    lab.fails(
        1,
        "migrate net.toml --db db.sqlite --map \"c(ok, n) -> c(ok, '' || 1 / (n - 2))\"",
        "the token c(true, 2): division by zero",
    );
    lab.ok("migrate net.toml --db db.sqlite --map \"c(ok, n) -> c(not ok, 'no. ' || n)\"");
    assert_eq!(lab.rows("SELECT ok, n, _due NOT NULL FROM place_c"), "1|no. 1|0 0|no. 2|1");
    assert_eq!(lab.json("run net.toml --db db.sqlite")["firings"], 1);
}

#[test]
fn a_new_constraint_is_audited_and_the_users_schema_change_is_part_of_the_step() {
    let lab = edited(&[
        ("[queries]", "constraints.positive = 'forall n. T(n: n) -> n > 0'\n[queries]"),
        ("n INT)", "n INT NOT NULL)"),
    ]);
    let rebuild = "CREATE TABLE U (id INTEGER PRIMARY KEY, n INT NOT NULL); INSERT INTO U SELECT * FROM T; DROP TABLE T; ALTER TABLE U RENAME TO T;";
    has(&lab.connect("db.sqlite").execute_batch(&format!("BEGIN; {rebuild}")).unwrap_err().to_string(), "place_v");
    let before = lab.dump("db.sqlite");
    lab.fails(2, "migrate net.toml --db db.sqlite", "the net's schema differs");
    lab.write("change.sql", rebuild);
    lab.fails(1, "migrate net.toml --db db.sqlite --sql change.sql", "(n=-1)");
    assert_eq!(lab.dump("db.sqlite"), before);
    lab.write("change.sql", format!("{rebuild} UPDATE T SET n = 5"));
    lab.ok("migrate net.toml --db db.sqlite --sql change.sql");
    assert_eq!(lab.rows("SELECT * FROM place_v, T"), "1|1|5");
}

#[test]
fn replay_rebuilds_the_same_file_and_stops_where_an_outcome_differs() {
    let lab = Lab::new();
    for net in ["tickets", "taxi", "circuit_breaker"] {
        lab.ok(&format!("simulate @nets/{net}.toml --steps 1200 --seed 3 --db {net}.sqlite"));
        lab.ok(&format!("log --db {net}.sqlite -o {net}.jsonl"));
        assert_eq!(
            lab.json(&format!("replay {net}.jsonl --net @nets/{net}.toml --db {net}-again.sqlite"))["firings"],
            1200
        );
        let dump = |file: String| {
            // How far the index of cases has got depends on the size of the commits.
            lab.dump(&file)
                .into_iter()
                .filter(|line| !line.starts_with("dbnet_net|") && !line.starts_with("dbnet_cases|"))
                .collect::<Vec<_>>()
        };
        assert_eq!(dump(format!("{net}-again.sqlite")), dump(format!("{net}.sqlite")), "{net}");
    }
    let trace = lab.read("tickets.jsonl");
    let line = trace.lines().position(|line| line.contains("\"rollback\"")).unwrap() + 1;
    lab.write("wrong.jsonl", trace.replacen("\"rollback\"", "\"commit\"", 1));
    lab.fails(
        1,
        "replay wrong.jsonl --net @nets/tickets.toml --db db.sqlite",
        &format!("line {line}: the outcome differs"),
    );
    assert_eq!(lab.rows("SELECT count(*) + 1 FROM dbnet_journal"), line.to_string());
}

#[test]
fn a_mapping_must_be_plain_and_leave_every_token_in_its_type() {
    let lab = edited(&[]);
    lab.fails(2, "migrate net.toml --db db.sqlite --map 'a(x, x) -> a(x, true)'", "a variable of its own");
    lab.fails(2, "migrate net.toml --db db.sqlite --map 'a(x, y) -> a(x, y)' --rename a=b", "sent two ways");
    let lab = edited(&[
        ("[queries]", "types.small = { base = 'int', values = [0, 1] }\n[queries]"),
        ("\"n: int\"", "\"n: small\""),
        ("[2, true], ", ""),
    ]);
    lab.fails(1, "migrate net.toml --db db.sqlite", "`a.n` holds 2, which is not a value of the type small");
    lab.ok("migrate net.toml --db db.sqlite --map 'a(n, ok) -> a(n - 1, ok)'");
}
