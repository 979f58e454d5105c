//! Breadth-first search on all cores.
//!
//! Workers expand a stretch of the queue and look their successors up. One thread then adds the new states, in queue
//! order. So the numbering, and every witness, is the same on any number of threads.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::budget::{Budget, Stop};
use super::growth;
use super::leaf::{Answers, Enabled, Goal, Leaf, Meaning};
use super::search::{Ending, Findings, Search};
use super::space::conflicts;
use super::space::dependence::Stubborn;
use super::space::graph::Cut;
use super::space::moves::{Certainty, Exit, Gap};
use super::space::setting::Setting;
use super::space::state::{self, State, States};
use super::space::symmetry::Renaming;
use super::space::worker::Worker;
use crate::error::Result;
use crate::model::{Id, RelId};

pub(super) const DEFAULT_MAX_STATES: usize = 10_000_000;
const STRETCH: usize = 8192;
const BLOCK: usize = 128;
/// Work is counted in the facts of all successors. A stretch is shortened to about this much.
const STRETCH_WORK: usize = 4_000_000;
/// The work of a first look at a net whose search will be partial, and at one with a scope.
const GLANCE: [usize; 2] = [200_000, 2_000_000];
const UNKNOWN: u32 = u32::MAX;

/// When a search stops before its end, other than at a limit.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Patience {
    Whole,
    /// A refined search follows, so soon after this one turns out to be partial.
    Glance,
    /// As soon as something seems to grow.
    UntilGrowth,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Enough {
    Nothing,
    OneViolation,
    AllGoals,
}

#[derive(Clone, Copy)]
pub(super) struct Plan<'a> {
    pub max_states: Option<usize>,
    pub patience: Patience,
    pub enough: Enough,
    pub goals: &'a [Goal],
    /// Each is a set of places whose tokens are counted together.
    pub peaks: &'a [Vec<RelId>],
    pub finds_conflicts: bool,
    pub measures_views: bool,
    pub stubborn: Option<&'a Stubborn>,
    /// Hears of the states found, and of those that are expanded.
    pub progress: &'a (dyn Fn(usize, usize) + Sync),
}

/// The edges of consecutive states.
#[derive(Default)]
struct Block {
    first: usize,
    /// For each state: the end of its edges, and whether some firings were not followed.
    rows: Vec<(usize, bool)>,
    targets: Vec<u32>,
    transitions: Vec<u16>,
    certainties: Vec<Certainty>,
    cuts: Vec<Cut>,
    renamings: Vec<Renaming>,
    /// For each unknown target: its hash, and the end of its bytes.
    unknown: Vec<(u32, usize)>,
    bytes: Vec<u8>,
}

/// A worker, with what it keeps during the search.
struct Explorer<'w, 'a> {
    worker: &'w mut Worker<'a>,
    plan: Plan<'w>,
    findings: Findings,
    open_pairs: BTreeSet<conflicts::Pair>,
    /// The view places, each with whether its answers can change.
    views: Vec<(RelId, Answers, bool)>,
    goals: Vec<Leaf>,
    enabled: Enabled,
    follows: bool,
    stop: Option<Stop>,
}

/// The workers are left with the budget that they had.
pub(super) fn explore<'a>(workers: &mut [Worker<'a>], plan: Plan<'_>, budget: &Budget) -> Result<Search> {
    let (setting, before) = (workers[0].setting, workers[0].budget.clone());
    workers.iter_mut().for_each(|worker| worker.budget = budget.clone());
    let pairs = if plan.finds_conflicts { conflicts::suspects(setting.model()) } else { BTreeSet::new() };
    let mut explorers: Vec<_> =
        workers.iter_mut().map(|worker| Explorer::new(worker, plan, pairs.clone())).collect::<Result<_>>()?;
    let mut search = run(&mut explorers, plan)?;
    workers.iter_mut().for_each(|worker| worker.budget = before.clone());
    if search.graph.certainties.iter().all(|&certainty| certainty == Certainty::Sure) {
        search.graph.certainties = Vec::new();
    }
    search.reasons.extend(search.ending.map(|ending| match ending {
        Ending::Budget(stop) => stop.to_string(),
        Ending::Found => match sighted(&search, plan).find(|goal| goal.meaning == Meaning::Fails) {
            Some(goal) => format!(
                "--fail-fast stopped the search at a violation of `{}`",
                setting.model().properties[goal.property].name
            ),
            None => "the search has found what it looked for".to_owned(),
        },
        Ending::Glance | Ending::Endless => "the search stopped early; --max-states makes it go on".to_owned(),
    }));
    search.reasons.extend(
        search.is_full.then(|| format!("the limit of {} states is reached (--max-states)", search.states.len())),
    );
    if !search.reasons.is_empty() && search.ending != Some(Ending::Found) {
        growth::name(&mut search, &workers[0]);
    }
    search.reasons.extend(search.findings.gaps.iter().filter_map(|&gap| describe(setting, gap)));
    if let Some(gap) = &setting.data.gap {
        search.reasons.push(gap.clone());
        search.graph.partial.fill(true);
    }
    Ok(search)
}

fn run(explorers: &mut [Explorer<'_, '_>], plan: Plan<'_>) -> Result<Search> {
    let (setting, mut search) = (explorers[0].worker.setting, Search::default());
    let (mut first, mut bytes) = (State::new(), Vec::new());
    explorers[0].worker.successor(&setting.first, &Vec::new(), &mut first);
    state::encode(&first, &mut bytes);
    search.states.push(state::hash(&bytes), &bytes);
    search.graph.parents.push(0);
    let max_states = plan.max_states.unwrap_or(DEFAULT_MAX_STATES).min(UNKNOWN as usize - 1);
    let (mut numbers, mut work) = (foldhash::HashMap::default(), 0);
    let mut next_mark = if plan.patience == Patience::UntilGrowth { growth::FIRST_LOOK } else { growth::PROOF_MARK };
    while search.graph.edges.rows() < search.states.len() && search.ending.is_none() {
        let expanded = search.graph.edges.rows();
        let room = if plan.patience == Patience::Whole { STRETCH_WORK } else { (work + 10_000).min(STRETCH_WORK) };
        let length = (room.saturating_mul(expanded + 1) / (work + 1)).clamp(1, STRETCH);
        for block in expand(explorers, &search.states, expanded..search.states.len().min(expanded + length))? {
            if block.first == search.graph.edges.rows() {
                search.add(block, max_states, &mut numbers);
            }
        }
        (plan.progress)(search.states.len(), search.graph.edges.rows());
        explorers[0].worker.facts.catch_up();
        work = explorers.iter().map(|explorer| explorer.findings.work).sum();
        let is_partial =
            setting.data.gap.is_some() || explorers.iter().any(|explorer| !explorer.findings.gaps.is_empty());
        let has_glanced = (is_partial && work > GLANCE[0]) || (!setting.scope.is_empty() && work > GLANCE[1]);
        let is_sighted =
            |position: usize| explorers.iter().any(|explorer| explorer.findings.goals[position].sure.is_some());
        let mut goals = plan.goals.iter().enumerate();
        let has_enough = match plan.enough {
            Enough::Nothing => false,
            Enough::OneViolation => {
                goals.any(|(position, goal)| goal.meaning == Meaning::Fails && is_sighted(position))
            }
            Enough::AllGoals => goals.all(|(position, goal)| goal.meaning == Meaning::Applies || is_sighted(position)),
        };
        let has_too_many_edges = search.graph.edges.targets.len() > UNKNOWN as usize / 2;
        let stop = explorers
            .iter()
            .find_map(|explorer| explorer.stop)
            .or(has_too_many_edges.then_some(Stop::Memory(UNKNOWN as usize * 3)));
        search.ending = has_enough.then_some(Ending::Found).or(stop.map(Ending::Budget));
        search.ending = search.ending.or((plan.patience == Patience::Glance && has_glanced).then_some(Ending::Glance));
        if search.ending.is_none() && plan.max_states.is_none() && work > next_mark {
            search.gather(explorers);
            next_mark = 2 * work;
            let worker = &mut *explorers[0].worker;
            let is_endless = match plan.patience {
                Patience::UntilGrowth => work > growth::LAST_LOOK || growth::source(&search, worker)?.is_some(),
                _ => growth::seems_endless(&search, worker),
            };
            search.ending = is_endless.then_some(Ending::Endless);
        }
    }
    search.gather(explorers);
    search.ending.take_if(|_| search.graph.edges.rows() == search.states.len());
    Ok(search)
}

fn sighted<'a>(search: &'a Search, plan: Plan<'a>) -> impl Iterator<Item = &'a Goal> {
    plan.goals.iter().zip(&search.findings.goals).filter(|(_, sighting)| sighting.sure.is_some()).map(|(goal, _)| goal)
}

fn describe(setting: &Setting, gap: Gap) -> Option<String> {
    Some(match gap {
        Gap::Of(id) => return setting.data.doubts[id].gap.clone(),
        Gap::Deadlines => "a state has too many deadlines that may have come".to_owned(),
        Gap::Collision(id) => format!(
            "`{}` adds a row that may differ from another only in its deadline",
            setting.model().transitions[id].name
        ),
        Gap::TooManyMoves => "a state has too many firings".to_owned(),
        Gap::TooManyTokens => format!("a place gets more than {} equal tokens", state::MOST_COPIES),
        Gap::Stopped => return None,
    })
}

/// The stretch's blocks in order. After a stop, some are short or missing.
fn expand(explorers: &mut [Explorer<'_, '_>], states: &States, stretch: Range<usize>) -> Result<Vec<Block>> {
    let (next, size) = (AtomicUsize::new(stretch.start), stretch.len().div_ceil(4).clamp(16, BLOCK));
    let busy = explorers.iter_mut().take(stretch.len().div_ceil(size)).collect();
    let done = crate::threads::map(busy, |explorer| {
        explorer.worker.facts.catch_up();
        let mut blocks = Vec::new();
        while explorer.stop.is_none()
            && let start = next.fetch_add(size, Ordering::Relaxed)
            && start < stretch.end
        {
            blocks.push(explorer.block(states, start..stretch.end.min(start + size))?);
        }
        Ok(blocks)
    });
    let mut blocks: Vec<Block> = done.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    blocks.sort_by_key(|block| block.first);
    Ok(blocks)
}

impl<'w, 'a> Explorer<'w, 'a> {
    fn new(worker: &'w mut Worker<'a>, plan: Plan<'w>, open_pairs: BTreeSet<conflicts::Pair>) -> Result<Self> {
        let (model, mut views) = (worker.setting.model(), Vec::new());
        for (id, place) in model.places.entries().filter(|_| plan.measures_views) {
            let read = place.query.into_iter().flat_map(|query| model.queries[query].query.body.relations());
            let changes = read.into_iter().any(|rel| model.is_written(rel) || model.relations[rel].is_opaque());
            views.extend(
                Answers::of(model, &mut *worker.machine.store, id)?.map(|answers| (place.rel, answers, changes)),
            );
        }
        let goals = plan
            .goals
            .iter()
            .map(|goal| Leaf::in_search(worker, goal.property, &goal.formula))
            .collect::<Result<_>>()?;
        let follows =
            worker.setting.symmetric && model.properties.iter().any(|property| !property.formula.followed().is_empty());
        let findings = Findings::new(model, plan.goals.len(), plan.peaks.len());
        Ok(Self { findings, worker, plan, open_pairs, views, goals, enabled: Enabled::new(model), follows, stop: None })
    }

    fn block(&mut self, states: &States, range: Range<usize>) -> Result<Block> {
        let mut block = Block { first: range.start, ..Block::default() };
        let (mut state, mut next) = (State::new(), State::new());
        for id in range {
            states.load(id, &mut state);
            self.worker.expand(&state)?;
            self.stop = self.worker.budget.stop();
            if self.stop.is_some() || self.worker.exits.gap == Some(Gap::Stopped) {
                break;
            }
            self.measure(id, &state)?;
            self.look_for_goals(id, &state)?;
            let mut exits = std::mem::take(&mut self.worker.exits);
            self.plan.stubborn.inspect(|stubborn| stubborn.reduce(&mut exits, self.worker.sizes()));
            for exit in &exits.taken {
                if !self.findings.note(id, exit) {
                    continue;
                }
                self.worker.successor(&state, &exit.found.delta, &mut next);
                self.findings.work += next.len();
                state::encode(&next, &mut block.bytes);
                let start = block.unknown.last().map_or(0, |last| last.1);
                block.unknown.push((state::hash(&block.bytes[start..]), block.bytes.len()));
                block.transitions.push(exit.found.transition.index() as u16);
                block.certainties.extend((!self.worker.setting.is_exact).then_some(exit.certainty));
                block.renamings.extend(self.follows.then(|| self.worker.canonizer.renaming.clone()));
            }
            let cut = |exit: &Exit| Cut {
                state: id as u32,
                transition: exit.found.transition.index() as u16,
                certainty: exit.certainty,
            };
            block.cuts.extend(exits.cut.iter().map(cut));
            block.cuts.dedup_by_key(|cut| (cut.state, cut.transition, cut.certainty));
            self.findings.gaps.extend(exits.gap);
            block.rows.push((block.unknown.len(), exits.gap.is_some()));
            self.worker.exits = exits;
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
        let (bounds, sizes) = (&mut self.findings.bounds, self.worker.sizes());
        let mut raise = |rel: RelId, size: u64| {
            bounds.get_mut(rel.index()).filter(|bound| size > bound.0).map(|bound| *bound = (size, id))
        };
        state.iter().map(|entry| self.worker.facts.get(entry.0).0).for_each(|rel| _ = raise(rel, sizes[rel]));
        for (peak, places) in self.findings.peaks.iter_mut().zip(self.plan.peaks) {
            *peak = places.iter().map(|&rel| sizes[rel]).sum::<u64>().max(*peak);
        }
        for (rel, answers, _) in self.views.iter().filter(|view| view.2 || id == 0) {
            raise(*rel, answers.with(&mut *self.worker.machine.store, |all| all.len() as u64)?);
        }
        Ok(())
    }

    fn look_for_goals(&mut self, id: usize, state: &State) -> Result<()> {
        if self.findings.goals.iter().any(|sighting| sighting.sure.is_none()) {
            self.enabled.read_exits(self.worker);
        }
        for (leaf, sighting) in
            self.goals.iter_mut().zip(&mut self.findings.goals).filter(|(_, sighting)| sighting.sure.is_none())
        {
            match leaf.truth_in(self.worker, state, &self.enabled)? {
                Some(false) => {}
                truth => sighting.note(id, truth.is_some()),
            }
        }
        Ok(())
    }
}

impl Findings {
    /// Says whether it is a firing, and no error.
    #[inline]
    fn note(&mut self, state: usize, Exit { found, certainty }: &Exit) -> bool {
        let occurrence = || (state, found.transition, found.binding.clone());
        match &found.result {
            Ok(None) if self.commits[found.transition].sure.is_some() => {}
            Ok(None) => self.commits[found.transition].note(state, *certainty == Certainty::Sure),
            Ok(Some(violation)) => {
                self.rollbacks
                    .entry((found.transition, violation.constraint.clone()))
                    .or_insert_with(|| (0, occurrence()))
                    .0 += 1
            }
            Err(message) => _ = self.errors.entry(found.transition).or_insert_with(|| (occurrence(), message.clone())),
        }
        found.result.is_ok()
    }
}

impl Search {
    fn add(&mut self, block: Block, max_states: usize, numbers: &mut foldhash::HashMap<Renaming, u32>) {
        let mut edge = 0;
        self.graph.cuts.extend(&block.cuts);
        for (source, &(end, mut partial)) in (block.first as u32..).zip(&block.rows) {
            for edge in std::mem::replace(&mut edge, end)..end {
                let mut target = block.targets[edge];
                if target == UNKNOWN {
                    let (hash, end) = block.unknown[edge];
                    let bytes = &block.bytes[edge.checked_sub(1).map_or(0, |before| block.unknown[before].1)..end];
                    target = match self.states.find(hash, bytes) {
                        Some(known) => known,
                        None if self.states.len() >= max_states => {
                            (partial, self.is_full) = (true, true);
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
                self.graph.certainties.extend(block.certainties.get(edge));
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
    }

    fn gather(&mut self, explorers: &[Explorer<'_, '_>]) {
        let Explorer { worker, plan, .. } = &explorers[0];
        self.findings = Findings::new(worker.setting.model(), plan.goals.len(), plan.peaks.len());
        explorers.iter().for_each(|explorer| self.findings.absorb(&explorer.findings));
    }
}
