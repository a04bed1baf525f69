//! A *block* is a stretch of the file with a checksum. It holds numbers of varying length.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Block {
    pub offset: u64,
    pub length: u64,
    /// Of rows, or of terms.
    pub count: u64,
    pub checksum: u32,
    /// For rows: the lexicon that has their terms.
    #[serde(default)]
    pub lexicon: usize,
}

impl Block {
    pub fn of(bytes: &[u8], offset: u64, count: usize) -> Self {
        Self { offset, length: bytes.len() as u64, count: count as u64, checksum: crc32fast::hash(bytes), lexicon: 0 }
    }
}

#[inline]
pub fn put(out: &mut Vec<u8>, n: i64) {
    let mut buffer = [0; 10];
    out.extend_from_slice(postcard::to_slice(&n, &mut buffer).expect("ten bytes hold any varint"));
}

#[inline]
pub fn take(bytes: &mut &[u8]) -> Option<i64> {
    let (n, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(n)
}
