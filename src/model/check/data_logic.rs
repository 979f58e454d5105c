//! `[queries]` and `[actions]`.

use super::reader::Reader;
use super::scope::{Allow, Guess, Pass, Scope};
use super::{Checker, Purpose, query_atoms};
use crate::diagnostic::Diagnostic;
use crate::model::{
    Action, Atom, ColumnId, Effect, Fact, Formula, FragileCell, Id, Kind, Model, NamedQuery, Native, Query, Reach,
    Relation, Statement, Term, Type, Var, Variable, find_relation,
};
use crate::syntax::document::{Entry, Item, Text};
use crate::syntax::vendor::Vendor;
use crate::syntax::{ast, parser};
use crate::value::counted;

pub(super) fn query(
    model: &Model,
    tree: &ast::Query,
    reader: &mut Reader,
    allow: Allow,
    broken: &[String],
) -> Option<Query> {
    let ((head, body), vars) = Scope::infer(model, reader, |scope| {
        (scope.allow, scope.broken) = (allow, broken);
        scope.unbound_hint = "put it in the head, or bind it with `exists`";
        (scope.bind(&tree.head), scope.formula(&tree.body))
    })?;
    Some(Query { vars, head, body })
}

#[derive(Clone, Copy)]
enum Progress {
    Waiting,
    /// The queries that it uses are being checked.
    Open,
    Done,
}

impl Checker<'_> {
    /// Each is checked after those that it uses.
    pub fn queries(&mut self, root: &Item) {
        let entries = self.reader.section(root, "queries");
        let trees: Vec<_> = entries.iter().map(|entry| self.query_tree(entry)).collect();
        let positions: foldhash::HashMap<&str, usize> =
            entries.iter().map(|entry| entry.key.as_str()).zip(0..).collect();
        let mut progress = vec![Progress::Waiting; entries.len()];
        let mut stack: Vec<usize> = (0..entries.len()).rev().collect();
        while let Some(&next) = stack.last() {
            let mut names = Vec::new();
            match std::mem::replace(&mut progress[next], Progress::Done) {
                Progress::Done => drop(stack.pop()),
                Progress::Open => self.named_query(&entries[next], trees[next].as_ref()),
                Progress::Waiting => {
                    progress[next] = Progress::Open;
                    trees[next].iter().for_each(|(tree, _)| query_atoms::called(&tree.body, &mut names));
                }
            }
            for name in names.into_iter().filter(|name| query_atoms::may_be_query(&self.model, &name.text)) {
                match positions.get(name.text.as_str()).map(|&used| (used, progress[used])) {
                    Some((used, Progress::Waiting)) => stack.push(used),
                    Some((_, Progress::Open)) => {
                        let error = Diagnostic::error(name.span, format!("the query `{}` uses itself", name.text));
                        self.reader.report(error.hint("for recursion, write a `sql` query with `WITH RECURSIVE`"));
                        self.broken.push(format!("query {}", self.reader.unit.qualified(&name.text)));
                    }
                    _ => {}
                }
            }
        }
    }

    /// `None` for a SQL query too.
    fn query_tree<'e>(&mut self, entry: &'e Entry) -> Option<(ast::Query, &'e Text)> {
        let item = Some(&entry.item).filter(|item| item.get("sql").is_none())?;
        let item = self.reader.described(item, &["formula", "query"]);
        let text = self.reader.text(item)?;
        Some((self.reader.ok(parser::query(text))?, text))
    }

    fn named_query(&mut self, entry: &Entry, tree: Option<&(ast::Query, &Text)>) {
        let name = self.reader.unit.qualified(&entry.key).into_owned();
        let checked = match tree {
            Some((tree, text)) => query(&self.model, tree, &mut self.reader, Allow::QUERY, &self.broken)
                .map(|query| NamedQuery { name: name.clone(), query, text: text.line(), span: text.span }),
            None => entry.item.get("sql").and_then(|_| self.sql_query(entry, &name)),
        };
        match checked {
            Some(query) => _ = self.model.by_name.queries.insert(name, self.model.queries.push(query)),
            None => self.mark_broken("query", &entry.key),
        }
    }

    /// A part's `sql` for this database.
    fn own_sql<'i>(&mut self, part: &'i Item) -> Option<&'i Item> {
        let (sql, vendor) = (part.get("sql")?, self.judge.vendor());
        let missing = Diagnostic::error(sql.span, format!("there is no SQL for `{}` here", vendor.key()))
            .hint("no SQL is translated: add that key, or name the other kind of database with --db");
        self.reader.ok(vendor.variant(sql).and_then(|variant| variant.ok_or(missing)))
    }

    fn sql_query(&mut self, entry: &Entry, name: &str) -> Option<NamedQuery> {
        self.reader.keys(&entry.item, &["sql", "color"]);
        let variant = self.own_sql(&entry.item)?;
        let text = self.reader.text(variant)?;
        let vetted = self.reader.ok(self.judge.vet(text, Purpose::Query))?;
        let mut columns = self.color(&entry.item, &vetted.columns)?;
        if columns.len() != vetted.columns.len() {
            let message = format!(
                "the query gives {}, and its `color` has {}",
                counted(vetted.columns.len(), "column"),
                columns.len()
            );
            let hint = "give each a name and a type: `color = [\"id: int\"]`";
            self.reader.report(Diagnostic::error(text.span, message).hint(hint));
            return None;
        }
        // Nothing is known of how its columns compare.
        for column in &mut columns {
            column.collation = Some(String::new());
            column.native = (self.judge.vendor() == Vendor::Postgres).then(Native::computed);
        }
        let vars = columns.iter().map(|column| Variable { name: column.name.clone(), ty: column.ty }).collect();
        let head: Vec<Var> = Var::range(0..columns.len()).collect();
        let body = Formula::Atom(Atom::new(
            self.model.relations.next_id(),
            head.iter().map(|&var| Some(Term::Var(var))).collect(),
        ));
        self.model.relations.push(Relation { sql: vetted.sql, ..Relation::new(name, Kind::Sql, columns) });
        Some(NamedQuery {
            name: name.to_owned(),
            query: Query { vars, head, body },
            text: text.line(),
            span: text.span,
        })
    }

    pub fn actions(&mut self, root: &Item) {
        for entry in self.reader.section(root, "actions") {
            match self.action(entry) {
                Some(action) => {
                    _ = self.model.by_name.actions.insert(action.name.clone(), self.model.actions.push(action))
                }
                None => self.mark_broken("action", &entry.key),
            }
        }
    }

    fn action(&mut self, entry: &Entry) -> Option<Action> {
        let (item, errors) = (&entry.item, self.reader.diagnostics.len());
        self.reader.keys(item, &["params", "del", "add", "sql"]);
        let params = self.reader.parsed(item, "params", parser::declaration);
        let facts = ["del", "add"].map(|key| self.reader.parsed(item, key, parser::inscription));
        let is_sql = item.get("sql").is_some();
        if is_sql && facts.iter().any(|facts| !facts.is_empty()) {
            self.reader.report(Diagnostic::error(entry.key_span, "an action has either `del` and `add`, or `sql`"));
        }
        let texts = self.own_sql(item).map(|variant| self.reader.listed_texts(variant)).unwrap_or_default();
        let vetted: Vec<_> = texts
            .into_iter()
            .filter_map(|text| Some((self.reader.ok(self.judge.vet(text, Purpose::Action))?, text)))
            .collect();
        let (effect, params) = Scope::infer(&self.model, &mut self.reader, |scope| {
            scope.allow = Allow::OUTPUT;
            scope.unbound_hint = "add it to the action's `params`";
            let vars = scope.bind(params.iter().map(|param| &param.0));
            let mut offset = 0;
            let mut read = |adds: bool| -> Vec<Fact> {
                facts[usize::from(adds)].iter().filter_map(|(tree, _)| scope.fact(tree, adds, &mut offset)).collect()
            };
            let (del, add) = (read(false), read(true));
            let statements = vetted.iter().map(|(vetted, text)| {
                let value = |name: &String| {
                    let at = text.text.find(&format!(":{name}")).unwrap_or(0);
                    let span = text.span_of(at..at + name.len() + 1);
                    let placeholder = ast::Expr { kind: ast::Kind::Name(name.clone()), span, height: 1 };
                    let term = scope.term(&placeholder, super::want::Want::ANY);
                    scope.for_sql(term, scope.guess(&placeholder).map(Guess::ty))
                };
                Statement { sql: vetted.sql.clone(), values: vetted.placeholders.iter().map(value).collect() }
            });
            let statements: Vec<Statement> = statements.collect();
            // A parameter that nothing gives a type takes any value.
            let used: Vec<Var> = del.iter().chain(&add).flat_map(|fact| &fact.terms).flat_map(Term::vars).collect();
            for var in vars.into_iter().filter(|var| !used.contains(var)) {
                scope.learn(var, Type::RAW, Pass::Literals);
            }
            if is_sql { Effect::Sql(statements) } else { Effect::Facts { del, add } }
        })?;
        let mut action = Action {
            name: self.reader.unit.qualified(&entry.key).into_owned(),
            params,
            effect,
            terms: Vec::new(),
            fragile: Vec::new(),
            writes: Vec::new(),
            unseen: Vec::new(),
            reads: Vec::new(),
            span: entry.key_span,
        };
        let (del, add) = action.facts();
        let values = action.statements().iter().flat_map(|statement| &statement.values);
        let terms = del.iter().chain(add).flat_map(|fact| &fact.terms).chain(values).cloned().collect();
        let cells = add.iter().flat_map(|fact| {
            fact.columns
                .iter()
                .zip(fact.offset..)
                .map(|(&column, term)| FragileCell { column: ColumnId { rel: fact.rel, column }, term })
        });
        (action.terms, action.fragile) =
            (terms, cells.filter(|cell| self.model.relations[cell.column].is_fragile()).collect());
        let (del, add) = action.facts();
        let statements = action.statements().iter().map(|statement| &statement.sql);
        Reach { writes: action.writes, unseen: action.unseen, reads: action.reads } =
            Reach::of(&self.model.relations, del.iter().chain(add).map(|fact| fact.rel), statements);
        (self.reader.diagnostics.len() == errors).then_some(action)
    }
}

impl Scope<'_> {
    fn fact(&mut self, tree: &ast::Inscription, adds: bool, offset: &mut usize) -> Option<Fact> {
        let (relations, name) = (&self.model.relations, &tree.call.name);
        if tree.count.is_some() || tree.after.is_some() {
            self.error(tree.span, "a fact has no multiplicity and no delay");
        }
        let Some(rel) = find_relation(relations, &name.text) else {
            self.unknown_table(name);
            self.mention(&tree.call);
            return None;
        };
        if relations[rel].kind != Kind::Table {
            let hint = "use a `sql` action, or write to the tables behind it";
            self.error_with(
                name.span,
                format!("`{}` is a view or a virtual table, and takes no facts", name.text),
                hint,
            );
        }
        let given = self.atom(rel, &tree.call, tree.span).args.into_iter().enumerate();
        let (columns, terms): (Vec<usize>, Vec<Term>) = given.filter_map(|(at, term)| Some((at, term?))).unzip();
        if let Some(column) =
            columns.iter().map(|&at| &relations[rel].columns[at]).find(|column| adds && column.generated)
        {
            self.error_with(
                tree.span,
                format!("the column `{}` is generated", column.name),
                "leave it out, or write `_`",
            );
        }
        *offset += columns.len();
        Some(Fact { rel, offset: *offset - columns.len(), columns, terms })
    }
}
