//! Enablement (Definition "Transition enablement"): tests a binding, and searches for bindings.

use std::ops::ControlFlow;

use smallvec::SmallVec;

use super::Machine;
use crate::error::Result;
use crate::model::{Id, IdVec, Model, PlanId, Transition, TransitionId, Var};
use crate::plan;
use crate::plan::conditions::{self, Condition};
use crate::store::{Store, TokenId};
use crate::value::{Row, Val};

/// The ids of a binding's oldest tokens, arc by arc.
pub(super) type Age = SmallVec<[TokenId; 2]>;

/// A condition, with what it takes to test one candidate.
pub(crate) struct Matcher {
    pub condition: Condition,
    /// Each arc with those of its rivals that are in the condition.
    arcs: Vec<(usize, Vec<usize>)>,
    beyond_tokens: Option<PlanId>,
    /// The plans by which variables are given.
    plans: Vec<(Vec<Var>, PlanId)>,
    /// The binding under test.
    pub env: Vec<Val>,
    pub(super) age: Age,
    rows: Vec<Val>,
}

/// Calls `visit` with each combination of the externals' values in `env`, until it breaks.
pub(crate) fn each_choice<T>(
    transition: &Transition,
    externals: &[usize],
    env: &mut [Val],
    visit: &mut dyn FnMut(&mut [Val]) -> ControlFlow<T>,
) -> ControlFlow<T> {
    let Some((&first, rest)) = externals.split_first() else { return visit(env) };
    let external = &transition.externals[first];
    (0..external.size().unwrap_or(0)).try_for_each(|n| {
        env[external.var] = external.nth(n);
        each_choice(transition, rest, env, visit)
    })
}

impl Matcher {
    pub fn new(transition: &Transition, condition: Condition) -> Self {
        let within = |at: usize| {
            transition.inputs[at].rivals.iter().copied().filter(|rival| condition.arcs.contains(rival)).collect()
        };
        Self {
            arcs: condition.arcs.iter().map(|&at| (at, within(at))).collect(),
            beyond_tokens: None,
            plans: Vec::new(),
            env: vec![Val::Null; transition.vars.len().max(condition.query.vars.len())],
            age: Age::new(),
            rows: Vec::new(),
            condition,
        }
    }

    #[inline(always)]
    pub fn load(&mut self, row: &[Val]) {
        for (&var, value) in self.condition.query.head.iter().zip(row) {
            self.env[var] = value.clone();
        }
    }

    /// Whether every place has enough tokens. Inscriptions that bind to the same tuple add up.
    #[inline(always)]
    fn has_tokens(&mut self, transition: &Transition, store: &mut impl Store) -> Result<bool> {
        self.age.clear();
        for (at, rivals) in &self.arcs {
            let arc = &transition.inputs[*at];
            let oldest = arc.with_token(
                &self.env,
                #[inline(always)]
                |token| {
                    let mut need = arc.count;
                    for rival in rivals.iter().map(|&rival| &transition.inputs[rival]) {
                        need += rival.with_token(&self.env, |other| if other == token { rival.count } else { 0 });
                    }
                    store.oldest(arc.rel, token, need)
                },
            );
            match oldest? {
                Some(id) => self.age.push(id),
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Whether some values of the externals that are still `open` satisfy the guard.
    fn has_externals(&mut self, transition: &Transition, open: &[usize]) -> bool {
        let mut test = |env: &mut [Val]| {
            if transition.external_guard.holds(env) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        !self.condition.guards_externals || each_choice(transition, open, &mut self.env, &mut test).is_break()
    }

    /// The rest of the test, for a row that the condition's query has just given.
    #[inline(always)]
    pub fn completes(&mut self, transition: &Transition, store: &mut impl Store) -> Result<bool> {
        Ok(self.has_tokens(transition, store)?
            && (!self.condition.guards_externals || self.has_externals(transition, &transition.guarded)))
    }

    /// The whole test of the binding in `env`.
    #[inline]
    pub fn admits(
        &mut self,
        model: &Model,
        transition: &Transition,
        store: &mut impl Store,
        row: &[Val],
    ) -> Result<bool> {
        self.load(row);
        if !self.condition.guard.holds(&self.env) || !self.completes(transition, store)? {
            return Ok(false);
        }
        let Some(query) = &self.condition.beyond_tokens else { return Ok(true) };
        let plan = match self.beyond_tokens {
            Some(plan) => plan,
            None => *self.beyond_tokens.insert(store.prepare(plan::plan(
                &model.relations,
                query,
                &self.condition.query.head,
                None,
            )?)?),
        };
        Ok(store.select(plan, row, 1, &mut self.rows)? > 0)
    }

    /// The plan of the condition's query for given values of some variables.
    pub fn plan(&mut self, model: &Model, store: &mut impl Store, known: &[Var]) -> Result<PlanId> {
        if let Some((_, plan)) = self.plans.iter().find(|(own, _)| own == known) {
            return Ok(*plan);
        }
        let plan = store.prepare(plan::plan(
            &model.relations,
            &self.condition.query,
            known,
            self.condition.anchor.as_ref(),
        )?)?;
        self.plans.push((known.to_vec(), plan));
        Ok(plan)
    }

    /// Puts all bindings into `out`, in the order of their values, and says how many there are.
    pub fn all(
        &mut self,
        model: &Model,
        transition: &Transition,
        store: &mut impl Store,
        out: &mut Vec<Val>,
    ) -> Result<usize> {
        out.clear();
        let width = self.condition.query.head.len();
        if width == 0 {
            return Ok(usize::from(self.admits(model, transition, store, &[])?));
        }
        let (plan, mut rows) = (self.plan(model, store, &[])?, std::mem::take(&mut self.rows));
        rows.clear();
        store.select(plan, &[], usize::MAX, &mut rows)?;
        let mut sorted: SmallVec<[&[Val]; 16]> = rows.chunks_exact(width).collect();
        sorted.sort_unstable();
        sorted.dedup();
        // The query has found one token for each arc, which is all that most transitions need.
        let counted = self.arcs.iter().any(|(at, rivals)| !rivals.is_empty() || transition.inputs[*at].count > 1);
        for row in sorted {
            if counted || self.condition.guards_externals {
                self.load(row);
                if !self.completes(transition, store)? {
                    continue;
                }
            }
            out.extend_from_slice(row);
        }
        self.rows = rows;
        Ok(out.len() / width)
    }

    /// At most `limit` distinct bindings that agree with the given values, oldest first as far as the plan allows.
    pub fn search(
        &mut self,
        model: &Model,
        transition: &Transition,
        store: &mut impl Store,
        given: &[Option<Val>],
        limit: usize,
    ) -> Result<Vec<Row>> {
        let is_given = |var: Var| given.get(var.index()).is_some_and(Option::is_some);
        let known: Vec<Var> =
            Var::range(0..transition.input_count()).filter(|&var| is_given(var) && !self.condition.forbidden).collect();
        let inputs: Vec<Val> = known.iter().filter_map(|&var| given[var].clone()).collect();
        let open: Vec<usize> =
            transition.guarded.iter().copied().filter(|&at| !is_given(transition.externals[at].var)).collect();
        let (plan, width) = (self.plan(model, store, &known)?, self.condition.query.head.len());
        for (var, value) in given.iter().enumerate().filter_map(|(var, value)| Some((var, value.clone()?))) {
            self.env[Var::new(var)] = value;
        }
        // Where all variables are known, a second row could only repeat the first.
        let limit = if self.condition.query.head.iter().all(|var| known.contains(var)) { limit.min(1) } else { limit };
        let (mut found, mut seen, mut rows) = (Vec::new(), foldhash::HashSet::default(), Vec::new());
        let mut window = limit;
        loop {
            rows.clear();
            let count = store.select(plan, &inputs, window, &mut rows)?;
            for row in (0..count).map(|at| &rows[at * width..][..width]) {
                let row: Row = row.iter().cloned().collect();
                self.load(&row);
                if found.len() < limit
                    && seen.insert(row.clone())
                    && self.has_tokens(transition, store)?
                    && self.has_externals(transition, &open)
                {
                    found.push(row);
                }
            }
            if found.len() >= limit || count < window {
                return Ok(found);
            }
            window = window.saturating_mul(4);
        }
    }
}

/// For each transition, its whole condition and its independent parts.
#[derive(Default)]
pub(super) struct Searches(IdVec<TransitionId, Option<(Matcher, Vec<Matcher>)>>);

impl Searches {
    pub fn new(model: &Model) -> Self {
        Self(model.transitions.iter().map(|_| None).collect())
    }

    fn of(&mut self, model: &Model, id: TransitionId) -> &mut (Matcher, Vec<Matcher>) {
        let transition = &model.transitions[id];
        self.0[id].get_or_insert_with(|| {
            let mut parts = conditions::parts(model, transition);
            parts.retain(|part| !part.forbidden);
            let parts = if parts.len() > 1 { parts } else { Vec::new() };
            (
                Matcher::new(transition, conditions::whole(model, transition)),
                parts.into_iter().map(|part| Matcher::new(transition, part)).collect(),
            )
        })
    }
}

impl<S: Store> Machine<S> {
    /// The bindings of a transition's input variables, priorities aside. `given` has a slot for each variable, or is empty.
    pub fn bindings(&mut self, id: TransitionId, given: &[Option<Val>], limit: usize) -> Result<Vec<Row>> {
        let (model, transition) = (&*self.model, &self.model.transitions[id]);
        let (whole, parts) = self.searches.of(model, id);
        // An empty factor ends the search before the product is tried.
        for part in parts {
            if part.search(model, transition, &mut self.store, given, 1)?.is_empty() {
                return Ok(Vec::new());
            }
        }
        whole.search(model, transition, &mut self.store, given, limit)
    }

    /// Whether this binding of all input variables is enabled, priorities aside.
    pub fn admits(&mut self, id: TransitionId, inputs: &[Val]) -> Result<bool> {
        let model = &*self.model;
        self.searches.of(model, id).0.admits(model, &model.transitions[id], &mut self.store, inputs)
    }

    /// An enabled transition of the highest priority above `floor`.
    pub fn preemptor(&mut self, floor: i64) -> Result<Option<TransitionId>> {
        let mut above: Vec<TransitionId> =
            self.model.transitions.ids().filter(|&id| self.model.transitions[id].priority > floor).collect();
        above.sort_by_key(|&id| std::cmp::Reverse(self.model.transitions[id].priority));
        for id in above {
            if !self.bindings(id, &[], 1)?.is_empty() {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// The bindings that may fire now. One with a cell of the wrong type is an error, unless `lenient`.
    pub fn enabled(
        &mut self,
        id: TransitionId,
        given: &[Option<Val>],
        limit: usize,
        lenient: bool,
    ) -> Result<Vec<Row>> {
        let found = self.bindings(id, given, limit)?;
        if found.is_empty() || self.preemptor(self.model.transitions[id].priority)?.is_some() {
            return Ok(Vec::new());
        }
        let mut cells =
            found.iter().flat_map(|row| self.model.transitions[id].vars.iter().zip(row)).filter(|_| !lenient);
        match cells.find(|(variable, value)| !value.fits(variable.ty.base)) {
            Some((variable, value)) => Err(super::rule::bad_value(&mut self.store, &variable.name, variable.ty, value)),
            None => Ok(found),
        }
    }
}
