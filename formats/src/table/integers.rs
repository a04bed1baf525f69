//! Reads rows of plain integers, which is what most large tables hold. The ends of many cells are found at once, so that
//! no cell waits for the one before.

use slog_frontend::batch::Rows;
use slog_frontend::term::Value;
use slog_probing::prefetch;

use crate::cells::{digit_values, eight_digits};
use crate::marks::{BLOCK_BYTES, non_digits};

/// The cells of so many blocks are found before any is read.
const WINDOW_BYTES: usize = 1 << 12;
/// With more columns, a window might not hold a row.
const MOST_COLUMNS: usize = WINDOW_BYTES / 2 / (MOST_DIGITS + 1);
const MOST_DIGITS: usize = 16;

/// Fills the start of `ends` with the positions of the bytes that are no digits, and returns that part.
#[inline(always)]
fn find_ends<'a>(window: &[u8], ends: &'a mut [u16; WINDOW_BYTES + BLOCK_BYTES]) -> &'a [u16] {
    let mut count = 0;
    for (block, first) in window.as_chunks().0.iter().zip((0..).step_by(BLOCK_BYTES)) {
        let mut marks = non_digits(block);
        let (found, places) = (marks.count_ones() as usize, ends[count..][..BLOCK_BYTES].as_chunks_mut::<8>().0);
        // Eight at a time, so that the number of turns is easy to foresee.
        for places in &mut places[..found.div_ceil(8)] {
            for place in places {
                *place = first + marks.trailing_zeros() as u16;
                marks &= marks.wrapping_sub(1);
            }
        }
        count += found;
    }
    &ends[..count]
}

/// The number in the first so many bytes, which are digits, if that is how it would be written.
#[inline(always)]
fn number(bytes: &[u8; MOST_DIGITS], digits: usize) -> Option<Value> {
    let part = |at: usize, count| Some(eight_digits(digit_values(*bytes[at..].first_chunk()?), count));
    // With no branch on the length, which is hard to foresee.
    let is_padded = (bytes[0] ^ b'0') | u8::from(digits == 1) == 0;
    match digits {
        _ if is_padded => None,
        1..=8 => Some(Value::small(part(0, digits)? as i32)),
        9..=MOST_DIGITS => Value::int(part(0, digits - 8)? * 100_000_000 + part(digits - 8, 8)?),
        _ => None,
    }
}

/// Reads the cells with these ends, each of which must be the `expected` byte. Returns how many are plain.
#[inline(always)]
fn read_cells(window: &[u8; WINDOW_BYTES + MOST_DIGITS], ends: &[u16], expected: &[u8], values: &mut [Value]) -> usize {
    let mut start = 0;
    for (at, ((&end, &expected), value)) in ends.iter().zip(expected).zip(values).enumerate() {
        let end = usize::from(end) % WINDOW_BYTES;
        let cell = window[start % WINDOW_BYTES..].first_chunk().filter(|_| window[end] == expected);
        let Some(number) = cell.and_then(|cell| number(cell, end - start)) else { return at };
        (*value, start) = (number, end + 1);
    }
    ends.len()
}

/// Appends rows until one has anything else, or nearly ends the bytes. Returns how many bytes it took.
pub fn read(bytes: &[u8], separator: u8, width: usize, rows: &mut Rows) -> usize {
    if bytes.len() < WINDOW_BYTES || width > MOST_COLUMNS {
        return 0;
    }
    slog_probing::with_best_instructions(
        #[inline(always)]
        |_| read_windows(bytes, separator, width, rows),
    )
}

#[inline(always)]
fn read_windows(bytes: &[u8], separator: u8, width: usize, rows: &mut Rows) -> usize {
    let mut expected = vec![separator; WINDOW_BYTES];
    expected.chunks_exact_mut(width).for_each(|row| row[width - 1] = b'\n');
    let (mut taken, mut ends, mut values) = (0, [0; _], vec![Value::small(0); WINDOW_BYTES]);
    while let Some(window) = bytes[taken..].first_chunk::<{ WINDOW_BYTES + MOST_DIGITS }>() {
        // The processor does not fetch ahead by itself past the end of a page.
        (WINDOW_BYTES..2 * WINDOW_BYTES).step_by(BLOCK_BYTES).for_each(|at| prefetch(window.as_ptr().wrapping_add(at)));
        let ends = find_ends(&window[..WINDOW_BYTES], &mut ends);
        let plain = read_cells(window, ends, &expected, &mut values);
        let Some(last) = (plain - plain % width).checked_sub(1) else { break };
        rows.cells.extend_from_slice(&values[..=last]);
        (rows.count, taken) = (rows.count + plain / width, taken + usize::from(ends[last]) + 1);
    }
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stops_before_the_first_row_that_is_not_plain() {
        let numbers = Vec::from_iter((0..16).flat_map(|power| [10i64.pow(power) - 1, 10i64.pow(power) + 7]));
        let numbers = numbers.repeat(WINDOW_BYTES / 100);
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
