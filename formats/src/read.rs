//! Hands a data file to the reader for its kind.

use slog_frontend::syntax::read_facts;

use crate::decode::{self, line_number};
use crate::file::{DataFile, Kind, Loaded};
use crate::{json, matrix, table};

impl DataFile {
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
