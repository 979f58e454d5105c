//! A query's name as an atom. Its formula takes the atom's place.

use super::scope::Scope;
use crate::diagnostic::Span;
use crate::limits::{EXPANDED_DEPTH, FORMULA_TOKENS};
use crate::model::{Column, Formula, Kind, Model, QueryId, Relation, Term, Var, find_relation, normal};
use crate::syntax::ast::{self, Call, Expr};

/// A query of one of these names stands in no formula.
const PREDICATES: [&str; 5] = ["succ", "bernoulli", "contains", "coalesce", "enabled"];

/// A table of that name wins.
pub(super) fn may_be_query(model: &Model, name: &str) -> bool {
    find_relation(&model.relations, name).is_none() && !PREDICATES.contains(&name.to_ascii_lowercase().as_str())
}

impl Scope<'_> {
    /// Whether the name is a table's or a query's.
    pub fn is_atom(&self, call: &Call) -> bool {
        find_relation(&self.model.relations, &call.name.text).is_some() || self.query_named(&call.name.text).is_some()
    }

    pub fn query_named(&self, name: &str) -> Option<QueryId> {
        self.model
            .by_name
            .queries
            .get(&*self.unit.qualified(name))
            .copied()
            .filter(|_| self.allow.relations && may_be_query(self.model, name))
    }

    /// If it is a query's atom, or a view place's.
    pub fn query_used_by<'e>(&self, expr: &'e Expr) -> Option<(QueryId, &'e Call)> {
        match &expr.kind {
            ast::Kind::Call(call) => Some((self.query_named(&call.name.text)?, call)),
            ast::Kind::Token(call) if self.allow.places => Some((
                self.model.places[*self.model.by_name.places.get(&*self.unit.place(&call.name.text))?].query?,
                call,
            )),
            _ => None,
        }
    }

    /// That the arguments are an answer. Each column that is given no variable gets a new one, which is left free.
    pub fn answer_of(&mut self, id: QueryId, call: &Call, span: Span) -> (Vec<Var>, Formula) {
        let query = normal::answers(self.model, &self.model.queries[id].query);
        let columns = query.head_variables().map(|variable| Column::new(&variable.name, variable.ty));
        let relation = Relation::new(&call.name.text, Kind::Answers(id), columns.collect());
        let args = if call.bare { vec![None; query.head.len()] } else { self.arguments(&relation, call, span) };
        let mut copies: Vec<Var> =
            query.vars.iter().map(|variable| self.declare(&variable.name, span, Some(variable.ty))).collect();
        self.hide(copies.len());
        let (mut new, mut parts) = (Vec::new(), Vec::new());
        for (&var, arg) in query.head.iter().zip(args) {
            if let Some(Term::Var(given)) = arg {
                copies[var] = given;
            } else {
                new.push(copies[var]);
                parts.extend(arg.map(|term| Formula::equal(Term::Var(copies[var]), term)));
            }
        }
        let mut size = 0;
        query.body.walk(&mut |_| size += 1);
        self.expanded += size;
        if self.expanded > FORMULA_TOKENS || query.body.height() > EXPANDED_DEPTH {
            self.error_with(
                span,
                "with the queries that it uses, this formula is past the limits",
                "use fewer of them",
            );
            return (Vec::new(), Formula::FALSE);
        }
        parts.push(query.body.renamed(&|var| copies[var]));
        (new, Formula::And(parts))
    }
}

/// The names of the atoms in a formula.
pub(super) fn called<'e>(expr: &'e Expr, names: &mut Vec<&'e ast::Name>) {
    match &expr.kind {
        ast::Kind::Call(call) => {
            names.push(&call.name);
            call.args.iter().for_each(|arg| called_in_term(&arg.value, names));
        }
        ast::Kind::Compare(_, a, b) => [a, b].into_iter().for_each(|side| called_in_term(side, names)),
        other => other.children().into_iter().for_each(|child| called(child, names)),
    }
}

/// Here a call is a function's, so a query may be named `length` or `count` and still use that.
fn called_in_term<'e>(expr: &'e Expr, names: &mut Vec<&'e ast::Name>) {
    match &expr.kind {
        ast::Kind::For(term, over) => {
            called_in_term(term, names);
            called(over, names);
        }
        ast::Kind::Call(Call { name, args, .. })
            if name.text.eq_ignore_ascii_case("count")
                && !args.iter().any(|arg| matches!(arg.value.kind, ast::Kind::For(..))) =>
        {
            args.iter().for_each(|arg| called(&arg.value, names));
        }
        other => other.children().into_iter().for_each(|child| called_in_term(child, names)),
    }
}
