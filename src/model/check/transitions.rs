//! `[transitions]`.

use super::Checker;
use super::arcs::{Arcs, find_rivals};
use super::externals::{ExternalTree, split_guard};
use super::scope::{Allow, Pass, Scope};
use super::want::Want;
use crate::diagnostic::Diagnostic;
use crate::limits;
use crate::model::{ActionId, Formula, Inscription, ResetOf, Term, Transition, TransitionId, Type, VarRange};
use crate::syntax::ast::{self, Binder, Expr};
use crate::syntax::document::{Entry, Item, Text};
use crate::syntax::parser;
use crate::value::{Base, Val, counted, list};

const KEYS: [&str; 20] = [
    "in", "read", "inhibit", "guard", "fresh", "external", "action", "out", "rollback", "delay", "manual", "priority",
    "weight", "reset", "takes", "task", "failed", "fair", "part_of", "position",
];

/// A transition's strings, parsed.
struct Trees<'a> {
    entry: &'a Entry,
    consume: Arcs<'a>,
    read: Arcs<'a>,
    inhibit: Arcs<'a>,
    out: Arcs<'a>,
    rollback: Arcs<'a>,
    failed: Arcs<'a>,
    fresh: Vec<(Binder, &'a Text)>,
    externals: Vec<ExternalTree<'a>>,
    guard: Option<(Expr, &'a Text)>,
    action: Option<(ast::Inscription, &'a Text)>,
    delay: Option<Expr>,
    resets: Vec<(ast::Reset, &'a Text)>,
    takes: Option<Expr>,
}

impl Checker<'_> {
    pub fn transitions(&mut self, root: &Item) {
        for entry in self.reader.section(root, "transitions") {
            let Some(transition) = self.transition(entry).filter(|_| self.resets <= limits::RESET_ARCS) else {
                self.mark_broken("transition", &entry.key);
                continue;
            };
            self.resets += transition.resets.len();
            transition.resets.iter().for_each(|reset| self.model.places[reset.place].is_reset = true);
            if self.resets > limits::RESET_ARCS {
                let message = format!("more reset arcs than the limit of {}", limits::RESET_ARCS);
                self.reader.report(Diagnostic::error(entry.key_span, message));
            }
            self.add_transition(transition);
        }
    }

    pub(super) fn add_transition(&mut self, transition: Transition) -> TransitionId {
        if self.model.by_name.transitions.insert(transition.name.clone(), self.model.transitions.next_id()).is_some() {
            let message = format!("another transition is named `{}`", transition.name);
            self.reader.report(Diagnostic::error(transition.span, message));
        }
        self.model.transitions.push(transition)
    }

    fn transition(&mut self, entry: &Entry) -> Option<Transition> {
        let item = &entry.item;
        let description = self.reader.keys(item, &KEYS);
        let manual = self.reader.flag(item, "manual");
        let priority = item.get("priority").and_then(|priority| self.scalar(priority, Type::INT));
        let weight = item.get("weight").and_then(|item| {
            let weight = self.scalar(item, Type::REAL)?.as_f64().filter(|&weight| weight > 0.0 && weight < 1e100);
            self.reader.expect(weight, item, "a weight above 0")
        });
        let trees = self.trees(entry)?;
        let ((mut transition, failed), vars) = Scope::infer(&self.model, &mut self.reader, |scope| {
            scope.broken = &self.broken;
            scope.transition(&trees)
        })?;
        (transition.vars, transition.position) = (vars, self.reader.position(item));
        transition.is_fair = self.reader.flag(item, "fair");
        let whole = item.get("part_of").and_then(|whole| self.reader.text(whole));
        transition.part_of = whole.map(|whole| self.reader.unit.qualified(&whole.text).into_owned());
        (transition.description, transition.manual, transition.weight) =
            (description, manual || super::is_task(item), weight.unwrap_or(1.0));
        transition.priority = if let Some(Val::Int(priority)) = priority { priority } else { 0 };
        self.domains(&mut transition, &trees.externals);
        for (variable, (binder, _)) in transition.fresh.of(&transition.vars).iter().zip(&trees.fresh) {
            if variable.ty.base == Base::Bool || self.model.types[variable.ty.id].values.is_some() {
                let message = format!("`{}` is fresh, and its type has only finitely many values", variable.name);
                self.reader.report(Diagnostic::error(binder.name.span, message));
            } else if matches!(variable.ty.base, Base::Decimal(_) | Base::Time | Base::Date) {
                let message =
                    format!("`{}` is fresh, and a {} is no name for anything", variable.name, variable.ty.base.name());
                self.reader.report(Diagnostic::error(binder.name.span, message).hint("declare it under `external`"));
            }
        }
        if let Some((guard, _)) = &trees.guard {
            self.reader.ok(split_guard(&mut transition, guard.span));
        }
        if let Some(takes) = trees.takes.as_ref().filter(|_| transition.is_automatic()) {
            let error =
                Diagnostic::error(takes.span, "`takes` is the time of a caller, and nobody calls this transition");
            self.reader.report(error.hint("add `manual = true`, or delay the tokens that it puts with `delay`"));
        }
        find_rivals(&mut transition.inputs);
        let arcs = transition.inputs.iter().chain(transition.outputs()).chain(&failed).map(|arc| arc.place);
        let reset = transition.resets.iter().filter(|reset| reset.of == ResetOf::Place).map(|reset| reset.place);
        let places = Vec::from_iter(arcs.chain(reset).chain(transition.inhibitors.iter().map(|arc| arc.place)));
        self.reader
            .diagnostics
            .extend(places.into_iter().find_map(|place| super::tasks::trespass(&self.model, place, entry.key_span)));
        self.task(item, &transition, failed);
        Some(transition)
    }

    fn trees<'a>(&mut self, entry: &'a Entry) -> Option<Trees<'a>> {
        let (item, errors) = (&entry.item, self.reader.diagnostics.len());
        let [consume, read] = ["in", "read"].map(|key| self.reader.parsed(item, key, parser::inscription));
        let fresh = self.reader.parsed(item, "fresh", parser::declaration);
        if consume.len() + read.len() > limits::INPUT_ARCS {
            self.reader.report(Diagnostic::error(
                entry.key_span,
                format!("more input arcs than the limit of {}", limits::INPUT_ARCS),
            ));
        }
        // Without these, every variable that they bind would be reported as unbound.
        let binds_all = self.reader.diagnostics.len() == errors;
        let [inhibit, out, rollback, failed] =
            ["inhibit", "out", "rollback", "failed"].map(|key| self.reader.parsed(item, key, parser::inscription));
        let externals = self.reader.section(item, "external").iter().map(|entry| self.external(entry)).collect();
        let guard = self.reader.parsed_one(item, "guard", parser::expression);
        let action = self.reader.parsed_one(item, "action", parser::inscription);
        let [delay, takes] = ["delay", "takes"].map(|key| item.get(key).and_then(|term| self.expression(term)));
        let resets = self.reader.parsed(item, "reset", parser::reset);
        binds_all.then_some(Trees {
            entry,
            consume,
            read,
            inhibit,
            out,
            rollback,
            failed,
            fresh,
            externals,
            guard,
            action,
            delay,
            resets,
            takes,
        })
    }
}

impl Scope<'_> {
    /// With a task's `failed` arcs.
    fn transition(&mut self, trees: &Trees<'_>) -> (Transition, Vec<Inscription>) {
        self.allow = Allow::GUARD;
        self.unbound_hint = "bind it on an `in` or `read` arc, or declare it under `fresh` or `external`";
        let inputs = self.inputs(&trees.consume, &trees.read);
        let input_count = self.declared();
        self.unbound_hint = "`takes` may use the variables of the `in` and `read` arcs";
        let takes = trees.takes.as_ref().map(|tree| self.seconds(tree));
        (self.allow, self.unbound_hint) =
            (Allow::OUTPUT, "a job that has failed has only the variables of its `in` and `read` arcs");
        let failed = self.outputs(&trees.failed);
        self.allow = Allow::GUARD;
        self.unbound_hint = "in an inhibitor, write `_` for any value, or a variable of an `in` or `read` arc";
        let inhibitors = trees.inhibit.iter().filter_map(|(tree, text)| self.inhibitor(tree, text)).collect();
        self.unbound_hint = "bind it on an `in` or `read` arc, or declare it under `fresh` or `external`";

        // An input arc may bind the caller's name, as in `assigned(t, who)`.
        let is_bound = |tree: &ExternalTree<'_>| tree.is_identity && self.lookup(&tree.binder.name.text).is_some();
        let unbound: Vec<&ExternalTree<'_>> = trees.externals.iter().filter(|tree| !is_bound(tree)).collect();
        let declared = trees.fresh.iter().map(|fresh| &fresh.0).chain(unbound.iter().map(|external| &external.binder));
        for name in declared.clone().map(|binder| &binder.name) {
            if self.lookup(&name.text).is_some() {
                self.error(
                    name.span,
                    format!("`{}` is bound by an input arc, so it cannot be fresh or external", name.text),
                );
            }
        }
        let vars = self.bind(declared);
        let guard = trees.guard.as_ref().map_or(Formula::TRUE, |(tree, _)| self.formula(tree));
        self.allow = Allow::OUTPUT;
        let action = trees.action.as_ref().and_then(|(tree, _)| self.invocation(tree));
        let [out, rollback] = [&trees.out, &trees.rollback].map(|arcs| self.outputs(arcs));
        let delay = trees.delay.as_ref().map(|tree| self.seconds(tree));
        self.allow = Allow::GUARD;
        self.unbound_hint = "write `_` for any value, or a variable of the transition";
        let resets = trees.resets.iter().flat_map(|(tree, text)| self.resets(tree, text)).collect();
        self.allow = Allow::SAMPLE;
        self.unbound_hint = "bind it on an `in` or `read` arc, or declare it under `fresh` or `external`";
        let (fresh, arbitrary) = vars.split_at(trees.fresh.len());
        let externals = arbitrary.iter().zip(unbound).map(|(&var, tree)| self.arbitrary(var, tree)).collect();
        for &var in fresh {
            self.learn(var, Type::INT, Pass::Report);
        }
        let item = &trees.entry.item;
        let identity = trees.externals.iter().find(|tree| tree.is_identity);
        let transition = Transition {
            identity: identity.and_then(|tree| self.lookup(&tree.binder.name.text)),
            module: self.unit.path.clone(),
            resets,
            takes,
            fresh: VarRange::new(input_count..input_count + fresh.len()),
            externals,
            inputs,
            inhibitors,
            guard,
            action,
            out,
            rollback,
            delay,
            guard_text: trees.guard.as_ref().map(|(_, text)| text.line()),
            action_text: trees.action.as_ref().map(|(_, text)| text.line()),
            delay_text: item.get("delay").and_then(Item::as_value).map(|delay| delay.plain()),
            ..Transition::new(self.unit.qualified(&trees.entry.key).into_owned(), trees.entry.key_span)
        };
        (transition, failed)
    }

    fn outputs(&mut self, arcs: &Arcs<'_>) -> Vec<Inscription> {
        arcs.iter().filter_map(|(tree, text)| self.output(tree, text)).filter(|arc| arc.count > 0).collect()
    }

    fn invocation(&mut self, tree: &ast::Inscription) -> Option<(ActionId, Vec<Term>)> {
        let (actions, call) = (&self.model.actions, &tree.call);
        let Some(&id) = self.model.by_name.actions.get(&*self.unit.qualified(&call.name.text)) else {
            self.unknown(
                "action",
                &call.name,
                self.unit.clone().visible(actions.iter().map(|action| action.name.as_str())),
            );
            self.mention(call);
            return None;
        };
        let params = &actions[id].params;
        let usage = format!("write `{}({})`", call.name.text, list(params.iter().map(|param| &param.name)));
        if call.args.len() != params.len() {
            let message = format!(
                "wrong arity: `{}` has {}, not {}",
                call.name.text,
                counted(params.len(), "parameter"),
                call.args.len()
            );
            self.error_with(tree.span, message, usage);
        } else if tree.count.is_some() || tree.after.is_some() || call.args.iter().any(|arg| arg.label.is_some()) {
            self.error_with(tree.span, "an action takes its arguments by position, and nothing else", usage);
        }
        let args = call.args.iter().zip(params).map(|(arg, param)| {
            let want = if param.ty == Type::RAW { Want::like(self.guess(&arg.value)) } else { Want::exactly(param.ty) };
            let term = self.term(&arg.value, want);
            if param.ty == Type::RAW { self.for_sql(term, want.ty) } else { term }
        });
        Some((id, args.collect()))
    }
}
