//! Variables and the inference of their types.
//!
//! The same elaboration runs several times. Each pass may learn types from weaker evidence than the one before, and
//! only the last one reports.

use std::sync::Arc;

use super::reader::Reader;
use crate::diagnostic::{Diagnostic, Span, nearest};
use crate::limits;
use crate::model::{Aggregate, ColumnId, Id, Model, Probe, Type, Unit, Var, Variable};
use crate::syntax::ast::{Binder, Expr, Kind, Name};
use crate::value::Base;

/// What may occur at the current position.
#[derive(Clone, Copy, Default)]
pub(super) struct Allow {
    pub relations: bool,
    /// `if`, `now()` and `timestamp()`
    pub effects: bool,
    pub draws: bool,
    /// `@place`
    pub places: bool,
    /// `enabled` and `deadlock`
    pub state: bool,
}

impl Allow {
    pub const GUARD: Self = Self { relations: false, effects: false, draws: false, places: false, state: false };
    pub const QUERY: Self = Self { relations: true, ..Self::GUARD };
    pub const OUTPUT: Self = Self { effects: true, ..Self::GUARD };
    pub const SAMPLE: Self = Self { draws: true, ..Self::OUTPUT };
    pub const PROPERTY: Self = Self { state: true, ..Self::INSPECTION };
    /// A query that is no part of the net.
    pub const INSPECTION: Self = Self { places: true, ..Self::QUERY };
}

/// The evidence that a pass learns from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pass {
    Columns,
    Arithmetic,
    Literals,
    Report,
}

/// What is known of a term's type.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Guess {
    Exact(Type),
    /// Like a literal, it fits any type of its base.
    Loose(Base),
}

impl Guess {
    pub fn ty(self) -> Type {
        match self {
            Self::Exact(ty) => ty,
            Self::Loose(base) => Type::plain(base),
        }
    }
}

struct Slot {
    name: String,
    span: Span,
    ty: Option<Guess>,
}

pub(super) struct Scope<'a> {
    pub model: &'a Model,
    pub unit: Arc<Unit>,
    pub pass: Pass,
    pub allow: Allow,
    /// What to tell the user about a variable that nothing binds.
    pub unbound_hint: &'static str,
    pub probes: Vec<(Var, Probe)>,
    /// Those in the terms of the formula at hand.
    pub aggregates: Vec<Aggregate>,
    /// The types of the aggregates, by where they are written.
    results: Vec<(Span, Guess)>,
    /// The size of the queries that were written out.
    pub expanded: usize,
    /// Parts with errors of their own, as "place p".
    pub broken: &'a [String],
    /// The tables' columns that it names, from the last pass.
    pub columns: Vec<(ColumnId, Span)>,
    slots: Vec<Slot>,
    declared: usize,
    visible: Vec<Var>,
    learned: bool,
    failed: bool,
    diagnostics: Vec<Diagnostic>,
}

pub(super) fn type_named(model: &Model, unit: &Unit, name: &Name) -> Result<Type, Diagnostic> {
    let usable = model.types.iter().filter(|definition| definition.ty.has_name());
    let named = |name: &str| {
        let declared = || usable.clone().rfind(|definition| definition.name == name).map(|definition| definition.ty);
        model.by_name.same_types.get(name).copied().or_else(declared)
    };
    let plain = usable.clone().filter(|definition| !definition.ty.is_named());
    // A type of the net's hides a plain one of its name.
    let found = match unit.types.get(&name.text) {
        Some(replacement) => named(&replacement.name),
        None => named(&unit.qualified(&name.text)),
    };
    let found =
        found.or_else(|| plain.clone().find(|definition| definition.name == name.text).map(|definition| definition.ty));
    found.ok_or_else(|| {
        if name.text == "decimal" {
            let hint = "declare one under `[types]`, and name it here: `money = { base = \"decimal\", scale = 2 }`";
            return Diagnostic::error(name.span, "a decimal needs a type with a scale").hint(hint);
        }
        let own = unit
            .visible(usable.filter(|definition| definition.ty.is_named()).map(|definition| definition.name.as_str()));
        let known =
            plain.map(|definition| definition.name.as_str()).chain(own).chain(unit.types.keys().map(String::as_str));
        Diagnostic::unknown(name.span, "type", &name.text, known)
    })
}

/// The variable, or `_`, that a pattern consists of.
pub(super) fn pattern_name(expr: &Expr) -> Option<&str> {
    match &expr.kind {
        Kind::Name(name) => Some(name),
        Kind::Wildcard => Some("_"),
        _ => None,
    }
}

impl<'a> Scope<'a> {
    /// Runs `elaborate` until every type is known. `None` if it has an error.
    pub fn infer<T>(
        model: &'a Model,
        reader: &mut Reader,
        mut elaborate: impl FnMut(&mut Scope<'a>) -> T,
    ) -> Option<(T, Vec<Variable>)> {
        let mut scope = Scope {
            model,
            unit: reader.unit.clone(),
            aggregates: Vec::new(),
            results: Vec::new(),
            expanded: 0,
            pass: Pass::Columns,
            allow: Allow::GUARD,
            unbound_hint: "bind it with `exists` or `forall`",
            probes: Vec::new(),
            broken: &[],
            columns: Vec::new(),
            slots: Vec::new(),
            declared: 0,
            visible: Vec::new(),
            learned: false,
            failed: false,
            diagnostics: Vec::new(),
        };
        let result = loop {
            (scope.declared, scope.learned, scope.failed) = (0, false, false);
            scope.expanded = 0;
            scope.visible.clear();
            scope.probes.clear();
            let result = elaborate(&mut scope);
            let settled = scope.slots.len() > limits::VARIABLES || scope.slots.iter().all(|slot| slot.ty.is_some());
            scope.pass = match scope.pass {
                Pass::Report => break result,
                _ if settled => Pass::Report,
                _ if scope.learned => Pass::Columns,
                Pass::Columns => Pass::Arithmetic,
                Pass::Arithmetic => Pass::Literals,
                Pass::Literals => Pass::Report,
            };
        };
        if let Some(slot) = scope.slots.get(limits::VARIABLES) {
            scope.error(slot.span, format!("more variables than the limit of {}", limits::VARIABLES));
        }
        // After another error, an unknown type is most likely its echo.
        if !scope.failed {
            for slot in scope.slots.iter().filter(|slot| slot.ty.is_none()) {
                scope.failed = true;
                let hint = format!("state it: `{}: int`, or `type = \"int\"` for an external", slot.name);
                reader.report(
                    Diagnostic::error(slot.span, format!("cannot infer the type of `{}`", slot.name)).hint(hint),
                );
            }
        }
        reader.diagnostics.append(&mut scope.diagnostics);
        reader.named_in_vain.extend(scope.columns.into_iter().filter(|_| scope.failed));
        let variable = |slot: Slot| Variable { name: slot.name, ty: slot.ty.map_or(Type::RAW, Guess::ty) };
        (!scope.failed).then(|| (result, scope.slots.into_iter().map(variable).collect()))
    }

    /// Reports in the last pass only. The diagnostic is not even built before.
    pub fn report(&mut self, diagnostic: impl FnOnce(&Self) -> Diagnostic) {
        self.failed = true;
        if self.pass == Pass::Report && self.diagnostics.len() < 100 {
            self.diagnostics.push(diagnostic(self));
        }
    }

    pub fn warn(&mut self, warning: Diagnostic) {
        self.diagnostics.extend((self.pass == Pass::Report).then_some(warning));
    }

    pub fn error(&mut self, span: Span, message: impl Into<String>) {
        self.report(|_| Diagnostic::error(span, message));
    }

    pub fn error_with(&mut self, span: Span, message: impl Into<String>, hint: impl Into<String>) {
        self.report(|_| Diagnostic::error(span, message).hint(hint));
    }

    /// Reports an unknown part, unless it is only missing for an error of its own.
    pub fn unknown<'k>(&mut self, what: &str, name: &Name, known: impl IntoIterator<Item = &'k str>) {
        self.failed = true;
        let whole = if what == "place" { self.unit.place(&name.text) } else { self.unit.qualified(&name.text) };
        if !self.broken.contains(&format!("{what} {whole}")) {
            self.report(|_| Diagnostic::unknown(name.span, what, &name.text, known));
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failed
    }

    pub fn type_named(&mut self, name: &Name) -> Option<Type> {
        let found = type_named(self.model, &self.unit, name);
        found.map_err(|diagnostic| self.report(|_| diagnostic)).ok()
    }

    pub fn declare(&mut self, name: &str, span: Span, ty: Option<Type>) -> Var {
        if self.declared == self.slots.len() {
            self.slots.push(Slot { name: name.to_owned(), span, ty: ty.map(Guess::Exact) });
        }
        let var = Var::new(self.declared);
        self.visible.push(var);
        self.declared += 1;
        var
    }

    /// Declares a variable that fits any type of its base.
    pub fn declare_loose(&mut self, name: &str, span: Span, base: Base) {
        let var = self.declare(name, span, None);
        self.slots[var].ty = Some(Guess::Loose(base));
    }

    /// Declares variables that must differ from each other.
    pub fn bind<'b>(&mut self, binders: impl IntoIterator<Item = &'b Binder>) -> Vec<Var> {
        let mut vars: Vec<Var> = Vec::new();
        for Binder { name, ty } in binders {
            if name.text != "_" && vars.iter().any(|&var| self.slots[var].name == name.text) {
                self.error(name.span, format!("`{}` is declared twice", name.text));
            }
            let ty = ty.as_ref().and_then(|ty| self.type_named(ty));
            vars.push(self.declare(&name.text, name.span, ty));
        }
        vars
    }

    /// Ends the reach of the last `count` variables.
    pub fn hide(&mut self, count: usize) {
        self.visible.truncate(self.visible.len() - count);
    }

    pub fn declared(&self) -> usize {
        self.declared
    }

    pub fn lookup(&self, name: &str) -> Option<Var> {
        self.visible.iter().rev().take(limits::VARIABLES).copied().find(|&var| self.slots[var].name == name)
    }

    pub fn unbound(&mut self, name: &str, span: Span) {
        self.report(|scope| {
            let params = scope.unit.params.0.iter().map(|(name, _)| name.as_str());
            let known: Vec<&str> = scope.visible.iter().map(|&var| scope.name_of(var)).chain(params).collect();
            let hint = match nearest(name, &known) {
                Some(near) => format!("did you mean `{near}`?"),
                None => scope.unbound_hint.to_owned(),
            };
            Diagnostic::error(span, format!("unbound variable `{name}`")).hint(hint)
        });
    }

    pub fn name_of(&self, var: Var) -> &str {
        &self.slots[var].name
    }

    pub fn type_of(&self, var: Var) -> Option<Guess> {
        self.slots[var].ty
    }

    /// Gives a variable without a type this one, if the pass takes such evidence.
    pub fn learn(&mut self, var: Var, ty: Type, evidence: Pass) {
        if self.slots[var].ty.is_none() && self.pass >= evidence {
            self.slots[var].ty = Some(Guess::Exact(ty));
            self.learned = true;
            // What follows from this comes before any more weak evidence.
            if self.pass != Pass::Report {
                self.pass = Pass::Columns;
            }
        }
    }

    /// Gives an aggregate's result its type.
    pub fn settle(&mut self, result: Var, aggregate: Span, guess: Guess) {
        if self.slots[result].ty.is_none() {
            (self.slots[result].ty, self.learned) = (Some(guess), true);
            self.results.push((aggregate, guess));
        }
    }

    pub fn type_of_aggregate(&self, aggregate: Span) -> Option<Guess> {
        self.results.iter().find(|(span, _)| *span == aggregate).map(|(_, guess)| *guess)
    }

    pub fn probe(&mut self, probe: Probe, span: Span) -> Var {
        let ty = if matches!(probe, Probe::Count(_)) { Type::INT } else { Type::BOOL };
        let var = self.declare("", span, Some(ty));
        self.hide(1);
        self.probes.push((var, probe));
        var
    }
}
