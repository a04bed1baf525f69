//! Memory for one table's sets. They lie together, on huge pages once there are many, and are freed all at once.
//!
//! Each shard of a table has an allocator of its own. All of them cut their regions from the same buffers, since a huge
//! page for each would cost more than a middling table holds.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use slog_threads::Pool;
use slog_threads::sync::lock;
use talc::base::Talc;
use talc::{DefaultBinning, source::Manual};

use crate::buffer::Buffer;

/// The first regions are small, since most tables are.
const FIRST_REGION_BYTES: usize = 1 << 13;
const MIDDLING_REGION_BYTES: usize = 1 << 18;
const LARGEST_REGION_BYTES: usize = 1 << 20;
const HUGE_PAGE_BYTES: usize = 1 << 21;
/// A buffer on huge pages costs only what has been cut from it.
const LARGEST_BUFFER_BYTES: usize = 1 << 26;

#[derive(Default)]
struct Buffers {
    all: Vec<Buffer>,
    bytes: usize,
    /// At the end of the last buffer.
    spare_bytes: usize,
    pool: Pool,
}

impl Buffers {
    /// A region of at least `least` bytes, and about `wanted`.
    fn cut(&mut self, least: usize, wanted: usize) -> (*mut u8, usize) {
        if self.spare_bytes < least {
            let is_small = self.bytes + wanted < 2 * HUGE_PAGE_BYTES;
            self.spare_bytes = if is_small {
                wanted
            } else {
                (2 * self.bytes + wanted).min(LARGEST_BUFFER_BYTES.max(wanted)).next_multiple_of(HUGE_PAGE_BYTES)
            };
            self.bytes += self.spare_bytes;
            self.all.push(Buffer::zeroed(self.spare_bytes / 4));
        }
        let last = self.all.last_mut().expect("a buffer has spare bytes");
        let start = last.start().cast::<u8>().wrapping_add(4 * last.len() - self.spare_bytes);
        let bytes = if self.spare_bytes < wanted + least { self.spare_bytes } else { wanted };
        self.spare_bytes -= bytes;
        last.fault_ahead(last.len() - self.spare_bytes / 4, &self.pool);
        (start, bytes)
    }
}

pub struct Arena {
    allocator: Talc<Manual, DefaultBinning>,
    buffers: Arc<Mutex<Buffers>>,
    claimed_bytes: usize,
}

impl Default for Arena {
    fn default() -> Self {
        Self { allocator: Talc::new(Manual), buffers: Arc::default(), claimed_bytes: 0 }
    }
}

fn layout(words: usize) -> Layout {
    Layout::array::<u64>(words).expect("a set has at most 2²⁸ slots")
}

impl Arena {
    /// An empty arena that shares this one's buffers, and so keeps its memory alive.
    pub fn sibling(&self) -> Self {
        Self { allocator: Talc::new(Manual), buffers: self.buffers.clone(), claimed_bytes: 0 }
    }

    /// Lets spare threads get memory ready for it and its siblings.
    pub fn fault_with(&self, pool: &Pool) {
        lock(&self.buffers).pool = pool.clone();
    }

    /// Zeroed, and valid until it is freed or the arena and its siblings are dropped. `words` is not 0.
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
    fn extend(&mut self, bytes: usize) {
        let least = (2 * bytes).next_multiple_of(FIRST_REGION_BYTES);
        let growth =
            (3 * self.claimed_bytes).min(MIDDLING_REGION_BYTES).max(LARGEST_REGION_BYTES.min(self.claimed_bytes / 8));
        let wanted = (4 * bytes).max(growth).next_multiple_of(FIRST_REGION_BYTES);
        let (start, bytes) = lock(&self.buffers).cut(least, wanted);
        // SAFETY: the buffers outlive the allocator, and hand each region out once.
        unsafe { self.allocator.claim(start, bytes) }.expect("a region has room for the bins");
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
