//! The inner loops of unions. They have no branch on whether a chunk is new, which could not be predicted.

use std::mem::MaybeUninit;

use slog_probing::{Avx2, prefetch_to_write};

use super::chunk::Chunk;
use super::view::{Header, Set};

/// A bitmap of no more slots is fetched whole with its header.
const MOST_SLOTS_AT_HAND: usize = 32;
/// Fewer chunks seldom have consecutive blocks.
const FEWEST_BY_VECTORS: usize = 16;
/// Chunks pile up beyond this when they come in the order of the set's own hash. It is then rebuilt with another.
const FARTHEST_FROM_HOME: usize = 256;

/// The number of words in some chunks.
#[inline(always)]
pub fn count<C: Chunk>(chunks: &[C]) -> u64 {
    let mut count = 0;
    for chunk in chunks {
        count += u64::from(chunk.mask().count_ones());
    }
    count
}

/// Adds a chunk to a set on the heap if it fits, and returns the bits that were new.
///
/// # Safety
/// These are the set's slots, and the caller owns it. The chunk is not empty.
#[inline(always)]
pub unsafe fn put<C: Chunk>(set: Set<C>, slots: *mut C, chunk: C) -> Option<u32> {
    let slot = set.seek(slots, chunk);
    // SAFETY: `slot` is one of this set's slots, which follow a header.
    unsafe {
        let (old, header) = (*slot, &mut *slots.cast::<Header>().sub(1));
        if old.clashes_with(chunk) || slot.offset_from(slots) as usize > set.home(chunk) + FARTHEST_FROM_HOME {
            return None;
        }
        header.room = header.room.checked_sub(old.is_empty().into())?;
        header.span = header.span.max(slot.offset_from(slots) as u32 + 1);
        *slot = old.union(chunk);
        Some(chunk.mask() & !old.mask())
    }
}

/// Adds some chunks, of which some may be empty, to one set on the heap.
pub struct Union<'a, C> {
    /// Has room for them all. The first `new_count` are the parts of them that were new.
    news: *mut MaybeUninit<C>,
    new_count: usize,
    /// Those that the set has no room for.
    misfits: &'a mut Vec<C>,
}

/// Its number of slots is a power of two.
struct Bitmap<C> {
    slots: *mut C,
    last: usize,
    /// From the low half of a chunk to its place.
    shift: u32,
    /// No slot from here on is used.
    span: usize,
}

impl<C: Chunk> Bitmap<C> {
    #[inline(always)]
    fn of(set: Set<C>, slots: *mut C) -> Self {
        Self { slots, last: (1 << set.size_bits()) - 1, shift: 32 + set.scheme(), span: set.span().len() }
    }

    #[inline(always)]
    fn place(&self, chunk: C) -> usize {
        (chunk.low() >> self.shift) as usize & self.last
    }
}

impl<C: Chunk> Union<'_, C> {
    /// Makes `news` the parts of the chunks that were new and have fitted, and adds to `misfits` the chunks that have not.
    ///
    /// # Safety
    /// These are the set's slots, and the caller owns it.
    #[inline(always)]
    pub unsafe fn add(
        (set, slots): (Set<C>, *mut C),
        chunks: &[C],
        [news, misfits]: [&mut Vec<C>; 2],
        avx2: Option<Avx2>,
    ) {
        news.clear();
        news.reserve(chunks.len());
        let mut union = Union { news: news.spare_capacity_mut().as_mut_ptr(), new_count: 0, misfits };
        // SAFETY: the caller's promise, and each chunk gives at most one of the news.
        unsafe {
            if set.is_bitmap() && chunks.len() < FEWEST_BY_VECTORS {
                union.add_few_to_bitmap(set, slots, chunks);
            } else if set.is_bitmap() {
                union.add_to_bitmap(set, slots, chunks, avx2);
            } else {
                for &chunk in chunks.iter().filter(|chunk| !chunk.is_empty()) {
                    match put(set, slots, chunk) {
                        Some(new) => union.note(chunk, new),
                        None => union.misfits.push(chunk),
                    }
                }
            }
            news.set_len(union.new_count);
        }
    }

    #[inline(always)]
    unsafe fn note(&mut self, chunk: C, new: u32) {
        // SAFETY: there is room for one from each chunk.
        unsafe { self.news.add(self.new_count).write(MaybeUninit::new(chunk.with_mask(new))) };
        self.new_count += usize::from(new != 0);
    }

    /// Most have nothing new, so a short loop that only reads picks out the others first.
    #[inline(always)]
    unsafe fn add_few_to_bitmap(&mut self, set: Set<C>, slots: *mut C, chunks: &[C]) {
        let (mut bitmap, news) = (Bitmap::of(set, slots), self.news.cast::<C>());
        // SAFETY: each place is one of the slots, and there is room for news from each chunk. None is written before it is read.
        unsafe {
            let mut count = 0;
            for &chunk in chunks {
                let old = *slots.add(bitmap.place(chunk));
                let known = std::hint::select_unpredictable(old.has_block_of(chunk), old.mask(), 0);
                news.add(count).write(chunk);
                count += usize::from(chunk.mask() & !known != 0);
            }
            if count > 0 {
                (0..count).for_each(|at| self.add_each(&mut bitmap, &[news.add(at).read()]));
                (*slots.cast::<Header>().sub(1)).span = bitmap.span as u32;
            }
        }
    }

    /// A bitmap never runs out of room, so that is left alone.
    #[inline(always)]
    unsafe fn add_to_bitmap(&mut self, set: Set<C>, slots: *mut C, mut chunks: &[C], avx2: Option<Avx2>) {
        let mut bitmap = Bitmap::of(set, slots);
        if bitmap.last >= MOST_SLOTS_AT_HAND {
            let spaced = chunks.iter().step_by(32 / size_of::<C>());
            spaced.for_each(|&chunk| prefetch_to_write(slots.wrapping_add(bitmap.place(chunk))));
        }
        #[cfg(target_arch = "x86_64")]
        while let Some((vector, rest)) = chunks.split_at_checked(32 / size_of::<C>()).filter(|_| avx2.is_some()) {
            // SAFETY: the caller's promise, and the processor has the instructions.
            unsafe {
                if !self.add_vector(&mut bitmap, vector) {
                    self.add_each(&mut bitmap, vector);
                }
            }
            chunks = rest;
        }
        // SAFETY: the caller's promise, and a header comes before the slots.
        unsafe {
            self.add_each(&mut bitmap, chunks);
            (*slots.cast::<Header>().sub(1)).span = bitmap.span as u32;
        }
    }

    #[inline(always)]
    unsafe fn add_each(&mut self, bitmap: &mut Bitmap<C>, chunks: &[C]) {
        for &chunk in chunks {
            let at = bitmap.place(chunk);
            // SAFETY: that is one of the slots.
            unsafe {
                let old = *bitmap.slots.add(at);
                if old.clashes_with(chunk) {
                    std::hint::cold_path();
                    self.misfits.push(chunk);
                    continue;
                }
                self.note(chunk, chunk.mask() & !old.mask());
                (*bitmap.slots.add(at), bitmap.span) = (old.union(chunk), bitmap.span.max(at + 1));
            }
        }
    }

    /// Adds a vector of chunks if their blocks have consecutive slots, as they do when they come from a bitmap.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    unsafe fn add_vector(&mut self, bitmap: &mut Bitmap<C>, chunks: &[C]) -> bool {
        use std::arch::x86_64::*;

        /// By a bit for each quarter of a vector, the limbs that bring those quarters to its front.
        static KEEPING: [[u32; 8]; 16] = {
            let (mut table, mut at) = ([[0; 8]; 16], 0);
            while at < 16 * 8 {
                let (kept, limb) = (at / 8, at % 8);
                table[kept][2 * (kept % (1 << (limb / 2))).count_ones() as usize + limb % 2] = limb as u32;
                at += 1;
            }
            table
        };
        let (at, is_narrow) = (bitmap.place(chunks[0]), chunks.len() == 4);
        if at + chunks.len() > bitmap.last + 1 {
            return false;
        }
        let (low, high, step) = (chunks[0].with_mask(0).low() as i64, chunks[0].high().into(), 1 << bitmap.shift);
        // SAFETY: the chunks, the slots from `at` and the room for their news are each as long as a vector.
        unsafe {
            let (masks, blocks) = match is_narrow {
                true => (
                    _mm256_set1_epi64x(u32::MAX.into()),
                    _mm256_add_epi64(_mm256_set1_epi64x(low), _mm256_set_epi64x(3 * step, 2 * step, step, 0)),
                ),
                false => (
                    _mm256_set_epi64x(0, u32::MAX.into(), 0, u32::MAX.into()),
                    _mm256_set_epi64x(high, low + step, high, low),
                ),
            };
            let target = bitmap.slots.add(at).cast::<__m256i>();
            let (given, old) = (_mm256_loadu_si256(chunks.as_ptr().cast()), _mm256_loadu_si256(target));
            macro_rules! is_empty {
                ($vector:expr) => {{
                    let lows = if is_narrow { $vector } else { _mm256_unpacklo_epi64($vector, $vector) };
                    _mm256_cmpeq_epi64(lows, _mm256_setzero_si256())
                }};
            }
            let misplaced = _mm256_or_si256(
                _mm256_andnot_si256(is_empty!(given), _mm256_xor_si256(given, blocks)),
                _mm256_andnot_si256(is_empty!(old), _mm256_xor_si256(old, blocks)),
            );
            if _mm256_testc_si256(masks, misplaced) == 0 {
                return false;
            }
            _mm256_storeu_si256(target, _mm256_or_si256(old, given));
            let news = _mm256_andnot_si256(_mm256_and_si256(old, masks), given);
            let kept = !_mm256_movemask_pd(_mm256_castsi256_pd(is_empty!(_mm256_and_si256(news, masks)))) as usize % 16;
            let news = _mm256_permutevar8x32_epi32(news, _mm256_loadu_si256(KEEPING[kept].as_ptr().cast()));
            _mm256_storeu_si256(self.news.add(self.new_count).cast(), news);
            self.new_count += kept.count_ones() as usize * chunks.len() / 4;
        }
        bitmap.span = bitmap.span.max(at + chunks.len());
        true
    }
}
