//! Which of the application's tables and columns the net has to do with. The engine keeps off all others.

use super::Checker;
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{ColumnId, Formula, Kind, Query, RelId, Relations, Usage, UserSql, reached};
use crate::syntax::document::Item;

/// `*` stands for any text, and `?` for one character. As in SQL, the letter case does not count.
fn matches(pattern: &str, name: &str) -> bool {
    let name: Vec<char> = name.to_ascii_lowercase().chars().collect();
    // Whether the pattern so far matches the name's first so many characters.
    let mut reaches: Vec<bool> = (0..=name.len()).map(|length| length == 0).collect();
    for wanted in pattern.to_ascii_lowercase().chars() {
        let first = reaches.iter().position(|&reached| reached);
        let next = |length: usize| match wanted {
            '*' => first.is_some_and(|first| first <= length),
            _ => length > 0 && reaches[length - 1] && (wanted == '?' || name[length - 1] == wanted),
        };
        reaches = (0..=name.len()).map(next).collect();
    }
    reaches[name.len()]
}

/// The error of a net that names a table which its `tables` leave out.
pub(super) fn left_out(name: &str, span: Span) -> Diagnostic {
    Diagnostic::error(span, format!("`{name}` is not among the net's `tables`")).hint(match name.split_once('.') {
        Some((schema, _)) => format!("add it there, as in `tables = [\"*\", \"{schema}.*\"]`"),
        None => "add it there".to_owned(),
    })
}

impl Checker<'_> {
    /// The top-level `tables`.
    pub fn tables(&mut self, root: &Item) {
        if root.get("tables").is_none() {
            return;
        }
        let patterns = self.reader.texts(root, "tables");
        let relations = &mut self.model.relations;
        for pattern in patterns.iter().filter(|pattern| !pattern.text.contains(['*', '?'])) {
            if !relations.iter().any(|table| matches(&pattern.text, &table.name)) {
                let known = relations.iter().map(|table| table.name.as_str());
                self.reader.report(Diagnostic::unknown(pattern.span, "table", &pattern.text, known));
            }
        }
        for table in relations.iter_mut().filter(|table| table.kind == Kind::Table) {
            // A table of another schema counts only by a pattern that names a schema.
            let mut fitting = patterns.iter().filter(|pattern| table.schema.is_none() || pattern.text.contains('.'));
            table.is_left_out = !fitting.any(|pattern| matches(&pattern.text, &table.name));
        }
    }

    pub fn usage(&mut self) {
        let clocked = self
            .model
            .places
            .entries()
            .filter(|&(id, _)| self.model.reads_clock(id))
            .filter_map(|(_, place)| place.query);
        self.model.clocked_tables =
            clocked.flat_map(|query| self.model.queries[query].query.body.relations()).collect();
        let (model, mut notes) =
            (&self.model, Notes { relations: &self.model.relations, columns: Vec::new(), tables: Vec::new() });
        for (id, named) in model.queries.entries() {
            let is_shown = model.places.iter().any(|place| place.query == Some(id));
            notes.query(&named.query, if is_shown { Usage::Read } else { Usage::Named }, named.span);
        }
        for constraint in &model.constraints {
            constraint.span.inspect(|&span| notes.query(&constraint.violations, Usage::Read, span));
        }
        for property in &model.properties {
            property
                .formula
                .leaves()
                .into_iter()
                .for_each(|formula| notes.formula(formula, Usage::Named, Span::default()));
        }
        model
            .alerts
            .iter()
            .map(|alert| &alert.assertion)
            .for_each(|assertion| notes.formula(&assertion.formula, Usage::Named, assertion.span));
        for action in &model.actions {
            let (del, add) = action.facts();
            for (facts, usage) in [(del, Usage::Read), (add, Usage::Named)] {
                facts.iter().for_each(|fact| notes.note(fact.rel, fact.columns.iter().copied(), usage, action.span));
            }
            action.statements().iter().for_each(|statement| notes.sql(&statement.sql, action.span));
        }
        for &(ColumnId { rel, column }, span) in &self.reader.named_in_vain {
            notes.note(rel, [column].into_iter(), Usage::Named, span);
        }
        let Notes { columns, tables, .. } = notes;
        for (rel, span) in tables {
            let table = &mut self.model.relations[rel];
            if !std::mem::replace(&mut table.is_named, true) && table.is_left_out {
                self.reader.report(left_out(&table.name, span));
            }
        }
        for (ColumnId { rel, column }, usage, span) in columns {
            let column = &mut self.model.relations[rel].columns[column];
            if column.is_private && column.usage == Usage::Unnamed && usage == Usage::Read {
                let message =
                    format!("`{}` cannot be read without your application's own function or collation", column.name);
                self.reader.report(Diagnostic::error(span, message));
            }
            column.note_use(usage, span);
        }
    }
}

struct Notes<'a> {
    relations: &'a Relations,
    columns: Vec<(ColumnId, Usage, Span)>,
    tables: Vec<(RelId, Span)>,
}

impl Notes<'_> {
    fn note(&mut self, rel: RelId, columns: impl Iterator<Item = usize>, usage: Usage, span: Span) {
        self.tables.push((rel, span));
        self.columns.extend(columns.map(|column| (ColumnId { rel, column }, usage, span)));
    }

    fn query(&mut self, query: &Query, usage: Usage, span: Span) {
        self.formula(&query.body, usage, span);
    }

    fn formula(&mut self, formula: &Formula, usage: Usage, span: Span) {
        formula.walk(&mut |part| {
            let Formula::Atom(atom) = part else { return };
            self.note(atom.rel, (0..atom.args.len()).filter(|&column| atom.args[column].is_some()), usage, span);
            if self.relations[atom.rel].is_opaque() {
                self.sql(&self.relations[atom.rel].sql, span);
            }
        });
    }

    /// Also what the views that it names name.
    fn sql(&mut self, sql: &UserSql, span: Span) {
        let relations = self.relations;
        let all = reached(relations, sql.tables());
        let views = all.iter().filter(|&&rel| relations[rel].is_opaque()).map(|&rel| &relations[rel].sql);
        let names: Vec<&String> = views.chain([sql]).flat_map(|sql| &sql.columns).collect();
        for &rel in &all {
            self.note(rel, names.iter().filter_map(|name| relations[rel].column_named(name)), Usage::Named, span);
        }
    }
}
