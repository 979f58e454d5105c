//! Random applications: schemas with triggers, cascades and odd keys, the actions on them, and their own writes.

use super::random::Random;
use crate::value::list;

/// None depends on the order in which a statement meets its rows, so any two connections agree on their effect.
const TRIGGERS: [&str; 8] = [
    "AFTER INSERT ON R BEGIN INSERT OR IGNORE INTO T VALUES (NEW.c0, 0); END",
    "AFTER UPDATE ON R BEGIN REPLACE INTO T VALUES (NEW.c0, 1); END",
    "AFTER DELETE ON R BEGIN DELETE FROM T WHERE c1 = OLD.c0; END",
    "AFTER DELETE ON S BEGIN UPDATE T SET c1 = 2 WHERE c0 = OLD.c0; END",
    "BEFORE INSERT ON S WHEN NEW.c0 = 3 BEGIN SELECT RAISE(ROLLBACK, 'no three'); END",
    "BEFORE INSERT ON R WHEN EXISTS (SELECT 1 FROM T WHERE c1 = NEW.c0) BEGIN SELECT RAISE(ABORT, 'taken'); END",
    "BEFORE INSERT ON T WHEN NEW.c1 = 3 BEGIN SELECT RAISE(IGNORE); END",
    "AFTER INSERT ON S WHEN NEW.c0 = 1 BEGIN SELECT RAISE(IGNORE); END",
];

pub struct Application {
    pub net: String,
    /// Its schema without `ON CONFLICT` clauses, which mean nothing to a fact.
    pub plain_schema: String,
    /// For each action, plain SQL that does the same with `:a` and `:b`.
    pub actions: Vec<String>,
    create_t: String,
}

impl Application {
    pub fn new(random: &mut Random) -> Self {
        let clause = random.pick(&["", "", " ON CONFLICT IGNORE", " ON CONFLICT REPLACE", " ON CONFLICT ROLLBACK"]);
        let rule = random.pick(&["", "ON DELETE CASCADE", "ON DELETE SET NULL", "ON DELETE CASCADE ON UPDATE CASCADE"]);
        let unique = random.pick(&["", "", "(c0)", "(c0) WHERE c1 > 1", "(c0 % 3)", "(c0, c1)"]);
        let create_t = format!("(c0 INT NOT NULL PRIMARY KEY, c1 INT){}", random.pick(&["", " WITHOUT ROWID"]));
        let mut rest = format!("CREATE TABLE S (c0 INT, c1 INT REFERENCES R {rule});\nCREATE TABLE T {create_t};\n");
        rest += "CREATE VIEW V AS SELECT S.c0, T.c1 FROM S JOIN T ON S.c1 = T.c0;\n";
        if !unique.is_empty() {
            rest += &format!("CREATE UNIQUE INDEX once ON S {unique};\n");
        }
        for (number, trigger) in TRIGGERS.iter().enumerate().filter(|_| random.chance(0.2)) {
            rest += &format!("CREATE TRIGGER t{number} {trigger};\n");
        }
        let key = random.pick(&["INTEGER PRIMARY KEY", "INT NOT NULL PRIMARY KEY"]);
        let second = if random.chance(0.5) { "UNIQUE" } else { "NOT NULL" };
        let plain_schema = format!("CREATE TABLE R (c0 INT NOT NULL PRIMARY KEY, c1 INT {second});\n{rest}");
        let schema = format!("CREATE TABLE R (c0 {key}{clause}, c1 INT {second}{clause});\n{rest}");
        random.tables = ["R", "S", "T", "V"].map(|name| (name.to_owned(), vec!["int"; 2])).into();

        let mut net = format!("sql = \"\"\"\n{schema}\"\"\"\n{}", random.constraints_and_places());
        let mut actions = Vec::new();
        for number in 0..4 {
            let (effect, plain) = action(random);
            net += &format!("actions.a{number} = {{ params = ['a: int', 'b: int'], {effect} }}\n");
            net += &transition(random, number);
            actions.push(plain);
        }
        Self { net, plain_schema, actions, create_t }
    }

    /// Something that the application does behind the engine's back. It may fail on a key.
    pub fn write(&self, random: &mut Random, now: i64) -> String {
        let (table, (place, color)) = (random.pick(&["R", "S", "T"]), random.pick(&random.places.clone()[2..]));
        let [a, b] = [(); 2].map(|()| random.below(4));
        let token: String = color.iter().map(|_| format!("{}, ", random.below(4))).collect();
        match random.below(40) {
            0..6 => format!("INSERT OR IGNORE INTO {table} VALUES ({a}, {b})"),
            6..12 => format!("REPLACE INTO {table} VALUES ({a}, {b})"),
            12..16 => format!("UPDATE OR REPLACE {table} SET c{} = {a} WHERE c{} = {b}", a % 2, random.below(2)),
            16..21 => format!("DELETE FROM {table} WHERE c{} = {a}", b % 2),
            21..29 => format!("INSERT INTO place_{place} VALUES ({token}NULL, NULL)"),
            29..32 => format!("INSERT INTO place_{place} VALUES ({token}NULL, {})", now + a as i64),
            32 => format!("REPLACE INTO place_{place} VALUES ({token}{}, NULL)", a + 1),
            33..35 => format!("DELETE FROM place_{place} WHERE _id % 3 = {a}"),
            35 => format!("UPDATE place_{place} SET _due = NULL"),
            36 => format!("UPDATE place_{place} SET c1 = {a} WHERE c1 = {b}"),
            37 => format!("DELETE FROM {table}"),
            38 => format!(
                "WITH n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT 40) REPLACE INTO T SELECT i % 4, {a} FROM n"
            ),
            _ => self.rebuild_t(a, b),
        }
    }

    /// As an ORM alters a column. Every trigger on the table goes, so the row that follows is heard by none.
    fn rebuild_t(&self, a: usize, b: usize) -> String {
        let triggers = self.plain_schema.lines().filter(|line| line.contains("BEFORE INSERT ON T"));
        format!(
            "PRAGMA legacy_alter_table = ON; BEGIN; CREATE TABLE new_T {}; INSERT INTO new_T SELECT * FROM T;
             DROP TABLE T; ALTER TABLE new_T RENAME TO T; REPLACE INTO T VALUES ({a}, {b}); {} COMMIT",
            self.create_t,
            triggers.collect::<String>()
        )
    }
}

/// An action's keys, and the same as plain SQL.
fn action(random: &mut Random) -> (String, String) {
    let (table, keyed) = (random.pick(&["R", "S", "T"]), random.pick(&["R", "T"]));
    let insert_unless = |table: &str, present: &str| {
        format!("INSERT INTO {table} SELECT :a, :b WHERE NOT EXISTS (SELECT 1 FROM {table} WHERE {present})")
    };
    match random.below(5) {
        0 | 1 => (format!("add = ['{table}(a, b)']"), insert_unless(table, "c0 IS :a AND c1 IS :b")),
        2 => (format!("del = ['{table}(a, _)']"), format!("DELETE FROM {table} WHERE c0 IS :a")),
        3 => (
            format!("del = ['{keyed}(a, _)'], add = ['{keyed}(a, b)']"),
            format!("UPDATE {keyed} SET c1 = :b WHERE c0 = :a AND c1 IS NOT :b; {}", insert_unless(keyed, "c0 = :a")),
        ),
        _ => {
            let statements = [(); 2].map(|()| {
                random.pick(&[
                    "UPDATE T SET c1 = (c1 + 1) % 4 WHERE c0 = :a",
                    "REPLACE INTO T VALUES (:a, :b)",
                    "INSERT INTO T VALUES (:a, :b) ON CONFLICT DO UPDATE SET c1 = :b",
                    "INSERT OR ROLLBACK INTO T VALUES (:b, :a)",
                    "INSERT OR IGNORE INTO S VALUES (:a, :b)",
                    "DELETE FROM R WHERE c0 = :a",
                    "UPDATE OR ABORT R SET c0 = coalesce(:b, 0) WHERE c0 = :a",
                ])
            });
            (format!("sql = [{}]", list(statements.map(|sql| format!("'{sql}'")))), statements.join("; "))
        }
    }
}

fn transition(random: &mut Random, number: usize) -> String {
    let (mut keys, scope, consumed) = random.demands();
    let arguments = list([(); 2].map(|()| random.simple("int", &scope)));
    keys.push(format!("action = \"a{number}({arguments})\""));
    let returns_tokens = random.chance(0.5);
    for flow in ["out", "rollback"] {
        let mut output = |consumed: &String| {
            if returns_tokens && flow == "rollback" {
                return consumed.clone();
            }
            let (place, color) = random.pick(&random.places.clone()[2..]);
            let token = list(color.iter().map(|ty| random.simple(ty, &scope)).collect::<Vec<_>>());
            format!("\"{place}({token}){}\"", random.pick(&["", "", "", " after 1", " after 3"]))
        };
        keys.push(format!("{flow} = [{}]", list(consumed.iter().map(&mut output).collect::<Vec<_>>())));
    }
    keys.extend(random.chance(0.15).then(|| "manual = true".to_owned()));
    format!("transitions.t{number} = {{ {} }}\n", list(keys))
}
