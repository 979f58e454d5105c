//! What the scheduler keeps for one transition: a test or an agenda for each independent part of its condition.

use super::agenda::{Agenda, Context, SourceId};
use super::matcher::Matcher;
use super::parking::Lot;
use super::sources::{Pick, Sources, Writers};
use crate::model::{IdVec, Model, RelId, TransitionId};
use crate::plan::conditions::{self, Condition};
use crate::plan::footprint::Footprint;
use crate::store::{Binding, Halt, Store};
use crate::value::Val;

/// Planning a part takes about as long as testing this many candidates.
const PLANNING_EFFORT: u32 = 100;

enum Part {
    /// Without variables there is nothing to remember.
    Test(Box<Matcher>),
    Kept(Box<Agenda>),
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum State {
    /// It may have a binding that is not parked.
    #[default]
    Open,
    /// This part was not met, and has heard of no change since.
    Dry { part: usize },
    /// The search raised an error, and nothing that it reads has changed since.
    Failed,
}

/// A part that hears of a relation's changes.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub transition: TransitionId,
    pub part: usize,
    /// Without a seed, a change only makes the part be asked again.
    pub seed: Option<SourceId>,
}

/// Who hears of what.
pub(super) struct Routes {
    pub on_added: IdVec<RelId, Vec<Route>>,
    pub on_removed: IdVec<RelId, Vec<Route>>,
    /// Every part that reads the relation.
    pub readers: IdVec<RelId, Vec<Route>>,
    /// The parts that read the clock.
    pub volatile: Vec<Route>,
}

impl Routes {
    pub fn new(model: &Model) -> Self {
        let none = || model.relations.map(|_| Vec::new());
        Self { on_added: none(), on_removed: none(), readers: none(), volatile: Vec::new() }
    }

    pub fn remove(&mut self, id: TransitionId) {
        let by_relation = self.on_added.iter_mut().chain(self.on_removed.iter_mut()).chain(self.readers.iter_mut());
        by_relation.chain([&mut self.volatile]).for_each(|routes| routes.retain(|route| route.transition != id));
    }
}

#[derive(Default)]
pub(super) struct Track {
    /// Made when the transition is first looked at.
    parts: Option<Vec<Part>>,
    /// A parked binding cannot be taken out of a product, so from the first one on the parts are one.
    is_joint: bool,
    pub state: State,
}

impl Track {
    pub fn is_planned(&self) -> bool {
        self.parts.is_some()
    }

    pub fn plan(
        &mut self,
        context: &mut Context<'_, impl Store + ?Sized>,
        id: TransitionId,
        pick: impl Fn(&Condition) -> Pick,
        writers: Writers,
        routes: &mut Routes,
    ) -> Result<(), Halt> {
        context.store.spend_effort(PLANNING_EFFORT)?;
        let (model, transition) = (context.model, context.transition);
        let conditions = if self.is_joint {
            vec![conditions::whole(model, transition)]
        } else {
            conditions::parts(model, transition)
        };
        let plan = |part: &Condition| {
            (!part.query.head.is_empty()).then(|| Sources::plan(model, part, pick(part), writers)).transpose()
        };
        let all_sources = conditions.iter().map(plan).collect::<crate::error::Result<Vec<_>>>()?;
        let mut parts = Vec::new();
        for (condition, sources) in conditions.into_iter().zip(all_sources) {
            let route = Route { transition: id, part: parts.len(), seed: None };
            let footprint = Footprint::of_query(model, &condition.query);
            routes.volatile.extend(footprint.is_volatile.then_some(route));
            for rel in footprint.patterns.iter().map(|pattern| pattern.rel) {
                routes.readers[rel].push(route);
                if condition.forbidden || sources.is_none() {
                    routes.on_added[rel].push(route);
                    // Losing a token never helps an arc.
                    routes.on_removed[rel].extend(condition.beyond_tokens.is_some().then_some(route));
                }
            }
            for ((trigger, _), seed) in sources.iter().flat_map(|sources| &sources.seeds).zip(Agenda::seed_ids()) {
                let side = if trigger.added { &mut routes.on_added } else { &mut routes.on_removed };
                side[trigger.rel].push(Route { seed: Some(seed), ..route });
            }
            let (pick, matcher) = (pick(&condition), Matcher::new(transition, condition));
            parts.push(match sources {
                Some(sources) => Part::Kept(Box::new(Agenda::new(context.store, matcher, pick, sources))),
                None => Part::Test(Box::new(matcher)),
            });
        }
        self.parts = Some(parts);
        Ok(())
    }

    /// Before a binding is parked. Says whether the parts were dropped, and their routes must be too.
    pub fn join_parts(&mut self) -> bool {
        let is_product = self.binding_agendas().count() > 1;
        if is_product {
            *self = Self { parts: None, is_joint: true, state: State::Open };
        }
        is_product
    }

    #[inline]
    pub fn agenda(&mut self, part: usize) -> Option<&mut Agenda> {
        if let Part::Kept(agenda) = &mut self.parts.as_mut()?[part] { Some(agenda) } else { None }
    }

    #[inline]
    pub fn agendas(&mut self) -> impl Iterator<Item = &mut Agenda> {
        self.parts
            .iter_mut()
            .flatten()
            .filter_map(|part| if let Part::Kept(agenda) = part { Some(&mut **agenda) } else { None })
    }

    /// Those that give the binding its values.
    #[inline]
    fn binding_agendas(&mut self) -> impl Iterator<Item = &mut Agenda> {
        self.agendas().filter(|agenda| !agenda.matcher.condition.forbidden)
    }

    /// The part has heard of a change.
    #[inline]
    pub fn wake(&mut self, part: usize) {
        if self.state == (State::Dry { part }) {
            self.state = State::Open;
        }
    }

    /// Brings back a binding that was parked.
    pub fn offer(&mut self, inputs: &[Val]) {
        self.binding_agendas().for_each(|agenda| agenda.offer(inputs));
        if let State::Dry { part } = self.state {
            self.wake(part);
        }
    }

    /// Whether it has a binding that is not in the lot. [`Self::found`] then gives it.
    #[inline]
    pub fn find(
        &mut self,
        context: &mut Context<'_, impl Store + ?Sized>,
        lot: &Lot,
        mut leaves: impl FnMut(&[Val]) -> bool,
    ) -> Result<bool, Halt> {
        debug_assert!(self.is_planned() && self.state == State::Open);
        let (model, transition) = (context.model, context.transition);
        let is_parked = |values: &[Val]| lot.contains(&values[..transition.input_count()]);
        for (position, part) in self.parts.iter_mut().flatten().enumerate() {
            let is_met = match part {
                Part::Test(matcher) => {
                    matcher.admits(model, transition, context.store, &[])? != matcher.condition.forbidden
                }
                Part::Kept(agenda) if agenda.matcher.condition.forbidden => {
                    !agenda.choose(context, |_| false, |_| false)?
                }
                Part::Kept(agenda) => {
                    // One factor of a product is no binding.
                    agenda.choose(context, is_parked, |row| row.len() == transition.input_count() && leaves(row))?
                }
            };
            if !is_met {
                self.state = State::Dry { part: position };
                return Ok(false);
            }
        }
        Ok(transition.input_count() > 0 || !is_parked(&[]))
    }

    #[inline(always)]
    pub fn found(&mut self, model: &Model, id: TransitionId) -> Binding {
        let mut binding = Binding::new(model, id, &[]);
        let values = &mut binding.values[..];
        for Agenda { matcher, .. } in self.binding_agendas() {
            matcher.condition.query.head.iter().for_each(|&var| values[var] = matcher.env[var].clone());
        }
        binding
    }
}
