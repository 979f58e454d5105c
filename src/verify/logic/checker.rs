//! Evaluates a property on every node of a layer.
//!
//! A formula has two readings: where it *may* hold, taking the best of all that the graph leaves in doubt, and where it
//! *must*. A property holds only where it must, and fails only where it may not hold.

use std::rc::Rc;

use super::automaton::{self, Automaton, Bits, Part, Path};
use super::fairness::Fairness;
use super::layers::{Along, Layer};
use super::runs::{Question, Runs};
use crate::error::Result;
use crate::model::{Formula, Probe, Property, Temporal, Var};
use crate::syntax::ast::Paths;
use crate::verify::leaf::{Enabled, Leaf, Truth};
use crate::verify::search::Search;
use crate::verify::space::state::State;
use crate::verify::space::worker::Worker;

pub(super) type Set = Rc<Vec<bool>>;

/// The present value of a fixpoint variable.
#[derive(Clone)]
pub(super) struct Bound<'s> {
    pub layer: Rc<Layer<'s>>,
    pub set: Set,
}

pub(crate) struct Checker<'w, 'a, 's> {
    worker: &'w mut Worker<'a>,
    search: &'s Search,
    pub(super) fairness: Option<&'s Fairness>,
    pub(super) base: Rc<Layer<'s>>,
    position: usize,
    pub(super) property: &'s Property,
    /// The two readings are the same.
    is_exact: bool,
    /// The enclosing fixpoints, outermost first.
    pub(super) bound: Vec<Bound<'s>>,
    /// By a subformula's address.
    layers: foldhash::HashMap<usize, Rc<Layer<'s>>>,
    known: foldhash::HashMap<(usize, bool), Set>,
    leaves: foldhash::HashMap<usize, Vec<Truth>>,
}

/// An LTL formula in the making.
struct Translation {
    automaton: Automaton,
    tests: Vec<Set>,
    may: bool,
}

fn address(formula: &Temporal) -> usize {
    std::ptr::from_ref(formula).addr()
}

/// Whether the part matters only in the first state.
fn is_outermost(whole: &Temporal, part: &Temporal) -> bool {
    match whole {
        _ if std::ptr::eq(whole, part) => true,
        Temporal::Not(inner) => is_outermost(inner, part),
        Temporal::And(all) | Temporal::Or(all) => all.iter().any(|inner| is_outermost(inner, part)),
        _ => false,
    }
}

fn along(is_hopeful: bool) -> Along {
    if is_hopeful { Along::Any } else { Along::Sure }
}

impl<'w, 'a: 's, 's> Checker<'w, 'a, 's> {
    pub fn new(
        worker: &'w mut Worker<'a>,
        search: &'s Search,
        fairness: Option<&'s Fairness>,
        position: usize,
    ) -> Self {
        let (property, graph) = (&worker.setting.model().properties[position], &search.graph);
        let may_wait =
            |(_, probe): &(Var, Probe)| matches!(probe, Probe::Enabled(id) if worker.setting.timings[*id].may_wait);
        let is_whole = search.reasons.is_empty() && graph.certainties.is_empty() && graph.cuts.is_empty();
        let is_exact =
            is_whole && fairness.is_none() && !worker.setting.data.is_refined && !property.probes.iter().any(may_wait);
        let (layers, known, leaves) = Default::default();
        Self {
            worker,
            search,
            fairness,
            base: Rc::new(Layer::base(search)),
            position,
            property,
            is_exact,
            bound: Vec::new(),
            layers,
            known,
            leaves,
        }
    }

    /// In the first state.
    pub fn truth(&mut self) -> Result<Truth> {
        let (formula, base) = (&self.property.formula, self.base.clone());
        Ok(if self.eval(formula, &base, true)?[0] {
            self.eval(formula, &base, false)?[0].then_some(true)
        } else {
            Some(false)
        })
    }

    pub(super) fn layer_of(&mut self, quantifier: &Temporal, var: Var, below: &Rc<Layer<'s>>) -> Result<Rc<Layer<'s>>> {
        if let Some(layer) = self.layers.get(&address(quantifier)) {
            return Ok(layer.clone());
        }
        let layer = Rc::new(Layer::quantify(
            below,
            var,
            self.worker.setting.data.sorts.of_property(self.position, var),
            self.worker,
        )?);
        self.layers.insert(address(quantifier), layer.clone());
        Ok(layer)
    }

    /// Where the formula may hold, or with `may` false, where it must.
    pub(super) fn eval(&mut self, formula: &Temporal, layer: &Rc<Layer<'s>>, may: bool) -> Result<Set> {
        let key = (address(formula), may && !self.is_exact);
        if let Some(known) = self.known.get(&key) {
            return Ok(known.clone());
        }
        self.worker.budget.check()?;
        let set = self.compute(formula, layer, may)?;
        let mut varies = false;
        formula.walk(&mut |part| varies |= matches!(part, Temporal::Recur(depth) if *depth < self.bound.len()));
        if !varies {
            self.known.insert(key, set.clone());
        }
        Ok(set)
    }

    fn compute(&mut self, formula: &Temporal, layer: &Rc<Layer<'s>>, may: bool) -> Result<Set> {
        let each = |test: &dyn Fn(usize) -> bool| Rc::new((0..layer.len()).map(test).collect::<Vec<bool>>());
        Ok(match formula {
            Temporal::State(formula) if formula.is_true() => each(&|_| true),
            Temporal::State(leaf) => {
                if !self.leaves.contains_key(&address(formula)) {
                    let asked = if is_outermost(&self.property.formula, formula) { 1 } else { layer.len() };
                    let truths = self.leaf(leaf, layer, asked)?;
                    self.leaves.insert(address(formula), truths);
                }
                Rc::new(self.leaves[&address(formula)].iter().map(|truth| truth.unwrap_or(may)).collect())
            }
            Temporal::Not(inner) => self.eval(inner, layer, !may).map(|set| each(&|node| !set[node]))?,
            Temporal::And(parts) | Temporal::Or(parts) => {
                let sets: Vec<Set> = parts.iter().map(|part| self.eval(part, layer, may)).collect::<Result<_>>()?;
                let decisive = matches!(formula, Temporal::Or(_));
                each(&|node| sets.iter().any(|set| set[node] == decisive) == decisive)
            }
            Temporal::Iff(a, b) => {
                let (yes, no) = (
                    [self.eval(a, layer, may)?, self.eval(b, layer, may)?],
                    [self.eval(a, layer, !may)?, self.eval(b, layer, !may)?],
                );
                each(&|node| (yes[0][node] && yes[1][node]) || (!no[0][node] && !no[1][node]))
            }
            Temporal::Exists(var, body) => {
                let above = self.layer_of(formula, *var, layer)?;
                let set = self.eval(body, &above, may)?;
                each(&|node| above.range(node).iter().any(|&member| set[member as usize]))
            }
            Temporal::Next(paths, inner) => {
                let (set, decisive) = (self.eval(inner, layer, may)?, *paths == Paths::Some);
                let decided = |node| {
                    layer.successors(node, along(may == decisive)).any(|(_, next)| set[next] == decisive)
                        || (may == decisive && (layer.is_open(node) || layer.is_stopped(node)))
                };
                each(&|node| decided(node) == decisive)
            }
            Temporal::SomeRun(_) => Rc::new(self.with_runs(formula, layer, may, |runs| runs.starts())?),
            Temporal::Until(Paths::All, ..) if self.fairness.is_some() => self
                .with_runs(formula, layer, !may, |runs| runs.starts())
                .map(|escapes| each(&|node| !escapes[node]))?,
            Temporal::Until(paths, hold, goal) => {
                Rc::new(until(layer, *paths, &self.eval(hold, layer, may)?, &self.eval(goal, layer, may)?, may))
            }
            Temporal::Fixpoint { least, body } => self.iterate(*least, body, layer, may, &mut |_| {})?,
            Temporal::Recur(depth) => {
                let bound = &self.bound[*depth];
                each(&|node| bound.set[layer.project(node, Some(&bound.layer))])
            }
        })
    }

    /// Iterates to the fixpoint, and shows `visit` each approximation after the first.
    pub(super) fn iterate(
        &mut self,
        least: bool,
        body: &Temporal,
        layer: &Rc<Layer<'s>>,
        may: bool,
        visit: &mut dyn FnMut(&Set),
    ) -> Result<Set> {
        let mut set = Rc::new(vec![!least; layer.len()]);
        loop {
            self.bound.push(Bound { layer: layer.clone(), set: set.clone() });
            let next = self.eval(body, layer, may);
            self.bound.pop();
            let next = next?;
            if next == set {
                return Ok(set);
            }
            visit(&next);
            set = next;
        }
    }

    /// The fair runs that meet a [`Temporal::SomeRun`], or that break an `A[F U G]`.
    pub(super) fn with_runs<T>(
        &mut self,
        formula: &Temporal,
        layer: &Rc<Layer<'s>>,
        may: bool,
        work: impl FnOnce(&Runs<'_, 's>) -> T,
    ) -> Result<T> {
        let mut made = Translation { automaton: Automaton::default(), tests: Vec::new(), may };
        let root = match formula {
            Temporal::Until(_, hold, goal) => {
                let path =
                    Path::Release(self.test(hold, false, layer, &mut made)?, self.test(goal, false, layer, &mut made)?);
                made.automaton.add(path)?
            }
            other => self.translate(other, true, layer, &mut made)?,
        };
        let starts = if is_outermost(&self.property.formula, formula) { 1 } else { layer.len() };
        let question = Question {
            layer,
            graph: &self.search.graph,
            fairness: self.fairness,
            along: along(may),
            tests: made.tests,
            starts,
        };
        Ok(work(&Runs::new(question, made.automaton, root, &self.worker.budget)?))
    }

    /// The part that says that the formula has this truth.
    fn translate(
        &mut self,
        formula: &Temporal,
        truth: bool,
        layer: &Rc<Layer<'s>>,
        made: &mut Translation,
    ) -> Result<Part> {
        let mut part = |inner: &Temporal, truth| self.translate(inner, truth, layer, made);
        let path = match formula {
            Temporal::SomeRun(inner) => return part(inner, truth),
            Temporal::Not(inner) => return part(inner, !truth),
            Temporal::And(all) | Temporal::Or(all) => {
                let parts = all.iter().map(|inner| part(inner, truth)).collect::<Result<_>>()?;
                if matches!(formula, Temporal::And(_)) == truth { Path::And(parts) } else { Path::Or(parts) }
            }
            Temporal::Iff(a, b) => {
                let [yes, no] = [
                    Path::And(vec![part(a, true)?, part(b, truth)?]),
                    Path::And(vec![part(a, false)?, part(b, !truth)?]),
                ];
                Path::Or(vec![made.automaton.add(yes)?, made.automaton.add(no)?])
            }
            Temporal::Next(_, inner) => Path::Next(part(inner, truth)?),
            Temporal::Until(_, hold, goal) => {
                (if truth { Path::Until } else { Path::Release })(part(hold, truth)?, part(goal, truth)?)
            }
            _ => return self.test(formula, truth, layer, made),
        };
        made.automaton.add(path)
    }

    fn test(&mut self, formula: &Temporal, truth: bool, layer: &Rc<Layer<'s>>, made: &mut Translation) -> Result<Part> {
        let set: Set =
            Rc::new(self.eval(formula, layer, made.may == truth)?.iter().map(|&holds| holds == truth).collect());
        let bit = made.tests.iter().position(|known| *known == set).unwrap_or(made.tests.len());
        made.tests.extend((bit == made.tests.len()).then_some(set));
        if bit >= Bits::BITS as usize {
            Err(automaton::too_large())
        } else {
            made.automaton.add(Path::Test(bit as u32))
        }
    }

    /// The truth at the first so many nodes.
    fn leaf(&mut self, formula: &Formula, layer: &Layer<'_>, asked: usize) -> Result<Vec<Truth>> {
        let (worker, graph) = (&mut *self.worker, &self.search.graph);
        let (mut leaf, mut enabled) =
            (Leaf::in_search(worker, self.position, formula)?, Enabled::new(worker.setting.model()));
        let mut nodes: Vec<(u32, u32)> = (0..asked).map(|node| (layer.state(node) as u32, node as u32)).collect();
        nodes.sort_unstable();
        let (mut truths, mut state) = (vec![None; layer.len()], State::new());
        for same_state in nodes.chunk_by(|a, b| a.0 == b.0) {
            let id = same_state[0].0 as usize;
            worker.budget.check()?;
            self.search.states.load(id, &mut state);
            worker.load(&state)?;
            enabled.read(worker.setting, graph.firings(id), graph.is_open(id));
            for &(_, node) in same_state {
                layer.values(node as usize).for_each(|(var, _, value)| leaf.values[var] = value.clone());
                truths[node as usize] = leaf.truth_in(worker, &state, &enabled)?;
            }
        }
        Ok(truths)
    }
}

/// Works back from the goal. Paths are maximal, so on all paths a deadlock needs the goal itself.
fn until(layer: &Layer<'_>, paths: Paths, hold: &[bool], goal: &[bool], may: bool) -> Vec<bool> {
    let along = along(may == (paths == Paths::Some));
    // How many more successors must be known to qualify.
    let needed = |node: usize| match (paths, may) {
        (Paths::Some, _) => u32::from(!(may && layer.is_open(node))),
        (Paths::All, true) => layer.successors(node, along).count() as u32 + u32::from(layer.is_deadlock(node)),
        (Paths::All, false) => {
            layer.successors(node, along).count() as u32 + u32::from(layer.is_open(node) || !layer.surely_moves(node))
        }
    };
    let mut missing: Vec<u32> = (0..layer.len()).map(needed).collect();
    let mut set: Vec<bool> = (0..layer.len()).map(|node| goal[node] || (hold[node] && missing[node] == 0)).collect();
    let mut found: Vec<u32> = (0..layer.len() as u32).filter(|&node| set[node as usize]).collect();
    while let Some(node) = found.pop() {
        for &before in layer.reversed(along).of(node as usize) {
            let at = before as usize;
            if !set[at] && hold[at] {
                missing[at] -= 1;
                set[at] = missing[at] == 0;
                found.extend(set[at].then_some(before));
            }
        }
    }
    set
}
