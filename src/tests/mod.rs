//! Seeded property tests. Each compares the engine with a naive reading of the paper, on random nets.
//!
//! `DBNET_CASES=20` runs twenty times as many. Those that need PostgreSQL run with `cargo test -- --ignored`.

mod application;
#[path = "../../tests/cluster/mod.rs"]
mod cluster;
mod company;
mod deadlines;
mod diagrams;
mod fairness;
mod formulas;
mod histories;
mod jobs;
mod naive;
mod naive_terms;
mod parsers;
mod processes;
mod race;
mod random;
mod server;
mod spaces;
mod timers;
mod typed;
mod values;
mod verdicts;

use crate::definition::Definition;
use crate::error::{Error, Result};
use crate::live::{Session, install};
use crate::store::{Database, Entry};
use crate::verify::report::{Step, Verification};
use crate::verify::{self};

fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("DBNET_CASES").ok().and_then(|times| times.parse().ok()).unwrap_or(1)
}

fn definition(text: &str) -> Result<Definition> {
    Definition::parse("net.toml", text.to_owned(), &[], |_| Err(Error::bad_net("no file")))
}

/// A few random nets have more aggregates within each other than a view can hold.
fn is_too_deep(text: &str) -> bool {
    let options = install::Options { allow_violations: true, ..Default::default() };
    let installed = definition(text).and_then(|net| install::install(&net, &mut *crate::store::in_memory()?, options));
    installed.is_err_and(|error| error.to_string().contains("nests too deeply") && text.contains(" for "))
}

fn session(text: &str, mut db: Box<dyn Database>) -> Session {
    let options = install::Options { allow_violations: true, ..Default::default() };
    definition(text)
        .and_then(|net| install::install(&net, &mut *db, options))
        .unwrap_or_else(|error| panic!("{error}\n{text}"));
    let mut session = Session::new(db).unwrap();
    // A live session seeds itself from the system, and a failure could then not be had again.
    session.machine.world.rng = rand::SeedableRng::seed_from_u64(0);
    session
}

fn search(net: &str, options: verify::Options) -> Verification {
    let (options, budget) = (
        verify::Options { allow_violations: true, threads: 1, ..options },
        verify::Budget::new(Default::default(), None, usize::MAX),
    );
    definition(net)
        .and_then(|definition| verify::report_on(&definition, &options, &budget))
        .unwrap_or_else(|error| panic!("{error}\n{net}"))
}

fn replayed(net: &str, trace: &[Step]) -> Session {
    let lines = trace.iter().map(|step| Ok((String::new(), Entry::from_json(&serde_json::json!(step)).unwrap())));
    let mut session = session(net, crate::store::in_memory().unwrap());
    session.replay(lines).unwrap_or_else(|error| panic!("{error}\n{trace:#?}\n{net}"));
    session
}
