//! The databases for which a net may hold SQL of its own.

use super::document::{Item, Node};
use super::{postgres_tokens, sql_tokens};
use crate::diagnostic::Diagnostic;
use crate::value::join;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Vendor {
    #[default]
    Sqlite,
    Postgres,
}

impl Vendor {
    pub const ALL: [Self; 2] = [Self::Sqlite, Self::Postgres];

    /// As in `{ sqlite = ..., postgres = ... }`.
    pub fn key(self) -> &'static str {
        ["sqlite", "postgres"][self as usize]
    }

    /// Its own part of such a table. Anything else is for all of them.
    pub fn variant(self, item: &Item) -> Result<Option<&Item>, Diagnostic> {
        let Node::Table(entries) = &item.value else { return Ok(Some(item)) };
        let keys = Self::ALL.map(Self::key);
        match entries.iter().find(|entry| !keys.contains(&entry.key.as_str())) {
            Some(entry) => Err(Diagnostic::unknown(entry.key_span, "database", &entry.key, keys)),
            None => Ok(item.get(self.key())),
        }
    }

    /// A script with case, layout and comments taken out.
    pub fn canonical(self, script: &str) -> String {
        match self {
            Self::Sqlite => {
                join(sql_tokens::statements(script).into_iter().map(|range| sql_tokens::canonical(&script[range])), ";")
            }
            Self::Postgres => {
                let words = |range: std::ops::Range<usize>| {
                    let tokens = postgres_tokens::tokens(&script[range]);
                    join(tokens.map(|token| postgres_tokens::name(&token).unwrap_or(token.text.to_owned())), " ")
                };
                join(postgres_tokens::statements(script).into_iter().map(words), ";")
            }
        }
    }
}
