//! A transition's `task`, and the places of its jobs.

use super::scope::Scope;
use super::{Checker, Reader, steps};
use crate::diagnostic::{Diagnostic, Span};
use crate::model::task::{JobPlace, JobTypes, Step, Task, Terms};
use crate::model::{
    Column, Inscription, Kind, Place, PlaceId, Relation, TaskId, Transition, Type, TypeDef, Variable, find_relation,
};
use crate::syntax::document::{Entry, Item, Node};
use crate::syntax::parser;
use crate::value::{Base, Val};

const KEYS: [&str; 6] = ["topic", "lease", "tries", "backoff", "max_backoff", "failure_rate"];
const LONGEST_WAIT: f64 = 100.0 * 365.0 * 86_400.0;

pub(crate) fn is_task(transition: &Item) -> bool {
    transition.get("task").is_some_and(|task| task.as_value() != Some(Val::False))
}

impl Checker<'_> {
    /// Before any transition is checked, since any may cancel a job. The faults of the input arcs are reported later.
    pub fn job_places(&mut self, root: &Item) {
        let transitions = root.get("transitions").into_iter().flat_map(Item::entries);
        for entry in transitions.filter(|entry| is_task(&entry.item)) {
            let mut silent = Reader { unit: self.reader.unit.clone(), ..Reader::default() };
            let arcs = ["in", "read"].map(|key| silent.parsed(&entry.item, key, parser::inscription));
            let are_whole = silent.diagnostics.is_empty();
            let inputs = Scope::infer(&self.model, &mut silent, |scope| drop(scope.inputs(&arcs[0], &arcs[1])));
            match inputs.filter(|_| are_whole) {
                Some(((), inputs)) => self.declare_task(entry, &inputs),
                None => self.mark_broken("place", &entry.key),
            }
        }
    }

    fn declare_task(&mut self, entry: &Entry, inputs: &[Variable]) {
        let name = self.reader.unit.qualified(&entry.key).into_owned();
        let columns: Vec<Column> = inputs.iter().map(|input| self.model.column(&input.name, input.ty)).collect();
        let places = JobPlace::ALL.map(|place| self.job_place(entry, place, &columns));
        let task = Task {
            inputs: Relation::new(&name, Kind::Place, columns),
            written: Transition::new(name.clone(), entry.key_span),
            name,
            places,
            steps: Vec::new(),
            failed: None,
            terms: Terms::default(),
            topic: None,
        };
        self.model.by_name.tasks.insert(task.name.clone(), self.model.tasks.next_id());
        self.model.tasks.push(task);
    }

    fn job_place(&mut self, entry: &Entry, place: JobPlace, inputs: &[Column]) -> PlaceId {
        let (types, unit) = (self.job_types(), self.reader.unit.clone());
        let name = format!("{}.{}", unit.qualified(&entry.key), place.name());
        let stored = place.stored(&unit.stored(&entry.key));
        let (model, table) = (&mut self.model, format!("place_{stored}"));
        let is_stored = self.stored_places.insert(table.to_ascii_lowercase(), name.clone()).is_some();
        let is_named = model.by_name.places.insert(name.clone(), model.places.next_id()).is_some();
        if is_stored || is_named || find_relation(&model.relations, &table).is_some() {
            let message = format!("this task keeps its jobs in `{name}`, stored as `{table}`, and that name is taken");
            self.reader.report(Diagnostic::error(entry.key_span, message).hint("rename one"));
        }
        let columns = place.columns().iter().map(|&column| model.column(column, types.of(column)));
        let relation = Relation::new(&name, Kind::Place, inputs.iter().cloned().chain(columns).collect());
        let rel = model.relations.push(Relation { stored_as: Some(stored), ..relation });
        let task = Some(model.tasks.next_id());
        model.places.push(Place { module: unit.path.clone(), task, ..Place::new(name, rel, entry.key_span) })
    }

    fn job_types(&mut self) -> JobTypes {
        let types = &mut self.model.types;
        let mut declare = |name: &str, base| {
            let ty = Type { id: types.next_id(), base };
            types.push(TypeDef {
                name: name.to_owned(),
                ty,
                form: types[Type::plain(base).id].form.clone(),
                values: None,
            });
            ty
        };
        *self.model.job_types.get_or_insert_with(|| JobTypes {
            key: declare("task key", Base::UUID),
            claim: declare("task claim", Base::UUID),
            attempt: declare("task attempt", Base::Int),
            note: declare("task note", Base::String),
        })
    }

    /// Takes note of the task, if the transition is one.
    pub(super) fn task(&mut self, item: &Item, written: &Transition, failed: Vec<Inscription>) {
        let error = |message: &str| Diagnostic::error(written.span, message);
        let Some(task) = item.get("task").filter(|_| is_task(item)) else {
            let stray = item.get("failed").map(|failed| Diagnostic::error(failed.span, "only a task can fail"));
            return self.reader.diagnostics.extend(stray.map(|stray| stray.hint("add `task = {}`")));
        };
        let terms = self.terms(task);
        let topic = task.get("topic").and_then(|topic| self.reader.text(topic)).map(|topic| topic.text.to_string());
        if written.consumed().next().is_none() {
            self.reader.report(
                error("a task needs an `in` arc")
                    .hint("its claim takes those tokens, so that no two workers get the same job"),
            );
        }
        if written.identity.is_some_and(|var| var < written.fresh.start) {
            self.reader.report(error("the caller's name is part of a task's answer, so no input arc can bind it"));
        }
        self.reader.diagnostics.extend(misnamed(written));
        if let Some(&id) = self.model.by_name.tasks.get(&written.name) {
            let task = &mut self.model.tasks[id];
            task.topic = topic;
            (task.written, task.terms, task.failed) = (written.clone(), terms, item.get("failed").map(|_| failed));
        }
    }

    fn terms(&mut self, task: &Item) -> Terms {
        if !matches!(task.value, Node::Scalar(Val::True)) {
            self.reader.keys(task, &KEYS);
        }
        let mut number = |key: &str, ty: Type, range: std::ops::RangeInclusive<f64>, what: &str| {
            let item = task.get(key)?;
            let number = self.scalar(item, ty)?.as_f64().filter(|number| range.contains(number));
            self.reader.expect(number, item, what)
        };
        let (defaults, wait) = (Terms::default(), "a duration from 0 to 100 years");
        Terms {
            lease: number("lease", Type::REAL, 0.001..=LONGEST_WAIT, "a duration from 1ms to 100 years")
                .unwrap_or(defaults.lease),
            backoff: number("backoff", Type::REAL, 0.0..=LONGEST_WAIT, wait).unwrap_or(defaults.backoff),
            max_backoff: number("max_backoff", Type::REAL, 0.0..=LONGEST_WAIT, wait).unwrap_or(defaults.max_backoff),
            tries: number("tries", Type::INT, 1.0..=1e15, "at least 1 try")
                .map_or(defaults.tries, |tries| tries as i64),
            failure_rate: number("failure_rate", Type::REAL, 0.0..=1.0, "a share from 0 to 1").unwrap_or_default(),
        }
    }

    /// Each completion takes its task's place. The other steps follow the net's own transitions.
    pub fn expand_tasks(&mut self) {
        let Some(types) = self.model.job_types else { return };
        for id in self.model.tasks.ids() {
            let Some(&completion) = self.model.by_name.transitions.get(&self.model.tasks[id].name) else { continue };
            for step in Step::ALL {
                let transition = steps::step(&self.model, types, id, step);
                transition.resets.iter().for_each(|reset| self.model.places[reset.place].is_reset = true);
                let position = if step == Step::Complete {
                    self.model.transitions[completion] = transition;
                    completion
                } else {
                    self.add_transition(transition)
                };
                self.model.tasks[id].steps.push(position);
            }
        }
    }
}

/// The input variables become columns, beside the job's own.
fn misnamed(task: &Transition) -> Option<Diagnostic> {
    let inputs = &task.vars[..task.input_count()];
    let is_twin = |position: usize| {
        inputs[..position].iter().any(|other| other.name.eq_ignore_ascii_case(&inputs[position].name))
    };
    let is_engines = |name: &&str| name.strip_prefix('_').is_some_and(|rest| rest.parse::<u32>().is_err());
    let message = match (task.names().find(is_engines), (0..inputs.len()).find(|&position| is_twin(position))) {
        (Some(name), _) => format!("in a task, names like `{name}` are the engine's own"),
        (_, Some(position)) => {
            format!("`{}` differs from another variable of this task only in letter case", inputs[position].name)
        }
        _ => return None,
    };
    Some(Diagnostic::error(task.span, message).hint("rename the variable"))
}

/// Only a task's own steps move its jobs.
pub(super) fn trespass(model: &crate::model::Model, place: PlaceId, span: Span) -> Option<Diagnostic> {
    let task = &model.tasks[model.places[place].task?].name;
    let error =
        Diagnostic::error(span, format!("`{}` holds the jobs of `{task}`, and takes no arc", model.places[place].name));
    Some(error.hint(format!("to cancel a job, reset `{task}` itself")))
}

impl Scope<'_> {
    /// The task of this name, unless a place has it.
    pub fn task_named(&self, name: &str) -> Option<TaskId> {
        let by_name = &self.model.by_name;
        let id = by_name.tasks.get(&*self.unit.qualified(name));
        id.copied().filter(|_| !by_name.places.contains_key(&*self.unit.place(name)))
    }

    /// The places that `@charge` or `@charge.incident` stands for.
    pub fn jobs_named(&self, name: &str) -> Option<(TaskId, Vec<PlaceId>)> {
        if let Some(id) = self.task_named(name) {
            return Some((id, JobPlace::STATES.map(|state| self.model.tasks[id].place(state)).to_vec()));
        }
        let &place = self.model.by_name.places.get(&*self.unit.place(name))?;
        Some((self.model.places[place].task?, vec![place]))
    }
}
