//! Keeps count of a view place's answers, from the changed rows alone.

use crate::error::Result;
use crate::model::{Formula, Model, PlanId, Query, RelId, normal};
use crate::plan::delta::{self, Trigger};
use crate::plan::{self, Shortcut};
use crate::store::memory::table::{Path, Slot, Table};
use crate::store::{Changes, Store};
use crate::value::{Val, rows_of};

/// A view with more answers than this is not counted.
const MOST_ANSWERS: usize = 4_000_000;
/// Nor is one that costs more rows than this for each change, such as a product.
const MOST_WORK: usize = 200;

pub(crate) enum Counter {
    /// Its answers are a table's rows.
    Rows(RelId, usize),
    Answers(Box<Answers>),
    GivenUp,
}

struct Source {
    trigger: Trigger,
    plan: PlanId,
    shortcut: Option<Shortcut>,
    width: usize,
    /// For losses: finds the answers that agree with a row of the plan. `None` for gains.
    suspects: Option<Path>,
}

pub(crate) struct Answers {
    set: Table,
    whole_row: Path,
    holds: PlanId,
    sources: Vec<Source>,
    credit: usize,
    inputs: Vec<Val>,
    rows: Vec<Val>,
    slots: Vec<Slot>,
}

impl Counter {
    pub fn new(model: &Model, query: &Query, store: &mut impl Store) -> Result<Self> {
        let query = normal::answers(model, query);
        if let Formula::Atom(atom) = &query.body {
            let table = &model.relations[atom.rel];
            let distinct =
                atom.binds().count() == query.head.len() && atom.args.iter().flatten().count() == query.head.len();
            if distinct
                && table.keys().any(|key| key.iter().all(|&at| atom.args[at].is_some() && table.columns[at].not_null))
            {
                return Ok(Self::Rows(atom.rel, store.count(atom.rel)? as usize));
            }
        }
        let width = query.head.len();
        let (mut set, mut sources) = (Table::new(width), Vec::new());
        let whole_row = set.path(&Vec::from_iter(0..width));
        let losses = delta::losses(&model.relations, &query).into_iter().map(|seed| (seed, true));
        for (seed, loses) in losses.chain(delta::gains(&model.relations, &query).into_iter().map(|seed| (seed, false)))
        {
            if model.may_change(seed.trigger.rel, seed.trigger.added) {
                let plan = plan::plan(&model.relations, &seed.query, &seed.inputs, None)?;
                let known: Vec<usize> = (0..width).filter(|&at| seed.query.head.contains(&query.head[at])).collect();
                let suspects = loses.then(|| set.path(&known));
                sources.push(Source {
                    trigger: seed.trigger,
                    shortcut: plan.shortcut(),
                    plan: store.prepare(plan),
                    width: known.len(),
                    suspects,
                });
            }
        }
        let whole = store.prepare(plan::plan(&model.relations, &query, &[], None)?);
        let holds = store.prepare(plan::plan(
            &model.relations,
            &Query { head: Vec::new(), ..query.clone() },
            &query.head,
            None,
        )?);
        let mut rows = Vec::new();
        let count = store.select(whole, &[], MOST_ANSWERS, &mut rows)?;
        if count == MOST_ANSWERS {
            return Ok(Self::GivenUp);
        }
        for row in rows_of(&rows, width, count) {
            if set.find(whole_row, row.iter()).next().is_none() {
                set.insert(row, 0);
            }
        }
        let answers = Answers {
            set,
            whole_row,
            holds,
            sources,
            credit: MOST_ANSWERS,
            inputs: Vec::new(),
            rows: Vec::new(),
            slots: Vec::new(),
        };
        Ok(Self::Answers(Box::new(answers)))
    }

    #[inline]
    pub fn count(&self) -> Option<usize> {
        match self {
            Self::Rows(_, count) => Some(*count),
            Self::Answers(answers) => Some(answers.set.len()),
            Self::GivenUp => None,
        }
    }

    #[inline]
    pub fn update(&mut self, changes: &Changes, store: &mut impl Store) -> Result<()> {
        match self {
            Self::Rows(rel, count) => {
                let relevant = changes.iter().filter(|change| change.rel == *rel);
                *count = count.saturating_add_signed(relevant.map(|change| if change.added { 1 } else { -1 }).sum());
            }
            Self::Answers(answers) => {
                answers.update(changes, store)?;
                if answers.credit == 0 || answers.set.len() > MOST_ANSWERS {
                    *self = Self::GivenUp;
                }
            }
            Self::GivenUp => {}
        }
        Ok(())
    }
}

impl Answers {
    fn update(&mut self, changes: &Changes, store: &mut impl Store) -> Result<()> {
        for change in changes.iter().take_while(|change| change.token.is_none()) {
            for source in self
                .sources
                .iter_mut()
                .filter(|source| source.trigger.rel == change.rel && source.trigger.added == change.added)
            {
                if changes.is_offset(change, &source.trigger.columns) {
                    continue;
                }
                let (rows, count) = match &mut source.shortcut {
                    Some(shortcut) => shortcut
                        .run(change.row, &source.trigger.columns, &mut self.rows)
                        .map_or((&[][..], 0), |row| (row, 1)),
                    None => {
                        self.rows.clear();
                        self.inputs.clear();
                        self.inputs.extend(source.trigger.columns.iter().map(|&at| change.row[at].clone()));
                        let count = store.select(source.plan, &self.inputs, MOST_ANSWERS, &mut self.rows)?;
                        (self.rows.as_slice(), count)
                    }
                };
                let mut work = count;
                for row in rows_of(rows, source.width, count) {
                    let mut holds =
                        |row: &[Val]| store.select(self.holds, row, 1, &mut self.inputs).map(|count| count > 0);
                    if let Some(path) = source.suspects {
                        self.slots.clear();
                        self.slots.extend(self.set.find(path, row.iter()));
                        work += self.slots.len();
                        for &slot in &self.slots {
                            if !holds(self.set.row(slot))? {
                                self.set.remove(slot);
                            }
                        }
                    } else if self.set.find(self.whole_row, row.iter()).next().is_none() && holds(row)? {
                        self.set.insert(row, 0);
                    }
                }
                self.credit = (self.credit + MOST_WORK).saturating_sub(work);
                if self.credit == 0 {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
