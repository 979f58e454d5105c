//! Elaborates `count(F)`, and `sum`, `min`, `max` and `avg` of `(term for F)`.

use super::scope::{Guess, Pass, Scope};
use super::want::{NOTHING, Want};
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{Aggregate, Fold, Formula, Term, Var, task};
use crate::syntax::ast::{Call, Expr, Kind};
use crate::value::{Base, Val};

/// An aggregate as it is written.
pub(super) struct Folding<'e> {
    pub fold: Fold,
    term: Option<&'e Expr>,
    over: &'e Expr,
    /// It tells this aggregate from the others, in each pass.
    pub span: Span,
}

fn conjuncts<'e>(expr: &'e Expr, found: &mut Vec<&'e Expr>) {
    match &expr.kind {
        Kind::And(parts) => parts.iter().for_each(|part| conjuncts(part, found)),
        _ => found.push(expr),
    }
}

impl Scope<'_> {
    pub fn folding<'e>(&self, call: &'e Call) -> Option<Folding<'e>> {
        let fold = Fold::ALL.into_iter().find(|fold| fold.name().eq_ignore_ascii_case(&call.name.text))?;
        let [arg] = call.args.as_slice() else { return None };
        let (term, over) = match &arg.value.kind {
            Kind::For(term, over) => (Some(&**term), &**over),
            // A property reads that off the state.
            Kind::Token(token) if token.bare && self.allow.state && self.task_named(&token.name.text).is_none() => {
                return None;
            }
            _ if fold == Fold::Count => (None, &arg.value),
            _ => return None,
        };
        arg.label.is_none().then_some(Folding { fold, term, over, span: call.name.span })
    }

    /// The aggregate joins [`Scope::aggregates`], and the term is its result.
    pub fn aggregate(&mut self, folding: &Folding<'_>, span: Span, want: Want) -> Term {
        if !self.allow.relations {
            let hint = "compute it in a query, and read that query's view place";
            self.error_with(span, "an aggregate is not allowed in a guard or an output", hint);
            return NOTHING;
        }
        let result = self.declare(folding.fold.name(), span, None);
        self.hide(1);
        let mut names = Vec::new();
        self.find_unbound(folding.over, &mut Vec::new(), &mut names);
        let mut own: Vec<Var> = names.iter().map(|(name, span)| self.declare(name, *span, None)).collect();
        let (mut parts, mut rows, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
        conjuncts(folding.over, &mut parts);
        let counts_jobs = parts
            .iter()
            .any(|part| matches!(&part.kind, Kind::Token(token) if self.task_named(&token.name.text).is_some()));
        for part in parts {
            let outer = std::mem::take(&mut self.aggregates);
            match self.query_used_by(part) {
                Some((query, call)) => {
                    let (columns, body) = self.answer_of(query, call, part.span);
                    own.extend(columns);
                    conditions.push(body);
                }
                None => match self.bare_formula(part) {
                    atom @ Formula::Atom(_) if matches!(part.kind, Kind::Call(_) | Kind::Token(_)) => rows.push(atom),
                    Formula::Or(states) if matches!(part.kind, Kind::Token(_)) && !states.is_empty() => {
                        conditions.push(self.each_job(states, part.span, &mut own))
                    }
                    other => conditions.push(other.with_aggregates(std::mem::take(&mut self.aggregates))),
                },
            }
            self.adopt(outer, &mut own, &mut conditions);
        }
        let (outer, known) = (std::mem::take(&mut self.aggregates), folding.term.and_then(|term| self.guess(term)));
        let term = folding.term.map_or(Term::Const(Val::Int(1)), |term| self.term(term, Want::like(known)));
        let is_typed = term.vars().into_iter().all(|var| self.type_of(var).is_some());
        self.adopt(outer, &mut own, &mut conditions);
        self.hide(names.len());
        let guess = match known
            .filter(|&known| is_typed && (matches!(known, Guess::Exact(_)) || self.pass >= Pass::Literals))
        {
            _ if folding.fold == Fold::Count => Some(Guess::Loose(Base::Int)),
            known => known.map(|known| self.result_type(folding.fold, known, span)),
        };
        guess.inspect(|&guess| self.settle(result, folding.span, guess));
        let base = known.map_or(Base::Int, |known| known.ty().base);
        let aggregate =
            Aggregate { result, fold: folding.fold, term, base, own, rows, condition: Formula::And(conditions) };
        if !counts_jobs {
            self.warn_of_alternatives(&aggregate, span);
        }
        self.aggregates.push(aggregate);
        match self.type_of(result) {
            Some(Guess::Loose(Base::Int)) => self.whole_number(Term::Var(result), span, want),
            Some(_) => self.variable(result, span, want),
            None => Term::Var(result),
        }
    }

    /// `@charge` is an `or` of the places that a job can be in. With a variable for their keys, equal jobs count apart.
    fn each_job(&mut self, mut states: Vec<Formula>, span: Span, own: &mut Vec<Var>) -> Formula {
        let key = self.declare(task::KEY, span, self.model.job_types.map(|types| types.key));
        self.hide(1);
        own.push(key);
        for state in &mut states {
            if let Formula::Atom(atom) = state
                && let Some(column) = self.model.relations[atom.rel].column_named(task::KEY)
            {
                atom.args[column] = Some(Term::Var(key));
            }
        }
        Formula::Or(states)
    }

    /// Makes the aggregates that were met within one part of it, and goes back to those that were met outside.
    fn adopt(&mut self, outer: Vec<Aggregate>, own: &mut Vec<Var>, conditions: &mut Vec<Formula>) {
        for inner in std::mem::replace(&mut self.aggregates, outer) {
            own.push(inner.result);
            conditions.push(Formula::Aggregate(Box::new(inner)));
        }
    }

    fn result_type(&mut self, fold: Fold, term: Guess, span: Span) -> Guess {
        let base = term.ty().base;
        if matches!(fold, Fold::Sum | Fold::Avg) && !base.is_number() && !base.is_decimal() {
            let message =
                format!("`{}` needs numbers, and this is of type {}", fold.name(), self.model.type_name(term.ty()));
            self.error(span, message);
        }
        match fold {
            Fold::Avg if base == Base::Int => Guess::Loose(Base::Real),
            Fold::Sum | Fold::Avg if self.model.types[term.ty().id].values.is_some() => Guess::Loose(base),
            _ => term,
        }
    }

    /// The names that nothing binds, outside the aggregates within.
    fn find_unbound<'e>(&self, expr: &'e Expr, bound: &mut Vec<&'e str>, found: &mut Vec<(&'e str, Span)>) {
        match &expr.kind {
            Kind::Name(name) => {
                let is_known = bound.contains(&name.as_str())
                    || found.iter().any(|(other, _)| other == name)
                    || self.has_meaning(name);
                found.extend((!is_known).then_some((name.as_str(), expr.span)));
            }
            Kind::Call(call) if self.folding(call).is_some() && !self.is_atom(call) => {}
            Kind::Call(call) if self.allow.state && call.name.text == "enabled" && !self.is_atom(call) => {}
            Kind::Call(call) | Kind::Token(call) => {
                call.args.iter().for_each(|arg| self.find_unbound(&arg.value, bound, found))
            }
            Kind::Exists(binders, body) => {
                bound.extend(binders.iter().map(|binder| binder.name.text.as_str()));
                self.find_unbound(body, bound, found);
                bound.truncate(bound.len() - binders.len());
            }
            other => other.children().into_iter().for_each(|child| self.find_unbound(child, bound, found)),
        }
    }

    /// `count(Line(o, 'a') or Line(o, 'b'))` is 0 or 1.
    fn warn_of_alternatives(&mut self, aggregate: &Aggregate, span: Span) {
        let has_open_column = |part: &Formula| matches!(part, Formula::Atom(atom) if atom.args.contains(&None));
        let is_choice_of_rows = |part: &Formula| matches!(part, Formula::Or(parts) if parts.iter().any(|part| part.conjuncts().iter().any(has_open_column)));
        if aggregate.rows.is_empty()
            && matches!(aggregate.fold, Fold::Count | Fold::Sum | Fold::Avg)
            && aggregate.condition.conjuncts().iter().any(is_choice_of_rows)
        {
            let hint = "put one atom before the `or`, give each row's key a variable, or add up two aggregates";
            self.warn(Diagnostic::warning(span, "under `or`, rows that agree in the variables count once").hint(hint));
        }
    }
}
