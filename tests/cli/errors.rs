//! What a bad net is told, and files as people save them.

use serde_json::json;

use crate::support::{Lab, has, root};

const SCHEMA: &str = "sql = 'CREATE TABLE R (a INT NOT NULL, b TEXT)'\n";

#[test]
fn all_errors_come_in_one_pass_with_their_place_and_a_hint() {
    let lab = Lab::with(
        r#"sql = "CREATE TABLE Resp (emp TEXT, ticket INT)"
[queries]
typo = "(e) :- Rsp(e, _)"
good = "(e) :- Resp(e, _)"
arity = "(e) :- \u0052esp(e)"
clash = """(e) :-
    Resp(e, e)"""
[places]
v = { view = "good" }
p = { colour = [] }
[transitions.t]
out = ["v(nobody)"]
"#,
    );
    let (out, err) = lab.exits(2, "check net.toml --json");
    let found: serde_json::Value = serde_json::from_str(&out).unwrap();
    let places: Vec<String> = found["errors"]
        .as_array()
        .unwrap()
        .iter()
        .map(|fault| format!("{}:{} {}", fault["line"], fault["column"], fault["message"].as_str().unwrap()))
        .collect();
    assert_eq!(
        places,
        [
            "3:16 unknown table `Rsp`",
            "5:17 wrong arity: `Resp` has 2 columns, not 1",
            "7:13 type clash: `e` is of type string, where int is expected",
            "10:7 unknown key `colour`",
            "12:9 output to the view place `v`",
            "12:11 unbound variable `nobody`",
        ]
    );
    has(
        &err,
        "error: unknown table `Rsp`\n  --> net.toml:3:16\n  |\n3 | typo = \"(e) :- Rsp(e, _)\"\n  |                ^^^\n  |\n  = hint: did you mean `Resp`?",
    );
    lab.exits(2, "init net.toml --db db.sqlite");
    assert!(!lab.path("db.sqlite").exists());
}

#[test]
fn each_mistake_has_its_message() {
    for (net, message) in [
        ("constraints.c = 'R(x, _)'", "unbound variable `x`"),
        ("constraints.c = 'forall x R(x, _)'", "a quantifier reads `exists x, y. formula`"),
        ("constraints.c = 'R(1, \"a\")'", "a string takes single quotes"),
        ("constraints.c = 'R(c: 1)'", "unknown column `c`"),
        ("constraints.c = 'R(1, ‘a’)'", "typographic quotes"),
        ("name = “net”", "typographic quotes"),
        ("constraints.c = 'forall x. x = x'", "cannot infer the type of `x`"),
        ("places.p = { color = ['n: integer'] }", "did you mean `int`?"),
        ("places.p = { color = ['n: int'], tokens = [['a']] }", "type clash"),
        ("places = { p = {}, P = {} }", "in other letter case"),
        ("transitions.t = { guard = 'R(1, _)' }", "not allowed in a guard"),
        ("transitions.t = { guard = 'x > 1', external.x = {} }", "infinitely many values"),
        ("transitions.t = { guard = 'now() > 1' }", "`now()` is not allowed here"),
        ("transitions.t = { delay = 'exponential(-1)' }", "bad parameter: exponential(-1.0): the mean must be above 0"),
        ("transitions.t = { external.x = { sample = 'uniform(5, 1)' } }", "low must not exceed high"),
        ("transitions.t = { weight = 0 }", "a weight above 0"),
        (
            "types.k = { values = ['a'] }\nplaces.p = { color = ['k'], tokens = [['b']] }",
            "'b' is not a value of the type k",
        ),
        ("properties.p = 'mu X. not X'", "even number of negations"),
        ("queries.q = { sql = 'SELECT 1_000', color = ['int'] }", "SQLite 3.40 does not know"),
        ("queries.q = { sql = 'SELECT a, b FROM R', color = ['int'] }", "gives 2 columns"),
    ] {
        Lab::with(&format!("{SCHEMA}{net}")).fails(2, "check net.toml", message);
    }
}

#[test]
fn a_first_database_that_breaks_a_constraint_is_refused_with_a_witness() {
    let lab = Lab::with(
        "sql = 'CREATE TABLE R (a INT); INSERT INTO R VALUES (-4)'\nconstraints.positive = 'forall n. R(n) -> n > 0'",
    );
    lab.fails(1, "check net.toml", "violates `positive`, with 1 violation: (n=-4)");
    lab.fails(1, "init net.toml --db db.sqlite", "net.toml:2:24");
    assert!(!lab.path("db.sqlite").exists());
}

#[test]
fn warnings_come_only_where_they_are_due() {
    let warnings = |net: &str| Lab::with(&format!("{SCHEMA}{net}")).exits(0, "check net.toml").1;
    let risky = "constraints.c = 'forall n. R(n, _) -> n > 0'\nactions.a = { params = ['n'], add = ['R(n, null)'] }\nplaces.p = { color = ['int'] }\n";
    has(&warnings(&format!("{risky}transitions.t = {{ in = ['p(n)'], action = 'a(n)' }}")), "loses the tokens");
    assert_eq!(warnings(&format!("{risky}transitions.t = {{ read = ['p(n)'], action = 'a(n)' }}")), "");
    assert_eq!(
        warnings(&format!("{risky}transitions.t = {{ in = ['p(n)'], action = 'a(n)', rollback = ['p(n)'] }}")),
        ""
    );
    has(
        &warnings("queries.q = '(n) :- exists q. R(q, _) and n = q - 1'"),
        "found only where some table holds its value",
    );
    has(
        &warnings(&format!("{risky}constraints.d = 'forall m, n. R(m, _) and R(n, _) -> m < n + 9'")),
        "checking `d` scans `R`",
    );
    for net in std::fs::read_dir(root("nets")).unwrap().filter(|file| file.as_ref().unwrap().path().is_file()) {
        assert_eq!(
            Lab::new().json(&format!("check @nets/{}", net.unwrap().file_name().display()))["warnings"],
            json!([])
        );
    }
}

#[test]
fn limits_are_named_and_nested_equivalences_stay_small() {
    let constraint = |formula: String| format!("{SCHEMA}constraints.c = '{formula}'");
    let joined: Vec<String> = (0..70).map(|n| format!("R(x{n}, y) and x{n} < x{}", (n + 1) % 70)).collect();
    let names: Vec<String> = (0..70).map(|n| format!("x{n}")).collect();
    let doubled: String = (0..40).map(|n| format!(" and x{} = x{n} + x{n}", n + 1)).collect();
    for (net, message) in [
        (constraint(format!("{}true{}", "(".repeat(5000), ")".repeat(5000))), "deeper than the limit of 100"),
        (constraint(format!("{}true", "not ".repeat(5000))), "deeper than the limit of 100"),
        (constraint(format!("0 < 1{}", " + 1".repeat(5000))), "deeper than the limit of 100"),
        (constraint(format!("true{}", " and true".repeat(50_000))), "longer than the limit"),
        (constraint(format!("exists y, {}. {}", names.join(", "), joined.join(" and "))), "64 tables"),
        (constraint(format!("exists {}. R(x0, _){doubled}", names[..41].join(", "))), "larger than the limit"),
        ("places.p = {}\ntransitions.t.out = ['9999999999 * p()']".to_owned(), "the limit of 100000"),
        ("places.p.tokens = 9999999999".to_owned(), "more first tokens than the limit"),
        (format!("x = {}{}", "[".repeat(100_000), "]".repeat(100_000)), "not valid TOML"),
        (format!("# {}", "x".repeat(9 << 20)), "larger than the limit of 8 MiB"),
    ] {
        Lab::with(&net).fails(2, "check net.toml", message);
    }
    let nested = (0..60).fold("R(x, _)".to_owned(), |inner, n| format!("(R({n}, _) <-> {inner})"));
    let lab = Lab::installed(&format!("{SCHEMA}queries.q = '(x) :- R(x, _) and {nested}'\nplaces.v.view = 'q'"));
    assert!(lab.ok("sql net.toml").len() < 50_000);
    // Two of the sixty atoms are true, and an even number of false ones cancels.
    lab.sql("INSERT INTO R VALUES (3, ''), (4, '')");
    assert_eq!(lab.rows("SELECT * FROM place_v ORDER BY 1"), "3 4");
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let net = "schema = 'mein schéma.sql'\n[queries]\n'städte' = \"\"\"(n) :-\n\t\"Städte\"(n)\n\tand n != 'Köln'\"\"\"\n[places]\n'城市' = { view = 'städte' }\n";
    let schema = "CREATE TABLE \"Städte\" (name TEXT);\nINSERT INTO \"Städte\" VALUES ('Köln'), ('東京\n都');\n";
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    type Save<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let ways: [Save; 6] = [
        &|text| text.into(),
        &|text| format!("\u{feff}{text}").into(),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes),
        &|text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        &|text| utf16(text, u16::to_le_bytes),
    ];
    let lab = Lab::new();
    for save in ways {
        lab.write("net.toml", save(net));
        lab.write("mein schéma.sql", save(schema));
        // After the first time this also shows that the net is taken for the same one.
        lab.ok("init net.toml --db db.sqlite");
        assert_eq!(lab.rows("SELECT * FROM \"place_城市\""), "東京\n都");
    }
    lab.write("mein schéma.sql", b"-- fine\n-- K\xf6ln\n");
    lab.fails(2, "check net.toml", "line 2 is not valid UTF-8; the file seems to be in a legacy code page");
    lab.write("mein schéma.sql", "CREATE TABLE T (s TEXT DEFAULT ‘a’);");
    lab.fails(2, "check net.toml", "typographic quotes");
}

#[test]
fn an_empty_fenced_or_padded_file_is_named_as_such() {
    for (text, message) in
        [(" \n", "is empty"), ("```toml\nname = 'x'\n```", "Markdown fence"), ("name = 'x'\n#\0", "line 2 has a NUL")]
    {
        Lab::with(text).fails(2, "run net.toml --db db.sqlite", message);
    }
}

#[test]
fn a_run_that_an_error_stops_says_so() {
    let lab = Lab::with(
        "places.p = { color = ['x: int'], tokens = [[0]] }\ntransitions.t = { in = ['p(x)'], out = ['p(1 / x)'] }",
    );
    has(&lab.exits(1, "run net.toml --db db.sqlite").0, "`t` is set aside after an error");
}

#[test]
fn too_many_places_are_refused_before_any_is_made() {
    let net: String = (0..=10_000).map(|n| format!("places.p{n}.tokens = 1\n")).collect();
    Lab::with(&net).fails(2, "check net.toml", "more places than the limit of 10000");
}
