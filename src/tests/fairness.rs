//! Fair liveness on small random nets, against a look at every set of states in which a run could stay.

use super::random::{Flavor, Random};
use crate::verify::Options;
use crate::verify::report::Truth;

const PLACES: usize = 4;

type Marking = [u8; PLACES];

struct Move {
    from: usize,
    to: usize,
    is_fair: bool,
}

impl Move {
    fn fire(&self, mut marking: Marking) -> Option<Marking> {
        marking[self.from] = marking[self.from].checked_sub(1)?;
        marking[self.to] += 1;
        Some(marking)
    }
}

/// In one step or more, within the set.
fn reached(moves: &[Move], from: Marking, is_inside: impl Fn(&Marking) -> bool) -> Vec<Marking> {
    let (mut found, mut open) = (Vec::new(), vec![from]);
    while let Some(marking) = open.pop() {
        for next in moves.iter().filter_map(|step| step.fire(marking)).filter(&is_inside) {
            if !found.contains(&next) {
                found.push(next);
                open.push(next);
            }
        }
    }
    found
}

/// Whether a fair run never marks the last place.
fn can_avoid(moves: &[Move], first: Marking) -> bool {
    let mut states = reached(moves, first, |marking| marking[PLACES - 1] == 0);
    states.extend((!states.contains(&first)).then_some(first));
    let is_fair_home = |bits: u32| {
        let home = Vec::from_iter((0..states.len()).filter(|bit| bits >> bit & 1 == 1).map(|bit| states[bit]));
        let is_met = |step: &Move| {
            let mut targets = home.iter().filter_map(|&marking| step.fire(marking)).peekable();
            !step.is_fair || targets.peek().is_none() || targets.any(|next| home.contains(&next))
        };
        home.iter().all(|&marking| reached(moves, marking, |next| home.contains(next)).len() == home.len())
            && moves.iter().all(is_met)
    };
    states.iter().any(|&marking| moves.iter().all(|step| step.fire(marking).is_none()))
        || (1..1 << states.len()).any(is_fair_home)
}

#[test]
fn a_run_counts_just_if_it_is_fair() {
    let mut decided_by_fairness = 0;
    for seed in super::seeds(150) {
        let mut random = Random::new(seed, Flavor::Ints);
        let mut moves = Vec::from_iter((0..7).map(|_| Move {
            from: random.below(PLACES - 1),
            to: random.below(PLACES),
            is_fair: random.chance(0.6),
        }));
        let mut net = "places = { p0.tokens = 1, p1.tokens = 1, p2 = {}, p3 = {} }\nproperties = { ctl = 'AF @p3', ltl = 'LTL F @p3' }\n".to_owned();
        for (position, Move { from, to, is_fair }) in moves.iter().enumerate() {
            net += &format!("transitions.t{position} = {{ in = ['p{from}'], out = ['p{to}'], fair = {is_fair} }}\n");
        }
        let (found, fails) = (super::search(&net, Options::default()), can_avoid(&moves, [1, 1, 0, 0]));
        for (name, verdict) in &found.properties {
            assert_eq!(verdict.verdict, if fails { Truth::Fails } else { Truth::Holds }, "seed {seed}, {name}\n{net}");
            assert!(
                !fails || verdict.trace.iter().all(|step| !step.added.contains(&"@p3".to_owned())),
                "seed {seed}\n{net}"
            );
        }
        moves.iter_mut().for_each(|step| step.is_fair = false);
        decided_by_fairness += usize::from(fails != can_avoid(&moves, [1, 1, 0, 0]));
    }
    assert!(decided_by_fairness > 20, "{decided_by_fairness}");
}
