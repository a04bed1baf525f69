//! One request and one response on a connection, with a bound on the size and the time of everything read.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use crate::api::Refusal;

const LONGEST_HEAD: usize = 1 << 14;
const PATIENCE: Duration = Duration::from_secs(10);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

pub struct Connection {
    stream: TcpStream,
    deadline: Instant,
    /// Read, and not yet used.
    buffer: Vec<u8>,
}

pub struct Head {
    pub method: String,
    pub target: String,
    headers: Vec<(String, String)>,
}

impl Head {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

impl Connection {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, deadline: Instant::now() + PATIENCE, buffer: Vec::new() }
    }

    fn fill(&mut self) -> Result<(), Refusal> {
        let mut bytes = [0; 1 << 14];
        let read = self
            .stream
            .set_read_timeout(Some(self.deadline.saturating_duration_since(Instant::now())))
            .and_then(|()| self.stream.read(&mut bytes));
        let count = read
            .ok()
            .filter(|&count| count > 0)
            .ok_or_else(|| Refusal::new(408, "the request did not arrive whole"))?;
        self.buffer.extend(&bytes[..count]);
        Ok(())
    }

    pub fn head(&mut self) -> Result<Head, Refusal> {
        while self.buffer.len() < LONGEST_HEAD {
            self.fill()?;
            let mut headers = [httparse::EMPTY_HEADER; 64];
            let mut request = httparse::Request::new(&mut headers);
            let status =
                request.parse(&self.buffer).map_err(|error| Refusal::new(400, format!("this is not HTTP: {error}")))?;
            if let (httparse::Status::Complete(length), Some(method), Some(target)) =
                (status, request.method, request.path)
            {
                let headers = request
                    .headers
                    .iter()
                    .map(|header| (header.name.into(), String::from_utf8_lossy(header.value).into()))
                    .collect();
                let head = Head { method: method.into(), target: target.into(), headers };
                self.buffer.drain(..length);
                return Ok(head);
            }
        }
        Err(Refusal::new(431, "the request's headers are too long"))
    }

    pub fn body(&mut self, head: &Head, most_bytes: u64) -> Result<&[u8], Refusal> {
        let length = head.header("content-length").map_or(Some(0), |length| length.parse::<u64>().ok());
        let length = length
            .filter(|_| head.header("transfer-encoding").is_none())
            .ok_or_else(|| Refusal::new(411, "a request needs a Content-Length"))?;
        if length > most_bytes {
            return Err(Refusal::new(413, format!("a request may hold at most {most_bytes} bytes (--max-request)")));
        }
        if head.header("expect").is_some() {
            _ = self.stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        while self.buffer.len() < length as usize {
            self.fill()?;
        }
        Ok(&self.buffer[..length as usize])
    }

    pub fn respond(mut self, status: u16, content_type: &str, body: &[u8]) {
        let head = format!(
            "HTTP/1.1 {status} {}\r\nContent-Type: {content_type}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\nReferrer-Policy: no-referrer\r\n\
             Cache-Control: no-store\r\n\r\n",
            if status == 200 { "OK" } else { "Refused" },
            body.len()
        );
        // There is no one to tell if the client has gone.
        _ = self.stream.set_write_timeout(Some(PATIENCE));
        _ = self.stream.write_all(&[head.as_bytes(), body].concat());
        _ = self.stream.shutdown(Shutdown::Write);
        // Closing with bytes unread would reset the connection, and the client might never see the response.
        self.deadline = Instant::now() + Duration::from_secs(2);
        while self.fill().is_ok() {
            self.buffer.clear();
        }
    }
}
