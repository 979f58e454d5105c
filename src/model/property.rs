//! Properties: first-order CTL and μ-calculus.

use super::{Formula, PlaceId, TransitionId, Var, Variable, Vars};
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

#[derive(Clone, Copy, Debug, PartialEq)]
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
    Fixpoint {
        least: bool,
        body: Box<Temporal>,
    },
    /// The variable of an enclosing fixpoint, counted from the outermost.
    Recur(usize),
}

impl Temporal {
    pub fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Temporal)) {
        visit(self);
        match self {
            Self::State(_) | Self::Recur(_) => {}
            Self::Not(a) | Self::Exists(_, a) | Self::Next(_, a) | Self::Fixpoint { body: a, .. } => a.walk(visit),
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|part| part.walk(visit)),
            Self::Iff(a, b) | Self::Until(_, a, b) => [a, b].into_iter().for_each(|part| part.walk(visit)),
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
