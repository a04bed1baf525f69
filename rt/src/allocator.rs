//! The system's allocator, with huge pages for large blocks. They are read at random, and in a virtual machine a miss of
//! the TLB costs as much as one of the cache.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::OnceLock;

pub struct HugePages;

static ON_EXHAUSTION: OnceLock<fn() -> !> = OnceLock::new();

/// Says what to do, in place of aborting, when the system has no more memory to give.
pub fn when_exhausted(end: fn() -> !) {
    _ = ON_EXHAUSTION.set(end);
}

#[cold]
pub(crate) fn exhausted() {
    ON_EXHAUSTION.get().inspect(|end| end());
}

#[inline]
fn advised(block: *mut u8, bytes: usize) -> *mut u8 {
    if block.is_null() {
        exhausted();
    }
    #[cfg(target_os = "linux")]
    if bytes >= 1 << 22 && !block.is_null() {
        // From the start of the page, since a mapping that is advised only in part can no longer be grown in place.
        let before = block as usize % rustix::param::page_size();
        let start = block.wrapping_sub(before).cast();
        // SAFETY: this advice changes no contents. A kernel without huge pages refuses it, and nothing is lost.
        _ = unsafe { rustix::mm::madvise(start, before + bytes, rustix::mm::Advice::LinuxHugepage) };
    }
    block
}

// SAFETY: each method is the system allocator's, with the caller's own promises.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        advised(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        advised(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: as above.
        advised(unsafe { System.realloc(block, layout, bytes) }, bytes)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}
