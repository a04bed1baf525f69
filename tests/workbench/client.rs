//! A server to test, and plain HTTP to ask it with.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::{Mode, signal};

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(40);
    while !holds() {
        assert!(Instant::now() < deadline, "it never came to be that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Ends its process when dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        signal(&self.0, "TERM");
        self.0.wait().unwrap();
    }
}

/// Sends a request on the loopback interface.
pub fn send(port: &str, start: &str, headers: &str, body: &str) -> TcpStream {
    let mut stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
    let host = if headers.contains("Host:") { String::new() } else { format!("Host: 127.0.0.1:{port}\r\n") };
    let length =
        if headers.contains("chunked") { String::new() } else { format!("Content-Length: {}\r\n", body.len()) };
    stream.write_all(format!("{start} HTTP/1.1\r\n{host}{headers}{length}\r\n{body}").as_bytes()).unwrap();
    stream
}

pub fn http(port: &str, start: &str, headers: &str, body: &str) -> (u16, Value) {
    receive(send(port, start, headers, body))
}

pub fn receive(stream: TcpStream) -> (u16, Value) {
    let mut stream = BufReader::new(stream);
    let head: Vec<String> =
        stream.by_ref().lines().map(|line| line.unwrap().to_lowercase()).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length:")).unwrap().trim().parse().unwrap();
    (head[0][9..12].parse().unwrap(), serde_json::from_reader(stream.take(length)).unwrap_or_default())
}

pub struct Server {
    pub url: String,
    pub port: String,
    pub authorization: String,
    _process: Running,
}

impl Server {
    pub fn start(mode: Mode, flags: &[&str]) -> Self {
        let mut child =
            mode.command(&[&["serve", "--port", "0"], flags].concat()).stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let (port, token) = url.strip_prefix("http://127.0.0.1:").unwrap().split_once("/?token=").unwrap();
        Self {
            port: port.into(),
            authorization: format!("Authorization: Bearer {token}\r\n"),
            url: url.clone(),
            _process: Running(child),
        }
    }

    /// `route` starts with a database's name.
    pub fn begin(&self, route: &str, action: Value) -> TcpStream {
        send(&self.port, &format!("POST /api/databases/{route}"), &self.authorization, &action.to_string())
    }

    pub fn act(&self, route: &str, action: Value) -> (u16, Value) {
        receive(self.begin(route, action))
    }

    pub fn progress(&self, database: &str) -> Value {
        http(&self.port, &format!("GET /api/databases/{database}/progress"), &self.authorization, "").1
    }

    /// Until a run is well under way.
    pub fn wait_for_run(&self, database: &str) {
        eventually("it runs", || self.progress(database)["facts"].as_u64() > Some(20));
    }

    pub fn count(&self, database: &str) -> Value {
        self.act(database, json!({ "action": "query", "pattern": "(n _)" })).1["count"].clone()
    }
}
