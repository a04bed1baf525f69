//! Up to 32 neighbouring words, in one `u64`.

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

/// Appends the slots that are not empty, with no branch to mispredict.
#[inline]
pub fn compact(slots: &[Chunk], out: &mut Vec<Chunk>) {
    let mut end = out.len();
    out.resize(end + slots.len(), 0);
    for &slot in slots {
        out[end] = slot;
        end += usize::from(slot != 0);
    }
    out.truncate(end);
}
