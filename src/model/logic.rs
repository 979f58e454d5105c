//! Terms and first-order formulas.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Aggregate, ColumnId, Distribution, Function, RelId, Type, Var};
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val};

pub(crate) type Vars = BTreeSet<Var>;
/// Columns of relations whose values make up a domain.
pub(crate) type Columns = Arc<[ColumnId]>;

#[derive(Clone, Debug)]
pub(crate) struct Variable {
    pub name: String,
    pub ty: Type,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Term {
    Var(Var),
    Const(Val),
    /// Computed in this base.
    Op(Op, Base, Box<Term>, Box<Term>),
    /// With the base of its result.
    Call(Function, Base, Vec<Term>),
    If(Box<Formula>, Box<Term>, Box<Term>),
    Now(Base),
    Timestamp,
    Draw(Distribution, Base, Vec<Term>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Atom {
    pub rel: RelId,
    /// One for each column. `None` matches any value.
    pub args: Vec<Option<Term>>,
    /// On a place: tokens that are not yet due count too.
    pub delayed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Formula {
    Atom(Atom),
    Cmp(Cmp, Term, Term),
    /// The variable's value occurs in one of the columns.
    Domain(Var, Columns),
    Not(Box<Formula>),
    /// `true` when empty.
    And(Vec<Formula>),
    /// `false` when empty.
    Or(Vec<Formula>),
    Iff(Box<Formula>, Box<Formula>),
    Exists(Vec<Var>, Box<Formula>),
    Aggregate(Box<Aggregate>),
}

/// What takes the place of each variable, and of the clock.
#[derive(Clone, Copy)]
pub(crate) struct Rewrite<'a> {
    pub var: &'a dyn Fn(Var) -> Var,
    pub clock: &'a dyn Fn(Base) -> Term,
}

#[derive(Clone, Debug)]
pub(crate) struct Query {
    pub vars: Vec<Variable>,
    pub head: Vec<Var>,
    pub body: Formula,
}

impl Term {
    /// Calls `visit` on this term and every term within.
    pub fn walk(&self, visit: &mut dyn FnMut(&Term)) {
        visit(self);
        match self {
            Self::Op(_, _, a, b) => [a, b].iter().for_each(|term| term.walk(visit)),
            Self::If(test, a, b) => {
                test.terms(&mut |term| term.walk(visit));
                [a, b].iter().for_each(|term| term.walk(visit));
            }
            Self::Call(_, _, args) | Self::Draw(_, _, args) => args.iter().for_each(|term| term.walk(visit)),
            Self::Var(_) | Self::Const(_) | Self::Now(_) | Self::Timestamp => {}
        }
    }

    pub fn vars(&self) -> Vars {
        let mut vars = Vars::new();
        self.walk(&mut |term| vars.extend(term.as_var()));
        vars
    }

    pub fn as_var(&self) -> Option<Var> {
        match self {
            Self::Var(var) => Some(*var),
            _ => None,
        }
    }

    /// Whether it is a variable or a constant.
    #[inline]
    pub fn is_plain(&self) -> bool {
        matches!(self, Self::Var(_) | Self::Const(_))
    }

    /// Whether it has the same value whenever and wherever it is evaluated.
    pub fn is_constant(&self) -> bool {
        let mut constant = true;
        self.walk(&mut |term| {
            constant &= matches!(term, Self::Const(_) | Self::Op(..) | Self::Call(..) | Self::If(..))
        });
        constant
    }

    /// Whether it reads the clock, or draws at random.
    pub fn is_volatile(&self) -> bool {
        let mut volatile = false;
        self.walk(&mut |term| volatile |= matches!(term, Self::Now(_) | Self::Timestamp | Self::Draw(..)));
        volatile
    }

    pub fn renamed(&self, var: &dyn Fn(Var) -> Var) -> Self {
        self.rewritten(Rewrite { var, clock: &Self::Now })
    }

    fn rewritten(&self, how: Rewrite<'_>) -> Self {
        let inner = |term: &Term| Box::new(term.rewritten(how));
        let all = |args: &[Term]| args.iter().map(|arg| arg.rewritten(how)).collect();
        match self {
            Self::Var(var) => Self::Var((how.var)(*var)),
            Self::Op(op, base, a, b) => Self::Op(*op, *base, inner(a), inner(b)),
            Self::Call(function, base, args) => Self::Call(function.clone(), *base, all(args)),
            Self::If(test, a, b) => Self::If(Box::new(test.rewritten(how)), inner(a), inner(b)),
            Self::Draw(law, base, args) => Self::Draw(*law, *base, all(args)),
            Self::Now(base) => (how.clock)(*base),
            Self::Const(_) | Self::Timestamp => self.clone(),
        }
    }
}

impl Atom {
    pub fn new(rel: RelId, args: Vec<Option<Term>>) -> Self {
        Self { rel, args, delayed: false }
    }

    /// The atom that finds `term` in one column of a relation with `arity` columns.
    pub fn on_column(ColumnId { rel, column }: ColumnId, arity: usize, term: Term) -> Self {
        let mut args = vec![None; arity];
        args[column] = Some(term);
        Self { rel, args, delayed: true }
    }

    /// The variables that stand alone in a column.
    pub fn binds(&self) -> impl Iterator<Item = Var> {
        self.args.iter().flatten().filter_map(Term::as_var)
    }
}

impl Formula {
    pub const TRUE: Self = Self::And(Vec::new());
    pub const FALSE: Self = Self::Or(Vec::new());

    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other => Self::Not(Box::new(other)),
        }
    }

    pub fn equal(a: Term, b: Term) -> Self {
        Self::Cmp(Cmp::Eq, a, b)
    }

    pub fn is_null(term: Term) -> Self {
        Self::equal(term, Term::Const(Val::Null))
    }

    #[inline]
    pub fn is_true(&self) -> bool {
        matches!(self, Self::And(parts) if parts.is_empty())
    }

    pub fn is_false(&self) -> bool {
        matches!(self, Self::Or(parts) if parts.is_empty())
    }

    pub fn conjuncts(&self) -> &[Formula] {
        match self {
            Self::And(parts) => parts,
            other => std::slice::from_ref(other),
        }
    }

    /// Calls `visit` on this formula and every formula within.
    pub fn walk(&self, visit: &mut dyn FnMut(&Formula)) {
        visit(self);
        self.parts().for_each(|part| part.walk(visit));
    }

    /// The formulas directly within.
    fn parts(&self) -> impl Iterator<Item = &Formula> {
        let (first, last): (&[Self], Option<&Self>) = match self {
            Self::Not(inner) | Self::Exists(_, inner) => (&[], Some(inner)),
            Self::And(parts) | Self::Or(parts) => (parts, None),
            Self::Iff(a, b) => (std::slice::from_ref(a), Some(b)),
            Self::Aggregate(aggregate) => (&aggregate.rows, Some(&aggregate.condition)),
            Self::Atom(_) | Self::Cmp(..) | Self::Domain(..) => (&[], None),
        };
        first.iter().chain(last)
    }

    pub fn any(&self, test: impl Fn(&Formula) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |part| found |= test(part));
        found
    }

    /// Calls `visit` on every outermost term.
    pub fn terms(&self, visit: &mut dyn FnMut(&Term)) {
        self.walk(&mut |part| match part {
            Self::Atom(atom) => atom.args.iter().flatten().for_each(&mut *visit),
            Self::Cmp(_, a, b) => [a, b].into_iter().for_each(&mut *visit),
            Self::Domain(var, _) => visit(&Term::Var(*var)),
            Self::Aggregate(aggregate) => {
                [&Term::Var(aggregate.result), &aggregate.term].into_iter().for_each(&mut *visit)
            }
            _ => {}
        });
    }

    /// The relations that it reads.
    pub fn relations(&self) -> BTreeSet<RelId> {
        let mut found = BTreeSet::new();
        self.walk(&mut |part| match part {
            Self::Atom(atom) => drop(found.insert(atom.rel)),
            Self::Domain(_, columns) => found.extend(columns.iter().map(|column| column.rel)),
            _ => {}
        });
        found
    }

    pub fn quantified(&self) -> Vars {
        let mut vars = Vars::new();
        self.walk(&mut |part| match part {
            Self::Exists(bound, _) => vars.extend(bound),
            Self::Aggregate(aggregate) => vars.extend(&aggregate.own),
            _ => {}
        });
        vars
    }

    /// The free variables. A variable is never both free and quantified in one formula.
    pub fn free(&self) -> Vars {
        let mut vars = Vars::new();
        self.terms(&mut |term| term.walk(&mut |inner| vars.extend(inner.as_var())));
        &vars - &self.quantified()
    }

    pub fn renamed(&self, var: &dyn Fn(Var) -> Var) -> Self {
        self.rewritten(Rewrite { var, clock: &Term::Now })
    }

    pub fn rewritten(&self, how: Rewrite<'_>) -> Self {
        let inner = |part: &Formula| Box::new(part.rewritten(how));
        let all = |parts: &[Formula]| parts.iter().map(|part| part.rewritten(how)).collect();
        let vars = |vars: &[Var]| vars.iter().copied().map(how.var).collect();
        match self {
            Self::Atom(atom) => {
                let args = atom.args.iter().map(|arg| arg.as_ref().map(|term| term.rewritten(how))).collect();
                Self::Atom(Atom { args, ..*atom })
            }
            Self::Cmp(cmp, a, b) => Self::Cmp(*cmp, a.rewritten(how), b.rewritten(how)),
            Self::Domain(var, columns) => Self::Domain((how.var)(*var), columns.clone()),
            Self::Not(part) => Self::Not(inner(part)),
            Self::And(parts) => Self::And(all(parts)),
            Self::Or(parts) => Self::Or(all(parts)),
            Self::Iff(a, b) => Self::Iff(inner(a), inner(b)),
            Self::Exists(bound, part) => Self::Exists(vars(bound), inner(part)),
            Self::Aggregate(aggregate) => Self::Aggregate(Box::new(Aggregate {
                result: (how.var)(aggregate.result),
                term: aggregate.term.rewritten(how),
                own: vars(&aggregate.own),
                rows: all(&aggregate.rows),
                condition: aggregate.condition.rewritten(how),
                ..**aggregate
            })),
        }
    }

    /// The formula over the results of these aggregates.
    pub fn with_aggregates(self, aggregates: Vec<Aggregate>) -> Self {
        if aggregates.is_empty() {
            return self;
        }
        let results = aggregates.iter().map(|aggregate| aggregate.result).collect();
        let parts = aggregates.into_iter().map(|aggregate| Self::Aggregate(Box::new(aggregate)));
        Self::Exists(results, Box::new(Self::And(parts.chain([self]).collect())))
    }

    pub fn has_aggregate(&self) -> bool {
        self.any(|part| matches!(part, Self::Aggregate(_)))
    }

    pub fn reads_clock(&self) -> bool {
        let mut reads = false;
        self.terms(&mut |term| reads |= term.is_volatile());
        reads
    }

    pub fn height(&self) -> u32 {
        1 + self.parts().map(Self::height).max().unwrap_or(0)
    }
}

impl Query {
    pub fn head_variables(&self) -> impl Iterator<Item = &Variable> {
        self.head.iter().map(|&var| &self.vars[var])
    }

    /// A value for each variable, of which those of the head are an answer's.
    pub fn bound_to<'a>(&self, answer: impl IntoIterator<Item = &'a Val>) -> Vec<Val> {
        let mut env = vec![Val::Null; self.vars.len()];
        self.head.iter().zip(answer).for_each(|(&var, value)| env[var] = value.clone());
        env
    }

    pub fn head_names(&self) -> impl Iterator<Item = &str> {
        self.head_variables().map(|variable| variable.name.as_str())
    }
}
