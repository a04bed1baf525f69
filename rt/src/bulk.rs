//! Adds many rows to one table at once, as loading does.

use crate::set::{Chunk, block, chunk_of};
use crate::table::{Hash, Table, hash};
use crate::word::Word;

const AT_ONCE: usize = 64;
/// Bounds the memory for sorting.
const MOST_ROWS_SORTED: usize = 1 << 23;

impl Table {
    /// Starts to fetch the slots of some keys, which lie end to end, and then their records, so that all wait together.
    #[inline]
    fn prefetch_records(&self, keys: &[Word], hashes: &mut [Hash]) {
        for (at, own) in hashes.iter_mut().enumerate() {
            *own = hash(&keys[at * self.shape.width..][..self.shape.width]);
            self.prefetch_slots(*own);
        }
        hashes.iter().filter_map(|&hash| self.guess(hash)).for_each(|record| self.prefetch(record));
    }

    /// Adds a word to a key's set for each of some rows: `row` appends the key, and returns the word. The words are
    /// sorted by record first, so that each set is made once, at its size, and next to the one before.
    pub fn insert_rows(&mut self, rows: std::ops::Range<usize>, mut row: impl FnMut(usize, &mut Vec<Word>) -> Word) {
        let (width, mut hashes) = (self.shape.width, [Hash::default(); AT_ONCE]);
        let (mut keys, mut chunks) = (Vec::new(), Vec::<Chunk>::new());
        for first in rows.clone().step_by(MOST_ROWS_SORTED) {
            let mut members = vec![(0, 0); MOST_ROWS_SORTED.min(rows.end - first)];
            for (some, first) in members.chunks_mut(AT_ONCE).zip((first..).step_by(AT_ONCE)) {
                keys.clear();
                some.iter_mut().zip(first..).for_each(|((_, word), at)| *word = row(at, &mut keys));
                self.prefetch_records(&keys, &mut hashes[..some.len()]);
                for (at, (record, _)) in some.iter_mut().enumerate() {
                    *record = self.upsert_hashed(&keys[at * width..][..width], hashes[at]);
                }
            }
            if !members.is_sorted_by_key(|&(record, _)| record) {
                radsort::sort_by_key(&mut members, |&(record, _)| record);
            }
            for group in members.chunk_by(|a, b| a.0 == b.0) {
                chunks.clear();
                for chunk in group.iter().map(|&(_, word)| chunk_of(word)) {
                    match chunks.last_mut().filter(|last| block(**last) == block(chunk)) {
                        Some(last) => *last |= chunk,
                        None => chunks.push(chunk),
                    }
                }
                self.add_slice(group[0].0, &chunks);
            }
        }
    }
}
