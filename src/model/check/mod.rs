//! From the net file's tree to the model, with every error found in one pass.

mod arithmetic;
mod constraints;
mod data_logic;
mod formulas;
mod functions;
mod guess;
mod places;
mod positions;
mod properties;
mod reader;
mod scope;
mod stored;
mod terms;
mod transitions;
mod types;
mod usage;
mod want;

use reader::Reader;
use scope::{Allow, Scope};

use super::{ForeignKey, Formula, Inscription, Model, PlaceId, Query, Relation, Relations, Term, TypeDef, UserSql};
use crate::diagnostic::{Diagnostic, Span};
use crate::syntax::document::{Item, Text};
use crate::syntax::parser;
use crate::time::typed;
use crate::value::{Base, Named, Val};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Query,
    Action,
}

/// A statement of the user's that was found harmless.
pub(crate) struct Vetted {
    /// Without a closing semicolon or comment.
    pub sql: UserSql,
    pub columns: Vec<String>,
    /// The placeholders' names, without their colon.
    pub placeholders: Vec<String>,
}

/// What only a database can say. The model knows none, so the store brings this.
pub(crate) trait SqlJudge {
    /// Checks a query or an action of the user's. Nothing is run.
    fn vet(&self, text: &Text, purpose: Purpose) -> Result<Vetted, Diagnostic>;

    /// A query for the child's values that have no parent, by the database's own comparison.
    fn orphans(&self, child: &Relation, key: &ForeignKey, parent: &Relation, parent_columns: &[usize]) -> UserSql;

    /// When a row breaks the `CHECK`, with the columns as variables. `None` if no formula says that.
    fn breach(&self, table: &Relation, check: &UserSql) -> Option<Formula>;
}

struct Checker<'a> {
    model: Model,
    reader: Reader,
    judge: &'a dyn SqlJudge,
    /// Parts that have an error of their own. Their uses add none.
    broken: Vec<String>,
}

const KEYS: [&str; 14] = [
    "name",
    "schema",
    "sql",
    "tables",
    "params",
    "types",
    "constraints",
    "queries",
    "actions",
    "places",
    "transitions",
    "properties",
    "ends",
    "objects",
];

/// The values of `[params]`, with those that `set` overrides. The schema needs them before all else.
pub(crate) fn params(root: &Item, set: &[(String, String)]) -> Result<Named, Vec<Diagnostic>> {
    let mut reader = Reader::default();
    let mut params = Named::default();
    for entry in reader.section(root, "params") {
        let item = reader.described(&entry.item, &["value"]);
        let Some(mut value) = reader.value(item) else { continue };
        if let Some((_, text)) = set.iter().rfind(|(name, _)| *name == entry.key) {
            match overridden(&value, text) {
                Ok(given) => value = given,
                Err(hint) => {
                    let base = guess::base_of(&value).unwrap_or(Base::String).name();
                    let message = format!("`{}` is of type {base}, and `{text}` is not", entry.key);
                    reader.report(Diagnostic::error(item.span, message).hint(hint));
                }
            }
        }
        params.0.push((entry.key.clone(), value));
    }
    for (name, _) in set.iter().filter(|(name, _)| params.get(name).is_none()) {
        let known = params.0.iter().map(|(name, _)| name.as_str());
        reader.report(Diagnostic::unknown(Span::default(), "parameter", name, known));
    }
    if reader.diagnostics.is_empty() { Ok(params) } else { Err(reader.diagnostics) }
}

/// The text as a value of the default's type, or else a hint.
fn overridden(default: &Val, text: &str) -> Result<Val, String> {
    let base = guess::base_of(default).unwrap_or(Base::String);
    match Val::parse(text, base).ok().filter(|value| !value.is_null()) {
        Some(value) => Ok(value),
        None if base == Base::Bool => Err("write `true` or `false`".to_owned()),
        None => {
            let number = Val::parse(text, Base::Real).or_else(|_| typed::duration(text).map(Val::seconds))?;
            let fitting = number.into_base(base).filter(|value| !value.is_null());
            fitting
                .ok_or_else(|| "its default decides the type: to allow fractions, give it one, as in `2.0`".to_owned())
        }
    }
}

/// The model is whole only if no diagnostic is an error.
pub(crate) fn net(root: &Item, params: Named, catalog: Relations, judge: &dyn SqlJudge) -> (Model, Vec<Diagnostic>) {
    let model = Model { params, types: TypeDef::built_in(), relations: catalog, ..Model::default() };
    let mut checker = Checker { model, reader: Reader::default(), judge, broken: Vec::new() };
    checker.model.description = checker.reader.keys(root, &KEYS);
    let name = root.get("name").and_then(|item| checker.reader.text(item));
    checker.model.name = name.map_or_else(|| "net".to_owned(), |text| text.text.to_string());
    checker.tables(root);
    checker.types(root);
    checker.constraints(root);
    checker.queries(root);
    checker.view_reads();
    checker.actions(root);
    checker.breaches();
    checker.places(root);
    checker.transitions(root);
    checker.properties(root);
    checker.objects(root);
    checker.usage();
    (checker.model, checker.reader.diagnostics)
}

/// A query that is no part of the net.
pub(crate) fn query(model: &Model, text: &Text) -> Result<Query, Vec<Diagnostic>> {
    let tree = parser::query(text).map_err(|diagnostic| vec![diagnostic])?;
    let mut reader = Reader::default();
    data_logic::query(model, &tree, &mut reader).ok_or(reader.diagnostics)
}

/// `old(x, y) -> new(x, 0)`: a pattern on a place of one net, and the token that it becomes in another.
pub(crate) fn mapping(old: &Model, new: &Model, text: &Text) -> Result<(PlaceId, Inscription), Vec<Diagnostic>> {
    let (from, to) = parser::mapping(text).map_err(|diagnostic| vec![diagnostic])?;
    let name = &from.call.name;
    let Some(place) = old.places.find(|place| place.name == name.text && place.query.is_none()) else {
        let known = old.control_places().map(|place| place.name.as_str());
        return Err(vec![Diagnostic::unknown(name.span, "control place", &name.text, known)]);
    };
    let columns = &old.relations[old.places[place].rel].columns;
    let names: Option<Vec<&str>> = from.call.args.iter().map(|arg| scope::pattern_name(&arg.value)).collect();
    let distinct = |names: &Vec<&str>| (0..names.len()).all(|at| names[at] == "_" || !names[..at].contains(&names[at]));
    let Some(names) = names.filter(|names| names.len() == columns.len()).filter(distinct) else {
        let message =
            format!("name each of the {} columns of `{}` with a variable of its own", columns.len(), name.text);
        return Err(vec![Diagnostic::error(from.span, message)]);
    };
    let mut reader = Reader::default();
    let checked = Scope::infer(new, &mut reader, |scope| {
        for (name, column) in names.iter().zip(columns) {
            scope.declare_loose(name, from.span, column.ty.base);
        }
        scope.allow = Allow::OUTPUT;
        scope.output(&to, text)
    });
    checked.and_then(|(output, _)| Some((place, output?))).ok_or(reader.diagnostics)
}

/// The value of a term without variables.
fn constant(term: &Term) -> crate::error::Result<Val> {
    term.compute(&[], &mut super::eval::World::new(0, 0))
}

impl Checker<'_> {
    fn mark_broken(&mut self, what: &str, name: &str) {
        self.broken.push(format!("{what} {name}"));
    }
}
