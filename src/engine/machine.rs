//! A net and a snapshot of it.

use std::sync::Arc;

use super::alarms::Alarms;
use super::constraints::Checks;
use super::fresh::FreshValues;
use super::matcher::Searches;
use super::misfits::Misfits;
use super::rule::{Attempt, Delays, Rule, Workspace};
use crate::error::Result;
use crate::model::eval::World;
use crate::model::{Model, Type};
use crate::store::{Binding, Changes, Firing, Keeping, Store, Violation};
use crate::time::Micros;
use crate::value::Val;

pub(crate) struct Machine<S: ?Sized> {
    pub model: Arc<Model>,
    pub world: World,
    pub store: Box<S>,
    pub(super) searches: Searches,
    pub(super) misfits: Misfits,
    checks: Checks,
    fresh: FreshValues,
    workspace: Workspace,
}

impl<S: Store + ?Sized> Machine<S> {
    pub fn new(model: Arc<Model>, mut store: Box<S>, world: World) -> Self {
        store.set_clock(world.now);
        Self {
            searches: Searches::new(&model),
            misfits: Misfits::new(&model),
            checks: Checks::new(&model),
            fresh: FreshValues::new(&model),
            workspace: Workspace::default(),
            model,
            world,
            store,
        }
    }

    /// Drops every plan. The store must have dropped them too.
    pub fn replace_model(&mut self, model: Arc<Model>) {
        (self.searches, self.checks, self.fresh) =
            (Searches::new(&model), Checks::new(&model), FreshValues::new(&model));
        (self.misfits, self.model) = (Misfits::new(&model), model);
    }

    /// To be called when someone else has changed the snapshot.
    pub fn forget(&mut self) {
        self.checks.forget();
        self.fresh.forget();
    }

    #[inline]
    pub fn set_time(&mut self, now: Micros) {
        self.world.now = now;
        self.store.set_clock(now);
    }

    #[inline]
    pub fn has_due_tokens(&mut self) -> Result<bool> {
        Ok(self.store.next_due()?.is_some_and(|due| due <= self.world.now))
    }

    /// Makes the first `limit` of the tokens that are due available. `released` then holds just those.
    pub fn release(&mut self, limit: usize, released: &mut Changes) -> Result<()> {
        released.clear();
        self.store.release(self.world.now, limit, released)
    }

    /// When the next row's comparison with the clock turns. A scheduler keeps track of that more cheaply.
    pub fn next_alarm(&mut self) -> Result<Option<Micros>> {
        let mut alarms = Alarms::new(&self.model);
        alarms.ring(&mut *self.store, self.world.now).map(|_| alarms.next())
    }

    /// Whether a table or a token holds the value.
    pub fn in_snapshot(&mut self, ty: Type, value: &Val) -> Result<bool> {
        self.fresh.in_snapshot(&self.model, &mut *self.store, ty, value)
    }

    /// Gives a value to each fresh variable that has none.
    #[inline]
    pub fn make_fresh(&mut self, binding: &mut Binding) -> Result<()> {
        self.fresh.fill(&self.model, &mut *self.store, &mut self.world, binding)
    }

    /// Keeps the engine from making the fresh values that a replayed firing once got from it.
    pub fn note_fresh(&mut self, binding: &Binding) -> Result<()> {
        FreshValues::count_past(&self.model, &mut *self.store, binding)
    }

    #[inline]
    fn rule(&mut self) -> Rule<'_, S> {
        let Self { model, store, world, misfits, checks, fresh, workspace, .. } = self;
        Rule { model, store, world, misfits, checks, fresh, workspace }
    }

    /// Fires an enabled binding. After an error of the kind `Binding`, nothing has changed.
    #[inline]
    pub fn fire(&mut self, binding: &Binding) -> Result<Box<Firing>> {
        let cannot_fail = self.checks.cannot_fail(&self.model, binding.transition);
        let mut rule = self.rule();
        let attempt =
            rule.attempt(binding, Delays::Drawn, if cannot_fail { Keeping::Surely } else { Keeping::Perhaps })?;
        rule.keep(attempt)
    }

    /// The first half of [`Self::fire`], for a caller that decides by the outcome whether to go on.
    #[inline]
    pub fn attempt(&mut self, binding: &Binding, delays: Delays<'_>) -> Result<Attempt> {
        self.rule().attempt(binding, delays, Keeping::Perhaps)
    }

    /// What the binding would do if its action were rolled back.
    pub fn attempt_refused(&mut self, binding: &Binding, violation: Violation) -> Result<Attempt> {
        self.rule().attempt_refused(binding, violation)
    }

    pub fn keep(&mut self, attempt: Attempt) -> Result<Box<Firing>> {
        self.rule().keep(attempt)
    }

    /// Takes the attempt back, and gives what would have been.
    #[inline]
    pub fn withdraw(&mut self, attempt: Attempt) -> Result<Box<Firing>> {
        self.rule().withdraw(attempt)
    }

    /// The next firing reuses this one's memory.
    #[inline]
    pub fn recycle(&mut self, mut firing: Box<Firing>) {
        firing.user = None;
        self.workspace.spare = Some(firing);
    }
}
