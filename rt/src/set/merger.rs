//! Merges the chunks of many small sets, with no branch on whether a block has been met.
//!
//! Each block has a cell. Two that want the same one take turns, so the result may have a block twice.

use super::chunk::{Chunk, Scratch};
use super::view::Set;

const CELL_BITS: u32 = 12;
const CELLS: usize = 1 << CELL_BITS;

#[derive(Default)]
pub struct Merger {
    cells: Scratch,
    /// The first `used_count` are the cells that are not empty, and one more may be written.
    used: Vec<u16>,
    used_count: usize,
    /// The chunks that have lost their cells.
    displaced: Scratch,
    recent: Recent,
}

/// The handles of the last few interned sets that have been merged.
type Recent = [u64; 4];

/// A merger at work on one width of chunk.
pub struct Merging<'a, C> {
    cells: &'a mut [C; CELLS],
    used: &'a mut [u16; 2 * CELLS],
    used_count: usize,
    displaced: &'a mut Vec<C>,
    recent: &'a mut Recent,
}

impl Merger {
    #[inline(always)]
    pub fn with<C: Chunk>(&mut self, work: impl FnOnce(&mut Merging<C>)) {
        let cells = self.cells.get();
        if cells.is_empty() {
            cells.resize(CELLS, C::default());
            self.used.resize(2 * CELLS, 0);
        }
        let (Some(cells), Some(used)) = (cells.first_chunk_mut(), self.used.first_chunk_mut()) else { return };
        let mut merging = Merging {
            cells,
            used,
            used_count: self.used_count,
            displaced: self.displaced.get(),
            recent: &mut self.recent,
        };
        work(&mut merging);
        self.used_count = merging.used_count;
    }

    /// How many chunks it holds.
    #[inline]
    pub fn count<C: Chunk>(&mut self) -> usize {
        self.used_count + self.displaced.get::<C>().len()
    }

    /// Hands over its chunks, and is empty again.
    #[inline]
    pub fn drain<C: Chunk>(&mut self, mut take: impl FnMut(C)) {
        let cells = self.cells.get::<C>();
        self.recent = Recent::default();
        for &at in &self.used[..std::mem::take(&mut self.used_count)] {
            take(std::mem::take(&mut cells[usize::from(at)]));
        }
        self.displaced.get().drain(..).for_each(take);
    }
}

impl<C: Chunk> Merging<'_, C> {
    /// Whether it is known to have a set's chunks already. If not, the caller must add them.
    #[inline(always)]
    pub fn is_repeat(&mut self, set: Set<C>) -> bool {
        let (low, [a, b, c, d]) = (set.handle().low(), *self.recent);
        let is_repeat = (low == a) | (low == b) | (low == c) | (low == d);
        if !is_repeat && set.is_interned() {
            *self.recent = [low, a, b, c];
        }
        is_repeat
    }

    /// The chunk may be empty.
    #[inline(always)]
    pub fn add(&mut self, chunk: C) {
        // The high bits too, since keys come in pages.
        let at = (chunk.block() + (chunk.block() >> CELL_BITS)) as usize % CELLS;
        let old = self.cells[at];
        if old.clashes_with(chunk) {
            self.displaced.push(old);
            self.cells[at] = chunk;
            return;
        }
        self.used[self.used_count % (2 * CELLS)] = at as u16;
        self.used_count += usize::from(old.is_empty() & !chunk.is_empty());
        self.cells[at] = old.union(chunk);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::chunk::WideChunk;
    use super::*;

    #[test]
    fn no_word_is_lost_when_blocks_want_the_same_cell() {
        let mut merger = Merger::default();
        for step in [1, 31, 32, 4095 << 5, 1 << 32] {
            let words = BTreeSet::from_iter((1..9000).map(|at| 32 + at * step));
            for _ in 0..2 {
                merger.with(|merging| {
                    let chunks = words.iter().flat_map(|&word| [WideChunk::of(word), WideChunk::default()]);
                    chunks.for_each(|chunk| merging.add(chunk));
                });
            }
            let (count, mut merged) = (merger.count::<WideChunk>(), Vec::new());
            merger.drain(|chunk: WideChunk| merged.push(chunk));
            assert_eq!((merged.len(), merger.count::<WideChunk>()), (count, 0));
            assert!(merged.iter().all(|chunk| !chunk.is_empty()) && (step > 1 || count == 9000 / 32 + 1));
            assert_eq!(BTreeSet::from_iter(merged.into_iter().flat_map(Chunk::words)), words);
        }
    }
}
