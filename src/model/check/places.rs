//! `[places]` and their first tokens.

use super::scope::{Allow, Scope};
use super::want::Want;
use super::{Checker, constant};
use crate::diagnostic::{Diagnostic, Span};
use crate::limits::FIRST_TOKENS;
use crate::model::{Kind, Place, QueryId, RelId, Relation, Type};
use crate::syntax::ast::{self, Expr};
use crate::syntax::document::{Entry, Item, Node, Text};
use crate::syntax::parser;
use crate::value::{Row, Val, counted, list};

impl Checker<'_> {
    pub fn places(&mut self, root: &Item) {
        let mut room = FIRST_TOKENS;
        let mut names = std::collections::HashSet::new();
        for entry in self.reader.section(root, "places") {
            let table = format!("place_{}", entry.key);
            if !names.insert(entry.key.to_ascii_lowercase()) {
                let error = Diagnostic::error(entry.key_span, "another place has this name, in other letter case");
                self.reader.report(error.hint("to SQL they are one name"));
            } else if crate::model::find_relation(&self.model.relations, &table).is_some() {
                let error = Diagnostic::error(entry.key_span, format!("the schema already has a `{table}`"));
                self.reader.report(error.hint("the engine keeps this place under that name: rename the place"));
            }
            if self.place(entry, &mut room).is_none() {
                self.mark_broken("place", &entry.key);
            }
        }
    }

    fn place(&mut self, entry: &Entry, room: &mut u64) -> Option<()> {
        let item = &entry.item;
        let description = self.reader.keys(item, &["view", "color", "tokens", "order"]);
        let query = match item.get("view") {
            Some(view) => Some(self.view(item, view)?),
            None => None,
        };
        let (kind, columns) = match query {
            Some(id) => {
                let variables = self.model.queries[id].query.head_variables();
                (Kind::Answers(id), variables.map(|variable| self.model.column(&variable.name, variable.ty)).collect())
            }
            None => (Kind::Place, self.color(item, &[])?),
        };
        let order = item.get("order").and_then(|order| self.reader.text(order));
        if let Some(order) = order.filter(|order| !["fifo", "random"].contains(&&*order.text)) {
            self.reader.report(Diagnostic::unknown(order.span, "order", &order.text, ["fifo", "random"]));
        }
        let (rel, name, fifo) =
            (self.model.relations.next_id(), entry.key.clone(), order.is_some_and(|order| &*order.text == "fifo"));
        self.model.relations.push(Relation::new(&name, kind, columns));
        let tokens = item
            .get("tokens")
            .filter(|_| query.is_none())
            .map(|tokens| self.tokens(rel, tokens, room))
            .unwrap_or_default();
        let id = self.model.places.push(Place { name, description, rel, query, tokens, fifo, span: entry.key_span });
        self.model.by_name.places.insert(entry.key.clone(), id);
        Some(())
    }

    fn view(&mut self, place: &Item, view: &Item) -> Option<QueryId> {
        for entry in place.entries().iter().filter(|entry| ["color", "tokens", "order"].contains(&entry.key.as_str())) {
            let error = Diagnostic::error(entry.key_span, format!("a view place has no `{}`", entry.key));
            self.reader.report(error.hint("its tokens are its query's answers"));
        }
        let text = self.reader.text(view)?;
        let known = self.model.queries.iter().map(|query| query.name.as_str());
        let found = self.model.by_name.queries.get(&*text.text).copied();
        if found.is_none() && !self.broken.contains(&format!("query {}", text.text)) {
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

    fn tokens(&mut self, rel: RelId, item: &Item, room: &mut u64) -> Vec<(Row, u32)> {
        let Node::List(items) = &item.value else {
            let plain = self.model.relations[rel].columns.is_empty().then_some(());
            let count = self.reader.expect(plain, item, "a list of tokens, each a list: `[[1, \"ann\"]]`");
            let count = count.and_then(|()| self.scalar(item, Type::INT));
            return count
                .and_then(|count| self.reader.ok(take(room, &count, 1, item.span)))
                .map(|count| (Row::new(), count))
                .into_iter()
                .collect();
        };
        let mut tokens = Vec::new();
        for item in items {
            match item.as_text() {
                Some(text) => tokens.extend(self.generated(rel, text, room).unwrap_or_default()),
                None => tokens.extend(self.listed(rel, item).map(|token| (token, 1))),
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
    fn generated(&mut self, rel: RelId, text: &Text, room: &mut u64) -> Option<Vec<(Row, u32)>> {
        let relation = &self.model.relations[rel];
        let tree = parser::inscription(text);
        let refusal = match &tree {
            Ok(ast::Inscription { after: Some(delay), .. }) => Some(
                Diagnostic::error(delay.span, "a first token cannot be delayed")
                    .hint("put it in a place before this one, from which a transition delays it"),
            ),
            Ok(tree) if tree.call.name.text == relation.name => None,
            Ok(tree) if !tree.call.bare => {
                Some(Diagnostic::error(tree.call.name.span, format!("these are the tokens of `{}`", relation.name)))
            }
            Err(error) if text.text.contains(&format!("{}(", relation.name)) => Some(error.clone()),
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
            for (at, expr) in scope.arrange(rel, &tree.call, tree.span) {
                let want = Want::exactly(relation.columns[at].ty);
                cells[at] = match &expr.kind {
                    ast::Kind::Range(low, high) => (scope.constant(low, want)?, Some(scope.constant(high, want)?)),
                    _ => (scope.constant(expr, want)?, None),
                };
            }
            Some((count?, cells))
        })?;
        let (count, cells) = parts?;
        let mut ranges = Vec::new();
        for (at, cell) in cells.iter().enumerate() {
            match *cell {
                (Val::Int(low), Some(Val::Int(high))) => ranges.push((at, low..=high)),
                (_, Some(_)) => self.reader.report(Diagnostic::error(tree.span, "a range needs ints")),
                (_, None) => {}
            }
        }
        let tuples = ranges.iter().fold(1u64, |product, (_, range)| product.saturating_mul(range.size_hint().0 as u64));
        let count = self.reader.ok(take(room, &count, tuples, tree.span)).filter(|&count| count > 0 && tuples > 0)?;
        let mut tokens: Vec<(Row, u32)> = vec![(cells.into_iter().map(|cell| cell.0).collect(), count)];
        for (at, range) in ranges {
            let with = |token: &Row, value| {
                Row::from_iter(
                    token[..at].iter().cloned().chain([Val::Int(value)]).chain(token[at + 1..].iter().cloned()),
                )
            };
            tokens = tokens
                .iter()
                .flat_map(|(token, _)| range.clone().map(move |value| (with(token, value), count)))
                .collect();
        }
        Some(tokens)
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
