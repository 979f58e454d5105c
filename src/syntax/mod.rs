//! Text to trees with spans. Knows no database.

pub(crate) mod ast;
pub(crate) mod document;
pub(crate) mod encoding;
pub(crate) mod fingerprint;
mod lexer;
pub(crate) mod parser;
pub(crate) mod postgres_tokens;
pub(crate) mod sql_tokens;
pub(crate) mod vendor;
