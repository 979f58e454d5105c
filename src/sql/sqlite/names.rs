//! Names in SQLite's syntax trees.

use crate::syntax::sql_tokens;

/// A name without its quotes, in lower case.
pub(super) fn plain(name: &str) -> String {
    let unquoted = sql_tokens::tokens(name).next().and_then(|token| token.name());
    unquoted.unwrap_or_else(|| name.to_owned()).to_ascii_lowercase()
}
