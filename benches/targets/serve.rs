//! The HTTP API on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Child;
use std::time::Instant;

use crate::engine::TICKETS;
use crate::{Bench, ROUNDS, Target, medians, rate, row};

const CLIENTS: usize = 32;
const TICKETS_EACH: usize = 500;

struct Server {
    child: Child,
    address: String,
}

impl Server {
    fn start(bench: &Bench) -> Self {
        let mut child = bench.spawn(&["serve", "--db", "work.sqlite", "--listen", "127.0.0.1:0"]);
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let url = serde_json::from_str::<serde_json::Value>(&line).unwrap()["url"].as_str().unwrap().to_owned();
        Self { child, address: url.trim_start_matches("http://").to_owned() }
    }

    fn connect(&self) -> BufReader<TcpStream> {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_nodelay(true).unwrap();
        BufReader::new(stream)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }
}

/// One request on a kept connection. It must succeed.
fn ask(connection: &mut BufReader<TcpStream>, route: &str, body: &str) {
    let request = format!("{route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    connection.get_mut().write_all(request.as_bytes()).unwrap();
    let head: Vec<String> = connection.lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    assert!(head[0].contains(" 200 "), "{head:?}");
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap();
    connection.read_exact(&mut vec![0; length]).unwrap();
}

pub fn run(bench: &Bench) {
    let mut clients = || {
        bench.fresh(TICKETS, 1000);
        let (server, start) = (Server::start(bench), Instant::now());
        std::thread::scope(|scope| {
            for (emp, mut connection) in (1..=CLIENTS).map(|emp| (emp, server.connect())) {
                scope.spawn(move || {
                    for transition in ["create", "resolve"].repeat(TICKETS_EACH) {
                        ask(
                            &mut connection,
                            "POST /api/fire",
                            &format!(r#"{{"transition":"{transition}","binding":{{"emp":"emp{emp}"}}}}"#),
                        );
                    }
                });
            }
        });
        start.elapsed().as_secs_f64() / (2 * CLIENTS * TICKETS_EACH) as f64
    };
    let [served, alone] = medians(ROUNDS, [&mut clients, &mut || bench.run(TICKETS, 1000, 12_000, 1) / 12_000.0]);
    row(
        "32 clients against `run`, all synced",
        format!("{} against {}", rate(served), rate(alone)),
        alone / served,
        Target::AtLeast(2.0),
    );

    let db = rusqlite::Connection::open(bench.fresh(TICKETS, 1_000_000)).unwrap();
    db.execute_batch(
        "INSERT INTO place_stalled (ticket, emp) SELECT rowid, name FROM Emp; PRAGMA wal_checkpoint(TRUNCATE)",
    )
    .unwrap();
    let server = Server::start(bench);
    let mut connection = server.connect();
    let mut refresh = || {
        let start = Instant::now();
        for route in
            ["status?cap=10000", "places/stalled?limit=25", "places/idle?limit=25", "enabled?transition=awake&limit=51"]
        {
            ask(&mut connection, &format!("GET /api/{route}"), "");
        }
        start.elapsed().as_secs_f64() * 1e3
    };
    row(
        "the page's requests with 1,000,000 rows in two places: ms",
        "status, two pages and 51 bindings".to_owned(),
        medians(9, [&mut refresh])[0],
        Target::None,
    );
}
