//! A formula about one state, and the properties that only ask whether such a state can be reached.

use super::space::moves::Certainty;
use super::space::setting::Setting;
use super::space::state::{self, State};
use super::space::worker::Worker;
use crate::error::Result;
use crate::model::normal::{self, Normalizer};
use crate::model::{
    Formula, IdVec, Model, PlaceId, PlanId, Probe, Property, Query, RelId, Temporal, Term, TransitionId, Var,
};
use crate::plan;
use crate::store::Store;
use crate::syntax::ast::Paths;
use crate::value::{Val, rows_of};

/// `None` if it is true of some of the snapshots that a state stands for, or may be.
pub(super) type Truth = Option<bool>;

/// With more probes of unknown truth than this, their combinations are not tried.
const MOST_UNKNOWN: usize = 6;

/// What a value of a sort that keeps getting new ones turns into when it leaves. It equals nothing, itself included.
pub(super) fn gone() -> Val {
    Val::bytes(&[], false)
}

/// The distinct answers of a view place.
pub(super) struct Answers {
    plan: PlanId,
    width: usize,
}

impl Answers {
    /// `None` for a control place.
    pub fn of(model: &Model, store: &mut dyn Store, place: PlaceId) -> Result<Option<Self>> {
        let Some(query) = model.places[place].query else { return Ok(None) };
        let query = normal::answers(model, &model.queries[query].query);
        Ok(Some(Self {
            plan: store.prepare(plan::plan(&model.relations, &query, &[], None)?),
            width: query.head.len(),
        }))
    }

    pub fn with<T>(&self, store: &mut dyn Store, work: impl FnOnce(&[&[Val]]) -> T) -> Result<T> {
        let mut cells = Vec::new();
        let count = store.select(self.plan, &[], usize::MAX, &mut cells)?;
        let mut answers = Vec::from_iter(rows_of(&cells, self.width, count));
        answers.sort_unstable();
        answers.dedup();
        Ok(work(&answers))
    }
}

/// Which transitions a state enables.
pub(super) struct Enabled {
    truths: IdVec<TransitionId, Truth>,
    touched: Vec<TransitionId>,
    is_open: bool,
    pub deadlock: Truth,
}

impl Enabled {
    pub fn new(model: &Model) -> Self {
        Self { truths: model.transitions.map(|_| Some(false)), touched: Vec::new(), is_open: false, deadlock: None }
    }

    pub fn set(&mut self, id: TransitionId, truth: Truth) {
        self.touched.push(id);
        self.truths[id] = if self.truths[id] == Some(true) { Some(true) } else { truth };
    }

    /// A transition that may have to wait can fire, and yet need not be enabled now.
    pub fn read(&mut self, setting: &Setting, firings: impl Iterator<Item = (TransitionId, Certainty)>, is_open: bool) {
        self.touched.drain(..).for_each(|id| self.truths[id] = Some(false));
        (self.is_open, self.deadlock) = (is_open, (!is_open).then_some(true));
        for (id, certainty) in firings {
            let (timing, fires) = (setting.timings[id], certainty > Certainty::Perhaps);
            self.set(id, (fires && !timing.may_wait && !timing.is_clocked).then_some(true));
            self.deadlock = if fires { Some(false) } else { self.deadlock.filter(|&is_dead| !is_dead) };
        }
    }

    pub fn read_exits(&mut self, worker: &Worker<'_>) {
        let firings = worker.exits.taken.iter().chain(&worker.exits.cut).filter(|exit| exit.found.result.is_ok());
        self.read(
            worker.setting,
            firings.map(|exit| (exit.found.transition, exit.certainty)),
            worker.exits.gap.is_some() || worker.setting.data.gap.is_some(),
        );
    }

    fn of(&self, id: TransitionId) -> Truth {
        self.truths[id].filter(|&truth| truth || !self.is_open)
    }
}

enum Gauge {
    Deadlock,
    Enabled(TransitionId),
    Tokens(RelId),
    Answers(Answers),
}

/// Ready to run on one store.
pub(super) struct Leaf {
    body: Formula,
    /// `None` if the formula reads nothing but its inputs.
    plan: Option<PlanId>,
    inputs: Vec<Var>,
    gauges: Vec<(Var, Gauge)>,
    reads_clock: bool,
    /// The caller sets those of the followed variables.
    pub values: Vec<Val>,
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
    pub fn new(
        model: &Model,
        store: &mut dyn Store,
        property: &Property,
        formula: &Formula,
        mortal: &[Var],
    ) -> Result<Self> {
        let mut normalizer = Normalizer::over_snapshot(model, property.vars.clone());
        let (body, free) = (normalizer.formula(&guarded(formula, mortal)), formula.free());
        let (mut reads_clock, mut gauges) = (body.reads_clock(), Vec::new());
        for &(var, probe) in property.probes.iter().filter(|(var, _)| free.contains(var)) {
            reads_clock |= matches!(probe, Probe::Count(place) if model.reads_clock(place));
            gauges.push((
                var,
                match probe {
                    Probe::Deadlock => Gauge::Deadlock,
                    Probe::Enabled(id) => Gauge::Enabled(id),
                    Probe::Count(place) => {
                        Answers::of(model, store, place)?.map_or(Gauge::Tokens(model.places[place].rel), Gauge::Answers)
                    }
                },
            ));
        }
        let needs_store = reads_clock
            || body.any(|part| matches!(part, Formula::Atom(_) | Formula::Domain(..) | Formula::Exists(..)));
        let (inputs, query) = (Vec::from_iter(free), Query { vars: normalizer.vars, head: Vec::new(), body });
        let plan = needs_store.then(|| plan::plan(&model.relations, &query, &inputs, None)).transpose()?;
        let (plan, values) = (plan.map(|plan| store.prepare(plan)), vec![Val::Null; property.vars.len()]);
        Ok(Self { body: query.body, plan, inputs, gauges, reads_clock, values })
    }

    /// Of the property at this position.
    pub fn in_search(worker: &mut Worker<'_>, position: usize, formula: &Formula) -> Result<Self> {
        let (data, model) = (&worker.setting.data, worker.setting.model());
        let property = &model.properties[position];
        let is_mortal = |&var: &Var| data.sorts[data.sorts.of_property(position, var)].is_recycled();
        let mortal = Vec::from_iter(property.formula.followed().into_iter().filter(is_mortal));
        Self::new(model, &mut *worker.machine.store, property, formula, &mortal)
    }

    /// In the snapshot that the store holds, at the store's time.
    pub fn truth(&mut self, store: &mut dyn Store, sizes: &IdVec<RelId, u64>, enabled: &Enabled) -> Result<Truth> {
        let mut unknown = Vec::new();
        for (var, gauge) in &self.gauges {
            let mut flag = |truth: Truth| {
                unknown.extend(truth.is_none().then_some(*var));
                Val::bool(truth == Some(true))
            };
            self.values[*var] = match gauge {
                Gauge::Deadlock => flag(enabled.deadlock),
                Gauge::Enabled(id) => flag(enabled.of(*id)),
                Gauge::Tokens(rel) => Val::Int(sizes[*rel] as i64),
                Gauge::Answers(answers) => Val::Int(answers.with(store, |all| all.len() as i64)?),
            };
        }
        if unknown.len() > MOST_UNKNOWN {
            return Ok(None);
        }
        let first = self.holds(store)?;
        for bits in 1..1u32 << unknown.len() {
            unknown.iter().enumerate().for_each(|(bit, &var)| self.values[var] = Val::bool(bits >> bit & 1 == 1));
            if self.holds(store)? != first {
                return Ok(None);
            }
        }
        Ok(Some(first))
    }

    fn holds(&self, store: &mut dyn Store) -> Result<bool> {
        let Some(plan) = self.plan else { return Ok(self.body.holds(&self.values)) };
        let inputs: crate::value::Row = self.inputs.iter().map(|&var| self.values[var].clone()).collect();
        Ok(store.select(plan, &inputs, 1, &mut Vec::new())? > 0)
    }

    /// In the loaded state, whichever of its deadlines have come.
    pub fn truth_in(&mut self, worker: &mut Worker<'_>, state: &State, enabled: &Enabled) -> Result<Truth> {
        let mut ask = |worker: &mut Worker<'_>| worker.with_store(|store, sizes| self.truth(store, sizes, enabled));
        let mut truth = ask(worker)?;
        if !self.reads_clock {
            return Ok(truth);
        }
        let (Some(lapses), mut later) = (worker.lapses(state), State::new()) else { return Ok(None) };
        for lapse in &lapses[1..] {
            state::apply(state, lapse, &mut later);
            worker.load(&later)?;
            let then = worker.with_store(|store, sizes| self.truth(store, sizes, enabled))?;
            truth = truth.filter(|_| truth == then);
        }
        worker.load(state).map(|()| truth)
    }
}

/// What it means for a property if a state is found.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Meaning {
    Holds,
    Fails,
    /// The left side of its `->` can be true, so it does not hold vacuously.
    Applies,
}

/// A closed formula that a search looks out for.
#[derive(Clone)]
pub(super) struct Goal {
    pub property: usize,
    pub formula: Formula,
    pub meaning: Meaning,
}

/// What must be reached, and whether the formula then holds.
fn reached(formula: &Temporal) -> Option<(&Temporal, bool)> {
    match formula {
        Temporal::Not(inner) => reached(inner).map(|(goal, holds)| (goal, !holds)),
        Temporal::Until(Paths::Some, hold, goal) if matches!(&**hold, Temporal::State(hold) if hold.is_true()) => {
            Some((goal, true))
        }
        _ => None,
    }
}

/// Of the negation of `forall x. P -> Q`, that is `exists x. P`.
fn premise(violation: &Temporal) -> Option<Formula> {
    fn of_state(violation: &Formula) -> Option<Formula> {
        match violation {
            Formula::Exists(vars, body) => Some(Formula::Exists(vars.clone(), Box::new(of_state(body)?))),
            Formula::Not(rule) if let Formula::Or(parts) = &**rule => Some(parts.first()?.clone().negated()),
            _ => None,
        }
    }
    match violation {
        Temporal::State(formula) => of_state(formula),
        Temporal::Exists(var, body) => Some(Formula::Exists(vec![*var], Box::new(premise(body)?))),
        Temporal::Not(rule)
            if let Temporal::Or(parts) = &**rule
                && let Some(Temporal::State(first)) = parts.first() =>
        {
            Some(first.clone().negated())
        }
        Temporal::And(parts) if let Some(Temporal::State(first)) = parts.first() => Some(first.clone()),
        _ => None,
    }
}

impl Goal {
    /// For `EF F` and `AG F`.
    pub fn deciding(model: &Model, position: usize) -> Option<Self> {
        let (Temporal::State(formula), holds) = reached(&model.properties[position].formula)? else { return None };
        Some(Self {
            property: position,
            formula: formula.clone(),
            meaning: if holds { Meaning::Holds } else { Meaning::Fails },
        })
    }

    /// For `AG forall x. P -> Q`.
    pub fn premise(model: &Model, position: usize) -> Option<Self> {
        let property = Some(&model.properties[position]).filter(|property| property.text.contains("->"))?;
        let (violation, _) = reached(&property.formula).filter(|(_, holds)| !holds)?;
        Some(Self { property: position, formula: premise(violation)?, meaning: Meaning::Applies })
    }

    pub fn probes<'a>(&self, model: &'a Model) -> impl Iterator<Item = (Var, Probe)> + 'a {
        let free = self.formula.free();
        model.properties[self.property].probes.iter().copied().filter(move |(var, _)| free.contains(var))
    }
}
