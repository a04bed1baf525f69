//! A backend that is a running server.

use crate::api::{Backend, Refusal, Reply, Request};

pub struct Client {
    agent: ureq::Agent,
    base: String,
    token: String,
}

impl Client {
    /// `url` is as the server printed it.
    pub fn new(url: &str) -> Result<Self, String> {
        let (base, token) =
            url.split_once("?token=").ok_or("give the whole URL that the server printed, with its token")?;
        // The token is for the server alone, so it goes through no proxy and follows no redirect.
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0).build();
        Ok(Self { agent: config.into(), base: base.trim_end_matches('/').into(), token: token.into() })
    }
}

impl Backend for Client {
    fn handle(&mut self, request: Request) -> Reply {
        let (api, bearer) = (format!("{}/api", self.base), format!("Bearer {}", self.token));
        let get = |route: &str| self.agent.get(format!("{api}/{route}")).header("Authorization", &bearer).call();
        let response = match request {
            Request::Examples => get("examples"),
            Request::Databases => get("databases"),
            Request::Database(name, action) => self
                .agent
                .post(format!("{api}/databases/{name}"))
                .header("Authorization", &bearer)
                .send(serde_json::json!(action).to_string()),
        };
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
