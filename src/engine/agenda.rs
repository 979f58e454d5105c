//! The candidates of one condition, kept up from changed rows so that choosing never enumerates a place or a view.
//!
//! Invariant: each binding that meets the condition is a candidate, or lies in a pending seed or an unread rest.
//! Nothing is removed when a binding stops being enabled: a candidate is tested when it is chosen. A seed with many
//! bindings, such as a worker who could take any waiting job, is read through a window, and its rest waits.

use std::collections::{BTreeMap, BTreeSet};

use super::matcher::{Age, Matcher};
use super::pool::Pool;
use crate::error::Result;
use crate::model::{Model, PlanId, Rng, Transition};
use crate::plan::conditions::Condition;
use crate::plan::delta::{self, Trigger};
use crate::plan::{self, Order, Plan, Shortcut};
use crate::store::{Change, Store};
use crate::value::{Row, Val, append};

/// The first windows of the whole query and of a seed, for a choice by age and for one at random.
const WINDOWS: [[usize; 2]; 2] = if cfg!(test) { [[2, 1], [3, 2]] } else { [[16, 2], [1 << 21, 64]] };
/// How many seeds may wait, and how far the candidates may outgrow the live ones, before they are worked off.
const SLACK: usize = if cfg!(test) { 4 } else { 1024 };
/// When one choice has read this many rests, the bindings are dense, and the whole query finds one sooner.
const MOST_RESTS: usize = if cfg!(test) { 3 } else { 32 };

/// The whole query's plan first, then one for each kind of changed row.
pub(crate) fn plans(model: &Model, condition: &Condition, by_age: bool) -> Result<Vec<(Option<Trigger>, Plan)>> {
    let anchor = condition.anchor.as_ref().filter(|_| by_age);
    let whole = plan::plan(&model.relations, &condition.query, &[], anchor)?;
    // Old tokens that nothing can take would otherwise be gone through again for each window.
    let mut plans = vec![(None, Plan { resumes: whole.order == Order::ByStep(0), ..whole })];
    for seed in delta::gains(&model.relations, &condition.query) {
        if model.may_change(seed.trigger.rel, seed.trigger.added) {
            let quick = plan::plan(&model.relations, &seed.query, &seed.inputs, anchor)?;
            // A seed that has a rest must run dry once its own row is gone.
            let plan = if quick.is_single() {
                quick
            } else {
                plan::plan(&model.relations, &seed.exact(), &seed.inputs, anchor)?
            };
            plans.push((Some(seed.trigger), plan));
        }
    }
    Ok(plans)
}

struct Source {
    plan: PlanId,
    shortcut: Option<Shortcut>,
    /// The changed row's columns that it takes.
    columns: Vec<usize>,
    window: usize,
    resumes: bool,
}

/// The unread rest of a source's rows, by the age that none of them is below, the source and its inputs.
type Rest = (Age, usize, Row);

pub(super) struct Agenda {
    pub matcher: Matcher,
    sources: Vec<Source>,
    by_age: bool,
    /// The sources still to be read, and their inputs one after another.
    pending: Vec<usize>,
    inputs: Vec<Val>,
    /// The candidates, for a choice at random.
    pool: Pool,
    /// For a choice by age: those whose age is not yet known, and the others.
    unaged: Vec<Val>,
    queue: BTreeSet<(Age, Row)>,
    /// Each with its last window, and `firings` at that time.
    rests: BTreeMap<Rest, (usize, u64)>,
    /// The age from which on the whole query is unread. Younger candidates are left to it.
    horizon: Option<Age>,
    pub firings: u64,
    sweep_at: usize,
    rows: Vec<Val>,
}

/// What a choice works with.
pub(super) struct Context<'a, S: ?Sized> {
    pub model: &'a Model,
    pub transition: &'a Transition,
    pub store: &'a mut S,
    pub rng: &'a mut Rng,
}

impl Agenda {
    /// Also returns each source that a changed row sets off.
    pub fn new(
        cx: &mut Context<'_, impl Store + ?Sized>,
        condition: Condition,
        by_age: bool,
    ) -> Result<(Self, Vec<(Trigger, usize)>)> {
        let (mut sources, mut triggers) = (Vec::new(), Vec::new());
        for (trigger, plan) in plans(cx.model, &condition, by_age)? {
            let window = if plan.order == Order::Unsorted {
                usize::MAX
            } else {
                WINDOWS[usize::from(!by_age)][usize::from(trigger.is_some())]
            };
            let columns = trigger.as_ref().map(|trigger| trigger.columns.clone()).unwrap_or_default();
            triggers.extend(trigger.map(|trigger| (trigger, sources.len())));
            sources.push(Source {
                shortcut: plan.shortcut(),
                columns,
                window,
                resumes: plan.resumes,
                plan: cx.store.prepare(plan),
            });
        }
        let (pool, matcher) = (Pool::new(condition.query.head.len()), Matcher::new(cx.transition, condition));
        let (pending, queue, rests) = (vec![0], BTreeSet::new(), BTreeMap::new());
        Ok((
            Self {
                matcher,
                sources,
                by_age,
                pending,
                inputs: Vec::new(),
                unaged: Vec::new(),
                pool,
                queue,
                rests,
                horizon: None,
                firings: 0,
                sweep_at: SLACK,
                rows: Vec::new(),
            },
            triggers,
        ))
    }

    /// Starts again from the whole query.
    pub fn reset(&mut self) {
        (self.pending, self.pool, self.horizon) = (vec![0], Pool::new(self.width()), None);
        self.inputs.clear();
        self.unaged.clear();
        self.queue.clear();
        self.rests.clear();
    }

    fn width(&self) -> usize {
        self.matcher.condition.query.head.len()
    }

    pub fn columns(&self, source: usize) -> &[usize] {
        &self.sources[source].columns
    }

    /// Takes note of a changed row, and says whether [`Self::tidy`] is due. The store is not asked.
    #[inline]
    pub fn note(&mut self, source: usize, change: Change<'_>) -> bool {
        let Source { shortcut, columns, .. } = &mut self.sources[source];
        match shortcut.as_mut().map(|shortcut| shortcut.run(change.row, columns, &mut self.rows)) {
            Some(None) => {}
            Some(Some(row)) if self.by_age => append(&mut self.unaged, row),
            Some(Some(row)) => self.pool.insert(row),
            None if columns.is_empty() && self.pending.contains(&source) => {}
            None => {
                self.pending.push(source);
                columns.iter().for_each(|&at| self.inputs.push(change.row[at].clone()));
            }
        }
        self.pending.len() + self.unaged.len() > SLACK
            || self.pool.len() + self.queue.len() + self.rests.len() > self.sweep_at
    }

    /// Brings back a binding that was passed over.
    pub fn offer(&mut self, inputs: &[Val]) {
        let row: Row = self.matcher.condition.query.head.iter().map(|&var| inputs[var].clone()).collect();
        if self.by_age { append(&mut self.unaged, &row) } else { self.pool.insert(&row) }
    }

    /// Keeps the memory in step with the live bindings, where no choice does.
    pub fn tidy(&mut self, cx: &mut Context<'_, impl Store + ?Sized>) -> Result<()> {
        self.catch_up(cx)?;
        if self.rests.len() > SLACK {
            self.reset();
        }
        if self.pool.len() + self.queue.len() + self.rests.len() > self.sweep_at {
            for at in (0..self.pool.len()).rev() {
                if !self.matcher.admits(cx.model, cx.transition, cx.store, self.pool.row(at))? {
                    self.pool.remove(at);
                }
            }
            for (_, row) in std::mem::take(&mut self.queue) {
                if self.matcher.admits(cx.model, cx.transition, cx.store, &row)? {
                    self.queue.insert((self.matcher.age.clone(), row));
                }
            }
            self.plan_sweep();
        }
        Ok(())
    }

    fn plan_sweep(&mut self) {
        self.sweep_at = 2 * (self.pool.len() + self.queue.len() + self.rests.len()) + SLACK;
    }

    #[inline]
    fn catch_up(&mut self, cx: &mut Context<'_, impl Store + ?Sized>) -> Result<()> {
        if self.pending.is_empty() && self.unaged.is_empty() {
            return Ok(());
        }
        // After an error the agenda is reset, so what these held is not missed.
        let (mut inputs, mut unaged) = (std::mem::take(&mut self.inputs), std::mem::take(&mut self.unaged));
        while let Some(source) = self.pending.pop() {
            let start = inputs.len() - self.sources[source].columns.len();
            self.read(cx, source, &inputs[start..], self.sources[source].window)?;
            inputs.truncate(start);
        }
        for row in unaged.chunks_exact(self.width()) {
            self.enqueue(cx, row)?;
        }
        unaged.clear();
        (self.inputs, self.unaged) = (inputs, unaged);
        Ok(())
    }

    /// Says whether it has its tokens. If so, the matcher has its age.
    fn enqueue(&mut self, cx: &mut Context<'_, impl Store + ?Sized>, row: &[Val]) -> Result<bool> {
        self.matcher.load(row);
        let alive = self.matcher.completes(cx.transition, cx.store)?;
        if alive && self.horizon.as_ref().is_none_or(|horizon| self.matcher.age.first() <= horizon.first()) {
            let mut own = Row::new();
            row.iter().for_each(|value| own.push(value.clone()));
            self.queue.insert((Age::from_slice(&self.matcher.age), own));
        }
        Ok(alive)
    }

    /// Reads a window of a source's rows, and says how many there were.
    fn read(
        &mut self,
        cx: &mut Context<'_, impl Store + ?Sized>,
        source: usize,
        inputs: &[Val],
        window: usize,
    ) -> Result<usize> {
        let (mut rows, width) = (std::mem::take(&mut self.rows), self.width());
        rows.clear();
        let from = [Val::Int(self.horizon.as_ref().and_then(|age| Some(age.first()?.0)).unwrap_or(i64::MIN))];
        let Source { plan, resumes, .. } = self.sources[source];
        let count = cx.store.select(plan, if resumes { &from } else { inputs }, window, &mut rows)?;
        let mut age = Age::new();
        if source == 0 {
            self.horizon = None;
            self.pool.reserve(if self.by_age { 0 } else { count });
        }
        for row in (0..count).map(|at| &rows[at * width..][..width]) {
            if !self.by_age {
                self.pool.insert(row);
            } else if self.enqueue(cx, row)? && self.matcher.age > age {
                age.clone_from(&self.matcher.age);
            }
        }
        let left_to_whole = self.horizon.as_ref().is_some_and(|horizon| age.first() > horizon.first());
        if count == window && !left_to_whole {
            if source == 0 && self.by_age {
                self.horizon = Some(age.clone());
            }
            self.rests.insert((age, source, inputs.iter().cloned().collect()), (window, self.firings));
        }
        if source == 0 {
            self.plan_sweep();
        } else {
            self.rows = rows;
        }
        Ok(count)
    }

    /// The window follows how much of the last one was of use, and doubles while nothing is.
    fn read_rest(
        &mut self,
        cx: &mut Context<'_, impl Store + ?Sized>,
        rest: Rest,
        productive: &mut usize,
    ) -> Result<()> {
        let Some((window, firings)) = self.rests.remove(&rest) else { return Ok(()) };
        let used = (self.firings - firings) as usize;
        let least = if self.by_age { 2 } else { WINDOWS[1][1] };
        let window =
            if used == 0 { window.saturating_mul(2) } else { (2 * used + least).min(window.saturating_mul(2)) };
        *productive += usize::from(self.read(cx, rest.1, &rest.2, window)? > 0 && rest.1 != 0 && used > 0);
        if *productive > MOST_RESTS {
            *productive = 0;
            self.reset();
            self.catch_up(cx)?;
        }
        Ok(())
    }

    /// Leaves a binding in the matcher, if there is one. Those that `skip` names are dropped on the way.
    #[inline]
    pub fn choose(&mut self, cx: &mut Context<'_, impl Store + ?Sized>, skip: impl Fn(&[Val]) -> bool) -> Result<bool> {
        self.catch_up(cx)?;
        if self.by_age { self.oldest(cx, skip) } else { self.random(cx, skip) }
    }

    /// Drawing again after a stale candidate leaves the draw uniform among the live ones.
    fn random(&mut self, cx: &mut Context<'_, impl Store + ?Sized>, skip: impl Fn(&[Val]) -> bool) -> Result<bool> {
        let mut productive = 0;
        while let count @ 1.. = self.pool.len() + self.rests.len() {
            let at = ((u128::from(rand::Rng::next_u64(cx.rng)) * count as u128) >> 64) as usize;
            if let Some(rest) = at.checked_sub(self.pool.len()).and_then(|at| self.rests.keys().nth(at).cloned()) {
                self.read_rest(cx, rest, &mut productive)?;
            } else if self.matcher.admits(cx.model, cx.transition, cx.store, self.pool.row(at))?
                && !skip(&self.matcher.env)
            {
                return Ok(true);
            } else {
                self.pool.remove(at);
            }
        }
        Ok(false)
    }

    /// A candidate's age only rises, so the first one that still has its age is the oldest.
    fn oldest(&mut self, cx: &mut Context<'_, impl Store + ?Sized>, skip: impl Fn(&[Val]) -> bool) -> Result<bool> {
        let mut productive = 0;
        loop {
            let first = self.queue.first();
            let rest =
                self.rests.keys().next().filter(|rest| first.is_none_or(|first| rest.0.first() < first.0.first()));
            if let Some(rest) = rest.cloned() {
                self.read_rest(cx, rest, &mut productive)?;
                continue;
            }
            let Some((age, row)) = first else { return Ok(false) };
            let alive = self.matcher.admits(cx.model, cx.transition, cx.store, row)? && !skip(&self.matcher.env);
            if alive && self.matcher.age == *age {
                return Ok(true);
            }
            if let Some((_, row)) = self.queue.pop_first().filter(|_| alive) {
                self.queue.insert((self.matcher.age.clone(), row));
            }
        }
    }
}
