//! Decides which requests are admitted.

use hyper::header::{AUTHORIZATION, HOST, HeaderName, ORIGIN};
use hyper::http::request::Parts;

use crate::api::Refusal;

/// 128 random bits, in hexadecimal.
pub fn secret() -> Result<String, String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| format!("cannot make a token: {error}"))?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

/// One that is not text is empty.
fn header(head: &Parts, name: HeaderName) -> Option<&str> {
    head.headers.get(name).map(|value| value.to_str().unwrap_or_default().trim())
}

pub fn parameter<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.uri.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

pub struct Gate {
    pub port: u16,
    pub token: String,
}

impl Gate {
    /// Another site's page may name this server directly, or through a host name of its own that resolves to it.
    pub fn check_origin(&self, head: &Parts) -> Result<(), Refusal> {
        let host = header(head, HOST).unwrap_or_default();
        // The port may differ from this server's, behind a tunnel.
        let is_loopback = ["127.0.0.1", "localhost"].contains(&host.rsplit_once(':').map_or(host, |(name, _)| name));
        let is_same_origin = header(head, ORIGIN).is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
        if is_loopback && is_same_origin {
            Ok(())
        } else {
            Err(Refusal::new(403, format!("only pages from 127.0.0.1:{} may use this server", self.port)))
        }
    }

    pub fn check_token(&self, head: &Parts) -> Result<(), Refusal> {
        let credentials = header(head, AUTHORIZATION).and_then(|value| value.split_once(' '));
        let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let given = bearer.map(|(_, token)| token.trim()).or_else(|| parameter(head, "token")).unwrap_or_default();
        // In a time that does not tell how much of it was right.
        let difference = given.bytes().zip(self.token.bytes()).fold(0, |difference, (a, b)| difference | (a ^ b));
        if given.len() == self.token.len() && difference == 0 {
            Ok(())
        } else {
            Err(Refusal::new(401, "this needs the token that the server printed"))
        }
    }
}
