//! Reads a plain table, or lines of JSON, on several threads. They take turns to cut off some lines, inflating them if need be, and each then
//! reads its own. Anything unusual makes this give up: the file is then read whole, which also finds what to report.

use std::borrow::Cow;
use std::io::Read;
use std::sync::Mutex;

use slog_frontend::batch::{Batch, Outlet};
use slog_threads::Pool;
use slog_threads::sync::lock;

use crate::decode::{Check, lines, plain_text};
use crate::file::{DataFile, Loaded, Mixture};
use crate::gzip::{self, Inflater};
use crate::table::dialect::{Dialect, sniff};
use crate::table::rows::{Extent, Lookalikes, read_rows};
use crate::table::sample::SAMPLE_ROWS;
use crate::{json, matrix};

/// How many bytes are worth another thread.
const BYTE_GRAIN: usize = 1 << 16;
/// Enough to hold the rows that decide the dialect.
const HEAD_BYTES: usize = 1 << 18;
const MOST_BYTES_INFLATED: usize = 1 << 22;
/// To intern so many again costs more than it gains to keep the rows in order.
const MANY_STRINGS: usize = 1 << 13;

fn line_end(bytes: &[u8], from: usize) -> Option<usize> {
    memchr::memchr2(b'\n', b'\r', bytes.get(from..)?).map(|end| from + end + 1)
}

/// The bytes that no thread has taken yet.
struct Remainder<'a> {
    bytes: Cow<'a, [u8]>,
    compressed: Option<Inflater<'a>>,
    pieces_taken: usize,
    /// Of the pieces that are inflated, it keeps this one of every so many.
    share: (usize, usize),
}

impl<'a> Remainder<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        let compressed = bytes.starts_with(&gzip::MAGIC).then(|| Inflater::new(bytes));
        Self {
            bytes: if compressed.is_some() { Vec::new().into() } else { bytes.into() },
            compressed,
            pieces_taken: 0,
            share: (0, 1),
        }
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
        let head = plain_text(&self.bytes[..end])?;
        let unmarked =
            Some(head.strip_prefix('\u{feff}').unwrap_or(head)).filter(|it| !it.starts_with(matrix::BANNER))?;
        let (dialect, rest) = sniff(file, unmarked, messages).ok()??;
        let has_sample = lines(rest).filter(|line| line.contains(char::is_alphanumeric)).nth(2 * SAMPLE_ROWS).is_some();
        let (start, is_whole) = (head.len() - rest.len(), end <= HEAD_BYTES);
        self.take(start);
        (has_sample || is_whole).then_some(dialect)
    }

    /// Keeps only the lines that start in one of `parts` equal shares. Compressed data must be read from its start, so
    /// there the shares take turns.
    fn keep_share(&mut self, part: usize, parts: usize) {
        let length = self.bytes.len();
        let boundary =
            |part: usize| if part == 0 { 0 } else { line_end(&self.bytes, length * part / parts).unwrap_or(length) };
        let (start, end) = (boundary(part), boundary(part + 1));
        match &mut self.bytes {
            Cow::Borrowed(bytes) => *bytes = &bytes[start..end],
            Cow::Owned(_) => self.share = (part, parts),
        }
    }
}

type Piece = (usize, Loaded, Lookalikes);

/// Lines of JSON have no dialect. A thread's next piece goes on with its last batch if that has so many `strings`.
fn read_some(
    file: &DataFile,
    dialect: Option<&Dialect>,
    remainder: &Mutex<Remainder>,
    (size, strings): (usize, usize),
    check: Check,
) -> Option<Vec<Piece>> {
    let mut pieces = Vec::<Piece>::new();
    loop {
        let mut remainder = lock(remainder);
        let end = remainder.reach(size)?;
        let (number, bytes) = (remainder.pieces_taken, remainder.take(end));
        remainder.pieces_taken += 1;
        let (part, parts) = remainder.share;
        drop(remainder);
        if bytes.is_empty() {
            return Some(pieces);
        }
        if number % parts == part {
            let last = pieces.last_mut().map(|(_, last, _)| last).filter(|it| it.batch.terms.node_count() >= strings);
            let (mut loaded, text) = (last.map(std::mem::take).unwrap_or_default(), plain_text(&bytes)?);
            let lookalikes = match dialect {
                Some(dialect) => read_rows(file, dialect, text, Extent::Piece, &mut loaded.batch, check).ok()?.0,
                None => json::read(file, text, &mut loaded, check, &mut Outlet::default())
                    .ok()
                    .filter(|()| loaded.messages.is_empty())
                    .map(|()| Lookalikes::default())?,
            };
            pieces.push((number, loaded, lookalikes));
        }
    }
}

/// Reads the rows that start in one of `parts` equal shares of the file.
pub fn read(
    file: &DataFile,
    bytes: &[u8],
    (part, parts): (usize, usize),
    pool: &Pool,
    check: Check,
) -> Option<Vec<Loaded>> {
    // Even one thread gains by never holding all that it inflates.
    let may_gain = pool.threads() > 1 || bytes.starts_with(&gzip::MAGIC);
    if parts == 1 && (!may_gain || bytes.len() < 2 * pool.grain(BYTE_GRAIN)) {
        return None;
    }
    let (mut remainder, mut messages) = (Remainder::new(bytes), Vec::new());
    let dialect = if file.is_table() { Some(remainder.sniff(file, &mut messages)?) } else { None };
    remainder.keep_share(part, parts);
    // Each piece keeps its own strings, so there are as few as can be.
    let size = (bytes.len() / parts / pool.threads()).max(pool.grain(BYTE_GRAIN));
    let size = match remainder.share {
        // Ranks must cut alike, whatever threads each has.
        (_, 2..) => (bytes.len() / parts).min(MOST_BYTES_INFLATED),
        _ if remainder.compressed.is_some() => size.min(MOST_BYTES_INFLATED),
        _ => size,
    };
    let (remainder, strings) = (Mutex::new(remainder), if pool.threads() == 1 { 0 } else { pool.grain(MANY_STRINGS) });
    let by_thread =
        pool.map(0..pool.threads(), |_| read_some(file, dialect.as_ref(), &remainder, (size, strings), check));
    let mut pieces: Vec<Piece> = by_thread.into_iter().collect::<Option<Vec<_>>>()?.into_iter().flatten().collect();
    pieces.sort_by_key(|(number, ..)| *number);
    let (loaded, found): (Vec<Loaded>, Vec<Lookalikes>) = pieces.into_iter().map(|(_, it, found)| (it, found)).unzip();
    let lookalikes = found.into_iter().reduce(Lookalikes::then).unwrap_or_default();
    if parts > 1 && loaded.iter().any(|piece| !piece.batch.is_shareable()) {
        return None;
    }
    let mixtures =
        dialect.map(|it| lookalikes.mixtures(file, &it, loaded.iter().map(|piece| &piece.batch))).unwrap_or_default();
    messages.extend(Mixture::warnings(std::slice::from_ref(&mixtures)).into_iter().filter(|_| parts == 1));
    let batches = loaded.into_iter().map(|piece| piece.batch).filter(|batch| !batch.terms.signatures().is_empty());
    let batches = Batch::join(batches.collect(), pool);
    let mut loaded = Vec::from_iter(batches.into_iter().map(|batch| Loaded { batch, ..Loaded::default() }));
    (loaded[0].messages, loaded[0].mixtures) = (messages, mixtures);
    Some(loaded)
}
