//! What is left of a net without its layout, comments and descriptions.

use std::collections::BTreeMap;

use super::document::{Item, Node};
use super::lexer;
use super::vendor::Vendor;
use crate::syntax::document::Entry;
use crate::value::{join, list};

/// The meaning of each part of the net (`transitions.stall`, `schema`), as text to compare.
pub(crate) fn parts(root: &Item, schema: &str, vendor: Vendor) -> BTreeMap<String, String> {
    let mut parts = BTreeMap::from([("schema".to_owned(), vendor.canonical(schema))]);
    for entry in root.entries() {
        match (entry.key.as_str(), &entry.item.value) {
            ("description" | "schema" | "sql" | "tests", _) => {}
            (section, Node::Table(entries)) => {
                let key = if section == "params" { "param" } else { section };
                let meanings = entries.iter().map(|inner| (inner, meaning(&inner.item, key, vendor)));
                parts.extend(meanings.map(|(inner, meaning)| (format!("{section}.{}", inner.key), meaning)));
            }
            (key, _) => drop(parts.insert(key.to_owned(), meaning(&entry.item, key, vendor))),
        }
    }
    parts
}

fn meaning(item: &Item, key: &str, vendor: Vendor) -> String {
    match &item.value {
        Node::Scalar(value) => value.to_string(),
        Node::Text(text) if key == "sql" => vendor.canonical(&text.text),
        // SQL for another database may change at will.
        Node::Table(_)
            if key == "sql"
                && let Ok(Some(variant)) = vendor.variant(item) =>
        {
            meaning(variant, key, vendor)
        }
        // These strings are values, in which every space counts.
        Node::Text(text) if matches!(key, "values" | "cell" | "name" | "param") => format!("{:?}", text.text),
        Node::Text(text) => match lexer::tokens(text) {
            Ok(tokens) => join(tokens.iter().map(|token| token.text), " "),
            Err(_) => format!("{:?}", text.text),
        },
        Node::List(items) => {
            let nested = |inner: &Item| key == "tokens" && matches!(inner.value, Node::List(_));
            format!(
                "[{}]",
                list(items.iter().map(|inner| meaning(inner, if nested(inner) { "cell" } else { key }, vendor)))
            )
        }
        Node::Table(entries) => {
            // Under `external` the keys are variables, and one may be called `description`.
            let kept = entries.iter().filter(|entry| entry.key != "description" || key == "external");
            // A use's `places` has only strings, so this is a node's own position.
            let is_position = |entry: &Entry| entry.key == "position" && matches!(entry.item.value, Node::List(_));
            let kept = kept.filter(|entry| !(matches!(key, "places" | "transitions") && is_position(entry)));
            // A module counts by what it holds, wherever its file lies.
            let kept = kept.filter(|entry| (key, entry.key.as_str()) != ("use", "net"));
            let sorted: BTreeMap<&str, String> =
                kept.map(|entry| (entry.key.as_str(), meaning(&entry.item, &entry.key, vendor))).collect();
            match sorted.get("formula") {
                Some(formula) if sorted.len() == 1 => formula.clone(),
                _ => format!("{sorted:?}"),
            }
        }
    }
}
