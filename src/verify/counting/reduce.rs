//! Makes a net smaller, so that the conditions can be reached in it just if they could before.
//!
//! A rule of the smaller net stands for a sequence of firings, so a witness there is one here.

use super::net::{AtMost, Condition, Net, Rule, gcd, number, summed};
use crate::verify::budget::Budget;

/// A rule stands for at most so many firings.
const LONGEST: usize = 500;

/// Which changes of a counter can bring a condition nearer.
#[derive(Clone, Copy, Default)]
struct Wish {
    more: bool,
    fewer: bool,
}

pub(super) fn reduce(net: &mut Net, conditions: &mut [Condition], budget: &Budget) {
    let size = |net: &Net| net.first.len() + net.rules.len();
    loop {
        let before = size(net);
        drop_dead_rules(net);
        simplify(net, conditions);
        slice(net, conditions);
        fuse(net, conditions);
        if size(net) >= before || budget.stop().is_some() {
            return;
        }
    }
}

/// Those that could not fire even if every counter that can rise were unlimited, and those that repeat another.
fn drop_dead_rules(net: &mut Net) {
    let users = net.users();
    let lacks = |rule: &Rule| rule.needs.iter().filter(|&&(counter, need)| net.first[counter as usize] < need).count();
    let (mut lacking, mut has_risen) = (Vec::from_iter(net.rules.iter().map(lacks)), vec![false; net.first.len()]);
    let mut open = Vec::from_iter((0..net.rules.len()).filter(|&rule| lacking[rule] == 0));
    while let Some(rule) = open.pop() {
        for &(counter, _) in net.rules[rule]
            .gains
            .iter()
            .filter(|gain| gain.1 > 0 && !std::mem::replace(&mut has_risen[gain.0 as usize], true))
        {
            for &(other, _) in
                users.needing[counter as usize].iter().filter(|user| user.1 > net.first[counter as usize])
            {
                lacking[other as usize] -= 1;
                open.extend((lacking[other as usize] == 0).then_some(other as usize));
            }
        }
    }
    let (mut lacking, mut seen) = (lacking.into_iter(), foldhash::HashSet::default());
    net.rules.retain(|rule| {
        lacking.next() == Some(0) && !rule.gains.is_empty() && seen.insert((rule.needs.clone(), rule.gains.clone()))
    });
}

/// Uses what never changes, and what changes only one way or only in certain steps.
fn simplify(net: &mut Net, conditions: &mut [Condition]) {
    let (users, floors) = (net.users(), net.floors());
    let is_constant =
        |counter: u32| users.adding[counter as usize].is_empty() && users.removing[counter as usize].is_empty();
    let mut known = foldhash::HashMap::default();
    let simpler = |test: &AtMost| {
        let (constant, terms): (Vec<_>, Vec<_>) = test.terms.iter().partition(|term| is_constant(term.0));
        let mut test = AtMost { bound: test.bound - AtMost { terms: constant, bound: 0 }.sum(&net.first), terms };
        let changes = test.terms.iter().flat_map(|&(counter, weight)| {
            let rules = users.adding[counter as usize].iter().chain(&users.removing[counter as usize]);
            rules.map(move |&rule| (rule, counter, weight))
        });
        let steps = summed(
            changes.map(|(rule, counter, weight)| (rule, weight * number(&net.rules[rule as usize].gains, counter))),
        );
        let (first, stride) =
            (test.sum(&net.first), steps.iter().fold(0, |stride, step| gcd(stride, step.1.into())) as i64);
        let is_met = first <= test.bound;
        if steps.iter().all(|step| (step.1 < 0) == is_met) {
            return if is_met { Condition::TRUE } else { Condition::FALSE };
        }
        test.bound -= (test.bound - first).rem_euclid(stride);
        match test.sum(&floors) <= test.bound {
            true if test.terms.iter().all(|term| term.1 < 0) => Condition::TRUE,
            false if test.terms.iter().all(|term| term.1 > 0) => Condition::FALSE,
            _ => Condition::AtMost(test),
        }
    };
    for condition in conditions {
        *condition = condition.mapped(&mut |test| known.entry(test.clone()).or_insert_with(|| simpler(test)).clone());
    }
    for rule in &mut net.rules {
        rule.needs.retain(|&(counter, need)| need > floors[counter as usize] || number(&rule.gains, counter) < 0);
    }
}

fn wishes(net: &Net, conditions: &[Condition]) -> Vec<Wish> {
    let mut wishes = vec![Wish::default(); net.first.len()];
    for condition in conditions {
        condition.tests(&mut |test| {
            for &(counter, weight) in &test.terms {
                let wish = &mut wishes[counter as usize];
                *(if weight < 0 { &mut wish.more } else { &mut wish.fewer }) = true;
            }
        });
    }
    wishes
}

/// Keeps the rules that can bring a condition nearer or feed such a rule, and the counters that matter to them.
fn slice(net: &mut Net, conditions: &mut [Condition]) {
    let (users, mut wishes, mut is_kept) = (net.users(), wishes(net, conditions), vec![false; net.rules.len()]);
    let helpers = |(counter, wish): (usize, &Wish)| {
        let [adding, removing] = [(wish.more, &users.adding), (wish.fewer, &users.removing)]
            .map(|(is_wished, rules)| if is_wished { &rules[counter][..] } else { &[] });
        adding.iter().chain(removing).copied()
    };
    let mut open = Vec::from_iter(wishes.iter().enumerate().flat_map(helpers));
    while let Some(rule) = open.pop() {
        if !std::mem::replace(&mut is_kept[rule as usize], true) {
            let needed = net.rules[rule as usize]
                .needs
                .iter()
                .filter(|need| !std::mem::replace(&mut wishes[need.0 as usize].more, true));
            open.extend(needed.flat_map(|need| &users.adding[need.0 as usize]));
        }
    }
    let mut first = Vec::new();
    let numbers = Vec::from_iter(wishes.iter().zip(&net.first).map(|(wish, &count)| {
        first.extend((wish.more || wish.fewer).then_some(count));
        (wish.more || wish.fewer).then(|| first.len() as u32 - 1)
    }));
    let renumbered = |terms: &[(u32, i64)]| {
        terms.iter().filter_map(|&(counter, amount)| Some((numbers[counter as usize]?, amount))).collect()
    };
    let rules = std::mem::take(&mut net.rules).into_iter().zip(is_kept).filter(|(_, is_kept)| *is_kept);
    *net = Net {
        first,
        rules: rules
            .map(|(rule, _)| Rule {
                needs: renumbered(&rule.needs),
                gains: renumbered(&rule.gains),
                firings: rule.firings,
            })
            .collect(),
    };
    for condition in conditions {
        *condition = condition
            .mapped(&mut |test| Condition::AtMost(AtMost { terms: renumbered(&test.terms), bound: test.bound }));
    }
}

/// Where a token only passes through a counter, each rule that puts it is joined with each that takes it.
///
/// Nothing is lost if the second needs nothing else, and so may follow at once. Nor if the first gives nothing else, and so
/// may wait until the second is due. The one that is moved must be invisible to the conditions.
fn fuse(net: &mut Net, conditions: &[Condition]) {
    let (users, wishes, mut is_gone) = (net.users(), wishes(net, conditions), vec![false; net.rules.len()]);
    let is_watched = |counter: u32| wishes[counter as usize].more || wishes[counter as usize].fewer;
    let mut joined = Vec::new();
    for counter in
        (0..net.first.len() as u32).filter(|&counter| net.first[counter as usize] == 0 && !is_watched(counter))
    {
        let (givers, takers) = (&users.adding[counter as usize], &users.removing[counter as usize]);
        let rules = |ids: &[u32]| Vec::from_iter(ids.iter().map(|&id| &net.rules[id as usize]));
        if givers.is_empty()
            || takers.is_empty()
            || givers.len() * takers.len() > givers.len() + takers.len() + 2
            || givers.iter().chain(takers).any(|&id| is_gone[id as usize])
        {
            continue;
        }
        let (giving, taking) = (rules(givers), rules(takers));
        let passes = users.needing[counter as usize].len() == takers.len()
            && giving.iter().all(|rule| number(&rule.gains, counter) == 1 && rule.firings.len() < LONGEST / 2)
            && taking.iter().all(|rule| {
                number(&rule.gains, counter) == -1
                    && number(&rule.needs, counter) == 1
                    && rule.firings.len() < LONGEST / 2
            });
        let is_invisible = |rule: &Rule| !rule.gains.iter().any(|gain| is_watched(gain.0));
        let may_follow = |rule: &&Rule| is_invisible(rule) && rule.needs.len() == 1;
        let only_takes = |rule: &Rule| rule.needs.iter().all(|&(other, need)| number(&rule.gains, other) == -need);
        let may_wait =
            |rule: &&Rule| is_invisible(rule) && only_takes(rule) && rule.gains.len() == rule.needs.len() + 1;
        if passes && (taking.iter().all(may_follow) || giving.iter().all(may_wait)) {
            joined.extend(giving.iter().flat_map(|first| taking.iter().map(|second| first.then(second))));
            givers.iter().chain(takers).for_each(|&id| is_gone[id as usize] = true);
        }
    }
    let mut is_gone = is_gone.into_iter();
    net.rules.retain(|_| is_gone.next() == Some(false));
    net.rules.extend(joined);
}
