//! The system's allocator, with `spares` for small blocks and huge pages for large ones. Those are read at random, and in
//! a virtual machine a miss of the TLB costs as much as one of the cache.

mod spares;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::OnceLock;

use spares::Size;

pub struct Allocator;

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

// SAFETY: a layout decides whether its block is a spare or the system's, and either takes the caller's own promises.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let small = Size::of(layout.size(), layout.align());
        // SAFETY: as above.
        advised(small.map_or_else(|| unsafe { System.alloc(layout) }, Size::allocate), layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above, and a block that is not null has that many bytes.
        unsafe {
            if Size::of(layout.size(), layout.align()).is_none() {
                return advised(System.alloc_zeroed(layout), layout.size());
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: as above, and the caller vouches for the new layout.
        unsafe {
            match [layout.size(), bytes].map(|bytes| Size::of(bytes, layout.align())) {
                [None, None] => advised(System.realloc(block, layout, bytes), bytes),
                [old, new] if old == new => block,
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(bytes, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, layout.size().min(bytes));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe {
            match Size::of(layout.size(), layout.align()) {
                Some(size) => size.free(block),
                None => System.dealloc(block, layout),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_keep_their_bytes_through_every_size_and_come_back_zeroed() {
        for alignment in [1, 8, 16, 64] {
            let layout = |bytes| Layout::from_size_align(bytes, alignment).unwrap();
            let sizes = Vec::from_iter((1..1100).chain((1..1099).rev()));
            // SAFETY: each block is used with the layout that it has, and freed once.
            unsafe {
                let mut block = Allocator.alloc(layout(1));
                for (pair, mark) in sizes.windows(2).zip((1..=255).cycle()) {
                    block.write_bytes(mark, pair[0]);
                    block = Allocator.realloc(block, layout(pair[0]), pair[1]);
                    let other = Allocator.alloc_zeroed(layout(pair[0]));
                    assert!(block.addr() % alignment == 0 && other.addr() % alignment == 0);
                    assert!(std::slice::from_raw_parts(block, pair[0].min(pair[1])).iter().all(|&byte| byte == mark));
                    assert!(std::slice::from_raw_parts(other, pair[0]).iter().all(|&byte| byte == 0));
                    other.write_bytes(mark, pair[0]);
                    Allocator.dealloc(other, layout(pair[0]));
                }
                Allocator.dealloc(block, layout(1));
            }
        }
    }
}
