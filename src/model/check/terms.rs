//! Types and elaborates terms.

use super::arithmetic::Operation;
use super::functions::Use;
use super::guess::{base_of, distribution, function};
use super::scope::{Allow, Guess, Pass, Scope};
use super::want::{NOTHING, Want};
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{Distribution, Form, Function, Probe, Term, Type, Var};
use crate::syntax::ast::{Call, Delay, Expr, Kind, Op};
use crate::value::{Base, Val, list};

/// Whether the name has the shape of `PT5M`.
fn is_iso_duration(name: &str) -> bool {
    let is_part = |c: char| c.is_ascii_digit() || "YMWDTHS".contains(c);
    name.strip_prefix('P').is_some_and(|rest| rest.chars().all(is_part) && rest.contains(|c: char| c.is_ascii_digit()))
}

impl Scope<'_> {
    pub fn term(&mut self, expr: &Expr, want: Want) -> Term {
        match &expr.kind {
            Kind::Literal(value) => self.literal(value, expr.span, want),
            Kind::Name(name) => self.named(name, expr.span, want),
            Kind::Arith(Op::Concat, a, b) => {
                self.agree(Guess::Loose(Base::String), want, expr.span, "this");
                Term::Op(Op::Concat, Base::String, Box::new(self.piece(a)), Box::new(self.piece(b)))
            }
            Kind::Arith(op, left, right) => self.arithmetic(&Operation { op: *op, left, right, span: expr.span }, want),
            Kind::If(test, yes, no) => {
                self.needs_effects(expr.span, "`if`");
                let want = if want.ty.is_some() { want } else { Want::like(self.guess(expr)) };
                Term::If(Box::new(self.formula(test)), Box::new(self.term(yes, want)), Box::new(self.term(no, want)))
            }
            Kind::Call(call) if let Some(folding) = self.folding(call) => self.aggregate(&folding, expr.span, want),
            Kind::For(..) => self.no_term(expr.span, "`for` stands only in `count`, `sum`, `min`, `max` and `avg`"),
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
        self.term(expr, Want::weakly(want))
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

    /// In seconds from now.
    pub fn delay(&mut self, delay: &Delay) -> Term {
        let expr = match delay {
            Delay::After(seconds) => return self.seconds(seconds),
            Delay::At(time) => time,
        };
        let outer = std::mem::replace(&mut self.allow, Allow::SAMPLE);
        let time = match self.guess(expr) {
            // The start of a day in UTC, or a time as text.
            Some(Guess::Exact(ty)) if matches!(ty.base, Base::Date | Base::String) => {
                let text = Term::Op(
                    Op::Concat,
                    Base::String,
                    Box::new(self.term(expr, Want::weakly(ty))),
                    Box::new(Term::Const(Val::text(""))),
                );
                Term::Call(Function::Reread, Base::Time, vec![text])
            }
            // Seconds since 1970.
            Some(Guess::Exact(ty)) if ty.base.is_number() && !self.may_be_time(expr) => {
                let seconds = Box::new(self.number(expr));
                self.allow = outer;
                return Term::Op(Op::Sub, Base::Real, seconds, Box::new(Term::Now(Base::Real)));
            }
            _ => self.any_time(expr, Want::weakly(Type::plain(Base::Time))),
        };
        self.allow = outer;
        Term::Op(Op::Sub, super::arithmetic::SECONDS, Box::new(time), Box::new(Term::Now(Base::Time)))
    }

    pub fn no_term(&mut self, span: Span, message: impl Into<String>) -> Term {
        self.error(span, message);
        NOTHING
    }

    pub fn agree(&mut self, found: Guess, want: Want, span: Span, what: &str) {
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
                    (Base::Int | Base::Real | Base::Decimal(_), Base::Decimal(_))
                    | (Base::Decimal(_), Base::Int | Base::Real) => {
                        "`round(x, 2)` turns any number into another; a parameter can state its type, as in `x: money`"
                    }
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
            let declared = &self.model.types[wanted.id];
            let hint = format!("its values are {}", list(declared.values.iter().flatten().take(20)));
            self.error_with(span, format!("{value} is not a value of the type {}", declared.name), hint);
        }
        Term::Const(value)
    }

    /// Whether the name is a variable, a parameter or a constant.
    pub fn has_meaning(&self, name: &str) -> bool {
        let is_probe = self.allow.state && name.eq_ignore_ascii_case("deadlock");
        self.lookup(name).is_some() || self.unit.params.get(name).is_some() || is_iso_duration(name) || is_probe
    }

    fn named(&mut self, name: &str, span: Span, want: Want) -> Term {
        let (unit, wants_number) = (self.unit.clone(), want.ty.is_some_and(|ty| ty.base.is_number()));
        match (self.lookup(name), unit.params.get(name)) {
            (Some(var), _) => self.variable(var, span, want),
            (None, Some(_)) if wants_number && let Some(seconds) = self.duration_in(name) => {
                self.literal(&Val::seconds(seconds), span, want)
            }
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
            (Some(Guess::Loose(base)), Some(ty)) if ty.base.is_quoted() && base != ty.base => {
                return Term::Call(Function::Reread, ty.base, vec![Term::Var(var)]);
            }
            (Some(found), _) => self.agree(found, want, span, &format!("`{}`", self.name_of(var))),
            (None, Some(ty)) => self.learn(var, ty, want.evidence),
            (None, None) => {}
        }
        Term::Var(var)
    }

    /// The term as the user's SQL takes it: in the form in which its type is stored.
    pub fn for_sql(&self, term: Term, ty: Option<Type>) -> Term {
        let form = ty.map(|ty| self.model.form(ty)).filter(|&form| *form != Form::Working);
        form.into_iter().fold(term, |term, form| Term::Call(Function::Stored(form.clone()), Base::Raw, vec![term]))
    }

    /// An operand of `||`: a string or an int, and in an output whatever is written in quotes.
    fn piece(&mut self, expr: &Expr) -> Term {
        let has_text =
            |ty: &Type| matches!(ty.base, Base::Int | Base::String) || (ty.base.is_quoted() && self.allow.effects);
        let ty = self.guess(expr).map(Guess::ty).filter(has_text);
        self.term(expr, Want::weakly(ty.unwrap_or(Type::STRING)))
    }

    pub fn needs_effects(&mut self, span: Span, what: &str) {
        if !self.allow.effects {
            let hint = "it stands in outputs, action arguments, samples and delays";
            self.error_with(span, format!("{what} is not allowed here"), hint);
        }
    }

    fn needs_clock(&mut self, span: Span, function: &str) {
        if !(self.allow.effects || (self.allow.relations && function == "now")) {
            let hint = "to wait for a time, delay a token, or read a view place whose query compares with `now()`";
            self.error_with(span, format!("`{function}()` is not allowed here"), hint);
        }
    }

    fn function(&mut self, call: &Call, expr: &Expr, want: Want) -> Term {
        let name = call.name.text.to_ascii_lowercase();
        let guessed = self.guess(expr);
        let ty = want.ty.or(guessed.map(Guess::ty));
        let base = ty.map_or(Base::Real, |ty| ty.base);
        if let Some((law, _, parameters)) = distribution(call) {
            return self.draw(call, expr.span, law, parameters, Want { ty, ..want });
        }
        if let Some((function, _, parameters)) = function(call) {
            let args = call.args.iter().filter(|arg| arg.label.is_none()).map(|arg| &arg.value).collect();
            let used = Some(Use { function, args, guess: guessed, span: expr.span })
                .filter(|used| used.args.len() == call.args.len());
            let term = used.and_then(|used| self.call(&used, want));
            return term
                .unwrap_or_else(|| self.no_term(expr.span, format!("wrong arity: write `{name}({parameters})`")));
        } else if base == Base::Time && ["now", "timestamp"].contains(&name.as_str()) && call.args.is_empty() {
            self.needs_clock(expr.span, &name);
            return self.in_ticks(Term::Now(Base::Time), want);
        }
        guessed.inspect(|&guessed| self.agree(guessed, want, expr.span, "this"));
        match (name.as_str(), call.args.as_slice()) {
            ("now" | "timestamp", []) => {
                self.needs_clock(expr.span, &name);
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
            ("count", _) => self.no_term(expr.span, "write `count(formula)`"),
            ("sum" | "avg", _) => self.no_term(expr.span, format!("write `{name}(term for formula)`")),
            _ => {
                let draws = self.allow.draws;
                let laws = Distribution::ALL.iter().map(|entry| entry.1).filter(move |_| draws);
                self.unknown(
                    "function",
                    &call.name,
                    laws.chain(["now", "timestamp", "count", "sum", "avg"]).chain(Function::NAMED.map(|named| named.1)),
                );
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
            if !((base.is_number() || base.is_decimal()) && law.base() != Base::String) {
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
