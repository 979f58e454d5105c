//! The locks with which firings that run at once give the result of some serial order.
//!
//! The reads of a relation fall into *families*, by the columns whose values they know. Take the constraint "the sum of
//! `Spend(d, c)` is at most the budget of `d`". It reads `Spend` by department, so that is a family, with a lock for each
//! department. A reader shares the lock of its values. A writer takes, in each family, the lock of its row's values, and
//! so two firings for one department take turns, while two for different ones do not.
//!
//! If some writer does not know the values, or the family has no columns, its locks are a few *stripes* instead. Whoever
//! means all rows takes all of those. A relation that nobody reads, or nobody writes, has no lock at all.

use std::collections::{BTreeMap, BTreeSet};

use super::touches::{self, Sides, Stake, Touch, Touches};
use crate::model::{IdVec, Model, RelId, Term, Transition, TransitionId, Type};
use crate::value::{Base, Row, Val, join, stable_hash};

const STRIPES: u64 = 16;

/// A firing that would take more locks than this takes its turn with all others. The server has room for few.
const MOST_LOCKS: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
}

/// Locks by their keys. Everyone takes them in this order, so nobody waits in a circle.
#[derive(Debug, Default)]
pub(crate) struct Locks(pub BTreeMap<u64, Mode>);

impl Locks {
    pub fn add(&mut self, key: u64, mode: Mode) {
        self.0.entry(key).and_modify(|held| *held = mode.max(*held)).or_insert(mode);
    }

    /// For a value that must be new: an idempotency key, or a fresh value of a type.
    pub fn on_value(kind: &str, value: &Val) -> Self {
        Self([(hash(kind, [value.clone()]), Mode::Exclusive)].into())
    }
}

fn hash(name: &str, values: impl IntoIterator<Item = Val>) -> u64 {
    stable_hash(format!("{name} {}", join(values, " ")).as_bytes())
}

#[derive(Default)]
struct Family {
    minds: Sides,
    is_written: bool,
    is_striped: bool,
}

/// Which of a family's locks.
#[derive(Clone, Debug, PartialEq)]
enum Which {
    /// That of these values.
    Of(Vec<Term>),
    StripeOf(Vec<Term>),
    /// Any one, which keeps out only those who take all.
    AnyStripe,
    AllStripes,
}

#[derive(Clone, Debug, PartialEq)]
struct Need {
    /// The family's, which is the same in every worker.
    name: String,
    /// `None` for the whole net, and for fresh values.
    rel: Option<RelId>,
    which: Which,
    mode: Mode,
}

impl Need {
    fn net(mode: Mode) -> Self {
        Self { name: String::new(), rel: None, which: Which::Of(Vec::new()), mode }
    }

    fn is_fixed(&self) -> bool {
        match &self.which {
            Which::Of(terms) | Which::StripeOf(terms) => terms.iter().all(Term::is_constant),
            which => *which == Which::AllStripes,
        }
    }
}

/// What one firing must hold before it looks whether it is enabled.
#[derive(Default)]
pub(crate) struct Reservation {
    pub locks: Locks,
    /// The rows that its action deletes or updates, each by some columns. These keep the application out too.
    pub rows: Vec<(RelId, Vec<usize>, Row)>,
    /// It holds the whole net, and must learn the time after that.
    pub is_alone: bool,
}

/// A transition that cannot fire at the same time as some others, whatever their bindings.
#[derive(Debug, serde::Serialize)]
pub(crate) struct Turns {
    pub transition: String,
    /// It may be among them itself.
    pub with: BTreeSet<String>,
    /// The tables and places that they meet on. Empty for the whole net.
    pub on: BTreeSet<String>,
}

#[derive(Default)]
pub(crate) struct Locking(IdVec<TransitionId, Vec<Need>>);

/// The columns by which a read is locked. Where it knows a key, that is enough.
fn columns_of(model: &Model, read: &Touch) -> Vec<usize> {
    let known: BTreeSet<usize> = read.known.iter().map(|(column, _)| *column).collect();
    let key = model.relations[read.rel].keys().find(|key| key.iter().all(|column| known.contains(column)));
    key.map_or_else(|| Vec::from_iter(known), <[_]>::to_vec)
}

fn values_of(touch: &Touch, columns: &[usize]) -> Option<Vec<Term>> {
    columns.iter().map(|column| Some(touch.known.iter().find(|(known, _)| known == column)?.1.clone())).collect()
}

/// With what its priority makes it read.
fn all_touches(model: &Model) -> IdVec<TransitionId, Touches> {
    let stakes: Vec<Stake<'_>> = model.constraints.iter().map(|constraint| Stake::new(model, constraint)).collect();
    let (mut all, mut above) =
        (model.transitions.map(|transition| Touches::of(model, transition, &stakes)), Vec::<Touch>::new());
    let levels = model.priority_levels();
    for (position, level) in levels.iter().enumerate() {
        level.iter().for_each(|&id| all[id].reads.extend(above.iter().cloned()));
        let preemptors = level
            .iter()
            .map(|&id| &model.transitions[id])
            .filter(|transition| transition.preempts() && position + 1 < levels.len());
        for read in preemptors.flat_map(|transition| touches::of_preemptor(model, transition)) {
            above.extend((above.len() <= MOST_LOCKS && !above.contains(&read)).then_some(read));
        }
    }
    all
}

/// A value that comes from nowhere must not slip in just as another firing takes it for fresh.
fn value_needs(model: &Model, transition: &Transition, counted: &BTreeSet<crate::model::TypeId>) -> Vec<Need> {
    let need = |ty: Type, term: &Term, mode| {
        let is_new = term.as_var().is_none_or(|var| var >= transition.fresh.start) && touches::is_fixed(term);
        (is_new && counted.contains(&ty.id)).then(|| Need {
            name: model.type_name(ty).to_owned(),
            rel: None,
            which: Which::Of(vec![term.clone()]),
            mode,
        })
    };
    let tokens = transition.outputs().flat_map(|arc| arc.terms.iter().cloned().enumerate().map(|cell| (arc.rel, cell)));
    let facts = transition.action.iter().flat_map(|(id, arguments)| {
        model.actions[*id]
            .facts()
            .1
            .iter()
            .flat_map(|fact| touches::cells_of(fact, arguments).into_iter().map(|cell| (fact.rel, cell)))
    });
    let written = tokens
        .chain(facts)
        .filter_map(|(rel, (column, term))| need(model.relations[rel].columns[column].ty, &term, Mode::Shared));
    written
        .chain(
            transition.fresh.iter().filter_map(|var| need(transition.vars[var].ty, &Term::Var(var), Mode::Exclusive)),
        )
        .collect()
}

impl Locking {
    pub fn new(model: &Model) -> Self {
        let all = all_touches(model);
        let mut families = BTreeMap::<RelId, BTreeMap<Vec<usize>, Family>>::new();
        for read in all.iter().flat_map(|touches| &touches.reads) {
            let minds = &mut families.entry(read.rel).or_default().entry(columns_of(model, read)).or_default().minds;
            *minds = Sides { added: minds.added || read.sides.added, removed: minds.removed || read.sides.removed };
        }
        let meets = |write: &Touch, columns: &[usize], family: &Family| {
            family.minds.meet(write.sides) && !(write.has_new_key && columns == model.relations[write.rel].primary_key)
        };
        for write in all.iter().flat_map(|touches| &touches.writes) {
            for (columns, family) in families
                .get_mut(&write.rel)
                .into_iter()
                .flatten()
                .filter(|(columns, family)| meets(write, columns, family))
            {
                family.is_written = true;
                family.is_striped |= columns.is_empty() || values_of(write, columns).is_none();
            }
        }
        let need = |touch: &Touch, columns: &[usize], family: &Family, mode| {
            let which = match values_of(touch, columns) {
                Some(_) if columns.is_empty() && mode == Mode::Exclusive => Which::AnyStripe,
                Some(terms) if !family.is_striped => Which::Of(terms),
                Some(terms) if !columns.is_empty() => Which::StripeOf(terms),
                _ => Which::AllStripes,
            };
            Need { name: model.relations[touch.rel].describe(columns), rel: Some(touch.rel), which, mode }
        };
        let fresh = model.transitions.iter().flat_map(|transition| transition.fresh.of(&transition.vars));
        let counted = fresh
            .filter(|variable| !matches!(variable.ty.base, Base::Uuid(_)))
            .map(|variable| variable.ty.id)
            .collect();
        let timed = model.timed_places();
        let of_transition = |(id, transition): (TransitionId, &Transition)| {
            let mut needs = value_needs(model, transition, &counted);
            for read in &all[id].reads {
                let columns = columns_of(model, read);
                let family = &families[&read.rel][&columns];
                needs.extend(family.is_written.then(|| need(read, &columns, family, Mode::Shared)));
            }
            for write in &all[id].writes {
                let met = families
                    .get(&write.rel)
                    .into_iter()
                    .flatten()
                    .filter(|(columns, family)| meets(write, columns, family));
                needs.extend(met.map(|(columns, family)| need(write, columns, family, Mode::Exclusive)));
            }
            let mut distinct: Vec<Need> = Vec::new();
            needs.into_iter().for_each(|need| distinct.extend((!distinct.contains(&need)).then_some(need)));
            let count: usize =
                distinct.iter().map(|need| if need.which == Which::AllStripes { STRIPES as usize } else { 1 }).sum();
            // A timer that comes due takes no lock. So all before it in the journal must be before it in time too.
            let waits_for_timer = |other: &Transition| {
                other.priority > transition.priority
                    && other.preempts()
                    && other.inputs.iter().any(|arc| timed.contains(&arc.rel))
            };
            let is_alone = count.max(all[id].reads.len()) > MOST_LOCKS
                || (!timed.is_empty() && model.transitions.iter().any(waits_for_timer));
            if is_alone { vec![Need::net(Mode::Exclusive)] } else { distinct }
        };
        let mut needs: IdVec<TransitionId, Vec<Need>> = model.transitions.entries().map(of_transition).collect();
        if needs.iter().any(|locks| locks.contains(&Need::net(Mode::Exclusive))) {
            needs.iter_mut().for_each(|locks| locks.push(Need::net(Mode::Shared)));
        }
        Self(needs)
    }

    /// `values` has one for each variable.
    pub fn reservation(&self, model: &Model, id: TransitionId, values: &[Val]) -> Reservation {
        let mut reservation =
            Reservation { is_alone: self.0[id].contains(&Need::net(Mode::Exclusive)), ..Reservation::default() };
        for Need { name, which, mode, .. } in &self.0[id] {
            let of = |terms: &[Term]| hash(name, terms.iter().map(|term| term.value(values)));
            let stripe = |number: u64| hash(name, []).wrapping_add(1 + number % STRIPES);
            match which {
                Which::Of(terms) => reservation.locks.add(of(terms), *mode),
                Which::StripeOf(terms) => reservation.locks.add(stripe(of(terms)), *mode),
                Which::AnyStripe => reservation.locks.add(stripe(hash("", values.iter().cloned())), *mode),
                Which::AllStripes => (0..STRIPES).for_each(|number| reservation.locks.add(stripe(number), *mode)),
            }
        }
        let transition = &model.transitions[id];
        for (action, arguments) in
            transition.action.iter().filter(|_| transition.inputs.iter().any(|arc| !model.is_control(arc.rel)))
        {
            for fact in model.actions[*action].facts().0 {
                let known = touches::cells_of(fact, arguments);
                if known.len() == fact.columns.len() && !known.is_empty() {
                    reservation.rows.push((
                        fact.rel,
                        fact.columns.clone(),
                        known.iter().map(|(_, term)| term.value(values)).collect(),
                    ));
                }
            }
        }
        reservation
    }

    /// A task's steps go by its name.
    pub fn turns(&self, model: &Model) -> Vec<Turns> {
        let mut by_family = BTreeMap::<&str, Vec<(TransitionId, &Need)>>::new();
        for (id, needs) in self.0.entries() {
            needs.iter().for_each(|need| by_family.entry(&need.name).or_default().push((id, need)));
        }
        let mut found = BTreeMap::<&str, Turns>::new();
        let mut note = |id: TransitionId, other: TransitionId, rel: Option<RelId>| {
            let name = model.written_name(id);
            let turns = found.entry(name).or_insert_with(|| Turns {
                transition: name.to_owned(),
                with: BTreeSet::new(),
                on: BTreeSet::new(),
            });
            turns.with.insert(model.written_name(other).to_owned());
            turns.on.extend(rel.map(|rel| model.relations[rel].name.clone()));
        };
        for users in by_family.values() {
            for &(id, need) in users.iter().filter(|(_, need)| need.is_fixed()) {
                let meets = |other: &Need| need.which == Which::AllStripes || need.which == other.which;
                for &(other, _) in
                    users.iter().filter(|(_, other)| need.mode.max(other.mode) == Mode::Exclusive && meets(other))
                {
                    note(id, other, need.rel);
                }
            }
        }
        for (id, transition) in model.transitions.entries() {
            // Each worker wants the oldest token of a pool.
            let parts = super::conditions::parts(model, transition);
            let is_pool = |arc: &&crate::model::Inscription| {
                arc.terms.iter().all(Term::is_constant)
                    || parts.iter().filter(|part| !part.forbidden && !part.query.head.is_empty()).count() > 1
            };
            transition.consumed().filter(is_pool).for_each(|arc| note(id, id, Some(arc.rel)));
        }
        found.into_values().collect()
    }
}
