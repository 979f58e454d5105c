//! Decimals, times, dates, UUIDs and Booleans, in every stored form, against the naive evaluator.

use std::collections::BTreeSet;

use rand::RngExt;

use super::formulas::run;
use super::naive::{self, Reading, Snapshot, Tuple};
use super::server::Server;
use super::typed::{COLUMNS, Typed};
use crate::engine::request::Given;
use crate::error::ErrorKind;
use crate::live::{FireRequest, Session};
use crate::model::{Formula, Id, Model, Query, RelId, Var, normal};
use crate::plan::{self};
use crate::store::memory::Memory;
use crate::store::sqlite::outsider::Outsider;
use crate::store::{self, Access, Location, Paging, Settings};
use crate::value::{Val, list};

const ROWS: i64 = 5;
const VARIABLES: &str = "m, r, t, d, u, b, n, x, s";

struct Lab {
    session: Session,
    outsider: Outsider,
    /// What `T` and `U` were given.
    rows: [Vec<Tuple>; 2],
    net: String,
    _folder: tempfile::TempDir,
}

impl Lab {
    fn new(typed: &mut Typed, parts: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db.sqlite");
        let outsider = Outsider::open(&path);
        outsider.run(&format!(
            "PRAGMA encoding = '{}'; {}",
            typed.pick(&["UTF-8", "UTF-8", "UTF-16le", "UTF-16be"]),
            typed.schema()
        ));
        let net = typed.types() + parts;
        let session = super::session(
            &net,
            store::open(&Location::File(path.clone()), Access::Write, Settings::scratch()).unwrap(),
        );
        let rows = fill(typed, |typed, column, value| typed.cell(column, value, true), |insert| outsider.run(insert));
        Self { session, outsider, rows, net, _folder: folder }
    }
}

/// Gives `T` and `U` random rows.
fn fill(typed: &mut Typed, cell: fn(&mut Typed, usize, &Val) -> String, mut run: impl FnMut(&str)) -> [Vec<Tuple>; 2] {
    ["T", "U"].map(|table| {
        let row = |id| {
            let values: Tuple = (0..COLUMNS.len()).map(|column| typed.value(column)).collect();
            let cells = list(values.iter().enumerate().map(|(column, value)| cell(typed, column, value)));
            run(&format!("INSERT INTO {table} VALUES ({id}, {cells})"));
            [vec![Val::Int(id)], values].concat()
        };
        (1..=ROWS).map(row).collect()
    })
}

fn snapshot_of(session: &mut Session) -> Snapshot {
    session.read(|session| Ok(Snapshot::of(&session.model(), &mut *session.machine.store))).unwrap()
}

fn fire(session: &mut Session, transition: &str, id: i64) -> crate::error::Result<store::Entry> {
    let values = vec![("i".to_owned(), Given::Value(Val::Int(id)))];
    session.fire(&FireRequest { transition: transition.to_owned(), values, ..FireRequest::default() })
}

/// The head is a row of `T` and perhaps more. Going through all of ten domains would take too long, so only rows are tried.
fn rows_that_hold(model: &Model, snapshot: &Snapshot, query: &Query) -> BTreeSet<Tuple> {
    let reading =
        Reading { model, snapshot, types: query.vars.iter().map(|variable| variable.ty).collect(), with_tokens: false };
    let holds = |row: &&Tuple| reading.holds(&query.body, &mut [&row[..], &vec![Val::Null; query.vars.len()]].concat());
    snapshot.0[RelId::new(0)].iter().filter(holds).cloned().collect()
}

fn random_views(typed: &mut Typed) -> String {
    let place = |number: u32| {
        let formula = typed.formula(number % 3);
        format!(
            "queries.q{number} = \"(i, {VARIABLES}) :- T(i, {VARIABLES}) and {formula}\"\nplaces.v{number}.view = 'q{number}'\n"
        )
    };
    (0..12).map(place).collect()
}

/// `move` takes a row from `T` to `U` by facts, and `insert` puts it there once more by SQL.
fn moving() -> String {
    let color = list(COLUMNS.map(|(name, ty)| format!("'{name}: {ty}'")));
    format!(
        "queries.rows = '(i, {VARIABLES}) :- T(i, {VARIABLES})'
        places.rows.view = 'rows'
         places.held.color = ['i: int', {color}]
        actions.move = {{ params = ['i', {color}], del = ['T(i, {VARIABLES})'], add = ['U(i + 10, {VARIABLES})'] }}
        actions.insert = {{ params = ['i', 'm: money', 'r', 't: instant', 'd', 'u', 'b', 'n', 'x', 's'], sql = 'INSERT INTO U VALUES (:i + 20, :m, :r, :t, :d, :u, :b, :n, :x, :s)' }}
        transitions.move = {{ read = ['rows(i, {VARIABLES})'], action = 'move(i, {VARIABLES})', out = ['held(i, {VARIABLES})'] }}
        transitions.insert = {{ in = ['held(i, {VARIABLES})'], action = 'insert(i, {VARIABLES})' }}"
    )
}

/// Installs a net, and gives the rows of `T`.
type Install<'a, Keeper> = &'a dyn Fn(&mut Typed, &str) -> (Session, Vec<Tuple>, Keeper);

fn on_server(server: &Server, typed: &mut Typed, parts: &str) -> (Session, Vec<Tuple>, ()) {
    let ((url, mut outsider), [tables, types]) = (server.schema(), typed.server_schema());
    outsider.run(&tables);
    let [rows, _] = fill(typed, |typed, column, value| typed.cell(column, value, false), |insert| outsider.run(insert));
    (super::session(&(types + parts), super::server::open(&url, Access::Create)), rows, ())
}

#[test]
fn every_term_has_the_same_value_in_sql_and_in_memory() {
    compare_terms(Typed::new, &|typed, parts| {
        let Lab { session, rows: [rows, _], _folder: folder, .. } = Lab::new(typed, parts);
        (session, rows, folder)
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn every_term_has_the_same_value_on_a_server() {
    let server = Server::new();
    compare_terms(Typed::on_server, &|typed, parts| on_server(&server, typed, parts));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_server_compares_and_writes_each_value_rightly() {
    let (server, mut answers) = (Server::new(), 0);
    for seed in super::seeds(40) {
        let mut typed = Typed::on_server(seed);
        let parts = random_views(&mut typed) + &moving();
        let (mut session, rows, ()) = on_server(&server, &mut typed, &parts);
        let (model, before) = (session.model(), snapshot_of(&mut session));
        for place in model.places.iter().filter(|place| place.query.is_some()) {
            let named = &model.queries[place.query.unwrap()];
            let (expected, case) =
                (rows_that_hold(&model, &before, &named.query), format!("seed {seed}: {}", named.text));
            let plan = plan::plan(&model.relations, &normal::answers(&model, &named.query), &[], None).unwrap();
            assert_eq!(run(&mut *session.machine.store, &plan), expected, "{case}");
            assert_eq!(
                BTreeSet::from_iter(session.rows(place.rel, Paging::first(u64::MAX)).unwrap().rows),
                expected,
                "{case}"
            );
            answers += expected.len();
        }
        (1..=ROWS)
            .for_each(|id| ["move", "insert"].iter().for_each(|name| drop(fire(&mut session, name, id).unwrap())));
        let after = snapshot_of(&mut session);
        let cells = |rows: &[Tuple]| Vec::from_iter(rows.iter().map(|row| row[1..].to_vec()));
        assert_eq!(after.0[RelId::new(0)], Vec::<Tuple>::new(), "seed {seed}");
        assert_eq!(
            cells(&after.0[RelId::new(1)][ROWS as usize..]),
            [cells(&rows), cells(&rows)].concat(),
            "seed {seed}"
        );
    }
    assert!(answers > 700, "only {answers} answers");
}

fn compare_terms<Keeper>(new: fn(u64) -> Typed, install: Install<'_, Keeper>) {
    let mut defined = 0;
    for seed in super::seeds(60) {
        let mut typed = new(seed);
        let query = |number: usize| {
            let column = [0, 0, 0, 1, 2, 6, 7, number / 8 % 9][number % 8];
            let term = typed.term(column, 1 + u32::from(number.is_multiple_of(3)));
            format!(
                "queries.q{number} = \"(i, {VARIABLES}, v: {}) :- T(i, {VARIABLES}) and v = {term}\"\n",
                COLUMNS[column].1
            )
        };
        let parts: String = (0..72).map(query).collect();
        let (mut session, rows, _keeper) = install(&mut typed, &parts);
        let (model, snapshot) = (session.model(), snapshot_of(&mut session));
        assert_eq!(snapshot.0[RelId::new(0)], rows, "seed {seed}, {:?}", typed.forms);
        let mut memory = Memory::load(&model, &mut *session.machine.store).unwrap();
        for named in &model.queries {
            let [_, Formula::Cmp(_, _, term)] = named.query.body.conjuncts() else { panic!("{}", named.text) };
            let expected: BTreeSet<Tuple> =
                rows.iter().map(|row| [&row[..], &[naive::value(term, row)]].concat()).collect();
            // Without the active domain, so that any value is an answer.
            let plan = plan::plan(&model.relations, &named.query, &[], None).unwrap();
            assert_eq!(run(&mut memory, &plan), expected, "seed {seed}, in memory: {}\n{}", named.text, typed.types());
            assert_eq!(
                run(&mut *session.machine.store, &plan),
                expected,
                "seed {seed}, in SQL: {}\n{}",
                named.text,
                typed.types()
            );
            defined += expected.iter().filter(|row| !row[Var::new(10)].is_null()).count();
        }
    }
    assert!(defined > 10_000, "only {defined} values were defined");
}

#[test]
fn views_and_both_stores_compare_the_values_and_not_their_spellings() {
    let (mut some, mut others) = (0, 0);
    for seed in super::seeds(60) {
        let mut typed = Typed::new(seed);
        let parts = random_views(&mut typed);
        let mut lab = Lab::new(&mut typed, &parts);
        let (model, snapshot) = (lab.session.model(), snapshot_of(&mut lab.session));
        let mut memory = Memory::load(&model, &mut *lab.session.machine.store).unwrap();
        for (named, place) in model.queries.iter().zip(&model.places) {
            let (expected, case) = (
                rows_that_hold(&model, &snapshot, &named.query),
                format!("seed {seed}: {}\n{}", named.text, typed.types()),
            );
            let plan = plan::plan(&model.relations, &normal::answers(&model, &named.query), &[], None).unwrap();
            assert_eq!(run(&mut memory, &plan), expected, "in memory, {case}");
            assert_eq!(run(&mut *lab.session.machine.store, &plan), expected, "in SQL, {case}");
            let stored = |row: &Tuple| {
                let cells = list(row[1..].iter().enumerate().map(|(column, value)| typed.cell(column, value, false)));
                lab.outsider
                    .rows(&format!(
                        "SELECT 1 FROM place_{} WHERE (i, {VARIABLES}) IS ({}, {cells})",
                        place.name, row[0]
                    ))
                    .len()
            };
            assert_eq!(expected.iter().map(stored).sum::<usize>(), expected.len(), "as the view shows them, {case}");
            assert_eq!(
                lab.outsider.rows(&format!("SELECT 1 FROM place_{}", place.name)).len(),
                expected.len(),
                "{case}"
            );
            (some, others) = (some + expected.len(), others + ROWS as usize - expected.len());
        }
    }
    assert!(some > 1000 && others > 1000, "{some} answers, and {others} rows that are none");
}

#[test]
fn facts_places_and_sql_actions_write_each_value_in_its_stored_form() {
    let parts = moving();
    for seed in super::seeds(60) {
        let mut typed = Typed::new(seed);
        let mut lab = Lab::new(&mut typed, &parts);
        for (id, row) in (1..).zip(lab.rows[0].clone()) {
            let cells = list(row[1..].iter().enumerate().map(|(column, value)| typed.cell(column, value, false)));
            let count = |lab: &Lab, rows: &str| {
                lab.outsider.rows(&format!("SELECT 1 FROM {rows} AND ({VARIABLES}) IS ({cells})")).len()
            };
            assert_eq!(
                fire(&mut lab.session, "move", id)
                    .unwrap()
                    .binding
                    .0
                    .into_iter()
                    .map(|(_, value)| value)
                    .collect::<Tuple>(),
                row
            );
            assert_eq!(count(&lab, &format!("place_held WHERE i = {id}")), 1, "seed {seed}: {cells}");
            fire(&mut lab.session, "insert", id).unwrap();
            assert_eq!(count(&lab, &format!("U WHERE id IN ({id} + 10, {id} + 20)")), 2, "seed {seed}: {cells}");
        }
        assert_eq!(lab.outsider.rows("SELECT id FROM T UNION SELECT i FROM place_held"), Vec::<Tuple>::new());
    }
}

#[test]
fn a_firing_that_goes_ahead_beside_a_bad_cell_is_right_however_the_cell_is_mended() {
    let (mut fired, mut refused) = (0, 0);
    for seed in super::seeds(120) {
        let mut typed = Typed::new(seed);
        let parts = format!(
            "queries.q = \"(i, {VARIABLES}) :- T(i, {VARIABLES}) and {}\"
            places.v.view = 'q'
            transitions.take.read = ['v(i, {VARIABLES})']",
            typed.formula(2)
        );
        let mut lab = Lab::new(&mut typed, &parts);
        let (model, mut snapshot) = (lab.session.model(), snapshot_of(&mut lab.session));
        let (query, table) = (&model.queries.iter().next().unwrap().query, RelId::new(1));
        let Some(&column) = model.relations[table].suspect_columns().first() else { continue };
        let (row, junk) =
            (typed.rng.random_range(0..ROWS as usize), typed.pick(&["x'00'", "'now'", "'2026-02-30'", "'1,5'"]));
        let (name, ty) = COLUMNS[column - 1];
        let junk = if ty == "string" { "x'00'" } else { junk };
        lab.outsider.run(&format!("UPDATE U SET {name} = {junk} WHERE id = {row} + 1"));
        let status = lab.session.read(|session| session.status(None)).unwrap();
        assert!(
            status.bad_cells.len() == 1 && status.bad_cells[0].contains(&format!("`{name}`, row id={}", row + 1)),
            "seed {seed}: {junk}"
        );
        for (id, binding) in (1..).zip(lab.rows[0].clone()) {
            match fire(&mut lab.session, "take", id) {
                Err(error) if error.kind() == ErrorKind::Binding => refused += 1,
                Err(error) => assert_eq!(error.kind(), ErrorKind::NotEnabled, "seed {seed}: {error}"),
                Ok(_) => {
                    fired += 1;
                    for _ in 0..20 {
                        snapshot.0[table][row][column] = typed.value(column - 1);
                        assert!(
                            rows_that_hold(&model, &snapshot, query).contains(&binding),
                            "seed {seed}, i = {id}\n{}",
                            lab.net
                        );
                    }
                }
            }
        }
    }
    assert!(fired > 50 && refused > 30, "{fired} fired, {refused} refused");
}
