//! Everything that is generated for a net: its objects in the file, and the statements that the engine runs.

use super::advice;
use crate::diagnostic::{Diagnostic, Span};
use crate::engine::{agenda_plans, constraints};
use crate::error::{Error, Result};
use crate::limits::GENERATED_BYTES;
use crate::model::{Action, Constraint, Id, Kind, Model, PlaceId, Transition, Var};
use crate::plan::delta::Trigger;
use crate::plan::{self, Plan, conditions};
use crate::sql::indexes::Lookups;
use crate::sql::objects::{self, Object};
use crate::sql::select::{Style, select};
use crate::sql::{column_list, name_of, views, writes};
use crate::store::sqlite::Database;
use crate::value::list;

/// A statement, and what it is for.
pub(crate) struct Statement {
    pub title: String,
    pub sql: String,
}

#[derive(Default)]
pub(crate) struct Layout {
    pub objects: Vec<Object>,
    pub statements: Vec<Statement>,
    /// The limits that the net is past, and the warnings.
    pub diagnostics: Vec<Diagnostic>,
}

struct Builder<'a> {
    model: &'a Model,
    layout: Layout,
    lookups: Lookups,
    /// Empty tables to prepare the statements on.
    stand_in: Database,
    bytes: usize,
}

impl Layout {
    pub fn new(model: &Model, table_indexes: bool) -> Result<Self> {
        let stand_in = Database::memory()?;
        stand_in.begin()?;
        for relation in model.relations.iter().filter(|relation| matches!(relation.kind, Kind::Table | Kind::View)) {
            stand_in.conn.execute_batch(&format!(
                "CREATE TABLE {} ({})",
                name_of(relation),
                column_list(relation, 0..relation.columns.len())
            ))?;
        }
        let layout = Self { diagnostics: advice::warnings(model), ..Self::default() };
        let mut builder = Builder { model, layout, lookups: Lookups::default(), stand_in, bytes: 0 };
        for (at, place) in model.places.entries() {
            builder.part(place.query.map_or(place.span, |query| model.queries[query].span), &place.name, |own| {
                own.place(at)
            });
        }
        for constraint in &model.constraints {
            builder.part(constraint.span.unwrap_or_default(), &constraint.name, |own| own.constraint(constraint));
        }
        for action in &model.actions {
            builder.part(action.span, &action.name, |own| own.action(action));
        }
        for transition in &model.transitions {
            builder.part(transition.span, &transition.name, |own| own.transition(transition));
        }
        builder.layout.objects.extend(builder.lookups.indexes(model, table_indexes));
        Ok(builder.layout)
    }

    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(|diagnostic| diagnostic.is_error)
    }
}

impl Builder<'_> {
    fn part(&mut self, span: Span, name: &str, build: impl FnOnce(&mut Self) -> Result<()>) {
        if self.bytes <= GENERATED_BYTES
            && let Err(error) = build(self)
        {
            let error = Diagnostic::error(span, format!("`{name}` is too large: {error}"));
            self.layout.diagnostics.push(error.hint("split it into smaller parts"));
        }
    }

    fn statement(&mut self, title: String, sql: String) -> Result<()> {
        self.bytes += sql.len();
        if self.bytes > GENERATED_BYTES {
            return Err(Error::bad_net(format!(
                "the net's SQL is larger than the limit of {} MiB",
                GENERATED_BYTES >> 20
            )));
        }
        // The stand-ins lack collations and virtual tables, so only SQLite's own limits count here.
        if let Err(error) = self.stand_in.conn.prepare(&sql).map_err(Error::from)
            && ["at most", "too many", "too large", "too big", "stack overflow", "Recursion limit"]
                .iter()
                .any(|limit| error.to_string().contains(limit))
        {
            return Err(error.context("it is past a limit of SQLite's"));
        }
        self.layout.statements.push(Statement { title, sql });
        Ok(())
    }

    fn query(&mut self, title: String, plan: &Plan) -> Result<()> {
        self.lookups.add_plan(plan, false);
        self.statement(title, select(&self.model.relations, plan, Style::Prepared)?)
    }

    fn after(&self, trigger: &Trigger) -> String {
        let relation = &self.model.relations[trigger.rel];
        let inputs = trigger
            .columns
            .iter()
            .enumerate()
            .map(|(at, &column)| format!("{}: ?{}", relation.columns[column].name, at + 1));
        format!("after {} {}({})", if trigger.added { "adding" } else { "deleting" }, relation.name, list(inputs))
    }

    fn place(&mut self, at: PlaceId) -> Result<()> {
        let (model, place) = (self.model, &self.model.places[at]);
        let object = objects::place(model, place)?;
        self.stand_in.create(&object)?;
        self.bytes += object.sql.len();
        self.layout.objects.push(object);
        let relation = &model.relations[place.rel];
        if place.query.is_some() {
            self.statement(String::new(), format!("SELECT * FROM {}", name_of(relation)))?;
            self.layout.statements.pop();
        } else if model.transitions.iter().flat_map(|transition| &transition.inputs).any(|arc| arc.place == at) {
            self.lookups.add(place.rel, writes::every_column(relation), true);
        }
        Ok(())
    }

    fn constraint(&mut self, constraint: &Constraint) -> Result<()> {
        let (model, name) = (self.model, &constraint.name);
        self.statement(
            format!("constraint {name}: all its violations"),
            views::answers(model, &constraint.violations)?,
        )?;
        let seeds = constraints::seeds(model, constraint);
        let mut scan = None;
        for seed in &seeds {
            let plan = plan::plan(&model.relations, &seed.query, &seed.inputs, None)?;
            scan = scan.or_else(|| Some((plan.scanned()?, self.after(&seed.trigger))));
            self.query(format!("constraint {name}: {}", self.after(&seed.trigger)), &plan)?;
        }
        if !seeds.is_empty() && !constraint.violations.head.is_empty() {
            self.query(
                format!("constraint {name}: was this violation there before?"),
                &constraints::holds_plan(model, constraint)?,
            )?;
        }
        self.layout.diagnostics.extend(scan.and_then(|(rel, after)| advice::scan(model, constraint, rel, &after)));
        Ok(())
    }

    fn action(&mut self, action: &Action) -> Result<()> {
        let (del, add) = action.facts();
        let title = format!("action {}", action.name);
        for fact in del {
            self.lookups.add(fact.rel, fact.columns.clone(), false);
            self.statement(title.clone(), writes::delete(&self.model.relations[fact.rel], &fact.columns))?;
        }
        for fact in add {
            let sql = writes::add(&self.model.relations[fact.rel], fact);
            if sql.present.is_some() {
                self.lookups.add(fact.rel, fact.columns.clone(), false);
            }
            if let Some(update) = sql.update.filter(|_| del.iter().any(|other| other.rel == fact.rel)) {
                self.statement(format!("{title}: in place of a delete and an insert with one key"), update)?;
            }
            self.statement(format!("{title}: unless the fact is there"), sql.insert)?;
        }
        action.statements().iter().try_for_each(|statement| self.statement(title.clone(), statement.sql.text.clone()))
    }

    fn transition(&mut self, transition: &Transition) -> Result<()> {
        let (model, name) = (self.model, &transition.name);
        let whole = conditions::whole(model, transition);
        self.query(
            format!("transition {name}: its bindings"),
            &plan::plan(&model.relations, &whole.query, &[], whole.anchor.as_ref())?,
        )?;
        // A caller often knows one value, such as a ticket's number, and leaves the others to the engine.
        for &var in whole.query.head.iter().filter(|_| !transition.is_automatic()).take(8) {
            let plan = plan::plan(&model.relations, &whole.query, &[var], None)?;
            self.lookups.add_places_of(&plan, model);
        }
        for part in conditions::parts(model, transition) {
            if let Some(query) = &part.beyond_tokens {
                let plan = plan::plan(&model.relations, query, &part.query.head, None)?;
                self.query(format!("transition {name}: does this binding still hold?"), &plan)?;
            }
            if part.query.head.is_empty() {
                continue;
            }
            for (trigger, plan) in agenda_plans(model, &part, true)? {
                match trigger.filter(|_| plan.shortcut().is_none()) {
                    Some(trigger) => {
                        self.query(format!("transition {name}: new bindings {}", self.after(&trigger)), &plan)?
                    }
                    None if plan.inputs.is_empty() => self.lookups.add_plan(&plan, false),
                    None => {}
                }
            }
        }
        for variable in transition.fresh.of(&transition.vars) {
            let plan =
                plan::plan(&model.relations, &conditions::in_snapshot(model, variable.ty), &[Var::new(0)], None)?;
            self.lookups.add_plan(&plan, true);
            self.query(format!("transition {name}: is this value of `{}` taken?", variable.name), &plan)?;
        }
        Ok(())
    }
}
