//! Which transitions can affect each other, and the *stubborn sets* that follow from that.
//!
//! To reach a goal, some transition that can change the goal's truth must fire. A stubborn set starts with those. To an
//! enabled member it adds all that could disable it or change its effect, and to a disabled one all that could enable it.
//! Any run to the goal can then be reordered to start with a member, so the other moves are left out. A part of the net
//! that the goal does not depend on is never moved at all.

use std::collections::BTreeSet;

use super::moves::Exits;
use super::setting::Setting;
use crate::engine::constraints;
use crate::model::{IdVec, Model, RelId, Transition, TransitionId};
use crate::plan::conditions;

pub(super) struct Footprints<'a> {
    model: &'a Model,
    /// For each table, what the constraints read when it changes.
    checked: IdVec<RelId, BTreeSet<RelId>>,
    /// For each priority, from the highest down, what decides whether a transition of that priority holds others back.
    preempting: Vec<(i64, BTreeSet<RelId>)>,
}

impl<'a> Footprints<'a> {
    pub fn new(model: &'a Model) -> Self {
        let mut checked = model.relations.map(|_| BTreeSet::new());
        for seed in model.constraints.iter().flat_map(|constraint| constraints::seeds(model, constraint)) {
            checked[seed.trigger.rel].extend(seed.exact().body.relations());
        }
        let mut levels = model.priority_levels();
        levels.pop();
        let reads = |level: &Vec<TransitionId>| {
            let preempting = level.iter().map(|&id| &model.transitions[id]).filter(|transition| transition.preempts());
            (
                model.transitions[level[0]].priority,
                preempting.flat_map(|transition| conditions::whole(model, transition).query.body.relations()).collect(),
            )
        };
        Self { model, checked, preempting: levels.iter().map(reads).collect() }
    }

    /// Those that its action may write.
    pub fn tables(&self, transition: &Transition) -> impl Iterator<Item = RelId> {
        transition.action.iter().flat_map(|(id, _)| self.model.actions[*id].writes.iter().copied())
    }

    /// All that decides whether it is enabled and what it does, other than the tokens on its input arcs.
    pub fn beyond_tokens(&self, transition: &Transition) -> BTreeSet<RelId> {
        let model = self.model;
        let mut rels: BTreeSet<RelId> =
            self.tables(transition).flat_map(|rel| self.checked[rel].iter().copied().chain([rel])).collect();
        rels.extend(transition.action.iter().flat_map(|(id, _)| &model.actions[*id].reads));
        if !transition.inhibitors.is_empty() || transition.inputs.iter().any(|arc| !model.is_control(arc.rel)) {
            rels.extend(
                conditions::whole(model, transition).beyond_tokens.iter().flat_map(|query| query.body.relations()),
            );
        }
        rels.extend(
            self.preempting.iter().filter(|(priority, _)| *priority > transition.priority).flat_map(|(_, reads)| reads),
        );
        rels.into_iter().flat_map(|rel| model.relations[rel].reads.iter().copied().chain([rel])).collect()
    }
}

/// What a stubborn set starts with.
pub(crate) enum Seeds {
    /// The goal reads these relations, and whether these transitions are enabled.
    Readers(BTreeSet<RelId>, BTreeSet<TransitionId>),
    /// The goal is true only in a deadlock, so every enabled transition must fire or be disabled.
    AnyEnabled,
}

/// What one transition has to do with a relation.
#[derive(Default)]
struct Touches {
    /// Any change of these may matter to it.
    minds: Vec<RelId>,
    /// It needs so many tokens of these, which are all alike. More of them never matter.
    counts: Vec<RelId>,
    adds: Vec<RelId>,
    removes: Vec<RelId>,
    /// The tokens that each input arc on a control place needs.
    needs: Vec<(RelId, u64)>,
}

#[derive(Clone, Default)]
struct Users {
    minding: Vec<TransitionId>,
    counting: Vec<TransitionId>,
    adding: Vec<TransitionId>,
    removing: Vec<TransitionId>,
}

pub(crate) struct Stubborn {
    touches: IdVec<TransitionId, Touches>,
    users: IdVec<RelId, Users>,
    /// `None` stands for [`Seeds::AnyEnabled`].
    seeds: Option<Vec<TransitionId>>,
}

impl Stubborn {
    /// `None` if time or a scope ties all transitions together.
    pub fn new(setting: &Setting, seeds: &Seeds) -> Option<Self> {
        let (model, sorts) = (setting.model(), &setting.data.sorts);
        if setting.has_deadlines || !setting.scope.sizes.is_empty() || setting.data.gap.is_some() {
            return None;
        }
        let (footprints, mut users) = (Footprints::new(model), model.relations.map(|_| Users::default()));
        let touches = model.transitions.entries().map(|(id, transition)| {
            let mut minds = footprints.beyond_tokens(transition);
            let control = || transition.inputs.iter().filter(|arc| model.is_control(arc.rel));
            let (alike, coloured): (Vec<RelId>, Vec<RelId>) =
                control().map(|arc| arc.rel).partition(|&rel| model.relations[rel].columns.is_empty());
            let reset = || transition.resets.iter().map(|reset| reset.rel);
            minds.extend(coloured.into_iter().chain(reset()));
            // Which values are new, or can be given again, depends on all that holds their sort.
            let invented = &sorts.of_vars(id)[transition.input_count()..];
            let holds_one =
                |rel: &RelId| sorts.of_columns(*rel).iter().any(|sort| sorts[*sort].is_open && invented.contains(sort));
            minds.extend(model.relations.ids().filter(|_| !invented.is_empty()).filter(holds_one));
            let touches = Touches {
                minds: minds.into_iter().collect(),
                counts: alike,
                adds: footprints.tables(transition).chain(transition.outputs().map(|arc| arc.rel)).collect(),
                removes: footprints
                    .tables(transition)
                    .chain(transition.consumed().map(|arc| arc.rel))
                    .chain(reset())
                    .collect(),
                needs: control().map(|arc| (arc.rel, arc.count.into())).collect(),
            };
            touches.minds.iter().for_each(|&rel| users[rel].minding.push(id));
            touches.counts.iter().for_each(|&rel| users[rel].counting.push(id));
            touches.adds.iter().for_each(|&rel| users[rel].adding.push(id));
            touches.removes.iter().for_each(|&rel| users[rel].removing.push(id));
            touches
        });
        let touches: IdVec<TransitionId, Touches> = touches.collect();
        let seeds = match seeds {
            Seeds::AnyEnabled => None,
            Seeds::Readers(rels, enabled) => {
                let deciding = enabled.iter().flat_map(|&id| touches[id].minds.iter().chain(&touches[id].counts));
                let writers =
                    rels.iter().chain(deciding).flat_map(|&rel| users[rel].adding.iter().chain(&users[rel].removing));
                Some(writers.chain(enabled).copied().collect::<BTreeSet<_>>().into_iter().collect())
            }
        };
        Some(Self { touches, users, seeds })
    }

    /// Leaves only the moves of a stubborn set. `sizes` are those of the state.
    pub fn reduce(&self, exits: &mut Exits, sizes: &IdVec<RelId, u64>) {
        let mut is_enabled = self.touches.map(|_| false);
        exits
            .taken
            .iter()
            .chain(&exits.cut)
            .filter(|exit| exit.found.result.is_ok())
            .for_each(|exit| is_enabled[exit.found.transition] = true);
        let kept = |members: &IdVec<TransitionId, bool>| {
            exits.taken.iter().filter(|exit| members[exit.found.transition]).count()
        };
        let members = match &self.seeds {
            Some(seeds) => self.close(seeds, &is_enabled, sizes),
            None => {
                let sure = exits
                    .taken
                    .iter()
                    .filter(|exit| exit.certainty > super::moves::Certainty::Perhaps && exit.found.result.is_ok());
                let sets = sure.take(4).map(|exit| self.close(&[exit.found.transition], &is_enabled, sizes));
                let Some(smallest) = sets.min_by_key(kept) else { return };
                smallest
            }
        };
        exits.taken.retain(|exit| members[exit.found.transition]);
    }

    fn close(
        &self,
        seeds: &[TransitionId],
        is_enabled: &IdVec<TransitionId, bool>,
        sizes: &IdVec<RelId, u64>,
    ) -> IdVec<TransitionId, bool> {
        let (mut members, mut open) = (self.touches.map(|_| false), Vec::new());
        let mut add = |ids: &[TransitionId], open: &mut Vec<TransitionId>| {
            open.extend(ids.iter().filter(|&&id| !std::mem::replace(&mut members[id], true)))
        };
        add(seeds, &mut open);
        while let Some(id) = open.pop() {
            let touches = &self.touches[id];
            if let Some(&(lacking, _)) = touches.needs.iter().find(|(rel, need)| sizes[*rel] < *need) {
                add(&self.users[lacking].adding, &mut open);
                continue;
            }
            for users in touches.minds.iter().map(|&rel| &self.users[rel]) {
                [&users.adding, &users.removing].iter().for_each(|ids| add(ids, &mut open));
            }
            // Two arcs on one place may lack a token between them.
            touches.counts.iter().for_each(|&rel| {
                add(if is_enabled[id] { &self.users[rel].removing } else { &self.users[rel].adding }, &mut open)
            });
            if is_enabled[id] {
                touches.adds.iter().chain(&touches.removes).for_each(|&rel| add(&self.users[rel].minding, &mut open));
                touches.removes.iter().for_each(|&rel| add(&self.users[rel].counting, &mut open));
            }
        }
        members
    }
}
