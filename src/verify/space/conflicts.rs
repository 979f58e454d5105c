//! Conflicts: two firings that the tokens would allow side by side, but that the database orders.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::dependence::Footprints;
use super::moves::{Certainty, Move};
use super::state::{self, FactId, State};
use super::worker::Worker;
use crate::error::Result;
use crate::model::{Id, Model, SortId, TransitionId, Type, Var};
use crate::value::{Row, Val};

const MOST_RIVALS: usize = 5000;

#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Disables,
    RollsBack(String),
    Differs,
}

/// In this state, firing the first binding has this effect on the second.
#[derive(Clone, Debug)]
pub(crate) struct Witness {
    pub state: usize,
    pub pair: [(TransitionId, Row); 2],
    pub effect: Effect,
}

/// Two transitions, the lower first.
pub(crate) type Pair = (TransitionId, TransitionId);

pub(crate) type Witnesses = BTreeMap<Pair, Witness>;

/// The pairs of transitions of which one may change what the other reads.
pub(crate) fn suspects(model: &Model) -> BTreeSet<Pair> {
    let (footprints, mut readers) = (Footprints::new(model), model.relations.map(|_| Vec::new()));
    for (id, transition) in model.transitions.entries() {
        footprints.beyond_tokens(transition).into_iter().for_each(|rel| readers[rel].push(id));
    }
    let mut pairs = BTreeSet::new();
    for (id, transition) in model.transitions.entries() {
        let places = transition.inputs.iter().filter(|arc| arc.consumes).chain(&transition.out).map(|arc| arc.rel);
        let affected = footprints.tables(transition).chain(places).flat_map(|rel| &readers[rel]);
        pairs.extend(affected.map(|&other| (id.min(other), id.max(other))));
    }
    pairs
}

/// A committing move, with what it asks of the control places: each token, how many it consumes and how many it reads.
struct Rival {
    found: Arc<Move>,
    /// The position of the state's own move that it is, or that it is a copy of with other new values.
    original: usize,
    is_copy: bool,
    needs: Vec<(FactId, u32, u32)>,
}

impl Worker<'_> {
    /// Looks for the open pairs among the moves of the state that was just expanded.
    pub fn find_conflicts(
        &mut self,
        id: usize,
        state: &State,
        open: &mut BTreeSet<Pair>,
        found: &mut Witnesses,
    ) -> Result<()> {
        let rivals = self.rivals(state, open)?;
        let key = |a: &Rival, b: &Rival| {
            (a.found.transition.min(b.found.transition), a.found.transition.max(b.found.transition))
        };
        // Each pair is tried.
        let rivals = &rivals[..rivals.len().min(MOST_RIVALS)];
        let mut partners = vec![Vec::new(); rivals.len()];
        for (i, a) in rivals.iter().enumerate().filter(|(_, a)| !a.is_copy) {
            for (j, b) in
                rivals.iter().enumerate().filter(|(_, b)| a.original <= b.original && open.contains(&key(a, b)))
            {
                // One binding is two firings only if there are tokens for two.
                if (i != j || a.needs.iter().any(|need| need.1 > 0)) && self.side_by_side(a, b, state) {
                    partners[i].push(j);
                    partners[j].extend((i != j).then_some(i));
                }
            }
        }
        let (mut middle, mut ends) = (State::new(), foldhash::HashMap::<(usize, usize), state::Delta>::default());
        for (i, a) in rivals.iter().enumerate().filter(|(i, _)| !partners[*i].is_empty()) {
            state::apply(state, &a.found.delta, &mut middle);
            self.load(&middle)?;
            if self.budget.stop().is_some() {
                break;
            }
            for (j, b) in partners[i].iter().map(|&j| (j, &rivals[j])) {
                if !open.contains(&key(a, b)) {
                    continue;
                }
                let second = self
                    .enables(b.found.transition, &b.found.binding)?
                    .then(|| self.fire(b.found.transition, &b.found.binding))
                    .transpose()?;
                let effect = match second.as_ref().map(|second| (&second.result, &second.delta)) {
                    None | Some((Err(_), _)) => Effect::Disables,
                    Some((Ok(Some(violation)), _)) => Effect::RollsBack(violation.constraint.clone()),
                    Some((Ok(None), delta)) => {
                        let mut both = [a.found.delta.as_slice(), delta].concat();
                        state::tidy(&mut both);
                        match ends.remove(&(j, i)) {
                            Some(other) if other != both => Effect::Differs,
                            Some(_) => continue,
                            None => {
                                ends.insert((i, j), both);
                                continue;
                            }
                        }
                    }
                };
                open.remove(&key(a, b));
                found.insert(
                    key(a, b),
                    Witness {
                        state: id,
                        pair: [a, b].map(|one| (one.found.transition, one.found.binding.clone())),
                        effect,
                    },
                );
            }
        }
        Ok(())
    }

    fn rivals(&mut self, state: &State, open: &BTreeSet<Pair>) -> Result<Vec<Rival>> {
        let (setting, mut rivals) = (self.setting, Vec::new());
        let sure = || self.exits.taken.iter().filter(|exit| exit.certainty == Certainty::Sure).map(|exit| &exit.found);
        let present: BTreeSet<TransitionId> = sure().map(|found| found.transition).collect();
        let matters = |id: TransitionId| present.iter().any(|&other| open.contains(&(id.min(other), id.max(other))));
        let moves: Vec<Arc<Move>> =
            sure().filter(|found| matches!(found.result, Ok(None)) && matters(found.transition)).cloned().collect();
        // Recycling gives all moves the same new values. A second firing needs others, or may give the same free input.
        let mut spare: BTreeMap<(SortId, Val), Val> = BTreeMap::new();
        let mut held: BTreeMap<SortId, BTreeSet<Val>> = BTreeMap::new();
        for (original, found) in moves.iter().enumerate() {
            let (transition, sorts) =
                (&setting.model().transitions[found.transition], setting.data.sorts.of_vars(found.transition));
            if transition.fresh.iter().any(|var| setting.data.sorts[sorts[var]].constants.contains(&found.binding[var]))
            {
                continue;
            }
            let mut needs: Vec<(FactId, u32, u32)> = Vec::new();
            for arc in transition.inputs.iter().filter(|arc| setting.model().is_control(arc.rel)) {
                needs.push((
                    self.facts.id(arc.rel, &arc.tuple(&found.binding)),
                    u32::from(arc.consumes) * arc.count,
                    u32::from(!arc.consumes) * arc.count,
                ));
            }
            let mut bindings = vec![found.binding.clone()];
            for upto in [transition.fresh.end.index(), transition.vars.len()] {
                let mut binding = found.binding.clone();
                for var in Var::range(transition.input_count()..upto) {
                    let (sort, value) = (sorts[var], &found.binding[var]);
                    let in_state = held.entry(sort).or_insert_with(|| self.values_in(state, sort));
                    if !transition.fresh.contains(var)
                        && (in_state.contains(value) || !setting.data.sorts[sort].moves(value))
                    {
                        continue;
                    }
                    if !spare.contains_key(&(sort, value.clone())) {
                        let used = |value: &Val| {
                            moves.iter().any(|other| other.binding.contains(value))
                                || spare.values().any(|other| other == value)
                        };
                        let new = self.names.new_value(sort, |value| in_state.contains(value) || used(value));
                        spare.insert((sort, value.clone()), new);
                    }
                    for at in (0..binding.len()).filter(|&at| sorts[at] == sort && found.binding[at] == *value) {
                        binding[at] = spare[&(sort, value.clone())].clone();
                    }
                }
                bindings.extend((!bindings.contains(&binding)).then_some(binding));
            }
            for (at, binding) in bindings.iter().enumerate() {
                let found = if at == 0 { found.clone() } else { self.fire(found.transition, binding)? };
                rivals.extend(matches!(found.result, Ok(None)).then(|| Rival {
                    found,
                    original,
                    is_copy: at > 0,
                    needs: needs.clone(),
                }));
            }
        }
        Ok(rivals)
    }

    /// Whether there are tokens enough for both, and neither has the other's fresh value.
    fn side_by_side(&self, a: &Rival, b: &Rival, state: &State) -> bool {
        let enough = a.needs.iter().all(|&(fact, ..)| {
            let total = |one: &Rival| {
                one.needs
                    .iter()
                    .filter(|need| need.0 == fact)
                    .fold((0, 0), |sum, need| (sum.0 + need.1, sum.1 + need.2))
            };
            let (mine, theirs) = (total(a), total(b));
            let has = state::count(state, fact);
            mine.0 + theirs.0 + mine.1.max(theirs.1) <= has
        });
        let typed = |one: &'_ Rival, var: Var| -> (Type, Val) {
            (self.setting.model().transitions[one.found.transition].vars[var].ty, one.found.binding[var].clone())
        };
        let steals = |a: &Rival, b: &Rival| {
            let mut fresh = self.setting.model().transitions[a.found.transition].fresh.iter();
            fresh.any(|var| Var::range(0..b.found.binding.len()).any(|other| typed(a, var) == typed(b, other)))
        };
        enough && !steals(a, b) && !steals(b, a)
    }
}
