//! A table's `CHECK` as a formula, so that the memory store can judge it too.

use sqlparser::ast::{BinaryOperator as Binary, Expr, InTarget, UnaryOperator, Value};
use sqlparser::dialect::SQLiteDialect;
use sqlparser::parser::Parser;

use crate::model::{Column, Form, Formula, Id, Relation, Term, Var};
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val};

/// When a row breaks the check. `None` for an expression whose meaning only SQLite knows.
pub(crate) fn broken(relation: &Relation, sql: &str) -> Option<Formula> {
    is(relation, &whole_expression(sql)?, false)
}

/// A literal, such as a column's default.
pub(crate) fn constant(sql: &str) -> Option<Val> {
    literal(&whole_expression(sql)?)
}

/// sqlparser stops without complaint at a word that it does not know, as in `a > 0 ISNULL`.
fn whole_expression(sql: &str) -> Option<Expr> {
    let mut parser = Parser::new(&SQLiteDialect {}).try_with_sql(sql).ok()?;
    parser.parse_expr().ok().filter(|_| parser.peek_token().token == sqlparser::tokenizer::Token::EOF)
}

fn literal(expr: &Expr) -> Option<Val> {
    match expr {
        Expr::Nested(inner) => literal(inner),
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => match literal(expr)? {
            Val::Int(number) => Some(Val::Int(number.checked_neg()?)),
            other => Some(Val::real(-other.as_f64()?)),
        },
        Expr::Value(value) => match &value.value {
            Value::Number(digits, _) => Val::parse(digits, Base::Int).or_else(|_| Val::parse(digits, Base::Real)).ok(),
            Value::SingleQuotedString(text) => Some(Val::text(text)),
            Value::Boolean(flag) => Some(Val::Int(i64::from(*flag))),
            Value::Null => Some(Val::Null),
            _ => None,
        },
        _ => None,
    }
}

/// When the expression has this truth value. In SQL's logic it may have neither.
fn is(relation: &Relation, expr: &Expr, truth: bool) -> Option<Formula> {
    let both = |all: bool, parts: Vec<Option<Formula>>| {
        let parts = parts.into_iter().collect::<Option<_>>()?;
        Some(if all { Formula::And(parts) } else { Formula::Or(parts) })
    };
    let compare = |cmp, a: &Expr, b: &Expr, truth: bool| {
        let like = first_column(relation, a).or(first_column(relation, b))?;
        // Words are not in the order of their values.
        (cmp == Cmp::Eq || !matches!(like.form, Form::Words(_))).then_some(())?;
        let (a, b) = (term(relation, a, like)?, term(relation, b, like)?);
        let known = [&a, &b].map(|side| Formula::is_null(side.clone()).negated());
        let test = Formula::Cmp(cmp, a, b);
        Some(Formula::And(known.into_iter().chain([if truth { test } else { test.negated() }]).collect()))
    };
    match expr {
        Expr::Nested(inner) => is(relation, inner, truth),
        Expr::UnaryOp { op: UnaryOperator::Not, expr } => is(relation, expr, !truth),
        Expr::IsNull(inner) | Expr::IsNotNull(inner) => {
            let null = Formula::is_null(term(relation, inner, first_column(relation, inner)?)?);
            Some(if truth == matches!(expr, Expr::IsNull(_)) { null } else { null.negated() })
        }
        Expr::Between { expr, negated, low, high } => {
            let inside = truth != *negated;
            both(inside, vec![compare(Cmp::Le, low, expr, inside), compare(Cmp::Le, expr, high, inside)])
        }
        Expr::In { expr, target: InTarget::List(list), negated, .. } => {
            let inside = truth != *negated;
            both(!inside, list.iter().map(|item| compare(Cmp::Eq, expr, item, inside)).collect())
        }
        Expr::BinaryOp { left, op, right } => match op {
            Binary::And | Binary::Or => {
                both(truth == (*op == Binary::And), vec![is(relation, left, truth), is(relation, right, truth)])
            }
            Binary::Eq => compare(Cmp::Eq, left, right, truth),
            Binary::NotEq => compare(Cmp::Eq, left, right, !truth),
            Binary::Lt => compare(Cmp::Lt, left, right, truth),
            Binary::LtEq => compare(Cmp::Le, left, right, truth),
            Binary::Gt => compare(Cmp::Lt, right, left, truth),
            Binary::GtEq => compare(Cmp::Le, right, left, truth),
            _ => None,
        },
        _ => None,
    }
}

fn first_column<'a>(relation: &'a Relation, expr: &Expr) -> Option<&'a Column> {
    match expr {
        Expr::Identifier(name) => Some(&relation.columns[relation.column_named(&name.value)?]),
        Expr::Nested(inner) => first_column(relation, inner),
        Expr::BinaryOp { left, right, .. } => first_column(relation, left).or(first_column(relation, right)),
        _ => None,
    }
}

/// Arithmetic stays with SQLite unless it is a real sum: its overflow and its division are not ours.
fn term(relation: &Relation, expr: &Expr, like: &Column) -> Option<Term> {
    let base = like.ty.base;
    match (expr, literal(expr)) {
        (_, Some(cell)) => like.constant(&cell).map(Term::Const),
        (Expr::Nested(inner), _) => term(relation, inner, like),
        (Expr::Identifier(name), _) => {
            let position = relation.column_named(&name.value)?;
            let column = &relation.columns[position];
            let is_alike = column.ty.base == base && column.form == like.form;
            let compares_values = !column.form.has_spellings() || column.form == Form::DecimalNumber;
            let exact = is_alike
                && compares_values
                && base != Base::Raw
                && column.collation.is_none()
                && !column.keeps_numbers();
            exact.then_some(Term::Var(Var::new(position)))
        }
        (Expr::BinaryOp { left, op: op @ (Binary::Plus | Binary::Minus), right }, _) if base == Base::Real => {
            let op = if *op == Binary::Plus { Op::Add } else { Op::Sub };
            Some(Term::Op(op, base, Box::new(term(relation, left, like)?), Box::new(term(relation, right, like)?)))
        }
        _ => None,
    }
}
