//! Which rank owns a fact. Generated code computes the same.
//!
//! The hash of the partition columns picks a bucket, and buckets are dealt to ranks in order. A split bucket is dealt
//! out again, round-robin from its owner, by the hash of all the columns.

use crate::word::Word;

/// Unrelated to the tables' own multiplier, so that a rank's share still fills all of its slots.
pub const MULTIPLIER: u64 = 0x6a09_e667_f3bc_c909;
pub const ROTATION: u32 = 29;
pub const BUCKET_BITS: u32 = 16;
pub const BUCKETS: usize = 1 << BUCKET_BITS;

#[inline]
pub fn hash(words: impl IntoIterator<Item = Word>) -> u64 {
    words.into_iter().fold(0, |hash, word| (hash.rotate_left(ROTATION) ^ u64::from(word)).wrapping_mul(MULTIPLIER))
}

#[inline]
pub fn bucket(hash: u64) -> usize {
    (hash >> (64 - BUCKET_BITS)) as usize
}

#[inline]
pub fn owner(bucket: usize, ranks: usize) -> usize {
    (bucket * ranks) >> BUCKET_BITS
}

#[inline]
pub fn part_owner(bucket_owner: usize, row_hash: u64, ranks: usize) -> usize {
    (bucket_owner + owner(bucket(row_hash), ranks)) % ranks
}
