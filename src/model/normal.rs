//! Normal form: negation pushed in, view places replaced by their queries, and the active domain made explicit.
//!
//! Afterwards a quantifier ranges over all values. A variable that no atom restricts has a `Domain` conjunct instead.

use super::{
    Aggregate, Atom, ColumnId, Fold, Formula, Id, Kind, Model, Query, Term, Var, Variable, Vars, domain_columns,
};
use crate::syntax::ast::Cmp;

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

    /// For a property, an alert or an `expect`. Their quantifiers range over the places too.
    pub fn over_snapshot(model: &'a Model, vars: Vec<Variable>) -> Self {
        Self::new(model, vars, &[Kind::Table, Kind::Place])
    }

    pub fn formula(&mut self, formula: &Formula) -> Formula {
        match formula {
            Formula::Atom(atom) => self.atom(atom),
            Formula::Cmp(..) if formula.free().is_empty() && !formula.reads_clock() => {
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
            Formula::Aggregate(aggregate) => Formula::Aggregate(Box::new(self.aggregate(aggregate))),
        }
    }

    fn aggregate(&mut self, aggregate: &Aggregate) -> Aggregate {
        let (mut own, mut conditions) = (aggregate.own.clone(), vec![self.formula(&aggregate.condition)]);
        let plain = |atom: &Atom| Formula::Atom(self.with_plain_arguments(atom, &mut own, &mut conditions));
        let rows: Vec<Formula> = aggregate.atoms().map(plain).collect();
        let covered = covered(&and(rows.iter().chain(&conditions).cloned()));
        let open: Vec<Var> = own.iter().copied().filter(|var| !covered.contains(var)).collect();
        Aggregate {
            own,
            rows,
            condition: self.restrict(&open, and(conditions)),
            term: aggregate.term.clone(),
            ..*aggregate
        }
    }

    fn restrict(&mut self, vars: &[Var], body: Formula) -> Formula {
        if let Formula::Or(parts) = body {
            return or(parts.into_iter().map(|part| self.restrict(vars, part)));
        }
        let covered = covered(&body);
        let domains = vars.iter().filter(|var| !covered.contains(var)).map(|&var| self.domain(var));
        and([body].into_iter().chain(domains))
    }

    fn domain(&mut self, var: Var) -> Formula {
        let (model, ty) = (self.model, self.vars[var].ty);
        let columns = domain_columns(&model.relations, ty, self.kinds);
        let mut holders = Vec::from_iter((!columns.is_empty()).then_some(Formula::Domain(var, columns)));
        for view in self.kinds.contains(&Kind::Place).then(|| model.computing_views()).into_iter().flatten() {
            let color = &model.relations[view.rel].columns;
            for column in (0..color.len()).filter(|&column| color[column].ty == ty) {
                holders.push(self.atom(&Atom::on_column(
                    ColumnId { rel: view.rel, column },
                    color.len(),
                    Term::Var(var),
                )));
            }
        }
        or(holders)
    }

    /// Leaves only variables and constants as arguments, and for a view place only variables.
    fn with_plain_arguments(&mut self, atom: &Atom, new: &mut Vec<Var>, equations: &mut Vec<Formula>) -> Atom {
        let (relation, mut atom) = (&self.model.relations[atom.rel], atom.clone());
        let is_view = matches!(relation.kind, Kind::Answers(_));
        for (arg, column) in atom.args.iter_mut().zip(&relation.columns) {
            let stays = matches!(arg, Some(Term::Var(_))) || (!is_view && matches!(arg, None | Some(Term::Const(_))));
            if !stays {
                let var = Var::new(self.vars.len());
                self.vars.push(Variable { name: column.name.clone(), ty: column.ty });
                new.push(var);
                equations.extend(arg.replace(Term::Var(var)).map(|term| Formula::equal(Term::Var(var), term)));
            }
        }
        atom
    }

    fn atom(&mut self, atom: &Atom) -> Formula {
        let kind = &self.model.relations[atom.rel].kind;
        let query = if let Kind::Answers(query) = *kind { Some(&self.model.queries[query].query) } else { None };
        let (mut own, mut parts) = (Vec::new(), Vec::new());
        let atom = self.with_plain_arguments(atom, &mut own, &mut parts);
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
        // An aggregate has just one value, so the negation passes it.
        Formula::Exists(vars, body) if vars.iter().all(|var| results(body.conjuncts()).contains(var)) => {
            let defines =
                |part: &Formula| matches!(part, Formula::Aggregate(aggregate) if vars.contains(&aggregate.result));
            let (aggregates, rest): (Vec<_>, Vec<_>) = body.conjuncts().iter().cloned().partition(defines);
            Formula::Exists(vars, Box::new(and(aggregates.into_iter().chain([not(and(rest))]))))
        }
        other => other.negated(),
    }
}

fn results(parts: &[Formula]) -> Vars {
    parts
        .iter()
        .filter_map(|part| if let Formula::Aggregate(aggregate) = part { Some(aggregate.result) } else { None })
        .collect()
}

/// The variables that the formula, if it is an equation, sets equal to a term over one of the known ones.
fn equated<'a>(formula: &'a Formula, known: &'a Vars) -> impl Iterator<Item = Var> {
    let sides = if let Formula::Cmp(Cmp::Eq, a, b) = formula { Some([(a, b), (b, a)]) } else { None };
    sides.into_iter().flatten().filter_map(|(side, other)| side.as_var().filter(|_| !other.vars().is_disjoint(known)))
}

/// The variables that get their values from such aggregates, and so may have values that no table holds.
pub(crate) fn computed(formula: &Formula, is_wanted: impl Fn(Fold) -> bool) -> Vars {
    let mut vars = Vars::new();
    formula.walk(&mut |part| {
        if let Formula::Aggregate(aggregate) = part {
            vars.extend(is_wanted(aggregate.fold).then_some(aggregate.result));
        }
    });
    let mut known = Vars::new();
    while known != vars {
        known.clone_from(&vars);
        formula.walk(&mut |part| vars.extend(equated(part, &known)));
    }
    vars
}

pub(crate) fn exists(vars: &[Var], body: Formula) -> Formula {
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
                if let Some(at) = inner.as_var().and_then(|var| vars.iter().position(|&other| other == var)) {
                    uses[at] += 1;
                }
            });
        });
    }
    // A variable that stands once, in an atom, is a `_`.
    for part in &mut parts {
        let Formula::Atom(atom) = part else { continue };
        for arg in &mut atom.args {
            let at = arg.as_ref().and_then(Term::as_var).and_then(|var| vars.iter().position(|&other| other == var));
            if let Some(at) = at.filter(|&at| uses[at] == 1) {
                (*arg, uses[at]) = (None, 0);
            }
        }
    }
    let used: Vec<Var> = vars.iter().zip(uses).filter(|(_, uses)| *uses > 0).map(|(&var, _)| var).collect();
    if used.is_empty() { and(parts) } else { Formula::Exists(used, Box::new(and(parts))) }
}

/// The variables whose values some relation holds or some aggregate gives, wherever the formula is true.
pub(crate) fn covered(formula: &Formula) -> Vars {
    match formula {
        Formula::Atom(atom) => atom.binds().collect(),
        Formula::Domain(var, _) => Vars::from([*var]),
        Formula::Aggregate(aggregate) => Vars::from([aggregate.result]),
        Formula::Exists(_, body) => covered(body),
        Formula::Or(parts) => parts.iter().map(covered).reduce(|a, b| &a & &b).unwrap_or_default(),
        Formula::And(parts) => {
            let results = results(parts);
            let mut vars: Vars =
                parts.iter().flat_map(|part| covered(part).into_iter().chain(equated(part, &results))).collect();
            let equal = |part: &Formula| match *part {
                Formula::Cmp(Cmp::Eq, Term::Var(a), Term::Var(b)) => Some((a, b)),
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
