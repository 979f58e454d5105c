//! Types and elaborates terms.

use super::scope::{Allow, Guess, Pass, Scope};
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{Distribution, Probe, Term, Type, Var};
use crate::syntax::ast::{Call, Expr, Kind, Op};
use crate::value::{Base, Val, list};

/// The type that a position asks for, and how strong that evidence is.
#[derive(Clone, Copy)]
pub(super) struct Want {
    pub ty: Option<Type>,
    pub evidence: Pass,
    /// The value is taken as it is, so a literal must be among a finite type's values.
    pub direct: bool,
}

impl Want {
    pub const ANY: Self = Self { ty: None, evidence: Pass::Report, direct: false };

    pub fn exactly(ty: Type) -> Self {
        Self { ty: Some(ty), evidence: Pass::Columns, direct: true }
    }

    pub fn like(guess: Option<Guess>) -> Self {
        let evidence = if matches!(guess, Some(Guess::Exact(_))) { Pass::Columns } else { Pass::Literals };
        Self { ty: guess.map(Guess::ty), evidence, direct: false }
    }
}

const NOTHING: Term = Term::Const(Val::Null);

pub(super) fn base_of(value: &Val) -> Option<Base> {
    [Base::Int, Base::Real, Base::Bool, Base::String].into_iter().find(|&base| !value.is_null() && value.fits(base))
}

/// The type that two terms must share.
pub(super) fn common(a: Option<Guess>, b: Option<Guess>) -> Option<Guess> {
    match (a, b) {
        (Some(Guess::Exact(_)), _) => a,
        (None, _) | (_, Some(Guess::Exact(_))) | (Some(Guess::Loose(Base::Int)), Some(Guess::Loose(Base::Real))) => b,
        _ => a,
    }
}

/// The type of `a + b`: real if either is, and named if an operand of that base is.
fn numeric(a: Option<Guess>, b: Option<Guess>) -> Option<Guess> {
    let operands = [a, b].into_iter().flatten().filter(|guess| guess.ty().base.is_number());
    operands
        .max_by_key(|guess| (guess.ty().base == Base::Real, matches!(guess, Guess::Exact(_)), guess.ty().is_named()))
}

/// Whether the name has the shape of `PT5M`.
fn is_iso_duration(name: &str) -> bool {
    let is_part = |c: char| c.is_ascii_digit() || "YMWDTHS".contains(c);
    name.strip_prefix('P').is_some_and(|rest| rest.chars().all(is_part) && rest.contains(|c: char| c.is_ascii_digit()))
}

fn distribution(call: &Call) -> Option<(Distribution, &'static str, &'static [&'static str])> {
    Distribution::ALL.into_iter().find(|entry| entry.1.eq_ignore_ascii_case(&call.name.text))
}

impl Scope<'_> {
    pub fn guess(&self, expr: &Expr) -> Option<Guess> {
        match &expr.kind {
            Kind::Literal(value) => base_of(value).map(Guess::Loose),
            Kind::Name(name) => match self.lookup(name) {
                Some(var) => self.type_of(var),
                None => base_of(self.model.params.get(name)?).map(Guess::Loose),
            },
            Kind::Arith(Op::Concat, ..) => Some(Guess::Loose(Base::String)),
            Kind::Arith(_, a, b) | Kind::Range(a, b) => numeric(self.guess(a), self.guess(b)),
            Kind::If(_, a, b) => common(self.guess(a), self.guess(b)),
            Kind::Call(call) => {
                let first = call.args.iter().map(|arg| self.guess(arg.label.as_ref().unwrap_or(&arg.value)));
                match (call.name.text.to_ascii_lowercase().as_str(), distribution(call)) {
                    ("now" | "count", _) => Some(Guess::Loose(Base::Int)),
                    ("timestamp", _) => Some(Guess::Loose(Base::String)),
                    ("choice", _) => first.fold(None, common),
                    ("uniform", _) => first.fold(None, numeric).map(|guess| Guess::Loose(guess.ty().base)),
                    (_, law) => Some(Guess::Loose(law?.0.base())),
                }
            }
            Kind::Wildcard => None,
            _ => Some(Guess::Loose(Base::Bool)),
        }
    }

    pub fn term(&mut self, expr: &Expr, want: Want) -> Term {
        match &expr.kind {
            Kind::Literal(value) => self.literal(value, expr.span, want),
            Kind::Name(name) => self.named(name, expr.span, want),
            Kind::Arith(Op::Concat, a, b) => {
                self.agree(Guess::Loose(Base::String), want, expr.span, "this");
                Term::Op(Op::Concat, Base::String, Box::new(self.piece(a)), Box::new(self.piece(b)))
            }
            Kind::Arith(op, a, b) => self.arithmetic(*op, a, b, expr.span, want),
            Kind::If(test, yes, no) => {
                self.needs_effects(expr.span, "`if`");
                let want = if want.ty.is_some() { want } else { Want::like(self.guess(expr)) };
                Term::If(Box::new(self.formula(test)), Box::new(self.term(yes, want)), Box::new(self.term(no, want)))
            }
            Kind::Call(call) => self.function(call, expr, want),
            Kind::Wildcard => self.no_term(expr.span, "`_` stands only for a whole column of an atom"),
            Kind::Range(..) => self.no_term(expr.span, "a range stands only in a place's first tokens"),
            _ if self.allow.effects => {
                self.agree(Guess::Loose(Base::Bool), want, expr.span, "this");
                let flag = |flag| Box::new(Term::Const(Val::bool(flag)));
                Term::If(Box::new(self.formula(expr)), flag(true), flag(false))
            }
            _ => self.no_term(expr.span, "expected a term, found a formula"),
        }
    }

    /// A term of any numeric type. One that could be either is real.
    pub fn number(&mut self, expr: &Expr) -> Term {
        let want = match self.guess(expr) {
            Some(Guess::Exact(ty)) if ty.base.is_number() => ty,
            _ => Type::REAL,
        };
        self.term(expr, Want { ty: Some(want), evidence: Pass::Literals, direct: false })
    }

    /// A delay in seconds.
    pub fn seconds(&mut self, expr: &Expr) -> Term {
        let outer = std::mem::replace(&mut self.allow, Allow::SAMPLE);
        let term = self.number(expr);
        self.allow = outer;
        if term.is_constant() && !self.has_failed() {
            match super::constant(&term) {
                Ok(value) if value.as_f64().is_some_and(|seconds| seconds >= 0.0) => {}
                Ok(value) => self.error(expr.span, format!("a delay must be at least 0, and this is {value}")),
                Err(error) => self.error(expr.span, error.to_string()),
            }
        }
        term
    }

    fn no_term(&mut self, span: Span, message: impl Into<String>) -> Term {
        self.error(span, message);
        NOTHING
    }

    fn agree(&mut self, found: Guess, want: Want, span: Span, what: &str) {
        let Some(wanted) = want.ty else { return };
        let fits = match found {
            Guess::Exact(ty) => ty == wanted,
            Guess::Loose(base) => base == wanted.base || (base, wanted.base) == (Base::Int, Base::Real),
        };
        if !fits {
            self.report(|scope| {
                let (found, model) = (found.ty(), scope.model);
                let hint = match (found.base, wanted.base) {
                    (a, b) if a == b => "a named type is apart from all others: declare both sides with the same one",
                    (Base::Int, Base::Real) => "`1.0 * x` turns an int into a real",
                    (Base::String | Base::Int | Base::Real, b) if b.is_quoted() => {
                        "if it comes from a table, add that column to the type's `columns`"
                    }
                    _ => "a variable has one type, taken from its first use",
                };
                let (found, wanted) = (model.type_name(found), model.type_name(wanted));
                Diagnostic::error(span, format!("type clash: {what} is of type {found}, where {wanted} is expected"))
                    .hint(hint)
            });
        }
    }

    pub fn literal(&mut self, value: &Val, span: Span, want: Want) -> Term {
        let (Some(base), Some(wanted)) = (base_of(value), want.ty) else { return Term::Const(value.clone()) };
        let value = match value.to_base(wanted.base) {
            Ok(value) => value,
            Err(cause) if wanted.base.is_quoted() => {
                return self.no_term(span, format!("{value} is not of type {}{cause}", self.model.type_name(wanted)));
            }
            Err(_) => {
                self.agree(Guess::Loose(base), want, span, &value.to_string());
                return NOTHING;
            }
        };
        if let Some(cause) = self.model.form(wanted).refuses(&value).filter(|_| want.direct) {
            self.error(span, format!("{value} {cause}"));
        }
        if want.direct && !self.model.has_value(wanted, &value) {
            let own = &self.model.types[wanted.id];
            let hint = format!("its values are {}", list(own.values.iter().flatten().take(20)));
            self.error_with(span, format!("{value} is not a value of the type {}", own.name), hint);
        }
        Term::Const(value)
    }

    fn named(&mut self, name: &str, span: Span, want: Want) -> Term {
        match (self.lookup(name), self.model.params.get(name)) {
            (Some(var), _) => self.variable(var, span, want),
            (None, Some(value)) => self.literal(value, span, want),
            (None, None) if is_iso_duration(name) => match crate::time::typed::duration(name) {
                Ok(seconds) => self.literal(&Val::seconds(seconds), span, want),
                Err(cause) => self.no_term(span, format!("`{name}` is no variable and no duration: {cause}")),
            },
            (None, None) => {
                self.unbound(name, span);
                NOTHING
            }
        }
    }

    pub fn variable(&mut self, var: Var, span: Span, want: Want) -> Term {
        match (self.type_of(var), want.ty) {
            (Some(found), _) => self.agree(found, want, span, &format!("`{}`", self.name_of(var))),
            (None, Some(ty)) => self.learn(var, ty, want.evidence),
            (None, None) => {}
        }
        Term::Var(var)
    }

    /// An operand of `||`: a string or an int.
    fn piece(&mut self, expr: &Expr) -> Term {
        let ty = self.guess(expr).map(Guess::ty).filter(|ty| matches!(ty.base, Base::Int | Base::String));
        self.term(expr, Want { ty: ty.or(Some(Type::STRING)), evidence: Pass::Literals, direct: false })
    }

    fn arithmetic(&mut self, op: Op, a: &Expr, b: &Expr, span: Span, want: Want) -> Term {
        let guesses = [self.guess(a), self.guess(b)];
        let found = numeric(guesses[0], guesses[1]);
        // Plain operands may give a named result, and ints a real one: the position decides.
        let open = found.map(|found| if found.ty().is_named() { found } else { Guess::Loose(found.ty().base) });
        self.agree(open.unwrap_or(Guess::Loose(Base::Int)), want, span, "this");
        let wanted = want.ty.filter(|ty| ty.base.is_number());
        let (result, evidence) = match (found, wanted) {
            (Some(Guess::Exact(ty)), _) => (ty, Pass::Arithmetic),
            (_, Some(ty)) => (ty, if want.evidence == Pass::Columns { Pass::Arithmetic } else { want.evidence }),
            (found, None) => (found.map_or(Type::INT, Guess::ty), Pass::Literals),
        };
        if op == Op::Rem && result.base == Base::Real {
            self.error(span, "`%` needs ints");
        }
        let [a, b] = [(a, guesses[0]), (b, guesses[1])].map(|(operand, guess)| {
            let ty = match guess {
                Some(Guess::Exact(ty)) if ty.base.is_number() && (ty.base != result.base || !ty.is_named()) => ty,
                Some(Guess::Exact(ty)) if ty.base.is_number() && matches!(op, Op::Mul | Op::Div) => ty,
                _ => result,
            };
            Box::new(self.term(operand, Want { ty: Some(ty), evidence, direct: false }))
        });
        let term = Term::Op(op, result.base, a, b);
        if result.base == Base::Int && wanted.is_some_and(|ty| ty.base == Base::Real) {
            return Term::Op(Op::Mul, Base::Real, Box::new(Term::Const(Val::Real(1.0))), Box::new(term));
        }
        term
    }

    fn needs_effects(&mut self, span: Span, what: &str) {
        if !self.allow.effects {
            let hint = "it stands in outputs, action arguments, samples and delays; to wait for a time, delay a token";
            self.error_with(span, format!("{what} is not allowed here"), hint);
        }
    }

    fn function(&mut self, call: &Call, expr: &Expr, want: Want) -> Term {
        let name = call.name.text.to_ascii_lowercase();
        let own = self.guess(expr);
        let base = want.ty.or(own.map(Guess::ty)).map_or(Base::Real, |ty| ty.base);
        if let Some((law, _, parameters)) = distribution(call) {
            return self.draw(call, expr.span, law, parameters, Want { ty: want.ty.or(own.map(Guess::ty)), ..want });
        }
        own.inspect(|&own| self.agree(own, want, expr.span, "this"));
        match (name.as_str(), call.args.as_slice()) {
            ("now" | "timestamp", []) => {
                self.needs_effects(expr.span, &format!("`{name}()`"));
                if name == "now" { Term::Now(base) } else { Term::Timestamp }
            }
            ("now" | "timestamp", _) => self.no_term(expr.span, format!("`{name}()` takes no argument")),
            ("count", [arg]) if self.allow.state => match &arg.value.kind {
                Kind::Token(token) if token.bare => match self.place(&token.name) {
                    Some(place) if base == Base::Int => Term::Var(self.probe(Probe::Count(place), expr.span)),
                    Some(_) => self.no_term(expr.span, "`count` is an int"),
                    None => NOTHING,
                },
                _ => self.no_term(arg.value.span, "`count` takes a place: `count(@active)`"),
            },
            _ => {
                let draws = self.allow.draws;
                let laws = Distribution::ALL.iter().map(|entry| entry.1).filter(move |_| draws);
                self.unknown("function", &call.name, laws.chain(["now", "timestamp"]));
                NOTHING
            }
        }
    }

    fn draw(&mut self, call: &Call, span: Span, mut law: Distribution, parameters: &[&str], want: Want) -> Term {
        let name = &call.name.text;
        if !self.allow.draws {
            let hint = "declare an input that draws it: `external.x = { sample = \"...\" }`";
            self.error_with(span, format!("`{name}` is random, and stands only in a `sample` or a delay"), hint);
        }
        let base = want.ty.map_or(Base::Raw, |ty| ty.base);
        let labelled = call.args.iter().filter(|arg| arg.label.is_some()).count();
        let mut args = Vec::new();
        if law == Distribution::Choice {
            if call.args.is_empty() || !(labelled == 0 || labelled == call.args.len()) {
                return self.no_term(span, "write `choice('a', 'b')`, or with weights `choice('a': 3, 'b': 1)`");
            }
            for arg in &call.args {
                args.push(self.term(arg.label.as_ref().unwrap_or(&arg.value), want));
                args.extend(arg.label.as_ref().map(|_| self.number(&arg.value)));
            }
            law = if labelled > 0 { Distribution::Weighted } else { law };
        } else {
            if call.args.len() != parameters.len() || labelled > 0 {
                return self.no_term(span, format!("wrong arity: write `{name}({})`", parameters.join(", ")));
            }
            if !(base.is_number() && law.base() != Base::String) {
                self.agree(Guess::Loose(law.base()), want, span, "this");
            }
            for arg in &call.args {
                let exact =
                    self.guess(&arg.value).filter(|guess| law == Distribution::Uniform && guess.ty().base == Base::Int);
                args.push(if exact.is_some() {
                    self.term(&arg.value, Want::like(exact))
                } else {
                    self.number(&arg.value)
                });
            }
        }
        let term = Term::Draw(law, base, args.clone());
        if args.iter().all(Term::is_constant)
            && !self.has_failed()
            && self.pass == Pass::Report
            && let Err(error) = super::constant(&term)
        {
            self.error(span, format!("bad parameter: {error}"));
        }
        term
    }
}
