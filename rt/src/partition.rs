//! Which rank owns a fact. Generated code computes the same.
//!
//! The hash of the partition columns picks a bucket, and buckets are dealt to ranks in order. A split bucket is dealt
//! out again, by the hash of all the columns.

use crate::word::Word;

/// Unrelated to the tables' own multiplier, so that a rank's share still fills all of its slots.
pub const MULTIPLIER: u64 = 0x6a09_e667_f3bc_c909;
pub const ROTATION: u32 = 29;
pub const BUCKET_BITS: u32 = 16;
pub const BUCKETS: usize = 1 << BUCKET_BITS;
pub const DEAL_BITS: u32 = 7;

#[inline]
pub fn hash(words: impl IntoIterator<Item = Word>) -> u64 {
    words.into_iter().fold(0, |hash, word| (hash.rotate_left(ROTATION) ^ word).wrapping_mul(MULTIPLIER))
}

#[inline]
pub fn bucket(hash: u64) -> usize {
    (hash >> (64 - BUCKET_BITS)) as usize
}

/// The bucket of a block of words. Neighbouring blocks are dealt round the ranks, by their low bits, so that
/// each rank's share is evenly spaced. Now and then the deal starts afresh at random, or a regular column could miss ranks.
#[inline]
pub fn block_bucket(block: u64) -> usize {
    usize::from((block as u16).reverse_bits()) ^ bucket(hash([block >> DEAL_BITS]))
}

/// No rank owns two blocks that differ only in this many low bits.
pub fn stride_bits(ranks: usize) -> u32 {
    ranks.ilog2().min(DEAL_BITS)
}

#[inline]
pub fn owner(bucket: usize, ranks: usize) -> usize {
    (bucket * ranks) >> BUCKET_BITS
}

/// The bucket whose owner has one row of a split bucket.
#[inline]
pub fn part_bucket(bucket: usize, row_bucket: usize) -> usize {
    (bucket + row_bucket) % BUCKETS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stride_of_blocks_has_no_owner_twice() {
        for ranks in 1..=64 {
            let owners: Vec<usize> = (0..1 << 12).map(|block| owner(block_bucket(block), ranks)).collect();
            for stride in owners.chunks(1 << stride_bits(ranks)) {
                assert!(stride.iter().enumerate().all(|(at, own)| !stride[..at].contains(own)), "{ranks}: {stride:?}");
            }
        }
    }
}
