//! The inner loops of unions, with vector instructions where the processor has them.

use super::chunk::{Chunk, block, with_mask};

#[cfg(target_arch = "x86_64")]
#[inline]
fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")
}

/// The number of words in some chunks.
#[inline]
pub fn count(chunks: &[Chunk]) -> u64 {
    #[inline(always)]
    fn plain(chunks: &[Chunk]) -> u64 {
        chunks.iter().map(|&chunk| u64::from((chunk as u32).count_ones())).sum()
    }
    #[cfg(target_arch = "x86_64")]
    if has_avx2() {
        #[target_feature(enable = "avx2,popcnt")]
        fn wide(chunks: &[Chunk]) -> u64 {
            plain(chunks)
        }
        // SAFETY: the processor has the instructions.
        return unsafe { wide(chunks) };
    }
    plain(chunks)
}

/// Adds chunks to a bitmap, whose number of slots is a power of two.
pub struct DenseUnion<'a> {
    pub slots: &'a mut [Chunk],
    pub stride_bits: u32,
    /// No slot from here on is used.
    pub span: usize,
    /// As long as the chunks. The first `new_count` are the parts of them that were new.
    pub news: &'a mut [std::mem::MaybeUninit<Chunk>],
    pub new_count: usize,
    /// The chunks whose slots have other blocks.
    pub misfits: &'a mut Vec<Chunk>,
}

impl DenseUnion<'_> {
    #[inline]
    pub fn add(&mut self, chunks: &[Chunk]) {
        #[cfg(target_arch = "x86_64")]
        if has_avx2() {
            // SAFETY: the processor has the instructions.
            return unsafe { self.add_by_fours(chunks) };
        }
        chunks.iter().for_each(|&chunk| self.add_one(chunk));
    }

    #[inline(always)]
    fn slot(&self, chunk: Chunk) -> usize {
        (block(chunk) >> self.stride_bits) as usize & (self.slots.len() - 1)
    }

    /// Keeps only what is new, with no branch on that.
    #[inline(always)]
    fn note(&mut self, chunk: Chunk, new: u32) {
        self.news[self.new_count].write(with_mask(chunk, new));
        self.new_count += usize::from(new != 0);
    }

    #[inline(always)]
    fn add_one(&mut self, chunk: Chunk) {
        let at = self.slot(chunk);
        let old = self.slots[at];
        // One branch, which is rarely taken: the slot has another block, and neither is empty.
        if block(old ^ chunk).min(block(old)).min(block(chunk)) != 0 {
            return self.misfits.push(chunk);
        }
        self.note(chunk, (chunk & !old) as u32);
        (self.slots[at], self.span) = (old | chunk, self.span.max(at + 1));
    }

    /// Takes four chunks at a time where their blocks have consecutive slots, as they are when they come from a bitmap.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,popcnt")]
    fn add_by_fours(&mut self, chunks: &[Chunk]) {
        use std::arch::x86_64::*;

        use bytemuck::cast;

        let (fours, rest) = chunks.as_chunks::<4>();
        let step = 1 << (32 + self.stride_bits);
        let (blocks, steps) = (_mm256_set1_epi64x(-1 << 32), _mm256_set_epi64x(3 * step, 2 * step, step, 0));
        for four in fours {
            let at = self.slot(four[0]);
            if let Some(target) = self.slots[at..].first_chunk_mut::<4>() {
                let (given, old): (__m256i, __m256i) = (cast(*four), cast(*target));
                let expected = _mm256_add_epi64(_mm256_set1_epi64x(with_mask(four[0], 0) as i64), steps);
                let misplaced = |lanes| {
                    let is_empty = _mm256_cmpeq_epi64(lanes, _mm256_setzero_si256());
                    _mm256_andnot_si256(is_empty, _mm256_xor_si256(lanes, expected))
                };
                if _mm256_testz_si256(_mm256_or_si256(misplaced(given), misplaced(old)), blocks) != 0 {
                    if _mm256_testc_si256(old, given) == 0 {
                        let before = std::mem::replace(target, cast(_mm256_or_si256(old, given)));
                        four.iter().zip(before).for_each(|(&chunk, old)| self.note(chunk, (chunk & !old) as u32));
                        self.span = self.span.max(at + 4);
                    }
                    continue;
                }
            }
            four.iter().for_each(|&chunk| self.add_one(chunk));
        }
        rest.iter().for_each(|&chunk| self.add_one(chunk));
    }
}
