use std::collections::BTreeSet;

use super::naive::{Snapshot, Tuple};
use super::random::{Flavor, Random};
use super::server::Server;
use crate::live::Session;
use crate::model::normal;
use crate::plan::{self, Plan};
use crate::store;
use crate::store::memory::Memory;
use crate::store::{Paging, Store};
use crate::value::rows_of;

pub fn run(store: &mut (impl Store + ?Sized), plan: &Plan) -> BTreeSet<Tuple> {
    let (id, mut rows, width) = (store.prepare(plan.clone()), Vec::new(), plan.outputs.len());
    let count = store.select(id, &[], usize::MAX, &mut rows).unwrap();
    rows_of(&rows, width, count).map(<[_]>::to_vec).collect()
}

#[test]
fn views_and_both_stores_agree_with_the_naive_evaluator() {
    compare_views(|net| super::session(net, store::in_memory().unwrap()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn views_on_a_server_agree_with_the_naive_evaluator() {
    let server = Server::new();
    compare_views(|net| server.install(net).0);
}

fn compare_views(install: impl Fn(&str) -> Session) {
    let (mut answered, mut hoisted, mut refused) = (0, 0, 0);
    for seed in super::seeds(150) {
        let mut random = Random::extended(seed, Flavor::Rich);
        let mut net = random.schema();
        for (at, depth) in [1, 2, 2, 3, 3, 4, 6].into_iter().enumerate() {
            net += &format!("queries.q{at} = \"{}\"\nplaces.v{at} = {{ view = \"q{at}\" }}\n", random.query(depth).0);
        }
        if super::is_too_deep(&net) {
            refused += 1;
            continue;
        }
        let mut session = install(&net);
        let model = session.model();
        let snapshot = Snapshot::of(&model, &mut *session.machine.store);
        let mut memory = Memory::load(&model, &mut *session.machine.store).unwrap();
        for (query, place) in model.queries.iter().zip(&model.places) {
            let expected = snapshot.answers(&model, &query.query);
            let mut view = session.rows(place.rel, Paging::first(u64::MAX)).unwrap().rows;
            view.sort();
            let plan = plan::plan(&model.relations, &normal::answers(&model, &query.query), &[], None).unwrap();
            assert_eq!(view, Vec::from_iter(expected.clone()), "seed {seed}, the view of {}\n{net}", query.name);
            assert_eq!(
                run(&mut *session.machine.store, &plan),
                expected,
                "seed {seed}, the statement of {}\n{net}",
                query.name
            );
            assert_eq!(run(&mut memory, &plan), expected, "seed {seed}, {} in memory\n{net}", query.name);
            answered += usize::from(!expected.is_empty());
        }
        hoisted += session.db().objects().unwrap().iter().filter(|view| view.sql.contains("dbnet_part")).count();
    }
    assert!(refused * 30 < answered, "{refused} nets were too deep");
    assert!(answered > 300 && hoisted > 10, "the formulas are too easy: {answered} with answers, {hoisted} deep ones");
}
