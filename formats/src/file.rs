//! One data file, and what is known of it before it is read.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use slog_frontend::term::Batch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// `.facts`, `.tsv`, `.txt`, and whatever has no known extension.
    Table,
    Csv,
    Matrix,
    Slog,
    Json,
    JsonLines,
}

impl Kind {
    /// The file's name without its extensions, and its kind if they tell.
    pub fn of(path: &Path) -> (String, Option<Self>) {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let split = |name: &str| {
            name.rsplit_once('.').map(|(stem, extension)| (stem.to_owned(), extension.to_ascii_lowercase()))
        };
        let name = split(&name).filter(|(_, extension)| extension == "gz").map_or(name.to_string(), |(stem, _)| stem);
        let Some((stem, extension)) = split(&name) else { return (name, None) };
        let kind = match extension.as_str() {
            "facts" | "tsv" | "txt" => Some(Self::Table),
            "csv" => Some(Self::Csv),
            "mtx" => Some(Self::Matrix),
            "slog" => Some(Self::Slog),
            "json" => Some(Self::Json),
            "jsonl" => Some(Self::JsonLines),
            _ => None,
        };
        (stem, kind)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DataFile {
    pub path: PathBuf,
    pub kind: Kind,
    pub relation: String,
    /// The arities at which the program uses the relation. If there are none, any will do.
    pub arities: Vec<usize>,
    /// Whether the first row is a header, if the user has said.
    pub header: Option<bool>,
}

#[derive(Default)]
pub struct Loaded {
    pub batch: Batch,
    /// Whole lines for the user, each a note or a warning.
    pub messages: Vec<String>,
}

impl DataFile {
    pub(crate) fn name(&self) -> std::borrow::Cow<'_, str> {
        if self.path == Path::new("-") { "standard input".into() } else { self.path.to_string_lossy() }
    }

    /// Whether the extension says what separates the cells.
    pub(crate) fn names_separator(&self) -> bool {
        let name = self.name().to_ascii_lowercase();
        self.kind == Kind::Csv || name.trim_end_matches(".gz").ends_with(".tsv")
    }

    pub(crate) fn error(&self, line: usize, cause: impl std::fmt::Display) -> String {
        format!("{}:{line}: {cause}", self.name())
    }
}
