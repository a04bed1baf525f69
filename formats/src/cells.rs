//! Splits rows into cells, and gives each cell its value.
//!
//! The `csv` crate would not do: whether a cell was quoted decides its type, and with tabs a stray quote is text.

use std::borrow::Cow;

use slog_frontend::batch::Batch;
use slog_frontend::builtin::Sort;
use slog_frontend::syntax::read_facts;
use slog_frontend::term::{Cells, Terms, Value};
use slog_numbers::{Float, Number};

use crate::decode::first_line;
use crate::marks::cell_end;

/// Starts a cell that holds a value in Slog's own syntax.
pub const ESCAPE: &str = "slog:";
/// The whole row of a fact with no fields.
pub const NO_FIELDS: &str = "slog:()";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Separator {
    Tab,
    Comma,
    Semicolon,
    Spaces,
}

impl Separator {
    pub fn byte(self) -> u8 {
        b"\t,; "[self as usize]
    }

    pub fn name(self) -> &'static str {
        ["tabs", "commas", "semicolons", "spaces"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cell<'a> {
    pub text: Cow<'a, str>,
    pub is_quoted: bool,
}

impl<'a> Cell<'a> {
    pub fn is_blank(&self) -> bool {
        self.text.is_empty() && !self.is_quoted
    }

    pub fn is_integer(&self) -> bool {
        !self.is_quoted && is_integer(&self.text)
    }

    /// Whether it is the whole row of a fact with no fields. Soufflé's spelling counts only where one is `expected`.
    pub fn has_no_fields(&self, expected: bool) -> bool {
        self.text == NO_FIELDS || expected && self.text == "()"
    }

    pub fn number(&self) -> Option<Number> {
        Number::spelt(&self.text).number()
    }

    /// Its text, where its first bytes show that [`Self::value`] is just that string.
    #[inline]
    pub fn plain_text(&self, sort: Sort) -> Option<&'a str> {
        let (Cow::Borrowed(text), Sort::Any | Sort::String) = (&self.text, sort) else { return None };
        let is_special = matches!(text.as_bytes(), [b'0'..=b'9' | b'-' | b'\'', ..]) || text.starts_with(ESCAPE);
        (!is_special).then_some(text)
    }

    /// Unless it is not of that sort.
    pub fn value(&self, sort: Sort, separator: Separator, terms: &mut Terms) -> Option<Value> {
        let text = &*self.text;
        let number = match sort {
            Sort::Number => self.number()?,
            Sort::Integer => self.number().filter(|number| !number.is_float())?,
            Sort::Float => Number::float(self.number().map(Number::to_f64).or_else(|| text.parse().ok())?)?,
            Sort::Any
                if self.is_integer()
                    && let Some(number) = self.number() =>
            {
                number
            }
            Sort::Any | Sort::String => {
                let may_be_escaped = |value: &&str| sort == Sort::Any || value.starts_with('"');
                let is_defused =
                    self.is_quoted && separator != Separator::Tab && text.starts_with('\'') && is_formula(text);
                let escaped = text.strip_prefix(ESCAPE).filter(may_be_escaped).and_then(|value| escaped(value, terms));
                return Some(escaped.unwrap_or_else(|| terms.string(&text[usize::from(is_defused)..])));
            }
        };
        Some(terms.number(number))
    }
}

/// Only the spelling that would be written back: `007` and `+7` are strings.
pub fn is_integer(text: &str) -> bool {
    match text.strip_prefix('-').unwrap_or(text).as_bytes() {
        [b'1'..=b'9', rest @ ..] => rest.iter().all(u8::is_ascii_digit),
        _ => text == "0",
    }
}

/// Such as `12.0`, `1,200` or `007`.
pub fn looks_numeric(text: &str) -> bool {
    let digits = text.trim_start_matches(['-', '+', '.']);
    digits.starts_with(|char: char| char.is_ascii_digit())
        && digits.chars().all(|char| char.is_ascii_digit() || ".,eE+- '_\u{a0}\u{202f}".contains(char))
}

/// Whether a spreadsheet would run this text, were it not for any apostrophes before it.
pub fn is_formula(text: &str) -> bool {
    text.trim_start_matches('\'').trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r'])
}

fn escaped(text: &str, terms: &mut Terms) -> Option<Value> {
    let mut batch = Batch::default();
    text.starts_with(['"', '(', '['])
        .then(|| read_facts(&format!("(cell {text})"), &mut batch, &mut Default::default()).ok())??;
    let [value] = batch.tables().flat_map(|(_, rows)| rows.cells.iter()).collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(terms.absorb(&batch.terms)(value))
}

#[inline]
fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [b'!'..=b'~', .., b'!'..=b'~'] => text,
        _ => text.trim_matches([' ', '\u{a0}']),
    }
}

/// Splits one line at tabs. A quote counts only at both ends of a cell.
pub fn split_line<'a>(text: &'a str, cells: &mut Vec<Cell<'a>>) -> &'a str {
    let (line, rest) = first_line(text);
    cells.clear();
    let mut start = 0;
    let ends = memchr::memchr_iter(b'\t', line.as_bytes()).chain([line.len()]);
    cells.extend(ends.map(|end| trim(&line[std::mem::replace(&mut start, end + 1)..end])).map(|cell| {
        match cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')) {
            Some(inner) if inner.contains('"') && !inner.replace("\"\"", "").contains('"') => {
                Cell { text: inner.replace("\"\"", "\"").into(), is_quoted: true }
            }
            Some(inner) => Cell { text: inner.into(), is_quoted: true },
            None => Cell { text: cell.into(), is_quoted: false },
        }
    }));
    rest
}

/// Splits one row as RFC 4180 says: a quoted cell may hold separators and line ends. Returns the text after it.
pub fn split_quoted<'a>(
    mut text: &'a str,
    separator: Separator,
    cells: &mut Vec<Cell<'a>>,
) -> Result<&'a str, &'static str> {
    cells.clear();
    let ends_cell = |char: char| {
        char == separator.byte() as char
            || matches!(char, '\n' | '\r')
            || (separator == Separator::Spaces && char == '\t')
    };
    let padding: &[char] = if separator == Separator::Tab { &[' '] } else { &[' ', '\t'] };
    loop {
        text = text.trim_start_matches(padding);
        if let Some(mut rest) = text.strip_prefix('"') {
            loop {
                rest = rest.split_once('"').ok_or("a quoted cell is never closed")?.1;
                let Some(more) = rest.strip_prefix('"') else { break };
                rest = more;
            }
            let inner = &text[1..text.len() - rest.len() - 1];
            cells.push(Cell {
                text: if inner.contains('"') { inner.replace("\"\"", "\"").into() } else { inner.into() },
                is_quoted: true,
            });
            text = if separator == Separator::Spaces { rest } else { rest.trim_start_matches(padding) };
            if !text.is_empty() && !text.starts_with(ends_cell) {
                return Err("there is text after a closing quote (inside quotes, write a quote twice)");
            }
        } else {
            let (cell, rest) = text.split_at(text.find(ends_cell).unwrap_or(text.len()));
            if separator != Separator::Spaces || !cell.is_empty() {
                cells.push(Cell { text: trim(cell.trim_end_matches(padding)).into(), is_quoted: false });
            }
            text = rest;
        }
        if text.is_empty() || text.starts_with(['\n', '\r']) {
            return Ok(first_line(text).1);
        }
        text = &text[1..];
    }
}

/// A one in each of eight bytes.
const EACH: u64 = 0x0101_0101_0101_0101;

/// Each digit becomes its value, and any other byte something larger.
#[inline]
pub fn digit_values(bytes: [u8; 8]) -> u64 {
    u64::from_le_bytes(bytes) ^ (EACH * u64::from(b'0'))
}

/// The number that the first so many of those make.
#[inline]
pub fn eight_digits(values: u64, count: usize) -> i64 {
    let digits = values.unbounded_shl(64 - 8 * count as u32);
    // Each product adds a part, scaled, to its neighbour.
    let twos = digits.wrapping_mul(10 << 8 | 1) >> 8 & 0x00ff_00ff_00ff_00ff;
    let fours = twos.wrapping_mul(100 << 16 | 1) >> 16 & 0x0000_ffff_0000_ffff;
    (fours.wrapping_mul(10_000 << 32 | 1) >> 32) as i64
}

/// The number that some bytes start with, wrapped, and how many digits it has. The first eight take no branch.
#[inline]
pub fn leading_digits(bytes: &[u8]) -> (i64, usize) {
    let (mut n, mut count) = (0, 0);
    if let Some(&first) = bytes.first_chunk() {
        let digits = digit_values(first);
        // A byte over 9 gets its top bit. A carry can only spoil those after it.
        count = ((digits.wrapping_add(EACH * 0x76) | digits) & (EACH * 0x80)).trailing_zeros() as usize / 8;
        n = eight_digits(digits, count);
        if count < 8 {
            return (n, count);
        }
    }
    while let Some(digit @ 0..=9) = bytes.get(count).map(|byte| byte.wrapping_sub(b'0')) {
        (n, count) = (n.wrapping_mul(10).wrapping_add(digit.into()), count + 1);
    }
    (n, count)
}

/// Where a cell ends, if its first and last bytes show that it is a string which stands for itself.
#[inline]
fn plain_string(bytes: &[u8], separator: u8) -> Option<usize> {
    let is_plain = |byte: &u8| matches!(byte, b'!' | b'#'..=b'&' | b'('..=b'*' | b'/' | b':'..=b'~' | 0xc3..);
    if !bytes.first().is_some_and(is_plain) || separator == b' ' || bytes.starts_with(ESCAPE.as_bytes()) {
        return None;
    }
    let end = cell_end(bytes, separator)?;
    // The last of a no-break space.
    (!matches!(bytes[..end].last()?, b' ' | b'\t' | 0xa0)).then_some(end)
}

/// The size of a short decimal with no exponent, and its length, from the digits before its point. Both its digits and a
/// power of ten are then exact as doubles, so one division rounds it rightly.
#[inline]
fn short_decimal(bytes: &[u8], (whole, digits): (i64, usize)) -> Option<(f64, usize)> {
    const POWERS: [i64; 16] = {
        let (mut powers, mut at) = ([1; 16], 1);
        while at < powers.len() {
            (powers[at], at) = (10 * powers[at - 1], at + 1);
        }
        powers
    };
    let (fraction, places) = leading_digits(bytes[digits..].strip_prefix(b".")?);
    let length = digits + 1 + places;
    let is_short = (1..POWERS.len()).contains(&(digits + places)) && !matches!(bytes.get(length)?, b'e' | b'E');
    is_short.then(|| ((whole * POWERS[places] + fraction) as f64 / POWERS[places] as f64, length))
}

/// The number that a text starts with, and its length, if that is of this sort and needs no node.
#[inline]
fn plain_number(text: &str, sort: Sort) -> Option<(Value, usize)> {
    let (bytes, sign) = (text.as_bytes(), usize::from(text.starts_with('-')));
    let (n, digits) = leading_digits(&bytes[sign..]);
    if sort == Sort::Float || sort == Sort::Number && bytes.get(sign + digits) == Some(&b'.') {
        if let Some((size, length)) = short_decimal(&bytes[sign..], (n, digits)) {
            return Some((Value::packed(Float::new(if sign == 1 { -size } else { size })?)?, sign + length));
        }
        let is_end = |byte: &u8| !matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E' | b'-' | b'+');
        let length = sign + digits + bytes[sign + digits..].iter().position(is_end)?;
        return Some((Value::packed(Float::new(text[..length].parse().ok()?)?)?, length));
    }
    let is_canonical = (1..=18).contains(&digits) && (bytes[sign] != b'0' || sign + digits == 1);
    let value = Value::int(if sign == 1 { n.wrapping_neg() } else { n })?;
    (is_canonical && sort != Sort::String).then_some((value, sign + digits))
}

/// The fast path: appends a row of plain integers and strings, or of floats where those are wanted. Each string is left for
/// later, with the position of its cell. Returns how many bytes it took.
#[inline]
pub fn plain_row<'a>(
    text: &'a str,
    separator: u8,
    sorts: &[Sort],
    out: &mut Cells,
    strings: &mut Vec<(usize, &'a str)>,
) -> Option<usize> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    for (column, &sort) in sorts.iter().enumerate() {
        let first = at;
        let value = if matches!(sort, Sort::Any | Sort::String) && !matches!(bytes.get(at)?, b'0'..=b'9' | b'-') {
            at += plain_string(&bytes[first..], separator)?;
            strings.push((out.count(), &text[first..at]));
            Value::node(0)
        } else {
            let (value, length) = plain_number(&text[at..], sort)?;
            at += length;
            value
        };
        let end = *bytes.get(at)?;
        if !(if column + 1 < sorts.len() { end == separator } else { matches!(end, b'\n' | b'\r') }) {
            return None;
        }
        out.push(value);
        at += 1;
    }
    (!sorts.is_empty()).then(|| at + usize::from(bytes[at - 1] == b'\r' && bytes.get(at) == Some(&b'\n')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_of_any_length_is_the_nearest_double() {
        let mut state = 1u64;
        for (length, point, _) in (1..=18).flat_map(|n| (0..=n).flat_map(move |at| (0..40).map(move |it| (n, at, it))))
        {
            state = state.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(1);
            let digits = format!("{:019}", state >> 1);
            let (sign, exponent) = (["", "-"][state as usize >> 63], ["", "", "e-3"][(state >> 40) as usize % 3]);
            let text = format!("{sign}{}.{}{exponent}", &digits[1..=point], &digits[point + 1..=length]);
            let wanted = Value::packed(Float::new(text.parse().unwrap()).unwrap()).unwrap();
            assert_eq!(plain_number(&format!("{text}\t12345678"), Sort::Number), Some((wanted, text.len())), "{text}");
        }
        assert_eq!(plain_number(".\t", Sort::Float), None);
    }

    #[test]
    fn digits_end_at_any_other_byte() {
        for (length, end) in (0..=18).flat_map(|length| (0..=255u8).map(move |end| (length, end))) {
            for digits in ["999999999999999999", "102938475601234567"].iter().filter(|_| !end.is_ascii_digit()) {
                for tail in [&b""[..], b"12345678", &[255; 8]] {
                    let bytes = [&digits.as_bytes()[..length], &[end], tail].concat();
                    assert_eq!(leading_digits(&bytes), (digits[..length].parse().unwrap_or(0), length));
                }
            }
        }
    }
}
