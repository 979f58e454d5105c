//! Long random histories. After every firing the SQLite store, the memory store and full re-evaluation must agree.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::naive::{Snapshot, Tuple};
use super::random::{Flavor, Random};
use super::server::{Server, translated};
use crate::engine::Machine;
use crate::engine::scheduler::{Choice, Policy, Scheduler};
use crate::live::Session;
use crate::model::eval::World;
use crate::model::{IdVec, Model, TransitionId};
use crate::plan::conditions;
use crate::simulate::views::Counter;
use crate::store;
use crate::store::memory::{self, Memory};
use crate::store::sqlite::outsider::Outsider;
use crate::store::{Access, Binding, Durability, Firing, Location, Settings, Store};
use crate::value::{Val, list};

/// A machine's two schedulers. Only one of them gets its way, but both must keep up.
struct Choosers([(Policy, Scheduler); 2]);

impl Choosers {
    fn new(model: &Model) -> Self {
        Self([Policy::InTurn, Policy::Shuffled].map(|policy| (policy, Scheduler::new(model, policy))))
    }

    fn observe(&mut self, model: &Model, firing: &Firing) {
        for (_, scheduler) in &mut self.0 {
            scheduler.fired(model, &firing.binding);
            scheduler.observe(firing);
        }
    }

    fn check(
        &mut self,
        machine: &mut Machine<impl Store + ?Sized>,
        model: &Model,
        enabled: &IdVec<TransitionId, BTreeSet<Tuple>>,
        random: &mut Random,
    ) -> Option<(TransitionId, Tuple)> {
        for (id, expected) in enabled.entries() {
            let found = machine.enabled(id, &[], usize::MAX).unwrap();
            assert_eq!(found.len(), expected.len(), "bindings of {id:?}");
            assert_eq!(&found.iter().map(|row| row.to_vec()).collect::<BTreeSet<_>>(), expected, "bindings of {id:?}");
        }
        let mut chosen = None;
        // One that is not asked for a while has seeds pile up.
        for (policy, scheduler) in self.0.iter_mut().filter(|_| random.chance(0.8)) {
            let Choice::Fire(binding) = scheduler.choose(machine).unwrap() else {
                assert!(enabled.iter().all(BTreeSet::is_empty), "a scheduler has missed a binding");
                continue;
            };
            let (id, transition) = (binding.transition, &model.transitions[binding.transition]);
            let binding = binding.inputs(model).to_vec();
            assert!(enabled[id].contains(&binding), "{id:?} was chosen with {binding:?}");
            for arc in conditions::parts(model, transition)
                .iter()
                .filter_map(|part| part.arcs.first())
                .filter(|_| *policy == Policy::InTurn && !transition.inputs.iter().any(|arc| !arc.rivals.is_empty()))
            {
                let arc = &transition.inputs[*arc];
                let mut age = |binding: &Tuple| machine.store.oldest(arc.rel, &arc.tuple(binding), 1).unwrap();
                assert_eq!(
                    Some(age(&binding)),
                    enabled[id].iter().map(age).min(),
                    "{id:?} did not take the oldest token"
                );
            }
            chosen = Some((id, binding));
        }
        chosen
    }
}

fn fire(machine: &mut Machine<impl Store + ?Sized>, model: &Model, id: TransitionId, inputs: &[Val]) -> Box<Firing> {
    let mut binding = Binding::new(model, id, inputs);
    machine.make_fresh(&mut binding).unwrap();
    machine.fire(&binding).unwrap()
}

fn outside_write(random: &mut Random) -> String {
    let (table, (place, color)) = (random.below(3), random.pick(&random.places.clone()[2..]));
    let values = list(color.iter().map(|ty| random.value(ty, true)).chain(["NULL".to_owned()]).collect::<Vec<_>>());
    match random.below(4) {
        0 => format!("DELETE FROM {} WHERE rowid % 3 = {}", random.tables[table].0.clone(), random.below(3)),
        1 => random.insert(table),
        _ => format!(
            "INSERT INTO place_{place} ({}) VALUES ({values})",
            list((1..=color.len()).map(|at| format!("c{at}")).chain(["_due".to_owned()]))
        ),
    }
}

/// Returns the commits and the rollbacks.
fn history(random: &mut Random, mut session: Session, mut write: impl FnMut(&str)) -> [usize; 2] {
    let model: Arc<Model> = session.model();
    // Rarely, a foreign key joins columns of different affinities, which only SQLite can judge.
    if memory::obstacle(&model).is_some() {
        return [0, 0];
    }
    let (mut on_file, mut outcomes) = (Choosers::new(&model), [0, 0]);
    for _ in 0..4 {
        let stretch = session.write(|session| {
            let file = &mut session.machine;
            let mut copy =
                Machine::new(model.clone(), Box::new(Memory::load(&model, &mut *file.store)?), World::new(0, 1));
            let (mut in_memory, mut snapshot) = (Choosers::new(&model), Snapshot::of(&model, &mut *file.store));
            let mut counters: Vec<Counter> = model
                .queries
                .iter()
                .map(|query| Counter::new(&model, &query.query, &mut *copy.store).unwrap())
                .collect();
            on_file.0.iter_mut().for_each(|(_, scheduler)| scheduler.doubt_all());
            for _ in 0..25 {
                let enabled = snapshot.enabled(&model);
                let chosen = [
                    on_file.check(file, &model, &enabled, random),
                    in_memory.check(&mut copy, &model, &enabled, random),
                ];
                let any: Vec<(TransitionId, Tuple)> = enabled
                    .entries()
                    .flat_map(|(id, all)| all.iter().map(move |binding| (id, binding.clone())))
                    .collect();
                if any.is_empty() || any.len() > 300 {
                    break;
                }
                let (id, inputs) =
                    random.pick(&chosen).filter(|_| random.chance(0.6)).unwrap_or_else(|| random.pick(&any));
                let (transition, first) = (&model.transitions[id], fire(file, &model, id, &inputs));
                // A sequence skips other numbers than a counter does.
                let given = if file.store.is_concurrent() { &first.binding.values[..] } else { &inputs };
                let second = fire(&mut copy, &model, id, given);
                let firings = [first, second];
                let binding = firings[0].binding.values.to_vec();
                assert!(
                    transition
                        .fresh
                        .iter()
                        .all(|var| !snapshot.domain(&model, transition.vars[var].ty, true).contains(&binding[var])),
                    "{binding:?} is not fresh"
                );
                let (next, commits) = snapshot.fire(&model, transition, &binding);
                assert_eq!(
                    firings.each_ref().map(|firing| firing.committed()),
                    [commits; 2],
                    "{id:?}{binding:?} in {snapshot:?}"
                );
                assert_eq!(
                    [&Snapshot::of(&model, &mut *file.store), &Snapshot::of(&model, &mut *copy.store)],
                    [&next; 2],
                    "{id:?}{binding:?} in {snapshot:?}"
                );
                on_file.observe(&model, &firings[0]);
                in_memory.observe(&model, &firings[1]);
                for (counter, query) in counters.iter_mut().zip(&model.queries) {
                    counter.update(&firings[1].changes, &mut *copy.store)?;
                    assert_eq!(
                        counter.count(),
                        Some(next.answers(&model, &query.query).len()),
                        "the size of {}",
                        query.name
                    );
                }
                outcomes[usize::from(!commits)] += 1;
                snapshot = next;
            }
            Ok(())
        });
        stretch.unwrap();
        (0..3).for_each(|_| write(&outside_write(random)));
    }
    outcomes
}

#[test]
fn the_stores_and_full_evaluation_agree_after_every_firing() {
    let totals = histories(120, |random, net| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db.sqlite");
        let settings = Settings { durability: Durability::Off, ..Settings::default() };
        let db = store::open(&Location::File(path.clone()), Access::Create, settings).unwrap();
        let (session, outsider) = (super::session(net, db), Outsider::open(&path));
        history(random, session, |write| outsider.run(write))
    });
    assert!(totals[0] > 3000 && totals[1] > 1000, "too few commits and rollbacks: {totals:?}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_and_full_evaluation_agree_after_every_firing() {
    let server = Server::new();
    let totals = histories(120, |random, net| {
        let (session, mut outsider) = server.install(net);
        // A foreign key may refuse a delete.
        history(random, session, |write| assert!(outsider.try_run(&translated(write)) || write.starts_with("DELETE")))
    });
    assert!(totals[0] > 3000 && totals[1] > 1000, "too few commits and rollbacks: {totals:?}");
}

fn histories(count: u64, play: impl Fn(&mut Random, &str) -> [usize; 2]) -> [usize; 2] {
    let mut totals = [0, 0];
    for seed in super::seeds(count) {
        let mut random = Random::extended(seed, Flavor::Rich);
        let net = random.net();
        if super::is_too_deep(&net) {
            continue;
        }
        let played = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| play(&mut random, &net)));
        let outcomes = played.unwrap_or_else(|_| panic!("seed {seed}\n{net}"));
        totals = [totals[0] + outcomes[0], totals[1] + outcomes[1]];
    }
    totals
}
