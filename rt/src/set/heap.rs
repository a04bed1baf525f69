//! Makes, grows and frees sets.

use super::arena::Arena;
use super::chunk::{Chunk, block, compact, with_mask};
use super::union::DenseUnion;
use super::view::{ADDRESS, DENSE, Header, ON_HEAP, SCHEME_SHIFT, SIZE_SHIFT, Set, WALL};
use crate::buffer::prefetch;

const PACKED_SLOTS: usize = 4;
/// Marks the sets of the heaps that [`Heap::split`] makes. Generated code shifts by the six bits that start with the scheme.
const FROM_SPLIT: u64 = 1 << (SCHEME_SHIFT + 6);

/// A set that lies in a record, which is aligned only to a word. Zero is the empty set. Its holder keeps it with the
/// heap that made it, or with the one part of that heap which took it over, and drops both together.
#[derive(Default)]
#[repr(C, packed(4))]
pub struct OwnedSet(u64);

impl OwnedSet {
    /// A set of no block that a word can have, for a holder to give a meaning to.
    pub const MARK: Self = Self(u64::MAX >> 1);

    #[inline]
    pub fn view(&self) -> Set<'_> {
        // SAFETY: the set lives, and changes only through `&mut self`.
        unsafe { Set::from_handle(self.0) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn is_mark(&self) -> bool {
        self.0 == Self::MARK.0
    }

    /// Adds `chunk` if it fits, and returns the bits that were new.
    #[inline]
    pub fn try_add(&mut self, chunk: Chunk) -> Option<u32> {
        let Some(slots) = self.view().slots() else {
            let old = self.0;
            if old != 0 && block(old) != block(chunk) {
                return None;
            }
            self.0 = old | chunk;
            return Some((chunk & !old) as u32);
        };
        let slot = self.view().seek(slots, block(chunk));
        // SAFETY: `slot` is one of this set's slots, which follow a header.
        unsafe {
            let old = *slot;
            if block(old) != block(chunk) {
                if old != 0 {
                    return None;
                }
                let header = &mut *slots.cast::<Header>().sub(1);
                header.room = header.room.checked_sub(1)?;
                header.span = header.span.max(slot.offset_from(slots) as u32 + 1);
            }
            *slot = old | chunk;
            Some((chunk & !old) as u32)
        }
    }

    /// Returns the bits that were new.
    #[inline]
    pub fn add(&mut self, chunk: Chunk, heap: &mut Heap) -> u32 {
        self.try_add(chunk).unwrap_or_else(|| {
            heap.grow(self, &[chunk]);
            chunk as u32
        })
    }

    /// Adds chunks, of which some may be empty, and leaves in `news` the parts of them that were new.
    pub fn add_all(&mut self, chunks: &[Chunk], news: &mut Vec<Chunk>, heap: &mut Heap) {
        let mut misfits = std::mem::take(&mut heap.misfits);
        news.clear();
        if self.view().is_bitmap() {
            self.add_to_bitmap(chunks, news, &mut misfits);
        } else {
            self.add_each(chunks, news, &mut misfits);
        }
        if !misfits.is_empty() {
            // A gathered list may have a block twice.
            misfits.sort_unstable();
            misfits.dedup_by(|later, kept| {
                let is_same = block(*later) == block(*kept);
                *kept |= if is_same { *later } else { 0 };
                is_same
            });
            heap.grow(self, &misfits);
            news.append(&mut misfits);
        }
        heap.misfits = misfits;
    }

    #[inline]
    fn add_to_bitmap(&mut self, chunks: &[Chunk], news: &mut Vec<Chunk>, misfits: &mut Vec<Chunk>) {
        let (first, stride_bits) = ((self.0 & ADDRESS) as *mut Chunk, self.view().scheme());
        let size = 1 << self.view().size_bits();
        // SAFETY: a bitmap has a header and that many slots, which nothing else borrows while its owner is.
        let (header, slots) =
            unsafe { (&mut *first.cast::<Header>().sub(1), std::slice::from_raw_parts_mut(first, size)) };
        for &chunk in chunks.iter().step_by(4) {
            prefetch(first.wrapping_add((block(chunk) >> stride_bits) as usize & (size - 1)));
        }
        news.reserve(chunks.len());
        let (span, spare) = (header.span as usize, news.spare_capacity_mut());
        let mut union = DenseUnion { slots, stride_bits, span, news: spare, new_count: 0, misfits };
        union.add(chunks);
        // A bitmap never runs out of room, so that is left alone.
        let new_count = union.new_count;
        header.span = union.span as u32;
        // SAFETY: that many have been written.
        unsafe { news.set_len(new_count) };
    }

    #[inline]
    fn add_each(&mut self, chunks: &[Chunk], news: &mut Vec<Chunk>, misfits: &mut Vec<Chunk>) {
        news.resize(chunks.len(), 0);
        let mut new_count = 0;
        for &chunk in chunks.iter().filter(|&&chunk| chunk != 0) {
            let Some(new) = self.try_add(chunk) else {
                misfits.push(chunk);
                continue;
            };
            news[new_count] = with_mask(chunk, new);
            new_count += usize::from(new != 0);
        }
        news.truncate(new_count);
    }
}

fn allocated_words(size_bits: u32, is_bitmap: bool) -> usize {
    let slots = match size_bits {
        0 => PACKED_SLOTS,
        bits if is_bitmap => 1 << bits,
        bits => (1 << bits) + 2 * bits as usize - 4,
    };
    slots + 2
}

/// Allocates sets. One that is outgrown stays readable until [`Heap::reclaim`], as a kernel may still be iterating it.
#[derive(Default)]
pub struct Heap {
    arena: Arena,
    /// What this heap's handles have of [`FROM_SPLIT`].
    mark: u64,
    retired: Vec<OwnedSet>,
    scratch: Vec<Chunk>,
    misfits: Vec<Chunk>,
    allocations: u64,
    /// A rank's share of a set may have one block in every 2 to the power of this. Its bitmaps then skip the others.
    pub stride_bits: u32,
    pub bytes: usize,
}

impl Heap {
    /// Heaps that take this one's sets over, each of them any. They keep its memory alive, but never use it again.
    pub fn split(mut self, count: usize) -> Vec<Self> {
        assert_eq!(self.mark, 0, "a heap is split once");
        self.reclaim();
        let part = |at| Self {
            arena: self.arena.sibling(),
            mark: FROM_SPLIT,
            stride_bits: self.stride_bits,
            bytes: if at == 0 { self.bytes } else { 0 },
            ..Self::default()
        };
        (0..count).map(part).collect()
    }

    /// With a stride, makes a bitmap.
    fn allocate(&mut self, size_bits: u32, stride_bits: Option<u32>) -> OwnedSet {
        self.allocations += 1;
        let (is_bitmap, scheme) = (stride_bits.is_some(), stride_bits.map_or(self.allocations & 7, u64::from));
        let words = allocated_words(size_bits, is_bitmap);
        let room = match size_bits {
            0 => PACKED_SLOTS as u64,
            _ if is_bitmap => 1 << size_bits,
            _ => 3 << (size_bits - 2),
        };
        // SAFETY: that many words have just been allocated, and zeroed.
        let memory = unsafe { std::slice::from_raw_parts_mut(self.arena.allocate(words).as_ptr(), words) };
        (memory[0], memory[words - 1]) = (room << 32, WALL);
        self.bytes += 8 * words;
        let shape = u64::from(size_bits) << SIZE_SHIFT | scheme << SCHEME_SHIFT | if is_bitmap { DENSE } else { 0 };
        OwnedSet(ON_HEAP | self.mark | shape | (memory.as_mut_ptr() as u64 + 8))
    }

    /// Moves `set` to the container that suits it once it holds `more`, whose blocks it lacks.
    #[cold]
    fn grow(&mut self, set: &mut OwnedSet, more: &[Chunk]) {
        let mut chunks = std::mem::take(&mut self.scratch);
        chunks.clear();
        compact(set.view().span(), &mut chunks);
        chunks.extend_from_slice(more);
        let (low, high) =
            chunks.iter().fold((u32::MAX, 0), |(low, high), &it| (low.min(block(it)), high.max(block(it))));
        let mut stride_bits = self.stride_bits;
        let mut hashed_bits = (chunks.len() * 3 / 2 + 1).next_power_of_two().ilog2().max(4);
        loop {
            let dense_bits = ((high >> stride_bits) - (low >> stride_bits) + 1).next_power_of_two().ilog2().max(3);
            let larger = match () {
                () if chunks.len() <= PACKED_SLOTS => self.allocate(0, None),
                () if dense_bits <= hashed_bits + 1 => self.allocate(dense_bits, Some(stride_bits)),
                () => self.allocate(hashed_bits, None),
            };
            self.retire(std::mem::replace(set, larger));
            if chunks.iter().all(|&chunk| set.try_add(chunk).is_some()) {
                break;
            }
            if set.view().is_bitmap() { stride_bits = 0 } else { hashed_bits += 1 }
        }
        self.scratch = chunks;
    }

    #[inline]
    pub fn retire(&mut self, set: OwnedSet) {
        if set.0 & (ON_HEAP | FROM_SPLIT) == ON_HEAP | self.mark {
            self.retired.push(set);
        }
    }

    /// Frees the retired sets.
    #[inline]
    pub fn reclaim(&mut self) {
        while let Some(set) = self.retired.pop() {
            let words = allocated_words(set.view().size_bits(), set.view().is_bitmap());
            self.bytes -= 8 * words;
            // SAFETY: this is what `allocate` made, and its only owner has given it up.
            unsafe { self.arena.free(((set.0 & ADDRESS) - 8) as *mut u64, words) };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::super::chunk::{chunk_of, words};
    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// Runs of different strides pass through every container, and every change between them.
        #[test]
        fn agrees_with_a_tree(runs in prop::collection::vec((32u32..1 << 22, 1u32..700, 1u32..300), 1..5), stride_bits in 0u32..3) {
            let (mut heap, mut set, mut model) = (Heap { stride_bits, ..Heap::default() }, OwnedSet::default(), BTreeSet::new());
            for word in runs.iter().flat_map(|&(start, stride, count)| (0..count).map(move |at| start + at * stride)) {
                prop_assert_eq!(set.view().meet(chunk_of(word)) != 0, model.contains(&word));
                prop_assert_eq!(set.add(chunk_of(word), &mut heap) != 0, model.insert(word));
            }
            let (mut copy, view) = (OwnedSet::default(), set.view());
            for part in [&view.span()[..view.span().len() / 2], view.span(), view.span()] {
                let (before, mut news) = (copy.view().count(), Vec::new());
                copy.add_all(part, &mut news, &mut heap);
                prop_assert_eq!(news.iter().copied().flat_map(words).count() as u64, copy.view().count() - before);
            }
            prop_assert_eq!(&copy.view().chunks().flat_map(words).collect::<BTreeSet<_>>(), &model);
            heap.retire(copy);
            prop_assert_eq!(view.count(), model.len() as u64);
            prop_assert_eq!(view.chunks().flat_map(words).collect::<BTreeSet<_>>(), model);
            heap.retire(set);
            heap.reclaim();
            prop_assert_eq!(heap.bytes, 0);
        }
    }
}
