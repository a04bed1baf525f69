//! Sorts values into the order of output. Comparing two strings misses the cache twice, and real ones share long prefixes.
//! So strings are sorted by a few bytes at a time, which are fetched together and kept beside them.

use slog_frontend::term::{Term, Terms, Value};
use slog_probing::prefetch;
use slog_rt::word::Word;
use slog_threads::Pool;

const BYTES_AT_ONCE: usize = 7;
/// Bounds the recursion. Longer prefixes are quick to compare, beside the misses.
const LONGEST_PREFIX: usize = 1 << 9;
const STRINGS_AHEAD: usize = 16;
/// How many strings are worth another thread.
const STRING_GRAIN: usize = 1 << 10;

/// A value, with what it stands for.
pub type Entry = (Word, Value);

struct Item<'a> {
    /// Some bytes, over how many they are, or over 255 if more follow.
    digit: u64,
    bytes: &'a [u8],
    /// Among the entries.
    place: usize,
}

#[inline]
fn digit(bytes: &[u8]) -> u64 {
    if let Some(&first) = bytes.first_chunk() {
        return u64::from_be_bytes(first) | 0xFF;
    }
    bytes.iter().zip(1..).fold(bytes.len() as u64, |digit, (&byte, at)| digit | u64::from(byte) << (64 - 8 * at))
}

/// They agree in their first `depth` bytes.
fn sort_strings(items: &mut [Item], depth: usize, pool: &Pool) {
    if depth > LONGEST_PREFIX {
        return pool.sort_by(items, |a, b| a.bytes[depth..].cmp(&b.bytes[depth..]));
    }
    let (count, pool) = (items.len(), &pool.worth(items.len(), 2 * STRING_GRAIN));
    pool.for_each(&mut Vec::from_iter(items.chunks_mut(STRING_GRAIN)), |some| {
        for at in 0..some.len() {
            some.get(at + STRINGS_AHEAD).inspect(|later| prefetch(later.bytes[depth..].as_ptr()));
            some[at].digit = digit(&some[at].bytes[depth..]);
        }
    });
    pool.sort_by(items, |a, b| a.digit.cmp(&b.digit));
    let ties = items.chunk_by_mut(|a, b| a.digit == b.digit).filter(|tie| tie.len() > 1 && tie[0].digit as u8 == 0xFF);
    let (large, mut small): (Vec<_>, Vec<_>) = ties.partition(|tie| 2 * pool.threads() * tie.len() > count);
    large.into_iter().for_each(|tie| sort_strings(tie, depth + BYTES_AT_ONCE, pool));
    pool.for_each(&mut small, |tie| sort_strings(tie, depth + BYTES_AT_ONCE, &Pool::default()));
}

pub fn sort(entries: Vec<Entry>, terms: &Terms, pool: &Pool) -> Vec<Entry> {
    let (mut strings, mut others) = (Vec::with_capacity(terms.node_count()), Vec::new());
    for (place, &entry) in entries.iter().enumerate() {
        match terms.get(entry.1) {
            Term::Str(text) => strings.push(Item { digit: 0, bytes: text.as_bytes(), place }),
            _ => others.push(entry),
        }
    }
    sort_strings(&mut strings, 0, pool);
    pool.sort_by(&mut others, |a, b| terms.compare(a.1, b.1));
    let numbers = others.partition_point(|&(_, value)| terms.as_fact(value).is_none());
    others.splice(numbers..numbers, strings.iter().map(|item| entries[item.place]));
    others
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_of_any_length_and_likeness_sort_as_they_compare() {
        let mut terms = Terms::default();
        let mut values = vec![Value::small(3), terms.fact("f", &[]), Value::small(-3)];
        for length in (0..30).chain([LONGEST_PREFIX - 1, LONGEST_PREFIX + 20]) {
            for ending in ["", "\0", "\0\0", "b", "ba", "é", "\u{10FFFF}"] {
                values.push(terms.string(&("a".repeat(length) + ending)));
            }
        }
        values.reverse();
        let mut wanted = Vec::from_iter((0..).zip(values));
        let sorted = [Pool::default(), Pool::new(3, true)].map(|pool| sort(wanted.clone(), &terms, &pool));
        wanted.sort_by(|a, b| terms.compare(a.1, b.1));
        assert_eq!(sorted, [wanted.clone(), wanted]);
    }
}
