//! Evaluates a property on every node of a layer.
//!
//! After a partial search a formula has two readings: where it *may* hold, taking the best of all that was not
//! explored, and where it *must*. A property fails only where it may not hold.

use std::ops::Range;
use std::rc::Rc;

use super::layers::{Layer, gone};
use super::search::Search;
use super::state::State;
use super::worker::Worker;
use crate::error::Result;
use crate::model::normal::{self, Normalizer};
use crate::model::{Formula, Id, Kind, PlanId, Probe, Property, Query, Temporal, Term, TransitionId, Var};
use crate::plan;
use crate::store::Store;
use crate::syntax::ast::Paths;
use crate::value::{Val, rows_of};

pub(super) type Set = Rc<Vec<bool>>;

/// A formula about one state, ready to run on the store.
pub(super) struct Leaf {
    plan: PlanId,
    inputs: Vec<Var>,
    /// Its truth is then unknown in every state.
    reads_clock: bool,
    /// The probes among the inputs, a view's count with the plan of its answers.
    probes: Vec<(usize, Probe, Option<PlanId>)>,
}

/// A comparison is false on a value that has left.
fn guarded(formula: &Formula, mortal: &[Var]) -> Formula {
    let inner = |part: &Formula| Box::new(guarded(part, mortal));
    match formula {
        Formula::Cmp(..) => {
            let here = formula.free().into_iter().filter(|var| mortal.contains(var));
            Formula::And(
                here.map(|var| Formula::equal(Term::Var(var), Term::Const(gone())).negated())
                    .chain([formula.clone()])
                    .collect(),
            )
        }
        Formula::Atom(_) | Formula::Domain(..) => formula.clone(),
        Formula::Not(part) => Formula::Not(inner(part)),
        Formula::And(parts) => Formula::And(parts.iter().map(|part| *inner(part)).collect()),
        Formula::Or(parts) => Formula::Or(parts.iter().map(|part| *inner(part)).collect()),
        Formula::Iff(a, b) => Formula::Iff(inner(a), inner(b)),
        Formula::Exists(vars, body) => Formula::Exists(vars.clone(), inner(body)),
        Formula::Aggregate(aggregate) => Formula::Aggregate(Box::new(crate::model::Aggregate {
            condition: *inner(&aggregate.condition),
            ..(**aggregate).clone()
        })),
    }
}

impl Leaf {
    fn new<S: Store>(worker: &mut Worker<'_, S>, property: &Property, formula: &Formula) -> Result<Self> {
        let (shared, store) = (worker.shared, &mut worker.machine.store);
        let model = &*shared.model;
        let is_mortal = |&var: &Var| matches!(&shared.domains.types[property.vars[var].ty.id], domain if domain.open && !domain.rigid);
        let mortal: Vec<Var> = property.formula.followed().into_iter().filter(is_mortal).collect();
        let mut normalizer = Normalizer::new(model, property.vars.clone(), &[Kind::Table, Kind::Place]);
        let (body, inputs) = (normalizer.formula(&guarded(formula, &mortal)), Vec::from_iter(formula.free()));
        let mut reads_clock = body.reads_clock();
        let plan = store.prepare(plan::plan(
            &model.relations,
            &Query { vars: normalizer.vars, head: Vec::new(), body },
            &inputs,
            None,
        )?);
        let mut probes = Vec::new();
        for (at, probe) in
            property.probes.iter().filter_map(|(var, probe)| Some((inputs.iter().position(|own| own == var)?, *probe)))
        {
            reads_clock |= matches!(probe, Probe::Count(place) if model.reads_clock(place));
            let view = if let Probe::Count(place) = probe { model.places[place].query } else { None };
            let answers = view.map(|query| {
                plan::plan(&model.relations, &normal::answers(model, &model.queries[query].query), &[], None)
            });
            probes.push((at, probe, answers.map(|plan| plan.map(|plan| store.prepare(plan))).transpose()?));
        }
        Ok(Self { plan, inputs, reads_clock, probes })
    }

    /// Loads the state, and reads the probes. `None` if one depends on firings that were not followed.
    fn inputs<S: Store>(
        &self,
        worker: &mut Worker<'_, S>,
        search: &Search,
        id: usize,
        state: &mut State,
    ) -> Result<Option<Vec<Val>>> {
        if self.reads_clock {
            return Ok(None);
        }
        search.states.load(id, state);
        worker.load(state)?;
        let (model, edges) = (&*worker.shared.model, search.graph.edges.range(id));
        let mut inputs = vec![Val::Null; self.inputs.len()];
        for &(at, probe, view) in &self.probes {
            inputs[at] = match (probe, view) {
                (Probe::Count(place), Some(plan)) => {
                    let (mut rows, width) = (Vec::new(), model.relations[model.places[place].rel].columns.len());
                    let count = worker.machine.store.select(plan, &[], usize::MAX, &mut rows)?;
                    Val::Int(rows_of(&rows, width, count).collect::<foldhash::HashSet<_>>().len() as i64)
                }
                (Probe::Count(place), None) => Val::Int(
                    state
                        .iter()
                        .filter(|entry| worker.facts.get(entry.0).0 == model.places[place].rel)
                        .map(|entry| i64::from(entry.1))
                        .sum(),
                ),
                (Probe::Deadlock | Probe::Enabled(_), _) => {
                    let wanted = |&transition: &u16| {
                        probe == Probe::Deadlock || probe == Probe::Enabled(TransitionId::new(transition.into()))
                    };
                    let fires = search.graph.transitions[edges.clone()].iter().any(wanted);
                    if !fires && search.graph.is_open(id) {
                        return Ok(None);
                    }
                    Val::bool(fires != (probe == Probe::Deadlock))
                }
            };
        }
        Ok(Some(inputs))
    }

    fn holds<S: Store>(&self, worker: &mut Worker<'_, S>, inputs: &[Val]) -> Result<bool> {
        Ok(worker.machine.store.select(self.plan, inputs, 1, &mut Vec::new())? > 0)
    }
}

/// For each property of the form `AG F`, its name and the leaf that finds a violation.
pub(super) fn invariants<S: Store>(worker: &mut Worker<'_, S>) -> Result<Vec<(String, Leaf)>> {
    let mut found = Vec::new();
    for property in &worker.shared.model.properties {
        if let Temporal::Not(inner) = &property.formula
            && let Temporal::Until(Paths::Some, hold, goal) = &**inner
            && let (Temporal::State(hold), Temporal::State(goal)) = (&**hold, &**goal)
            && hold.is_true()
        {
            found.push((property.name.clone(), Leaf::new(worker, property, goal)?));
        }
    }
    Ok(found)
}

pub(super) fn first_violated<S: Store>(
    worker: &mut Worker<'_, S>,
    search: &Search,
    invariants: &[(String, Leaf)],
    states: Range<usize>,
) -> Result<Option<String>> {
    let mut state = State::new();
    for id in states.filter(|_| !invariants.is_empty()) {
        for (name, leaf) in invariants.iter() {
            if let Some(inputs) = leaf.inputs(worker, search, id, &mut state)?
                && leaf.holds(worker, &inputs)?
            {
                return Ok(Some(name.clone()));
            }
        }
    }
    Ok(None)
}

/// The present value of a fixpoint variable.
#[derive(Clone)]
pub(super) struct Bound<'s> {
    pub layer: Rc<Layer<'s>>,
    pub set: Set,
}

pub(super) struct Checker<'w, 'a, 's, S> {
    pub worker: &'w mut Worker<'a, S>,
    pub search: &'s Search,
    pub property: &'s Property,
    /// The enclosing fixpoints, outermost first.
    pub bound: Vec<Bound<'s>>,
    /// By a subformula's address.
    layers: foldhash::HashMap<usize, Rc<Layer<'s>>>,
    known: foldhash::HashMap<(usize, bool), Set>,
}

fn address(formula: &Temporal) -> usize {
    std::ptr::from_ref(formula).addr()
}

impl<'w, 'a, 's, S: Store> Checker<'w, 'a, 's, S> {
    pub fn new(worker: &'w mut Worker<'a, S>, search: &'s Search, property: &'s Property) -> Self {
        Self { worker, search, property, bound: Vec::new(), layers: Default::default(), known: Default::default() }
    }

    pub fn layer_of(&mut self, quantifier: &Temporal, var: Var, below: &Rc<Layer<'s>>) -> Result<Rc<Layer<'s>>> {
        if let Some(layer) = self.layers.get(&address(quantifier)) {
            return Ok(layer.clone());
        }
        let layer = Rc::new(Layer::quantify(below, var, self.property.vars[var].ty, self.worker)?);
        self.layers.insert(address(quantifier), layer.clone());
        Ok(layer)
    }

    /// Where the formula may hold, or with `may` false, where it must.
    pub fn eval(&mut self, formula: &Temporal, layer: &Rc<Layer<'s>>, may: bool) -> Result<Set> {
        let key = (address(formula), may && !self.search.reasons.is_empty());
        if let Some(known) = self.known.get(&key) {
            return Ok(known.clone());
        }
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
            Temporal::State(formula) => Rc::new(self.leaf(formula, layer, may)?),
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
                each(&|node| above.range(node).iter().any(|&own| set[own as usize]))
            }
            Temporal::Next(paths, inner) => {
                let (set, decisive) = (self.eval(inner, layer, may)?, *paths == Paths::Some);
                let decided = |node| {
                    layer.edges().of(node).iter().any(|&next| set[next as usize] == decisive)
                        || (may == decisive && layer.is_open(node))
                };
                each(&|node| decided(node) == decisive)
            }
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
    pub fn iterate(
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

    fn leaf(&mut self, formula: &Formula, layer: &Layer<'_>, may: bool) -> Result<Vec<bool>> {
        let leaf = Leaf::new(self.worker, self.property, formula)?;
        let mut nodes: Vec<(u32, u32)> = (0..layer.len()).map(|node| (layer.state(node) as u32, node as u32)).collect();
        nodes.sort_unstable();
        let (mut set, mut state) = (vec![may; layer.len()], State::new());
        for same_state in nodes.chunk_by(|a, b| a.0 == b.0) {
            let Some(mut inputs) = leaf.inputs(self.worker, self.search, same_state[0].0 as usize, &mut state)? else {
                continue;
            };
            for &(_, node) in same_state {
                for (at, value) in layer
                    .values(node as usize)
                    .filter_map(|(var, _, value)| Some((leaf.inputs.iter().position(|&own| own == var)?, value)))
                {
                    inputs[at] = value.clone();
                }
                set[node as usize] = leaf.holds(self.worker, &inputs)?;
            }
        }
        Ok(set)
    }
}

/// Works back from the goal. Paths are maximal, so on all paths a deadlock needs the goal itself.
fn until(layer: &Layer<'_>, paths: Paths, hold: &[bool], goal: &[bool], may: bool) -> Vec<bool> {
    // How many more successors must be known to qualify.
    let needed = |node: usize| match (paths, layer.edges().of(node).len() as u32, layer.is_open(node)) {
        (Paths::Some, _, open) => u32::from(!(open && may)),
        (Paths::All, known, true) => known + u32::from(!may),
        (Paths::All, known, false) => known.max(1),
    };
    let mut missing: Vec<u32> = (0..layer.len()).map(needed).collect();
    let mut set: Vec<bool> = (0..layer.len()).map(|node| goal[node] || (hold[node] && missing[node] == 0)).collect();
    let mut found: Vec<u32> = (0..layer.len() as u32).filter(|&node| set[node as usize]).collect();
    while let Some(node) = found.pop() {
        for &before in layer.reversed().of(node as usize) {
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
