//! Zeroed arrays of words that generated code points into, and that threads may fill together.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{MmapMut, MmapRaw};
use slog_probing::prefetch_to_write;
use slog_threads::Pool;

/// From this size on an array is mapped, so that it costs memory only where it is used, and leaves no hole in the heap.
const MAPPED_WORDS: usize = 1 << 16;
const WORDS_FAULTED_TOGETHER: usize = 1 << 15;
const PAGE_WORDS: usize = 1 << 10;
const WORDS_EXPECTED: usize = 8 * PAGE_WORDS;
const HUGE_PAGE_WORDS: usize = 1 << 19;
/// An array that is filled from its start wastes half a huge page, so it has them only from so many on.
const FEWEST_HUGE_PAGES: usize = 4;
const WORDS_AHEAD: usize = HUGE_PAGE_WORDS;

/// Appends a few words to a vector that another core may have read.
#[inline(always)]
pub fn append(words: &mut Vec<u32>, more: &[u32]) {
    prefetch_to_write(words.as_ptr().wrapping_add(words.len() + 128));
    // Two copies of a fixed size, which may overlap, cost less than a call.
    match (more.first_chunk::<4>(), more.last_chunk::<4>()) {
        (Some(first), Some(last)) if more.len() <= 8 => {
            words.extend_from_slice(first);
            words.truncate(words.len() + more.len() - 8);
            words.extend_from_slice(last);
        }
        _ => more.iter().for_each(|&word| words.push(word)),
    }
}

fn fault(address: usize, bytes: usize) {
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no contents, whatever is at the address by now, and is refused if nothing is.
    unsafe {
        _ = rustix::mm::madvise(
            std::ptr::without_provenance_mut(address),
            bytes,
            rustix::mm::Advice::LinuxPopulateWrite,
        );
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (address, bytes);
}

enum Memory {
    Small(#[expect(dead_code, reason = "it is reached through the buffer's pointer")] Vec<u32>),
    Mapped(MmapRaw),
}

/// Starts with the address of its first word.
#[repr(C)]
pub struct Buffer {
    start: *mut u32,
    len: usize,
    memory: Memory,
    /// How many words have been faulted in ahead of their use. Small pages are not worth that, and count as all done.
    faulted: usize,
}

// SAFETY: the pointer leads into memory that the buffer owns, and a shared buffer shows it only as atomics.
unsafe impl Send for Buffer {}
// SAFETY: as above.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// For an array of which all will be touched.
    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::plain(len);
        buffer.advise_huge_pages(1);
        buffer
    }

    /// For an array that is filled from its start.
    pub fn growing(len: usize) -> Self {
        let mut buffer = Self::plain(len);
        buffer.advise_huge_pages(FEWEST_HUGE_PAGES);
        buffer
    }

    fn plain(len: usize) -> Self {
        if len >= MAPPED_WORDS {
            return Self::sparse(len);
        }
        let mut words = vec![0; len];
        Self { start: words.as_mut_ptr(), len, memory: Memory::Small(words), faulted: usize::MAX }
    }

    fn advise_huge_pages(&mut self, fewest: usize) {
        if let Memory::Mapped(map) = &self.memory
            && self.len >= fewest * HUGE_PAGE_WORDS
        {
            // Only advice: a kernel without huge pages refuses it, and nothing is lost.
            #[cfg(target_os = "linux")]
            let _ = map.advise(memmap2::Advice::HugePage);
            self.faulted = 0;
        }
    }

    /// Has a spare thread fault in the huge pages that follow the first `used` words. One can take longer than a whole
    /// phase, in a virtual machine above all, and the other threads would wait for the one that met it.
    #[inline]
    pub fn fault_ahead(&mut self, used: usize, pool: &Pool) {
        while self.faulted < self.len.min(used + WORDS_AHEAD) {
            let first = self.faulted.max(used.next_multiple_of(HUGE_PAGE_WORDS));
            self.faulted = first + HUGE_PAGE_WORDS;
            if first < self.len {
                let address = self.start.wrapping_add(first).addr();
                pool.spawn(move || fault(address, 1));
            }
        }
    }

    /// Says that these words are about to be filled. Small pages are faulted in a few at a time and a little ahead, which
    /// costs less, and keeps threads that fill the array together from all waiting for the same one.
    #[inline]
    pub fn expect(&self, words: Range<usize>) {
        let next = (words.end / WORDS_EXPECTED + 1) * WORDS_EXPECTED;
        if words.start + WORDS_EXPECTED < next && next < self.len && self.is_mapped() && self.faulted == usize::MAX {
            fault(self.start.wrapping_add(next).addr(), 4 * WORDS_EXPECTED.min(self.len - next));
        }
    }

    /// Shares out the faults of a new array that will be used at random. Threads would all wait for the same pages, and a
    /// page that is read before it is written faults twice, which stops every core.
    pub fn fault_all(&mut self, pool: &Pool) {
        if self.is_mapped() {
            pool.map(self.chunks(self.piece()), |words| fault(words.as_ptr().addr(), size_of_val(words)));
        } else {
            self.iter().step_by(PAGE_WORDS).for_each(|word| word.store(0, Relaxed));
        }
    }

    /// How many words one thread should be the first to touch.
    fn piece(&self) -> usize {
        if self.faulted == usize::MAX { WORDS_FAULTED_TOGETHER } else { HUGE_PAGE_WORDS }
    }

    /// For an array of which little will be touched.
    pub fn sparse(len: usize) -> Self {
        let out_of_memory = |_| {
            crate::allocator::exhausted();
            std::alloc::handle_alloc_error(std::alloc::Layout::array::<u32>(len).expect("a size in memory"))
        };
        let map = MmapRaw::from(MmapMut::map_anon(4 * len).unwrap_or_else(out_of_memory));
        Self { start: map.as_mut_ptr().cast(), len, memory: Memory::Mapped(map), faulted: usize::MAX }
    }

    /// Extends the array with zeros. Past the first `used` words it must be zero already.
    pub fn grow(&mut self, len: usize, used: usize, pool: &Pool) {
        assert!(used <= self.len && self.len <= len);
        // Pages that are small already would stay so.
        #[cfg(target_os = "linux")]
        let keeps_pages = self.len >= FEWEST_HUGE_PAGES * HUGE_PAGE_WORDS || len < FEWEST_HUGE_PAGES * HUGE_PAGE_WORDS;
        #[cfg(target_os = "linux")]
        if let (Memory::Mapped(map), true) = (&mut self.memory, keeps_pages)
            // SAFETY: the map is anonymous, so no file can be too short for it, and nothing else borrows it.
            && unsafe { map.remap(4 * len, memmap2::RemapOptions::new().may_move(true)) }.is_ok()
        {
            (self.start, self.len) = (map.as_mut_ptr().cast(), len);
            return;
        }
        let larger = Self::growing(len);
        let piece = larger.piece();
        pool.map(self[..used].chunks(piece).zip(larger.chunks(piece)), |(old, new)| {
            // SAFETY: atomics may be written through a shared reference, and nothing else borrows either piece.
            unsafe { new.as_ptr().cast_mut().copy_from_nonoverlapping(old.as_ptr(), old.len()) }
        });
        *self = larger;
    }

    pub fn is_mapped(&self) -> bool {
        matches!(self.memory, Memory::Mapped(_))
    }

    #[inline]
    pub fn start(&self) -> *mut u32 {
        self.start
    }
}

impl std::ops::Deref for Buffer {
    type Target = [AtomicU32];

    #[inline]
    fn deref(&self) -> &[AtomicU32] {
        // SAFETY: the buffer owns that many words, and an atomic has the layout of its integer.
        unsafe { std::slice::from_raw_parts(self.start.cast(), self.len) }
    }
}
