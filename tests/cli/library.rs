use dbnet::{Engine, ErrorKind, Net, Stopped, Value};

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
