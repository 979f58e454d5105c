//! A private PostgreSQL server, and a relay in front of it, for the property tests and the benchmark.
#![allow(dead_code, reason = "each of the two uses a part")]

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub struct Cluster {
    folder: String,
    pub url: String,
}

fn control(args: &[&str]) -> String {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/control");
    let output = Command::new(script).args(args).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{script} {args:?} has failed");
    String::from_utf8(output.stdout).unwrap()
}

impl Cluster {
    /// Each setting is a line of `postgresql.conf`.
    pub fn new(settings: &[&str]) -> Self {
        let printed = control(&[&["new"], settings].concat());
        let (folder, url) = printed.trim().split_once(' ').unwrap();
        Self { folder: folder.to_owned(), url: url.to_owned() }
    }

    /// One of PostgreSQL's own programs, such as `psql`.
    pub fn client(&self, program: &str) -> Command {
        Command::new(format!("{}/{program}", control(&["programs"]).trim()))
    }

    /// It is up again when this returns.
    pub fn crash(&self) {
        control(&["crash", &self.folder]);
    }

    /// Each round trip through it takes so much longer.
    pub fn relay(&self, delay: Duration) -> Relay {
        let server = self.url.split(['@', '/']).nth(3).unwrap().to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = self.url.replace(&server, &listener.local_addr().unwrap().to_string());
        let relay = Relay { url, cuts_next: Arc::default() };
        let cuts_next = relay.cuts_next.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&server) else { continue };
                forward(server.try_clone().unwrap(), client.try_clone().unwrap(), Duration::ZERO, Arc::default());
                forward(client, server, delay, cuts_next.clone());
            }
        });
        relay
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        control(&["remove", &self.folder]);
    }
}

pub struct Relay {
    pub url: String,
    cuts_next: Arc<AtomicBool>,
}

impl Relay {
    /// The next request, which is often a `COMMIT`, reaches the server, and its answer is lost.
    pub fn cut_next(&self) {
        self.cuts_next.store(true, Ordering::Relaxed);
    }
}

/// The delay is for each write of the sender's, and dbnet sends a round trip's requests with one.
fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration, cuts_next: Arc<AtomicBool>) {
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if cuts_next.swap(false, Ordering::Relaxed) {
                let _ = from.shutdown(Shutdown::Both);
            }
            std::thread::sleep(delay);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}
