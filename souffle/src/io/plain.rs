//! Reads the rows that most tables have, of symbols and of integers in decimal or hexadecimal, in one pass.

use slog_formats::{cell_end, leading_digits};
use slog_frontend::batch::Batch;
use slog_frontend::intrinsic::Primitive;
use slog_frontend::term::{StringQueue, Tag, Value};

use super::port::Port;
use crate::syntax::ast::Sort;
use crate::types::Field;

/// So many always fit in a value.
const MOST_DIGITS: usize = 18;
const MOST_HEX_DIGITS: usize = 15;

pub struct Plain {
    /// For each, its type and the byte that ends it.
    columns: Vec<(Primitive, u8)>,
    delimiter: u8,
    has_quotes: bool,
}

/// The number that some bytes start with, and its length.
#[inline]
fn integer(bytes: &[u8], is_signed: bool) -> Option<(Value, usize)> {
    if let Some(digits) = bytes.strip_prefix(b"0x") {
        let digits = digits.iter().take(MOST_HEX_DIGITS).map_while(|&digit| char::from(digit).to_digit(16));
        let (size, count) = digits.fold((0, 0), |(size, count), digit| (16 * size + i64::from(digit), count + 1));
        return Value::int(size).filter(|_| count > 0).map(|value| (value, 2 + count));
    }
    let sign = usize::from(is_signed && bytes.first() == Some(&b'-'));
    let (size, count) = leading_digits(&bytes[sign..]);
    let size = Some(size).filter(|_| (1..=MOST_DIGITS).contains(&count))?;
    Value::int(if sign == 1 { -size } else { size }).map(|value| (value, sign + count))
}

impl Plain {
    /// Unless no row of the port's can be plain.
    pub fn of(port: &Port, columns: &[Field]) -> Option<Self> {
        let &[delimiter @ (b'\t' | b' ' | b',' | b';' | b'|')] = port.delimiter.as_bytes() else { return None };
        let ends = (1..=columns.len()).map(|number| if number < columns.len() { delimiter } else { b'\n' });
        let with_end = |(column, end): (&Field, u8)| match column.of_type.sort {
            Sort::Primitive(primitive) if primitive != Primitive::Float => Some((primitive, end)),
            _ => None,
        };
        let is_direct = !columns.is_empty() && port.columns.iter().copied().eq(0..columns.len());
        let columns = columns.iter().zip(ends).map(with_end).collect::<Option<_>>()?;
        is_direct.then_some(Self { columns, delimiter, has_quotes: port.is_rfc4180 })
    }

    /// Takes up to `most` lines off the text, for as long as they are plain, and returns how many.
    pub fn read_rows(&self, text: &mut &str, (batch, tag): (&mut Batch, Tag), most: usize) -> usize {
        let (mut rows, mut queue) = (std::mem::take(batch.rows_mut(tag)), StringQueue::default());
        let (before, mut row, mut symbols) = (rows.count, Vec::new(), Vec::new());
        while rows.count - before < most
            && let Some(rest) = self.read_row(text, &mut row, &mut symbols)
        {
            let first = rows.cells.count();
            rows.push(&row);
            symbols.iter().for_each(|&(column, it)| queue.push(it, first + column, &mut batch.terms, &mut rows.cells));
            *text = rest;
        }
        queue.finish(&mut batch.terms, &mut rows.cells);
        let count = rows.count - before;
        *batch.rows_mut(tag) = rows;
        count
    }

    /// Fills `row` from the first line, if that is plain, and returns the text after it. Its `symbols` are left to be
    /// interned, each with its column.
    #[inline]
    fn read_row<'a>(
        &self,
        mut text: &'a str,
        row: &mut Vec<Value>,
        symbols: &mut Vec<(usize, &'a str)>,
    ) -> Option<&'a str> {
        row.clear();
        symbols.clear();
        for &(primitive, end) in &self.columns {
            let bytes = text.as_bytes();
            let after = |at: usize| match bytes[at..] {
                [own, ..] if own == end => Some(at + 1),
                [b'\r', b'\n', ..] if end == b'\n' => Some(at + 2),
                _ => None,
            };
            let (value, next) = match primitive {
                Primitive::Symbol if self.has_quotes && text.starts_with('"') => {
                    let close = 1 + memchr::memchr2(b'"', b'\n', &bytes[1..]).filter(|&at| bytes[1 + at] == b'"')?;
                    symbols.push((row.len(), &text[1..close]));
                    (Value::node(0), after(close + 1)?)
                }
                Primitive::Symbol => {
                    let length = cell_end(bytes, self.delimiter)?;
                    symbols.push((row.len(), &text[..length]));
                    (Value::node(0), after(length)?)
                }
                _ => {
                    integer(bytes, primitive == Primitive::Signed).and_then(|(value, at)| Some((value, after(at)?)))?
                }
            };
            row.push(value);
            text = &text[next..];
        }
        Some(text)
    }
}
