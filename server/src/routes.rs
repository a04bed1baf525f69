//! From a request to its response.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::EXPECT;
use hyper::http::request::Parts;
use hyper::{Request, Response};
use serde_json::json;
use tokio::time::timeout;

use crate::api::{Action, Refusal, Reply};
use crate::gate::{Gate, parameter, secret};
use crate::jobs::{Job, Queues};

/// For a request's head to arrive, and then for each piece of its body.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// For the rest of a body that has been refused.
const LINGER: Duration = Duration::from_secs(2);

macro_rules! asset {
    ($name:literal, $kind:literal) => {
        (concat!("/", $name), $kind, include_str!(concat!("../page/", $name)))
    };
}

/// These hold no data, and a page cannot send a token when it fetches them.
const ASSETS: [(&str, &str, &str); 9] = [
    asset!("page.css", "text/css"),
    asset!("page.js", "text/javascript"),
    asset!("api.js", "text/javascript"),
    asset!("codemirror.js", "text/javascript"),
    asset!("dom.js", "text/javascript"),
    asset!("editor.js", "text/javascript"),
    asset!("facts.js", "text/javascript"),
    asset!("profile.js", "text/javascript"),
    asset!("tables.js", "text/javascript"),
];
const PAGE: &str = include_str!("../page/page.html");

/// What the server serves. Requests come on many threads, but those for one database come one at a time.
pub trait Backend: Send + Sync {
    fn examples(&self) -> serde_json::Value;

    fn databases(&self) -> Vec<String>;

    fn act(&self, database: &str, action: Action, job: &Job) -> Reply;
}

pub struct Router {
    pub gate: Gate,
    pub most_bytes: u64,
    pub backend: Arc<dyn Backend>,
    pub queues: Arc<Queues>,
}

type Answer = Response<Full<Bytes>>;

/// `styles` says what else may style a page, beside this server's own sheets.
fn response(status: u16, content_type: &str, styles: &str, body: impl Into<Bytes>) -> Answer {
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self'{styles}; connect-src 'self'; img-src data:; \
         frame-ancestors 'none'"
    );
    Response::builder()
        .status(status)
        .header("Content-Type", format!("{content_type}; charset=utf-8"))
        .header("Content-Security-Policy", policy)
        .header("X-Content-Type-Options", "nosniff")
        .header("Referrer-Policy", "no-referrer")
        .header("Cache-Control", "no-store")
        .body(Full::new(body.into()))
        .expect("the status and the headers are well formed")
}

/// The editor writes a style sheet of its own, which a nonce admits.
fn page() -> Result<Answer, Refusal> {
    let nonce = secret().map_err(|cause| Refusal::new(500, cause))?;
    Ok(response(200, "text/html", &format!(" 'nonce-{nonce}'"), PAGE.replace("{nonce}", &nonce)))
}

fn database_name(name: &str) -> Result<&str, Refusal> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if (1..=64).contains(&name.len()) && name.bytes().all(is_allowed) {
        Ok(name)
    } else {
        Err(Refusal::new(400, "a database's name is 1 to 64 letters, digits, `-` and `_`"))
    }
}

impl Router {
    pub async fn respond(&self, request: Request<Incoming>) -> Answer {
        let (head, mut body) = request.into_parts();
        let answer = self.route(&head, &mut body).await;
        // Closing with bytes unread would reset the connection, and the client might never see the response.
        if !head.headers.contains_key(EXPECT) {
            _ = timeout(LINGER, async { while let Some(Ok(_)) = body.frame().await {} }).await;
        }
        answer.unwrap_or_else(|refusal| response(refusal.status, "application/json", "", json!(refusal).to_string()))
    }

    async fn route(&self, head: &Parts, body: &mut Incoming) -> Result<Answer, Refusal> {
        self.gate.check_origin(head)?;
        let (path, ticket) = (head.uri.path(), parameter(head, "ticket"));
        if let Some(&(_, content_type, text)) = ASSETS.iter().find(|asset| asset.0 == path) {
            return Ok(response(200, content_type, "", text));
        }
        self.gate.check_token(head)?;
        let reply = match (head.method.as_str(), &path.split('/').collect::<Vec<_>>()[1..]) {
            ("GET", [""]) => return page(),
            ("GET", ["api", "examples"]) => self.backend.examples(),
            ("GET", ["api", "databases"]) => json!(self.backend.databases()),
            ("POST", ["api", "databases", name]) => self.act(database_name(name)?, ticket, body).await?,
            ("GET", ["api", "databases", name, "progress"]) => json!(self.queues.progress(database_name(name)?)),
            ("POST", ["api", "databases", name, "cancel"]) => {
                json!({ "cancelled": self.queues.cancel(database_name(name)?, ticket) })
            }
            _ => return Err(Refusal::new(404, format!("there is no route {} {path}", head.method))),
        };
        Ok(response(200, "application/json", "", reply.to_string()))
    }

    async fn read(&self, body: &mut Incoming) -> Result<Vec<u8>, Refusal> {
        let (mut bytes, most) = (Vec::new(), self.most_bytes);
        let broken = || Refusal::new(408, "the request did not arrive whole");
        while (bytes.len() as u64).saturating_add(body.size_hint().lower()) <= most {
            let Some(frame) = timeout(PATIENCE, body.frame()).await.map_err(|_| broken())? else { return Ok(bytes) };
            bytes.extend_from_slice(frame.map_err(|_| broken())?.data_ref().map_or(&[], |data| data));
        }
        Err(Refusal::new(413, format!("a request may hold at most {most} bytes (--max-request)")))
    }

    /// If the client goes away, hyper drops this future, and the leash with it.
    async fn act(&self, database: &str, ticket: Option<&str>, body: &mut Incoming) -> Reply {
        let action = serde_json::from_slice::<Action>(&self.read(body).await?)
            .map_err(|error| Refusal::new(400, format!("bad request: {error}")))?;
        let (place, _leash) = self.queues.join(database, ticket);
        if !place.wait_for_turn().await {
            return Err(Refusal::new(422, "interrupted"));
        }
        let (backend, database) = (self.backend.clone(), database.to_owned());
        let work = move || {
            // All of it, so that the job keeps its turn until the work has ended.
            let place = place;
            backend.act(&database, action, &place.job)
        };
        tokio::task::spawn_blocking(work)
            .await
            .unwrap_or_else(|_| Err(Refusal::new(500, "internal error: a request panicked")))
    }
}
