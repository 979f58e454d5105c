//! Invents the external inputs of a simulated firing.

use std::ops::ControlFlow;

use rand::RngExt;

use crate::diagnostic::{Diagnostic, Span};
use crate::engine::each_choice;
use crate::engine::jobs::{self, Finality};
use crate::error::Error;
use crate::model::eval::World;
use crate::model::task::Step;
use crate::model::{Choices, External, Model, Transition};
use crate::store::Binding;
use crate::value::Val;

/// How often a sample that the guard rejects is drawn again.
const TRIES: usize = 200;

/// Every external must have a way to be drawn.
pub(super) fn check(model: &Model) -> Result<(), Vec<Diagnostic>> {
    let mut errors = Vec::new();
    for transition in &model.transitions {
        for external in transition.externals.iter().filter(|external| {
            external.sample.is_none() && !external.optional && matches!(external.choices, Choices::Any)
        }) {
            let error = Diagnostic::error(
                external.span,
                format!("a simulation cannot draw `{}`", transition.vars[external.var].name),
            );
            errors.push(error.hint("give it a `sample`, `values` or a `range`"));
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(errors) }
}

pub(crate) struct Sampler<'a> {
    pub transition: &'a Transition,
    pub world: &'a mut World,
}

impl Sampler<'_> {
    /// Gives each external a value that the guard accepts. An error comes with the external's place in the file.
    pub fn fill(&mut self, binding: &mut [Val]) -> Result<(), (Span, Error)> {
        let transition = self.transition;
        for _ in 0..TRIES {
            for external in &transition.externals {
                binding[external.var] = self.draw(external, binding).map_err(|error| (external.span, error))?;
            }
            if transition.external_guard.holds(binding) {
                return Ok(());
            }
        }
        // The binding is enabled, so some values pass. Take one of them, each as likely as the others.
        let (mut chosen, mut seen) = (binding.to_vec(), 0);
        let _: ControlFlow<()> = each_choice(transition, &transition.guarded, binding, &mut |env| {
            if transition.external_guard.holds(env) {
                seen += 1;
                if self.world.rng.random_range(0..seen) == 0 {
                    chosen.clone_from_slice(env);
                }
            }
            ControlFlow::Continue(())
        });
        binding.clone_from_slice(&chosen);
        Ok(())
    }

    #[inline]
    fn draw(&mut self, external: &External, binding: &[Val]) -> Result<Val, Error> {
        let name = || &self.transition.vars[external.var].name;
        let value = match (&external.sample, external.size(), &external.choices) {
            (Some(sample), ..) => sample.compute(binding, self.world)?,
            (None, ..) if external.optional => Val::Null,
            (None, Some(size), _) => external.nth(self.world.rng.random_range(0..size.max(1))),
            (None, None, &Choices::Reals(low, high)) => {
                let share: f64 = self.world.rng.random();
                Val::real((low * (1.0 - share) + high * share).clamp(low, high))
            }
            (None, None, _) => {
                return Err(Error::binding(format!("`{}` has no `sample`, `values` or `range` to draw from", name())));
            }
        };
        if !external.allows(&value) {
            return Err(Error::binding(format!(
                "the sample of `{}` drew {value}, and its domain is {}",
                name(),
                external.describe_domain()
            )));
        }
        Ok(value)
    }
}

/// What a simulated worker answers in place of a task's completion, as often as its failure rate says.
pub(crate) fn perhaps_failure(model: &Model, world: &mut World, chosen: &Binding) -> Option<Binding> {
    let task = model.task_of(chosen.transition).filter(|task| task.step(Step::Complete) == chosen.transition)?;
    let fails = task.terms.failure_rate > 0.0 && world.rng.random_bool(task.terms.failure_rate);
    fails.then(|| jobs::failure(model, task, &chosen.values, Val::Null, Finality::WhileTriesLast))
}
