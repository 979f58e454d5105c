//! Runs a schema or a migration of the user's, statement by statement.

use std::ops::Range;

use super::Postgres;
use super::faults::Complaint;
use crate::diagnostic::Diagnostic;
use crate::sql::postgres::values::{string, text_of};
use crate::store::{Catalog, FirstRows, ScriptError};
use crate::syntax::document::Text;
use crate::syntax::postgres_tokens::{name, placeholders, replaced, statements, tokens};
use crate::syntax::sql_tokens::Token;
use crate::value::{Named, Val};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Author {
    Schema,
    /// A test's step, which may put tokens.
    Application,
}

/// The server's complaint at the word that it points to. `sent` is the statement as that has seen it.
pub(super) fn diagnostic(complaint: &Complaint, text: &Text, statement: Range<usize>, sent: &str) -> Diagnostic {
    let at = complaint.position.and_then(|position| sent.char_indices().nth(position.checked_sub(1)?));
    // Only placeholders differ, and each has become one token of the two that it was.
    let written = &text.text[statement.clone()];
    let colons = Vec::from_iter(placeholders(written).into_iter().map(|range| range.start));
    let number = at.map(|(at, _)| tokens(sent).take_while(|token| token.range.end <= at).count());
    let token =
        number.and_then(|number| tokens(written).filter(|token| !colons.contains(&token.range.start)).nth(number));
    let range =
        token.map_or(statement.clone(), |token| statement.start + token.range.start..statement.start + token.range.end);
    let hint = [&complaint.hint, &complaint.detail].into_iter().find(|hint| !hint.is_empty()).cloned();
    Diagnostic { hint, ..Diagnostic::error(text.span_of(range), &*complaint.message) }
}

/// A statement that makes a table takes no parameter, so a value is written out. Without a type, it fits any column.
fn written_out(value: &Val) -> String {
    match value {
        Val::Int(0..) | Val::True | Val::False | Val::Null => value.to_string(),
        Val::Int(_) | Val::Real(_) => format!("({value})"),
        _ => string(&text_of(value).unwrap_or_default()),
    }
}

impl Postgres {
    pub(super) fn run_users(
        &self,
        text: &Text,
        params: &Named,
        rows: FirstRows,
        author: Author,
    ) -> Result<(), ScriptError> {
        self.transaction.has_writes.set(true);
        self.transaction.is_as_polled.set(false);
        self.is_stirred.set(true);
        self.link().outbox().map_err(ScriptError::Database)?.push(super::link::planning(super::link::Planner::Free));
        for range in statements(&text.text) {
            let sql = &text.text[range.clone()];
            let all: Vec<Token<'_>> = tokens(sql).collect();
            let word = |position: usize, words: &[&str]| {
                all.get(position).is_some_and(|token| words.iter().any(|word| token.is(word)))
            };
            let error_at = |token: &Token<'_>, message: String| {
                Diagnostic::error(text.span_of(range.start + token.range.start..range.start + token.range.end), message)
            };
            let engines = all
                .iter()
                .find(|token| name(token).is_some_and(|name| self.is_engines(&name)))
                .filter(|_| author == Author::Schema);
            match () {
                // What `pg_dump` and migration tools wrap around a script is passed over, never run.
                () if word(0, &["begin", "start", "commit", "end"])
                    || (word(0, &["set"]) && !word(1, &["constraints"])) => {}
                () if word(0, &["select"]) && (word(1, &["set_config"]) || word(3, &["set_config"])) => {}
                () if let Some(token) = engines => {
                    return Err(
                        error_at(token, format!("{} is the engine's, and out of a net's reach", token.text)).into()
                    );
                }
                () if word(0, &["create", "alter", "drop", "comment", "grant", "revoke", "do", "set"]) => {
                    self.run_one(text, range.clone(), params)?
                }
                () if word(
                    0,
                    &[
                        "insert", "update", "delete", "merge", "with", "select", "truncate", "call", "analyze",
                        "refresh",
                    ],
                ) =>
                {
                    if rows == FirstRows::Insert {
                        self.run_one(text, range.clone(), params)?;
                    }
                }
                () => {
                    let hint = "a schema makes tables, types, indexes, views, functions, triggers and first rows, and those by INSERT";
                    return Err(error_at(&all[0], format!("`{}` is not allowed in a schema", all[0].text))
                        .hint(hint)
                        .into());
                }
            }
        }
        // No index can be made on a table whose rows still wait to be checked.
        self.link().run("SET CONSTRAINTS ALL IMMEDIATE").map_err(ScriptError::Database)?;
        self.link()
            .outbox()
            .map(|outbox| outbox.push(super::link::planning(super::link::Planner::Loops)))
            .map_err(ScriptError::Database)
    }

    fn run_one(&self, text: &Text, range: Range<usize>, params: &Named) -> Result<(), ScriptError> {
        let sql = &text.text[range.clone()];
        let value = |at: Range<usize>| {
            let (name, known) = (&sql[at.start + 1..at.end], params.0.iter().map(|(name, _)| name.as_str()));
            let unknown = || {
                Diagnostic::unknown(
                    text.span_of(range.start + at.start..range.start + at.end),
                    "parameter",
                    name,
                    known,
                )
            };
            Ok((at.clone(), written_out(params.get(name).ok_or_else(unknown)?)))
        };
        let sent = replaced(sql, placeholders(sql).into_iter().map(value).collect::<Result<Vec<_>, Diagnostic>>()?);
        let ran = self.link().script(&sent).map_err(ScriptError::Database)?;
        ran.map_err(|complaint| diagnostic(&complaint, text, range, &sent).into())
    }
}
