//! Facts that every run meets, and that a solution of the state equation may break.

use super::net::{AtMost, Condition, Net, Rule, Users, number};

fn puts(rule: &Rule) -> impl Iterator<Item = u32> {
    let touched = rule.needs.iter().chain(&rule.gains).map(|term| term.0);
    touched.filter(|&counter| number(&rule.needs, counter) + number(&rule.gains, counter) > 0)
}

/// A *trap* is a set of counters into which every rule that takes from it also puts. Once it has a token it always has.
/// This finds one that has a token at first, among the counters that a solution leaves empty.
pub(super) fn emptied_trap(net: &Net, users: &Users, mut is_inside: Vec<bool>) -> Option<AtMost> {
    let mut open = Vec::from_iter(0..net.rules.len() as u32);
    let mut putting = vec![Vec::new(); net.first.len()];
    net.rules.iter().zip(0..).for_each(|(rule, id)| puts(rule).for_each(|counter| putting[counter as usize].push(id)));
    while let Some(id) = open.pop() {
        let rule = &net.rules[id as usize];
        if !puts(rule).any(|counter| is_inside[counter as usize]) {
            let drained =
                rule.gains.iter().filter(|gain| gain.1 < 0 && std::mem::take(&mut is_inside[gain.0 as usize]));
            open.extend(drained.flat_map(|gain| &putting[gain.0 as usize]));
        }
    }
    // That is the largest, and a small one says more. So one is grown within it, from a marked counter.
    let grown = |start: u32| {
        let (mut trap, mut has, mut next) = (vec![start], foldhash::HashSet::from_iter([start]), 0);
        while let Some(&counter) = trap.get(next) {
            for rule in users.removing[counter as usize].iter().map(|&id| &net.rules[id as usize]) {
                if !puts(rule).any(|other| has.contains(&other)) {
                    let added = puts(rule)
                        .filter(|&other| is_inside[other as usize])
                        .min_by_key(|&other| users.removing[other as usize].len());
                    trap.extend(added);
                    has.extend(added);
                }
            }
            next += 1;
        }
        trap
    };
    let marked =
        (0..net.first.len() as u32).filter(|&counter| is_inside[counter as usize] && net.first[counter as usize] > 0);
    let trap = marked.take(16).map(grown).min_by_key(Vec::len)?;
    Some(AtMost::at_least(trap.into_iter().map(|counter| (counter, 1)), 1))
}

/// A solution may fire rules that only feed each other. But the first of them to fire needs a token from outside.
pub(super) fn unfed_rules(net: &Net, users: &Users, fired: &[u32]) -> Option<Condition> {
    let (mut stuck, mut has_risen) = (fired.to_vec(), vec![false; net.first.len()]);
    let lacking = |id: u32, has_risen: &[bool]| {
        let needs = net.rules[id as usize]
            .needs
            .iter()
            .filter(|need| !has_risen[need.0 as usize] && net.first[need.0 as usize] < need.1);
        needs.map(|need| need.0).min_by_key(|&counter| users.adding[counter as usize].len())
    };
    loop {
        let free = Vec::from_iter(stuck.extract_if(.., |id| lacking(*id, &has_risen).is_none()));
        if free.is_empty() {
            break;
        }
        free.iter()
            .flat_map(|&id| &net.rules[id as usize].gains)
            .filter(|gain| gain.1 > 0)
            .for_each(|gain| has_risen[gain.0 as usize] = true);
    }
    // One of them, and those that it waits for.
    let (mut group, mut feeders, mut next) = (vec![*stuck.first()?], Vec::new(), 0);
    while let Some(&id) = group.get(next) {
        for &feeder in &users.adding[lacking(id, &has_risen)? as usize] {
            let list = if stuck.contains(&feeder) { &mut group } else { &mut feeders };
            list.extend((!list.contains(&feeder)).then_some(feeder));
        }
        next += 1;
    }
    let firings = |rules: Vec<u32>| AtMost::at_least(rules.into_iter().map(|id| (net.first.len() as u32 + id, 1)), 1);
    Some(Condition::of(false, [firings(group).negated(), firings(feeders)].map(Condition::at_most)))
}
