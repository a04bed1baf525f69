//! One data file, and the reader for its kind.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use slog_frontend::syntax::read_facts;
use slog_frontend::term::Batch;

use crate::decode::{self, line_number};
use crate::{json, matrix, table};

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

    pub(crate) fn error(&self, line: usize, cause: impl std::fmt::Display) -> String {
        format!("{}:{line}: {cause}", self.name())
    }

    pub fn read(&self) -> Result<Loaded, String> {
        self.parse(&decode::open(&self.path)?)
    }

    pub fn parse(&self, bytes: &[u8]) -> Result<Loaded, String> {
        let (text, guessed) = decode::decode(bytes).map_err(|cause| format!("cannot read {}: {cause}", self.name()))?;
        let mut loaded = Loaded::default();
        if guessed {
            loaded.messages.push(format!("{}: note: this is not UTF-8, so it is read as Windows-1252", self.name()));
        }
        match self.kind {
            Kind::Table | Kind::Csv if text.starts_with(matrix::BANNER) => {
                matrix::read(self, &text, &mut loaded.batch)?
            }
            Kind::Table | Kind::Csv => table::read(self, &text, &mut loaded)?,
            Kind::Matrix => matrix::read(self, &text, &mut loaded.batch)?,
            Kind::Json | Kind::JsonLines => json::read(self, &text, &mut loaded.batch)?,
            Kind::Slog => {
                let text =
                    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { text };
                read_facts(&text, &mut loaded.batch)
                    .map_err(|(span, cause)| self.error(line_number(&text, &text[span.start as usize..]), cause))?;
            }
        }
        Ok(loaded)
    }

    /// Reads the rows that start in one of `parts` equal shares of a plain table. Returns nothing if the file is of
    /// another kind, or anything in the share is unusual: then it must be read whole, which also finds what to report.
    pub fn read_share(&self, part: usize, parts: usize) -> Option<Loaded> {
        let bytes = decode::open(&self.path).ok().filter(|_| matches!(self.kind, Kind::Table | Kind::Csv))?;
        let line_after =
            |at: usize| memchr::memchr2(b'\n', b'\r', &bytes[at..]).map_or(bytes.len(), |end| at + end + 1);
        let text =
            |start: usize, end: usize| str::from_utf8(&bytes[start..end]).ok().filter(|text| !text.contains('\0'));
        let head = text(0, line_after(bytes.len().min(1 << 16))).filter(|head| !head.starts_with(matrix::BANNER))?;
        let mut loaded = Loaded::default();
        let (dialect, rest) =
            table::sniff(self, head.strip_prefix('\u{feff}').unwrap_or(head), &mut loaded.messages).ok()??;
        let first = head.len() - rest.len();
        let boundary =
            |part: usize| if part == 0 { first } else { line_after(first + (bytes.len() - first) * part / parts) };
        table::read_rows(self, dialect, text(boundary(part), boundary(part + 1))?, false, &mut loaded).ok()?;
        Some(loaded)
    }
}
