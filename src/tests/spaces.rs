//! `verify`, with and without symmetry, against a checker that tries every value of every variable in every state.

use std::collections::{BTreeMap, BTreeSet};

use super::naive::{Reading, Snapshot, Tuple};
use super::random::{Flavor, Random, Scope};
use super::search;
use crate::model::{Model, Probe, Property, Temporal, TransitionId, Type};
use crate::store;
use crate::syntax::ast::Paths;
use crate::value::Val;
use crate::verify::Options;
use crate::verify::report::Truth;

const MOST_STATES: usize = 60;

struct Space<'a> {
    model: &'a Model,
    states: Vec<Snapshot>,
    /// Each state's edges: the transition, whether it commits, and the target.
    edges: Vec<Vec<(TransitionId, bool, usize)>>,
    /// The type whose values are followed only while they stay.
    open: Option<Type>,
    /// Those of its values that the net names, which are followed for ever.
    constants: BTreeSet<Val>,
}

impl<'a> Space<'a> {
    fn explore(model: &'a Model, first: Snapshot) -> Option<Self> {
        let invented = model.transitions.iter().flat_map(|transition| &transition.vars[transition.input_count()..]);
        let mut space = Self {
            model,
            states: vec![first],
            edges: Vec::new(),
            open: invented.map(|variable| variable.ty).next(),
            constants: BTreeSet::new(),
        };
        space.constants = space.open.map(|ty| crate::verify::constants(model, ty)).unwrap_or_default();
        while let Some(state) = space.states.get(space.edges.len()).cloned() {
            let mut edges = Vec::new();
            for (id, bindings) in model.transitions.ids().zip(state.enabled(model)) {
                let transition = &model.transitions[id];
                // Every value that a random net can name, and one that it cannot.
                let inputs = |ty: Type| {
                    let held = state.domain(model, ty, true);
                    let absent = (0..4)
                        .chain((10..).find(|&n| !held.contains(&Val::Int(n))))
                        .map(Val::Int)
                        .filter(|value| !held.contains(value));
                    absent.chain(held.iter().filter(|_| transition.fresh.is_empty()).cloned()).map(Some).collect()
                };
                let extras: Vec<Option<Val>> =
                    transition.vars.get(transition.input_count()).map_or(vec![None], |variable| inputs(variable.ty));
                for binding in bindings.iter().flat_map(|given| {
                    extras.iter().map(move |extra| given.iter().chain(extra).cloned().collect::<Tuple>())
                }) {
                    let (next, commits) = state.fire(model, transition, &binding);
                    let target = space.states.iter().position(|known| *known == next).unwrap_or(space.states.len());
                    space.states.extend((target == space.states.len()).then_some(next));
                    edges.push((id, commits, target));
                }
            }
            space.edges.push(edges);
            if space.states.len() > MOST_STATES {
                return None;
            }
        }
        Some(space)
    }

    fn rollbacks(&self, id: TransitionId) -> &'static str {
        let occurs = |commits: bool| self.edges.iter().flatten().any(|edge| (edge.0, edge.1) == (id, commits));
        [["dead", "always"], ["never", "sometimes"]][usize::from(occurs(true))][usize::from(occurs(false))]
    }

    fn is_live(&self, id: TransitionId) -> bool {
        let mut reaches = vec![false; self.states.len()];
        for _ in 0..self.states.len() {
            reaches = self.edges.iter().map(|edges| edges.iter().any(|edge| edge.0 == id || reaches[edge.2])).collect();
        }
        !reaches.contains(&false)
    }
}

/// A state, and the values of the quantifiers around.
type Point = (usize, Tuple);

struct Naive<'a> {
    space: &'a Space<'a>,
    property: &'a Property,
    fixpoints: Vec<BTreeMap<Point, bool>>,
}

impl Naive<'_> {
    fn successors(&self, (state, env): &Point) -> BTreeSet<Point> {
        let follow = |target: usize| {
            let held = self.space.open.map(|ty| (ty, self.space.states[target].domain(self.space.model, ty, true)));
            let has_left = |value: &Val, ty: Type| {
                held.as_ref().is_some_and(|held| {
                    held.0 == ty && !value.is_null() && !self.space.constants.contains(value) && !held.1.contains(value)
                })
            };
            (
                target,
                env.iter()
                    .zip(&self.property.vars)
                    .map(
                        |(value, variable)| {
                            if has_left(value, variable.ty) { Val::bytes(&[], false) } else { value.clone() }
                        },
                    )
                    .collect(),
            )
        };
        self.space.edges[*state].iter().map(|edge| follow(edge.2)).collect()
    }

    /// Iterates `step` over all the points that one can reach.
    fn fixpoint(&mut self, from: &Point, least: bool, step: &dyn Fn(&mut Self, &Point) -> bool) -> bool {
        let (mut points, mut open) = (BTreeMap::new(), vec![from.clone()]);
        while let Some(point) = open.pop() {
            if points.insert(point.clone(), !least).is_none() {
                open.extend(self.successors(&point));
            }
        }
        loop {
            self.fixpoints.push(points.clone());
            let next: BTreeMap<Point, bool> = points.keys().map(|point| (point.clone(), step(self, point))).collect();
            if self.fixpoints.pop().unwrap() == next {
                return next[from];
            }
            points = next;
        }
    }

    fn holds(&mut self, formula: &Temporal, point: &Point) -> bool {
        let (model, snapshot) = (self.space.model, &self.space.states[point.0]);
        match formula {
            Temporal::State(formula) => {
                let (mut env, edges) = (point.1.clone(), &self.space.edges[point.0]);
                for &(var, probe) in &self.property.probes {
                    env[var] = match probe {
                        Probe::Deadlock => Val::bool(edges.is_empty()),
                        Probe::Enabled(id) => Val::bool(edges.iter().any(|edge| edge.0 == id)),
                        Probe::Count(place) => Val::Int(snapshot.rows(model, model.places[place].rel).len() as i64),
                    };
                }
                Reading {
                    model,
                    snapshot,
                    types: self.property.vars.iter().map(|variable| variable.ty).collect(),
                    with_tokens: true,
                }
                .holds(formula, &mut env)
            }
            Temporal::Not(inner) => !self.holds(inner, point),
            Temporal::And(parts) => parts.iter().all(|part| self.holds(part, point)),
            Temporal::Or(parts) => parts.iter().any(|part| self.holds(part, point)),
            Temporal::Iff(a, b) => self.holds(a, point) == self.holds(b, point),
            Temporal::Exists(var, body) => {
                snapshot.domain(model, self.property.vars[*var].ty, true).into_iter().any(|value| {
                    let mut env = point.1.clone();
                    env[*var] = value;
                    self.holds(body, &(point.0, env))
                })
            }
            Temporal::Next(Paths::Some, inner) => self.successors(point).iter().any(|next| self.holds(inner, next)),
            Temporal::Next(Paths::All, inner) => self.successors(point).iter().all(|next| self.holds(inner, next)),
            Temporal::Until(paths, hold, goal) => {
                let known = std::cell::RefCell::new(BTreeMap::new());
                self.fixpoint(point, true, &|oracle, point| {
                    let next: Vec<bool> = oracle
                        .successors(point)
                        .iter()
                        .map(|next| oracle.fixpoints[oracle.fixpoints.len() - 1][next])
                        .collect();
                    let (hold, goal) = *known
                        .borrow_mut()
                        .entry(point.clone())
                        .or_insert_with(|| (oracle.holds(hold, point), oracle.holds(goal, point)));
                    goal || (hold && next.contains(&true) && (*paths == Paths::Some || !next.contains(&false)))
                })
            }
            Temporal::Fixpoint { least, body } => {
                self.fixpoint(point, *least, &|oracle, point| oracle.holds(body, point))
            }
            Temporal::SomeRun(_) => unreachable!("its twin stands for it"),
            // A random property has its variable right under its own fixpoint's modal operator.
            Temporal::Recur(_) => self.fixpoints[self.fixpoints.len() - 1][point],
        }
    }
}

fn property(random: &mut Random, depth: usize, scope: &Scope) -> String {
    let place = random.pick(&random.places.clone());
    let inner = |random: &mut Random| property(random, depth - 1, scope);
    match if depth == 0 { random.below(6) } else { 6 + random.below(9) } {
        0 | 1 => random.formula(0, scope),
        2..=4 => format!("@{}", random.atom(&place, scope)),
        5 => random.pick(&["deadlock".to_owned(), "enabled(t1)".to_owned(), format!("count(@{}) > 1", place.0)]),
        6 => format!("({} {} {})", inner(random), random.pick(&["and", "or", "->", "<->"]), inner(random)),
        7..=9 => format!("{} {}", random.pick(&["AG", "AF", "AX", "EG", "EF", "EX", "not EF"]), inner(random)),
        10 => format!("{}[{} U {}]", random.pick(&["A", "E"]), property(random, 0, scope), inner(random)),
        11 => format!(
            "({} X. {} {} {} X)",
            random.pick(&["mu", "nu"]),
            property(random, 0, scope),
            random.pick(&["and", "or"]),
            random.pick(&["<>", "[]"])
        ),
        _ => {
            let ty = random.pick(&["key", "key", "string"]);
            let variable = random.variable(ty);
            let binder = format!("{} {}: {ty}", random.pick(&["forall", "exists"]), variable.0);
            format!("({binder}. {})", property(random, depth - 1, &[scope.clone(), vec![variable]].concat()))
        }
    }
}

/// An LTL formula, and one of CTL that says the same.
fn twins(random: &mut Random) -> [String; 2] {
    let variable = random.variable("key");
    let (x, scope) = (variable.0.clone(), vec![variable]);
    let [p, q, px, qx] = [&Scope::new(), &Scope::new(), &scope, &scope].map(|scope| property(random, 0, scope));
    random.pick(&[
        [format!("LTL G F {p}"), format!("AG AF {p}")],
        [format!("LTL ({p}) U ({q})"), format!("A[{p} U {q}]")],
        [format!("LTL not F (({p}) and G {q})"), format!("not EF (({p}) and EG {q})")],
        [format!("LTL G forall {x}: key. ({px}) -> F {qx}"), format!("AG forall {x}: key. ({px}) -> AF {qx}")],
    ])
}

#[test]
fn verdicts_are_the_same_with_symmetry_without_it_and_naively() {
    let (mut verdicts, mut merged, mut refuted_early) = ([0, 0], 0, 0);
    for seed in super::seeds(250) {
        let mut random = Random::extended(seed, Flavor::Finite);
        let mut net = random.net();
        (0..6).for_each(|at| {
            net += &format!("properties.f{at} = \"{}\"\n", property(&mut random, 1 + at % 3 + at / 5, &Scope::new()))
        });
        let [linear, branching] = twins(&mut random);
        net += &format!("properties.branching = \"{branching}\"\nproperties.linear = \"{linear}\"\n");
        let mut session = super::session(&net, store::in_memory().unwrap());
        let model = session.model();
        let Some(space) = Space::explore(&model, Snapshot::of(&model, &mut *session.machine.store))
            .filter(|space| space.states.len() > 2)
        else {
            continue;
        };
        let found = [true, false]
            .map(|symmetry| search(&net, Options { symmetry, max_states: Some(10_000), ..Options::default() }));
        let spaces = found.each_ref().map(|report| report.space.as_ref().unwrap());
        let reduced = search(&net, Options { only_properties: true, max_states: Some(10_000), ..Options::default() });
        let partial = search(&net, Options { max_states: Some(spaces[0].states / 2 + 1), ..Options::default() });
        merged += usize::from(spaces[0].states < spaces[1].states);
        assert_eq!(spaces[0].conflicts, spaces[1].conflicts, "seed {seed}\n{net}");
        for (whole, explored) in found.iter().zip(spaces) {
            assert!(whole.complete, "seed {seed}: {:?}\n{net}", whole.reasons);
            assert_eq!(explored.deadlocks > 0, space.edges.iter().any(Vec::is_empty), "seed {seed}\n{net}");
            for (id, (name, kind)) in model.transitions.ids().zip(&explored.rollbacks) {
                assert_eq!(
                    (*kind, explored.live_transitions.contains(name)),
                    (space.rollbacks(id), space.is_live(id)),
                    "seed {seed}, {name}\n{net}"
                );
            }
        }
        for at in 0..model.properties.len() {
            // The last is the twin of the one before.
            let property = &model.properties[at.min(model.properties.len() - 2)];
            let holds = Naive { space: &space, property, fixpoints: Vec::new() }
                .holds(&property.formula, &(0, vec![Val::Null; property.vars.len()]));
            assert_eq!(
                [&found[0], &found[1], &reduced].map(|report| report.properties[at].1.verdict),
                [if holds { Truth::Holds } else { Truth::Fails }; 3],
                "seed {seed}, f{at}\n{net}"
            );
            let early = partial.properties[at].1.verdict;
            assert!(
                early == Truth::Unknown || (early == Truth::Holds) == holds,
                "seed {seed}, f{at} {early:?} after a partial search\n{net}"
            );
            refuted_early += usize::from(!partial.complete && early == Truth::Fails);
            verdicts[usize::from(holds)] += 1;
        }
        let traces = found[0]
            .properties
            .iter()
            .map(|property| &property.1.trace)
            .chain(spaces[0].rollback_witnesses.iter().map(|witness| &witness.trace));
        for trace in traces.filter(|trace| trace.len() > 1) {
            super::replayed(&net, trace);
        }
    }
    assert!(
        verdicts.iter().all(|&count| count > 100) && merged > 3 && refuted_early > 30,
        "too few cases: {verdicts:?}, {merged}, {refuted_early}"
    );
}
