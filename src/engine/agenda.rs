//! The candidates of one condition, kept up from changed rows so that choosing never goes through a place or a view.
//!
//! Take `in = ["waiting(o)"], read = ["paid(o)"]`, with a million orders waiting, and the first 40 paid.
//!
//! 1. The first choice reads a *window* of the whole query: the 16 oldest bindings. They become *candidates*. What lies
//!    behind the window is a *rest*, and the age at which it starts is the *horizon*.
//! 2. Order 1 is chosen and fired. Nothing is removed. At the next choice it fails its test, and is dropped then.
//! 3. When the candidates are used up, the rest is read, through a window twice as wide. The third reading goes through
//!    the unpaid orders, once, and leaves no rest.
//! 4. Someone pays order 500,000. That row is noted as a *pending* input of the *seed* "`paid(?1)` and `waiting(?1)`".
//!    The next choice runs the seed, which is one lookup. A seed with many bindings has windows and a rest too.
//!
//! Invariant: each binding that meets the condition is a candidate, or lies in a pending seed or in a rest. It holds
//! at every point where a search can run out of effort, so the search can go on from there.

use std::collections::{BTreeMap, BTreeSet};

use super::matcher::{Age, Matcher};
use super::pool::Pool;
use super::sources::{Pick, Sources};
use crate::model::{Model, PlanId, Rng, Transition};
use crate::plan::{Order, Plan, Shortcut};
use crate::store::{Change, Halt, Store};
use crate::value::{Row, Val, append, rows_of, to_row};

/// How many rows are read at first. The tests take tiny figures, here and below, to meet every case in small nets.
struct FirstWindows {
    whole: usize,
    seed: usize,
}

const FOR_OLDEST: FirstWindows =
    if cfg!(test) { FirstWindows { whole: 2, seed: 1 } } else { FirstWindows { whole: 16, seed: 2 } };
/// A draw is uniform only among the rows that have been read.
const FOR_RANDOM: FirstWindows =
    if cfg!(test) { FirstWindows { whole: 3, seed: 2 } } else { FirstWindows { whole: 1 << 21, seed: 64 } };
/// How many seeds may wait, and how far the candidates may outgrow the live ones, before they are worked off.
const SLACK: usize = if cfg!(test) { 4 } else { 1024 };
/// With more changes than this waiting, reading the whole query again is the cheaper way.
const MOST_PENDING: usize = if cfg!(test) { 24 } else { 1 << 16 };
/// When one choice has read this many rests, the bindings are dense, and the whole query finds one sooner.
const MOST_RESTS: usize = if cfg!(test) { 3 } else { 32 };

/// A query that goes on where it stopped gains nothing from a wider window.
const WIDEST_RESUMED: usize = 4000;

/// The whole query, or a seed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SourceId(usize);

const WHOLE: SourceId = SourceId(0);

struct Source {
    plan: PlanId,
    shortcut: Option<Shortcut>,
    /// The changed row's columns that it takes.
    columns: Vec<usize>,
    first_window: usize,
    /// It can start at the horizon.
    resumes: bool,
}

/// The unread rest of a source's rows.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Rest {
    /// None of them is older.
    age: Age,
    source: SourceId,
    inputs: Row,
}

/// The window behind which a rest lies.
#[derive(Clone, Copy)]
struct LastReading {
    window: usize,
    firings_before: u64,
}

/// What a choice works with.
pub(super) struct Context<'a, S: ?Sized> {
    pub model: &'a Model,
    pub transition: &'a Transition,
    pub store: &'a mut S,
    pub rng: &'a mut Rng,
}

pub(super) struct Agenda {
    /// Holds the chosen binding.
    pub matcher: Matcher,
    pick: Pick,
    sources: Vec<Source>,
    /// The whole query is still to be read, so nothing else is kept.
    is_unread: bool,
    /// The seeds still to be run, and their inputs one after another.
    pending: Vec<SourceId>,
    pending_inputs: Vec<Val>,
    /// The candidates for a random pick.
    pool: Pool,
    /// The candidates for a pick of the oldest, and those whose age is not yet known.
    queue: BTreeSet<(Age, Row)>,
    unaged: Vec<Val>,
    rests: BTreeMap<Rest, LastReading>,
    /// Candidates that are younger are left to the rest of the whole query.
    horizon: Option<Age>,
    /// Of the transition, by any worker. It shows how much of a window was of use.
    pub firings: u64,
    /// With more candidates and rests than this, the dead ones are swept out.
    sweep_above: usize,
    rows: Vec<Val>,
}

impl Agenda {
    /// The seeds get the ids of [`Self::seed_ids`].
    pub fn new(
        store: &mut (impl Store + ?Sized),
        matcher: Matcher,
        pick: Pick,
        Sources { whole, seeds }: Sources,
    ) -> Self {
        let windows = if pick == Pick::Oldest { FOR_OLDEST } else { FOR_RANDOM };
        let mut source = |plan: Plan, columns, window| Source {
            shortcut: plan.shortcut(),
            columns,
            first_window: if plan.order == Order::Unsorted { usize::MAX } else { window },
            resumes: plan.resumes,
            plan: store.prepare(plan),
        };
        let mut sources = vec![source(whole, Vec::new(), windows.whole)];
        sources.extend(seeds.into_iter().map(|(trigger, plan)| source(plan, trigger.columns, windows.seed)));
        Self {
            pool: Pool::new(matcher.condition.query.head.len()),
            matcher,
            pick,
            sources,
            is_unread: true,
            pending: Vec::new(),
            pending_inputs: Vec::new(),
            queue: BTreeSet::new(),
            unaged: Vec::new(),
            rests: BTreeMap::new(),
            horizon: None,
            firings: 0,
            sweep_above: SLACK,
            rows: Vec::new(),
        }
    }

    pub fn seed_ids() -> impl Iterator<Item = SourceId> {
        (1..).map(SourceId)
    }

    /// Starts again from the whole query.
    pub fn reset(&mut self) {
        if !std::mem::replace(&mut self.is_unread, true) {
            (self.pool, self.horizon) = (Pool::new(self.width()), None);
            self.pending.clear();
            self.pending_inputs.clear();
            self.queue.clear();
            self.unaged.clear();
            self.rests.clear();
        }
    }

    fn width(&self) -> usize {
        self.matcher.condition.query.head.len()
    }

    fn size(&self) -> usize {
        self.pool.len() + self.queue.len() + self.rests.len()
    }

    pub fn columns(&self, seed: SourceId) -> &[usize] {
        &self.sources[seed.0].columns
    }

    /// Takes note of a changed row. The store is not asked.
    #[inline]
    pub fn note(&mut self, seed: SourceId, change: Change<'_>) {
        if self.is_unread {
            return;
        }
        let Source { shortcut, columns, .. } = &mut self.sources[seed.0];
        match shortcut.as_mut().map(|shortcut| shortcut.run(change.row, columns, &mut self.rows)) {
            Some(None) => {}
            Some(Some(candidate)) if self.pick == Pick::Oldest => append(&mut self.unaged, candidate),
            Some(Some(candidate)) => self.pool.insert(candidate),
            None if columns.is_empty() && self.pending.contains(&seed) => {}
            None => {
                self.pending.push(seed);
                columns.iter().for_each(|&column| self.pending_inputs.push(change.row[column].clone()));
            }
        }
        if self.pending.len() + self.unaged.len() > MOST_PENDING {
            self.reset();
        }
    }

    /// Brings back a binding that was passed over.
    pub fn offer(&mut self, inputs: &[Val]) {
        let candidate: Row = self.matcher.condition.query.head.iter().map(|&var| inputs[var].clone()).collect();
        match self.pick {
            _ if self.is_unread => {}
            Pick::Oldest => append(&mut self.unaged, &candidate),
            Pick::Random => self.pool.insert(&candidate),
        }
    }

    #[inline]
    pub fn is_untidy(&self) -> bool {
        self.pending.len() + self.unaged.len() > SLACK || self.size() > self.sweep_above
    }

    /// Keeps the memory in step with the live bindings, where no choice does.
    pub fn tidy(&mut self, context: &mut Context<'_, impl Store + ?Sized>) -> Result<(), Halt> {
        self.catch_up(context)?;
        if self.rests.len() > SLACK {
            self.reset();
        }
        if self.size() > self.sweep_above {
            for position in (0..self.pool.len()).rev() {
                if !is_alive(&mut self.matcher, context, self.pool.row(position))? {
                    self.pool.remove(position);
                }
            }
            let mut alive = BTreeSet::new();
            for (_, candidate) in &self.queue {
                if is_alive(&mut self.matcher, context, candidate)? {
                    alive.insert((self.matcher.age.clone(), candidate.clone()));
                }
            }
            self.queue = alive;
            self.sweep_above = 2 * self.size() + SLACK;
        }
        Ok(())
    }

    /// Says whether there is a binding, and leaves it in the matcher. Those that `skip` names are dropped on the way,
    /// and so, untested, are the candidates that it `leaves` to others.
    #[inline]
    pub fn choose(
        &mut self,
        context: &mut Context<'_, impl Store + ?Sized>,
        skip: impl Fn(&[Val]) -> bool,
        leaves: impl FnMut(&[Val]) -> bool,
    ) -> Result<bool, Halt> {
        self.catch_up(context)?;
        match self.pick {
            Pick::Oldest => self.choose_oldest(context, skip, leaves),
            Pick::Random => self.choose_at_random(context, skip, leaves),
        }
    }

    /// Drawing again after a dead candidate leaves the draw uniform among the live ones.
    fn choose_at_random(
        &mut self,
        context: &mut Context<'_, impl Store + ?Sized>,
        skip: impl Fn(&[Val]) -> bool,
        mut leaves: impl FnMut(&[Val]) -> bool,
    ) -> Result<bool, Halt> {
        let mut fruitful_rests = 0;
        while let count @ 1.. = self.size() {
            let drawn = ((u128::from(rand::Rng::next_u64(context.rng)) * count as u128) >> 64) as usize;
            if let Some(rest) =
                drawn.checked_sub(self.pool.len()).and_then(|number| self.rests.keys().nth(number).cloned())
            {
                self.read_rest(context, &rest, &mut fruitful_rests)?;
            } else if leaves(self.pool.row(drawn)) {
                self.firings += 1;
                self.pool.remove(drawn);
            } else if is_alive(&mut self.matcher, context, self.pool.row(drawn))? && !skip(&self.matcher.env) {
                return Ok(true);
            } else {
                self.pool.remove(drawn);
            }
        }
        Ok(false)
    }

    /// A candidate's age only rises, so the first one that still has its age is the oldest.
    fn choose_oldest(
        &mut self,
        context: &mut Context<'_, impl Store + ?Sized>,
        skip: impl Fn(&[Val]) -> bool,
        mut leaves: impl FnMut(&[Val]) -> bool,
    ) -> Result<bool, Halt> {
        let mut fruitful_rests = 0;
        loop {
            let first = self.queue.first();
            let may_be_older = |rest: &&Rest| first.is_none_or(|(age, _)| rest.age.first() < age.first());
            if let Some(rest) = self.rests.keys().next().filter(may_be_older).cloned() {
                self.read_rest(context, &rest, &mut fruitful_rests)?;
                continue;
            }
            let Some((age, candidate)) = first else { return Ok(false) };
            if leaves(candidate) {
                self.firings += 1;
                self.queue.pop_first();
                continue;
            }
            let is_wanted = is_alive(&mut self.matcher, context, candidate)? && !skip(&self.matcher.env);
            if is_wanted && self.matcher.age == *age {
                return Ok(true);
            }
            if let Some((_, candidate)) = self.queue.pop_first().filter(|_| is_wanted) {
                self.queue.insert((self.matcher.age.clone(), candidate));
            }
        }
    }

    /// Turns all that is pending into candidates and rests.
    #[inline]
    fn catch_up(&mut self, context: &mut Context<'_, impl Store + ?Sized>) -> Result<(), Halt> {
        if self.is_unread {
            self.read(context, WHOLE, &[], self.sources[WHOLE.0].first_window, None)?;
            self.is_unread = false;
        }
        while let Some(&seed) = self.pending.last() {
            let start = self.pending_inputs.len() - self.columns(seed).len();
            let inputs = to_row(&self.pending_inputs[start..]);
            self.read(context, seed, &inputs, self.sources[seed.0].first_window, None)?;
            self.pending.pop();
            self.pending_inputs.truncate(start);
        }
        while !self.unaged.is_empty() {
            context.store.spend_effort(1)?;
            let candidate = self.unaged.drain(self.unaged.len() - self.width()..).collect();
            self.enqueue(context, candidate)?;
        }
        Ok(())
    }

    /// Says whether it has its tokens. If so, the matcher has its age.
    fn enqueue(&mut self, context: &mut Context<'_, impl Store + ?Sized>, candidate: Row) -> Result<bool, Halt> {
        self.matcher.load(&candidate);
        let has_tokens = self.matcher.completes(context.transition, context.store)?;
        if has_tokens && !self.is_beyond_horizon(&self.matcher.age) {
            self.queue.insert((Age::from_slice(&self.matcher.age), candidate));
        }
        Ok(has_tokens)
    }

    fn is_beyond_horizon(&self, age: &Age) -> bool {
        self.horizon.as_ref().is_some_and(|horizon| age.first() > horizon.first())
    }

    /// Reads a window of a source's rows, which `replaces` a rest, and says how many there were.
    fn read(
        &mut self,
        context: &mut Context<'_, impl Store + ?Sized>,
        source: SourceId,
        inputs: &[Val],
        window: usize,
        replaces: Option<&Rest>,
    ) -> Result<usize, Halt> {
        let (Source { plan, resumes, .. }, mut rows) = (&self.sources[source.0], std::mem::take(&mut self.rows));
        let horizon = [Val::Int(self.horizon.as_ref().and_then(|age| age.first()).map_or(i64::MIN, |id| id.0))];
        rows.clear();
        let count = context.store.select(*plan, if *resumes { &horizon } else { inputs }, window, &mut rows)?;
        // From here on nothing runs out of effort.
        replaces.map(|rest| self.rests.remove(rest));
        if source == WHOLE {
            self.horizon = None;
            self.pool.reserve(if self.pick == Pick::Random { count } else { 0 });
        }
        self.matcher.expect(context.transition, context.store, rows_of(&rows, self.width(), count));
        let mut youngest = Age::new();
        for row in rows_of(&rows, self.width(), count) {
            if self.pick == Pick::Random {
                self.pool.insert(row);
            } else if self.enqueue(context, to_row(row))? && self.matcher.age > youngest {
                youngest.clone_from(&self.matcher.age);
            }
        }
        if count == window && !self.is_beyond_horizon(&youngest) {
            if source == WHOLE && self.pick == Pick::Oldest {
                self.horizon = Some(youngest.clone());
            }
            let rest = Rest { age: youngest, source, inputs: to_row(inputs) };
            self.rests.insert(rest, LastReading { window, firings_before: self.firings });
        }
        if source == WHOLE {
            self.sweep_above = 2 * self.size() + SLACK;
        } else {
            // Only a seed's buffer is small enough to keep.
            self.rows = rows;
        }
        Ok(count)
    }

    /// The window follows how much of the last one was of use, and doubles while nothing is.
    fn read_rest(
        &mut self,
        context: &mut Context<'_, impl Store + ?Sized>,
        rest: &Rest,
        fruitful_rests: &mut usize,
    ) -> Result<(), Halt> {
        let last = self.rests[rest];
        let (used, doubled) = ((self.firings - last.firings_before) as usize, last.window.saturating_mul(2));
        let least = if self.pick == Pick::Oldest { 2 } else { FOR_RANDOM.seed };
        let widest = if self.sources[rest.source.0].resumes { WIDEST_RESUMED } else { usize::MAX };
        let window = if used == 0 { doubled } else { doubled.min(2 * used + least).min(widest) };
        let count = self.read(context, rest.source, &rest.inputs, window, Some(rest))?;
        *fruitful_rests += usize::from(count > 0 && used > 0 && rest.source != WHOLE);
        if *fruitful_rests > MOST_RESTS {
            *fruitful_rests = 0;
            self.reset();
            self.catch_up(context)?;
        }
        Ok(())
    }
}

#[inline]
fn is_alive(
    matcher: &mut Matcher,
    context: &mut Context<'_, impl Store + ?Sized>,
    candidate: &[Val],
) -> Result<bool, Halt> {
    context.store.spend_effort(1)?;
    matcher.admits(context.model, context.transition, context.store, candidate)
}
