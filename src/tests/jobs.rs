//! Random workers and operators on two connections, against a plain list of jobs.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use rand::{RngExt, SeedableRng};

use crate::engine::jobs::Finality;
use crate::engine::request::Given;
use crate::error::ErrorKind;
use crate::live::answers::{Answer, Reply};
use crate::live::claims::ClaimRequest;
use crate::live::{Caller, FireRequest, Session, install};
use crate::model::Rng;
use crate::store::{Access, Filter, Location, Settings};
use crate::time::{SECOND, VIRTUAL_START};
use crate::value::Val;

const NET: &str = r#"
types.order.base = "int"
places = { todo = { color = ["o: order"] }, done = { color = ["o: order"] } }
transitions.add = { fresh = "o", manual = true, out = "todo(o)" }
transitions.cancel = { external.o.type = "order", reset = "work(o)" }
transitions.work = { in = "todo(o)", task = { lease = 10, tries = 4, backoff = 2, max_backoff = 5 }, out = "done(o)" }
"#;

/// Times are in seconds.
#[derive(Clone, Debug, PartialEq)]
enum Expected {
    New,
    Running { id: String, attempt: i64, until: i64 },
    Waiting { attempt: i64, from: i64 },
    Incident,
    Done,
    Cancelled,
}

struct World {
    /// The order of each is its position, from 1.
    jobs: Vec<Expected>,
    keys: foldhash::HashMap<usize, String>,
    /// Every claim so far, with its job and the kind of answer that ended it.
    claims: Vec<(String, usize, Option<std::mem::Discriminant<Reply>>)>,
    now: i64,
}

fn after_failure(attempt: i64, from: i64) -> Expected {
    if attempt < 4 { Expected::Waiting { attempt: attempt + 1, from } } else { Expected::Incident }
}

fn order(job: usize) -> Vec<(String, Given)> {
    vec![("o".to_owned(), Given::Value(Val::Int(job as i64 + 1)))]
}

impl World {
    fn pass(&mut self, seconds: i64) {
        self.now += seconds;
        for job in &mut self.jobs {
            if let Expected::Running { attempt, until, .. } = *job
                && until <= self.now
            {
                *job = after_failure(attempt, until);
            }
        }
    }

    fn claim(&mut self, session: &mut Session, limit: usize) {
        let next_try = |job: &Expected| match *job {
            Expected::New => Some(1),
            Expected::Waiting { attempt, from } => (from <= self.now).then_some(attempt),
            _ => None,
        };
        let claims = session
            .claim(&ClaimRequest { task: "work".to_owned(), worker: None, limit, caller: Caller::default() })
            .unwrap();
        assert_eq!(claims.len(), self.jobs.iter().filter_map(next_try).count().min(limit));
        for claim in claims {
            let job = claim.binding.0[0].1.steps().unwrap() as usize - 1;
            assert_eq!(Some(claim.attempt), next_try(&self.jobs[job]));
            assert_eq!(*self.keys.entry(job).or_insert(claim.key.clone()), claim.key);
            self.claims.push((claim.id.clone(), job, None));
            self.jobs[job] = Expected::Running { id: claim.id, attempt: claim.attempt, until: self.now + 10 };
        }
    }

    fn answer(&mut self, session: &mut Session, claim: usize, reply: Reply) {
        let ((id, job, ended_by), kind) = (&mut self.claims[claim], std::mem::discriminant(&reply));
        let result = session.answer(&Answer { id: id.clone(), reply: reply.clone(), caller: Caller::default() });
        let result = result.map(drop).map_err(|error| error.kind());
        let attempt = match &self.jobs[*job] {
            Expected::Running { id: present, attempt, .. } if present == id => *attempt,
            _ => return assert_eq!(result, if *ended_by == Some(kind) { Ok(()) } else { Err(ErrorKind::NotEnabled) }),
        };
        assert_eq!(result, Ok(()));
        *ended_by = (!matches!(reply, Reply::Extend)).then_some(kind);
        self.jobs[*job] = match reply {
            Reply::Complete(_) => Expected::Done,
            Reply::Fail { finality: Finality::Final, .. } => Expected::Incident,
            Reply::Fail { .. } => after_failure(attempt, self.now + [2, 4, 5, 0][attempt as usize - 1]),
            Reply::Extend => Expected::Running { id: id.clone(), attempt, until: self.now + 10 },
        };
    }

    fn compare(&self, session: &mut Session) {
        session.write_until_done(Session::end_leases).unwrap();
        for (job, expected) in self.jobs.iter().enumerate() {
            let value = (job + 1).to_string();
            let case = session.read(|session| session.case("order", &value, usize::MAX)).unwrap();
            let places = case.tokens.iter().flat_map(|(place, tokens)| tokens.iter().map(move |_| place.as_str()));
            let found = Vec::from_iter(places.chain(case.jobs.iter().map(|job| job.state))).join(" ");
            let wanted = match expected {
                Expected::New => "todo",
                Expected::Running { .. } => "running",
                Expected::Waiting { .. } => "waiting",
                Expected::Incident => "incident",
                Expected::Done => "done",
                Expected::Cancelled => "",
            };
            assert_eq!(found, wanted, "order {value}");
            let mut scanned = Vec::new();
            let keep = &mut |entry: crate::store::Entry| {
                scanned.extend((entry.binding.get("o") == Some(&case.value)).then_some(entry));
                Ok(true)
            };
            session.db().entries(&Filter::default(), keep).unwrap();
            assert_eq!(case.history, scanned);
        }
    }
}

#[test]
fn no_job_is_forgotten_or_completed_twice() {
    let definition = super::definition(NET).unwrap();
    for seed in super::seeds(20) {
        let (folder, mut rng, clock) =
            (tempfile::tempdir().unwrap(), Rng::seed_from_u64(seed), Arc::new(AtomicI64::new(0)));
        let path = folder.path().join("db.sqlite");
        install::open_with(
            &definition,
            &Location::File(path.clone()),
            Settings::scratch(),
            install::Options::default(),
        )
        .unwrap();
        let mut sessions = [(); 2].map(|()| {
            let (mut session, clock) = (
                Session::open(&Location::File(path.clone()), Access::Write, Settings::scratch()).unwrap(),
                clock.clone(),
            );
            session.clock = Arc::new(move || VIRTUAL_START + clock.load(Ordering::Relaxed) * SECOND);
            session
        });
        let mut world = World { jobs: Vec::new(), keys: Default::default(), claims: Vec::new(), now: 0 };
        for _ in 0..300 {
            let (session, job) = (&mut sessions[rng.random_range(0..2)], rng.random_range(0..world.jobs.len().max(1)));
            let fail = |finality| Reply::Fail { message: String::new(), finality };
            let fire =
                |name: &str, values| FireRequest { transition: name.to_owned(), values, ..FireRequest::default() };
            match rng.random_range(0..20) {
                _ if world.jobs.is_empty() => {}
                0..4 => world.claim(session, rng.random_range(1..4)),
                4..8 => world.pass(rng.random_range(1..6)),
                8 => drop(session.run_batch(Default::default()).unwrap()),
                9 => {
                    session.fire(&fire("cancel", order(job))).unwrap();
                    if !matches!(world.jobs[job], Expected::New | Expected::Done) {
                        world.jobs[job] = Expected::Cancelled;
                    }
                }
                10..12 => {
                    let is_incident = world.jobs[job] == Expected::Incident;
                    assert_eq!(
                        session.retry("work", &order(job), &Caller::default()).unwrap().incidents,
                        usize::from(is_incident)
                    );
                    if is_incident {
                        world.jobs[job] = Expected::Waiting { attempt: 1, from: 0 };
                    }
                }
                _ if world.claims.is_empty() => {}
                draw => {
                    let replies = [Reply::Complete(Vec::new()), fail(Finality::Final), Reply::Extend, Reply::Extend];
                    let reply = replies.get(draw - 12).cloned().unwrap_or(fail(Finality::WhileTriesLast));
                    world.answer(
                        session,
                        rng.random_range(world.claims.len().saturating_sub(5)..world.claims.len()),
                        reply,
                    );
                }
            }
            clock.store(world.now, Ordering::Relaxed);
            if world.jobs.is_empty() || rng.random_bool(0.08) {
                session.fire(&fire("add", Vec::new())).unwrap();
                world.jobs.push(Expected::New);
            }
        }
        sessions.iter_mut().for_each(|session| world.compare(session));
    }
}
