//! BPMN diagrams: their soundness, and what their nets do.

use serde_json::{Value as Json, json};

use crate::support::{Lab, has};

/// Sequence flows, from `a>b>c d>e`. A condition follows its flow's target in braces, with `_` for a space.
fn flows(paths: &str) -> String {
    let mut xml = String::new();
    for path in paths.split_whitespace() {
        let stops = Vec::from_iter(path.split('>').map(|stop| stop.split_once('{').unwrap_or((stop, ""))));
        for pair in stops.windows(2) {
            let (source, (target, condition)) = (pair[0].0, pair[1]);
            let condition =
                if condition.is_empty() { String::new() } else { format!("${{{}", condition.replace('_', " ")) };
            xml += &format!(
                "<sequenceFlow id='{source}-{target}' sourceRef='{source}' targetRef='{target}'>\
                 <conditionExpression>{condition}</conditionExpression></sequenceFlow>\n"
            );
        }
    }
    xml
}

/// Elements with nothing in them, from `task:a,b endEvent:e`.
fn nodes(kinds: &str) -> String {
    let kinds = kinds.split_whitespace().map(|kind| kind.split_once(':').unwrap());
    kinds.flat_map(|(tag, ids)| ids.split(',').map(move |id| format!("<{tag} id='{id}' name='{id}'/>\n"))).collect()
}

fn file(content: &str) -> Lab {
    let lab = Lab::new();
    lab.write(
        "d.bpmn",
        format!(
            "<definitions xmlns='http://www.omg.org/spec/BPMN/20100524/MODEL' xmlns:z='urn:z'>\n{content}</definitions>"
        ),
    );
    lab
}

/// One process, with the start event `s` and the end event `e`.
fn process(kinds: &str, paths: &str, more: &str) -> Lab {
    file(&format!(
        "<process id='p'>\n{}{}{more}</process>",
        nodes(&format!("startEvent:s endEvent:e {kinds}")),
        flows(paths)
    ))
}

fn timer(text: &str) -> String {
    format!("<timerEventDefinition><timeDuration>{text}</timeDuration></timerEventDefinition>")
}

fn soundness(lab: &Lab, status: i32) -> Json {
    lab.json_with(status, "verify d.bpmn")["soundness"].take()
}

fn faults(lab: &Lab) -> Vec<String> {
    soundness(lab, 1)["faults"]
        .as_array()
        .unwrap()
        .iter()
        .map(|fault| fault["message"].as_str().unwrap().to_owned())
        .collect()
}

/// Imports the diagram, and plays the steps as a scenario. The instance must end with no token left.
fn play(lab: &Lab, steps: &[&str]) {
    lab.ok("import d.bpmn -o net.toml");
    assert_eq!(lab.json("check net.toml")["warnings"], json!([]));
    lab.ok("init net.toml --db places.sqlite");
    let status = lab.json("status --db places.sqlite");
    let places = status["places"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(name, place)| place["kind"] == "control" && !name.ends_with("_due"));
    let empty = places.map(|(name, _)| format!("expect count(@{name}) = 0"));
    let steps = steps.iter().flat_map(|&step| [step.to_owned(), "run".to_owned()]);
    let all = Vec::from_iter(steps.chain(["expect Instance(id: 1, state: 'ended')".to_owned()]).chain(empty));
    lab.write("net.toml", format!("{}\n[tests.it]\nsteps = {}", lab.read("net.toml"), json!(all)));
    lab.ok("test net.toml");
}

#[test]
fn a_deadlock_is_told_in_the_diagrams_words() {
    let lab = process("exclusiveGateway:x task:a,b", "s>x>a>j>e x>b>j", "<parallelGateway id='j' name='Both\ndone?'/>");
    assert_eq!(faults(&lab), ["stuck at the parallel gateway *Both done?* after *s*, *a*"]);
    assert_eq!(soundness(&lab, 1)["can_finish"], false);
}

#[test]
fn data_reveals_a_gap_and_a_task_that_no_value_reaches() {
    let lab = process("exclusiveGateway:x task:a,b", "s>x>a{n_lt_10}>e x>b{n_gt_10}>e", "");
    assert_eq!(faults(&lab), ["stuck at the exclusive gateway *x* after *s*, n = 10.0"]);
    lab.ok("verify d.bpmn --ignore-conditions");
    let nested = "s>x>a{n_gt_100}>y>b{2*n_lt_100}>e x>e y>c>e";
    assert_eq!(faults(&process("exclusiveGateway:x,y task:a,b,c", nested, "")), ["no run reaches the task *b*"]);
    // A person may change the value in between.
    soundness(&process("exclusiveGateway:x,y userTask:a task:b,c", nested, ""), 0);
}

#[test]
fn conditions_that_agree_make_a_diagram_sound() {
    let paths = "s>x>a{vip}>y>c{vip}>j>e x>b>y>d>j2>e a>j b>j2";
    let lab = process("exclusiveGateway:x,y parallelGateway:j,j2 task:a,b,c,d", paths, "");
    soundness(&lab, 0);
    lab.exits(1, "verify d.bpmn --ignore-conditions");
}

#[test]
fn a_gap_is_found_at_the_very_float_that_has_it() {
    let lab = process("exclusiveGateway:x task:a,b", "s>x>a{n+0.1_lt_5}>e x>b{n+0.1_gt_5}>e", "");
    assert_eq!(faults(&lab), ["stuck at the exclusive gateway *x* after *s*, n = 4.9"]);
    soundness(&process("exclusiveGateway:x task:a,b", "s>x>a{n+2.37_==_356}>e x>b>e", ""), 0);
}

#[test]
fn null_and_a_division_by_zero_take_the_other_flow() {
    let lab =
        |condition: &str| process("exclusiveGateway:x userTask:a,b", &format!("s>x>a{{{condition}}}>e x>b>e"), "");
    play(&lab("10/n_gt_1"), &["fire s n=0", "fire b"]);
    play(&lab("p_!=_null_and_p"), &["fire s", "fire b"]);
    play(&lab("p_==_false_or_(p_!=_null_and_p)"), &["fire s", "fire b"]);
}

#[test]
fn a_timer_without_its_variable_holds_nothing_up() {
    let lab = || {
        process(
            "userTask:u",
            "s>u>e late>e",
            &format!("<boundaryEvent id='late' attachedToRef='u'>{}</boundaryEvent>", timer("${wait}")),
        )
    };
    play(&lab(), &["fire s", "fire u"]);
    play(&lab(), &["fire s", "sql UPDATE Instance SET wait = 5", "wait 5s"]);
}

#[test]
fn an_event_that_does_not_interrupt_hears_each_signal() {
    let signal = "<signalEventDefinition signalRef='go'/>";
    let throws = ["one", "two"]
        .map(|id| format!("<intermediateThrowEvent id='{id}'>{signal}</intermediateThrowEvent>"))
        .concat();
    let more =
        format!("{throws}<boundaryEvent id='b' attachedToRef='u' cancelActivity='false'>{signal}</boundaryEvent>");
    let lab = process("parallelGateway:f userTask:u,go,note", "s>f>u>e f>go>one>two b>note", &more);
    play(&lab, &["fire s", "fire go", "fire note", "fire note", "fire u"]);
}

#[test]
fn values_that_are_only_sampled_prove_nothing() {
    let lab = process("exclusiveGateway:x task:a", "s>x>a{n*n_==_1522756}>e x>e", "");
    let found = soundness(&lab, 4);
    assert_eq!((&found["verdict"], &found["no_dead_activities"]), (&json!("unknown"), &Json::Null));
    has(&found["reasons"].to_string(), "only some values of `n`");
}

#[test]
fn a_broken_diagram_gets_all_its_errors_with_ids_and_lines() {
    let more = "<boundaryEvent id='b' attachedToRef='s'/>\n<endEvent id='undo'><compensateEventDefinition/></endEvent>";
    let lab = process("complexGateway:c task:t,t", "s>c>gone e>t", more);
    let errors = lab.exits(2, "import d.bpmn").1;
    for part in [
        "the complex gateway *c* (`c`) is a <complexGateway>, which is not supported\n  --> d.bpmn:5:1",
        "(`t`) has the id of another element",
        "`c-gone` has the target `gone`, which is not there",
        "(`e`) has an outgoing sequence flow",
        "`b` is attached to no activity",
        "`undo` uses compensation",
    ] {
        has(&errors.replace("\n --> ", "\n  --> "), part);
    }
    file("<process id='p'><callActivity id='c' calledElement='p'/></process>").fails(
        2,
        "draw d.bpmn",
        "from within itself",
    );
}

#[test]
fn a_condition_that_cannot_be_read_is_quoted_and_left_to_a_caller() {
    let lab = process("exclusiveGateway:x userTask:a,b", "s>x>a{bean.allows(order)}>e x>b{n_gt_1}>e", "");
    has(&lab.exits(0, "import d.bpmn").1, "has the condition `${bean.allows(order)}`, which cannot be read");
    play(&lab, &["fire s n=0", "refuse x_b", "fire x_a", "fire a"]);
}

#[test]
fn a_decision_waits_for_a_variable_that_is_not_set() {
    let lab = process("exclusiveGateway:x userTask:a,b", "s>x>a{!(n_gt_1)_and_kind_!=_'z'}>e x>b>e", "");
    play(
        &lab,
        &[
            "fire s",
            "expect @before_x(1)",
            "sql UPDATE Instance SET n = 0",
            "expect @before_x(1)",
            "sql UPDATE Instance SET kind = 'k'",
            "fire a",
        ],
    );
}

#[test]
fn parallel_workers_keep_each_others_variables() {
    let lab = process(
        "parallelGateway:f,j serviceTask:a,b exclusiveGateway:x userTask:u",
        "s>f>a>j>x>u{p_+_q_==_3}>e f>b>j x>e",
        "",
    );
    play(
        &lab,
        &[
            "sql INSERT INTO Instance (id) VALUES (1)",
            "claim a",
            "claim b",
            "complete a p=1",
            "complete b q=2",
            "fire u",
        ],
    );
}

#[test]
fn a_timer_cancels_a_subprocess_with_its_jobs() {
    let inner = nodes("startEvent:s2 parallelGateway:f serviceTask:job userTask:u") + &flows("s2>f>job f>u");
    let more = format!(
        "<subProcess id='part'>{inner}</subProcess><boundaryEvent id='late' attachedToRef='part'>{}</boundaryEvent>",
        timer("PT1H30M")
    );
    let lab = process("userTask:chase", "s>part>e late>chase>e", &more);
    soundness(&lab, 0);
    play(
        &lab,
        &[
            "fire s",
            "claim part.job",
            "wait 89m",
            "expect @part.before_u(1)",
            "wait 1m",
            "expect not @part.job",
            "fire chase",
        ],
    );
    has(&lab.read("net.toml"), "\"part.*(i)\"");
}

#[test]
fn a_workers_error_goes_to_the_nearest_catcher_of_its_code() {
    let catcher = |id: &str, host: &str, code: &str| {
        format!("<boundaryEvent id='{id}' attachedToRef='{host}'><errorEventDefinition {code}/></boundaryEvent>")
    };
    let inner = nodes("serviceTask:job userTask:near") + &catcher("own", "job", "errorRef='LOW'") + &flows("own>near");
    let more = format!("<subProcess id='part'>{inner}</subProcess>{}", catcher("any", "part", ""));
    let lab = || process("userTask:far", "s>part>e any>far>e", &more);
    play(&lab(), &["fire s", "complete part.job error=LOW", "fire part.near"]);
    play(&lab(), &["fire s", "complete part.job error=OTHER", "fire far"]);
    play(&lab(), &["fire s", "complete part.job"]);
}

#[test]
fn an_inclusive_join_waits_for_a_job_that_is_under_way() {
    let lab = process("inclusiveGateway:f,j serviceTask:a,b,c userTask:u", "s>f>a{p}>j>u>e f>b{q}>j f>c{!p}>j", "");
    soundness(&lab, 0);
    play(&lab, &["fire s p=true q=true", "claim b", "complete a", "refuse u", "complete b", "fire u"]);
}

#[test]
fn instances_and_rounds_are_counted() {
    let each = "<userTask id='vote'><multiInstanceLoopCharacteristics z:collection='${voters}'>\
        <completionCondition>${nrOfCompletedInstances/nrOfInstances >= 0.6}</completionCondition></multiInstanceLoopCharacteristics></userTask>\
        <userTask id='ask'><standardLoopCharacteristics loopMaximum='2'><loopCondition>=true</loopCondition></standardLoopCharacteristics></userTask>";
    let lab = || process("", "s>vote>ask>e", each);
    soundness(&lab(), 0);
    play(
        &lab(),
        &[
            "fire s voters_count=3",
            "fire vote item=3",
            "refuse ask",
            "fire vote item=1",
            "refuse vote",
            "fire ask",
            "fire ask",
        ],
    );
    play(&lab(), &["fire s voters_count=0", "fire ask", "fire ask"]);
}

#[test]
fn a_message_finds_its_instance_by_its_key_or_a_timer_wins() {
    let content = format!(
        "<message id='m' name='paid'><extensionElements><z:subscription correlationKey='=order'/></extensionElements></message>\
         <process id='p'>{}{}<intermediateCatchEvent id='paid'><messageEventDefinition messageRef='m'/></intermediateCatchEvent>\
         <intermediateCatchEvent id='late'>{}</intermediateCatchEvent></process>",
        nodes("startEvent:s eventBasedGateway:g userTask:ship endEvent:e"),
        flows("s>g>paid>ship>e g>late>e"),
        timer("${patience}"),
    );
    play(
        &file(&content),
        &[
            "fire s order=a patience=60",
            "fire s order=b patience=9",
            "fire paid order=a",
            "wait 9s",
            "refuse paid",
            "fire ship i=1",
        ],
    );
}

#[test]
fn pools_wait_for_each_others_messages() {
    let pools = |letters: &[(&str, &str)]| {
        let letters = letters
            .iter()
            .map(|(from, to)| format!("<messageFlow id='{from}{to}' sourceRef='{from}' targetRef='{to}'/>"));
        let buyer = nodes("startEvent:s userTask:ask receiveTask:wait") + &flows("s>ask>wait");
        let seller =
            nodes("startEvent:asked exclusiveGateway:x userTask:answer,ignore") + &flows("asked>x>answer x>ignore");
        file(&format!(
            "<collaboration>{}</collaboration><process id='a'>{buyer}</process><process id='b'>{seller}</process>",
            letters.collect::<String>()
        ))
    };
    let lab = pools(&[("ask", "asked"), ("answer", "wait")]);
    assert_eq!(faults(&lab), ["stuck at the receive task *wait* after *s*, *ask*, *asked*, *ignore*"]);
    play(&lab, &["fire s", "fire ask", "fire x_answer", "fire answer"]);
    soundness(&pools(&[("ask", "asked"), ("answer", "wait"), ("ignore", "wait")]), 0);
}

#[test]
fn a_cycle_starts_instances_and_an_event_subprocess_ends_them() {
    let stop = format!(
        "<subProcess id='stop' triggeredByEvent='true'><startEvent id='tired'>{}</startEvent></subProcess>",
        timer("P1D")
    );
    let lab = file(&format!(
        "<process id='p'><startEvent id='s'>{}</startEvent>{}{}{stop}</process>",
        timer("R2/PT1H"),
        nodes("userTask:u"),
        flows("s>u")
    ));
    play(&lab, &["advance 5h", "expect count(Instance(state: 'running')) = 2", "advance 1d"]);
}

#[test]
fn the_other_commands_take_a_diagram() {
    let lab = Lab::new();
    has(&lab.ok("draw @examples/claim.bpmn"), "check_receipts");
    assert!(lab.json("simulate @examples/claim.bpmn --steps 500")["transitions"]["pay_out"].is_object());
    lab.fails(2, "verify @nets/tickets.toml --ignore-conditions", "is for a BPMN diagram");
    has(&lab.ok("verify @examples/claim.bpmn --scope 1"), "for the model's soundness, leave out");
    lab.ok("verify @examples/claim.bpmn --scope 1 --only-properties --property 'can_pay=EF @before_pay_out(_)'");
}
