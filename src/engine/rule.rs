//! The firing rule (Definition "Transition firing"). Live runs, simulation and verification all go through here.

use super::Machine;
use crate::error::{Error, Result};
use crate::model::eval::World;
use crate::model::{ActionId, Affinity, Column, ColumnId, DateCell, Model, RelId, Term, Transition, Type};
use crate::store::{Store, Violation};
use crate::time::{self, Micros};
use crate::value::Val;

impl<S: Store> Machine<S> {
    /// Fires the enabled binding in `record`, and says whether that changed the snapshot. After an error it has not.
    ///
    /// `delays` are those of a recorded firing. With `only_if_it_changes`, a firing that would change nothing is left out.
    pub fn fire(&mut self, model: &Model, delays: Option<&[Micros]>, only_if_it_changes: bool) -> Result<bool> {
        let transition = &model.transitions[self.record.transition];
        let sure = delays.is_none() && self.checks.cannot_fail(model, self.record.transition);
        self.store.expect_to_keep(sure);
        let attempted = self.attempt(model, delays);
        self.store.expect_to_keep(false);
        attempted?;
        if only_if_it_changes && !self.would_change(transition) {
            return self.withdraw().map(|()| false);
        }
        self.store.keep().and_then(|()| self.move_tokens(transition)).map_err(Error::half_done)?;
        Ok(!self.record.delays.is_empty() || !self.changes.cancel_out())
    }

    fn move_tokens(&mut self, transition: &Transition) -> Result<()> {
        self.changes.iter().filter(|change| change.added).for_each(|change| self.fresh.observe(change.rel, change.row));
        for arc in transition.inputs.iter().filter(|arc| arc.consumes) {
            arc.with_token(
                &self.record.binding,
                #[inline(always)]
                |token| {
                    (0..arc.count).try_for_each(|_| {
                        self.store.take(arc.rel, token).map(|id| self.changes.push_token(arc.rel, false, token, id))
                    })
                },
            )?;
        }
        let mut values = self.produced.as_slice();
        for (at, arc) in transition.flow(self.record.violation.is_none()).iter().enumerate() {
            let token;
            (token, values) = values.split_at(arc.terms.len());
            let due = self.record.delays.get(at).filter(|&&delay| delay > 0).map(|delay| self.world.now + delay);
            for _ in 0..arc.count {
                let id = self.store.put(arc.rel, token, due)?;
                if due.is_none() {
                    self.changes.push_token(arc.rel, true, token, id);
                }
            }
            self.fresh.observe(arc.rel, token);
        }
        Ok(())
    }

    /// Applies the action, lets the constraints choose the outcome, and computes that flow's tokens and delays.
    /// No token moves. Unless it fails, the action is left open, to be kept or withdrawn.
    pub fn attempt(&mut self, model: &Model, delays: Option<&[Micros]>) -> Result<()> {
        let transition = &model.transitions[self.record.transition];
        self.changes.clear();
        (self.record.at, self.record.violation) = (self.world.now, None);
        let result = self
            .check_cells(transition)
            .and_then(|()| self.act(model, transition))
            .and_then(|()| self.produce(model, transition))
            .and_then(|()| self.draw_delays(transition, delays));
        if result.is_err() {
            self.withdraw()?;
        }
        result
    }

    pub fn withdraw(&mut self) -> Result<()> {
        self.store.undo(&self.changes).map_err(Error::half_done)?;
        self.changes.clear();
        Ok(())
    }

    fn check_cells(&mut self, transition: &Transition) -> Result<()> {
        let Some((variable, value)) =
            transition.vars.iter().zip(&self.record.binding).find(|(own, value)| !value.fits(own.ty.base))
        else {
            return Ok(());
        };
        Err(bad_value(&mut self.store, &variable.name, variable.ty, value))
    }

    fn act(&mut self, model: &Model, transition: &Transition) -> Result<()> {
        let Some((id, args)) = &transition.action else { return Ok(()) };
        let action = &model.actions[*id];
        self.store.set_clock(self.world.now);
        self.arguments.clear();
        for (arg, param) in args.iter().zip(&action.params) {
            push_typed(&mut self.arguments, model, arg, param.ty, &self.record.binding, &mut self.world)?;
        }
        self.instance.clear();
        for term in &action.terms {
            push_typed(&mut self.instance, model, term, Type::RAW, &self.arguments, &mut self.world)?;
        }
        for &DateCell { column: ColumnId { rel, column: at }, term: position } in &action.dates {
            let (table, value) = (&model.relations[rel], &self.instance[position]);
            if !reads_back(&table.columns[at], value) {
                let column = format!("{}.{}", table.name, table.columns[at].name);
                return Err(Error::binding(format!(
                    "SQLite would keep {value} in `{column}` as a number, which reads back differently"
                )));
            }
        }
        self.record.violation = self.apply_and_judge(model, *id)?;
        Ok(())
    }

    /// A violation counts only if it was not there before. After one, the database is as it was.
    fn apply_and_judge(&mut self, model: &Model, action: ActionId) -> Result<Option<Violation>> {
        if let Some(violation) = self.apply(action)? {
            return Ok(Some(violation));
        }
        if !model.actions[action].statements().is_empty() {
            self.check_written(model)?;
        }
        let found = self.checks.violations(model, &mut self.store, &self.changes)?;
        if found.is_empty() {
            return Ok(None);
        }
        self.withdraw()?;
        match self.checks.first_new(model, &mut self.store, found)? {
            None => self.apply(action),
            new => Ok(new),
        }
    }

    /// SQLite lets a statement write any value anywhere, and turns an overflow into a float.
    fn check_written(&self, model: &Model) -> Result<()> {
        for change in self.changes.iter().filter(|change| change.added) {
            let table = &model.relations[change.rel];
            for (at, (column, value)) in table.columns.iter().zip(change.row).enumerate() {
                let was_there =
                    || self.changes.iter().any(|old| !old.added && old.rel == change.rel && old.row[at] == *value);
                if !model.has_value(column.ty, value) && !was_there() {
                    let (cell, ty) = (format!("{}.{}", table.name, column.name), model.type_name(column.ty));
                    return Err(Error::binding(format!(
                        "the action would put {value} in `{cell}`, which is of type {ty}"
                    )));
                }
            }
        }
        Ok(())
    }

    fn apply(&mut self, action: ActionId) -> Result<Option<Violation>> {
        let violation = self.store.apply(action, &self.instance, &mut self.changes)?;
        if violation.is_some() {
            self.withdraw()?;
        }
        Ok(violation)
    }

    fn produce(&mut self, model: &Model, transition: &Transition) -> Result<()> {
        self.produced.clear();
        for arc in transition.flow(self.record.violation.is_none()) {
            for (term, column) in arc.terms.iter().zip(&model.relations[arc.rel].columns) {
                push_typed(&mut self.produced, model, term, column.ty, &self.record.binding, &mut self.world)?;
            }
        }
        Ok(())
    }

    /// Leaves `record.delays` empty if no token waits.
    fn draw_delays(&mut self, transition: &Transition, recorded: Option<&[Micros]>) -> Result<()> {
        let flow = transition.flow(self.record.violation.is_none());
        self.record.delays.clear();
        if let Some(recorded) = recorded {
            self.record.delays.extend(recorded.iter().take(flow.len()).map(|&delay| delay.clamp(0, time::LATEST)));
        } else if flow.iter().any(|arc| transition.delays(arc)) {
            let mut draw = |term: &Option<Term>| -> Result<Micros> {
                let Some(term) = term else { return Ok(0) };
                let seconds = term.compute(&self.record.binding, &mut self.world)?.as_f64();
                Ok(time::from_seconds(seconds.ok_or_else(|| Error::binding("a delay is null"))?).clamp(0, time::LATEST))
            };
            let shared = draw(&transition.delay)?;
            for arc in flow {
                self.record.delays.push(shared + draw(&arc.after)?);
            }
        }
        match self.record.delays.iter().max() {
            Some(longest) if self.world.now + longest > time::LATEST => {
                return Err(Error::binding("a delay ends after the year 9998"));
            }
            Some(0) => self.record.delays.clear(),
            _ => {}
        }
        Ok(())
    }

    fn would_change(&self, transition: &Transition) -> bool {
        let mut all = self.changes.clone();
        self.token_changes(transition, |rel, added, token, count| (0..count).for_each(|_| all.push(rel, added, token)));
        !self.record.delays.is_empty() || !all.cancel_out()
    }

    /// After `attempt`: each place, whether it gains, the token, and how many.
    pub fn token_changes(&self, transition: &Transition, mut visit: impl FnMut(RelId, bool, &[Val], u32)) {
        for arc in transition.inputs.iter().filter(|arc| arc.consumes) {
            visit(arc.rel, false, &arc.tuple(&self.record.binding), arc.count);
        }
        let mut values = self.produced.as_slice();
        for arc in transition.flow(self.record.violation.is_none()) {
            let token;
            (token, values) = values.split_at(arc.terms.len());
            visit(arc.rel, true, token, arc.count);
        }
    }

    /// Makes the tokens that are due available. They are the `changes`.
    pub fn release(&mut self) -> Result<()> {
        self.changes.clear();
        self.store.set_clock(self.world.now);
        self.store.release(self.world.now, &mut self.changes)
    }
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

pub(crate) fn bad_value(store: &mut impl Store, name: &str, ty: Type, value: &Val) -> Error {
    let cell = store.locate(ty, value);
    Error::binding(cell.unwrap_or_else(|| format!("`{name}` is {value}, which is not of type {}", ty.base.name())))
}

/// Whether a string survives a column in which SQLite turns numeric text into numbers.
fn reads_back(column: &Column, value: &Val) -> bool {
    let Some(text) = value.as_str() else { return true };
    let trimmed = text.trim_matches(|c: char| c.is_ascii_whitespace());
    let numeric = trimmed.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte));
    let Some(number) = trimmed.parse::<f64>().ok().filter(|_| numeric) else { return true };
    match text.parse::<i64>() {
        Ok(int) => int.to_string() == text && column.affinity == Affinity::Numeric,
        // Older clients print 15 digits.
        Err(_) => number.fract() != 0.0 && number.abs() >= 1e-4 && number.to_string() == text && text.len() <= 16,
    }
}
