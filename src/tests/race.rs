//! Eight worker processes race on a random net, while they are killed, their connections are cut and the server crashes.
//!
//! The journal must then be a run of the naive evaluator that ends in the server's snapshot, and an event stream must
//! have had each of its rows.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use super::cluster::{Cluster, Relay};
use super::naive::{Snapshot, Tuple};
use super::random::{Flavor, Random};
use super::server::{open, translated};
use crate::live::Session;
use crate::live::batch::Options;
use crate::model::{Formula, Model};
use crate::store::postgres::outsider::Outsider;
use crate::store::{self, Access, Entry, Filter};
use crate::value::list;

const WORKERS: usize = 8;
const FAULTS_IN_A_ROUND: usize = 20;
const FIRINGS_TO_A_FAULT: i64 = 15;

/// The words of a command line. With it, the test's own executable is `dbnet`, with the small limits that tests have.
const COMMAND: &str = "DBNET_TEST_COMMAND";

#[derive(Clone, Copy, PartialEq)]
enum Locking {
    On,
    TakenOut,
}

struct Process(Child);

impl Process {
    fn start(line: &str, locking: Locking, output: Stdio) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--ignored", "--nocapture", "race::workers_that_race"]).env(COMMAND, line).stdout(output);
        command
            .env("RUST_LOG", "error")
            .envs((locking == Locking::TakenOut).then_some(("DBNET_TEST_WITHOUT_LOCKS", "")));
        Self(command.spawn().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// A random net, with transitions that keep stirring its tables and places, so that it never comes to rest.
fn stirred_net(random: &mut Random) -> String {
    let mut net = random.net();
    let spoons = list((0..12).map(|_| format!("'spoon({}, {})'", random.below(4), random.below(4))));
    net += &format!("places.spoon = {{ color = ['int', 'int'], tokens = [{spoons}] }}\n");
    let mut stir = |name: String, keys: String| {
        let again = "'spoon(b, (a + 3 * b + 1) % 4)'";
        let (keys, out) = keys.split_once(" | ").unwrap_or((&keys, ""));
        net += &format!("transitions.{name} = {{ {keys}, out = [{again}, {out}], rollback = [{again}] }}\n");
    };
    let cells = |arity: usize| list(&["a", "b", "a"][..arity]);
    for (place, color) in &random.places[2..] {
        let token = format!("{place}({})", cells(color.len()));
        stir(format!("put_{place}"), format!("in = ['spoon(a, b)'], inhibit = ['2 * {token}'] | '{token}'"));
        stir(format!("take_{place}"), format!("in = ['spoon(a, b)', '{token}']"));
    }
    let effects = Vec::from_iter(random.tables.iter().flat_map(|table| ["add", "del"].map(|kind| (kind, table))));
    for (kind, (table, _)) in &effects {
        stir(format!("{kind}_{table}"), format!("in = ['spoon(a, b)'], action = '{kind}_{table}(a, b)'"));
    }
    for (kind, (table, types)) in effects {
        let fact = format!("{table}({})", cells(types.len()));
        net += &format!("actions.{kind}_{table} = {{ params = ['a: int', 'b: int'], {kind} = ['{fact}'] }}\n");
    }
    net
}

/// One with a priority that is enabled for good would leave nothing to race for.
fn is_lively(net: &str) -> bool {
    let mut session = super::session(net, store::in_memory().unwrap());
    let options = Options { steps: Some(300), batch: 300, announce: true, ..Options::default() };
    let (mut own, mut stirring) = (0, 0);
    let mut count = |entry: &Entry| *if entry.transition.contains('_') { &mut stirring } else { &mut own } += 1;
    let summary = session.run(options, &false.into(), &mut |batch| {
        batch.entries.iter().for_each(&mut count);
        Ok(())
    });
    summary.unwrap().firings == 300 && own > 30 && stirring > 100
}

/// The numbers of the firings that a server tells of, as they come.
fn follow(server: &mut Process) -> impl Iterator<Item = i64> + use<> {
    let mut printed = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
    let address = printed.find_map(|line| Some(line.split_once("http://")?.1.to_owned())).unwrap();
    let mut stream = TcpStream::connect(&address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    write!(stream, "GET /api/events HTTP/1.0\r\nHost: {address}\r\nLast-Event-ID: 0\r\n\r\n").unwrap();
    let seq =
        |line: String| serde_json::from_str::<serde_json::Value>(line.strip_prefix("data:")?).ok()?["seq"].as_i64();
    let (told, heard) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        BufReader::new(stream).lines().map_while(Result::ok).filter_map(seq).try_for_each(|seq| told.send(seq))
    });
    std::iter::from_fn(move || heard.recv_timeout(Duration::from_secs(30)).ok())
}

/// An error says where the journal is no serial run.
fn replay(model: &Model, first: Snapshot, journal: &[Entry], last: &Snapshot) -> Result<(), String> {
    let mut snapshot = first;
    for entry in journal {
        let id = model.transition_named(&entry.transition).unwrap();
        let binding: Tuple = entry.binding.0.iter().map(|(_, value)| value.clone()).collect();
        if !snapshot.enabled(model)[id].contains(&binding[..model.transitions[id].input_count()]) {
            return Err(format!("{entry} is not enabled in {snapshot:?}"));
        }
        let (next, commits) = snapshot.fire(model, &model.transitions[id], &binding);
        if commits != entry.committed() {
            return Err(format!("{entry} has the other outcome in {snapshot:?}"));
        }
        snapshot = next;
    }
    if snapshot == *last { Ok(()) } else { Err(format!("the run ends in {snapshot:?}, and the server has {last:?}")) }
}

#[derive(Debug, Default)]
struct Tally {
    kills: usize,
    cuts: usize,
    crashes: usize,
    commits: usize,
    rollbacks: usize,
    /// The nets that have each.
    constraints: usize,
    aggregates: usize,
    inhibitors: usize,
    priorities: usize,
}

struct Race {
    cluster: Cluster,
    relay: Relay,
    locking: Locking,
    tally: Tally,
}

impl Race {
    fn new(locking: Locking) -> Self {
        let cluster = Cluster::new(&["fsync = off"]);
        Self { relay: cluster.relay(Duration::ZERO), cluster, locking, tally: Tally::default() }
    }

    fn run_workers(&mut self, schema: &str, random: &mut Random) {
        let start = |random: &mut Random| {
            let options = random.pick(&["", "", " --batch 5", " --seed 1"]);
            Process::start(
                &format!("run --watch --db {}?schema={schema}{options}", self.relay.url),
                self.locking,
                Stdio::null(),
            )
        };
        let mut workers = [(); WORKERS].map(|()| start(random));
        let onlooker = open(&format!("{}?schema={schema}", self.cluster.url), Access::Read);
        for fault in 0..FAULTS_IN_A_ROUND {
            // By firings, so that a slow machine races as much. A net may come to rest all the same.
            let (since, wanted) = (Instant::now(), onlooker.journal_length().unwrap_or(0) + FIRINGS_TO_A_FAULT);
            while onlooker.journal_length().unwrap_or(0) < wanted && since.elapsed() < Duration::from_secs(2) {
                std::thread::sleep(Duration::from_millis(20));
            }
            for worker in &mut workers {
                assert_eq!(worker.0.try_wait().unwrap(), None, "a worker has ended by itself");
            }
            match random.below(4) {
                _ if fault == FAULTS_IN_A_ROUND / 2 => {
                    self.cluster.crash();
                    self.tally.crashes += 1;
                }
                0 => {
                    workers[random.below(WORKERS)] = start(random);
                    self.tally.kills += 1;
                }
                _ => {
                    self.relay.cut_next();
                    self.tally.cuts += 1;
                }
            }
        }
    }

    fn round(&mut self, seed: u64, net: &str, random: &mut Random) -> Result<(), String> {
        let (schema, url) = (format!("s{seed}"), format!("{}?schema=s{seed}", self.cluster.url));
        let read = |session: &mut Session| {
            let (mut journal, model) = (Vec::new(), session.model());
            let snapshot = session.read(|session| {
                session.db().entries(&Filter::default(), &mut |entry| {
                    journal.push(entry);
                    Ok(true)
                })?;
                Ok(Snapshot::of(&model, &mut *session.machine.store))
            });
            (model, snapshot.unwrap(), journal)
        };
        let (model, first, _) = read(&mut super::session(&translated(net), open(&url, Access::Create)));
        let mut server =
            Process::start(&format!("serve --db {url} --listen 127.0.0.1:0"), self.locking, Stdio::piped());
        let events = follow(&mut server);
        self.run_workers(&schema, random);
        // A killed worker's last `COMMIT` may still be on its way.
        let others = "FROM pg_stat_activity WHERE usename = user AND pid <> pg_backend_pid()";
        Outsider::connect(&self.cluster.url).run(&format!("SELECT pg_terminate_backend(pid, 10000) {others}"));
        let (_, last, journal) = read(&mut Session::new(open(&url, Access::Read)).unwrap());
        let numbers = Vec::from_iter(journal.iter().map(|entry| entry.seq));
        assert_eq!(Vec::from_iter(events.take(journal.len())), numbers, "the event stream of seed {seed}");

        let commits = journal.iter().filter(|entry| entry.committed()).count();
        let is_aggregate = |part: &Formula| matches!(part, Formula::Aggregate(_));
        let tally = &mut self.tally;
        (tally.commits, tally.rollbacks) = (tally.commits + commits, tally.rollbacks + journal.len() - commits);
        tally.constraints += usize::from(net.contains("constraints.k"));
        tally.aggregates +=
            usize::from(model.constraints.iter().any(|constraint| constraint.violations.body.any(is_aggregate)));
        tally.inhibitors += usize::from(model.transitions.iter().any(|transition| !transition.inhibitors.is_empty()));
        tally.priorities += usize::from(net.contains("priority"));
        replay(&model, first, &journal, &last).map_err(|cause| format!("seed {seed}: {cause}\n{net}"))
    }

    /// Every third net has priorities.
    fn rounds(&mut self, count: usize) -> Result<(), String> {
        let mut seeds = (1..).step_by(2);
        (0..count).try_for_each(|round| {
            let (seed, net, mut random) = seeds
                .find_map(|seed| {
                    let mut random = Random::extended(seed, Flavor::Ints);
                    let net = stirred_net(&mut random);
                    let is_wanted = net.contains("priority") == (round % 3 == 2) && net.contains("constraints.k");
                    (is_wanted && !super::is_too_deep(&net) && is_lively(&net)).then_some((seed, net, random))
                })
                .unwrap();
            self.round(seed, &net, &mut random)
        })
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn workers_that_race_through_faults_leave_a_serial_run() {
    if let Ok(line) = std::env::var(COMMAND) {
        assert_eq!(crate::cli::run(["dbnet"].into_iter().chain(line.split(' ')).map(Into::into)), ExitCode::SUCCESS);
        return;
    }
    let mut race = Race::new(Locking::On);
    race.rounds(super::seeds(12).count()).unwrap_or_else(|cause| panic!("{cause}"));
    let tally = &race.tally;
    println!("{tally:?}");
    assert!(tally.kills + tally.cuts + tally.crashes >= 200 && tally.commits > 1500 && tally.rollbacks > 200);
    assert!([tally.constraints, tally.aggregates, tally.inhibitors, tally.priorities].iter().all(|&nets| nets >= 3));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn without_their_locks_they_do_not() {
    println!("{}", Race::new(Locking::TakenOut).rounds(12).expect_err("the race has shown nothing"));
}
