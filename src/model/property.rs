//! Properties: first-order CTL, LTL and μ-calculus, and the scope within which they are checked.

use std::collections::BTreeMap;

use super::{Formula, PlaceId, RelId, TransitionId, Var, Variable, Vars};
use crate::diagnostic::Span;
use crate::syntax::ast::Paths;

#[derive(Clone, Debug)]
pub(crate) struct Property {
    pub name: String,
    pub text: String,
    pub vars: Vec<Variable>,
    /// Variables that stand for a reading of the state.
    pub probes: Vec<(Var, Probe)>,
    pub formula: Temporal,
}

/// A closed formula about one state: an alert, or a conjunct of a test's `expect`.
#[derive(Clone, Debug)]
pub(crate) struct Assertion {
    pub formula: Formula,
    pub vars: Vec<Variable>,
    pub probes: Vec<(Var, Probe)>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) struct Alert {
    pub name: String,
    pub assertion: Assertion,
    /// As written.
    pub formula: String,
    pub description: Option<String>,
}

/// A search follows only the runs that stay within these limits.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SearchScope {
    /// A task counts by its first claims.
    pub firings: BTreeMap<TransitionId, u32>,
    /// The tokens of a control place, or the rows of a table.
    pub sizes: BTreeMap<RelId, u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Probe {
    Deadlock,
    Enabled(TransitionId),
    Count(PlaceId),
}

#[derive(Clone, Debug)]
pub(crate) enum Temporal {
    /// A formula about one state.
    State(Formula),
    Not(Box<Temporal>),
    And(Vec<Temporal>),
    Or(Vec<Temporal>),
    Iff(Box<Temporal>, Box<Temporal>),
    /// A quantifier that spans a temporal operator.
    Exists(Var, Box<Temporal>),
    Next(Paths, Box<Temporal>),
    Until(Paths, Box<Temporal>, Box<Temporal>),
    /// Some fair run meets this. The operators within speak of that run, whatever their `Paths`, and no quantifier is among them.
    SomeRun(Box<Temporal>),
    Fixpoint {
        least: bool,
        body: Box<Temporal>,
    },
    /// The variable of an enclosing fixpoint, counted from the outermost.
    Recur(usize),
}

impl SearchScope {
    pub fn is_empty(&self) -> bool {
        self.firings.is_empty() && self.sizes.is_empty()
    }
}

impl Temporal {
    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other => Self::Not(Box::new(other)),
        }
    }

    /// What `self` says of all runs, as a formula about a state. `None` if a quantifier cannot be moved out of it.
    ///
    /// `G forall o. new(o) -> F done(o)` becomes `not EF exists o. new(o) and` "some run meets `not F done(o)`".
    pub fn on_all_runs(self) -> Option<Self> {
        self.negated().on_some_run().map(Self::negated)
    }

    fn on_some_run(self) -> Option<Self> {
        let is_state = |part: &Self| !part.any(|inner| matches!(inner, Self::Next(..) | Self::Until(..)));
        let each = |parts: Vec<Self>| parts.into_iter().map(Self::on_some_run).collect::<Option<Vec<_>>>();
        let opposites = |parts: Vec<Self>| parts.into_iter().map(Self::negated).collect();
        match self {
            Self::Not(inner) => match *inner {
                Self::State(formula) => Some(Self::State(formula.negated())),
                Self::And(parts) => Self::Or(opposites(parts)).on_some_run(),
                Self::Or(parts) => Self::And(opposites(parts)).on_some_run(),
                other => other.negated().as_one_run(),
            },
            Self::State(_) => Some(self),
            Self::Or(parts) => each(parts).map(Self::Or),
            Self::And(parts) if parts.iter().filter(|part| !is_state(part)).count() <= 1 => each(parts).map(Self::And),
            Self::Exists(var, body) => Some(Self::Exists(var, Box::new(body.on_some_run()?))),
            Self::Until(_, hold, goal) if is_state(&hold) => {
                Some(Self::Until(Paths::Some, hold, Box::new(goal.on_some_run()?)))
            }
            other => other.as_one_run(),
        }
    }

    fn as_one_run(&self) -> Option<Self> {
        self.followed().is_empty().then(|| Self::SomeRun(Box::new(self.clone())))
    }

    pub fn any(&self, test: impl Fn(&Self) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |part| found |= test(part));
        found
    }

    /// The formulas about one state that it is made of.
    pub fn leaves(&self) -> Vec<&Formula> {
        let mut leaves = Vec::new();
        self.walk(&mut |part| leaves.extend(if let Self::State(formula) = part { Some(formula) } else { None }));
        leaves
    }

    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Temporal)) {
        visit(self);
        match self {
            Self::State(_) | Self::Recur(_) => {}
            Self::Not(a) | Self::Exists(_, a) | Self::Next(_, a) | Self::Fixpoint { body: a, .. } => a.walk(visit),
            Self::SomeRun(a) => a.walk(visit),
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|part| part.walk(visit)),
            Self::Iff(a, b) | Self::Until(_, a, b) => [a, b].into_iter().for_each(|part| part.walk(visit)),
        }
    }

    /// The followed variables that get their values in the first snapshot.
    pub fn outermost(&self) -> Vec<Var> {
        match self {
            Self::Exists(var, body) => [*var].into_iter().chain(body.outermost()).collect(),
            Self::Not(inner) => inner.outermost(),
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::outermost).collect(),
            Self::Iff(a, b) => [a.outermost(), b.outermost()].concat(),
            _ => Vec::new(),
        }
    }

    /// The variables that are followed from state to state.
    pub fn followed(&self) -> Vars {
        let mut vars = Vars::new();
        self.walk(&mut |part| {
            if let Self::Exists(var, _) = part {
                vars.insert(*var);
            }
        });
        vars
    }
}
