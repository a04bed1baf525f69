//! The inner loops of unions, with vector instructions where the processor has them.

use super::chunk::Chunk;

#[cfg(target_arch = "x86_64")]
#[inline]
fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")
}

/// The number of words in some chunks.
#[inline]
pub fn count<C: Chunk>(chunks: &[C]) -> u64 {
    #[inline(always)]
    fn plain<C: Chunk>(chunks: &[C]) -> u64 {
        chunks.iter().map(|&chunk| u64::from(chunk.mask().count_ones())).sum()
    }
    #[cfg(target_arch = "x86_64")]
    if has_avx2() {
        #[target_feature(enable = "avx2,popcnt")]
        fn by_vectors<C: Chunk>(chunks: &[C]) -> u64 {
            plain(chunks)
        }
        // SAFETY: the processor has the instructions.
        return unsafe { by_vectors(chunks) };
    }
    plain(chunks)
}

/// Adds chunks to a bitmap, whose number of slots is a power of two.
pub struct DenseUnion<'a, C> {
    pub slots: &'a mut [C],
    pub stride_bits: u32,
    /// No slot from here on is used.
    pub span: usize,
    /// As long as the chunks. The first `new_count` are the parts of them that were new.
    pub news: &'a mut [std::mem::MaybeUninit<C>],
    pub new_count: usize,
    /// The chunks whose slots have other blocks.
    pub misfits: &'a mut Vec<C>,
}

impl<C: Chunk> DenseUnion<'_, C> {
    #[inline]
    pub fn add(&mut self, chunks: &[C]) {
        #[cfg(target_arch = "x86_64")]
        if has_avx2() {
            // SAFETY: the processor has the instructions.
            return unsafe { self.add_by_vectors(chunks) };
        }
        chunks.iter().for_each(|&chunk| self.add_one(chunk));
    }

    #[inline(always)]
    fn slot(&self, chunk: C) -> usize {
        (chunk.low() >> 32 >> self.stride_bits) as usize & (self.slots.len() - 1)
    }

    /// Keeps only what is new, with no branch on that.
    #[inline(always)]
    fn note(&mut self, chunk: C, new: u32) {
        self.news[self.new_count].write(chunk.with_mask(new));
        self.new_count += usize::from(new != 0);
    }

    #[inline(always)]
    fn add_one(&mut self, chunk: C) {
        let at = self.slot(chunk);
        let old = self.slots[at];
        if old.clashes_with(chunk) {
            return self.misfits.push(chunk);
        }
        self.note(chunk, chunk.mask() & !old.mask());
        (self.slots[at], self.span) = (old.union(chunk), self.span.max(at + 1));
    }

    /// Takes a vector of chunks at a time where their blocks have consecutive slots, as they do when they come from a bitmap.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,popcnt")]
    fn add_by_vectors(&mut self, chunks: &[C]) {
        use std::arch::x86_64::*;

        let (lanes, step) = (size_of::<__m256i>() / size_of::<C>(), 1 << (32 + self.stride_bits));
        let is_narrow = lanes == 4;
        let load = |chunks: &[C]| bytemuck::pod_read_unaligned::<__m256i>(bytemuck::cast_slice(chunks));
        let (blocks, steps) = match is_narrow {
            true => (_mm256_set1_epi64x(-1 << 32), _mm256_set_epi64x(3 * step, 2 * step, step, 0)),
            false => (_mm256_set_epi64x(-1, -1 << 32, -1, -1 << 32), _mm256_set_epi64x(0, step, 0, 0)),
        };
        let mut vectors = chunks.chunks_exact(lanes);
        for some in &mut vectors {
            let (at, low, high) = (self.slot(some[0]), some[0].with_mask(0).low() as i64, some[0].high().into());
            if let Some(target) = self.slots.get_mut(at..at + lanes) {
                let (given, old) = (load(some), load(target));
                let first = if is_narrow { _mm256_set1_epi64x(low) } else { _mm256_set_epi64x(high, low, high, low) };
                let misplaced = |vector| {
                    let lows = if is_narrow { vector } else { _mm256_unpacklo_epi64(vector, vector) };
                    let is_empty = _mm256_cmpeq_epi64(lows, _mm256_setzero_si256());
                    _mm256_andnot_si256(is_empty, _mm256_xor_si256(vector, _mm256_add_epi64(first, steps)))
                };
                if _mm256_testz_si256(_mm256_or_si256(misplaced(given), misplaced(old)), blocks) != 0 {
                    if _mm256_testc_si256(old, given) == 0 {
                        target.copy_from_slice(bytemuck::cast_slice(&[_mm256_or_si256(old, given)]));
                        for (&chunk, old) in some.iter().zip(bytemuck::cast_slice::<_, C>(&[old])) {
                            self.note(chunk, chunk.mask() & !old.mask());
                        }
                        self.span = self.span.max(at + lanes);
                    }
                    continue;
                }
            }
            some.iter().for_each(|&chunk| self.add_one(chunk));
        }
        vectors.remainder().iter().for_each(|&chunk| self.add_one(chunk));
    }
}
