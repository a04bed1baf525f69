//! Most values that a lattice is offered are no better than those that it has. Where its keys are single words that lie close,
//! an array of its values turns those away, with one cache miss in place of two, and before they are staged.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use slog_probing::prefetch;

use super::insert::{self, KEY};
use crate::set::{Chunk, NarrowChunk};
use crate::word::{FIRST_KEY, Limb, Width, Word};

const STRIDE: usize = insert::stride(1, Width::Narrow);
/// With more, the array would take more memory than the table does.
const MOST_CELLS_PER_KEY: usize = 8;

pub struct Bounds {
    first_key: Limb,
    /// The merit of a value that each key has had, or 0.
    merits: Box<[AtomicU32]>,
    /// All ones if the least is best.
    flip: u32,
}

impl Bounds {
    /// For the range of some keys, and as much again on either side, unless they lie too far apart.
    pub fn around(keys: impl ExactSizeIterator<Item = Limb> + Clone, prefers_least: bool) -> Option<Self> {
        let (count, least, most) = (keys.len(), keys.clone().min()?, keys.max()?);
        let (span, flip) = (most - least + 1, if prefers_least { u32::MAX } else { 0 });
        (span as usize <= MOST_CELLS_PER_KEY * count).then(|| {
            let first_key = least.saturating_sub(span);
            Self { first_key, merits: bytemuck::zeroed_slice_box((most - first_key) as usize + span as usize), flip }
        })
    }

    #[inline(always)]
    fn cell(&self, key: Limb) -> Option<&AtomicU32> {
        self.merits.get(key.wrapping_sub(self.first_key) as usize)
    }

    /// Only small integers are in the order of their words.
    #[inline(always)]
    fn merit(&self, word: Word) -> Option<u32> {
        (word < FIRST_KEY).then_some(word as u32 ^ self.flip)
    }

    #[inline(always)]
    pub fn note(&self, key: Limb, word: Word) {
        self.cell(key).zip(self.merit(word)).inspect(|(cell, merit)| cell.store(*merit, Relaxed));
    }

    /// The inserts that may improve on what the table has.
    pub fn sieve<'a>(&self, inserts: &[Limb], room: &'a mut Vec<Limb>) -> &'a [Limb] {
        let offers = inserts.as_chunks::<STRIDE>().0;
        offers.iter().filter_map(|offer| self.cell(offer[KEY])).for_each(|cell| prefetch(cell));
        room.resize(room.len().max(inserts.len()), 0);
        let (places, mut count) = (room.as_chunks_mut::<STRIDE>().0, 0);
        for offer in offers {
            let chunk: NarrowChunk = insert::facts(offer);
            let word = chunk.words().next().filter(|_| chunk.mask().is_power_of_two());
            let known = self.cell(offer[KEY]).map_or(0, |cell| cell.load(Relaxed));
            places[count] = *offer;
            count += usize::from(word.and_then(|word| self.merit(word)).unwrap_or(u32::MAX) > known);
        }
        &room[..count * STRIDE]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_offers_that_are_known_to_be_no_better_are_turned_away() {
        let offer = |(key, word): (Limb, Word)| {
            let chunk = NarrowChunk::of(word);
            [chunk as Limb, (chunk >> 32) as Limb, 0, 0, key]
        };
        let offers = [(100, 49), (100, 50), (100, 51), (100, FIRST_KEY), (101, 50), (5, 50), (900, 50)];
        for (prefers_least, better) in [(true, 0), (false, 2)] {
            let (bounds, mut room) = (Bounds::around(100..110, prefers_least).unwrap(), Vec::new());
            [(100, 50), (100, FIRST_KEY + 1), (5, 50), (900, 50)].into_iter().for_each(|it| bounds.note(it.0, it.1));
            let kept = bounds.sieve(offers.map(offer).as_flattened(), &mut room);
            assert_eq!(kept, [better, 3, 4, 5, 6].map(|at| offer(offers[at])).as_flattened());
        }
        assert!(Bounds::around([100, 200].into_iter(), true).is_none());
    }
}
