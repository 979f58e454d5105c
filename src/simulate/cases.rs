//! How long cases take. A case is a value of a named type, and lasts as long as some token holds it.

use serde::Serialize;

use super::histogram::{Bucket, Figures, Histogram};
use crate::model::{IdVec, Model, RelId, Type};
use crate::store::Firing;
use crate::value::{Base, Val};

#[derive(Debug, Serialize)]
pub(crate) struct CaseFigures {
    pub ended: u64,
    /// At the end of the run. Their times are in no figure.
    pub open: usize,
    pub time: Option<Figures>,
    #[serde(skip)]
    pub durations: Vec<Bucket>,
}

struct Open {
    /// `None` if it was there before the run.
    since: Option<f64>,
    tokens: i64,
}

struct Kind {
    ty: Type,
    open: foldhash::HashMap<Val, Open>,
    durations: Histogram,
}

pub(super) struct Cases {
    kinds: Vec<Kind>,
    /// For each control place: its columns that hold a case, each with the position of its kind.
    columns: IdVec<RelId, Vec<(usize, usize)>>,
    /// The cases whose last token the present firing has taken. It may put another.
    emptied: Vec<(usize, Val)>,
}

impl Cases {
    /// The types of which the net makes fresh values. Where it makes none, the application does.
    pub fn new(model: &Model) -> Self {
        let named = model
            .types
            .iter()
            .filter(|declared| model.is_users_type(declared.ty) && declared.values.is_none())
            .map(|declared| declared.ty);
        let mut types = Vec::from_iter(named.filter(|ty| matches!(ty.base, Base::Int | Base::String | Base::Uuid(_))));
        let is_fresh = |ty: &Type| {
            model
                .transitions
                .iter()
                .any(|transition| transition.fresh.of(&transition.vars).iter().any(|variable| variable.ty == *ty))
        };
        if types.iter().any(is_fresh) {
            types.retain(is_fresh);
        }
        let mut columns = model.relations.map(|_| Vec::new());
        for place in model.control_places() {
            let each = model.relations[place.rel].columns.iter().enumerate();
            columns[place.rel]
                .extend(each.filter_map(|(column, cell)| Some((column, types.iter().position(|&ty| ty == cell.ty)?))));
        }
        let kinds = types.into_iter().map(|ty| Kind { ty, open: Default::default(), durations: Histogram::default() });
        Self { kinds: kinds.collect(), columns, emptied: Vec::new() }
    }

    /// A token comes or goes. `now` is `None` before the run.
    pub fn count(&mut self, place: RelId, cell: impl Fn(usize) -> Option<Val>, change: i64, now: Option<f64>) {
        for &(column, kind) in &self.columns[place] {
            let Some(value) = cell(column).filter(|value| !value.is_null()) else { continue };
            // Where it is new and goes, its coming was not seen, so its time is not known.
            let case = self.kinds[kind]
                .open
                .entry(value.clone())
                .or_insert(Open { since: now.filter(|_| change > 0), tokens: 0 });
            case.tokens += change;
            self.emptied.extend((case.tokens <= 0).then_some((kind, value)));
        }
    }

    pub fn fired(&mut self, model: &Model, firing: &Firing, now: f64) {
        for change in firing.changes.iter().chain(firing.delayed.iter().filter(|change| !change.added)) {
            self.count(
                change.rel,
                |column| change.row.get(column).cloned(),
                if change.added { 1 } else { -1 },
                Some(now),
            );
        }
        let flow = model.transitions[firing.binding.transition].flow(firing.committed());
        for (arc, _) in flow.iter().zip(&firing.delays).filter(|(_, delay)| **delay > 0) {
            let cell = |column: usize| {
                Some(&arc.terms[column]).filter(|term| term.is_plain()).map(|term| term.value(&firing.binding.values))
            };
            self.count(arc.rel, cell, i64::from(arc.count), Some(now));
        }
        for (kind, value) in self.emptied.drain(..) {
            let kind = &mut self.kinds[kind];
            if kind.open.get(&value).is_some_and(|case| case.tokens <= 0) {
                kind.open.remove(&value).and_then(|case| case.since).inspect(|since| kind.durations.add(now - since));
            }
        }
    }

    /// At the end of the warm-up.
    pub fn restart(&mut self) {
        self.kinds.iter_mut().for_each(|kind| kind.durations = Histogram::default());
    }

    pub fn figures(&self, model: &Model) -> Vec<(String, CaseFigures)> {
        let is_in_tokens = |position: usize| self.columns.iter().flatten().any(|&(_, kind)| kind == position);
        let each = self.kinds.iter().enumerate().filter(|&(position, _)| is_in_tokens(position)).map(|(_, kind)| {
            let time = kind.durations.figures();
            let ended = time.as_ref().map_or(0, |figures| figures.count);
            (
                model.type_name(kind.ty).to_owned(),
                CaseFigures { ended, open: kind.open.len(), time, durations: kind.durations.buckets() },
            )
        });
        each.collect()
    }
}
