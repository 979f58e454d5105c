//! The tokens of formulas, terms and inscriptions.

use logos::Logos;

use super::document::Text;
use super::encoding::typographic_hint;
use crate::diagnostic::{Diagnostic, Span};
use crate::limits;

#[derive(Logos, Clone, Copy, Debug, PartialEq)]
#[logos(skip r"[\s\u{feff}]+")]
#[logos(skip(r"#[^\n]*", allow_greedy = true))]
pub(super) enum Kind {
    #[regex(r"[\p{XID_Start}_]\p{XID_Continue}*")]
    Word,
    #[regex(r#""([^"\x00]|"")*""#)]
    Quoted,
    #[regex(r"'([^'\x00]|'')*'")]
    String,
    #[regex(r"[0-9]+")]
    Int,
    #[regex(r"[0-9]+(\.[0-9]+|(\.[0-9]+)?[eE][+-]?[0-9]+)")]
    Real,
    #[regex(r"([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+")]
    Duration,
    #[regex(r"<->|->|:-|!=|<>|<=|>=|==|\|\||\.\.|\[\]|[-+*/%=<>(),.:@\[\]∀∃∧∨¬→↔≠≤≥]")]
    Symbol,
    Keyword,
    End,
}

const KEYWORDS: [&str; 11] = ["and", "or", "not", "forall", "exists", "true", "false", "null", "if", "then", "else"];

#[derive(Clone, Debug)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    /// Keywords and symbols in their one plain spelling.
    pub text: &'a str,
    pub span: Span,
}

impl Token<'_> {
    /// The text of a quoted name or a string, without its quotes.
    pub fn unquoted(&self) -> String {
        match self.kind {
            Kind::Quoted => self.text[1..self.text.len() - 1].replace("\"\"", "\""),
            Kind::String => self.text[1..self.text.len() - 1].replace("''", "'"),
            _ => self.text.to_owned(),
        }
    }
}

/// The tokens, with one `End` last.
pub(super) fn tokens(source: &Text) -> Result<Vec<Token<'_>>, Diagnostic> {
    let mut tokens = Vec::new();
    for (kind, range) in Kind::lexer(&source.text).spanned() {
        let (text, span) = (&source.text[range.clone()], source.span_of(range));
        let kind = kind.map_err(|()| stray(text, span))?;
        let (kind, text) = match (kind, text) {
            (Kind::Word, _) => match KEYWORDS.iter().find(|keyword| keyword.eq_ignore_ascii_case(text)) {
                Some(keyword) => (Kind::Keyword, *keyword),
                None => (kind, text),
            },
            (_, "∀") => (Kind::Keyword, "forall"),
            (_, "∃") => (Kind::Keyword, "exists"),
            (_, "∧") => (Kind::Keyword, "and"),
            (_, "∨") => (Kind::Keyword, "or"),
            (_, "¬") => (Kind::Keyword, "not"),
            (_, "→") => (kind, "->"),
            (_, "↔") => (kind, "<->"),
            (_, "≠") => (kind, "!="),
            (_, "≤") => (kind, "<="),
            (_, "≥") => (kind, ">="),
            (_, "==") => (kind, "="),
            _ => (kind, text),
        };
        if tokens.len() == limits::FORMULA_TOKENS {
            let limit = limits::FORMULA_TOKENS;
            return Err(Diagnostic::error(span, format!("this formula is longer than the limit of {limit} symbols")));
        }
        tokens.push(Token { kind, text, span });
    }
    let end = source.text.trim_end().len();
    tokens.push(Token { kind: Kind::End, text: "", span: source.span_of(end..end) });
    Ok(tokens)
}

fn stray(text: &str, span: Span) -> Diagnostic {
    let first = text.chars().next().unwrap_or(' ');
    if matches!(first, '\'' | '"') {
        return Diagnostic::error(span, "this quote is never closed")
            .hint("a quote inside a string is doubled: 'O''Neil'");
    }
    let hint = typographic_hint(text).or(match first {
        '&' => Some("write `and`"),
        '|' => Some("write `or`; `||` joins strings"),
        '!' | '~' => Some("write `not`, or `!=`"),
        _ => None,
    });
    let error = Diagnostic::error(span, format!("unexpected character `{}`", first.escape_debug()));
    Diagnostic { hint: hint.map(str::to_owned), ..error }
}
