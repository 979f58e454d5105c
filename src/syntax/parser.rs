//! The grammar of formulas, terms and inscriptions.
//!
//! Abbreviations are spelled out here, as in the paper: `forall` is `not exists not`, `->` is `not ... or`.

use winnow::Parser;
use winnow::combinator::{opt, preceded, separated};
use winnow::error::ParserError;
use winnow::stream::{Stateful, TokenSlice};
use winnow::token::any;

use super::ast::{Arg, Binder, Call, Cmp, Delay, Expr, Inscription, Kind, Name, Op, Paths, Query, Reset};
use super::document::Text;
use super::lexer::{self, Kind as Lexeme, Token};
use crate::diagnostic::{Diagnostic, Span};
use crate::limits::FORMULA_DEPTH;
use crate::time::typed;
use crate::value::Val;

#[derive(Clone, Debug)]
struct State {
    depth: u32,
    logic: Logic,
}

/// Which words are temporal operators.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Logic {
    FirstOrder,
    /// `AG` and its kin.
    Branching,
    /// `G`, `F`, `X` and `U`.
    Linear,
}

type Input<'t> = Stateful<TokenSlice<'t, Token<'t>>, State>;
type Parsed<T> = Result<T, Fault>;

/// With a diagnostic, parsing ends. Without one, another branch may still match.
#[derive(Debug)]
struct Fault(Option<Box<Diagnostic>>);

impl From<Diagnostic> for Fault {
    fn from(diagnostic: Diagnostic) -> Self {
        Self(Some(Box::new(diagnostic)))
    }
}

impl<'t> ParserError<Input<'t>> for Fault {
    type Inner = Self;

    fn from_input(_: &Input<'t>) -> Self {
        Self(None)
    }

    fn is_backtrack(&self) -> bool {
        self.0.is_none()
    }

    fn into_inner(self) -> Result<Self, Self> {
        Ok(self)
    }
}

pub(crate) fn expression(text: &Text) -> Result<Expr, Diagnostic> {
    whole(text, Logic::FirstOrder, formula)
}

pub(crate) fn property(text: &Text) -> Result<Expr, Diagnostic> {
    whole(text, Logic::Branching, |input| {
        let start = here(input);
        // `LTL(x)` is an atom.
        let is_atom = input.input.get(1).is_some_and(|next| next.text == "(" && next.span.start == start.end);
        if is_atom || !eat(input, "LTL") {
            return formula(input);
        }
        input.state.logic = Logic::Linear;
        node(Kind::AllRuns(Box::new(formula(input)?)), since(start, input))
    })
}

pub(crate) fn declaration(text: &Text) -> Result<Binder, Diagnostic> {
    whole(text, Logic::FirstOrder, binder)
}

pub(crate) fn query(text: &Text) -> Result<Query, Diagnostic> {
    whole(text, Logic::FirstOrder, |input| {
        expect(input, "(").map_err(|_| expected(input, "`(`").hint("a query reads `(x, y) :- formula`"))?;
        let head = if eat(input, ")") { Vec::new() } else { listed(input, binder)? };
        expect(input, ":-")?;
        Ok(Query { head, body: formula(input)? })
    })
}

pub(crate) fn inscription(text: &Text) -> Result<Inscription, Diagnostic> {
    whole(text, Logic::FirstOrder, arc)
}

pub(crate) fn reset(text: &Text) -> Result<Reset, Diagnostic> {
    whole(text, Logic::FirstOrder, |input| {
        let star = (0..)
            .take_while(|&ahead| peek(input, ahead).0 != Lexeme::End)
            .position(|ahead| peek(input, ahead).1 == "*");
        let module = match star {
            Some(0) => None,
            Some(star) if peek(input, star - 1).1 == "." => {
                let module = path(input)?;
                expect(input, ".")?;
                Some(module)
            }
            _ => return arc(input).map(Reset::Place),
        };
        let hint = "`*(o)` resets the case `o` everywhere";
        expect(input, "*")?;
        expect(input, "(").map_err(|_| expected(input, "`(`").hint(hint))?;
        let value = formula(input)?;
        expect(input, ")").map_err(|_| expected(input, "`)`").hint(hint))?;
        Ok(Reset::Case { module, value })
    })
}

/// `old(x, y) -> new(x, 0)`
pub(crate) fn mapping(text: &Text) -> Result<(Inscription, Inscription), Diagnostic> {
    whole(text, Logic::FirstOrder, |input| {
        (arc, preceded(|input: &mut Input<'_>| expect(input, "->"), arc)).parse_next(input)
    })
}

fn whole<T>(text: &Text, logic: Logic, parse: impl Fn(&mut Input<'_>) -> Parsed<T>) -> Result<T, Diagnostic> {
    let tokens = lexer::tokens(text)?;
    let mut input = Input { input: TokenSlice::new(&tokens), state: State { depth: 0, logic } };
    match parse(&mut input) {
        Ok(tree) if peek(&input, 0).0 == Lexeme::End => Ok(tree),
        Err(Fault(Some(diagnostic))) => Err(*diagnostic),
        _ => Err(expected(&input, "an operator or the end")),
    }
}

fn peek<'t>(input: &Input<'t>, ahead: usize) -> (Lexeme, &'t str) {
    input.input.get(ahead).map_or((Lexeme::End, ""), |token| (token.kind, token.text))
}

fn here(input: &Input<'_>) -> Span {
    input.input.first().map(|token| token.span).unwrap_or_default()
}

fn since(start: Span, input: &Input<'_>) -> Span {
    input.input.previous_tokens().next().map_or(start, |last| start.to(last.span))
}

fn expected(input: &Input<'_>, what: &str) -> Diagnostic {
    let found = match peek(input, 0) {
        (Lexeme::End, _) => "the end".to_owned(),
        (_, text) => format!("`{text}`"),
    };
    Diagnostic::error(here(input), format!("expected {what}, found {found}"))
}

fn token<'t>(text: &'static str) -> impl Parser<Input<'t>, &'t Token<'t>, Fault> {
    any.verify(move |token: &Token<'_>| token.text == text)
}

fn eat(input: &mut Input<'_>, text: &'static str) -> bool {
    matches!(opt(token(text)).parse_next(input), Ok(Some(_)))
}

/// A word that is a keyword only here.
fn eat_word(input: &mut Input<'_>, word: &str) -> bool {
    peek(input, 0).1.eq_ignore_ascii_case(word) && any::<_, Fault>(input).is_ok()
}

fn expect(input: &mut Input<'_>, text: &'static str) -> Parsed<()> {
    if eat(input, text) { Ok(()) } else { Err(expected(input, &format!("`{text}`")).into()) }
}

/// Items with commas between them, and the closing parenthesis.
fn listed<'t, T>(input: &mut Input<'t>, item: fn(&mut Input<'t>) -> Parsed<T>) -> Parsed<Vec<T>> {
    let items = separated(1.., item, token(",")).parse_next(input)?;
    expect(input, ")").map_err(|_| expected(input, "`,` or `)`"))?;
    Ok(items)
}

fn name(input: &mut Input<'_>) -> Parsed<Name> {
    let named = any.verify(|token: &Token<'_>| matches!(token.kind, Lexeme::Word | Lexeme::Quoted));
    match opt(named).parse_next(input).map_err(|fault: Fault| fault)? {
        Some(token) => Ok(Name { text: token.unquoted(), span: token.span }),
        None => Err(expected(input, "a name").into()),
    }
}

/// How many symbols the next name has, which may be `first.approve`.
fn path_length(input: &Input<'_>) -> usize {
    let is_step = |dot: &usize| {
        matches!(&input.input[dot - 1..], [a, b, c, ..]
        if b.text == "." && c.kind == Lexeme::Word && a.span.end == b.span.start && b.span.end == c.span.start)
    };
    1 + 2 * (1..input.input.len()).step_by(2).take_while(is_step).count()
}

fn path(input: &mut Input<'_>) -> Parsed<Name> {
    let steps = path_length(input) / 2;
    (0..steps).try_fold(name(input)?, |start, _| {
        let next = preceded(any, name).parse_next(input)?;
        Ok(Name { text: format!("{}.{}", start.text, next.text), span: start.span.to(next.span) })
    })
}

fn binder(input: &mut Input<'_>) -> Parsed<Binder> {
    (name, opt(preceded(token(":"), name))).map(|(name, ty)| Binder { name, ty }).parse_next(input)
}

fn too_deep(span: Span) -> Fault {
    Diagnostic::error(span, format!("this formula nests deeper than the limit of {FORMULA_DEPTH} levels"))
        .hint("split it into several")
        .into()
}

fn node(kind: Kind, span: Span) -> Parsed<Expr> {
    // A `not` may be part of an abbreviation. `prefixed` bounds the ones that were written.
    let levels = u32::from(!matches!(kind, Kind::Not(_)));
    let height = levels + kind.children().iter().map(|child| child.height).max().unwrap_or(0);
    if height > FORMULA_DEPTH { Err(too_deep(span)) } else { Ok(Expr { kind, span, height }) }
}

fn not(inner: Expr) -> Expr {
    Expr { span: inner.span, height: inner.height, kind: Kind::Not(Box::new(inner)) }
}

fn deeper<'t>(input: &mut Input<'t>, parse: fn(&mut Input<'t>) -> Parsed<Expr>) -> Parsed<Expr> {
    if input.state.depth > FORMULA_DEPTH {
        return Err(too_deep(here(input)));
    }
    input.state.depth += 1;
    let parsed = parse(input);
    input.state.depth -= 1;
    parsed
}

fn formula(input: &mut Input<'_>) -> Parsed<Expr> {
    deeper(input, |input| {
        let mut left = implication(input)?;
        while eat(input, "<->") {
            let right = implication(input)?;
            let span = left.span.to(right.span);
            left = node(Kind::Iff(Box::new(left), Box::new(right)), span)?;
        }
        Ok(left)
    })
}

/// `a -> b -> c` is `not a or not b or c`.
fn implication(input: &mut Input<'_>) -> Parsed<Expr> {
    chain(input, "->", disjunction, |mut parts| {
        let last = parts.pop();
        Kind::Or(parts.into_iter().map(not).chain(last).collect())
    })
}

fn disjunction(input: &mut Input<'_>) -> Parsed<Expr> {
    chain(input, "or", |input| chain(input, "and", until, Kind::And), Kind::Or)
}

fn until(input: &mut Input<'_>) -> Parsed<Expr> {
    let hold = prefixed(input)?;
    if input.state.logic != Logic::Linear || !eat(input, "U") {
        return Ok(hold);
    }
    let goal = deeper(input, until)?;
    let span = hold.span.to(goal.span);
    node(Kind::Until(Paths::All, Box::new(hold), Box::new(goal)), span)
}

fn chain<'t>(
    input: &mut Input<'t>,
    operator: &'static str,
    part: fn(&mut Input<'t>) -> Parsed<Expr>,
    combine: fn(Vec<Expr>) -> Kind,
) -> Parsed<Expr> {
    let start = here(input);
    let mut parts: Vec<Expr> = separated(1.., part, token(operator)).parse_next(input)?;
    if parts.len() == 1 { Ok(parts.remove(0)) } else { node(combine(parts), since(start, input)) }
}

fn prefixed(input: &mut Input<'_>) -> Parsed<Expr> {
    let start = here(input);
    if eat(input, "not") {
        let inner = deeper(input, prefixed)?;
        return node(Kind::Not(Box::new(inner)), since(start, input));
    }
    let universal = eat(input, "forall");
    if universal || eat(input, "exists") {
        let binders = separated(1.., binder, token(",")).parse_next(input)?;
        expect(input, ".").map_err(|_| expected(input, "`.`").hint("a quantifier reads `exists x, y. formula`"))?;
        let dual = |inner| if universal { not(inner) } else { inner };
        let body = dual(formula(input)?);
        return node(Kind::Exists(binders, Box::new(body)), since(start, input)).map(dual);
    }
    if input.state.logic != Logic::FirstOrder
        && let Some(operator) = temporal(input)?
    {
        return Ok(operator);
    }
    comparison(input)
}

fn temporal(input: &mut Input<'_>) -> Parsed<Option<Expr>> {
    let start = here(input);
    let first = match (input.state.logic, peek(input, 0).1) {
        (Logic::Linear, "G") => "AG",
        (Logic::Linear, "F") => "AF",
        (Logic::Linear, "X") => "AX",
        (Logic::Linear, word @ ("AG" | "AF" | "AX" | "EG" | "EF" | "EX" | "<>" | "[]")) => {
            let error = Diagnostic::error(start, format!("`{word}` speaks of several runs, and LTL of one"));
            return Err(error.hint("write `G`, `F`, `X` or `U`").into());
        }
        (Logic::Linear, _) => return Ok(None),
        (_, word) => word,
    };
    let second = peek(input, 1);
    let (paths, dual) = match first {
        "AG" | "AF" | "AX" | "A" | "[]" => (Paths::All, Paths::Some),
        _ => (Paths::Some, Paths::All),
    };
    let always = || Box::new(Expr { kind: Kind::Literal(Val::True), span: start, height: 1 });
    let operand =
        |input: &mut Input<'_>| preceded(any, |input: &mut Input<'_>| deeper(input, prefixed)).parse_next(input);
    let kind = match first {
        "AX" | "EX" | "<>" | "[]" => Kind::Next(paths, Box::new(operand(input)?)),
        "AF" | "EF" => Kind::Until(paths, always(), Box::new(operand(input)?)),
        "AG" | "EG" => {
            let escape = Kind::Until(dual, always(), Box::new(not(operand(input)?)));
            Kind::Not(Box::new(node(escape, since(start, input))?))
        }
        "A" | "E" if second.1 == "[" => {
            let hold = preceded((any, any), formula).parse_next(input)?;
            expect(input, "U")?;
            let goal = formula(input)?;
            expect(input, "]")?;
            Kind::Until(paths, Box::new(hold), Box::new(goal))
        }
        _ if ["mu", "μ", "nu", "ν"].contains(&first.to_lowercase().as_str()) && second.0 == Lexeme::Word => {
            let name = preceded(any, name).parse_next(input)?;
            expect(input, ".")?;
            let least = ["mu", "μ"].contains(&first.to_lowercase().as_str());
            Kind::Fixpoint { least, name, body: Box::new(formula(input)?) }
        }
        _ => return Ok(None),
    };
    node(kind, since(start, input)).map(Some)
}

fn comparison(input: &mut Input<'_>) -> Parsed<Expr> {
    let left = arithmetic(input, 0)?;
    let operator = peek(input, 0).1;
    if !["=", "!=", "<>", "<", "<=", ">", ">=", ".."].contains(&operator) {
        return Ok(left);
    }
    let right = preceded(any, |input: &mut Input<'_>| arithmetic(input, 0)).parse_next(input)?;
    let span = left.span.to(right.span);
    let (a, b) = (Box::new(left), Box::new(right));
    let kind = match operator {
        "<" => Kind::Compare(Cmp::Lt, a, b),
        "<=" => Kind::Compare(Cmp::Le, a, b),
        ">" => Kind::Compare(Cmp::Lt, b, a),
        ">=" => Kind::Compare(Cmp::Le, b, a),
        ".." => Kind::Range(a, b),
        "=" => Kind::Compare(Cmp::Eq, a, b),
        // In a property every atom over a value that has left is false, `!=` too. `a = a` says that it has not.
        _ if input.state.logic != Logic::FirstOrder => {
            let equal =
                |a: &Expr, b: &Expr| node(Kind::Compare(Cmp::Eq, Box::new(a.clone()), Box::new(b.clone())), span);
            let mut parts = vec![not(equal(&a, &b)?)];
            for side in [&a, &b].into_iter().filter(|side| matches!(side.kind, Kind::Name(_))) {
                parts.push(equal(side, side)?);
            }
            Kind::And(parts)
        }
        _ => Kind::Not(Box::new(node(Kind::Compare(Cmp::Eq, a, b), span)?)),
    };
    node(kind, span)
}

fn arithmetic(input: &mut Input<'_>, level: usize) -> Parsed<Expr> {
    const LEVELS: [&[Op]; 3] = [&[Op::Concat], &[Op::Add, Op::Sub], &[Op::Mul, Op::Div, Op::Rem]];
    let Some(operators) = LEVELS.get(level) else { return primary(input) };
    let mut left = arithmetic(input, level + 1)?;
    while let Some(&op) = operators.iter().find(|op| eat(input, op.symbol())) {
        let right = arithmetic(input, level + 1)?;
        let span = left.span.to(right.span);
        left = node(Kind::Arith(op, Box::new(left), Box::new(right)), span)?;
    }
    Ok(left)
}

fn primary(input: &mut Input<'_>) -> Parsed<Expr> {
    let start = here(input);
    let kind = match peek(input, 0) {
        _ if eat(input, "(") => {
            let inner = formula(input)?;
            expect(input, ")")?;
            return Ok(Expr { span: since(start, input), ..inner });
        }
        _ if eat(input, "-") => match peek(input, 0).0 {
            Lexeme::Int | Lexeme::Real => Kind::Literal(literal(input, "-")?),
            _ => {
                let zero = node(Kind::Literal(Val::Int(0)), start)?;
                Kind::Arith(Op::Sub, Box::new(zero), Box::new(deeper(input, primary)?))
            }
        },
        _ if eat(input, "if") => {
            let test = formula(input)?;
            expect(input, "then")?;
            let yes = formula(input)?;
            expect(input, "else")?;
            Kind::If(Box::new(test), Box::new(yes), Box::new(formula(input)?))
        }
        _ if eat(input, "@") => Kind::Token(call(input)?),
        _ if eat(input, "_") => Kind::Wildcard,
        (Lexeme::Word | Lexeme::Quoted, _) if peek(input, path_length(input)).1 == "(" => Kind::Call(call(input)?),
        (Lexeme::Quoted, text) if peek(input, 1).1 != ":" => {
            let error = Diagnostic::error(start, format!("{text} in double quotes is the name of a table or column"));
            return Err(error.hint("a string takes single quotes").into());
        }
        (Lexeme::Word | Lexeme::Quoted, _) => Kind::Name(path(input)?.text),
        _ => Kind::Literal(literal(input, "")?),
    };
    node(kind, since(start, input))
}

fn literal(input: &mut Input<'_>, sign: &str) -> Parsed<Val> {
    let (span, is_number) = (here(input), matches!(peek(input, 0).0, Lexeme::Int | Lexeme::Real));
    let value = match peek(input, 0) {
        (Lexeme::Int, digits) => format!("{sign}{digits}").parse().ok().map(Val::Int),
        (Lexeme::Real, digits) => format!("{sign}{digits}").parse().ok().filter(|x: &f64| x.is_finite()).map(Val::real),
        (Lexeme::Duration, text) => typed::duration(text).ok().map(Val::seconds),
        (Lexeme::String, _) => input.input.first().map(|token| Val::text(&token.unquoted())),
        (Lexeme::Keyword, "null") => Some(Val::Null),
        (Lexeme::Keyword, word @ ("true" | "false")) => Some(Val::bool(word == "true")),
        _ => return Err(expected(input, "a term or a formula").into()),
    };
    any::<_, Fault>(input)?;
    let value = value.ok_or_else(|| Diagnostic::error(span, "this number is out of range"))?;
    // `2 days`. Only a few other words may follow a number.
    match (value.as_f64(), peek(input, 0)) {
        (Some(number), (Lexeme::Word, name))
            if is_number && name != "U" && !["after", "at", "for"].contains(&&*name.to_ascii_lowercase()) =>
        {
            let unit = typed::duration(&format!("1 {name}"));
            let unit = unit.map_err(|cause| expected(input, "an operator or a unit of time").hint(cause))?;
            any::<_, Fault>(input)?;
            Ok(Val::seconds(number * unit))
        }
        _ => Ok(value),
    }
}

fn call(input: &mut Input<'_>) -> Parsed<Call> {
    let name = path(input)?;
    let bare = !eat(input, "(");
    let args = if bare || eat(input, ")") { Vec::new() } else { listed(input, argument)? };
    Ok(Call { name, args, bare })
}

fn argument(input: &mut Input<'_>) -> Parsed<Arg> {
    Ok(match (formula, opt(preceded(token(":"), formula))).parse_next(input)? {
        (label, Some(value)) => Arg { label: Some(label), value },
        (term, None) if eat_word(input, "for") => {
            let over = formula(input)?;
            let span = term.span.to(over.span);
            Arg { label: None, value: node(Kind::For(Box::new(term), Box::new(over)), span)? }
        }
        (value, None) => Arg { label: None, value },
    })
}

fn arc(input: &mut Input<'_>) -> Parsed<Inscription> {
    let start = here(input);
    let mut count = None;
    if peek(input, 1).1 == "*" || peek(input, 0).1 == "(" {
        count = Some(primary(input)?);
        expect(input, "*")?;
    }
    let call = call(input)?;
    let span = since(start, input);
    let after = match () {
        () if eat_word(input, "after") => Some(Delay::After(formula(input)?)),
        () if eat_word(input, "at") => Some(Delay::At(formula(input)?)),
        () => None,
    };
    Ok(Inscription { count, call, after, span })
}
