//! A constraint with aggregates: what tells its violations apart, and how far each goes.
//!
//! `forall d, cap. Dept(d, cap) -> sum(c for Spend(d, c)) <= cap` gets the witness `d, cap, sum`. It is known by `d`
//! alone, and its excess is `sum - cap`. So a department that is over its budget may still spend less.

use crate::model::normal::{self, and, or};
use crate::model::{Excess, Formula, Query, Severity, Term, Vars};
use crate::syntax::ast::Cmp;

/// Past this many ways to be violated, a disjunction stays whole.
const MOST_CASES: usize = 32;

pub(super) struct Case {
    pub violations: Query,
    pub severity: Option<Severity>,
}

/// One for each way in which the normal query can have an answer.
pub(super) fn cases(query: &Query) -> Vec<Case> {
    let (computed, may_be_empty) =
        (normal::computed(&query.body, |_| true), normal::computed(&query.body, |fold| fold.is_null_over_nothing()));
    let body = excusing(&query.body, &may_be_empty, true);
    conjunctions(&body, &computed).into_iter().map(|parts| case(query, parts, &computed)).collect()
}

/// An order comparison with an aggregate over nothing is given the truth that makes no violation.
fn excusing(formula: &Formula, may_be_empty: &Vars, is_positive: bool) -> Formula {
    let all = |parts: &[Formula]| Vec::from_iter(parts.iter().map(|part| excusing(part, may_be_empty, is_positive)));
    match formula {
        Formula::Cmp(Cmp::Lt | Cmp::Le, ..) if !is_positive => {
            let are_null = (&formula.free() & may_be_empty).into_iter().map(|var| Formula::is_null(Term::Var(var)));
            or([formula.clone()].into_iter().chain(are_null))
        }
        Formula::Not(inner) => normal::not(excusing(inner, may_be_empty, !is_positive)),
        Formula::And(parts) => and(all(parts)),
        Formula::Or(parts) => or(all(parts)),
        Formula::Exists(vars, body) => {
            Formula::Exists(vars.clone(), Box::new(excusing(body, may_be_empty, is_positive)))
        }
        _ => formula.clone(),
    }
}

/// The disjunctive form, as far as aggregates have to do with it. Quantifiers are dropped on the way.
fn conjunctions(formula: &Formula, computed: &Vars) -> Vec<Vec<Formula>> {
    let is_concerned = formula.has_aggregate() || !formula.free().is_disjoint(computed);
    let found = match formula {
        Formula::Exists(_, body) if is_concerned => conjunctions(body, computed),
        Formula::Or(parts) if is_concerned => parts.iter().flat_map(|part| conjunctions(part, computed)).collect(),
        Formula::And(parts) => parts.iter().fold(vec![Vec::new()], |starts, part| {
            let mut ends = conjunctions(part, computed);
            if starts.len() * ends.len() > MOST_CASES {
                ends = vec![vec![part.clone()]];
            }
            starts.iter().flat_map(|start| ends.iter().map(move |end| [&start[..], end].concat())).collect()
        }),
        _ => vec![vec![formula.clone()]],
    };
    if found.len() > MOST_CASES { vec![vec![formula.clone()]] } else { found }
}

fn case(query: &Query, parts: Vec<Formula>, computed: &Vars) -> Case {
    let (mut results, mut groups) = (Vars::new(), Vars::new());
    // A comparison that fails is what the constraint demands. One that holds may be a mere premise.
    let (mut failed, mut held) = (Vec::new(), Vec::new());
    for part in parts.iter().filter(|part| !part.free().is_disjoint(computed)) {
        match (part, part.clone().negated()) {
            (Formula::Aggregate(aggregate), _) => {
                results.insert(aggregate.result);
                groups.extend(aggregate.group());
            }
            (Formula::Cmp(Cmp::Lt | Cmp::Le, bound, value), _) => {
                held.push(Excess { value: value.clone(), bound: bound.clone() })
            }
            (_, Formula::Cmp(Cmp::Lt | Cmp::Le, value, bound)) => failed.push(Excess { value, bound }),
            _ => {}
        }
    }
    let excesses = if failed.is_empty() { held } else { failed };
    let compared = excesses.iter().flat_map(|excess| &excess.value.vars() | &excess.bound.vars());
    let (mut vars, mut head) = (query.vars.clone(), query.head.clone());
    for var in
        groups.iter().copied().chain(compared.filter(|var| !results.contains(var))).chain(results.iter().copied())
    {
        if !head.contains(&var) {
            let numbered = (2..).map(|number| format!("{}{number}", query.vars[var].name));
            let mut names = [query.vars[var].name.clone()].into_iter().chain(numbered);
            vars[var].name = names.find(|name| head.iter().all(|&other| vars[other].name != *name)).unwrap_or_default();
            head.push(var);
        }
    }
    let mut known_by = if excesses.is_empty() { query.head.clone() } else { Vec::from_iter(groups) };
    known_by.retain(|var| !computed.contains(var));
    let body = and(parts);
    let hidden: Vec<_> = body.free().into_iter().filter(|var| !head.contains(var)).collect();
    let severity = (!results.is_empty()).then_some(Severity { known_by, excesses });
    Case { violations: Query { vars, head, body: normal::exists(&hidden, body) }, severity }
}
