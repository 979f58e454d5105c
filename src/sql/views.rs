//! A query as SQL that a parser with a small stack can read, such as that of SQLite 3.40.
//!
//! Deep subformulas move out into common table expressions.

use super::Dialect;
use super::select::{Renderer, Style};
use crate::error::Result;
use crate::model::{Atom, Column, Formula, Id, Kind, Model, Query, RelId, Relation, Relations, Term, Var};
use crate::plan::{self, normal};

/// What a subquery, and any other parenthesis, may take of the old parser's stack.
pub(super) const SUBQUERY: usize = 12;
pub(super) const PARENTHESIS: usize = 4;
const HOIST_ABOVE: usize = 40;

/// The `SELECT` of a query's distinct answers.
pub(crate) fn answers(dialect: &dyn Dialect, model: &Model, query: &Query) -> Result<String> {
    let query = normal::answers(model, query);
    let mut hoister = Hoister { relations: &model.relations, query: &query, helpers: Vec::new() };
    let body = hoister.flatten(&query.body).0;
    let (extra, definitions): (Vec<Relation>, Vec<Query>) = hoister.helpers.into_iter().unzip();
    let extended;
    let relations = if extra.is_empty() {
        &model.relations
    } else {
        extended = model.relations.iter().chain(&extra).cloned().collect();
        &extended
    };
    let mut renderer = Renderer::new(dialect, relations, Style::Whole);
    for (helper, definition) in extra.iter().zip(&definitions) {
        renderer.define(helper, &plan::plan(relations, definition, &[], None)?)?;
    }
    let select = renderer.plan(&plan::plan(relations, &Query { body, ..query }, &[], None)?)?;
    Ok(renderer.finish(select))
}

struct Hoister<'a> {
    relations: &'a Relations,
    query: &'a Query,
    helpers: Vec<(Relation, Query)>,
}

impl Hoister<'_> {
    /// The formula with its deep parts replaced by atoms, and its depth on the stack.
    fn flatten(&mut self, formula: &Formula) -> (Formula, usize) {
        let mut deepest = 0;
        let mut part = |inner: &Formula| {
            let (mut flat, mut depth) = self.flatten(inner);
            if depth > HOIST_ABOVE {
                (flat, depth) = (self.hoist(flat), SUBQUERY);
            }
            deepest = deepest.max(depth);
            flat
        };
        let (flat, its_depth) = match formula {
            Formula::Cmp(..) => (formula.clone(), 0),
            Formula::Atom(_) => (formula.clone(), SUBQUERY),
            Formula::Domain(..) => (formula.clone(), SUBQUERY + PARENTHESIS),
            Formula::Not(inner) => (part(inner).negated(), 0),
            Formula::And(parts) => (Formula::And(parts.iter().map(part).collect()), PARENTHESIS),
            Formula::Or(parts) => (Formula::Or(parts.iter().map(part).collect()), PARENTHESIS),
            Formula::Iff(a, b) => (Formula::Iff(Box::new(part(a)), Box::new(part(b))), PARENTHESIS),
            Formula::Exists(vars, body) => {
                (Formula::Exists(vars.clone(), Box::new(part(body))), SUBQUERY - PARENTHESIS)
            }
        };
        (flat, its_depth + deepest)
    }

    /// In a view every variable lies in the active domain, so a subformula can be answered on its own.
    fn hoist(&mut self, body: Formula) -> Formula {
        let head: Vec<Var> = body.free().into_iter().collect();
        let columns = head
            .iter()
            .enumerate()
            .map(|(position, &var)| Column::new(format!("c{}", position + 1), self.query.vars[var].ty));
        let helper = Relation::new(format!("dbnet_part_{}", self.helpers.len() + 1), Kind::View, columns.collect());
        let atom = Atom::new(
            RelId::new(self.relations.len() + self.helpers.len()),
            head.iter().map(|&var| Some(Term::Var(var))).collect(),
        );
        self.helpers.push((helper, Query { vars: self.query.vars.clone(), head, body }));
        Formula::Atom(atom)
    }
}
