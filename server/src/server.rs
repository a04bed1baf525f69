//! Admits and routes requests. Each connection has a thread, and the backend answers one request at a time.

use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use crate::api::{Action, Backend, Refusal, Reply, Request};
use crate::http::{Connection, Head};

const MOST_CONNECTIONS: usize = 64;
/// These hold no data, and a page cannot send a token when it fetches them.
const ASSETS: [(&str, &str, &str); 2] = [
    ("/page.js", "text/javascript", include_str!("../page/page.js")),
    ("/page.css", "text/css", include_str!("../page/page.css")),
];
const PAGE: &str = include_str!("../page/page.html");

struct Gate {
    port: u16,
    token: String,
    most_bytes: u64,
    requests: Sender<(Request, Sender<Reply>)>,
}

pub struct Server {
    /// With the token.
    pub url: String,
    requests: Receiver<(Request, Sender<Reply>)>,
}

impl Server {
    /// Listens on the loopback interface. Port 0 is any that is free.
    pub fn start(port: u16, most_bytes: u64) -> Result<Self, String> {
        let listening = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .and_then(|listener| Ok((listener.local_addr()?.port(), listener)));
        let (port, listener) = listening.map_err(|error| format!("cannot listen on port {port}: {error}"))?;
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).map_err(|error| format!("cannot make a token: {error}"))?;
        let (token, (sender, requests)) = (format!("{:032x}", u128::from_le_bytes(secret)), mpsc::channel());
        let url = format!("http://127.0.0.1:{port}/?token={token}");
        let gate = Arc::new(Gate { port, token, most_bytes, requests: sender });
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().filter(|_| Arc::strong_count(&gate) <= MOST_CONNECTIONS) {
                let gate = gate.clone();
                _ = std::thread::Builder::new().spawn(move || gate.serve(Connection::new(stream)));
            }
        });
        Ok(Self { url, requests })
    }

    /// Answers requests until `should_stop`.
    pub fn serve(self, backend: &mut dyn Backend, should_stop: impl Fn() -> bool) {
        while !should_stop() {
            if let Ok((request, reply)) = self.requests.recv_timeout(Duration::from_millis(100)) {
                _ = reply.send(backend.handle(request));
            }
        }
    }
}

impl Gate {
    fn serve(&self, mut connection: Connection) {
        match self.answer(&mut connection) {
            Ok((content_type, body)) => connection.respond(200, content_type, body.as_bytes()),
            Err(refusal) => connection.respond(
                refusal.status,
                "application/json",
                serde_json::json!(refusal).to_string().as_bytes(),
            ),
        }
    }

    /// Another site's page may name this server directly, or through a host name of its own that resolves to it.
    fn check_origin(&self, head: &Head) -> Result<(), Refusal> {
        let host = head.header("host").unwrap_or_default();
        // The port may differ from this server's, behind a tunnel.
        let is_loopback = ["127.0.0.1", "localhost"].contains(&host.rsplit_once(':').map_or(host, |(name, _)| name));
        let is_same_origin = head.header("origin").is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
        if is_loopback && is_same_origin {
            Ok(())
        } else {
            Err(Refusal::new(403, format!("only pages from 127.0.0.1:{} may use this server", self.port)))
        }
    }

    fn check_token(&self, head: &Head, query: &str) -> Result<(), Refusal> {
        let bearer = head.header("authorization").and_then(|value| value.strip_prefix("Bearer "));
        let given =
            bearer.or_else(|| query.split('&').find_map(|pair| pair.strip_prefix("token="))).unwrap_or_default();
        // In a time that does not tell how much of it was right.
        let difference = given.bytes().zip(self.token.bytes()).fold(0, |difference, (a, b)| difference | (a ^ b));
        if given.len() == self.token.len() && difference == 0 {
            Ok(())
        } else {
            Err(Refusal::new(401, "this needs the token that the server printed"))
        }
    }

    fn answer(&self, connection: &mut Connection) -> Result<(&'static str, String), Refusal> {
        let head = connection.head()?;
        self.check_origin(&head)?;
        let (path, query) = head.target.split_once('?').unwrap_or((&head.target, ""));
        if let Some(&(_, content_type, text)) = ASSETS.iter().find(|asset| asset.0 == path) {
            return Ok((content_type, text.into()));
        }
        self.check_token(&head, query)?;
        let request = match (head.method.as_str(), &path.split('/').collect::<Vec<_>>()[1..]) {
            ("GET", [""]) => return Ok(("text/html", PAGE.into())),
            ("GET", ["api", "examples"]) => Request::Examples,
            ("GET", ["api", "databases"]) => Request::Databases,
            ("POST", ["api", "databases", name]) => {
                if !(1..=64).contains(&name.len())
                    || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
                {
                    return Err(Refusal::new(400, "a database's name is 1 to 64 letters, digits, `-` and `_`"));
                }
                let action = serde_json::from_slice::<Action>(connection.body(&head, self.most_bytes)?);
                Request::Database(
                    (*name).into(),
                    action.map_err(|error| Refusal::new(400, format!("bad request: {error}")))?,
                )
            }
            _ => return Err(Refusal::new(404, format!("there is no route {} {path}", head.method))),
        };
        let (sender, reply) = mpsc::channel();
        _ = self.requests.send((request, sender));
        Ok(("application/json", reply.recv().map_err(|_| Refusal::new(503, "the server is stopping"))??.to_string()))
    }
}
