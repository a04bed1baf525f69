//! Neighbouring records often agree in the columns that a link lists them by. Such a *run* is then added as one chunk, by
//! its first record.

use std::ops::Range;

use slog_threads::Pool;

use crate::set::{BLOCK_BITS, Chunk};
use crate::word::{FIRST_WORD, Word};

const BLOCK: u32 = 1 << BLOCK_BITS;
/// How many blocks are worth another thread.
const BLOCK_GRAIN: usize = 1 << 4;

pub struct Runs {
    /// The first record of each. None goes past the end of its block.
    pub firsts: Vec<u32>,
    first_block: u32,
    /// By block, a bit for each record that does not continue a run.
    breaks: Vec<u32>,
}

impl Runs {
    /// For some records of one block, `repeats` has a bit for each that agrees with the one before it, but for the first.
    pub fn new(records: Range<u32>, repeats: impl Fn(Range<u32>) -> u32 + Sync, pool: &Pool) -> Self {
        let blocks = (records.start / BLOCK) as usize..records.end.div_ceil(BLOCK) as usize;
        let find = |blocks: Range<usize>| {
            let (mut firsts, mut breaks) = (Vec::new(), Vec::with_capacity(blocks.len()));
            for start in blocks.map(|block| block as u32 * BLOCK) {
                let own = start.max(records.start)..records.end.min(start + BLOCK);
                let joined = repeats(own.clone()) << (own.start - start);
                let starts = !joined & u32::MAX >> (BLOCK - own.len() as u32) << (own.start - start);
                firsts.extend(u64::from(starts).words().map(|bit| start + bit as u32));
                breaks.push(!joined);
            }
            (firsts, breaks)
        };
        let mut parts = pool.map(pool.cut(blocks.clone(), BLOCK_GRAIN), find).into_iter();
        let (mut firsts, mut breaks) = parts.next().unwrap_or_default();
        for (more_firsts, more_breaks) in parts {
            firsts.extend(more_firsts);
            breaks.extend(more_breaks);
        }
        Self { firsts, first_block: blocks.start as u32, breaks }
    }

    /// The chunk that a word stands for: its run if there are runs, and otherwise just itself.
    #[inline(always)]
    pub(super) fn chunk<C: Chunk>(runs: Option<&Self>, word: Word) -> C {
        let Some(Self { first_block, breaks, .. }) = runs else { return C::of(word) };
        let record = (word - FIRST_WORD) as u32;
        let later = breaks[(record / BLOCK - first_block) as usize] & (u32::MAX - 1) << (record % BLOCK);
        C::of(word).with_mask((later & later.wrapping_neg()).wrapping_sub(1 << (record % BLOCK)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_runs_hold_each_record_once_and_only_with_its_like() {
        for (records, length) in
            [(0..1, 1), (5..6, 9), (0..64, 100), (31..33, 2), (7..1000, 5), (40..999, 1), (3..900, 70)]
        {
            let repeats =
                |own: Range<u32>| own.zip(0..).skip(1).map(|(record, at)| u32::from(record % length > 0) << at).sum();
            let runs = Runs::new(records.clone(), repeats, &Pool::new(3, true));
            let mut found = Vec::new();
            for &first in &runs.firsts {
                let chunk: u64 = Runs::chunk(Some(&runs), Word::from(first) + FIRST_WORD);
                let own = Vec::from_iter(chunk.words().map(|word| (word - FIRST_WORD) as u32));
                assert!(own.iter().all(|record| record / length == first / length));
                assert!(first == records.start || first % length == 0 || first % BLOCK == 0);
                found.extend(own);
            }
            assert_eq!(found, Vec::from_iter(records));
        }
    }
}
