//! Reads TOML items as the shapes that a net expects, and collects diagnostics.

use std::sync::Arc;

use crate::diagnostic::{Diagnostic, Span};
use crate::model::{ColumnId, Position, Unit};
use crate::syntax::document::{Entry, Item, Node, Text};
use crate::value::Val;

#[derive(Default)]
pub(crate) struct Reader {
    pub diagnostics: Vec<Diagnostic>,
    /// The columns that parts with errors name. The model lacks those parts, yet a column's type may be their fault.
    pub named_in_vain: Vec<(ColumnId, Span)>,
    /// Whose file is being read.
    pub unit: Arc<Unit>,
}

impl Reader {
    /// For a text that uses the names of the net's own file.
    pub fn of(model: &crate::model::Model) -> Self {
        Self { unit: model.unit.clone(), ..Self::default() }
    }

    pub fn report(&mut self, diagnostic: Diagnostic) {
        self.diagnostics.push(diagnostic);
    }

    pub fn ok<T>(&mut self, result: Result<T, Diagnostic>) -> Option<T> {
        result.map_err(|diagnostic| self.report(diagnostic)).ok()
    }

    pub fn expect<T>(&mut self, found: Option<T>, item: &Item, what: &str) -> Option<T> {
        self.ok(found.ok_or_else(|| Diagnostic::error(item.span, format!("expected {what}"))))
    }

    /// Refuses keys other than these and `description`, which it returns.
    pub fn keys(&mut self, item: &Item, known: &[&str]) -> Option<String> {
        self.expect(matches!(item.value, Node::Table(_)).then_some(()), item, "a table: `{ key = value }`")?;
        for entry in item.entries() {
            if entry.key != "description" && !known.contains(&entry.key.as_str()) {
                let known = known.iter().copied().chain(["description"]);
                self.report(Diagnostic::unknown(entry.key_span, "key", &entry.key, known));
            }
        }
        self.text(item.get("description")?).map(|text| text.text.to_string())
    }

    /// The named parts under `key`.
    pub fn section<'a>(&mut self, parent: &'a Item, key: &str) -> &'a [Entry] {
        let Some(item) = parent.get(key) else { return &[] };
        self.expect(matches!(item.value, Node::Table(_)).then_some(()), item, &format!("a table: `[{key}]`"));
        for entry in item.entries().iter().filter(|entry| entry.key.is_empty() || entry.key.contains(char::is_control))
        {
            self.report(Diagnostic::error(entry.key_span, "a name must not be empty or hold control characters"));
        }
        item.entries()
    }

    pub fn position(&mut self, part: &Item) -> Option<Position> {
        let item = part.get("position")?;
        let numbers: Option<Vec<f64>> =
            self.list(item).iter().map(|number| number.as_value()?.as_f64().filter(|at| at.abs() <= 1e7)).collect();
        let position = numbers.and_then(|numbers| <[f64; 2]>::try_from(numbers).ok()).map(|[x, y]| Position { x, y });
        self.expect(position, item, "`[x, y]`, in pixels up to 10,000,000")
    }

    /// A part written bare, or as `{ formula = ..., description = ... }`.
    pub fn described<'a>(&mut self, item: &'a Item, keys: &[&str]) -> &'a Item {
        if matches!(item.value, Node::Table(_)) {
            self.keys(item, keys);
        }
        keys.iter().find_map(|key| item.get(key)).unwrap_or(item)
    }

    pub fn text<'a>(&mut self, item: &'a Item) -> Option<&'a Text> {
        self.expect(item.as_text(), item, "a string")
    }

    pub fn value(&mut self, item: &Item) -> Option<Val> {
        self.expect(item.as_value(), item, "a string, a number or a Boolean")
    }

    pub fn flag(&mut self, parent: &Item, key: &str) -> bool {
        let Some(item) = parent.get(key) else { return false };
        let flag = item.as_value().and_then(|value| value.as_bool());
        self.expect(flag, item, "`true` or `false`").unwrap_or(false)
    }

    pub fn list<'a>(&mut self, item: &'a Item) -> &'a [Item] {
        let items = if let Node::List(items) = &item.value { Some(items.as_slice()) } else { None };
        self.expect(items, item, "a list: `[...]`").unwrap_or_default()
    }

    /// The strings listed under `key`. A lone string is a list of one.
    pub fn texts<'a>(&mut self, parent: &'a Item, key: &str) -> Vec<&'a Text> {
        parent.get(key).map(|item| self.listed_texts(item)).unwrap_or_default()
    }

    pub fn listed_texts<'a>(&mut self, item: &'a Item) -> Vec<&'a Text> {
        match item.as_text() {
            Some(text) => vec![text],
            None => self.list(item).iter().filter_map(|inner| self.text(inner)).collect(),
        }
    }

    /// Parses each string under `key`, and keeps those that parse.
    pub fn parsed<'a, T>(
        &mut self,
        parent: &'a Item,
        key: &str,
        parse: fn(&Text) -> Result<T, Diagnostic>,
    ) -> Vec<(T, &'a Text)> {
        self.texts(parent, key).into_iter().filter_map(|text| Some((self.ok(parse(text))?, text))).collect()
    }

    /// Parses the one string under `key`.
    pub fn parsed_one<'a, T>(
        &mut self,
        parent: &'a Item,
        key: &str,
        parse: fn(&Text) -> Result<T, Diagnostic>,
    ) -> Option<(T, &'a Text)> {
        let text = self.text(parent.get(key)?)?;
        Some((self.ok(parse(text))?, text))
    }
}
