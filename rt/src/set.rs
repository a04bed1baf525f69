//! Sets of words, as hashed bitmaps. The unit of storage and of work is a [`Chunk`]: up to 32 neighbouring words.
//!
//! A set is one `u64`, and its container fits its contents:
//! - one chunk is stored in place;
//! - a few are packed, and searched in order;
//! - many are hashed, with linear probing;
//! - a dense range is a bitmap, in which each block has its own slot.
//!
//! The last three are one layout, so that one probe serves them all: a [`Header`], the slots, then a wall that ends
//! every search.

use crate::arena::Arena;
use crate::buffer::prefetch;
use crate::union::{self, DenseUnion};
use crate::word::Word;

pub const BLOCK_BITS: u32 = 5;

/// The block number in the high half, and one bit for each of its words in the low half.
pub type Chunk = u64;

#[inline]
pub fn chunk_of(word: Word) -> Chunk {
    u64::from(word >> BLOCK_BITS) << 32 | 1 << (word & 31)
}

#[inline]
pub fn block(chunk: Chunk) -> u32 {
    (chunk >> 32) as u32
}

#[inline]
pub fn with_mask(chunk: Chunk, mask: u32) -> Chunk {
    chunk & !0xffff_ffff | u64::from(mask)
}

#[inline]
pub fn words(chunk: Chunk) -> impl Iterator<Item = Word> {
    let rest = |&mask: &u32| Some(mask & (mask - 1)).filter(|&rest| rest != 0);
    let masks = std::iter::successors(Some(chunk as u32).filter(|&mask| mask != 0), rest);
    masks.map(move |mask| block(chunk) << BLOCK_BITS | mask.trailing_zeros())
}

pub const ON_HEAP: u64 = 1 << 63;
pub const ADDRESS: u64 = (1 << 48) - 1;
/// Where the logarithm of the number of home slots is kept, in six bits.
pub const SIZE_SHIFT: u32 = 48;
pub const DENSE: u64 = 1 << 54;
/// Where three bits say how a block finds its slot: an index into [`MULTIPLIERS`], or for a bitmap [`Heap::stride_bits`].
pub const SCHEME_SHIFT: u32 = 55;
pub const WALL: Chunk = (u32::MAX as u64) << 32;

/// Fractions of quadratic irrationals, which spread a run of blocks evenly. There are several because copying one set
/// into another in the order of their common hash would pile its chunks up.
pub static MULTIPLIERS: [u32; 8] =
    [0x9e37_79b9, 0x6a09_e667, 0xbb67_ae85, 0x4d82_b447, 0xa54f_f53b, 0x7311_c281, 0xca91_d87b, 0x47e0_f66b];

const PACKED_SLOTS: usize = 4;

/// Stands just before the first slot.
#[repr(C)]
pub struct Header {
    /// No slot from here on is used.
    pub span: u32,
    /// How many more chunks fit.
    pub room: u32,
}

/// A handle, which the [`Heap`] that made it must outlive. Its holder may retire it sooner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Set(pub(crate) u64);

impl Set {
    pub const EMPTY: Self = Self(0);

    pub fn of(chunk: Chunk) -> Self {
        Self(chunk & !ON_HEAP)
    }

    /// # Safety
    /// The handle is that of a set or a list which outlives every use of the result.
    pub unsafe fn from_handle(handle: u64) -> Self {
        Self(handle)
    }

    /// A set that can only be iterated, over `list`: a count, then that many chunks.
    pub(crate) fn list(list: &[u64]) -> Self {
        Self(ON_HEAP | list[1..].as_ptr() as u64)
    }

    #[inline]
    fn slots(self) -> Option<*mut Chunk> {
        (self.0 & ON_HEAP != 0).then_some((self.0 & ADDRESS) as *mut Chunk)
    }

    fn size_bits(self) -> u32 {
        (self.0 >> SIZE_SHIFT & 63) as u32
    }

    pub fn is_bitmap(self) -> bool {
        self.slots().is_some() && self.0 & DENSE != 0
    }

    fn scheme(self) -> u32 {
        (self.0 >> SCHEME_SHIFT & 7) as u32
    }

    fn allocated_words(self) -> usize {
        let slots = match self.size_bits() {
            0 => PACKED_SLOTS,
            bits if self.0 & DENSE != 0 => 1 << bits,
            bits => (1 << bits) + 2 * bits as usize - 4,
        };
        slots + 2
    }

    /// The slots in use, of which some may be empty.
    #[inline]
    pub fn span(&self) -> &[Chunk] {
        match self.slots() {
            // SAFETY: a handle on the heap points just past a header whose span counts initialised slots.
            Some(slots) => unsafe { std::slice::from_raw_parts(slots, (*slots.cast::<Header>().sub(1)).span as usize) },
            None => std::slice::from_ref(&self.0),
        }
    }

    #[inline]
    pub fn chunks(&self) -> impl Iterator<Item = Chunk> + '_ {
        self.span().iter().copied().filter(|&chunk| chunk as u32 != 0)
    }

    pub fn count(&self) -> u64 {
        union::count(self.span())
    }

    #[inline]
    pub(crate) fn prefetch(self) {
        self.slots().into_iter().for_each(|slots| prefetch(slots.wrapping_sub(1)));
    }

    /// Starts to fetch what adding `chunk` will read.
    #[inline]
    pub(crate) fn prefetch_for(self, chunk: Chunk) {
        self.prefetch();
        self.slots().into_iter().for_each(|slots| prefetch(slots.wrapping_add(self.home(block(chunk)))));
    }

    /// For a set on the heap, the slot at which the search for a block starts.
    #[inline]
    fn home(self, block: u32) -> usize {
        if self.0 & DENSE != 0 {
            return (block >> self.scheme() & ((1 << self.size_bits()) - 1)) as usize;
        }
        let hash = block.wrapping_mul(MULTIPLIERS[self.scheme() as usize]);
        (u64::from(hash) << self.size_bits() >> 32) as usize
    }

    /// The slot that holds `block`, or else the one at which the search for it ends.
    #[inline]
    fn seek(self, slots: *mut Chunk, wanted: u32) -> *mut Chunk {
        // SAFETY: a home is less than the number of slots, and the wall ends the search inside the allocation.
        unsafe {
            let mut slot = slots.add(self.home(wanted));
            while self.0 & DENSE == 0 && block(*slot) != wanted && *slot as u32 != 0 {
                slot = slot.add(1);
            }
            slot
        }
    }

    /// The part of `chunk` that is in the set.
    #[inline]
    pub fn meet(self, chunk: Chunk) -> u32 {
        // SAFETY: `seek` returns a slot of this set.
        let found = self.slots().map_or(self.0, |slots| unsafe { *self.seek(slots, block(chunk)) });
        if block(found) == block(chunk) { (found & chunk) as u32 } else { 0 }
    }

    /// Adds `chunk` if it fits, and returns the bits that were new.
    #[inline]
    pub(crate) fn try_add(&mut self, chunk: Chunk) -> Option<u32> {
        let slot = self.slots().map_or(&raw mut self.0, |slots| self.seek(slots, block(chunk)));
        // SAFETY: `slot` is this handle or one of its slots, and a handle on the heap has a header.
        unsafe {
            let old = *slot;
            if block(old) != block(chunk) {
                if old != 0 {
                    return None;
                }
                if let Some(slots) = self.slots() {
                    let header = &mut *slots.cast::<Header>().sub(1);
                    header.room = header.room.checked_sub(1)?;
                    header.span = header.span.max(slot.offset_from(slots) as u32 + 1);
                }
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
        news.reserve(chunks.len());
        if let Some(first) = self.slots().filter(|_| self.0 & DENSE != 0) {
            // SAFETY: a dense set has a header and that many slots, and `chunks` is not its own span.
            let (header, slots) = unsafe {
                (&mut *first.cast::<Header>().sub(1), std::slice::from_raw_parts_mut(first, 1 << self.size_bits()))
            };
            let stride_bits = self.scheme();
            let slot = |&chunk: &Chunk| first.wrapping_add((block(chunk) >> stride_bits) as usize & (slots.len() - 1));
            chunks.iter().step_by(4).for_each(|chunk| prefetch(slot(chunk)));
            let (span, spare) = (header.span as usize, news.spare_capacity_mut());
            let mut union = DenseUnion { slots, stride_bits, span, news: spare, new_count: 0, misfits: &mut misfits };
            union.add(chunks);
            // A dense set never runs out of room, so that is left alone.
            let new_count = union.new_count;
            header.span = union.span as u32;
            // SAFETY: that many have been written.
            unsafe { news.set_len(new_count) };
        } else {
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
        if !misfits.is_empty() {
            // A gathered list may have a block twice.
            misfits.sort_unstable();
            misfits.dedup_by(|later, kept| {
                block(*later) == block(*kept) && {
                    *kept |= *later;
                    true
                }
            });
            heap.grow(self, &misfits);
            news.append(&mut misfits);
        }
        heap.misfits = misfits;
    }
}

/// Allocates sets. One that is outgrown stays readable until [`Heap::reclaim`], as a kernel may still be iterating it.
#[derive(Default)]
pub struct Heap {
    arena: Arena,
    retired: Vec<Set>,
    scratch: Vec<Chunk>,
    misfits: Vec<Chunk>,
    allocations: u64,
    /// A rank's share of a set may have one block in every 2 to the power of this. Its bitmaps then skip the others.
    pub stride_bits: u32,
    pub bytes: usize,
}

impl Heap {
    /// With a stride, makes a bitmap.
    fn allocate(&mut self, size_bits: u32, stride_bits: Option<u32>) -> Set {
        self.allocations += 1;
        let (dense, scheme) = (stride_bits.is_some(), stride_bits.map_or(self.allocations & 7, u64::from));
        let shape = ON_HEAP | u64::from(size_bits) << SIZE_SHIFT | if dense { DENSE } else { 0 };
        let words = Set(shape).allocated_words();
        let room = match size_bits {
            0 => PACKED_SLOTS as u64,
            _ if dense => 1 << size_bits,
            _ => 3 << (size_bits - 2),
        };
        // SAFETY: that many words have just been allocated, and zeroed.
        let memory = unsafe { std::slice::from_raw_parts_mut(self.arena.allocate(words).as_ptr(), words) };
        (memory[0], memory[words - 1]) = (room << 32, WALL);
        self.bytes += 8 * words;
        Set(shape | scheme << SCHEME_SHIFT | (memory.as_mut_ptr() as u64 + 8))
    }

    /// Moves `set` to the container that suits it once it holds `more`, whose blocks it lacks.
    #[cold]
    pub fn grow(&mut self, set: &mut Set, more: &[Chunk]) {
        let mut chunks = std::mem::take(&mut self.scratch);
        chunks.clear();
        compact(set.span(), &mut chunks);
        chunks.extend_from_slice(more);
        let (low, high) =
            chunks.iter().fold((u32::MAX, 0), |(low, high), &it| (low.min(block(it)), high.max(block(it))));
        let mut stride_bits = self.stride_bits;
        let mut hashed_bits = (chunks.len() * 3 / 2 + 1).next_power_of_two().ilog2().max(4);
        self.retire(*set);
        loop {
            let dense_bits = ((high >> stride_bits) - (low >> stride_bits) + 1).next_power_of_two().ilog2().max(3);
            *set = match () {
                () if chunks.len() <= PACKED_SLOTS => self.allocate(0, None),
                () if dense_bits <= hashed_bits + 1 => self.allocate(dense_bits, Some(stride_bits)),
                () => self.allocate(hashed_bits, None),
            };
            if chunks.iter().all(|&chunk| set.try_add(chunk).is_some()) {
                break;
            }
            self.retire(*set);
            if set.0 & DENSE == 0 { hashed_bits += 1 } else { stride_bits = 0 }
        }
        self.scratch = chunks;
    }

    #[inline]
    pub fn retire(&mut self, set: Set) {
        if set.slots().is_some() {
            self.retired.push(set);
        }
    }

    /// Frees the retired sets. No kernel may be running.
    #[inline]
    pub fn reclaim(&mut self) {
        while let Some(set) = self.retired.pop() {
            self.bytes -= 8 * set.allocated_words();
            // SAFETY: this is what `allocate` made, and each handle is retired once, by its holder.
            unsafe { self.arena.free(((set.0 & ADDRESS) - 8) as *mut u64, set.allocated_words()) };
        }
    }
}

/// Appends the slots that are not empty, with no branch to mispredict.
#[inline]
pub(crate) fn compact(slots: &[Chunk], out: &mut Vec<Chunk>) {
    let mut end = out.len();
    out.resize(end + slots.len(), 0);
    for &slot in slots {
        out[end] = slot;
        end += usize::from(slot != 0);
    }
    out.truncate(end);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// Runs of different strides pass through every container, and every change between them.
        #[test]
        fn agrees_with_a_tree(runs in prop::collection::vec((32u32..1 << 22, 1u32..700, 1u32..300), 1..5), stride_bits in 0u32..3) {
            let (mut heap, mut set, mut model) = (Heap { stride_bits, ..Heap::default() }, Set::EMPTY, BTreeSet::new());
            for word in runs.iter().flat_map(|&(start, stride, count)| (0..count).map(move |at| start + at * stride)) {
                prop_assert_eq!(set.meet(chunk_of(word)) != 0, model.contains(&word));
                prop_assert_eq!(set.add(chunk_of(word), &mut heap) != 0, model.insert(word));
            }
            let mut copy = Set::EMPTY;
            for part in [&set.span()[..set.span().len() / 2], set.span(), set.span()] {
                let (before, mut news) = (copy.count(), Vec::new());
                copy.add_all(part, &mut news, &mut heap);
                prop_assert_eq!(news.iter().copied().flat_map(words).count() as u64, copy.count() - before);
            }
            prop_assert_eq!(&copy.chunks().flat_map(words).collect::<BTreeSet<_>>(), &model);
            heap.retire(copy);
            prop_assert_eq!(set.count(), model.len() as u64);
            prop_assert_eq!(set.chunks().flat_map(words).collect::<BTreeSet<_>>(), model);
            heap.retire(set);
            heap.reclaim();
            prop_assert_eq!(heap.bytes, 0);
        }
    }
}
