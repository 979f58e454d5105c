//! Runs a schema or a migration of the user's, statement by statement.

use std::ops::Range;

use super::connection::Connection;
use super::guard::Author;
use crate::diagnostic::{Diagnostic, Span};
use crate::error::{Error, ErrorKind};
use crate::sql::quote;
use crate::sql::sqlite::{parse, user};
use crate::store::{FirstRows, ScriptError};
use crate::syntax::document::Text;
use crate::syntax::sql_tokens::{self, Token, canonical};
use crate::value::Named;

/// The engine has foreign keys off while a script runs, and checks them itself afterwards.
const WRAPPING: [&str; 5] =
    ["foreign_keys", "defer_foreign_keys", "foreign_key_check", "legacy_alter_table", "writable_schema"];

pub(super) struct Script<'a> {
    pub connection: &'a Connection,
    pub text: &'a Text,
    pub params: &'a Named,
    pub author: Author,
}

impl Script<'_> {
    pub fn run(&self, rows: FirstRows) -> Result<(), ScriptError> {
        if let Some((span, hint)) = user::typographic(self.text) {
            return Err(Diagnostic::error(span, "this is not SQL").hint(hint).into());
        }
        let mut begun = false;
        for range in sql_tokens::statements(&self.text.text) {
            let head: Vec<Token<'_>> = sql_tokens::tokens(&self.text.text[range.clone()]).take(4).collect();
            let word = |position: usize, words: &[&str]| {
                head.get(position).is_some_and(|token| words.iter().any(|word| token.is(word)))
            };
            match () {
                // What `.dump` and migration tools wrap around a script is passed over, never run.
                () if word(0, &["pragma"]) && (word(1, &WRAPPING) || (word(1, &["main"]) && word(3, &WRAPPING))) => {}
                () if word(0, &["begin"]) && !begun => begun = true,
                () if word(0, &["commit", "end"]) && begun => begun = false,
                () if word(0, &["insert"]) && word(2, &["sqlite_schema", "sqlite_master"]) => {
                    self.dumped_virtual_table(range)?
                }
                () if word(0, &["create", "alter", "drop"]) => {
                    self.keep_off_the_engines(range.clone())?;
                    self.statement(range)?;
                }
                () if word(0, &["insert", "replace", "update", "delete", "with", "select", "analyze", "reindex"]) => {
                    if rows == FirstRows::Insert {
                        self.statement(range)?;
                    }
                }
                () => {
                    let error = Diagnostic::error(
                        self.span_of(&range, &head[0]),
                        format!("`{}` is not allowed in a schema", head[0].text),
                    );
                    return Err(error.hint("a schema makes tables, indexes, views, triggers and first rows").into());
                }
            }
        }
        Ok(())
    }

    fn span_of(&self, statement: &Range<usize>, token: &Token<'_>) -> Span {
        self.text.span_of(statement.start + token.range.start..statement.start + token.range.end)
    }

    /// The authorizer sees the body of a trigger or a view only when it is used, and never a table's new name.
    fn keep_off_the_engines(&self, range: Range<usize>) -> Result<(), Diagnostic> {
        let sql = &self.text.text[range.clone()];
        let Some(table) = parse::tables_named(sql).into_iter().find(|name| self.connection.guard.is_engines(name))
        else {
            return Ok(());
        };
        let token =
            sql_tokens::tokens(sql).find(|token| token.name().is_some_and(|name| name.eq_ignore_ascii_case(&table)));
        let span = token.map_or_else(|| self.text.span_of(range.clone()), |token| self.span_of(&range, &token));
        Err(Diagnostic::error(span, format!("{table} is the engine's, and out of a net's reach")))
    }

    fn statement(&self, range: Range<usize>) -> Result<(), ScriptError> {
        let (text, mut unknown) = (self.text, None);
        let done = self.connection.guard.under(self.author, || {
            let mut statement = self.connection.prepare(&text.text[range.clone()])?;
            for number in 1..=statement.parameter_count() {
                let name = statement.parameter_name(number).unwrap_or("?").trim_start_matches(':').to_owned();
                let Some(value) = self.params.get(&name) else {
                    unknown = Some(name);
                    return Ok(());
                };
                statement.raw_bind_parameter(number, value)?;
            }
            let mut rows = statement.raw_query();
            while rows.next()?.is_some() {}
            Ok(())
        });
        if let Some(name) = unknown {
            let start = range.start + text.text[range].find(&format!(":{name}")).unwrap_or(0);
            let known = self.params.0.iter().map(|(name, _)| name.as_str());
            return Err(
                Diagnostic::unknown(text.span_of(start..start + name.len() + 1), "parameter", &name, known).into()
            );
        }
        done.map_err(|failure| {
            let diagnostic = failure.diagnostic(text, range);
            let error = Error::from(failure.error);
            if error.kind() == ErrorKind::Binding { diagnostic.into() } else { ScriptError::Database(error) }
        })
    }

    /// `.dump` writes a virtual table straight into the catalog, and then its shadow tables with all their rows.
    fn dumped_virtual_table(&self, range: Range<usize>) -> Result<(), ScriptError> {
        let (connection, text) = (self.connection, self.text);
        let strings: Vec<String> = sql_tokens::tokens(&text.text[range.clone()])
            .filter(|token| token.kind == sql_tokens::Kind::String)
            .filter_map(|token| token.name())
            .collect();
        let refused = || Diagnostic::error(text.span_of(range.clone()), "a schema may not write to SQLite's catalog");
        let [_, name, _, create] = strings.as_slice() else { return Err(refused().into()) };
        if !canonical(create).starts_with("create virtual table ") {
            return Err(refused().into());
        }
        let created = connection.guard.under(self.author, || connection.execute(create, []));
        created.map_err(|failure| failure.diagnostic(text, range.clone()))?;
        let sql =
            "SELECT name FROM pragma_table_list WHERE type = 'shadow' AND substr(name, 1, length(?1) + 1) = ?1 || '_'";
        for shadow in connection.all(sql, [name], |row| row.get::<_, String>(0)).map_err(ScriptError::Database)? {
            let emptied = connection.execute(&format!("DELETE FROM {}", quote(&shadow)), []);
            emptied.map_err(|error| ScriptError::Database(error.into()))?;
        }
        Ok(())
    }
}
