//! Everything that is generated for a net: its objects in the file, and the statements that the engine runs.

use std::collections::BTreeSet;

use super::advice;
use crate::diagnostic::{Diagnostic, Span};
use crate::engine::constraints;
use crate::engine::sources::{Pick, Sources, Writers};
use crate::error::{Error, Result};
use crate::limits::GENERATED_BYTES;
use crate::model::task::{CLAIM, JobPlace, Step};
use crate::model::{Action, Constraint, Fact, Id, Kind, Model, Place, Query, RelId, Transition, TypeId, Var, normal};
use crate::plan::deadlines::Deadlines;
use crate::plan::delta::Trigger;
use crate::plan::interest::Interest;
use crate::plan::{self, Plan, conditions};
use crate::sql::indexes::{Lookups, Ties};
use crate::sql::objects::{self, Object, ObjectKind};
use crate::sql::select::{Style, select};
use crate::sql::writes::Writes;
use crate::sql::{Conflicts, Dialect, views};
use crate::store::{Additions, Database, Rehearsal};
use crate::syntax::vendor::Vendor;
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
    dialect: &'a dyn Dialect,
    rehearsal: Box<dyn Rehearsal>,
    bytes: usize,
    /// The types whose fresh values have their statement.
    fresh_types: BTreeSet<TypeId>,
}

/// What is to be heard row by row. The user's tables get triggers only if they may get indexes too.
pub(super) fn fed_interest(model: &Model, mut interest: Interest, table_indexes: bool) -> Interest {
    interest.0.retain(|&rel, _| (table_indexes && model.relations[rel].is_named) || model.is_control(rel));
    interest
}

impl Layout {
    pub fn new(db: &dyn Database, model: &Model, Additions { table_indexes, views }: Additions) -> Result<Self> {
        let (dialect, rehearsal) = (db.dialect(), db.rehearsal()?);
        let layout = Self { diagnostics: advice::warnings(model), ..Self::default() };
        let mut builder = Builder {
            model,
            layout,
            lookups: Lookups::default(),
            dialect,
            rehearsal,
            bytes: 0,
            fresh_types: BTreeSet::new(),
        };
        for place in &model.places {
            builder.part(place.query.map_or(place.span, |query| model.queries[query].span), &place.name, |builder| {
                builder.place(place)
            });
        }
        for constraint in
            model.constraints.iter().filter(|constraint| constraint.span.is_some() || !db.keeps_foreign_keys())
        {
            builder
                .part(constraint.span.unwrap_or_default(), &constraint.name, |builder| builder.constraint(constraint));
        }
        for action in &model.actions {
            builder.part(action.span, &action.name, |builder| builder.action(action));
        }
        for transition in &model.transitions {
            builder.part(transition.span, &transition.name, |builder| builder.transition(transition));
        }
        for task in &model.tasks {
            for place in [JobPlace::Running, JobPlace::Lease] {
                builder.lookups.add(
                    model.places[task.place(place)].rel,
                    vec![task.column(place, CLAIM)],
                    Ties::OldestFirst,
                );
            }
        }
        builder.layout.objects.push(objects::keys_by_age());
        for column in Deadlines::of_net(model).into_iter().flat_map(|deadline| deadline.columns) {
            builder.lookups.add(column.rel, Vec::new(), Ties::By(column.column));
        }
        builder.layout.diagnostics.extend(
            model
                .places
                .iter()
                .filter(|_| views && db.vendor() == Vendor::Sqlite)
                .filter_map(|place| advice::too_new(model, place)),
        );
        if !table_indexes {
            builder.layout.diagnostics.extend(
                builder.lookups.computed_columns(model).into_iter().map(|column| advice::unindexed(model, column)),
            );
        }
        let indexed = if table_indexes { &[Kind::Place, Kind::Table][..] } else { &[Kind::Place] };
        builder.layout.objects.extend(builder.lookups.indexes(dialect, model, indexed));
        builder
            .layout
            .objects
            .extend(db.triggers(model, &fed_interest(model, Interest::of_worker(model), table_indexes)));
        builder.layout.objects.extend(table_indexes.then(|| db.capturing_triggers(model)).into_iter().flatten());
        builder.layout.objects.retain(|object| views || object.kind != ObjectKind::View);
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

    /// The next statements name these relations.
    fn stage(&mut self, named: impl IntoIterator<Item = RelId>) -> Result<()> {
        self.rehearsal.stage(&self.model.relations, &mut named.into_iter())
    }

    fn count(&mut self, sql: &str) -> Result<()> {
        self.bytes += sql.len();
        let too_large =
            || Error::bad_net(format!("the net's SQL is larger than the limit of {} MiB", GENERATED_BYTES >> 20));
        if self.bytes > GENERATED_BYTES { Err(too_large()) } else { Ok(()) }
    }

    fn statement(&mut self, title: String, sql: String) -> Result<()> {
        self.count(&sql)?;
        self.rehearsal.check_limits(&sql)?;
        self.layout.statements.push(Statement { title, sql });
        Ok(())
    }

    fn query(&mut self, title: String, plan: &Plan) -> Result<()> {
        self.lookups.add_plan(plan, self.model);
        self.statement(title, select(self.dialect, &self.model.relations, plan, Style::Prepared)?)
    }

    fn answers(&mut self, query: &Query) -> Result<String> {
        self.stage(normal::answers(self.model, query).body.relations())?;
        views::answers(self.dialect, self.model, query)
    }

    fn after(&self, trigger: &Trigger) -> String {
        let relation = &self.model.relations[trigger.rel];
        let inputs = trigger
            .columns
            .iter()
            .enumerate()
            .map(|(position, &column)| format!("{}: ?{}", relation.columns[column].name, position + 1));
        format!("after {} {}({})", if trigger.added { "adding" } else { "deleting" }, relation.name, list(inputs))
    }

    fn place(&mut self, place: &Place) -> Result<()> {
        let object = objects::place(self.dialect, self.model, place)?;
        self.count(&object.sql)?;
        self.layout.objects.push(object);
        match place.query {
            Some(query) => {
                let answers = normal::answers(self.model, &self.model.queries[query].query);
                let plan = plan::plan(&self.model.relations, &answers, &[], None)?;
                // Without an index, each group's aggregate would read the whole table.
                if answers.body.has_aggregate() {
                    self.lookups.add_plan(&plan, self.model)
                } else {
                    self.lookups.add_ranges_of(&plan, self.model)
                }
                self.answers(&self.model.queries[query].query).and_then(|select| self.rehearsal.check_limits(&select))
            }
            None => self.stage([place.rel]),
        }
    }

    fn constraint(&mut self, constraint: &Constraint) -> Result<()> {
        let (model, name) = (self.model, &constraint.name);
        let all = self.answers(&constraint.violations)?;
        self.statement(format!("constraint {name}: all its violations"), all)?;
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
        let (title, model, dialect) = (format!("action {}", action.name), self.model, self.dialect);
        let writes = |fact: &Fact| Writes { dialect, relation: &model.relations[fact.rel] };
        self.stage(action.writes.iter().chain(&action.reads).copied())?;
        for fact in del {
            self.lookups.add(fact.rel, fact.columns.clone(), Ties::AnyOrder);
            self.statement(title.clone(), writes(fact).delete(&fact.columns))?;
        }
        for fact in add {
            let sql = writes(fact).add(fact, Conflicts::Fail);
            if sql.present.is_some() {
                self.lookups.add(fact.rel, fact.columns.clone(), Ties::AnyOrder);
            }
            sql.rivals.into_iter().for_each(|(key, _)| self.lookups.add(fact.rel, key, Ties::AnyOrder));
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
        self.stage(whole.query.body.relations())?;
        for arc in transition.inputs.iter().filter(|arc| model.is_control(arc.rel)) {
            self.lookups.add(arc.rel, model.relations[arc.rel].every_column(), Ties::OldestFirst);
        }
        transition.resets.iter().for_each(|reset| self.lookups.add(reset.rel, reset.columns.clone(), Ties::AnyOrder));
        self.query(
            format!("transition {name}: its bindings"),
            &plan::plan(&model.relations, &whole.query, &[], whole.anchor.as_ref())?,
        )?;
        // A caller often knows one value, such as a ticket's number, and leaves the others to the engine.
        for &var in whole.query.head.iter().filter(|_| !transition.is_automatic() && transition.preempts()).take(8) {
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
            let Sources { whole, seeds } = Sources::plan(model, &part, Pick::Oldest, Writers::Anyone)?;
            self.lookups.add_plan(&whole, model);
            for (trigger, plan) in seeds.iter().filter(|(_, plan)| plan.shortcut().is_none()) {
                let (title, bytes) = (format!("transition {name}: new bindings {}", self.after(trigger)), self.bytes);
                let added = self.query(title, plan);
                // What only others set off counts against no limit.
                if model.may_change(trigger.rel, trigger.added) { added? } else { self.bytes = bytes }
            }
        }
        for variable in transition.fresh.of(&transition.vars) {
            // A job's key and claim are new without looking.
            if transition.step().is_some_and(Step::is_claim) || !self.fresh_types.insert(variable.ty.id) {
                continue;
            }
            self.layout.diagnostics.extend(advice::fresh_scan(model, transition, variable));
            let is_taken = conditions::in_snapshot(model, variable.ty);
            let plan = plan::plan(&model.relations, &is_taken, &[Var::new(0)], None)?;
            self.lookups.add_domains_of(&plan, model);
            self.stage(is_taken.body.relations())?;
            self.query(format!("transition {name}: is this value of `{}` taken?", variable.name), &plan)?;
        }
        Ok(())
    }
}
