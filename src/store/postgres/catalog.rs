//! The user's schema, and the judgement of the user's SQL.

use super::Postgres;
use super::script::{Author, diagnostic};
use crate::diagnostic::Diagnostic;
use crate::error::Result;
use crate::model::check::{Purpose, SqlJudge, Vetted};
use crate::model::{ForeignKey, Formula, Id, RelId, Relation, Relations, UserSql, Var};
use crate::sql::postgres::checks::plain;
use crate::sql::{checks, name_of, quote};
use crate::store::{Catalog, FirstRows, Intent, Rehearsal, ScriptError};
use crate::syntax::ast::Cmp;
use crate::syntax::document::Text;
use crate::syntax::postgres_tokens::{placeholders, replaced, statements, tokens};
use crate::syntax::vendor::Vendor;
use crate::value::{Base, Named, join, list};

/// The server has no limit that the net's own would not meet first.
struct Unlimited;

impl Rehearsal for Unlimited {
    fn stage(&mut self, _: &Relations, _: &mut dyn Iterator<Item = RelId>) -> Result<()> {
        Ok(())
    }

    fn check_limits(&mut self, _: &str) -> Result<()> {
        Ok(())
    }
}

impl Catalog for Postgres {
    fn reserve_places(&self, names: &[String]) {
        *self.reserved.borrow_mut() = names.iter().map(|name| format!("place_{name}")).collect();
    }

    fn is_engines(&self, name: &str) -> bool {
        name.starts_with("dbnet_") || self.reserved.borrow().iter().any(|place| place.eq_ignore_ascii_case(name))
    }

    fn tables(&self) -> Result<Relations> {
        self.read_tables(|name, is_beside_net| !(is_beside_net && self.is_engines(name)))
    }

    fn run_script(&self, text: &Text, params: &Named, rows: FirstRows) -> Result<(), ScriptError> {
        self.run_users(text, params, rows, Author::Schema)
    }

    fn run_as_application(&self, text: &Text, params: &Named) -> Result<(), ScriptError> {
        self.link().ask_all(Vec::new()).map_err(ScriptError::Database)?;
        self.open_as(Intent::Write);
        let ran = self.run_users(text, params, FirstRows::Insert, Author::Application);
        let kept =
            ran.and_then(|()| self.link().commit(Vec::new(), Vec::new()).map(drop).map_err(ScriptError::Database));
        self.link().rollback();
        self.transaction.has_writes.set(false);
        kept
    }

    fn rehearsal(&self) -> Result<Box<dyn Rehearsal>> {
        Ok(Box::new(Unlimited))
    }
}

impl SqlJudge for Postgres {
    fn vendor(&self) -> Vendor {
        Vendor::Postgres
    }

    /// By its tokens, and then by the server's own parser. What a role may not do, the server refuses when it runs.
    fn vet(&self, text: &Text, purpose: Purpose) -> Result<Vetted, Diagnostic> {
        let range = match statements(&text.text).as_slice() {
            [one] => one.clone(),
            [] => return Err(Diagnostic::error(text.span, "expected a SQL statement")),
            [_, second, ..] => {
                let error = Diagnostic::error(text.span_of(second.clone()), "only one statement stands in a string");
                return Err(error.hint("an action takes a list: `sql = [\"...\", \"...\"]`"));
            }
        };
        let (written, error) = (&text.text[range.clone()], |message: &str| Err(Diagnostic::error(text.span, message)));
        let (sql, holes) = (self.known.borrow().survey(written), placeholders(written));
        let starts =
            |words: &[&str]| tokens(written).next().is_some_and(|first| words.iter().any(|word| first.is(word)));
        match purpose {
            _ if tokens(written).any(|token| token.text.starts_with('$') && !token.text.ends_with('$')) => {
                return error("a parameter is written `:name`");
            }
            _ if let Some(table) = sql.writes.iter().find(|table| self.is_engines(table)) => {
                return error(&format!("{table} is the engine's, and out of a net's reach"));
            }
            Purpose::Query if !starts(&["select", "with", "values", "table", "("]) || !sql.writes.is_empty() => {
                return error("a query only reads: it must be a `SELECT`");
            }
            Purpose::Query if !holes.is_empty() => return error("a query becomes a view, which takes no parameter"),
            // A `SELECT` may call a function that does.
            Purpose::Action
                if !starts(&["insert", "update", "delete", "merge", "with", "select"]) || sql.writes.is_empty() =>
            {
                return error("an action only inserts, updates and deletes");
            }
            _ => {}
        }
        let sent =
            replaced(written, holes.iter().zip(1..).map(|(range, number)| (range.clone(), format!("${number}"))));
        let described = self.link().describe(&sent).map_err(|error| Diagnostic::error(text.span, error.to_string()))?;
        let columns = described.map_err(|complaint| diagnostic(&complaint, text, range, &sent))?.columns;
        Ok(Vetted {
            sql,
            columns,
            placeholders: holes.into_iter().map(|range| written[range][1..].to_owned()).collect(),
        })
    }

    fn orphans(&self, child: &Relation, key: &ForeignKey, parent: &Relation, parent_columns: &[usize]) -> UserSql {
        let cell = |column: usize| format!("c.{}", quote(&child.columns[column].name));
        let matches = key
            .columns
            .iter()
            .zip(parent_columns)
            .map(|(&from, &to)| format!("p.{} = {}", quote(&parent.columns[to].name), cell(from)));
        self.known.borrow().survey(&format!(
            "SELECT {} FROM {} AS c WHERE NOT EXISTS (SELECT FROM {} AS p WHERE {})",
            list(key.columns.iter().map(|&column| cell(column))),
            name_of(child),
            name_of(parent),
            join(matches, " AND ")
        ))
    }

    fn breach(&self, table: &Relation, check: &UserSql) -> Option<Formula> {
        // The server orders text by a locale, and an enum by its labels' positions.
        let orders_text = |part: &Formula| {
            let is_text = |var: &Var| table.columns[var.index()].ty.base == Base::String;
            matches!(part, Formula::Cmp(Cmp::Lt | Cmp::Le, ..)) && part.free().iter().any(is_text)
        };
        checks::broken(table, &plain(&check.text)?).filter(|broken| !broken.any(orders_text))
    }
}
