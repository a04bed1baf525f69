//! The small blocks that a thread has freed, in a list for each size. The planner and Cranelift make millions, and grow
//! most of them, for which the system's allocator has no fast path.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::null_mut;

use slog_probing::prefetch_to_write;

/// Sizes go up in steps of this, less the eight bytes that the system keeps before a block.
const STEP: usize = 16;
const SIZES: usize = 64;
/// Of each size. The rest go back, so that a thread which frees what another made does not hoard it.
const MOST_BYTES_KEPT: usize = 1 << 15;

/// The blocks of one size, any of which serves for another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Size(usize);

/// Each block starts with the address of the next.
struct List {
    first: Cell<*mut u8>,
    bytes: Cell<usize>,
}

struct Spares([List; SIZES]);

thread_local! {
    static SPARES: Spares = const { Spares([const { List { first: Cell::new(null_mut()), bytes: Cell::new(0) } }; SIZES]) };
}

impl Spares {
    #[inline]
    fn pop(&self, size: Size) -> Option<*mut u8> {
        let List { first, bytes } = &self.0[size.0];
        let block = Some(first.get()).filter(|block| !block.is_null())?;
        // SAFETY: `push` wrote this, and the list has owned the block since.
        first.set(unsafe { block.cast::<*mut u8>().read() });
        prefetch_to_write(first.get());
        bytes.set(bytes.get() - size.layout().size());
        Some(block)
    }

    /// Says whether it has kept the block.
    ///
    /// # Safety
    /// As for [`Size::free`].
    #[inline]
    unsafe fn push(&self, size: Size, block: *mut u8) -> bool {
        let List { first, bytes } = &self.0[size.0];
        let has_room = bytes.get() < MOST_BYTES_KEPT;
        if has_room {
            // SAFETY: the block is free, and every size holds an aligned address.
            unsafe { block.cast::<*mut u8>().write(first.replace(block)) };
            bytes.set(bytes.get() + size.layout().size());
        }
        has_room
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        for size in (1..SIZES).map(Size) {
            // SAFETY: each came from the system with this layout.
            std::iter::from_fn(|| self.pop(size)).for_each(|block| unsafe { System.dealloc(block, size.layout()) });
        }
    }
}

impl Size {
    /// Unless it is not small.
    #[inline]
    pub fn of(bytes: usize, alignment: usize) -> Option<Self> {
        let steps = ((bytes + 7) / STEP).max(1);
        (steps < SIZES && alignment <= STEP).then_some(Self(steps))
    }

    #[inline]
    fn layout(self) -> Layout {
        // SAFETY: the step is a power of two, and the size is small.
        unsafe { Layout::from_size_align_unchecked(STEP * self.0 + 8, STEP) }
    }

    /// Null if the system has no more.
    #[inline]
    pub fn allocate(self) -> *mut u8 {
        // SAFETY: the layout is not empty.
        SPARES
            .try_with(|spares| spares.pop(self))
            .ok()
            .flatten()
            .unwrap_or_else(|| unsafe { System.alloc(self.layout()) })
    }

    /// # Safety
    /// The block was allocated with this size, on any thread, and is not used again.
    #[inline]
    pub unsafe fn free(self, block: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe {
            if SPARES.try_with(|spares| spares.push(self, block)) != Ok(true) {
                System.dealloc(block, self.layout());
            }
        }
    }
}
