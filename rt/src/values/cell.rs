//! How a *cell* of 64 bits holds a string, and how it holds a number.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use bumpalo::Bump;
use rustc_hash::FxBuildHasher;

#[inline]
pub fn hash(atom: &[u8]) -> u64 {
    FxBuildHasher.hash_one(atom)
}

pub trait Encoding {
    /// # Safety
    /// The arena outlives the result, and so does the atom if it is `lasting`.
    unsafe fn cell(atom: &[u8], lasting: bool, arena: &Bump) -> u64;

    /// # Safety
    /// It is 0, or what [`Self::cell`] gave, and does not change while the result is used.
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]>;
}

/// The address of its bytes, under their number. If that is [`LONG`], the true one comes before them.
pub struct Text;

const ADDRESS_BITS: u32 = 48;
const LONG: usize = (1 << (u64::BITS - ADDRESS_BITS)) - 1;

impl Encoding for Text {
    #[inline]
    unsafe fn cell(atom: &[u8], lasting: bool, arena: &Bump) -> u64 {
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
        (atom.len().min(LONG) as u64) << ADDRESS_BITS | address
    }

    #[inline]
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]> {
        let cell = Some(cell.load(Acquire)).filter(|&cell| cell != 0)?;
        let start = std::ptr::with_exposed_provenance::<u8>((cell % (1 << ADDRESS_BITS)) as usize);
        // SAFETY: the caller's promise.
        unsafe {
            let length = match (cell >> ADDRESS_BITS) as usize {
                LONG => start.cast::<usize>().sub(1).read_unaligned(),
                length => length,
            };
            Some(std::slice::from_raw_parts(start, length))
        }
    }
}

/// A number's eight bytes lie in the cell itself.
pub struct Numeral;

impl Encoding for Numeral {
    #[inline]
    unsafe fn cell(atom: &[u8], _: bool, _: &Bump) -> u64 {
        u64::from_ne_bytes(atom.try_into().expect("a number has eight bytes"))
    }

    #[inline]
    unsafe fn read(cell: &AtomicU64) -> Option<&[u8]> {
        // SAFETY: the caller's promise.
        Some(unsafe { &*cell.as_ptr().cast::<[u8; 8]>() })
    }
}
