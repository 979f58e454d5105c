//! Trees of formulas and terms. They share one grammar; the checker tells them apart.

use crate::diagnostic::Span;
use crate::value::Val;

#[derive(Clone, Debug)]
pub(crate) struct Name {
    pub text: String,
    pub span: Span,
}

/// `x` or `x: int`.
#[derive(Clone, Debug)]
pub(crate) struct Binder {
    pub name: Name,
    pub ty: Option<Name>,
}

#[derive(Clone, Debug)]
pub(crate) struct Expr {
    pub kind: Kind,
    pub span: Span,
    /// Bounded by the parser, so that every later pass may recurse.
    pub height: u32,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Literal(Val),
    Name(String),
    Wildcard,
    Call(Call),
    /// `@place(...)`
    Token(Call),
    Arith(Op, Box<Expr>, Box<Expr>),
    Range(Box<Expr>, Box<Expr>),
    /// `term for formula`, in an aggregate
    For(Box<Expr>, Box<Expr>),
    If(Box<Expr>, Box<Expr>, Box<Expr>),
    Compare(Cmp, Box<Expr>, Box<Expr>),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Iff(Box<Expr>, Box<Expr>),
    Exists(Vec<Binder>, Box<Expr>),
    Next(Paths, Box<Expr>),
    Until(Paths, Box<Expr>, Box<Expr>),
    /// `LTL F`. The operators within speak of one run, whatever their `Paths`.
    AllRuns(Box<Expr>),
    /// `mu X. F` or `nu X. F`
    Fixpoint {
        least: bool,
        name: Name,
        body: Box<Expr>,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub name: Name,
    pub args: Vec<Arg>,
    /// Written without parentheses.
    pub bare: bool,
}

/// `value`, or `label: value`.
#[derive(Clone, Debug)]
pub(crate) struct Arg {
    pub label: Option<Expr>,
    pub value: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Paths {
    All,
    Some,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
    Concat,
}

impl Op {
    pub fn symbol(self) -> &'static str {
        ["+", "-", "*", "/", "%", "||"][self as usize]
    }
}

/// The predicates of the types. `!=`, `>` and `>=` are written with these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cmp {
    Eq,
    Lt,
    Le,
    Succ,
}

/// `2 * place(x, y) after 30m`
#[derive(Clone, Debug)]
pub(crate) struct Inscription {
    pub count: Option<Expr>,
    pub call: Call,
    pub after: Option<Delay>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) enum Delay {
    /// So many seconds.
    After(Expr),
    /// Until a time.
    At(Expr),
}

impl Delay {
    pub fn span(&self) -> Span {
        let (Self::After(expr) | Self::At(expr)) = self;
        expr.span
    }
}

/// What a reset arc removes.
#[derive(Clone, Debug)]
pub(crate) enum Reset {
    Place(Inscription),
    /// `*(o)`, or `first.*(o)`
    Case {
        module: Option<Name>,
        value: Expr,
    },
}

/// `(x, y) :- formula`
#[derive(Clone, Debug)]
pub(crate) struct Query {
    pub head: Vec<Binder>,
    pub body: Expr,
}

impl Kind {
    pub fn children(&self) -> Vec<&Expr> {
        match self {
            Self::Literal(_) | Self::Name(_) | Self::Wildcard => Vec::new(),
            Self::Call(call) | Self::Token(call) => {
                call.args.iter().flat_map(|arg| arg.label.iter().chain([&arg.value])).collect()
            }
            Self::Not(a) | Self::Exists(_, a) | Self::Next(_, a) | Self::Fixpoint { body: a, .. } => vec![a],
            Self::AllRuns(a) => vec![a],
            Self::Arith(_, a, b) | Self::Range(a, b) | Self::Compare(_, a, b) => vec![a, b],
            Self::For(a, b) | Self::Iff(a, b) | Self::Until(_, a, b) => vec![a, b],
            Self::If(a, b, c) => vec![a, b, c],
            Self::And(parts) | Self::Or(parts) => parts.iter().collect(),
        }
    }
}
