//! The bindings of a task's steps, from a job's token.

use crate::model::Model;
use crate::model::task::{ATTEMPT, JobPlace, Step, Task};
use crate::store::Binding;
use crate::value::Val;

/// Whether a job that has failed is tried again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Finality {
    WhileTriesLast,
    Final,
}

/// `running` starts with the job's token.
pub(crate) fn failure(model: &Model, task: &Task, running: &[Val], message: Val, finality: Finality) -> Binding {
    let is_last = running[task.column(JobPlace::Running, ATTEMPT)] >= Val::Int(task.terms.tries);
    let id = task.step(if is_last || finality == Finality::Final { Step::GiveUp } else { Step::Fail });
    let token = running.iter().take(model.transitions[id].input_count());
    Binding { transition: id, values: token.cloned().chain([message]).collect() }
}
