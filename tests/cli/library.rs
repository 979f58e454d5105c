use std::time::Duration;

use dbnet::{Engine, ErrorKind, Net, Stop, Stopped, Value};

use crate::support::{Lab, root};

#[test]
fn a_program_embeds_the_engine_and_shares_its_file() {
    let (lab, net) = (Lab::new(), Net::load(root("nets/tickets.toml")).unwrap());
    let mut engine = Engine::init(&net, lab.path("db.sqlite")).unwrap();
    let offer = engine.enabled(Some("create"), 1).unwrap().remove(0);
    let firing =
        engine.fire(&offer.transition, offer.values.into_iter().chain([("descr".to_owned(), "jam".into())])).unwrap();
    assert_eq!((firing.seq, &firing.values["tid"], firing.violation), (1, &Value::Int(1), None));

    let mut other = Engine::open(lab.path("db.sqlite")).unwrap();
    let summary = std::thread::spawn(move || other.run(Some(1)).unwrap()).join().unwrap();
    assert_eq!((summary.commits, summary.stopped), (1, Stopped::Steps));
    assert_eq!(engine.tokens("stalled").unwrap(), [[Value::Int(1), "ann".into()]]);
    assert_eq!(engine.fire("resolve", [("tid", Value::Int(1))]).unwrap_err().kind(), ErrorKind::NotEnabled);
    assert_eq!(engine.fire("awake", [("tid", Value::Real(f64::NAN))]).unwrap_err().kind(), ErrorKind::Usage);
    assert_eq!(engine.run(None).unwrap().stopped, Stopped::Waiting);
    assert_eq!(Net::parse("sql = ''\nplaces.p.view = 'q'").unwrap_err().kind(), ErrorKind::BadNet);
}

#[test]
fn a_program_works_on_tasks_watches_and_tests() {
    let lab = Lab::with(&format!("{}[transitions.ship]\nin = 'paid(o)'", crate::tasks::CHARGES));
    let net = Net::load(lab.path("net.toml")).unwrap().with_param("tries", 1).unwrap();
    assert_eq!(net.clone().with_param("tries", "many").unwrap_err().kind(), ErrorKind::BadNet);
    let (mut engine, stop) = (Engine::init(&net, lab.path("db.sqlite")).unwrap(), Stop::new());
    let cancel = |engine: &mut Engine| engine.fire_once("key", "cancel", [("o", Value::Int(1))]).unwrap();
    assert_eq!(cancel(&mut engine), cancel(&mut engine));

    let (mut other, handle) = (Engine::open(lab.path("db.sqlite")).unwrap(), stop.clone());
    let watcher = std::thread::spawn(move || {
        other.watch(&stop, |firing| (firing.transition == "ship").then(|| handle.stop()).unwrap()).unwrap()
    });
    let jobs = engine.claim("charge", "test", 5, Duration::ZERO).unwrap();
    engine.extend(&jobs[0].id).unwrap();
    engine.fail(&jobs[0].id, "no").unwrap();
    assert_eq!(engine.extend(&jobs[0].id).unwrap_err().kind(), ErrorKind::NotEnabled);
    assert_eq!(engine.retry("charge", jobs[0].values.clone()).unwrap(), 1);
    assert_eq!(engine.complete(&jobs[1].id, [("ref", "a".into())]).unwrap().values["o"], Value::Int(2));
    assert_eq!(watcher.join().unwrap().stopped, Stopped::Interrupted);

    let outcomes = Net::load(root("nets/mail.toml")).unwrap().test().unwrap();
    assert_eq!(Vec::from_iter(outcomes.iter().map(|outcome| outcome.failure.clone())), [None, None]);
}
