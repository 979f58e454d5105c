//! `[types]`, colors and `[objects]`.

use super::Checker;
use super::scope::type_named;
use super::stored::{BASES, misfit};
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{
    Affinity, Column, ColumnId, ColumnName, Form, Kind, Outside, Type, TypeDef, Unit, Usage, find_relation,
};
use crate::syntax::ast::Name;
use crate::syntax::document::{Item, Text};
use crate::syntax::parser;
use crate::syntax::vendor::Vendor;
use crate::value::{Base, Val};

pub(super) fn name_in(text: &Text) -> Name {
    Name { text: text.text.trim().to_owned(), span: text.span }
}

impl Checker<'_> {
    pub fn types(&mut self, root: &Item) {
        for entry in self.reader.section(root, "types") {
            self.reader.keys(&entry.item, &["base", "columns", "values", "scale", "stored"]);
            if self
                .model
                .types
                .iter()
                .any(|other| other.name == entry.key && !other.ty.is_named() && !other.ty.base.is_quoted())
            {
                self.reader.report(Diagnostic::error(entry.key_span, format!("the type `{}` is built in", entry.key)));
                continue;
            }
            let (unit, name) = (self.reader.unit.clone(), self.reader.unit.qualified(&entry.key).into_owned());
            if let Some(Outside { name, span }) = unit.types.get(&entry.key) {
                self.reader.ok(type_named(&self.model, &Unit::default(), &Name { text: name.clone(), span: *span }));
                continue;
            }
            let texts = self.reader.texts(&entry.item, "columns");
            let columns: Vec<_> =
                texts.into_iter().filter_map(|text| Some((self.column(text, false)?, text.span))).collect();
            let base = self.base(entry.key_span, &entry.item, columns.first().map(|column| column.0));
            let first = columns.first().map(|&(column, _)| &self.model.relations[column]);
            let (base, form) = match self.judge.vendor() {
                Vendor::Sqlite => self.reader.stored(&entry.item, entry.key_span, base),
                Vendor::Postgres => self.reader.stored_natively(&entry.item, entry.key_span, base, first),
            };
            let mut ty = Type { id: self.model.types.next_id(), base };
            let values = entry.item.get("values").map(|item| self.values(item, base));
            // A column has one type, however often a module that names it is used.
            let is_same = |other: &Type| {
                !unit.path.is_empty() && other.is_named() && other.base == base && *self.model.form(*other) == form
            };
            match columns.iter().map(|&(column, _)| self.model.relations[column].ty).find(is_same) {
                Some(same) => ty = *self.model.by_name.same_types.entry(name).or_insert(same),
                None => drop(self.model.types.push(TypeDef { name, ty, form, values })),
            }
            for (column, span) in columns {
                self.spread(column, ty, span);
                let table = &mut self.model.relations[column.rel];
                table.columns[column.column].note_use(Usage::Named, span);
                table.is_named = !table.is_left_out;
            }
        }
    }

    /// The stated base, or else that of the first column or value.
    fn base(&mut self, span: Span, item: &Item, column: Option<ColumnId>) -> Base {
        let found = match item.get("base").and_then(|item| self.reader.text(item)) {
            Some(text) => BASES
                .into_iter()
                .find(|base| base.name() == text.text.trim())
                .ok_or_else(|| Diagnostic::unknown(text.span, "base", &text.text, BASES.map(Base::name))),
            None => column
                .map(|column| self.model.relations[column].ty.base)
                .filter(|&base| base != Base::Raw)
                .or_else(|| super::guess::base_of(&self.reader.list(item.get("values")?).first()?.as_value()?))
                .ok_or_else(|| Diagnostic::error(span, "this type has no base").hint("add `base = \"int\"`")),
        };
        self.reader.ok(found).unwrap_or(Base::Int)
    }

    pub fn values(&mut self, item: &Item, base: Base) -> Vec<Val> {
        let mut seen = std::collections::HashSet::new();
        let items = self.reader.list(item);
        self.reader.expect(items.first(), item, "at least one value");
        let what = format!("a value of type {}", base.name());
        let values = items.iter().filter_map(|item| {
            self.reader.expect(item.as_value().and_then(|value| value.into_base(base)), item, &what)
        });
        values.filter(|value| seen.insert(value.clone())).collect()
    }

    /// Resolves `Table.column`, or with `places` also `place.column`.
    fn column(&mut self, text: &Text, places: bool) -> Option<ColumnId> {
        let relations = &self.model.relations;
        let unquoted = |name: &str| name.trim().trim_matches(['"', '[', ']', '`']).to_owned();
        let relation = |name: &str| {
            let place = || {
                self.model
                    .by_name
                    .places
                    .get(&*self.reader.unit.place(name))
                    .filter(|_| places)
                    .map(|&id| self.model.places[id].rel)
            };
            find_relation(relations, name).or_else(place)
        };
        let mut splits =
            text.text.match_indices('.').map(|(at, _)| (unquoted(&text.text[..at]), unquoted(&text.text[at + 1..])));
        let found = match splits.clone().find_map(|(table, column)| Some((relation(&table)?, column))) {
            Some((rel, name)) => relations[rel]
                .column_named(&name)
                .map(|column| ColumnId { rel, column })
                .ok_or_else(|| Diagnostic::unknown(text.span, "column", &name, relations[rel].column_names())),
            None => Err(match splits.next() {
                Some((table, _)) => Diagnostic::unknown(
                    text.span,
                    "table",
                    &table,
                    relations.iter().map(|relation| relation.name.as_str()),
                ),
                None => Diagnostic::error(text.span, "expected `Table.column`"),
            }),
        };
        self.reader.ok(found)
    }

    /// Gives the type to a column, and to every column that foreign keys tie to it.
    fn spread(&mut self, first: ColumnId, ty: Type, span: Span) {
        let relations = &self.model.relations;
        let mut ties = Vec::new();
        for (rel, table) in relations.entries() {
            for key in &table.foreign_keys {
                let Some((parent, columns)) = key.target(relations) else { continue };
                ties.extend(
                    key.columns
                        .iter()
                        .zip(columns)
                        .map(|(&from, to)| (ColumnId { rel, column: from }, ColumnId { rel: parent, column: to })),
                );
            }
        }
        let mut open = vec![first];
        while let Some(reached @ ColumnId { rel, column: at }) = open.pop() {
            let relation = &self.model.relations[rel];
            let column = &relation.columns[at];
            let name = format!("{}.{}", relation.name, column.name);
            // SQLite keeps a value of any base as it is in these columns.
            let open_to_all = column.ty.base != Base::Int && column.affinity == Affinity::Numeric;
            let convertible = column.ty.base == ty.base || column.ty == Type::RAW || open_to_all;
            let flag = (column.ty.base, ty.base) == (Base::Int, Base::Bool);
            let form = self.model.form(ty).clone();
            let is_recoded = column.native.is_none() && (ty.base.is_quoted() || form != Form::Working);
            let fits = column.class().map_or(convertible || flag || is_recoded, |class| class.holds(ty.base, &form));
            if column.ty == ty {
                continue;
            } else if column.ty.is_named() {
                let message = format!("`{name}` already has the type {}", self.model.type_name(column.ty));
                self.reader.report(Diagnostic::error(span, message).hint("a type spreads along foreign keys"));
            } else if let Some((cause, hint)) = misfit(column, ty.base, &form).filter(|_| is_recoded) {
                self.reader.report(
                    Diagnostic::error(span, format!("`{name}` cannot keep this type as it is stored: it {cause}"))
                        .hint(hint),
                );
            } else if fits {
                let parent = ties.iter().find(|tie| tie.0 == reached && matches!(form, Form::UuidText(_)));
                let spelt_like = parent.map(|&(_, key)| ColumnName {
                    table: self.model.relations[key.rel].name.clone(),
                    column: self.model.relations[key].name.clone(),
                });
                let column = &mut self.model.relations[rel].columns[at];
                (column.ty, column.form, column.spelt_like) = (ty, form, spelt_like);
                open.extend(ties.iter().filter(|tie| tie.0 == reached).map(|tie| tie.1));
                open.extend(ties.iter().filter(|tie| tie.1 == reached).map(|tie| tie.0));
            } else if reached == first {
                let message = format!("type clash: `{name}` holds {}, not {}", column.ty.base.name(), ty.base.name());
                self.reader.report(Diagnostic::error(span, message));
            }
        }
    }

    /// Reads `["ticket: int", "emp: string"]`. A bare type takes its name from `names`, or from its position.
    pub fn color(&mut self, item: &Item, names: &[String]) -> Option<Vec<Column>> {
        let errors = self.reader.diagnostics.len();
        let mut columns: Vec<Column> = Vec::new();
        for (at, (binder, _)) in self.reader.parsed(item, "color", parser::declaration).into_iter().enumerate() {
            let Some(ty) =
                self.reader.ok(type_named(&self.model, &self.reader.unit, binder.ty.as_ref().unwrap_or(&binder.name)))
            else {
                continue;
            };
            let unnamed = || names.get(at).cloned().unwrap_or_else(|| format!("c{}", at + 1));
            let name = if binder.ty.is_some() { binder.name.text } else { unnamed() };
            if name.starts_with('_') || name.is_empty() {
                let error = Diagnostic::error(binder.name.span, "a column's name must not be empty or start with `_`");
                self.reader.report(error.hint("such columns are the engine's own"));
            } else if columns.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
                self.reader
                    .report(Diagnostic::error(binder.name.span, format!("the column `{name}` is declared twice")));
            } else if at == crate::limits::VARIABLES {
                self.reader.report(Diagnostic::error(binder.name.span, format!("more columns than the limit of {at}")));
                break;
            }
            columns.push(self.model.column(name, ty));
        }
        (self.reader.diagnostics.len() == errors).then_some(columns)
    }

    pub fn objects(&mut self, root: &Item) {
        let Some(section) = root.get("objects") else { return };
        for entry in self.reader.section(root, "objects") {
            let texts = if entry.item.entries().is_empty() {
                self.reader.texts(section, &entry.key)
            } else {
                self.reader.keys(&entry.item, &["columns"]);
                self.reader.texts(&entry.item, "columns")
            };
            let columns = texts.into_iter().filter_map(|text| self.column(text, true)).collect();
            self.model.objects.push((self.reader.unit.qualified(&entry.key).into_owned(), columns));
        }
    }

    /// Fills in which tables each of the user's views depends on.
    pub fn view_reads(&mut self) {
        for rel in self.model.relations.ids() {
            if matches!(self.model.relations[rel].kind, Kind::View | Kind::Sql) {
                let (relations, view) = (&self.model.relations, &self.model.relations[rel]);
                // A virtual table names itself, since it can be written to.
                let reads = crate::model::reached(relations, view.sql.reads.iter().map(String::as_str));
                self.model.relations[rel].reads = reads;
            }
        }
    }
}
