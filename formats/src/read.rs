//! Hands a data file to the reader for its kind.

use slog_frontend::batch::Outlet;
use slog_frontend::source::with_plain_line_ends;
use slog_frontend::syntax::{read_facts, read_facts_apart};
use slog_threads::Pool;

use crate::decode::{self, Check, line_number};
use crate::file::{DataFile, Kind, Loaded};
use crate::{json, matrix, pieces, table};

impl DataFile {
    /// A large file may come in several pieces.
    pub fn read(&self, bytes: &[u8], pool: &Pool, check: Check) -> Result<Vec<Loaded>, String> {
        self.read_pieces(bytes, (0, 1), pool, check)
            .or_else(|| self.read_slog_pieces(bytes, pool))
            .map_or_else(|| Ok(vec![self.stream(bytes, check, &mut Outlet::default())?]), Ok)
    }

    pub fn parse(&self, bytes: &[u8]) -> Result<Loaded, String> {
        self.stream(bytes, &|| Ok(()), &mut Outlet::default())
    }

    /// Reads it on one thread, and returns what the outlet has not taken. A document of JSON is one fact, and comes whole.
    pub fn stream(&self, bytes: &[u8], check: Check, outlet: &mut Outlet) -> Result<Loaded, String> {
        let (text, guessed) =
            decode::decode(bytes, check).map_err(|cause| format!("cannot read {}: {cause}", self.name()))?;
        let mut loaded = Loaded::default();
        if guessed {
            loaded.messages.push(format!("{}: note: this is not UTF-8, so it is read as Windows-1252", self.name()));
        }
        match self.kind {
            Kind::Table | Kind::Csv if text.starts_with(matrix::BANNER) => {
                matrix::read(self, &text, &mut loaded.batch, outlet)?
            }
            Kind::Table | Kind::Csv => table::read(self, &text, &mut loaded, check, outlet)?,
            Kind::Matrix => matrix::read(self, &text, &mut loaded.batch, outlet)?,
            Kind::Json | Kind::JsonLines => json::read(self, &text, &mut loaded, check, outlet)?,
            Kind::Slog => {
                let text = with_plain_line_ends(&text);
                read_facts(&text, &mut loaded.batch, outlet)
                    .map_err(|(span, cause)| self.error(line_number(&text, &text[span.start as usize..]), cause))?;
            }
        }
        Ok(loaded)
    }

    /// Reads the rows that start in one of `parts` equal shares of a plain table, or of lines of JSON. Returns nothing if the file is of
    /// another kind, or anything in the share is unusual: then it must be read whole, which also finds what to report.
    pub fn read_share(&self, part: usize, parts: usize, pool: &Pool, check: Check) -> Option<Vec<Loaded>> {
        self.read_pieces(&decode::open(&self.path).ok()?, (part, parts), pool, check)
    }

    fn read_slog_pieces(&self, bytes: &[u8], pool: &Pool) -> Option<Vec<Loaded>> {
        let text = (self.kind == Kind::Slog).then(|| decode::plain_text(bytes))??;
        let batches = read_facts_apart(&with_plain_line_ends(text), pool)?;
        Some(batches.into_iter().map(|batch| Loaded { batch, ..Loaded::default() }).collect())
    }

    fn read_pieces(&self, bytes: &[u8], share: (usize, usize), pool: &Pool, check: Check) -> Option<Vec<Loaded>> {
        (self.is_table() || self.kind == Kind::JsonLines).then(|| pieces::read(self, bytes, share, pool, check))?
    }
}
