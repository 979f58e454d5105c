//! The two promises: what was written against a release keeps working, and what it stored opens whole.
//!
//! `tests/releases/README.md` says how each release's answers and files were made.

use std::collections::BTreeSet;

use serde_json::{Value as Json, json};

use crate::server::Server;
use crate::support::{Lab, root};

/// Fields that hold the wall clock, a measurement, a count of schema changes, words for a person, or one of several examples.
const UNSTEADY: [&str; 10] =
    ["at", "seconds", "in_seconds", "next_timer", "start", "edition", "reason", "error", "hint", "conflict_witnesses"];

#[derive(Clone, Copy, PartialEq)]
enum Likeness {
    Values,
    /// The same fields with the same types.
    Shape,
}

/// The first place where today's answer lacks something of the released one. More fields are welcome.
fn first_loss(released: &Json, today: &Json, likeness: Likeness) -> Option<String> {
    let within = |step: &dyn std::fmt::Display, loss: String| format!(".{step}{loss}");
    match (released, today) {
        (Json::Object(fields), Json::Object(present)) => fields.iter().find_map(|(name, value)| {
            let likeness = if UNSTEADY.contains(&name.as_str()) { Likeness::Shape } else { likeness };
            let loss = present.get(name).map_or(Some(" is missing".to_owned()), |now| first_loss(value, now, likeness));
            loss.map(|loss| within(name, loss))
        }),
        (Json::Array(items), Json::Array(present)) if likeness == Likeness::Shape => {
            let fits = |item: &Json| present.iter().any(|now| first_loss(item, now, likeness).is_none());
            items.first().filter(|item| !fits(item)).map(|item| format!(" has nothing like {item}"))
        }
        (Json::Array(items), Json::Array(present)) if items.len() == present.len() => {
            let mut pairs = items.iter().zip(present).enumerate();
            pairs.find_map(|(index, (item, now))| first_loss(item, now, likeness).map(|loss| within(&index, loss)))
        }
        _ if likeness == Likeness::Shape && std::mem::discriminant(released) == std::mem::discriminant(today) => None,
        _ => (released != today).then(|| format!(" was {released}, and is {today}")),
    }
}

/// Plays a script's lines in one folder.
struct Player {
    lab: Lab,
    server: Option<Server>,
}

impl Player {
    fn answer(&mut self, line: &str) -> Json {
        let (verb, rest) = line.split_once(' ').unwrap();
        let (first, more) = rest.split_once(' ').unwrap_or((rest, ""));
        match verb {
            "dbnet" => {
                let output = self.lab.output(&format!("{rest} --json"));
                let printed: Json = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{line}"));
                json!({ "exit": output.status.code(), "output": printed })
            }
            "flags" => {
                let help = self.lab.ok(&format!("{first} --help"));
                let words = help.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
                let flags: BTreeSet<&str> = words.filter(|word| word.len() > 1 && word.starts_with('-')).collect();
                flags.into_iter().map(|flag| (flag, true)).collect()
            }
            "sql" => json!(self.lab.lines(first, more)),
            "write" => {
                self.lab.write(first, more.replace("\\n", "\n"));
                Json::Null
            }
            "serve" => {
                self.server = Some(Server::start(&self.lab, rest));
                Json::Null
            }
            _ => {
                let (status, _, body) = self.server.as_ref().unwrap().raw(&format!("{verb} {first}"), "", more);
                json!({ "status": status, "body": body })
            }
        }
    }
}

#[test]
fn the_first_releases_nets_flags_fields_and_routes_still_work() {
    let mut player = Player { lab: Lab::new(), server: None };
    let release = std::env::var_os("DBNET_RECORD_WITH");
    player.lab.binary = release.clone().map_or(player.lab.binary, Into::into);
    player.lab.copy_folder("tests/releases/1/nets");
    player.lab.copy_folder("tests/releases/1/schema");
    let (script, recording) = (root("tests/releases/1/script.txt"), root("tests/releases/1/answers.jsonl"));
    let script = std::fs::read_to_string(script).unwrap();
    let lines: Vec<&str> = script.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    let answers: Vec<Json> = lines.iter().map(|line| player.answer(line.trim_start_matches("~ "))).collect();
    if release.is_some() {
        std::fs::write(&recording, answers.iter().map(|answer| format!("{answer}\n")).collect::<String>()).unwrap();
    }
    let released = std::fs::read_to_string(recording).unwrap();
    assert_eq!(released.lines().count(), lines.len());
    let mut losses = Vec::new();
    for ((line, today), released) in lines.iter().zip(&answers).zip(released.lines()) {
        let released: Json = serde_json::from_str(released).unwrap();
        assert_eq!([&today["exit"], &today["status"]], [&released["exit"], &released["status"]], "{line}\n{today}");
        let likeness = if line.starts_with('~') { Likeness::Shape } else { Likeness::Values };
        losses.extend(first_loss(&released, today, likeness).map(|loss| format!("{line}\n    {loss}")));
    }
    assert!(losses.is_empty(), "{}", losses.join("\n"));
}

#[test]
fn a_lost_field_or_a_changed_value_is_noticed() {
    let released = json!({ "a": [{ "b": 1, "at": "noon" }] });
    let loss = |today: Json, likeness| first_loss(&released, &today, likeness);
    assert_eq!(loss(json!({ "a": [{ "b": 1, "at": "night", "c": 2 }] }), Likeness::Values), None);
    assert_eq!(loss(json!({ "a": [{ "b": 2, "at": "" }] }), Likeness::Values).unwrap(), ".a.0.b was 1, and is 2");
    assert_eq!(loss(json!({ "a": [{ "b": 2, "at": "" }] }), Likeness::Shape), None);
    assert!(loss(json!({ "a": [{ "at": "" }] }), Likeness::Shape).is_some());
}

/// Every item of the first release's library, used with the types that it had.
#[test]
fn a_program_against_the_first_library_compiles_and_runs() {
    use dbnet::{Binding, Engine, Error, ErrorKind, Firing, Net, Stopped, Summary, Value, Values, Violation};
    fn is_shareable<T: Send + Sync + std::fmt::Debug + 'static>() {}
    fn is_movable<T: Send + std::fmt::Debug + 'static>() {}
    let _ = (is_shareable::<Net>, is_shareable::<Error>, is_shareable::<Firing>, is_movable::<Engine>);
    let _ = [ErrorKind::BadNet, ErrorKind::Usage, ErrorKind::NotEnabled, ErrorKind::Binding, ErrorKind::Refused];
    let _ = ([ErrorKind::Busy, ErrorKind::Storage], [Stopped::Blocked, Stopped::Interrupted, Stopped::Until]);
    let _ = [Value::Null, Value::from(true), Value::from(0.5), Value::from(String::new())];

    let net: Net = Net::load(root("tests/releases/1/nets/tickets.toml")).unwrap();
    let mut engine: Engine = Engine::in_memory(&net.clone()).unwrap();
    let Binding { transition, values, .. } = engine.enabled(None, 1).unwrap().remove(0);
    let given = || values.clone().into_iter().chain([("descr".to_owned(), Value::from("jam"))]);
    let Firing { seq, values: all, violation, .. } = engine.fire(&transition, given()).unwrap();
    assert_eq!((seq, all.len(), violation), (1_i64, 3, None));
    engine.fire("stall", Values::new()).unwrap();
    engine.fire(&transition, given()).unwrap();
    let Violation { constraint, witness, .. } = engine.fire("awake", Values::new()).unwrap().violation.unwrap();
    assert_eq!((constraint.as_str(), &witness["e"]), ("one_ticket_each", &Value::String("ann".to_owned())));
    let Summary { commits, rollbacks, stopped, errors, .. } = engine.run(Some(0)).unwrap();
    assert_eq!((commits, rollbacks, stopped, errors), (0_u64, 0_u64, Stopped::Steps, Vec::<String>::new()));
    let error: Box<dyn std::error::Error> = engine.tokens("nowhere").unwrap_err().into();
    assert!(error.to_string().contains("unknown place"));
}

fn stored(name: &str) -> Lab {
    let lab = Lab::new();
    std::fs::copy(root(&format!("tests/formats/{name}.sqlite")), lab.path("db.sqlite")).unwrap();
    lab
}

#[test]
fn a_stored_file_of_every_format_opens_whole() {
    let migrations =
        std::fs::read_dir(root("migrations")).unwrap().filter(|entry| entry.as_ref().unwrap().path().is_file());
    for version in 1..=migrations.count() {
        let lab = stored(&version.to_string());
        assert_eq!(lab.rows("SELECT version FROM dbnet_format"), version.to_string());
        let status = lab.json("status --db db.sqlite");
        assert_eq!(
            (&status["firings"], &status["places"]["stalled"]["tokens"], &status["places"]["stalled"]["delayed"]),
            (&4.into(), &2.into(), &1.into())
        );
        assert_eq!(lab.json("log --db db.sqlite")[3]["violation"]["constraint"], "one_ticket_each");
        assert_eq!(lab.json("fire --db db.sqlite create emp=ann descr=first --key first")["seq"], 1);
        assert_eq!([lab.fire("resolve tid=2"), lab.fire("awake tid=1")], ["commit"; 2]);
        lab.ok("check --db db.sqlite");
    }
}

#[test]
fn reading_a_file_of_format_1_leaves_it_as_it_is() {
    let lab = stored("1-jobs");
    let before = std::fs::read(lab.path("db.sqlite")).unwrap();
    for command in ["status", "enabled", "why split", "log", "check", "sql", "draw", "query '(j) :- Done(job: j)'"] {
        lab.ok(&format!("{command} --db db.sqlite"));
    }
    let status = lab.json("status --db db.sqlite");
    assert_eq!(status["errors"][0]["message"], "division by zero in 60 / 0");
    assert_eq!((&status["firings"], &status["timers"][0]["token"]), (&json!(7), &json!({ "job": 4 })));
    assert_eq!(std::fs::read(lab.path("db.sqlite")).unwrap(), before);
}

#[test]
fn work_goes_on_from_the_timers_keys_and_set_aside_bindings_of_format_1() {
    let copy = |lab: &Lab| drop(lab.lines("db.sqlite", "VACUUM INTO 'before.sqlite'"));
    // Each command that writes must upgrade the file by itself.
    for first_write in ["run --steps 0", "prune --before 0", "migrate @tests/formats/jobs.toml", "fire peek"] {
        let lab = stored("1-jobs");
        copy(&lab);
        lab.output(&format!("{first_write} --db db.sqlite"));
        for table in ["place_todo", "place_cooling", "dbnet_keys", "Done", "dbnet_journal WHERE seq < 8"] {
            let columns = if table.starts_with("dbnet_journal") {
                "seq, at, transition, binding, outcome, violation, delays"
            } else {
                "*"
            };
            let all = format!("SELECT {columns} FROM {table}");
            assert_eq!(lab.lines("db.sqlite", &all), lab.lines("before.sqlite", &all), "{first_write}");
        }
        assert_eq!(lab.json("fire --db db.sqlite submit parts=2 --key first")["seq"], 1);
        let run = lab.json_with(1, "run --db db.sqlite");
        assert_eq!((&run["stopped"], &run["errors"][0]["binding"]["parts"]), (&json!("waiting"), &json!(0)));

        lab.sql("UPDATE place_todo SET parts = 5; UPDATE place_cooling SET _due = 1");
        assert_eq!(lab.json("fire --db db.sqlite submit parts=6")["binding"]["job"], 5);
        assert_eq!(lab.json("run --db db.sqlite")["errors"], json!([]));
        assert_eq!(lab.rows("SELECT job, share FROM Done ORDER BY job"), "1|30 2|12 3|20 4|15 5|10");
        assert_eq!(lab.rows("SELECT job FROM place_cold ORDER BY job"), "1 3 4");
        assert_eq!(lab.rows("SELECT min(seq), count(*) = max(seq) - 2 FROM dbnet_journal"), "3|1");
        lab.ok("check --db db.sqlite");
    }
}
