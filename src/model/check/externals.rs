//! A transition's `external` inputs, and the part of its guard that is about them.

use super::Checker;
use super::guess::{base_of, common};
use super::scope::{Pass, Scope};
use super::want::Want;
use crate::diagnostic::{Diagnostic, Span};
use crate::limits;
use crate::model::{Choices, External, Formula, Transition, Type, Var};
use crate::syntax::ast::{Binder, Cmp, Expr, Name};
use crate::syntax::document::{Entry, Item};
use crate::value::{Base, Val};

pub(super) struct ExternalTree<'a> {
    pub item: &'a Item,
    pub binder: Binder,
    /// It has `from = "user"`.
    pub is_identity: bool,
    sample: Option<Expr>,
    /// The base that its `values` or `range` suggest.
    hint: Option<Base>,
    description: Option<String>,
}

impl Checker<'_> {
    pub(super) fn external<'a>(&mut self, entry: &'a Entry) -> ExternalTree<'a> {
        let item = &entry.item;
        let description =
            self.reader.keys(item, &["type", "values", "range", "sample", "nullable", "optional", "from"]);
        let from = item.get("from").and_then(|from| self.reader.text(from));
        if let Some(from) = from.filter(|from| &*from.text != "user") {
            self.reader.report(Diagnostic::unknown(from.span, "source", &from.text, ["user"]));
        }
        let ty = item.get("type").and_then(|ty| self.reader.text(ty)).map(super::types::name_in);
        let sample = item.get("sample").and_then(|sample| self.expression(sample));
        let bases = |key: &str, checker: &mut Self| -> Vec<Base> {
            let items = item.get(key).map(|listed| checker.reader.list(listed)).unwrap_or_default();
            items.iter().filter_map(|item| base_of(&item.as_value()?)).collect()
        };
        let ends = bases("range", self).into_iter().map(|base| if base == Base::Real { base } else { Base::Int });
        let hint = ends.chain(bases("values", self)).max_by_key(|&base| base == Base::Real);
        ExternalTree {
            item,
            binder: Binder { name: Name { text: entry.key.clone(), span: entry.key_span }, ty },
            is_identity: from.is_some(),
            sample,
            hint,
            description,
        }
    }

    /// Gives each external the values that it may take.
    pub(super) fn domains(&mut self, transition: &mut Transition, trees: &[ExternalTree<'_>]) {
        for external in &mut transition.externals {
            let variable = &transition.vars[external.var];
            let Some(tree) = trees.iter().find(|tree| tree.binder.name.text == variable.name) else { continue };
            external.optional = self.reader.flag(tree.item, "optional");
            external.nullable = self.reader.flag(tree.item, "nullable") || external.optional;
            external.choices = self.choices(tree.item, variable.ty).unwrap_or(Choices::Any);
        }
        let mut identities = trees.iter().filter(|tree| tree.is_identity).map(|tree| tree.binder.name.span);
        let base = transition.identity.map(|var| transition.vars[var].ty.base);
        if let Some(span) =
            identities.next().filter(|_| !matches!(base, Some(Base::String | Base::Int | Base::Uuid(_))))
        {
            self.reader.report(Diagnostic::error(span, "a caller's name is a string, an int or a uuid"));
        }
        self.reader.diagnostics.extend(
            identities.map(|span| Diagnostic::error(span, "a firing has one caller, and another variable is its name")),
        );
    }

    fn choices(&mut self, item: &Item, ty: Type) -> Option<Choices> {
        match (item.get("values"), item.get("range")) {
            (Some(values), None) => {
                let all = self.values(values, ty.base);
                let inside = all.iter().all(|value| self.model.has_value(ty, value)).then_some(Choices::Values(all));
                self.reader.expect(inside, values, &format!("values of the type {}", self.model.type_name(ty)))
            }
            (None, Some(range)) => {
                let is_ordered = ty.base.is_number() || Val::from_steps(0, ty.base).is_some();
                self.reader.expect(
                    is_ordered.then_some(()),
                    range,
                    "`values`: a `range` needs numbers, dates or times",
                )?;
                let ends: Vec<Val> =
                    self.reader.list(range).iter().map(|end| self.scalar(end, ty)).collect::<Option<_>>()?;
                let choices = match (&ends[..], &self.model.types[ty.id].values) {
                    ([low, high], Some(all)) if low <= high => Some(Choices::Values(
                        all.iter().filter(|value| (low..=high).contains(value)).cloned().collect(),
                    )),
                    (&[Val::Real(low), Val::Real(high)], _) if low <= high => Some(Choices::Reals(low, high)),
                    ([low, high], _) if low <= high => {
                        low.steps().zip(high.steps()).map(|(low, high)| Choices::Steps(ty.base, low, high))
                    }
                    _ => None,
                };
                self.reader.expect(choices, range, "`[low, high]`, with low at most high")
            }
            (Some(_), Some(range)) => self.reader.expect(None, range, "`values` or `range`, not both"),
            (None, None) => {
                let flags = (ty.base == Base::Bool).then(|| vec![Val::False, Val::True]);
                self.model.types[ty.id].values.clone().or(flags).map(Choices::Values)
            }
        }
    }
}

impl Scope<'_> {
    pub(super) fn arbitrary(&mut self, var: Var, tree: &ExternalTree<'_>) -> External {
        let suggested = common(
            tree.hint.map(super::scope::Guess::Loose),
            tree.sample.as_ref().and_then(|sample| self.guess(sample)),
        );
        if let Want { ty: Some(ty), evidence, .. } = Want::like(suggested) {
            self.learn(var, ty, evidence);
        }
        if tree.is_identity {
            self.learn(var, Type::STRING, Pass::Report);
        }
        let sample = tree.sample.as_ref().map(|sample| {
            let term = self.term(sample, self.type_of(var).map_or(Want::ANY, |guess| Want::exactly(guess.ty())));
            if let Some(&later) = term.vars().range(var..).next() {
                let hint = "a sample may use input variables, fresh ones, and the externals declared above it";
                self.error_with(sample.span, format!("`{}` is not drawn yet", self.name_of(later)), hint);
            }
            term
        });
        External {
            var,
            choices: Choices::Any,
            nullable: false,
            optional: false,
            sample,
            description: tree.description.clone(),
            span: tree.binder.name.span,
        }
    }
}

/// Sets apart the conjuncts that mention an external variable. The engine tries their values one by one.
pub(super) fn split_guard(transition: &mut Transition, span: Span) -> Result<(), Diagnostic> {
    let first = transition.fresh.start;
    let conjuncts = transition.guard.conjuncts().iter().cloned();
    let (of_inputs, external): (Vec<_>, Vec<_>) =
        conjuncts.partition(|part| part.free().range(first..).next().is_none());
    (transition.guard, transition.external_guard) = (Formula::And(of_inputs), Formula::And(external));
    let mut combinations = 1u64;
    for &var in transition.external_guard.free().range(first..) {
        let found = transition.externals.iter().position(|external| external.var == var);
        if let Some(position) = found
            .filter(|&position| transition.identity == Some(var) && transition.externals[position].size().is_none())
        {
            only_equated(transition, var, span)?;
            transition.guarded.push(position);
            continue;
        }
        let Some((at, size)) = found.and_then(|at| Some((at, transition.externals[at].size()?))) else {
            let message =
                format!("the guard mentions `{}`, which has infinitely many values", transition.vars[var].name);
            return Err(Diagnostic::error(span, message)
                .hint("a guard takes input variables, and externals with `values` or an int `range`"));
        };
        transition.guarded.push(at);
        combinations = combinations.saturating_mul(size);
    }
    transition.guarded.sort_by_key(|&position| Some(transition.externals[position].var) == transition.identity);
    if combinations > limits::GUARD_CHOICES {
        let message =
            format!("the guard's externals have more combinations than the limit of {}", limits::GUARD_CHOICES);
        return Err(Diagnostic::error(span, message).hint("narrow their `range`, or let a constraint judge the value"));
    }
    Ok(())
}

/// Then a few names stand for all, and whether anyone may fire it can be decided.
fn only_equated(transition: &Transition, name: Var, span: Span) -> Result<(), Diagnostic> {
    let is_otherwise_used = transition.external_guard.any(|part| {
        matches!(part, Formula::Cmp(cmp, a, b) if [a, b].iter().any(|side| side.vars().contains(&name) && (*cmp != Cmp::Eq || !side.is_plain())))
    });
    let message = format!("a guard compares the caller's name `{}` only with `=` and `!=`", transition.vars[name].name);
    if is_otherwise_used {
        Err(Diagnostic::error(span, message).hint("read a view place that lists who may"))
    } else {
        Ok(())
    }
}
