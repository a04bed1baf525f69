//! Buffers that generated code fills, through the pointers at their starts.

use slog_rt::set::{Chunk, Merger, ON_HEAP};
use slog_rt::word::Limb;

/// Enough inserts to wait for memory together, and few enough to stay in cache.
const QUEUE_LIMBS: usize = 1 << 10;
const LIST_CELLS: usize = 1 << 11;

/// The inserts of one step, or the keys of a gather, end to end.
#[repr(C)]
pub struct Queue {
    pub next: *mut Limb,
    /// It must be emptied once `next` is here or beyond, where one more insert still fits.
    pub end: *mut Limb,
    start: *mut Limb,
    longest_insert: usize,
    _limbs: Vec<Limb>,
}

// SAFETY: the pointers lead into its own vector.
unsafe impl Send for Queue {}

impl Queue {
    pub fn new(longest_insert: usize) -> Self {
        let mut limbs = vec![0; QUEUE_LIMBS + longest_insert];
        let start = limbs.as_mut_ptr();
        Self { next: start, end: start.wrapping_add(QUEUE_LIMBS), start, longest_insert, _limbs: limbs }
    }

    /// Adds one insert, in parts, and says whether it must be emptied now.
    pub fn push(&mut self, parts: [&[Limb]; 3]) -> bool {
        assert!(self.next < self.end && parts.iter().map(|part| part.len()).sum::<usize>() <= self.longest_insert);
        for part in parts {
            // SAFETY: the longest insert fits before the end of the vector.
            unsafe { self.next.copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            self.next = self.next.wrapping_add(part.len());
        }
        self.next >= self.end
    }

    #[inline]
    pub fn take(&mut self) -> &[Limb] {
        let end = std::mem::replace(&mut self.next, self.start);
        // SAFETY: generated code keeps `next` inside the vector.
        unsafe { std::slice::from_raw_parts(self.start, end.offset_from_unsigned(self.start)) }
    }
}

/// The lists that one gather has made, each a count and that many chunks. They stay where they are until it is cleared, so
/// that inserts of them can wait in their queues.
#[derive(Default)]
pub struct Lists(Vec<u64>);

impl Lists {
    #[inline]
    pub fn has_room<C: Chunk>(&self, chunks: usize) -> bool {
        self.0.capacity() - self.0.len() > chunks * C::WIDTH.limbs()
    }

    pub fn clear_for<C: Chunk>(&mut self, chunks: usize) {
        self.0.clear();
        self.0.reserve(LIST_CELLS + chunks * C::WIDTH.limbs());
    }

    /// Returns the handle of a list of what the merger had.
    #[inline]
    pub fn take_from<C: Chunk>(&mut self, merger: &mut Merger) -> C {
        let (count, start) = (merger.count::<C>(), self.0.len() + 1);
        assert!(self.has_room::<C>(count));
        self.0.push(count as u64);
        merger.drain(|chunk: C| self.0.extend_from_slice(bytemuck::cast_slice(&[chunk])));
        C::new(ON_HEAP | self.0[start..].as_ptr() as u64, 0)
    }
}
