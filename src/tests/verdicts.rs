//! No run of the live engine contradicts a verdict, every counterexample replays, and no shortcut changes a verdict.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use super::processes;
use super::random::{Flavor, Random};
use crate::live::Session;
use crate::model::{Assertion, Choices, check};
use crate::store::{self, Binding};
use crate::syntax::document::Text;
use crate::time::{self, SECOND};
use crate::value::Val;
use crate::verify::Options;
use crate::verify::report::{Method, Truth};

const STATES: usize = 4;

/// For each snapshot of a random run: the truth of each formula.
struct Run {
    truths: Vec<Vec<bool>>,
    has_ended: bool,
}

fn truths(session: &mut Session, formulas: &[Vec<Assertion>]) -> Vec<bool> {
    formulas
        .iter()
        .map(|parts| parts.iter().all(|part| session.write(|session| session.holds(part)).unwrap()))
        .collect()
}

/// Fires any enabled binding with any inputs, and says whether there was one.
fn fire_any(session: &mut Session, random: &mut Random) -> bool {
    let (model, mut all) = (session.model(), Vec::new());
    for id in model.transitions.ids() {
        all.extend(session.machine.enabled(id, &[], 10).unwrap().into_iter().map(|inputs| (id, inputs)));
    }
    let Some((id, mut values)) = (!all.is_empty()).then(|| random.pick(&all)) else { return false };
    values.resize(model.transitions[id].vars.len(), Val::Null);
    for external in model.transitions[id].externals.iter().filter(|external| !matches!(external.choices, Choices::Note))
    {
        let all = [-2, 0, 1, 3, 7, 8, 10, 11, 500].map(Val::Int).into_iter().chain([Val::text("x")]);
        let fits = |value: &Val| value.fits(model.transitions[id].vars[external.var].ty.base) && external.allows(value);
        values[external.var] = random.pick(&Vec::from_iter(all.filter(fits)));
    }
    let mut binding = Binding::new(&model, id, &values);
    session.machine.make_fresh(&mut binding).and_then(|()| session.machine.fire(&binding)).unwrap();
    true
}

fn run(net: &str, formulas: &[Vec<Assertion>], random: &mut Random) -> Run {
    let (mut session, now) =
        (super::session(net, store::in_memory().unwrap()), Arc::new(AtomicI64::new(time::wall_clock()())));
    let clock = now.clone();
    session.clock = Arc::new(move || clock.load(Ordering::Relaxed));
    let mut run = Run { truths: vec![truths(&mut session, formulas)], has_ended: false };
    let mut has_waited = false;
    for _ in 0..14 {
        let has_fired = session.write(|session| Ok(fire_any(session, random))).unwrap();
        run.truths.push(truths(&mut session, formulas));
        if !has_fired && has_waited {
            return Run { has_ended: true, ..run };
        }
        has_waited = !has_fired;
        now.fetch_add(
            if has_waited { 1_000_000 } else { random.pick(&[0, 0, 0, 700, 4000]) } * SECOND,
            Ordering::Relaxed,
        );
    }
    run
}

#[test]
fn no_run_contradicts_a_verdict_and_every_counterexample_replays() {
    let (mut proved, mut refuted, mut refined) = (0, 0, 0);
    for seed in super::seeds(50) {
        let mut random = Random::new(seed, Flavor::Ints);
        let (mut net, has_deadline) = processes::net(&mut random);
        let states = [(); STATES].map(|()| processes::state(&mut random, has_deadline));
        for (position, state) in states.iter().enumerate() {
            net +=
                &format!("properties.never{position} = 'AG not {state}'\nproperties.ever{position} = 'AF {state}'\n");
        }
        let options = Options { max_states: Some(600), conflicts: false, ..Options::default() };
        // With an `AF`, the whole state space would be searched for the invariants too.
        let invariants = net.lines().filter(|line| !line.starts_with("properties.ever")).collect::<Vec<_>>().join("\n");
        let (found, reduced) = (
            super::search(&net, options.clone()),
            super::search(&invariants, Options { only_properties: true, ..options }),
        );
        let model = super::session(&net, store::in_memory().unwrap()).model();
        let formulas = states.each_ref().map(|state| check::expectation(&model, &Text::whole(state, 0)).unwrap());
        let runs = [(); 5].map(|()| run(&net, &formulas, &mut random));
        for (position, (name, plain)) in found.properties.iter().enumerate() {
            let other = reduced.properties.iter().find(|other| other.0 == *name).map_or(plain, |other| &other.1);
            let (state, is_invariant, context) =
                (&states[position / 2], position % 2 == 0, format!("seed {seed}, {name}\n{net}"));
            let is_met = |run: &Run| run.truths.iter().any(|truths| truths[position / 2]);
            let is_refuted =
                runs.iter().any(|run| if is_invariant { is_met(run) } else { run.has_ended && !is_met(run) });
            assert!(
                plain.verdict == other.verdict || [plain.verdict, other.verdict].contains(&Truth::Unknown),
                "{context}"
            );
            for verdict in [plain, other] {
                assert!(verdict.verdict != Truth::Holds || !is_refuted, "{context}");
                if verdict.verdict == Truth::Fails {
                    assert!(verdict.replays, "{context}");
                    let mut session = super::replayed(&net, &verdict.trace);
                    let is_timeless = !["late", "enabled", "deadlock"].iter().any(|word| state.contains(word));
                    assert!(
                        !is_invariant || !is_timeless || truths(&mut session, &formulas)[position / 2],
                        "{context}"
                    );
                }
            }
            (proved, refuted) = (
                proved + usize::from(plain.verdict == Truth::Holds),
                refuted + usize::from(plain.verdict == Truth::Fails),
            );
            refined += usize::from(plain.method == Some(Method::RefinedSpace));
        }
    }
    assert!(proved > 60 && refuted > 60 && refined > 60, "{proved}, {refuted}, {refined}");
}
