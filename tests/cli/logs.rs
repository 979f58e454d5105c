//! Event logs and drawings. `.ci/run` also has pm4py read the logs.

use serde_json::{Value as Json, json};

use crate::support::{Lab, has};

const NASTY: &str = "=1+1 <b>&\u{1}\n";

fn story() -> Lab {
    let lab = Lab::tickets();
    for words in [&format!("create emp=ann 'descr={NASTY}'"), "stall", "create emp=ann descr=x", "awake", "resolve"] {
        lab.fire(words);
    }
    lab
}

#[test]
fn ocel_has_an_event_for_each_firing_and_an_object_for_each_ticket() {
    let lab = story();
    let log: Json = serde_json::from_str(&lab.ok("log --db db.sqlite --format ocel-json")).unwrap();
    assert_eq!(
        log["objects"].as_array().unwrap().iter().map(|object| &object["id"]).collect::<Vec<_>>(),
        ["Ticket:1", "Ticket:2"]
    );
    assert_eq!(log["events"][3]["relationships"], json!([{ "objectId": "Ticket:1", "qualifier": "tid" }]));
    assert_eq!(log["events"][3]["attributes"][0], json!({ "name": "outcome", "value": "rollback" }));
    lab.ok("log --db db.sqlite --format ocel-sqlite -o ocel.sqlite");
    assert_eq!(lab.lines("ocel.sqlite", "SELECT count(*), count(DISTINCT ocel_object_id), (SELECT count(*) FROM pragma_foreign_key_check) FROM event_object"), ["5|2|0"]);
    assert_eq!(lab.lines("ocel.sqlite", "SELECT descr FROM event_create")[0], NASTY);
    lab.fails(2, "log --db db.sqlite --format ocel-sqlite -o db.sqlite", "choose another output file");
}

#[test]
fn a_net_can_name_further_object_types() {
    let net = std::fs::read_to_string(crate::support::root("nets/tickets_bounded.toml")).unwrap();
    let lab = Lab::installed(&(net + "\n[objects]\nemployee = ['Emp.name']"));
    lab.fire("create emp=emp1 descr=emp2");
    lab.fire("stall");
    let log: Json = serde_json::from_str(&lab.ok("log --db db.sqlite --format ocel-json")).unwrap();
    assert_eq!(
        log["objects"].as_array().unwrap().iter().map(|object| &object["id"]).collect::<Vec<_>>(),
        ["Ticket:1", "employee:emp1"]
    );
    assert_eq!(log["events"][1]["relationships"].as_array().unwrap().len(), 2);
}

#[test]
fn xes_groups_by_case_and_text_stays_text_in_every_format() {
    let lab = story();
    let xes = lab.ok("log --db db.sqlite --format xes --case tid");
    let document = roxmltree::Document::parse(&xes).unwrap();
    let value = |node: roxmltree::Node<'_, '_>, key: &str| {
        node.descendants()
            .find(|element| element.attribute("key") == Some(key))
            .unwrap()
            .attribute("value")
            .unwrap()
            .to_owned()
    };
    let events = |trace: roxmltree::Node<'_, '_>| {
        trace
            .children()
            .filter(|element| element.has_tag_name("event"))
            .map(|event| value(event, "concept:name"))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(
        document.descendants().filter(|node| node.has_tag_name("trace")).map(events).collect::<Vec<_>>(),
        ["create stall awake", "create resolve"]
    );
    assert_eq!(value(document.root(), "descr"), "=1+1 <b>&\u{fffd}\n");
    let table = lab.ok("log --db db.sqlite --format csv");
    let first = csv::Reader::from_reader(table.as_bytes()).records().next().unwrap().unwrap();
    assert_eq!(first.iter().next_back().unwrap(), format!("'{NASTY}"));
    assert_eq!(lab.ok("log --db db.sqlite").lines().count(), 5);
    assert_eq!(
        lab.json("log --db db.sqlite --value 2")
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| &entry["seq"])
            .collect::<Vec<_>>(),
        [3, 5]
    );
}

#[test]
fn drawings_use_the_papers_notation() {
    let lab = story();
    let svg = lab.ok("draw --db db.sqlite");
    let document = roxmltree::Document::parse(&svg).unwrap();
    let count = |class: &str| document.descendants().filter(|node| node.attribute("class") == Some(class)).count();
    assert_eq!(
        ["node place", "node place view", "cylinder", "node transition", "arc", "head", "arc rollback"].map(count),
        [2, 2, 2, 4, 8, 7, 1]
    );
    let idle = document.descendants().find(|node| node.attribute("data-name") == Some("idle")).unwrap();
    assert_eq!(idle.descendants().find(|node| node.attribute("class") == Some("tokens")).unwrap().text(), Some("2"));
    has(&lab.ok("draw @nets/tickets.toml --format dot"), "n6 -> n3 [label=\"(tid, emp)\", color=red");
    has(&lab.ok("draw @nets/tickets.toml --format mermaid"), "n0 ---|\"(emp)\"| n4");
    for net in [
        "name = 'nothing'",
        "places.'<script>'.tokens = 1\ntransitions.t = { in = ['\"<script>\"()'], out = ['\"<script>\"()'], guard = '1 < 2' }",
    ] {
        let svg = Lab::with(net).ok("draw net.toml");
        assert!(roxmltree::Document::parse(&svg).unwrap().descendants().all(|node| !node.has_tag_name("script")));
    }
}
