//! The user's SQL and schema, parsed to the end by SQLite's own grammar. What does not parse may do anything.

use sqlite3_parser::ast::{
    AlterTableBody, Cmd, ColumnConstraint, CreateTableBody, Expr, NamedColumnConstraint, Stmt, TableConstraint,
    TriggerEvent, TriggerTime,
};
use sqlite3_parser::lexer::sql::Parser;
use sqlite3_parser::{Bump, FallibleIterator};

use super::habits::Survey;
use super::names::plain;
use crate::model::{Habit, IndexSql, UserSql};
use crate::syntax::sql_tokens;

/// Hands `read` the text's one statement.
fn parsed<T>(text: &str, read: impl FnOnce(&Stmt<'_>) -> Option<T>) -> Option<T> {
    let arena = Bump::new();
    let mut parser = Parser::new(&arena, text.as_bytes());
    let (Ok(Some(Cmd::Stmt(statement))), Ok(None)) = (parser.next(), parser.next()) else { return None };
    read(&statement)
}

/// SQL can reach only what it names, so that much is known of any.
fn unknown(text: &str) -> UserSql {
    let names = sql_tokens::tokens(text).filter_map(|token| token.name()).map(|name| name.to_ascii_lowercase());
    let names: std::collections::BTreeSet<String> = names.collect();
    UserSql {
        text: text.to_owned(),
        reads: names.clone(),
        writes: names.clone(),
        columns: names,
        row_positions: Default::default(),
        habits: Habit::ALL.into(),
        provisos: Vec::new(),
        local_names: Default::default(),
        novelties: Default::default(),
        is_plain: false,
    }
}

/// A query, a change of rows, or the `CREATE` statement of a table, a view or a trigger.
pub(crate) fn statement(text: &str) -> UserSql {
    parsed(text, |statement| {
        let mut survey = Survey::default();
        match statement {
            Stmt::CreateTable { body, .. } => table(&mut survey, body)?,
            Stmt::CreateView { select, .. } => survey.select(select),
            Stmt::CreateTrigger { when_clause, commands, .. } => {
                survey.all(when_clause);
                commands.iter().for_each(|step| survey.trigger_step(step));
            }
            // Only its module knows what the arguments mean. Any of them may be a table, as in `content = 'docs'`.
            Stmt::CreateVirtualTable { .. } => {
                return Some(UserSql { reads: unknown(text).reads, ..survey.finish(text) });
            }
            other => survey.statement(other)?,
        }
        Some(survey.finish(text))
    })
    .unwrap_or_else(|| unknown(text))
}

/// A default, a `CHECK`, or a part of an index.
pub(crate) fn expression(text: &str) -> UserSql {
    UserSql { text: text.to_owned(), ..statement(&format!("SELECT ({text}\n)")) }
}

/// Notes the table's `ON CONFLICT` clauses. SQLite ignores one on a `CHECK`.
fn table(survey: &mut Survey, body: &CreateTableBody<'_>) -> Option<()> {
    let CreateTableBody::ColumnsAndConstraints { columns, constraints, .. } = body else { return None };
    for named in columns.iter().flat_map(|column| column.constraints) {
        if let ColumnConstraint::PrimaryKey { conflict_clause, .. }
        | ColumnConstraint::NotNull { conflict_clause, .. }
        | ColumnConstraint::Unique(conflict_clause) = named.constraint
        {
            survey.conflict_rule(conflict_clause);
        }
    }
    for named in constraints.unwrap_or_default() {
        if let TableConstraint::PrimaryKey { conflict_clause, .. } | TableConstraint::Unique { conflict_clause, .. } =
            named.constraint
        {
            survey.conflict_rule(conflict_clause);
        }
    }
    Some(())
}

/// The tables and views that a statement of a schema refers to, or gives a new name.
pub(crate) fn tables_named(text: &str) -> Vec<String> {
    let parent = |named: &NamedColumnConstraint<'_>| match &named.constraint {
        ColumnConstraint::ForeignKey { clause, .. } => Some(plain(clause.tbl_name.0)),
        _ => None,
    };
    let by_statement = parsed(text, |statement| match statement {
        Stmt::CreateTable { body: CreateTableBody::ColumnsAndConstraints { columns, constraints, .. }, .. } => {
            let of_table = constraints.unwrap_or_default().iter().filter_map(|named| match &named.constraint {
                TableConstraint::ForeignKey { clause, .. } => Some(plain(clause.tbl_name.0)),
                _ => None,
            });
            Some(columns.iter().flat_map(|column| column.constraints).filter_map(parent).chain(of_table).collect())
        }
        Stmt::AlterTable(_, AlterTableBody::RenameTo(name)) => Some(vec![plain(name.0)]),
        Stmt::AlterTable(_, AlterTableBody::AddColumn(column)) => {
            Some(column.constraints.iter().filter_map(parent).collect())
        }
        Stmt::CreateTable { .. }
        | Stmt::CreateView { .. }
        | Stmt::CreateTrigger { .. }
        | Stmt::CreateVirtualTable { .. } => None,
        _ => Some(Vec::new()),
    });
    by_statement.unwrap_or_else(|| statement(text).tables().map(str::to_owned).collect())
}

/// Whether the trigger is known to run before its row changes.
pub(crate) fn runs_before(trigger: &str) -> bool {
    parsed(trigger, |statement| {
        Some(matches!(statement, Stmt::CreateTrigger { time: None | Some(TriggerTime::Before), .. }))
    })
    .unwrap_or(false)
}

/// Whether the trigger may run between the reading of an old row and its change.
pub(crate) fn may_precede_a_change(trigger: &str) -> bool {
    let is_harmless = |statement: &Stmt<'_>| {
        matches!(
            statement,
            Stmt::CreateTrigger { time: Some(TriggerTime::After), .. }
                | Stmt::CreateTrigger { event: TriggerEvent::Insert, .. }
        )
    };
    !parsed(trigger, |statement| Some(is_harmless(statement))).unwrap_or(false)
}

/// A `CREATE INDEX` statement, whose parts have these collations.
pub(crate) fn index(text: &str, collations: Vec<String>) -> Option<IndexSql> {
    parsed(text, |statement| {
        let Stmt::CreateIndex { columns, where_clause, .. } = statement else { return None };
        let part = |expr: &Expr<'_>| expression(&expr.to_string());
        let parts = columns.iter().map(|column| part(&column.expr)).zip(collations).collect();
        Some(IndexSql { parts, condition: where_clause.as_ref().map(part) })
    })
}

#[cfg(test)]
mod tests {
    use super::statement;
    use crate::model::Habit::{self, *};

    fn habits(sql: &str) -> Vec<Habit> {
        statement(sql).habits.into_iter().collect()
    }

    #[test]
    fn a_name_or_a_string_that_looks_like_a_keyword_means_nothing() {
        for sql in [
            "CREATE TABLE t (conflict INT, rollback TEXT DEFAULT 'on conflict replace', replace, virtual, random)",
            "CREATE TABLE t (a UNIQUE /* ON CONFLICT IGNORE */, b CHECK (b > 0), CHECK (a) ON CONFLICT FAIL)",
            "CREATE TRIGGER raise_it AFTER INSERT ON t BEGIN UPDATE u SET rollback = replace(NEW.\"raise\", 'a', 'b'); END",
            "SELECT random, over, \"limit\", t.date FROM t WHERE state = 'now' AND a IS b AND c NOTNULL",
            "SELECT date(paid, 'subsec') FROM t ORDER BY 1 LIMIT 1",
            "SELECT a, upper(a), count(*) AS n, rank() OVER (ORDER BY a) FROM t JOIN u GROUP BY 1 HAVING n > 1",
        ] {
            assert_eq!(habits(sql), [], "{sql}");
        }
    }

    #[test]
    fn a_habit_is_found_however_deep_it_lies() {
        let trigger = |body: &str| format!("CREATE TRIGGER x AFTER DELETE ON t BEGIN {body}; END");
        for (sql, expected) in [
            ("CREATE TABLE t (a, b, UNIQUE (a, b) ON CONFLICT REPLACE)".to_owned(), &[ResolveConflicts, Replace][..]),
            ("CREATE TABLE t (a NOT NULL ON CONFLICT ROLLBACK)".to_owned(), &[EndTransaction, ResolveConflicts]),
            (trigger("SELECT CASE WHEN 1 THEN (SELECT RAISE(ROLLBACK, 'no')) END"), &[Raise, EndTransaction]),
            (trigger("REPLACE INTO u VALUES (1)"), &[ResolveConflicts, Replace]),
            ("WITH w AS (SELECT 1 FROM t JOIN u ON a < unixepoch('subsec')) SELECT * FROM w".to_owned(), &[ReadClock]),
            ("SELECT date(x) FROM (SELECT 'NOW' AS x)".to_owned(), &[ReadClock]),
            ("INSERT INTO t VALUES (1) ON CONFLICT DO UPDATE SET a = \"random\"()".to_owned(), &[DrawAtRandom]),
            ("DELETE FROM t WHERE a IN (SELECT a FROM t LIMIT 1)".to_owned(), &[DependOnRowOrder]),
            ("SELECT (SELECT a FROM t, u)".to_owned(), &[DependOnRowOrder]),
            ("SELECT a, count(*) FROM t, u".to_owned(), &[DependOnRowOrder]),
            ("SELECT changes(), 1".to_owned(), &[DependOnRowOrder]),
            ("SELECT row_number() OVER (ORDER BY a) FROM t".to_owned(), &[DependOnRowOrder]),
            ("SELECT group_concat(a) FROM t ORDER BY 1".to_owned(), &[DependOnRowOrder]),
            ("UPDATE t SET a = u.b FROM u".to_owned(), &[DependOnRowOrder]),
            ("SELECT 1 FROM t WHERE a SOUNDS LIKE b".to_owned(), &Habit::ALL),
        ] {
            assert_eq!(habits(&sql), expected, "{sql}");
        }
    }

    #[test]
    fn tables_are_told_from_columns_and_reads_from_writes() {
        let sql = statement("UPDATE [My Log] SET orders = (SELECT 1 FROM main.Stock) WHERE users IN 'Staff'");
        assert_eq!(
            (Vec::from_iter(sql.reads), Vec::from_iter(sql.writes)),
            (vec!["staff".into(), "stock".into()], vec!["my log".into()])
        );
    }
}
