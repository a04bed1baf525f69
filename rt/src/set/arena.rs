//! Memory for one table's sets. They lie together, on huge pages once there are many, and are freed all at once.
//!
//! Each shard of a table has an allocator of its own. All of them cut their regions from the same buffers, since a huge
//! page for each would cost more than a middling table holds.
//!
//! Most sets are small. Those of one size are cut from a *slab*, where they need no tag and cross no more cache lines
//! than they must.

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
const MOST_WORDS_IN_SLABS: usize = 8;
const SETS_PER_SLAB: [usize; 2] = [8, 64];
const CACHE_LINE_BYTES: usize = 64;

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
    /// By size: the address of the first free set in the slabs, which starts with that of the next.
    spares: [usize; MOST_WORDS_IN_SLABS + 1],
}

impl Default for Arena {
    fn default() -> Self {
        Self { allocator: Talc::new(Manual), buffers: Arc::default(), claimed_bytes: 0, spares: [0; _] }
    }
}

fn layout(words: usize) -> Layout {
    Layout::array::<u64>(words).expect("a set has at most 2²⁸ slots")
}

impl Arena {
    /// An empty arena that shares this one's buffers, and so keeps its memory alive.
    pub fn sibling(&self) -> Self {
        Self { buffers: self.buffers.clone(), ..Self::default() }
    }

    /// Lets spare threads get memory ready for it and its siblings.
    pub fn fault_with(&self, pool: &Pool) {
        lock(&self.buffers).pool = pool.clone();
    }

    /// Zeroed, and valid until it is freed or the arena and its siblings are dropped. `words` is not 0.
    #[inline]
    pub fn allocate(&mut self, words: usize) -> NonNull<u64> {
        if self.spares.get(words) == Some(&0) {
            self.add_slab(words);
        }
        let memory = match self.spares.get_mut(words) {
            Some(first) => {
                let memory = NonNull::new(*first as *mut u64).expect("a slab has been added");
                // SAFETY: `free` wrote this.
                *first = unsafe { memory.read() } as usize;
                slog_probing::prefetch_to_write(*first as *const u64);
                memory
            }
            None => self.take(layout(words)),
        };
        // SAFETY: that many words have just been allocated.
        unsafe { memory.write_bytes(0, words) };
        memory
    }

    #[inline]
    fn take(&mut self, layout: Layout) -> NonNull<u64> {
        loop {
            // SAFETY: the size is not 0.
            match unsafe { self.allocator.try_allocate(layout) } {
                Some(memory) => return memory.cast(),
                None => self.extend(layout.size()),
            }
        }
    }

    #[cold]
    fn add_slab(&mut self, words: usize) {
        let count = SETS_PER_SLAB[usize::from(self.claimed_bytes > MIDDLING_REGION_BYTES)];
        let slab = self.take(layout(count * words).align_to(CACHE_LINE_BYTES).expect("a slab is small"));
        // SAFETY: each is a part of the slab, which is never given back.
        (0..count).rev().for_each(|at| unsafe { self.free(slab.as_ptr().add(at * words), words) });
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
        unsafe {
            match self.spares.get_mut(words) {
                Some(first) => memory.write(std::mem::replace(first, memory as usize) as u64),
                None => self.allocator.deallocate(memory.cast(), layout(words)),
            }
        }
    }
}
