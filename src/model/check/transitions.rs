//! `[transitions]`.

use super::Checker;
use super::guess::{base_of, common};
use super::scope::{Allow, Pass, Scope};
use super::want::Want;
use crate::diagnostic::{Diagnostic, Span};
use crate::limits;
use crate::model::{
    ActionId, Atom, Choices, External, Formula, Id, Inhibitor, Inscription, Term, Transition, Type, Var, VarRange,
};
use crate::syntax::ast::{self, Binder, Expr, Name};
use crate::syntax::document::{Entry, Item, Text};
use crate::syntax::parser;
use crate::value::{Base, Val, counted, list};

const KEYS: [&str; 15] = [
    "in", "read", "inhibit", "guard", "fresh", "external", "action", "out", "rollback", "delay", "manual", "priority",
    "weight", "reset", "takes",
];

type Arcs<'a> = Vec<(ast::Inscription, &'a Text)>;

/// A transition's strings, parsed.
struct Trees<'a> {
    entry: &'a Entry,
    consume: Arcs<'a>,
    read: Arcs<'a>,
    inhibit: Arcs<'a>,
    out: Arcs<'a>,
    rollback: Arcs<'a>,
    fresh: Vec<(Binder, &'a Text)>,
    externals: Vec<ExternalTree<'a>>,
    guard: Option<(Expr, &'a Text)>,
    action: Option<(ast::Inscription, &'a Text)>,
    delay: Option<Expr>,
    resets: Vec<(ast::Reset, &'a Text)>,
    takes: Option<Expr>,
}

struct ExternalTree<'a> {
    item: &'a Item,
    binder: Binder,
    sample: Option<Expr>,
    /// The base that its `values` or `range` suggest.
    hint: Option<Base>,
    description: Option<String>,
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
            let id = self.model.transitions.next_id();
            if self.model.by_name.transitions.insert(transition.name.clone(), id).is_some() {
                self.reader.report(Diagnostic::error(
                    entry.key_span,
                    format!("another transition is named `{}`", transition.name),
                ));
            } else if self.resets > limits::RESET_ARCS {
                self.reader.report(Diagnostic::error(
                    entry.key_span,
                    format!("more reset arcs than the limit of {}", limits::RESET_ARCS),
                ));
            }
            self.model.transitions.push(transition);
        }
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
        let (mut transition, vars) = Scope::infer(&self.model, &mut self.reader, |scope| {
            scope.broken = &self.broken;
            scope.transition(&trees)
        })?;
        transition.vars = vars;
        (transition.description, transition.manual, transition.weight) = (description, manual, weight.unwrap_or(1.0));
        transition.priority = if let Some(Val::Int(priority)) = priority { priority } else { 0 };
        for (external, tree) in transition.externals.iter_mut().zip(&trees.externals) {
            external.nullable = self.reader.flag(tree.item, "nullable");
            external.choices = self.choices(tree.item, transition.vars[external.var].ty).unwrap_or(Choices::Any);
        }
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
        let [inhibit, out, rollback] =
            ["inhibit", "out", "rollback"].map(|key| self.reader.parsed(item, key, parser::inscription));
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
            fresh,
            externals,
            guard,
            action,
            delay,
            resets,
            takes,
        })
    }

    fn external<'a>(&mut self, entry: &'a Entry) -> ExternalTree<'a> {
        let item = &entry.item;
        let description = self.reader.keys(item, &["type", "values", "range", "sample", "nullable"]);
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
            sample,
            hint,
            description,
        }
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
    fn transition(&mut self, trees: &Trees<'_>) -> Transition {
        self.allow = Allow::GUARD;
        self.unbound_hint = "bind it on an `in` or `read` arc, or declare it under `fresh` or `external`";
        let mut wildcards = 0;
        let arcs = trees.consume.iter().map(|arc| (arc, true)).chain(trees.read.iter().map(|arc| (arc, false)));
        let mut inputs: Vec<Inscription> =
            arcs.filter_map(|((tree, text), consumes)| self.input(tree, text, consumes, &mut wildcards)).collect();
        inputs.retain(|arc| arc.count > 0);
        let input_count = self.declared();
        self.unbound_hint = "`takes` may use the variables of the `in` and `read` arcs";
        let takes = trees.takes.as_ref().map(|tree| self.seconds(tree));
        self.unbound_hint = "in an inhibitor, write `_` for any value, or a variable of an `in` or `read` arc";
        let inhibitors = trees.inhibit.iter().filter_map(|(tree, text)| self.inhibitor(tree, text)).collect();
        self.unbound_hint = "bind it on an `in` or `read` arc, or declare it under `fresh` or `external`";

        let declared =
            trees.fresh.iter().map(|fresh| &fresh.0).chain(trees.externals.iter().map(|external| &external.binder));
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
        let [out, rollback] = [&trees.out, &trees.rollback].map(|arcs| -> Vec<Inscription> {
            arcs.iter().filter_map(|(tree, text)| self.output(tree, text)).filter(|arc| arc.count > 0).collect()
        });
        let delay = trees.delay.as_ref().map(|tree| self.seconds(tree));
        self.allow = Allow::GUARD;
        self.unbound_hint = "write `_` for any value, or a variable of the transition";
        let resets = trees.resets.iter().flat_map(|(tree, text)| self.resets(tree, text)).collect();
        self.allow = Allow::SAMPLE;
        self.unbound_hint = "bind it on an `in` or `read` arc, or declare it under `fresh` or `external`";
        let (fresh, arbitrary) = vars.split_at(trees.fresh.len());
        let externals = arbitrary.iter().zip(&trees.externals).map(|(&var, tree)| self.arbitrary(var, tree)).collect();
        for &var in fresh {
            self.learn(var, Type::INT, Pass::Report);
        }
        let item = &trees.entry.item;
        Transition {
            name: self.unit.qualified(&trees.entry.key).into_owned(),
            module: self.unit.path.clone(),
            resets,
            takes,
            description: None,
            vars: Vec::new(),
            fresh: VarRange::new(input_count..input_count + fresh.len()),
            externals,
            inputs,
            inhibitors,
            guard,
            external_guard: Formula::TRUE,
            guarded: Vec::new(),
            action,
            out,
            rollback,
            delay,
            manual: false,
            priority: 0,
            weight: 1.0,
            guard_text: trees.guard.as_ref().map(|(_, text)| text.line()),
            action_text: trees.action.as_ref().map(|(_, text)| text.line()),
            delay_text: item.get("delay").and_then(Item::as_value).map(|delay| delay.plain()),
            span: trees.entry.key_span,
        }
    }

    fn arbitrary(&mut self, var: Var, tree: &ExternalTree<'_>) -> External {
        let suggested = common(
            tree.hint.map(super::scope::Guess::Loose),
            tree.sample.as_ref().and_then(|sample| self.guess(sample)),
        );
        if let Want { ty: Some(ty), evidence, .. } = Want::like(suggested) {
            self.learn(var, ty, evidence);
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
            sample,
            description: tree.description.clone(),
            span: tree.binder.name.span,
        }
    }

    /// What every inscription has. Its terms are still to come.
    pub fn inscription(&mut self, tree: &ast::Inscription, text: &Text) -> Option<Inscription> {
        let count = match tree.count.as_ref().and_then(|count| self.constant(count, Want::exactly(Type::INT))) {
            None => 1,
            Some(Val::Int(count)) if (0..=i64::from(limits::MULTIPLICITY)).contains(&count) => count as u32,
            Some(_) => {
                self.error(
                    tree.span,
                    format!("a multiplicity must lie between 0 and the limit of {}", limits::MULTIPLICITY),
                );
                1
            }
        };
        let place = self.place(&tree.call.name)?;
        let (line, name) = (text.line(), &tree.call.name.text);
        let named = [format!("\"{name}\"("), format!("{name}("), format!("{name} (")]
            .into_iter()
            .find(|named| line.contains(named));
        let label = named.map_or_else(|| line.replacen(name, "()", 1), |named| line.replacen(&named, "(", 1));
        let rel = self.model.places[place].rel;
        Some(Inscription {
            place,
            rel,
            count,
            terms: Vec::new(),
            consumes: false,
            rivals: Vec::new(),
            slice: None,
            after: None,
            label,
        })
    }

    fn input(
        &mut self,
        tree: &ast::Inscription,
        text: &Text,
        consumes: bool,
        wildcards: &mut usize,
    ) -> Option<Inscription> {
        let mut anonymous = |scope: &mut Self, span| {
            *wildcards += 1;
            scope.declare(&format!("_{wildcards}"), span, None)
        };
        let mut wild = Vec::new();
        for arg in &tree.call.args {
            match &arg.value.kind {
                ast::Kind::Name(name) if self.lookup(name).is_none() && self.unit.params.get(name).is_none() => {
                    if name.strip_prefix('_').is_some_and(|rest| rest.parse::<u32>().is_ok()) {
                        self.error(arg.value.span, format!("`{name}` is the name of an `_`: choose another"));
                    }
                    self.declare(name, arg.value.span, None);
                }
                ast::Kind::Wildcard => wild.push(anonymous(self, arg.value.span)),
                _ => {}
            }
        }
        let mut arc = Inscription { consumes, ..self.inscription(tree, text)? };
        if let Some(after) = &tree.after {
            self.error(after.span(), "only an output can be delayed");
        }
        if consumes && !self.model.is_control(arc.rel) {
            let message = format!("`{}` is a view place, and its tokens cannot be consumed", tree.call.name.text);
            self.error_with(tree.call.name.span, message, "move this arc to `read`");
        }
        let columns = &self.model.relations[arc.rel].columns;
        let mut terms = vec![None; columns.len()];
        let mut wild = wild.into_iter();
        for (at, expr) in self.arrange(&self.model.relations[arc.rel], &tree.call, tree.span) {
            let want = Want::exactly(columns[at].ty);
            terms[at] = match expr.kind {
                ast::Kind::Wildcard => wild.next().map(|var| self.variable(var, expr.span, want)),
                ast::Kind::Name(_) | ast::Kind::Literal(_) => Some(self.term(expr, want)),
                _ => {
                    let term = self.term(expr, want);
                    if !term.is_constant() {
                        self.error_with(
                            expr.span,
                            "an input arc holds variables and constants",
                            "bind a variable, and compare it in the `guard`",
                        );
                    }
                    Some(Term::Const(if term.is_constant() { term.value(&[]) } else { Val::Null }))
                }
            };
        }
        for (term, column) in terms.into_iter().zip(columns) {
            arc.terms.push(term.unwrap_or_else(|| {
                let var = anonymous(self, tree.span);
                self.variable(var, tree.span, Want::exactly(column.ty))
            }));
        }
        let first = arc.terms.first().and_then(Term::as_var).map_or(0, Var::index);
        arc.slice = Some(VarRange::new(first..first + arc.terms.len()))
            .filter(|vars| arc.terms.iter().map(Term::as_var).eq(vars.iter().map(Some)));
        Some(arc)
    }

    fn inhibitor(&mut self, tree: &ast::Inscription, text: &Text) -> Option<Inhibitor> {
        let arc = self.inscription(tree, text)?;
        if tree.after.is_some() || arc.count == 0 {
            self.error(tree.span, "an inhibitor has no delay, and a multiplicity of at least 1");
        } else if arc.count > 1 && !self.model.is_control(arc.rel) {
            self.error_with(
                tree.span,
                "an inhibitor on a view place has no multiplicity",
                "compare a `count` in its query",
            );
        }
        let atom = Atom { delayed: true, ..self.atom(arc.rel, &tree.call, tree.span) };
        Some(Inhibitor { place: arc.place, atom, count: arc.count, label: arc.label })
    }

    pub fn output(&mut self, tree: &ast::Inscription, text: &Text) -> Option<Inscription> {
        let Some(mut arc) = self.inscription(tree, text) else {
            self.mention(&tree.call);
            return None;
        };
        if !self.model.is_control(arc.rel) {
            let message = format!("output to the view place `{}`", tree.call.name.text);
            self.error_with(
                tree.call.name.span,
                message,
                "a view place changes only through the database: use an action",
            );
        }
        let args = self.atom(arc.rel, &tree.call, tree.span).args;
        if args.iter().any(Option::is_none) && !self.has_failed() {
            self.error(tree.span, "an output gives a value for every column");
        }
        arc.terms = args.into_iter().flatten().collect();
        arc.after = tree.after.as_ref().map(|after| self.delay(after));
        Some(arc)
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

/// Sets apart the conjuncts that mention an external variable. The engine tries their values one by one.
fn split_guard(transition: &mut Transition, span: Span) -> Result<(), Diagnostic> {
    let first = transition.fresh.start;
    let conjuncts = transition.guard.conjuncts().iter().cloned();
    let (own, external): (Vec<_>, Vec<_>) = conjuncts.partition(|part| part.free().range(first..).next().is_none());
    (transition.guard, transition.external_guard) = (Formula::And(own), Formula::And(external));
    let mut combinations = 1u64;
    for &var in transition.external_guard.free().range(first..) {
        let found = transition.externals.iter().position(|external| external.var == var);
        let Some((at, size)) = found.and_then(|at| Some((at, transition.externals[at].size()?))) else {
            let message =
                format!("the guard mentions `{}`, which has infinitely many values", transition.vars[var].name);
            return Err(Diagnostic::error(span, message)
                .hint("a guard takes input variables, and externals with `values` or an int `range`"));
        };
        transition.guarded.push(at);
        combinations = combinations.saturating_mul(size);
    }
    if combinations > limits::GUARD_CHOICES {
        let message =
            format!("the guard's externals have more combinations than the limit of {}", limits::GUARD_CHOICES);
        return Err(Diagnostic::error(span, message).hint("narrow their `range`, or let a constraint judge the value"));
    }
    Ok(())
}

fn find_rivals(inputs: &mut [Inscription]) {
    let may_meet = |a: &Inscription, b: &Inscription| {
        a.rel == b.rel
            && a.terms.iter().zip(&b.terms).all(|pair| !matches!(pair, (Term::Const(x), Term::Const(y)) if x != y))
    };
    for at in 0..inputs.len() {
        inputs[at].rivals =
            (0..inputs.len()).filter(|&other| other != at && may_meet(&inputs[at], &inputs[other])).collect();
    }
}
