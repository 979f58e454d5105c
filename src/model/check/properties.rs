//! `[properties]`, `ends` and `[alerts]`.

use super::scope::{Allow, Scope};
use super::{Checker, Reader};
use crate::diagnostic::Diagnostic;
use crate::model::{Alert, Assertion, Model, Property, Temporal};
use crate::syntax::ast::{Expr, Kind, Paths};
use crate::syntax::document::{Item, Text};
use crate::syntax::parser;
use crate::value::Val;

/// The property that `ends` stands for.
const PROPER_ENDS: &str = "proper_ends";

impl Checker<'_> {
    pub fn properties(&mut self, root: &Item) {
        for entry in self.reader.section(root, "properties") {
            let item = self.reader.described(&entry.item, &["formula"]);
            let Some(text) = self.reader.text(item) else { continue };
            if let Some(tree) = self.reader.ok(parser::property(text)) {
                self.property(&entry.key, &tree, text.line());
            }
        }
        if let Some((end, text)) =
            self.reader.parsed_one(root, "ends", parser::property).filter(|_| self.reader.unit.path.is_empty())
        {
            self.ends(end, text);
        }
    }

    pub fn alerts(&mut self, root: &Item) {
        for entry in self.reader.section(root, "alerts") {
            let item = self.reader.described(&entry.item, &["formula"]);
            let Some(tree) = self.reader.text(item).and_then(|text| self.reader.ok(parser::expression(text))) else {
                continue;
            };
            let alert = assertion(&self.model, &mut self.reader, &tree, &self.broken);
            let [formula, description] =
                [Some(item), entry.item.get("description")].map(|part| Some(part?.as_text()?.text.to_string()));
            let (name, formula) = (self.reader.unit.qualified(&entry.key).into_owned(), formula.unwrap_or_default());
            self.model.alerts.extend(alert.map(|assertion| Alert { name, assertion, formula, description }));
        }
    }

    /// `not EF (deadlock and not end)`
    fn ends(&mut self, end: Expr, text: &Text) {
        if self.model.properties.iter().any(|property| property.name == PROPER_ENDS) {
            self.reader.report(Diagnostic::error(
                text.span,
                format!("`ends` is reported as `{PROPER_ENDS}`, and a property has that name"),
            ));
        }
        let (span, height) = (end.span, end.height);
        let node = |kind| Expr { kind, span, height };
        let improper = node(Kind::And(vec![node(Kind::Name("deadlock".into())), node(Kind::Not(Box::new(end)))]));
        let reached = node(Kind::Until(Paths::Some, Box::new(node(Kind::Literal(Val::True))), Box::new(improper)));
        self.property(PROPER_ENDS, &node(Kind::Not(Box::new(reached))), format!("AG (deadlock -> {})", text.line()));
    }

    fn property(&mut self, name: &str, tree: &Expr, text: String) {
        let property = elaborate(&self.model, &mut self.reader, &self.broken, name, tree, text);
        let warning = property.as_ref().and_then(|property| absent_members(&self.model, property));
        self.reader.diagnostics.extend(warning.map(|message| {
            Diagnostic::warning(tree.span, message).hint("name each member, or put the quantifier under `AG`")
        }));
        self.model.properties.extend(property);
    }
}

/// One that is no part of the net.
pub(crate) fn property(model: &Model, name: &str, text: &Text) -> Result<Property, Vec<Diagnostic>> {
    let (tree, mut reader) = (parser::property(text).map_err(|diagnostic| vec![diagnostic])?, Reader::of(model));
    elaborate(model, &mut reader, &[], name, &tree, text.line()).ok_or(reader.diagnostics)
}

fn elaborate(
    model: &Model,
    reader: &mut Reader,
    broken: &[String],
    name: &str,
    tree: &Expr,
    text: String,
) -> Option<Property> {
    let ((formula, probes), vars) = Scope::infer(model, reader, |scope| {
        (scope.allow, scope.broken) = (Allow::PROPERTY, broken);
        (scope.temporal(tree, &mut Vec::new(), Some(true)), scope.probes.clone())
    })?;
    Some(Property { name: reader.unit.qualified(name).into_owned(), text, vars, probes, formula })
}

/// A warning if a quantifier over a finite type stands outside all temporal operators.
pub(crate) fn absent_members(model: &Model, property: &Property) -> Option<String> {
    let variable = property
        .formula
        .outermost()
        .into_iter()
        .map(|var| &property.vars[var])
        .find(|variable| model.types[variable.ty.id].values.is_some())?;
    Some(format!(
        "`{}` ranges only over the members of {} that the first snapshot holds, so the property may hold vacuously",
        variable.name,
        model.type_name(variable.ty)
    ))
}

/// The conjuncts of a test's `expect`.
pub(crate) fn expectation(model: &Model, text: &Text) -> Result<Vec<Assertion>, Vec<Diagnostic>> {
    let (tree, mut reader) = (parser::property(text).map_err(|diagnostic| vec![diagnostic])?, Reader::of(model));
    if is_temporal(&tree, &Vec::new()) {
        let error = Diagnostic::error(tree.span, "`expect` is about one state, and takes no temporal operator");
        return Err(vec![error.hint("put this under [properties], for `dbnet verify`")]);
    }
    let parts = if let Kind::And(parts) = &tree.kind { parts } else { std::slice::from_ref(&tree) };
    parts.iter().map(|part| assertion(model, &mut reader, part, &[])).collect::<Option<_>>().ok_or(reader.diagnostics)
}

fn assertion(model: &Model, reader: &mut Reader, tree: &Expr, broken: &[String]) -> Option<Assertion> {
    let ((formula, probes), vars) = Scope::infer(model, reader, |scope| {
        (scope.allow, scope.broken) = (Allow::PROPERTY, broken);
        (scope.formula(tree), scope.probes.clone())
    })?;
    Some(Assertion { formula, vars, probes, span: tree.span })
}

/// The enclosing fixpoint variables, each with the sign at which it was bound. Under `<->` there is no sign.
type Fixpoints = Vec<(String, Option<bool>)>;

fn is_temporal(expr: &Expr, fixpoints: &Fixpoints) -> bool {
    match &expr.kind {
        Kind::Next(..) | Kind::Until(..) | Kind::AllRuns(_) | Kind::Fixpoint { .. } => true,
        Kind::Name(name) => fixpoints.iter().any(|(bound, _)| bound == name),
        Kind::Not(_) | Kind::And(_) | Kind::Or(_) | Kind::Iff(..) | Kind::Exists(..) => {
            expr.kind.children().into_iter().any(|child| is_temporal(child, fixpoints))
        }
        _ => false,
    }
}

impl Scope<'_> {
    fn temporal(&mut self, expr: &Expr, fixpoints: &mut Fixpoints, sign: Option<bool>) -> Temporal {
        if !is_temporal(expr, fixpoints) {
            return Temporal::State(self.formula(expr));
        }
        let mut inner = |scope: &mut Self, part: &Expr, sign| Box::new(scope.temporal(part, fixpoints, sign));
        match &expr.kind {
            Kind::Not(part) => inner(self, part, sign.map(|sign| !sign)).negated(),
            Kind::AllRuns(part) => inner(self, part, sign).on_all_runs().unwrap_or_else(|| {
                let hint = "it must be a `forall`, with no temporal operator but `G` around it: `LTL G forall o. A(o) -> F B(o)`";
                self.error_with(expr.span, "LTL cannot follow a quantifier's values from here", hint);
                Temporal::And(Vec::new())
            }),
            Kind::And(parts) => Temporal::And(parts.iter().map(|part| *inner(self, part, sign)).collect()),
            Kind::Or(parts) => Temporal::Or(parts.iter().map(|part| *inner(self, part, sign)).collect()),
            Kind::Next(paths, part) => Temporal::Next(*paths, inner(self, part, sign)),
            Kind::Until(paths, hold, goal) => Temporal::Until(*paths, inner(self, hold, sign), inner(self, goal, sign)),
            Kind::Exists(binders, body) => {
                let vars = self.bind(binders);
                let body = *inner(self, body, sign);
                self.hide(vars.len());
                vars.into_iter().rfold(body, |body, var| Temporal::Exists(var, Box::new(body)))
            }
            Kind::Iff(a, b) => {
                let mut signless: Fixpoints = fixpoints.iter().map(|(name, _)| (name.clone(), None)).collect();
                let [a, b] = [a, b].map(|part| Box::new(self.temporal(part, &mut signless, sign)));
                Temporal::Iff(a, b)
            }
            Kind::Fixpoint { least, name, body } => {
                fixpoints.push((name.text.clone(), sign));
                let body = Box::new(self.temporal(body, fixpoints, sign));
                fixpoints.pop();
                Temporal::Fixpoint { least: *least, body }
            }
            _ => {
                let depth = fixpoints
                    .iter()
                    .rposition(|(bound, _)| matches!(&expr.kind, Kind::Name(name) if name == bound))
                    .unwrap_or(0);
                if fixpoints[depth].1 != sign {
                    self.error(
                        expr.span,
                        "a fixpoint variable must stand under an even number of negations, and no `<->`",
                    );
                }
                Temporal::Recur(depth)
            }
        }
    }
}
