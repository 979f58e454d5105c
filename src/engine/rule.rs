//! The firing rule (Definition "Transition firing"). Live runs, simulation and verification all go through here.
//!
//! A firing has two halves. [`Rule::attempt`] applies the action, lets the constraints choose between commit and
//! rollback, and computes the tokens of that flow. [`Rule::keep`] makes the action final, and moves the tokens: it takes the
//! inputs, removes what the reset arcs match, and puts the outputs.
//! Only the first half can fail for a fault of the binding's, and it then leaves the snapshot as it was.

use super::constraints::Checks;
use super::fresh::FreshValues;
use super::keeping::check_kept;
use super::misfits::{Asker, Misfits, Suspects};
use super::resets::Cleared;
use crate::error::{Error, Result};
use crate::model::eval::World;
use crate::model::{ActionId, ColumnId, FragileCell, Inscription, Model, Term, Transition, Type};
use crate::store::{Applied, Binding, Change, Changes, Firing, Keeping, OpenAction, Store, Violation};
use crate::time::{self, Micros};
use crate::value::Val;

#[derive(Clone, Copy)]
pub(crate) enum Delays<'a> {
    Drawn,
    /// Those of a firing that is replayed.
    Recorded(&'a [Micros]),
}

/// A firing whose outcome is known, and whose tokens have not moved. There is one at a time.
#[must_use = "an attempt is kept or withdrawn"]
pub(crate) struct Attempt {
    /// Its changes are the rows alone.
    firing: Box<Firing>,
    /// The values of the flow's inscriptions, one after another.
    produced: Vec<Val>,
    /// `None` after a rollback, and without an action.
    action: Option<OpenAction>,
    /// `None` without reset arcs.
    cleared: Option<Box<Cleared>>,
}

impl Attempt {
    pub fn firing(&self) -> &Firing {
        &self.firing
    }

    /// Each inscription of the chosen flow, with its token.
    #[inline]
    fn outputs<'a>(
        transition: &'a Transition,
        firing: &Firing,
        mut produced: &'a [Val],
    ) -> impl Iterator<Item = (&'a Inscription, &'a [Val])> + use<'a> {
        transition.flow(firing.committed()).iter().map(move |arc| {
            let token;
            (token, produced) = produced.split_at(arc.terms.len());
            (arc, token)
        })
    }

    /// Visits each row and token that keeping it would add or remove, with how many copies.
    #[inline]
    pub fn each_change(&self, model: &Model, mut visit: impl FnMut(Change<'_>, u32)) {
        let Binding { transition, values } = &self.firing.binding;
        let transition = &model.transitions[*transition];
        self.firing.changes.iter().for_each(|change| visit(change, 1));
        transition.consumed().for_each(|arc| visit(Change::removed(arc.rel, &arc.tuple(values)), arc.count));
        self.cleared.iter().flat_map(|cleared| cleared.changes()).for_each(|change| visit(change, 1));
        Self::outputs(transition, &self.firing, &self.produced)
            .for_each(|(arc, token)| visit(Change::added(arc.rel, token), arc.count));
    }

    pub fn changes_nothing(&self, model: &Model) -> bool {
        let mut all = Changes::default();
        self.each_change(model, |change, copies| (0..copies).for_each(|_| all.push(change)));
        self.firing.delays.is_empty()
            && !self.cleared.as_ref().is_some_and(|cleared| cleared.has_delayed())
            && all.cancel_out()
    }
}

/// Memory that goes from one firing to the next, so that none allocates.
#[derive(Default)]
pub(super) struct Workspace {
    pub spare: Option<Box<Firing>>,
    produced: Vec<Val>,
    arguments: Vec<Val>,
    /// The values of the action's terms.
    instance: Vec<Val>,
}

pub(super) struct Rule<'a, S: ?Sized> {
    pub model: &'a Model,
    pub store: &'a mut S,
    pub world: &'a mut World,
    pub misfits: &'a mut Misfits,
    pub checks: &'a mut Checks,
    pub fresh: &'a mut FreshValues,
    pub workspace: &'a mut Workspace,
}

impl<S: Store + ?Sized> Rule<'_, S> {
    #[inline]
    pub fn attempt(&mut self, binding: &Binding, delays: Delays<'_>, keeping: Keeping) -> Result<Attempt> {
        let transition = &self.model.transitions[binding.transition];
        debug_assert_eq!(binding.values.len(), transition.vars.len(), "a binding has a value for each variable");
        let mut firing = self.workspace.spare.take().unwrap_or_default();
        firing.binding.transition = binding.transition;
        firing.binding.values.clear();
        binding.values.iter().for_each(|value| firing.binding.values.push(value.clone()));
        (firing.at, firing.violation) = (self.world.now, None);
        firing.changes.clear();
        firing.delayed.clear();
        self.check_cells(transition, &binding.values)?;
        let suspects = self.misfits.suspects(self.store)?;
        if let Some(suspects) = suspects {
            let asker = &mut Asker { model: self.model, store: self.store, suspects };
            self.misfits.check_condition(asker, binding.transition, binding.inputs(self.model))?;
        }
        let action = self.act(transition, &mut firing, keeping, suspects)?;
        debug_assert!(action.is_some() || firing.changes.is_empty(), "a rollback leaves no row behind");
        self.conclude(firing, action, delays)
    }

    /// The same, as if a rule that the store does not know had refused the action.
    pub fn attempt_refused(&mut self, binding: &Binding, violation: Violation) -> Result<Attempt> {
        let firing =
            Firing { binding: binding.clone(), at: self.world.now, violation: Some(violation), ..Firing::default() };
        self.conclude(Box::new(firing), None, Delays::Drawn)
    }

    #[inline]
    fn conclude(&mut self, firing: Box<Firing>, action: Option<OpenAction>, delays: Delays<'_>) -> Result<Attempt> {
        let transition = &self.model.transitions[firing.binding.transition];
        let mut attempt =
            Attempt { firing, produced: std::mem::take(&mut self.workspace.produced), action, cleared: None };
        match self.produce(transition, &mut attempt).and_then(|()| self.delay(transition, &mut attempt.firing, delays))
        {
            Ok(()) => Ok(attempt),
            Err(error) => self.withdraw(attempt).and(Err(error)),
        }
    }

    #[inline]
    pub fn keep(&mut self, Attempt { mut firing, produced, action, cleared }: Attempt) -> Result<Box<Firing>> {
        let kept = action.map_or(Ok(()), |action| self.store.keep(action, &firing.changes));
        kept.and_then(|()| self.move_tokens(&mut firing, cleared.as_deref(), &produced)).map_err(Error::half_done)?;
        self.workspace.produced = produced;
        Ok(firing)
    }

    #[inline]
    pub fn withdraw(&mut self, Attempt { firing, produced, action, .. }: Attempt) -> Result<Box<Firing>> {
        self.workspace.produced = produced;
        action.map_or(Ok(()), |action| self.store.undo(action, &firing.changes))?;
        Ok(firing)
    }

    #[inline]
    fn move_tokens(&mut self, firing: &mut Firing, cleared: Option<&Cleared>, produced: &[Val]) -> Result<()> {
        let transition = &self.model.transitions[firing.binding.transition];
        firing
            .changes
            .iter()
            .filter(|change| change.added)
            .for_each(|change| self.fresh.observe(self.model, change.rel, change.row));
        for arc in transition.consumed() {
            arc.with_token(
                &firing.binding.values,
                #[inline(always)]
                |token| {
                    (0..arc.count).try_for_each(|_| {
                        self.store
                            .take(arc.rel, token)
                            .map(|id| firing.changes.push(Change::removed(arc.rel, token).of_token(id)))
                    })
                },
            )?;
        }
        cleared.map_or(Ok(()), |cleared| cleared.remove(self.store, firing))?;
        for (position, (arc, token)) in Attempt::outputs(transition, firing, produced).enumerate() {
            let due = firing.delays.get(position).filter(|&&delay| delay > 0).map(|delay| firing.at + delay);
            for _ in 0..arc.count {
                let id = self.store.put(arc.rel, token, due)?;
                if due.is_none() {
                    firing.changes.push(Change::added(arc.rel, token).of_token(id));
                } else if self.model.places[arc.place].is_reset {
                    firing.delayed.push(Change::added(arc.rel, token).of_token(id));
                }
            }
            self.fresh.observe(self.model, arc.rel, token);
        }
        Ok(())
    }

    #[inline]
    fn check_cells(&mut self, transition: &Transition, values: &[Val]) -> Result<()> {
        match transition.vars.iter().zip(values).find(|(variable, value)| !value.fits(variable.ty.base)) {
            Some((variable, value)) => Err(bad_value(self.store, &variable.name, variable.ty, value)),
            None => Ok(()),
        }
    }

    /// Gives the open action, or leaves a violation in the firing.
    #[inline]
    fn act(
        &mut self,
        transition: &Transition,
        firing: &mut Firing,
        keeping: Keeping,
        suspects: Option<Suspects>,
    ) -> Result<Option<OpenAction>> {
        let Some((id, arguments)) = &transition.action else { return Ok(None) };
        self.instantiate(*id, arguments, &firing.binding.values)?;
        if let Some(suspects @ Suspects::All) = suspects {
            self.misfits.check_deletes(
                &mut Asker { model: self.model, store: self.store, suspects },
                *id,
                &self.workspace.instance,
            )?;
        }
        Ok(match self.apply_and_judge(*id, keeping, &mut firing.changes)? {
            Applied::Open(action) => Some(action),
            Applied::Refused(violation) => firing.violation.replace(violation).and(None),
        })
    }

    /// Definition "Action instance".
    fn instantiate(&mut self, id: ActionId, argument_terms: &[Term], values: &[Val]) -> Result<()> {
        let (model, Workspace { arguments, instance, .. }) = (self.model, &mut *self.workspace);
        let action = &model.actions[id];
        instance.clear();
        if argument_terms.iter().chain(&action.terms).all(Term::is_plain) {
            // Nothing is computed, so the values go straight from the binding to the facts.
            for term in &action.terms {
                instance.push(term.as_var().map_or(term, |param| &argument_terms[param]).value(values));
            }
        } else {
            arguments.clear();
            for (term, param) in argument_terms.iter().zip(&action.params) {
                push_typed(arguments, model, term, param.ty, values, self.world)?;
            }
            for term in &action.terms {
                push_typed(instance, model, term, Type::RAW, arguments, self.world)?;
            }
        }
        let check = |&FragileCell { column, term }: &FragileCell| check_kept(model, column, &instance[term]);
        action.fragile.iter().try_for_each(check)
    }

    /// A violation counts only if it was not there before. To find that out the action is undone, and then applied again.
    fn apply_and_judge(&mut self, id: ActionId, keeping: Keeping, changes: &mut Changes) -> Result<Applied> {
        let (model, instance) = (self.model, &self.workspace.instance);
        let action = match self.store.apply(id, instance, keeping, changes)? {
            Applied::Open(action) => action,
            refused => return Ok(refused),
        };
        let typed = if model.actions[id].statements().is_empty() { Ok(()) } else { check_written(model, changes) };
        let typed = typed.and_then(|()| match self.misfits.suspects(self.store)? {
            Some(suspects) => {
                self.misfits.check_constraints(&mut Asker { model, store: self.store, suspects }, changes)
            }
            None => Ok(()),
        });
        let found = typed.and_then(|()| self.checks.violations(model, self.store, changes));
        if found.as_ref().is_ok_and(Vec::is_empty) {
            return Ok(Applied::Open(action));
        }
        self.store.undo(action, changes)?;
        changes.clear();
        match self.checks.first_new(model, self.store, found?)? {
            Some(violation) => Ok(Applied::Refused(violation)),
            None => self.store.apply(id, instance, keeping, changes),
        }
    }

    #[inline]
    fn produce(
        &mut self,
        transition: &Transition,
        Attempt { firing, produced, cleared, .. }: &mut Attempt,
    ) -> Result<()> {
        produced.clear();
        if !transition.resets.is_empty() {
            *cleared = Some(Box::new(Cleared::find(self.store, self.world, transition, firing)?));
        }
        for arc in transition.flow(firing.committed()) {
            for (position, (term, column)) in arc.terms.iter().zip(&self.model.relations[arc.rel].columns).enumerate() {
                push_typed(produced, self.model, term, column.ty, &firing.binding.values, self.world)?;
                if let Some(value) = produced.last().filter(|_| column.ty.base.is_decimal()) {
                    check_kept(self.model, ColumnId { rel: arc.rel, column: position }, value)?;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn delay(&mut self, transition: &Transition, firing: &mut Firing, delays: Delays<'_>) -> Result<()> {
        let flow = transition.flow(firing.committed());
        firing.delays.clear();
        if let Delays::Recorded(recorded) = delays {
            firing.delays.extend(recorded.iter().take(flow.len()).map(|&delay| delay.clamp(0, time::LATEST)));
        } else if flow.iter().any(|arc| transition.delays(arc)) {
            let mut draw = |term: &Option<Term>| {
                term.as_ref().map_or(Ok(0), |term| term.delay(&firing.binding.values, self.world))
            };
            let shared = draw(&transition.delay)?;
            for arc in flow {
                firing.delays.push(shared + draw(&arc.after)?);
            }
        }
        match firing.delays.iter().max() {
            Some(longest) if firing.at + longest > time::LATEST => {
                return Err(Error::binding("a delay ends after the year 9998"));
            }
            Some(0) => firing.delays.clear(),
            _ => {}
        }
        Ok(())
    }
}

/// SQLite lets a statement write any value anywhere, and turns an overflow into a float.
fn check_written(model: &Model, changes: &Changes) -> Result<()> {
    for change in changes.iter().filter(|change| change.added) {
        let table = &model.relations[change.rel];
        for (position, (column, value)) in table.columns.iter().zip(change.row).enumerate() {
            let was_there =
                || changes.iter().any(|old| !old.added && old.rel == change.rel && old.row[position] == *value);
            if !model.has_value(column.ty, value) && !was_there() {
                let (cell, ty) = (format!("{}.{}", table.name, column.name), model.type_name(column.ty));
                return Err(Error::binding(format!("the action would put {value} in `{cell}`, which is of type {ty}")));
            }
        }
    }
    Ok(())
}

/// A computed value must lie in its type, which may be finite.
#[inline(always)]
fn push_typed(out: &mut Vec<Val>, model: &Model, term: &Term, ty: Type, env: &[Val], world: &mut World) -> Result<()> {
    if let Some(value) = term.plain(env) {
        out.push(value.clone());
        return Ok(());
    }
    let value = term.compute(env, world)?;
    if !model.has_value(ty, &value) {
        return Err(Error::binding(format!("{value} is not a value of the type {}", model.type_name(ty))));
    }
    out.push(value);
    Ok(())
}

pub(crate) fn bad_value(store: &mut (impl Store + ?Sized), name: &str, ty: Type, value: &Val) -> Error {
    let cell = store.locate(ty, value);
    Error::binding(cell.unwrap_or_else(|| format!("`{name}` is {value}, which is not of type {}", ty.base.name())))
}
