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
        let (arity, mask, mut end) = (self.arity, self.spellings.len() - 1, out.len());
        // Past `end` there is room for a line of short spellings, so each can be copied at its full size, with no call.
        let room = opening.len() + arity * (LONGEST_KEPT + 1) + closing.len() + 1;
        out.reserve(8 * codes.len());
        for row in codes.chunks_exact(arity.max(1)) {
            if out.len() < end + room {
                out.resize(end + room + ROOM_AT_ONCE, 0);
            }
            end = put(out, end, opening.as_bytes());
            for &code in &row[..arity] {
                end = match &self.spellings[code as usize & mask] {
                    known if known.code == code && known.length > 0 => {
                        put(out, end, &known.bytes);
                        end + usize::from(known.length)
                    }
                    _ => {
                        let text = self.spell(code);
                        out.resize(out.len().max(end + text.len() + room), 0);
                        put(out, end, text)
                    }
                };
                end = put(out, end, &[separator as u8]);
            }
            end = put(out, end - usize::from(arity > 0), closing.as_bytes());
            end = put(out, end, b"\n");
        }
        out.truncate(end);
    }

    #[inline(never)]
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
