//! A transition's `reset` arcs.

use super::scope::{Guess, Scope};
use super::want::Want;
use crate::model::{Reset, ResetOf, TaskId, is_within};
use crate::syntax::ast::{self, Expr, Name};
use crate::syntax::document::Text;

impl Scope<'_> {
    /// The reset of a case is one arc for each column that may hold it.
    pub fn resets(&mut self, tree: &ast::Reset, text: &Text) -> Vec<Reset> {
        match tree {
            ast::Reset::Place(tree) if let Some(task) = self.task_named(&tree.call.name.text) => {
                self.reset_of_jobs(task, tree, text)
            }
            ast::Reset::Place(tree) => Vec::from_iter(self.reset_of_place(tree, text)),
            ast::Reset::Case { module, value } => self.reset_of_case(module.as_ref(), value, text),
        }
    }

    fn reset_of_place(&mut self, tree: &ast::Inscription, text: &Text) -> Option<Reset> {
        let arc = self.inscription(tree, text)?;
        if tree.count.is_some() || tree.after.is_some() {
            self.error(tree.span, "a reset arc has no multiplicity and no delay: it removes every token that matches");
        } else if !self.model.is_control(arc.rel) {
            let hint = "a view place changes only through the database: use an action";
            self.error_with(tree.call.name.span, format!("reset of the view place `{}`", tree.call.name.text), hint);
        }
        let args = if tree.call.bare { Vec::new() } else { self.atom(arc.rel, &tree.call, tree.span).args };
        let (columns, terms) = args.into_iter().enumerate().filter_map(|(column, term)| Some((column, term?))).unzip();
        Some(Reset { place: arc.place, rel: arc.rel, columns, terms, label: arc.label, of: ResetOf::Place })
    }

    /// One arc for each of the task's places.
    fn reset_of_jobs(&mut self, id: TaskId, tree: &ast::Inscription, text: &Text) -> Vec<Reset> {
        let (model, task) = (self.model, &self.model.tasks[id]);
        if tree.count.is_some() || tree.after.is_some() {
            self.error(tree.span, "a reset arc has no multiplicity and no delay: it cancels every job that matches");
        }
        let args = if tree.call.bare { Vec::new() } else { self.arguments(&task.inputs, &tree.call, tree.span) };
        let (columns, terms): (Vec<_>, Vec<_>) =
            args.into_iter().enumerate().filter_map(|(column, term)| Some((column, term?))).unzip();
        let label = super::arcs::label(tree, text);
        let arc = |place| Reset {
            place,
            rel: model.places[place].rel,
            columns: columns.clone(),
            terms: terms.clone(),
            label: label.clone(),
            of: ResetOf::Jobs(id),
        };
        task.places.map(arc).to_vec()
    }

    fn reset_of_case(&mut self, module: Option<&Name>, value: &Expr, text: &Text) -> Vec<Reset> {
        let (model, unit, guess) = (self.model, self.unit.clone(), self.guess(value));
        let term = self.term(value, Want::like(guess));
        let path = module.map_or(unit.path.as_str().into(), |module| unit.qualified(&module.text));
        if let Some(module) = module.filter(|_| !model.modules.iter().any(|known| *known == path)) {
            self.unknown("module", module, unit.visible(model.modules.iter().map(String::as_str)));
            return Vec::new();
        }
        let Some(ty) = guess.map(Guess::ty).filter(|ty| ty.is_named()) else {
            let hint = "other values of a plain type would go too: declare one under [types], such as `order = { base = \"int\" }`";
            if !self.has_failed() {
                self.error_with(value.span, "a case is a variable of a named type", hint);
            }
            return Vec::new();
        };
        let mut resets = Vec::new();
        for (id, place) in
            model.places.entries().filter(|(_, place)| place.query.is_none() && is_within(&place.module, &path))
        {
            let columns = &model.relations[place.rel].columns;
            resets.extend((0..columns.len()).filter(|&column| columns[column].ty == ty).map(|column| Reset {
                place: id,
                rel: place.rel,
                columns: vec![column],
                terms: vec![term.clone()],
                label: text.line(),
                of: ResetOf::Case,
            }));
        }
        if resets.is_empty() && self.broken.is_empty() {
            self.error(value.span, format!("no control place there has a column of the type {}", model.type_name(ty)));
        }
        resets
    }
}
