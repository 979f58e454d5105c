//! `[places]` and their first tokens.

use super::scope::{Allow, Scope};
use super::want::Want;
use super::{Checker, constant};
use crate::diagnostic::{Diagnostic, Span};
use crate::limits::FIRST_TOKENS;
use crate::model::{Column, FirstTokens, Kind, Outside, Place, Port, QueryId, RelId, Relation, Type};
use crate::syntax::ast::{self, Expr};
use crate::syntax::document::{Entry, Item, Node, Text};
use crate::syntax::parser;
use crate::value::{Row, Val, counted, list};

const KEYS: [&str; 6] = ["view", "color", "tokens", "order", "port", "position"];

impl Checker<'_> {
    pub fn places(&mut self, root: &Item) {
        let unit = self.reader.unit.clone();
        for entry in self.reader.section(root, "places").iter().filter(|entry| !unit.ports.contains_key(&entry.key)) {
            let (table, name) = (format!("place_{}", unit.stored(&entry.key)), unit.qualified(&entry.key));
            let error = |message: String| Diagnostic::error(entry.key_span, message);
            let clash = match self.stored_places.insert(table.to_ascii_lowercase(), name.to_string()) {
                Some(other) if other.eq_ignore_ascii_case(&name) && other != name => Some(
                    error("another place has this name, in other letter case".to_owned())
                        .hint("to SQL they are one name"),
                ),
                Some(other) => {
                    Some(error(format!("`{name}` and `{other}` would both be stored as `{table}`")).hint("rename one"))
                }
                None if self.model.by_name.places.contains_key(&*name) => {
                    Some(error(format!("another place is named `{name}`")))
                }
                None => crate::model::find_relation(&self.model.relations, &table).map(|_| {
                    error(format!("the schema already has a `{table}`"))
                        .hint("the engine keeps this place under that name: rename the place")
                }),
            };
            self.reader.diagnostics.extend(clash);
            if self.place(entry).is_none() {
                self.mark_broken("place", &entry.key);
            }
        }
    }

    /// Each must be joined to a place of its color.
    pub fn ports(&mut self, root: &Item) {
        let unit = self.reader.unit.clone();
        for entry in root.get("places").into_iter().flat_map(Item::entries) {
            let Some(Port { place: Outside { name, span }, .. }) = unit.ports.get(&entry.key) else { continue };
            self.reader.keys(&entry.item, &KEYS);
            let Some(&place) = self.model.by_name.places.get(name) else {
                if !self.broken.contains(&format!("place {name}")) {
                    self.reader.report(Diagnostic::unknown(
                        *span,
                        "place",
                        name,
                        self.model.places.iter().map(|place| place.name.as_str()),
                    ));
                    self.broken.push(format!("place {name}"));
                }
                continue;
            };
            let Some((_, columns)) = self.columns(&entry.item) else { continue };
            let [wanted, found] = [&columns, &self.model.relations[self.model.places[place].rel].columns]
                .map(|columns| list(columns.iter().map(|column| self.model.type_name(column.ty))));
            if wanted != found {
                let message = format!(
                    "type clash: the port `{}` has the color ({wanted}), and `{name}` has ({found})",
                    unit.qualified(&entry.key)
                );
                self.reader.report(
                    Diagnostic::error(*span, message)
                        .hint("a use can replace the module's types: `types = { item = \"order\" }`"),
                );
            }
        }
    }

    /// With its query, if it is a view place.
    fn columns(&mut self, place: &Item) -> Option<(Option<QueryId>, Vec<Column>)> {
        let Some(view) = place.get("view") else { return Some((None, self.color(place, &[])?)) };
        let query = self.view(place, view)?;
        let variables = self.model.queries[query].query.head_variables();
        Some((Some(query), variables.map(|variable| self.model.column(&variable.name, variable.ty)).collect()))
    }

    fn place(&mut self, entry: &Entry) -> Option<()> {
        let (item, unit) = (&entry.item, self.reader.unit.clone());
        let description = self.reader.keys(item, &KEYS);
        self.reader.flag(item, "port");
        let (query, columns) = self.columns(item)?;
        let order = item.get("order").and_then(|order| self.reader.text(order));
        if let Some(order) = order.filter(|order| !["fifo", "random"].contains(&&*order.text)) {
            self.reader.report(Diagnostic::unknown(order.span, "order", &order.text, ["fifo", "random"]));
        }
        let (rel, name, fifo) = (
            self.model.relations.next_id(),
            unit.qualified(&entry.key).into_owned(),
            order.is_some_and(|order| &*order.text == "fifo"),
        );
        let stored_as = Some(unit.stored(&entry.key)).filter(|stored| *stored != name);
        self.model
            .relations
            .push(Relation { stored_as, ..Relation::new(&name, query.map_or(Kind::Place, Kind::Answers), columns) });
        let tokens =
            item.get("tokens").filter(|_| query.is_none()).map(|tokens| self.tokens(rel, tokens)).unwrap_or_default();
        self.model.by_name.places.insert(name.clone(), self.model.places.next_id());
        let module = unit.path.clone();
        self.model.places.push(Place {
            module,
            position: self.reader.position(item),
            description,
            query,
            tokens,
            fifo,
            ..Place::new(name, rel, entry.key_span)
        });
        Some(())
    }

    fn view(&mut self, place: &Item, view: &Item) -> Option<QueryId> {
        for entry in place.entries().iter().filter(|entry| ["color", "tokens", "order"].contains(&entry.key.as_str())) {
            let error = Diagnostic::error(entry.key_span, format!("a view place has no `{}`", entry.key));
            self.reader.report(error.hint("its tokens are its query's answers"));
        }
        let text = self.reader.text(view)?;
        let unit = self.reader.unit.clone();
        let (known, name) =
            (unit.visible(self.model.queries.iter().map(|query| query.name.as_str())), unit.qualified(&text.text));
        let found = self.model.by_name.queries.get(&*name).copied();
        if found.is_none() && !self.broken.contains(&format!("query {name}")) {
            self.reader.report(Diagnostic::unknown(text.span, "query", &text.text, known));
        }
        found
    }

    /// A number, or a term over parameters.
    pub fn scalar(&mut self, item: &Item, ty: Type) -> Option<Val> {
        // `"2026-03-04"` is no subtraction.
        let literal = item.as_value().filter(|value| ty.base.is_quoted() && value.to_base(ty.base).is_ok());
        let tree = match literal {
            Some(value) => Expr { kind: ast::Kind::Literal(value), span: item.span, height: 1 },
            None => self.expression(item)?,
        };
        Scope::infer(&self.model, &mut self.reader, |scope| scope.constant(&tree, Want::exactly(ty)))?.0
    }

    /// A string as an expression, or a number as itself.
    pub fn expression(&mut self, item: &Item) -> Option<Expr> {
        match item.as_text() {
            Some(text) => self.reader.ok(parser::expression(text)),
            None => Some(Expr { kind: ast::Kind::Literal(self.reader.value(item)?), span: item.span, height: 1 }),
        }
    }

    fn tokens(&mut self, rel: RelId, item: &Item) -> Vec<FirstTokens> {
        let Node::List(items) = &item.value else {
            let plain = self.model.relations[rel].columns.is_empty().then_some(());
            let count = self.reader.expect(plain, item, "a list of tokens, each a list: `[[1, \"ann\"]]`");
            let count = count.and_then(|()| self.scalar(item, Type::INT));
            return count
                .and_then(|count| self.reader.ok(take(&mut self.room, &count, 1, item.span)))
                .map(|count| FirstTokens { token: Row::new(), count, after: None })
                .into_iter()
                .collect();
        };
        let mut tokens = Vec::new();
        for item in items {
            match item.as_text() {
                Some(text) => tokens.extend(self.generated(rel, text).unwrap_or_default()),
                None => tokens.extend(self.listed(rel, item).map(|token| FirstTokens { token, count: 1, after: None })),
            }
        }
        tokens
    }

    /// `[1, "ann"]`
    fn listed(&mut self, rel: RelId, item: &Item) -> Option<Row> {
        let cells = self.reader.list(item);
        let relation = &self.model.relations[rel];
        if cells.len() != relation.columns.len() {
            let message = format!(
                "wrong arity: `{}` has {}, not {}",
                relation.name,
                counted(relation.columns.len(), "column"),
                cells.len()
            );
            self.reader.report(Diagnostic::error(item.span, message));
            return None;
        }
        let values: Vec<Val> = cells.iter().map(|cell| self.reader.value(cell)).collect::<Option<_>>()?;
        let checked = Scope::infer(&self.model, &mut self.reader, |scope| {
            let typed = values.iter().zip(cells).zip(&relation.columns);
            typed
                .map(|((value, cell), column)| scope.literal(value, cell.span, Want::exactly(column.ty)).value(&[]))
                .collect()
        });
        checked.map(|(token, _)| token)
    }

    /// `"2 * free(1..drivers, 'north')"`
    fn generated(&mut self, rel: RelId, text: &Text) -> Option<Vec<FirstTokens>> {
        let relation = &self.model.relations[rel];
        let (tree, name) = (parser::inscription(text), self.reader.unit.visible([relation.name.as_str()]).next()?);
        let refusal = match &tree {
            Ok(tree) if tree.call.name.text == name => None,
            Ok(tree) if !tree.call.bare => {
                Some(Diagnostic::error(tree.call.name.span, format!("these are the tokens of `{name}`")))
            }
            Err(error) if text.text.contains(&format!("{name}(")) => Some(error.clone()),
            _ => {
                let hint = format!(
                    "give each token brackets of its own: `tokens = [[{}], ...]`",
                    list(relation.column_names())
                );
                Some(Diagnostic::error(text.span, "a token is a list of values").hint(hint))
            }
        };
        let tree = self.reader.ok(refusal.map_or(tree, Err))?;
        let (parts, _) = Scope::infer(&self.model, &mut self.reader, |scope| {
            let count =
                tree.count.as_ref().map_or(Some(Val::Int(1)), |count| scope.constant(count, Want::exactly(Type::INT)));
            let mut cells = vec![(Val::Null, None); relation.columns.len()];
            for (at, expr) in scope.arrange(relation, &tree.call, tree.span) {
                let want = Want::exactly(relation.columns[at].ty);
                cells[at] = match &expr.kind {
                    ast::Kind::Range(low, high) => (scope.constant(low, want)?, Some(scope.constant(high, want)?)),
                    _ => (scope.constant(expr, want)?, None),
                };
            }
            Some((count?, cells, tree.after.as_ref().map(|delay| scope.delay(delay))))
        })?;
        let (count, cells, after) = parts?;
        let mut ranges = Vec::new();
        for (at, cell) in cells.iter().enumerate() {
            match *cell {
                (Val::Int(low), Some(Val::Int(high))) => ranges.push((at, low..=high)),
                (_, Some(_)) => self.reader.report(Diagnostic::error(tree.span, "a range needs ints")),
                (_, None) => {}
            }
        }
        let tuples = ranges.iter().fold(1u64, |product, (_, range)| product.saturating_mul(range.size_hint().0 as u64));
        let count =
            self.reader.ok(take(&mut self.room, &count, tuples, tree.span)).filter(|&count| count > 0 && tuples > 0)?;
        let mut tokens: Vec<Row> = vec![cells.into_iter().map(|cell| cell.0).collect()];
        for (at, range) in ranges {
            let with = |token: &Row, value| {
                Row::from_iter(
                    token[..at].iter().cloned().chain([Val::Int(value)]).chain(token[at + 1..].iter().cloned()),
                )
            };
            tokens = tokens.iter().flat_map(|token| range.clone().map(move |value| with(token, value))).collect();
        }
        Some(tokens.into_iter().map(|token| FirstTokens { token, count, after: after.clone() }).collect())
    }
}

/// Counts `count` copies of `tuples` tokens against the limit.
fn take(room: &mut u64, count: &Val, tuples: u64, span: Span) -> Result<u32, Diagnostic> {
    let &Val::Int(count @ 0..) = count else {
        return Err(Diagnostic::error(span, format!("a number of tokens must be at least 0, and this is {count}")));
    };
    let left = room.checked_sub((count as u64).saturating_mul(tuples));
    *room =
        left.ok_or_else(|| Diagnostic::error(span, format!("more first tokens than the limit of {FIRST_TOKENS}")))?;
    Ok(count as u32)
}

impl Scope<'_> {
    /// The value of a term over parameters alone.
    pub fn constant(&mut self, expr: &Expr, want: Want) -> Option<Val> {
        let outer = (self.allow, self.unbound_hint);
        (self.allow, self.unbound_hint) = (Allow::GUARD, "only literals and `[params]` stand here");
        let term = self.term(expr, want);
        (self.allow, self.unbound_hint) = outer;
        if !term.is_constant() {
            self.error(expr.span, "only literals and `[params]` stand here");
            return None;
        }
        constant(&term).map_err(|error| self.error(expr.span, error.to_string())).ok()
    }
}
