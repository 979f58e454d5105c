//! Breadth-first search on all cores.
//!
//! Workers expand a stretch of the queue and look their successors up. One thread then adds the new states, in queue
//! order. So the numbering, and every witness, is the same on any number of threads.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::conflicts;
use super::search::{Findings, Search};
use super::state::{self, State, States};
use super::symmetry::Renaming;
use super::worker::{Shared, Worker};
use super::{Options, Watcher, checker, domains};
use crate::error::Result;
use crate::model::normal;
use crate::model::{Id, IdVec, Model, PlanId, RelId};
use crate::plan::{self};
use crate::store::Store;
use crate::value::{Val, list, rows_of};

const DEFAULT_MAX_STATES: usize = 10_000_000;
const STRETCH: usize = 8192;
const BLOCK: usize = 128;
/// Facts in all successors so far. At the first mark a net that provably grows is stopped, at the second one that seems to.
const GROWTH_MARKS: [usize; 2] = [2_000_000, 25_000_000];
const UNKNOWN: u32 = u32::MAX;

/// The edges of consecutive states.
#[derive(Default)]
struct Block {
    first: usize,
    /// For each state: the end of its edges, and whether some firings were not followed.
    rows: Vec<(usize, bool)>,
    targets: Vec<u32>,
    transitions: Vec<u16>,
    renamings: Vec<Renaming>,
    /// For each unknown target: its hash, and the end of its bytes.
    unknown: Vec<(u32, usize)>,
    bytes: Vec<u8>,
}

/// A worker, with what it keeps during the search.
struct Explorer<'w, 'a, S> {
    worker: &'w mut Worker<'a, S>,
    findings: Findings,
    open_pairs: BTreeSet<conflicts::Pair>,
    /// The view places, each with the plan of its answers, and whether those can change.
    views: Vec<(RelId, PlanId, bool)>,
    follows: bool,
    sizes: IdVec<RelId, u64>,
}

pub(super) fn explore<S: Store + Send>(
    workers: &mut [Worker<'_, S>],
    options: &Options,
    watcher: Watcher<'_>,
) -> Result<Search> {
    let shared = workers[0].shared;
    let (model, mut search) = (&*shared.model, Search::default());
    let (mut first, mut bytes) = (State::new(), Vec::new());
    workers[0].successor(&shared.first, &Vec::new(), &mut first);
    state::encode(&first, &mut bytes);
    search.states.push(state::hash(&bytes), &bytes);
    search.graph.parents.push(0);
    let pairs = if options.conflicts { conflicts::suspects(model) } else { BTreeSet::new() };
    let invariants = if options.fail_fast { checker::invariants(&mut workers[0])? } else { Vec::new() };
    let mut explorers: Vec<_> =
        workers.iter_mut().map(|worker| Explorer::new(worker, pairs.clone())).collect::<Result<_>>()?;
    let max_states = options.max_states.unwrap_or(DEFAULT_MAX_STATES).min(UNKNOWN as usize - 1);
    let (mut numbers, mut next_mark, mut is_full) = (foldhash::HashMap::default(), GROWTH_MARKS[0], false);
    while search.graph.edges.rows() < search.states.len() && search.reasons.is_empty() {
        let stretch = search.graph.edges.rows()..search.states.len().min(search.graph.edges.rows() + STRETCH);
        for block in expand(&mut explorers, &search.states, stretch.clone(), watcher)? {
            if block.first == search.graph.edges.rows() {
                is_full |= search.add(block, max_states, &mut numbers);
            }
        }
        (watcher.progress)(search.states.len(), search.states.len() - search.graph.edges.rows());
        let worker = &mut *explorers[0].worker;
        worker.facts.catch_up();
        let memory = search.states.memory() + search.graph.memory() + worker.facts.len() * 100 * (options.threads + 1);
        let expanded = stretch.start..search.graph.edges.rows();
        if let Some(name) = checker::first_violated(worker, &search, &invariants, expanded)? {
            search.reasons.push(format!("--fail-fast stopped the search at a violation of `{name}`"));
        } else if watcher.interrupt.load(Ordering::Relaxed) {
            search.reasons.push("the search was interrupted".to_owned());
        } else if memory > options.max_memory || search.graph.edges.targets.len() > UNKNOWN as usize / 2 {
            search.reasons.push(format!("the limit of {} MiB is reached (--max-memory)", options.max_memory >> 20));
        } else if options.max_states.is_none()
            && explorers.iter().map(|own| own.findings.work).sum::<usize>() > next_mark
        {
            search.gather(model, &explorers);
            next_mark = 2 * search.findings.work;
            if search.seems_endless(explorers[0].worker) {
                search.reasons.push("the search stopped early; --max-states makes it go on".to_owned());
            }
        }
    }
    search.gather(model, &explorers);
    if search.graph.edges.rows() == search.states.len() {
        search.reasons.clear();
    }
    search.reasons.extend(is_full.then(|| format!("the limit of {max_states} states is reached (--max-states)")));
    if !search.reasons.is_empty() && !options.fail_fast {
        search.name_growth(explorers[0].worker);
    }
    search.reasons.extend(search.findings.gaps.iter().filter_map(|&id| shared.domains.gaps[id].clone()));
    if let Some(view) = model
        .relations
        .entries()
        .find(|(rel, own)| own.is_opaque() && domains::is_unsteady(model, &own.sql) && is_read(model, *rel))
    {
        search.reasons.push(format!("`{}` depends on the clock, on chance or on the order of rows", view.1.name));
        search.graph.partial.fill(true);
    }
    if let Some(place) = model.places.ids().find(|&place| model.reads_clock(place)) {
        search.reasons.push(format!(
            "`{}` depends on `now()`, and the search follows no firing that does",
            model.places[place].name
        ));
        search.graph.partial.fill(true);
    }
    Ok(search)
}

fn is_read(model: &Model, rel: RelId) -> bool {
    let queries = model.places.iter().filter_map(|place| place.query).map(|query| &model.queries[query].query);
    let read = queries
        .chain(model.constraints.iter().map(|constraint| &constraint.violations))
        .flat_map(|query| query.body.relations());
    read.into_iter().any(|own| own == rel || model.relations[own].reads.contains(&rel))
}

/// The stretch's blocks in order. After an interrupt, some are missing.
fn expand<S: Store + Send>(
    explorers: &mut [Explorer<'_, '_, S>],
    states: &States,
    stretch: Range<usize>,
    watcher: Watcher<'_>,
) -> Result<Vec<Block>> {
    let (next, interrupt) = (AtomicUsize::new(stretch.start), watcher.interrupt);
    let busy = explorers.iter_mut().take(stretch.len().div_ceil(BLOCK)).collect();
    let done = crate::threads::map(busy, |explorer| {
        explorer.worker.facts.catch_up();
        let starts = std::iter::repeat_with(|| next.fetch_add(BLOCK, Ordering::Relaxed));
        let starts = starts.take_while(|&start| start < stretch.end && !interrupt.load(Ordering::Relaxed));
        starts
            .map(|start| explorer.block(states, start..stretch.end.min(start + BLOCK)))
            .collect::<Result<Vec<Block>>>()
    });
    let mut blocks: Vec<Block> = done.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    blocks.sort_by_key(|block| block.first);
    Ok(blocks)
}

impl<'w, 'a, S: Store> Explorer<'w, 'a, S> {
    fn new(worker: &'w mut Worker<'a, S>, open_pairs: BTreeSet<conflicts::Pair>) -> Result<Self> {
        let (model, mut views) = (&*worker.shared.model, Vec::new());
        for (place, query) in model
            .places
            .iter()
            .filter_map(|place| Some((place, normal::answers(model, &model.queries[place.query?].query))))
        {
            let changes =
                query.body.relations().iter().any(|&rel| model.is_written(rel) || model.relations[rel].is_opaque());
            views.push((
                place.rel,
                worker.machine.store.prepare(plan::plan(&model.relations, &query, &[], None)?),
                changes,
            ));
        }
        let follows =
            worker.shared.symmetric && model.properties.iter().any(|property| !property.formula.followed().is_empty());
        Ok(Self {
            findings: Findings::new(model),
            worker,
            open_pairs,
            views,
            follows,
            sizes: model.relations.map(|_| 0),
        })
    }

    fn block(&mut self, states: &States, range: Range<usize>) -> Result<Block> {
        let mut block = Block { first: range.start, ..Block::default() };
        let (mut state, mut next) = (State::new(), State::new());
        for id in range {
            states.load(id, &mut state);
            self.worker.expand(&state)?;
            self.measure(id, &state)?;
            let moves = std::mem::take(&mut self.worker.moves);
            for found in &moves {
                let occurrence = || (id, found.transition, found.binding.clone());
                match &found.result {
                    Ok(None) => self.findings.commits[found.transition] += 1,
                    Ok(Some(violation)) => {
                        self.findings
                            .rollbacks
                            .entry((found.transition, violation.constraint.clone()))
                            .or_insert_with(|| (0, occurrence()))
                            .0 += 1
                    }
                    Err(message) => {
                        self.findings.errors.entry(found.transition).or_insert_with(|| (occurrence(), message.clone()));
                        continue;
                    }
                }
                self.worker.successor(&state, &found.delta, &mut next);
                self.findings.work += next.len();
                state::encode(&next, &mut block.bytes);
                let start = block.unknown.last().map_or(0, |last| last.1);
                block.unknown.push((state::hash(&block.bytes[start..]), block.bytes.len()));
                block.transitions.push(found.transition.index() as u16);
                block.renamings.extend(self.follows.then(|| self.worker.canonizer.renaming.clone()));
            }
            self.worker.moves = moves;
            self.findings.gaps.extend(self.worker.gap);
            block.rows.push((block.unknown.len(), self.worker.gap.is_some()));
            if !self.open_pairs.is_empty() {
                self.worker.find_conflicts(id, &state, &mut self.open_pairs, &mut self.findings.conflicts)?;
            }
        }
        // In a loop of their own, the lookups' cache misses overlap.
        let mut start = 0;
        let known = block
            .unknown
            .iter()
            .map(|&(hash, end)| states.find(hash, &block.bytes[std::mem::replace(&mut start, end)..end]));
        block.targets = known.map(|id| id.unwrap_or(UNKNOWN)).collect();
        Ok(block)
    }

    /// Raises the bounds to the sizes in the loaded state.
    fn measure(&mut self, id: usize, state: &State) -> Result<()> {
        let (model, bounds) = (&*self.worker.shared.model, &mut self.findings.bounds);
        let mut raise = |rel: RelId, size: u64| {
            if size > bounds[rel].0 {
                bounds[rel] = (size, id);
            }
        };
        for &(fact, count) in state {
            let rel = self.worker.facts.get(fact).0;
            self.sizes[rel] += u64::from(count);
            raise(rel, self.sizes[rel]);
        }
        state.iter().for_each(|entry| self.sizes[self.worker.facts.get(entry.0).0] = 0);
        for &(rel, plan, _) in self.views.iter().filter(|view| view.2 || id == 0) {
            let mut rows: Vec<Val> = Vec::new();
            let (count, width) = (
                self.worker.machine.store.select(plan, &[], usize::MAX, &mut rows)?,
                model.relations[rel].columns.len(),
            );
            let mut answers: Vec<&[Val]> = rows_of(&rows, width, count).collect();
            answers.sort_unstable();
            answers.dedup();
            raise(rel, answers.len() as u64);
        }
        Ok(())
    }
}

impl Search {
    /// Says whether a new state found no room.
    fn add(&mut self, block: Block, max_states: usize, numbers: &mut foldhash::HashMap<Renaming, u32>) -> bool {
        let (mut edge, mut is_full) = (0, false);
        for (source, &(end, mut partial)) in (block.first as u32..).zip(&block.rows) {
            for edge in std::mem::replace(&mut edge, end)..end {
                let mut target = block.targets[edge];
                if target == UNKNOWN {
                    let (hash, end) = block.unknown[edge];
                    let bytes = &block.bytes[edge.checked_sub(1).map_or(0, |before| block.unknown[before].1)..end];
                    target = match self.states.find(hash, bytes) {
                        Some(known) => known,
                        None if self.states.len() >= max_states => {
                            (partial, is_full) = (true, true);
                            continue;
                        }
                        None => {
                            self.graph.parents.push(source);
                            self.states.push(hash, bytes)
                        }
                    };
                }
                self.graph.edges.targets.push(target);
                self.graph.transitions.push(block.transitions[edge]);
                if let Some(renaming) = block.renamings.get(edge) {
                    let mut sorted = renaming.clone();
                    sorted.sort_unstable();
                    self.graph.renamings.push(*numbers.entry(sorted).or_insert_with_key(|sorted| {
                        self.renamings.push(sorted.clone());
                        self.renamings.len() as u32 - 1
                    }));
                }
            }
            self.graph.edges.close_row();
            self.graph.partial.push(partial);
        }
        is_full
    }

    fn gather<S>(&mut self, model: &Model, explorers: &[Explorer<'_, '_, S>]) {
        self.findings = Findings::new(model);
        explorers.iter().for_each(|explorer| self.findings.absorb(&explorer.findings));
    }

    /// The relations whose bound rose in the last third of the search's depth.
    fn still_growing(&self) -> Vec<RelId> {
        let depth = |state: usize| self.graph.path_to(state).len();
        let deepest = depth(self.graph.edges.rows().saturating_sub(1));
        let rising = |&(rows, state): &(u64, usize)| rows > 1 && state > 0 && 3 * depth(state) > 2 * deepest;
        self.findings.bounds.ids().filter(|&rel| rising(&self.findings.bounds[rel])).collect()
    }

    /// Whether a state that set a record has all that one of its ancestors has, and more.
    ///
    /// Where more tokens never disable a firing, that proves the net unbounded. Where values are ever new, the same
    /// for the sizes alone is a strong hint.
    fn seems_endless<S: Store>(&self, worker: &Worker<'_, S>) -> bool {
        let Shared { model, domains, levels, symmetric, .. } = worker.shared;
        let plain =
            |own: &crate::model::Transition| own.action.is_none() && own.inhibitors.is_empty() && own.fresh.is_empty();
        let monotone = levels.len() == 1 && !symmetric && model.transitions.iter().all(plain);
        let by_size = self.findings.work > GROWTH_MARKS[1] && domains.types.iter().any(|domain| domain.open);
        let measure = |id: usize| {
            let mut sizes: state::Delta = self
                .states
                .get(id)
                .into_iter()
                .map(|(fact, count)| {
                    (if monotone { fact } else { worker.facts.get(fact).0.index() as u32 }, i64::from(count))
                })
                .collect();
            state::tidy(&mut sizes);
            sizes
        };
        let covers = |state: usize| {
            let own = measure(state);
            let is_below = |&(key, count): &(u32, i64)| {
                own.binary_search_by_key(&key, |entry| entry.0).is_ok_and(|at| own[at].1 >= count)
            };
            self.graph
                .path_to(state)
                .into_iter()
                .rev()
                .skip(1)
                .map(measure)
                .any(|earlier| earlier != own && earlier.iter().all(is_below))
        };
        (monotone || by_size) && self.still_growing().into_iter().any(|rel| covers(self.findings.bounds[rel].1))
    }

    fn name_growth<S: Store>(&mut self, worker: &Worker<'_, S>) {
        let model = &*worker.shared.model;
        self.growing = self.still_growing();
        if !self.growing.is_empty() {
            let names = self
                .growing
                .iter()
                .map(|&rel| format!("`{}` ({} so far)", model.relations[rel].name, self.findings.bounds[rel].0));
            self.reasons.push(format!("still growing: {}", list(names)));
            return;
        }
        // A counter grows in its values, not in its size.
        let mut distinct = model.relations.map(|_| 0);
        (0..worker.facts.len()).for_each(|fact| distinct[worker.facts.get(fact as u32).0] += 1);
        if let Some((rel, count)) = model
            .relations
            .ids()
            .zip(distinct)
            .max_by_key(|entry| entry.1)
            .filter(|entry| entry.1 * 10 > self.states.len() && entry.1 > 10)
        {
            self.growing.push(rel);
            self.reasons.push(format!("`{}` keeps getting new values ({count} so far)", model.relations[rel].name));
        }
    }
}
