//! Memory for one table's sets. They lie together, on huge pages once there are many, and are freed all at once.

use std::alloc::Layout;
use std::ptr::NonNull;

use talc::base::Talc;
use talc::{DefaultBinning, source::Manual};

use crate::buffer::Buffer;

/// The first regions are small, since most tables are.
const REGION_BYTES: [usize; 5] = [1 << 13, 1 << 15, 1 << 17, 1 << 19, 1 << 20];
const HUGE_PAGE_BYTES: usize = 1 << 21;

pub struct Arena {
    allocator: Talc<Manual, DefaultBinning>,
    regions: Vec<Buffer>,
    claimed_bytes: usize,
}

impl Default for Arena {
    fn default() -> Self {
        Self { allocator: Talc::new(Manual), regions: Vec::new(), claimed_bytes: 0 }
    }
}

fn layout(words: usize) -> Layout {
    Layout::array::<u64>(words).expect("a set has at most 2²⁸ slots")
}

impl Arena {
    /// Zeroed, and valid until it is freed or the arena is dropped. `words` is not 0.
    #[inline]
    pub fn allocate(&mut self, words: usize) -> NonNull<u64> {
        loop {
            // SAFETY: the size is not 0.
            if let Some(memory) = unsafe { self.allocator.try_allocate(layout(words)) } {
                // SAFETY: that many words have just been allocated.
                unsafe { memory.cast::<u64>().write_bytes(0, words) };
                return memory.cast();
            }
            self.extend(8 * words);
        }
    }

    #[cold]
    fn extend(&mut self, wanted_bytes: usize) {
        let small = REGION_BYTES.get(self.regions.len()).filter(|&&bytes| bytes >= 4 * wanted_bytes);
        let large = (self.claimed_bytes / 16 + 4 * wanted_bytes).next_multiple_of(HUGE_PAGE_BYTES);
        let bytes = small.copied().unwrap_or(large);
        let mut region = Buffer::zeroed(bytes / 4);
        // SAFETY: the region's memory does not move with it, and nothing but the allocator uses it from here on.
        unsafe { self.allocator.claim(region.as_mut_ptr().cast(), bytes) }.expect("a region has room for the bins");
        self.regions.push(region);
        self.claimed_bytes += bytes;
    }

    /// # Safety
    /// `memory` came from this arena with this size, and is not used again.
    #[inline]
    pub unsafe fn free(&mut self, memory: *mut u64, words: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.allocator.deallocate(memory.cast(), layout(words)) };
    }
}
