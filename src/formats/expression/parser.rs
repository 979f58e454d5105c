//! One parser for the three languages. Where they differ, in `==` and `=` for instance, it takes both spellings.

use super::{Comparison, Expr};
use crate::syntax::ast::Op;
use crate::value::Val;

/// Lower than a net's own limits, since a guard is made of several conditions.
const DEEPEST: usize = 80;
const MOST_TOKENS: usize = 4000;

/// The longer ones come first.
const SYMBOLS: [&str; 19] =
    ["==", "!=", "<=", ">=", "&&", "||", "=", "<", ">", "!", "+", "-", "*", "/", "%", "(", ")", ",", "."];
const WORDS: [(&str, &str); 11] = [
    ("and", "&&"),
    ("or", "||"),
    ("not", "!"),
    ("eq", "=="),
    ("ne", "!="),
    ("lt", "<"),
    ("le", "<="),
    ("gt", ">"),
    ("ge", ">="),
    ("div", "/"),
    ("mod", "%"),
];
/// These start what is not translated, and must not pass for a part of a name.
const FOREIGN: [&str; 11] =
    ["some", "every", "in", "satisfies", "if", "then", "else", "between", "instance", "empty", "return"];
const COMPARISONS: [(&str, Comparison); 7] = [
    ("==", Comparison::Equal),
    ("=", Comparison::Equal),
    ("!=", Comparison::Unequal),
    ("<", Comparison::Less),
    ("<=", Comparison::AtMost),
    (">", Comparison::Greater),
    (">=", Comparison::AtLeast),
];

#[derive(Debug, PartialEq)]
enum Token {
    Value(Val),
    Name(String),
    Symbol(&'static str),
}

/// `None` if any of it is beyond the common part.
pub(in crate::formats) fn parse(text: &str) -> Option<Expr> {
    let mut parser = Parser { rest: tokens(text)?, depth: 0 };
    parser.rest.reverse();
    parser.disjunction().filter(|_| parser.rest.is_empty())
}

/// As a diagram has it: `${…}`, `#{…}`, `= …` or bare. Bare words, such as `yes`, are a label and no variable.
pub(in crate::formats) fn parse_wrapped(text: &str) -> Option<Expr> {
    let text = text.trim();
    match text.strip_prefix(['$', '#']).and_then(|rest| rest.strip_prefix('{')) {
        Some(rest) => parse(rest.strip_suffix('}')?),
        None if let Some(feel) = text.strip_prefix('=') => parse(feel),
        None => parse(text).filter(|expr| matches!(expr, Expr::Value(_)) || text.contains(['=', '<', '>', '(', '!'])),
    }
}

fn tokens(text: &str) -> Option<Vec<Token>> {
    let (mut found, mut rest) = (Vec::new(), text.trim_start());
    while let Some(first) = rest.chars().next() {
        let (token, after) = match first {
            '"' | '\'' => quoted(rest, first)?,
            '0'..='9' => number(rest)?,
            _ if first.is_alphabetic() || first == '_' => word(rest)?,
            _ => SYMBOLS.iter().find_map(|&symbol| Some((Token::Symbol(symbol), rest.strip_prefix(symbol)?)))?,
        };
        found.push(token);
        rest = after.trim_start();
    }
    (found.len() <= MOST_TOKENS).then_some(found)
}

fn quoted(text: &str, quote: char) -> Option<(Token, &str)> {
    let (mut content, mut chars) = (String::new(), text[1..].chars());
    loop {
        match chars.next()? {
            '\\' => content.push(chars.next().filter(|escaped| matches!(escaped, '\\' | '"' | '\''))?),
            end if end == quote => return Some((Token::Value(Val::text(&content)), chars.as_str())),
            other => content.push(other),
        }
    }
}

fn number(text: &str) -> Option<(Token, &str)> {
    let continues = |&(at, c): &(usize, char)| {
        c.is_ascii_alphanumeric() || c == '.' || matches!(c, '+' | '-') && text[..at].ends_with(['e', 'E'])
    };
    let (digits, rest) = text.split_at(text.char_indices().take_while(continues).count());
    let real = || digits.parse::<f64>().ok().filter(|real| real.is_finite()).map(Val::real);
    Some((Token::Value(digits.parse().ok().map(Val::Int).or_else(real)?), rest))
}

fn word(text: &str) -> Option<(Token, &str)> {
    let end = text.find(|c: char| !(c.is_alphanumeric() || c == '_' || c == ':')).unwrap_or(text.len());
    let (word, rest) = text.split_at(end);
    let token = match word {
        _ if let Some((_, symbol)) = WORDS.iter().find(|(known, _)| *known == word) => Token::Symbol(symbol),
        _ if FOREIGN.contains(&word) => return None,
        "true" | "True" => Token::Value(Val::True),
        "false" | "False" => Token::Value(Val::False),
        "null" => Token::Value(Val::Null),
        _ if let Some(rest) = rest.strip_prefix('\'') => return Some((Token::Name(format!("{word}'")), rest)),
        _ => Token::Name(word.to_owned()),
    };
    Some((token, rest))
}

struct Parser {
    /// The next one is last.
    rest: Vec<Token>,
    depth: usize,
}

impl Parser {
    fn eat(&mut self, symbol: &'static str) -> bool {
        self.rest.pop_if(|token| *token == Token::Symbol(symbol)).is_some()
    }

    fn name(&mut self) -> Option<String> {
        match self.rest.pop_if(|token| matches!(token, Token::Name(_)))? {
            Token::Name(name) => Some(name),
            _ => None,
        }
    }

    fn deeper(&mut self) -> Option<()> {
        self.depth += 1;
        (self.depth <= DEEPEST).then_some(())
    }

    fn disjunction(&mut self) -> Option<Expr> {
        self.joined("||", Self::conjunction, Expr::Or)
    }

    fn conjunction(&mut self) -> Option<Expr> {
        self.joined("&&", Self::comparison, Expr::And)
    }

    fn joined(
        &mut self,
        by: &'static str,
        part: fn(&mut Self) -> Option<Expr>,
        all: fn(Vec<Expr>) -> Expr,
    ) -> Option<Expr> {
        let mut parts = vec![part(self)?];
        while self.eat(by) {
            parts.push(part(self)?);
        }
        if parts.len() == 1 { parts.pop() } else { Some(all(parts)) }
    }

    fn comparison(&mut self) -> Option<Expr> {
        let left = self.sum()?;
        match COMPARISONS.iter().find(|(symbol, _)| self.eat(symbol)) {
            Some(&(_, comparison)) => Some(compare(comparison, left, self.sum()?)),
            None => Some(left),
        }
    }

    fn sum(&mut self) -> Option<Expr> {
        self.chain(&[Op::Add, Op::Sub], |parser| parser.chain(&[Op::Mul, Op::Div, Op::Rem], Self::unary))
    }

    fn chain(&mut self, ops: &[Op], operand: fn(&mut Self) -> Option<Expr>) -> Option<Expr> {
        let (depth, mut left) = (self.depth, operand(self)?);
        while let Some(&op) = ops.iter().find(|op| self.eat(op.symbol())) {
            self.deeper()?;
            left = Expr::Arithmetic(op, Box::new(left), Box::new(operand(self)?));
        }
        self.depth = depth;
        Some(left)
    }

    fn unary(&mut self) -> Option<Expr> {
        self.deeper()?;
        let expr = if self.eat("!") {
            Expr::Not(Box::new(self.unary()?))
        } else if self.eat("-") {
            match self.unary()? {
                Expr::Value(Val::Int(number)) => Expr::Value(Val::Int(number.checked_neg()?)),
                Expr::Value(Val::Real(number)) => Expr::Value(Val::real(-number)),
                other => Expr::Arithmetic(Op::Sub, Box::new(Expr::Value(Val::Int(0))), Box::new(other)),
            }
        } else {
            let subject = self.primary()?;
            self.members(subject)?
        };
        self.depth -= 1;
        Some(expr)
    }

    fn primary(&mut self) -> Option<Expr> {
        match self.rest.pop()? {
            Token::Value(value) => Some(Expr::Value(value)),
            Token::Symbol("(") => self.disjunction().filter(|_| self.eat(")")),
            Token::Symbol(_) => None,
            Token::Name(mut name) => {
                // A name in FEEL may have spaces.
                while let Some(more) = self.name() {
                    name = format!("{name} {more}");
                }
                if self.eat("(") { call(&name, self.arguments()?) } else { Some(Expr::Variable(name)) }
            }
        }
    }

    /// `order.total` is one variable, and `name.contains("a")` a call.
    fn members(&mut self, mut subject: Expr) -> Option<Expr> {
        while self.eat(".") {
            let member = self.name()?;
            subject = match (subject, self.eat("(")) {
                (Expr::Variable(path), false) => Expr::Variable(format!("{path}.{member}")),
                (_, false) => return None,
                (Expr::Variable(owner), true) if owner == "execution" => call(&member, self.arguments()?)?,
                (subject, true) => call(&member, [vec![subject], self.arguments()?].concat())?,
            };
        }
        Some(subject)
    }

    fn arguments(&mut self) -> Option<Vec<Expr>> {
        let mut all = vec![self.disjunction()?];
        while self.eat(",") {
            all.push(self.disjunction()?);
        }
        self.eat(")").then_some(all)
    }
}

/// `x == true` is `x`, so that both are one test. `x == false` is not `!x`, where `x` is null.
fn compare(comparison: Comparison, left: Expr, right: Expr) -> Expr {
    let flag = |side: &Expr| if let Expr::Value(value) = side { value.as_bool() } else { None };
    let has_variable = [&left, &right].iter().any(|side| matches!(side, Expr::Variable(_)));
    let flag = |side: &Expr| flag(side).filter(|&flag| flag || !has_variable);
    let (flag, other) = match (flag(&left), flag(&right)) {
        (_, Some(flag)) if !comparison.is_order() => (flag, left),
        (Some(flag), _) if !comparison.is_order() => (flag, right),
        _ => return Expr::Compare(comparison, Box::new(left), Box::new(right)),
    };
    if flag == (comparison == Comparison::Equal) { other } else { Expr::Not(Box::new(other)) }
}

fn call(function: &str, arguments: Vec<Expr>) -> Option<Expr> {
    match (function.rsplit(':').next()?, arguments.as_slice()) {
        ("getVariable" | "getDataObject", [Expr::Value(name)]) => Some(Expr::Variable(name.as_str()?.to_owned())),
        ("contains", [text, part]) => Some(Expr::Contains(Box::new(text.clone()), Box::new(part.clone()))),
        ("equals", [left, right]) => Some(compare(Comparison::Equal, left.clone(), right.clone())),
        _ => None,
    }
}
