//! Normal form: negation pushed in, view places replaced by their queries, and the active domain made explicit.
//!
//! Afterwards a quantifier ranges over all values. A variable that no atom restricts has a `Domain` conjunct instead.

use crate::model::{Atom, Formula, Id, Kind, Model, Query, Term, Var, Variable, Vars, domain_columns};

pub(crate) struct Normalizer<'a> {
    model: &'a Model,
    pub vars: Vec<Variable>,
    /// The relations whose values the quantifiers range over.
    kinds: &'a [Kind],
}

/// A query whose answers, too, lie in the active domain.
pub(crate) fn answers(model: &Model, query: &Query) -> Query {
    let mut normalizer = Normalizer::new(model, query.vars.clone(), &[Kind::Table]);
    let body = normalizer.formula(&query.body);
    let body = normalizer.restrict(&query.head, body);
    Query { vars: normalizer.vars, head: query.head.clone(), body }
}

impl<'a> Normalizer<'a> {
    pub fn new(model: &'a Model, vars: Vec<Variable>, kinds: &'a [Kind]) -> Self {
        Self { model, vars, kinds }
    }

    pub fn formula(&mut self, formula: &Formula) -> Formula {
        match formula {
            Formula::Atom(atom) => self.atom(atom),
            Formula::Cmp(..) if formula.free().is_empty() => {
                if formula.holds(&[]) {
                    Formula::TRUE
                } else {
                    Formula::FALSE
                }
            }
            Formula::Cmp(..) | Formula::Domain(..) => formula.clone(),
            Formula::Not(inner) => not(self.formula(inner)),
            Formula::And(parts) => and(parts.iter().map(|part| self.formula(part))),
            Formula::Or(parts) => or(parts.iter().map(|part| self.formula(part))),
            Formula::Iff(a, b) => {
                let nested = [a, b].iter().any(|side| side.any(|part| matches!(part, Formula::Iff(..))));
                let (a, b) = (self.formula(a), self.formula(b));
                // Spelled out, it can restrict variables. That doubles it, so only the innermost ones are.
                if nested { Formula::Iff(Box::new(a), Box::new(b)) } else { either_both_or_neither(a, b) }
            }
            Formula::Exists(vars, body) => {
                let body = self.formula(body);
                exists(vars, self.restrict(vars, body))
            }
        }
    }

    fn restrict(&self, vars: &[Var], body: Formula) -> Formula {
        if let Formula::Or(parts) = body {
            return or(parts.into_iter().map(|part| self.restrict(vars, part)));
        }
        let covered = covered(&body);
        let domains = vars.iter().filter(|var| !covered.contains(var)).map(|&var| {
            let columns = domain_columns(&self.model.relations, self.vars[var].ty, self.kinds);
            if columns.is_empty() { Formula::FALSE } else { Formula::Domain(var, columns) }
        });
        and([body].into_iter().chain(domains))
    }

    /// Leaves only variables and constants as arguments.
    fn atom(&mut self, atom: &Atom) -> Formula {
        let relation = &self.model.relations[atom.rel];
        let query =
            if let Kind::Answers(query) = relation.kind { Some(&self.model.queries[query].query) } else { None };
        let (mut atom, mut own, mut parts) = (atom.clone(), Vec::new(), Vec::new());
        for (arg, column) in atom.args.iter_mut().zip(&relation.columns) {
            let stays =
                matches!(arg, Some(Term::Var(_))) || (query.is_none() && matches!(arg, None | Some(Term::Const(_))));
            if !stays {
                let var = Var::new(self.vars.len());
                self.vars.push(Variable { name: column.name.clone(), ty: column.ty });
                own.push(var);
                parts.extend(arg.replace(Term::Var(var)).map(|term| Formula::equal(Term::Var(var), term)));
            }
        }
        parts.push(match query {
            None => Formula::Atom(atom),
            Some(query) => {
                let (query, args, offset) = (answers(self.model, query), Vec::from_iter(atom.binds()), self.vars.len());
                self.vars.extend(query.vars);
                query.body.renamed(&|var| {
                    query.head.iter().position(|&head| head == var).map_or(var.shifted(offset), |at| args[at])
                })
            }
        });
        exists(&own, and(parts))
    }
}

fn either_both_or_neither(a: Formula, b: Formula) -> Formula {
    or([and([a.clone(), b.clone()]), and([not(a), not(b)])])
}

pub(crate) fn and(parts: impl IntoIterator<Item = Formula>) -> Formula {
    let mut all = Vec::new();
    for part in parts {
        match part {
            Formula::And(inner) => all.extend(inner),
            _ if part.is_false() => return part,
            _ => all.push(part),
        }
    }
    if all.len() == 1 { all.remove(0) } else { Formula::And(all) }
}

pub(crate) fn or(parts: impl IntoIterator<Item = Formula>) -> Formula {
    let mut all = Vec::new();
    for part in parts {
        match part {
            Formula::Or(inner) => all.extend(inner),
            _ if part.is_true() => return part,
            _ => all.push(part),
        }
    }
    if all.len() == 1 { all.remove(0) } else { Formula::Or(all) }
}

pub(crate) fn not(formula: Formula) -> Formula {
    match formula {
        Formula::And(parts) => or(parts.into_iter().map(not)),
        Formula::Or(parts) => and(parts.into_iter().map(not)),
        other => other.negated(),
    }
}

fn exists(vars: &[Var], body: Formula) -> Formula {
    let mut parts = match body {
        _ if vars.is_empty() => return body,
        Formula::Or(parts) => return or(parts.into_iter().map(|part| exists(vars, part))),
        Formula::And(parts) => parts,
        other => vec![other],
    };
    let mut uses = vec![0; vars.len()];
    for part in &parts {
        part.terms(&mut |term| {
            term.walk(&mut |inner| {
                if let Some(at) = inner.as_var().and_then(|var| vars.iter().position(|&own| own == var)) {
                    uses[at] += 1;
                }
            });
        });
    }
    // A variable that stands once, in an atom, is a `_`.
    for part in &mut parts {
        let Formula::Atom(atom) = part else { continue };
        for arg in &mut atom.args {
            let at = arg.as_ref().and_then(Term::as_var).and_then(|var| vars.iter().position(|&own| own == var));
            if let Some(at) = at.filter(|&at| uses[at] == 1) {
                (*arg, uses[at]) = (None, 0);
            }
        }
    }
    let used: Vec<Var> = vars.iter().zip(uses).filter(|(_, uses)| *uses > 0).map(|(&var, _)| var).collect();
    if used.is_empty() { and(parts) } else { Formula::Exists(used, Box::new(and(parts))) }
}

/// The variables whose values some relation holds, wherever the formula is true.
pub(crate) fn covered(formula: &Formula) -> Vars {
    match formula {
        Formula::Atom(atom) => atom.binds().collect(),
        Formula::Domain(var, _) => Vars::from([*var]),
        Formula::Exists(_, body) => covered(body),
        Formula::Or(parts) => parts.iter().map(covered).reduce(|a, b| &a & &b).unwrap_or_default(),
        Formula::And(parts) => {
            let mut vars: Vars = parts.iter().flat_map(covered).collect();
            let equal = |part: &Formula| match *part {
                Formula::Cmp(crate::syntax::ast::Cmp::Eq, Term::Var(a), Term::Var(b)) => Some((a, b)),
                _ => None,
            };
            let pairs: Vec<(Var, Var)> = parts.iter().filter_map(equal).collect();
            while let Some(&(a, b)) = pairs.iter().find(|(a, b)| vars.contains(a) != vars.contains(b)) {
                vars.extend([a, b]);
            }
            vars
        }
        Formula::Cmp(..) | Formula::Not(_) | Formula::Iff(..) => Vars::new(),
    }
}
