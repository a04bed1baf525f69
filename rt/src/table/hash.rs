//! Hashes keys so that neighbours stay together.

use crate::word::Limb;

pub const HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
pub const HASH_ROTATION: u32 = 26;

/// The low bits of a key's last limb are not hashed but added, so that the keys in one chunk share a cache line or two.
pub const NEIGHBOUR_BITS: u32 = 4;
pub const NEIGHBOUR_MASK: Limb = (1 << NEIGHBOUR_BITS) - 1;

/// A key's hash. Its top bits and the offset say where a search starts, and its low bits tell it from others there.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Hash {
    pub(super) mixed: u64,
    pub(super) offset: u32,
}

impl Hash {
    #[inline(always)]
    pub fn of(key: &[Limb]) -> Self {
        Self::with_neighbours(key, NEIGHBOUR_BITS)
    }

    #[inline(always)]
    pub(super) fn with_neighbours(key: &[Limb], bits: u32) -> Self {
        let Some((last, rest)) = key.split_last() else { return Self::default() };
        let mix = |hash: u64, word| (hash.rotate_left(HASH_ROTATION) ^ u64::from(word)).wrapping_mul(HASH_MULTIPLIER);
        Self { mixed: mix(rest.iter().copied().fold(0, mix), last >> bits), offset: last & ((1 << bits) - 1) }
    }

    /// Among 2 to the power of `bits` places, but for an overrun that is to wrap round.
    #[inline(always)]
    pub(super) fn place(self, bits: u32) -> usize {
        (self.mixed >> (64 - bits)) as usize + self.offset as usize
    }

    /// A number whose low bits tell most keys apart, in one shard too.
    #[inline(always)]
    pub fn digest(self) -> usize {
        (self.mixed >> 40) as usize + self.offset as usize
    }

    /// Which of `count` shards owns the key. Each has its own stretch of the slots, but for searches that run over.
    #[inline(always)]
    pub fn shard(self, count: usize) -> usize {
        (((self.mixed >> 32) * count as u64) >> 32) as usize
    }
}
