//! Turns rows of codes into lines. Values recur, so a thread keeps the short spellings that it has made, and copies them.

use slog_formats::output::Format;

use super::dictionary::Dictionary;

/// So many stay in the second cache.
const MOST_SPELLINGS: usize = 1 << 14;
const LONGEST_KEPT: usize = 27;
const ROOM_AT_ONCE: usize = 1 << 12;

/// Returns where the bytes end.
#[inline(always)]
fn put(out: &mut [u8], at: usize, bytes: &[u8]) -> usize {
    if !bytes.is_empty() {
        out[at..][..bytes.len()].copy_from_slice(bytes);
    }
    at + bytes.len()
}

/// No value is spelt with no bytes, so that marks a free place.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Spelling {
    code: u32,
    length: u8,
    bytes: [u8; LONGEST_KEPT],
}

/// What comes before a line's values, after each but the last, and after that.
type Frame<'a> = (&'a [u8], u8, &'a [u8]);

#[inline(always)]
fn put_known(spellings: &[Spelling], code: u32, out: &mut [u8], at: usize) -> Option<usize> {
    let known =
        Some(&spellings[code as usize & (spellings.len() - 1)]).filter(|it| it.code == code && it.length > 0)?;
    put(out, at, &known.bytes);
    Some(at + usize::from(known.length))
}

#[inline(always)]
fn close(out: &mut [u8], end: usize, frame: Frame, row: &[u32]) -> usize {
    let end = put(out, end - usize::from(!row.is_empty()), frame.2);
    put(out, end, b"\n")
}

/// Returns its length, unless some value has yet to be spelt.
#[inline(always)]
fn known_line(spellings: &[Spelling], frame: Frame, row: &[u32], out: &mut [u8]) -> Option<usize> {
    let mut end = put(out, 0, frame.0);
    for &code in row {
        end = put_known(spellings, code, out, end)?;
        end = put(out, end, &[frame.1]);
    }
    Some(close(out, end, frame, row))
}

#[repr(align(128))]
pub struct Printer<'a> {
    dictionary: &'a Dictionary,
    format: Format,
    name: &'a str,
    arity: usize,
    /// By the low bits of the code.
    spellings: Vec<Spelling>,
    scratch: String,
}

impl<'a> Printer<'a> {
    pub fn new(dictionary: &'a Dictionary, format: Format, name: &'a str, arity: usize) -> Self {
        Self { dictionary, format, name, arity, spellings: Vec::new(), scratch: String::new() }
    }

    /// Appends a line for each row. A row of no values has one code all the same.
    pub fn print(&mut self, codes: &[u32], out: &mut Vec<u8>) {
        let places = (2 * codes.len()).next_power_of_two().min(MOST_SPELLINGS);
        if self.spellings.len() < places {
            self.spellings = vec![Spelling::default(); places];
        }
        let (opening, separator, closing) = self.format.frame(self.name, self.arity);
        let (arity, mut end) = (self.arity, out.len());
        let frame = (opening.as_bytes(), separator as u8, closing.as_bytes());
        // Past `end` there is room for a line of short spellings, so each can be copied at its full size, with no call.
        let room = opening.len() + arity * (LONGEST_KEPT + 1) + closing.len() + 1;
        out.reserve(8 * codes.len());
        for row in self.dictionary.rows(codes, arity.max(1)).map(|row| &row[..arity]) {
            if out.len() < end + room {
                out.resize(end + room + ROOM_AT_ONCE, 0);
            }
            end = match known_line(&self.spellings, frame, row, &mut out[end..]) {
                Some(length) => end + length,
                None => self.new_line(frame, row, out, end, room),
            };
        }
        out.truncate(end);
    }

    /// Returns where it ends. It keeps `room` past that.
    #[inline(never)]
    fn new_line(&mut self, frame: Frame, row: &[u32], out: &mut Vec<u8>, start: usize, room: usize) -> usize {
        let mut end = put(out, start, frame.0);
        for &code in row {
            end = put_known(&self.spellings, code, out, end).unwrap_or_else(|| {
                let text = self.spell(code);
                out.resize(out.len().max(end + text.len() + room), 0);
                put(out, end, text)
            });
            end = put(out, end, &[frame.1]);
        }
        close(out, end, frame, row)
    }

    fn spell(&mut self, code: u32) -> &[u8] {
        let Self { dictionary, format, arity, spellings, scratch, .. } = self;
        scratch.clear();
        format.write_value(scratch, &dictionary.terms, dictionary.entry(code).1, false, *arity == 1);
        if scratch.len() <= LONGEST_KEPT {
            let place = code as usize & (spellings.len() - 1);
            let own = &mut spellings[place];
            (own.code, own.length) = (code, scratch.len() as u8);
            own.bytes[..scratch.len()].copy_from_slice(scratch.as_bytes());
        }
        scratch.as_bytes()
    }
}
