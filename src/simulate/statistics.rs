//! What a run measures. Time is seconds, or steps in a net without delays.

use crate::model::task::{JobPlace, Step};
use std::collections::BTreeMap;

use serde::Serialize;

use super::Options;
use super::views::Counter;
use crate::engine::Machine;
use crate::engine::alarms::Turned;
use crate::error::Result;
use crate::live::inspect::by_name;
use crate::model::{IdVec, Model, PlaceId, RelId, TransitionId};
use crate::store::{Changes, Firing, Store, TokenId};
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
    /// Rollbacks by constraint.
    pub constraints: BTreeMap<String, u64>,
    /// Rows at the end.
    #[serde(serialize_with = "by_name")]
    pub tables: Vec<(String, u64)>,
    #[serde(skip)]
    pub series: Series,
}

/// Of available tokens. All are `None` for a view that was too large to count.
#[derive(Debug, Default, Serialize)]
pub(crate) struct PlaceFigures {
    pub mean_tokens: Option<f64>,
    pub max_tokens: Option<usize>,
    pub final_tokens: Option<usize>,
    /// From becoming available to being consumed.
    pub wait: Option<WaitFigures>,
}

#[derive(Debug, Serialize)]
pub(crate) struct WaitFigures {
    pub count: u64,
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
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
    pub interval: f64,
    /// For each point: each place's tokens times time, then each transition's firings.
    pub totals: Vec<Vec<f64>>,
}

#[derive(Default)]
struct Level {
    count: usize,
    max: usize,
    /// Tokens times time, up to `since`.
    area: f64,
    since: f64,
    area_at_warmup: f64,
    /// When each token became available, in a place that is consumed from.
    arrivals: Option<foldhash::HashMap<TokenId, f64>>,
    waits: Histogram,
}

impl Level {
    fn area_at(&self, now: f64) -> f64 {
        self.area + self.count as f64 * (now - self.since)
    }

    #[inline]
    fn set(&mut self, count: usize, now: f64) {
        (self.area, self.since, self.count, self.max) = (self.area_at(now), now, count, self.max.max(count));
    }
}

/// Buckets by a float's leading bits: each is under 1% wide, and the memory is fixed.
#[derive(Default)]
struct Histogram {
    buckets: Vec<u64>,
    count: u64,
    sum: f64,
    max: f64,
}

impl Histogram {
    const SHIFT: u32 = 45;
    /// The bucket of half a microsecond, which stands for zero.
    const FIRST: u64 = 5e-7f64.to_bits() >> Self::SHIFT;

    #[inline]
    fn add(&mut self, wait: f64) {
        let at = (wait.abs().to_bits() >> Self::SHIFT).saturating_sub(Self::FIRST) as usize;
        if at >= self.buckets.len() {
            self.buckets.resize(at + 1, 0);
        }
        self.buckets[at] += 1;
        (self.count, self.sum, self.max) = (self.count + 1, self.sum + wait, self.max.max(wait));
    }

    fn figures(&self) -> Option<WaitFigures> {
        let percentile = |share: f64| {
            let mut seen = 0;
            let at = self.buckets.iter().position(|count| {
                seen += count;
                seen as f64 >= share * self.count as f64
            });
            at.filter(|&at| at > 0).map_or(0.0, |at| f64::from_bits((at as u64 + Self::FIRST) << Self::SHIFT))
        };
        let [p50, p90, p95, p99] = [0.5, 0.9, 0.95, 0.99].map(percentile);
        (self.count > 0).then(|| WaitFigures {
            count: self.count,
            mean: self.sum / self.count as f64,
            p50,
            p90,
            p95,
            p99,
            max: self.max,
        })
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
        for (at, place) in model.places.entries() {
            let mut level = Level { arrivals: model.is_consumed(place.rel).then(Default::default), ..Level::default() };
            if let Some(query) = place.query {
                let counter = Counter::new(model, &model.queries[query].query, &mut *machine.store)?;
                level.set(counter.count().unwrap_or(0), 0.0);
                views.push((at, counter));
            } else {
                place_of[place.rel] = Some(at);
                machine.store.rows(place.rel, &mut |_, id, due| {
                    if let (Some(id), None) = (id, due) {
                        level.set(level.count + 1, 0.0);
                        level.arrivals.as_mut().map(|arrivals| arrivals.insert(id, 0.0));
                    }
                })?;
            }
            levels.push(level);
        }
        Ok(Self {
            start: timed.then_some(machine.world.now),
            now: 0.0,
            warmup: Some(options.warmup).filter(|&warmup| warmup > 0.0),
            measured_from: 0.0,
            levels,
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
            let areas = self.levels.iter().map(|level| level.area_at(self.next_point));
            self.series.totals.push(areas.chain(self.firings.iter().map(|&count| count as f64)).collect());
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
        for level in self.levels.iter_mut() {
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
        Ok(())
    }

    pub fn released(&mut self, now: Micros, tokens: &Changes) {
        self.advance(self.start.map_or(self.now, |start| time::to_seconds(now - start)));
        self.count_tokens(tokens, 0);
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
            let figures = PlaceFigures {
                mean_tokens: Some(mean(level)),
                max_tokens: Some(level.max),
                final_tokens: Some(level.count),
                wait: level.waits.figures(),
            };
            let counted = self.views.iter().all(|(own, counter)| *own != at || counter.count().is_some());
            (place.name.clone(), if counted { figures } else { PlaceFigures::default() })
        });
        Ok(Statistics {
            time_unit: if self.start.is_some() { "seconds" } else { "steps" },
            places: places.collect(),
            tasks: tasks.collect(),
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
