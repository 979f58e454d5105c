//! The control layer: places, transitions and the flows between them.

use super::task::{Part, Step};
use super::{ActionId, Atom, Formula, Id, PlaceId, QueryId, RelId, TaskId, Term, Var, VarRange, Variable};
use crate::diagnostic::Span;
use crate::value::{Base, Row, Val, list};

#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub name: String,
    /// The path of the use that it belongs to, or empty.
    pub module: String,
    pub description: Option<String>,
    /// The relation whose columns are its color.
    pub rel: RelId,
    /// Set for a view place.
    pub query: Option<QueryId>,
    /// The first marking.
    pub tokens: Vec<FirstTokens>,
    /// Some reset arc leads from it.
    pub is_reset: bool,
    pub fifo: bool,
    /// The task whose jobs it holds.
    pub task: Option<TaskId>,
    pub position: Option<Position>,
    pub span: Span,
}

/// Where a drawing puts a node, in pixels to the right and down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Position {
    pub x: f64,
    pub y: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct FirstTokens {
    pub token: Row,
    pub count: u32,
    /// The delay of each, from when the net is installed.
    pub after: Option<Term>,
}

/// Removes every token of a control place with certain values in some columns.
#[derive(Clone, Debug)]
pub(crate) struct Reset {
    pub place: PlaceId,
    pub rel: RelId,
    pub columns: Vec<usize>,
    pub terms: Vec<Term>,
    pub label: String,
    pub of: ResetOf,
}

/// What a reset arc is part of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ResetOf {
    Place,
    /// `*(o)`, which is then its label.
    Case,
    /// The cancelling of a task's jobs.
    Jobs(TaskId),
    /// An answer, which ends its job's lease after a rollback too.
    Lease,
}

/// Some tokens on an arc.
#[derive(Clone, Debug)]
pub(crate) struct Inscription {
    pub place: PlaceId,
    pub rel: RelId,
    pub count: u32,
    pub terms: Vec<Term>,
    /// On an input arc: the tokens are consumed, not only read.
    pub consumes: bool,
    /// On an input arc: the other inscriptions that might bind to the same tuple.
    pub rivals: Vec<usize>,
    /// Where its terms are consecutive variables: those. Its token is then a slice of the binding.
    pub slice: Option<VarRange>,
    /// On an output arc: the delay in seconds.
    pub after: Option<Term>,
    /// As written, without the place's name.
    pub label: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Inhibitor {
    pub place: PlaceId,
    /// The tokens that must not be there.
    pub atom: Atom,
    /// It takes so many of them to inhibit.
    pub count: u32,
    pub label: String,
}

#[derive(Clone, Debug)]
pub(crate) struct External {
    pub var: Var,
    pub choices: Choices,
    pub nullable: bool,
    /// A caller may leave it out, and it is then `null`.
    pub optional: bool,
    pub sample: Option<Term>,
    pub description: Option<String>,
    pub span: Span,
}

/// The values, `null` aside, that an arbitrary input may take.
#[derive(Clone, Debug)]
pub(crate) enum Choices {
    Any,
    Values(Vec<Val>),
    /// From and to so many [steps](Val::from_steps).
    Steps(Base, i64, i64),
    Reals(f64, f64),
    /// Text that is only kept, such as a failure's message. A search and a simulation leave it `null`.
    Note,
}

#[derive(Clone, Debug)]
pub(crate) struct Transition {
    pub name: String,
    pub module: String,
    pub description: Option<String>,
    /// The input variables, then the fresh ones, then the arbitrary ones.
    pub vars: Vec<Variable>,
    pub fresh: VarRange,
    pub externals: Vec<External>,
    /// The variable that is the caller's name: an external one, or one that an input arc binds.
    pub identity: Option<Var>,
    /// The `in` arcs, then the `read` arcs.
    pub inputs: Vec<Inscription>,
    pub inhibitors: Vec<Inhibitor>,
    pub resets: Vec<Reset>,
    /// The part of the guard over input variables alone.
    pub guard: Formula,
    /// The part of the guard that mentions an external variable.
    pub external_guard: Formula,
    /// The externals that `external_guard` mentions. The caller's name comes last.
    pub guarded: Vec<usize>,
    pub action: Option<(ActionId, Vec<Term>)>,
    pub out: Vec<Inscription>,
    pub rollback: Vec<Inscription>,
    pub delay: Option<Term>,
    /// How long a simulated caller takes.
    pub takes: Option<Term>,
    pub manual: bool,
    /// A search assumes that a binding which is enabled again and again fires in the end.
    pub is_fair: bool,
    /// The transition that an import has split into this one and others.
    pub part_of: Option<String>,
    pub part: Option<Part>,
    pub position: Option<Position>,
    pub priority: i64,
    pub weight: f64,
    pub guard_text: Option<String>,
    pub action_text: Option<String>,
    pub delay_text: Option<String>,
    pub span: Span,
}

impl Place {
    /// A control place of the net itself, without tokens.
    pub fn new(name: String, rel: RelId, span: Span) -> Self {
        let (module, tokens) = (String::new(), Vec::new());
        Self {
            name,
            module,
            description: None,
            rel,
            query: None,
            tokens,
            is_reset: false,
            fifo: false,
            task: None,
            position: None,
            span,
        }
    }
}

impl Inscription {
    /// One token. Its terms are still to come.
    pub fn new(place: PlaceId, rel: RelId, label: String) -> Self {
        let (terms, rivals) = (Vec::new(), Vec::new());
        Self { place, rel, count: 1, terms, consumes: false, rivals, slice: None, after: None, label }
    }

    pub fn atom(&self) -> Atom {
        Atom::new(self.rel, self.terms.iter().cloned().map(Some).collect())
    }

    pub fn tuple(&self, env: &[Val]) -> Row {
        let mut tuple = Row::new();
        for term in &self.terms {
            tuple.push(term.value(env));
        }
        tuple
    }

    /// Calls `work` on an input arc's token, which it copies only if it must.
    #[inline(always)]
    pub fn with_token<T>(&self, env: &[Val], work: impl FnOnce(&[Val]) -> T) -> T {
        let copy;
        work(match &self.slice {
            Some(slice) => slice.of(env),
            None => {
                copy = self.tuple(env);
                &copy
            }
        })
    }
}

impl External {
    pub fn allows(&self, value: &Val) -> bool {
        match (&self.choices, value) {
            (_, Val::Null) => self.nullable,
            (Choices::Any | Choices::Note, _) => true,
            (Choices::Values(all), _) => all.contains(value),
            (Choices::Steps(base, low, high), _) => {
                value.fits(*base) && value.steps().is_some_and(|steps| (*low..=*high).contains(&steps))
            }
            (Choices::Reals(low, high), Val::Real(number)) => (low..=high).contains(&number),
            _ => false,
        }
    }

    /// How many values it may take, if finitely many.
    pub fn size(&self) -> Option<u64> {
        let size = match &self.choices {
            Choices::Values(all) => all.len() as u64,
            Choices::Steps(_, low, high) => high.abs_diff(*low).saturating_add(1),
            Choices::Note => 0,
            Choices::Any | Choices::Reals(..) => return None,
        };
        Some(size.saturating_add(u64::from(self.nullable)))
    }

    /// The `n`th value of a finite domain. `null` is last.
    pub fn nth(&self, n: u64) -> Val {
        match &self.choices {
            Choices::Values(all) => all.get(n as usize).cloned(),
            Choices::Steps(base, low, high) => low
                .checked_add_unsigned(n)
                .filter(|steps| steps <= high)
                .and_then(|steps| Val::from_steps(steps, *base)),
            Choices::Any | Choices::Reals(..) | Choices::Note => None,
        }
        .unwrap_or_default()
    }

    pub fn describe_domain(&self) -> String {
        match &self.choices {
            Choices::Any => "any value but null".to_owned(),
            Choices::Note => "any text".to_owned(),
            Choices::Values(all) => format!("one of {}", list(all.iter().take(20))),
            Choices::Steps(_, low, high) => format!("from {} to {}", self.nth(0), self.nth(high.abs_diff(*low))),
            Choices::Reals(low, high) => format!("from {low} to {high}"),
        }
    }
}

impl Transition {
    /// One with no variable and no arc.
    pub fn new(name: String, span: Span) -> Self {
        Self {
            name,
            module: String::new(),
            description: None,
            vars: Vec::new(),
            fresh: VarRange::default(),
            externals: Vec::new(),
            identity: None,
            inputs: Vec::new(),
            inhibitors: Vec::new(),
            resets: Vec::new(),
            guard: Formula::TRUE,
            external_guard: Formula::TRUE,
            guarded: Vec::new(),
            action: None,
            out: Vec::new(),
            rollback: Vec::new(),
            delay: None,
            takes: None,
            manual: false,
            is_fair: false,
            part_of: None,
            part: None,
            position: None,
            priority: 0,
            weight: 1.0,
            guard_text: None,
            action_text: None,
            delay_text: None,
            span,
        }
    }

    #[inline]
    pub fn step(&self) -> Option<Step> {
        self.part.map(|part| part.step)
    }

    /// Whether it keeps transitions of lower priority from firing. Of a task, only the first claim does.
    pub fn preempts(&self) -> bool {
        self.step().is_none_or(|step| step == Step::Claim)
    }

    pub fn var_named(&self, name: &str) -> Option<Var> {
        self.names().position(|other| other == name).map(Var::new)
    }

    /// The number of input variables.
    pub fn input_count(&self) -> usize {
        self.fresh.start.index()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.vars.iter().map(|variable| variable.name.as_str())
    }

    /// Whether `run` may fire it.
    pub fn is_automatic(&self) -> bool {
        !self.manual && self.externals.is_empty() && self.identity.is_none()
    }

    /// The `in` arcs.
    pub fn consumed(&self) -> impl Iterator<Item = &Inscription> + Clone {
        self.inputs.iter().filter(|arc| arc.consumes)
    }

    pub fn flow(&self, committed: bool) -> &[Inscription] {
        if committed { &self.out } else { &self.rollback }
    }

    pub fn outputs(&self) -> impl Iterator<Item = &Inscription> {
        self.out.iter().chain(&self.rollback)
    }

    pub fn delays(&self, output: &Inscription) -> bool {
        self.delay.is_some() || output.after.is_some()
    }
}
