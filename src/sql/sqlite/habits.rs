//! Walks a syntax tree of SQLite's grammar, and notes all that the SQL may do.
//!
//! Every match that walks is exhaustive, so a construct that a later parser adds cannot be passed over in silence.

use sqlite3_parser::ast::{
    Expr, FromClause, FunctionCallOrder, FunctionTail, InsertBody, JoinConstraint, Limit, Literal, OneSelect, Operator,
    Over, QualifiedName, ResolveType, ResultColumn, Select, SelectTable, Set, SortedColumn, Stmt, TriggerCmd, Upsert,
    UpsertDo, Window, With,
};

use super::names::plain;
use super::novelties::novelty;
use super::order::Order;
use crate::model::{Habit, Proviso, UserSql};

const ROW_POSITIONS: [&str; 3] = ["rowid", "_rowid_", "oid"];

/// Every client has them, and they take any value.
const PLAIN_FUNCTIONS: [&str; 14] = [
    "coalesce", "date", "ifnull", "iif", "length", "lower", "ltrim", "max", "min", "nullif", "rtrim", "substr", "trim",
    "upper",
];

pub(super) fn is_built_in_collation(name: &str) -> bool {
    ["binary", "nocase", "rtrim"].iter().any(|known| name.eq_ignore_ascii_case(known))
}

#[derive(Default)]
pub(super) struct Survey {
    found: UserSql,
    calls_date_function: bool,
    /// The text `'now'` reads the clock only where it may reach a date function.
    says_now: bool,
    is_intricate: bool,
    order: Order,
}

impl Survey {
    pub fn finish(mut self, text: &str) -> UserSql {
        self.found.habits.extend((self.calls_date_function && self.says_now).then_some(Habit::ReadClock));
        match self.order.finish() {
            Some(provisos) => self.found.provisos.extend(provisos),
            None => _ = self.found.habits.insert(Habit::DependOnRowOrder),
        }
        UserSql { text: text.to_owned(), is_plain: !self.is_intricate, ..self.found }
    }

    pub fn note(&mut self, habit: Habit) {
        self.found.habits.insert(habit);
    }

    /// A query or a change of rows. `None` for any other statement.
    pub fn statement(&mut self, statement: &Stmt<'_>) -> Option<()> {
        match statement {
            Stmt::Select(select) => self.select(select),
            Stmt::Insert { with, or_conflict, tbl_name, columns, body, returning } => {
                self.with(with.as_ref());
                self.write(tbl_name, *or_conflict);
                if let InsertBody::Select(select, upsert) = body {
                    self.order.insert(
                        tbl_name,
                        columns.as_ref().map(|names| &names[..]),
                        select,
                        or_conflict.is_some() || upsert.is_some(),
                    );
                    self.select(select);
                    self.upsert(*upsert);
                }
                self.results(returning.unwrap_or_default());
            }
            Stmt::Update {
                with, or_conflict, tbl_name, sets, from, where_clause, returning, order_by, limit, ..
            } => {
                self.with(with.as_ref());
                self.write(tbl_name, *or_conflict);
                self.order.update(tbl_name, sets, from.as_ref(), where_clause.as_ref(), or_conflict.is_some());
                self.order.distrust_if(limit.is_some());
                self.update(sets, from.as_ref(), where_clause.as_ref());
                self.results(returning.unwrap_or_default());
                self.ordered(*order_by, *limit);
            }
            Stmt::Delete { with, tbl_name, indexed: _, where_clause, returning, order_by, limit } => {
                self.with(with.as_ref());
                self.write(tbl_name, None);
                self.order.update(tbl_name, &[], None, where_clause.as_ref(), false);
                self.order.distrust_if(limit.is_some());
                self.all(where_clause);
                self.results(returning.unwrap_or_default());
                self.ordered(*order_by, *limit);
            }
            _ => return None,
        }
        Some(())
    }

    pub fn trigger_step(&mut self, step: &TriggerCmd<'_>) {
        match step {
            TriggerCmd::Select(select) => self.select(select),
            TriggerCmd::Insert { or_conflict, tbl_name, col_names, select, upsert } => {
                self.order.insert(
                    tbl_name,
                    col_names.as_ref().map(|names| &names[..]),
                    select,
                    or_conflict.is_some() || upsert.is_some(),
                );
                self.write(tbl_name, *or_conflict);
                self.select(select);
                self.upsert(*upsert);
            }
            TriggerCmd::Update { or_conflict, tbl_name, sets, from, where_clause } => {
                self.order.update(tbl_name, sets, from.as_ref(), where_clause.as_ref(), or_conflict.is_some());
                self.write(tbl_name, *or_conflict);
                self.update(sets, from.as_ref(), where_clause.as_ref());
            }
            TriggerCmd::Delete { tbl_name, where_clause } => {
                self.order.update(tbl_name, &[], None, where_clause.as_ref(), false);
                self.write(tbl_name, None);
                self.all(where_clause);
            }
        }
    }

    pub fn conflict_rule(&mut self, rule: Option<ResolveType>) {
        let further = match rule {
            None | Some(ResolveType::Abort) => return,
            Some(ResolveType::Ignore) => None,
            Some(ResolveType::Fail) => Some(Habit::CutTriggersShort),
            Some(ResolveType::Replace) => Some(Habit::Replace),
            Some(ResolveType::Rollback) => Some(Habit::EndTransaction),
        };
        self.found.habits.extend(further.into_iter().chain([Habit::ResolveConflicts]));
    }

    fn write(&mut self, table: &QualifiedName<'_>, rule: Option<ResolveType>) {
        self.found.writes.insert(plain(table.name.0));
        self.conflict_rule(rule);
    }

    fn read(&mut self, table: &QualifiedName<'_>) {
        self.found.reads.insert(plain(table.name.0));
    }

    fn update(&mut self, sets: &[Set<'_>], from: Option<&FromClause<'_>>, condition: Option<&Expr<'_>>) {
        self.all(sets.iter().map(|set| &set.expr).chain(condition));
        from.into_iter().for_each(|from| self.sources(from));
    }

    fn upsert(&mut self, first: Option<&Upsert<'_>>) {
        for upsert in std::iter::successors(first, |upsert| upsert.next) {
            if let UpsertDo::Set { sets, where_clause } = &upsert.do_clause {
                self.update(sets, None, where_clause.as_ref());
            }
        }
    }

    fn with(&mut self, with: Option<&With<'_>>) {
        for table in with.iter().flat_map(|with| with.ctes) {
            self.found.local_names.insert(plain(table.tbl_name.0));
            self.select(table.select);
        }
    }

    pub fn select(&mut self, select: &Select<'_>) {
        self.order.select(select);
        self.with(select.with.as_ref());
        let further = select.body.compounds.iter().flatten().map(|compound| &compound.select);
        for part in [&select.body.select].into_iter().chain(further) {
            match part {
                OneSelect::Values(rows) => self.all(rows.iter().flatten()),
                OneSelect::Select { distinctness: _, columns, from, where_clause, group_by, having, window_clause } => {
                    self.results(columns);
                    from.iter().for_each(|from| self.sources(from));
                    self.all(group_by.unwrap_or_default().iter().chain(*where_clause).chain(*having));
                    window_clause.unwrap_or_default().iter().for_each(|named| self.window(&named.window));
                }
            }
        }
        self.ordered(select.order_by, select.limit);
    }

    fn ordered(&mut self, order: Option<&[SortedColumn<'_>]>, limit: Option<&Limit<'_>>) {
        self.all(order.unwrap_or_default().iter().map(|column| &column.expr));
        if let Some(limit) = limit {
            self.all([&limit.expr].into_iter().chain(&limit.offset));
        }
    }

    fn results(&mut self, columns: &[ResultColumn<'_>]) {
        for column in columns {
            match column {
                ResultColumn::Expr(expr, _) => self.expr(expr),
                ResultColumn::Star | ResultColumn::TableStar(_) => {}
            }
        }
    }

    fn sources(&mut self, from: &FromClause<'_>) {
        let joins = || from.joins.iter().flatten();
        for source in from.select.into_iter().chain(joins().map(|join| &join.table)) {
            match source {
                SelectTable::Table(table, ..) => self.read(table),
                SelectTable::TableCall(table, arguments, _) => {
                    self.read(table);
                    self.all(arguments.unwrap_or_default());
                }
                SelectTable::Select(select, _) => self.select(select),
                SelectTable::Sub(inner, _) => self.sources(inner),
            }
        }
        for condition in joins().filter_map(|join| join.constraint.as_ref()) {
            match condition {
                JoinConstraint::On(expr) => self.expr(expr),
                JoinConstraint::Using(_) => {}
            }
        }
    }

    /// A frame's bounds are constants, so they are left out.
    fn window(&mut self, window: &Window<'_>) {
        self.all(window.partition_by.unwrap_or_default());
        self.ordered(window.order_by, None);
    }

    pub fn all<'a, 'text: 'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr<'text>>) {
        exprs.into_iter().for_each(|expr| self.expr(expr));
    }

    pub fn expr(&mut self, expr: &Expr<'_>) {
        self.order.expr(expr);
        self.is_intricate |= match expr {
            Expr::Binary(_, operator, _) => matches!(operator, Operator::ArrowRight | Operator::ArrowRightShift),
            Expr::Collate(_, collation) => !is_built_in_collation(&plain(collation)),
            Expr::FunctionCall { name, .. } => !PLAIN_FUNCTIONS.contains(&plain(name.0).as_str()),
            Expr::Qualified(..) | Expr::DoublyQualified(..) | Expr::Like { .. } | Expr::FunctionCallStar { .. } => true,
            _ => false,
        };
        match expr {
            Expr::Between { lhs, not: _, start, end } => self.all([*lhs, *start, *end]),
            Expr::Binary(left, _, right) => self.all([*left, *right]),
            Expr::Case { base, when_then_pairs, else_expr } => {
                self.all(when_then_pairs.iter().flat_map(|(when, then)| [when, then]).chain(*base).chain(*else_expr))
            }
            Expr::Cast { expr: inner, .. }
            | Expr::Collate(inner, _)
            | Expr::IsNull(inner)
            | Expr::NotNull(inner)
            | Expr::Unary(_, inner) => self.expr(inner),
            Expr::Id(name) => self.column(name.0),
            Expr::Name(name) | Expr::Qualified(_, name) | Expr::DoublyQualified(_, _, name) => self.column(name.0),
            Expr::Exists(select) | Expr::Subquery(select) => self.select(select),
            Expr::FunctionCall { name, distinctness: _, args, order_by, filter_over } => {
                match order_by {
                    Some(FunctionCallOrder::SortList(order)) => self.ordered(Some(order), None),
                    None => {}
                }
                self.call(name.0, args.unwrap_or_default(), filter_over.as_ref());
            }
            Expr::FunctionCallStar { name, filter_over } => self.call(name.0, &[], filter_over.as_ref()),
            Expr::InList { lhs, not: _, rhs } => self.all(rhs.unwrap_or_default().iter().chain([*lhs])),
            Expr::InSelect { lhs, not: _, rhs } => {
                self.expr(lhs);
                self.select(rhs);
            }
            Expr::InTable { lhs, not: _, rhs, args } => {
                self.read(rhs);
                self.all(args.unwrap_or_default().iter().chain([*lhs]));
            }
            Expr::Like { lhs, rhs, escape, .. } => self.all([*lhs, *rhs].into_iter().chain(*escape)),
            Expr::Literal(Literal::CurrentDate | Literal::CurrentTime | Literal::CurrentTimestamp) => {
                self.note(Habit::ReadClock)
            }
            Expr::Literal(Literal::String(text)) => self.says_now |= plain(text) == "now",
            Expr::Literal(_) | Expr::Variable(_) => {}
            Expr::Parenthesized(inner) => self.all(inner),
            Expr::Raise(how, message) => {
                self.raise(*how);
                self.all(*message);
            }
        }
    }

    fn raise(&mut self, how: ResolveType) {
        self.found.habits.extend(match how {
            ResolveType::Ignore => &[Habit::CutTriggersShort][..],
            ResolveType::Fail => &[Habit::Raise, Habit::CutTriggersShort],
            ResolveType::Rollback => &[Habit::Raise, Habit::EndTransaction],
            ResolveType::Abort | ResolveType::Replace => &[Habit::Raise],
        });
    }

    fn column(&mut self, written: &str) {
        let name = plain(written);
        // SQLite takes a quoted name that is no column for a string.
        self.says_now |= name == "now" && written.starts_with('"');
        self.found.row_positions.extend(ROW_POSITIONS.contains(&name.as_str()).then(|| name.clone()));
        self.found.columns.insert(name);
    }

    fn call(&mut self, function: &str, arguments: &[Expr<'_>], tail: Option<&FunctionTail<'_>>) {
        self.found.novelties.extend(novelty(&plain(function), arguments));
        match plain(function).as_str() {
            "random" | "randomblob" => self.note(Habit::DrawAtRandom),
            "current_date" | "current_time" | "current_timestamp" => self.note(Habit::ReadClock),
            "date" | "time" | "datetime" | "julianday" | "unixepoch" | "timediff" => self.date_of(arguments.first()),
            "strftime" => self.date_of(arguments.get(1)),
            _ => {}
        }
        self.all(arguments.iter().chain(tail.and_then(|tail| tail.filter_clause)));
        if let Some(over) = tail.and_then(|tail| tail.over_clause) {
            match over {
                Over::Window(window) => self.window(window),
                Over::Name(_) => {}
            }
        }
    }

    /// A date function that is given no time, or only `'subsec'`, takes the present.
    fn date_of(&mut self, time: Option<&Expr<'_>>) {
        self.calls_date_function = true;
        self.found
            .provisos
            .extend(time.is_some_and(|time| !matches!(time, Expr::Literal(_))).then_some(Proviso::NoNow));
        self.says_now |= match time {
            Some(Expr::Literal(Literal::String(text))) => plain(text).starts_with("subsec"),
            other => other.is_none(),
        };
    }
}
