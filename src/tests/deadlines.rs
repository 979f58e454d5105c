//! Queries over `now()`: in both stores, a scheduler has a binding exactly when a full search has one, and knows of each
//! moment at which the answers change.

use std::collections::BTreeSet;

use super::random::{Flavor, Random};
use crate::engine::Machine;
use crate::engine::scheduler::{Choice, Policy, Scheduler};
use crate::model::eval::World;
use crate::model::{Id, TransitionId};
use crate::store::memory::Memory;
use crate::store::{self, Binding, Store};
use crate::time::{Micros, SECOND, VIRTUAL_START};
use crate::value::{Row, Val};

const HOUR: Micros = 3600 * SECOND;
const BODIES: [&str; 11] = [
    "exists d. T(id: i, at: d) and d <= now()",
    "exists d. T(id: i, at: d) and d + 90m < now() - 1h",
    "exists d. T(id: i, at: d) and now() - d >= 5h",
    "exists d. T(id: i, at: d) and d > now() and d <= now() + 3h",
    "T(id: i) and not exists j, d. T(id: j, at: d) and j < i and now() < d",
    "exists d. T(id: i, at: d) and date(d) = date(now())",
    "exists d. T(id: i, day: d) and d < date(now())",
    "exists s. T(id: i, seconds: s) and s <= now()",
    "T(id: i) and max(d for T(id: j, at: d) and j <= i) <= now()",
    "T(id: i) and count(T(at: d) and d <= now()) > i",
    "T(id: i) and now() >= 1767261600",
];

fn answers(machine: &mut Machine<impl Store + ?Sized>, now: Micros) -> BTreeSet<Row> {
    machine.set_time(now);
    machine.bindings(TransitionId::new(0), &[], usize::MAX).unwrap().into_iter().collect()
}

/// Says how often the answers changed by time alone.
fn play(machine: &mut Machine<impl Store + ?Sized>, random: &mut Random) -> usize {
    let model = machine.model.clone();
    let (mut scheduler, mut now, mut turns) = (Scheduler::new(&model, Policy::InTurn), VIRTUAL_START, 0);
    for _ in 0..40 {
        let expected = answers(machine, now);
        let choice = scheduler.choose(machine).unwrap();
        assert_eq!(matches!(choice, Choice::Fire(_)), !expected.is_empty(), "at {now}");
        let next = scheduler.next_alarm().unwrap_or(now + 1000 * HOUR);
        assert_eq!(answers(machine, next - 1), expected, "they change before {next}");
        turns += usize::from(answers(machine, next) != expected);
        machine.set_time(now);
        let moved = [Val::Int(random.below(8) as i64), Val::Time(now + (random.below(40) as i64 - 3) * HOUR / 2)];
        let binding = match (choice, random.below(4)) {
            (Choice::Fire(binding), 1..) => binding,
            (_, 0) => Binding::new(&model, TransitionId::new(1), &moved),
            (_, kind) => {
                now = if kind == 1 { now + random.below(20) as i64 * HOUR } else { next.min(now + 30 * HOUR) };
                continue;
            }
        };
        let firing = machine.fire(&binding).unwrap();
        scheduler.fired(&model, &binding);
        scheduler.observe(&firing);
    }
    turns
}

#[test]
fn a_scheduler_misses_no_row_that_comes_due() {
    let mut turns = 0;
    for (seed, body) in super::seeds(66).zip(BODIES.iter().cycle()) {
        let net = format!(
            r#"sql = """CREATE TABLE T (id INTEGER PRIMARY KEY, at DATETIME, day DATE, seconds INT);
                WITH n (i) AS (VALUES (0), (1), (2), (3), (4), (5), (6), (7)) INSERT INTO T
                SELECT i, datetime(s, 'unixepoch'), date(s, 'unixepoch'), s FROM (SELECT i, 1767225600 + (i * {seed} + 1) % 11 * 9000 AS s FROM n)"""
            types = {{ t = {{ base = "time", stored = "{}", columns = ["T.at"] }}, day = {{ base = "date", columns = ["T.day"] }} }}
            queries.due = "(i) :- {body}"
            places.due.view = "due"
            actions.close = {{ params = ["i"], del = ["T(id: i)"] }}
            actions.move = {{ params = ["i", "t"], del = ["T(id: i)"], add = ["T(i, t, date(t), t - '1970-01-01T00:00Z')"] }}
            transitions.close = {{ read = ["due(i)"], action = "close(i)" }}
            transitions.move = {{ external = {{ i = {{}}, t = {{}} }}, action = "move(i, t)" }}"#,
            ["sql", "iso", "millis"][seed as usize % 3]
        );
        let mut session = super::session(&net, store::in_memory().unwrap());
        let model = session.model();
        let memory = Memory::load(&model, &mut *session.machine.store).unwrap();
        println!("seed {seed}: {body}");
        turns +=
            play(&mut Machine::new(model, Box::new(memory), World::new(0, 0)), &mut Random::new(seed, Flavor::Ints));
        turns += session.write(|session| Ok(play(&mut session.machine, &mut Random::new(seed, Flavor::Ints)))).unwrap();
    }
    assert!(turns > 1000, "time changed too few answers: {turns}");
}
