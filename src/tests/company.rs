//! Two workers and an application share a file. Nobody tells a worker what the others did.
//!
//! Each firing is checked against the naive evaluator, with a plain SQLite connection to play the action. When a
//! worker says that nothing is left, no enabled binding may change anything.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use super::application::Application;
use super::naive::{self, Snapshot, Tuple};
use super::random::{Flavor, Random};
use crate::live::Session;
use crate::live::batch::Options;
use crate::model::{Id, IdVec, Kind, Model, RelId, Transition, TransitionId};
use crate::store;
use crate::store::sqlite::outsider::Outsider;
use crate::store::{Access, Durability, Entry, Location, Settings};
use crate::time::SECOND;
use crate::value::{Val, list};

/// What a database holds at some time.
#[derive(Clone, Debug, PartialEq)]
struct Contents {
    /// The rows, and the tokens that can be taken.
    available: Snapshot,
    /// Each other token with its place and its time.
    delayed: Vec<(RelId, Tuple, i64)>,
}

impl Contents {
    fn read(model: &Model, file: &Outsider, now: i64) -> Self {
        let (mut rows, mut delayed) = (model.relations.map(|_| Vec::new()), Vec::new());
        for (index, relation) in model.relations.entries() {
            if matches!(relation.kind, Kind::Table | Kind::View) {
                rows[index] = file.rows(&format!("SELECT * FROM {}", relation.name));
            } else if relation.kind == Kind::Place {
                for mut token in file.rows(&format!("SELECT * FROM place_{}", relation.name)) {
                    let due = token.split_off(relation.columns.len())[1].as_f64().unwrap_or(0.0) as i64;
                    if due > now { delayed.push((index, token, due)) } else { rows[index].push(token) }
                }
            }
        }
        Self { available: Snapshot(rows), delayed }.sorted()
    }

    fn sorted(mut self) -> Self {
        self.available.0.iter_mut().for_each(|rows| rows.sort());
        self.delayed.sort();
        self
    }

    /// Each transition's bindings. A delayed token cannot be taken, but it inhibits.
    fn enabled(&self, model: &Model) -> IdVec<TransitionId, std::collections::BTreeSet<Tuple>> {
        let mut all = self.available.clone();
        self.delayed.iter().for_each(|(place, token, _)| all.0[*place].push(token.clone()));
        self.available.enabled_beside(model, &all)
    }
}

/// The firing rule, with the tables in a database of its own.
struct Oracle<'a> {
    model: &'a Model,
    application: &'a Application,
    tables: Outsider,
}

impl Oracle<'_> {
    /// What the file should hold after the firing, and whether it commits.
    fn fire(&self, before: &Contents, transition: &Transition, binding: &[Val], now: i64) -> (Contents, bool) {
        let mut after = before.clone();
        let acted = self.act(&before.available, transition, binding);
        let acted = acted.filter(|acted| acted.is_no_worse_than(&before.available, self.model));
        let commits = acted.is_some();
        after.available = acted.unwrap_or(after.available);
        after.available.consume(transition, binding);
        for arc in transition.flow(commits) {
            let token = arc.tuple(binding).to_vec();
            let delay = arc.after.as_ref().map(|seconds| naive::value(seconds, binding).as_f64().unwrap() as i64);
            for _ in 0..arc.count {
                match delay {
                    Some(delay) => after.delayed.push((arc.rel, token.clone(), now + delay)),
                    None => after.available.0[arc.rel].push(token.clone()),
                }
            }
        }
        (after.sorted(), commits)
    }

    /// `None` if SQLite refuses a statement.
    fn act(&self, before: &Snapshot, transition: &Transition, binding: &[Val]) -> Option<Snapshot> {
        let mut load = "PRAGMA foreign_keys = ON; BEGIN; PRAGMA defer_foreign_keys = ON;".to_owned();
        for (rel, table) in self.model.tables() {
            load.extend(before.0[rel].iter().map(|row| format!("INSERT INTO {} VALUES ({});", table.name, list(row))));
        }
        self.tables.run_without_triggers(&load);
        let (action, arguments) = transition.action.as_ref().unwrap();
        let [a, b] = [0, 1].map(|position| naive::value(&arguments[position], binding).to_string());
        let accepted =
            self.tables.try_run(&self.application.actions[action.index()].replace(":a", &a).replace(":b", &b));
        let mut after = before.clone();
        for (index, relation) in self.model.relations.entries() {
            if matches!(relation.kind, Kind::Table | Kind::View) {
                after.0[index] = self.tables.rows(&format!("SELECT * FROM {}", relation.name));
            }
        }
        self.tables.try_run("ROLLBACK");
        accepted.then_some(after)
    }

    fn check_firing(&self, before: &Contents, entry: &Entry, now: i64) -> Contents {
        let id = self.model.transition_named(&entry.transition).unwrap();
        let binding: Tuple = entry.binding.0.iter().map(|(_, value)| value.clone()).collect();
        assert!(before.enabled(self.model)[id].contains(&binding), "{entry} was not enabled in {before:?}");
        let (after, commits) = self.fire(before, &self.model.transitions[id], &binding, now);
        assert_eq!(entry.committed(), commits, "{entry} in {before:?}");
        after
    }

    fn check_nothing_is_missed(&self, contents: &Contents, now: i64) {
        for (transition, bindings) in self.model.transitions.iter().zip(contents.enabled(self.model)) {
            for binding in bindings.iter().filter(|_| transition.is_automatic()) {
                let after = self.fire(contents, transition, binding, now).0;
                assert_eq!(&after, contents, "{}{binding:?} was missed", transition.name);
            }
        }
    }
}

#[derive(Debug, Default)]
struct Tally {
    commits: usize,
    rollbacks: usize,
    /// A worker had nothing left to do, and then found work that someone else had made.
    wakes: usize,
    parked: usize,
}

fn play(random: &mut Random, application: &Application, path: &std::path::Path, tally: &mut Tally) {
    let settings = Settings { durability: Durability::Off, ..Settings::default() };
    let clock = Arc::new(AtomicI64::new(1000));
    let mut workers = [None, Some(7)].map(|seed| {
        let (mut session, clock): (Session, _) = (
            super::session(
                &application.net,
                store::open(&Location::File(path.to_owned()), Access::Create, settings).unwrap(),
            ),
            clock.clone(),
        );
        session.clock = Arc::new(move || clock.load(Ordering::Relaxed) * SECOND);
        (session, seed, false)
    });
    let (model, file) = (workers[0].0.model(), Outsider::open(path));
    let oracle = Oracle { model: &model, application, tables: Outsider::open(":memory:".as_ref()) };
    oracle.tables.run(&application.plain_schema);
    // Those that changed nothing, since the last change.
    let (mut idle_firings, mut last) = (std::collections::BTreeSet::new(), None);
    for _ in 0..50 {
        let now = clock.fetch_add(i64::from(random.chance(0.3)), Ordering::Relaxed).max(clock.load(Ordering::Relaxed));
        for _ in 0..random.below(4) {
            let write = application.write(random, now);
            println!("{write}");
            file.try_run(&format!("PRAGMA foreign_keys = {}", random.chance(0.3) && !write.contains("DROP")));
            file.try_run(&write);
            file.try_run("ROLLBACK");
        }
        let (worker, seed, was_idle) = &mut workers[usize::from(random.chance(0.3))];
        let mut expected = Contents::read(&model, &file, now);
        if last.take().as_ref() != Some(&expected) {
            idle_firings.clear();
        }
        let steps = 1 + random.below(12) as u64;
        let options = Options {
            steps: Some(steps),
            batch: random.pick(&[1, 5]),
            seed: *seed,
            announce: true,
            ..Options::default()
        };
        let summary = worker.run(options, &AtomicBool::new(false), &mut |batch| {
            for entry in &batch.entries {
                println!("worker {seed:?} at {now}: {entry}");
                let after = oracle.check_firing(&expected, entry, now);
                let constraint = entry.violation.as_ref().map(|violation| &violation.constraint);
                let firing = format!("{} {:?} {constraint:?}", entry.transition, entry.binding);
                if after == expected {
                    assert!(idle_firings.insert(firing), "{entry} was journalled again, though nothing has changed");
                    tally.parked += 1;
                } else {
                    idle_firings.clear();
                }
                expected = after;
            }
            Ok(())
        });
        let summary = summary.unwrap();
        assert_eq!(Contents::read(&model, &file, now), expected);
        assert!(summary.errors.is_empty(), "{:?}", summary.errors);
        if summary.firings < steps {
            oracle.check_nothing_is_missed(&expected, now);
        }
        tally.commits += summary.commits as usize;
        tally.rollbacks += summary.rollbacks as usize;
        tally.wakes += usize::from(*was_idle && summary.commits > 0);
        *was_idle = summary.firings < steps;
        last = Some(expected);
    }
}

#[test]
fn workers_beside_an_application_fire_rightly_and_miss_nothing() {
    let mut tally = Tally::default();
    for seed in super::seeds(100) {
        let (mut random, folder) = (Random::extended(seed, Flavor::Ints), tempfile::tempdir().unwrap());
        let application = Application::new(&mut random);
        if super::is_too_deep(&application.net) {
            continue;
        }
        let path = folder.path().join("db.sqlite");
        let played = std::panic::AssertUnwindSafe(|| play(&mut random, &application, &path, &mut tally));
        std::panic::catch_unwind(played).unwrap_or_else(|_| panic!("seed {seed}\n{}", application.net));
    }
    assert!(
        tally.commits > 3000 && tally.rollbacks > 500 && tally.wakes > 300 && tally.parked > 300,
        "the nets are too easy: {tally:?}"
    );
}
