//! The three processes as one would write them on rusqlite, with no engine.
//!
//! Each works on the file that `dbnet init` makes, less the indexes and triggers that it has no use for. It writes the same rows,
//! token rows and journal, with statements that it holds prepared, and SQLite's own foreign keys. It takes itself for the only
//! writer, so it keeps its candidates in vectors and never looks for them in the file.

use std::cell::RefCell;
use std::path::Path;
use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rusqlite::{Connection, OptionalExtension, Params, Statement};

pub struct Hand<'db> {
    db: &'db Connection,
    /// Each by the address of its text, so that finding one costs a few comparisons.
    statements: RefCell<Vec<(*const str, Statement<'db>)>>,
    rng: Xoshiro256PlusPlus,
}

pub trait Process {
    fn new(hand: &Hand<'_>) -> Self;
    fn fire(&mut self, hand: &mut Hand<'_>);
}

/// Seconds a firing.
pub fn run<P: Process>(path: &Path, steps: usize, batch: usize, sync: &str) -> f64 {
    let db = Connection::open(path).unwrap();
    db.execute_batch(&format!(
        "PRAGMA synchronous = {sync}; PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -98304"
    ))
    .unwrap();
    let mut hand = Hand { db: &db, statements: RefCell::default(), rng: SeedableRng::seed_from_u64(1) };
    let unused =
        "SELECT type, name FROM sqlite_schema WHERE type = 'trigger' OR (type = 'index' AND name LIKE 'dbnet_place_%')";
    for (kind, name) in hand.all::<(String, String)>(unused) {
        db.execute_batch(&format!("DROP {kind} \"{name}\"")).unwrap();
    }
    let mut process = P::new(&hand);
    let start = Instant::now();
    for _ in 0..steps / batch {
        hand.run("BEGIN IMMEDIATE", []);
        (0..batch).for_each(|_| process.fire(&mut hand));
        hand.run("COMMIT", []);
    }
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!(hand.all::<(i64,)>("SELECT count(*) FROM dbnet_journal"), [(steps as i64,)]);
    seconds / steps as f64
}

impl Hand<'_> {
    fn with<T>(&self, sql: &'static str, work: impl FnOnce(&mut Statement<'_>) -> T) -> T {
        let mut statements = self.statements.borrow_mut();
        let position = statements.iter().position(|(text, _)| std::ptr::eq(*text, sql)).unwrap_or_else(|| {
            statements.push((sql, self.db.prepare(sql).unwrap()));
            statements.len() - 1
        });
        work(&mut statements[position].1)
    }

    fn run(&self, sql: &'static str, params: impl Params) -> i64 {
        self.with(sql, |statement| statement.execute(params)).unwrap();
        self.db.last_insert_rowid()
    }

    fn one<T: rusqlite::types::FromSql>(&self, sql: &'static str, params: impl Params) -> Option<T> {
        self.with(sql, |statement| statement.query_row(params, |row| row.get(0))).optional().unwrap()
    }

    fn finds(&self, sql: &'static str, params: impl Params) -> bool {
        self.one::<i64>(sql, params).is_some()
    }

    fn all<T: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>>(&self, sql: &str) -> Vec<T> {
        self.db.prepare(sql).unwrap().query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect()
    }

    fn journal(&self, transition: &str, binding: String, outcome: &str) {
        let at = format!("{:.6}", jiff::Timestamp::now());
        self.run(
            "INSERT INTO dbnet_journal (at, transition, binding, outcome) VALUES (?1, ?2, ?3, ?4)",
            (at, transition, binding, outcome),
        );
    }

    /// The position of one of the transitions that have a candidate.
    fn choose(&mut self, candidates: &[usize]) -> usize {
        std::iter::repeat_with(|| self.rng.random_range(0..candidates.len())).find(|&at| candidates[at] > 0).unwrap()
    }

    fn take<T>(&mut self, from: &mut Vec<T>) -> T {
        from.swap_remove(self.rng.random_range(0..from.len()))
    }
}

pub struct Tickets {
    names: Vec<String>,
    idle: Vec<usize>,
    /// Each employee's position in `idle`.
    positions: Vec<usize>,
    /// Row id, ticket and employee.
    active: Vec<(i64, i64, usize)>,
    stalled: Vec<(i64, i64, usize)>,
    last_ticket: i64,
}

impl Tickets {
    fn assign(&mut self, hand: &Hand<'_>, ticket: i64, emp: usize) {
        let name = &self.names[emp];
        hand.run("INSERT INTO Resp VALUES (?1, ?2)", (name, ticket));
        self.active.push((
            hand.run("INSERT INTO place_active (ticket, emp) VALUES (?1, ?2)", (ticket, name)),
            ticket,
            emp,
        ));
        self.idle.swap_remove(self.positions[emp]);
        if let Some(&moved) = self.idle.get(self.positions[emp]) {
            self.positions[moved] = self.positions[emp];
        }
    }

    fn release(&mut self, hand: &mut Hand<'_>) -> (i64, usize) {
        let (id, ticket, emp) = hand.take(&mut self.active);
        hand.run("DELETE FROM place_active WHERE _id = ?1", [id]);
        hand.run("DELETE FROM Resp WHERE emp = ?1 AND ticket = ?2", (&self.names[emp], ticket));
        self.positions[emp] = self.idle.len();
        self.idle.push(emp);
        (ticket, emp)
    }

    fn stall(&mut self, hand: &Hand<'_>, ticket: i64, emp: usize) {
        self.stalled.push((
            hand.run("INSERT INTO place_stalled (ticket, emp) VALUES (?1, ?2)", (ticket, &self.names[emp])),
            ticket,
            emp,
        ));
    }

    fn is_busy(&self, hand: &Hand<'_>, emp: usize) -> bool {
        hand.finds("SELECT 1 FROM Resp WHERE emp = ?1", [&self.names[emp]])
    }
}

impl Process for Tickets {
    fn new(hand: &Hand<'_>) -> Self {
        let names: Vec<String> = hand.all::<(String,)>("SELECT name FROM Emp").into_iter().map(|row| row.0).collect();
        Self {
            idle: (0..names.len()).collect(),
            positions: (0..names.len()).collect(),
            names,
            active: Vec::new(),
            stalled: Vec::new(),
            last_ticket: 0,
        }
    }

    fn fire(&mut self, hand: &mut Hand<'_>) {
        let (mut outcome, mut more) = ("commit", String::new());
        let (transition, (ticket, emp)) =
            match hand.choose(&[self.idle.len(), self.active.len(), self.stalled.len(), self.active.len()]) {
                0 => {
                    let emp = self.idle[hand.rng.random_range(0..self.idle.len())];
                    assert!(!self.is_busy(hand, emp));
                    self.last_ticket += 1;
                    hand.run("INSERT INTO Ticket VALUES (?1, 'printer jam')", [self.last_ticket]);
                    self.assign(hand, self.last_ticket, emp);
                    ("create", (self.last_ticket, emp))
                }
                1 => {
                    let (ticket, emp) = self.release(hand);
                    self.stall(hand, ticket, emp);
                    ("stall", (ticket, emp))
                }
                2 => {
                    let (id, ticket, emp) = hand.take(&mut self.stalled);
                    hand.run("DELETE FROM place_stalled WHERE _id = ?1", [id]);
                    if self.is_busy(hand, emp) {
                        outcome = "rollback";
                        self.stall(hand, ticket, emp);
                    } else {
                        self.assign(hand, ticket, emp);
                    }
                    ("awake", (ticket, emp))
                }
                _ => {
                    let (ticket, emp) = self.release(hand);
                    let descr: String = hand.one("SELECT descr FROM Ticket WHERE id = ?1", [ticket]).unwrap();
                    hand.run("DELETE FROM Ticket WHERE id = ?1", [ticket]);
                    hand.run("INSERT INTO Log VALUES (?1, ?2, ?3)", (ticket, &self.names[emp], &descr));
                    more = format!(r#","descr":{descr:?}"#);
                    ("resolve", (ticket, emp))
                }
            };
        hand.journal(transition, format!(r#"{{"tid":{ticket},"emp":{:?}{more}}}"#, self.names[emp]), outcome);
    }
}

/// A zone's parcels and its vans, each as row id and size.
type Zone = [Vec<(i64, i64)>; 2];

pub struct Dispatch {
    zones: Vec<Zone>,
    /// Row id, zone, weight and capacity.
    moving: Vec<(i64, i64, i64, i64)>,
}

impl Process for Dispatch {
    fn new(hand: &Hand<'_>) -> Self {
        let mut zones = vec![Zone::default(); hand.all::<(i64,)>("SELECT id FROM Zone").len()];
        for (kind, sql) in ["SELECT _id, zone, weight FROM place_parcels", "SELECT _id, zone, capacity FROM place_vans"]
            .iter()
            .enumerate()
        {
            hand.all::<(i64, i64, i64)>(sql)
                .into_iter()
                .for_each(|(id, zone, size)| zones[zone as usize - 1][kind].push((id, size)));
        }
        Self { zones, moving: Vec::new() }
    }

    fn fire(&mut self, hand: &mut Hand<'_>) {
        let z = hand.rng.random_range(1..=self.zones.len() as i64);
        let [parcels, vans] = &mut self.zones[z as usize - 1];
        let fit =
            (0..vans.len()).find_map(|van| Some((parcels.iter().position(|parcel| parcel.1 <= vans[van].1)?, van)));
        if let Some((parcel, van)) = fit.filter(|_| hand.choose(&[1, self.moving.len()]) == 0) {
            let ((parcel, w), (van, c)) = (parcels.swap_remove(parcel), vans.swap_remove(van));
            let d: i64 = hand.one("SELECT depot FROM Zone WHERE id = ?1", [z]).unwrap();
            hand.run("DELETE FROM place_parcels WHERE _id = ?1", [parcel]);
            hand.run("DELETE FROM place_vans WHERE _id = ?1", [van]);
            hand.run("INSERT INTO Trip VALUES (?1, ?2, ?3, ?4)", [z, w, c, d]);
            self.moving.push((
                hand.run("INSERT INTO place_moving (zone, weight, capacity) VALUES (?1, ?2, ?3)", [z, w, c]),
                z,
                w,
                c,
            ));
            return hand.journal("load", format!(r#"{{"z":{z},"w":{w},"c":{c},"d":{d}}}"#), "commit");
        }
        let (id, z, w, c) = hand.take(&mut self.moving);
        hand.run("DELETE FROM place_moving WHERE _id = ?1", [id]);
        hand.run("DELETE FROM Trip WHERE zone = ?1 AND weight = ?2", [z, w]);
        self.zones[z as usize - 1][0]
            .push((hand.run("INSERT INTO place_parcels (zone, weight) VALUES (?1, ?2)", [z, w]), w));
        self.zones[z as usize - 1][1]
            .push((hand.run("INSERT INTO place_vans (zone, capacity) VALUES (?1, ?2)", [z, c]), c));
        hand.journal("unload", format!(r#"{{"z":{z},"w":{w},"c":{c}}}"#), "commit");
    }
}

/// The papers that lack a review, those that are complete, and those that are accepted.
pub struct Reviews([Vec<i64>; 3]);

impl Process for Reviews {
    fn new(hand: &Hand<'_>) -> Self {
        Self([
            hand.all::<(i64,)>("SELECT id FROM Paper").into_iter().map(|row| row.0).collect(),
            Vec::new(),
            Vec::new(),
        ])
    }

    fn fire(&mut self, hand: &mut Hand<'_>) {
        const INCOMPLETE: &str = "SELECT 1 FROM Assigned AS a WHERE paper = ?1
            AND NOT EXISTS (SELECT 1 FROM Review WHERE paper = a.paper AND reviewer = a.reviewer)";
        let stage = hand.choose(&self.0.each_ref().map(Vec::len));
        let p = hand.take(&mut self.0[stage]);
        match stage {
            0 => {
                assert!(hand.finds("SELECT 1 FROM Assigned WHERE paper = ?1 AND reviewer = ?2", [p, p + 2]));
                assert!(!hand.finds("SELECT 1 FROM Paper WHERE id = ?1 AND author = ?2", [p, p + 2]));
                hand.run("INSERT INTO Review VALUES (?1, ?2)", [p, p + 2]);
                assert!(!hand.finds(INCOMPLETE, [p]));
                hand.journal("review", format!(r#"{{"p":{p},"r":{}}}"#, p + 2), "commit");
            }
            1 => {
                assert!(!hand.finds(INCOMPLETE, [p]));
                hand.run("INSERT INTO Accepted VALUES (?1)", [p]);
                hand.journal("accept", format!(r#"{{"p":{p}}}"#), "commit");
            }
            _ => {
                hand.run("DELETE FROM Accepted WHERE paper = ?1", [p]);
                hand.run("DELETE FROM Review WHERE paper = ?1 AND reviewer = ?2", [p, p + 2]);
                hand.journal("reopen", format!(r#"{{"p":{p}}}"#), "commit");
            }
        }
        self.0[(stage + 1) % 3].push(p);
    }
}
