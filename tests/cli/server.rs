//! A `dbnet serve` on loopback, and a bare HTTP client for it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::Value as Json;

use crate::support::{Lab, Running};

pub struct Server {
    pub address: String,
    _process: Running,
}

impl Server {
    pub fn start(lab: &Lab, args: &str) -> Self {
        let mut process = lab.spawn(&format!("serve {args} --listen 127.0.0.1:0"));
        let line = BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { address: line.rsplit("http://").next().unwrap().to_owned(), _process: process }
    }

    pub fn open(&self, route: &str, headers: &str, body: &str) -> BufReader<TcpStream> {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        let host = if headers.contains("Host:") { String::new() } else { format!("Host: {}\r\n", self.address) };
        write!(stream, "{route} HTTP/1.0\r\n{host}{headers}Content-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        BufReader::new(stream)
    }

    pub fn raw(&self, route: &str, headers: &str, body: &str) -> (u16, String, Json) {
        let answer = std::io::read_to_string(self.open(route, headers, body)).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), head.to_owned(), serde_json::from_str(body).unwrap_or_default())
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Json {
        let (status, _, json) = self.raw(&format!("GET /api/{path}"), "", "");
        assert_eq!(status, 200, "{json}");
        json
    }

    pub fn post(&self, path: &str, body: Json) -> (u16, Json) {
        self.post_with("", path, body)
    }

    pub fn post_with(&self, headers: &str, path: &str, body: Json) -> (u16, Json) {
        let (status, _, json) = self.raw(&format!("POST /api/{path}"), headers, &body.to_string());
        (status, json)
    }
}
