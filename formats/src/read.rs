//! Hands a data file to the reader for its kind.

use std::borrow::Cow;
use std::mem::take;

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
        if let Some(pieces) = self.read_pieces(bytes, (0, 1), pool, check) {
            return Ok(pieces);
        }
        let (text, mut loaded) = self.decode(bytes, check)?;
        let Some(batches) = (self.kind == Kind::Slog).then(|| read_facts_apart(&text, pool)).flatten() else {
            return self.read_text(&text, &mut loaded, check, &mut Outlet::default()).map(|()| vec![loaded]);
        };
        let messages = &mut loaded.messages;
        Ok(batches.into_iter().map(|batch| Loaded { batch, messages: take(messages), ..Loaded::default() }).collect())
    }

    pub fn parse(&self, bytes: &[u8]) -> Result<Loaded, String> {
        self.stream(bytes, &|| Ok(()), &mut Outlet::default())
    }

    /// Reads it on one thread, and returns what the outlet has not taken. A document of JSON is one fact, and comes whole.
    pub fn stream(&self, bytes: &[u8], check: Check, outlet: &mut Outlet) -> Result<Loaded, String> {
        let (text, mut loaded) = self.decode(bytes, check)?;
        self.read_text(&text, &mut loaded, check, outlet).map(|()| loaded)
    }

    /// Returns also what there is to say of its encoding.
    fn decode<'a>(&self, bytes: &'a [u8], check: Check) -> Result<(Cow<'a, str>, Loaded), String> {
        let (mut text, guessed) =
            decode::decode(bytes, check).map_err(|cause| format!("cannot read {}: {cause}", self.name()))?;
        let mut loaded = Loaded::default();
        if guessed {
            loaded.messages.push(format!("{}: note: this is not UTF-8, so it is read as Windows-1252", self.name()));
        }
        if self.kind == Kind::Slog
            && let Cow::Owned(plain) = with_plain_line_ends(&text)
        {
            text = plain.into();
        }
        Ok((text, loaded))
    }

    fn read_text(&self, text: &str, loaded: &mut Loaded, check: Check, outlet: &mut Outlet) -> Result<(), String> {
        match self.kind {
            Kind::Table | Kind::Csv if !text.starts_with(matrix::BANNER) => {
                table::read(self, text, loaded, check, outlet)
            }
            Kind::Table | Kind::Csv | Kind::Matrix => matrix::read(self, text, &mut loaded.batch, outlet),
            Kind::Json | Kind::JsonLines => json::read(self, text, loaded, check, outlet),
            Kind::Slog => read_facts(text, &mut loaded.batch, outlet)
                .map_err(|(span, cause)| self.error(line_number(text, &text[span.start as usize..]), cause)),
        }
    }

    /// Reads the rows that start in one of `parts` equal shares of a plain table, or of lines of JSON. Returns nothing if the file is of
    /// another kind, or anything in the share is unusual: then it must be read whole, which also finds what to report.
    pub fn read_share(&self, part: usize, parts: usize, pool: &Pool, check: Check) -> Option<Vec<Loaded>> {
        self.read_pieces(&decode::open(&self.path).ok()?, (part, parts), pool, check)
    }

    fn read_pieces(&self, bytes: &[u8], share: (usize, usize), pool: &Pool, check: Check) -> Option<Vec<Loaded>> {
        (self.is_table() || self.kind == Kind::JsonLines).then(|| pieces::read(self, bytes, share, pool, check))?
    }
}
