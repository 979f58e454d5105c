//! `check` against the size of the net.

use std::fmt::Write;

use crate::{Bench, ROUNDS, Target, medians, row};

/// A chain of steps. Each tenth has a table, a view place, an action, a constraint, a timer and a fresh value.
fn chain(places: usize) -> String {
    let (mut schema, mut net) = (String::new(), String::from("types.case = { base = 'int' }\n"));
    for n in 0..places {
        let (next, arcs) = (n + if n % 10 == 8 { 2 } else { 1 }, format!("in = ['p{n}(x)']"));
        let next = format!("p{}", next % places);
        let _ = match n % 10 {
            9 => {
                let _ = writeln!(schema, "CREATE TABLE T{n} (id INTEGER PRIMARY KEY, n INT);");
                writeln!(
                    net,
                    "queries.q{n} = '(x) :- T{n}(x, _)'\nplaces.p{n}.view = 'q{n}'\nconstraints.c{n} = 'forall x. not T{n}(x, 0)'
                     actions.a{n} = {{ params = ['x'], add = ['T{n}(x, 1)'] }}
                     transitions.t{n} = {{ read = ['p{n}(x)'], fresh = ['c: case'], action = 'a{n}(x)', out = ['{next}(x) after 1m'] }}"
                )
            }
            _ => writeln!(net, "places.p{n}.color = ['x: int']\ntransitions.t{n} = {{ {arcs}, out = ['{next}(x)'] }}"),
        };
    }
    format!("sql = '''\n{schema}'''\n{net}")
}

pub fn run(bench: &Bench) {
    let seconds = |places: usize| {
        std::fs::write(bench.path("chain.toml"), chain(places)).unwrap();
        let done = bench.dbnet(&["check", "chain.toml"]);
        assert_eq!(done.json["ok"], true);
        done.seconds
    };
    let [small, large] = medians(ROUNDS, [&mut || seconds(1000), &mut || seconds(10_000)]);
    let figures = format!("{large:.2} s against {small:.2} s");
    row(
        "`check`: the time for each place at 10,000 places against 1,000",
        figures,
        large / small / 10.0,
        Target::AtMost(1.5),
    );
}
