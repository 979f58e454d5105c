//! `[constraints]`, and the schema's foreign keys as constraints of the same kind.

use std::collections::BTreeSet;

use super::excess::{self, Case};
use super::scope::{Allow, Scope};
use super::{Checker, SqlJudge};
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{
    Atom, Column, Constraint, ForeignKey, Formula, Id, Kind, Query, RelId, Relation, Relations, Term, Type, Var,
    Variable, normal,
};
use crate::syntax::document::Item;
use crate::syntax::parser;

impl Checker<'_> {
    pub fn constraints(&mut self, root: &Item) {
        for entry in self.reader.section(root, "constraints") {
            let item = self.reader.described(&entry.item, &["formula"]);
            let Some(text) = self.reader.text(item) else { continue };
            let Some(tree) = self.reader.ok(parser::expression(text)) else { continue };
            let checked = Scope::infer(&self.model, &mut self.reader, |scope| {
                (scope.allow, scope.broken) = (Allow::QUERY, &self.broken);
                scope.formula(&tree)
            });
            if let Some((formula, vars)) = checked {
                let violations = violations(formula, vars, &self.model.relations);
                self.constraint(&entry.key, violations, text.span);
            }
        }
    }

    fn constraint(&mut self, name: &str, violations: Query, span: Span) {
        if violations.body.reads_clock() {
            let hint =
                "no firing is there to roll back when time passes: let a transition read a view place of such rows";
            return self.reader.report(Diagnostic::error(span, "a constraint cannot depend on `now()`").hint(hint));
        }
        let cases = match violations.body.has_aggregate() {
            true => excess::cases(&normal::answers(&self.model, &violations)),
            false => vec![Case { violations, severity: None }],
        };
        for Case { violations, severity } in cases {
            let name = self.reader.unit.qualified(name).into_owned();
            self.model.constraints.push(Constraint { name, violations, span: Some(span), severity });
        }
    }

    pub fn foreign_keys(&mut self) {
        for rel in self.model.relations.ids() {
            for key in self.model.relations[rel].foreign_keys.clone() {
                let relations = &self.model.relations;
                if relations[rel].is_left_out
                    && key.target(relations).is_none_or(|(parent, _)| relations[parent].is_left_out)
                {
                    continue;
                }
                let constraint = foreign_key(&mut self.model.relations, self.judge, rel, &key);
                self.model.constraints.push(constraint);
            }
        }
    }

    /// Gives a formula to each `CHECK` of the tables that the actions write, so that memory can judge it.
    pub fn breaches(&mut self) {
        let written: BTreeSet<RelId> =
            self.model.actions.iter().flat_map(|action| action.writes.iter().copied()).collect();
        for rel in written {
            let table = &self.model.relations[rel];
            let breaches: Vec<_> = table.checks.iter().map(|check| self.judge.breach(table, &check.sql)).collect();
            self.model.relations[rel].checks.iter_mut().zip(breaches).for_each(|(check, breach)| check.broken = breach);
        }
    }
}

/// The negation, with the constraint's leading universal variables free.
fn violations(formula: Formula, mut vars: Vec<Variable>, relations: &Relations) -> Query {
    let mut head = Vec::new();
    let mut body = formula.negated();
    while let Formula::Exists(leading, inner) = body {
        head.extend(leading);
        body = *inner;
    }
    // In `not R(_, 0)` the `_` is a leading universal variable too.
    if let Formula::Atom(atom) = &mut body {
        for (arg, column) in atom.args.iter_mut().zip(&relations[atom.rel].columns) {
            if arg.is_none() && column.ty != Type::RAW {
                let var = Var::new(vars.len());
                *arg = Some(Term::Var(var));
                head.push(var);
                vars.push(Variable { name: column.name.clone(), ty: column.ty });
            }
        }
    }
    Query { vars, head, body }
}

/// A violation is a row, known by its primary key, that refers to no parent.
fn foreign_key(relations: &mut Relations, judge: &dyn SqlJudge, rel: RelId, key: &ForeignKey) -> Constraint {
    let child = &relations[rel];
    let target = key.target(relations);
    let cell = |column: usize| Term::Var(Var::new(column));
    let mut shown = key.columns.clone();
    let identity =
        if child.primary_key.is_empty() { (0..child.columns.len()).collect() } else { child.primary_key.clone() };
    shown.extend(identity.into_iter().filter(|at| !key.columns.contains(at)));
    let vars = child.columns.iter().map(|column| Variable { name: column.name.clone(), ty: column.ty }).collect();
    let parent = target.as_ref().map_or(key.parent.clone(), |(parent, columns)| relations[*parent].describe(columns));
    let name = format!("FOREIGN KEY {} REFERENCES {parent}", child.describe(&key.columns));

    // SQLite compares with the parent's collation and affinity. A formula's equality is exact.
    let exact = |column: &Column, other: &Column| {
        column.ty.base == other.ty.base
            && column.form == other.form
            && (column.affinity == other.affinity || column.ty.base.is_quoted())
            && other.collation.is_none()
            && !column.keeps_numbers()
    };
    let row = (0..child.columns.len()).map(|at| shown.contains(&at).then(|| cell(at))).collect();
    let mut parts = vec![Formula::Atom(Atom::new(rel, row))];
    let nullable = key.columns.iter().filter(|&&at| !child.columns[at].not_null);
    parts.extend(nullable.map(|&at| Formula::is_null(cell(at)).negated()));
    match target {
        None => {}
        Some((parent, columns))
            if key.columns.iter().zip(&columns).all(|(&column, &other)| {
                exact(&child.columns[column], &relations[parent].columns[other])
                    && relations[parent].key_collation(other).is_none()
            }) =>
        {
            let mut args = vec![None; relations[parent].columns.len()];
            key.columns.iter().zip(columns).for_each(|(&column, other)| args[other] = Some(cell(column)));
            parts.push(Formula::Atom(Atom::new(parent, args)).negated());
        }
        Some((parent, columns)) => {
            let color = key.columns.iter().map(|&column| child.columns[column].clone()).collect();
            let orphans = Relation {
                sql: judge.orphans(child, key, &relations[parent], &columns),
                ..Relation::new(format!("orphans of {}", child.describe(&key.columns)), Kind::Sql, color)
            };
            let args = key.columns.iter().map(|&at| Some(cell(at))).collect();
            parts.push(Formula::Atom(Atom::new(relations.next_id(), args)));
            relations.push(orphans);
        }
    }
    let head = shown.into_iter().map(Var::new).collect();
    Constraint { name, violations: Query { vars, head, body: Formula::And(parts) }, span: None, severity: None }
}
