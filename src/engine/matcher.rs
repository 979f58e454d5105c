//! Tests a binding against a condition, and searches for those that meet it.

use std::ops::ControlFlow;

use smallvec::SmallVec;

use crate::model::{Formula, Id, IdVec, Model, PlanId, Term, Transition, TransitionId, Var};
use crate::plan;
use crate::plan::conditions::{self, Condition};
use crate::store::{Halt, Store, TokenId};
use crate::value::{Base, Row, Val, rows_of, to_row};

/// The ids of a binding's oldest tokens, arc by arc.
pub(super) type Age = SmallVec<[TokenId; 2]>;

/// An input arc, by its position among the transition's.
struct Input {
    position: usize,
    /// The other arcs of the condition that may want the same token.
    rivals: Vec<usize>,
}

/// A condition, with what it takes to test one candidate.
pub(crate) struct Matcher {
    pub condition: Condition,
    inputs: Vec<Input>,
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
    let names = external.size().map_or_else(|| telling_names(transition, external.var, env), |_| Vec::new());
    (0..external.size().unwrap_or(0)).map(|n| external.nth(n)).chain(names).try_for_each(|value| {
        env[external.var] = value;
        each_choice(transition, rest, env, visit)
    })
}

/// A caller's name is only tested for equality. So what it is compared with, and one stranger, stand for all names.
fn telling_names(transition: &Transition, name: Var, env: &[Val]) -> Vec<Val> {
    let mut names = Vec::new();
    transition.external_guard.walk(&mut |part| match part {
        Formula::Cmp(_, Term::Var(var), other) | Formula::Cmp(_, other, Term::Var(var)) if *var == name => {
            names.push(other.value(env))
        }
        _ => {}
    });
    names.retain(|name| !name.is_null());
    let made = |number: i64| match transition.vars[name].ty.base {
        Base::Int => Val::Int(number),
        Base::Uuid(spelling) => Val::Uuid(spelling, uuid::Uuid::from_u128(number as u128).into()),
        _ => Val::text(&format!("user-{number}")),
    };
    names.extend((1..).map(made).find(|stranger| !names.contains(stranger)));
    names
}

impl Matcher {
    pub fn new(transition: &Transition, condition: Condition) -> Self {
        let input = |&position: &usize| {
            let rivals =
                transition.inputs[position].rivals.iter().copied().filter(|rival| condition.arcs.contains(rival));
            Input { position, rivals: rivals.collect() }
        };
        Self {
            inputs: condition.arcs.iter().map(input).collect(),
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

    /// Tells the store which tokens these candidates will ask about.
    #[inline]
    pub fn expect<'r>(
        &mut self,
        transition: &Transition,
        store: &mut (impl Store + ?Sized),
        rows: impl Iterator<Item = &'r [Val]> + Clone,
    ) {
        for position in 0..self.inputs.len() {
            let arc = &transition.inputs[self.inputs[position].position];
            store.expect(
                arc.rel,
                &mut rows.clone().map(|row| {
                    self.load(row);
                    arc.tuple(&self.env)
                }),
            );
        }
    }

    /// Whether every place has enough tokens. Inscriptions that bind to the same tuple add up.
    #[inline(always)]
    fn has_tokens(&mut self, transition: &Transition, store: &mut (impl Store + ?Sized)) -> Result<bool, Halt> {
        self.age.clear();
        for Input { position, rivals } in &self.inputs {
            let arc = &transition.inputs[*position];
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
    pub fn completes(&mut self, transition: &Transition, store: &mut (impl Store + ?Sized)) -> Result<bool, Halt> {
        Ok(self.has_tokens(transition, store)?
            && (!self.condition.guards_externals || self.has_externals(transition, &transition.guarded)))
    }

    /// The whole test of the binding in `env`.
    #[inline]
    pub fn admits(
        &mut self,
        model: &Model,
        transition: &Transition,
        store: &mut (impl Store + ?Sized),
        row: &[Val],
    ) -> Result<bool, Halt> {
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
            )?)),
        };
        Ok(store.select(plan, row, 1, &mut self.rows)? > 0)
    }

    /// The plan of the condition's query for given values of some variables.
    pub fn plan(&mut self, model: &Model, store: &mut (impl Store + ?Sized), known: &[Var]) -> Result<PlanId, Halt> {
        if let Some((_, plan)) = self.plans.iter().find(|(given, _)| given == known) {
            return Ok(*plan);
        }
        let plan =
            store.prepare(plan::plan(&model.relations, &self.condition.query, known, self.condition.anchor.as_ref())?);
        self.plans.push((known.to_vec(), plan));
        Ok(plan)
    }

    /// Puts all bindings into `out`, in the order of their values, and says how many there are.
    pub fn all(
        &mut self,
        model: &Model,
        transition: &Transition,
        store: &mut (impl Store + ?Sized),
        out: &mut Vec<Val>,
    ) -> Result<usize, Halt> {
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
        let counted =
            self.inputs.iter().any(|input| !input.rivals.is_empty() || transition.inputs[input.position].count > 1);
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
        store: &mut (impl Store + ?Sized),
        given: &[Option<Val>],
        limit: usize,
    ) -> Result<Vec<Row>, Halt> {
        let is_given = |var: Var| given.get(var.index()).is_some_and(Option::is_some);
        let known: Vec<Var> =
            Var::range(0..transition.input_count()).filter(|&var| is_given(var) && !self.condition.forbidden).collect();
        let inputs: Vec<Val> = known.iter().filter_map(|&var| given[var].clone()).collect();
        let open: Vec<usize> = transition
            .guarded
            .iter()
            .copied()
            .filter(|&external| !is_given(transition.externals[external].var))
            .collect();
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
            for row in rows_of(&rows, width, count) {
                let row = to_row(row);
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

/// What it takes to search for one transition's bindings.
pub(super) struct Search {
    pub whole: Matcher,
    /// Its independent parts, if it has several.
    pub factors: Vec<Matcher>,
}

pub(super) struct Searches {
    /// Each is made when it is first needed.
    by_transition: IdVec<TransitionId, Option<Search>>,
    /// Those that pre-empt others, highest first.
    pub by_priority: Vec<TransitionId>,
}

impl Searches {
    pub fn new(model: &Model) -> Self {
        let mut by_priority = model.priority_levels().concat();
        by_priority.retain(|&id| model.transitions[id].preempts());
        Self { by_transition: model.transitions.map(|_| None), by_priority }
    }

    pub fn of(&mut self, model: &Model, id: TransitionId) -> &mut Search {
        let transition = &model.transitions[id];
        self.by_transition[id].get_or_insert_with(|| {
            let mut parts = conditions::parts(model, transition);
            parts.retain(|part| !part.forbidden);
            let factors = if parts.len() > 1 { parts } else { Vec::new() };
            Search {
                whole: Matcher::new(transition, conditions::whole(model, transition)),
                factors: factors.into_iter().map(|part| Matcher::new(transition, part)).collect(),
            }
        })
    }
}
