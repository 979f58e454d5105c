//! Checks a whole database against every constraint, and its cells against their types.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::diagnostic::Diagnostic;
use crate::error::{ErrorKind, Result};
use crate::model::{ColumnId, Constraint, Formula, Kind, Model, Query, domain_columns, normal};
use crate::store::Database;
use crate::value::{Named, counted, join};

/// Witnesses listed for one constraint.
const SHOWN: usize = 20;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Finding {
    pub constraint: String,
    pub count: u64,
    pub witnesses: Vec<Named>,
    #[serde(skip)]
    span: Option<crate::diagnostic::Span>,
}

impl Finding {
    pub fn message(&self) -> String {
        let shown = self.witnesses.iter().filter(|witness| !witness.0.is_empty()).map(|witness| format!("({witness})"));
        let more = if self.count > self.witnesses.len() as u64 { ", ..." } else { "" };
        match join(shown, ", ") {
            none if none.is_empty() => format!("the database violates `{}`", self.constraint),
            shown => format!(
                "the database violates `{}`, with {}: {shown}{more}",
                self.constraint,
                counted(self.count, "violation")
            ),
        }
    }

    pub fn diagnostic(&self) -> Diagnostic {
        let hint = "repair the rows, or accept them with --allow-violations: only new violations roll a firing back";
        Diagnostic::error(self.span.unwrap_or_default(), self.message()).hint(hint)
    }
}

/// The violations of the chosen formulas and foreign keys, and with `checks` of the tables' `CHECK`s.
pub(crate) fn violations(
    db: &dyn Database,
    model: &Model,
    chosen: impl Fn(&Constraint) -> bool,
    checks: bool,
) -> Result<Vec<Finding>> {
    let mut findings: Vec<Finding> = Vec::new();
    let mut note = |name: &str, span, witness: &dyn Fn() -> Named| {
        if findings.last().is_none_or(|last| last.constraint != name) {
            findings.push(Finding { constraint: name.to_owned(), count: 0, witnesses: Vec::new(), span });
        }
        if let Some(last) = findings.last_mut() {
            last.count += 1;
            last.witnesses.extend((last.witnesses.len() < SHOWN).then(witness));
        }
    };
    // A foreign key's first atom is its child.
    let is_outside = |constraint: &Constraint| matches!(constraint.violations.body.conjuncts().first(), Some(Formula::Atom(child)) if model.relations[child.rel].is_left_out);
    for constraint in model.constraints.iter().filter(|constraint| {
        chosen(constraint) && !is_outside(constraint) && (constraint.span.is_some() || !db.keeps_foreign_keys())
    }) {
        let audited = db.answers(model, &constraint.violations, &mut |row| {
            note(&constraint.name, constraint.span, &|| Named::new(constraint.violations.head_names(), &row));
            true
        });
        if constraint.span.is_some() { audited? } else { unless_foreign(audited, &constraint.name)? }
    }
    for (_, table) in model.tables().filter(|_| checks) {
        for violation in unless_foreign(db.broken_checks(table, 100_000), &format!("a CHECK of {}", table.name))? {
            note(&violation.constraint, None, &|| violation.witness.clone());
        }
    }
    Ok(findings)
}

/// A rule of the schema may need a function or a collation that only the application has. That is no reason to stop.
fn unless_foreign<T: Default>(audited: Result<T>, rule: &str) -> Result<T> {
    match audited {
        Err(error) if error.kind() == ErrorKind::Binding => {
            tracing::warn!("{rule} was not audited: {error}");
            Ok(T::default())
        }
        other => other,
    }
}

/// The columns whose values a query looks at.
pub(crate) fn columns_of(model: &Model, query: &Query) -> BTreeSet<ColumnId> {
    let mut columns = BTreeSet::new();
    normal::answers(model, query).body.walk(&mut |part| {
        if let Formula::Atom(atom) = part {
            let given = (0..atom.args.len()).filter(|&column| atom.args[column].is_some());
            columns.extend(given.map(|column| ColumnId { rel: atom.rel, column }));
        }
    });
    columns
}

/// A message for the first cells of the wrong type in each of these columns.
pub(crate) fn bad_cells(
    db: &dyn Database,
    model: &Model,
    columns: impl IntoIterator<Item = ColumnId>,
) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for ColumnId { rel, column } in columns.into_iter().filter(|found| model.relations[found.rel].kind == Kind::Table) {
        found.extend(db.bad_cells(&model.relations[rel], column, 5)?);
    }
    Ok(found)
}

/// A message for the first cells that are none of the values of their finite type.
pub(crate) fn strays(db: &dyn Database, model: &Model, kinds: &[Kind]) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for finite in model.types.iter().filter(|finite| finite.values.is_some()) {
        for &ColumnId { rel, column } in domain_columns(&model.relations, finite.ty, kinds).iter() {
            let relation = &model.relations[rel];
            let values = db.distinct_values(relation, column)?;
            let strays = values.iter().filter(|value| !model.has_value(finite.ty, value)).take(5);
            let column = format!("{}.{}", relation.name, relation.columns[column].name);
            found
                .extend(strays.map(|value| {
                    format!("`{column}` holds {value}, which is not a value of the type {}", finite.name)
                }));
        }
    }
    Ok(found)
}

/// The cells of the wrong type in every column that the net's own formulas read.
pub(crate) fn bad_cells_in_use(db: &dyn Database, model: &Model) -> Result<Vec<String>> {
    let constraints = model
        .constraints
        .iter()
        .filter(|constraint| constraint.span.is_some())
        .map(|constraint| &constraint.violations);
    let queries = model.queries.iter().map(|query| &query.query).chain(constraints);
    bad_cells(db, model, queries.flat_map(|query| columns_of(model, query)).collect::<BTreeSet<_>>())
}
