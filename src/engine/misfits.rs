//! Keeps a firing from resting on a cell of the wrong type.
//!
//! Nearly always the tables have none, and the store knows that. Otherwise the [doubts](crate::plan::doubts) of a firing's
//! condition, its deletes and its constraints are run. What SQL computes is doubted always.

use super::constraints::seeds;
use crate::error::{Error, Result};
use crate::model::{
    ActionId, Atom, ColumnId, Formula, Id, IdVec, Model, PlanId, Query, RelId, Term, TransitionId, Var, Variable,
};
use crate::plan::delta::Trigger;
use crate::plan::doubts::{Doubt, Reliance, doubts};
use crate::plan::{self, conditions};
use crate::store::{Changes, Store, bad_cell};
use crate::value::{Named, Val};

/// Which cells may be of the wrong type.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Suspects {
    Computed,
    All,
}

struct Search {
    column: ColumnId,
    shown: Vec<usize>,
    plan: PlanId,
}

/// The searches for one kind of changed row.
type AfterChange = (Trigger, Vec<Search>);

/// Each list is made when it is first needed.
pub(super) struct Misfits {
    reads_sql: bool,
    conditions: IdVec<TransitionId, Option<Vec<Search>>>,
    /// For each `del` fact.
    deletes: IdVec<ActionId, Option<Vec<Vec<Search>>>>,
    constraints: IdVec<RelId, Option<Vec<AfterChange>>>,
}

impl Misfits {
    pub fn new(model: &Model) -> Self {
        Self {
            reads_sql: model
                .relations
                .iter()
                .any(|relation| relation.is_opaque() && !relation.suspect_columns().is_empty()),
            conditions: model.transitions.map(|_| None),
            deletes: model.actions.map(|_| None),
            constraints: model.relations.map(|_| None),
        }
    }

    #[inline]
    pub fn suspects(&self, store: &mut (impl Store + ?Sized)) -> Result<Option<Suspects>> {
        Ok(if store.has_bad_cells()? { Some(Suspects::All) } else { self.reads_sql.then_some(Suspects::Computed) })
    }

    /// It is an error if the binding may be enabled only by a bad cell.
    pub fn check_condition<S: Store + ?Sized>(
        &mut self,
        asker: &mut Asker<'_, S>,
        id: TransitionId,
        inputs: &[Val],
    ) -> Result<()> {
        let searches = match &mut self.conditions[id] {
            Some(searches) => searches,
            none => {
                let whole = conditions::whole(asker.model, &asker.model.transitions[id]);
                let prepare = |query| asker.prepare(&query, &whole.query.head, Reliance::Finding);
                none.insert(whole.beyond_tokens.map(prepare).transpose()?.unwrap_or_default())
            }
        };
        asker.ask(searches, inputs)
    }

    /// It is an error if a bad cell may keep a row from being deleted.
    pub fn check_deletes<S: Store + ?Sized>(
        &mut self,
        asker: &mut Asker<'_, S>,
        id: ActionId,
        instance: &[Val],
    ) -> Result<()> {
        let (model, (del, _)) = (asker.model, asker.model.actions[id].facts());
        let searches = match &mut self.deletes[id] {
            Some(searches) => searches,
            none => {
                let each = del.iter().map(|fact| {
                    let columns = &model.relations[fact.rel].columns;
                    let vars = columns.iter().map(|column| Variable { name: String::new(), ty: column.ty }).collect();
                    let args = (0..columns.len())
                        .map(|column| fact.columns.contains(&column).then(|| Term::Var(Var::new(column))));
                    let query =
                        Query { vars, head: Vec::new(), body: Formula::Atom(Atom::new(fact.rel, args.collect())) };
                    asker.prepare(&query, &Vec::from_iter(fact.columns.iter().copied().map(Var::new)), Reliance::Either)
                });
                none.insert(each.collect::<Result<_>>()?)
            }
        };
        del.iter().zip(searches).try_for_each(|(fact, searches)| asker.ask(searches, fact.values(instance)))
    }

    /// It is an error if a bad cell may hide a violation, or make one.
    pub fn check_constraints<S: Store + ?Sized>(&mut self, asker: &mut Asker<'_, S>, changes: &Changes) -> Result<()> {
        let model = asker.model;
        for change in changes.iter() {
            let by_seed = match &mut self.constraints[change.rel] {
                Some(by_seed) => by_seed,
                none => {
                    // The database compares a foreign key's cells as they are.
                    let stated = model.constraints.iter().filter(|constraint| constraint.span.is_some());
                    let its = stated
                        .flat_map(|constraint| seeds(model, constraint))
                        .filter(|seed| seed.trigger.rel == change.rel);
                    let each = its.map(|seed| {
                        Ok((seed.trigger.clone(), asker.prepare(&seed.query, &seed.inputs, Reliance::Either)?))
                    });
                    none.insert(each.collect::<Result<_>>()?)
                }
            };
            for (Trigger { columns, .. }, searches) in
                by_seed.iter().filter(|(trigger, _)| trigger.added == change.added)
            {
                if changes.is_offset(change, columns) {
                    continue;
                }
                let table = &model.relations[change.rel];
                let is_bad =
                    |&&column: &&usize| change.added && !change.row[column].fits(table.columns[column].ty.base);
                if let Some(&column) = columns.iter().find(is_bad) {
                    let key =
                        table.primary_key.iter().map(|&key| (table.columns[key].name.clone(), change.row[key].clone()));
                    return Err(Error::binding(bad_cell(
                        table,
                        column,
                        &Named(key.collect()).to_string(),
                        &change.row[column],
                    )));
                }
                asker.ask(searches, &Vec::from_iter(columns.iter().map(|&column| change.row[column].clone())))?;
            }
        }
        Ok(())
    }
}

pub(super) struct Asker<'a, S: ?Sized> {
    pub model: &'a Model,
    pub store: &'a mut S,
    pub suspects: Suspects,
}

impl<S: Store + ?Sized> Asker<'_, S> {
    fn prepare(&mut self, query: &Query, inputs: &[Var], reliance: Reliance) -> Result<Vec<Search>> {
        let all = doubts(&self.model.relations, &plan::plan(&self.model.relations, query, inputs, None)?, reliance);
        Ok(all
            .into_iter()
            .map(|Doubt { column, shown, plan }| Search { column, shown, plan: self.store.prepare(plan) })
            .collect())
    }

    fn ask(&mut self, searches: &[Search], inputs: &[Val]) -> Result<()> {
        let mut row = Vec::new();
        for Search { column, shown, plan } in searches {
            let relation = &self.model.relations[column.rel];
            if (self.suspects == Suspects::All || relation.is_opaque())
                && self.store.select(*plan, inputs, 1, &mut row)? > 0
            {
                let key = Named::new(shown.iter().map(|&column| relation.columns[column].name.as_str()), &row);
                return Err(Error::binding(bad_cell(relation, column.column, &key.to_string(), &row[shown.len()])));
            }
        }
        Ok(())
    }
}
