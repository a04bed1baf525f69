//! Reads rows of plain integers, which is what most large tables hold. The ends of many cells are found at once, so that
//! no cell waits for the one before.

use slog_frontend::batch::Rows;
use slog_frontend::term::Value;

use crate::cells::{EACH, digit_values, eight_digits};

const BLOCK_BYTES: usize = 64;
const MOST_DIGITS: usize = 16;

/// A bit for each byte that is no digit.
#[inline]
fn non_digits(block: &[u8; BLOCK_BYTES]) -> u64 {
    block.as_chunks().0.iter().rev().fold(0, |marks, &eight| {
        let values = digit_values(eight);
        let tops = (((values & (EACH * 0x7f)) + EACH * 0x76) | values) & (EACH * 0x80);
        marks << 8 | tops.wrapping_mul(0x0002_0408_1020_4081) >> 56
    })
}

/// The number in the first so many bytes, which are digits, if that is how it would be written.
#[inline]
fn number(bytes: &[u8; MOST_DIGITS], digits: usize) -> Option<Value> {
    let part = |at: usize, count| Some(eight_digits(digit_values(*bytes[at..].first_chunk()?), count));
    // With no branch on the length, which is hard to foresee.
    let is_padded = (bytes[0] ^ b'0') | u8::from(digits == 1) == 0;
    Value::int(match digits {
        _ if is_padded => return None,
        1..=8 => part(0, digits)?,
        9..=MOST_DIGITS => part(0, digits - 8)? * 100_000_000 + part(digits - 8, 8)?,
        _ => return None,
    })
}

/// Appends rows until one has anything else, or nearly ends the bytes. Returns how many bytes it took.
pub fn read(bytes: &[u8], separator: u8, width: usize, rows: &mut Rows) -> usize {
    let (mut start, mut row_start, mut cells_left, mut count) = (0, 0, width, rows.count);
    let mut values = [Value::small(0); BLOCK_BYTES];
    for (block, first) in bytes.as_chunks().0.iter().zip((0..).step_by(BLOCK_BYTES)) {
        let (mut ends, mut found) = (non_digits(block), 0);
        while ends != 0 {
            let end = ends.trailing_zeros() as usize;
            let is_separated = block[end] == if cells_left == 1 { b'\n' } else { separator };
            let cell = bytes[start..].first_chunk().filter(|_| is_separated);
            let Some(value) = cell.and_then(|cell| number(cell, first + end - start)) else { break };
            values[found % BLOCK_BYTES] = value;
            (start, ends, cells_left, found) = (first + end + 1, ends & (ends - 1), cells_left - 1, found + 1);
            if cells_left == 0 {
                (row_start, cells_left, count) = (start, width, count + 1);
            }
        }
        rows.cells.extend_from_slice(&values[..found]);
        if ends != 0 {
            break;
        }
    }
    rows.count = count;
    rows.cells.truncate(count * width);
    row_start
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stops_before_the_first_row_that_is_not_plain() {
        let numbers = Vec::from_iter((0..16).flat_map(|power| [10i64.pow(power) - 1, 10i64.pow(power) + 7]));
        let plain = String::from_iter(numbers.chunks(2).map(|row| format!("{},{}\n", row[0], row[1])));
        let oddities =
            ["1,07", "-1,2", "1,", "1", "1,2,3", "1,2\r", "1;2", "1,2.5", "1,é", "1,12345678901234567", "", "/,:"];
        for odd in oddities {
            let mut rows = Rows::default();
            assert_eq!(read(format!("{plain}{odd}\n{plain}").as_bytes(), b',', 2, &mut rows), plain.len(), "{odd}");
            assert_eq!(rows.count, numbers.len() / 2);
            assert!(rows.cells.iter().map(|cell| cell.as_int().unwrap()).eq(numbers.iter().copied()));
        }
    }
}
