//! SQL as SQLite needs it, and as a 3.40 client with no extension can read it.

use super::{forms, functions, terms};
use crate::error::{Error, Result};
use crate::model::{Column, Fold, ForeignKey, Form, Habit, Kind, Relation, Term};
use crate::sql::objects::{Object, ObjectKind};
use crate::sql::views::{PARENTHESIS, SUBQUERY};
use crate::sql::{Clock, Conflicts, Dialect, Indexed, Operand, Operands, Tokens, name_of, quote, stored_name};
use crate::syntax::sql_tokens;
use crate::value::{Base, UuidSpelling, Val, join, list};

/// The parser of SQLite 3.40 has a stack of 100 entries, and one view that overflows it makes the whole file "malformed".
const OLD_STACK: usize = 92;

/// By the file's encoding. Only the order of text depends on it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SqliteDialect {
    Utf8,
    Utf16,
}

impl Dialect for SqliteDialect {
    fn parameter(&self, position: usize) -> String {
        format!("?{}", position + 1)
    }

    fn literal(&self, value: &Val) -> String {
        match value {
            Val::Null => "NULL".to_owned(),
            Val::False => "0".to_owned(),
            Val::True => "1".to_owned(),
            Val::Decimal { units: steps, .. } | Val::Time(steps) => steps.to_string(),
            Val::Uuid(UuidSpelling::Hex, id) => format!("'{}'", id.simple()),
            Val::Uuid(UuidSpelling::Blob, id) => format!("x'{}'", id.simple()),
            _ => value.to_string().replace('\0', "' || char(0) || '"),
        }
    }

    fn read(&self, column: &Column, cell: &str) -> String {
        forms::read(column, cell)
    }

    fn write(&self, column: &Column, value: &str) -> String {
        forms::write(column, value)
    }

    fn misfit(&self, column: &Column, cell: &str) -> Option<String> {
        forms::misfit(column, cell)
    }

    fn cell_equals(&self, column: &Column, cell: &str, Operand { text: value, nullable }: &Operand) -> String {
        let operator = if column.not_null || !nullable { "=" } else { "IS" };
        let exact = format!("{} {operator} {value}", self.read(column, cell));
        // SQLite's looser comparison is implied, and lets it use the user's own index.
        let is_loose = column.keeps_numbers()
            || matches!(column.collation.as_deref(), Some("NOCASE" | "RTRIM"))
            || (column.has_unknown_affinity() && !column.ty.base.is_number());
        match column.form {
            Form::UuidText(_) if operator == "=" => format!("{cell} IN ({value}, upper({value}))"),
            Form::UuidText(_) => format!("({cell} IS {value} OR {cell} = upper({value}))"),
            Form::Words(_) => format!("{cell} {operator} {} AND {exact}", self.write(column, value)),
            Form::Working if is_loose => format!("{cell} {operator} {value} AND {exact}"),
            _ => exact,
        }
    }

    fn same(&self) -> &'static str {
        "IS"
    }

    fn distinct(&self) -> &'static str {
        "IS NOT"
    }

    fn null(&self, _: Base) -> String {
        "NULL".to_owned()
    }

    fn computed(&self, term: &Term, scope: Operands<'_>) -> String {
        terms::computed(self, scope.env, term)
    }

    fn aggregate(&self, fold: Fold, base: Base, rows: &str) -> String {
        match (fold, self.in_code_point_order("v").filter(|_| base == Base::String)) {
            (Fold::Min | Fold::Max, Some(ordered)) => {
                let direction = if fold == Fold::Max { " DESC" } else { "" };
                format!("SELECT v FROM {rows} WHERE v IS NOT NULL ORDER BY {ordered}{direction} LIMIT 1")
            }
            _ => format!("SELECT {}\nFROM {rows}", functions::aggregate(fold, base)),
        }
    }

    fn clock(&self, clock: Clock, base: Base) -> String {
        let micros = match clock {
            Clock::Engine => "(SELECT dbnet_micros())",
            Clock::Database => "(unixepoch() * 1000000 + substr(strftime('%f'), 4) * 1000)",
        };
        match base {
            Base::Int => format!("({micros} / 1000000)"),
            Base::Real => format!("({micros} / 1e6)"),
            _ => micros.to_owned(),
        }
    }

    /// `BINARY` compares the stored bytes, and `RTRIM` always those of UTF-8. The NUL keeps it from trimming.
    fn in_code_point_order(&self, text: &str) -> Option<String> {
        (*self == Self::Utf16).then(|| format!("({text} || char(0)) COLLATE RTRIM"))
    }

    fn is_among(&self, value: &str, query: &str) -> String {
        let has_null = format!("EXISTS (SELECT 1 FROM {query} WHERE value IS NULL)");
        format!("CASE WHEN {value} IS NULL THEN {has_null} ELSE coalesce({value} IN {query}, 0) END")
    }

    fn only_tested(&self, expression: &str) -> String {
        format!("+{expression}")
    }

    fn ordered_join(&self) -> &'static str {
        "CROSS JOIN"
    }

    fn now(&self) -> &'static str {
        "dbnet_now()"
    }

    /// `OR ABORT` also overrides the rules inside the table's triggers, so a table without a clause goes without.
    fn conflict_rule(&self, table: &Relation, conflicts: Conflicts) -> &'static str {
        if conflicts == Conflicts::Fail && table.sql.may(Habit::ResolveConflicts) { " OR ABORT" } else { "" }
    }

    /// `STRICT`, so that an application's `INSERT` of a wrong value fails in its own transaction.
    fn token_table(&self, place: &Relation) -> String {
        let color = place.columns.iter().map(|column| {
            let name = quote(&column.name);
            let rule = match (&column.form, column.ty.base) {
                (Form::Working, Base::Bool) => format!(" CHECK ({name} IN (0, 1))"),
                (_, base)
                    if (base.is_quoted() || base == Base::Bool)
                        && let Some(misfit) = self.misfit(column, &name) =>
                {
                    format!(
                        " CONSTRAINT {} CHECK (NOT {misfit})",
                        quote(&format!("{} is a {}", column.name, base.name()))
                    )
                }
                _ => String::new(),
            };
            format!("{name} {}{rule}", forms::storage_class(column))
        });
        let engines = ["_id INTEGER PRIMARY KEY", "_due REAL"].map(str::to_owned);
        format!("CREATE TABLE {} (\n  {}\n) STRICT", name_of(place), join(color.chain(engines), ",\n  "))
    }

    /// A date is found by SQLite's own comparison, all else by the exact one.
    fn index_part(&self, column: &Column) -> String {
        if column.form.is_computed() {
            return self.read(column, &quote(&column.name));
        }
        let exact = column.collation.is_some() && !column.keeps_numbers() && column.form == Form::Working;
        format!("{}{}", quote(&column.name), if exact { " COLLATE BINARY" } else { "" })
    }

    fn by_age(&self, alias: &str, _: Tokens) -> String {
        format!("{alias}._id")
    }

    /// Where tokens are delayed, the index of all their times keeps a scan of the available ones from wading through them.
    fn index(&self, relation: &Relation, label: &str, parts: &[String], purpose: Indexed) -> Object {
        let is_keyed_place = purpose == Indexed::Values && relation.kind == Kind::Place;
        let parts = list(parts.iter().map(String::as_str).chain(is_keyed_place.then_some("_due")));
        let condition = if purpose == Indexed::RareTimers { " WHERE _due IS NOT NULL" } else { "" };
        let on = stored_name(relation);
        let name = format!("dbnet_{on}{label}");
        let sql = format!("CREATE INDEX {} ON {} ({parts}){condition}", quote(&name), name_of(relation));
        Object { kind: ObjectKind::Index, name, on: Some(on), sql }
    }

    /// It errs towards refusing.
    fn check_view(&self, statement: &str) -> Result<()> {
        let (mut open, mut depth) = (Vec::new(), 0);
        for token in sql_tokens::tokens(statement) {
            if token.is("(") || token.is("case") {
                open.push(PARENTHESIS);
                depth += PARENTHESIS;
            } else if token.is(")") || token.is("end") {
                depth -= open.pop().unwrap_or(0);
            } else if let Some(innermost) = open.last_mut().filter(|_| token.is("select")) {
                depth += SUBQUERY - std::mem::replace(innermost, SUBQUERY);
            }
            if depth > OLD_STACK {
                return Err(Error::bad_net("its view nests too deeply for SQLite 3.40 to open the file"));
            }
        }
        Ok(())
    }
}

/// The child's values that have no parent, by SQLite's own comparison.
pub(crate) fn orphans(child: &Relation, key: &ForeignKey, parent: &Relation, parent_columns: &[usize]) -> String {
    let cell = |column: usize| format!("c.{}", quote(&child.columns[column].name));
    let pairs = key.columns.iter().zip(parent_columns);
    let matches = pairs.map(|(&from, &to)| {
        // A key's own collation counts only where the foreign key names no column.
        let collation = parent.key_collation(to).filter(|_| key.parent_columns.is_empty());
        format!(
            "p.{}{} = +{}",
            quote(&parent.columns[to].name),
            collation.map(|name| format!(" COLLATE {name}")).unwrap_or_default(),
            cell(from)
        )
    });
    format!(
        "SELECT {} FROM {} AS c WHERE NOT EXISTS (SELECT 1 FROM {} AS p WHERE {})",
        list(key.columns.iter().map(|&column| cell(column))),
        name_of(child),
        name_of(parent),
        join(matches, " AND "),
    )
}
