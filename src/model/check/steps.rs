//! Writes a task out as ordinary transitions. `model/task.rs` has the picture.

use crate::model::task::{ATTEMPT, CLAIM, JobPlace, JobTypes, KEY, MESSAGE, Part, Step, Task, Terms, USER, WORKER};
use crate::model::{
    Choices, External, Formula, Function, Id, Inscription, Model, Reset, ResetOf, TaskId, Term, Transition, Var,
    VarRange, Variable,
};
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val};

/// Keeps the back-off's factor finite.
const MOST_DOUBLINGS: i64 = 60;

/// One step under construction. Its first variables are the task's inputs.
struct Builder<'a> {
    model: &'a Model,
    task: &'a Task,
    types: JobTypes,
    step: Transition,
}

pub(super) fn step(model: &Model, types: JobTypes, id: TaskId, step: Step) -> Transition {
    let task = &model.tasks[id];
    let written = &task.written;
    let blank = Transition {
        module: written.module.clone(),
        vars: written.vars[..written.input_count()].to_vec(),
        part: Some(Part { task: id, step }),
        manual: !matches!(step, Step::Expire | Step::TimeOut),
        // Priorities are judged at the first claim. The later steps come first, and hold nothing back.
        priority: i64::MAX,
        ..Transition::new(format!("{}{}", task.name, step.suffix()), written.span)
    };
    let mut builder = Builder { model, task, types, step: blank };
    match step {
        Step::Claim => builder.claim(),
        Step::Reclaim => builder.reclaim(),
        Step::Extend => builder.extend(),
        Step::Fail | Step::GiveUp => builder.fail(step),
        Step::Expire | Step::TimeOut => builder.expire(step),
        Step::Retry => builder.retry(),
        Step::Complete => builder.complete(),
    }
    builder.step
}

fn int(number: i64) -> Term {
    Term::Const(Val::Int(number))
}

fn real(number: f64) -> Term {
    Term::Const(Val::real(number))
}

fn op(op: Op, base: Base, a: Term, b: Term) -> Term {
    Term::Op(op, base, Box::new(a), Box::new(b))
}

impl Builder<'_> {
    fn declare(&mut self, name: &str) -> Var {
        self.step.vars.push(Variable { name: name.to_owned(), ty: self.types.of(name) });
        Var::new(self.step.vars.len() - 1)
    }

    /// `null` if the step has no such variable.
    fn term(&self, name: &str) -> Term {
        self.step.var_named(name).map_or(Term::Const(Val::Null), Term::Var)
    }

    fn arc(&self, place: JobPlace) -> Inscription {
        let id = self.task.place(place);
        let inputs = Var::range(0..self.task.inputs.columns.len()).map(Term::Var);
        let terms = inputs.chain(place.columns().iter().map(|name| self.term(name))).collect();
        Inscription { terms, ..Inscription::new(id, self.model.places[id].rel, String::new()) }
    }

    fn with_attempt(&self, place: JobPlace, attempt: Term) -> Inscription {
        let mut arc = self.arc(place);
        arc.terms[self.task.column(place, ATTEMPT)] = attempt;
        arc
    }

    /// The job's token, which binds all input variables.
    fn take(&mut self, place: JobPlace) {
        place.columns().iter().for_each(|name| _ = self.declare(name));
        let count = self.step.vars.len();
        self.step.inputs.push(Inscription { consumes: true, slice: Some(VarRange::new(0..count)), ..self.arc(place) });
        self.step.fresh = VarRange::new(count..count);
    }

    fn fresh(&mut self, names: &[&str]) {
        let first = self.step.vars.len();
        names.iter().for_each(|name| _ = self.declare(name));
        self.step.fresh = VarRange::new(first..self.step.vars.len());
    }

    fn note(&mut self, name: &str) {
        let (var, span) = (self.declare(name), self.step.span);
        let note = External {
            var,
            choices: Choices::Note,
            nullable: true,
            optional: false,
            sample: None,
            description: None,
            span,
        };
        self.step.externals.push(note);
    }

    fn start_lease(&mut self) {
        self.step.out.push(Inscription { after: Some(real(self.task.terms.lease)), ..self.arc(JobPlace::Lease) });
    }

    fn end_lease(&mut self) {
        let place = self.task.place(JobPlace::Lease);
        self.step.resets.push(Reset {
            place,
            rel: self.model.places[place].rel,
            columns: vec![self.task.column(JobPlace::Lease, CLAIM)],
            terms: vec![self.term(CLAIM)],
            label: String::new(),
            of: ResetOf::Lease,
        });
    }

    fn run(&mut self, attempt: Term) {
        [WORKER, USER].into_iter().for_each(|name| self.note(name));
        self.step.out.push(self.with_attempt(JobPlace::Running, attempt));
        self.start_lease();
    }

    fn claim(&mut self) {
        let written = &self.task.written;
        self.step = Transition {
            inputs: written.inputs.clone(),
            inhibitors: written.inhibitors.clone(),
            guard: written.guard.clone(),
            guard_text: written.guard_text.clone(),
            priority: written.priority,
            weight: written.weight,
            ..self.step.clone()
        };
        self.fresh(&[KEY, CLAIM]);
        self.run(int(1));
    }

    fn reclaim(&mut self) {
        self.take(JobPlace::Waiting);
        self.fresh(&[CLAIM]);
        self.run(self.term(ATTEMPT));
    }

    fn extend(&mut self) {
        self.take(JobPlace::Running);
        self.step.inputs[0].consumes = false;
        self.end_lease();
        self.start_lease();
    }

    fn has_tries_left(&self) -> Formula {
        Formula::Cmp(Cmp::Lt, self.term(ATTEMPT), int(self.task.terms.tries))
    }

    fn wait(&mut self, after: Option<Term>) {
        let next = op(Op::Add, Base::Int, self.term(ATTEMPT), int(1));
        self.step.guard = Formula::And(vec![self.has_tries_left()]);
        self.step.out.push(Inscription { after, ..self.with_attempt(JobPlace::Waiting, next) });
    }

    fn give_up(&mut self) {
        self.step.out = self.task.failed.clone().unwrap_or_else(|| vec![self.arc(JobPlace::Incident)]);
    }

    /// `min(backoff * 2^(attempt - 1), max_backoff)`
    fn backoff(&self) -> Term {
        let Terms { backoff, max_backoff, .. } = self.task.terms;
        let failures = op(Op::Sub, Base::Int, self.term(ATTEMPT), int(1));
        let doublings = Term::Call(Function::Min, Base::Int, vec![failures, int(MOST_DOUBLINGS)]);
        let factor = Term::Call(Function::Pow, Base::Real, vec![real(2.0), doublings]);
        let longest = real(max_backoff.max(backoff));
        Term::Call(Function::Min, Base::Real, vec![op(Op::Mul, Base::Real, real(backoff), factor), longest])
    }

    /// A worker may give up at any try.
    fn fail(&mut self, step: Step) {
        self.take(JobPlace::Running);
        self.note(MESSAGE);
        self.end_lease();
        if step == Step::Fail { self.wait(Some(self.backoff())) } else { self.give_up() }
    }

    /// The lease has been a wait already, so no back-off follows.
    fn expire(&mut self, step: Step) {
        self.take(JobPlace::Running);
        self.step.inputs.push(Inscription { consumes: true, ..self.arc(JobPlace::Lease) });
        if step == Step::Expire {
            return self.wait(None);
        }
        self.step.guard = Formula::And(vec![Formula::Cmp(Cmp::Le, int(self.task.terms.tries), self.term(ATTEMPT))]);
        self.give_up();
    }

    fn retry(&mut self) {
        self.take(JobPlace::Incident);
        self.step.out.push(self.with_attempt(JobPlace::Waiting, int(1)));
    }

    /// The rest of the task as it was written. Its fresh and external variables move behind the job's.
    fn complete(&mut self) {
        self.take(JobPlace::Running);
        let written = &self.task.written;
        let (first_own, gap) = (written.fresh.start, JobPlace::Running.columns().len());
        let moved = |var: Var| if var < first_own { var } else { var.shifted(gap) };
        let term = |term: &Term| term.renamed(&moved);
        let terms = |terms: &[Term]| terms.iter().map(term).collect();
        let arc = |arc: &Inscription| Inscription {
            terms: terms(&arc.terms),
            after: arc.after.as_ref().map(term),
            ..arc.clone()
        };
        let external = |external: &External| External {
            var: moved(external.var),
            sample: external.sample.as_ref().map(term),
            ..external.clone()
        };
        self.step = Transition {
            description: written.description.clone(),
            vars: [&self.step.vars, &written.vars[first_own.index()..]].concat(),
            fresh: VarRange { start: moved(first_own), end: moved(written.fresh.end) },
            externals: written.externals.iter().map(external).collect(),
            identity: written.identity.map(moved),
            external_guard: written.external_guard.renamed(&moved),
            guarded: written.guarded.clone(),
            guard_text: written.guard_text.clone(),
            action: written.action.as_ref().map(|(id, arguments)| (*id, terms(arguments))),
            resets: written.resets.iter().map(|reset| Reset { terms: terms(&reset.terms), ..reset.clone() }).collect(),
            out: written.out.iter().map(arc).collect(),
            rollback: written.rollback.iter().map(arc).collect(),
            delay: written.delay.as_ref().map(term),
            takes: written.takes.clone(),
            is_fair: written.is_fair,
            ..self.step.clone()
        };
        self.end_lease();
    }
}
