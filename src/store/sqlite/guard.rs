//! SQLite's authorizer, which keeps the user's SQL to the user's tables.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rusqlite::Connection;
use rusqlite::hooks::{AuthAction as A, AuthContext, Authorization};

use super::errors::message;
use crate::diagnostic::Diagnostic;
use crate::error::Result;
use crate::syntax::document::Text;

/// Whose SQL is being prepared.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Author {
    #[default]
    Engine,
    Query,
    Action,
    Schema,
    /// A test's `sql` step: like a schema, on tables that have the feed's triggers.
    Application,
}

#[derive(Default)]
struct Policy {
    author: Author,
    /// The places' tables and views, in lower case.
    places: HashSet<String>,
    refusal: Option<String>,
    is_feed_muted: bool,
}

#[derive(Clone, Default)]
pub(super) struct Guard(Arc<Mutex<Policy>>);

impl Guard {
    pub fn install(connection: &mut Connection) -> Result<Self> {
        let guard = Self::default();
        let shared = guard.clone();
        connection.authorizer(Some(move |context: AuthContext<'_>| {
            let mut policy = shared.policy();
            if context.accessor.is_some_and(|trigger| trigger.starts_with("dbnet_feed_")) {
                match context.action {
                    A::Insert { table_name: "dbnet_feed" } if policy.is_feed_muted => return Authorization::Ignore,
                    A::Insert { table_name: "dbnet_feed" }
                    | A::Read { table_name: "dbnet_feed" | "dbnet_listeners", .. } => return Authorization::Allow,
                    _ => {}
                }
            }
            let Some(refusal) = policy.refuses(&context) else { return Authorization::Allow };
            policy.refusal = Some(refusal);
            Authorization::Deny
        }))?;
        Ok(guard)
    }

    fn policy(&self) -> MutexGuard<'_, Policy> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn reserve_places(&self, places: &[String]) {
        self.policy().places = places.iter().map(|name| format!("place_{name}").to_ascii_lowercase()).collect();
    }

    /// Leaves the feed's inserts out of the statements that are prepared from now on.
    pub fn mute_feed(&self, is_muted: bool) {
        self.policy().is_feed_muted = is_muted;
    }

    pub fn is_engines(&self, name: &str) -> bool {
        self.policy().is_engines(name)
    }

    /// Runs `work` with the rights of an author. A failure comes with its cause, and perhaps its offset in the SQL.
    pub fn under<T>(&self, author: Author, work: impl FnOnce() -> rusqlite::Result<T>) -> Result<T, Failure> {
        self.policy().author = author;
        self.policy().refusal = None;
        let result = work();
        let mut policy = self.policy();
        policy.author = Author::Engine;
        result.map_err(|error| Failure { message: policy.refusal.take().unwrap_or_else(|| message(&error)), error })
    }
}

pub(super) struct Failure {
    pub message: String,
    pub error: rusqlite::Error,
}

impl Failure {
    /// Points at the token that SQLite blames, or else at the statement's first line.
    pub fn diagnostic(&self, text: &Text, statement: std::ops::Range<usize>) -> Diagnostic {
        let sql = &text.text[statement.clone()];
        let blamed = match self.error {
            rusqlite::Error::SqlInputError { offset, .. } => crate::syntax::sql_tokens::tokens(sql)
                .find(|token| token.range.end > offset as usize)
                .map(|token| token.range),
            _ => None,
        };
        let range = blamed.unwrap_or(0..sql.find('\n').unwrap_or(sql.len()));
        Diagnostic::error(text.span_of(statement.start + range.start..statement.start + range.end), &self.message)
    }
}

impl Policy {
    fn is_engines(&self, name: &str) -> bool {
        let starts = |prefix: &str| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
        starts("dbnet_") || (starts("place_") && self.places.contains(&name.to_ascii_lowercase()))
    }

    fn refuses(&self, context: &AuthContext<'_>) -> Option<String> {
        let touches =
            |name: &str| self.is_engines(name).then(|| format!("`{name}` is the engine's, and out of a net's reach"));
        let written = match context.action {
            A::Insert { table_name } | A::Update { table_name, .. } | A::Delete { table_name } => Some(table_name),
            _ => None,
        };
        if self.author == Author::Engine {
            // The engine would not see a token that a trigger moved.
            return context.accessor.and(written).and_then(touches);
        }
        match (context.action, written) {
            _ if self.author == Author::Application && context.accessor.is_some_and(|by| self.is_engines(by)) => None,
            (_, Some(_)) if self.author == Author::Query => Some("a query only reads".to_owned()),
            (_, Some(table)) if self.author == Author::Action && table.starts_with("sqlite_") => {
                Some(format!("`{table}` is SQLite's own"))
            }
            (_, Some(table)) => touches(table),
            (A::Read { table_name, .. }, _) => touches(table_name),
            (A::Function { function_name: name @ ("load_extension" | "fts3_tokenizer") }, _) => {
                Some(format!("`{name}` is not allowed"))
            }
            // The triggers that report changes are the engine's own.
            (A::Function { function_name }, _) => {
                touches(function_name).filter(|_| !context.accessor.is_some_and(|by| self.is_engines(by)))
            }
            // Virtual tables read pragmas for themselves.
            (A::Select | A::Recursive | A::Pragma { pragma_value: None, .. }, _) => None,
            (action, _) if matches!(self.author, Author::Schema | Author::Application) => match action {
                A::CreateTable { table_name: name } | A::DropTable { table_name: name } => touches(name),
                A::AlterTable { table_name: name, .. }
                | A::CreateView { view_name: name }
                | A::DropView { view_name: name } => touches(name),
                A::CreateVtable { table_name: name, .. } | A::DropVtable { table_name: name, .. } => touches(name),
                A::CreateIndex { index_name: name, table_name } | A::DropIndex { index_name: name, table_name } => {
                    touches(name).or(touches(table_name))
                }
                A::CreateTrigger { trigger_name: name, table_name }
                | A::DropTrigger { trigger_name: name, table_name } => touches(name).or(touches(table_name)),
                A::Reindex { .. } | A::Analyze { .. } => None,
                // `ALTER TABLE` checks the table with this.
                A::Pragma { pragma_name: "quick_check", .. } => None,
                _ => Some("a schema makes only lasting tables, indexes, views and triggers".to_owned()),
            },
            _ => Some("a net's SQL may not attach, set pragmas, change the schema or end the transaction".to_owned()),
        }
    }
}
