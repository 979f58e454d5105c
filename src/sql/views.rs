//! A query as SQL that a parser with a small stack can read, such as that of SQLite 3.40.
//!
//! Deep subformulas move out into common table expressions.

use super::select::{Renderer, Style};
use super::{Dialect, name_of, quote};
use crate::error::Result;
use crate::model::{
    Aggregate, Atom, Column, Form, Formula, Id, Kind, Model, Query, RelId, Relation, Term, Var, Vars, normal,
};
use crate::plan::{self};
use crate::value::list;

/// What a subquery, and any other parenthesis, may take of the old parser's stack.
pub(super) const SUBQUERY: usize = 12;
pub(super) const PARENTHESIS: usize = 4;
/// And reading a time or a decimal.
const READING: usize = 5 * PARENTHESIS;
const HOIST_ABOVE: usize = 40;

/// The `SELECT` of a query's distinct answers, in their working form.
pub(crate) fn answers(dialect: &dyn Dialect, model: &Model, query: &Query) -> Result<String> {
    stored_answers(dialect, model, query, &[])
}

/// The same as these columns keep them.
pub(crate) fn stored_answers(
    dialect: &dyn Dialect,
    model: &Model,
    query: &Query,
    columns: &[Column],
) -> Result<String> {
    let query = normal::answers(model, query);
    let mut hoister =
        Hoister { model, query: &query, computed: normal::computed(&query.body, |_| true), helpers: Vec::new() };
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
    let plan = plan::plan(relations, &Query { body, ..query }, &[], None)?;
    if columns.iter().all(|column| column.form == Form::Working) {
        return renderer.plan(&plan).map(|select| renderer.finish(select));
    }
    let working = Relation::new("dbnet_answers", Kind::View, columns.to_vec());
    renderer.define(&working, &plan)?;
    let cells = columns.iter().map(|column| dialect.write(column, &quote(&column.name)));
    Ok(renderer.finish(format!("SELECT {}\nFROM {}", list(cells), name_of(&working))))
}

struct Hoister<'a> {
    model: &'a Model,
    query: &'a Query,
    computed: Vars,
    helpers: Vec<(Relation, Query)>,
}

impl Hoister<'_> {
    /// The formula with its deep parts replaced by atoms, and its depth on the stack.
    fn flatten(&mut self, formula: &Formula) -> (Formula, usize) {
        let mut deepest = 0;
        let mut part = |inner: &Formula| {
            let (mut flat, mut depth) = self.flatten(inner);
            if self.is_better_hoisted(&flat, depth, matches!(formula, Formula::Aggregate(_))) {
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
            Formula::Aggregate(aggregate) => {
                let flat = Aggregate { condition: part(&aggregate.condition), ..(**aggregate).clone() };
                let distinct =
                    if flat.own.iter().all(|var| flat.atoms().flat_map(Atom::binds).any(|bound| bound == *var)) {
                        0
                    } else {
                        SUBQUERY
                    };
                (Formula::Aggregate(Box::new(flat)), 2 * SUBQUERY + distinct)
            }
            Formula::Exists(vars, body) => {
                (Formula::Exists(vars.clone(), Box::new(part(body))), SUBQUERY - PARENTHESIS)
            }
        };
        // A cell is read where its variable is used.
        let is_computed = |var: &Var| self.model.form(self.query.vars[*var].ty).is_computed();
        let reads = match formula {
            Formula::Aggregate(aggregate) => {
                aggregate.own.iter().chain(&aggregate.group()).any(is_computed) && deepest < READING
            }
            _ => matches!(formula, Formula::Cmp(..) | Formula::Atom(_)) && formula.free().iter().any(is_computed),
        };
        (flat, its_depth + deepest + if reads { READING } else { 0 })
    }

    /// A hoisted part is answered on its own, with the active domain for the variables that it does not bind.
    fn is_better_hoisted(&self, part: &Formula, depth: usize, is_in_aggregate: bool) -> bool {
        let (open, is_deep) = (&part.free() - &normal::covered(part), depth > HOIST_ABOVE);
        match part.has_aggregate() {
            _ if !open.is_disjoint(&self.computed) => false,
            false => is_deep,
            true if open.is_empty() => is_deep || is_in_aggregate,
            // That computes the groups that nobody asks for too, and none for a value that only a view holds.
            true => {
                (is_in_aggregate || depth > HOIST_ABOVE + READING)
                    && !self.query.body.relations().into_iter().any(|rel| self.model.relations[rel].is_opaque())
            }
        }
    }

    fn hoist(&mut self, body: Formula) -> Formula {
        let head: Vec<Var> = body.free().into_iter().collect();
        let columns = head
            .iter()
            .enumerate()
            .map(|(position, &var)| Column::new(format!("c{}", position + 1), self.query.vars[var].ty));
        let helper = Relation::new(format!("dbnet_part_{}", self.helpers.len() + 1), Kind::View, columns.collect());
        let atom = Atom::new(
            RelId::new(self.model.relations.len() + self.helpers.len()),
            head.iter().map(|&var| Some(Term::Var(var))).collect(),
        );
        self.helpers.push((helper, Query { vars: self.query.vars.clone(), head, body }));
        Formula::Atom(atom)
    }
}
