//! What a run measures. Time is seconds, or steps in a net without delays.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Options;
use super::cases::{CaseFigures, Cases};
use super::histogram::{Figures, Histogram};
use super::views::Counter;
use crate::engine::Machine;
use crate::engine::alarms::Turned;
use crate::error::Result;
use crate::live::inspect::by_name;
use crate::model::task::{JobPlace, Step};
use crate::model::{IdVec, Model, PlaceId, RelId, Transition, TransitionId};
use crate::store::{Change, Changes, Firing, Store, TokenId};
use crate::time::{self, Micros};

/// A series has between this many points and twice as many.
const POINTS: usize = 150;

#[derive(Debug, Serialize)]
pub(crate) struct Statistics {
    /// `seconds` or `steps`
    pub time_unit: &'static str,
    #[serde(serialize_with = "by_name")]
    pub places: Vec<(String, PlaceFigures)>,
    #[serde(serialize_with = "by_name")]
    pub transitions: Vec<(String, Outcomes)>,
    #[serde(serialize_with = "by_name", skip_serializing_if = "Vec::is_empty")]
    pub tasks: Vec<(String, TaskFigures)>,
    /// By type. Only where the series is kept, since they cost time.
    #[serde(serialize_with = "by_name", skip_serializing_if = "Vec::is_empty")]
    pub cases: Vec<(String, CaseFigures)>,
    /// Rollbacks by constraint.
    pub constraints: BTreeMap<String, u64>,
    /// Rows at the end.
    #[serde(serialize_with = "by_name")]
    pub tables: Vec<(String, u64)>,
    #[serde(skip)]
    pub series: Series,
}

/// The first three are of available tokens, and `None` for a view that was too large to count.
#[derive(Debug, Default, Serialize)]
pub(crate) struct PlaceFigures {
    pub mean_tokens: Option<f64>,
    pub max_tokens: Option<usize>,
    pub final_tokens: Option<usize>,
    pub mean_delayed: f64,
    pub max_delayed: usize,
    pub final_delayed: usize,
    /// Of a pool, such as of drivers: the share of its tokens that are away.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub utilisation: Option<f64>,
    /// From becoming available to being consumed.
    pub wait: Option<Figures>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Outcomes {
    pub commits: u64,
    pub rollbacks: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct TaskFigures {
    pub jobs: u64,
    pub failed_tries: u64,
    /// The jobs that used up their tries.
    pub given_up: u64,
    pub mean_running: f64,
    pub max_running: usize,
}

/// Running totals at even intervals from the start, the warm-up included.
#[derive(Debug, Default)]
pub(crate) struct Series {
    interval: f64,
    totals: Vec<Totals>,
}

#[derive(Debug)]
pub(crate) struct Totals {
    /// For each place: its tokens times time.
    pub available: Vec<f64>,
    pub delayed: Vec<f64>,
    /// For each transition.
    pub firings: Vec<f64>,
}

impl Series {
    pub fn points(&self) -> usize {
        self.totals.len()
    }

    pub fn length(&self) -> f64 {
        self.interval * self.totals.len().saturating_sub(1) as f64
    }

    /// One of the totals, at a time between two points.
    pub fn at(&self, time: f64, total: &dyn Fn(&Totals) -> f64) -> f64 {
        let (position, point) =
            (time / self.interval, |number: usize| self.totals.get(number).or(self.totals.last()).map_or(0.0, total));
        point(position as usize) + position.fract() * (point(position as usize + 1) - point(position as usize))
    }
}

#[derive(Default)]
struct Level {
    count: usize,
    max: usize,
    /// Tokens times time, up to `since`.
    area: f64,
    since: f64,
    area_at_warmup: f64,
    /// How often the count has risen.
    rises: u64,
    /// When each token became available, in a place that is consumed from.
    arrivals: Option<foldhash::HashMap<TokenId, f64>>,
    waits: Histogram,
}

impl Level {
    fn area_at(&self, now: f64) -> f64 {
        self.area + self.count as f64 * (now - self.since)
    }

    fn change(&mut self, by: isize, now: f64) {
        self.set(self.count.saturating_add_signed(by), now);
    }

    #[inline]
    fn set(&mut self, count: usize, now: f64) {
        self.rises += u64::from(count > self.count);
        (self.area, self.since, self.count, self.max) = (self.area_at(now), now, count, self.max.max(count));
    }
}

pub(super) struct Collector {
    /// `None` where time is counted in steps.
    start: Option<Micros>,
    now: f64,
    /// `None` once the warm-up is over.
    warmup: Option<f64>,
    measured_from: f64,
    levels: IdVec<PlaceId, Level>,
    /// The same for the tokens that are not yet available.
    delayed: IdVec<PlaceId, Level>,
    /// Each place's tokens at the start, delayed ones too.
    first: IdVec<PlaceId, usize>,
    cases: Option<Cases>,
    place_of: IdVec<RelId, Option<PlaceId>>,
    views: Vec<(PlaceId, Counter)>,
    outcomes: IdVec<TransitionId, Outcomes>,
    firings: IdVec<TransitionId, u64>,
    constraints: BTreeMap<String, u64>,
    series: Series,
    next_point: f64,
}

impl Collector {
    pub fn new(machine: &mut Machine<impl Store>, model: &Model, options: &Options, has_timers: bool) -> Result<Self> {
        let has_delays =
            model.transitions.iter().any(|transition| transition.outputs().any(|arc| transition.delays(arc)));
        let timed = has_timers || has_delays || machine.store.next_due()?.is_some();
        let (mut levels, mut views, mut place_of) = (IdVec::default(), Vec::new(), model.relations.map(|_| None));
        let (mut delayed, mut cases) =
            (model.places.map(|_| Level::default()), options.series.then(|| Cases::new(model)));
        for (at, place) in model.places.entries() {
            let mut level = Level { arrivals: model.is_consumed(place.rel).then(Default::default), ..Level::default() };
            if let Some(query) = place.query {
                let counter = Counter::new(model, &model.queries[query].query, &mut *machine.store)?;
                level.set(counter.count().unwrap_or(0), 0.0);
                views.push((at, counter));
            } else {
                place_of[place.rel] = Some(at);
                machine.store.rows(place.rel, &mut |token, id, due| {
                    cases
                        .iter_mut()
                        .for_each(|cases| cases.count(place.rel, |column| token.get(column).cloned(), 1, None));
                    if due.is_some() {
                        delayed[at].change(1, 0.0);
                    }
                    if let (Some(id), None) = (id, due) {
                        level.set(level.count + 1, 0.0);
                        level.arrivals.as_mut().map(|arrivals| arrivals.insert(id, 0.0));
                    }
                })?;
            }
            levels.push(Level { rises: 0, ..level });
        }
        Ok(Self {
            start: timed.then_some(machine.world.now),
            now: 0.0,
            warmup: Some(options.warmup).filter(|&warmup| warmup > 0.0),
            measured_from: 0.0,
            first: levels.entries().map(|(at, level): (PlaceId, &Level)| level.count + delayed[at].count).collect(),
            levels,
            delayed,
            cases,
            place_of,
            views,
            outcomes: model.transitions.map(|_| Outcomes::default()),
            firings: model.transitions.map(|_| 0),
            constraints: BTreeMap::new(),
            series: Series { interval: if timed { 1e-3 } else { 1.0 }, totals: Vec::new() },
            next_point: if options.series { 0.0 } else { f64::INFINITY },
        })
    }

    /// Moves the time on. The levels are still those from before.
    #[inline]
    fn advance(&mut self, now: f64) {
        while self.next_point <= now {
            let [available, delayed] = [&self.levels, &self.delayed]
                .map(|all| all.iter().map(|level| level.area_at(self.next_point)).collect());
            self.series.totals.push(Totals {
                available,
                delayed,
                firings: self.firings.iter().map(|&count| count as f64).collect(),
            });
            if self.series.totals.len() > 2 * POINTS {
                self.series.totals = std::mem::take(&mut self.series.totals).into_iter().step_by(2).collect();
                self.series.interval *= 2.0;
            }
            self.next_point = self.series.totals.len() as f64 * self.series.interval;
        }
        // A step ends at its number, so the last step of a warm-up is still part of it.
        if let Some(warmup) = self.warmup.take_if(|warmup| now > *warmup || (now == *warmup && self.start.is_some())) {
            self.restart(warmup);
        }
        self.now = now;
    }

    fn restart(&mut self, at: f64) {
        self.measured_from = at;
        self.outcomes.fill(Outcomes::default());
        self.constraints.clear();
        self.cases.iter_mut().for_each(Cases::restart);
        for level in self.levels.iter_mut().chain(self.delayed.iter_mut()) {
            (level.area_at_warmup, level.max, level.waits) = (level.area_at(at), level.count, Histogram::default());
        }
    }

    #[inline]
    pub fn fired(&mut self, machine: &mut Machine<impl Store>, model: &Model, firing: &Firing) -> Result<()> {
        if self.start.is_none() {
            self.advance(self.now + 1.0);
        }
        let id = firing.binding.transition;
        self.firings[id] += 1;
        if let Some(violation) = &firing.violation {
            self.outcomes[id].rollbacks += 1;
            *self.constraints.entry(violation.constraint.clone()).or_default() += 1;
        } else {
            self.outcomes[id].commits += 1;
            for (at, counter) in self.views.iter_mut().filter(|_| model.transitions[id].action.is_some()) {
                counter.update(&firing.changes, &mut *machine.store)?;
                if let Some(count) = counter.count().filter(|&count| count != self.levels[*at].count) {
                    self.levels[*at].set(count, self.now);
                }
            }
        }
        let transition = &model.transitions[id];
        let taken =
            if transition.resets.is_empty() { u32::MAX } else { transition.consumed().map(|arc| arc.count).sum() };
        self.count_tokens(&firing.changes, taken);
        for (arc, _) in transition.flow(firing.committed()).iter().zip(&firing.delays).filter(|(_, delay)| **delay > 0)
        {
            self.delayed[arc.place].change(arc.count as isize, self.now);
        }
        self.count_as_no_longer_delayed(firing.delayed.iter().filter(|change| !change.added));
        self.cases.iter_mut().for_each(|cases| cases.fired(model, firing, self.now));
        Ok(())
    }

    pub fn released(&mut self, now: Micros, tokens: &Changes) {
        self.advance(self.start.map_or(self.now, |start| time::to_seconds(now - start)));
        self.count_tokens(tokens, 0);
        self.count_as_no_longer_delayed(tokens.iter().filter(|change| change.added));
    }

    #[inline]
    fn count_as_no_longer_delayed<'a>(&mut self, tokens: impl Iterator<Item = Change<'a>>) {
        tokens
            .filter_map(|change| self.place_of[change.rel])
            .for_each(|place| self.delayed[place].change(-1, self.now));
    }

    pub fn turned(&mut self, machine: &mut Machine<impl Store>, model: &Model, turned: &Turned) -> Result<()> {
        for (id, counter) in &mut self.views {
            let Some(query) = model.places[*id].query.map(|query| &model.queries[query].query) else { continue };
            match turned {
                _ if !query.body.reads_clock() => {}
                Turned::Rows(halves) => halves.iter().try_for_each(|half| counter.update(half, &mut *machine.store))?,
                Turned::Anything => *counter = Counter::new(model, query, &mut *machine.store)?,
            }
            counter.count().inspect(|&count| self.levels[*id].set(count, self.now));
        }
        Ok(())
    }

    /// Only the first `taken` removals end a wait. The others are resets.
    #[inline]
    fn count_tokens(&mut self, changes: &Changes, mut taken: u32) {
        for change in changes.iter() {
            let Some(level) = self.place_of[change.rel].map(|at| &mut self.levels[at]) else { continue };
            level.set(if change.added { level.count + 1 } else { level.count - 1 }, self.now);
            let ends_wait = taken > 0;
            taken = taken.saturating_sub(u32::from(!change.added));
            let (Some(arrivals), Some(id)) = (&mut level.arrivals, change.token) else { continue };
            if change.added {
                arrivals.insert(id, self.now);
            } else if let Some(arrived) = arrivals.remove(&id).filter(|_| ends_wait) {
                level.waits.add(self.now - arrived);
            }
        }
    }

    pub fn finish(mut self, machine: &mut Machine<impl Store>, model: &Model) -> Result<Statistics> {
        self.advance(self.start.map_or(self.now, |start| time::to_seconds(machine.world.now - start)));
        if self.warmup.is_some() {
            tracing::warn!("the run ended within its warm-up, so nothing was measured");
            self.restart(self.now);
        }
        let span = self.now - self.measured_from;
        let mean = |level: &Level| {
            if span > 0.0 { (level.area_at(self.now) - level.area_at_warmup) / span } else { level.count as f64 }
        };
        let tasks = model.tasks.iter().map(|task| {
            let (count, running) =
                (|step| self.outcomes[task.step(step)].commits, &self.levels[task.place(JobPlace::Running)]);
            let figures = TaskFigures {
                jobs: count(Step::Claim),
                failed_tries: count(Step::Fail) + count(Step::GiveUp),
                given_up: count(Step::GiveUp),
                mean_running: mean(running),
                max_running: running.max,
            };
            (task.name.clone(), figures)
        });
        let places = model.written_places().zip(&self.levels).map(|((at, place), level)| {
            // A pool gets its tokens back, and no others. They serve something else, which those of a clock do not.
            let serves = |transition: &Transition| {
                transition.inputs.iter().any(|arc| arc.place == at)
                    && (transition.inputs.len() > 1 || !transition.fresh.is_empty() && place.query.is_some())
            };
            let (delayed, first) = (&self.delayed[at], self.first[at]);
            let is_pool = level.rises > 0
                && first > 0
                && level.max.max(delayed.max) <= first
                && model.transitions.iter().any(serves);
            let figures = PlaceFigures {
                mean_delayed: mean(delayed),
                max_delayed: delayed.max,
                final_delayed: delayed.count,
                utilisation: is_pool.then(|| 1.0 - mean(level) / first as f64),
                mean_tokens: Some(mean(level)),
                max_tokens: Some(level.max),
                final_tokens: Some(level.count),
                wait: level.waits.figures(),
            };
            let counted = self.views.iter().all(|(view, counter)| *view != at || counter.count().is_some());
            (place.name.clone(), if counted { figures } else { PlaceFigures::default() })
        });
        Ok(Statistics {
            time_unit: if self.start.is_some() { "seconds" } else { "steps" },
            places: places.collect(),
            tasks: tasks.collect(),
            cases: self.cases.as_ref().map(|cases| cases.figures(model)).unwrap_or_default(),
            transitions: model
                .written_transitions()
                .map(|(id, transition)| (transition.name.clone(), self.outcomes[id]))
                .collect(),
            constraints: self.constraints,
            tables: model
                .tables()
                .map(|(rel, table)| Ok((table.name.clone(), machine.store.count(rel)?)))
                .collect::<Result<_>>()?,
            series: self.series,
        })
    }
}
