//! How an import spells names and values in a net file.

use super::UniqueNames;
use crate::value::{Val, list};

pub(super) fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}

pub(super) fn key(name: &str) -> String {
    if name.is_ascii() { name.to_owned() } else { string(name) }
}

pub(super) fn literal(value: &Val) -> String {
    value.as_str().map_or_else(|| value.to_string(), string)
}

pub(super) fn array(items: &[String]) -> String {
    let line = items.join(", ");
    if line.len() <= 100 { format!("[{line}]") } else { format!("[\n  {},\n]", items.join(",\n  ")) }
}

pub(super) fn inscription(place: &str, count: i64, terms: &[String]) -> String {
    string(&format!("{}{place}({})", if count == 1 { String::new() } else { format!("{count} * ") }, list(terms)))
}

/// A name that needs no quotes in a net file.
pub(super) fn identifier(text: &str) -> String {
    let words: Vec<&str> = text
        .split(|c: char| !(c.is_ascii_alphanumeric() || ('À'..='\u{d7ff}').contains(&c) && c.is_alphabetic()))
        .filter(|word| !word.is_empty())
        .collect();
    let name = words.join("_");
    if name.starts_with(char::is_alphabetic) { name } else { format!("n{name}") }
}

pub(super) fn names() -> UniqueNames {
    UniqueNames::reserving(&[
        "and", "or", "not", "forall", "exists", "true", "false", "null", "if", "then", "else", "after",
    ])
}
