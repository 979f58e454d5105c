//! The page on a large database, timed in Chromium, and the layout of large nets.

use std::process::{Command, Stdio};

use crate::{Bench, Target, medians, root, row};

const NET: &str = r#"
sql = "CREATE TABLE Claim (id INTEGER PRIMARY KEY, amount INTEGER NOT NULL)"
types.claim = { base = "int", columns = ["Claim.id"] }
actions.file = { params = ["c"], add = ["Claim(c, 7)"] }
places = { clock.tokens = 1, waiting.color = ["c: claim"], done.color = ["c: claim"] }
transitions.file = { in = ["clock"], fresh = ["c"], action = "file(c)", out = ["waiting(c)", "clock() after 1"] }
transitions.approve = { in = ["waiting(c)"], manual = true, takes = "1000w", out = ["done(c)"] }
"#;

/// Each with its address, and what must be there.
const VIEWS: [[&str; 3]; 5] = [
    ["the inbox", "view=Inbox", "form.card button"],
    ["a search of the inbox", "search=987654", "form.card button"],
    ["a case", "view=Case&type=claim&value=500000", ".entries li"],
    ["the journal", "view=Journal", ".entries li"],
    ["a table, sorted without an index", "view=Tables&sort=-amount", "td"],
];

pub fn run(bench: &Bench) {
    std::fs::write(bench.path("net.toml"), NET).unwrap();
    bench.dbnet(&["simulate", "net.toml", "--steps", "1000000", "--db", "large.sqlite"]);
    let mut node = Command::new("node");
    node.arg(root("tests/browser/timing.js"))
        .arg(bench.path("large.sqlite"))
        .args(VIEWS.iter().flat_map(|view| &view[1..]));
    let output = node.env("DBNET_BINARY", env!("CARGO_BIN_EXE_dbnet")).stderr(Stdio::inherit()).output();
    let times: Vec<f64> =
        output.ok().and_then(|output| serde_json::from_slice(&output.stdout).ok()).unwrap_or_default();
    for (position, [view, ..]) in VIEWS.iter().enumerate() {
        let measure = format!("1,000,000 tokens, rows and firings: ms until {view} can be used");
        row(&measure, String::new(), times.get(position).copied().unwrap_or(f64::NAN), Target::AtMost(1000.0));
    }

    for steps in [1000, 8000] {
        let step = |step: usize| {
            let (next, shared) = ((step + 1) % steps, format!("'all', 'some{}'", step % 10));
            format!(
                "places.p{step}.color = ['int']\ntransitions.t{step} = {{ in = ['p{step}(x)', {shared}], out = ['p{next}(x)', {shared}] }}\n"
            )
        };
        let shared: String = (0..10).map(|number| format!("places.some{number}.tokens = 1\n")).collect();
        let net = format!("places.all.tokens = 1\n{shared}{}", (0..steps).map(step).collect::<String>());
        std::fs::write(bench.path(&format!("ring{steps}.toml")), net).unwrap();
    }
    let draw = |net: &str| bench.with_memory(&["draw", net, "-o", "ring.svg"]);
    let [small, large] = medians(3, [&mut || draw("ring1000.toml").0.seconds, &mut || draw("ring8000.toml").0.seconds]);
    let megabytes = draw("ring1000.toml").1;
    row("drawing a ring of 1,000 steps with shared places: seconds", String::new(), small, Target::AtMost(3.0));
    row("the same: MB", String::new(), megabytes, Target::AtMost(500.0));
    row(
        "the time for each step at 8,000 against 1,000",
        format!("{large:.2} s against {small:.2} s"),
        large / small / 8.0,
        Target::AtMost(1.5),
    );
}
