//! The first check of a SQL query or action: what kind of statement it is. SQLite's authorizer is the second.

use std::ops::Range;

use sqlparser::ast::{SetExpr, Statement};
use sqlparser::dialect::SQLiteDialect;
use sqlparser::parser::Parser;

use crate::diagnostic::Diagnostic;
use crate::model::check::Purpose;
use crate::syntax::document::Text;
use crate::syntax::encoding::typographic_hint;
use crate::syntax::sql_tokens::{self, Kind, Token};

/// sqlparser builds a long sum as a deep tree, and drops it recursively.
const MOST_TOKENS_PARSED: usize = 4000;

/// Where the one statement of the text stands, if it is of the right kind.
pub(crate) fn statement(text: &Text, purpose: Purpose) -> Result<Range<usize>, Diagnostic> {
    let range = match sql_tokens::statements(&text.text).as_slice() {
        [one] => one.clone(),
        [] => return Err(Diagnostic::error(text.span, "expected a SQL statement")),
        [_, second, ..] => {
            let error = Diagnostic::error(text.span_of(second.clone()), "only one statement stands in a string");
            return Err(error.hint("an action takes a list: `sql = [\"...\", \"...\"]`"));
        }
    };
    let sql = &text.text[range.clone()];
    let tokens: Vec<Token<'_>> = sql_tokens::tokens(sql).collect();
    let span_of = |token: &Token<'_>| text.span_of(range.start + token.range.start..range.start + token.range.end);
    if let Some((span, hint)) = typographic(text) {
        return Err(Diagnostic::error(span, "this is not SQL").hint(hint));
    }
    let parsed = (tokens.len() <= MOST_TOKENS_PARSED).then(|| Parser::parse_sql(&SQLiteDialect {}, sql).ok()).flatten();
    let starts = |words: &[&str]| words.iter().any(|word| tokens[0].is(word));
    let (reads, writes) = match parsed.as_deref() {
        Some([Statement::Query(query)]) => {
            let writes = matches!(*query.body, SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_));
            (!writes, writes)
        }
        Some([Statement::Insert(_) | Statement::Update(_) | Statement::Delete(_)]) => (false, true),
        Some(_) => (false, false),
        // sqlparser lacks some of SQLite's syntax. The authorizer still judges what the statement does.
        None => (starts(&["select", "values", "with"]), starts(&["insert", "replace", "update", "delete", "with"])),
    };
    match purpose {
        Purpose::Query if !reads => {
            Err(Diagnostic::error(span_of(&tokens[0]), "a query only reads: it must be a `SELECT`"))
        }
        Purpose::Action if !writes => {
            Err(Diagnostic::error(span_of(&tokens[0]), "an action only inserts, updates and deletes"))
        }
        Purpose::Query => match too_new(&tokens) {
            Some(token) => Err(Diagnostic::error(
                span_of(token),
                format!("SQLite 3.40 does not know this use of `{}`", token.text),
            )
            .hint("the query becomes a view, which every client from 3.40 on must be able to read")),
            None => Ok(range),
        },
        Purpose::Action => Ok(range),
    }
}

/// A word processor's character outside strings and comments. SQLite would take it for part of a name.
pub(crate) fn typographic(text: &Text) -> Option<(crate::diagnostic::Span, &'static str)> {
    let mut words = sql_tokens::tokens(&text.text).filter(|token| token.kind == Kind::Word && !token.text.is_ascii());
    words.find_map(|token| Some((text.span_of(token.range), typographic_hint(token.text)?)))
}

fn too_new<'a>(tokens: &'a [Token<'a>]) -> Option<&'a Token<'a>> {
    const FUNCTIONS: [&str; 12] = [
        "concat",
        "concat_ws",
        "string_agg",
        "octet_length",
        "unhex",
        "timediff",
        "if",
        "json_pretty",
        "json_error_position",
        "unistr",
        "unistr_quote",
        "median",
    ];
    // For each open parenthesis, whether `ORDER BY` could stand in it before 3.44.
    let mut may_order = Vec::new();
    tokens.iter().enumerate().find_map(|(position, token)| {
        let next = |words: &[&str]| tokens.get(position + 1).is_some_and(|next| words.iter().any(|word| next.is(word)));
        if token.is("(") {
            may_order.push(
                next(&["select", "with", "values"])
                    || (position > 0 && (tokens[position - 1].is("over") || tokens[position - 1].is("as"))),
            );
        } else if token.is(")") {
            may_order.pop();
        }
        let function = next(&["("])
            && (FUNCTIONS.iter().any(|name| token.is(name)) || token.text.to_ascii_lowercase().starts_with("jsonb"));
        let syntax = (token.kind == Kind::Number && token.text.contains('_'))
            || (token.is("order") && may_order.last() == Some(&false));
        (function || syntax).then_some(token)
    })
}
