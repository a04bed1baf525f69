//! How the index of atoms holds a string, and how it holds a number.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use bumpalo::Bump;
use bytemuck::Zeroable;
use rustc_hash::FxBuildHasher;
use slog_probing::Entry;

use crate::word::Word;

#[inline]
pub fn hash(atom: &[u8]) -> u64 {
    FxBuildHasher.hash_one(atom)
}

/// What the index holds for one atom.
pub trait Listed: Entry + Send + Sync {
    /// # Safety
    /// The arena outlives the result, and its cell.
    unsafe fn new(atom: &[u8], hash: u64, key: Word, arena: &Bump) -> Self;

    fn key(&self) -> Word;

    fn atom(&self) -> &[u8];

    fn is(&self, atom: &[u8], half: u32) -> bool;

    /// What a page holds for it.
    fn cell(&self) -> u64;

    /// # Safety
    /// It is 0, or what [`Self::cell`] gave, and does not change while the result is used.
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]>;
}

/// Leads to a string's key in eight bytes, its length in four, and its bytes, in the arena of some thread. Half of the
/// hash is kept, so that growing the index reads no string.
#[derive(Clone, Copy, Zeroable)]
pub struct Text {
    address: usize,
    half: u32,
}

/// # Safety
/// `Text::new` wrote it, in an arena that outlives the result.
#[inline]
unsafe fn text_at<'a>(address: usize) -> &'a [u8] {
    let start = std::ptr::with_exposed_provenance::<u8>(address);
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start.add(12), u32::from_le_bytes(*start.add(8).cast()) as usize) }
}

impl Entry for Text {
    #[inline]
    fn hash(&self) -> u32 {
        self.half
    }

    #[inline]
    fn is_vacant(&self) -> bool {
        self.address == 0
    }
}

impl Listed for Text {
    #[inline]
    unsafe fn new(atom: &[u8], hash: u64, key: Word, arena: &Bump) -> Self {
        let bytes = arena.alloc_slice_fill_copy(12 + atom.len(), 0);
        bytes[..8].copy_from_slice(&key.to_le_bytes());
        bytes[8..12].copy_from_slice(&u32::try_from(atom.len()).expect("a string is under 4 GB").to_le_bytes());
        bytes[12..].copy_from_slice(atom);
        Self { address: bytes.as_ptr().expose_provenance(), half: hash as u32 }
    }

    #[inline]
    fn key(&self) -> Word {
        // SAFETY: `new` wrote this, in an arena that is still alive.
        Word::from_le_bytes(unsafe { *std::ptr::with_exposed_provenance(self.address) })
    }

    #[inline]
    fn atom(&self) -> &[u8] {
        // SAFETY: as in `key`.
        unsafe { text_at(self.address) }
    }

    #[inline]
    fn is(&self, atom: &[u8], half: u32) -> bool {
        self.half == half && self.atom() == atom
    }

    #[inline]
    fn cell(&self) -> u64 {
        self.address as u64
    }

    #[inline]
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]> {
        // SAFETY: as in `key`.
        Some(cell.load(Acquire) as usize).filter(|&address| address != 0).map(|address| unsafe { text_at(address) })
    }
}

/// A number's eight bytes lie in the index and in the page themselves, which saves a cache miss each way.
#[derive(Clone, Copy, Zeroable)]
pub struct Numeral {
    bytes: [u8; 8],
    key: Word,
}

impl Entry for Numeral {
    #[inline]
    fn hash(&self) -> u32 {
        hash(&self.bytes) as u32
    }

    #[inline]
    fn is_vacant(&self) -> bool {
        self.key == 0
    }
}

impl Listed for Numeral {
    #[inline]
    unsafe fn new(atom: &[u8], _: u64, key: Word, _: &Bump) -> Self {
        Self { bytes: atom.try_into().expect("a number has eight bytes"), key }
    }

    #[inline]
    fn key(&self) -> Word {
        self.key
    }

    #[inline]
    fn atom(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    fn is(&self, atom: &[u8], _: u32) -> bool {
        atom.first_chunk() == Some(&self.bytes)
    }

    #[inline]
    fn cell(&self) -> u64 {
        u64::from_ne_bytes(self.bytes)
    }

    #[inline]
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]> {
        // SAFETY: the caller's promise.
        Some(unsafe { &*cell.as_ptr().cast::<[u8; 8]>() })
    }
}
