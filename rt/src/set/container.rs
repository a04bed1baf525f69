//! The ways in which a set lies on the heap, and which of them suits its chunks.

use super::chunk::Chunk;
use super::view::{Header, Set};

/// The sizes of packed sets. With the header, the wall and what the arena adds, each fills a power of two.
pub const PACKED_SLOTS: [usize; 3] = [2, 6, 13];

#[derive(Clone, Copy)]
pub enum Container {
    /// With so many slots.
    Packed(usize),
    /// With 2 to the power of this many home slots.
    Hashed(u32),
    /// As `Hashed`, and its stride.
    Bitmap(u32, u32),
}

impl Container {
    /// For a set on the heap.
    pub fn of<C: Chunk>(set: Set<C>, header: &Header) -> Self {
        match set.size_bits() {
            0 => Self::Packed((header.span + header.room) as usize),
            bits if set.is_bitmap() => Self::Bitmap(bits, set.scheme()),
            bits => Self::Hashed(bits),
        }
    }

    /// The one that suits chunks whose blocks differ. With a stride, a bitmap has one block in every 2 to the power of that.
    pub fn for_chunks<C: Chunk>(chunks: &[C], stride_bits: u32) -> Self {
        let places = chunks.iter().map(|chunk| chunk.block() >> stride_bits);
        let (low, high) = places.fold((u64::MAX, 0), |(low, high), it| (low.min(it), high.max(it)));
        let dense_bits = (high - low + 1).next_power_of_two().ilog2().max(3);
        let hashed_bits = (chunks.len() * 3 / 2 + 1).next_power_of_two().ilog2().max(4);
        match PACKED_SLOTS.iter().find(|&&slots| chunks.len() <= slots) {
            _ if dense_bits <= hashed_bits + 1 => Self::Bitmap(dense_bits, stride_bits),
            Some(&slots) => Self::Packed(slots),
            None => Self::Hashed(hashed_bits),
        }
    }

    /// With the header and the wall.
    #[inline]
    pub fn words<C>(self) -> usize {
        let slots = match self {
            Self::Packed(slots) => slots,
            Self::Hashed(bits) => (1 << bits) + 2 * bits as usize - 4,
            Self::Bitmap(bits, _) => 1 << bits,
        };
        1 + (slots + 1) * size_of::<C>() / 8
    }
}
