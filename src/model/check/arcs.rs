//! The inscriptions on a transition's arcs.

use super::scope::Scope;
use super::want::Want;
use crate::limits;
use crate::model::{Atom, Id, Inhibitor, Inscription, Term, Type, Var, VarRange};
use crate::syntax::ast;
use crate::syntax::document::Text;
use crate::value::Val;

pub(super) type Arcs<'a> = Vec<(ast::Inscription, &'a Text)>;

impl Scope<'_> {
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
        let label = label(tree, text);
        Some(Inscription { count, ..Inscription::new(place, self.model.places[place].rel, label) })
    }

    /// The `in` arcs, then the `read` arcs. They declare the input variables.
    pub fn inputs(&mut self, consume: &Arcs<'_>, read: &Arcs<'_>) -> Vec<Inscription> {
        let mut wildcards = 0;
        let arcs = consume.iter().map(|arc| (arc, true)).chain(read.iter().map(|arc| (arc, false)));
        let inputs = arcs.filter_map(|((tree, text), consumes)| self.input(tree, text, consumes, &mut wildcards));
        inputs.filter(|arc| arc.count > 0).collect()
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

    pub fn inhibitor(&mut self, tree: &ast::Inscription, text: &Text) -> Option<Inhibitor> {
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
}

/// The inscription as written, without the place's name.
pub(super) fn label(tree: &ast::Inscription, text: &Text) -> String {
    let (line, name) = (text.line(), &tree.call.name.text);
    let named = [format!("\"{name}\"("), format!("{name}("), format!("{name} (")]
        .into_iter()
        .find(|named| line.contains(named));
    named.map_or_else(|| line.replacen(name, "()", 1), |named| line.replacen(&named, "(", 1))
}

pub(super) fn find_rivals(inputs: &mut [Inscription]) {
    let may_meet = |a: &Inscription, b: &Inscription| {
        a.rel == b.rel
            && a.terms.iter().zip(&b.terms).all(|pair| !matches!(pair, (Term::Const(x), Term::Const(y)) if x != y))
    };
    for at in 0..inputs.len() {
        inputs[at].rivals =
            (0..inputs.len()).filter(|&other| other != at && may_meet(&inputs[at], &inputs[other])).collect();
    }
}
