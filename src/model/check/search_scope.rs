//! `[scope]`.

use super::Checker;
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{Kind, Type, find_relation};
use crate::syntax::document::{Item, Node};

/// `first.remind = 2` is a table within a table.
fn flattened<'a>(table: &'a Item, prefix: &str, limits: &mut Vec<(String, Span, &'a Item)>) {
    for entry in table.entries() {
        let name = format!("{prefix}{}", entry.key);
        match entry.item.value {
            Node::Table(_) => flattened(&entry.item, &format!("{name}."), limits),
            _ => limits.push((name, entry.key_span, &entry.item)),
        }
    }
}

impl Checker<'_> {
    pub fn search_scope(&mut self, root: &Item) {
        let Some(scope) = root.get("scope") else { return };
        self.reader.keys(scope, &["firings", "tokens", "rows"]);
        for (key, what) in [("firings", "transition"), ("tokens", "place"), ("rows", "table")] {
            let mut limits = Vec::new();
            self.reader.section(scope, key);
            scope.get(key).inspect(|table| flattened(table, "", &mut limits));
            for (name, span, item) in limits {
                let Some(limit) = self.scalar(item, Type::INT) else { continue };
                let limit = limit.steps().and_then(|limit| u32::try_from(limit).ok());
                let Some(limit) = self.reader.expect(limit, item, "a limit from 0 to 4294967295") else { continue };
                if let Err(error) = self.limit(what, &name, span, limit)
                    && !self.broken.contains(&format!("{what} {name}"))
                {
                    self.reader.report(error);
                }
            }
        }
    }

    fn limit(&mut self, what: &str, name: &str, span: Span, limit: u32) -> Result<(), Diagnostic> {
        let model = &mut self.model;
        let unknown =
            |known: Vec<&String>| Diagnostic::unknown(span, what, name, known.into_iter().map(String::as_str));
        if what == "transition" {
            let found = model.by_name.transitions.get(name).map(|&id| model.start_of(id));
            let id =
                found.ok_or_else(|| unknown(model.written_transitions().map(|(_, known)| &known.name).collect()))?;
            model.scope.firings.insert(id, limit);
            return Ok(());
        }
        let rel = if what == "place" {
            let found = model.control_places().find(|place| place.name == name).map(|place| place.rel);
            if found.is_none() && model.by_name.places.contains_key(name) {
                return Err(
                    Diagnostic::error(span, format!("`{name}` is a view place")).hint("limit the `rows` of its table")
                );
            }
            found.ok_or_else(|| unknown(model.control_places().map(|place| &place.name).collect()))?
        } else {
            let found = find_relation(&model.relations, name).filter(|&rel| model.relations[rel].kind == Kind::Table);
            found.ok_or_else(|| unknown(model.tables().map(|(_, table)| &table.name).collect()))?
        };
        model.scope.sizes.insert(rel, limit);
        Ok(())
    }
}
