//! One data file, and what is known of it before it is read.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use slog_frontend::batch::Batch;
use slog_frontend::builtin::Sort;
use slog_frontend::declarations::Column;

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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataFile {
    pub path: PathBuf,
    pub kind: Kind,
    pub relation: String,
    /// The arities at which the program uses the relation. If there are none, any will do.
    pub arities: Vec<usize>,
    /// Whether the first row is a header, if the user has said.
    pub header: Option<bool>,
    /// For some arities, how to read each column. One that is not declared has no name.
    pub readings: Vec<Vec<Column>>,
}

#[derive(Default)]
pub struct Loaded {
    pub batch: Batch,
    /// Whole lines for the user, each a note or a warning.
    pub messages: Vec<String>,
    /// For a share of a table, by column.
    pub mixtures: Vec<Mixture>,
}

/// Whether a column has strings that look like numbers, where numbers are expected. The two may be in different shares.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mixture {
    pub(crate) wants_numbers: bool,
    pub(crate) warning: Option<String>,
}

impl Mixture {
    pub fn warnings(shares: &[Vec<Self>]) -> Vec<String> {
        let column = |at: usize| shares.iter().filter_map(move |share| share.get(at));
        let columns =
            (0..shares.iter().map(Vec::len).max().unwrap_or(0)).filter(|&at| column(at).any(|it| it.wants_numbers));
        columns.filter_map(|at| column(at).find_map(|it| it.warning.clone())).collect()
    }
}

impl DataFile {
    pub fn new(path: PathBuf, kind: Kind, relation: &str, arities: Vec<usize>) -> Self {
        Self { path, kind, relation: relation.into(), arities, header: None, readings: Vec::new() }
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, Kind::Table | Kind::Csv)
    }

    pub(crate) fn sorts(&self, arity: usize) -> Vec<Sort> {
        let columns = self.readings.iter().find(|columns| columns.len() == arity);
        columns.map_or(vec![Sort::Any; arity], |columns| columns.iter().map(|column| column.sort).collect())
    }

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
