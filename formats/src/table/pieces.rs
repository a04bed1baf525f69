//! Reads a plain table on several threads. They take turns to cut off some lines, inflating them if need be, and each then
//! reads its own. Anything unusual makes this give up: the file is then read whole, which also finds what to report.

use std::borrow::Cow;
use std::io::Read;
use std::sync::Mutex;

use flate2::read::MultiGzDecoder;
use slog_frontend::term::Rows;
use slog_threads::Pool;
use slog_threads::sync::lock;

use super::dialect::{Dialect, sniff};
use super::rows::{Lookalikes, read_rows};
use super::sample::SAMPLE_ROWS;
use crate::decode::{GZIP, lines};
use crate::file::{DataFile, Loaded};
use crate::matrix;

/// How many bytes are worth another thread.
const BYTE_GRAIN: usize = 1 << 16;
/// Enough to hold the rows that decide the dialect.
const HEAD_BYTES: usize = 1 << 18;
/// Each piece keeps its own strings, so there are few.
const PIECES_PER_THREAD: usize = 2;
const MOST_BYTES_INFLATED: usize = 1 << 22;
/// Values are ordered by looking at a whole table, unless it is larger than this, or they seldom repeat.
const MOST_CELLS_JOINED: usize = 1 << 22;
const LEAST_CELLS_PER_STRING: usize = 4;

fn line_end(bytes: &[u8], from: usize) -> Option<usize> {
    memchr::memchr2(b'\n', b'\r', bytes.get(from..)?).map(|end| from + end + 1)
}

fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|_| memchr::memchr(0, bytes).is_none())
}

/// The bytes that no thread has taken yet.
struct Remainder<'a> {
    bytes: Cow<'a, [u8]>,
    compressed: Option<MultiGzDecoder<&'a [u8]>>,
    pieces_taken: usize,
}

impl<'a> Remainder<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        let compressed = bytes.starts_with(&GZIP).then(|| MultiGzDecoder::new(bytes));
        Self { bytes: if compressed.is_some() { Vec::new().into() } else { bytes.into() }, compressed, pieces_taken: 0 }
    }

    /// The end of the line that has the byte at `at`, or else of the file. Fails if the data is damaged.
    fn reach(&mut self, at: usize) -> Option<usize> {
        loop {
            match (line_end(&self.bytes, at), &mut self.compressed) {
                (Some(end), _) => return Some(end),
                (None, None) => return Some(self.bytes.len()),
                (None, Some(compressed)) => {
                    let more = at.abs_diff(self.bytes.len()) + (1 << 12);
                    if compressed.take(more as u64).read_to_end(self.bytes.to_mut()).ok()? == 0 {
                        self.compressed = None;
                    }
                }
            }
        }
    }

    fn take(&mut self, count: usize) -> Cow<'a, [u8]> {
        match &mut self.bytes {
            Cow::Borrowed(bytes) => bytes.split_off(..count).unwrap_or_default().into(),
            Cow::Owned(bytes) => {
                let rest = bytes.split_off(count);
                std::mem::replace(bytes, rest).into()
            }
        }
    }

    /// Takes off what comes before the first row of data.
    fn sniff(&mut self, file: &DataFile, messages: &mut Vec<String>) -> Option<Dialect> {
        let end = self.reach(HEAD_BYTES)?;
        let head = text(&self.bytes[..end])?;
        let unmarked =
            Some(head.strip_prefix('\u{feff}').unwrap_or(head)).filter(|it| !it.starts_with(matrix::BANNER))?;
        let (dialect, rest) = sniff(file, unmarked, messages).ok()??;
        let has_sample = lines(rest).filter(|line| line.contains(char::is_alphanumeric)).nth(2 * SAMPLE_ROWS).is_some();
        let (start, is_whole) = (head.len() - rest.len(), end <= HEAD_BYTES);
        self.take(start);
        (has_sample || is_whole).then_some(dialect)
    }

    /// Keeps only the lines that start in one of `parts` equal shares.
    fn keep_share(&mut self, part: usize, parts: usize) -> Option<()> {
        let length = self.bytes.len();
        let boundary =
            |part: usize| if part == 0 { 0 } else { line_end(&self.bytes, length * part / parts).unwrap_or(length) };
        let (start, end) = (boundary(part), boundary(part + 1));
        let Cow::Borrowed(bytes) = &mut self.bytes else { return (parts == 1).then_some(()) };
        *bytes = &bytes[start..end];
        Some(())
    }
}

type Piece = (usize, Loaded, Lookalikes);

fn read_some(file: &DataFile, dialect: Dialect, remainder: &Mutex<Remainder>, size: usize) -> Option<Vec<Piece>> {
    let mut pieces = Vec::new();
    loop {
        let mut remainder = lock(remainder);
        let end = remainder.reach(size)?;
        let (number, bytes) = (remainder.pieces_taken, remainder.take(end));
        remainder.pieces_taken += 1;
        drop(remainder);
        if bytes.is_empty() {
            return Some(pieces);
        }
        let mut loaded = Loaded::default();
        let lookalikes = read_rows(file, dialect, text(&bytes)?, false, &mut loaded.batch).ok()?;
        pieces.push((number, loaded, lookalikes));
    }
}

fn join(mut pieces: Vec<Loaded>) -> Vec<Loaded> {
    let cells: usize = pieces.iter().flat_map(|piece| piece.batch.tables()).map(|(_, rows)| rows.cells.len()).sum();
    let strings: usize = pieces.iter().map(|piece| piece.batch.terms.node_count()).sum();
    if cells > MOST_CELLS_JOINED || cells < LEAST_CELLS_PER_STRING * strings {
        return pieces;
    }
    let others = pieces.split_off(1);
    let whole = &mut pieces[0].batch;
    for Loaded { batch, .. } in others {
        let translate = whole.terms.absorb(&batch.terms);
        for (tag, rows) in batch.tables() {
            let signature = batch.terms.signature(tag);
            let tag = whole.terms.tag(&signature.name, signature.arity);
            let Rows { count, cells } = whole.rows_mut(tag);
            *count += rows.count;
            cells.extend(rows.cells.iter().map(|&cell| translate(cell)));
        }
    }
    pieces
}

/// Reads the rows that start in one of `parts` equal shares of the file.
pub fn read(file: &DataFile, bytes: &[u8], (part, parts): (usize, usize), pool: &Pool) -> Option<Vec<Loaded>> {
    if parts == 1 && (pool.threads() == 1 || bytes.len() < 2 * pool.grain(BYTE_GRAIN)) {
        return None;
    }
    let (mut remainder, mut messages) = (Remainder::new(bytes), Vec::new());
    let dialect = remainder.sniff(file, &mut messages)?;
    remainder.keep_share(part, parts)?;
    let size = (bytes.len() / parts / (PIECES_PER_THREAD * pool.threads())).max(pool.grain(BYTE_GRAIN));
    let size = if remainder.compressed.is_some() { size.min(MOST_BYTES_INFLATED) } else { size };
    let remainder = Mutex::new(remainder);
    let by_thread = pool.map(0..pool.threads(), |_| read_some(file, dialect, &remainder, size));
    let mut pieces: Vec<Piece> = by_thread.into_iter().collect::<Option<Vec<_>>>()?.into_iter().flatten().collect();
    pieces.sort_by_key(|(number, ..)| *number);
    let (mut loaded, found): (Vec<Loaded>, Vec<Lookalikes>) =
        pieces.into_iter().map(|(_, it, found)| (it, found)).unzip();
    let lookalikes = found.into_iter().reduce(Lookalikes::then).unwrap_or_default();
    // The warning about these depends on the rows of the other shares too.
    if parts > 1 && lookalikes.any() {
        return None;
    }
    messages.extend(lookalikes.warnings(file, loaded.iter().map(|piece| &piece.batch)));
    loaded.resize_with(loaded.len().max(1), Loaded::default);
    loaded[0].messages = messages;
    Some(join(loaded))
}
