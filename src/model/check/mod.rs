//! From the net file's tree to the model, with every error found in one pass.

mod aggregates;
mod arcs;
mod arithmetic;
mod constraints;
mod data_logic;
mod excess;
mod externals;
mod formulas;
mod functions;
mod guess;
mod places;
mod positions;
mod properties;
mod query_atoms;
mod reader;
mod resets;
mod scope;
mod search_scope;
mod steps;
mod stored;
mod tasks;
mod terms;
mod transitions;
mod types;
mod units;
mod usage;
mod want;

use std::sync::Arc;

pub(crate) use properties::{absent_members, expectation, property};
pub(crate) use reader::Reader;
use scope::{Allow, Scope};
pub(crate) use tasks::is_task;
pub(crate) use units::{Piece, Usage, all_params, units};

use super::{
    ForeignKey, Form, Formula, Inscription, Model, PlaceId, Query, Relation, Relations, Term, TypeDef, Unit, UserSql,
};
use crate::diagnostic::Diagnostic;
use crate::syntax::document::{Item, Text};
use crate::syntax::parser;
use crate::syntax::vendor::Vendor;
use crate::value::Val;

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
    fn vendor(&self) -> Vendor;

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
    /// The places' names, by those of their tables in lower case.
    stored_places: foldhash::HashMap<String, String>,
    /// How many more first tokens there may be.
    room: u64,
    /// The reset arcs so far.
    resets: usize,
}

const KEYS: [&str; 18] = [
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
    "use",
    "tests",
    "alerts",
    "scope",
];

/// The model is whole only if no diagnostic is an error.
pub(crate) fn net(
    pieces: &[Piece],
    units: &[Arc<Unit>],
    catalog: Relations,
    judge: &dyn SqlJudge,
) -> (Model, Vec<Diagnostic>) {
    let (modules, unit) = (pieces[1..].iter().map(|piece| piece.path.clone()).collect(), units[0].clone());
    let mut types = TypeDef::built_in();
    types.iter_mut().filter(|_| judge.vendor() == Vendor::Postgres).for_each(|plain| plain.form = Form::Working);
    let model = Model { params: all_params(units), types, relations: catalog, modules, unit, ..Model::default() };
    let (broken, stored_places, room) = (Vec::new(), Default::default(), crate::limits::FIRST_TOKENS);
    let mut checker = Checker { model, reader: Reader::default(), judge, broken, stored_places, room, resets: 0 };
    let (root, all) = (&pieces[0].root, pieces.iter().zip(units));
    checker.each(all.clone().skip(1), |checker, module| drop(checker.reader.keys(module, &KEYS)));
    checker.model.description = checker.reader.keys(root, &KEYS);
    let name = root.get("name").and_then(|item| checker.reader.text(item));
    checker.model.name = name.map_or_else(|| "net".to_owned(), |text| text.text.to_string());
    checker.tables(root);
    checker.each(all.clone(), Checker::types);
    // A user's queries may use those of its modules.
    checker.each(all.clone().rev(), Checker::queries);
    checker.each(all.clone(), Checker::constraints);
    checker.foreign_keys();
    checker.view_reads();
    checker.each(all.clone(), Checker::actions);
    checker.breaches();
    for section in [Checker::places, Checker::ports, Checker::job_places, Checker::transitions] {
        checker.each(all.clone(), section);
    }
    checker.expand_tasks();
    for section in [Checker::properties, Checker::alerts, Checker::objects] {
        checker.each(all.clone(), section);
    }
    checker.reader.unit = units[0].clone();
    checker.search_scope(root);
    checker.usage();
    (checker.model, checker.reader.diagnostics)
}

/// A query that is no part of the net.
pub(crate) fn query(model: &Model, text: &Text) -> Result<Query, Vec<Diagnostic>> {
    let tree = parser::query(text).map_err(|diagnostic| vec![diagnostic])?;
    let mut reader = Reader::of(model);
    data_logic::query(model, &tree, &mut reader, Allow::INSPECTION, &[]).ok_or(reader.diagnostics)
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
    let mut reader = Reader::of(new);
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
    /// Checks one section of each piece, under that piece's names.
    fn each<'p>(&mut self, pieces: impl Iterator<Item = (&'p Piece, &'p Arc<Unit>)>, section: fn(&mut Self, &Item)) {
        for (piece, unit) in pieces {
            self.reader.unit = unit.clone();
            section(self, &piece.root);
        }
    }

    fn mark_broken(&mut self, what: &str, name: &str) {
        self.broken.push(format!("{what} {}", self.reader.unit.qualified(name)));
    }
}
