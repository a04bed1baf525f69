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
    /// The arena outlives the result and its cell, and so does the atom if it is `lasting`.
    unsafe fn new(atom: &[u8], lasting: bool, hash: u64, key: Word, arena: &Bump) -> Self;

    fn key(&self) -> Word;

    fn atom(&self) -> &[u8];

    fn is(&self, atom: &[u8], half: u32) -> bool;

    /// What a page holds for it.
    fn cell(&self) -> u64;

    /// # Safety
    /// It is 0, or what [`Self::cell`] gave, and does not change while the result is used.
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]>;
}

/// Half of the hash is kept, so that growing the index reads no string.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(4))]
pub struct Text {
    /// The address of its bytes, under their number. If that is [`LONG`], the true one comes before them.
    cell: u64,
    key: Word,
    half: u32,
}

const ADDRESS_BITS: u32 = 48;
const LONG: usize = (1 << (u64::BITS - ADDRESS_BITS)) - 1;

/// # Safety
/// `Text::new` made the cell, of bytes that outlive the result.
#[inline]
unsafe fn text_at<'a>(cell: u64) -> &'a [u8] {
    let start = std::ptr::with_exposed_provenance::<u8>((cell % (1 << ADDRESS_BITS)) as usize);
    // SAFETY: the caller's promise.
    unsafe {
        let length = match (cell >> ADDRESS_BITS) as usize {
            LONG => start.cast::<usize>().sub(1).read_unaligned(),
            length => length,
        };
        std::slice::from_raw_parts(start, length)
    }
}

impl Entry for Text {
    #[inline]
    fn hash(&self) -> u32 {
        self.half
    }

    #[inline]
    fn is_vacant(&self) -> bool {
        self.cell == 0
    }
}

impl Listed for Text {
    #[inline]
    unsafe fn new(atom: &[u8], lasting: bool, hash: u64, key: Word, arena: &Bump) -> Self {
        let address = match atom.len() {
            ..LONG if lasting => atom.as_ptr().expose_provenance(),
            ..LONG => arena.alloc_slice_copy(atom).as_ptr().expose_provenance(),
            length => {
                let bytes = arena.alloc_slice_fill_copy(size_of::<usize>() + length, 0);
                let (header, own) = bytes.split_at_mut(size_of::<usize>());
                header.copy_from_slice(&length.to_ne_bytes());
                own.copy_from_slice(atom);
                bytes.as_ptr().expose_provenance() + size_of::<usize>()
            }
        } as u64;
        assert!(address >> ADDRESS_BITS == 0);
        Self { cell: (atom.len().min(LONG) as u64) << ADDRESS_BITS | address, key, half: hash as u32 }
    }

    #[inline]
    fn key(&self) -> Word {
        self.key
    }

    #[inline]
    fn atom(&self) -> &[u8] {
        // SAFETY: `new` made this, of bytes that are still alive.
        unsafe { text_at(self.cell) }
    }

    #[inline]
    fn is(&self, atom: &[u8], half: u32) -> bool {
        self.half == half && self.atom() == atom
    }

    #[inline]
    fn cell(&self) -> u64 {
        self.cell
    }

    #[inline]
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]> {
        // SAFETY: as in `atom`.
        Some(cell.load(Acquire)).filter(|&cell| cell != 0).map(|cell| unsafe { text_at(cell) })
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
    unsafe fn new(atom: &[u8], _: bool, _: u64, key: Word, _: &Bump) -> Self {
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
