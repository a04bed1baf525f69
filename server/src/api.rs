//! Requests and replies, as `docs/server.md` describes them. `check --format json` and `why --format json` share these.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase", deny_unknown_fields)]
pub enum Action {
    /// Makes the database anew from a program.
    Run {
        source: String,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        files: Vec<Upload>,
    },
    Add {
        source: String,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        files: Vec<Upload>,
    },
    Undo {},
    Describe {},
    Query {
        pattern: String,
        #[serde(default)]
        offset: u64,
        #[serde(default = "default_limit")]
        limit: u64,
    },
    /// All the answers, as the text of a file.
    Export {
        pattern: String,
        format: String,
    },
    Why {
        fact: String,
    },
    Delete {},
}

fn default_limit() -> u64 {
    100
}

/// A data file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upload {
    pub name: String,
    base64: String,
}

impl Upload {
    pub fn bytes(&self) -> Result<Vec<u8>, Refusal> {
        let refuse = |error| Refusal::new(400, format!("bad request: {} is not in base64: {error}", self.name));
        BASE64_STANDARD.decode(&self.base64).map_err(refuse)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub seconds: f64,
    pub stratum: u64,
    pub round: u64,
    pub facts: u64,
    /// Of the whole process.
    pub bytes: u64,
}

/// What a request that failed has to say.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Refusal {
    #[serde(skip)]
    pub status: u16,
    pub messages: Vec<Message>,
}

impl Refusal {
    pub fn new(status: u16, cause: impl Into<String>) -> Self {
        Self { status, messages: vec![Message::unplaced("error", cause.into())] }
    }
}

pub type Reply = Result<serde_json::Value, Refusal>;

/// Lines and columns count from 1, and columns in characters. The end is just past the last character.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Place {
    pub file: String,
    pub line: usize,
    pub column: usize,
    pub end_line: usize,
    pub end_column: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    pub severity: String,
    pub message: String,
    #[serde(flatten)]
    pub place: Option<Place>,
    pub help: Option<String>,
    /// As the command prints it.
    pub rendered: String,
}

impl Message {
    pub fn unplaced(severity: &str, message: String) -> Self {
        Self {
            severity: severity.into(),
            rendered: format!("{severity}: {message}\n"),
            message,
            place: None,
            help: None,
        }
    }

    /// A note or a warning that is already a whole line.
    pub fn line(text: String) -> Self {
        Self { rendered: format!("{text}\n"), ..Self::unplaced("warning", text) }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Quotation {
    #[serde(flatten)]
    pub place: Place,
    pub text: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub relations: Vec<RelationSize>,
    pub strata: Vec<Stratum>,
    pub messages: Vec<Message>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RelationSize {
    pub name: String,
    pub arity: usize,
    pub count: u64,
}

/// The costs are those of the last change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stratum {
    pub writes: Vec<String>,
    /// The strata that it reads from.
    pub after: Vec<usize>,
    pub seconds: f64,
    pub rules: Vec<RuleCost>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RuleCost {
    pub line: usize,
    pub text: String,
    pub seconds: f64,
    pub visited: u64,
    pub new_facts: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answers {
    pub count: u64,
    /// Each has one fact for each clause of the query.
    pub answers: Vec<Vec<String>>,
    pub messages: Vec<Message>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Why {
    pub fact: String,
    pub holds: bool,
    /// If it holds: its own step first.
    pub steps: Vec<Step>,
    pub obstacles: Vec<Obstacle>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub fact: String,
    /// With none, the fact was given.
    pub rule: Option<Quotation>,
    /// Positions among the steps.
    pub premises: Vec<usize>,
    pub conditions: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Obstacle {
    pub rule: Quotation,
    pub clause: Quotation,
    pub wanted: String,
    pub causes: Vec<Obstacle>,
}
