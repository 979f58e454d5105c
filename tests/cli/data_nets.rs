//! Data Petri nets in ProM's dialect, and the soundness of workflow nets.

use serde_json::{Value as Json, json};

use crate::support::{Lab, has};

/// Transitions as `(from, to, guard)`, named `t0` and so on. The net starts in `i`, and `o` is its end.
fn net(variables: &str, transitions: &[(&str, &str, &str)]) -> Lab {
    let mut xml = "<place id='i'><initialMarking><text>1</text></initialMarking></place><place id='p'/><place id='o'/>"
        .to_owned();
    for (number, (from, to, guard)) in transitions.iter().enumerate() {
        xml += &format!(
            "<transition id='t{number}' guard=\"{}\"/>",
            guard.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
        );
        xml.extend(from.split(' ').map(|place| format!("<arc source='{place}' target='t{number}'/>")));
        xml.extend(to.split(' ').map(|place| format!("<arc source='t{number}' target='{place}'/>")));
    }
    let variables = variables.split_whitespace().map(|variable| variable.split_once(':').unwrap());
    let variables: String =
        variables.map(|(name, ty)| format!("<variable type='java.lang.{ty}'><name>{name}</name></variable>")).collect();
    xml.extend((!variables.is_empty()).then(|| format!("<variables>{variables}</variables>")));
    let lab = Lab::new();
    lab.write("n.pnml", format!("<pnml><net id='n'>{xml}</net></pnml>"));
    lab
}

fn soundness(lab: &Lab, status: i32) -> Json {
    lab.json_with(status, "verify n.pnml")["soundness"].take()
}

#[test]
fn a_gap_between_two_ints_is_one_only_for_reals() {
    let steps = [("i", "p", "x' >= 0"), ("p", "o", "x <= 5"), ("p", "o", "x >= 6")];
    assert_eq!(soundness(&net("x:Long", &steps), 0)["verdict"], "sound");
    let lab = net("x:Double", &steps);
    assert_eq!(soundness(&lab, 1)["faults"][0]["message"], "stuck at `p` after `t0` with x = 5.5");
    lab.ok("verify n.pnml --ignore-conditions");
}

#[test]
fn strings_and_computed_values_are_decided() {
    let steps = [
        ("i", "p", "s' != \"no\" && n' == 1"),
        ("p", "p", "n < 20 && n' == n * 2"),
        ("p", "o", "n == 32 && s != \"no\""),
    ];
    assert_eq!(soundness(&net("s:String n:Long", &steps), 0)["verdict"], "sound");
    let steps = [("i", "p", "n' > 0 && n' < 4"), ("p", "p", "n < 20 && n' == n * 2"), ("p", "o", "n == 32")];
    has(soundness(&net("n:Long", &steps), 1)["faults"][0]["message"].as_str().unwrap(), "with n = 3");
}

#[test]
fn a_sampled_value_gives_no_verdict_that_others_could_change() {
    // Only a value above every sample leads on.
    let steps = [("i", "p", "x' == 1000"), ("p", "o", "y' * y' == x * 1521 * 1000")];
    assert_eq!(soundness(&net("x:Long y:Long", &steps), 4)["verdict"], "unknown");
    let steps = [("i", "p", "x' > y'"), ("p", "o", "x < y")];
    assert_ne!(lab_verdict(&net("x:Long y:Long", &steps)), "sound");
}

fn lab_verdict(lab: &Lab) -> Json {
    serde_json::from_slice::<Json>(&lab.output("verify n.pnml --json").stdout).unwrap()["soundness"]["verdict"].take()
}

#[test]
fn an_imported_net_refuses_values_that_its_guard_does() {
    let lab = net("x:Double", &[("i", "p", "x' > 1.5"), ("p", "o", "x < 3")]);
    lab.ok("import n.pnml -o net.toml");
    lab.ok("init net.toml --db db.sqlite");
    assert_ne!(lab.fire("t0 new_x=1.5"), "commit");
    assert_eq!([lab.fire("t0 new_x=2.25"), lab.fire("t1")], ["commit", "commit"]);
}

#[test]
fn a_plain_workflow_net_gets_a_verdict_and_keeps_its_exit_status() {
    let found = net("", &[("i", "p o", ""), ("p", "o", "")]).json("verify n.pnml");
    assert_eq!((&found["states"], &found["soundness"]["proper_completion"]), (&json!(3), &json!(false)));
    assert_eq!(soundness(&net("", &[("i", "p", ""), ("p", "o", "")]), 0)["verdict"], "sound");
}

#[test]
fn a_guard_that_cannot_be_translated_is_named() {
    net("x:Long", &[("i", "o", "max(x, 1) > 2")]).fails(2, "verify n.pnml", "the guard `max(x, 1) > 2` cannot be read");
    net("x:Long", &[("i", "o", "y > 2")]).fails(2, "verify n.pnml", "uses `y`, which is no variable");
    net("x:Long", &[("i", "o", "x == \"a\"")]).fails(2, "verify n.pnml", "does not fit the variables' types");
}
