//! Reads a set.

use std::marker::PhantomData;

use slog_probing::{prefetch, prefetch_to_write, with_best_instructions};

use super::chunk::Chunk;
use super::union::count;

pub const ON_HEAP: u64 = 1 << 63;
pub const ADDRESS: u64 = (1 << 48) - 1;
/// Where the logarithm of the number of home slots is kept, in six bits.
pub const SIZE_SHIFT: u32 = 48;
pub const DENSE: u64 = 1 << 54;
/// Where three bits say how a block finds its slot: an index into [`MULTIPLIERS`], or for a bitmap the
/// logarithm of the distance between its blocks.
pub const SCHEME_SHIFT: u32 = 55;
/// Two bits say how many splits have led to a set's heap. Generated code shifts by the six bits that start with the scheme.
pub(super) const SPLITS_SHIFT: u32 = SCHEME_SHIFT + 6;
/// With both of those, a set is no heap's to free, and has a [`Label`].
pub(super) const INTERNED: u64 = ON_HEAP | 3 << SPLITS_SHIFT;
pub const WALL: u64 = (u32::MAX as u64) << 32;

/// Fractions of quadratic irrationals, which spread a run of blocks evenly. There are several because copying one set
/// into another in the order of their common hash would pile its chunks up.
pub static MULTIPLIERS: [u32; 8] =
    [0x9e37_79b9, 0x6a09_e667, 0xbb67_ae85, 0x4d82_b447, 0xa54f_f53b, 0x7311_c281, 0xca91_d87b, 0x47e0_f66b];

/// Spreads the high limbs of wide words over the blocks, before those are hashed.
pub const HIGH_MULTIPLIER: u32 = 0x85eb_ca6b;

/// As [`Set::is_private`], from the low half of a handle.
#[inline]
pub fn is_private(low: u64) -> bool {
    (ON_HEAP..INTERNED).contains(&low)
}

/// Stands just before the first slot.
#[repr(C)]
pub struct Header {
    /// No slot from here on is used.
    pub span: u32,
    /// How many more chunks fit. For an interned set, how many words it has.
    pub room: u32,
}

/// Stands before the header of an interned set.
#[repr(C)]
pub(super) struct Label {
    /// No other set has ever had it, as one may have had the address.
    pub name: u64,
    /// It is stored packed, with its chunks in order, and if they are many then also in a container to search. This is the low
    /// half of the handle of the other, or else its own.
    pub twin: u64,
}

/// A set that something else owns. Its *handle* is its only chunk, or else says in its low half where its slots are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Set<'a, C>(C, PhantomData<&'a [C]>);

impl<C: Chunk> Set<'_, C> {
    /// # Safety
    /// The handle is that of a set or a list which stays as it is for as long as the result is used. A list is a
    /// [`Header`] and chunks with no wall, so it must not be searched.
    #[inline]
    pub unsafe fn from_handle(handle: C) -> Self {
        Self(handle, PhantomData)
    }

    #[inline]
    pub(crate) fn handle(self) -> C {
        self.0
    }

    #[inline]
    pub(crate) fn is_on_heap(self) -> bool {
        self.0.low() & ON_HEAP != 0
    }

    #[inline]
    pub fn is_interned(self) -> bool {
        self.0.low() >= INTERNED
    }

    /// Whether it is on the heap, and one holder's.
    #[inline]
    pub fn is_private(self) -> bool {
        is_private(self.0.low())
    }

    #[inline]
    fn label(&self) -> Option<&Label> {
        let header = ((self.0.low() & ADDRESS) as *const Header).wrapping_sub(1);
        // SAFETY: an interned set has one there.
        self.is_interned().then(|| unsafe { &*header.cast::<Label>().sub(1) })
    }

    /// Tells a set that is interned or in place from all that have other words.
    #[inline]
    pub fn name(self) -> C {
        self.label().map_or(self.0, |label| C::new(label.name, 0))
    }

    /// The same set, with no gaps if it is interned. Searching that may be slow.
    #[inline]
    pub(crate) fn as_list(self) -> Self {
        if self.size_bits() == 0 { self } else { self.twin() }
    }

    #[inline]
    pub(super) fn twin(self) -> Self {
        self.label().map_or(self, |label| Self(C::new(label.twin, 0), PhantomData))
    }

    /// The chunks of a set that is interned or in place, by their blocks.
    #[inline]
    pub(crate) fn in_order(&self) -> &[C] {
        debug_assert!(!self.is_private());
        let list = self.as_list();
        match list.slots() {
            // SAFETY: the list lasts as long as this set does.
            Some(slots) => unsafe { std::slice::from_raw_parts(slots, list.span().len()) },
            None => &std::slice::from_ref(&self.0)[usize::from(self.0.is_empty())..],
        }
    }

    #[inline]
    pub(super) fn slots(self) -> Option<*mut C> {
        self.is_on_heap().then_some((self.0.low() & ADDRESS) as *mut C)
    }

    #[inline]
    pub(super) fn header(&self) -> Option<&Header> {
        // SAFETY: a handle on the heap points just past a header.
        self.slots().map(|slots| unsafe { &*slots.cast::<Header>().sub(1) })
    }

    #[inline]
    pub(super) fn size_bits(self) -> u32 {
        (self.0.low() >> SIZE_SHIFT & 63) as u32
    }

    #[inline]
    pub fn is_bitmap(self) -> bool {
        self.is_on_heap() && self.0.low() & DENSE != 0
    }

    #[inline]
    pub(super) fn scheme(self) -> u32 {
        (self.0.low() >> SCHEME_SHIFT & 7) as u32
    }

    /// The slots in use, of which some may be empty.
    #[inline]
    pub fn span(&self) -> &[C] {
        match self.slots().zip(self.header()) {
            // SAFETY: a header's span counts the initialised slots that follow it.
            Some((slots, header)) => unsafe { std::slice::from_raw_parts(slots, header.span as usize) },
            None => std::slice::from_ref(&self.0),
        }
    }

    #[inline]
    pub fn chunks(&self) -> impl Iterator<Item = C> + '_ {
        self.span().iter().copied().filter(|chunk| chunk.mask() != 0)
    }

    pub fn count(&self) -> u64 {
        if let Some(header) = self.header().filter(|_| self.is_interned()) {
            return header.room.into();
        }
        with_best_instructions(
            #[inline(always)]
            |_| count(self.span()),
        )
    }

    #[inline]
    pub(crate) fn prefetch(self) {
        if let Some(slots) = self.slots() {
            prefetch(slots.cast::<Header>().wrapping_sub(1));
        }
    }

    /// Starts to fetch what adding a set with this handle will write first.
    #[inline(always)]
    pub(crate) fn prefetch_for(self, handle: C) {
        if let Some(slots) = self.slots().filter(|_| self.is_private()) {
            prefetch_to_write(slots.cast::<Header>().wrapping_sub(1));
            let is_one_of_many = (handle.low() & ON_HEAP == 0) & (self.size_bits() > 4);
            let next_line = (64 / size_of::<C>() - 1) * usize::from(self.size_bits() > 0);
            prefetch_to_write(slots.wrapping_add(if is_one_of_many { self.home(handle) } else { next_line }));
        }
    }

    /// For a set on the heap, the slot at which the search for a chunk's block starts.
    #[inline]
    pub(super) fn home(self, chunk: C) -> usize {
        let block = (chunk.low() >> 32) as u32;
        if self.0.low() & DENSE != 0 {
            return (block >> self.scheme() & ((1 << self.size_bits()) - 1)) as usize;
        }
        let block = block.wrapping_add(chunk.high().wrapping_mul(HIGH_MULTIPLIER));
        let hash = block.wrapping_mul(MULTIPLIERS[self.scheme() as usize]);
        (u64::from(hash) << self.size_bits() >> 32) as usize
    }

    /// The slot that has the block of `wanted`, or else the one at which the search for it ends.
    #[inline(always)]
    pub(super) fn seek(self, slots: *mut C, wanted: C) -> *mut C {
        // SAFETY: a home is less than the number of slots, and the wall ends the search inside the allocation.
        unsafe {
            let mut slot = slots.add(self.home(wanted));
            while self.0.low() & DENSE == 0 && !(*slot).has_block_of(wanted) && (*slot).mask() != 0 {
                slot = slot.add(1);
            }
            slot
        }
    }

    /// The part of `chunk` that is in the set.
    #[inline]
    pub fn meet(self, chunk: C) -> u32 {
        // SAFETY: `seek` returns a slot of this set.
        let found = self.slots().map_or(self.0, |slots| unsafe { *self.seek(slots, chunk) });
        if found.has_block_of(chunk) { found.mask() & chunk.mask() } else { 0 }
    }
}
