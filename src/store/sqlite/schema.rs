//! Runs a net's schema, and compares it with the tables that a file already has.

use std::collections::BTreeSet;
use std::ops::Range;

use super::connection::Database;
use super::guard::Author;
use crate::diagnostic::Diagnostic;
use crate::error::{Error, ErrorKind};
use crate::model::{Kind, Relation, Relations, find_relation};
use crate::sql::quote;
use crate::sql::sqlite::user;
use crate::syntax::document::Text;
use crate::syntax::sql_tokens::{self, Token, canonical};
use crate::value::Named;

pub(crate) enum ScriptError {
    /// The script is at fault.
    Script(Diagnostic),
    /// The file is.
    File(Error),
}

impl From<Diagnostic> for ScriptError {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Script(diagnostic)
    }
}

impl Database {
    /// Runs the user's script inside the caller's transaction. Without `rows`, it only makes the objects.
    pub fn run_script(&self, text: &Text, params: &Named, rows: bool) -> Result<(), ScriptError> {
        if let Some((span, hint)) = user::typographic(text) {
            return Err(Diagnostic::error(span, "this is not SQL").hint(hint).into());
        }
        let statements = sql_tokens::statements(&text.text);
        let mut begun = false;
        for range in statements {
            let sql = &text.text[range.clone()];
            let head: Vec<Token<'_>> = sql_tokens::tokens(sql).take(3).collect();
            let word =
                |at: usize, words: &[&str]| head.get(at).is_some_and(|token| words.iter().any(|word| token.is(word)));
            let at = |token: &Token<'_>| text.span_of(range.start + token.range.start..range.start + token.range.end);
            match () {
                // What `.dump` wraps around a schema is passed over, never run.
                () if word(0, &["pragma"]) && word(1, &["foreign_keys", "writable_schema"]) => {}
                () if word(0, &["begin"]) && !begun => begun = true,
                () if word(0, &["commit", "end"]) && begun => begun = false,
                () if word(0, &["insert"]) && word(2, &["sqlite_schema", "sqlite_master"]) => {
                    self.dumped_virtual_table(text, range)?
                }
                () if word(0, &["create", "alter", "drop"]) => {
                    let names = |token: &Token<'_>| token.name().is_some_and(|name| self.guard.is_engines(&name));
                    // The authorizer sees the body of a trigger or a view only when it is used.
                    let mut previous = false;
                    let mut named = sql_tokens::tokens(sql).filter(|token| {
                        let introduces = ["into", "from", "join", "update", "to", "references", "."]
                            .iter()
                            .any(|word| token.is(word));
                        std::mem::replace(&mut previous, introduces) && names(token)
                    });
                    if let Some(token) = named.next() {
                        return Err(Diagnostic::error(
                            at(&token),
                            format!("{} is the engine's, and out of a net's reach", token.text),
                        )
                        .into());
                    }
                    self.statement(text, range, params)?;
                }
                () if word(0, &["insert", "replace", "update", "delete", "with", "select", "analyze", "reindex"]) => {
                    if rows {
                        self.statement(text, range, params)?;
                    }
                }
                () => {
                    let error =
                        Diagnostic::error(at(&head[0]), format!("`{}` is not allowed in a schema", head[0].text));
                    return Err(error.hint("a schema makes tables, indexes, views, triggers and first rows").into());
                }
            }
        }
        Ok(())
    }

    fn statement(&self, text: &Text, range: Range<usize>, params: &Named) -> Result<(), ScriptError> {
        let mut unknown = None;
        let done = self.guard.under(Author::Schema, || {
            let mut statement = self.conn.prepare(&text.text[range.clone()])?;
            for at in 1..=statement.parameter_count() {
                let name = statement.parameter_name(at).unwrap_or("?").trim_start_matches(':').to_owned();
                let Some(value) = params.get(&name) else {
                    unknown = Some(name);
                    return Ok(());
                };
                statement.raw_bind_parameter(at, value)?;
            }
            let mut rows = statement.raw_query();
            while rows.next()?.is_some() {}
            Ok(())
        });
        if let Some(name) = unknown {
            let at = range.start + text.text[range].find(&format!(":{name}")).unwrap_or(0);
            let known = params.0.iter().map(|(name, _)| name.as_str());
            return Err(Diagnostic::unknown(text.span_of(at..at + name.len() + 1), "parameter", &name, known).into());
        }
        done.map_err(|failure| {
            let diagnostic = failure.diagnostic(text, range);
            let error = Error::from(failure.error);
            if error.kind() == ErrorKind::Binding { diagnostic.into() } else { ScriptError::File(error) }
        })
    }

    /// `.dump` writes a virtual table straight into the catalog, and then its shadow tables with all their rows.
    fn dumped_virtual_table(&self, text: &Text, range: Range<usize>) -> Result<(), ScriptError> {
        let strings: Vec<String> = sql_tokens::tokens(&text.text[range.clone()])
            .filter(|token| token.kind == sql_tokens::Kind::String)
            .filter_map(|token| token.name())
            .collect();
        let refused = || Diagnostic::error(text.span_of(range.clone()), "a schema may not write to SQLite's catalog");
        let [_, name, _, create] = strings.as_slice() else { return Err(refused().into()) };
        if !canonical(create).starts_with("create virtual table ") {
            return Err(refused().into());
        }
        self.guard
            .under(Author::Schema, || self.conn.execute(create, []))
            .map_err(|failure| failure.diagnostic(text, range.clone()))?;
        let sql =
            "SELECT name FROM pragma_table_list WHERE type = 'shadow' AND substr(name, 1, length(?1) + 1) = ?1 || '_'";
        for shadow in self.all(sql, [name], |row| row.get::<_, String>(0)).map_err(ScriptError::File)? {
            self.conn
                .execute(&format!("DELETE FROM {}", quote(&shadow)), [])
                .map_err(|error| ScriptError::File(error.into()))?;
        }
        Ok(())
    }
}

/// What the schema says and the file does not, and the other way round within the schema's tables.
pub(crate) fn differences(schema: &Relations, file: &Relations) -> Vec<String> {
    let mut found = Vec::new();
    for wanted in schema {
        let name = &wanted.name;
        let Some(actual) = find_relation(file, name).map(|rel| &file[rel]).filter(|actual| actual.kind == wanted.kind)
        else {
            found.push(format!(
                "the file has no {} `{name}`",
                if wanted.kind == Kind::Table { "table" } else { "view" }
            ));
            continue;
        };
        let (ours, theirs) = (traits(wanted, schema), traits(actual, file));
        found.extend(ours.difference(&theirs).map(|missing| format!("`{name}` in the file lacks {missing}")));
        // An application may add its own indexes and triggers, but a column changes what atoms mean.
        let extra = theirs.difference(&ours).filter(|extra| extra.starts_with("column"));
        found.extend(extra.map(|extra| format!("`{name}` in the file has {extra}")));
    }
    found
}

fn traits(relation: &Relation, all: &Relations) -> BTreeSet<String> {
    let columns = relation.columns.iter().enumerate().map(|(at, column)| {
        let required = if column.not_null { " not null" } else { "" };
        format!("column {}, `{}`: {}{required}", at + 1, column.name, column.ty.base.name())
    });
    let key = (!relation.primary_key.is_empty())
        .then(|| format!("the primary key {}", relation.describe(&relation.primary_key)));
    let unique = relation.indexes.iter().filter(|index| index.unique && index.columns != relation.primary_key);
    let unique = unique.map(|index| format!("a unique index on {}", relation.describe(&index.columns)));
    let references = relation.foreign_keys.iter().map(|key| {
        let parent = key.target(all).map_or(key.parent.clone(), |(rel, columns)| all[rel].describe(&columns));
        let rule = if key.on_delete { " with a delete rule" } else { "" };
        format!("the foreign key from {} to {parent}{rule}", relation.describe(&key.columns))
    });
    let checks = relation.checks.iter().map(|check| format!("the check `{}`", canonical(&check.sql.text)));
    let triggers = relation.triggers.iter().map(|trigger| format!("the trigger `{}`", canonical(&trigger.sql.text)));
    columns
        .chain(key)
        .chain(unique)
        .chain(references)
        .chain(checks)
        .chain(triggers)
        .map(|text| text.to_lowercase())
        .collect()
}
