//! Firings against hand-written SQL, and against the size of the database.

use crate::by_hand::{self, Dispatch, Process, Reviews, Tickets};
use crate::{Bench, ROUNDS, Target, medians, rate, root, row};

pub const TICKETS: &str = "benches/nets/tickets.toml";
const DISPATCH: &str = "benches/nets/dispatch.toml";
const REVIEWS: &str = "benches/nets/reviews.toml";
const POLICIES: [(&str, &[&str]); 2] = [("oldest first", &[]), ("at random", &["--seed", "1"])];
const AS_CHEAP: Target = Target::AtMost(2.0);

impl Bench {
    /// Seconds for a whole command that must make all its steps.
    fn steps(&self, args: &[&str], steps: usize) -> f64 {
        let done = self.dbnet(&[args, &["--steps", &steps.to_string()]].concat());
        assert_eq!(done.json["firings"], steps);
        done.seconds
    }

    pub fn run(&self, net: &str, size: usize, steps: usize, batch: usize) -> f64 {
        self.fresh(net, size);
        self.steps(&["run", "--db", "work.sqlite", "--seed", "1", "--batch", &batch.to_string()], steps)
    }

    /// Seconds a firing in batches of 1,000, less what starting and the first batch cost.
    fn marginal(&self, net: &str, size: usize, order: &[&str]) -> f64 {
        const STEPS: usize = 100_000;
        let run = |steps| {
            self.fresh(net, size);
            self.steps(&[&["run", "--db", "work.sqlite", "--batch", "1000"], order].concat(), steps)
        };
        (run(STEPS + 1000) - run(1000)) / STEPS as f64
    }
}

pub fn tickets(bench: &Bench) {
    against_hand::<Tickets>(bench, "tickets", TICKETS, 1000, [0.9, 0.6, 1.4, 4.0].map(Target::AtLeast));
}

pub fn other_nets(bench: &Bench) {
    against_hand::<Dispatch>(bench, "dispatch", DISPATCH, 100, [Target::None; 4]);
    against_hand::<Reviews>(bench, "reviews", REVIEWS, 100, [Target::None; 4]);
}

fn against_hand<P: Process>(bench: &Bench, name: &str, net: &str, size: usize, targets: [Target; 4]) {
    let hand = |steps, batch, sync| by_hand::run::<P>(&bench.fresh(net, size), steps, batch, sync);
    let simulate = |steps: usize, more: &[&str]| {
        bench.steps(&[&["simulate", &root(net), "--seed", "1"], more].concat(), steps) / steps as f64
    };
    let [hand_synced, synced, hand_batched, batched, unsynced, to_file, in_memory] = medians(
        ROUNDS,
        [
            &mut || hand(12_000, 1, "FULL"),
            &mut || bench.run(net, size, 12_000, 1) / 12_000.0,
            &mut || hand(300_000, 1000, "FULL"),
            &mut || bench.run(net, size, 300_000, 1000) / 300_000.0,
            &mut || hand(300_000, 10_000, "OFF"),
            &mut || simulate(300_000, &["--db", "out.sqlite", "--overwrite"]),
            &mut || simulate(1_000_000, &[]),
        ],
    );
    let rows = [
        ("`run`, a synced commit each", synced, hand_synced),
        ("`run --batch 1000`", batched, hand_batched),
        ("`simulate --db`", to_file, unsynced),
        ("`simulate` in memory", in_memory, unsynced),
    ];
    for ((path, ours, theirs), target) in rows.into_iter().zip(targets) {
        row(&format!("{name}: {path}"), format!("{}; by hand {}", rate(ours), rate(theirs)), theirs / ours, target);
    }
}

fn compare(measure: &str, [small, large]: [f64; 2], target: Target) {
    let (scale, unit) = if small > 1e-3 { (1e3, "ms") } else { (1e6, "µs") };
    row(measure, format!("{:.1} {unit} against {:.1} {unit}", large * scale, small * scale), large / small, target);
}

pub fn scale(bench: &Bench) {
    for (name, net, size) in [("tickets", TICKETS, 1000), ("dispatch", DISPATCH, 100), ("reviews", REVIEWS, 100)] {
        for (policy, order) in POLICIES {
            let costs =
                medians(3, [&mut || bench.marginal(net, size, order), &mut || bench.marginal(net, 1000 * size, order)]);
            compare(&format!("{name}: a firing at 1,000 × the rows, {policy}"), costs, AS_CHEAP);
        }
    }
    let hand = |size| by_hand::run::<Dispatch>(&bench.fresh(DISPATCH, size), 100_000, 1000, "FULL");
    compare(
        "dispatch by hand: the same, at random",
        medians(3, [&mut || hand(100), &mut || hand(100_000)]),
        Target::None,
    );
    let fire = |size: usize| {
        bench.fresh(TICKETS, size);
        let each = (1..=20).map(|n| {
            bench.dbnet(&["fire", "--db", "work.sqlite", "create", &format!("emp=emp{}", n * size / 20)]).seconds
        });
        each.sum::<f64>() / 20.0
    };
    compare(
        "tickets: one `fire` command at 1,000,000 employees",
        medians(ROUNDS, [&mut || fire(1000), &mut || fire(1_000_000)]),
        AS_CHEAP,
    );
    let [start] = medians(3, [&mut || bench.run(TICKETS, 1_000_000, 1, 1)]);
    row("tickets: seconds for `run --seed` to start at 1,000,000 employees", String::new(), start, Target::None);
    let (_, live) =
        bench.with_memory(&["run", "--db", "work.sqlite", "--seed", "1", "--batch", "1000", "--steps", "200000"]);
    let (_, simulated) = bench.with_memory(&["simulate", &root(TICKETS), "--set", "size=1000000", "--seed", "1"]);
    row(
        "tickets: MB at 1,000,000 employees",
        format!("`run` {live:.0}, `simulate` {simulated:.0}"),
        live.max(simulated),
        Target::AtMost(500.0),
    );
}

/// Tokens that wait and employees that are busy must cost nothing.
pub fn waiting(bench: &Bench) {
    const STEPS: usize = 50_000;
    let cost = |net: &str, size: usize, prepare: &str, more: &[&str]| {
        let run = |steps| {
            rusqlite::Connection::open(bench.fresh(net, size)).unwrap().execute_batch(prepare).unwrap();
            bench.steps(&[&["run", "--db", "work.sqlite", "--batch", "1000"], more].concat(), steps)
        };
        (run(STEPS + 1000) - run(1000)) / STEPS as f64
    };
    let busy = "INSERT INTO Ticket SELECT rowid, 'held' FROM Emp WHERE rowid > 20; INSERT INTO Resp SELECT name, rowid FROM Emp WHERE rowid > 20";
    for (policy, more) in POLICIES {
        let cases = [
            ("all but 20 of 100,000 employees busy", TICKETS, busy),
            ("100,000 jobs waiting for three workers", "benches/nets/backlog.toml", ""),
        ];
        for (case, net, prepare) in cases {
            compare(
                &format!("{case}, {policy}, against 100"),
                medians(3, [&mut || cost(net, 100, prepare, more), &mut || cost(net, 100_000, prepare, more)]),
                AS_CHEAP,
            );
        }
    }
}
