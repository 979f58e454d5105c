//! Nets that use other nets.

use crate::server::Server;
use crate::support::{Lab, has};

const STEP: &str = "params.by = 1\ntypes.item = { base = 'int' }
    places = { from = { color = ['x: item', 'n: int'], port = true }, to = { color = ['item', 'int'], port = true }, busy.color = ['item', 'int'] }
    transitions.start = { in = ['from(x: i, n: n)'], out = ['busy(i, n + by)'] }
    transitions.finish = { in = ['busy(i, n)'], out = ['to(i, n)'], manual = true }
    transitions.drop = { read = ['busy(i, _)'], reset = ['*(i)'], manual = true }";
const TWICE: &str = "params.by = 1\ntypes.item = { base = 'int' }
    places = { from = { color = ['item', 'int'], port = true }, to = { color = ['item', 'int'], port = true }, half.color = ['item', 'int'] }
    use.a = { net = 'step.toml', places = { from = 'from', to = 'half' }, types = { item = 'item' }, params = { by = 'by' } }
    use.b = { net = 'step.toml', places = { from = 'half', to = 'to' }, types = { item = 'item' } }";
const NET: &str = "types.order = { base = 'int' }
    places = { new = { color = ['id: order', 'count: int'], tokens = [[7, 0]] }, done = { color = ['order', 'int'], tokens = [[7, 99]] } }
    use.both = { net = 'parts/twice.toml', places = { from = 'new', to = 'done' }, types = { item = 'order' }, params = { by = 10 } }
    transitions.cancel = { read = ['done(o, _)'], reset = ['both.*(o)'], manual = true }
";

fn lab() -> Lab {
    let lab = Lab::with(NET);
    std::fs::create_dir(lab.path("parts")).unwrap();
    lab.write("parts/step.toml", STEP);
    lab.write("parts/twice.toml", TWICE);
    lab
}

#[test]
fn modules_nest_and_each_reset_keeps_to_its_own_places() {
    let lab = lab();
    let tests = "tests.through = { set = { both.b.by = 5 }, steps = ['run', 'fire both.a.finish', 'run', 'expect enabled(both.b.finish)', 'fire both.b.finish', 'expect @done(7, 15)'] }
        tests.inside.steps = ['run', 'fire both.a.drop', 'expect not @both.a.busy and @done(7, 99)']
        tests.outside.steps = ['run', 'fire both.a.finish', 'fire cancel', 'expect not @both.half and @done(7, 99)']";
    lab.write("net.toml", format!("{NET}{tests}"));
    assert_eq!(lab.json("test net.toml")["passed"], 3);
    let drawing = lab.ok("draw net.toml --fold both.a --format mermaid");
    assert!(
        drawing.contains("[[\"both.a<br>module\"]]")
            && !drawing.contains("both.a.busy")
            && drawing.contains("both.b.busy"),
        "{drawing}"
    );
}

#[test]
fn a_file_holds_its_modules_and_editing_one_is_a_migration() {
    let lab = lab();
    lab.ok("run net.toml --db db.sqlite");
    assert_eq!(lab.rows("SELECT c1, c2 FROM place_both_a_busy"), "7|10");
    lab.write("parts/step.toml", format!("{STEP}\ntests.more.steps = ['run']"));
    lab.ok("run net.toml --db db.sqlite");
    lab.write("parts/step.toml", STEP.replace("busy", "working"));
    lab.fails(2, "run net.toml --db db.sqlite", "places.both.a.busy");
    lab.fails(1, "migrate net.toml --db db.sqlite", "--rename both.a.busy=NEW");
    lab.ok("migrate net.toml --db db.sqlite --map 'both.a.busy(i, n) -> both.a.working(i, n * 2)'");
    std::fs::remove_dir_all(lab.path("parts")).unwrap();
    assert_eq!(lab.fire("both.a.finish n=20"), "commit");
    has(&Server::start(&lab, "--db db.sqlite").get("places/both.half").to_string(), "[7,20,null]");
    lab.ok("remove --db db.sqlite --force");
    assert_eq!(lab.rows("SELECT name FROM sqlite_schema"), "");
}

#[test]
fn a_fault_is_shown_in_its_own_file_with_the_use() {
    for (file, text, message) in [
        (
            "parts/step.toml",
            STEP.replace("n + by", "m + by"),
            "unbound variable `m` (in the use `both.b`, at parts/twice.toml:5)\n  --> parts/step.toml:4",
        ),
        ("parts/step.toml", STEP.replace("['to(i, n)']", "['done(i, n)']"), "unknown place `done`"),
        (
            "parts/step.toml",
            format!("{STEP}\nuse.up = {{ net = '../parts/twice.toml' }}"),
            "`../parts/twice.toml` uses itself",
        ),
        ("net.toml", NET.replace("twice", "thrice"), "thrice.toml"),
        ("net.toml", NET.replace(", to = 'done'", ""), "the port `to` of `both` is joined to no place"),
        ("net.toml", NET.replace("to = 'done'", "to = 'dome'"), "did you mean `done`?"),
        (
            "net.toml",
            NET.replace(", types = { item = 'order' }", ""),
            "has the color (both.item, int), and `new` has (order, int)",
        ),
        ("net.toml", NET.replace("by = 10", "by = 'ten'"), "`by` is of type int"),
        (
            "net.toml",
            NET.replace("places = { new", "places = { both_half = {}, new"),
            "would both be stored as `place_both_half`",
        ),
    ] {
        let lab = lab();
        lab.write(file, text);
        lab.fails(2, "check net.toml", message);
    }
}

#[test]
fn an_expansion_that_doubles_at_each_level_is_refused() {
    let lab = Lab::with("use.a.net = '0.toml'");
    (0..30).for_each(|level| {
        lab.write(&format!("{level}.toml"), format!("use.a.net = '{0}.toml'\nuse.b.net = '{0}.toml'", level + 1))
    });
    lab.write("30.toml", "places.p = {}");
    lab.fails(2, "check net.toml", "more uses of modules than the limit");
}
