//! `[queries]` and `[actions]`.

use super::reader::Reader;
use super::scope::{Allow, Guess, Pass, Scope};
use super::{Checker, Purpose};
use crate::diagnostic::Diagnostic;
use crate::model::{
    Action, Atom, ColumnId, Effect, Fact, Formula, FragileCell, Id, Kind, Model, NamedQuery, Query, Reach, Relation,
    Statement, Term, Type, Var, Variable, find_relation,
};
use crate::syntax::ast;
use crate::syntax::document::{Entry, Item};
use crate::syntax::parser;
use crate::value::counted;

pub(super) fn query(model: &Model, tree: &ast::Query, reader: &mut Reader) -> Option<Query> {
    let ((head, body), vars) = Scope::infer(model, reader, |scope| {
        scope.allow = Allow::QUERY;
        scope.unbound_hint = "put it in the head, or bind it with `exists`";
        (scope.bind(&tree.head), scope.formula(&tree.body))
    })?;
    Some(Query { vars, head, body })
}

impl Checker<'_> {
    pub fn queries(&mut self, root: &Item) {
        for entry in self.reader.section(root, "queries") {
            let checked =
                if entry.item.get("sql").is_some() { self.sql_query(entry) } else { self.formula_query(entry) };
            match checked {
                Some(query) => _ = self.model.by_name.queries.insert(entry.key.clone(), self.model.queries.push(query)),
                None => self.mark_broken("query", &entry.key),
            }
        }
    }

    fn formula_query(&mut self, entry: &Entry) -> Option<NamedQuery> {
        let item = self.reader.described(&entry.item, &["formula", "query"]);
        let text = self.reader.text(item)?;
        let tree = self.reader.ok(parser::query(text))?;
        let query = query(&self.model, &tree, &mut self.reader)?;
        Some(NamedQuery { name: entry.key.clone(), query, text: text.line(), span: text.span })
    }

    fn sql_query(&mut self, entry: &Entry) -> Option<NamedQuery> {
        self.reader.keys(&entry.item, &["sql", "color"]);
        let text = self.reader.text(entry.item.get("sql")?)?;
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
        columns.iter_mut().for_each(|column| column.collation = Some(String::new()));
        let vars = columns.iter().map(|column| Variable { name: column.name.clone(), ty: column.ty }).collect();
        let head: Vec<Var> = Var::range(0..columns.len()).collect();
        let body = Formula::Atom(Atom::new(
            self.model.relations.next_id(),
            head.iter().map(|&var| Some(Term::Var(var))).collect(),
        ));
        self.model.relations.push(Relation { sql: vetted.sql, ..Relation::new(&entry.key, Kind::Sql, columns) });
        Some(NamedQuery {
            name: entry.key.clone(),
            query: Query { vars, head, body },
            text: text.line(),
            span: text.span,
        })
    }

    pub fn actions(&mut self, root: &Item) {
        for entry in self.reader.section(root, "actions") {
            match self.action(entry) {
                Some(action) => {
                    _ = self.model.by_name.actions.insert(entry.key.clone(), self.model.actions.push(action))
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
        let texts = self.reader.texts(item, "sql");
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
            name: entry.key.clone(),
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
