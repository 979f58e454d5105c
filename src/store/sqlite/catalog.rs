//! The user's schema, and the judgement of the user's SQL.

use super::guard::Author;
use super::rehearsal::StandIns;
use super::{Sqlite, script, tables};
use crate::diagnostic::Diagnostic;
use crate::error::Result;
use crate::model::check::{Purpose, SqlJudge, Vetted};
use crate::model::{ForeignKey, Formula, Id, Relation, Relations, UserSql, Var};
use crate::sql::checks;
use crate::sql::sqlite::dialect::SqliteDialect;
use crate::sql::sqlite::{dialect, parse, user};
use crate::store::{Catalog, FirstRows, Rehearsal, ScriptError};
use crate::syntax::ast::Cmp;
use crate::syntax::document::Text;
use crate::syntax::vendor::Vendor;
use crate::value::{Base, Named};

impl Catalog for Sqlite {
    fn reserve_places(&self, names: &[String]) {
        self.connection.guard.reserve_places(names);
    }

    fn is_engines(&self, name: &str) -> bool {
        self.connection.guard.is_engines(name)
    }

    fn tables(&self) -> Result<Relations> {
        tables::read(&self.connection, |name| !self.is_engines(name))
    }

    fn run_script(&self, text: &Text, params: &Named, rows: FirstRows) -> Result<(), ScriptError> {
        script::Script { connection: &self.connection, text, params, author: Author::Schema }.run(rows)
    }

    /// On a connection that has reserved no places, the guard lets it put tokens.
    fn run_as_application(&self, text: &Text, params: &Named) -> Result<(), ScriptError> {
        script::Script { connection: &self.connection, text, params, author: Author::Application }
            .run(FirstRows::Insert)
    }

    fn rehearsal(&self) -> Result<Box<dyn Rehearsal>> {
        Ok(Box::new(StandIns::new()?))
    }
}

impl SqlJudge for Sqlite {
    fn vendor(&self) -> Vendor {
        Vendor::Sqlite
    }

    /// With sqlparser, then with the authorizer.
    fn vet(&self, text: &Text, purpose: Purpose) -> Result<Vetted, Diagnostic> {
        let range = user::statement(text, purpose)?;
        let sql = &text.text[range.clone()];
        let author = if purpose == Purpose::Query { Author::Query } else { Author::Action };
        let prepared = self.connection.guard.under(author, || self.connection.prepare(sql));
        let statement = prepared.map_err(|failure| failure.diagnostic(text, range))?;
        let name = |number| statement.parameter_name(number)?.strip_prefix(':').map(str::to_owned);
        let error = |message: &str| Err(Diagnostic::error(text.span, message));
        match ((1..=statement.parameter_count()).map(name).collect::<Option<Vec<String>>>(), purpose) {
            (None, _) => error("a parameter is written `:name`"),
            (Some(names), Purpose::Query) if !names.is_empty() => {
                error("a query becomes a view, which takes no parameter")
            }
            (_, Purpose::Action) if statement.readonly() => error("an action only inserts, updates and deletes"),
            (Some(placeholders), _) => Ok(Vetted {
                sql: parse::statement(sql),
                columns: statement.column_names().map(str::to_owned).collect(),
                placeholders,
            }),
        }
    }

    fn orphans(&self, child: &Relation, key: &ForeignKey, parent: &Relation, parent_columns: &[usize]) -> UserSql {
        parse::statement(&dialect::orphans(child, key, parent, parent_columns))
    }

    fn breach(&self, table: &Relation, check: &UserSql) -> Option<Formula> {
        // In UTF-16 the file orders text otherwise than a formula does.
        let orders_text = |part: &Formula| {
            let is_text = |var: &Var| table.columns[var.index()].ty.base == Base::String;
            matches!(part, Formula::Cmp(Cmp::Lt | Cmp::Le, ..)) && part.free().iter().any(is_text)
        };
        checks::broken(table, &check.text)
            .filter(|broken| *self.connection.dialect == SqliteDialect::Utf8 || !broken.any(orders_text))
    }
}
