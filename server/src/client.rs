//! Asks a running server about one of its databases.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use ureq::http::Response;

use crate::api::{Action, Progress, Refusal, Reply};
use crate::gate::secret;

const TICK: Duration = Duration::from_millis(50);

pub struct Client {
    agent: ureq::Agent,
    base: String,
    route: String,
    bearer: String,
    /// Tells this client's requests from those of others.
    ticket: String,
}

impl Client {
    /// `url` is as the server printed it.
    pub fn new(url: &str, database: &str) -> Result<Self, String> {
        let (base, token) =
            url.split_once("?token=").ok_or("give the whole URL that the server printed, with its token")?;
        let base = base.trim_end_matches('/');
        // The token is for the server alone, so it goes through no proxy and follows no redirect.
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0).build();
        Ok(Self {
            agent: config.into(),
            base: base.into(),
            route: format!("{base}/api/databases/{database}"),
            bearer: format!("Bearer {token}"),
            ticket: secret()?,
        })
    }

    /// Cancels the action if `should_cancel` comes to hold, and still waits for its reply.
    pub fn act(&self, action: &Action, should_cancel: impl Fn() -> bool) -> Reply {
        let (sender, replies) = mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(move || sender.send(self.post("", serde_json::json!(action).to_string())));
            loop {
                match replies.recv_timeout(TICK) {
                    // Again and again, since the first may overtake the action.
                    Err(RecvTimeoutError::Timeout) if should_cancel() => _ = self.post("/cancel", String::new()),
                    Err(RecvTimeoutError::Timeout) => {}
                    reply => return reply.expect("the sender always sends"),
                }
            }
        })
    }

    pub fn progress(&self) -> Option<Progress> {
        let request = self.agent.get(format!("{}/progress", self.route)).header("Authorization", &self.bearer);
        serde_json::from_value(self.read(request.call()).ok()?).ok()
    }

    fn post(&self, tail: &str, body: String) -> Reply {
        let request = self.agent.post(format!("{}{tail}?ticket={}", self.route, self.ticket));
        self.read(request.header("Authorization", &self.bearer).send(body))
    }

    fn read(&self, response: Result<Response<ureq::Body>, ureq::Error>) -> Reply {
        let broken =
            |cause: &dyn std::fmt::Display| Refusal::new(502, format!("no answer from {}: {cause}", self.base));
        let mut response = response.map_err(|error| broken(&error))?;
        let (status, body) = (response.status().as_u16(), response.body_mut().as_reader());
        let value: serde_json::Value =
            serde_json::from_reader(std::io::BufReader::new(body)).map_err(|error| broken(&error))?;
        if status == 200 {
            Ok(value)
        } else {
            Err(Refusal { status, ..serde_json::from_value(value).map_err(|error| broken(&error))? })
        }
    }
}
