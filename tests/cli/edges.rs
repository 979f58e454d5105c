//! Inputs and streams that could be misread in silence.

use std::io::BufRead;

use crate::server::Server;
use crate::support::{Lab, has};

fn pnml(marking: &str, transition: &str, arc: &str) -> Lab {
    let lab = Lab::new();
    lab.write(
        "net.pnml",
        format!(
            r#"<pnml><net id="n" type="http://www.pnml.org/version-2009/grammar/ptnet"><page id="g">
            <place id="p" {marking}</place><transition id="t" {transition}/><arc id="a" source="p" target="t" {arc}/>
            </page></net></pnml>"#
        ),
    );
    lab
}

#[test]
fn pnml_is_read_whole_or_refused() {
    let states = |lab: Lab| lab.json("verify net.pnml")["states"].clone();
    assert_eq!(states(pnml("><initialMarking><text>1<!-- ten -->0</text></initialMarking>", "", "")), 11);
    assert_eq!(states(pnml(r#"initialMarking="6">"#, "", r#"weight="3""#)), 3);
    pnml(">", r#"guard="x &gt; 1""#, "").fails(2, "verify net.pnml", "guard");
}

/// The first events of a stream, as `name id`.
fn events(server: &Server, query: &str, count: usize) -> Vec<String> {
    let lines = server.open(&format!("GET /api/events{query}"), "", "").lines().map(Result::unwrap);
    let fields = lines.filter_map(|line| Some(line.strip_prefix("event: ").or(line.strip_prefix("id: "))?.to_owned()));
    fields.take(2 * count).collect::<Vec<_>>().chunks(2).map(|pair| pair.join(" ")).collect()
}

#[test]
fn the_event_stream_tells_where_it_starts_and_what_was_pruned() {
    let lab = Lab::installed("places.p.tokens = 4\ntransitions.t.in = ['p']");
    lab.ok("run --db db.sqlite");
    lab.ok("prune --db db.sqlite --keep 1");
    let server = Server::start(&lab, "--db db.sqlite");
    assert_eq!(events(&server, "", 1), ["change 4"]);
    assert_eq!(events(&server, "?after=1", 2), ["gap 3", "firing 4"]);
    assert_eq!(events(&server, "?after=9", 1), ["rewind 4"]);
}

#[test]
fn durations_are_read_as_people_type_them() {
    let lab = Lab::with(
        "params.patience = 1\nplaces = { a.tokens = 1, b = {} }\ntransitions = { t = { in = ['a'], out = ['b() after patience'] }, u.in = ['b'] }",
    );
    for (typed, seconds) in [("30m", 1800.0), ("2 days", 172_800.0), ("PT5M", 300.0), ("1h 30m", 5400.0)] {
        assert_eq!(lab.json(&format!("simulate net.toml --set 'patience={typed}'"))["clock"], seconds, "{typed}");
    }
    lab.fails(2, "simulate net.toml --until '1 month'", "length");
}

#[test]
fn a_near_miss_gets_the_token_as_a_hint() {
    let lab = Lab::installed("places.p = { color = ['s: string'], tokens = [['Zoë']] }\ntransitions.t.in = ['p(s)']");
    for typed in ["zoë", "Zoe\u{308}"] {
        lab.fails(3, &format!("fire --db db.sqlite t s={typed}"), "'Zoë'");
    }
}

#[test]
fn every_format_of_a_trace_keeps_its_timers() {
    let lab = Lab::installed(
        "places = { a.tokens = 1, b = {} }\ntransitions.t = { in = ['a'], out = ['b() after 1d + exponential(1d)'] }",
    );
    lab.ok("run --db db.sqlite");
    for format in ["jsonl", "json", "csv"] {
        lab.ok(&format!("log --db db.sqlite --format {format} -o trace.{format}"));
        lab.ok(&format!("replay trace.{format} --net net.toml --db {format}.sqlite"));
        assert_eq!(
            lab.lines(&format!("{format}.sqlite"), "SELECT _due FROM place_b"),
            [lab.rows("SELECT _due FROM place_b")]
        );
    }
    lab.write("saved.csv", "Outcome;Transition;Binding\r\ncommit; t ;{}\r\n;;\r\n");
    assert_eq!(lab.json("replay saved.csv --net net.toml --db saved.sqlite")["commits"], 1);
    lab.write("bare.jsonl", r#"{"at": "2026-01-01T00:00:00Z", "transition": "t", "binding": {}, "outcome": "commit"}"#);
    has(&lab.exits(0, "replay bare.jsonl --net net.toml --db bare.sqlite").1, "delay");
}

#[test]
fn an_empty_file_is_no_sound_database() {
    let lab = Lab::new();
    lab.write("db.sqlite", "");
    lab.fails(1, "check --db db.sqlite", "empty");
    lab.fails(1, "check @nets/tickets.toml --db db.sqlite", "empty");
}
