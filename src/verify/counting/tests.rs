//! Each method alone, on random nets, against a search of every marking.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::equation::{Equation, Solved};
use super::net::{AtMost, Condition, Net, Rule, summed};
use super::reduce::reduce;
use super::search::{Search, Searched};
use super::walk::Walker;
use crate::model::Rng;
use crate::verify::budget::Budget;

const COUNTERS: u32 = 9;

/// No rule gives more tokens than it takes, so the net is bounded.
fn net(rng: &mut Rng) -> Net {
    let first = (0..COUNTERS).map(|counter| if counter < 3 { rng.random_range(0..4) } else { 0 }).collect();
    let rule = |id| {
        let (count, reads) = (1 + rng.random_range(0..5) / 3, rng.random_range(0..5) / 4);
        let [taken, put, read] =
            [count, count, reads].map(|count| Vec::from_iter((0..count).map(|_| (rng.random_range(0..COUNTERS), 1))));
        let gains = summed(taken.iter().map(|&(counter, _)| (counter, -1)).chain(put));
        Rule { needs: summed([taken, read].concat()), gains, firings: vec![id] }
    };
    Net { first, rules: (0..14).map(rule).collect() }
}

fn condition(rng: &mut Rng, depth: u32) -> Condition {
    if depth > 0 {
        return Condition::of(depth % 2 == 1, [(); 2].map(|()| condition(rng, depth - 1)));
    }
    let terms = summed(
        (0..rng.random_range(1..3)).map(|_| (rng.random_range(0..COUNTERS), [-1, -1, 1][rng.random_range(0..3)])),
    );
    Condition::at_most(AtMost { terms, bound: rng.random_range(-3..1) })
}

fn fired(rule: &Rule, marking: &[i64]) -> Option<Vec<i64>> {
    let mut next = rule.is_enabled(marking).then(|| marking.to_vec())?;
    rule.gains.iter().for_each(|&(counter, gain)| next[counter as usize] += gain);
    Some(next)
}

fn markings(net: &Net) -> BTreeSet<Vec<i64>> {
    let (mut all, mut open) = (BTreeSet::new(), vec![net.first.clone()]);
    while let Some(marking) = open.pop() {
        if all.insert(marking.clone()) {
            open.extend(net.rules.iter().filter_map(|rule| fired(rule, &marking)));
        }
    }
    all
}

#[test]
fn each_method_agrees_with_the_plain_search() {
    let (budget, mut proofs, mut witnesses, mut fused) = (Budget::new(Default::default(), None, usize::MAX), 0, 0, 0);
    for seed in 0..3000 {
        let rng = &mut Rng::seed_from_u64(seed);
        let (whole, goal) = (net(rng), condition(rng, seed as u32 % 4));
        let meets = |condition: &Condition, marking: &[i64]| condition.holds(&|test| test.sum(marking) <= test.bound);
        let is_reachable = markings(&whole).iter().any(|marking| meets(&goal, marking));
        let (mut small, mut conditions) = (whole.clone(), [goal.clone()]);
        reduce(&mut small, &mut conditions, &budget);
        assert_eq!(markings(&small).iter().any(|marking| meets(&conditions[0], marking)), is_reachable, "seed {seed}");
        fused += usize::from(small.rules.iter().any(|rule| rule.firings.len() > 1));
        for (net, condition) in [(&whole, &goal), (&small, &conditions[0])]
            .into_iter()
            .filter(|(net, condition)| !meets(condition, &net.first) && !net.rules.is_empty())
        {
            let (users, mut paths) = (net.users(), Vec::new());
            match Search::new(net).go_on(net, &users, condition, usize::MAX, rng, &budget) {
                Searched::Path(path) => paths.push(path),
                other => assert!(matches!(other, Searched::Unreachable) && !is_reachable, "seed {seed}"),
            }
            match Equation::default().solve(net, &users, condition, true, rng, &budget) {
                Solved::Unreachable => {
                    assert!(!is_reachable, "seed {seed}");
                    proofs += 1;
                }
                Solved::Candidate(counts) => paths.extend(
                    is_reachable.then(|| Walker::new(net, &users, condition).follow(&counts, rng, &budget)).flatten(),
                ),
                Solved::Unfinished => {}
            }
            paths.extend(
                is_reachable
                    .then(|| Walker::new(net, &users, condition).roam(rng, &budget.at_most(Duration::from_millis(20))))
                    .flatten(),
            );
            for path in paths {
                let mut firings = path.iter().flat_map(|&rule| &net.rules[rule as usize].firings);
                let last = firings
                    .try_fold(whole.first.clone(), |marking, &rule| fired(&whole.rules[rule as usize], &marking));
                assert!(last.is_some_and(|marking| meets(&goal, &marking)), "seed {seed}");
                witnesses += 1;
            }
        }
    }
    assert!(proofs > 300 && witnesses > 1000 && fused > 100, "{proofs}, {witnesses}, {fused}");
}
